"""`take_step`: the blocked solver, with the derivatives of the linear system that it solves,

    A(v) c = r(p_previous),    so that    A δc = δr - δA c.

c holds the series' coefficients, [term, cell]. The rows of A are the series' recurrence and the
matching conditions at the edges. JAX differentiates only these equations, which hold no loop, and
each derivative of any order is another solve with A. Differentiating the recurrence and the sweeps
themselves would be many times slower, to compile and to run.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax.model.equation._coefficients import Drift, Segments
from elvg_jax.model.equation._mesh import cells_of
from elvg_jax.model.equation._series import (
    TERMS,
    Cells,
    Ends,
    ends_of,
    recurrence_factors,
    taylor,
    truncation,
)
from elvg_jax.model.equation._step import (
    Layer,
    Pins,
    depth_of,
    fall_across,
    far_condition,
    layer_of,
    solve_step,
)
from elvg_jax.model.equation._sweep import (
    Forcing,
    far_slope,
    riccati_of,
    sweep_left,
    sweep_right,
    transfer_of,
)
from elvg_jax.model.equation._wing import Wing
from elvg_jax.runtime._blocks import largest, repeated
from elvg_jax.runtime._devices import differentiated_as


class _LinearSystem(NamedTuple):
    """Unknowns and equations are both [term, cell].

    The unknowns are the series' coefficients, with the slope in place of the second. The
    equations are the jump of the value at the left edge, that of the slope, and the recurrence.
    At x = 0 the slope is free, and the far condition takes its place. At a pin it is free too,
    and the value is given.
    """

    cells: Cells
    drift: Drift
    rescale: Array
    far_rate: Array
    pinned: Array  # at each cell's right edge

    def coefficients(self, unknowns: Array) -> Array:
        second = np.arange(TERMS)[:, None] == 1
        return unknowns * jnp.where(second, self.cells.half_width[None], 1.0)

    def ends(self, unknowns: Array) -> Ends:
        """Return the values and slopes at the cells' ends, each in the units of its own edge."""
        ends = ends_of(self.coefficients(unknowns), unknowns[1], self.cells.half_width)
        return Ends(*ends[:2], self.rescale * ends.right, self.rescale * ends.right_slope)

    def apply(self, unknowns: Array) -> Array:
        c, ends = self.coefficients(unknowns), self.ends(unknowns)
        arriving, arriving_slope = jnp.roll(jnp.stack(ends[2:]), 1, axis=1)
        first = np.arange(c.shape[1]) == 0
        jump = ends.left - jnp.where(first, 0.0, arriving)
        far = arriving_slope + self.far_rate * arriving
        slope_jump = jnp.where(jnp.roll(self.pinned, 1), arriving, ends.left_slope - arriving_slope)
        slope_jump = jnp.where(first, far, slope_jump)
        before, last, current = recurrence_factors(self.cells, self.drift)
        forcing = before * c[:-2] + last * c[1:-1] - current * c[2:]
        return jnp.concatenate([jump[None], slope_jump[None], forcing])

    def solver(self) -> Callable[[Array], Array]:
        """Return a function that inverts `apply`."""
        zero = jnp.zeros_like(self.rescale)
        value, slope = jnp.eye(2)[:, :, None] + zero[None, None]
        unforced = partial(
            taylor, self.cells, self.drift, source=jnp.zeros((TERMS, len(zero))), weight=0.0
        )
        basis = jax.vmap(unforced, out_axes=1)(value, slope)
        ends = ends_of(basis, slope, self.cells.half_width[None])
        even, odd = (Ends(*(end[which] for end in ends)) for which in range(2))
        rho, riccati = riccati_of(jnp.zeros(()), transfer_of(even, odd, self.rescale), self.pinned)

        def add_term(
            pair: tuple[Array, Array], row: list[Array]
        ) -> tuple[tuple[Array, Array], Array]:
            term = (row[0] * pair[0] + row[1] * pair[1] - row[3]) / row[2]
            return (pair[1], term), term

        def solve(right: Array) -> Array:
            _, forced = lax.scan(
                add_term, (zero, zero), [*recurrence_factors(self.cells, self.drift), right[2:]]
            )
            terms = jnp.concatenate([jnp.zeros_like(forced[:2]), forced])
            particular = ends_of(terms, zero, self.cells.half_width)
            is_free = (np.arange(len(zero)) == 0) | jnp.roll(self.pinned, 1)
            jumps = right[0], jnp.where(is_free, 0.0, right[1])
            forcing = Forcing(particular, *jumps, jnp.roll(right[1], -1))
            gamma, swept = sweep_right(jnp.zeros(()), riccati, forcing)
            _, joined = sweep_left(
                far_slope(rho, gamma, self.far_rate, right[1, 0]), riccati, swept
            )
            value, slope = (repeated(field, TERMS - 2) for field in joined[:2])
            higher = basis[2:, 0] * value + basis[2:, 1] * slope + forced
            return jnp.concatenate([joined.value[None], joined.slope[None], higher])

        return solve


