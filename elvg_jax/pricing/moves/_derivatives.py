"""Derivatives of any value of a surface: in each move of the market, and in reverse mode."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from elvg_jax._arrays import Floats, scalar_result
from elvg_jax._errors import InputError
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._surface import Surface
from elvg_jax.pricing.moves._holds import Hold
from elvg_jax.pricing.moves._moved_curves import Move
from elvg_jax.pricing.moves._moved_model import (
    GammaPlan,
    RoughInSpotError,
    moved_model,
    slope_and_bend,
    slope_of,
    spot_start,
)

Value: TypeAlias = Callable[[Surface], ArrayLike]

_GAMMA_BUMP = 0.005  # of the spot, each way
_VOLGA_BUMP = 0.0025  # of vol, each way
_LOCAL_HOLDS = "local_variance", "dupire"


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
    """Return the gradient of `function` at `argument`, on the host.

    `unread` picks the parts of the argument that `function` may not read. They are passed through
    as results with no weight, since JAX would otherwise compile a program for their zeros.
    """
    (worth, passed), pull_back = jax.vjp(lambda point: (function(point), unread(point)), argument)
    require_worth(worth)
    weights = np.ones(()), jax.tree.map(lambda leaf: np.zeros(leaf.shape), passed)
    return jax.tree.map(lambda leaf: require_finite(np.asarray(leaf)), pull_back(weights)[0])


def _under_moves(
    model: Model, values: Callable[[Model], Array], hold: Hold, gamma: GammaPlan | None = None
) -> Callable[[Move], Array]:
    return lambda move: values(moved_model(model, move, hold, gamma))


def greeks_of(model: Model, values: Callable[[Model], Array], hold: Hold) -> Floats:
    """Return the value, delta, gamma, theta, rho and vega of `values`, down the first axis."""
    holding = partial(_under_moves, model, values)
    worth, spot, start = np.asarray(values(model)), float(model.spot), spot_start(hold)
    require_worth(worth.sum())
    try:
        smooth = holding(hold, "derivative")
        delta, gamma = map(np.asarray, slope_and_bend(smooth, "spot", "spot", start))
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


def vanna_and_volga(model: Model, values: Callable[[Model], Array], hold: Hold) -> Floats:
    """Return the derivatives of vega in the spot and in the vols, down the first axis.

    A local vol cannot be held while the implied vols move, so those holds go by strike here.
    """
    holding = partial(_under_moves, model, values, "strike" if hold in _LOCAL_HOLDS else hold)
    try:
        vanna, volga = (
            np.asarray(slope_and_bend(holding("smooth"), "vol", name)[1])
            for name in ("spot", "vol")
        )
    except RoughInSpotError:

        def vega(spot: float, vol: float) -> Floats:
            return np.asarray(slope_of(holding(), "vol", spot, vol))

        vanna = (vega(_GAMMA_BUMP, 0.0) - vega(-_GAMMA_BUMP, 0.0)) / (2 * _GAMMA_BUMP)
        volga = (vega(0.0, _VOLGA_BUMP) - vega(0.0, -_VOLGA_BUMP)) / (2 * _VOLGA_BUMP)
    return require_finite(np.array([vanna / float(model.spot), volga]))
