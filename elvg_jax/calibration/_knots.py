"""Place the knots, and lay the quotes out as the padded arrays of a compiled search.

A table gets a knot at every quote, as in the paper, and more where no quote is near. A chain gets
up to 64 knots a maturity from one ladder in log x. Quotes by delta get that ladder and a knot at
every quote. Either way the maturities have most knots in common, and so share their cells.

The vols choose knots only through a scale that is rounded to a power of two, so the surface is
smooth in them.
"""

import math
import statistics
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import numpy as np

from elvg_jax._arrays import AnyArray, Bools, Floats, Ints
from elvg_jax.calibration._settings import Noise, Settings, Spreads
from elvg_jax.calibration.search._fit_surface import Outcome, fit_surface
from elvg_jax.calibration.search._jacobian import Unknowns
from elvg_jax.calibration.search._problem import Problem
from elvg_jax.calibration.search._spread_fit import SpreadProblem
from elvg_jax.calibration.search._table_fit import CEILING, NO_ROLE, QUOTE, TableProblem
from elvg_jax.market._book import Book, Curves
from elvg_jax.model.surface._parameters import maturity_bucket, units_of
from elvg_jax.runtime._blocks import bucket, padded_rows, pick

# A table's extra knots lie at x = 1 and at ± these in log x.
_OCTAVES = 2.0 ** np.arange(-10, 6)
# A wing takes those between too, since v bends there with no quote to hold it.
_RUNGS = np.union1d(_OCTAVES, [*(1.5 * _OCTAVES[_OCTAVES < 4]), 5, 6, 7])
_LADDER = np.concatenate([-_RUNGS[::-1], [0.0], _RUNGS])
_IS_BETWEEN = np.isin(np.abs(_LADDER), np.setdiff1d(_RUNGS, _OCTAVES))
_LOWEST_RUNG, _HIGHEST_RUNG = 0.03, 5.0  # times the square root of the maturity
# A ceiling leaves the steps up to the later quote this share of their even part of its variance.
_CEILING_ROOM = 0.5
_WANDER, _SMOOTH_WANDER = 7.0, 4.0  # see `TableProblem`

_KNOTS, _CEILINGS = 64, 96  # the most that a maturity of a chain has
_RUNGS_AN_OCTAVE = 4
_LEAST_REACH = 6.0  # scales, either side of the forward
_LOWEST, _HIGHEST = -8.0, 16.0  # log x


class Plan(NamedTuple):
    """A pytree that holds all of a calibration but the book's vols."""

    problem: Problem
    quote: Ints  # [maturity, quote], the index into the book
    widths: Spreads | Noise | None

    def laid_out(self, vols: AnyArray) -> list[AnyArray]:
        """The book's vols as `Problem.set_up` takes them."""
        sides = [vols] if self.widths is None else self.widths.around(vols)
        return [pick(side, self.quote) for side in sides]

    def by_quote(self, weights: Floats) -> Floats:
        """From sensitivities to a padded array, [maturity, quote], to those to the book's."""
        return np.bincount(self.quote.ravel(), weights.ravel()).astype(float)

    def pulled_back(self, vols: Floats, weights: list[Floats]) -> Floats:
        """From sensitivities to what `laid_out` gives, to those to the book's vols."""
        sides = list(map(self.by_quote, weights))
        if self.widths is None:
            return sides[0]
        return self.widths.pulled_back(vols, *sides)

    def search(self, vols: AnyArray, start: AnyArray, capacity: int) -> Outcome:
        return fit_surface(self.problem, self.laid_out(vols), start, capacity=capacity)


class Layout(NamedTuple):
    """How a plan's padded arrays relate to the quotes and to the surface."""

    column: Ints  # of each of the book's quotes
    strikes: Floats  # [maturity, knot]
    knot_counts: Ints
    units: Floats  # what each maturity's strikes are divided by to give x


def plan_of(book: Book, curves: Curves, settings: Settings) -> tuple[Plan, Layout]:
    """The settings choose where the knots go, and with that the kind of `Problem`."""
    count, units = len(curves.maturities), units_of(curves.spot, curves.forwards, settings.carry)
    slopes = np.full((count, 2), np.nan) if settings.wing_slopes is None else settings.wing_slopes
    place_knots = _knots_at_quotes if settings.widths is None else _knots_on_ladder
    kind, quote, strikes = place_knots(book, curves, settings, units)
    problem = kind(
        maturity=curves.maturities,
        forward=curves.forwards / units,
        x=book.strike[quote] / units[:, None],
        quote_count=np.bincount(book.term),
        rolls=curves.rolls,
        wing_slopes=slopes,
    )
    padded = partial(padded_rows, rows=maturity_bucket(count))
    problem, quote = jax.tree.map(padded, (problem, quote))
    problem.knot_count[count:] = 0
    layout = Layout(book.column, strikes, problem.knot_count[:count], units)
    return Plan(problem, quote, settings.widths), layout


