"""Sums of as many terms as they need, and numbers too large for a double."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# A term whose log is below this no longer counts, beside a largest term of one.
NEGLIGIBLE = -44.0
_BLOCK, _MAX_BLOCKS = 16, 1024


class Scaled(NamedTuple):
    """The number mantissa × exp(log_scale). Differentiation treats the scale as a constant."""

    mantissa: Array
    log_scale: Array

    def over(self, log_scale: Array) -> Array:
        """Return the number over exp(`log_scale`). Zero stays zero, and others may overflow."""
        half = jnp.exp(jnp.minimum(self.log_scale - log_scale, 1416.0) / 2)
        return self.mantissa * half * half

    @property
    def log_size(self) -> Array:
        return lax.stop_gradient(jnp.log(jnp.abs(self.mantissa)) + self.log_scale)

    def log(self) -> Array:
        return jnp.log(self.mantissa) + self.log_scale

    def plus(self, other: "Scaled") -> "Scaled":
        log_scale = jnp.maximum(self.log_size, other.log_size)
        log_scale = jnp.where(jnp.isneginf(log_scale), self.log_scale, log_scale)
        return Scaled(self.over(log_scale) + other.over(log_scale), log_scale)


def scaled_exp(exponent: Array, factor: Array) -> Scaled:
    """Return factor × exp(exponent), in a form that cannot overflow."""
    log_scale = lax.stop_gradient(exponent)
    return Scaled(factor * jnp.exp(exponent - log_scale), log_scale)


def open_sum(terms: Callable[[Array], tuple[Array, Array]], wanted: Array) -> Array:
    """Add terms 0, 1, 2, ... for each point, until it has enough. If it never does, give NaN.

    `terms` maps indices [block, 1] to values [block, point], and to whether more are needed.
    """

    def add_block(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        block, total, unfinished = state
        values, more = terms(_BLOCK * block + jnp.arange(_BLOCK, dtype=float)[:, None])
        return block + 1, jnp.where(unfinished, total + values.sum(0), total), unfinished & more[-1]

    _, total, unfinished = lax.while_loop(
        lambda state: (state[0] < _MAX_BLOCKS) & state[2].any(),
        add_block,
        (jnp.zeros(()), jnp.zeros(wanted.shape), wanted),
    )
    return jnp.where(unfinished, jnp.nan, total)
