"""Solve every maturity from its knots, and read a solved maturity, a slice, at any strike.

The steps run in order of maturity from the payoff, each the source of the next (the paper's
`finDupPutI`). One that rolls to another future starts from the payoff again. A slice holds each
cell's series, [cell, term], and the tail beyond them. It is read at the forward moneyness
k = K / F, in logarithms, so that far wings keep their digits.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray, array_module
from elvg_jax.model.equation._coefficients import Drift, Segments, drift_of, mean_clock, segments_of
from elvg_jax.model.equation._differentiable_step import differentiable_step
from elvg_jax.model.equation._mesh import (
    USUAL_CELLS,
    Mesh,
    MeshRule,
    build_mesh,
    capacity_for,
    cell_at,
    edges_of,
    follow_knots,
    has_runs,
    run_of,
)
from elvg_jax.model.equation._runs import into_run, on_other_cells
from elvg_jax.model.equation._series import TERMS, series_at, truncation
from elvg_jax.model.equation._step import Layer, layer_of, payoff_layer, solve_step, source_of
from elvg_jax.model.equation._wing import Tail, Tails, Wing, read_tail, tail_of, tails_of
from elvg_jax.model.surface._parameters import Knots
from elvg_jax.runtime._blocks import (
    chosen,
    largest,
    pick,
    row_of,
    where_wanted,
    with_row,
    with_row_of,
)
from elvg_jax.runtime._compiler import routine
from elvg_jax.runtime._log import log
from elvg_jax.runtime._programs import program

# Prices fall to rounding within the cells, unless a positive drift makes their tail a power.
_RULE = MeshRule(stiffness=2.25, tilt=0.3, damping=28.0, decay=36.0, most_effort=720.0)
_MAX_TRUNCATION = 1e-10
_NEAR_ZERO = 1e-5  # of the first cell: closer to x = 0 the put is linear to rounding

_POWERS = np.arange(TERMS)
# The factors on a series' coefficients that give p and p'' at t = -1.
_AT_ZERO = (-1.0) ** _POWERS * np.stack([_POWERS**0, _POWERS * (_POWERS - 1)])
_CONSTANT, _SQUARE = np.pad([[1.0, 0, 0], [0.5, 1, 0.5]], [(0, 0), (0, TERMS - 3)])


class PricePoint(NamedTuple):
    """What a slice says at one strike. Prices are undiscounted, and in units of the forward."""

    k: Array  # K / F
    call: Array  # which option `log_value` prices
    log_value: Array
    log_odds: Array  # of ending below the strike
    log_density: Array

    def on_side(self, call: Array) -> "PricePoint":
        """The same point as a call or a put, by parity."""
        flip = call != self.call
        other = jnp.exp(self.log_value) + jnp.where(call, 1 - self.k, self.k - 1)
        log_value = jnp.where(flip, log(jnp.where(flip, other, 1.0)), self.log_value)
        return self._replace(call=call, log_value=log_value)

    def log_odds_slope(self) -> Array:
        """The derivative of `log_odds` in log k."""
        size = jnp.where(self.log_odds < 0, -self.log_odds, self.log_odds)
        return self.k * jnp.exp(self.log_density + size) * (1 + jnp.exp(-size)) ** 2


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
    edges: Array  # [run, edge]
    rows: Slice  # those of padding must not be read
    heaviest: Array  # see `Tails`
    rolls: Array  # likewise
    cells: Array  # that are needed, which may be more than there is room for
    accurate: Array

    @property
    def far_edge(self) -> Array:
        return self.edges[0, -1]


@program()
def slice_on_other_cells(own: Slice, old: AnyArray, new: AnyArray) -> Slice:
    layer = on_other_cells(own.as_source(), old, new)
    return Slice(layer.coefficients.T, layer.depth, own.tail)


def payoff_slice(edges: AnyArray) -> Slice:
    """Maturity zero, where no option out of the money has value."""
    one, depth = np.ones(()), array_module(edges).where(edges == 1, 0.0, np.inf)
    tail = Tail(Wing(edges[-1], one, one, one), -np.inf * one, 0 * one)
    return Slice(np.zeros((len(edges) - 1, TERMS)), depth, tail)


def slice_of(layer: Layer, wing: Wing, previous: Tail) -> Slice:
    """A step's result, in the form that queries read."""
    far_log_value = jnp.log(layer.far_value) - layer.depth[-1]
    tail = tail_of(wing, far_log_value, layer.far_rate, previous)
    # The put and its density are zero at x = 0. Near there, any remainder would swamp them, so
    # take away value + curvature (1 + t)² / 2.
    first = layer.coefficients[:, 0]
    remainder = (first * _AT_ZERO[0]).sum() * _CONSTANT + (first * _AT_ZERO[1]).sum() * _SQUARE
    coefficients = with_row(layer.coefficients.T, 0, first - remainder)
    return Slice(coefficients, layer.depth, tail)


