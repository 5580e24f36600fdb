"""Solve every maturity from its knots, and read a solved maturity, a slice, at any strike.

The steps run in order of maturity from the payoff, each the source of the next (the paper's
`finDupPutI`). One that changes futures contract starts from the payoff again. A slice holds each
cell's series, [cell, term], and the tail beyond them. It is read at the forward moneyness
k = K / F, in logarithms, so that far wings keep their digits.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray
from elvg_jax.model.equation._coefficients import (
    Drift,
    Segments,
    drift_of,
    mean_gamma_time,
    segments_of,
)
from elvg_jax.model.equation._differentiable_step import Stepped, take_step
from elvg_jax.model.equation._march import march
from elvg_jax.model.equation._mesh import (
    USUAL_CELLS,
    Mesh,
    MeshRule,
    build_mesh,
    capacity_for,
    cell_at,
    follow_knots,
    has_runs,
    in_enough_room,
    run_of,
)
from elvg_jax.model.equation._series import TERMS, series_at
from elvg_jax.model.equation._step import Layer
from elvg_jax.model.equation._wing import Tail, Tails, Wing, read_tail, tail_of, tails_of
from elvg_jax.model.surface._parameters import Knots
from elvg_jax.runtime._blocks import chosen, pick, where_wanted, with_row
from elvg_jax.runtime._compiler import routine
from elvg_jax.runtime._devices import batch_maximum, differentiated_as, sequential
from elvg_jax.runtime._programs import program
from elvg_jax.special._log import log, softplus

# Prices fall to rounding within the cells, unless a positive drift makes their tail a power.
SURFACE_RULE = MeshRule(stiffness=2.25, tilt=0.3, damping=28.0, decay=36.0, most_effort=720.0)
_MAX_TRUNCATION = 1e-10
_NEAR_ZERO = 1e-5  # of the first cell: closer to x = 0 the put is linear to rounding

_LEAST_FACTOR = 1e-8

_POWERS = np.arange(TERMS)
# The factors on a series' coefficients that give p and p'' at t = -1.
_AT_ZERO = (-1.0) ** _POWERS * np.stack([_POWERS**0, _POWERS * (_POWERS - 1)])
_CONSTANT, _SQUARE = np.pad([[1.0, 0, 0], [0.5, 1, 0.5]], [(0, 0), (0, TERMS - 3)])


class PricePoint(NamedTuple):
    """What a slice says at one strike. Prices are undiscounted, and in units of the forward."""

    k: Array  # K / F
    call: Array  # which option `log_value` prices
    log_value: Array
    log_odds: Array  # the log odds of ending below the strike
    log_density: Array

    def on_side(self, call: Array) -> "PricePoint":
        """Return the same point as a call or a put, by parity."""
        flip = call != self.call
        other = jnp.exp(self.log_value) + jnp.where(call, 1 - self.k, self.k - 1)
        log_value = jnp.where(flip, log(jnp.where(flip, other, 1.0)), self.log_value)
        return self._replace(call=call, log_value=log_value)

    def inverted(self) -> "PricePoint":
        """Return the same option by put-call symmetry: on 1 / X, with X as the numeraire.

        This map is its own inverse. The new option's probability of ending in the money is k times
        this one's, plus the call's price or less the put's.
        """
        log_k, sign = log(self.k), jnp.where(self.call, 1.0, -1.0)
        log_probability = log_k - softplus(sign * self.log_odds)
        factor = 1 + sign * jnp.exp(self.log_value - log_probability)
        # Next to a mass at zero that difference is rounding. The density there is linear.
        is_lost, log_density = factor < _LEAST_FACTOR, self.log_density + 3 * log_k
        log_probability = jnp.where(is_lost, log_density - log_k, log_probability)
        log_probability += log(jnp.where(is_lost, 1 / 3, factor))
        log_odds = sign * (log_probability - log(-jnp.expm1(log_probability)))
        return PricePoint(1 / self.k, ~self.call, self.log_value - log_k, log_odds, log_density)

    def log_odds_slope(self) -> Array:
        """Return the derivative of `log_odds` in log k."""
        size = jnp.where(self.log_odds < 0, -self.log_odds, self.log_odds)
        return self.k * jnp.exp(self.log_density + size) * (1 + jnp.exp(-size)) ** 2


class Slice(NamedTuple):
    """One solved maturity, or several with a row for each."""

    coefficients: AnyArray  # [cell, term]
    depth: Array  # [edge]
    tail: Tail

    def as_source(self) -> Layer:
        """Return the slice as a `Layer`, filling in only the fields that the next step reads."""
        unread, far_value = (
            jnp.zeros(len(self.coefficients)),
            jnp.exp(self.tail.log_value + self.depth[-1]),
        )
        return Layer(self.coefficients.T, self.depth, unread, unread, far_value, self.tail.rate)

    def series(self, index: Array, cell: Array) -> tuple[Array, Array]:
        """Return the coefficients and depths of these cells of the maturities `index`."""
        return pick(self.coefficients, (index, cell)), pick(self.depth, (index, cell))


class SlicesInLane(NamedTuple):
    """One scenario's rows, left where they were solved in lockstep. Copying them out would cost
    more than most queries do.
    """

    coefficients: AnyArray  # [maturity, cell, term, lane], with no depth
    lane: AnyArray
    tail: Tail

    def series(self, index: Array, cell: Array) -> tuple[Array, Array]:
        """Return these cells' coefficients and depths, in units of the price at the centre.

        In those units no derivative of a query overflows.
        """
        terms = pick(self.coefficients, (index, cell, slice(None), self.lane))
        return terms / terms[..., :1], -log(terms[..., 0])


class Slices(NamedTuple):
    """The solved maturities. If `accurate` is false, every price read from them is NaN."""

    maturities: Array  # padding repeats the last
    forwards: Array  # in units of x
    edges: Array  # [run, edge]
    rows: Any  # a `Slice` or `SlicesInLane`. Those of padding must not be read
    heaviest: Array  # which maturity has the heaviest tail; see `Tails`
    rolls: Array  # whether each maturity changes futures contract
    cells: Array  # the number of cells needed, which may exceed the capacity
    accurate: Array

    @property
    def far_edge(self) -> Array:
        return self.edges[0, -1]


def payoff_slice(edges: Array) -> Slice:
    """Return the slice at maturity zero, where no option out of the money has value."""
    one = jnp.ones(())
    tail = Tail(Wing(edges[-1], one, one, one), -jnp.inf * one, 0 * one)
    return Slice(jnp.zeros((len(edges) - 1, TERMS)), jnp.zeros(len(edges)), tail)


def without_remainder(first: Array) -> Array:
    """Make the first cell's series give a put and a density of exactly zero at x = 0.

    Near there any remainder would swamp them, so this takes away value + curvature (1 + t)² / 2.
    """
    return first - ((first * _AT_ZERO[0]).sum() * _CONSTANT + (first * _AT_ZERO[1]).sum() * _SQUARE)


def slice_of(stepped: Stepped, previous: Tail, rolls: Array) -> Slice:
    """Convert a step's result to the form that queries read."""
    layer, previous = stepped.layer, chosen(rolls, payoff_slice(jnp.ones(1)).tail, previous)
    depth = lax.stop_gradient(layer.depth)
    tail = tail_of(stepped.wing, jnp.log(layer.far_value) - depth[-1], layer.far_rate, previous)
    coefficients = with_row(layer.coefficients.T, 0, without_remainder(layer.coefficients[:, 0]))
    return Slice(coefficients, depth, tail)


