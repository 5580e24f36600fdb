"""The exact fit of one maturity: Newton's method on the paper's `finSystem`.

Pinning the quoted prices fixes the constants of integration. What remains is one mismatch of
slopes a quote, which feels only its own v and its two neighbours'.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from elvg_jax.calibration._jacobian import mismatch_jacobian
from elvg_jax.calibration._market import Targets
from elvg_jax.calibration._problem import Term
from elvg_jax.calibration._rounds import MAX_TRUNCATION
from elvg_jax.model._series import truncation
from elvg_jax.model._step import Pins

_MAX_STEPS = 40
_LAST_STEP, _ROUGH_STEP = 2e-5, 3e-2  # in log v; what a step leaves is about its square
_ROUNDING = 1e-14
_LOWEST, _HIGHEST = -16.0, 30.0  # log v over the prior's, past which no root is in reach


class Newton(NamedTuple):
    log_v: Array
    steps: Array
    converged: Array
    lost: Array
    truncation: Array


def under_previous(term: Term, targets: Targets) -> Array:
    """Which quotes no v can reach, because the maturity before is already worth more.

    At one forward moneyness p(x) >= p_previous(b0 x) / b0, which its tangent at x bounds below.
    """
    previous, drift, ties = term.previous, term.drift, term.problem.quoted
    cell = term.cell_before(ties)
    floor = (
        previous.edge_value[cell] - drift.b1 * targets.x * previous.edge_slope[cell]
    ) / drift.b0
    return ties.used & (jnp.log(floor) - previous.depth[cell + 1] >= targets.log_value)


def _newton_step(term: Term, pins: Pins, cell: Array, log_v: Array) -> tuple[Array, Array, Array]:
    """The change of each quote's log v, whether it is the last needed, and the truncation."""
    ties = term.problem.quoted
    step = term.solve(log_v, pins)
    mismatch = jnp.where(ties.used, step.joined.mismatch[cell], 0.0)
    change = mismatch_jacobian(term, ties, cell, log_v, step).solve(-mismatch[:, None])[:, 0]
    size = (
        jnp.abs(step.joined.edge_slope[cell]) + step.joined.edge_value[cell] / step.chain.rho[cell]
    )
    at_rounding = jnp.all(jnp.abs(mismatch) <= _ROUNDING * size)
    # The mismatch is close to linear in 1/v, so take the step in that.
    change = jnp.where(at_rounding, 0.0, -jnp.log1p(-jnp.clip(change, -4.0, 0.85)))
    # On cells that no longer suit v, polishing is wasted: the next round has new ones.
    truncated = truncation(step.layer.coefficients)
    enough = jnp.where(truncated > MAX_TRUNCATION, _ROUGH_STEP, _LAST_STEP)
    return change, jnp.max(jnp.abs(change)) < enough, truncated


def fit_exactly(term: Term, targets: Targets, prior: Array, start: Array, wanted: Array) -> Newton:
    """Move log v from `start` until every quote is met. It does nothing unless `wanted`."""
    ties = term.problem.quoted
    cell = term.cell_before(ties)
    pins = Pins(term.marks(cell), jnp.zeros(term.pieces.shape).at[cell].set(targets.log_value))

    def improve(state: Newton) -> Newton:
        change, converged, truncated = _newton_step(term, pins, cell, state.log_v)
        log_v = state.log_v + ties.spread(change)
        in_reach = jnp.all((log_v > prior + _LOWEST) & (log_v < prior + _HIGHEST))
        return Newton(log_v, state.steps + 1, converged, ~in_reach, truncated)

    return lax.while_loop(
        lambda state: ~state.converged & ~state.lost & (state.steps < _MAX_STEPS),
        improve,
        Newton(start, jnp.zeros((), int), jnp.array(False), ~wanted, jnp.zeros(())),
    )
