"""The VIX's formula. At each expiry, with K0 the last strike at or below the forward,

    T σ² = 2 Σ ΔK Q(K) / (D K²) - (F / K0 - 1)²,

where Q is the mid of the option out of the money, and at K0 the mean of the call's and the put's.
"""

import numpy as np

from elvg_jax._arrays import Bools, Floats, as_floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._errors import InputError
from elvg_jax.market._market import Market
from elvg_jax.special import _host_black as black


def _last_with_bids(strikes: Floats, has_bid: Bools, none: float) -> float:
    """Return the first of two strikes in a row with no bid, going outwards, or else `none`."""
    stops = np.flatnonzero(~has_bid[:-1] & ~has_bid[1:])
    return float(strikes[stops[0]]) if len(stops) else none


def _range(market: Market, maturity: float, forward: float) -> tuple[float, float]:
    if (listing := market.listing) is None:
        return 0.0, np.inf
    ends = []
    for call, none in ((0, 0.0), (1, np.inf)):
        is_outside = (listing.strike > forward) if call else (listing.strike < forward)
        rows = np.flatnonzero(
            (listing.maturity == maturity) & (listing.call != 1 - call) & is_outside
        )
        rows = rows[np.argsort(np.abs(listing.strike[rows] - forward))]
        ends.append(_last_with_bids(listing.strike[rows], listing.bid[rows] > 0, none))
    return ends[0], ends[1]


def _total_variance(market: Market, maturity_index: int) -> float:
    quote_set, curves = market.quote_set, market.curves
    maturity, forward = curves.maturities[maturity_index], curves.forwards[maturity_index]
    low, high = _range(market, maturity, forward)
    rows = (
        (quote_set.maturity_index == maturity_index)
        & (quote_set.strike > low)
        & (quote_set.strike < high)
    )
    k = quote_set.strike[rows] / forward
    if len(k) < 2 or not k[0] <= 1 < k[-1]:
        raise InputError(
            f"the expiry at {maturity:.4g} years needs bids on both sides of its forward"
        )
    prices, central = (
        black.price(np.log(k), quote_set.vol[rows] * maturity**0.5),
        k.searchsorted(1, "right") - 1,
    )
    prices[central] += (1 - k[central]) / 2
    return float(2 * (np.gradient(k) * prices / k**2).sum() - (1 / k[central] - 1) ** 2)


def vix_of(market: Market, days: object) -> float:
    years, known = as_floats("days", days) / DAYS_A_YEAR, market.curves.maturities
    if years.ndim or not known[0] <= years <= known[-1]:
        first, last = known[[0, -1]] * DAYS_A_YEAR
        raise InputError(f"days is {days!r}: the expiries run from {first:.4g} to {last:.4g} days")
    neighbours = np.unique([known.searchsorted(years, "right") - 1, known.searchsorted(years)])
    variances = [_total_variance(market, maturity_index) for maturity_index in neighbours]
    return float(np.sqrt(np.interp(years, known[neighbours], variances) / years))
