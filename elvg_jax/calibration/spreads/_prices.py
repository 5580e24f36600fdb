"""One maturity's log prices at any strikes, and their Jacobian in log v at the knots."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from elvg_jax.calibration._banded import Coupling
from elvg_jax.calibration._jacobian import Stencil, coupling_of, stencil_of
from elvg_jax.calibration._ties import untied
from elvg_jax.model._adjoint import Stepped, differentiable_step
from elvg_jax.model._curves import Drift
from elvg_jax.model._mesh import cell_at
from elvg_jax.model._series import evaluate
from elvg_jax.model._step import Layer, Solution, solve_step
from elvg_jax.model._tangents import read_with_tangents
from elvg_jax.model._variance import segments_from
from elvg_jax.runtime._blocks import pick


class Points(NamedTuple):
    """Strikes, by where they lie among the cells. Those past `size` are padding."""

    cell: Array
    t: Array
    size: Array


class Priced(NamedTuple):
    solution: Solution
    log_prices: Array
    # [point, 4]: in log v at the knots left and right of the point, and in their log prices.
    slopes: Array
    coupling: Coupling
    truncation: Array


def points_of(edges: Array, x: Array, size: Array) -> Points:
    inside = jnp.minimum(x, edges[-1])
    cell = cell_at(edges, inside)
    return Points(cell, 2 * (inside - edges[cell]) / (edges[cell + 1] - edges[cell]) - 1, size)


class Term(NamedTuple):
    """One maturity, ready to be fitted."""

    knots: Array
    knot_count: Array
    wing_slopes: Array
    drift: Drift
    edges: Array
    pieces: Array
    previous: Layer
    points: Points

    def stencil(self) -> Stencil:
        ties = untied(len(self.knots), self.knot_count)
        return stencil_of(self.knots, self.knot_count, ties, self.edges, self.pieces)

    def stepped(self, log_v: Array) -> Stepped:
        """The prices, for JAX to differentiate."""
        segments = segments_from(self.knots, self.knot_count, self.wing_slopes, log_v)
        return differentiable_step(self.edges, self.pieces, segments, self.drift, self.previous)

    def log_prices(self, layer: Layer) -> Array:
        cell, t, _ = self.points
        (value,) = evaluate(pick(layer.coefficients.T, cell), t, 1)
        return jnp.log(value) - pick(layer.depth, cell)

    def priced(self, stencil: Stencil, log_v: Array) -> Priced:
        segments = segments_from(self.knots, self.knot_count, self.wing_slopes, log_v)
        step = solve_step(self.edges, self.pieces, segments, self.drift, self.previous)
        coupling, tangents = coupling_of(stencil, log_v, step)
        read_out = read_with_tangents(step, tangents, *self.points)
        return Priced(step.solution, *read_out, coupling, tangents.truncation)
