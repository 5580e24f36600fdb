"""The exact Jacobians of every fit, which are tridiagonal once prices are pinned at the unknowns.

With the log prices P pinned at the unknowns' knots, the solution between two pins feels only four
numbers: θ and P at the pin on each side. So the mismatch of slopes F has tridiagonal Jacobians

    A = ∂F/∂θ,    B = ∂F/∂P,

and four tangent solves give every entry, however many pins there are. A tangent obeys the step's
own equation, with the source δv p''. Newton's method needs A. A step without pins has F = 0, so
its prices move by δP = -B⁻¹ A δθ, which serves least squares.

These are the derivatives that `jax.jacfwd` gives of `slope_mismatch`, at a fraction of the cost.
"""

from math import factorial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray, after, array_module, before
from elvg_jax.calibration.search._banded import Coupling, Tridiagonal
from elvg_jax.model.equation._mesh import used_cells
from elvg_jax.model.equation._series import (
    TERMS,
    Change,
    Ends,
    end_sums,
    ends_from,
    expand,
    tangent_series,
    truncation,
    value_at,
)
from elvg_jax.model.equation._step import Series, Step, swept_left
from elvg_jax.model.equation._sweep import (
    Forcing,
    Joined,
    Riccati,
    far_slope,
    riccati_of,
    sweep_right,
)
from elvg_jax.runtime._blocks import (
    columns,
    count_below,
    largest,
    map_blocks,
    pick,
    scan_blocks,
    side_by_side,
)
from elvg_jax.special._log import log


class Unknowns(NamedTuple):
    """Which knots are unknowns. The others follow, linear between them and flat beyond."""

    knot: AnyArray  # [unknown], padded with the last
    size: AnyArray
    lower: AnyArray  # [knot], the unknown at or below it
    weight: AnyArray  # [knot], the interpolation weight of the unknown above it

    @property
    def used(self) -> Array:
        return jnp.arange(self.knot.shape[-1]) < self.size

    def interpolate(self, theta: Array) -> Array:
        """Return W θ, which interpolates values at the unknowns to all knots."""
        upper = jnp.minimum(self.lower + 1, self.size - 1)
        return (1 - self.weight) * pick(theta, self.lower) + self.weight * pick(theta, upper)

    def on_knots(self, x: AnyArray) -> "Unknowns":
        """Return these unknowns with the weights for knots at x. Arrays have a row a maturity."""
        xp, rows = array_module(self, x), np.arange(len(x))[:, None]
        upper = xp.minimum(self.lower + 1, self.size[:, None] - 1)
        below, above = (pick(x, (rows, pick(self.knot, (rows, n)))) for n in (self.lower, upper))
        inner = (x > below) & (above > below)
        return self._replace(weight=inner * (x - below) / xp.where(inner, above - below, 1.0))

    def taken_from(self, at_knots: Array) -> Array:
        """Pick the unknowns' values out of those at all knots, with zeros for padding."""
        return jnp.where(self.used, pick(at_knots, self.knot), 0.0)

    def cell_before(self, pieces: Array) -> Array:
        """Return, for each unknown, the cell whose right edge is its knot."""
        return count_below(pieces, self.knot + 1) - 1


class Shares(NamedTuple):
    """How v on each cell follows the unknowns. Pairs are for the knots (left, right) of it."""

    knots: tuple[Array, Array]
    weights: tuple[Array, Array]  # those knots' weights in v at the cell's centre
    tilt: Array  # half the cell's width, over the distance between those knots
    following: tuple[Array, Array]  # the part of their log v that the unknown on the right moves


class Stencil(NamedTuple):
    """Where the unknowns lie among the cells."""

    cell: Array  # the cell before each unknown's knot
    reached: Array  # whether the unknown is real, not padding, and the cells go past it
    pinned: Array  # whether a cell ends at an unknown's knot
    shares: Shares


class Tangents(NamedTuple):
    """The solution's derivatives in θ at the left pin and the right one, and then in P at each."""

    joined: Joined  # [cell, direction]
    changes: tuple[Change, Change]
    truncation: Array  # of the step's own series


class Linearisation(NamedTuple):
    """A solved step with its derivatives."""

    step: Step
    stencil: Stencil
    coupling: Coupling  # A and B
    tangents: Tangents


def shares_of(
    knots: Array, count: Array, unknowns: Unknowns, *cells: Array
) -> tuple[Array, Shares]:
    """Return whether each cell ends at an unknown's knot, and its `Shares`.

    `cells` holds the left edges, the right edges, the cells' pieces of v and the next cells'
    pieces.
    """
    start, end, piece, next_piece = cells
    left, right = jnp.clip(piece - 1, 0, count - 1), jnp.minimum(piece, count - 1)
    low, high = pick(knots, left), pick(knots, right)
    centre, inner = (start + end) / 2, right > left
    width = jnp.where(inner, high - low, jnp.inf)
    weights = jnp.where(inner, (high - centre) / width, 1.0), (centre - low) / width
    before_all = piece <= unknowns.knot[0]
    before_one = (pick(unknowns.knot, pick(unknowns.lower, right)) == right) & (piece < count)
    following = (
        jnp.where(before_all, 1.0, pick(unknowns.weight, left)),
        jnp.where(before_all | before_one, 1.0, pick(unknowns.weight, right)),
    )
    shares = Shares((left, right), weights, (end - start) / (2 * width), following)
    return before_one & (next_piece > piece), shares


