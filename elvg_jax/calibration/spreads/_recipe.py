"""The fit to bids and asks as a function of the quoted vols, with every setting fixed."""

from typing import NamedTuple

import jax
from jax import Array

from elvg_jax._arrays import AnyArray, Ints
from elvg_jax._native import Routine
from elvg_jax.calibration._implicit import Condition, follow_terms, known_root
from elvg_jax.calibration._rounds import Outcome, variances_of
from elvg_jax.calibration.spreads._bands import Bands
from elvg_jax.calibration.spreads._kernel import Setup, fit_spreads, set_up, term_of, terms_of
from elvg_jax.calibration.spreads._loss import Penalty, errors_of, misfits
from elvg_jax.calibration.spreads._plan import Problem
from elvg_jax.calibration.spreads._prices import Term
from elvg_jax.calibration.spreads._widths import Noise, Spreads
from elvg_jax.model._step import Layer


def _gradient(theta: Array, given: tuple[Term, Penalty, Bands, Array]) -> tuple[Array, Layer]:
    term, penalty, bands, prior = given

    def objective(theta: Array) -> tuple[Array, Layer]:
        layer = term.layer(prior + theta)
        errors = errors_of(bands, term.log_prices(layer))
        return misfits(bands, errors).sum() + penalty.value(theta), layer

    gradient, layer = jax.grad(objective, has_aux=True)(theta)
    return gradient, layer


def _settle(
    row: tuple[Setup, Array], edges: Array, pieces: Array, previous: Layer
) -> tuple[Layer, Array]:
    setup, found = row
    prior = setup.prior.log_v
    given = *term_of(setup, edges, pieces, previous), setup.bands, prior
    theta, layer = known_root(Condition(_gradient), found - prior, given)
    return layer, prior + theta


class SpreadRecipe(NamedTuple):
    """See `Recipe`."""

    problem: Problem
    quote: Ints  # [maturity, quote], the index into the book
    widths: Spreads | Noise

    def _bids_and_asks(self, vols: AnyArray) -> list[AnyArray]:
        return [side[self.quote] for side in self.widths.around(vols)]

    def search(
        self, vols: AnyArray, start: AnyArray, capacity: int, routine: Routine | None = None
    ) -> tuple[Outcome, None]:
        return fit_spreads(
            self.problem, *self._bids_and_asks(vols), start, capacity=capacity, routine=routine
        ), None

    def stages(self, found: None) -> None:
        return found

    def follow(
        self, vols: Array, log_v: Array, _found: None, _stages: None, capacity: int
    ) -> tuple[Array, Array]:
        setup = set_up(self.problem, *self._bids_and_asks(vols))
        terms = terms_of(setup)
        log_v = follow_terms(terms, log_v, _settle, (setup, log_v), capacity)
        return variances_of(terms, self.problem.maturity, log_v, setup.prior.wing_slopes)
