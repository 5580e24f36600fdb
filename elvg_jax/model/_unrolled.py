"""The recurrence of `taylor` written out, for sums of the terms that need not store them.

The terms then stay in registers, which is several times faster. They are the derivatives in t,
d[n] = n! c[n], which obey

    v0 d[n+2] = (b1 m h - v1 n) d[n+1] + h² (b0 + b1 n) d[n] - n! h² s[n].
"""

from collections.abc import Sequence
from math import factorial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from elvg_jax.model._curves import Drift
from elvg_jax.model._series import TERMS, Cells, Ends


class Recurrence(NamedTuple):
    """d[n+2] = (pull - tilt n) d[n+1] + (level + growth n) d[n] - forcing[n]."""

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
    terms = [value, first]
    for n in range(TERMS - 2):
        known = (rule.level + rule.growth * n) * terms[-2]
        if forcing is not None:
            known -= forcing[n]
        terms.append(known + (rule.pull - rule.tilt * n) * terms[-1])
    return terms


@jax.jit
def derivatives_of(coefficients: Array, factor: Array | float = 1.0) -> list[Array]:
    """From c, [term, cell], to a multiple of d."""
    return [row * (factor * float(factorial(n))) for n, row in enumerate(coefficients)]


@jax.jit
def tangent_forcing(terms: Sequence[Array], level: Array, tilt: Array) -> list[Array]:
    """The tangent obeys the step's own equation with the source δv p'': δv/v0 = level + tilt t."""
    return [level * terms[n + 2] + (tilt * n) * terms[n + 1] for n in range(TERMS - 2)]


@jax.jit
def value_at(terms: Sequence[Array], t: Array) -> Array:
    value = terms[-1] * (1 / factorial(TERMS - 1))
    for n in reversed(range(TERMS - 1)):
        value = value * t + terms[n] * (1 / factorial(n))
    return value


@jax.jit
def end_sums(terms: Sequence[Array]) -> list[Array]:
    """What the terms past the first two add to the value and its derivative at t = 1.

    The even and odd terms are summed apart, which gives t = -1 as well.
    """
    sums = []
    for order, parity in [(0, 0), (0, 1), (1, 0), (1, 1)]:
        parts = [terms[n] * (1 / factorial(n - order)) for n in range(2 + parity, TERMS, 2)]
        sums.append(sum(parts[1:], parts[0]))
    return sums


def ends_from(sums: Array, value: float, slope: float, h: Array) -> Ends:
    """`sums` is [cell, 4], of the solution with the given value and slope at the centre."""
    even, odd, even_slope, odd_slope = jnp.moveaxis(sums, -1, 0)
    even, odd = even + value, odd + slope * h
    return Ends(
        even - odd,
        slope + (odd_slope - even_slope) / h,
        even + odd,
        slope + (odd_slope + even_slope) / h,
    )
