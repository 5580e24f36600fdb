"""Kummer's U for a, z > 0, from its Laplace integral:

    Γ(a) U(a, b, z) = ∫ t^a (1 + t)^(b - a - 1) exp(-z t) d log t.

The integrand is positive, analytic and has one peak, so the trapezoid rule converges
geometrically. The nodes march out from the peak. They are constants to differentiation.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from elvg_jax.special._sums import NEGLIGIBLE, open_sum, scaled_exp


def _peak(a: Array, b: Array, z: Array) -> Array:
    """Return the integrand's peak, which is the positive root of z t² + (z + 1 - b) t = a."""
    pull = b - 1 - z
    total = jnp.abs(pull) + jnp.hypot(pull, 2 * jnp.sqrt(a) * jnp.sqrt(z))
    return jnp.where(pull > 0, total / (2 * z), 2 * a / total)


def _log_mix(stay: Array, move: Array, shift: Array) -> Array:
    """Return log(stay + move exp(shift)), where stay + move = 1."""
    change = move * jnp.expm1(shift)
    return jnp.where(change > -0.5, jnp.log1p(change), jnp.log(stay + move * jnp.exp(shift)))


def _log_integral(a: Array, b: Array, z: Array, rate: Array | None) -> tuple[Array, Array]:
    """Return the integral's logarithm, and the size of the numbers that were added to get it.

    Where `rate` is finite, t^a exp(-rate t) is taken off the integrand.
    """
    centre = _peak(a, b, z) if rate is None else jnp.maximum(_peak(a, b, z), 1 / rate)
    centre = lax.stop_gradient(centre)
    upper, lower, power = centre / (1 + centre), 1 / (1 + centre), b - a - 1
    curvature = jnp.abs(z * centre - power * upper * lower)
    # The error is the integrand's Fourier transform at 2π / step. It is Gaussian for a sharp peak.
    # For a broad one it is exponential, at half the rate where the integrand is Gaussian in t.
    frequency = jnp.where(power > 0, 56, 30) + 9 * jnp.sqrt(curvature)
    step = lax.stop_gradient(2 * jnp.pi / frequency)

    def integrand(shift: Array) -> tuple[Array, Array]:
        shift = jnp.clip(shift, -700.0, 700.0)
        exponent = (
            (b - 1)[None] * _log_mix(lower[None], upper[None], shift)
            - a[None] * _log_mix(upper[None], lower[None], -shift)
            - (z * centre)[None] * jnp.expm1(shift)
        )
        value = jnp.exp(exponent)
        if rate is not None:
            t, subtracted = centre[None] * jnp.exp(shift), jnp.isfinite(rate)[None]
            gap = (rate - z)[None] * t + power[None] * jnp.log1p(t)
            value *= jnp.where(subtracted & (gap < 700), -jnp.expm1(-gap), 1.0)
        # The second derivative in z weighs the integrand by t².
        return value, jnp.log(value) + 2 * jnp.maximum(shift, 0.0) > NEGLIGIBLE

    def both_sides(index: Array) -> tuple[Array, Array]:
        shift = (index + 0.5) * step[None]
        values, more = integrand(jnp.concatenate([-shift, shift]))
        return jnp.add(*jnp.split(values, 2)), jnp.logical_or(*jnp.split(more, 2))

    total = open_sum(both_sides, jnp.isfinite(step))
    parts = jnp.stack([-a * jnp.log1p(1 / centre), (b - 1) * jnp.log1p(centre), -z * centre])
    return parts.sum(0) + jnp.log(total * step), jnp.abs(parts).sum(0)


def log_gamma_times_u(a: Array, b: Array, z: Array) -> Array:
    """Return log(Γ(a) U), for a above about 0.1.

    Ratios in z then keep the digits that dividing by Γ(a) would lose.
    """
    return _log_integral(a, b, z, None)[0]


def log_u(a: Array, b: Array, z: Array) -> tuple[Array, Array]:
    """Return log U, and the size of the numbers that were added to get it."""
    # For a small a the left tail is endless. A gamma integrand has the same tail, lies below
    # this one, and integrates to Γ(a) rate^-a.
    small = a < 1
    rate = lax.stop_gradient(2 * (z + jnp.abs(b - a - 1)))
    log_integral, size = _log_integral(a, b, z, jnp.where(small, rate, jnp.inf))
    log_gamma = gammaln(a + 1)
    rest = scaled_exp(log_integral - log_gamma, a)
    tail = scaled_exp(jnp.where(small, -a * jnp.log(rate), rest.log_scale), small * 1.0)
    return rest.plus(tail).log(), size + jnp.abs(log_gamma)
