"""Derivatives of any value of a surface: in each move of the market, and in reverse mode."""

from collections.abc import Callable
from typing import Any, TypeAlias, get_args

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from elvg_jax._arrays import Floats, scalar_result
from elvg_jax._errors import InputError
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._surface import Surface
from elvg_jax.pricing.moves._moved_curves import Move
from elvg_jax.pricing.moves._moved_model import (
    SPOT_START,
    GammaPlan,
    Hold,
    RoughInSpotError,
    in_spot,
    moved_model,
    slope_of,
)

Value: TypeAlias = Callable[[Surface], ArrayLike]

_GAMMA_BUMP = 0.005  # of the spot, each way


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


def gradient_of(
    function: Callable[[Any], Array], argument: Any, unread: Callable[[Any], Any]
) -> Any:
    """On the host. The parts that `function` may leave `unread` are also results, with no weight:
    else JAX would compile their zeros.
    """
    (worth, passed), pull_back = jax.vjp(lambda own: (function(own), unread(own)), argument)
    require_worth(worth)
    weights = np.ones(()), jax.tree.map(lambda leaf: np.zeros(leaf.shape), passed)
    return jax.tree.map(lambda leaf: require_finite(np.asarray(leaf)), pull_back(weights)[0])


def greeks_of(model: Model, values: Callable[[Model], Array], hold: Hold) -> Floats:
    """The value, delta, gamma, theta, rho and vega down the first axis, for any array of values."""
    if hold not in get_args(Hold):
        raise InputError(f"hold is {hold!r}: it must be 'strike', 'moneyness' or 'local_variance'")

    def holding(held: Hold, gamma: GammaPlan | None = None) -> Callable[[Move], Array]:
        return lambda move: values(moved_model(model, move, held, gamma))

    worth, spot = np.asarray(values(model)), float(model.spot)
    require_worth(worth.sum())
    start = SPOT_START[hold]
    try:
        delta, gamma = map(np.asarray, in_spot(holding(hold, "derivative"), start))
    except RoughInSpotError:
        bumped = holding(hold, "bumps")
        down, delta, up = (
            np.asarray(slope_of(bumped, "spot", start + n * _GAMMA_BUMP)) for n in (-1, 0, 1)
        )
        gamma = (up - down) / (2 * _GAMMA_BUMP)
    others = (
        slope_of(holding(hold), "time"),
        slope_of(holding(hold), "rate"),
        slope_of(holding("strike"), "vol"),
    )
    return require_finite(np.array([worth, delta / spot, gamma / spot**2, *others]))