def _equations(knots: Knots) -> tuple[Segments, Drift, Array]:
    """From market units to each step's v and drift, and which rows are not padding."""
    live = knots.counts > 0
    drift = drift_of(knots.forwards / knots.units)
    clock = jnp.where(live, mean_clock(knots.maturities, drift, knots.rolls), 1.0)
    units, scale = knots.units[:, None], (clock / (2 * knots.units**2))[:, None]
    segments = jax.vmap(segments_of)(
        knots.strikes / units,
        knots.variances * scale,
        jnp.maximum(knots.counts, 1),
        knots.wing_slopes * scale * units,
    )
    return segments, drift, live


def _slices_of(knots: Knots, drift: Drift, mesh: Mesh, rows: Slice, truncated: Array) -> Slices:
    accurate = mesh.fits & (truncated < _MAX_TRUNCATION)
    tails = tails_of(rows.tail, drift.forward, knots.rolls, jnp.sum(knots.counts > 0))
    forwards = drift.forward * jnp.where(accurate, 1.0, jnp.nan)
    return Slices(
        knots.maturities,
        forwards,
        mesh.edges,
        rows,
        tails.heaviest,
        knots.rolls,
        mesh.cells,
        accurate,
    )


def _mesh(segments: Segments, drift: Drift, live: Array, capacity: int) -> Mesh:
    return build_mesh(segments, drift, live, jnp.max(segments.anchor), _RULE, capacity)


@program("native")
def _solve_quickly(knots: Knots, *, capacity: int) -> Slices:
    """`solve_slices` where no derivative is wanted."""

    def solve(knots: Knots) -> Slices:
        segments, drift, live = _equations(knots)
        mesh = _mesh(segments, drift, live, capacity)

        def advance(index: Array, state: tuple[Layer, Tail, Slice, Array]) -> Any:
            pieces, own, rates, rolls = row_of((mesh.pieces, segments, drift, knots.rolls), index)
            previous, tail, rows, worst = state
            edges, moved = edges_of(mesh.edges, index), partial(on_other_cells, in_blocks=True)
            previous = source_of(into_run(moved, previous, mesh.edges, index), edges, rolls)
            tail = chosen(rolls, payoff.tail, tail)
            step = solve_step(edges, pieces, own, rates, previous)
            layer, truncated = layer_of(step.solution, rates, previous, step.used)
            solved = slice_of(layer, step.wing, tail)
            return (
                layer,
                solved.tail,
                with_row_of(rows, index, solved),
                jnp.maximum(worst, truncated),
            )

        payoff = payoff_slice(mesh.edges[0])
        rows = jax.tree.map(lambda part: jnp.zeros((len(live), *part.shape)), payoff)
        start = payoff_layer(mesh.edges[0]), payoff.tail, rows, jnp.zeros(())
        *_, rows, worst = lax.fori_loop(0, jnp.where(mesh.fits, live.sum(), 0), advance, start)
        return _slices_of(knots, drift, mesh, rows, worst)

    slices: Slices = routine(solve)(knots)
    return slices


