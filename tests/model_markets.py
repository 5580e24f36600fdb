"""Seeded markets whose true vols are known: Heston's, by QuantLib, and SSVI's, in closed form."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import QuantLib as ql

_DAYS = np.array([14, 30, 60, 91, 182, 273, 365, 547, 730])


class TrueMarket(NamedTuple):
    """The spot is 100 and there are no rates."""

    vol: Any  # of flat arrays of strikes and maturities
    swap_variance: Any  # of a maturity, where there is a closed form


def heston(seed):
    random = np.random.default_rng(seed)
    now, later, speed, vol_of_vol, rho = random.uniform(
        [0.02, 0.03, 1, 0.3, -0.8], [0.08, 0.07, 3, 0.7, -0.3]
    )
    curve = ql.YieldTermStructureHandle(
        ql.FlatForward(0, ql.NullCalendar(), 0.0, ql.Actual365Fixed())
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
    process = ql.HestonProcess(curve, curve, spot, now, speed, later, vol_of_vol, rho)
    surface = ql.HestonBlackVolSurface(ql.HestonModelHandle(ql.HestonModel(process)))

    def vol(strike, maturity):
        return np.array([surface.blackVol(*own) for own in zip(maturity, strike, strict=True)])

    return TrueMarket(vol, lambda t: later - (now - later) * np.expm1(-speed * t) / (speed * t))


def ssvi(seed):
    random = np.random.default_rng(seed)
    vol, slope, eta, power, rho = random.uniform(
        [0.15, -0.1, 0.5, 0.35, -0.8], [0.5, 0.1, 1.1, 0.5, 0.1]
    )

    def smile(strike, maturity):
        theta = vol**2 * maturity ** (1 + slope)
        x = eta / (theta**power * (1 + theta) ** (1 - power)) * np.log(strike / 100)
        return np.sqrt(
            theta / 2 * (1 + rho * x + np.hypot(x + rho, (1 - rho**2) ** 0.5)) / maturity
        )

    return TrueMarket(smile, None)


def points(market, deviations, maturities=_DAYS / 365):
    """Flat strikes and maturities, so many deviations from the forward."""
    total_vol = market.vol(np.full(len(maturities), 100.0), maturities) * np.sqrt(maturities)
    strikes = 100 * np.exp(np.outer(total_vol, deviations))
    return strikes.ravel(), np.repeat(maturities, len(deviations))


def noisy_chain(market, seed, strike, maturity, half_spread=0.004, noise=0.4):
    """Bid and ask vols. The spreads widen in the wings, and `noise` is in half-spreads."""
    vol, random = market.vol(strike, maturity), np.random.default_rng(seed)
    half = half_spread * (1 + np.log(strike / 100) ** 2 / (vol**2 * maturity) / 4)
    mid = vol + half * np.clip(random.normal(0, noise, len(vol)), -0.95, 0.95)
    columns = {"maturity": maturity, "strike": strike, "bid_vol": mid - half, "ask_vol": mid + half}
    return pd.DataFrame(columns).assign(forward=100.0, spot=100.0, rate=0.0)
