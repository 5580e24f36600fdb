"""The exact and closest fits as a function of the quoted vols, with every setting fixed."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray, Ints, is_traced
from elvg_jax.calibration._closest import objective_of
from elvg_jax.calibration._implicit import follow_terms, known_root
from elvg_jax.calibration._kernel import Diagnosis, Setup, fit_surface, set_up, terms_of
from elvg_jax.calibration._problem import CEILING, Problem, Term, log_prices
from elvg_jax.calibration._rounds import Outcome, variances_of
from elvg_jax.model._step import Layer


class Stages(NamedTuple):
    """Which conditions may hold at some maturity. Those that cannot are not compiled."""

    closest: bool
    exact: bool


def _needs_closest(problem: Problem, found: Diagnosis) -> AnyArray:
    """Under a ceiling, Newton's method starts from the closest fit and keeps part of it."""
    return ~found.pinned | (problem.role == CEILING).any(axis=-1)


def _closest(term: Term, setup: Setup, found: Array) -> Array:
    ties, prior = term.problem.free, setup.prior.log_v
    theta = jnp.where(ties.used, (found - prior)[ties.knot], 0.0)
    gradient = jax.grad(partial(objective_of, term, setup.aims, setup.prior))
    return prior + ties.spread(known_root(gradient, theta))


def _exact(term: Term, setup: Setup, start: Array, found: Array) -> Array:
    ties = term.problem.quoted
    cell = term.cell_before(ties)

    def errors(move: Array) -> Array:
        prices = log_prices(term.layer(start + ties.spread(move)), cell)
        return jnp.where(ties.used, prices - setup.targets.log_value, move)

    move = jnp.where(ties.used, (found - start)[ties.knot], 0.0)
    return start + ties.spread(known_root(errors, move))


def _settle(
    stages: Stages,
    row: tuple[Setup, Diagnosis, Array],
    edges: Array,
    pieces: Array,
    previous: Layer,
) -> tuple[Layer, Array]:
    setup, found, final = row
    term = Term(setup.problem, setup.drift, setup.prior.wing_slopes, edges, pieces, previous)
    log_v = setup.prior.log_v
    if stages.closest:
        closest = partial(_closest, term, setup, found.closest_log_v)
        needed = _needs_closest(setup.problem, found)
        log_v = lax.cond(needed, closest, lambda: setup.prior.log_v) if stages.exact else closest()
    if stages.exact:
        exact = partial(_exact, term, setup, found=final)
        log_v = lax.cond(found.pinned, exact, jnp.array, log_v) if stages.closest else exact(log_v)
    return term.layer(log_v), log_v


class TableRecipe(NamedTuple):
    """See `Recipe`."""

    problem: Problem
    quote: Ints  # [maturity, quote], the index into the book

    def search(self, vols: AnyArray, start: AnyArray, capacity: int) -> tuple[Outcome, Diagnosis]:
        searched: tuple[Outcome, Diagnosis] = fit_surface(
            self.problem, vols[self.quote], start, capacity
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
