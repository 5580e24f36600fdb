"""Place the knots for a table of vols: one at every quote, as in the paper, and more between.

The extra knots are rungs of a fixed ladder in log x, taken where no quote is near. Their places
depend on strikes and maturities alone, and the maturities have most of them in common, so that they
share their cells. The knots can be placed under a trace, in arrays of given sizes.

A calendar bound (`CEILING`) adds a knot at which a maturity's price must stay under a later quote.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import AnyArray, Floats, Ints, array_module
from elvg_jax.calibration._settings import Settings
from elvg_jax.calibration.knots._placed import Placed, PlanSizes, first_places, unknowns_at
from elvg_jax.calibration.search._table_fit import CEILING, GUIDE, NO_ROLE, QUOTE, TableProblem
from elvg_jax.market._quote_set import Curves, QuoteSet
from elvg_jax.model.surface._parameters import in_x, units_of
from elvg_jax.runtime._blocks import bucket, pick

# A table's extra knots lie at x = 1 and at ± these in log x.
_OCTAVES = 2.0 ** np.arange(-10, 6)
# A wing also takes rungs between the octaves, since v bends there with no quote to hold it.
_RUNGS = np.union1d(_OCTAVES, [*(1.5 * _OCTAVES[_OCTAVES < 4]), 5, 6, 7])
_LADDER = np.concatenate([-_RUNGS[::-1], [0.0], _RUNGS])
_IS_BETWEEN = np.isin(np.abs(_LADDER), np.setdiff1d(_RUNGS, _OCTAVES))
_LOWEST_RUNG, _HIGHEST_RUNG = 0.03, 5.0  # times the square root of the maturity
# A calendar bound leaves some of the later quote's total variance for the steps in between: this
# share of what they would get if variance accrued evenly.
_CEILING_ROOM = 0.5
_WANDER, _SMOOTH_WANDER = 7.0, 4.0  # see `TableProblem.wander`


class _Candidates(NamedTuple):
    """Possible knots, [maturity, candidate]. Those not taken have an infinite strike."""

    strike: AnyArray
    role: AnyArray
    aim: AnyArray  # the quote that the knot aims at, as an index into the quote set
    aim_factor: AnyArray

    @classmethod
    def of(cls, wanted: AnyArray, strike: AnyArray, *rest: AnyArray) -> "_Candidates":
        xp = array_module(wanted, strike, rest)
        strike = xp.where(wanted, strike, np.inf)
        return cls(strike, *(field + np.zeros(strike.shape, int) for field in rest))


def _nearest_gap(log_x: AnyArray, quoted_log_x: AnyArray) -> AnyArray:
    return abs(log_x[:, :, None] - quoted_log_x[:, None, :]).min(axis=2)


def _extra_knots(
    quoted_log_x: AnyArray, maturities: Floats, wings_given: bool, least_gap: AnyArray
) -> AnyArray:
    """Flag the rungs that each maturity takes: from its scale outwards, where it has no quote."""
    ladder, root_time = _LADDER[None], np.sqrt(maturities)[:, None]
    rungs, lowest, highest = np.abs(ladder), quoted_log_x[:, :1], quoted_log_x[:, -1:]
    inside = (lowest < ladder) & (highest > ladder)
    near_quotes = (2 * lowest.min() < ladder) & (2 * highest.max() > ladder)
    near_money = rungs < _HIGHEST_RUNG * root_time.max()
    in_range = inside if wings_given else inside | near_quotes | near_money
    gap = _nearest_gap(ladder, quoted_log_x)
    at_scale = (rungs > _LOWEST_RUNG * root_time) & (gap > np.minimum(rungs, 1.0) / 4)
    at_scale &= ~_IS_BETWEEN[None] | (~inside & (rungs < _HIGHEST_RUNG * root_time))
    return in_range & (at_scale | ((rungs == 0) & (gap > least_gap)))


def _ceilings(
    quote_set: QuoteSet, curves: Curves, later: Ints, kept: AnyArray, strikes: AnyArray
) -> _Candidates:
    """Return the knots for the calendar bounds that the `later` quotes set.

    They lie at those quotes' forward moneyness, wherever none of the `strikes` is there yet.
    """
    xp, maturity_index = (
        array_module(quote_set, curves.forwards, kept),
        quote_set.maturity_index[later],
    )
    moneyness = (pick(quote_set.strike, later) / pick(curves.forwards, maturity_index))[None]
    strike = curves.forwards[:, None] * moneyness
    time_share = curves.maturities[:, None] / curves.maturities[maturity_index]
    variance_share = 1 - _CEILING_ROOM * (1 - time_share)
    binds = (time_share < 1) & (curves.underlyings[:, None] == curves.underlyings[maturity_index])
    wanted = (
        binds & pick(kept, later[None]) & (_nearest_gap(xp.log(strike), xp.log(strikes)) > 1e-6)
    )
    # Of later quotes at one moneyness, the earliest is the one that binds.
    wanted &= ~(wanted @ xp.triu(xp.abs(xp.log(moneyness.T / moneyness)) < 1e-6, 1))
    return _Candidates.of(
        wanted, strike, CEILING, later[None], np.sqrt(variance_share / time_share)
    )


def _candidates(
    quote_set: QuoteSet,
    curves: Curves,
    settings: Settings,
    kept: AnyArray,
    quote: AnyArray,
    sizes: PlanSizes | None,
) -> tuple[_Candidates, AnyArray]:
    """Return the candidate knots, and for each maturity whether all of its knots are unknowns.

    They all are under a calendar bound, so that the prices can bend away from it, and between
    quotes by delta, so that v need have no corner at each. `quote` is [maturity, quote].
    """
    xp = array_module(quote_set, curves.spot, curves.forwards, kept)
    units = units_of(curves.spot, curves.forwards, settings.carry)
    log_x, units = xp.log(in_x(strikes := pick(quote_set.strike, quote), units)), units[:, None]
    is_new = xp.diff(quote, axis=1, prepend=-1) > 0
    parts = [_Candidates.of(is_new, strikes, QUOTE, quote, 1.0)]
    are_free = np.full((len(quote), 1), settings.ladder is not None)
    is_guided = np.zeros_like(are_free) if settings.guided is None else settings.guided[:, None]
    are_free = are_free | is_guided
    if settings.ceilings is not None:
        parts.append(_ceilings(quote_set, curves, np.flatnonzero(settings.ceilings), kept, strikes))
        are_free = are_free | (parts[-1].strike < np.inf).any(axis=1, keepdims=True)
    # The prior has a corner at x = 1, so a knot is there unless two free ones would nearly meet.
    least_gap = xp.where(are_free, 1e-6, 1e-10)
    if (ladder := settings.ladder) is None:
        ladder, wings_given = _LADDER[None], settings.wing_slopes is not None
        rungs = _extra_knots(log_x, curves.maturities, wings_given, least_gap)
    else:
        rungs = (np.diff(ladder, prepend=-np.inf) > 0) & (_nearest_gap(ladder, log_x) > least_gap)
    if settings.ceilings is not None:
        rungs &= _nearest_gap(xp.log(units) + ladder, xp.log(parts[-1].strike)) >= 1e-6
    if sizes is not None:
        others = sum((part.strike < np.inf).sum(axis=1, keepdims=True) for part in parts)
        most = xp.where(are_free, min(sizes.unknowns, sizes.knots), sizes.knots) - others
        by_distance = np.argsort(np.abs(ladder), axis=1, stable=True)
        rows, back = np.arange(len(quote))[:, None], np.argsort(by_distance, axis=1)
        rungs &= pick(pick(rungs, (rows, by_distance)).cumsum(axis=1), (rows, back)) <= most
    role = np.where(is_guided, GUIDE, NO_ROLE)
    parts.append(_Candidates.of(rungs, units * np.exp(ladder), role, quote[:, :1], 1.0))
    joined = (xp.concatenate(field, axis=1) for field in zip(*parts, strict=True))
    return _Candidates(*joined), are_free


def knots_at_quotes(
    quote_set: QuoteSet, curves: Curves, settings: Settings, kept: AnyArray, sizes: PlanSizes | None
) -> Placed:
    xp, listed = (
        array_module(quote_set, curves.spot, curves.forwards, kept),
        np.bincount(quote_set.maturity_index),
    )
    rows, quote = np.arange(len(listed))[:, None], quote_set.padded_indices(listed.max())
    is_kept = pick(kept, quote) & (np.arange(listed.max()) < listed[:, None])
    counts, column = (
        is_kept.sum(axis=1),
        pick(is_kept.cumsum(axis=1) - 1, (quote_set.maturity_index, quote_set.column)),
    )
    quote = pick(quote, (rows, first_places(is_kept, listed.max())))
    candidates, are_free = _candidates(quote_set, curves, settings, kept, quote, sizes)
    knot_count = (candidates.strike < np.inf).sum(axis=1)
    if sizes is None:
        width = bucket(np.where(are_free[:, 0], knot_count, counts).max(), 24, growth=4)
        sizes = PlanSizes(width, bucket(knot_count.max(), width + 24), knot_count.max())
    width, slots = sizes.unknowns, np.arange(sizes.slots)[None]
    order = xp.argsort(candidates.strike, axis=1)
    order = pick(order, (rows, xp.minimum(slots, knot_count[:, None] - 1)))
    knots = _Candidates(*(pick(field, (rows, order)) for field in candidates))

    x = in_x(knots.strike, units_of(curves.spot, curves.forwards, settings.carry))
    real = slots < knot_count[:, None]
    free = quoted = unknowns_at(x, real & (knots.role == QUOTE), width)
    if settings.has_free_knots:
        free = unknowns_at(x, real & ((knots.role == QUOTE) | are_free), width)
    role, aim, aim_factor = (pick(field, (rows, free.knot)) for field in knots[1:])
    wander = (_SMOOTH_WANDER if settings.smooth else _WANDER) / settings.smoothness**0.5
    kind = partial(
        TableProblem,
        knots=x,
        knot_count=knot_count,
        unknowns=free,
        quoted=quoted,
        role=xp.where(np.arange(width)[None] < free.size[:, None], role, NO_ROLE),
        aim=pick(quote_set.maturity_index * width + column, aim),
        aim_factor=aim_factor,
        try_exact=settings.try_exact,
        wander=np.full(len(listed), wander),
    )
    return Placed(kind, pick(knots.aim, (rows, quoted.knot)), knots.strike, column, counts)
