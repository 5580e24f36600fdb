"""Place the knots for an option chain: up to 64 for each maturity, on a ladder in log x.

The maturities take their knots, or rungs, from one ladder, so that they share their cells. The vols
choose the rungs only through a scale that is rounded to a power of two, so the surface is smooth in
the vols. Quotes by delta get this ladder too, besides a knot at every quote.
"""

import math
import statistics
from functools import lru_cache, partial

import numpy as np

from elvg_jax._arrays import Floats, Ints
from elvg_jax.calibration._settings import Settings
from elvg_jax.calibration.knots._placed import Placed, unknowns_at
from elvg_jax.calibration.search._spread_fit import Bounds, SpreadProblem
from elvg_jax.market._quote_set import Curves, LoneQuotes, QuoteSet
from elvg_jax.model.surface._parameters import units_of
from elvg_jax.runtime._blocks import bucket, padded_rows

_KNOTS, _CEILINGS = 64, 96  # the most knots and calendar bounds of one maturity of a chain
_BOUNDS = 32  # the capacity for one-sided quotes, which grows by factors of 16
_RUNGS_AN_OCTAVE = 4
# Rungs in -log x, within so many scales, between which v can follow x² and keep mass from zero.
_DEEP, _DEEPEST = np.array([1.0, 1.5, 2, 3, 4, 5, 6]), 64
_LEAST_REACH = 6.0  # scales, either side of the forward
_LOWEST, _HIGHEST = -8.0, 16.0  # log x


def _scale(log_k: Floats, total_vol: Floats) -> float:
    """Return the total vol at the money, rounded down to a power of two."""
    nearest = np.argsort(np.abs(log_k))[:5]
    return 2.0 ** math.floor(math.log2(statistics.median(total_vol[nearest].tolist())))


@lru_cache(maxsize=512)
def _ladders(scale: float, core: int, count: int) -> tuple[Floats, Floats]:
    octaves = scale * 2.0 ** np.arange(count)
    steps = 1 + np.arange(_RUNGS_AN_OCTAVE) / _RUNGS_AN_OCTAVE
    return np.union1d(scale * np.arange(1, 2 * core) / core, np.outer(octaves, steps)), octaves


def _rungs(scale: float, core: int, dense_to: float, sparse_to: float) -> Floats:
    """Return distances from x = 1: even up to the scale, then a few an octave, then one an octave.

    There are `core` rungs in each of the first two spans.
    """
    dense, octaves = _ladders(scale, core, max(math.ceil(math.log2(sparse_to / scale)), 0) + 1)
    dense = dense[: dense.searchsorted(dense_to) + 1]
    return np.concatenate([dense, octaves[octaves > dense[-1]]])


def _ladder_knots(
    reach: Floats, scale: float, core: int, ends: tuple[float, float] | None
) -> Floats:
    """Return one maturity's knots in x.

    They are dense over the quotes and the bulk of the distribution, and sparse out to the `ends`.
    """
    dense = np.maximum(reach, _LEAST_REACH * scale if ends else scale / 4)
    sparse = np.maximum(dense, np.abs(ends)) if ends else dense
    while True:
        left, right = (_rungs(scale, core, *side) for side in zip(dense, sparse, strict=True))
        if ends:
            # The cells go down to x = 0, and would be very many if v stayed small on the way.
            deepest = max(_DEEPEST * scale, 1.0 * (left[-1] < 1))
            deep = _DEEP[
                _DEEP.searchsorted(dense[0], "right") : _DEEP.searchsorted(deepest, "right")
            ]
            left = np.union1d(left, deep) if len(deep) else left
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
    """Return the log moneyness of one maturity's calendar bounds.

    `lowest` and `highest` are the ends of each later maturity's quotes, in order of time.
    """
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


def reach_of(quote_set: QuoteSet, curves: Curves, settings: Settings) -> Floats:
    """Return how far left and right, in log moneyness, the quotes that guide each maturity go.

    The shape is [maturity, 2].
    """
    quoted = np.log(quote_set.outer_strikes / curves.forwards[:, None]) * [-1, 1]
    if settings.wing_slopes is not None or not settings.has_guides:
        return np.asarray(quoted)
    root_time = np.sqrt(curves.maturities)[:, None]
    later = np.maximum.accumulate((quoted / root_time)[::-1])[::-1] * root_time
    known = np.maximum(later, np.maximum.accumulate(quoted))
    known = np.maximum(known, settings.prior.reach) if settings.prior else known
    return np.where(True if settings.guided is None else settings.guided[:, None], known, quoted)


