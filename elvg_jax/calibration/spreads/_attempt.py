"""Run the compiled fit to bids and asks, to the noise of single quotes, or to a tolerance."""

from functools import partial
from operator import itemgetter

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax.calibration._capacity import with_enough_cells
from elvg_jax.calibration._fitted import Fitted, search
from elvg_jax.calibration._start import start_from
from elvg_jax.calibration.spreads._plan import plan_of
from elvg_jax.calibration.spreads._recipe import SpreadRecipe
from elvg_jax.calibration.spreads._widths import Spreads, widths_of
from elvg_jax.market._book import Book, Curves
from elvg_jax.model._curves import Carry
from elvg_jax.model._mesh import USUAL_CELLS

# Within a tolerance, each maturity starts this smooth and is eased by this factor, to this.
_SMOOTHEST, _EASING, _ROUGHEST = 8.0, 2.0, 2e-3
_WIDER = 1.25  # the loss holds a quote within about 0.8 of its half-spread


def spread_attempt(
    book: Book,
    curves: Curves,
    carry: Carry,
    wing_slopes: Floats | None,
    smoothness: float | Floats,
    earlier: Fitted | None,
    widths: Spreads | None = None,
) -> Fitted:
    plan = plan_of(book, curves, carry, wing_slopes, smoothness)
    recipe = SpreadRecipe(plan.problem, plan.quote, widths or widths_of(book))
    run = partial(search, recipe, book.vol)
    outcome, setup = with_enough_cells(run, start_from(earlier, curves, plan.layout), USUAL_CELLS)
    return Fitted(book, curves, plan.layout, outcome, recipe, setup, USUAL_CELLS)


def attempt_within(
    tolerance: Floats,
    book: Book,
    curves: Curves,
    carry: Carry,
    wing_slopes: Floats | None,
    smoothness: float,
    earlier: Fitted | None,
) -> Fitted:
    """Each maturity is as smooth as its quotes let it be."""
    half = np.minimum(_WIDER * tolerance, (tolerance + book.vol) / 2)
    widths = Spreads(book.vol, book.vol - half, book.vol + half)
    weights, attempts = np.full(len(curves.maturities), _SMOOTHEST), []
    while True:
        fit = spread_attempt(
            book, curves, carry, wing_slopes, smoothness * weights, earlier, widths
        )
        outside = ~(np.abs(fit.errors) <= tolerance)
        attempts.append((outside.sum(), fit))
        eased = fit.by_maturity(outside) & (weights > _ROUGHEST)
        if not eased.any():
            # Roughness that brought no more quotes inside is not worth having.
            return min(attempts, key=itemgetter(0))[1]
        weights = np.where(eased, weights / _EASING, weights)
