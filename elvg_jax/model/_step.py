"""One step of the forward equation, -v p'' + b1 x p' + b0 p = p_previous.

p is the put left of x = 1 and the call right of it. Each cell holds it in units of
exp(-depth), with depth a rough -log p, so that no wing underflows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax._blocks import map_blocks, side_by_side
from elvg_jax.model._curves import Drift
from elvg_jax.model._mesh import cells_of
from elvg_jax.model._series import TERMS, Cells, Ends, taylor
from elvg_jax.model._sweep import Chain, Forcing, Joined, chain_of, join
from elvg_jax.model._unrolled import (
    Recurrence,
    derivatives_of,
    end_sums,
    ends_from,
    expand,
    recurrence_of,
)
from elvg_jax.model._variance import Segments
from elvg_jax.model._wing import Wing, local_rates


class Layer(NamedTuple):
    """The prices of one maturity, which are the source of the next step."""

    coefficients: Array  # [term, cell], in units of exp(-depth) at the cell's left edge
    depth: Array  # [edge]
    edge_value: Array  # at each cell's right edge, in that edge's units
    edge_slope: Array

    @property
    def far_value(self) -> Array:
        return self.edge_value[..., -1]

    @property
    def far_rate(self) -> Array:
        """-p'/p at the last edge."""
        return -self.edge_slope[..., -1] / jnp.where(self.far_value == 0, 1.0, self.far_value)


class Step(NamedTuple):
    """A solved step, with the parts that its derivatives reuse."""

    layer: Layer
    joined: Joined
    cells: Cells
    rule: Recurrence
    chain: Chain
    used: Array  # the cells that are not padding


class Pins(NamedTuple):
    """Prices imposed at cells' right edges, in place of matching slopes there."""

    pinned: Array
    log_value: Array


def payoff_layer(edges: Array) -> Layer:
    """Maturity zero, where no option out of the money has value."""
    coefficients = jnp.zeros((TERMS, edges.shape[0] - 1))
    return Layer(coefficients, jnp.where(edges == 1, 0.0, jnp.inf), *coefficients[:2])


def depth_of(edges: Array, cells: Cells, drift: Drift, previous: Array) -> Array:
    """The cheapest way out from x = 1: on the previous maturity, then at this step's rate."""
    decay, grow = local_rates(cells.centre, cells.v0, drift.b0, drift.b1)
    cost = 2 * cells.half_width * jnp.where(cells.centre > 1, decay, grow)

    def walk(depth: Array, ahead: list[Array]) -> tuple[Array, Array]:
        depth = jnp.minimum(depth + ahead[0], ahead[1])
        return depth, depth

    far = jnp.array(jnp.inf)
    _, right = lax.scan(walk, far, [cost, previous[1:]])
    _, left = lax.scan(walk, far, [cost, previous[:-1]], reverse=True)
    return jnp.where(edges < 1, jnp.append(left, far), jnp.concatenate([far[None], right]))


def far_condition(
    edges: Array, pieces: Array, segments: Segments, drift: Drift, previous: Layer, shrink: Array
) -> tuple[Wing, Array, Array]:
    """The wing, and λ and the inflow of p' = -λ p + inflow at the last edge."""
    far = edges[-1]
    wing = Wing(far, *segments.at(far, pieces[-1]), drift.b0)
    rate = wing.decay_rate(far)
    # What the source beyond the last edge sends back, if it keeps its own rate of decay.
    resistance = wing.value * (rate + previous.far_rate) + drift.b1 * far
    return wing, rate, previous.far_value * shrink / resistance


def _basis(rule: Recurrence, cells: Cells, source: Array, used: Array) -> list[Ends]:
    """The even solution, the odd one and a particular one, for a source times h²."""

    def sums_of(block: tuple[Recurrence, Array, Array, Array]) -> list[Array]:
        rule, h, inverse, source = block
        zero = jnp.zeros_like(h)
        starts = [(zero + 1, zero), (zero, h), (zero, zero, derivatives_of(source, inverse))]
        return [side_by_side(end_sums(expand(rule, *start))) for start in starts]

    h = cells.half_width
    sums = map_blocks(sums_of, [jnp.zeros((len(h), 4))] * 3, (rule, h, 1 / cells.v0, source), used)
    centres = (1.0, 0.0), (0.0, 1.0), (0.0, 0.0)
    return [ends_from(one, *centre, h) for one, centre in zip(sums, centres, strict=True)]


@jax.jit
def solve_step(
    edges: Array,
    pieces: Array,
    segments: Segments,
    drift: Drift,
    previous: Layer,
    pins: Pins | None = None,
) -> Step:
    """Solve for one maturity's prices, given its v and the maturity before. JAX cannot
    differentiate it: see `_tangents` and `_adjoint`.
    """
    cells, used = cells_of(edges, pieces, segments), jnp.sum(edges < edges[-1])
    depth = depth_of(edges, cells, drift, previous.depth)
    shrink = jnp.exp(depth - previous.depth)
    source = previous.coefficients * (shrink[:-1] * cells.half_width**2)[None]
    rule = recurrence_of(cells, drift)
    even, odd, particular = _basis(rule, cells, source, used)

    zero = jnp.zeros_like(cells.v0)
    _, far_rate, inflow = far_condition(edges, pieces, segments, drift, previous, shrink[-1])
    pins = pins or Pins(zero > 0, zero)
    chain = chain_of(even, odd, jnp.exp(jnp.diff(depth)), pins.pinned, far_rate)
    put_to_call = jnp.where(edges[:-1] == 1, 1.0, 0.0)
    targets = jnp.exp(jnp.where(pins.pinned, pins.log_value + depth[1:], 0.0))
    jump = put_to_call * (drift.forward - 1)
    joined = join(chain, Forcing(particular, jump, -put_to_call, targets, inflow))

    terms = taylor(cells, drift, joined.value[None], joined.slope[None], source[:, None])
    layer = Layer(terms[:, 0], depth, joined.edge_value, joined.edge_slope)
    return Step(layer, joined, cells, rule, chain, used)
