"""How a maturity's knots follow its unknowns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from elvg_jax._arrays import AnyArray
from elvg_jax.runtime._blocks import count_below, pick


class Ties(NamedTuple):
    """Which knots are unknowns. The others follow, linear between them and flat beyond."""

    knot: AnyArray  # [unknown], padded with the last
    size: AnyArray
    lower: AnyArray  # [knot], the unknown at or below it
    weight: AnyArray  # [knot], of the unknown above

    @property
    def used(self) -> Array:
        return jnp.arange(self.knot.shape[-1]) < self.size

    def spread(self, unknowns: Array) -> Array:
        """From one value an unknown to one a knot."""
        upper = jnp.minimum(self.lower + 1, self.size - 1)
        return (1 - self.weight) * pick(unknowns, self.lower) + self.weight * pick(unknowns, upper)

    def cell_before(self, pieces: Array) -> Array:
        """For each unknown, the cell whose right edge is its knot."""
        return count_below(pieces, self.knot + 1) - 1


def untied(width: int, count: Array) -> Ties:
    """Every knot is an unknown."""
    knot = jnp.minimum(jnp.arange(width), count - 1)
    return Ties(knot, count, knot, jnp.zeros(width))
