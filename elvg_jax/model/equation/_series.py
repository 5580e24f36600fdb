"""Kummer's equation on one cell, solved by its Taylor series.

On a cell x = m + h t with -1 <= t <= 1, and v = v0 + v1 t. The solution Σ c[n] tⁿ with the source
Σ s[n] tⁿ follows from its value c[0] and its slope c[1] at the centre:

    v0 (n+1)(n+2) c[n+2] = (b1 m h - v1 n)(n+1) c[n+1] + h² (b0 + b1 n) c[n] - h² s[n].

This takes the place of the paper's M and U (`Kummer1`) and of its source integrals (`solInhom`).
Coefficients are [term, cell]. The recurrence stands here in three forms, one after another:

- `recurrence_factors` gives it as linear equations, for JAX to differentiate.
- `taylor` runs it in a loop, and stores the terms.
- `expand` writes it out for d[n] = n! c[n]. Where only sums of the terms are wanted, they then
  stay in registers, which is several times faster.
"""

from collections.abc import Sequence
from functools import partial
from math import factorial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax.model.equation._coefficients import Drift
from elvg_jax.runtime._blocks import repeated, row, with_row
from elvg_jax.runtime._devices import traces_for_accelerator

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


class Change(NamedTuple):
    """A relative change of v on each cell: δv/v0 = level + tilt t."""

    level: Array
    tilt: Array


def recurrence_factors(cells: Cells, drift: Drift) -> tuple[Array, Array, Array]:
    """Return the factors on c[n], c[n+1] and -c[n+2], each [n, cell], whose sum is h² s[n]."""
    (m, h), n = (field[None] for field in cells[:2]), _POWERS[:-2, None]
    v0, v1 = (repeated(field, TERMS - 2) for field in cells[2:])
    b0, b1 = drift.b0, drift.b1
    return h**2 * (b0 + b1 * n), (b1 * m * h - v1 * n) * (n + 1), v0 * ((n + 1) * (n + 2))


def taylor(
    cells: Cells, drift: Drift, value: Array, slope: Array, source: Array, weight: Array | float
) -> Array:
    """Return the coefficients c, from the value and the slope in x at each centre.

    `source` times `weight` is h² s.
    """
    rule, scale = recurrence_of(cells, drift), weight * (1 / cells.v0)

    def following(index: Array, before: Array, last: Array) -> Array:
        n = index.astype(float)
        known = (rule.level + rule.growth * n) * before - scale * row(source, index)
        return ((rule.pull - rule.tilt * n) * (n + 1) * last + known) * (1 / ((n + 1) * (n + 2)))

    # Two terms a turn, so that each overwrites the one two before it and nothing is copied. They
    # are stored a turn later, or XLA would compute them a second time for that.
    def add_pair(state: tuple[Array, Array, Array], n: Any) -> tuple[Any, None]:
        terms = with_row(with_row(state[2], n, state[0]), n + 1, state[1])
        even = following(n, state[0], state[1])
        return (even, following(n + 1, state[1], even), terms), None

    start = value, slope * cells.half_width, jnp.zeros_like(source)
    # On an accelerator each turn of a loop waits for the one before, and costs a launch.
    return lax.scan(add_pair, start, np.arange(0, TERMS, 2), unroll=traces_for_accelerator())[0][2]


class Recurrence(NamedTuple):
    """The factors of the recurrence for d[n] = n! c[n]:

    d[n+2] = (pull - tilt n) d[n+1] + (level + growth n) d[n] - forcing[n].
    """

    pull: Array
    tilt: Array
    level: Array
    growth: Array


def recurrence_of(cells: Cells, drift: Drift) -> Recurrence:
    h, inverse = cells.half_width, 1 / cells.v0
    square = h**2 * inverse
    pull = drift.b1 * cells.centre * h * inverse
    return Recurrence(pull, cells.v1 * inverse, drift.b0 * square, drift.b1 * square)


@jax.jit
def expand(
    rule: Recurrence, value: Array, first: Array, forcing: Sequence[Array] | None = None
) -> list[Array]:
    """Return the terms d[n] = n! c[n], from d[0] and d[1].

    The forcing is n! h² s[n] / v0, and a short one gives few terms.
    """
    # Even a forcing of zero leaves the last term to one fused instruction, and not to two in turn.
    terms, forcing = [value, first], forcing or [0 * rule.pull] * TERMS
    for n in range(min(len(forcing), TERMS - 2)):
        known = (rule.level + rule.growth * n) * terms[-2] - forcing[n]
        terms.append(known + (rule.pull - rule.tilt * n) * terms[-1])
    return terms


