"""The whole calibration as one compiled function of fixed-shape arrays."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax._arrays import AnyArray
from elvg_jax.calibration._closest import fit_closest
from elvg_jax.calibration._exact import fit_exactly, under_previous
from elvg_jax.calibration._guess import guess_of
from elvg_jax.calibration._market import Targets, butterfly_arbitrage, targets_of, vols_of
from elvg_jax.calibration._prior import Earlier, Prior, prior_of
from elvg_jax.calibration._problem import (
    CEILING,
    MAX_TRUNCATION,
    Problem,
    Term,
    log_prices,
    segments_from,
)
from elvg_jax.model._curves import Drift, drift_of, mean_clock
from elvg_jax.model._mesh import Mesh, MeshRule, build_mesh, tail_rates
from elvg_jax.model._series import truncation
from elvg_jax.model._step import Layer, payoff_layer
from elvg_jax.model._variance import Segments

# Only prices at the quotes matter here, so the cells are fewer than a surface's.
_STIFFNESS, _TILT, _DAMPING, _LEAST_DAMPING = 3.1, 0.47, 20.0, 16.0
_MAX_ROUNDS = 12


class Outcome(NamedTuple):
    """The compiled calibration's answer. Rows are maturities, and columns knots or quotes."""

    log_v: AnyArray
    variances: AnyArray  # σ², in units of x squared
    wing_slopes: AnyArray  # of those, in x
    market_log_prices: AnyArray  # of puts up to x = 1 and calls beyond
    model_log_prices: AnyArray
    model_vols: AnyArray
    butterfly: AnyArray
    overshot: AnyArray  # by the fit of the maturity before
    steps: AnyArray
    converged: AnyArray
    cells: AnyArray  # above the capacity if they did not fit; nothing else then holds
    accurate: AnyArray


class _Setup(NamedTuple):
    """What follows from the quotes alone."""

    problem: Problem
    drift: Drift
    prior: Prior
    targets: Targets
    aims: Targets
    may_be_exact: Array


class _TermFit(NamedTuple):
    log_v: Array
    steps: Array
    pinned: Array  # whether Newton's method found the root
    converged: Array
    log_prices: Array
    overshot: Array
    truncation: Array


class _Round(NamedTuple):
    number: Array
    fits: _TermFit
    cells: Array
    accurate: Array


def _set_up(problem: Problem, vols: Array) -> tuple[_Setup, Array, Array]:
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
    return _Setup(problem, drift, prior, targets, aims, may_be_exact), guess, butterfly


def _fit_term(term: Term, setup: _Setup, start: _TermFit) -> tuple[Layer, _TermFit]:
    """Newton first. Failing that the closest fit, and Newton again from there."""
    has_ceilings = jnp.any(term.problem.role == CEILING)
    overshot = under_previous(term, setup.targets)
    may_be_exact = setup.may_be_exact & ~overshot.any()

    def attempt(state: tuple[Array, _TermFit]) -> tuple[Array, _TermFit]:
        second, fit = state[0] == 1, state[1]
        closest = fit_closest(term, setup.aims, setup.prior, fit.log_v, second)
        log_v = jnp.where(second, closest.log_v, fit.log_v)
        newton = fit_exactly(term, setup.targets, setup.prior.log_v, log_v, may_be_exact)
        return state[0] + 1, fit._replace(
            log_v=jnp.where(newton.converged, newton.log_v, log_v),
            steps=fit.steps + closest.steps + newton.steps,
            pinned=newton.converged,
            truncation=jnp.where(newton.converged, newton.truncation, 0.0),
            converged=newton.converged | closest.converged,
        )

    first = jnp.where(may_be_exact & ~has_ceilings, 0, 1)
    _, fit = lax.while_loop(
        lambda state: (state[0] < 2) & ~state[1].pinned,
        attempt,
        (first, start._replace(pinned=jnp.array(False))),
    )
    step = term.solve(fit.log_v)
    return step.layer, fit._replace(
        log_prices=log_prices(step, term.cell_before(term.problem.quoted)),
        overshot=overshot,
        truncation=jnp.maximum(fit.truncation, truncation(step.layer.coefficients)),
    )


