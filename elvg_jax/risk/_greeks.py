"""Sensitivities of any value V(surface) to each knot and to each quote, from one reverse pass.

    ∂V/∂vol = (∂V/∂σ², ∂V/∂slices) · ∂(σ², slices)/∂vol

JAX gives the first factor, with σ² and the solved prices taken as independent. `PullBack` takes it
through the calibration to the quotes.

With market strangles the smile's butterflies b follow from the quotes q, by making the strangles'
errors R zero. Then the derivative in q is that of V - λ·R, with the λ that leaves none in b.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from elvg_jax._arrays import Floats, is_traced, scalar_result
from elvg_jax._errors import CalibrationError, InputError
from elvg_jax._limits import MAX_TABLE_ENTRIES
from elvg_jax.calibration._adjoint import PullBack, Weights
from elvg_jax.calibration._diagnosis import strangle_warnings
from elvg_jax.calibration._fit import Calibration, Fit, calibration_of
from elvg_jax.market._delta_quotes import DeltaQuotes
from elvg_jax.model.surface._model import Model
from elvg_jax.model.surface._queries import Solved
from elvg_jax.pricing._surface import Surface, model_of
from elvg_jax.special._fixed_point import fixed_point

if TYPE_CHECKING:
    import pandas as pd

Value: TypeAlias = Callable[[Surface], ArrayLike]

_NOTHING_LEFT, _TOO_MUCH_LEFT = 1e-9, 1e-6  # in b, as a share of the largest sensitivity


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


def _weights(model: Model, value: Value, by_strike: bool = False) -> Weights:
    """With σ² and the solved prices taken as independent."""
    parameters, (curves, slices) = model.parameters, model.solution()

    def valued(variances: Array, wing_slopes: Array, moving: Any, strikes: Any) -> Array:
        solved = Solved(curves, slices._replace(rows=slices.rows.moved_to(moving)))
        moved = parameters._replace(variances=variances, wing_slopes=wing_slopes)
        moved = moved._replace(strikes=strikes) if by_strike else moved
        return scalar_of(value, model.with_parameters(moved, solved))

    strikes = parameters.strikes if by_strike else None
    return Weights(*_gradient(valued, *parameters[-2:], slices.rows.moving, strikes))


def _to_delta_quotes(calibration: Calibration, deltas: DeltaQuotes, value: Value) -> Floats:
    model, curves, is_strangle = (
        calibration.fitted.model,
        calibration.market.curves,
        deltas.is_strangle,
    )
    for warning in strangle_warnings(calibration.strangle_errors):
        raise CalibrationError(f"{warning} So it has no Greeks to those quotes: see by_strike=True")
    with PullBack(calibration.fitted, by_strike=True) as pull_back:

        def to_smile(value: Value) -> Floats:
            on_book = pull_back(_weights(model, value, by_strike=True))
            return deltas.pulled_back(curves, *map(calibration.for_all, on_book))

        direct = to_smile(value)
        if not is_strangle.any():
            return direct
        strangles, size = deltas.strangles(curves), np.abs(direct).max() or 1.0

        def step(multipliers: Floats) -> tuple[Floats, tuple[Floats, Floats]]:
            amounts = np.tile(multipliers, 2) / strangles.scale
            rest = direct / size - to_smile(
                lambda surface: surface.price(*strangles.point) @ amounts
            )
            return multipliers + rest[is_strangle], (rest, multipliers)

        (rest, multipliers), left = fixed_point(step, direct[is_strangle] / size, _NOTHING_LEFT)
    if not left < _TOO_MUCH_LEFT:
        raise CalibrationError(
            "the market strangles hardly fix the smile, so it has no Greeks to them"
        )
    # A strangle's own vol, which is the ATM's plus its quote, sets its price and its strikes.
    slopes = model.price_and_slope(*strangles.point)[1] - strangles.strike_slope
    on_own_vol = multipliers * (
        1 - strangles.in_vol(slopes * strangles.strike * strangles.legs.slope)
    )
    rest[is_strangle] = on_own_vol
    np.add.at(rest, deltas.own_atm[is_strangle], on_own_vol)
    return np.asarray(size * rest)


def _table(maturity: Floats, strike: Floats, sensitivity: Floats) -> "pd.DataFrame":
    import pandas as pd

    rows = np.column_stack([maturity, strike, sensitivity])
    return pd.DataFrame(rows, columns=["maturity", "strike", "sensitivity"], copy=False)


def knot_greeks(surface: Surface, value: Value) -> "pd.DataFrame":
    """The derivative of `value(surface)` in σ² at each knot, with the wings' slopes held.

    The columns are `maturity`, `strike` and `sensitivity`. A knot moves its own maturity's
    prices and those of every later one.
    """
    model = concrete_model(surface, "knot_greeks").checked()
    parameters, (real, maturities, strikes) = model.parameters, model.knot_places()

    def valued(variances: Array) -> Array:
        return scalar_of(value, model.with_parameters(parameters._replace(variances=variances)))

    return _table(maturities, strikes, _gradient(valued, parameters.variances)[0][real])


def quote_greeks(fit: Fit, value: Value, *, by_strike: bool = False) -> "pd.DataFrame":
    """The derivative of `value(fit.surface)` in each quoted vol, through the calibration.

    The columns are `maturity`, `strike` and `sensitivity`, and the rows those of `fit.table()`.
    Sensitivities are per unit of vol: divide by 100 for a vol point. A bid and an ask move with
    their quote.

    Quotes by delta have a row each instead, which the column `quote` names, as in "ATM" or "25RR".
    Their strikes move with them, and an RR or BF has none of its own. `by_strike` gives the rows
    of `fit.table()` for these too, with the strikes held.
    """
    calibration = calibration_of(fit)
    market, fitted = calibration.market, calibration.fitted
    if (deltas := market.deltas) and not by_strike:
        sensitivities = require_finite(_to_delta_quotes(calibration, deltas, value))
        maturity, strike = market.curves.maturities[deltas.term], deltas.strikes(market.curves)
        return _table(maturity, strike, sensitivities).assign(quote=deltas.names)
    with PullBack(fitted) as pull_back:
        sensitivities = pull_back(_weights(fitted.model, value)).vols
    return _table(
        market.quote_maturities,
        market.book.strike,
        calibration.for_all(require_finite(sensitivities)),
    )


def knot_jacobian(fit: Fit) -> KnotJacobian:
    """The derivative of σ² at each knot in each quoted vol, and its conditioning.

    Rows and columns are labelled by maturity and strike.
    """
    import pandas as pd

    calibration = calibration_of(fit)
    market, fitted = calibration.market, calibration.fitted
    real, *places = fitted.model.knot_places()
    knots, quotes = np.flatnonzero(real), len(fitted.book.vol)
    if len(knots) * quotes > MAX_TABLE_ENTRIES:
        raise InputError(
            f"{len(knots)} knots by {quotes} quotes are over the limit of {MAX_TABLE_ENTRIES} "
            "entries: use quote_greeks on the knots that matter"
        )
    every, no_slopes = np.arange(real.size).reshape(real.shape), np.zeros((len(real), 2))
    with PullBack(fitted) as pull_back:
        rows = [pull_back(Weights(1.0 * (every == knot), no_slopes)).vols for knot in knots]
    matrix = require_finite(np.array(rows))
    variances = fitted.model.parameters.variances[real]
    singular_values = np.linalg.svd(matrix / variances[:, None], compute_uv=False)
    with np.errstate(divide="ignore"):
        condition = float(singular_values[0] / singular_values[-1])
    index, columns = (
        pd.MultiIndex.from_arrays(list(labels), names=["maturity", "strike"])
        for labels in (places, (market.quote_maturities, market.book.strike))
    )
    return KnotJacobian(
        pd.DataFrame(calibration.for_all(matrix), index, columns), singular_values, condition
    )


def concrete_model(surface: Surface, name: str) -> Model:
    if is_traced((model := model_of(surface)).parameters):
        raise InputError(f"{name} gives a table, so it cannot be traced: use jax.grad there")
    return model


def scalar_of(value: Value, model: Model) -> Array:
    if not callable(value):
        raise InputError("value must be a function from a Surface to one number")
    scalar: Array = scalar_result("value", value(Surface(model)))
    return scalar


def require_worth(worth: ArrayLike) -> None:
    if not np.isfinite(worth):
        raise InputError(f"value gave {worth} on this surface, so it has no sensitivities")


def require_finite(sensitivities: Floats) -> Floats:
    if not np.isfinite(sensitivities).all():
        raise InputError(
            "the derivative is not finite: look in value for a root, a logarithm or a division "
            "at zero, also in the unused branch of a where"
        )
    return sensitivities
