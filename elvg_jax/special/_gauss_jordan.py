"""Invert a small positive matrix. That needs no pivoting, and LAPACK is slow to load."""

import jax.numpy as jnp
from jax import Array, lax

from elvg_jax.runtime._blocks import row, with_row


def inverse(matrix: Array, size: Array | int) -> Array:
    """Invert the leading `size` × `size` block of the matrix, by Gauss-Jordan elimination."""

    def eliminate(index: Array, rows: Array) -> Array:
        is_pivot, column = jnp.arange(len(rows)) == index, row(rows.T, index)
        pivot = jnp.where(is_pivot, 1.0, row(rows, index)) / row(column, index)
        others = jnp.where(is_pivot[None], 0.0, rows) - column[:, None] * pivot[None]
        return with_row(others, index, pivot)

    inverted: Array = lax.fori_loop(0, size, eliminate, matrix)
    return inverted
