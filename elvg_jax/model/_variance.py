"""Continuous, piecewise linear local variance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from elvg_jax.runtime._blocks import pick


class Segments(NamedTuple):
    """One maturity's straight pieces, left wing first. Padding repeats the right wing."""

    end: Array  # the knot that closes the piece; infinite for the right wing
    anchor: Array
    value: Array  # at the anchor
    slope: Array

    def at(self, x: Array, piece: Array) -> tuple[Array, Array]:
        """The value and slope at x, which lies on the given piece."""
        slope = pick(self.slope, piece)
        return pick(self.value, piece) + slope * (x - pick(self.anchor, piece)), slope


def segments_of(knots: Array, values: Array, count: Array, wing_slopes: Array) -> Segments:
    """Join the first `count` of `knots` and `values`, and add the (left, right) wings."""
    piece = jnp.arange(knots.shape[0] + 1)
    left, right = jnp.clip(piece - 1, 0, count - 1), jnp.minimum(piece, count - 1)
    width = jnp.where(right > left, knots[right] - knots[left], 1.0)
    slope = jnp.where(piece == 0, wing_slopes[0], (values[right] - values[left]) / width)
    slope = jnp.where(piece >= count, wing_slopes[1], slope)
    # From the lower end no subtraction can cancel, however steep the piece.
    anchor = jnp.where(values[right] < values[left], right, left)
    end = jnp.where(piece < count, knots[right], jnp.inf)
    return Segments(end, knots[anchor], values[anchor], slope)


def segments_from(knots: Array, count: Array, wing_slopes: Array, log_v: Array) -> Segments:
    """From log v, as the fits hold it. A row of padding has a `count` of zero."""
    return segments_of(knots, jnp.exp(log_v), jnp.maximum(count, 1), wing_slopes)