class _Placed(NamedTuple):
    kind: Callable[..., Problem]  # with the fields that follow from the knots
    quote: Ints  # as in `Plan`
    strikes: Floats  # as in `Layout`


def _unknowns(x: Floats, chosen: Bools, width: int) -> Unknowns:
    """At the `chosen` knots, [maturity, knot], padded to so many."""
    rows, count = np.arange(len(x))[:, None], chosen.sum(axis=1)
    last = count[:, None] - 1
    knot = np.argsort(~chosen, axis=1, kind="stable")[rows, np.minimum(np.arange(width), last)]
    lower = np.maximum(np.cumsum(chosen, axis=1) - 1, 0)
    return Unknowns(knot, count, lower, None).on_knots(x)


class _Candidates(NamedTuple):
    """Possible knots, [maturity, candidate]. Those not taken have an infinite strike."""

    strike: Floats
    role: Ints
    aim: Ints
    aim_factor: Floats


def _nearest_gap(log_x: Floats, quoted_log_x: Floats) -> Floats:
    return np.abs(log_x[:, :, None] - quoted_log_x[:, None, :]).min(axis=2)


def _extra_knots(quoted_log_x: Floats, maturities: Floats, own_wings: bool) -> Bools:
    """Which rungs each maturity takes: from its own scale outwards, where it has no quote."""
    rungs, root_time = np.abs(_LADDER), np.sqrt(maturities)[:, None]
    lowest, highest = quoted_log_x[:, :1], quoted_log_x[:, -1:]
    inside = (lowest < _LADDER) & (highest > _LADDER)
    near_quotes = (2 * lowest.min() < _LADDER) & (2 * highest.max() > _LADDER)
    near_money = rungs < _HIGHEST_RUNG * root_time.max()
    in_range = inside if own_wings else inside | near_quotes | near_money
    gap = _nearest_gap(_LADDER[None], quoted_log_x)
    at_scale = (rungs > _LOWEST_RUNG * root_time) & (gap > np.minimum(rungs, 1.0) / 4)
    at_scale &= ~_IS_BETWEEN | (~inside & (rungs < _HIGHEST_RUNG * root_time))
    return in_range & (at_scale | ((rungs == 0) & (gap > 1e-6)))


def _ceilings(book: Book, curves: Curves, later: Ints, aim: Ints, taken: Floats) -> _Candidates:
    """Knots at the later quotes' forward moneyness, where no knot in `taken` is there yet."""
    moneyness = book.strike[later] / curves.forwards[book.term[later]]
    strike = curves.forwards[:, None] * moneyness
    time_share = curves.maturities[:, None] / curves.maturities[book.term[later]]
    variance_share = 1 - _CEILING_ROOM * (1 - time_share)
    wanted = (time_share < 1) & (_nearest_gap(np.log(strike), np.log(taken)) > 1e-6)
    wanted &= curves.underlyings[:, None] == curves.underlyings[book.term[later]]
    # Of later quotes at one moneyness, the earliest is the one that binds.
    same = np.triu(np.abs(np.log(moneyness[:, None] / moneyness)) < 1e-6, 1)
    wanted &= ~(wanted @ same)
    return _Candidates(
        np.where(wanted, strike, np.inf),
        np.full(strike.shape, CEILING),
        np.broadcast_to(aim[later], strike.shape),
        np.sqrt(variance_share / time_share),
    )


