"""The whole calibration as one compiled function of fixed-shape arrays."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax._arrays import AnyArray
from elvg_jax.calibration._closest import before_newton, fit_closest
from elvg_jax.calibration._exact import fit_exactly, under_previous
from elvg_jax.calibration._guess import guess_of
from elvg_jax.calibration._market import Targets, butterfly_arbitrage, targets_of
from elvg_jax.calibration._prior import Earlier, Prior, prior_of
from elvg_jax.calibration._problem import Problem, Term, log_prices, segments_from
from elvg_jax.calibration._rounds import Outcome, Terms, fit_in_rounds, outcome_of
from elvg_jax.model._curves import Drift, drift_of
from elvg_jax.model._mesh import Mesh
from elvg_jax.model._series import truncation
from elvg_jax.model._step import Layer, payoff_layer


class Diagnosis(NamedTuple):
    """What stood in the way of an exact fit, [maturity, quote], and which fits were made."""

    market_log_prices: AnyArray  # of puts up to x = 1 and calls beyond
    butterfly: AnyArray
    overshot: AnyArray  # by the fit of the maturity before
    pinned: AnyArray  # [maturity]
    closest_log_v: AnyArray  # where there was a closest fit


class Setup(NamedTuple):
    """What follows from the quotes alone."""

    problem: Problem
    drift: Drift
    prior: Prior
    targets: Targets
    aims: Targets
    may_be_exact: Array


class _TermFit(NamedTuple):
    log_v: Array
    closest_log_v: Array
    steps: Array
    pinned: Array  # whether Newton's method found the root
    converged: Array
    log_prices: Array
    overshot: Array
    truncation: Array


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
    segments = partial(jax.vmap(segments_from), setup.problem, setup.prior.wing_slopes)
    # At a large total vol, a vol needs many more of its price's digits.
    extra_damping = jnp.log1p(jnp.max(setup.targets.vol_per_log))
    live = setup.problem.knot_count > 0
    return Terms(segments, setup.drift, live, jnp.max(setup.aims.x), extra_damping)


def _fit_term(term: Term, setup: Setup, start: _TermFit) -> tuple[Layer, _TermFit]:
    """Newton first. Failing that the closest fit, and Newton again from there."""
    has_ceilings = term.problem.has_ceilings
    overshot = under_previous(term, setup.targets)
    may_be_exact = setup.may_be_exact & ~overshot.any()
    term = before_newton(term, may_be_exact)

    def attempt(state: tuple[Array, _TermFit]) -> tuple[Array, _TermFit]:
        second, fit = state[0] == 1, state[1]
        closest = fit_closest(term, setup.aims, setup.prior, fit.log_v, second)
        log_v = jnp.where(second, closest.log_v, fit.log_v)
        newton = fit_exactly(term, setup.targets, setup.prior.log_v, log_v, may_be_exact)
        return state[0] + 1, fit._replace(
            log_v=jnp.where(newton.converged, newton.log_v, log_v),
            closest_log_v=log_v,
            steps=fit.steps + closest.steps + newton.steps,
            pinned=newton.converged,
            truncation=jnp.where(newton.converged, newton.truncation, 0.0),
            converged=closest.converged | (newton.converged & ~has_ceilings),
        )

    first = jnp.where(may_be_exact & ~has_ceilings, 0, 1)
    _, fit = lax.while_loop(
        lambda state: (state[0] < 2) & ~state[1].pinned,
        attempt,
        (first, start._replace(pinned=jnp.array(False))),
    )
    step = term.solve(fit.log_v)
    return step.layer, fit._replace(
        log_prices=log_prices(step.layer, term.cell_before(term.problem.quoted)),
        overshot=overshot,
        truncation=jnp.maximum(fit.truncation, truncation(step.layer.coefficients)),
    )


def _fit_terms(setup: Setup, mesh: Mesh, fits: _TermFit, count: Array) -> _TermFit:
    """Fit the first `count` maturities in turn, each from its entry in `fits`."""

    def fit_one(index: Array, state: tuple[Layer, _TermFit]) -> tuple[Layer, _TermFit]:
        previous, fits = state
        one, start, pieces = jax.tree.map(lambda rows: rows[index], (setup, fits, mesh.pieces))
        term = Term(one.problem, one.drift, one.prior.wing_slopes, mesh.edges, pieces, previous)
        layer, fit = _fit_term(term, one, start)
        return layer, jax.tree.map(lambda rows, row: rows.at[index].set(row), fits, fit)

    return lax.fori_loop(0, count, fit_one, (payoff_layer(mesh.edges), fits))[1]


@partial(jax.jit, static_argnames="capacity")
def fit_surface(
    problem: Problem, vols: Array, start: Array, capacity: int
) -> tuple[Outcome, Diagnosis]:
    """Fit `vols`, [maturity, quote], on at most `capacity` cells, from θ = `start` or,
    where that is NaN, from the guess.
    """
    setup, guess, butterfly = set_up(problem, vols)
    terms = terms_of(setup)
    # Only the unknowns are taken from the start, so that it leaves no mark on the answer.
    tied = jax.vmap(lambda ties, theta: ties.spread(theta[ties.knot]))(problem.free, start)
    guess = jnp.where(jnp.isnan(start), guess, setup.prior.log_v + tied)
    no = jnp.zeros_like(terms.live)
    unfitted = _TermFit(
        guess, guess, no.astype(int), no, no, setup.targets.log_value, butterfly, no.astype(float)
    )
    final = fit_in_rounds(terms, partial(_fit_terms, setup), unfitted, capacity)
    outcome = outcome_of(final, terms, problem.maturity, setup.prior, setup.targets.x)
    fits = final.fits
    return outcome, Diagnosis(
        setup.targets.log_value, butterfly, fits.overshot, fits.pinned, fits.closest_log_v
    )
