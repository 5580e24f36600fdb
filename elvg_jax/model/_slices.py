"""Solve every maturity from its knots, and read the result at any strike."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray, array_module
from elvg_jax.model._adjoint import differentiable_step
from elvg_jax.model._curves import Drift, drift_of, mean_clock, step_at
from elvg_jax.model._mesh import (
    USUAL_CELLS,
    Mesh,
    MeshRule,
    build_mesh,
    capacity_for,
    cell_at,
    follow_knots,
)
from elvg_jax.model._point import Point, point_from_slope
from elvg_jax.model._series import TERMS, evaluate, truncation
from elvg_jax.model._step import Layer, layer_of, payoff_layer, solve_step
from elvg_jax.model._tails import Tail, Tails, read_tail, tail_of, tails_of
from elvg_jax.model._variance import Segments, segments_of
from elvg_jax.model._wing import Wing
from elvg_jax.runtime._blocks import pick, row, where_wanted, with_row
from elvg_jax.runtime._compiler import routine
from elvg_jax.runtime._programs import program
from elvg_jax.special._log import log

# Prices fall to rounding within the cells, unless a positive drift makes their tail a power.
_RULE = MeshRule(stiffness=2.25, tilt=0.3, damping=28.0, decay=36.0, most_effort=720.0)
_MAX_TRUNCATION = 1e-10
_NEAR_ZERO = 1e-5  # of the first cell: closer to x = 0 the put is linear to rounding

_POWERS = np.arange(TERMS)
_AT_ZERO = (-1.0) ** _POWERS * np.stack(
    [_POWERS**0, _POWERS * (_POWERS - 1)]
)  # p and p'' at t = -1
_CONSTANT, _SQUARE = np.pad([[1.0, 0, 0], [0.5, 1, 0.5]], [(0, 0), (0, TERMS - 3)])


class Knots(NamedTuple):
    """A surface's parameters in market units, one row a maturity, padded to a size bucket."""

    maturities: AnyArray
    units: AnyArray  # x = K / unit
    forwards: AnyArray
    strikes: AnyArray
    variances: AnyArray
    wing_slopes: AnyArray  # of σ² in K
    counts: AnyArray  # of knots; zero in a row of padding


class Slice(NamedTuple):
    """One solved maturity, or with a row for each."""

    coefficients: AnyArray  # [cell, term]
    depth: Array  # [edge]
    tail: Tail

    @property
    def moving(self) -> tuple[Array, ...]:
        """The fields that have derivatives in σ²."""
        wing, log_value, stretch = self.tail
        return self.coefficients, wing.value, wing.slope, log_value, stretch

    def moved_to(self, moving: Sequence[Array]) -> "Slice":
        coefficients, value, slope, *rest = moving
        wing = self.tail.wing._replace(value=value, slope=slope)
        return Slice(coefficients, self.depth, Tail(wing, *rest))

    def as_source(self) -> Layer:
        """All that the next step reads."""
        expired, unread = jnp.isneginf(self.tail.log_value), jnp.zeros(len(self.coefficients))
        far_value = jnp.exp(jnp.where(expired, -jnp.inf, self.tail.log_value + self.depth[-1]))
        return Layer(self.coefficients.T, self.depth, unread, unread, far_value, self.tail.rate)


class Slices(NamedTuple):
    """The solved maturities. If `accurate` is false, every price read from them is NaN."""

    maturities: Array  # padding repeats the last
    forwards: Array  # in units of x
    edges: Array
    rows: Slice  # those of padding must not be read
    heaviest: Array  # see `Tails`
    cells: Array  # that are needed, which may be more than there is room for
    accurate: Array


def payoff_slice(edges: AnyArray) -> Slice:
    """Maturity zero, where no option out of the money has value."""
    one, depth = np.ones(()), array_module(edges).where(edges == 1, 0.0, np.inf)
    tail = Tail(Wing(edges[-1], one, one, one), -np.inf * one, 0 * one)
    return Slice(np.zeros((len(edges) - 1, TERMS)), depth, tail)


