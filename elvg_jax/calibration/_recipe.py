"""The exact and closest fits as a function of the quoted vols, with every setting fixed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray, Floats, Ints
from elvg_jax.calibration._closest import before_newton, objective_of
from elvg_jax.calibration._exact import pins_of
from elvg_jax.calibration._fitted import Method
from elvg_jax.calibration._implicit import Condition, Ground, Stage
from elvg_jax.calibration._kernel import Diagnosis, fit_surface
from elvg_jax.calibration._problem import Problem, Term
from elvg_jax.calibration._setup import Setup, set_up, terms_of
from elvg_jax.calibration._ties import Ties
from elvg_jax.model._adjoint import Stepped
from elvg_jax.runtime._blocks import pick


def _term(setup: Setup, ground: Ground) -> Term:
    return Term(setup.problem, setup.drift, setup.prior.wing_slopes, *ground)


class Closest(Condition):
    """The objective has no gradient."""

    @staticmethod
    def ties(setup: Setup) -> Ties:
        return setup.problem.free

    @staticmethod
    def residual(setup: Setup, ground: Ground, start: Array, move: Array) -> tuple[Array, Stepped]:
        term, ties = _term(setup, ground), setup.problem.free
        objective, cell = objective_of(term, setup.aims, setup.prior), ties.cell_before(term.pieces)

        def value(theta: Array) -> tuple[Array, Stepped]:
            layer = (stepped := term.stepped(start + ties.spread(theta))).layer
            prices = jnp.log(pick(layer.edge_value, cell)) - pick(layer.depth, cell + 1)
            return objective.value(theta, objective.errors(prices)[0]), stepped

        gradient, stepped = jax.grad(value, has_aux=True)(move)
        return gradient, stepped


class Exact(Condition):
    """With the prices pinned at the quotes, their slopes match."""

    is_tridiagonal = True

    @staticmethod
    def ties(setup: Setup) -> Ties:
        return setup.problem.quoted

    @staticmethod
    def residual(setup: Setup, ground: Ground, start: Array, move: Array) -> tuple[Array, Stepped]:
        term, ties = _term(setup, ground), setup.problem.quoted
        stencil = term.stencil(ties)
        stepped = term.stepped(start + ties.spread(move), pins_of(ties, stencil, setup.targets))
        return jnp.where(stencil.reached, pick(stepped.mismatch, stencil.cell), move), stepped


class TableRecipe(NamedTuple):
    """See `Recipe`."""

    problem: Problem
    quote: Ints  # [maturity, quote], the index into the book

    @property
    def method(self) -> Method:
        return Method(fit_surface, set_up, terms_of)

    def laid_out(self, vols: AnyArray) -> list[AnyArray]:
        return [pick(vols, self.quote)]

    def by_vol(self, vols: Floats, weights: list[Floats]) -> Floats:
        return np.bincount(self.quote.ravel(), weights[0].ravel(), len(vols)).astype(float)

    def stages(self, log_v: AnyArray, found: Diagnosis) -> tuple[Setup, list[Stage]]:
        """Under a ceiling, Newton's method starts from the closest fit and keeps part of it."""
        problem, live = self.problem, self.problem.knot_count > 0
        may_be_exact = found.setup.may_be_exact & ~found.overshot.any(axis=1)
        return found.setup._replace(problem=before_newton(problem, may_be_exact)), [
            Stage(Closest, live & (~found.pinned | problem.has_ceilings), found.closest_log_v),
            Stage(Exact, live & found.pinned, log_v),
        ]
