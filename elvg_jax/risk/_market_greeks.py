"""Delta, gamma, theta, rho and parallel vega: forward derivatives under a move of the market."""

from functools import partial
from typing import NamedTuple

import numpy as np

from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._surface import Surface
from elvg_jax.pricing.moves._derivatives import Value, greeks_of, scalar_of
from elvg_jax.pricing.moves._moved_curves import Move
from elvg_jax.pricing.moves._moved_model import (
    Hold,
    moved_model,
)
from elvg_jax.risk._greeks import concrete_model


class MarketGreeks(NamedTuple):
    """Each is per unit: of spot, of a year, of a continuous rate and of vol."""

    value: float
    delta: float
    gamma: float
    theta: float
    rho: float
    vega: float
    hold: Hold


def market_greeks(surface: Surface, value: Value, hold: Hold = "strike") -> MarketGreeks:
    """The sensitivities of `value(surface)` to the spot, time, rates and the level of vol.

    Args:
        surface: The market today.
        value: A function from a `Surface` to one number.
        hold: What stays fixed in delta, gamma, theta and rho: each date's implied vols by
            `"strike"`, which gives Black's Greeks; those by forward `"moneyness"`; or the
            model's `"local_variance"` by strike. Vega adds to every implied vol.
    """
    model = concrete_model(surface, "market_greeks")
    worth, delta, gamma, theta, rho, vega = greeks_of(
        model, partial(scalar_of, value), hold
    ).tolist()
    return MarketGreeks(worth, delta, gamma, theta, rho, vega, hold)


def decay_of(model: Model, value: Value, greeks: MarketGreeks) -> float:
    """The gain from now to the next close of the model's clock, if the spot moves only by its
    dividends. Where the local variance is held, it is theta's share.
    """
    assert model.clock is not None
    years = model.clock.next_close
    if greeks.hold == "local_variance":
        day = model.clock.trading_day
        spent, whole = np.asarray(model.time(np.array([years, day])))
        return float(greeks.theta * day * spent / whole)
    move = Move(*np.array([0.0, 0.0, 0.0, years]))
    return float(scalar_of(value, moved_model(model, move, greeks.hold))) - greeks.value
