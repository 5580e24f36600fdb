"""Cut the x axis into cells, on each of which every maturity's series converges.

The paper joins solutions only at the knots (`wholeSol`). A series reaches less far, so a cell of
half width h also keeps

    h κ / stiffness + h |v'| / (v tilt) <= 1,

where κ is the rate at which the solutions grow. Maturities share their cells, so one's coefficients
are the next one's source. Arrays are padded to a `capacity` with cells of no width.

Were many maturities with strikes of their own all to share, the work would grow with the square of
their number. Past a size they share in runs, each with the knots of its own maturities and of a few
before. Every step smooths a knot's corner by two derivatives, so older ones are lost in rounding.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray, is_traced
from elvg_jax._limits import MAX_CELLS, MAX_TABLE_CELLS
from elvg_jax.model.equation._coefficients import Drift, Segments, local_rates
from elvg_jax.model.equation._series import Cells
from elvg_jax.runtime._blocks import BLOCK, bucket, count_below, pick, row, with_row
from elvg_jax.runtime._devices import sequential

# The capacity for a bumped or shocked v, as a multiple of the cells that the first one needed.
SPARE_CELLS = 1.25
USUAL_CELLS = 384  # enough for nearly all tables and chains
_NEAR_ARBITRAGE = 1200  # the further cells that noisy quotes can need, where v falls towards zero

RUN, _REMEMBERED = 8, 6  # maturities in a run, and those before it whose knots it keeps
_FEW_MATURITIES, _CELLS_OF_RUNS = 16, 512

_SAME_KNOT = 1 + 1e-13
_NO_WIDTH = 1e-30


class MeshRule(NamedTuple):
    """How wide cells may be, and how far they go.

    The last three bounds are in powers of e. The cells go on until an error at the far edge is
    damped by `damping` on its way back to the last strike that matters. Then they go on until the
    heaviest tail has fallen by `decay` from the money, or until they have cost `most_effort`.
    """

    stiffness: float | Array
    tilt: float | Array
    damping: float | Array
    decay: float = 0.0
    most_effort: float = 0.0  # the two solutions' rates added up, which cells must resolve


class Mesh(NamedTuple):
    """The cells of every maturity.

    Usually one run holds all maturities. Cells past those that it needs have no width.
    """

    edges: Array  # [run, cell + 1], from 0, through 1 and the knots, to one far edge
    pieces: Array  # [maturity, cell], the segment of v that holds the cell
    cells: Array  # above the capacity if the cells did not fit

    @property
    def fits(self) -> Array:
        return self.cells < self.edges.shape[1]


def has_runs(cells: float, maturities: int) -> bool:
    """Whether this capacity is shared in several runs. A program's sizes alone decide it."""
    return cells > USUAL_CELLS and maturities > _FEW_MATURITIES


def run_of(edges: AnyArray, maturity: AnyArray) -> AnyArray:
    return maturity // RUN if len(edges) > 1 else 0


def edges_of(edges: Array, maturity: Array) -> Array:
    return row(edges, run_of(edges, maturity))


def suited_by(run: AnyArray) -> AnyArray:
    """Return the maturities whose v a run's cells follow, with the run's own last."""
    rows = run * RUN + np.arange(-_REMEMBERED, RUN)
    return rows * (rows > 0)