def _fit_terms(setup: _Setup, mesh: Mesh, fits: _TermFit, count: Array) -> _TermFit:
    """Fit the first `count` maturities in turn, each from its entry in `fits`."""

    def fit_one(index: Array, state: tuple[Layer, _TermFit]) -> tuple[Layer, _TermFit]:
        previous, fits = state
        one, start, pieces = jax.tree.map(lambda rows: rows[index], (setup, fits, mesh.pieces))
        term = Term(one.problem, one.drift, one.prior.wing_slopes, mesh.edges, pieces, previous)
        layer, fit = _fit_term(term, one, start)
        return layer, jax.tree.map(lambda rows, row: rows.at[index].set(row), fits, fit)

    return lax.fori_loop(0, count, fit_one, (payoff_layer(mesh.edges), fits))[1]


def _far_edge_damping(setup: _Setup, mesh: Mesh, log_v: Array, live: Array) -> Array:
    """What the cells past the last quote achieve of their damping, now that v has moved."""
    segments = jax.vmap(segments_from)(setup.problem, setup.prior.wing_slopes, log_v)
    centres = (mesh.edges[1:] + mesh.edges[:-1]) / 2
    v, _ = jax.vmap(Segments.at, (0, None, 0))(segments, centres, mesh.pieces)
    rates = jax.vmap(tail_rates, (0, 1, None, None))(centres, v, setup.drift, live)[:, 1]
    beyond = centres > jnp.maximum(jnp.max(setup.aims.x), 1.0)
    return jnp.sum(jnp.where(beyond, rates * jnp.diff(mesh.edges), 0.0))


@partial(jax.jit, static_argnames="capacity")
def fit_surface(problem: Problem, vols: Array, start: Array, capacity: int) -> Outcome:
    """Fit `vols`, [maturity, quote], on at most `capacity` cells, from log v = `start` or,
    where that is NaN, from the guess.

    The cells must suit v, which is not known until the end. So each round builds them for the
    latest v and refits from there, until the series converge on the cells that were used.
    """
    setup, guess, butterfly = _set_up(problem, vols)
    live, last_aim = problem.knot_count > 0, jnp.max(setup.aims.x)
    all_segments = partial(jax.vmap(segments_from), problem, setup.prior.wing_slopes)

    # At a large total vol, a vol needs many more of its price's digits.
    extra_damping = jnp.log1p(jnp.max(setup.targets.vol_per_log))

    def refit(last: _Round) -> _Round:
        # Cells that fail again and again are failing by a little: ask for narrower ones.
        narrower = 0.93 ** jnp.maximum(last.number - 1, 0)
        rule = MeshRule(_STIFFNESS * narrower, _TILT * narrower, _DAMPING + extra_damping)
        mesh = build_mesh(
            all_segments(last.fits.log_v), setup.drift, live, last_aim, rule, capacity
        )
        fits = _fit_terms(setup, mesh, last.fits, jnp.where(mesh.fits, live.sum(), 0))
        accurate = mesh.fits & jnp.all(fits.truncation < MAX_TRUNCATION)
        accurate &= (
            _far_edge_damping(setup, mesh, fits.log_v, live) > _LEAST_DAMPING + extra_damping
        )
        return _Round(last.number + 1, fits, mesh.cells, accurate)

    zero, no = jnp.zeros((), int), jnp.zeros_like(live)
    guess = jnp.where(jnp.isnan(start), guess, start)
    unfitted = _TermFit(
        guess, no.astype(int), no, no, setup.targets.log_value, butterfly, no.astype(float)
    )
    final = lax.while_loop(
        lambda last: ~last.accurate & (last.cells <= capacity) & (last.number < _MAX_ROUNDS),
        refit,
        _Round(zero, unfitted, zero, jnp.array(False)),
    )

    fits = final.fits
    to_variance = 2 / jnp.where(live, mean_clock(problem.maturity, setup.drift), 1.0)[:, None]
    return Outcome(
        fits.log_v,
        jnp.exp(fits.log_v) * to_variance,
        setup.prior.wing_slopes * to_variance,
        setup.targets.log_value,
        fits.log_prices,
        jax.vmap(vols_of)(setup.targets.x, fits.log_prices, problem.maturity, problem.forward),
        butterfly,
        fits.overshot,
        fits.steps,
        fits.converged,
        final.cells,
        final.accurate,
    )
