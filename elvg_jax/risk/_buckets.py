"""Sensitivities to each knot and to each quote, from one reverse pass."""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from elvg_jax._arrays import Bools, Floats, bucket
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_TABLE_ENTRIES
from elvg_jax.calibration._fit import Fit, checked_fit
from elvg_jax.calibration._recalibrate import pulled_back
from elvg_jax.model._slices import Knots, Slices, solve_slices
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

_ROWS_AT_ONCE = 64


class KnotJacobian(NamedTuple):
    """How a fit's knots answer to its quotes."""

    matrix: "pd.DataFrame"  # ∂σ² / ∂vol: a row a knot and a column a quote
    singular_values: Floats  # of ∂ log σ² / ∂vol, largest first
    condition: float  # the first of them over the last


@partial(jax.jit, static_argnames="capacity")
def _solve_and_linearise(knots: Knots, capacity: int) -> tuple[Slices, Any]:
    """The slices, and the reverse pass from them to the variances and wing slopes."""

    def solve(variances: Array, wing_slopes: Array) -> tuple[tuple[Array, ...], Slices]:
        slices = solve_slices(
            knots._replace(variances=variances, wing_slopes=wing_slopes), capacity
        )
        return slices.moved_by_variance(), slices

    _, reverse, slices = jax.vjp(solve, knots.variances, knots.wing_slopes, has_aux=True)
    return slices, reverse


_run = jax.jit(lambda reverse, weights: reverse(weights))


def _gradient(surface: Surface, value: Value) -> tuple[Floats, Floats]:
    """In σ², [maturity, knot], and in the wing slopes. Only `value` is traced at every call."""
    parameters, knots = surface._parameters, surface._knots()
    # Much of a reverse pass goes on arrays with a place for every cell, so few are spare.
    capacity = min(bucket(surface._cells, 192), surface._capacity(surface._cells))
    slices, reverse = _solve_and_linearise(knots, capacity)

    def valued(variances: Array, wing_slopes: Array, *prices: Array) -> Array:
        moved = parameters._replace(variances=variances, wing_slopes=wing_slopes)
        return scalar_of(value, surface._with(moved, surface._around(slices.moved_to(*prices))))

    arguments = parameters.variances, parameters.wing_slopes, *slices.moved_by_variance()
    result, pull_back = jax.vjp(valued, *arguments)
    variances, wing_slopes, *weights = pull_back(np.float64(1.0))
    indirect = _run(reverse, tuple(weights))
    if not slices.accurate:
        surface._checked()  # which says why
    require_worth(result)
    count, width = parameters.variances.shape
    variances = np.asarray(variances) + np.asarray(indirect[0])[:count, :width]
    return require_finite(variances), require_finite(
        np.asarray(wing_slopes) + np.asarray(indirect[1])[:count]
    )


def _knot_places(surface: Surface) -> tuple[Bools, Floats, Floats]:
    """Which entries of the padded rows are knots, and their maturities and strikes."""
    strikes, counts = np.asarray(surface._parameters.strikes), np.array(surface._counts)
    real = np.arange(strikes.shape[1]) < counts[:, None]
    return real, np.repeat(np.asarray(surface._parameters.maturities), counts), strikes[real]


def _quote_places(fit: Fit) -> tuple[Floats, Floats]:
    book, curves = fit._attempt.book, fit._attempt.curves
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
    return _table(maturities, strikes, _gradient(surface, value)[0][real])


def quote_greeks(fit: Fit, value: Value) -> "pd.DataFrame":
    """The derivative of `value(fit.surface)` in each quoted vol, through the calibration.

    The columns are `maturity`, `strike` and `sensitivity`, and the rows those of `fit.table()`.
    Sensitivities are per unit of vol: divide by 100 for a vol point. A bid and an ask move with
    their quote.
    """
    fitted = checked_fit(fit)._attempt
    sensitivities = pulled_back(fitted, *_gradient(fitted.surface, value))
    return _table(*_quote_places(fit), require_finite(sensitivities))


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
    padded = np.pad(knots, (0, -len(knots) % _ROWS_AT_ONCE), mode="edge")
    no_slopes = np.zeros((_ROWS_AT_ONCE, len(real), 2))
    rows = [
        pulled_back(fitted, np.arange(real.size).reshape(real.shape) == chunk, no_slopes)
        for chunk in padded.reshape(-1, _ROWS_AT_ONCE, 1, 1)
    ]
    matrix = require_finite(np.concatenate(rows)[: len(knots)])
    variances = fitted.surface._parameters.variances[real]
    singular_values = np.linalg.svd(matrix / variances[:, None], compute_uv=False)
    with np.errstate(divide="ignore"):
        condition = float(singular_values[0] / singular_values[-1])
    index, columns = (
        pd.MultiIndex.from_arrays(list(labels), names=["maturity", "strike"])
        for labels in (places, _quote_places(fit))
    )
    return KnotJacobian(pd.DataFrame(matrix, index, columns), singular_values, condition)