def slice_of(layer: Layer, wing: Wing, previous: Tail) -> Slice:
    far_log_value = jnp.log(layer.far_value) - layer.depth[-1]
    tail = tail_of(wing, far_log_value, layer.far_rate, previous)
    # The put and its density are zero at x = 0. Near there, any remainder would swamp them, so
    # take away value + curvature (1 + t)² / 2.
    first = layer.coefficients[:, 0]
    remainder = (first * _AT_ZERO[0]).sum() * _CONSTANT + (first * _AT_ZERO[1]).sum() * _SQUARE
    coefficients = with_row(layer.coefficients.T, 0, first - remainder)
    return Slice(coefficients, layer.depth, tail)


def _equations(knots: Knots) -> tuple[Segments, Drift, Array]:
    live = knots.counts > 0
    drift = drift_of(knots.forwards / knots.units)
    clock = jnp.where(live, mean_clock(knots.maturities, drift), 1.0)
    units, scale = knots.units[:, None], (clock / (2 * knots.units**2))[:, None]
    segments = jax.vmap(segments_of)(
        knots.strikes / units,
        knots.variances * scale,
        jnp.maximum(knots.counts, 1),
        knots.wing_slopes * scale * units,
    )
    return segments, drift, live


@program(points=2)
def local_variance_at(knots: Knots, strike: Array, maturity: Array) -> Array:
    """σ² of the step that holds the maturity."""
    counts = jnp.maximum(knots.counts, 1)
    segments = jax.vmap(segments_of)(knots.strikes, knots.variances, counts, knots.wing_slopes)
    step = jnp.minimum(step_at(knots.maturities, maturity), jnp.sum(knots.counts > 0) - 1)
    # A binary search by hand: `searchsorted` would copy the step's row for every point.
    piece, width = jnp.zeros_like(step), segments.end.shape[1]
    for bit in reversed(range(width.bit_length())):
        trial = jnp.minimum(piece + 2**bit, width - 1)
        piece = jnp.where(pick(segments.end, (step, trial - 1)) < strike, trial, piece)
    flat = Segments(*(field.ravel() for field in segments))
    variance, _ = flat.at(strike, step * width + piece)
    return jnp.where((strike >= 0) & (maturity >= 0), variance, jnp.nan)


def _slices_of(knots: Knots, drift: Drift, mesh: Mesh, rows: Slice, truncated: Array) -> Slices:
    accurate = mesh.fits & (truncated < _MAX_TRUNCATION)
    heaviest = tails_of(rows.tail, drift.forward, jnp.sum(knots.counts > 0)).heaviest
    forwards = drift.forward * jnp.where(accurate, 1.0, jnp.nan)
    return Slices(knots.maturities, forwards, mesh.edges, rows, heaviest, mesh.cells, accurate)


def _mesh(segments: Segments, drift: Drift, live: Array, capacity: int) -> Mesh:
    return build_mesh(segments, drift, live, jnp.max(segments.anchor), _RULE, capacity)


@program("native")
def _solve_quickly(knots: Knots, *, capacity: int) -> Slices:
    def solve(knots: Knots) -> Slices:
        segments, drift, live = _equations(knots)
        mesh = _mesh(segments, drift, live, capacity)

        def advance(index: Array, state: tuple[Layer, Tail, Slice, Array]) -> Any:
            previous, tail, rows, worst = state
            pieces, own, rates = jax.tree.map(
                lambda f: row(f, index), (mesh.pieces, segments, drift)
            )
            step = solve_step(mesh.edges, pieces, own, rates, previous)
            layer, truncated = layer_of(step.solution, rates, previous, step.used)
            solved = slice_of(layer, step.wing, tail)
            rows = jax.tree.map(lambda whole, part: with_row(whole, index, part), rows, solved)
            return layer, solved.tail, rows, jnp.maximum(worst, truncated)

        payoff = payoff_slice(mesh.edges)
        rows = jax.tree.map(lambda part: jnp.zeros((len(live), *part.shape)), payoff)
        start = payoff_layer(mesh.edges), payoff.tail, rows, jnp.zeros(())
        *_, rows, worst = lax.fori_loop(0, jnp.where(mesh.fits, live.sum(), 0), advance, start)
        return _slices_of(knots, drift, mesh, rows, worst)

    slices: Slices = routine(solve)(knots)
    return slices


