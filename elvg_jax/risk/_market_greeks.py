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
    """A value and its Greeks, as `market_greeks` returns them.

    Attributes:
        value: The value on the surface as it is.
        delta: The derivative in the spot, per price unit.
        gamma: The derivative of delta in the spot.
        theta: The derivative as time passes, per year. Divide by 365 for a day.
        rho: The derivative in every continuous zero rate. Divide by 10,000 for a basis point.
        vega: The derivative in every implied vol. Divide by 100 for a vol point.
        vanna: The derivative of vega in the spot.
        volga: The derivative of vega in every implied vol.
        hold: The `hold` that was given.
    """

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
    """Return the `FIGURES` down the first axis, for any array of values."""
    return np.concatenate([greeks_of(model, values, hold), vanna_and_volga(model, values, hold)])


def market_greeks(surface: Surface, value: Value, hold: HoldArgument = "strike") -> MarketGreeks:
    """Return the sensitivities of a value to the spot, time, rates and the level of vol.

    It gives Python numbers, and cannot be traced.

    Args:
        surface: The market today.
        value: A JAX function from a `Surface` to one number, such as a `Positions`.
        hold: What stays fixed in delta, gamma, theta and rho. `"strike"` holds each date's implied
            vols by strike, which gives Black's Greeks, and `"moneyness"` holds them by forward
            moneyness. A number is a skew-stickiness ratio, where 0 is by moneyness and 1 by strike.
            Give one ratio, one for each of `surface.maturities`, or a mapping from maturities in
            years to ratios. `"dupire"` holds Dupire's local vol, and `"local_variance"` the model's
            σ².

    Returns:
        `value`, `delta`, `gamma`, `theta`, `rho`, `vega`, `vanna`, `volga` and the `hold`. Each
        Greek is per unit: divide vega by 100 for a vol point, and theta by 365 for a day.
    """
    model = concrete_model(surface, "market_greeks")
    held = checked_hold(hold, model.maturities)
    return MarketGreeks.of(figures_of(model, partial(scalar_of, value), held), hold)


def decay_of(model: Model, value: Value, greeks: MarketGreeks) -> float:
    """Return the gain from now to the next close, if the spot moves only by its dividends.

    The model must have a trading clock. Where the local variance is held, the gain is that time's
    share of theta.
    """
    assert model.clock is not None
    years, hold = model.clock.next_close, checked_hold(greeks.hold, model.maturities)
    if hold == "local_variance":
        day = model.clock.trading_day
        spent, whole = np.asarray(model.time(np.array([years, day])))
        return float(greeks.theta * day * spent / whole)
    move = Move(*np.array([0.0, 0.0, 0.0, years]))
    return float(scalar_of(value, moved_model(model, move, hold))) - greeks.value