def ends_of(terms: Array, slope: Array, h: Array) -> Ends:
    """Return a series' `Ends` from its coefficients c.

    `slope` is c[1] / h, given apart so that a cell of no width divides nothing by h.
    """
    sums = jnp.tensordot(_AT_ENDS, terms, 1)
    value, first = terms[0], slope * h
    return Ends(
        value - first + sums[0], slope + sums[1] / h, value + first + sums[2], slope + sums[3] / h
    )


def truncation(first: Array, second: Array, last_but_one: Array, last: Array) -> Array:
    """Return the share that the last two coefficients have in each cell's change of value."""
    return (jnp.abs(last_but_one) + jnp.abs(last)) / (jnp.abs(first) + jnp.abs(second) + 1e-290)


def _powers_of(t: Array, exponents: Any) -> Array:
    """Return t to whole exponents below 32, [..., exponent], by repeated squaring."""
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
def series_at(coefficients: Array, t: Array, orders: int = 3) -> list[Array]:
    """Evaluate a series, [..., term], and its derivatives in t: `orders` arrays in all."""
    return _horner(coefficients, t, orders)


@series_at.defjvp
def _evaluate_jvp(orders: int, primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    # A product with the powers of t, since Horner's rule would be a long program in reverse.
    (coefficients, t), changes = primals, []
    *values, _ = found = series_at(coefficients, t, orders + 1)
    factors = _POWERS**0
    for order in range(orders):
        basis = _powers_of(t, np.maximum(_POWERS - order, 0)) * np.expand_dims(
            factors, (*range(t.ndim),)
        )
        changes.append(jnp.sum(tangents[0] * basis, -1) + tangents[1] * found[order + 1])
        factors = factors * (_POWERS - order)
    return values, changes


@jax.jit
def derivatives_of(coefficients: Array, factor: Array | float = 1.0) -> list[Array]:
    """Convert the coefficients c, [term, cell], to `factor` times the terms d[n] = n! c[n]."""
    return [row * (factor * float(factorial(n))) for n, row in enumerate(coefficients)]


@jax.jit
def tangent_series(rule: Recurrence, terms: Sequence[Array], change: Change) -> list[Array]:
    """Return a particular solution for the tangent δp, with as many terms as p has.

    The tangent obeys the step's own equation with the source δv p''.
    """
    (level, tilt), zero = change, jnp.zeros_like(change.level)
    forcing = [level * terms[n + 2] + (tilt * n) * terms[n + 1] for n in range(len(terms) - 2)]
    series: list[Array] = expand(rule, zero, zero, forcing)
    return series


@jax.jit
def value_at(terms: Sequence[Array], t: Array) -> Array:
    """Evaluate the series at t, from the terms d[n] = n! c[n]."""
    value = terms[-1] * (1 / factorial(TERMS - 1))
    for n in reversed(range(TERMS - 1)):
        value = value * t + terms[n] * (1 / factorial(n))
    return value


@jax.jit
def end_sums(terms: Sequence[Array]) -> list[Array]:
    """Return what the terms past the first two add to the value and its derivative at t = 1.

    The even and odd terms are summed apart, which gives t = -1 as well.
    """
    sums = []
    for order, parity in [(0, 0), (0, 1), (1, 0), (1, 1)]:
        parts = [terms[n] * (1 / factorial(n - order)) for n in range(2 + parity, len(terms), 2)]
        sums.append(sum(parts[1:], parts[0]))
    return sums


def ends_from(sums: Sequence[Array], value: float, slope: float, h: Array) -> Ends:
    """Return a solution's `Ends` from its `end_sums`, and its value and slope at the centre."""
    even, odd, even_slope, odd_slope = sums
    even, odd, inverse = even + value, odd + slope * h, 1 / h
    return Ends(
        even - odd,
        slope + (odd_slope - even_slope) * inverse,
        even + odd,
        slope + (odd_slope + even_slope) * inverse,
    )
