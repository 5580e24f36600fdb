"""What the fit of one maturity minimises over θ, log v over the prior's: Σ ρ(e) + roughness(θ).

e is a quote's error in half-spreads of log price. ρ pulls gently to the mid, rises steeply near
the bid and the ask, and flattens far beyond them, so that a stale quote is let go.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from elvg_jax._arrays import after, before
from elvg_jax.calibration._banded import symmetric
from elvg_jax.calibration.spreads._bands import Bands
from elvg_jax.special._log import log, softplus

# The residual is e, and grows `_STEEPNESS` times as fast from `_WALL` on, around a soft corner.
_WALL, _STEEPNESS, _SOFTNESS = 0.7, 15.0, 0.05
_OUTLIER = 8.0  # the residual from which ρ grows like its logarithm
_BEND, _SLOPE, _LEVEL = 0.02, 0.02, 0.03  # the weights of θ''², θ'² and θ²
_BULK = 12.0  # the further weight of bends where the density is high enough to show them
_CORE = 1.5  # standard deviations, within which roughness is measured in log strike
# A tiny v needs many cells and buys little, so below `_LOW` θ is held tightly.
_LOW, _HOLD = -3.0, 10.0


class Penalty(NamedTuple):
    """The roughness, θ' R θ / 2, and the hold on a tiny v. R's diagonal and those above it."""

    diagonal: Array
    upper: Array
    outer: Array

    def _times(self, theta: Array) -> Array:
        outer = self.outer * after(after(theta)) + before(before(self.outer * theta))
        return symmetric(self.diagonal, self.upper).times(theta) + outer

    def value(self, theta: Array) -> Array:
        too_low = jnp.minimum(theta - _LOW, 0.0)
        return jnp.sum(theta * self._times(theta) + _HOLD * too_low**2) / 2

    def gradient(self, theta: Array) -> Array:
        return self._times(theta) + _HOLD * jnp.minimum(theta - _LOW, 0.0)

    def curvature(self, theta: Array) -> tuple[Array, Array, Array]:
        return self.diagonal + _HOLD * (theta < _LOW), self.upper, self.outer


def penalty_of(knots: Array, count: Array, total_vol: Array, smoothness: Array) -> Penalty:
    """Over u, which is linear in log strike near the money and logarithmic in it further out."""
    u, index = jnp.arcsinh(jnp.log(knots) / (_CORE * total_vol)), jnp.arange(knots.shape[0])
    gaps = jnp.where(index + 1 < count, after(u) - u, 1.0)
    slopes = jnp.where(index + 1 < count, _SLOPE / gaps, 0.0)

    # The bend at a knot is left θ[-1] - (left + right) θ[0] + right θ[1].
    inner = (index > 0) & (index + 1 < count)
    left, right = before(1 / gaps), 1 / gaps
    bends = inner * _BEND * (1 + _BULK * jnp.exp(-(u**2))) * 2 / (before(gaps) + gaps)
    both = left + right
    diagonal = bends * both**2 + after(bends * left**2) + before(bends * right**2)
    upper = -bends * both * right - after(bends * both * left)
    return Penalty(
        smoothness * (diagonal + slopes + before(slopes)) + jnp.where(index < count, _LEVEL, 1.0),
        smoothness * (upper - slopes),
        smoothness * after(bends * left * right),
    )


def errors_of(bands: Bands, log_prices: Array) -> Array:
    return (log_prices - bands.centre) * bands.tightness


def _residuals(bands: Bands, errors: Array) -> Array:
    above, below = (softplus((side - _WALL) / _SOFTNESS) for side in (errors, -errors))
    wall = _STEEPNESS * _SOFTNESS
    return wall * above + bands.two_sided * (errors - bands.mid - wall * below)


def misfits(bands: Bands, errors: Array) -> Array:
    """ρ of each error."""
    return _OUTLIER**2 / 2 * log(1 + (_residuals(bands, errors) / _OUTLIER) ** 2)


def misfit_slopes(bands: Bands, errors: Array) -> tuple[Array, Array]:
    """ρ', and a positive stand-in for ρ''."""
    residuals, two_sided = _residuals(bands, errors), bands.two_sided
    above, below = (jax.nn.sigmoid((side - _WALL) / _SOFTNESS) for side in (errors, -errors))
    slope = _STEEPNESS * above + two_sided * (1 + _STEEPNESS * below)
    bend = _STEEPNESS / _SOFTNESS * (above * (1 - above) - two_sided * below * (1 - below))
    trust = 1 / (1 + (residuals / _OUTLIER) ** 2)
    return trust * residuals * slope, trust * (slope**2 + jnp.maximum(residuals * bend, 0.0))
