"""Dupire's local variance, 2 ∂c/∂T / (k² ∂²c/∂k²), in closed form for each rule in time.

c is the price over the forward, at a fixed forward moneyness k. Every function gives the
variance's logarithm, so that the ratio survives where both its parts underflow.
"""

import jax
import jax.numpy as jnp
from jax import Array

from elvg_jax.model import _time
from elvg_jax.model._slices import Slices
from elvg_jax.model._time import AtTheMoney
from elvg_jax.special import _black as black

# A gain from one maturity to the next that is a smaller share of the price is mostly rounding.
_LEAST_GAIN = 1e-8


@jax.jit
def before_first(slices: Slices, k: Array, maturity: Array, wanted: Array) -> Array:
    smile = _time.scaled_smile(slices, k, maturity, wanted)
    return jnp.log(smile.first_vol**2 / (slices.maturities[0] * smile.density_ratio))


@jax.jit
def between(slices: Slices, atm: AtTheMoney, k: Array, maturity: Array, wanted: Array) -> Array:
    """Minus infinity where the two maturities agree to rounding.

    With P the chance that the two quantiles share, ∂c/∂w = p1(k1) - p0(k0) - P (k1 - k0).
    """
    blend = _time.blend_of(slices, atm, k, maturity, wanted)
    points, sign = blend.points, jnp.where(k > 1, 1.0, -1.0)
    log_chance = -jnp.logaddexp(0.0, sign * points.log_odds[0])
    early = jnp.exp(points.log_value[0] - log_chance)
    late = jnp.exp(jnp.where(blend.absorbed, -jnp.inf, points.log_value[1] - log_chance))
    gain = late - early + sign * (points.k[1] - points.k[0])
    lost = gain <= _LEAST_GAIN * early
    log_gain = log_chance + jnp.log(jnp.where(lost, 1.0, gain))
    # Next to strike zero the density is linear, and the gain is its first moment up to k0.
    at_zero = points.log_density[0] + jnp.log(points.k[0] ** 2 / 3)
    log_gain = jnp.where(lost, jnp.where(blend.absorbed, at_zero, -jnp.inf), log_gain)
    return jnp.log(2 * blend.pace / k**2) + log_gain - blend.log_density


@jax.jit
def after_last(slices: Slices, atm: AtTheMoney, k: Array, maturity: Array, wanted: Array) -> Array:
    """The price rises by η φ(z) for each unit of the lognormal's total vol."""
    composed = _time.composition_of(slices, atm, k, maturity, wanted)
    pace = atm.total_vol[-1] / (2 * jnp.sqrt(maturity * slices.maturities[-1]))
    log_gain = jnp.log(composed.point.k) + black.log_normal_density(composed.z)
    return jnp.log(2 * pace / k**2) + log_gain - composed.log_density
