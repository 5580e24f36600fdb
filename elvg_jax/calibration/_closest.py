"""The closest fit of one maturity: Levenberg-Marquardt on θ, log v over the prior's.

With n quotes whose errors in vol are e, it minimises

    n/2 log(mean e² + floor²) + roughness(θ).

The logarithm lets the quotes set their own noise level: smoothness may cost a few percent of
whatever error they force, and next to nothing where they can be met.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax.calibration._jacobian import log_price_jacobian
from elvg_jax.calibration._market import Targets
from elvg_jax.calibration._prior import Prior
from elvg_jax.calibration._problem import CEILING, QUOTE, Term, log_prices
from elvg_jax.calibration._rounds import MAX_TRUNCATION
from elvg_jax.model._series import truncation
from elvg_jax.model._step import Layer

_MAX_STEPS = 200
_LAST_GAIN, _ROUGH_GAIN = 1e-9, 1e-2  # of the objective
_POLISHED_GAIN = 1e-13  # under ceilings, whose push the Greeks need to several digits
_MAX_MOVE, _BEND = 2.0, 0.5
_CEILING_WEIGHT, _FLOOR_UNDER_CEILINGS = 0.03, 1e-3
# A tiny v needs many cells and buys little, so below `_LOW` θ is held more tightly.
_LOW, _WANDER_LOW = -3.0, 4.0


class Closest(NamedTuple):
    log_v: Array
    steps: Array
    converged: Array


class _Model(NamedTuple):
    """The objective and its quadratic model at one θ."""

    theta: Array
    objective: Array
    gradient: Array
    hessian: Array
    truncation: Array


class _Search(NamedTuple):
    best: _Model
    trial: Array
    damping: Array
    steps: Array
    gain: Array  # that the next step promises


def before_newton(term: Term, may_be_exact: Array) -> Term:
    """Where Newton's method is to follow, a fit under ceilings need only come near the quotes.

    A lower floor would make them hard walls, whose push is lost in rounding, with the Greeks.
    """
    eased = may_be_exact & term.problem.has_ceilings
    floor = jnp.where(eased, _FLOOR_UNDER_CEILINGS, term.problem.noise_floor)
    return term._replace(problem=term.problem._replace(noise_floor=floor))


def _errors(term: Term, aims: Targets, prices: Array) -> tuple[Array, Array]:
    """The errors in vol, to first order in the log prices, and their slopes in those."""
    role, excess = term.problem.role, prices - aims.log_value
    above_ceiling = (role == CEILING) & (excess > 0)
    weight = aims.vol_per_log * ((role == QUOTE) + _CEILING_WEIGHT * above_ceiling)
    return weight * excess, weight


def _noise(term: Term, errors: Array) -> Array:
    noise: Array = errors @ errors / term.problem.quoted.size + term.problem.noise_floor**2
    return noise


def _too_low(theta: Array) -> Array:
    return jnp.minimum(theta - _LOW, 0.0) / _WANDER_LOW


def _objective(term: Term, errors: Array, theta: Array, roughness: Array) -> Array:
    penalty = theta @ roughness @ theta + _too_low(theta) @ _too_low(theta)
    objective: Array = (term.problem.quoted.size * jnp.log(_noise(term, errors)) + penalty) / 2
    return objective


def objective_of(term: Term, aims: Targets, prior: Prior, theta: Array) -> tuple[Array, Layer]:
    """What `fit_closest` minimises, and the prices, for JAX to differentiate."""
    ties = term.problem.free
    layer = term.layer(prior.log_v + ties.spread(theta))
    errors, _ = _errors(term, aims, log_prices(layer, term.cell_before(ties)))
    return _objective(term, errors, theta, _roughness_matrix(term, aims, prior)), layer


def _roughness_matrix(term: Term, aims: Targets, prior: Prior) -> Array:
    """The penalty's quadratic part: θ as a random walk in strike, loosely held at zero."""
    ties, wander = term.problem.free, term.problem.wander
    inner = jnp.arange(aims.x.shape[0] - 1) < ties.size - 1
    spacing = jnp.diff(jnp.log(aims.x)) / prior.total_vol
    links = jnp.where(inner, 1 / (wander**2 * (spacing + 1e-3)), 0.0)
    level = jnp.where(ties.used, 1 / (wander**2 * ties.size), 1.0)
    diagonal = level + jnp.append(links, 0.0) + jnp.append(0.0, links)
    return jnp.diag(diagonal) - jnp.diag(links, 1) - jnp.diag(links, -1)