def _candidates(
    book: Book, curves: Curves, settings: Settings, quote: Ints, units: Floats
) -> _Candidates:
    """`quote` is [maturity, quote], padded with the last. Aims are indices into the book."""
    strikes, repeated = book.strike[quote], quote - quote[:, :1] < np.arange(quote.shape[1])
    log_x = np.log(strikes / units)
    if settings.deltas is None:
        ladder = _LADDER
        rungs = _extra_knots(log_x, curves.maturities, settings.wing_slopes is not None)
    else:
        x, count, _ = _ladder(book, curves, settings, units[:, 0])
        ladder = np.log(x)
        rungs = (np.arange(_KNOTS) < count[:, None]) & (_nearest_gap(ladder, log_x) > 1e-9)
    extra = np.where(rungs, units * np.exp(ladder), np.inf)
    own = np.where(repeated, np.inf, strikes)
    parts = [_Candidates(own, np.full(quote.shape, QUOTE), quote, np.ones(quote.shape))]
    if settings.ceilings is not None:
        later = np.flatnonzero(settings.ceilings)
        parts.append(_ceilings(book, curves, later, np.arange(len(book.vol)), strikes))
        extra[_nearest_gap(np.log(units) + ladder, np.log(parts[-1].strike)) < 1e-6] = np.inf
    first = np.broadcast_to(quote[:, :1], extra.shape)
    parts.append(_Candidates(extra, np.full(extra.shape, NO_ROLE), first, np.ones(extra.shape)))
    return _Candidates(*(np.concatenate(field, axis=1) for field in zip(*parts, strict=True)))


def _knots_at_quotes(book: Book, curves: Curves, settings: Settings, units: Floats) -> _Placed:
    counts = np.bincount(book.term)
    rows, quote = np.arange(len(counts))[:, None], book.padded_indices(counts.max())
    candidates = _candidates(book, curves, settings, quote, units[:, None])
    taken = np.isfinite(candidates.strike)
    knot_count = taken.sum(axis=1)
    # Under a ceiling every knot is free to move, so that the prices can bend away from it.
    # Between quotes by delta they are too, so that v need have no corner at each.
    guarded = (taken & (candidates.role == CEILING)).any(axis=1) | (settings.deltas is not None)
    width = bucket(np.where(guarded, knot_count, counts).max(), 24, growth=4)
    slots = np.arange(bucket(knot_count.max(), width + 24))
    order = np.argsort(candidates.strike, axis=1)[rows, np.minimum(slots, knot_count[:, None] - 1)]
    knots = _Candidates(*(field[rows, order] for field in candidates))

    x, real = knots.strike / units[:, None], slots < knot_count[:, None]
    free = quoted = _unknowns(x, real & (knots.role == QUOTE), width)
    if guarded.any():
        free = _unknowns(x, real & ((knots.role == QUOTE) | guarded[:, None]), width)
    aim, is_used = knots.aim[rows, free.knot], np.arange(width) < free.size[:, None]
    wander = (_SMOOTH_WANDER if settings.smooth else _WANDER) / settings.smoothness**0.5
    kind = partial(
        TableProblem,
        knots=x,
        knot_count=knot_count,
        unknowns=free,
        quoted=quoted,
        role=np.where(is_used, knots.role[rows, free.knot], NO_ROLE),
        aim=book.term[aim] * width + book.column[aim],
        aim_factor=knots.aim_factor[rows, free.knot],
        try_exact=settings.try_exact,
        wander=np.full(len(counts), wander),
    )
    return _Placed(kind, knots.aim[rows, quoted.knot], knots.strike)


def _scale(log_k: Floats, total_vol: Floats) -> float:
    """The total vol at the money, rounded down to a power of two."""
    nearest = np.argsort(np.abs(log_k))[:5]
    return 2.0 ** math.floor(math.log2(statistics.median(total_vol[nearest].tolist())))


@lru_cache(maxsize=512)
def _ladders(scale: float, core: int, count: int) -> tuple[Floats, Floats]:
    octaves = scale * 2.0 ** np.arange(count)
    steps = 1 + np.arange(_RUNGS_AN_OCTAVE) / _RUNGS_AN_OCTAVE
    return np.union1d(scale * np.arange(1, 2 * core) / core, np.outer(octaves, steps)), octaves


def _rungs(scale: float, core: int, dense_to: float, sparse_to: float) -> Floats:
    """Distances from x = 1: even up to the scale, then a few an octave, then one.

    There are `core` rungs in each of the first two spans.
    """
    dense, octaves = _ladders(scale, core, max(math.ceil(math.log2(sparse_to / scale)), 0) + 1)
    dense = dense[: dense.searchsorted(dense_to) + 1]
    return np.concatenate([dense, octaves[octaves > dense[-1]]])


