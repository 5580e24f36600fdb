"""What follows from the quotes alone, before any search."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from elvg_jax.calibration._guess import guess_of
from elvg_jax.calibration._market import Targets, butterfly_arbitrage, chord_slopes, targets_of
from elvg_jax.calibration._prior import Prior, Smile, prior_of
from elvg_jax.calibration._problem import Problem
from elvg_jax.calibration._rounds import Terms
from elvg_jax.model._curves import Drift, drift_of
from elvg_jax.model._variance import segments_from
from elvg_jax.runtime._blocks import pick


class Setup(NamedTuple):
    """Each field has one row a maturity."""

    problem: Problem
    drift: Drift
    prior: Prior
    targets: Targets
    aims: Targets
    guess: Array  # of log v
    butterfly: Array  # the quotes with that arbitrage
    may_be_exact: Array

    @property
    def moving(self) -> Any:
        """What the answer follows as the vols move. The prior comes first."""
        return self.prior, self.targets.log_value, self.aims[1:]

    def moved_to(self, moving: Any) -> "Setup":
        prior, targets, aims = moving
        targets, aims = self.targets._replace(log_value=targets), Targets(self.aims.x, *aims)
        return self._replace(prior=prior, targets=targets, aims=aims)


def set_up(problem: Problem, vols: Array) -> Setup:
    """For `vols`, [maturity, quote]."""
    drift = drift_of(problem.forward)
    x, aimed = (jax.vmap(pick)(problem.knots, ties.knot) for ties in (problem.quoted, problem.free))
    earlier = Smile(
        jnp.append(0.0, problem.maturity[:-1]),
        jnp.append(1.0, problem.forward[:-1]),
        jnp.roll(x, 1, axis=0),
        jnp.roll(vols, 1, axis=0),
    )
    later = Smile(
        jnp.append(problem.maturity[1:] * (problem.knot_count[1:] > 0), 0.0),
        *(jnp.roll(field, -1, axis=0) for field in (problem.forward, x, vols)),
    )
    prior = jax.vmap(prior_of)(problem, vols, earlier, later)
    # In one call, so that Black's formula is compiled once.
    priced = [
        (x, vols, problem.maturity, problem.forward),
        (
            aimed,
            pick(vols.ravel(), problem.aim) * problem.aim_factor,
            problem.maturity,
            problem.forward,
        ),
        jax.vmap(Smile.at)(earlier, x),
    ]
    stacked = jax.vmap(jax.vmap(targets_of))(*map(jnp.stack, zip(*priced, strict=True)))
    targets, aims, before = (Targets(*(field[n] for field in stacked)) for n in range(3))
    chords = jax.vmap(chord_slopes)(targets, problem.quoted.size, problem.forward)
    butterfly = jax.vmap(butterfly_arbitrage)(chords, problem.quoted.size)
    guess = jax.vmap(guess_of)(
        problem, targets, chords, butterfly, prior.log_v, drift, before.log_value
    )
    may_be_exact = problem.try_exact & ~butterfly.any(axis=1)
    return Setup(problem, drift, prior, targets, aims, guess, butterfly, may_be_exact)


def terms_of(setup: Setup) -> Terms:
    shape = setup.problem.knots, setup.problem.knot_count, setup.prior.wing_slopes
    segments = partial(jax.vmap(segments_from), *shape)
    # At a large total vol, a vol needs many more of its price's digits.
    extra_damping = jnp.log1p(jnp.max(setup.targets.vol_per_log))
    live = setup.problem.knot_count > 0
    return Terms(segments, setup.drift, live, jnp.max(setup.aims.x), extra_damping)
