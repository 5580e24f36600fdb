"""What the fit of one maturity minimises over θ, log v over the prior's: Σ ρ(e) + roughness(θ).

e is a quote's error in half-spreads of log price. ρ pulls gently to the mid, rises steeply near
the bid and the ask, and flattens far beyond them, so that a stale quote is let go.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from elvg_jax.calibration.spreads._bands import Bands

# The residual is e, and grows `_STEEPNESS` times as fast from `_WALL` on, around a soft corner.
_WALL, _STEEPNESS, _SOFTNESS = 0.7, 15.0, 0.05
_OUTLIER = 8.0  # the residual from which ρ grows like its logarithm
_BEND, _SLOPE, _LEVEL = 0.02, 0.02, 0.03  # the weights of θ''², θ'² and θ²
_BULK = 12.0  # the further weight of bends where the density is high enough to show them
_CORE = 1.5  # standard deviations, within which roughness is measured in log strike
# A tiny v needs many cells and buys little, so below `_LOW` θ is held tightly.
_LOW, _HOLD = -3.0, 10.0


def roughness_matrix(knots: Array, count: Array, total_vol: Array, smoothness: Array) -> Array:
    """Over u, which is linear in log strike near the money and logarithmic in it further out."""
    u, index = jnp.arcsinh(jnp.log(knots) / (_CORE * total_vol)), jnp.arange(knots.shape[0])
    real = index[1:] < count
    gaps = jnp.where(real, jnp.diff(u), 1.0)
    slopes = jnp.diff(jnp.eye(u.shape[0]), axis=0) * (real / gaps)[:, None]
    bends = jnp.diff(slopes, axis=0) * (real[1:] / jnp.sqrt((gaps[1:] + gaps[:-1]) / 2))[:, None]
    visible = 1 + _BULK * jnp.exp(-(u[1:-1] ** 2))
    rough = _BEND * bends.T @ (bends * visible[:, None])
    rough += _SLOPE * slopes.T @ (slopes * gaps[:, None])
    return smoothness * rough + jnp.diag(jnp.where(index < count, _LEVEL, 1.0))


class Loss(NamedTuple):
    bands: Bands
    roughness: Array

    def errors(self, log_prices: Array) -> Array:
        return (log_prices - self.bands.centre) * self.bands.tightness

    def _residuals(self, errors: Array) -> Array:
        above, below = (jax.nn.softplus((side - _WALL) / _SOFTNESS) for side in (errors, -errors))
        wall = _STEEPNESS * _SOFTNESS
        return wall * above + self.bands.two_sided * (errors - self.bands.mid - wall * below)

    def value(self, theta: Array, errors: Array) -> Array:
        too_low = jnp.minimum(theta - _LOW, 0.0)
        misfit = _OUTLIER**2 * jnp.log1p((self._residuals(errors) / _OUTLIER) ** 2).sum()
        return (misfit + theta @ self.roughness @ theta + _HOLD * too_low @ too_low) / 2

    def quadratic(self, theta: Array, errors: Array, jacobian: Array) -> tuple[Array, Array]:
        """The gradient, and a positive stand-in for the Hessian. `jacobian` is the errors'."""
        residuals, two_sided = self._residuals(errors), self.bands.two_sided
        above, below = (jax.nn.sigmoid((side - _WALL) / _SOFTNESS) for side in (errors, -errors))
        slope = _STEEPNESS * above + two_sided * (1 + _STEEPNESS * below)
        bend = _STEEPNESS / _SOFTNESS * (above * (1 - above) - two_sided * below * (1 - below))
        trust = 1 / (1 + (residuals / _OUTLIER) ** 2)
        curvature = trust * (slope**2 + jnp.maximum(residuals * bend, 0.0))
        push = self.roughness @ theta + _HOLD * jnp.minimum(theta - _LOW, 0.0)
        stiffness = self.roughness + jnp.diag(_HOLD * (theta < _LOW))
        gradient = (trust * residuals * slope) @ jacobian + push
        return gradient, (jacobian.T * curvature[None]) @ jacobian + stiffness