def _equations(knots: Knots) -> tuple[Segments, Drift, Array]:
    """Return each step's v and drift from the knots, and which rows are not padding."""
    live = knots.counts > 0
    drift = drift_of(knots.forwards / knots.units)
    gamma_time = jnp.where(live, mean_gamma_time(knots.maturities, drift, knots.rolls), 1.0)
    units, scale = knots.units[:, None], (gamma_time / (2 * knots.units**2))[:, None]
    segments = jax.vmap(segments_of)(
        knots.strikes / units,
        knots.variances * scale,
        jnp.maximum(knots.counts, 1),
        knots.wing_slopes * scale * units,
    )
    return segments, drift, live


def mesh_of(segments: Segments, drift: Drift, live: Array, capacity: int) -> Mesh:
    """Build cells that suit a surface, whose edges follow its knots under differentiation."""
    mesh = build_mesh(segments, drift, live, jnp.max(segments.anchor), SURFACE_RULE, capacity)
    return follow_knots(mesh, segments, live)


def _solved_on(capacity: int, mesh: Mesh, steps: Any, rolls: Array) -> tuple[Slice, Array]:
    """Return the slices and their truncations, solved on the mesh's first `capacity` cells."""

    def advance(row: Any, edges: Array, pieces: Array, source: Layer, last: Any) -> Any:
        stepped = take_step(edges, pieces, *row[:2], source)
        return stepped.layer, (slice_of(stepped, last[0].tail, row[2]), stepped.truncation)

    (segments, drift, live), rest = steps, mesh.pieces.shape[1] - capacity
    mesh = Mesh(mesh.edges[:, : capacity + 1], mesh.pieces[:, :capacity], mesh.cells)
    start = payoff_slice(mesh.edges[0]), jnp.zeros(())
    rows, truncations = march(advance, start, (segments, drift, rolls), mesh, rolls, live)
    coefficients = jnp.pad(rows.coefficients, [(0, 0), (0, rest), (0, 0)])
    return Slice(coefficients, jnp.pad(rows.depth, [(0, 0), (0, rest)]), rows.tail), truncations


