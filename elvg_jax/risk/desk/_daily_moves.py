"""`historical_shocks`: each day's move of the spot, the curves and the vols, as a scenario.

A vol's move is taken at one strike and expiry date, and net of the passing of time. So the weekend,
which lowers a Friday's short vols and leaves Monday's, is no part of it.
"""

import datetime as dt
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._surface import Surface
from elvg_jax.pricing.moves._moved_curves import TermStructure
from elvg_jax.risk.desk._history import day_of, history_of
from elvg_jax.risk.desk._marks import TwoMarks
from elvg_jax.risk.scenarios._direct import Shock, VolGrid

if TYPE_CHECKING:
    import pandas as pd

_DEVIATIONS = np.array(
    [-8, -6, -4.5, -3.5, -2.7, -2, -1.5, -1, -0.6, -0.3, 0, 0.3, 0.6, 1, 1.5, 2, 3]
)


class DailyMove(NamedTuple):
    start: dt.date
    end: dt.date
    spot: float  # as a share
    rate: float  # of all zero rates, by least squares on the log discounts
    maturities: Floats  # from the start
    forwards: Floats  # [maturity], as a share, beyond the spot and the rate
    moneyness: Floats  # [maturity, point]: the strike over the spot at the start
    vols: Floats  # [maturity, point]

    def shock_to(self, model: Model) -> Shock:
        maturity = np.repeat(self.maturities, self.vols.shape[1])
        grid = VolGrid.of(maturity, float(model.spot) * self.moneyness.ravel(), self.vols.ravel())
        forwards = forward_shifts(model, self.maturities, self.forwards)
        return Shock(spot=self.spot, rate=self.rate, grid=grid, forwards=forwards, tapers=True)


def forward_shifts(model: Model, maturities: Floats, shares: Floats) -> TermStructure:
    """Return the shifts of the log forwards. At maturity zero only a future can have one."""
    if model.contracts or maturities[0] == 0:
        return TermStructure.of(maturities, np.log1p(shares))
    return TermStructure.of(np.append(0.0, maturities), np.append(0.0, np.log1p(shares)))


def _strikes(marks: TwoMarks, before: Floats, after: Floats) -> Floats:
    """Return strikes, [maturity, point], around the later surface's forwards.

    They are drawn in to where both surfaces have quotes.
    """
    ranges = marks.before.quoted_log_moneyness(before), marks.after.quoted_log_moneyness(after)
    scale = marks.after.deviations_at(after)
    low = np.clip(np.maximum(*(ends[0] for ends in ranges)) / scale, _DEVIATIONS[0], -1.0)
    high = np.clip(np.minimum(*(ends[1] for ends in ranges)) / scale, 1.0, _DEVIATIONS[-1])
    shrunk = np.where(
        _DEVIATIONS < 0, low[:, None] / _DEVIATIONS[0], high[:, None] / _DEVIATIONS[-1]
    )
    forward = np.asarray(marks.after.forward(after))
    return np.asarray(forward[:, None] * np.exp(scale[:, None] * shrunk * _DEVIATIONS))


def daily_move(marks: TwoMarks) -> DailyMove:
    before, after = marks.shared_maturities()
    forwards, discounts = marks.curve_moves(before, after)
    rate = -float(after @ discounts / (after @ after))
    strikes = _strikes(marks, before, after)
    held = np.asarray(marks.moved(0.0).held_vol(strikes, before[:, None]))
    return DailyMove(
        day_of(marks.before),
        day_of(marks.after),
        marks.spot_return,
        rate,
        before,
        np.expm1(forwards - (0.0 if marks.before.contracts else rate * after)),
        strikes / float(marks.before.spot),
        marks.vols_after(strikes, before[:, None], after[:, None]) - held,
    )


def historical_shocks(surfaces: Iterable[Surface]) -> "pd.DataFrame":
    """Turn each trading day's move in a history into a scenario that `elvg scenarios` reads.

    A repeated day, or a step across a missing trading day, does not count as a move. The result's
    `attrs["notes"]` names any such days.

    Args:
        surfaces: Dated surfaces of one underlying, in any order.

    Returns:
        A DataFrame with a row for each point of each day's grid. `scenario` is the day on which the
        move ended. `maturity` is in years and `moneyness` is the strike over the spot, both as of
        the day before, and `vol` is the change of the implied vol there. `spot` is the spot's
        return, `rate` the change of the zero rates, and `forward` the return of that expiry's
        forward beyond those two. Changes and returns are decimals.
    """
    import pandas as pd

    history, frames = history_of(surfaces, "historical_shocks"), []
    for move in map(daily_move, history.moves):
        points = move.vols.shape[1]
        columns = {
            "scenario": str(move.end),
            "maturity": np.repeat(move.maturities, points),
            "moneyness": move.moneyness.ravel(),
            "vol": move.vols.ravel(),
            "spot": move.spot,
            "rate": move.rate,
            "forward": np.repeat(move.forwards, points),
        }
        frames.append(pd.DataFrame(columns))
    table = pd.concat(frames, ignore_index=True)
    table.attrs["notes"] = history.notes
    return table
