"""Join the cells' solutions, so that value and slope match at every edge (the paper's `recurr`).

This is the tridiagonal solve in Riccati form. A sweep to the right finds ρ and γ of

    p = ρ p' + γ

at each edge, and a sweep back finds the slopes. It never divides by a cell's width, so cells may
be as thin as two knots are close, and padding costs no accuracy.

Arrays are [cell], or [cell, column] for several right-hand sides. Each sweep takes any run of
cells, with what enters it, and also gives what leaves it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax.model.equation._series import Ends


class Transfer(NamedTuple):
    """How each cell carries (p, p') from its left end, without a source. Matrices are 2 × 2."""

    to_centre: tuple[Array, Array, Array, Array]
    across: tuple[Array, Array, Array, Array]  # to the right end, in the next cell's units
    determinant: Array  # the determinant of `across`
    rescale: Array  # from a cell's units to the next cell's


class Riccati(NamedTuple):
    """The part of the sweep to the right that every right-hand side shares."""

    transfer: Transfer
    pinned: Array  # whether the value at the cell's right edge is given
    left_rho: Array
    rho: Array  # at the right edge, on arrival
    gain: Array  # of the slope at the left edge, for each unit of that at the right one


class Forcing(NamedTuple):
    """All that is inhomogeneous in a cell. A field may have a column for each right-hand side."""

    particular: Ends
    jump: Array  # of the value, at the left edge
    slope_jump: Array
    pins: Array


class Swept(NamedTuple):
    """What the sweep to the right leaves for the one back."""

    gamma: Array
    pinned_slope: Array
    slope_offset: Array  # the slope at the right edge, were that at the left one zero
    left_value: Array  # the homogeneous part's value at the left end, were the slope there zero
    left_slope: Array


class Joined(NamedTuple):
    """The solution at each centre, and at each right edge in the next cell's units."""

    value: Array
    slope: Array
    edge_value: Array
    edge_slope: Array
    mismatch: Array  # the slope leaving the edge less the slope arriving; zero unless pinned


def _apply(matrix: tuple[Array, ...], first: Array, second: Array) -> tuple[Array, Array]:
    return matrix[0] * first + matrix[1] * second, matrix[2] * first + matrix[3] * second


def _recur(start: Array, factor: Array, offset: Array, reverse: bool = False) -> tuple[Any, Any]:
    """Run y ← factor y + offset. Return the last y, and the one that entered each cell."""
    return lax.scan(
        lambda y, row: (row[0] * y + row[1], y), start, (factor, offset), reverse=reverse
    )


def _for_columns(riccati: Riccati, like: Array) -> Riccati:
    return jax.tree.map(lambda field: field[:, None], riccati) if like.ndim == 2 else riccati


def transfer_of(even: Ends, odd: Ends, rescale: Array) -> Transfer:
    """Build each cell's `Transfer` from its two free solutions.

    `even` and `odd` are the solutions with (p, p') = (1, 0) and (0, 1) at the centre.
    """
    left = even.left * odd.left_slope - odd.left * even.left_slope
    right = even.right * odd.right_slope - odd.right * even.right_slope
    to_centre = (odd.left_slope / left, -odd.left / left, -even.left_slope / left, even.left / left)
    to_right = tuple(
        rescale * e for e in (even.right, odd.right, even.right_slope, odd.right_slope)
    )
    t11, t21 = _apply(to_right, to_centre[0], to_centre[2])
    t12, t22 = _apply(to_right, to_centre[1], to_centre[3])
    return Transfer(to_centre, (t11, t12, t21, t22), rescale**2 * right / left, rescale)


def riccati_of(rho: Array, transfer: Transfer, pinned: Array) -> tuple[Array, Riccati]:
    """Sweep ρ to the right. It is zero at x = 0, and starts from zero again after each pin."""

    def advance(rho: Array, row: list[Array]) -> tuple[Array, Array]:
        return (row[0] * rho + row[1]) / (row[2] * rho + row[3]), rho

    t11, t12, t21, t22 = transfer.across
    rows = [jnp.where(pinned, 0.0, t11), jnp.where(pinned, 0.0, t12), t21, t22]
    leaving, left_rho = lax.scan(advance, rho, rows)
    gain = 1 / (t21 * left_rho + t22)
    return leaving, Riccati(transfer, pinned, left_rho, (t11 * left_rho + t12) * gain, gain)


def sweep_right(gamma: Array, riccati: Riccati, forcing: Forcing) -> tuple[Array, Swept]:
    transfer, pinned, _, rho, gain = _for_columns(riccati, forcing.jump)
    particular = forcing.particular
    entry = forcing.jump - particular.left, forcing.slope_jump - particular.left_slope
    offset, slope_offset = _apply(transfer.across, *entry)
    offset += transfer.rescale * particular.right
    slope_offset += transfer.rescale * particular.right_slope

    factor, rise = transfer.determinant * gain, offset - rho * slope_offset
    leaving, left_gamma = _recur(
        gamma, jnp.where(pinned, 0.0, factor), jnp.where(pinned, forcing.pins, rise)
    )
    gamma = factor * left_gamma + rise
    pinned_slope = jnp.where(pinned, forcing.pins - gamma, 0.0) / jnp.where(pinned, rho, 1.0)
    slope_offset += transfer.across[2] * left_gamma
    return leaving, Swept(gamma, pinned_slope, slope_offset, left_gamma + entry[0], entry[1])


def far_slope(rho: Array, gamma: Array, far_rate: Array, inflow: Array | float = 0.0) -> Array:
    """Return the slope that starts the sweep back, where p = ρ p' + γ meets p' = -λ p + inflow."""
    return (inflow - far_rate * gamma) / (1 + far_rate * rho)


def sweep_left(slope: Array, riccati: Riccati, swept: Swept) -> tuple[Array, Joined]:
    transfer, pinned, left_rho, rho, gain = _for_columns(riccati, swept.gamma)
    leaving, next_slope = _recur(
        slope,
        jnp.where(pinned, 0.0, gain),
        (swept.pinned_slope - swept.slope_offset) * gain,
        reverse=True,
    )
    arriving = jnp.where(pinned, swept.pinned_slope, next_slope)
    left_slope = (arriving - swept.slope_offset) * gain
    left_value = left_rho * left_slope + swept.left_value
    centre = _apply(transfer.to_centre, left_value, left_slope + swept.left_slope)
    return leaving, Joined(*centre, rho * arriving + swept.gamma, arriving, next_slope - arriving)
