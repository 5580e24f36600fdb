"""What follows from the quotes alone, before any search."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from elvg_jax.calibration._guess import guess_of
from elvg_jax.calibration._market import Targets, butterfly_arbitrage, targets_of
from elvg_jax.calibration._prior import Earlier, Prior, prior_of
from elvg_jax.calibration._problem import Problem
from elvg_jax.calibration._rounds import Terms
from elvg_jax.model._curves import Drift, drift_of
from elvg_jax.model._variance import segments_from


class Setup(NamedTuple):
    """Each field has one row a maturity."""

    problem: Problem
    drift: Drift
    prior: Prior
    targets: Targets
    aims: Targets
    may_be_exact: Array


def set_up(problem: Problem, vols: Array) -> tuple[Setup, Array, Array]:
    """The setup, the first guess and the quotes with butterfly arbitrage."""
    drift = drift_of(problem.forward)
    x = jnp.take_along_axis(problem.knots, problem.quoted.knot, axis=1)
    earlier = Earlier(
        jnp.append(0.0, problem.maturity[:-1]),
        jnp.append(1.0, problem.forward[:-1]),
        jnp.roll(x, 1, axis=0),
        jnp.roll(vols, 1, axis=0),
    )
    prior = jax.vmap(prior_of)(problem, vols, earlier)
    targets = jax.vmap(targets_of)(x, vols, problem.maturity, problem.forward)
    aims = jax.vmap(targets_of)(
        jnp.take_along_axis(problem.knots, problem.free.knot, axis=1),
        vols.ravel()[problem.aim] * problem.aim_factor,
        problem.maturity,
        problem.forward,
    )
    butterfly = jax.vmap(butterfly_arbitrage)(targets, problem.quoted.size, problem.forward)
    may_be_exact = problem.try_exact & ~butterfly.any(axis=1)
    guess = jax.vmap(guess_of)(problem, targets, butterfly, prior.log_v, drift, earlier)
    return Setup(problem, drift, prior, targets, aims, may_be_exact), guess, butterfly


def terms_of(setup: Setup) -> Terms:
    shape = setup.problem.knots, setup.problem.knot_count, setup.prior.wing_slopes
    segments = partial(jax.vmap(segments_from), *shape)
    # At a large total vol, a vol needs many more of its price's digits.
    extra_damping = jnp.log1p(jnp.max(setup.targets.vol_per_log))
    live = setup.problem.knot_count > 0
    return Terms(segments, setup.drift, live, jnp.max(setup.aims.x), extra_damping)
