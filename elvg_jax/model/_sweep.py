"""Join the cells' solutions, so that value and slope match at every edge.

This is the tridiagonal solve in Riccati form: a sweep to the right finds p = ρ p' + γ at each
edge, and a sweep back finds the slopes. It never divides by a cell's width, so cells may be
as thin as two knots are close, and padding costs no accuracy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax._arrays import before
from elvg_jax.model._series import Ends


class Chain(NamedTuple):
    """The homogeneous part of a step, which every right-hand side shares."""

    to_centre: tuple[Array, Array, Array, Array]  # 2 x 2: (p, p') at the left end to the centre
    across: tuple[Array, Array, Array, Array]  # 2 x 2: the left end to the right end
    determinant: Array  # of `across`
    rescale: Array  # from a cell's units to the next cell's
    pinned: Array  # whether the value at the cell's right edge is given
    rho: Array  # at the right edge, on arrival
    far_rate: Array  # λ in the far condition p' = -λ p + inflow


class Forcing(NamedTuple):
    """All that is inhomogeneous in a step."""

    particular: Ends
    jump: Array  # of the value, at each cell's left edge
    slope_jump: Array
    pins: Array
    inflow: Array


class Joined(NamedTuple):
    """The solution at each centre, and at each right edge in the next cell's units."""

    value: Array
    slope: Array
    edge_value: Array
    edge_slope: Array
    mismatch: Array  # the slope leaving the edge less the slope arriving; zero unless pinned


def _apply(matrix: tuple[Array, ...], first: Array, second: Array) -> tuple[Array, Array]:
    return matrix[0] * first + matrix[1] * second, matrix[2] * first + matrix[3] * second


def _recur(factor: Array, offset: Array, reverse: bool = False) -> Array:
    """y = factor y_previous + offset, from zero."""

    def advance(y: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        y = terms[0] * y + terms[1]
        return y, y

    return lax.scan(advance, jnp.zeros(offset.shape[1:]), (factor, offset), reverse=reverse)[1]


def _rho(across: tuple[Array, Array, Array, Array], pinned: Array) -> Array:
    def advance(rho: Array, row: list[Array]) -> tuple[Array, Array]:
        rho = (row[0] * rho + row[1]) / (row[2] * rho + row[3])
        return rho, rho

    # A cell that starts at a pin, as at x = 0, starts with ρ = 0.
    free = before(jnp.where(pinned, 0.0, 1.0))
    t11, t12, t21, t22 = across
    return lax.scan(advance, jnp.zeros(()), [free * t11, t12, free * t21, t22])[1]


def chain_of(even: Ends, odd: Ends, rescale: Array, pinned: Array, far_rate: Array) -> Chain:
    """`even` and `odd` are the solutions with (p, p') = (1, 0) and (0, 1) at the centre."""
    left = even.left * odd.left_slope - odd.left * even.left_slope
    right = even.right * odd.right_slope - odd.right * even.right_slope
    to_centre = (odd.left_slope / left, -odd.left / left, -even.left_slope / left, even.left / left)
    to_right = tuple(
        rescale * e for e in (even.right, odd.right, even.right_slope, odd.right_slope)
    )
    t11, t21 = _apply(to_right, to_centre[0], to_centre[2])
    t12, t22 = _apply(to_right, to_centre[1], to_centre[3])
    across, determinant = (t11, t12, t21, t22), rescale**2 * right / left
    return Chain(to_centre, across, determinant, rescale, pinned, _rho(across, pinned), far_rate)


def with_pins(chain: Chain, pinned: Array) -> Chain:
    return chain._replace(pinned=pinned, rho=_rho(chain.across, pinned))


def join(chain: Chain, forcing: Forcing) -> Joined:
    """Solve for one right-hand side, or for one in each column."""
    if forcing.jump.ndim == 2:
        chain = jax.tree.map(lambda field: field[..., None], chain)
    pinned, rho, particular = chain.pinned, chain.rho, forcing.particular
    _, _, t21, t22 = chain.across
    entry = forcing.jump - particular.left, forcing.slope_jump - particular.left_slope
    offset, slope_offset = _apply(chain.across, *entry)
    offset += chain.rescale * particular.right
    slope_offset += chain.rescale * particular.right_slope

    left_rho = before(jnp.where(pinned, 0.0, rho))
    pivot = t21 * left_rho + t22
    factor, gain = chain.determinant / pivot, offset - rho * slope_offset
    leaving = _recur(jnp.where(pinned, 0.0, factor), jnp.where(pinned, forcing.pins, gain))
    left_gamma = before(leaving)
    gamma = factor * left_gamma + gain

    last = lax.broadcasted_iota(int, rho.shape, 0) == len(rho) - 1
    far_slope = ((forcing.inflow - chain.far_rate * gamma[-1]) / (1 + chain.far_rate * rho[-1]))[
        None
    ]
    known = pinned | last
    known_slope = jnp.where(pinned, (forcing.pins - gamma) / rho, jnp.where(last, far_slope, 0.0))
    left_slope = _recur(
        jnp.where(known, 0.0, 1 / pivot),
        (known_slope - t21 * left_gamma - slope_offset) / pivot,
        reverse=True,
    )

    next_slope = jnp.concatenate([left_slope[1:], far_slope])
    arriving = jnp.where(known, known_slope, next_slope)
    left_value = left_rho * left_slope + left_gamma
    value, slope = _apply(chain.to_centre, left_value + entry[0], left_slope + entry[1])
    return Joined(value, slope, rho * arriving + gamma, arriving, next_slope - arriving)
