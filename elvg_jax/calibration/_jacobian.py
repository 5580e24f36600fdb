"""The Jacobians of all the fits, which are tridiagonal once prices are pinned at the unknowns.

The mismatch of slopes at one unknown's knot then feels only that knot and its two neighbours.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from elvg_jax._arrays import after
from elvg_jax.calibration._banded import Coupling, Tridiagonal
from elvg_jax.calibration._ties import Ties
from elvg_jax.model._step import Step, used_cells
from elvg_jax.model._tangents import Change, Tangents, tangents_of
from elvg_jax.runtime._blocks import map_blocks, pick


class Shares(NamedTuple):
    """How v on each cell follows the unknowns. Pairs are for the knots (left, right) of it."""

    knots: tuple[Array, Array]
    weights: tuple[Array, Array]  # of those in v at the centre
    tilt: Array  # half the cell's width, over theirs
    following: tuple[Array, Array]  # the part of their log v that the unknown on the right moves


class Stencil(NamedTuple):
    """Where the unknowns lie among the cells."""

    cell: Array  # before each unknown's knot
    reached: Array  # whether it is no padding, and the cells go past it
    pinned: Array  # whether a cell ends at an unknown's knot
    shares: Shares


def _changes(v: Array, shares: Shares, v0: Array) -> tuple[Change, Change]:
    """As log v moves at the unknown left of each cell, and at the one right of it."""
    (knots, weights, tilt, following), inverse = shares, 1 / v0

    def change(left_share: Array, right_share: Array) -> Change:
        left, right = pick(v, knots[0]) * left_share, pick(v, knots[1]) * right_share
        level = weights[0] * left + weights[1] * right
        return Change(level * inverse, tilt * (right - left) * inverse)

    return change(1 - following[0], 1 - following[1]), change(*following)


def stencil_of(knots: Array, count: Array, ties: Ties, edges: Array, pieces: Array) -> Stencil:
    knots, ties, edges = lax.stop_gradient((knots, ties, edges))

    def place(block: tuple[Array, Array, Array, Array]) -> tuple[Array, Shares]:
        start, end, piece, next_piece = block
        left, right = jnp.clip(piece - 1, 0, count - 1), jnp.minimum(piece, count - 1)
        low, high, centre, inner = (
            pick(knots, left),
            pick(knots, right),
            (start + end) / 2,
            right > left,
        )
        width = jnp.where(inner, high - low, jnp.inf)
        weights = jnp.where(inner, (high - centre) / width, 1.0), (centre - low) / width
        before_all = piece <= ties.knot[0]
        before_one = (pick(ties.knot, pick(ties.lower, right)) == right) & (piece < count)
        following = (
            jnp.where(before_all, 1.0, pick(ties.weight, left)),
            jnp.where(before_all | before_one, 1.0, pick(ties.weight, right)),
        )
        shares = Shares((left, right), weights, (end - start) / (2 * width), following)
        return before_one & (next_piece > piece), shares

    given = edges[:-1], edges[1:], pieces, after(pieces)
    return Stencil(
        ties.cell_before(pieces),
        ties.used & (ties.knot < pieces[-1]),
        *map_blocks(place, given, used_cells(edges)),
    )


def _bands(stencil: Stencil, tangents: Tangents, left: int) -> Tridiagonal:
    """From the pass numbered `left` and the next. Rows out of reach are the identity's."""
    arriving = pick(tangents.joined.edge_slope, stencil.cell)
    leaving = arriving + pick(tangents.joined.mismatch, stencil.cell)
    return Tridiagonal(
        jnp.where(stencil.reached, -arriving[:, left], 0.0),
        jnp.where(stencil.reached, leaving[:, left] - arriving[:, left + 1], 1.0),
        jnp.where(stencil.reached, leaving[:, left + 1], 0.0),
    )


def coupling_of(stencil: Stencil, log_v: Array, step: Step) -> tuple[Coupling, Tangents]:
    """The mismatches' Jacobians. A free step, pinned at its own prices, must keep them zero."""
    tangents = tangents_of(step, partial(_changes, jnp.exp(log_v)), stencil.shares, stencil.pinned)
    return Coupling(_bands(stencil, tangents, 0), _bands(stencil, tangents, 2)), tangents
