"""Sensitivities of any value V(surface) to each knot and to each quote, from one reverse pass.

    ∂V/∂vol = (∂V/∂σ², ∂V/∂slices) · ∂(σ², slices)/∂vol

JAX gives the first factor, with σ² and the solved prices taken as independent. The reverse pass
of the fit's implicit rule takes it to the quotes.

With market strangles the smile's butterflies b follow from the quotes q, by making the strangles'
errors R zero. Then the derivative in q is that of V - λ·R, with the λ that leaves none in b.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray, Floats, is_traced
from elvg_jax._errors import CalibrationError, InputError
from elvg_jax._limits import MAX_TABLE_ENTRIES
from elvg_jax.calibration._diagnosis import strangle_warnings
from elvg_jax.calibration._fit import Calibration, Fit, calibration_of
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.calibration._implicit import (
    Outputs,
    Places,
    SettledFit,
    factors_of,
    factors_shape,
    model_with,
    pulled_back,
    settled_fit,
)
from elvg_jax.market._delta_quotes import DeltaQuotes
from elvg_jax.model.surface._dates import dated_frame
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._surface import Surface, model_of
from elvg_jax.pricing.moves._derivatives import Value, gradient_of, require_finite, scalar_of
from elvg_jax.runtime._compiler import ahead
from elvg_jax.runtime._gather import taken
from elvg_jax.runtime._workers import together
from elvg_jax.special._fixed_point import fixed_point

if TYPE_CHECKING:
    import pandas as pd


_NOTHING_LEFT, _TOO_MUCH_LEFT = 1e-9, 1e-6  # in b, as a share of the largest sensitivity
_KNOTS_AT_ONCE = 32


class KnotJacobian(NamedTuple):
    """How a fit's local variance responds to its quotes, as `knot_jacobian` returns it.

    Attributes:
        matrix: A DataFrame of ∂σ² / ∂vol, with a row for each knot and a column for each quote.
            Both are labelled by maturity and strike.
        singular_values: The singular values of ∂ log σ² / ∂vol, largest first. A value of 10⁴ means
            that a basis point of vol can change σ² by a factor of e.
        condition: The largest singular value over the smallest.
    """

    matrix: "pd.DataFrame"
    singular_values: Floats
    condition: float


class _ToQuotes:
    """A map from a value to its derivatives in the quotes' vols and, if asked, log strikes."""

    def __init__(self, fitted: Fitted, by_strike: bool = False) -> None:
        self._plan, self._model, self._vols = (
            fitted.checked_plan(),
            fitted.model,
            fitted.quote_set.vol,
        )
        fitted.require_settled()
        self._slices, problem = self._model.solution().slices, self._plan.problem
        self._found = found = settled_fit(fitted, self._slices, by_strike)
        places = Places(np.ones_like(problem.x), problem.forward, found.units)
        self._inputs = self._plan.laid_out(self._vols), places if by_strike else None
        self.outputs = found.outputs

    @cached_property
    def _factored(self) -> SettledFit:
        return self._found._replace(factors=factors_of(self._found.roots))

    def pull_back(self, weights: Outputs) -> Any:
        return pulled_back(self._factored, *self._inputs, weights)

    def by_quote(self, on_sides: list[Floats], on_places: Places | None) -> list[Floats]:
        """Sum the padded results of `pull_back` into one entry for each quote."""
        quote, widths = self._plan.quote.ravel(), self._plan.widths
        sums: list[AnyArray] = [np.bincount(quote, np.ravel(side)) for side in on_sides]
        if widths is not None:
            sums = [np.asarray(jax.vjp(widths.around, self._vols)[1](tuple(sums))[0])]
        if on_places is not None:
            sums.append(np.bincount(quote, np.ravel(on_places.stretch)))
        return sums

    def __call__(self, value: Value) -> list[Floats]:
        def valued(outputs: Outputs) -> Array:
            return scalar_of(value, model_with(self._model, self._slices, outputs))

        def rehearse() -> None:
            blank = self._found._replace(factors=np.zeros(factors_shape(self._found.roots)))
            pulled_back(blank, *self._inputs, self.outputs)

        # The reverse pass does not depend on the value, so meanwhile it is compiled and factored.
        ahead(tuple(map(np.shape, jax.tree.leaves(self._found))), rehearse)
        given = (
            valued,
            self.outputs.unpadded(self._model),
            lambda outputs: (outputs[:2], outputs.strikes),
        )
        weights, _ = together(partial(gradient_of, *given), lambda: self._factored)
        return self.by_quote(*self.pull_back(jax.tree.map(_padded_like, self.outputs, weights)))


