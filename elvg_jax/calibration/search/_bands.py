"""The misfit ρ of a log price that should lie in a band, near a guide or on one side of a bound.

With e the error in half-widths, ρ pulls gently to the mid, rises steeply at a wall, and flattens
far beyond it, so that an outlier, such as a stale quote, has little pull.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from elvg_jax._arrays import AnyArray
from elvg_jax.special._log import log, softplus

# The residual is e, and grows `_STEEPNESS` times as fast from `_WALL` on, around a soft corner.
_WALL, _STEEPNESS, _SOFTNESS = 0.7, 15.0, 0.05
_OUTLIER = 8.0  # the residual from which ρ grows like its logarithm


class Bands(NamedTuple):
    """Where the log price at each point should lie. The last three are one or zero."""

    centre: AnyArray
    tightness: AnyArray  # one over the half-width; zero for padding
    mid: AnyArray  # the mid price, in half-widths above the centre
    pulls: AnyArray  # whether the misfit pulls towards the mid
    upper_wall: AnyArray
    lower_wall: AnyArray

    def errors(self, log_prices: Array) -> Array:
        return jnp.asarray((log_prices - self.centre) * self.tightness)

    def misfits(self, errors: Array) -> Array:
        """Return ρ of each error."""
        return _OUTLIER**2 / 2 * log(1 + (self._residuals(errors) / _OUTLIER) ** 2)

    def misfit_slopes(self, errors: Array) -> tuple[Array, Array]:
        """Return ρ', and a positive stand-in for ρ''."""
        residuals, upper, lower = self._residuals(errors), self.upper_wall, self.lower_wall
        above, below = (jax.nn.sigmoid((side - _WALL) / _SOFTNESS) for side in (errors, -errors))
        slope = self.pulls + _STEEPNESS * (upper * above + lower * below)
        bend = _STEEPNESS / _SOFTNESS * (upper * above * (1 - above) - lower * below * (1 - below))
        trust = 1 / (1 + (residuals / _OUTLIER) ** 2)
        return trust * residuals * slope, trust * (slope**2 + jnp.maximum(residuals * bend, 0.0))

    def _residuals(self, errors: Array) -> Array:
        above, below = (softplus((side - _WALL) / _SOFTNESS) for side in (errors, -errors))
        walls = _STEEPNESS * _SOFTNESS * (self.upper_wall * above - self.lower_wall * below)
        return jnp.asarray(walls + self.pulls * (errors - self.mid))


def in_one_row(
    xs: Sequence[Array], kinds: Sequence[Bands], counts: Sequence[Array]
) -> tuple[Array, Bands]:
    """Join several kinds of point, [maturity, point], with all their padding at the end."""
    column = jnp.arange(sum(x.shape[1] for x in xs))[None]
    order, first, start = column, jnp.zeros_like(counts[0][:, None]), 0
    for x, count in zip(xs, counts, strict=True):
        order = jnp.where(column >= first, column - first + start, order)
        first, start = first + count[:, None], start + x.shape[1]

    def joined(*parts: AnyArray) -> Array:
        whole = [jnp.zeros_like(x) + part for x, part in zip(xs, parts, strict=True)]
        return jnp.take_along_axis(jnp.concatenate(whole, axis=1), order, axis=1, mode="clip")

    bands: Bands = jax.tree.map(joined, *kinds)
    return joined(*xs), bands._replace(tightness=bands.tightness * (column < first))
