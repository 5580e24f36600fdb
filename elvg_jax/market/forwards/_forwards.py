"""Settle each maturity's forward and discount: as given, else by parity, else from the spot."""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._errors import InputError
from elvg_jax.market._findings import Finding, finding
from elvg_jax.market._quote_set import Curves, curves_of_futures
from elvg_jax.market.forwards._parity import Pairs, forward_of, zero_rates
from elvg_jax.model.surface._curves import NO_DIVIDENDS, Dividends

# A forward known no better than this share is left to its neighbours.
_TOO_DOUBTFUL = 0.03
# A spot is stale if it is this far from the first forward, after this much carry a year.
_STALE_SPOT, _ANY_CARRY = 1e-3, 0.15
_CARRY_HORIZON = 0.25  # years


class Given(NamedTuple):
    """What the input says. Arrays have one entry a maturity, and NaN where it is silent."""

    spot: float
    forward: Floats
    rate: Floats
    dividend: Floats
    future: Floats  # quoted apart from the options and maybe stale, so that parity comes first
    schedule: Dividends = NO_DIVIDENDS  # `dividend` is then the yield on top of it
    contracts: tuple[str, ...] = ()  # the name of each maturity's future; empty unless on futures
    is_margined: bool = False  # whether prices are undiscounted, unless a rate is given


class Settled(NamedTuple):
    curves: Curves
    forward_sources: list[str]
    discount_source: str
    findings: list[Finding]
    pairs: list[Pairs]  # the pairs that were used, as European prices


def _filled(values: Floats, maturities: Floats) -> Floats:
    known = np.isfinite(values)
    return np.interp(maturities, maturities[known], values[known])


def _rates(given: Given, pairs: list[Pairs], maturities: Floats) -> tuple[Floats, str]:
    if np.isfinite(given.rate).any():
        return _filled(given.rate, maturities), "given"
    if given.is_margined:
        return np.zeros(len(maturities)), "margined"
    rates = zero_rates(pairs, maturities) if pairs else None
    carried = given.dividend + np.log(given.forward / given.spot) / maturities
    if rates is None and np.isfinite(carried).any() and not given.contracts:
        return _filled(carried, maturities), "given"
    return (np.zeros(len(maturities)), "assumed") if rates is None else (rates, "parity")


def _spot_of(forwards: Floats, maturities: Floats) -> float:
    """Estimate the spot: the first forward, taken back at the carry of the months that follow."""
    later = min(int(np.searchsorted(maturities, maturities[0] + _CARRY_HORIZON)), len(forwards) - 1)
    span = maturities[later] - maturities[0]
    if span < maturities[0] / 2:
        return float(forwards[0])
    return float(forwards[0] * (forwards[0] / forwards[later]) ** (maturities[0] / span))


def _interpolated(forwards: Floats, maturities: Floats, spot: float) -> Floats:
    """Fill in missing forwards, log-linearly from the spot and then at the last one's carry."""
    known = np.isfinite(forwards)
    times, growth = np.append(0.0, maturities[known]), np.append(0, np.log(forwards[known] / spot))
    # A stale spot over a few days is no rate of carry.
    carry = growth[-1] / max(times[-1], _CARRY_HORIZON)
    growth = np.interp(maturities, times, growth) + carry * np.maximum(maturities - times[-1], 0)
    return np.where(known, forwards, spot * np.exp(growth))


def _implied_forwards(pairs: list[Pairs], discounts: Floats) -> tuple[Floats, Floats]:
    """Return the forwards by parity, NaN where it does not fix them, and their uncertainties."""
    if not pairs:
        return np.full(len(discounts), np.nan), np.full(len(discounts), np.nan)
    levels, doubts = np.array(list(map(forward_of, pairs, discounts))).T
    sure = doubts < _TOO_DOUBTFUL * levels
    return (np.where(sure, levels, np.nan) if sure.any() else levels), doubts


def _spot_notes(given: Given, curves: Curves) -> list[Finding]:
    """Note a missing or stale spot. The forwards of `curves` have their dividends put back."""
    if np.isnan(given.spot):
        return [finding("no_spot", spot=curves.spot)]
    gap = abs(np.log(curves.forwards[0] / curves.spot))
    if gap < _STALE_SPOT + _ANY_CARRY * curves.maturities[0] or np.isfinite(given.dividend).any():
        return []
    return [finding("stale_spot", spot=curves.spot, gap=gap, forward=curves.forwards[0])]


def _paid_out(given: Given, carry: Floats, maturities: Floats) -> tuple[Floats, Floats]:
    """Return a and b, where the dividend schedule takes a forward from F to a F - b."""
    factor, owed = given.schedule.growth(carry, maturities)
    return factor / np.exp(carry * maturities), owed


def _forwards_from(spot: float, given: Given, carry: Floats, maturities: Floats) -> Floats:
    factor, owed = given.schedule.growth(carry, maturities)
    return _positive(spot * factor - owed, spot)


def _positive(forwards: Floats, spot: float) -> Floats:
    if np.any(forwards <= 0):
        raise InputError(
            f"the dividends add up to more than the spot, {spot:g}: check that they are in the "
            "same units"
        )
    return forwards


