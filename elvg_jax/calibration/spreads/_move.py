"""One move of the search, which minimises the loss of the linearised errors.

The loss has corners that a quadratic cannot see, so the move takes a few Newton steps on the
whole of it, each with a line search. That needs no further solve.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax.calibration import _banded as banded
from elvg_jax.calibration.spreads._bands import Bands
from elvg_jax.calibration.spreads._loss import Penalty, misfit_slopes, misfits
from elvg_jax.runtime._blocks import BLOCK, map_blocks, row, scan_blocks, with_row

_MAX_MOVE, _NEWTON_STEPS = 1.5, 2
_LENGTHS = np.array([1.5, 1.0, 0.6, 0.3, 0.1, 0.02])
_SMALL_GAIN = 1e-3  # too little to take an error round a corner


class Linearised(NamedTuple):
    theta: Array
    errors: Array
    slopes: Array  # as in `Priced`
    coupling: banded.Coupling


class Loss(NamedTuple):
    bands: Bands
    piece: Array  # of v, which holds each point
    points: Array
    penalty: Penalty
    knots: Array

    def values(self, thetas: Array, errors: Array, change: Array, lengths: Array) -> Array:
        """One for each θ, and for the errors moved by each of the `lengths` times `change`."""

        def add(totals: Array, block: tuple[Bands, Array, Array]) -> tuple[Array, None]:
            bands, errors, change = block
            moved = errors[None] + lengths[:, None] * change[None]
            return totals + jax.vmap(misfits, (None, 0))(bands, moved), None

        start = jnp.zeros((len(lengths), BLOCK))
        totals, _ = scan_blocks(add, start, (self.bands, errors, change), self.points)
        return totals.sum(axis=1) + jax.vmap(self.penalty.value)(thetas)

    def value(self, theta: Array, errors: Array) -> Array:
        return self.values(theta[None], errors, errors, jnp.zeros(1))[0]


def _sums_by_piece(loss: Loss, errors: Array, slopes: Array) -> Array:
    """[piece, 5, 4]: the misfit's Hessian in a piece's four numbers, and then its gradient."""

    def weigh(block: tuple[Bands, Array]) -> tuple[Array, Array]:
        (slope, curvature), tightness = misfit_slopes(*block), block[0].tightness
        return slope * tightness, curvature * tightness**2

    slope, curvature = map_blocks(weigh, (loss.bands, errors), loss.points)
    factors = jnp.concatenate([curvature[:, None] * slopes, slope[:, None]], axis=1)

    def add(point: Array, sums: Array) -> Array:
        piece, factor, own = (row(field, point) for field in (loss.piece, factors, slopes))
        total = row(sums, piece) + factor[:, None] * own[None]
        return with_row(sums, piece, total)

    return lax.fori_loop(0, loss.points, add, jnp.zeros((len(loss.penalty.diagonal) + 1, 5, 4)))


def _newton(at: Linearised, loss: Loss, move: Array, damping: Array) -> tuple[Array, Array, Array]:
    """The step from `move`, whose errors `at` holds; its change of the errors; and its gain."""
    sums, theta = _sums_by_piece(loss, at.errors, at.slopes), at.theta + move
    # Each knot is the left one of the piece after it, and the right one of the piece before.
    ahead, behind = jnp.moveaxis(sums[1:], 0, -1), jnp.moveaxis(sums[:-1], 0, -1)
    own = loss.penalty.curvature(theta)
    curvature = banded.Curvature(
        (own[0] + damping + ahead[0, 0] + behind[1, 1], own[1] + ahead[0, 1], own[2]),
        banded.Tridiagonal(behind[1, 2], ahead[0, 2] + behind[1, 3], ahead[0, 3]),
        (ahead[2, 2] + behind[3, 3], ahead[2, 3]),
    )
    gradient = ahead[4, 0] + behind[4, 1] + at.coupling.pulled_back(ahead[4, 2] + behind[4, 3])
    gradient += loss.penalty.gradient(theta) + damping * move
    step, prices = at.coupling.minimum(curvature, gradient, loss.knots)

    sides = [jnp.pad(field, side) for field in (step, prices) for side in [(1, 0), (0, 1)]]
    change = jnp.sum(at.slopes * jnp.stack(sides, axis=1)[loss.piece], axis=1)
    return step, change * loss.bands.tightness, -jnp.sum(step * gradient)


class _Move(NamedTuple):
    steps: Array
    move: Array
    errors: Array
    gain: Array
    goes_on: Array


def move_from(at: Linearised, loss: Loss, damping: Array) -> tuple[Array, Array]:
    """A move of θ, and the gain that it promises."""

    def refine(last: _Move) -> _Move:
        step, change, gain = _newton(at._replace(errors=last.errors), loss, last.move, damping)

        def best_length() -> Array:
            lengths = jnp.asarray(_LENGTHS)
            moves = last.move[None] + lengths[:, None] * step[None]
            values = loss.values(at.theta[None] + moves, last.errors, change, lengths)
            return lengths[jnp.argmin(values + damping * jnp.sum(moves**2, axis=1) / 2)]

        is_large, count = gain > _SMALL_GAIN, last.steps + 1
        length = lax.cond(is_large, best_length, lambda: jnp.ones(()))
        move, errors = last.move + length * step, last.errors + length * change
        return _Move(count, move, errors, last.gain + gain, is_large & (count < _NEWTON_STEPS))

    zero = jnp.zeros(())
    start = _Move(jnp.zeros((), int), jnp.zeros_like(at.theta), at.errors, zero, jnp.array(True))
    found = lax.while_loop(lambda last: last.goes_on, refine, start)
    return found.move / jnp.maximum(1.0, jnp.max(jnp.abs(found.move)) / _MAX_MOVE), found.gain