def _bent(move: Array) -> Array:
    """Take the move in exp(-θ/2), in which prices are closer to linear, and bound it."""
    most = jnp.where(move > 0, -jnp.expm1(-_BEND * _MAX_MOVE), jnp.expm1(_BEND * _MAX_MOVE))
    relative = _BEND * move
    return -jnp.log1p(-relative / jnp.maximum(1.0, jnp.max(jnp.abs(relative) / most))) / _BEND


def fit_closest(term: Term, aims: Targets, prior: Prior, start: Array, wanted: Array) -> Closest:
    """Minimise the objective from log v = `start`. It does nothing unless `wanted`."""
    ties = term.problem.free
    cell = term.cell_before(ties)
    roughness = _roughness_matrix(term, aims, prior)
    last_gain = jnp.where(term.problem.has_ceilings, _POLISHED_GAIN, _LAST_GAIN)

    def model_at(theta: Array) -> _Model:
        log_v = prior.log_v + ties.spread(theta)
        step = term.solve(log_v)
        errors, weight = _errors(term, aims, log_prices(step.layer, cell))
        jacobian = weight[:, None] * log_price_jacobian(term, ties, cell, log_v, step)
        noise = _noise(term, errors)
        pull, push = errors @ jacobian / noise, roughness @ theta + _too_low(theta) / _WANDER_LOW
        # Where θ has run far out, prices are linear in exp(±θ), whose curvature equals its
        # slope. Gauss-Newton misses that, and would overshoot for ever. Far from the minimum
        # the term would only shorten the steps, so the penalty's slope caps it.
        curvature = jnp.minimum(jnp.abs(pull), 2 * jnp.abs(push)) + (theta < _LOW) / _WANDER_LOW**2
        return _Model(
            theta,
            _objective(term, errors, theta, roughness),
            pull + push,
            jacobian.T @ jacobian / noise + roughness + jnp.diag(curvature),
            truncation(step.layer.coefficients),
        )

    def improve(search: _Search) -> _Search:
        trial = model_at(search.trial)
        better = (trial.objective <= search.best.objective) & jnp.isfinite(trial.hessian).all()
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, search.best)
        damping = jnp.where(better, search.damping / 5, jnp.maximum(search.damping * 6, 1e-2))
        damped = best.hessian + damping * jnp.eye(cell.shape[0])
        move = -jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(damped), True), best.gradient)
        gain = -move @ best.gradient
        return _Search(best, best.theta + _bent(move), damping, search.steps + 1, gain)

    def within(search: _Search, gain: Array | float) -> Array:
        # On cells that no longer suit v, polishing is wasted: the next round has new ones.
        return search.gain < jnp.where(search.best.truncation > MAX_TRUNCATION, _ROUGH_GAIN, gain)

    def goes_on(search: _Search) -> Array:
        hopeful = (search.steps < _MAX_STEPS) & (search.damping < 1e30)
        return wanted & hopeful & ~within(search, last_gain)

    theta = jnp.where(ties.used, (start - prior.log_v)[ties.knot], 0.0)
    unknown = _Model(
        theta, jnp.array(jnp.inf), jnp.full_like(theta, jnp.nan), roughness, jnp.zeros(())
    )
    first = _Search(unknown, theta, jnp.array(0.1), jnp.zeros((), int), jnp.array(jnp.inf))
    search = lax.while_loop(goes_on, improve, first)
    log_v = prior.log_v + ties.spread(search.best.theta)
    return Closest(log_v, search.steps, within(search, _LAST_GAIN))
