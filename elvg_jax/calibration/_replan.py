"""A fit's settings and answer, carried over to a market with other forwards or strikes."""

from typing import cast

import numpy as np

from elvg_jax.calibration import _plan as table_plan
from elvg_jax.calibration._attempt import Attempt
from elvg_jax.calibration._fitted import Fitted, Layout, Recipe
from elvg_jax.calibration._recipe import TableRecipe
from elvg_jax.calibration.spreads import _plan as spread_plan
from elvg_jax.calibration.spreads._recipe import SpreadRecipe
from elvg_jax.market._book import Book, Curves
from elvg_jax.model._curves import Carry


def replanned(fitted: Fitted, book: Book, curves: Curves, carry: Carry) -> tuple[Recipe, Layout]:
    """With the knots that a calibration would place. `book` has the fit's rows."""
    if isinstance(fitted, Attempt):
        table = table_plan.plan_of(book, curves, fitted.settings._replace(carry=carry))
        return TableRecipe(table.problem, table.quote), table.layout
    recipe = cast(SpreadRecipe, fitted.checked_recipe())
    slopes = recipe.problem.wing_slopes[: len(curves.maturities)]
    own_slopes = None if np.isnan(slopes).any() else slopes
    smoothness = recipe.problem.smoothness[: len(curves.maturities)]
    chain = spread_plan.plan_of(book, curves, carry, own_slopes, smoothness)
    return recipe._replace(problem=chain.problem, quote=chain.quote), chain.layout