def _solve(capacity: int, usual: int | None, knots: Knots) -> Slices:
    _, drift, live = steps = _equations(knots)
    mesh = mesh_of(*steps, capacity)
    if usual is None:
        rows, truncations = _solved_on(capacity, mesh, steps, knots.rolls)
    else:
        # Each branch computes again in reverse. Else it would have to fill the other's residuals.
        few, all_cells = (
            jax.checkpoint(partial(_solved_on, size), prevent_cse=False)
            for size in (usual, capacity)
        )
        are_few = batch_maximum(mesh.cells) <= usual
        rows, truncations = lax.cond(are_few, few, all_cells, mesh, steps, knots.rolls)
    converges = truncations < _MAX_TRUNCATION
    return slices_of(knots.maturities, drift, live, knots.rolls, mesh, rows, converges)


def slices_of(
    maturities: Array,
    drift: Drift,
    live: Array,
    rolls: Array,
    mesh: Mesh,
    rows: Slice | SlicesInLane,
    converges: Array,
) -> Slices:
    """Join the solved maturities. `converges` says of each whether its series do."""
    accurate = mesh.fits & jnp.all(converges | ~live)
    forwards = drift.forward * jnp.where(accurate, 1.0, jnp.nan)
    heaviest = tails_of(rows.tail, drift.forward, rolls, live.sum()).heaviest
    return Slices(maturities, forwards, mesh.edges, rows, heaviest, rolls, mesh.cells, accurate)


@program("native")
def solve_slices(knots: Knots, *, capacity: int, usual: int | None) -> Slices:
    """Build cells that suit the knots, take every step, and check the series' convergence.

    The solver skips the cells of padding, but its derivatives cannot. Where the `capacity` is far
    above the `usual` need, they take only that many cells whenever those suffice.
    """
    fast = sequential(routine(partial(_solve, capacity, None)))
    slices: Slices = differentiated_as(partial(_solve, capacity, usual), fast)(knots)
    return slices


def solve_in_enough_room(knots: Knots) -> Slices:
    """Solve concrete knots in the capacity they need. Past the limit, they are not `accurate`."""
    x, rows = knots.strikes / knots.units[:, None], len(knots.counts)
    cells = len(np.unique(x.astype(np.float32)))
    first = capacity_for(min(cells, USUAL_CELLS + 1) if has_runs(cells, rows) else cells, rows)
    slices: Slices = in_enough_room(partial(solve_slices, knots, usual=None), first, rows)
    return slices


def _in_cells(slices: Slices, index: Array, x: Array) -> tuple[Array, Array, Array]:
    """Return log p, |p'| / p and p'' / p from the cells' series."""
    run = run_of(slices.edges, index)
    floor = _NEAR_ZERO * pick(slices.edges[:, 1], run)
    inside = jnp.where(x < floor, floor, jnp.where(x > slices.far_edge, slices.far_edge, x))
    cell = cell_at(slices.edges, inside, run)
    left, right = (
        pick(slices.edges.ravel(), run * slices.edges.shape[1] + cell + n) for n in (0, 1)
    )
    half_width = (right - left) / 2
    t = (inside - left) / half_width - 1
    coefficients, depth = slices.rows.series(index, cell)
    value, slope, curvature = series_at(coefficients, t)
    shrink = jnp.where(x < floor, x / floor, 1.0)
    log_value = log(value * shrink) - depth
    rate = jnp.where(x > 1, -slope, slope) / (value * half_width * shrink)
    return log_value, rate, curvature / (value * half_width**2)


@partial(jax.jit, static_argnames="tails")
def read_slice(slices: Slices, index: Array, k: Array, tails: bool = True) -> PricePoint:
    """Read maturity `index` at forward moneyness k, on the side that is out of the money.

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
