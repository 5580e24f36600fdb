"""How a solved step moves with v and with its prices, when those are pinned at some knots.

Between two pins the solution feels four numbers only: log v and the log price at the pin on each
side. So four passes give every derivative, however many pins there are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from elvg_jax._arrays import before
from elvg_jax._blocks import map_blocks, side_by_side
from elvg_jax.model._series import Ends
from elvg_jax.model._step import Step
from elvg_jax.model._sweep import Forcing, Joined, join, with_pins
from elvg_jax.model._unrolled import (
    Recurrence,
    derivatives_of,
    end_sums,
    ends_from,
    expand,
    tangent_forcing,
    value_at,
)
from elvg_jax.special._log import log


class Change(NamedTuple):
    """δv/v0 = level + tilt t on each cell."""

    level: Array
    tilt: Array


class Tangents(NamedTuple):
    """Along log v at the left pin and the right one, and then the log price at each."""

    joined: Joined  # [cell, direction]
    changes: tuple[Change, Change]


def _forced(rule: Recurrence, terms: list[Array], change: Change) -> list[Array]:
    zero = jnp.zeros_like(change.level)
    series: list[Array] = expand(rule, zero, zero, tangent_forcing(terms, *change))
    return series


def _variance_forcings(step: Step, changes: tuple[Change, Change]) -> list[Forcing]:
    def sums_of(block: tuple[Recurrence, Array, tuple[Change, Change]]) -> Array:
        rule, coefficients, changes = block
        terms = derivatives_of(coefficients)
        return side_by_side([s for one in changes for s in end_sums(_forced(rule, terms, one))])

    zero, given = jnp.zeros_like(step.cells.v0), (step.rule, step.layer.coefficients, changes)
    sums = map_blocks(sums_of, jnp.zeros((len(zero), 8)), given, step.used)
    ends = (ends_from(one, 0.0, 0.0, step.cells.half_width) for one in jnp.split(sums, 2, axis=1))
    # The far condition is held fixed: the cells reach far enough to damp it.
    return [Forcing(particular, zero, zero, zero, jnp.zeros(())) for particular in ends]


def tangents_of(step: Step, changes: tuple[Change, Change], pinned: Array) -> Tangents:
    """Whether or not the step was solved with those pins."""
    zero, prices = jnp.zeros_like(step.cells.v0), jnp.where(pinned, step.joined.edge_value, 0.0)
    unforced = Forcing(Ends(zero, zero, zero, zero), zero, zero, zero, jnp.zeros(()))
    left = unforced._replace(jump=before(prices))
    right = unforced._replace(jump=-left.jump, pins=prices)
    forcings = *_variance_forcings(step, changes), left, right
    stacked = jax.tree.map(lambda *fields: side_by_side(fields), *forcings)
    return Tangents(join(with_pins(step.chain, pinned), stacked), changes)


def read_with_tangents(
    step: Step, tangents: Tangents, cell: Array, t: Array, count: Array
) -> tuple[Array, Array]:
    """At the first `count` points: log p, and its derivatives, [point, direction]."""

    def series_at(block: tuple[Array, Array]) -> Array:
        cell, t = block
        given = step.layer.coefficients, step.rule, tangents.changes, step.cells.half_width
        coefficients, rule, changes, h = jax.tree.map(lambda f: f[..., cell], given)
        terms, zero = derivatives_of(coefficients), jnp.zeros_like(t)
        basis = expand(rule, zero + 1, zero), expand(rule, zero, h)
        forced = (_forced(rule, terms, change) for change in changes)
        return side_by_side([value_at(series, t) for series in (terms, *basis, *forced)])

    def combined(block: tuple[Array, Array]) -> tuple[Array, Array]:
        cell, (value, even, odd), forced = block[0], block[1][:3], block[1][3:]
        joined = tangents.joined
        free = even[:, None] * joined.value[cell] + odd[:, None] * joined.slope[cell]
        slopes = (free + jnp.pad(forced.T, [(0, 0), (0, 2)])) / value[:, None]
        return log(value) - step.layer.depth[cell], slopes

    values = map_blocks(series_at, jnp.zeros((len(t), 5)), (cell, t), count)
    unread = jnp.zeros_like(t), jnp.zeros((len(t), 4))
    read: tuple[Array, Array] = map_blocks(combined, unread, (cell, values.T), count)
    return read
