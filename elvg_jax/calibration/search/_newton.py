"""The exact fit of one maturity: Newton's method on the paper's nonlinear system, `finSystem`.

The paper's unknowns are v and two constants of integration an interval. Continuity and the quoted
prices fix the constants, which leaves one equation a quote:

    F_i(θ) = p'(x_i+) - p'(x_i-) = 0,    with p pinned to the quoted price at every x_i.

F and θ are [quote]. F_i feels only θ_i and its two neighbours, so ∂F/∂θ is tridiagonal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from elvg_jax.calibration.search._banded import Tridiagonal
from elvg_jax.calibration.search._jacobian import Linearisation, Stencil, Unknowns
from elvg_jax.calibration.search._problem import MAX_TRUNCATION, Equation, Setup
from elvg_jax.model.equation._step import Pins
from elvg_jax.runtime._blocks import pick
from elvg_jax.special._log import log

_MAX_STEPS = 40
_LAST_STEP, _ROUGH_STEP = 2e-5, 3e-2  # in log v; the error after a step is about its square
_ROUNDING = 1e-14
_HIGHEST = 30.0  # log v over the prior's, past which no root is in reach


class PinnedSystem(NamedTuple):
    """Where the quotes lie among the cells, and their prices."""

    quoted: Unknowns
    stencil: Stencil
    pins: Pins


def pinned_system(equation: Equation) -> PinnedSystem:
    quoted = equation.setup.problem.quoted
    assert quoted is not None
    stencil, by_knot = equation.stencil(quoted), pick(equation.setup.log_prices, quoted.lower)
    return PinnedSystem(
        quoted, stencil, Pins(stencil.pinned, pick(by_knot, stencil.shares.knots[1]))
    )


def under_previous(equation: Equation, stencil: Stencil) -> Array:
    """Flag the quotes that no v can reach, because the maturity before is already worth more.

    At one forward moneyness p(x) >= p_previous(b0 x) / b0, which its tangent at x bounds below.
    """
    setup, previous, cell = equation.setup, equation.previous, stencil.cell
    tangent = (
        previous.edge_value[cell] - setup.drift.b1 * setup.problem.x * previous.edge_slope[cell]
    )
    log_floor = jnp.log(tangent / setup.drift.b0) - previous.depth[cell + 1]
    return stencil.reached & (log_floor >= setup.log_prices)


class Newton(NamedTuple):
    """The state of the search."""

    log_v: Array  # [knot]
    steps: Array
    last_step: Array  # the count of steps at which it gives up
    converged: Array
    goes_on: Array
    truncation: Array  # of the series, at the last step


def newton_from(log_v: Array, wanted: Array, steps: Array) -> Newton:
    return Newton(log_v, steps, steps + _MAX_STEPS, jnp.array(False), wanted, jnp.zeros(()))


def newton_move(jacobian: Tridiagonal, mismatch: Array) -> Array:
    """Return Newton's move of θ. The mismatch is nearly linear in 1/v, so it steps in 1/v."""
    return -log(1 - jnp.clip(jacobian.solve(-mismatch), -4.0, 0.85))


def newton_step(
    newton: Newton, quoted: Unknowns, solved: Linearisation, setup: Setup, truncated: Array
) -> Newton:
    """Take one Newton step. `solved` is the equation solved with pins at the search's log v."""
    step, (cell, reached, *_), joined = solved.step, solved.stencil, solved.step.solution.joined
    mismatch = jnp.where(reached, pick(joined.mismatch, cell), 0.0)
    value, slope = pick(joined.edge_value, cell), pick(joined.edge_slope, cell)
    size = jnp.abs(slope) + value / pick(step.riccati.rho, cell)
    at_rounding = jnp.all(jnp.abs(mismatch) <= _ROUNDING * size)
    move = jnp.where(at_rounding, 0.0, newton_move(solved.coupling.in_theta, mismatch))
    # On cells that no longer suit v, polishing is wasted: they are about to be replaced.
    enough = jnp.where(truncated > MAX_TRUNCATION, _ROUGH_STEP, _LAST_STEP)
    return moved(newton._replace(truncation=truncated), quoted.interpolate(move), setup, enough)


def moved(newton: Newton, change: Array, setup: Setup, enough: Array | float) -> Newton:
    """Apply this change of log v to the search, which converges if it is under `enough`."""
    log_v, steps = newton.log_v + change, newton.steps + 1
    theta = log_v - setup.prior.log_v
    in_reach = jnp.all((theta > setup.floor) & (theta < _HIGHEST))
    converged = jnp.all(jnp.abs(change) < enough) & in_reach
    goes_on = ~converged & in_reach & (steps < newton.last_step)
    return newton._replace(log_v=log_v, steps=steps, converged=converged, goes_on=goes_on)