@program(shortcut=_solve_quickly)
def solve_slices(knots: Knots, *, capacity: int) -> Slices:
    """Build cells that suit the knots, take every step, and check the series' convergence."""
    segments, drift, live = _equations(knots)
    mesh = follow_knots(_mesh(segments, drift, live, capacity), segments, live)

    def advance(previous: Slice, given: Any) -> tuple[Slice, Array]:
        index, rolls, pieces, own, rates = given
        edges = edges_of(mesh.edges, index)
        previous = into_run(slice_on_other_cells, previous, mesh.edges, index)
        previous = chosen(rolls, payoff_slice(edges), previous)
        layer, wing, _ = differentiable_step(edges, pieces, own, rates, previous.as_source())
        terms = layer.coefficients
        return slice_of(layer, wing, previous.tail), truncation(*terms[1:3], *terms[-2:])

    def advance_if_live(previous: Any, given: Any) -> tuple[Any, Any]:
        solved = lax.cond(given[0], advance, lambda same, _: (same, 0.0), previous, given[1])
        return solved[0], solved

    given = live, (np.arange(len(live)), knots.rolls, mesh.pieces, segments, drift)
    solved: tuple[Slice, Array] = lax.scan(advance_if_live, payoff_slice(mesh.edges[0]), given)[1]
    rows, truncations = solved
    return _slices_of(knots, drift, mesh, rows, largest(truncations))


def solve_in_enough_room(knots: Knots) -> Slices:
    """For concrete knots. Past the limit on cells, the slices are not `accurate`."""
    rows, capacity = len(knots.counts), 0
    cells = len(np.unique((knots.strikes / knots.units[:, None]).astype(np.float32)))
    while True:
        # A count of cells that all share says little of what runs need.
        enters_runs = has_runs(cells, rows) and not has_runs(capacity, rows)
        capacity = capacity_for(USUAL_CELLS + 1 if enters_runs else cells, rows)
        slices = _solve_quickly(knots, capacity=capacity)
        cells = int(np.asarray(slices.cells))
        if not capacity < cells <= capacity_for(cells, rows):
            return slices


def _in_cells(slices: Slices, index: Array, x: Array) -> tuple[Array, Array, Array]:
    """log p, |p'| / p and p'' / p."""
    run = run_of(slices.edges, index)
    floor = _NEAR_ZERO * pick(slices.edges[:, 1], run)
    inside = jnp.where(x < floor, floor, jnp.where(x > slices.far_edge, slices.far_edge, x))
    cell = cell_at(slices.edges, inside, run)
    left, right = (
        pick(slices.edges.ravel(), run * slices.edges.shape[1] + cell + n) for n in (0, 1)
    )
    half_width = (right - left) / 2
    t = (inside - left) / half_width - 1
    value, slope, curvature = series_at(pick(slices.rows.coefficients, (index, cell)), t)
    shrink = jnp.where(x < floor, x / floor, 1.0)
    log_value = log(value * shrink) - pick(slices.rows.depth, (index, cell))
    rate = jnp.where(x > 1, -slope, slope) / (value * half_width * shrink)
    return log_value, rate, curvature / (value * half_width**2)


@partial(jax.jit, static_argnames="tails")
def read_slice(slices: Slices, index: Array, k: Array, tails: bool = True) -> PricePoint:
    """Maturity `index` at forward moneyness k, on the side that is out of the money.

    Without `tails`, k must lie in the cells.
    """
    forward = pick(slices.forwards, index)
    x = k * forward
    found = _in_cells(slices, index, x)
    if tails:
        all_tails = Tails(slices.rows.tail, slices.forwards, slices.heaviest, slices.rolls)
        found = where_wanted(x > slices.far_edge, partial(read_tail, all_tails, index, x), found)
    log_value, rate, convexity = found
    log_in_the_money = log_value + log(rate)
    log_odds = log_in_the_money - log(-jnp.expm1(log_in_the_money))
    log_odds, log_density = (
        jnp.where(x > 1, -log_odds, log_odds),
        log_value + log(convexity * forward),
    )
    point = PricePoint(k, x > 1, log_value - log(forward), log_odds, log_density)
    return point.on_side(k > 1)
