"""Solve every maturity from its knots, and read the result at any strike."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax._arrays import AnyArray
from elvg_jax.model._adjoint import differentiable_step
from elvg_jax.model._curves import Drift, drift_of, mean_clock, step_at
from elvg_jax.model._mesh import Mesh, MeshRule, build_mesh, cell_at, follow_knots
from elvg_jax.model._point import Point, point_from_slope
from elvg_jax.model._series import evaluate, truncation
from elvg_jax.model._step import Layer, payoff_layer
from elvg_jax.model._tails import Tails, read_tail, tails_of
from elvg_jax.model._variance import Segments, segments_of
from elvg_jax.model._wing import Wing
from elvg_jax.special._log import log

# Prices fall to rounding within the cells, unless a positive drift makes their tail a power.
_RULE = MeshRule(stiffness=2.25, tilt=0.3, damping=28.0, decay=36.0, most_effort=720.0)
_MAX_TRUNCATION = 1e-10
_NEAR_ZERO = 1e-5  # of the first cell: closer to x = 0 the put is linear to rounding


class Knots(NamedTuple):
    """A surface's parameters in market units, one row a maturity, padded to a size bucket."""

    maturities: AnyArray
    units: AnyArray  # x = K / unit
    forwards: AnyArray
    strikes: AnyArray
    variances: AnyArray
    wing_slopes: AnyArray  # of σ² in K
    counts: AnyArray  # of knots; zero in a row of padding


class Slices(NamedTuple):
    """The solved maturities. If `accurate` is false, every price read from them is NaN."""

    maturities: Array  # padding repeats the last
    forwards: Array  # in units of x
    edges: Array
    coefficients: Array  # [maturity, cell, term]
    depth: Array  # [maturity, edge]
    tails: Tails
    accurate: Array

    def moved_by_variance(self) -> tuple[Array, ...]:
        """The fields that have derivatives in σ²."""
        tails = self.tails
        return (
            self.coefficients,
            tails.wings.value,
            tails.wings.slope,
            tails.log_value,
            tails.stretch,
        )

    def moved_to(self, *fields: Array) -> "Slices":
        """With other values for those of `moved_by_variance`."""
        coefficients, value, slope, log_value, stretch = fields
        wings = self.tails.wings._replace(value=value, slope=slope)
        tails = self.tails._replace(wings=wings, log_value=log_value, stretch=stretch)
        return self._replace(coefficients=coefficients, tails=tails)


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


@jax.jit
def local_variance_at(knots: Knots, strike: Array, maturity: Array) -> Array:
    """σ² of the step that holds the maturity."""
    counts = jnp.maximum(knots.counts, 1)
    segments = jax.vmap(segments_of)(knots.strikes, knots.variances, counts, knots.wing_slopes)
    last = jnp.sum(knots.counts > 0) - 1
    strike, maturity = jnp.broadcast_arrays(strike, maturity)
    step = jnp.minimum(step_at(knots.maturities, maturity), last)
    # A binary search by hand: `searchsorted` would copy the step's row for every point.
    piece, width = jnp.zeros((), int), segments.end.shape[1]
    for bit in reversed(range(width.bit_length())):
        trial = jnp.minimum(piece + 2**bit, width - 1)
        piece = jnp.where(segments.end[step, trial - 1] < strike, trial, piece)
    flat = Segments(*(field.ravel() for field in segments))
    variance, _ = flat.at(strike, step * width + piece)
    return jnp.where((strike >= 0) & (maturity >= 0), variance, jnp.nan)


def _mesh(segments: Segments, drift: Drift, live: Array, capacity: int) -> Mesh:
    return build_mesh(segments, drift, live, jnp.max(segments.anchor), _RULE, capacity)


@jax.jit
def cells_needed(knots: Knots) -> Array:
    return _mesh(*_equations(knots), capacity=1).cells