def _ladder_knots(
    log_x: Floats, scale: float, core: int, ends: tuple[float, float] | None
) -> Floats:
    """Dense over the quotes and the bulk of the distribution, and sparse out to the `ends`."""
    dense = np.maximum([-log_x[0], log_x[-1]], _LEAST_REACH * scale if ends else scale / 4)
    sparse = np.maximum(dense, np.abs(ends)) if ends else dense
    while True:
        left, right = (_rungs(scale, core, *side) for side in zip(dense, sparse, strict=True))
        # The cells go down to x = 0, and would be very many if v stayed small on the way.
        left = np.append(left, 1.0) if ends and left[-1] < 1 else left
        rungs = np.concatenate([-left[::-1], [0.0], right])
        rungs = rungs[(rungs >= _LOWEST) & (rungs <= _HIGHEST)]
        if len(rungs) <= _KNOTS:
            return np.exp(rungs)
        # Give up the far wings' detail first.
        if dense.max() > 12 * scale:
            dense = np.minimum(dense, dense.max() / 1.2)
        elif core > _RUNGS_AN_OCTAVE:
            core //= 2
        else:
            scale *= 2


def _ceiling_points(scale: float, lowest: Floats, highest: Floats) -> Floats:
    """In log moneyness, given the ends of each later maturity's quotes, in order of time."""
    if not len(lowest):
        return np.zeros(1)
    ends = np.concatenate([np.minimum.accumulate(lowest), np.maximum.accumulate(highest)])
    least, most = ends.min(), ends.max()
    reach = max(-least, most) + scale
    rungs = _rungs(scale, _RUNGS_AN_OCTAVE, reach, reach)
    points = np.unique(np.concatenate([-rungs, [0.0], rungs, ends]).clip(least, most))
    if len(points) <= _CEILINGS:
        return points
    return points[np.linspace(0, len(points) - 1, _CEILINGS).round().astype(int)]


def _ladder(
    book: Book, curves: Curves, settings: Settings, units: Floats
) -> tuple[Floats, Ints, Floats]:
    """The knots' x, [maturity, knot], and each maturity's count of them and its scale."""
    log_x = np.log(book.strike / units[book.term])
    log_k = np.log(book.strike / curves.forwards[book.term])
    total_vol = book.vol * np.sqrt(curves.maturities[book.term])
    scales = np.array([_scale(log_k[own], total_vol[own]) for own in book.smiles])

    # The first density shows every corner of v, where later ones are smoothed by the step.
    cores = (_RUNGS_AN_OCTAVE * (1 + np.append(True, curves.rolls[1:]))).tolist()
    reach = _LEAST_REACH * scales.max()
    ends = (min(log_x.min(), -reach), max(log_x.max(), reach))
    knots = [
        _ladder_knots(log_x[own], scale, core, ends if settings.wing_slopes is None else None)
        for own, scale, core in zip(book.smiles, scales, cores, strict=True)
    ]
    x = np.stack([padded_rows(row, _KNOTS) for row in knots])
    return x, np.array([*map(len, knots)]), scales


def _knots_on_ladder(book: Book, curves: Curves, settings: Settings, units: Floats) -> _Placed:
    counts, count = np.bincount(book.term), len(units)
    x, knot_count, scales = _ladder(book, curves, settings, units)
    log_k = np.log(book.strike / curves.forwards[book.term])
    lowest, highest = log_k[book.firsts], log_k[book.firsts + counts - 1]
    stops = np.searchsorted(curves.underlyings, curves.underlyings, side="right")
    later = map(slice, range(1, count + 1), stops)
    ceilings = [
        _ceiling_points(scale, lowest[own], highest[own])
        for scale, own in zip(scales, later, strict=True)
    ]
    ladder = np.unique(np.concatenate(ceilings))
    ladder = padded_rows(ladder, bucket(len(ladder), 256))
    kind = partial(
        SpreadProblem,
        knots=x,
        knot_count=knot_count,
        unknowns=_unknowns(x, np.arange(_KNOTS) < knot_count[:, None], _KNOTS),
        quoted=None,
        scale=scales,
        ladder=np.broadcast_to(ladder, (count, len(ladder))),
        ceiling=np.searchsorted(ladder, [padded_rows(row, _CEILINGS) for row in ceilings]),
        ceiling_count=np.array([*map(len, ceilings)]),
        smoothness=np.full(count, settings.smoothness, float),
    )
    quote = book.padded_indices(bucket(counts.max(), 512, growth=4))
    return _Placed(kind, quote, x * units[:, None])
