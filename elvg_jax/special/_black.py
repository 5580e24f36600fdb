"""Black's formula and its inverse, in logarithms so that no wing underflows.

Prices are undiscounted, out of the money, and in units of the forward. `log_k` is log(K/F)
and `total_vol` is the vol times the square root of the maturity.

This is the form for programs and their derivatives. `_host_black` has it in NumPy too, since
reading quotes would otherwise have to wait for a compilation.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax.special._log import log
from elvg_jax.special._mills import mills, mills_slope

_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_LAST_STEP = 3e-6  # of the vol; Halley's method leaves about its cube


def log_normal_density(z: Array) -> Array:
    return -0.5 * z**2 - _LOG_SQRT_2PI


def log_normal_cdf(z: Array) -> Array:
    left = z < 0
    z_left = jnp.where(left, z, -z)
    log_tail = log_normal_density(z_left) + log(mills(z_left))
    return jnp.where(left, log_tail, jnp.log1p(-jnp.exp(log_tail)))


def log_price(log_k: Array, total_vol: Array, call: Array) -> Array:
    """Return the logarithm of Black's price.

    `call` says which side of the forward the strike is on, so that derivatives see no kink.
    """
    log_vega = log_normal_density(total_vol / 2 - log_k / total_vol)
    return log_vega + log(price_over_vega(log_k, total_vol, call))


def price(forward: Array, strike: Array, total_vol: Array, call: Array) -> Array:
    """Return Black's undiscounted price in the forward's currency, on either side of the money."""
    above = strike > forward
    value = forward * jnp.exp(log_price(jnp.log(strike / forward), total_vol, above))
    return value + jnp.where(call == above, 0.0, jnp.where(call, 1, -1) * (forward - strike))


def price_over_vega(log_k: Array, total_vol: Array, call: Array) -> Array:
    """Return the price over its vega, which is the change of total vol per unit of log price."""
    h, t = jnp.where(call, -log_k, log_k) / total_vol, total_vol / 2
    h, t = jnp.broadcast_arrays(h, t)
    cancels = t < 1e-5 * jnp.maximum(1.0, jnp.abs(h))
    upper, lower = mills(jnp.stack([jnp.where(cancels, h, h + t), h - t]))
    return jnp.where(cancels, 2 * t * mills_slope(h, upper), upper - lower)


@jax.custom_jvp
def implied_total_vol(log_k: Array, log_value: Array, call: Array) -> Array:
    """Invert `log_price`. The result is NaN where the price is not below its upper bound.

    The log price is concave in the total vol, so Newton's method climbs to the root from any
    lower bound. Halley's correction, within limits, halves the steps.
    """
    log_scaled = log_value - log_k / 2
    lower_bound = jnp.maximum(
        jnp.abs(log_k) / jnp.sqrt(-2 * log_scaled), jnp.exp(log_scaled + _LOG_SQRT_2PI)
    )
    start = jnp.where(log_value < jnp.minimum(log_k, 0.0), lower_bound, jnp.nan)

    def climb(state: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        count, vol, _ = state
        ratio = price_over_vega(log_k, vol, call)
        h, t = log_k / vol, vol / 2
        gap = log_value - log_normal_density(t - h) - log(ratio)
        step = gap * ratio / jnp.clip(1 + gap * (ratio * (h * h - t * t) / vol - 1) / 2, 0.4, 2.0)
        moving = (jnp.abs(step) > _LAST_STEP * vol) & (jnp.abs(gap) > 1e-14)
        return count + 1, jnp.maximum(vol + step, vol / 2), moving

    _, vol, moving = lax.while_loop(
        lambda state: (state[0] < 60) & jnp.any(state[2]), climb, (0, start, start > 0)
    )
    return jnp.where(moving, jnp.nan, vol)


@implied_total_vol.defjvp
def _implied_total_vol_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    log_k, _, call = primals
    vol = implied_total_vol(*primals)
    _, strike_effect = jax.jvp(lambda k: log_price(k, vol, call), (log_k,), tangents[:1])
    return vol, (tangents[1] - strike_effect) * price_over_vega(log_k, vol, call)
