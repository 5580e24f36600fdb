"""Between American prices and the European vols that the fits read."""

import numpy as np

from elvg_jax._arrays import Bools, Floats, Ints
from elvg_jax.market._book import Curves
from elvg_jax.model._american import Options, american_prices
from elvg_jax.model._dividends import Dividends
from elvg_jax.special import _host_black as black

_MAX_STEPS, _TOLERANCE = 40, 1e-7
# Where the European vol is under this share of the apparent one, the price is all exercise value.
_LEAST_SHARE = 0.05
_CLEAR_OF_EXERCISE = 1.0001  # any low vol gives the exercise value, to within rounding


def options_of(curves: Curves, term: Ints, strike: Floats, call: Bools) -> Options:
    own = curves.only(term)
    return Options(np.full(len(term), own.spot), strike, *own[1:], call)


def european_prices(options: Options, vols: Floats) -> Floats:
    k = options.strike / options.forward
    time_value = black.price(np.log(k), vols * np.sqrt(options.maturity))
    intrinsic = black.intrinsic(k, options.call)
    return np.asarray(options.forward * options.discount * (time_value + intrinsic))


def apparent_vols(options: Options, prices: Floats) -> Floats:
    """Black's vols, as if the prices were European. NaN where there is none."""
    k = options.strike / options.forward
    intrinsic = black.intrinsic(k, options.call)
    time_value = prices / (options.forward * options.discount) - intrinsic
    return np.asarray(black.implied_total_vol(np.log(k), time_value) / np.sqrt(options.maturity))


def european_vols(options: Options, dividends: Dividends, prices: Floats) -> Floats:
    """The vols at which American options have these prices. NaN where there is none.

    The apparent vol of an American price is a little above the European vol, and close to
    linear in it. So secant steps converge in three or four prices, within a bracket for safety.
    """
    telling = prices > _CLEAR_OF_EXERCISE * options.exercise_value
    target = np.where(telling, apparent_vols(options, prices), np.nan)
    vols, slope = target.copy(), np.ones_like(target)
    low, high = np.zeros_like(target), target.copy()
    last_vol, last_gap = np.full((2, len(target)), np.nan)
    rows = np.flatnonzero(target > 0)
    for _ in range(_MAX_STEPS):
        if not len(rows):
            break
        own, vol = Options(*(field[rows] for field in options)), vols[rows]
        gap = apparent_vols(own, american_prices(own, dividends, vol)) - target[rows]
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
