"""Greeks to the spot, time, rates and the level of vol: derivatives under a move of the market."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from elvg_jax._arrays import Floats
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._surface import Surface
from elvg_jax.pricing.moves._derivatives import Value, greeks_of, scalar_of, vanna_and_volga
from elvg_jax.pricing.moves._holds import Hold, HoldArgument, checked_hold
from elvg_jax.pricing.moves._moved_curves import Move
from elvg_jax.pricing.moves._moved_model import moved_model
from elvg_jax.risk._greeks import concrete_model


class MarketGreeks(NamedTuple):
    """Each is per unit: of spot, of a year, of a continuous rate and of vol."""

    value: float
    delta: float
    gamma: float
    theta: float
    rho: float
    vega: float
    vanna: float
    volga: float
    hold: HoldArgument

    @classmethod
    def of(cls, figures: Floats, hold: HoldArgument) -> "MarketGreeks":
        return cls(hold=hold, **dict(zip(FIGURES, figures.tolist(), strict=True)))


FIGURES = MarketGreeks._fields[:-1]


def figures_of(model: Model, values: Callable[[Model], Array], hold: Hold) -> Floats:
    """The `FIGURES` down the first axis, for any array of values."""
    return np.concatenate([greeks_of(model, values, hold), vanna_and_volga(model, values, hold)])


def market_greeks(surface: Surface, value: Value, hold: HoldArgument = "strike") -> MarketGreeks:
    """The sensitivities of `value(surface)` to the spot, time, rates and the level of vol.

    Args:
        surface: The market today.
        value: A function from a `Surface` to one number.
        hold: What stays fixed in delta, gamma, theta and rho. `"strike"` holds each date's implied
            vols by strike, which gives Black's Greeks, and `"moneyness"` holds them by forward
            moneyness. A number is a skew-stickiness ratio, where 0 is by moneyness and 1 by
            strike. It may also be one for each of `surface.maturities`, or a mapping from
            maturities to ratios. `"dupire"` holds Dupire's local vol, and `"local_variance"` the
            model's σ².

    Returns:
        `value`, `delta`, `gamma`, `theta`, `rho`, `vega`, `vanna` and `volga`, each per unit, and
        the `hold`. Vega adds to every implied vol.
    """
    model = concrete_model(surface, "market_greeks")
    held = checked_hold(hold, model.maturities)
    return MarketGreeks.of(figures_of(model, partial(scalar_of, value), held), hold)


def decay_of(model: Model, value: Value, greeks: MarketGreeks) -> float:
    """The gain from now to the next close of the model's clock, if the spot moves only by its
    dividends. Where the local variance is held, it is theta's share.
    """
    assert model.clock is not None
    years, hold = model.clock.next_close, checked_hold(greeks.hold, model.maturities)
    if hold == "local_variance":
        day = model.clock.trading_day
        spent, whole = np.asarray(model.time(np.array([years, day])))
        return float(greeks.theta * day * spent / whole)
    move = Move(*np.array([0.0, 0.0, 0.0, years]))
    return float(scalar_of(value, moved_model(model, move, hold))) - greeks.value
