"""A surface on a clock of whole days, which is all that QuantLib's dates can tell."""

from typing import NamedTuple, Self

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._errors import InputError
from elvg_jax.model.surface._model import Model

_FAR = 1e6  # days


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


class DailySurface(NamedTuple):
    """Each maturity is moved to its day, and the time between is stretched to suit.

    With `keeps_prices` that is a change of clock, and nothing else. Without, only the implied
    vols move, so that a vol quoted for 0.175 years is that of day 64.
    """

    model: Model
    days: Floats
    own_days: Floats  # the surface's time on each of those
    keeps_prices: bool

    @classmethod
    def of(cls, model: Model, part_day: float | None) -> Self:
        """`part_day` is the time of the quotes since midnight, where it is known."""
        own = DAYS_A_YEAR * np.asarray(model.maturities)
        days = np.floor(own + (0.5 if part_day is None else part_day) + 1e-6)
        last_of_its_day = (days > 0) & (np.diff(days, append=np.inf) > 0)
        days, own = (np.append(0.0, row[last_of_its_day]) for row in (days, own))
        days, own = (np.append(row, row[-1] + _FAR) for row in (days, own))
        return cls(model, days, own, part_day is not None)

    def years(self, days: Floats) -> Floats:
        """The surface's time for the curves and the local vol."""
        return (self._moved(days) if self.keeps_prices else days) / DAYS_A_YEAR

    @property
    def jumps(self) -> Floats:
        """The days, not always whole, of the maturities and ex-dates on the clock of `years`."""
        own = DAYS_A_YEAR * np.append(self.model.maturities, self.model.ex_dates)
        return np.interp(own, self.own_days, self.days) if self.keeps_prices else own

    def implied_vols(self, days: Floats, strikes: Floats) -> Floats:
        """[day, strike]"""
        moved = self._moved(days)[:, None]
        vols = np.asarray(self.model.query("implied_vol", strikes, moved / DAYS_A_YEAR))
        return vols * np.sqrt(moved / days[:, None]) if self.keeps_prices else vols

    def local_vols(self, days: Floats, levels: Floats) -> Floats:
        """[day, level]"""
        vols = np.asarray(self.model.dupire_vol(levels, self.years(days)[:, None]))
        pace = (np.diff(self.own_days) / np.diff(self.days))[np.searchsorted(self.days, days) - 1]
        return vols * np.sqrt(pace)[:, None] if self.keeps_prices else vols

    def _moved(self, days: Floats) -> Floats:
        return np.asarray(np.interp(days, self.days, self.own_days))
