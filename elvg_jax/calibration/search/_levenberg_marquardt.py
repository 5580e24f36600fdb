"""The least-squares search of one maturity, for any `Loss`: Levenberg-Marquardt.

From the best θ so far, with the loss's gradient g and its Gauss-Newton curvature H, it tries

    θ - (H + damping I)⁻¹ g.

The damping falls after a trial that lowers the loss, and rises after one that does not. It takes
the place of the optimiser in the paper's Algorithm 1 (`Algo`). θ is [unknown].
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from elvg_jax.calibration.search._banded import Coupling, Tridiagonal
from elvg_jax.calibration.search._jacobian import Linearisation
from elvg_jax.calibration.search._problem import MAX_TRUNCATION, Loss, Trial
from elvg_jax.runtime._blocks import chosen

_MAX_STEPS = 200
_HOPELESS_DAMPING = 1e30
_NEAR_GAIN, _MIXING_DAMPING, _MOST_MIXED = 1e-2, 5e-3, 2.0


class _Best(NamedTuple):
    theta: Array
    trial: Trial
    coupling: Coupling
    truncation: Array


class LevenbergMarquardt(NamedTuple):
    """The state of the search."""

    best: _Best
    next_theta: Array
    move: Array  # from the best θ, before it was mixed with the one before
    is_mixed: Array
    damping: Array
    steps: Array
    accepted: Array  # whether the last trial is the best
    converged: Array
    goes_on: Array


def levenberg_marquardt_from(
    loss: Loss, log_v: Array, points: int, is_near: Array
) -> LevenbergMarquardt:
    """Start a search at log v. `is_near` says that this is the answer on earlier cells."""
    theta, zero, no = loss.theta(log_v), jnp.zeros(()), jnp.array(False)
    bands = Tridiagonal(*jnp.zeros((3, len(theta))))
    untried = Trial(zero, no, jnp.zeros(points), loss.blank_derivatives())
    best = _Best(theta, untried, Coupling(bands, bands), zero)
    damping = jnp.where(is_near, loss.near_damping, loss.first_damping)
    return LevenbergMarquardt(
        best, theta, jnp.zeros_like(theta), no, damping, jnp.zeros((), int), no, no, ~no
    )


def _mixed(move: Array, last_move: Array, last_step: Array) -> Array:
    """Apply Anderson's mixing to a move.

    Near a minimum that misses quotes, H lacks some curvature, and each move is a fixed share of the
    last. The mixed move goes to where that series would end.
    """
    change = move - last_move
    share = jnp.sum(change * move) / (jnp.sum(change**2) + 1e-300)
    return move - jnp.clip(share, -_MOST_MIXED, _MOST_MIXED) * (last_step + change)


def levenberg_marquardt_step(
    search: LevenbergMarquardt, loss: Loss, solved: Linearisation, truncated: Array
) -> LevenbergMarquardt:
    """Judge `next_theta`, at which the step was `solved`, and propose another."""
    trial = loss.trial(search.next_theta, solved)
    accepted = (trial.is_sound & (trial.value <= search.best.trial.value)) | (search.steps == 0)
    best = chosen(
        accepted, _Best(search.next_theta, trial, solved.coupling, truncated), search.best
    )
    raised = jnp.maximum(search.damping * 6, loss.least_damping)
    # Where a mixed move failed, the plain one is yet to be tried.
    raised = jnp.where(search.is_mixed, search.damping, raised)
    damping, steps = jnp.where(accepted, search.damping / 5, raised), search.steps + 1
    move, gain = loss.move(best.theta, best.trial, best.coupling, damping)

    # On cells that no longer suit v, polishing is wasted: they are about to be replaced.
    is_rough = best.truncation > MAX_TRUNCATION
    converged = gain < jnp.where(is_rough, loss.rough_gain, loss.last_gain)
    polished = gain < jnp.where(is_rough, loss.rough_gain, loss.polished_gain)
    goes_on = ~polished & (steps < _MAX_STEPS) & (damping < _HOPELESS_DAMPING)
    mixes = accepted & search.accepted & (gain < _NEAR_GAIN) & (damping < _MIXING_DAMPING)
    mixed = _mixed(move, search.move, best.theta - search.best.theta)
    next_theta = best.theta + jnp.where(mixes, mixed, move)
    return LevenbergMarquardt(
        best, next_theta, move, mixes, damping, steps, accepted, converged, goes_on
    )