def _padded_like(padded: AnyArray, weights: Floats) -> Floats:
    if weights.shape == padded.shape:
        return weights
    return np.pad(weights, [(0, more) for more in np.subtract(padded.shape, weights.shape)])


def _to_delta_quotes(calibration: Calibration, deltas: DeltaQuotes, value: Value) -> Floats:
    model, curves, is_strangle = (
        calibration.fitted.model,
        calibration.market.curves,
        deltas.is_strangle,
    )
    for warning in strangle_warnings(calibration.strangle_errors):
        raise CalibrationError(f"{warning} So it has no Greeks to those quotes: see by_strike=True")
    to_quotes = _ToQuotes(calibration.fitted, by_strike=True)

    def to_smile(value: Value) -> Floats:
        return deltas.pulled_back(curves, *map(calibration.for_all, to_quotes(value)))

    direct = to_smile(value)
    if not is_strangle.any():
        return direct
    strangles, size = deltas.strangles(curves), np.abs(direct).max() or 1.0

    def step(multipliers: Floats) -> tuple[Floats, tuple[Floats, Floats]]:
        amounts = np.tile(multipliers, 2) / strangles.scale
        rest = direct / size - to_smile(lambda surface: surface.price(*strangles.point) @ amounts)
        return multipliers + rest[is_strangle], (rest, multipliers)

    (rest, multipliers), left = fixed_point(step, direct[is_strangle] / size, _NOTHING_LEFT)
    if not left < _TOO_MUCH_LEFT:
        raise CalibrationError(
            "the market strangles hardly fix the smile, so it has no Greeks to them"
        )
    # A strangle's own vol, which is the ATM's plus its quote, sets its price and its strikes.
    slopes = model.price_and_slope(*strangles.point)[1] - strangles.strike_slope
    on_strangle_vol = multipliers * (
        1 - strangles.in_vol(slopes * strangles.strike * strangles.legs.slope)
    )
    rest[is_strangle] = on_strangle_vol
    np.add.at(rest, deltas.own_atm[is_strangle], on_strangle_vol)
    return np.asarray(size * rest)


def _table(
    model: Model, maturity: Floats, strike: Floats, sensitivity: Floats, **others: Any
) -> "pd.DataFrame":
    columns = {"maturity": maturity, "strike": strike, "sensitivity": sensitivity}
    return dated_frame(columns | others, model.dates)


def knot_greeks(surface: Surface, value: Value) -> "pd.DataFrame":
    """Return the derivative of a value in the local variance σ² at each knot.

    The wings' slopes are held. A knot moves the prices of its maturity and of every later one. This
    cannot be traced: under `jit`, use `jax.grad` on the surface.

    Args:
        surface: The market today.
        value: A JAX function from a `Surface` to one number.

    Returns:
        A DataFrame with a row for each knot, and the columns `maturity`, `strike` and
        `sensitivity`, with `expiry` if the surface has a date. The sensitivity is per unit of σ²,
        which is in price units squared a year.
    """
    model = concrete_model(surface, "knot_greeks").checked()
    parameters, (real, maturities, strikes) = model.parameters, model.knot_places()

    def valued(variances: Array) -> Array:
        return scalar_of(value, model.with_parameters(parameters._replace(variances=variances)))

    gradient = gradient_of(valued, parameters.variances, lambda _: None)
    return _table(model, maturities, strikes, gradient[real])