def _parity_notes(forwards: Floats, implied: Floats, doubts: Floats) -> list[Finding]:
    if not (apart := np.abs(forwards - implied) > doubts).any():
        return []
    worst = np.abs(forwards / implied - 1)[apart].max()
    return [finding("forward_off_parity", count=apart.sum(), gap=1e4 * worst)]


def _no_level() -> InputError:
    return InputError(
        "it has no forwards, no calls and puts to imply them from, and no spot column: "
        "give --spot or spot="
    )


def _of_futures(
    maturities: Floats, given: Given, pairs: list[Pairs], rates: Floats
) -> tuple[Curves, list[str], list[Finding]]:
    """Return the curves of options on futures, the source of each forward, and any notes.

    All the expiries on a contract are pooled to find its one price.
    """
    names, discounts = np.array(given.contracts), np.exp(-rates * maturities)
    alike = ((names[:, None] == names) & (names != "")) | np.eye(len(names), dtype=bool)

    def pooled(levels: Floats, weights: Floats | float = 1.0) -> Floats:
        shares = alike * np.where(levels > 0, weights, 0.0)
        totals = shares.sum(axis=1)
        return np.asarray(shares @ np.nan_to_num(levels) / np.where(totals > 0, totals, np.nan))

    implied, doubts = _implied_forwards(pairs, discounts)
    notes = _parity_notes(given.forward, implied, doubts)
    implied, future = pooled(implied, doubts**-2), pooled(given.future)
    # A future's quote may be stale, and a spot may be none of their prices.
    quoted = np.where(future > 0, future, given.spot)
    is_borne_out = np.abs(quoted - implied) < np.fmin.reduce(np.where(alike, doubts, np.nan), 1) / 2
    candidates = [given.forward, np.where(is_borne_out, quoted, np.nan), implied, future]
    present = [levels > 0 for levels in candidates]
    sources = np.select(present, ["given", "future", "parity", "future"], "interpolated")
    prices = np.select(present, candidates, np.nan)
    if np.isnan(prices).all():
        if np.isnan(given.spot):
            raise _no_level()
        prices = np.full(len(names), given.spot)
        sources = np.full(len(names), "future" if alike.all() and names[0] else "assumed")
    sources = np.where(np.isnan(prices) & (pooled(prices) > 0), "future", sources)
    prices = _filled(np.where(prices > 0, prices, pooled(prices)), maturities)
    if abs(given.spot / prices[0] - 1) > _STALE_SPOT:
        notes.append(finding("future_as_spot", future=prices[0], spot=given.spot))
    if np.isfinite(given.dividend).any():
        notes.append(finding("dividend_of_future"))
    curves = curves_of_futures(maturities, prices, discounts, given.contracts)
    return curves, sources.tolist(), notes


def _of_spot(
    maturities: Floats, given: Given, pairs: list[Pairs], rates: Floats
) -> tuple[Curves, list[str], list[Finding]]:
    """Return the curves of options on one underlying, the source of each forward, and any notes."""
    forwards, spot, discounts, notes = given.forward, given.spot, np.exp(-rates * maturities), []
    if np.isfinite(given.dividend).any() and np.isnan(forwards).all():
        forwards = _forwards_from(
            spot, given, rates - _filled(given.dividend, maturities), maturities
        )
    if np.isfinite(given.dividend).any() and np.isnan(spot):
        notes.append(finding("dividend_without_spot"))
    implied, doubts = _implied_forwards(pairs, discounts)
    notes += _parity_notes(forwards, implied, doubts)
    candidates = [forwards, implied, given.future]
    present = [levels > 0 for levels in candidates]
    sources = np.select(present, ["given", "parity", "future"], "interpolated")
    forwards = np.select(present, candidates, np.nan)

    retained, owed = _paid_out(given, rates, maturities)
    if (known := np.isfinite(forwards)).any():
        whole = (forwards + owed) / retained
        spot = _spot_of(whole[known], maturities[known]) if np.isnan(spot) else spot
        whole = _interpolated(whole, maturities, spot)
        forwards = np.where(known, forwards, _positive(retained * whole - owed, spot))
        notes += _spot_notes(given, Curves(spot, maturities, whole, discounts))
    elif np.isnan(spot):
        raise _no_level()
    else:
        forwards = _forwards_from(spot, given, rates, maturities)
        sources, what = (
            np.full(len(rates), "assumed"),
            "borrow rate" if len(given.schedule.time) else "dividend",
        )
        notes.append(finding("no_yield", what=what))
    return Curves(spot, maturities, forwards, discounts), sources.tolist(), notes


def settled_curves(maturities: Floats, given: Given, pairs: list[Pairs]) -> Settled:
    """Find each maturity's forward and discount factor.

    `pairs` has one entry for each maturity, or none if the quotes are not prices.
    """
    rates, discount_source = _rates(given, pairs, maturities)
    assumed = [finding("no_rate")] if discount_source == "assumed" else []
    curves, sources, notes = (_of_futures if given.contracts else _of_spot)(
        maturities, given, pairs, rates
    )
    if not all(np.all((levels > 0) & (levels < np.inf)) for levels in curves[:4]):
        raise InputError("its forwards or rates are out of all proportion: check their columns")
    return Settled(curves, sources, discount_source, assumed + notes, pairs)
