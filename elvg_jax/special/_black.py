"""Black's formula and its inverse, in logarithms so that no wing underflows.

Prices are undiscounted, out of the money, and in units of the forward. `log_k` is log(K/F)
and `total_vol` is the vol times the square root of the maturity.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from elvg_jax._arrays import Floats

_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_ASYMPTOTIC = -30.0  # further left, erfc nears underflow and eight terms are exact


def normal_cdf(z: Floats) -> Floats:
    """Φ on the host, where calling JAX would compile for every new shape."""
    return np.array([math.erfc(-value / math.sqrt(2)) / 2 for value in z.tolist()])


def log_normal_density(z: Array) -> Array:
    return -0.5 * z**2 - _LOG_SQRT_2PI


def mills(z: Array) -> tuple[Array, Array]:
    """Y = Φ(z) / φ(z) and its derivative 1 + z Y, for any z below 37."""
    far = z < _ASYMPTOTIC
    z_near, z_far = jnp.where(far, 0.0, z), jnp.where(far, z, _ASYMPTOTIC)
    near = 0.5 * erfc(-z_near / math.sqrt(2)) * jnp.exp(-log_normal_density(z_near))
    far_slope = jnp.zeros_like(z)
    for odd in range(15, 0, -2):
        far_slope = odd * (1 - far_slope) / z_far**2
    ratio = jnp.where(far, (far_slope - 1) / z_far, near)
    return ratio, jnp.where(far, far_slope, 1 + z_near * near)


def log_normal_cdf(z: Array) -> Array:
    left = z < 0
    z_left = jnp.where(left, z, -z)
    log_tail = log_normal_density(z_left) + jnp.log(mills(z_left)[0])
    return jnp.where(left, log_tail, jnp.log1p(-jnp.exp(log_tail)))


def log_price(log_k: Array, total_vol: Array, call: Array) -> Array:
    """The logarithm of Black's price. `call` is the side, so that derivatives see no kink."""
    log_vega = log_normal_density(total_vol / 2 - log_k / total_vol)
    return log_vega + jnp.log(price_over_vega(log_k, total_vol, call))


def price_over_vega(log_k: Array, total_vol: Array, call: Array) -> Array:
    """The change of total vol per unit of log price."""
    h, t = jnp.where(call, -log_k, log_k) / total_vol, total_vol / 2
    ratio, slope = mills(jnp.stack([h + t, h - t, h]))
    cancels = t < 1e-5 * jnp.maximum(1.0, jnp.abs(h))
    return jnp.where(cancels, 2 * t * slope[2], ratio[0] - ratio[1])


@jax.custom_jvp
def implied_total_vol(log_k: Array, log_value: Array, call: Array) -> Array:
    """The inverse of `log_price`. NaN where the price is not below its upper bound.

    The log price is concave in the total vol, so Newton's method climbs to the root from
    any lower bound without overshooting.
    """
    log_scaled = log_value - log_k / 2
    lower_bound = jnp.maximum(
        jnp.abs(log_k) / jnp.sqrt(-2 * log_scaled), jnp.exp(log_scaled + _LOG_SQRT_2PI)
    )
    start = jnp.where(log_value < jnp.minimum(log_k, 0.0), lower_bound, jnp.nan)

    def climb(state: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        count, vol, _ = state
        step = (log_value - log_price(log_k, vol, call)) * price_over_vega(log_k, vol, call)
        return count + 1, vol + step, step > 1e-9 * vol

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
