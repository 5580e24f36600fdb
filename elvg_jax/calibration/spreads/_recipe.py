"""The fit to bids and asks as a function of the quoted vols, with every setting fixed."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray, Floats, Ints
from elvg_jax.calibration._fitted import Method
from elvg_jax.calibration._implicit import Condition, Ground, Stage
from elvg_jax.calibration._ties import Ties, untied
from elvg_jax.calibration.spreads._kernel import Setup, fit_spreads, set_up, term_of, terms_of
from elvg_jax.calibration.spreads._loss import errors_of, misfits
from elvg_jax.calibration.spreads._plan import Problem
from elvg_jax.calibration.spreads._widths import Noise, Spreads
from elvg_jax.model._adjoint import Stepped
from elvg_jax.runtime._blocks import pick


class LeastLoss(Condition):
    """The loss has no gradient."""

    @staticmethod
    def ties(setup: Setup) -> Ties:
        return untied(len(setup.problem.knots), setup.problem.knot_count)

    @staticmethod
    def residual(setup: Setup, ground: Ground, start: Array, move: Array) -> tuple[Array, Stepped]:
        term, penalty = term_of(setup, *ground)

        def loss(theta: Array) -> tuple[Array, Stepped]:
            stepped = term.stepped(start + theta)
            errors = errors_of(setup.bands, term.log_prices(stepped.layer))
            return misfits(setup.bands, errors).sum() + penalty.value(theta), stepped

        gradient, stepped = jax.grad(loss, has_aux=True)(move)
        return gradient, stepped


class SpreadRecipe(NamedTuple):
    """See `Recipe`."""

    problem: Problem
    quote: Ints  # [maturity, quote], the index into the book
    widths: Spreads | Noise

    @property
    def method(self) -> Method:
        return Method(fit_spreads, set_up, terms_of)

    def laid_out(self, vols: AnyArray) -> list[AnyArray]:
        return [pick(side, self.quote) for side in self.widths.around(vols)]

    def by_vol(self, vols: Floats, weights: list[Floats]) -> Floats:
        sides = (np.bincount(self.quote.ravel(), side.ravel(), len(vols)) for side in weights)
        return self.widths.pulled_back(vols, *sides)

    def stages(self, log_v: AnyArray, setup: Setup) -> tuple[Setup, list[Stage]]:
        live = self.problem.knot_count > 0
        return setup._replace(problem=self.problem), [Stage(LeastLoss, live, log_v)]