def quote_greeks(fit: Fit, value: Value, *, by_strike: bool = False) -> "pd.DataFrame":
    """Return bucketed vega: a value's derivative in each quoted vol, through the calibration.

    A bid and an ask move with their quote. This cannot be traced: under `jit`, use `jax.grad` on
    `fit.recalibrate`.

    Quotes given by delta have a row each, named in the column `quote`, as in "ATM" or "25RR". Their
    strikes move with them, and a risk reversal or a butterfly has no strike.

    Args:
        fit: The fit, from `calibrate`.
        value: A JAX function from a `Surface` to one number, such as a `Positions`.
        by_strike: For quotes given by delta, return the rows of `fit.table()` instead, with the
            strikes held.

    Returns:
        A DataFrame with the rows of `fit.table()`, and the columns `maturity`, `strike` and
        `sensitivity`, with `expiry` if the quotes have a date. Sensitivities are per unit of vol:
        divide by 100 for a vol point.
    """
    calibration = calibration_of(fit)
    market, fitted = calibration.market, calibration.fitted
    if (deltas := market.deltas) and not by_strike:
        sensitivities = require_finite(_to_delta_quotes(calibration, deltas, value))
        maturity, strike = (
            market.curves.maturities[deltas.maturity_index],
            deltas.strikes(market.curves),
        )
        return _table(fitted.model, maturity, strike, sensitivities, quote=deltas.names)
    (sensitivities,) = _ToQuotes(fitted)(value)
    sensitivities = calibration.for_all(require_finite(sensitivities))
    return _table(fitted.model, market.quote_maturities, market.quote_set.strike, sensitivities)


def knot_jacobian(fit: Fit) -> KnotJacobian:
    """Return the derivative of the local variance σ² at each knot in each quoted vol.

    Args:
        fit: The fit, from `calibrate`.

    Returns:
        The `matrix` of derivatives, with the `singular_values` and `condition` that say how
        strongly the knots respond.
    """
    import pandas as pd

    calibration = calibration_of(fit)
    market, fitted = calibration.market, calibration.fitted
    real, *places = fitted.model.knot_places()
    knots, quotes = real.sum(), len(fitted.quote_set.vol)
    if knots * quotes > MAX_TABLE_ENTRIES:
        raise InputError(
            f"{knots} knots by {quotes} quotes are over the limit of {MAX_TABLE_ENTRIES} "
            "entries: use quote_greeks on the knots that matter"
        )
    to_quotes = _ToQuotes(fitted)
    _, select = jax.vjp(
        lambda outputs: taken(outputs.variances, np.nonzero(real)), to_quotes.outputs
    )

    def rows_from(first: int) -> Iterator[Floats]:
        weights = np.eye(_KNOTS_AT_ONCE, knots, first)
        sides, _ = jax.vmap(lambda weight: to_quotes.pull_back(*select(weight)))(weights)
        for row in zip(*map(np.asarray, sides), strict=True):
            yield to_quotes.by_quote(list(row), None)[0]

    rows = [row for first in range(0, knots, _KNOTS_AT_ONCE) for row in rows_from(first)]
    matrix = require_finite(np.array(rows[:knots]))
    variances = fitted.model.parameters.variances[real]
    singular_values = np.linalg.svd(matrix / variances[:, None], compute_uv=False)
    with np.errstate(divide="ignore"):
        condition = float(singular_values[0] / singular_values[-1])
    index, columns = (
        pd.MultiIndex.from_arrays(list(labels), names=["maturity", "strike"])
        for labels in (places, (market.quote_maturities, market.quote_set.strike))
    )
    return KnotJacobian(
        pd.DataFrame(calibration.for_all(matrix), index, columns), singular_values, condition
    )


def concrete_model(surface: Surface, name: str) -> Model:
    if is_traced((model := model_of(surface)).parameters):
        raise InputError(f"{name} gives a table, so it cannot be traced: use jax.grad there")
    return model.with_conventions()
