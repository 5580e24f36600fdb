"""How the options are exercised and what the underlying pays: American prices and European vols."""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Bools, Floats, Ints
from elvg_jax.market._quote_set import Curves, QuoteSet
from elvg_jax.model.surface._curves import NO_DIVIDENDS, Dividends, SurfaceCurves, shares_of
from elvg_jax.pricing._american import Vanillas, american_prices
from elvg_jax.special import _host_black as black

_MAX_STEPS, _TOLERANCE = 40, 1e-7
# Where the European vol is under this share of the apparent one, the price is all exercise value.
_LEAST_SHARE = 0.05
_CLEAR_OF_EXERCISE = 1.0001  # any low vol gives the exercise value, to within rounding


def options_of(curves: Curves, maturity_index: Ints, strike: Floats, call: Bools) -> Vanillas:
    levels = (
        curves.maturities[maturity_index],
        curves.forwards[maturity_index],
        curves.discounts[maturity_index],
    )
    return Vanillas(curves.spots[maturity_index], strike, *levels, call)


def european_prices(options: Vanillas, vols: Floats) -> Floats:
    k = options.strike / options.forward
    time_value = black.price(np.log(k), vols * np.sqrt(options.maturity))
    intrinsic = black.intrinsic(k, options.call)
    return np.asarray(options.forward * options.discount * (time_value + intrinsic))


def apparent_vols(options: Vanillas, prices: Floats) -> Floats:
    """Return Black's vols as if the prices were European, or NaN where there is none."""
    k = options.strike / options.forward
    intrinsic = black.intrinsic(k, options.call)
    time_value = prices / (options.forward * options.discount) - intrinsic
    return np.asarray(black.implied_total_vol(np.log(k), time_value) / np.sqrt(options.maturity))


def european_vols(options: Vanillas, dividends: Dividends, prices: Floats) -> Floats:
    """Return the vols at which American options have these prices, or NaN where there is none.

    The apparent vol of an American price is a little above the European vol, and close to
    linear in it. So secant steps converge in three or four prices, within a bracket for safety.
    """
    has_time_value = prices > _CLEAR_OF_EXERCISE * options.exercise_value
    target = np.where(has_time_value, apparent_vols(options, prices), np.nan)
    vols, slope = target.copy(), np.ones_like(target)
    low, high = np.zeros_like(target), target.copy()
    last_vol, last_gap = np.full((2, len(target)), np.nan)
    rows = np.flatnonzero(target > 0)
    for _ in range(_MAX_STEPS):
        if not len(rows):
            break
        unsolved, vol = Vanillas(*(field[rows] for field in options)), vols[rows]
        gap = apparent_vols(unsolved, american_prices(unsolved, dividends, vol)) - target[rows]
        low[rows], high[rows] = np.where(gap < 0, [vol, high[rows]], [low[rows], vol])
        secant = (gap - last_gap[rows]) / (vol - last_vol[rows])
        slope[rows] = np.where(secant > 0, secant, slope[rows])
        last_vol[rows], last_gap[rows] = vol, gap
        trial = vol - gap / slope[rows]
        trusted = (trial >= low[rows]) & (trial <= high[rows]) & ~(secant <= 0.01)
        vols[rows] = np.where(trusted, trial, (low[rows] + high[rows]) / 2)
        moving = np.abs(vols[rows] - vol) > _TOLERANCE * vol
        rows = rows[moving & (high[rows] > _LEAST_SHARE * target[rows])]
    vols[rows] = np.nan
    return np.where(vols > _LEAST_SHARE * target, vols, np.nan)


class Convention(NamedTuple):
    """The options' exercise style and the underlying's dividends."""

    american: bool = False
    dividends: Dividends = NO_DIVIDENDS

    def shares(self, curves: Curves) -> Dividends | None:
        return shares_of(self.dividends, curves.spot, curves.maturities, curves.forwards)

    def surface_curves(self, curves: Curves) -> SurfaceCurves:
        are_futures = np.bool_(bool(curves.contracts))
        return SurfaceCurves(
            np.float64(curves.spot), *curves[1:4], self.shares(curves), are_futures
        )

    def as_traded(
        self, quote_set: QuoteSet, curves: Curves, vols: Floats, european: Floats
    ) -> Floats:
        """Return the prices in the quotes' exercise style, from European vols and prices."""
        if not self.american:
            return european
        options = options_of(curves, quote_set.maturity_index, quote_set.strike, quote_set.call)
        return np.asarray(american_prices(options, self.dividends, vols))

    def borrow_rates(self, curves: Curves) -> Floats:
        """Return the continuous yield that each forward implies, on top of the dividends."""
        carry = self.dividends.carry(curves.spots, curves.forwards, curves.maturities)
        return np.asarray(-np.log(curves.discounts) / curves.maturities - carry)

    def premia(self, quote_set: QuoteSet, curves: Curves) -> tuple[Floats, Floats]:
        """Return what early exercise adds to each quote, in price and in apparent vol."""
        if not self.american:
            return np.zeros_like(quote_set.vol), np.zeros_like(quote_set.vol)
        options = options_of(curves, quote_set.maturity_index, quote_set.strike, quote_set.call)
        prices = american_prices(options, self.dividends, quote_set.vol)
        premia = (
            prices - european_prices(options, quote_set.vol),
            apparent_vols(options, prices) - quote_set.vol,
        )
        return np.maximum(premia[0], 0.0), np.maximum(premia[1], 0.0)
