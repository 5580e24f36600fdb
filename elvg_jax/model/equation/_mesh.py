"""Cut the x axis into cells, on each of which every maturity's series converges.

The paper joins solutions only at the knots (`wholeSol`). A series reaches less far, so a cell of
half width h also keeps

    h κ / stiffness + h |v'| / (v tilt) <= 1,

where κ is the rate at which the solutions grow. All maturities share the cells, so one maturity's
coefficients are the next one's source, and nothing is interpolated. Arrays are padded to a
`capacity` with cells of no width.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax._limits import MAX_CELLS, MAX_TABLE_CELLS
from elvg_jax.model.equation._coefficients import Drift, Segments, local_rates
from elvg_jax.model.equation._series import Cells
from elvg_jax.runtime._blocks import bucket, count_below

# The room for a bumped or shocked v, over the cells that the first one needed.
SPARE_CELLS = 1.25
USUAL_CELLS = 384  # enough for nearly all tables and chains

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
    """Cells shared by all maturities. Those past `cells` have no width."""

    edges: Array  # [cell + 1], from 0, through 1 and every knot
    pieces: Array  # [maturity, cell], the segment of v that holds the cell
    cells: Array  # above the capacity if the cells did not fit

    @property
    def fits(self) -> Array:
        return self.cells < self.edges.shape[0]


def max_cells(maturities: int) -> int:
    return min(MAX_CELLS, MAX_TABLE_CELLS // maturities)


def capacity_for(cells: float, maturities: int) -> int:
    """The room for so many cells. Few sizes serve, since the solver skips the padding."""
    return min(bucket(cells, USUAL_CELLS, growth=4), max_cells(maturities))


def cells_of(left: Array, right: Array, pieces: Array, segments: Segments) -> Cells:
    """One maturity's v on the cells between these edges."""
    centre, half_width = (right + left) / 2, (right - left) / 2 + _NO_WIDTH
    value, slope = segments.at(centre, pieces)
    return Cells(centre, half_width, value, slope * half_width)


def cell_at(edges: Array, x: Array) -> Array:
    """The cell with edges[cell] < x <= edges[cell + 1]."""
    return count_below(edges[1:-1], x)


def tail_rates(x: Array, v: Array, drift: Drift, live: Array) -> Array:
    """The rates of decay, damping and effort in `MeshRule`, at one x, from each v there."""
    decay, grow = local_rates(x, v, drift.b0, drift.b1)
    # An error fades as its step's growing solution, beside a price that follows the heaviest tail.
    damping = grow + jnp.min(jnp.where(live, decay, jnp.inf))
    rates = jnp.where(live[None], jnp.stack([decay, damping, decay + grow]), jnp.inf)
    slowest = jnp.min(rates, axis=1)
    # Several steps that are about as slow spread the tail further than one does.
    alike = jnp.sum((slowest[:, None] / rates) ** 2, axis=1)
    return slowest / (0.7 + 0.3 * jnp.sqrt(alike))


def _half_width(x: Array, v: Array, slope: Array, drift: Drift, rule: MeshRule) -> Array:
    w = jnp.abs(drift.b1) * x / (2 * v)
    # The 9 |b1| covers the Gaussian factor exp(b1 x² / 2v), which has no rate near x = 0.
    kappa = w + jnp.sqrt(w**2 + (drift.b0 + 9 * jnp.abs(drift.b1)) / v)
    return 1 / (kappa / rule.stiffness + jnp.abs(slope) / (rule.tilt * v))


class _March(NamedTuple):
    cells: Array
    x: Array
    piece: Array
    progress: Array  # of decay, damping and effort
    edges: Array
    pieces: Array


def build_mesh(
    segments: Segments, drift: Drift, live: Array, last_strike: Array, rule: MeshRule, capacity: int
) -> Mesh:
    """March from x = 0, each cell as wide as the most demanding live maturity allows.

    Past `capacity` cells are only counted, so that the caller learns what to ask for. The
    edges are constants under differentiation.
    """
    frozen, drift, last_strike = lax.stop_gradient((segments, drift, last_strike))
    rows = jnp.arange(live.shape[0])
    table = jnp.stack(frozen, axis=-1)
    counted_from = jnp.maximum(jnp.stack([jnp.max(drift.forward), last_strike, last_strike]), 1.0)

    def add_cell(march: _March) -> _March:
        x = march.x
        end, anchor, value, slope = table[rows, march.piece].T
        v = value + slope * (x - anchor)
        half = _half_width(x, v, slope, drift, rule)
        half = _half_width(x + half, v + slope * half, slope, drift, rule)
        stop = jnp.minimum(jnp.min(jnp.where(live, end, jnp.inf)), jnp.where(x < 1, 1.0, jnp.inf))
        edge = jnp.minimum(x + 2 * jnp.min(jnp.where(live, half, jnp.inf)), stop)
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
        return short & jnp.isfinite(march.x) & (march.cells <= MAX_CELLS)

    start = _March(
        jnp.zeros((), int),
        jnp.zeros(()),
        jnp.zeros_like(rows),
        jnp.zeros(3),
        jnp.zeros(capacity + 1),
        jnp.zeros((capacity, rows.shape[0]), int),
    )
    march = lax.while_loop(unfinished, add_cell, start)
    index = jnp.arange(capacity + 1)
    edges = jnp.where(index <= march.cells, march.edges, march.x)
    pieces = jnp.where(index[:-1, None] < march.cells, march.pieces, march.piece[None]).T
    return Mesh(edges, pieces, march.cells)


def follow_knots(mesh: Mesh, segments: Segments, live: Array) -> Mesh:
    """Let the edges that lie on knots move with them under differentiation."""
    ends = jax.vmap(jnp.take)(segments.end, mesh.pieces)
    ends = jnp.where(live[:, None], ends, jnp.inf)
    knot = jnp.take_along_axis(ends, jnp.argmin(ends, axis=0)[None], axis=0)[0]
    right = mesh.edges[1:]
    on_knot = (knot == right) & (right != 1)
    return mesh._replace(edges=mesh.edges.at[1:].set(jnp.where(on_knot, knot, right)))


def used_cells(edges: Array) -> Array:
    """The count of those that are not padding."""
    return jnp.sum(edges < edges[-1])
