"""The exact and closest fits as a function of the quoted vols, with every setting fixed."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray, Ints, is_traced
from elvg_jax._native import Routine
from elvg_jax.calibration._closest import before_newton, objective_of
from elvg_jax.calibration._implicit import Condition, follow_terms, known_root
from elvg_jax.calibration._jacobian import coupling_of
from elvg_jax.calibration._kernel import Diagnosis, fit_surface
from elvg_jax.calibration._market import Targets
from elvg_jax.calibration._prior import Prior
from elvg_jax.calibration._problem import Problem, Term, log_prices
from elvg_jax.calibration._rounds import Outcome, variances_of
from elvg_jax.calibration._setup import Setup, set_up, terms_of
from elvg_jax.model._step import Layer


class Stages(NamedTuple):
    """Which conditions may hold at some maturity. Those that cannot are not compiled."""

    closest: bool
    exact: bool


def _needs_closest(problem: Problem, found: Diagnosis) -> AnyArray:
    """Under a ceiling, Newton's method starts from the closest fit and keeps part of it."""
    return ~found.pinned | problem.has_ceilings


def _gradient(theta: Array, given: tuple[Term, Targets, Prior]) -> tuple[Array, Layer]:
    term, objective = given[0], objective_of(*given)

    def value(theta: Array) -> tuple[Array, Layer]:
        layer = term.layer(objective.log_v(theta))
        errors, _ = objective.errors(log_prices(layer, term.problem.free.cell_before(term.pieces)))
        return objective.value(theta, errors), layer

    gradient, layer = jax.grad(value, has_aux=True)(theta)
    return gradient, layer


def _closest(term: Term, setup: Setup, found: Array) -> tuple[Layer, Array]:
    ties, prior = term.problem.free, setup.prior.log_v
    theta = jnp.where(ties.used, (found - prior)[ties.knot], 0.0)
    theta, layer = known_root(Condition(_gradient), theta, (term, setup.aims, setup.prior))
    return layer, prior + ties.spread(theta)


def _errors(move: Array, given: tuple[Term, Array, Array]) -> tuple[Array, Layer]:
    term, start, targets = given
    ties = term.problem.quoted
    layer = term.layer(start + ties.spread(move))
    return jnp.where(
        ties.used, log_prices(layer, ties.cell_before(term.pieces)) - targets, -move
    ), layer


def _error_slopes(move: Array, given: tuple[Term, Array, Array]) -> Array:
    term, start, _ = given
    ties = term.problem.quoted
    log_v = start + ties.spread(move)
    return coupling_of(term.stencil(ties), log_v, term.solve(log_v))[0].jacobian()


def _exact(term: Term, setup: Setup, start: Array, found: Array) -> tuple[Layer, Array]:
    ties = term.problem.quoted
    move = jnp.where(ties.used, (found - start)[ties.knot], 0.0)
    given = term, start, setup.targets.log_value
    move, layer = known_root(Condition(_errors, _error_slopes), move, given)
    return layer, start + ties.spread(move)


def _settle(
    stages: Stages,
    row: tuple[Setup, Diagnosis, Array],
    edges: Array,
    pieces: Array,
    previous: Layer,
) -> tuple[Layer, Array]:
    setup, found, final = row
    term = Term(setup.problem, setup.drift, setup.prior.wing_slopes, edges, pieces, previous)
    term = before_newton(term, setup.may_be_exact & ~found.overshot.any())
    closest = partial(_closest, term, setup, found.closest_log_v)
    if not stages.exact:
        return closest()
    first = previous, setup.prior.log_v
    if not stages.closest:
        return _exact(term, setup, first[1], final)
    second = lax.cond(_needs_closest(setup.problem, found), closest, lambda: first)
    exact = partial(_exact, term, setup, second[1], final)
    settled: tuple[Layer, Array] = lax.cond(found.pinned, exact, lambda: second)
    return settled


class TableRecipe(NamedTuple):
    """See `Recipe`."""

    problem: Problem
    quote: Ints  # [maturity, quote], the index into the book

    def search(
        self, vols: AnyArray, start: AnyArray, capacity: int, routine: Routine | None = None
    ) -> tuple[Outcome, Diagnosis]:
        searched: tuple[Outcome, Diagnosis] = fit_surface(
            self.problem, vols[self.quote], start, capacity=capacity, routine=routine
        )
        return searched

    def stages(self, found: Diagnosis) -> Stages:
        if is_traced(found):
            return Stages(closest=True, exact=bool(self.problem.try_exact.any()))
        live = self.problem.knot_count > 0
        closest = np.any(_needs_closest(self.problem, found) & live)
        return Stages(bool(closest), bool(np.any(found.pinned & live)))

    def follow(
        self, vols: Array, log_v: Array, found: Diagnosis, stages: Stages, capacity: int
    ) -> tuple[Array, Array]:
        setup, _, _ = set_up(self.problem, vols[self.quote])
        terms, rows = terms_of(setup), (setup, found, log_v)
        log_v = follow_terms(terms, log_v, partial(_settle, stages), rows, capacity)
        return variances_of(terms, self.problem.maturity, log_v, setup.prior.wing_slopes)
