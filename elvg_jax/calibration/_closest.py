"""The closest fit of one maturity: Levenberg-Marquardt on θ, log v over the prior's.

With n quotes whose errors in vol are e, it minimises

    n/2 log(mean e² + floor²) + roughness(θ).

The logarithm lets the quotes set their own noise level: smoothness may cost a few percent of
whatever error they force, and next to nothing where they can be met.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from elvg_jax._arrays import AnyArray, array_module
from elvg_jax.calibration._banded import Coupling, Curvature, Tridiagonal, symmetric
from elvg_jax.calibration._market import Targets
from elvg_jax.calibration._prior import Prior
from elvg_jax.calibration._problem import CEILING, QUOTE, Problem, Term
from elvg_jax.calibration._rounds import MAX_TRUNCATION

_MAX_STEPS = 200
_LAST_GAIN, _ROUGH_GAIN = 1e-9, 1e-2  # of the objective
_POLISHED_GAIN = 1e-13  # under ceilings, whose push the Greeks need to several digits
_MAX_MOVE, _BEND = 2.0, 0.5
_CEILING_WEIGHT = 0.03
_FLOOR_NEAR_ROOT, _LOOSER_NEAR_ROOT = 1e-6, 2.0
# A tiny v needs many cells and buys little, so below `_LOW` θ is held more tightly.
_LOW, _WANDER_LOW = -3.0, 4.0
_WANDER_HIGH, _BULK = 0.3, 2.0  # above `Problem.highest`, within about so many deviations


class _Model(NamedTuple):
    """The objective and its quadratic model at one θ."""

    theta: Array
    objective: Array
    gradient: Array
    coupling: Coupling
    in_theta: Array  # the curvature beside the roughness's
    in_prices: Array
    truncation: Array


class Search(NamedTuple):
    best: _Model
    trial: Array
    damping: Array
    steps: Array
    converged: Array
    goes_on: Array


class Objective(NamedTuple):
    problem: Problem
    aims: Targets
    prior: Array  # log v
    roughness: Tridiagonal
    highest: Array  # θ

    def log_v(self, theta: Array) -> Array:
        return self.prior + self.problem.free.spread(theta)

    def errors(self, prices: Array) -> tuple[Array, Array]:
        """The errors in vol, to first order in the log prices, and their slopes in those."""
        role, excess = self.problem.role, prices - self.aims.log_value
        above_ceiling = (role == CEILING) & (excess > 0)
        weight = self.aims.vol_per_log * ((role == QUOTE) + _CEILING_WEIGHT * above_ceiling)
        return weight * excess, weight

    def noise(self, errors: Array) -> Array:
        noise: Array = jnp.sum(errors**2) / self.problem.quoted.size + self.problem.noise_floor**2
        return noise

    def astray(self, theta: Array) -> tuple[Array, Array]:
        """How far θ is too low or too high, in wanders, and the slope of that."""
        slope = (theta < _LOW) / _WANDER_LOW + (theta > self.highest) / _WANDER_HIGH
        return slope * (theta - jnp.clip(theta, _LOW, self.highest)), slope

    def value(self, theta: Array, errors: Array) -> Array:
        penalty = jnp.sum(theta * self.roughness.times(theta) + self.astray(theta)[0] ** 2)
        value: Array = (self.problem.quoted.size * jnp.log(self.noise(errors)) + penalty) / 2
        return value


def before_newton(problem: Problem, may_be_exact: AnyArray) -> Problem:
    """Where Newton's method is to follow, the closest fit gives up smoothness to come near a root.

    Under ceilings it keeps its floor. A lower one would make them hard walls, whose push is lost
    in rounding, with the Greeks.
    """
    where = array_module(may_be_exact, problem).where
    floor = where(may_be_exact & ~problem.has_ceilings, _FLOOR_NEAR_ROOT, problem.noise_floor)
    wander = problem.wander * where(may_be_exact, _LOOSER_NEAR_ROOT, 1.0)
    highest = where(may_be_exact, 1e3, problem.highest)
    return problem._replace(noise_floor=floor, wander=wander, highest=highest)


def objective_of(term: Term, aims: Targets, prior: Prior) -> Objective:
    # In the wings a high θ is a fat tail, and no hole.
    z = jnp.log(aims.x / term.problem.forward) / prior.total_vol
    highest = term.problem.highest + (z / _BULK) ** 4
    return Objective(term.problem, aims, prior.log_v, _roughness_matrix(term, aims, prior), highest)


def _roughness_matrix(term: Term, aims: Targets, prior: Prior) -> Tridiagonal:
    """The penalty's quadratic part: θ as a random walk in strike, loosely held at zero."""
    ties, wander = term.problem.free, term.problem.wander
    inner = jnp.arange(aims.x.shape[0] - 1) < ties.size - 1
    spacing = jnp.diff(jnp.log(aims.x)) / prior.total_vol
    links = jnp.where(inner, 1 / (wander**2 * (spacing + 1e-3)), 0.0)
    level = jnp.where(ties.used, 1 / (wander**2 * ties.size), 1.0)
    diagonal = level + jnp.append(links, 0.0) + jnp.append(0.0, links)
    return symmetric(diagonal, -jnp.append(links, 0.0))


