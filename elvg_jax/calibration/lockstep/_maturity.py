"""Newton's method on one maturity of many scenarios, and then the prices that it has found.

The equations and the moves are those of `search/_newton.py`. A scenario that has converged keeps
its answer while the others go on, so no answer depends on the other scenarios.

Each scenario has one lane. Its arrays are [lane, ...], and those on its cells are [cell, lane].
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax._arrays import after, before
from elvg_jax.calibration.search._banded import Tridiagonal
from elvg_jax.calibration.search._jacobian import Shares, changes_of, shares_of
from elvg_jax.calibration.search._newton import Newton, moved, newton_from, newton_move
from elvg_jax.calibration.search._problem import Setup
from elvg_jax.model.equation._coefficients import Segments, local_rates
from elvg_jax.model.equation._lanes import (
    LaneEquation,
    LaneSource,
    Slopes,
    Sweeps,
    swept_right,
    with_slopes,
)
from elvg_jax.model.equation._mesh import cells_of
from elvg_jax.model.equation._series import Cells
from elvg_jax.runtime._blocks import chosen, columns, map_blocks, pick, row_of

_MAX_STEPS = 12  # all scenarios wait for the slowest, so a slow one is left to the general search
_LAST_STEP = 1e-4  # in log v. It leaves about 1e-10 of vol, which the last solve checks
# How much an error at the last of Newton's cells must decay by the last quote, in powers of e.
_DAMPING = 23.0
_CELLS_AT_ONCE = 8


class LaneCells(NamedTuple):
    """Each scenario's own cells. Those past its last have no width."""

    left: Array
    right: Array
    pieces: Array  # of this maturity's v
    used: Array  # the most cells that any scenario has


def _on_cells(function: Callable[..., Any], scenario: Any, on_cells: Any, count: Array) -> Any:
    """Call `function(scenario, *on_cells)` on the first `count` cells of each scenario."""
    each: Any = jax.vmap(jax.vmap(lambda scenario, given: function(scenario, *given)), (None, 0))
    return map_blocks(lambda block: each(scenario, block), on_cells, count, _CELLS_AT_ONCE)


def _cells_of(segments: Segments, left: Array, right: Array, piece: Array) -> Cells:
    return cells_of(left, right, piece, segments)


def equation_of(setup: Setup, log_v: Array, mesh: LaneCells, source: LaneSource) -> LaneEquation:
    """Return the equation of every scenario, without pins."""
    cells = _on_cells(_cells_of, jax.vmap(Setup.segments)(setup, log_v), mesh[:3], mesh.used)
    no_pins = jnp.zeros(mesh.left.shape, bool), jnp.zeros_like(mesh.left)
    return LaneEquation(cells, mesh.left == 1, setup.drift, source, *no_pins, mesh.used)


def cells_before_quotes(setup: Setup, mesh: LaneCells) -> Array:
    """Return the cell whose right edge is each quote's knot, [lane, quote]."""
    unknowns = setup.problem.unknowns
    return jax.vmap(type(unknowns).cell_before, (0, 1))(unknowns, mesh.pieces)


def _last_cell(
    setup: Setup, log_v: Array, mesh: LaneCells, source: LaneSource, first: Array
) -> Array:
    """Return the cell at which a price of zero can stand for the far boundary condition.

    No quote would feel the difference there, though a surface's cells go much further. `first` is
    the cell after each scenario's last quote.
    """
    segments, drift = jax.vmap(Setup.segments)(setup, log_v), setup.drift

    def extend(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cell, wanted, last = state
        centre, h, v, _ = jax.vmap(_cells_of)(segments, *row_of(mesh[:3], cell))
        decay, grow = local_rates(centre, v, drift.b0, drift.b1)
        # A price falls no faster than that of the maturity before.
        value, change = source.on(cell, 2)
        fall = jnp.where(value * decay * h > -change, -change / value, decay * h)
        damping = jnp.where(cell >= first, 2 * (grow * h + fall), 0.0)
        return cell + 1, wanted - damping, jnp.where(wanted > 0, cell, last)

    start = first.min(), _DAMPING + setup.extra_damping, first
    last: Array = lax.while_loop(
        lambda state: (state[0] < mesh.used) & jnp.any(state[1] > 0), extend, start
    )[2]
    return last


def _placed(scenario: tuple[Setup, Array], *cell: Array) -> tuple[Array, Array, Shares]:
    """Return whether the cell ends at a quote, that quote's price, and how v follows θ on it."""
    problem, prices = scenario[0].problem, scenario[1]
    pinned, shares = shares_of(problem.knots, problem.knot_count, problem.unknowns, *cell)
    return pinned, pick(prices, shares.knots[1]), shares


def _improved(newton: Newton, setup: Setup, cell: Array, slopes: Array) -> Newton:
    """Take one Newton step for one scenario, whose `slopes` are [cell, number]."""
    used, first = setup.problem.unknowns.used, before(cell + 1)
    arriving, leaving = (Slopes(*columns(pick(slopes, index))) for index in (first, cell + 1))
    jacobian = Tridiagonal(
        jnp.where(used, -arriving.next_by_left, 0.0),
        jnp.where(used, leaving.by_left - arriving.next_by_right, 1.0),
        jnp.where(used, leaving.by_right, 0.0),
    )
    mismatch = jnp.where(used, Slopes(*columns(pick(slopes, cell))).mismatch, 0.0)
    change = setup.problem.unknowns.interpolate(newton_move(jacobian, mismatch))
    return chosen(newton.goes_on, moved(newton, change, setup, _LAST_STEP), newton)


def roots(
    setup: Setup, start: Array, wanted: Array, mesh: LaneCells, source: LaneSource, sweeps: Sweeps
) -> tuple[Newton, Sweeps]:
    """Run Newton's method from log v = `start`, for the scenarios that are `wanted`.

    Each quote has one unknown.
    """
    quote_cells = cells_before_quotes(setup, mesh)
    last = _last_cell(setup, start, mesh, source, quote_cells[:, -1] + 1)
    mesh = mesh._replace(used=jnp.where(wanted, last + 1, 0).max())
    prices = jax.vmap(pick)(jnp.exp(setup.log_prices), setup.problem.unknowns.lower)
    on_cells = *mesh[:3], after(mesh.pieces)
    pinned, pins, shares = _on_cells(_placed, (setup, prices), on_cells, mesh.used)
    is_last = jnp.arange(len(pinned))[:, None] == last[None]
    pinned, pins = pinned | is_last, jnp.where(is_last, 0.0, pins)

    def iterate(state: tuple[Newton, Sweeps]) -> tuple[Newton, Sweeps]:
        newton, sweeps = state
        equation = equation_of(setup, newton.log_v, mesh, source)._replace(pinned=pinned, pins=pins)
        given = shares, equation.cells.v0
        changes = _on_cells(changes_of, jnp.exp(newton.log_v), given, mesh.used)
        sweeps = with_slopes(equation, changes, swept_right(equation, sweeps)[0])
        improved = jax.vmap(_improved, (0, 0, 0, 1))
        return improved(newton, setup, quote_cells, sweeps.leftwards), sweeps

    first = jax.vmap(newton_from)(start, wanted, jnp.zeros(len(start), int))
    first = first._replace(last_step=first.steps + _MAX_STEPS)
    return lax.while_loop(lambda state: state[0].goes_on.any(), iterate, (first, sweeps))
