"""Run the compiled fit to bids and asks, or to the noise of single quotes."""

from functools import partial

from elvg_jax._arrays import Floats
from elvg_jax.calibration._capacity import with_enough_cells
from elvg_jax.calibration._fitted import Fitted, search
from elvg_jax.calibration._start import start_from
from elvg_jax.calibration.spreads._plan import plan_of
from elvg_jax.calibration.spreads._recipe import SpreadRecipe
from elvg_jax.calibration.spreads._widths import widths_of
from elvg_jax.market._book import Book, Curves
from elvg_jax.model._curves import Carry
from elvg_jax.model._mesh import USUAL_CELLS


def spread_attempt(
    book: Book,
    curves: Curves,
    carry: Carry,
    wing_slopes: Floats | None,
    smoothness: float,
    earlier: Fitted | None,
) -> Fitted:
    plan = plan_of(book, curves, carry, wing_slopes, smoothness)
    recipe = SpreadRecipe(plan.problem, plan.quote, widths_of(book))
    run = partial(search, recipe, book.vol)
    outcome, setup = with_enough_cells(run, start_from(earlier, curves, plan.layout), USUAL_CELLS)
    return Fitted(book, curves, plan.layout, outcome, recipe, setup, USUAL_CELLS)
