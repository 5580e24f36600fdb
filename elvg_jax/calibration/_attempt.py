"""Run the compiled exact and closest fits once, and find what stood in their way."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from elvg_jax._arrays import Bools
from elvg_jax.calibration._capacity import with_enough_cells
from elvg_jax.calibration._fitted import Fitted, search
from elvg_jax.calibration._plan import Plan, Settings, plan_of
from elvg_jax.calibration._recipe import TableRecipe
from elvg_jax.calibration._start import start_from
from elvg_jax.market._book import Book, Curves
from elvg_jax.market._butterfly import plain_butterflies
from elvg_jax.market._calendar import calendar_arbitrage
from elvg_jax.model._mesh import USUAL_CELLS

_CELLS_A_PEAK, _MOST_PEAKS = 20, 8


@dataclass(frozen=True)
class Attempt(Fitted):
    """One calibration under one choice of settings."""

    settings: Settings

    @property
    def butterfly(self) -> Bools:
        return np.asarray(self.by_quote(self.diagnosis.setup.butterfly))

    @property
    def overshot(self) -> Bools:
        return np.asarray(self.by_quote(self.diagnosis.overshot))

    @cached_property
    def calendar(self) -> Bools:
        forwards = self.curves.forwards[self.book.term]
        log_prices = self.diagnosis.setup.targets.log_value
        puts, calls = (self.undiscounted(log_prices, side) / forwards for side in (False, True))
        k = self.book.strike / forwards
        return calendar_arbitrage(self.book.term, k, puts, calls, self.butterfly)


def _expected_cells(book: Book, curves: Curves, plan: Plan) -> float:
    """A rough count. Too little room costs a second search, and its compilation."""
    smooth = 1.5 * len(np.unique(plan.problem.knots)) + 40
    if smooth + _CELLS_A_PEAK * _MOST_PEAKS <= USUAL_CELLS:
        return USUAL_CELLS
    # Each butterfly arbitrage makes a peak in v, with graded cells on both sides.
    return smooth + _CELLS_A_PEAK * min(int(plain_butterflies(book, curves).sum()), _MOST_PEAKS)


def attempt(
    book: Book, curves: Curves, settings: Settings, earlier: Fitted | None = None
) -> Attempt:
    plan = plan_of(book, curves, settings)
    recipe, room = TableRecipe(plan.problem, plan.quote), _expected_cells(book, curves, plan)
    run = partial(search, recipe, book.vol)
    outcome, diagnosis = with_enough_cells(run, start_from(earlier, curves, plan.layout), room)
    return Attempt(book, curves, plan.layout, outcome, recipe, diagnosis, room, settings)