def max_cells(maturities: int) -> int:
    return min(MAX_CELLS, MAX_TABLE_CELLS // maturities)


def capacity_for(cells: float, maturities: int) -> int:
    """Round a count of cells up to a capacity. Few sizes serve, since the solver skips padding."""
    least = _CELLS_OF_RUNS if has_runs(cells, maturities) else USUAL_CELLS
    return min(bucket(cells, least, growth=4), max_cells(maturities))


def ample_capacity(cells: float, maturities: int) -> int:
    """Return the capacity for traced quotes, which cannot ask for more, near a fit of `cells`."""
    return min(BLOCK * math.ceil((3 * cells + _NEAR_ARBITRAGE) / BLOCK), max_cells(maturities))


def in_enough_room(solve: Callable[..., Any], capacity: int, maturities: int) -> Any:
    """Call `solve(capacity=...)`, raising the capacity until the `cells` of its result fit.

    Under a trace or at the limit on cells, the result may still need more than it had.
    """
    while True:
        found = solve(capacity=capacity)
        if is_traced(found.cells) or (cells := int(np.asarray(found.cells))) <= capacity:
            return found
        # A count of cells that all share says little of what runs need.
        enters_runs = has_runs(cells, maturities) and not has_runs(capacity, maturities)
        more = capacity_for(USUAL_CELLS + 1 if enters_runs else cells, maturities)
        if more == capacity:
            return found
        capacity = more


def cells_of(left: Array, right: Array, pieces: Array, segments: Segments) -> Cells:
    """Return one maturity's v on the cells between these edges."""
    centre, half_width = (right + left) / 2, (right - left) / 2 + _NO_WIDTH
    value, slope = segments.at(centre, pieces)
    return Cells(centre, half_width, value, slope * half_width)


def cell_at(edges: Array, x: Array, run: Array | None = None) -> Array:
    """Return the cell with edges[cell] < x <= edges[cell + 1], in one run or in each x's `run`."""
    return count_below(edges[..., 1:-1], x, run)


def tail_rates(x: Array, v: Array, drift: Drift, live: Array) -> Array:
    """Return the rates of `MeshRule`'s decay, damping and effort at one x, from each v there."""
    decay, grow = local_rates(x, v, drift.b0, drift.b1)
    # An error fades as its step's growing solution, beside a price that follows the heaviest tail.
    damping = grow + jnp.min(jnp.where(live, decay, jnp.inf))
    rates = jnp.where(live[None], jnp.stack([decay, damping, decay + grow]), jnp.inf)
    slowest = jnp.min(rates, axis=1)
    # Several steps that are about as slow spread the tail further than one does.
    alike = jnp.sum((slowest[:, None] / rates) ** 2, axis=1)
    return slowest / (0.7 + 0.3 * jnp.sqrt(alike))


def _inverse_half_width(x: Array, v: Array, slope: Array, drift: Drift, rule: MeshRule) -> Array:
    inverse = 1 / v  # divisions are most of the time that the cells take
    w = jnp.abs(drift.b1) * x / 2 * inverse
    # The 9 |b1| covers the Gaussian factor exp(b1 x² / 2v), which has no rate near x = 0.
    kappa = w + jnp.sqrt(w**2 + (drift.b0 + 9 * jnp.abs(drift.b1)) * inverse)
    return kappa * (1 / rule.stiffness) + jnp.abs(slope) * inverse * (1 / rule.tilt)


class _March(NamedTuple):
    cells: Array
    x: Array
    piece: Array
    progress: Array  # of decay, damping and effort
    edges: Array
    pieces: Array


def _marched(
    steps: tuple[Segments, Drift, Array],
    last_strike: Array,
    rule: MeshRule,
    capacity: int,
    first: Array | float = 0.0,
    last: Array | None = None,
) -> Mesh:
    """Build one run's cells from the `first` edge, to the `last` or as far as the rule asks."""
    segments, drift, live = steps
    rows = jnp.arange(live.shape[0])
    table = jnp.stack(segments, axis=-1)
    counted_from = jnp.maximum(jnp.stack([jnp.max(drift.forward), last_strike, last_strike]), 1.0)

    def add_cell(march: _March) -> _March:
        x = march.x
        end, anchor, value, slope = table[rows, march.piece].T
        v = value + slope * (x - anchor)
        half = 1 / _inverse_half_width(x, v, slope, drift, rule)
        inverse = _inverse_half_width(x + half, v + slope * half, slope, drift, rule)
        stop = jnp.minimum(jnp.min(jnp.where(live, end, jnp.inf)), jnp.where(x < 1, 1.0, jnp.inf))
        stop = stop if last is None else jnp.minimum(stop, last)
        edge = jnp.minimum(x + 2 / jnp.max(jnp.where(live, inverse, 0.0)), stop)
        gain = (edge - x) * tail_rates((x + edge) / 2, v + slope * (edge - x) / 2, drift, live)
        return _March(
            march.cells + 1,
            edge,
            march.piece + (live & (end <= edge * _SAME_KNOT)),
            march.progress + jnp.where(x >= counted_from, gain, 0.0),
            lax.dynamic_update_index_in_dim(march.edges, edge, march.cells + 1, 0),
            lax.dynamic_update_index_in_dim(march.pieces, march.piece, march.cells, 0),
        )

    def unfinished(march: _March) -> Array:
        decay, damping, effort = march.progress
        short = (damping < rule.damping) | ((decay < rule.decay) & (effort < rule.most_effort))
        short = short if last is None else march.x < last
        return short & jnp.isfinite(march.x) & (march.cells <= MAX_CELLS)

    start = _March(
        jnp.zeros((), int),
        jnp.zeros(()) + first,
        jnp.sum(segments.end <= first * _SAME_KNOT, axis=1),
        jnp.zeros(3),
        jnp.zeros(capacity + 1),
        jnp.zeros((capacity, rows.shape[0]), int),
    )
    march = lax.while_loop(unfinished, add_cell, start)
    index = jnp.arange(capacity + 1)
    edges = jnp.where(index < jnp.minimum(march.cells, capacity), march.edges, march.x)
    pieces = jnp.where(index[:-1, None] < march.cells, march.pieces, march.piece[None]).T
    return Mesh(edges[None], pieces, march.cells)


def build_mesh(
    segments: Segments, drift: Drift, live: Array, last_strike: Array, rule: MeshRule, capacity: int
) -> Mesh:
    """March from x = 0, each cell as wide as the most demanding live maturity allows.

    Past `capacity` cells are only counted, so that the caller learns what to ask for. The
    edges are constants under differentiation.
    """
    given = lax.stop_gradient(((segments, drift, live), last_strike, rule))
    mesh: Mesh = sequential(partial(_built, capacity))(*given)
    return mesh


def _built(
    capacity: int, steps: tuple[Segments, Drift, Array], last_strike: Array, rule: MeshRule
) -> Mesh:
    if not has_runs(capacity, len(live := steps[2])):
        return _marched(steps, last_strike, rule, capacity)
    scout = _marched(steps, last_strike, rule, 1, first=jnp.maximum(last_strike, 1.0))
    far = scout.edges[0, 1]

    def add_run(run: Array, mesh: Mesh) -> Mesh:
        run_steps = jax.tree.map(lambda field: pick(field, suited_by(run)), steps)
        edges, pieces, cells = _marched(run_steps, last_strike, rule, capacity, last=far)
        return Mesh(
            with_row(mesh.edges, run, edges[0]),
            lax.dynamic_update_slice_in_dim(mesh.pieces, pieces[-RUN:], run * RUN, 0),
            jnp.maximum(mesh.cells, cells),
        )

    edges = jnp.zeros((len(live) // RUN, capacity + 1))
    # A lower count would ask for a capacity at which there are no runs.
    cells = jnp.where(scout.cells > MAX_CELLS, scout.cells, USUAL_CELLS + 1)
    blank = Mesh(edges, jnp.zeros((len(live), capacity), int), cells)
    mesh: Mesh = lax.fori_loop(0, -(-live.sum() // RUN), add_run, blank)
    return mesh


def follow_knots(mesh: Mesh, segments: Segments, live: Array) -> Mesh:
    """Let the edges that lie on knots move with them under differentiation."""
    ends = jax.vmap(jnp.take)(segments.end, mesh.pieces)
    ends = jnp.where(live[:, None], ends, jnp.inf).reshape(len(mesh.edges), -1, ends.shape[1])
    knot = jnp.take_along_axis(ends, jnp.argmin(ends, axis=1)[:, None], axis=1)[:, 0]
    right = mesh.edges[:, 1:]
    # The edge at x = 1, where puts turn to calls, never moves.
    on_knot = (knot <= right * _SAME_KNOT) & (right != 1)
    knot = jnp.where(on_knot, knot, 0.0)
    moves = jnp.pad(knot - lax.stop_gradient(knot), [(0, 0), (1, 0)])
    return mesh._replace(edges=mesh.edges + moves)


def used_cells(edges: Array) -> Array:
    """Count the cells that are not padding."""
    return jnp.sum(edges < edges[-1])