class Stepped(NamedTuple):
    """The result of one step: a maturity's prices, and the measures of their accuracy."""

    layer: Layer
    wing: Wing
    mismatch: Array  # of the slopes at each cell's right edge, which only a pin allows
    truncation: Array


def _by_blocks(
    edges: Array, pieces: Array, segments: Segments, drift: Drift, previous: Layer
) -> Stepped:
    step = solve_step(edges, pieces, segments, drift, previous)
    layer, truncated = layer_of(step.solution, drift, previous, step.used)
    return Stepped(layer, step.wing, step.solution.joined.mismatch, truncated)


def by_linear_system(
    edges: Array,
    pieces: Array,
    segments: Segments,
    drift: Drift,
    previous: Layer,
    pins: Pins | None = None,
) -> Stepped:
    """Take one step by solving the linear system. This is for code that is differentiated."""
    previous = previous._replace(depth=lax.stop_gradient(previous.depth))
    cells = cells_of(edges[:-1], edges[1:], pieces, segments)
    depth = depth_of(*lax.stop_gradient((edges, fall_across(cells, drift), previous.depth)))
    shrink = jnp.exp(depth - previous.depth)
    source = previous.coefficients[:-2] * (shrink[:-1] * cells.half_width**2)[None]
    far_source = previous.far_value * shrink[-1], previous.far_rate
    wing, far_rate, inflow = far_condition(edges[-1], pieces[-1], segments, drift, *far_source)
    put_to_call = jnp.where(edges[:-1] == 1, 1.0, 0.0)
    slope_jump = jnp.where(np.arange(len(pieces)) == 0, inflow, -put_to_call)
    pinned = jnp.zeros(len(pieces), bool)
    if pins is not None:
        pinned, targets = pins.pinned, pins.targets(depth[1:])
        slope_jump = jnp.where(jnp.roll(pinned, 1), jnp.roll(targets, 1), slope_jump)
    right = jnp.concatenate([(put_to_call * (drift.forward - 1))[None], slope_jump[None], source])

    system = _LinearSystem(cells, drift, jnp.exp(jnp.diff(depth)), far_rate, pinned)
    solve = lax.stop_gradient(system).solver()
    unknowns = lax.custom_linear_solve(
        system.apply,
        right,
        lambda _, right: solve(right),
        lambda _, right: jax.vjp(solve, jnp.zeros_like(right))[1](right)[0],
    )
    _, left_slope, value, slope = system.ends(unknowns)
    terms = system.coefficients(unknowns)
    layer = Layer(terms, depth, value, slope, value[-1], -slope[-1] / value[-1])
    mismatch, terms = jnp.roll(left_slope + put_to_call, -1) - slope, lax.stop_gradient(terms)
    return Stepped(layer, wing, mismatch, largest(truncation(*terms[1:3], *terms[-2:])))


take_step = differentiated_as(by_linear_system, _by_blocks)
