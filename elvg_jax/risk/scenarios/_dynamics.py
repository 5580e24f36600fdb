"""Smile dynamics and the passing of time, around a calibration that knows neither.

The calibration moves each quote by strike or by moneyness. Any other hold goes by moneyness, and
its difference from that is first added to the quoted vols. Time then passes on the fitted surface.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from elvg_jax._arrays import AnyArray, Floats, as_floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_YEARS
from elvg_jax.calibration._fit import Calibration
from elvg_jax.pricing._surface import Surface, model_of
from elvg_jax.pricing.moves._holds import Hold
from elvg_jax.pricing.moves._moved_curves import Move
from elvg_jax.pricing.moves._moved_model import moved_model
from elvg_jax.risk.scenarios._shocks import Shocked, Sticky, are_in_range
from elvg_jax.runtime._programs import scaled


def checked_years(days: object) -> float:
    """Check a count of calendar days, and return it in years."""
    count = as_floats("days", days)
    if count.ndim or not 0 <= count <= MAX_YEARS * DAYS_A_YEAR:
        raise InputError(f"days is {days!r}: give one count of calendar days, from 0 up")
    return float(count) / DAYS_A_YEAR


def fitted_hold(hold: Hold) -> Sticky:
    return "strike" if hold == "strike" else "moneyness"


def with_dynamics(calibration: Calibration, shocked: Shocked, hold: Hold, years: float) -> Shocked:
    """Return the shocks under which the calibration, at its `fitted_hold`, follows this hold."""
    if hold == fitted_hold(hold):
        return shocked
    model, strike = calibration.fitted.model, calibration.market.quote_set.strike
    maturity = calibration.market.quote_maturities

    def change(spot: float, rate: float) -> Floats:
        move = Move(*np.array([spot, rate, 0.0, years]))
        held, plain = moved_model(model, move, hold), moved_model(model, move, "moneyness")
        moved = strike * np.asarray(plain.forward(maturity)) / np.asarray(model.forward(maturity))
        vols = (np.asarray(each.held_vol(moved, maturity)) for each in (held, plain))
        return np.where(maturity > years, np.subtract(*vols), 0.0)

    vols, moves = shocked.vols.copy(), np.column_stack([shocked.spot, shocked.rate])
    for move in np.unique(moves[are_in_range(shocked.spot, shocked.rate).all(axis=0)], axis=0):
        vols[(moves == move).all(axis=1)] += change(*move)
    return shocked._replace(vols=vols)


@dataclass(frozen=True)
class ValueLater:
    """A `value` that sees each scenario's surface after some time has passed."""

    value: Callable[[Surface], Any]
    years: float
    hold: Sticky
    carry_ratio: AnyArray  # the base's `live_spot` over its spot

    def __call__(self, surface: Surface) -> Any:
        model, move = model_of(surface), Move(*np.array([0.0, 0.0, 0.0, self.years]))
        carry_from = scaled(model.spot, self.carry_ratio, 1.0)
        return self.value(Surface(moved_model(model, move, self.hold, carry_from=carry_from)))
