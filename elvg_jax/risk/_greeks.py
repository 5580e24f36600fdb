"""Sensitivities of any value V(surface) to each knot and to each quote, from one reverse pass.

    ∂V/∂vol = (∂V/∂σ², ∂V/∂slices) · ∂(σ², slices)/∂vol

JAX gives the first factor, with σ² and the solved prices taken as independent. `PullBack` takes it
through the calibration to the quotes.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from elvg_jax._arrays import Floats, is_traced, scalar_result
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_TABLE_ENTRIES
from elvg_jax.calibration._adjoint import PullBack, Weights
from elvg_jax.calibration._fit import Fit, calibration_of
from elvg_jax.model.surface._model import Model
from elvg_jax.model.surface._queries import Solved
from elvg_jax.pricing._surface import Surface, model_of

if TYPE_CHECKING:
    import pandas as pd

Value: TypeAlias = Callable[[Surface], ArrayLike]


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


def _weights(model: Model, value: Value) -> Weights:
    """With σ² and the solved prices taken as independent."""
    parameters, (curves, slices) = model.parameters, model.solution()

    def valued(variances: Array, wing_slopes: Array, moving: Any) -> Array:
        solved = Solved(curves, slices._replace(rows=slices.rows.moved_to(moving)))
        moved = parameters._replace(variances=variances, wing_slopes=wing_slopes)
        return scalar_of(value, model.with_parameters(moved, solved))

    return Weights(*_gradient(valued, *parameters[-2:], slices.rows.moving))


def _table(maturity: Floats, strike: Floats, sensitivity: Floats) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame({"maturity": maturity, "strike": strike, "sensitivity": sensitivity})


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


def quote_greeks(fit: Fit, value: Value) -> "pd.DataFrame":
    """The derivative of `value(fit.surface)` in each quoted vol, through the calibration.

    The columns are `maturity`, `strike` and `sensitivity`, and the rows those of `fit.table()`.
    Sensitivities are per unit of vol: divide by 100 for a vol point. A bid and an ask move with
    their quote.
    """
    calibration = calibration_of(fit)
    market, fitted = calibration.market, calibration.fitted
    with PullBack(fitted) as pull_back:
        sensitivities = pull_back(_weights(fitted.model, value))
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
        rows = [pull_back(Weights(1.0 * (every == knot), no_slopes)) for knot in knots]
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
