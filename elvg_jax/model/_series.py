"""The solution on one cell, as its Taylor series in t, where x = centre + half_width t."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax.model._curves import Drift

TERMS = 22

_POWERS = np.arange(TERMS, dtype=float)
_SIGNS = (-1.0) ** _POWERS
_AT_ENDS = np.stack([_SIGNS, -_SIGNS * _POWERS, np.ones(TERMS), _POWERS]) * (_POWERS >= 2)


class Cells(NamedTuple):
    """One step's equation on every cell, with v = v0 + v1 t."""

    centre: Array
    half_width: Array
    v0: Array
    v1: Array


class Ends(NamedTuple):
    """A function and its x-derivative at both ends of every cell."""

    left: Array
    left_slope: Array
    right: Array
    right_slope: Array


def taylor(cells: Cells, drift: Drift, value: Array, slope: Array, forcing: Array) -> Array:
    """Expand solutions with the given value and slope at each centre, both [solution, cell].

    `forcing` is h² times the source's coefficients s, [term, solution, cell]. Returns the
    coefficients c in that shape, where

        v0 (n+1)(n+2) c[n+2] = (b1 m h - v1 n)(n+1) c[n+1] + h² ((b0 + b1 n) c[n] - s[n]).
    """
    m, h, v0, v1 = (field[None] for field in cells)
    b0, b1 = drift.b0, drift.b1
    inverse, first = 1 / v0, slope * h
    pull, square = b1 * m * h, h**2

    # Each term overwrites its own forcing: XLA would copy terms that the loop carried apart.
    def add_term(index: Array, terms: Array) -> Array:
        n = index.astype(float)
        before, last, own = (terms[index + offset] for offset in range(3))
        term = (pull - v1 * n) * (n + 1) * last + square * (b0 + b1 * n) * before - own
        term *= inverse * (1 / ((n + 1) * (n + 2)))
        return lax.dynamic_update_index_in_dim(terms, term, index + 2, 0)

    terms = jnp.concatenate([value[None], first[None], forcing[: TERMS - 2]])
    terms, _ = lax.scan(lambda t, i: (add_term(i, t), None), terms, jnp.arange(TERMS - 2))
    return terms


def ends_of(terms: Array, slope: Array, h: Array) -> Ends:
    """`slope` is terms[1] / h, given apart so that a cell of no width divides nothing by h."""
    sums = jnp.tensordot(_AT_ENDS, terms, 1)
    value, first = terms[0], slope * h
    return Ends(
        value - first + sums[0], slope + sums[1] / h, value + first + sums[2], slope + sums[3] / h
    )


def truncation(coefficients: Array) -> Array:
    """The largest share that the last two terms have in any cell's change of value."""
    size = jnp.abs(coefficients)
    shares = (size[-2] + size[-1]) / (size[1] + size[2] + 1e-290)
    # On large arrays XLA's maximum can lose a NaN, which a sum keeps.
    return jnp.max(shares) + 0 * jnp.sum(shares)


def evaluate(coefficients: Array, t: Array) -> tuple[Array, Array, Array]:
    """A series, [..., term], and its first two derivatives in t."""
    value = slope = curvature = jnp.zeros_like(t)
    for n in reversed(range(TERMS)):
        curvature = curvature * t + 2 * slope
        slope = slope * t + value
        value = value * t + coefficients[..., n]
    return value, slope, curvature
