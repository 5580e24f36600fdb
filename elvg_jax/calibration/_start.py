"""An earlier fit's answer, as the start of another search."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numpy as np

from elvg_jax._arrays import Floats, Ints
from elvg_jax._errors import CalibrationError
from elvg_jax.calibration._fitted import Fitted, Layout
from elvg_jax.market._book import Curves
from elvg_jax.model._parameters import maturity_bucket

Found = TypeVar("Found", bound=Fitted)


def theta_at(fitted: Fitted, strikes: Floats, terms: Ints | None = None) -> Floats:
    """θ at other strikes, [row, knot], with rows of padding. Rows are the fit's, or its `terms`."""
    theta = np.zeros((maturity_bucket(len(strikes)), strikes.shape[1]))
    for row, term in enumerate(range(len(strikes)) if terms is None else terms):
        count = fitted.layout.knot_counts[term]
        own = fitted.layout.strikes[term, :count], fitted.outcome.theta[term, :count]
        theta[row] = np.interp(strikes[row], *own)
    return theta


def start_from(earlier: Fitted | None, curves: Curves, layout: Layout) -> Floats:
    """The θ of the nearest earlier maturity, at the same forward moneyness. Without one, NaN."""
    if earlier is None:
        return np.full((maturity_bucket(len(layout.strikes)), layout.strikes.shape[1]), np.nan)
    terms = np.abs(np.log(curves.maturities[:, None] / earlier.curves.maturities)).argmin(axis=1)
    growth = curves.forwards / earlier.curves.forwards[terms]
    return theta_at(earlier, layout.strikes / growth[:, None], terms)


def warm_or_afresh(search: Callable[[Fitted | None], Found], earlier: Fitted | None) -> Found:
    """A start that leads nowhere costs time, but not the answer."""
    if earlier is not None:
        with suppress(CalibrationError):
            if (found := search(earlier)).settled.all():
                return found
    return search(None)
