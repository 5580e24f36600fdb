"""How a solved step moves with v and with its prices, when those are pinned at some knots.

Between two pins the solution feels four numbers only: log v and the log price at the pin on each
side. So four passes give every derivative, however many pins there are.
"""

from collections.abc import Callable
from math import factorial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from elvg_jax._arrays import before
from elvg_jax.model._series import TERMS, Ends, truncation
from elvg_jax.model._step import Series, Step, swept_left
from elvg_jax.model._sweep import Chain, Forcing, Joined, chain_of, far_slope, sweep_right
from elvg_jax.model._unrolled import (
    Recurrence,
    end_sums,
    ends_from,
    expand,
    tangent_forcing,
    value_at,
)
from elvg_jax.runtime._blocks import map_blocks, pick, scan_blocks, side_by_side
from elvg_jax.special._log import log


class Change(NamedTuple):
    """δv/v0 = level + tilt t on each cell."""

    level: Array
    tilt: Array


class Tangents(NamedTuple):
    """Along log v at the left pin and the right one, and then the log price at each."""

    joined: Joined  # [cell, direction]
    changes: tuple[Change, Change]
    truncation: Array  # of the step's own series


def _forced(rule: Recurrence, terms: list[Array], change: Change) -> list[Array]:
    zero = jnp.zeros_like(change.level)
    series: list[Array] = expand(rule, zero, zero, tangent_forcing(terms, *change))
    return series


def tangents_of(
    step: Step,
    changes_of: Callable[[Any, Array], tuple[Change, Change]],
    places: Any,
    pinned: Array,
) -> Tangents:
    """Whether or not the step was solved with those pins.

    `changes_of` takes a block of `places`, which have an entry a cell, and its v at the centres.
    """

    def expanded(worst: Array, block: tuple[Array, Any, Series]) -> tuple[Array, Any]:
        v0, places, series = block
        changes, terms = changes_of(places, v0), series.terms()
        sums = [s for change in changes for s in end_sums(_forced(series.rule, terms, change))]
        outer = (terms[n] * (1 / factorial(n)) for n in (1, 2, TERMS - 2, TERMS - 1))
        return jnp.maximum(worst, truncation(*outer)), (changes, side_by_side(sums))

    cells, joined = step.solution.cells, step.solution.joined
    truncated, (changes, sums) = scan_blocks(
        expanded, jnp.zeros(()), (cells.v0, places, step.series), step.used
    )

    def rightwards(entering: tuple[Array, Array], block: Any) -> tuple[Any, Any]:
        left_price, price, pinned, h, sums, transfer = block
        ends = [ends_from(one, 0.0, 0.0, h) for one in jnp.split(sums, 2, axis=1)]
        zero = jnp.zeros_like(price)
        forcing = Forcing(
            Ends(*(side_by_side([*pair, zero, zero]) for pair in zip(*ends, strict=True))),
            side_by_side([zero, zero, left_price, -left_price]),
            jnp.zeros((len(price), 4)),
            side_by_side([zero, zero, zero, price]),
        )
        rho, chain = chain_of(entering[0], transfer, pinned)
        gamma, swept = sweep_right(entering[1], chain, forcing)
        return (rho, gamma), (chain[1:], swept)

    prices, transfer = jnp.where(pinned, joined.edge_value, 0.0), step.chain.transfer
    (rho, gamma), (rest, swept) = scan_blocks(
        rightwards,
        (jnp.zeros(()), jnp.zeros(4)),
        (before(prices), prices, pinned, cells.half_width, sums, transfer),
        step.used,
    )
    # The far condition is held fixed: the cells reach far enough to damp it.
    slope = far_slope(rho, gamma, step.wing_rate)
    moved = swept_left(slope, Chain(transfer, *rest), swept, step.used)
    return Tangents(moved, changes, truncated)


def read_with_tangents(
    step: Step, tangents: Tangents, cell: Array, t: Array, count: Array
) -> tuple[Array, Array]:
    """At the first `count` points: log p, and its derivatives, [point, direction]."""

    def series_at(block: tuple[Array, Array]) -> Array:
        cell, t = block
        given = step.series, tangents.changes, step.solution.cells.half_width
        own, changes, h = jax.tree.map(lambda field: pick(field, (..., cell)), given)
        rule, terms, zero = own.rule, own.terms(), jnp.zeros_like(t)
        basis = expand(rule, zero + 1, zero), expand(rule, zero, h)
        forced = (_forced(rule, terms, change) for change in changes)
        return side_by_side([value_at(series, t) for series in (terms, *basis, *forced)])

    def combined(block: tuple[Array, Array]) -> tuple[Array, Array]:
        cell, (value, even, odd), forced = block[0], block[1][:3], block[1][3:]
        joined = tangents.joined
        free = even[:, None] * pick(joined.value, cell) + odd[:, None] * pick(joined.slope, cell)
        slopes = (free + jnp.pad(forced.T, [(0, 0), (0, 2)])) / value[:, None]
        return log(value) - pick(step.solution.depth, cell), slopes

    values = map_blocks(series_at, (cell, t), count)
    read: tuple[Array, Array] = map_blocks(combined, (cell, values.T), count)
    return read
