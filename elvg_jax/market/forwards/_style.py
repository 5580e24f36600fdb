"""Whether put-call parity shows options to be American or European."""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._errors import InputError
from elvg_jax.market._quote_set import Curves
from elvg_jax.market.forwards._american_parity import (
    american_misfit,
    sampled,
    settled_american_curves,
)
from elvg_jax.market.forwards._forwards import Given, Settled, settled_curves
from elvg_jax.market.forwards._implied_dividends import with_implied_dividends
from elvg_jax.market.forwards._parity import Pairs, misfit

# The two styles are tried on this many maturities: the longest, which have the largest premia.
_MOST_TERMS = 4
_LEAST_MISFIT, _GOOD_FIT, _TIMES_BETTER = 0.01, 0.5, 3.0  # see `misfit`
_CLEAR_BEND = 0.5  # a correlation
_FAINT_BEND, _ROUNDING = 2.3, 1e-4  # in standard deviations, and as a mean square
_LIKELIER = 6.0  # twice a log likelihood ratio
_LOWEST_RATE = -0.01  # No central bank has gone below it.


class Bend(NamedTuple):
    """How the pairs curve away from the straight lines of put-call parity."""

    correlation: float  # of the residuals with the bend that early exercise gives
    freedom: int  # the degrees of freedom that the lines leave
    mean_square: float  # of the residuals, in units of each pair's doubt


def _bend(pairs: list[Pairs], curves: Curves, both_sides: bool) -> Bend:
    """Measure how far the pairs bend in the way that early exercise would bend them.

    Early exercise of puts bends C - P down with the strike, and that of calls bends it up. Where
    both are exercised, as on a future, it bends up below the forward and down above it.
    """
    bends, misses = [], []
    for smile, forward, years in zip(pairs, curves.forwards, curves.maturities, strict=True):
        if len(smile.strike) > 3:
            distance = smile.strike - forward
            line = np.stack([1 / smile.doubt, distance / smile.doubt], axis=1)
            shape = -np.abs(distance) * (distance if both_sides else 1.0)
            both = np.stack([shape, smile.gap], axis=1) / smile.doubt[:, None]
            both -= line @ np.linalg.lstsq(line, both)[0]
            bends.append(both[:, 0] / (np.linalg.norm(both[:, 0]) + 1e-300) * years**0.5)
            misses.append(both[:, 1])
    if not bends:
        return Bend(0.0, 0, 0.0)
    bend, miss = np.concatenate(bends), np.concatenate(misses)
    correlation = bend @ miss / (np.linalg.norm(bend) * np.linalg.norm(miss) + 1e-300)
    return Bend(float(correlation), len(miss) - 2 * len(misses), float(np.mean(miss**2)))


def _puts_are_dear(pairs: list[Pairs], curves: Curves) -> bool:
    """Whether the pairs plainly show early exercise.

    The test costs little, and spares most European chains any American pricing.
    """
    bend = _bend(pairs, curves, both_sides=bool(curves.contracts))
    return bend.correlation > _CLEAR_BEND and bend.mean_square > _LEAST_MISFIT


def _bends(pairs: list[Pairs], curves: Curves) -> bool:
    """Whether the pairs bend in any way that early exercise would, by more than parity's noise."""
    one, both = (_bend(pairs, curves, both_sides) for both_sides in (False, True))
    deviations = max(abs(one.correlation), both.correlation) * one.freedom**0.5
    return deviations > _FAINT_BEND and one.mean_square > _ROUNDING


def _is_priced_below_exercise(pairs: list[Pairs], curves: Curves) -> bool:
    """Whether more options are below their exercise value than a few stale quotes would explain."""
    below = sum(
        np.sum(
            smile.put + smile.doubt
            < np.maximum(smile.strike - spot, spot - smile.strike - smile.gap)
        )
        for smile, spot in zip(pairs, curves.spots, strict=True)
    )
    return bool(below > max(0.02 * sum(len(smile.strike) for smile in pairs), 1))


def _has_rate_below(lowest: float, settled: Settled) -> bool:
    """Whether parity gives a rate below `lowest` to the last maturity.

    Early exercise premia steepen parity's line, which a European reading takes for a lower rate.
    """
    interest, years = -np.log(settled.curves.discounts[-1]), settled.curves.maturities[-1]
    return settled.discount_source == "parity" and interest < lowest * years - 1e-3


def _is_hard_to_borrow(curves: Curves) -> bool:
    """Whether the implied yield is as high as only a stock's is. The 0.01 allows a stale spot."""
    return bool(-np.log(curves.dividend_discounts[-1]) > 0.01 + 0.1 * curves.maturities[-1])


def _as_american(
    maturities: Floats, given: Given, pairs: list[Pairs], has_spreads: bool
) -> tuple[Given, Settled]:
    plain = settled_american_curves(maturities, given, pairs)
    is_told = len(given.schedule.time) or np.isfinite([given.dividend, given.forward]).any()
    if is_told or given.contracts:
        return given, plain
    return with_implied_dividends(given, pairs, plain, has_spreads)


def settled_by_style(
    is_american: bool | None,
    maturities: Floats,
    given: Given,
    pairs: list[Pairs],
    has_spreads: bool,
) -> list[tuple[Given, Settled]]:
    """Return the curves under the stated style, then the other's if parity clearly needs it.

    If `is_american` is None, the European curves come first, and the American ones follow if they
    are likelier. Any implied dividends are added to `given`.
    """
    european = given, settled_curves(maturities, given, pairs)
    curves, is_open = european[1].curves, is_american is None
    may_be = is_open and not _is_priced_below_exercise(pairs, curves)
    is_odd = is_open and _has_rate_below(0.0 if may_be else _LOWEST_RATE, european[1])
    is_odd |= may_be and _is_hard_to_borrow(curves)
    is_doubted = is_odd or (may_be and _bends(pairs, curves))
    if not (is_american or is_doubted or _puts_are_dear(pairs, curves)):
        return [european]
    try:
        american = _as_american(maturities, given, pairs, has_spreads)
    except InputError:
        if is_american:
            raise
        return [european]  # No American options could have these prices.
    presumed, other = (american, european) if is_american else (european, american)
    sample = sampled(pairs, range(len(pairs))[-_MOST_TERMS:])
    as_european = misfit(sample, curves)
    if np.isnan(as_european) or (is_american and as_european > _GOOD_FIT):
        return [presumed]
    both = as_european, american_misfit(sample, american[1].curves, american[0].schedule)
    mine, theirs = both[::-1] if is_american else both
    is_shown = mine > max(_TIMES_BETTER * theirs, _LEAST_MISFIT) and theirs < _GOOD_FIT
    if is_doubted:
        evidence = sum(len(smile.strike) for smile in sample) * np.log(
            (mine + 1e-4) / (theirs + 1e-4)
        )
        is_mended = is_odd and not _has_rate_below(0.0, american[1])
        is_shown |= bool(evidence > (-_LIKELIER if is_mended else _LIKELIER))
    return [presumed, other] if is_shown else [presumed]
