"""Delta, gamma, theta, rho and parallel vega."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, get_args

import jax
import numpy as np
from jax import Array

from elvg_jax._errors import InputError
from elvg_jax.model._surface import Surface
from elvg_jax.risk._arguments import (
    Value,
    require_concrete,
    require_finite,
    require_worth,
    scalar_of,
)
from elvg_jax.risk._moves import Hold, Move, RoughInSpotError, moved

# A knot at the spot shares its cells' edge, and could not move apart from it under `jvp`.
_OFF_THE_KNOT = 1e-8
_GAMMA_BUMP = 0.005  # of the spot, each way
_NO_MOVE = np.float64(0)


class MarketGreeks(NamedTuple):
    """Each is per unit: of spot, of a year, of a continuous rate and of vol."""

    value: float
    delta: float
    gamma: float
    theta: float
    rho: float
    vega: float
    hold: Hold


def _slope(function: Callable[[Move], Array], name: str, spot: Any = _NO_MOVE) -> Array:
    """Every part of the move has a tangent, so that one program serves all directions."""
    direction = Move(*np.equal(Move._fields, name).astype(float))
    slope: Array = jax.jvp(function, (Move(spot, *np.zeros(3)),), (direction,))[1]
    return slope


def market_greeks(surface: Surface, value: Value, hold: Hold = "strike") -> MarketGreeks:
    """The sensitivities of `value(surface)` to the spot, time, rates and the level of vol.

    Args:
        surface: The market today.
        value: A function from a `Surface` to one number.
        hold: What stays fixed in delta, gamma, theta and rho: each date's implied vols by
            `"strike"`, which gives Black's Greeks; those by forward `"moneyness"`; or the
            model's `"local_variance"` by strike. Vega adds to every implied vol.
    """
    require_concrete(surface, "market_greeks")
    if hold not in get_args(Hold):
        raise InputError(f"hold is {hold!r}: it must be 'strike', 'moneyness' or 'local_variance'")

    def holding(held: Hold, smooth_only: bool = False) -> Callable[[Move], Array]:
        return lambda move: scalar_of(value, moved(surface, move, held, smooth_only))

    worth, spot = float(scalar_of(value, surface)), float(surface.spot)
    require_worth(worth)
    start = np.float64(_OFF_THE_KNOT if hold == "local_variance" else 0.0)
    try:
        smooth = partial(_slope, holding(hold, smooth_only=True), "spot")
        delta, gamma = map(float, jax.jvp(smooth, (start,), (np.float64(1),)))
    except RoughInSpotError:
        down, delta, up = (
            float(_slope(holding(hold), "spot", start + n * _GAMMA_BUMP)) for n in (-1, 0, 1)
        )
        gamma = (up - down) / (2 * _GAMMA_BUMP)
    others = (
        _slope(holding(hold), "time"),
        _slope(holding(hold), "rate"),
        _slope(holding("strike"), "vol"),
    )
    greeks = require_finite(np.array([delta / spot, gamma / spot**2, *others]))
    delta, gamma, theta, rho, vega = greeks.tolist()
    return MarketGreeks(worth, delta, gamma, theta, rho, vega, hold)
