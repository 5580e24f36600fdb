"""Sensitivities to each knot and to each quote, from one reverse pass."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from elvg_jax._arrays import Bools, Floats
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_TABLE_ENTRIES
from elvg_jax.calibration._fit import Fit, checked_fit
from elvg_jax.calibration._pull_back import Weights
from elvg_jax.calibration._recalibrate import pull_back_of
from elvg_jax.model._rules import Solved
from elvg_jax.model._surface import Surface
from elvg_jax.risk._arguments import (
    Value,
    require_concrete,
    require_finite,
    require_worth,
    scalar_of,
)

if TYPE_CHECKING:
    import pandas as pd


class KnotJacobian(NamedTuple):
    """How a fit's knots answer to its quotes."""

    matrix: "pd.DataFrame"  # ∂σ² / ∂vol: a row a knot and a column a quote
    singular_values: Floats  # of ∂ log σ² / ∂vol, largest first
    condition: float  # the first of them over the last


def _gradient(function: Callable[..., Array], *arguments: Any) -> Any:
    """On the host. The first two arguments are also results, with no weight: else JAX would
    compile their zeros whenever `function` does not read them.
    """
    (worth, passed), pull_back = jax.vjp(lambda *given: (function(*given), given[:2]), *arguments)
    require_worth(worth)
    weights = np.ones(()), jax.tree.map(lambda leaf: np.zeros(leaf.shape), passed)
    return jax.tree.map(lambda leaf: require_finite(np.asarray(leaf)), pull_back(weights))


def _weights(surface: Surface, value: Value) -> Weights:
    """With σ² and the solved prices taken as independent."""
    parameters, (curves, slices) = surface._parameters, surface._solved

    def valued(variances: Array, wing_slopes: Array, moving: Any) -> Array:
        solved = Solved(curves, slices._replace(rows=slices.rows.moved_to(moving)))
        moved = parameters._replace(variances=variances, wing_slopes=wing_slopes)
        return scalar_of(value, surface._with(moved, solved))

    return Weights(*_gradient(valued, *parameters[-2:], slices.rows.moving))


def _knot_places(surface: Surface) -> tuple[Bools, Floats, Floats]:
    """Which entries of the padded rows are knots, and their maturities and strikes."""
    strikes, counts = np.asarray(surface._parameters.strikes), np.array(surface._counts)
    real = np.arange(strikes.shape[1]) < counts[:, None]
    return real, np.repeat(np.asarray(surface._parameters.maturities), counts), strikes[real]


def _quote_places(fit: Fit) -> tuple[Floats, Floats]:
    book, curves = fit._quotes._book, fit._quotes._curves
    return curves.maturities[book.term], book.strike


def _table(maturity: Floats, strike: Floats, sensitivity: Floats) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame({"maturity": maturity, "strike": strike, "sensitivity": sensitivity})


def knot_greeks(surface: Surface, value: Value) -> "pd.DataFrame":
    """The derivative of `value(surface)` in σ² at each knot, with the wings' slopes held.

    The columns are `maturity`, `strike` and `sensitivity`. A knot moves its own maturity's
    prices and those of every later one.
    """
    require_concrete(surface, "knot_greeks")
    real, maturities, strikes = _knot_places(surface)
    parameters = surface._checked()._parameters

    def valued(variances: Array) -> Array:
        return scalar_of(value, surface._with(parameters._replace(variances=variances)))

    return _table(maturities, strikes, _gradient(valued, parameters.variances)[0][real])


def quote_greeks(fit: Fit, value: Value) -> "pd.DataFrame":
    """The derivative of `value(fit.surface)` in each quoted vol, through the calibration.

    The columns are `maturity`, `strike` and `sensitivity`, and the rows those of `fit.table()`.
    Sensitivities are per unit of vol: divide by 100 for a vol point. A bid and an ask move with
    their quote.
    """
    fitted = checked_fit(fit)._attempt
    with pull_back_of(fitted) as pull_back:
        sensitivities = pull_back(_weights(fitted.surface, value))
    return _table(*_quote_places(fit), fit._for_all(require_finite(sensitivities)))


def knot_jacobian(fit: Fit) -> KnotJacobian:
    """The derivative of σ² at each knot in each quoted vol, and its conditioning.

    Rows and columns are labelled by maturity and strike.
    """
    import pandas as pd

    fitted = checked_fit(fit)._attempt
    real, *places = _knot_places(fitted.surface)
    knots, quotes = np.flatnonzero(real), len(fitted.book.vol)
    if len(knots) * quotes > MAX_TABLE_ENTRIES:
        raise InputError(
            f"{len(knots)} knots by {quotes} quotes are over the limit of {MAX_TABLE_ENTRIES} "
            "entries: use quote_greeks on the knots that matter"
        )
    every, no_slopes = np.arange(real.size).reshape(real.shape), np.zeros((len(real), 2))
    with pull_back_of(fitted) as pull_back:
        rows = [pull_back(Weights(1.0 * (every == knot), no_slopes)) for knot in knots]
    matrix = require_finite(np.array(rows))
    variances = fitted.surface._parameters.variances[real]
    singular_values = np.linalg.svd(matrix / variances[:, None], compute_uv=False)
    with np.errstate(divide="ignore"):
        condition = float(singular_values[0] / singular_values[-1])
    index, columns = (
        pd.MultiIndex.from_arrays(list(labels), names=["maturity", "strike"])
        for labels in (places, _quote_places(fit))
    )
    return KnotJacobian(
        pd.DataFrame(fit._for_all(matrix), index, columns), singular_values, condition
    )
