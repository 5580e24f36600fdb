"""One step in maturity: the piecewise solution of the forward equation (the paper's `wholeSol`).

    -v p'' + b1 x p' + b0 p = p_previous,    p(0) = 0,    p' = -λ p + inflow at the last edge

On each cell p is a particular series plus two free ones, and a sweep finds their weights. p is the
put left of x = 1 and the call right of it, so there its value jumps by f - 1 and its slope by -1.
Each cell holds p in units of exp(-depth), with depth a rough -log p, so that no wing underflows.

A price may be pinned at a cell's right edge. The slopes there then need not match, and their
mismatch is what the exact fit makes zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax.model.equation._coefficients import Drift, Segments, local_rates
from elvg_jax.model.equation._mesh import cells_of, used_cells
from elvg_jax.model.equation._series import (
    TERMS,
    Cells,
    Recurrence,
    derivatives_of,
    end_sums,
    ends_from,
    expand,
    recurrence_of,
    taylor,
    truncation,
)
from elvg_jax.model.equation._sweep import (
    Forcing,
    Joined,
    Riccati,
    Swept,
    far_slope,
    riccati_of,
    sweep_left,
    sweep_right,
    transfer_of,
)
from elvg_jax.model.equation._wing import Wing
from elvg_jax.runtime._blocks import (
    columns,
    largest,
    map_blocks,
    pick,
    row,
    scan_blocks,
    side_by_side,
    with_row,
)
from elvg_jax.runtime._devices import sequential
from elvg_jax.special._log import log


class Layer(NamedTuple):
    """The prices of one maturity, which are the source of the next step."""

    coefficients: Array  # [term, cell], in units of exp(-depth) at the cell's left edge
    depth: Array  # [edge]
    edge_value: Array  # at each cell's right edge, in that edge's units
    edge_slope: Array
    far_value: Array  # at the last edge, in that edge's units
    far_rate: Array  # -p'/p there


class Solution(NamedTuple):
    """A solved step, without its series' coefficients. Cells in a block of padding hold zeros."""

    cells: Cells
    weight: Array  # from the previous maturity's coefficients to h² times this one's source
    depth: Array
    joined: Joined
    far_value: Array
    far_rate: Array

    def log_prices(self, cell: Array) -> Array:
        """Return log p at the right edges of the given cells."""
        return log(pick(self.joined.edge_value, cell)) - pick(self.depth, cell + 1)


class Series(NamedTuple):
    """The inputs of each cell's series, whose terms are quicker to compute again than to store."""

    rule: Recurrence
    value: Array
    first: Array
    earlier: Array  # the previous maturity's coefficients
    scale: Array  # the factor on `earlier` in the recurrence

    def terms(self) -> list[Array]:
        forcing = derivatives_of(self.earlier, self.scale)
        terms: list[Array] = expand(self.rule, self.value, self.first, forcing)
        return terms


class Step(NamedTuple):
    """A solution, with the parts that its derivatives reuse."""

    solution: Solution
    series: Series
    riccati: Riccati
    wing: Wing
    wing_rate: Array  # λ of the far condition
    used: Array  # the number of cells that are not padding


class Pins(NamedTuple):
    """Prices imposed at cells' right edges, in place of matching slopes there."""

    pinned: Array
    log_value: Array

    def targets(self, depth: Array) -> Array:
        """Return the pinned prices in the units of their edges, whose depths are given."""
        return jnp.exp(jnp.where(self.pinned, self.log_value + depth, 0.0))


def payoff_layer(edges: Array) -> Layer:
    """Return the prices at maturity zero, where no option out of the money has value."""
    coefficients, zero = jnp.zeros((TERMS, edges.shape[0] - 1)), jnp.zeros(())
    return Layer(
        coefficients,
        jnp.where(edges == 1, 0.0, jnp.inf),
        coefficients[0],
        coefficients[0],
        zero,
        zero,
    )


def fall_across(cells: Cells, drift: Drift) -> Array:
    """Estimate how far log p falls over each cell, on the way out from x = 1."""
    decay, grow = local_rates(cells.centre, cells.v0, drift.b0, drift.b1)
    return 2 * cells.half_width * jnp.where(cells.centre > 1, decay, grow)


@sequential
def depth_of(edges: Array, fall: Array, previous: Array) -> Array:
    """Estimate -log p at each edge.

    It is the smallest fall on the way out from x = 1, first along the previous maturity and then at
    this step's rate.
    """
    used, puts = used_cells(edges), jnp.sum(edges < 1)

    def walk(count: Array, depth: Array) -> Array:
        leftwards = count < puts
        cell = jnp.where(leftwards, puts - 1 - count, count)
        inner, outer = cell + leftwards, cell + ~leftwards
        reached = jnp.minimum(row(depth, inner) + row(fall, cell), row(previous, outer))
        return with_row(depth, outer, reached)

    depth = lax.fori_loop(0, used, walk, previous)
    return jnp.where(jnp.arange(len(edges)) < used, depth, row(depth, used))


