"""The far wing: Kummer's U, the solution that decays where v is linear for ever.

The cells end only where U is deep in its asymptotic range, so its Liouville-Green expansion
serves. That has one form for every sign of drift and slope, the limits of U included.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def local_rates(x: Array, v: Array, b0: Array, b1: Array) -> tuple[Array, Array]:
    """The rates at which the two solutions (decay, grow) in x, were v and x frozen."""
    pull = b1 * x
    rising = pull >= 0
    # Each root comes from the form that does not cancel.
    total = jnp.where(rising, pull, -pull) + jnp.sqrt(pull**2 + 4 * b0 * v)
    fast, slow = total / (2 * v), 2 * b0 / total
    return jnp.where(rising, slow, fast), jnp.where(rising, fast, slow)


class Wing(NamedTuple):
    """The equation from `start` on, where v = value + slope (x - start)."""

    start: AnyArray
    value: AnyArray
    slope: AnyArray
    b0: AnyArray

    def decay_rate(self, x: Array) -> Array:
        """-U'/U, to second order in the Riccati equation v (λ² - λ') + b1 x λ = b0."""
        b1, v = 1 - self.b0, self.value + self.slope * (x - self.start)
        decay, grow = local_rates(x, v, self.b0, b1)
        return decay * (1 - (self.slope * decay + b1) / (v * (decay + grow) ** 2))

    def log_decay(self, x: Array) -> Array:
        """log U(start) - log U(x)."""
        span = jnp.log(x / self.start)

        def integrand(node: AnyArray, weight: AnyArray) -> Array:
            point = self.start * jnp.exp(span * (node + 1) / 2)
            return weight * point * self.decay_rate(point)

        return span * jax.vmap(integrand)(_NODES, _WEIGHTS / 2).sum(axis=0)
