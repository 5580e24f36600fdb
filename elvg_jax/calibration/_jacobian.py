"""The Jacobians of both fits, from a few coloured forward-mode passes.

With the prices pinned at the unknowns' knots, the mismatch of slopes at one knot feels only
that knot and its two neighbours. Unknowns three apart then share no row, and can share a pass.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax.calibration._problem import Term, Ties
from elvg_jax.model._step import Step, step_tangents
from elvg_jax.model._sweep import with_pins


class Bands(NamedTuple):
    """A tridiagonal matrix, a row an unknown. Rows of padding are the identity's."""

    lower: Array
    diagonal: Array
    upper: Array

    def solve(self, right: Array) -> Array:
        lower, upper = self.lower / self.diagonal, self.upper / self.diagonal
        ones = jnp.ones_like(lower)
        return lax.linalg.tridiagonal_solve(lower, ones, upper, right / self.diagonal[:, None])

    def dense(self) -> Array:
        return jnp.diag(self.diagonal) + jnp.diag(self.lower[1:], -1) + jnp.diag(self.upper[:-1], 1)


def _colours(ties: Ties) -> Array:
    index = jnp.arange(ties.knot.shape[0])
    return jnp.where(index[None] % 3 == jnp.arange(3)[:, None], 1.0, 0.0)


def _variance_tangents(term: Term, ties: Ties, log_v: Array) -> tuple[Array, Array]:
    directions = jax.vmap(ties.spread)(_colours(ties))
    cells = jax.vmap(lambda direction: jax.jvp(term.cells, (log_v,), (direction,))[1])(directions)
    return cells.v0, cells.v1


def _bands(passes: Array, ties: Ties, cell: Array) -> Bands:
    index = jnp.arange(cell.shape[0])
    lower, diagonal, upper = (passes[(index + offset) % 3, cell] for offset in (-1, 0, 1))
    return Bands(
        jnp.where(ties.used & (index > 0), lower, 0.0),
        jnp.where(ties.used, diagonal, 1.0),
        jnp.where(index < ties.size - 1, upper, 0.0),
    )


def mismatch_jacobian(term: Term, ties: Ties, cell: Array, log_v: Array, step: Step) -> Bands:
    """Of a pinned step's mismatches, in the unknowns' log v."""
    d_v0, d_v1 = _variance_tangents(term, ties, log_v)
    passes = step_tangents(step, term.drift, d_v0, d_v1, jnp.zeros_like(d_v0)).mismatch
    return _bands(passes, ties, cell)


def log_price_jacobian(term: Term, ties: Ties, cell: Array, log_v: Array, step: Step) -> Array:
    """Of a free step's log prices at the unknowns' knots, in the unknowns' log v.

    Pinned at its own prices the step has no mismatch, and must keep none as v and prices move.
    """
    d_v0, d_v1 = _variance_tangents(term, ties, log_v)
    pinned = term.marks(cell)
    none = jnp.zeros_like(d_v0)
    d_pins = none.at[:, cell].add(_colours(ties) * ties.used[None]) * step.joined.edge_value[None]
    passes = step_tangents(
        step._replace(chain=with_pins(step.chain, pinned)),
        term.drift,
        *(jnp.concatenate(pair) for pair in [(d_v0, none), (d_v1, none), (none, d_pins)]),
    ).mismatch
    return -_bands(passes[3:], ties, cell).solve(_bands(passes[:3], ties, cell).dense())
