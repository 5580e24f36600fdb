"""Whole expiries that were quoted at another moment than the rest.

Such an expiry is sound in itself, but its log forward or its total variance at the money stands
apart from the curve that the others make. A dividend, an event or a weekend moves all the later
expiries too, and so bends that curve on one side only. A stale expiry is off the lines from both
sides, by a good many of its own spreads.
"""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax.market._market import Market
from elvg_jax.special._host_black import log_normal_density

_SPREADS = 3.0  # a stale expiry is this many spreads beyond all that its neighbours allow
_FEWEST = 4  # expiries
_TIMES_THE_ROUGHNESS, _NEIGHBOURS = 4.0, 5
_CLOSED_WEIGHTS = 1.0, 0.1
# In a rough chain, holidays and unnamed events may move up to this many days of variance.
_MOST_DAYS = 2.5
_RATE_DRIFT = 0.01  # how much the carry may change after the last expiry but one


class StaleExpiry(NamedTuple):
    maturity_index: int
    what: str  # "forward" or "vol"
    spreads: float  # how far the price at the money is out of line


def _lines(times: Floats, levels: Floats, at: int, reach: int, slope: float = np.nan) -> Floats:
    """Return the levels that the other expiries predict at index `at`.

    The predictions are their chord, and each side's neighbour extended at the slopes beyond it.
    """
    others = np.delete(np.arange(len(times)), at)
    slopes = np.diff(levels[others]) / np.diff(times[others])
    before, after = slopes[max(at - 1 - reach, 0) : at - 1], slopes[at : at + reach]
    # At an end of the curve, the slopes of the other side stand in.
    before, after = (before if len(before) else after), (after if len(after) else before)
    ahead = np.concatenate([before, slopes[at - 1 : at], [slope]])
    found = levels[at - 1] + ahead * (times[at] - times[at - 1])
    if at + 1 < len(times):
        back = levels[at + 1] - np.append(after, slope) * (times[at + 1] - times[at])
        found = np.append(found, back)
    return found[np.isfinite(found)]


def _beyond(level: float, lines: Floats) -> float:
    return float(level - np.clip(level, lines.min(), lines.max()))


def _roughness(times: Floats, levels: Floats, at: int) -> float:
    """Return the typical distance of nearby expiries from their neighbours' line, omitting `at`."""
    times, levels = np.delete(times, at), np.delete(levels, at)
    share = np.diff(times)[:-1] / (times[2:] - times[:-2])
    gaps = levels[1:-1] - (1 - share) * levels[:-2] - share * levels[2:]
    # A smooth curve bends too, but always the same way.
    near = gaps[max(at - 1 - _NEIGHBOURS, 0) : at - 1 + _NEIGHBOURS]
    return float(min(near.max(initial=0.0), -near.min(initial=0.0)))


def _forward_gaps(market: Market) -> Floats:
    """Return how far each log forward is out of line, with any dividends put back.

    Today's spot starts the curve.
    """
    curves = market.convention.surface_curves(market.curves).cum_dividend()
    times = np.append(0.0, curves.maturities)
    levels = np.log(np.append(curves.spot, curves.forwards))
    rates, gaps = -np.diff(np.log(curves.discounts), prepend=0.0) / np.diff(times), 0 * times[1:]
    for at in range(1, len(times)):
        gap = _beyond(levels[at], _lines(times, levels, at, 2, rates[at - 1]))
        if at == len(times) - 1:
            # No later expiry tells a fall from a dividend.
            gap = max(gap - _RATE_DRIFT * (times[at] - times[at - 1]), 0.0)
        gaps[at - 1] = gap * (abs(gap) > _roughness(times, levels, at))
    return gaps * (np.array(market.origin.forward_sources) == "parity")


def _variance_gaps(years: Floats, variances: Floats, least_days: float = 0.0) -> Floats:
    """Return how far each total variance is out of line.

    The gap is zero at the first expiry and the last, where an event would look the same.
    """
    known = np.flatnonzero(np.isfinite(variances) & (np.diff(years, prepend=0.0) > 0))
    times, levels, gaps = np.append(0.0, years[known]), np.append(0.0, variances[known]), 0 * years
    for at in range(2, len(times) - 1):
        gap = _beyond(levels[at], _lines(times, levels, at, 1))
        a_day = levels[at] / times[at] / DAYS_A_YEAR
        rough = _TIMES_THE_ROUGHNESS * _roughness(times, levels, at) / a_day
        gaps[known[at - 1]] = gap * (abs(gap) > a_day * np.clip(rough, least_days, _MOST_DAYS))
    return gaps


def _gaps_on_any_clock(market: Market, variances: Floats) -> Floats:
    """Return the smallest variance gaps over the weights that weekends might have."""
    if market.origin.start is None:
        return _variance_gaps(market.curves.maturities, variances, least_days=1.0)
    gaps = np.array([_variance_gaps(market.trading_years(w), variances) for w in _CLOSED_WEIGHTS])
    return np.asarray(np.clip(0.0, gaps.min(axis=0), gaps.max(axis=0)))


def stale_expiries(market: Market) -> list[StaleExpiry]:
    """Find the stale expiries in a chain of bid and ask prices on one underlying.

    A stale expiry puts its neighbours a little out of line too, so only the worst among neighbours
    is reported.
    """
    quote_set, curves = market.quote_set, market.curves
    if market.kind != "bid and ask prices" or curves.rolls.any() or len(curves.forwards) < _FEWEST:
        return []
    years, lowest = curves.maturities, quote_set.strike[quote_set.firsts]
    is_quoted = (lowest < curves.forwards) & (
        np.fmax.reduceat(quote_set.strike, quote_set.firsts) > curves.forwards
    )
    vols = np.where(is_quoted, market.at_the_money(quote_set.vol), np.nan)
    total_vols, spread = vols * np.sqrt(years), market.at_the_money(quote_set.ask - quote_set.bid)
    scale = curves.forwards * curves.discounts / np.maximum(spread, 1e-5 * curves.spot)
    vega = np.exp(log_normal_density(total_vols / 2))
    gaps = (
        _forward_gaps(market),
        vega * _gaps_on_any_clock(market, total_vols**2) / (2 * total_vols),
    )
    sizes = np.nan_to_num(np.abs(gaps) * scale)
    found: dict[int, StaleExpiry] = {}
    for what, size in zip(("vol", "forward"), sizes[::-1], strict=True):
        padded = np.pad(size, 1)
        is_stale = (size > _SPREADS) & (size >= padded[:-2]) & (size > padded[2:])
        found |= {
            at: StaleExpiry(at, what, float(size[at])) for at in np.flatnonzero(is_stale).tolist()
        }
    return sorted(found.values()) if 4 * len(found) <= len(years) else []
