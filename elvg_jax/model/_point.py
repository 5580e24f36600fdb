"""What the surface knows at one strike and time, in logarithms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from elvg_jax.special._log import log


class Point(NamedTuple):
    """Undiscounted, and in units of the forward."""

    k: Array  # K / F
    call: Array  # which option `log_value` prices
    log_value: Array
    log_odds: Array  # of ending below the strike
    log_density: Array

    def on_side(self, call: Array) -> "Point":
        """The same point as a call or a put, by parity."""
        flip = call != self.call
        other = jnp.exp(self.log_value) + jnp.where(call, 1 - self.k, self.k - 1)
        log_value = jnp.where(flip, log(jnp.where(flip, other, 1.0)), self.log_value)
        return self._replace(call=call, log_value=log_value)

    def log_odds_slope(self) -> Array:
        """The derivative of `log_odds` in log k."""
        size = jnp.where(self.log_odds < 0, -self.log_odds, self.log_odds)
        return self.k * jnp.exp(self.log_density + size) * (1 + jnp.exp(-size)) ** 2


def point_from_slope(
    k: Array, call: Array, log_value: Array, log_slope: Array, log_density: Array
) -> Point:
    """`log_slope` is that of the price's size: the chance of ending in the money."""
    log_odds = log_slope - log(-jnp.expm1(log_slope))
    return Point(k, call, log_value, jnp.where(call, -log_odds, log_odds), log_density)