def far_condition(
    far: Array, piece: Array, segments: Segments, drift: Drift, source: Array, source_rate: Array
) -> tuple[Wing, Array, Array]:
    """Return the wing, and λ and the inflow of p' = -λ p + inflow at the last edge, `far`.

    `source` is the previous maturity's price there, in this one's units. `source_rate` is
    that price's -p'/p.
    """
    wing = Wing(far, *segments.at(far, piece), drift.b0)
    rate = wing.decay_rate(far)
    # What the source beyond the last edge sends back, if it keeps its own rate of decay.
    resistance = wing.value * (rate + source_rate) + drift.b1 * far
    return wing, rate, source / resistance


@jax.jit
def solve_step(
    edges: Array,
    pieces: Array,
    segments: Segments,
    drift: Drift,
    previous: Layer,
    pins: Pins | None = None,
) -> Step:
    """Solve for one maturity's prices, given its v and the maturity before.

    It goes a block of cells at a time, which is fast. `take_step` gives it its derivatives.
    """
    used, zero, left = used_cells(edges), jnp.zeros(()), edges[:-1]
    pins = pins or Pins(jnp.zeros(len(left), bool), jnp.zeros(len(left)))

    def describe(block: tuple[Array, Array, Array]) -> tuple[Cells, Array]:
        cells = cells_of(*block, segments)
        return cells, fall_across(cells, drift)

    cells, fall = map_blocks(describe, (left, edges[1:], pieces), used)
    depth = depth_of(edges, fall, previous.depth)

    def expanded(block: tuple[Cells, Array, Array, Array]) -> tuple[Any, ...]:
        """The end sums of the even solution, the odd one and a particular one."""
        cells, depth, earlier_depth, earlier = block
        h, rule = cells.half_width, recurrence_of(cells, drift)
        weight, zero = jnp.exp(depth - earlier_depth) * h**2, jnp.zeros_like(h)
        scale = weight / cells.v0
        starts = [(zero + 1, zero), (zero, h), (zero, zero, derivatives_of(earlier, scale))]
        return weight, scale, rule, [side_by_side(end_sums(expand(rule, *s))) for s in starts]

    given = cells, depth[:-1], previous.depth[:-1], previous.coefficients
    weight, scale, rule, sums = map_blocks(expanded, given, used)

    def rightwards(entering: tuple[Array, Array], block: Any) -> tuple[Any, Any]:
        left, h, left_depth, right_depth, sums, pins = block
        centres = (1.0, 0.0), (0.0, 1.0), (0.0, 0.0)
        even, odd, particular = (
            ends_from(columns(solution_sums), *centre, h)
            for solution_sums, centre in zip(sums, centres, strict=True)
        )
        transfer = transfer_of(even, odd, jnp.exp(right_depth - left_depth))
        rho, riccati = riccati_of(entering[0], transfer, pins.pinned)
        put_to_call = jnp.where(left == 1, 1.0, 0.0)
        targets = pins.targets(right_depth)
        forcing = Forcing(particular, put_to_call * (drift.forward - 1), -put_to_call, targets)
        gamma, swept = sweep_right(entering[1], riccati, forcing)
        return (rho, gamma), (riccati, swept)

    (rho, gamma), (riccati, swept) = scan_blocks(
        rightwards, (zero, zero), (left, cells.half_width, depth[:-1], depth[1:], sums, pins), used
    )
    source = previous.far_value * jnp.exp(depth[-1] - previous.depth[-1]), previous.far_rate
    wing, wing_rate, inflow = far_condition(edges[-1], pieces[-1], segments, drift, *source)
    slope = far_slope(rho, gamma, wing_rate, inflow)
    joined = swept_left(slope, riccati, swept, used)

    far = rho * slope + gamma
    series = Series(
        rule, joined.value, joined.slope * cells.half_width, previous.coefficients, scale
    )
    solution = Solution(cells, weight, depth, joined, far, -slope / far)
    return Step(solution, series, riccati, wing, wing_rate, used)


def swept_left(slope: Array, riccati: Riccati, swept: Swept, used: Array) -> Joined:
    joined: Joined = scan_blocks(
        lambda slope, block: sweep_left(slope, *block), slope, (riccati, swept), used, reverse=True
    )[1]
    return joined


def layer_of(solution: Solution, drift: Drift, previous: Layer, used: Array) -> tuple[Layer, Array]:
    """Return the solution with its series written out, and their worst truncation."""
    cells, weight, depth, joined, *far = solution

    def expanded(worst: Array, block: tuple[Cells, Array, Array, Array, Array]) -> tuple[Any, Any]:
        terms = taylor(block[0], drift, *block[1:])
        return jnp.maximum(worst, largest(truncation(*terms[1:3], *terms[-2:]))), terms

    given = cells, joined.value, joined.slope, previous.coefficients, weight
    truncated, terms = scan_blocks(expanded, jnp.zeros(()), given, used)
    return Layer(terms, depth, joined.edge_value, joined.edge_slope, *far), truncated
