"""The solution on one cell, as its Taylor series in t, where x = centre + half_width t."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax.model._curves import Drift
from elvg_jax.runtime._blocks import row, with_row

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


def taylor(
    cells: Cells, drift: Drift, value: Array, slope: Array, source: Array, weight: Array | float
) -> Array:
    """Expand the solution with the given value and slope at each centre.

    `source` times `weight` is h² times the source's coefficients s, [term, cell]. Returns the
    coefficients c in that shape, where

        v0 (n+1)(n+2) c[n+2] = (b1 m h - v1 n)(n+1) c[n+1] + h² ((b0 + b1 n) c[n] - s[n]).
    """
    (m, h, v0, v1), b0, b1 = cells, drift.b0, drift.b1
    pull, tilt, square, scale = b1 * m * h / v0, v1 / v0, h**2 / v0, weight / v0

    def following(index: Array, before: Array, last: Array) -> Array:
        n, own = index.astype(float), scale * row(source, index)
        term = (pull - tilt * n) * (n + 1) * last + square * (b0 + b1 * n) * before - own
        return term / ((n + 1) * (n + 2))

    # Two terms a turn, so that each overwrites the one two before it and nothing is copied.
    def add_pair(state: tuple[Array, Array, Array], n: Any) -> tuple[Any, None]:
        even = following(n, state[0], state[1])
        odd = following(n + 1, state[1], even)
        return (even, odd, with_row(with_row(state[2], n + 2, even), n + 3, odd)), None

    first = slope * h
    terms = with_row(with_row(jnp.zeros_like(source), 0, value), 1, first)
    return lax.scan(add_pair, (value, first, terms), np.arange(0, TERMS - 2, 2))[0][2]


def ends_of(terms: Array, slope: Array, h: Array) -> Ends:
    """`slope` is terms[1] / h, given apart so that a cell of no width divides nothing by h."""
    sums = jnp.tensordot(_AT_ENDS, terms, 1)
    value, first = terms[0], slope * h
    return Ends(
        value - first + sums[0], slope + sums[1] / h, value + first + sums[2], slope + sums[3] / h
    )


def truncation(first: Array, second: Array, last_but_one: Array, last: Array) -> Array:
    """The largest share that the last two coefficients have in any cell's change of value."""
    shares = (jnp.abs(last_but_one) + jnp.abs(last)) / (jnp.abs(first) + jnp.abs(second) + 1e-290)
    # On large arrays XLA's maximum can lose a NaN, which a sum keeps.
    return jnp.max(shares) + 0 * jnp.sum(shares)


def powers_of(t: Array, exponents: Any) -> Array:
    """[..., exponent], for whole exponents below 32, by repeated squaring."""
    exponents = np.expand_dims(exponents.astype(int), (*range(t.ndim),))
    powers, square = jnp.ones(()), t[..., None]
    for bit in range(5):
        powers, square = powers * jnp.where(exponents >> bit & 1 == 1, square, 1.0), square * square
    return powers


def _horner(coefficients: Array, t: Array, orders: int) -> list[Array]:
    sums = [jnp.zeros_like(t)] * orders
    for n in reversed(range(TERMS)):
        lower = [coefficients[..., n], *(order * total for order, total in enumerate(sums[:-1], 1))]
        sums = [total * t + added for total, added in zip(sums, lower, strict=True)]
    return sums


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def evaluate(coefficients: Array, t: Array, orders: int = 3) -> list[Array]:
    """A series, [..., term], and its derivatives in t: so many in all."""
    return _horner(coefficients, t, orders)


@evaluate.defjvp
def _evaluate_jvp(orders: int, primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    # A product with the powers of t, since Horner's rule would be a long program in reverse.
    (coefficients, t), changes = primals, []
    *values, _ = found = evaluate(coefficients, t, orders + 1)
    factors = _POWERS**0
    for order in range(orders):
        basis = powers_of(t, np.maximum(_POWERS - order, 0)) * np.expand_dims(
            factors, (*range(t.ndim),)
        )
        changes.append(jnp.sum(tangents[0] * basis, -1) + tangents[1] * found[order + 1])
        factors = factors * (_POWERS - order)
    return values, changes
