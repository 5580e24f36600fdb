"""The linear algebra of the searches, in time linear in the unknowns and without LAPACK.

Newton's method solves one tridiagonal system. In least squares the Jacobian of the log prices P in
θ is dense, but it is -B⁻¹ A for two tridiagonal matrices. So a step is the banded problem

    min  ½ (δθ, δP)ᵀ H (δθ, δP) + gᵀ δθ    subject to    A δθ + B δP = 0.

Each band is an array, [unknown].
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from elvg_jax._arrays import after, before


class Tridiagonal(NamedTuple):
    """A tridiagonal matrix, by rows."""

    lower: Array
    diagonal: Array
    upper: Array

    @property
    def transposed(self) -> "Tridiagonal":
        return Tridiagonal(before(self.upper), self.diagonal, after(self.lower))

    def times(self, values: Array) -> Array:
        return self.lower * before(values) + self.diagonal * values + self.upper * after(values)

    def solve(self, right: Array) -> Array:
        """Solve for this right-hand side by Thomas's algorithm."""

        def down(above: Array, row: Array) -> tuple[Array, Array]:
            pivot = row[1] - row[0] * above[0]
            reduced = jnp.stack([row[2], row[3] - row[0] * above[1]]) / pivot
            return reduced, reduced

        def up(below: Array, row: Array) -> tuple[Array, Array]:
            return (row[1] - row[0] * below,) * 2

        _, reduced = lax.scan(down, jnp.zeros(2), jnp.stack([*self, right], axis=1))
        return lax.scan(up, jnp.zeros(()), reduced, reverse=True)[1]


def symmetric(diagonal: Array, upper: Array) -> Tridiagonal:
    return Tridiagonal(before(upper), diagonal, upper)


class Curvature(NamedTuple):
    """A Hessian in θ and the log prices. The tuples are a diagonal and those above it."""

    in_theta: tuple[Array, Array, Array]
    mixed: Tridiagonal  # a row for each θ
    in_prices: tuple[Array, Array]


class Coupling(NamedTuple):
    """A δθ + B δP = 0, which ties the log prices P at the unknowns' knots to θ."""

    in_theta: Tridiagonal
    in_prices: Tridiagonal

    def pulled_back(self, gradient: Array) -> Array:
        """Convert a gradient in P to one in θ."""
        return -self.in_theta.transposed.times(self.in_prices.transposed.solve(gradient))

    def minimum(self, curvature: Curvature, gradient: Array, size: Array) -> tuple[Array, Array]:
        """Return the δθ and δP that minimise a quadratic with this curvature and gradient in θ.

        Entries past `size` are zero. With a multiplier λ for the coupling, the equations are
        symmetric and banded. They are eliminated one knot's (θ, P, λ) at a time.
        """
        (a, b), (theta, mixed, price), zero = self, curvature, jnp.zeros_like(gradient)
        # The columns are this knot's three, the next one's three, θ after that, and the right side.
        rows = [
            [theta[0], mixed.diagonal, a.diagonal, theta[1], mixed.upper, after(a.lower)],
            [mixed.diagonal, price[0], b.diagonal, after(mixed.lower), price[1], after(b.lower)],
            [a.diagonal, b.diagonal, zero, a.upper, b.upper, zero],
        ]
        entries = [*rows[0], theta[2], -gradient, *rows[1], zero, zero, *rows[2], zero, zero]
        moves = _solve_blocks(jnp.stack(entries).T.reshape(-1, 3, 8), size)
        return moves[:, 0], moves[:, 1]


def _product(left: Array, right: Array) -> Array:
    """Return leftᵀ right, for matrices of three rows."""
    parts = [left[row, :, None] * right[row, None, :] for row in range(3)]
    return parts[0] + parts[1] + parts[2]


def _inverse(block: Array) -> Array:
    """Invert a symmetric 3 × 3 block by cofactors, which need no pivot and ignore its scaling."""
    (a, b, c), (_, d, e), (_, _, f) = block
    first = d * f - e * e, c * e - b * f, b * e - c * d
    rest = a * f - c * c, b * c - a * e, a * d - b * b
    cofactors = jnp.stack([*first, first[1], *rest[:2], first[2], *rest[1:]]).reshape(3, 3)
    return cofactors / (a * first[0] + b * first[1] + c * first[2])


def _solve_blocks(rows: Array, size: Array) -> Array:
    def widened(part: Array) -> Array:
        return jnp.concatenate([part[:, :4], jnp.zeros((len(part), 3)), part[:, 4:]], axis=1)

    def eliminate(knot: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        block, pending, solved = state
        reduced = _product(_inverse(block[:, :3]), block[:, 3:])
        update = _product(block[:, 3:7], reduced)
        # What this knot leaves to the θ two knots on waits for one turn.
        waiting = lax.pad(pending[None], 0.0, [(0, 2, 0), (0, 0, 6)])
        following = rows[knot + 1] - widened(update[:3]) - waiting
        return following, update[3, 3:], solved.at[knot].set(reduced)

    def substitute(count: Array, moves: Array) -> Array:
        knot = size - 1 - count
        ahead = lax.dynamic_slice_in_dim(moves, 3 * knot + 3, 4)
        move = solved[knot, :, 4] - jnp.sum(solved[knot, :, :4] * ahead[None], axis=1)
        return lax.dynamic_update_slice_in_dim(moves, move, 3 * knot, 0)

    start = rows[0], jnp.zeros(2), jnp.zeros((len(rows), 3, 5))
    solved = lax.fori_loop(0, size, eliminate, start)[2]
    return lax.fori_loop(0, size, substitute, jnp.zeros(3 * len(rows) + 6))[:-6].reshape(-1, 3)