def stencil_of(
    knots: Array, count: Array, unknowns: Unknowns, edges: Array, pieces: Array
) -> Stencil:
    knots, unknowns, edges = lax.stop_gradient((knots, unknowns, edges))
    given = edges[:-1], edges[1:], pieces, after(pieces)
    return Stencil(
        unknowns.cell_before(pieces),
        unknowns.used & (unknowns.knot < pieces[-1]),
        *map_blocks(
            lambda block: shares_of(knots, count, unknowns, *block), given, used_cells(edges)
        ),
    )


def changes_of(v: Array, shares: Shares, v0: Array) -> tuple[Change, Change]:
    """Return how v changes on each cell as log v moves at the unknown on its left, and right."""
    (knots, weights, tilt, following), inverse = shares, 1 / v0

    def change(left_share: Array, right_share: Array) -> Change:
        left, right = pick(v, knots[0]) * left_share, pick(v, knots[1]) * right_share
        level = weights[0] * left + weights[1] * right
        return Change(level * inverse, tilt * (right - left) * inverse)

    return change(1 - following[0], 1 - following[1]), change(*following)


def _tangents_of(step: Step, stencil: Stencil, v: Array) -> Tangents:
    def expanded(worst: Array, block: tuple[Array, Shares, Series]) -> tuple[Array, Any]:
        v0, shares, series = block
        changes, terms = changes_of(v, shares, v0), series.terms()
        sums = [
            s for change in changes for s in end_sums(tangent_series(series.rule, terms, change))
        ]
        outer = (terms[n] * (1 / factorial(n)) for n in (1, 2, TERMS - 2, TERMS - 1))
        return jnp.maximum(worst, largest(truncation(*outer))), (changes, side_by_side(sums))

    cells, joined, pinned = step.solution.cells, step.solution.joined, stencil.pinned
    truncated, (changes, sums) = scan_blocks(
        expanded, jnp.zeros(()), (cells.v0, stencil.shares, step.series), step.used
    )

    def rightwards(entering: tuple[Array, Array], block: Any) -> tuple[Any, Any]:
        left_price, price, pinned, h, sums, transfer = block
        ends = [ends_from(columns(one), 0.0, 0.0, h) for one in jnp.split(sums, 2, axis=1)]
        zero = jnp.zeros_like(price)
        forcing = Forcing(
            Ends(*(side_by_side([*pair, zero, zero]) for pair in zip(*ends, strict=True))),
            side_by_side([zero, zero, left_price, -left_price]),
            jnp.zeros((len(price), 4)),
            side_by_side([zero, zero, zero, price]),
        )
        rho, riccati = riccati_of(entering[0], transfer, pinned)
        gamma, swept = sweep_right(entering[1], riccati, forcing)
        return (rho, gamma), (riccati[1:], swept)

    prices, transfer = jnp.where(pinned, joined.edge_value, 0.0), step.riccati.transfer
    (rho, gamma), (rest, swept) = scan_blocks(
        rightwards,
        (jnp.zeros(()), jnp.zeros(4)),
        (before(prices), prices, pinned, cells.half_width, sums, transfer),
        step.used,
    )
    # The far condition is held fixed: the cells reach far enough to damp it.
    slope = far_slope(rho, gamma, step.wing_rate)
    moved = swept_left(slope, Riccati(transfer, *rest), swept, step.used)
    return Tangents(moved, changes, truncated)


def _bands(stencil: Stencil, tangents: Tangents, left: int) -> Tridiagonal:
    """Build a Jacobian from the tangent numbered `left` and the next one.

    Rows that the cells do not reach are those of the identity.
    """
    arriving = pick(tangents.joined.edge_slope, stencil.cell)
    leaving = arriving + pick(tangents.joined.mismatch, stencil.cell)
    return Tridiagonal(
        jnp.where(stencil.reached, -arriving[:, left], 0.0),
        jnp.where(stencil.reached, leaving[:, left] - arriving[:, left + 1], 1.0),
        jnp.where(stencil.reached, leaving[:, left + 1], 0.0),
    )


def linearised(stencil: Stencil, log_v: Array, step: Step) -> Linearisation:
    """Return the step with its derivatives.

    A step that was solved without pins is treated as pinned at its own prices.
    """
    tangents = _tangents_of(step, stencil, jnp.exp(log_v))
    coupling = Coupling(_bands(stencil, tangents, 0), _bands(stencil, tangents, 2))
    return Linearisation(step, stencil, coupling, tangents)


def prices_and_slopes(
    solved: Linearisation, cell: Array, t: Array, count: Array
) -> tuple[Array, Array]:
    """Return log p at the first `count` points, and its derivatives, [point, 4].

    Those are in θ and in P at the pin on each side.
    """
    step, tangents = solved.step, solved.tangents

    def values_at(block: tuple[Array, Array]) -> Array:
        cell, t = block
        given = step.series, tangents.changes, step.solution.cells.half_width
        cell_series, changes, h = jax.tree.map(lambda field: pick(field, (..., cell)), given)
        rule, terms, zero = cell_series.rule, cell_series.terms(), jnp.zeros_like(t)
        basis = expand(rule, zero + 1, zero), expand(rule, zero, h)
        forced = (tangent_series(rule, terms, change) for change in changes)
        return side_by_side([value_at(series, t) for series in (terms, *basis, *forced)])

    def combined(block: tuple[Array, Array]) -> tuple[Array, Array]:
        cell, (value, even, odd), forced = block[0], block[1][:3], block[1][3:]
        joined = tangents.joined
        free = even[:, None] * pick(joined.value, cell) + odd[:, None] * pick(joined.slope, cell)
        slopes = (free + jnp.pad(forced.T, [(0, 0), (0, 2)])) / value[:, None]
        return log(value) - pick(step.solution.depth, cell), slopes

    values = map_blocks(values_at, (cell, t), count)
    read: tuple[Array, Array] = map_blocks(combined, (cell, values.T), count)
    return read