def _bent(move: Array) -> Array:
    """Take the move in exp(-θ/2), in which prices are closer to linear, and bound it."""
    most = jnp.where(move > 0, -jnp.expm1(-_BEND * _MAX_MOVE), jnp.expm1(_BEND * _MAX_MOVE))
    relative = _BEND * move
    return -jnp.log1p(-relative / jnp.maximum(1.0, jnp.max(jnp.abs(relative) / most))) / _BEND


def search_from(objective: Objective, log_v: Array) -> Search:
    ties, any_bands = objective.problem.free, objective.roughness
    theta = jnp.where(ties.used, (log_v - objective.prior)[ties.knot], 0.0)
    nan, worst = jnp.full_like(theta, jnp.nan), jnp.full((), jnp.inf, float)
    unknown = _Model(theta, worst, nan, Coupling(any_bands, any_bands), nan, nan, jnp.zeros(()))
    damping, steps = jnp.full((), 0.1, float), jnp.zeros((), int)
    return Search(unknown, theta, damping, steps, jnp.array(False), jnp.array(True))


def _model_at(
    objective: Objective, theta: Array, prices: Array, coupling: Coupling, truncated: Array
) -> _Model:
    errors, weight = objective.errors(prices)
    noise = objective.noise(errors)
    pull = coupling.pulled_back(errors * weight / noise)
    astray, slope = objective.astray(theta)
    push = objective.roughness.times(theta) + astray * slope
    # Where θ has run far out, prices are linear in exp(±θ), whose curvature equals its
    # slope. Gauss-Newton misses that, and would overshoot for ever. Far from the minimum
    # the term would only shorten the steps, so the penalty's slope caps it.
    curvature = jnp.minimum(jnp.abs(pull), 2 * jnp.abs(push)) + slope**2
    value = objective.value(theta, errors)
    return _Model(theta, value, pull + push, coupling, curvature, weight**2 / noise, truncated)


def improved(
    objective: Objective, search: Search, prices: Array, coupling: Coupling, truncated: Array
) -> Search:
    """Judge the trial by its log prices, and propose the next."""
    trial = _model_at(objective, search.trial, prices, coupling, truncated)
    better = (trial.objective <= search.best.objective) & jnp.isfinite(trial.gradient).all()
    best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, search.best)
    damping = jnp.where(better, search.damping / 5, jnp.maximum(search.damping * 6, 1e-2))

    problem, roughness, zero = objective.problem, objective.roughness, jnp.zeros_like(prices)
    in_theta = roughness.diagonal + best.in_theta + damping, roughness.upper, zero
    curvature = Curvature(in_theta, Tridiagonal(zero, zero, zero), (best.in_prices, zero))
    move, _ = best.coupling.minimum(curvature, best.gradient, problem.free.size)
    gain, steps = -jnp.sum(move * best.gradient), search.steps + 1

    def within(last_gain: Array | float) -> Array:
        # On cells that no longer suit v, polishing is wasted: the next round has new ones.
        return gain < jnp.where(best.truncation > MAX_TRUNCATION, _ROUGH_GAIN, last_gain)

    polished = within(jnp.where(problem.has_ceilings, _POLISHED_GAIN, _LAST_GAIN))
    goes_on = (steps < _MAX_STEPS) & (damping < 1e30) & ~polished
    return Search(best, best.theta + _bent(move), damping, steps, within(_LAST_GAIN), goes_on)