@program(shortcut=_solve_quickly)
def solve_slices(knots: Knots, *, capacity: int) -> Slices:
    """Build cells that suit the knots, take every step, and check the series' convergence."""
    segments, drift, live = _equations(knots)
    mesh = follow_knots(_mesh(segments, drift, live, capacity), segments, live)

    def advance(previous: Slice, given: tuple[Array, Segments, Drift]) -> tuple[Slice, Array]:
        layer, wing, _ = differentiable_step(mesh.edges, *given, previous.as_source())
        terms = layer.coefficients
        return slice_of(layer, wing, previous.tail), truncation(*terms[1:3], *terms[-2:])

    def advance_if_live(previous: Any, given: Any) -> tuple[Any, Any]:
        solved = lax.cond(given[0], advance, lambda same, _: (same, 0.0), previous, given[1])
        return solved[0], solved

    given = live, (mesh.pieces, segments, drift)
    solved: tuple[Slice, Array] = lax.scan(advance_if_live, payoff_slice(mesh.edges), given)[1]
    rows, truncations = solved
    return _slices_of(knots, drift, mesh, rows, truncations.max() + 0 * truncations.sum())


def solve_in_enough_room(knots: Knots) -> Slices:
    """For concrete knots. Past the limit on cells, the slices are not `accurate`."""
    slices = _solve_quickly(knots, capacity=USUAL_CELLS)
    capacity = capacity_for(cells := int(np.asarray(slices.cells)), len(knots.counts))
    return _solve_quickly(knots, capacity=capacity) if USUAL_CELLS < cells <= capacity else slices


def _in_cells(slices: Slices, index: Array, x: Array) -> tuple[Array, Array, Array]:
    """log p, |p'| / p and p'' / p."""
    floor = _NEAR_ZERO * slices.edges[1]
    inside = jnp.where(x < floor, floor, jnp.where(x > slices.edges[-1], slices.edges[-1], x))
    cell = cell_at(slices.edges, inside)
    left, right = pick(slices.edges, cell), pick(slices.edges, cell + 1)
    half_width = (right - left) / 2
    t = (inside - left) / half_width - 1
    value, slope, curvature = evaluate(pick(slices.rows.coefficients, (index, cell)), t)
    shrink = jnp.where(x < floor, x / floor, 1.0)
    log_value = log(value * shrink) - pick(slices.rows.depth, (index, cell))
    rate = jnp.where(x > 1, -slope, slope) / (value * half_width * shrink)
    return log_value, rate, curvature / (value * half_width**2)


@partial(jax.jit, static_argnames="tails")
def read_slice(slices: Slices, index: Array, k: Array, tails: bool = True) -> Point:
    """Maturity `index` at forward moneyness k, on the side that is out of the money.

    Without `tails`, k must lie in the cells.
    """
    forward = pick(slices.forwards, index)
    x = k * forward
    found = _in_cells(slices, index, x)
    if tails:
        beyond, all_tails = (
            x > slices.edges[-1],
            Tails(slices.rows.tail, slices.forwards, slices.heaviest),
        )
        found = where_wanted(beyond, partial(read_tail, all_tails, index, x), found)
    log_value, rate, convexity = found
    point = point_from_slope(
        k,
        x > 1,
        log_value - log(forward),
        log_value + log(rate),
        log_value + log(convexity * forward),
    )
    return point.on_side(k > 1)
