"""Lay the quotes out for the compiled calibration: place the knots, and pad to size buckets.

Knots depend on strikes and maturities but not on vols, so the surface is smooth in the vols.
"""

from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from elvg_jax._arrays import Bools, Floats, Ints, bucket
from elvg_jax.calibration._fitted import Layout
from elvg_jax.calibration._problem import CEILING, NO_ROLE, QUOTE, Problem
from elvg_jax.calibration._ties import Ties
from elvg_jax.market._book import Book, Curves
from elvg_jax.model._curves import Carry
from elvg_jax.model._parameters import maturity_bucket, units_of

# Extra knots lie at x = 1 and at ± these in log x, alike for all maturities, which share cells.
_OCTAVES = 2.0 ** np.arange(-10, 6)
# A wing takes those between too, since v bends there with no quote to hold it.
_RUNGS = np.union1d(_OCTAVES, [*(1.5 * _OCTAVES[_OCTAVES < 4]), 5, 6, 7])
_LADDER = np.concatenate([-_RUNGS[::-1], [0.0], _RUNGS])
_IS_BETWEEN = np.isin(np.abs(_LADDER), np.setdiff1d(_RUNGS, _OCTAVES))
_LOWEST_RUNG, _HIGHEST_RUNG = 0.03, 5.0  # times the square root of the maturity
# A ceiling leaves the steps up to the later quote this share of their even part of its variance.
_CEILING_ROOM = 0.5
_NOISE_FLOOR, HIGHEST = 1e-3, 2.5  # see `Problem`
_WANDER, _SMOOTH_WANDER = 7.0, 4.0


class Settings(NamedTuple):
    carry: Carry
    free_carry: bool  # whether the user left it open
    try_exact: Bools  # by maturity
    smooth: bool  # whether that method was asked for
    smoothness: float
    wing_slopes: Floats | None
    ceilings: Bools | None = None  # the quotes that earlier maturities must stay under


class Plan(NamedTuple):
    problem: Problem
    quote: Ints  # [maturity, quote], the index into the book
    layout: Layout


class _Candidates(NamedTuple):
    """Possible knots, [maturity, candidate]. Those not taken have an infinite strike."""

    strike: Floats
    role: Ints
    aim: Ints
    aim_factor: Floats


def _nearest_gap(log_x: Floats, quoted_log_x: Floats) -> Floats:
    return np.abs(log_x[:, :, None] - quoted_log_x[:, None, :]).min(axis=2)


def _ladder(quoted_log_x: Floats, maturities: Floats, own_wings: bool) -> Bools:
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
    # Of later quotes at one moneyness, the earliest is the one that binds.
    same = np.triu(np.abs(np.log(moneyness[:, None] / moneyness)) < 1e-6, 1)
    wanted &= ~(wanted @ same)
    return _Candidates(
        np.where(wanted, strike, np.inf),
        np.full(strike.shape, CEILING),
        np.broadcast_to(aim[later], strike.shape),
        np.sqrt(variance_share / time_share),
    )


def _ties(x: Floats, chosen: Bools, width: int) -> Ties:
    rows, count = np.arange(len(x))[:, None], chosen.sum(axis=1)
    last = count[:, None] - 1
    knot = np.argsort(~chosen, axis=1, kind="stable")[rows, np.minimum(np.arange(width), last)]
    lower = np.maximum(np.cumsum(chosen, axis=1) - 1, 0)
    below, above = x[rows, knot[rows, lower]], x[rows, knot[rows, np.minimum(lower + 1, last)]]
    weight = np.maximum(x - below, 0.0) / np.where(above > below, above - below, np.inf)
    return Ties(knot, count, lower, weight)


def _candidates(
    book: Book, curves: Curves, settings: Settings, quote: Ints, units: Floats
) -> _Candidates:
    """`quote` is [maturity, quote], padded with the last. Aims are indices into the book."""
    strikes = book.strike[quote]
    repeated = np.diff(quote, axis=1, prepend=-1) == 0
    rungs = _ladder(np.log(strikes / units), curves.maturities, settings.wing_slopes is not None)
    extra = np.where(rungs, units * np.exp(_LADDER), np.inf)
    own = np.where(repeated, np.inf, strikes)
    parts = [_Candidates(own, np.full(quote.shape, QUOTE), quote, np.ones(quote.shape))]
    if settings.ceilings is not None:
        later = np.flatnonzero(settings.ceilings)
        parts.append(_ceilings(book, curves, later, np.arange(len(book.vol)), strikes))
        extra[_nearest_gap(np.log(units) + _LADDER, np.log(parts[-1].strike)) < 1e-6] = np.inf
    first = np.broadcast_to(quote[:, :1], extra.shape)
    parts.append(_Candidates(extra, np.full(extra.shape, NO_ROLE), first, np.ones(extra.shape)))
    return _Candidates(*(np.concatenate(field, axis=1) for field in zip(*parts, strict=True)))


def plan_of(book: Book, curves: Curves, settings: Settings) -> Plan:
    counts = np.bincount(book.term)
    rows, column = np.arange(len(counts))[:, None], book.column
    quote = book.padded_indices(counts.max())
    units = units_of(curves.spot, curves.forwards, settings.carry)

    candidates = _candidates(book, curves, settings, quote, units[:, None])
    taken = np.isfinite(candidates.strike)
    knot_count = taken.sum(axis=1)
    # Under a ceiling every knot is free to move, so that the prices can bend away from it.
    guarded = (taken & (candidates.role == CEILING)).any(axis=1)
    width = bucket(np.where(guarded, knot_count, counts).max(), 24, growth=4)
    slots = np.arange(bucket(knot_count.max(), width + 24))
    order = np.argsort(candidates.strike, axis=1)[rows, np.minimum(slots, knot_count[:, None] - 1)]
    knots = _Candidates(*(field[rows, order] for field in candidates))

    x, real = knots.strike / units[:, None], slots < knot_count[:, None]
    quoted = _ties(x, real & (knots.role == QUOTE), width)
    free = quoted
    if guarded.any():
        free = _ties(x, real & ((knots.role == QUOTE) | guarded[:, None]), width)
    aim = knots.aim[rows, free.knot]
    wander = _SMOOTH_WANDER if settings.smooth else _WANDER
    problem = Problem(
        curves.maturities,
        curves.forwards / units,
        x,
        knot_count,
        quoted,
        free,
        book.term[aim] * width + column[aim],
        knots.aim_factor[rows, free.knot],
        np.where(np.arange(width) < free.size[:, None], knots.role[rows, free.knot], NO_ROLE),
        np.full((len(counts), 2), np.nan) if settings.wing_slopes is None else settings.wing_slopes,
        settings.try_exact,
        np.full(len(counts), _NOISE_FLOOR),
        np.full(len(counts), wander / settings.smoothness**0.5),
        np.full(len(counts), HIGHEST),
    )
    padded = np.minimum(np.arange(maturity_bucket(len(counts))), len(counts) - 1)
    problem, quote = jax.tree.map(itemgetter(padded), (problem, knots.aim[rows, quoted.knot]))
    problem.knot_count[len(counts) :] = 0
    return Plan(problem, quote, Layout(column, knots.strike, knot_count, units, settings.carry))
