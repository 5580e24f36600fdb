"""One maturity's log prices at any strikes, and their Jacobian in log v at the knots."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from elvg_jax.model._adjoint import differentiable_step
from elvg_jax.model._curves import Drift
from elvg_jax.model._series import TERMS, truncation
from elvg_jax.model._step import Layer, solve_step, tangent_series, tangents_along
from elvg_jax.model._variance import Segments, segments_of


class Points(NamedTuple):
    """Strikes, by where they lie among the cells."""

    cell: Array
    powers: Array  # of t, [term, point]


class Priced(NamedTuple):
    layer: Layer
    log_prices: Array
    jacobian: Array  # [point, knot]
    truncation: Array


def points_of(edges: Array, x: Array) -> Points:
    inside = jnp.minimum(x, edges[-1])
    cell = jnp.searchsorted(edges, inside) - 1
    t = 2 * (inside - edges[cell]) / (edges[cell + 1] - edges[cell]) - 1
    powers = jnp.cumprod(jnp.broadcast_to(t, (TERMS - 1, *t.shape)), axis=0)
    return Points(cell, jnp.concatenate([jnp.ones_like(powers[:1]), powers]))


def segments_from(knots: Array, count: Array, wing_slopes: Array, log_v: Array) -> Segments:
    return segments_of(knots, jnp.exp(log_v), jnp.maximum(count, 1), wing_slopes)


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

    def _hats(self) -> tuple[Array, Array]:
        """The change of each cell's v0 and v1 with v at each knot, [knot, cell]."""
        left = jnp.maximum(self.pieces - 1, 0)
        right = jnp.minimum(self.pieces, self.knot_count - 1)
        left = jnp.minimum(left, right)
        width = jnp.where(right > left, self.knots[right] - self.knots[left], jnp.inf)
        share = ((self.edges[1:] + self.edges[:-1]) / 2 - self.knots[left]) / width
        knot = jnp.arange(self.knots.shape[0])[:, None]
        at_left, at_right = (knot == left[None]) * 1.0, (knot == right[None]) * 1.0
        rise = at_right - at_left
        return at_left + rise * share[None], rise * (jnp.diff(self.edges) / (2 * width))[None]

    def layer(self, log_v: Array) -> Layer:
        """The prices, for JAX to differentiate."""
        segments = segments_from(self.knots, self.knot_count, self.wing_slopes, log_v)
        return differentiable_step(self.edges, self.pieces, segments, self.drift, self.previous)[0]

    def log_prices(self, layer: Layer) -> Array:
        cell, powers = self.points
        return jnp.log(jnp.sum(layer.coefficients[:, cell] * powers, axis=0)) - layer.depth[cell]

    def priced(self, log_v: Array) -> Priced:
        segments = segments_from(self.knots, self.knot_count, self.wing_slopes, log_v)
        step = solve_step(self.edges, self.pieces, segments, self.drift, self.previous)
        local, ends = tangent_series(step, self.drift)
        d_v0, d_v1 = (hat * jnp.exp(log_v)[:, None] for hat in self._hats())
        moved = tangents_along(step, ends, d_v0, d_v1, jnp.zeros_like(d_v0))

        cell, powers = self.points
        series = jnp.concatenate(
            [step.layer.coefficients[:, None], step.basis[:, :2], local], axis=1
        )
        value, *parts = jnp.einsum("nsp,np->sp", series[:, :, cell], powers)
        factors = (moved.value, moved.slope, d_v0, d_v1)
        jacobian = sum(
            f.T[cell] * (p / value)[:, None] for f, p in zip(factors, parts, strict=True)
        )
        log_prices = jnp.log(value) - step.layer.depth[cell]
        return Priced(
            step.layer, log_prices, jnp.asarray(jacobian), truncation(step.layer.coefficients)
        )
