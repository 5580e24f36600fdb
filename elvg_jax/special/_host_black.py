"""Black's formula and its inverse in NumPy, for reading quotes without compiling anything.

The conventions are those of `_black`: prices are undiscounted, out of the money, and in units
of the forward. There are two forms here, beside that of `_black`, which needs compiling:

- `plain_price` is the textbook's. It needs no SciPy, whose import would slow a table's first fit.
- `price` is in logarithms, as the inverse must be for a far wing, and is the one that it undoes.
"""

import math

import numpy as np
from jax import lax

from elvg_jax._arrays import AnyArray, Bools, Floats, array_module, is_traced

_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_MAX_STEPS = 100


def normal_cdf(z: AnyArray) -> AnyArray:
    """Return Φ of a flat array, without the time that SciPy takes to import."""
    if is_traced(z):
        return lax.erfc(-z / math.sqrt(2)) / 2
    return np.fromiter(map(math.erfc, (-z / math.sqrt(2)).tolist()), float, len(z)) / 2


def log_normal_density(z: Floats) -> Floats:
    return -(z**2) / 2 - _LOG_SQRT_2PI


def intrinsic(k: Floats, call: Bools) -> Floats:
    """Return what a call or a put is worth above the option out of the money. k is K / F."""
    return np.maximum(np.where(call, 1 - k, k - 1), 0.0)


def plain_price(log_k: AnyArray, total_vol: AnyArray) -> AnyArray:
    """Return Black's price as a difference of two Φ, for flat NumPy arrays or JAX's tracers."""
    xp = array_module(log_k, total_vol)
    d1, k = total_vol / 2 - xp.abs(log_k) / total_vol, xp.exp(log_k)
    return xp.minimum(k, 1) * normal_cdf(d1) - xp.maximum(k, 1) * normal_cdf(d1 - total_vol)


def _log_price_and_step(log_k: Floats, total_vol: Floats) -> tuple[Floats, Floats]:
    """Return the log price, and the change of total vol per unit of log price."""
    from scipy.special import erfcx

    h, t = np.abs(log_k) / total_vol, total_vol / 2
    ratio = math.sqrt(math.pi / 2) * (erfcx((h - t) / 2**0.5) - erfcx((h + t) / 2**0.5))
    return np.log(ratio) - (t - log_k / total_vol) ** 2 / 2 - _LOG_SQRT_2PI, ratio


def price(log_k: Floats, total_vol: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.exp(_log_price_and_step(log_k, total_vol)[0])


def implied_total_vol(log_k: Floats, value: Floats) -> Floats:
    """Invert `price`. The result is NaN where the price is not strictly between its bounds."""
    with np.errstate(all="ignore"):
        log_value = np.log(
            np.where((value > 0) & (np.log(value) < np.minimum(log_k, 0)), value, np.nan)
        )
        scaled = log_value - log_k / 2
        vol = np.maximum(np.abs(log_k) / np.sqrt(-2 * scaled), np.exp(scaled + _LOG_SQRT_2PI))
        moving = np.flatnonzero(vol > 0)
        for _ in range(_MAX_STEPS):
            reached, ratio = _log_price_and_step(log_k[moving], vol[moving])
            step = (log_value[moving] - reached) * ratio
            vol[moving] += step
            moving = moving[step > 1e-9 * vol[moving]]
            if not len(moving):
                break
    vol[moving] = np.nan
    return vol


def rough_deviation(price: AnyArray) -> AnyArray:
    """Return Pólya's estimate of the total vol, from the price at the money over the forward.

    It is within a few percent, and takes JAX's arrays too.
    """
    xp = array_module(price)
    return xp.sqrt(-2 * np.pi * xp.log1p(-(1 - 1e-12) * price**2) + 1e-60)
