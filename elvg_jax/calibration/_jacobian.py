"""The Jacobians of all the fits, which are tridiagonal once prices are pinned at the unknowns.

The mismatch of slopes at one unknown's knot then feels only that knot and its two neighbours.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from elvg_jax.calibration._banded import Coupling, Tridiagonal
from elvg_jax.calibration._ties import Ties
from elvg_jax.model._step import Step
from elvg_jax.model._tangents import Change, Tangents, tangents_of


class Stencil(NamedTuple):
    """Where the unknowns lie among the cells. Pairs are (left, right), with one entry a cell."""

    cell: Array  # before each unknown's knot
    reached: Array  # whether it is no padding, and the cells go past it
    pinned: Array  # whether a cell ends at an unknown's knot
    knots: tuple[Array, Array]
    weights: tuple[Array, Array]  # of those in v at the centre
    tilt: Array  # half the cell's width, over theirs
    shares: tuple[Array, Array]  # of their log v that follow the unknown right of the cell

    def changes(self, log_v: Array, v0: Array) -> tuple[Change, Change]:
        """As log v moves at the unknown left of each cell, and at the one right of it."""
        v, inverse = jnp.exp(log_v), 1 / v0

        def change(left_share: Array, right_share: Array) -> Change:
            left, right = v[self.knots[0]] * left_share, v[self.knots[1]] * right_share
            level = self.weights[0] * left + self.weights[1] * right
            return Change(level * inverse, self.tilt * (right - left) * inverse)

        return change(1 - self.shares[0], 1 - self.shares[1]), change(*self.shares)


def stencil_of(knots: Array, count: Array, ties: Ties, edges: Array, pieces: Array) -> Stencil:
    left, right = jnp.clip(pieces - 1, 0, count - 1), jnp.minimum(pieces, count - 1)
    centre, inner = (edges[1:] + edges[:-1]) / 2, right > left
    width = jnp.where(inner, knots[right] - knots[left], jnp.inf)
    weights = jnp.where(inner, (knots[right] - centre) / width, 1.0), (centre - knots[left]) / width

    before_all = pieces <= ties.knot[0]
    before_one = (ties.knot[ties.lower[right]] == right) & (pieces < count)
    shares = (
        jnp.where(before_all, 1.0, ties.weight[left]),
        jnp.where(before_all | before_one, 1.0, ties.weight[right]),
    )
    return Stencil(
        ties.cell_before(pieces),
        ties.used & (ties.knot < pieces[-1]),
        before_one & jnp.append(jnp.diff(pieces) > 0, False),
        (left, right),
        weights,
        jnp.diff(edges) / (2 * width),
        shares,
    )


def _bands(stencil: Stencil, tangents: Tangents, left: int) -> Tridiagonal:
    """From the pass numbered `left` and the next. Rows out of reach are the identity's."""
    arriving = tangents.joined.edge_slope[stencil.cell]
    leaving = arriving + tangents.joined.mismatch[stencil.cell]
    return Tridiagonal(
        jnp.where(stencil.reached, -arriving[:, left], 0.0),
        jnp.where(stencil.reached, leaving[:, left] - arriving[:, left + 1], 1.0),
        jnp.where(stencil.reached, leaving[:, left + 1], 0.0),
    )


def coupling_of(stencil: Stencil, log_v: Array, step: Step) -> tuple[Coupling, Tangents]:
    """The mismatches' Jacobians. A free step, pinned at its own prices, must keep them zero."""
    tangents = tangents_of(step, stencil.changes(log_v, step.cells.v0), stencil.pinned)
    return Coupling(_bands(stencil, tangents, 0), _bands(stencil, tangents, 2)), tangents