def _vanishing_at_zero(coefficients: Array) -> Array:
    """The put and its density are zero at x = 0. Near there, any remainder would swamp them."""
    first = coefficients[:, 0]
    value, _, curvature = evaluate(first, -jnp.ones(first.shape[0]))
    # Take away value + curvature (1 + t)² / 2.
    remainder = jnp.stack([value + curvature / 2, curvature, curvature / 2], axis=1)
    return coefficients.at[:, 0, :3].add(-remainder)


@partial(jax.jit, static_argnames="capacity")
def solve_slices(knots: Knots, capacity: int) -> Slices:
    """Build cells that suit the knots, take every step, and check the series' convergence."""
    segments, drift, live = _equations(knots)
    mesh = follow_knots(_mesh(segments, drift, live, capacity), segments, live)
    far = mesh.edges[-1]

    def advance(
        previous: tuple[Layer, Wing], given: tuple[Array, Segments, Drift]
    ) -> tuple[Layer, Wing]:
        layer, wing = differentiable_step(mesh.edges, *given, previous[0])
        # The heaviest wing so far outlasts the others.
        heavier = (previous[0].far_value == 0) | (
            wing.decay_rate(far) < previous[1].decay_rate(far)
        )
        return layer, jax.tree.map(partial(jnp.where, heavier), wing, previous[1])

    def advance_if_live(
        previous: tuple[Layer, Wing], given: tuple[Array, tuple[Array, Segments, Drift]]
    ) -> tuple[tuple[Layer, Wing], tuple[Layer, Wing]]:
        solved = lax.cond(given[0], advance, lambda same, _: same, previous, given[1])
        return solved, solved

    one = jnp.ones(())
    start = payoff_layer(mesh.edges), Wing(far, one, one, one)
    _, solved = lax.scan(advance_if_live, start, (live, (mesh.pieces, segments, drift)))
    layers, wings = solved
    accurate = mesh.fits & jnp.all(jax.vmap(truncation)(layers.coefficients) < _MAX_TRUNCATION)
    far_log_value = log(layers.far_value) - layers.depth[:, -1]
    return Slices(
        knots.maturities,
        drift.forward * jnp.where(accurate, 1.0, jnp.nan),
        mesh.edges,
        _vanishing_at_zero(jnp.swapaxes(layers.coefficients, 1, 2)),
        layers.depth,
        tails_of(wings, drift.forward, far_log_value, layers.far_rate),
        accurate,
    )


def _in_cells(slices: Slices, index: Array, x: Array) -> tuple[Array, Array, Array]:
    """log p, |p'| / p and p'' / p."""
    floor = _NEAR_ZERO * slices.edges[1]
    inside = jnp.where(x < floor, floor, jnp.where(x > slices.edges[-1], slices.edges[-1], x))
    cell = cell_at(slices.edges, inside)
    left, right = slices.edges[cell], slices.edges[cell + 1]
    half_width = (right - left) / 2
    t = (inside - left) / half_width - 1
    value, slope, curvature = evaluate(slices.coefficients[index, cell], t)
    shrink = jnp.where(x < floor, x / floor, 1.0)
    log_value = log(value * shrink) - slices.depth[index, cell]
    rate = jnp.where(x > 1, -slope, slope) / (value * half_width * shrink)
    return log_value, rate, curvature / (value * half_width**2)


@jax.jit
def read_slice(slices: Slices, index: Array, k: Array) -> Point:
    """Maturity `index` at forward moneyness k, on the side that is out of the money."""
    forward = slices.forwards[index]
    x = k * forward
    beyond = x > slices.edges[-1]
    near = _in_cells(slices, index, x)
    far = lax.cond(jnp.any(beyond), lambda: read_tail(slices.tails, index, x), lambda: near)
    log_value, rate, convexity = (jnp.where(beyond, *pair) for pair in zip(far, near, strict=True))
    point = point_from_slope(
        k,
        x > 1,
        log_value - log(forward),
        log_value + log(rate),
        log_value + log(convexity * forward),
    )
    return point.on_side(k > 1)
