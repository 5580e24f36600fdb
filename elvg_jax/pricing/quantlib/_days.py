"""A surface in whole days, which is all that QuantLib's dates can tell."""

import datetime as dt
from typing import NamedTuple, Self

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._errors import InputError
from elvg_jax.model.surface._dates import DAY, Dates
from elvg_jax.model.surface._model import Model

_FAR, _FRIDAY = 1e6, 4  # the first in days
# Later on a clock's local vol is even over each week, or an engine's long steps might all land on
# one weekday.
_DAYS_TOLD_APART = 91


class VolTable(NamedTuple):
    days: Floats
    strikes: Floats  # one row for all days, or a row a day
    vols: Floats  # [day, strike]

    def checked(self) -> "VolTable":
        if not (finite := np.isfinite(self.vols)).all():
            years = self.days[np.argmin(finite.all(axis=1))] / DAYS_A_YEAR
            raise InputError(
                f"at {years:.3g} years some prices equal their bound to rounding, and have no "
                "vol: give a shorter horizon"
            )
        return self


def _bends(days: Floats, times: Floats) -> Floats:
    """Return the first and last days, and those at which the slope of `times` changes."""
    slopes = np.diff(times) / np.diff(days)
    return days[np.concatenate([[True], np.abs(np.diff(slopes)) > 1e-6 * slopes[1:], [True]])]


class DailySurface(NamedTuple):
    """A surface with each maturity moved to its day, and the time between stretched to suit.

    With `keeps_prices` that is a change of time, and nothing else. Without, only the implied
    vols move, so that a vol quoted for 0.175 years is that of day 64. On a trading clock every
    day ends at its own close.
    """

    model: Model
    days: Floats
    own_days: Floats  # the surface's time, in days, on each of `days`
    keeps_prices: bool

    @classmethod
    def on_clock(cls, model: Model, dates: Dates, last_day: int) -> Self:
        today, days = dt.datetime.combine(dates.origin, dt.time()), np.arange(last_day + 2.0)
        years = [0.0, *(dates.maturity_of(today + day * DAY) for day in days[1:])]
        return cls(model, days, DAYS_A_YEAR * np.array(years), keeps_prices=True)

    @classmethod
    def of(cls, model: Model, part_day: float | None) -> Self:
        """Move each maturity to its day.

        `part_day` is the share of a day from midnight to the quotes, if it is known.
        """
        model_days = DAYS_A_YEAR * np.asarray(model.maturities)
        days = np.floor(model_days + (0.5 if part_day is None else part_day) + 1e-6)
        last_of_its_day = (days > 0) & (np.diff(days, append=np.inf) > 0)
        days, model_days = (np.append(0.0, row[last_of_its_day]) for row in (days, model_days))
        days, model_days = (np.append(row, row[-1] + _FAR) for row in (days, model_days))
        return cls(model, days, model_days, part_day is not None)

    def years(self, days: Floats) -> Floats:
        """Return the surface's time on those days, for the curves and the local vol."""
        return (self._moved(days) if self.keeps_prices else days) / DAYS_A_YEAR

    @property
    def jumps(self) -> Floats:
        """The days, not always whole, of the maturities and ex-dates, as `years` counts them."""
        model_days = DAYS_A_YEAR * np.append(self.model.maturities, self.model.ex_dates)
        return np.interp(model_days, self.own_days, self.days) if self.keeps_prices else model_days

    @property
    def corners(self) -> Floats:
        """The days of the maturities, and those after which a trading clock changes its pace."""
        if self.model.clock is None:
            return self.days
        return _bends(self.days, np.asarray(self.model.time(self.own_days / DAYS_A_YEAR)))

    def pace(self) -> tuple[Floats, Floats]:
        """Return days, and the surface's `time` on each. For the local vol it is linear between."""
        if self.model.clock is None:
            return self.days, self.years(self.days)
        clock, days = self.model.clock, self.days
        events = np.searchsorted(self.own_days, DAYS_A_YEAR * clock.event_edges[:, 1])
        marked = np.concatenate([np.round(self.jumps), events - 1, events, days[-1:]])
        ends_week = (days + clock.dates.origin.weekday()) % 7 == _FRIDAY
        days = days[(days <= _DAYS_TOLD_APART) | ends_week | np.isin(days, marked)]
        days = _bends(days, np.asarray(self.model.time(self.years(days))))
        return days, np.asarray(self.model.time(self.years(days)))

    def implied_vols(self, days: Floats, strikes: Floats) -> Floats:
        """Return the implied vols, in an array of shape [day, strike]."""
        moved = self._moved(days)[:, None]
        vols = np.asarray(self.model.query("implied_vol", strikes, moved / DAYS_A_YEAR))
        return vols * np.sqrt(moved / days[:, None]) if self.keeps_prices else vols

    def _moved(self, days: Floats) -> Floats:
        return np.asarray(np.interp(days, self.days, self.own_days))