def _ladder(
    quote_set: QuoteSet, curves: Curves, settings: Settings, units: Floats
) -> tuple[Floats, Ints, Floats]:
    """Return the knots' x, [maturity, knot], and each maturity's count of knots and its scale."""
    log_x = np.log(quote_set.strike / units[quote_set.maturity_index])
    log_k = np.log(quote_set.strike / curves.forwards[quote_set.maturity_index])
    total_vol = quote_set.vol * np.sqrt(curves.maturities[quote_set.maturity_index])
    scales = np.array([_scale(log_k[smile], total_vol[smile]) for smile in quote_set.smiles])

    # The first density shows every corner of v, where later ones are smoothed by the step.
    cores = (_RUNGS_AN_OCTAVE * (1 + np.append(True, curves.rolls[1:]))).tolist()
    reach = _LEAST_REACH * scales.max()
    ends = (min(log_x.min(), -reach), max(log_x.max(), reach))
    knots = [
        _ladder_knots(*arguments, ends if settings.wing_slopes is None else None)
        for arguments in zip(reach_of(quote_set, curves, settings), scales, cores, strict=True)
    ]
    x = np.stack([padded_rows(row, _KNOTS) for row in knots])
    return x, np.array([*map(len, knots)]), scales


def with_ladder(quote_set: QuoteSet, curves: Curves, settings: Settings) -> Settings:
    """Return the settings with the ladder of knots that lies between quotes by delta."""
    units = units_of(curves.spot, curves.forwards, settings.carry)
    return settings._replace(ladder=np.log(_ladder(quote_set, curves, settings, units)[0]))


def _bounds(quote_set: QuoteSet, curves: Curves, lone: LoneQuotes) -> Bounds:
    """Lay out the one-sided quotes of the maturities that are fitted."""
    count, is_fitted = len(curves.maturities), np.isin(lone.maturity, curves.maturities)
    years, strike, vol, side = (field[is_fitted] for field in lone)
    maturity_index = curves.maturities.searchsorted(years)
    keys = 1e3 * quote_set.maturity_index + np.log(quote_set.strike)
    quote = ((keys[1:] + keys[:-1]) / 2).searchsorted(1e3 * maturity_index + np.log(strike))
    counts = np.bincount(maturity_index, minlength=count)
    shape = count, bucket(counts.max(), _BOUNDS, growth=16)
    columns, sides = np.zeros((2, *shape), int)
    bounds = Bounds(columns, np.ones(shape), np.ones(shape), sides, counts)
    middle = (quote_set.bid_vol[quote] + quote_set.ask_vol[quote]) / 2
    found = quote_set.column[quote], strike / quote_set.strike[quote], vol / middle, side
    for field, values in zip(bounds, found, strict=False):
        field[
            maturity_index,
            np.arange(len(maturity_index)) - maturity_index.searchsorted(maturity_index),
        ] = values
    return bounds


def knots_on_ladder(
    quote_set: QuoteSet, curves: Curves, settings: Settings, units: Floats
) -> Placed:
    counts, count = np.bincount(quote_set.maturity_index), len(units)
    x, knot_count, scales = _ladder(quote_set, curves, settings, units)
    log_k = np.log(quote_set.strike / curves.forwards[quote_set.maturity_index])
    lowest, highest = log_k[quote_set.firsts], log_k[quote_set.firsts + counts - 1]
    stops = np.searchsorted(curves.underlyings, curves.underlyings, side="right")
    later = map(slice, range(1, count + 1), stops)
    calendar_bounds = [
        _ceiling_points(scale, lowest[span], highest[span])
        for scale, span in zip(scales, later, strict=True)
    ]
    ladder = np.unique(np.concatenate(calendar_bounds))
    ladder = padded_rows(ladder, bucket(len(ladder), 256))
    kind = partial(
        SpreadProblem,
        knots=x,
        knot_count=knot_count,
        unknowns=unknowns_at(x, np.arange(_KNOTS) < knot_count[:, None], _KNOTS),
        quoted=None,
        scale=scales,
        ladder=np.broadcast_to(ladder, (count, len(ladder))),
        ceiling=np.searchsorted(ladder, [padded_rows(row, _CEILINGS) for row in calendar_bounds]),
        ceiling_count=np.array([*map(len, calendar_bounds)]),
        smoothness=np.full(count, settings.smoothness, float),
        bounds=_bounds(quote_set, curves, settings.bounds),
    )
    quote = quote_set.padded_indices(bucket(counts.max(), 512, growth=4))
    return Placed(kind, quote, x * units[:, None], quote_set.column, counts)
