"""The exact fit of one maturity: Newton's method on the paper's `finSystem`.

Pinning the quoted prices fixes the constants of integration. What remains is one mismatch of
slopes a quote, which feels only its own v and its two neighbours'.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from elvg_jax.calibration._banded import Tridiagonal
from elvg_jax.calibration._jacobian import Stencil
from elvg_jax.calibration._market import Targets
from elvg_jax.calibration._problem import Term
from elvg_jax.calibration._rounds import MAX_TRUNCATION
from elvg_jax.calibration._ties import Ties
from elvg_jax.model._step import Pins, Step
from elvg_jax.runtime._blocks import pick
from elvg_jax.special._log import log

_MAX_STEPS = 40
_LAST_STEP, _ROUGH_STEP = 2e-5, 3e-2  # in log v; what a step leaves is about its square
_ROUNDING = 1e-14
_LOWEST, _HIGHEST = -16.0, 30.0  # log v over the prior's, past which no root is in reach


class Newton(NamedTuple):
    log_v: Array
    steps: Array
    last_step: Array  # the count of steps at which it gives up
    converged: Array
    goes_on: Array
    truncation: Array

    def moved(self, change: Array, prior: Array, truncated: Array) -> "Newton":
        log_v, steps = self.log_v + change, self.steps + 1
        # On cells that no longer suit v, polishing is wasted: the next round has new ones.
        enough = jnp.where(truncated > MAX_TRUNCATION, _ROUGH_STEP, _LAST_STEP)
        converged = jnp.all(jnp.abs(change) < enough)
        in_reach = jnp.all((log_v > prior + _LOWEST) & (log_v < prior + _HIGHEST))
        goes_on = ~converged & in_reach & (steps < self.last_step)
        return Newton(log_v, steps, self.last_step, converged, goes_on, truncated)


def newton_from(log_v: Array, wanted: Array, steps: Array) -> Newton:
    return Newton(log_v, steps, steps + _MAX_STEPS, jnp.array(False), wanted, jnp.zeros(()))


def under_previous(term: Term, stencil: Stencil, targets: Targets) -> Array:
    """Which quotes no v can reach, because the maturity before is already worth more.

    At one forward moneyness p(x) >= p_previous(b0 x) / b0, which its tangent at x bounds below.
    """
    previous, drift, cell = term.previous, term.drift, stencil.cell
    floor = (
        previous.edge_value[cell] - drift.b1 * targets.x * previous.edge_slope[cell]
    ) / drift.b0
    return stencil.reached & (jnp.log(floor) - previous.depth[cell + 1] >= targets.log_value)


def pins_of(ties: Ties, stencil: Stencil, targets: Targets) -> Pins:
    return Pins(stencil.pinned, pick(pick(targets.log_value, ties.lower), stencil.shares.knots[1]))


def newton_change(stencil: Stencil, step: Step, jacobian: Tridiagonal) -> Array:
    """Of each quote's log v, after a step that was solved with pins."""
    cell, joined = stencil.cell, step.solution.joined
    mismatch = jnp.where(stencil.reached, pick(joined.mismatch, cell), 0.0)
    value, slope, rho = (
        pick(f, cell) for f in (joined.edge_value, joined.edge_slope, step.chain.rho)
    )
    size = jnp.abs(slope) + value / rho
    at_rounding = jnp.all(jnp.abs(mismatch) <= _ROUNDING * size)
    # The mismatch is close to linear in 1/v, so take the step in that.
    return jnp.where(at_rounding, 0.0, -log(1 - jnp.clip(jacobian.solve(-mismatch), -4.0, 0.85)))
