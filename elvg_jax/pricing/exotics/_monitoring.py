"""`Monitoring`: when a barrier is watched."""

import datetime as dt
from dataclasses import dataclass, replace

import numpy as np

from elvg_jax._arrays import Floats, is_traced
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_MONITORING_DATES
from elvg_jax._text import counted
from elvg_jax.model.surface._dates import SESSION
from elvg_jax.model.surface._model import Model

TRADING_DAYS_A_YEAR = 252  # on a surface with no date
_FOREVER = 1e6  # years
SAME_TIME = 1 + 1e-12


@dataclass(frozen=True)
class Monitoring:
    """The times at which a barrier is watched: all through the `spans`, and at the `dates`.

    Both are in years.
    """

    spans: tuple[tuple[float, float], ...] = ((0.0, _FOREVER),)
    dates: tuple[float, ...] = ()
    daily: bool = False  # whether the dates are each close, which any spans then stand for
    at_expiry: bool = False

    @property
    def boundaries(self) -> Floats:
        """The times at which the option's value jumps at its barrier."""
        ends = np.ravel(self.spans)
        return np.unique([*self.dates, *ends[(ends > 0) & (ends < _FOREVER)]])

    @property
    def description(self) -> str:
        """The words that end the name of a position with this monitoring."""
        if self.daily or self.dates:
            return ", daily" if self.daily else f", on {counted(len(self.dates), 'date')}"
        return " on expiry" if self.at_expiry else ", in a window"

    def later_by(self, years: float) -> "Monitoring":
        """Return the monitoring as seen so many years later, without dates before that day."""
        spans = [(max(a - years, 0.0), b - years * (b < _FOREVER)) for a, b in self.spans]
        dates = seen_later(np.array(self.dates), years)
        return replace(
            self,
            spans=tuple(span for span in spans if span[1] >= 0),
            dates=tuple(dates[dates >= 0].tolist()),
        )

    def on(self, model: Model, last: float | None, gaps: bool = True) -> "Monitoring":
        """Adapt the monitoring to a surface's calendar.

        Daily monitoring becomes the closes up to the `last` maturity. Otherwise, if `gaps` is true,
        the surface's gaps are cut out of the spans.
        """
        if self.daily and self.spans:
            if last is None:
                raise InputError("daily monitoring needs a maturity that is not traced")
            closes = closes_of(model, last)
            inside = [closes[(closes >= a) & (closes <= b * SAME_TIME)] for a, b in self.spans]
            return replace(self, spans=(), dates=tuple(np.concatenate([[], *inside]).tolist()))
        spans = list(self.spans)
        for start, end in model.gaps if gaps and spans else ():
            parts = [part for a, b in spans for part in ((a, min(b, start)), (max(a, end), b))]
            spans = [(a, b) for a, b in parts if a < b or a == b == 0]
        return replace(self, spans=tuple(spans))


ALWAYS, AT_EXPIRY = Monitoring(), Monitoring(spans=(), at_expiry=True)


def monitoring_of(
    dates: Floats | None = None, daily: bool = False, window: tuple[float, float] | None = None
) -> Monitoring:
    """Return monitoring on the `dates`, or else continuous or `daily`, within any `window`."""
    start, end = window or (0.0, _FOREVER)
    if dates is None:
        span = max(start, 0.0), min(end, _FOREVER)
        return Monitoring(
            (span,) if end >= 0 else (), daily=daily, at_expiry=daily and end >= _FOREVER
        )
    inside = dates[(dates >= max(start, 0.0)) & (dates <= end * SAME_TIME)]
    return Monitoring((), tuple(np.unique(inside).tolist()))


def seen_later(times: Floats, years: float) -> Floats:
    """Return the times as seen so many years later. Those earlier on that day become zero."""
    days = (times - years) * DAYS_A_YEAR
    return np.where((days < 1e-6) & (days > -0.4) & (years != 0), 0.0, times - years)


def closes_of(model: Model, last: float) -> Floats:
    """Return the years to each close up to `last`. With no calendar, every weekday has one."""
    if last * TRADING_DAYS_A_YEAR > MAX_MONITORING_DATES:
        raise InputError(
            f"{last:g} years of days are over the limit of {MAX_MONITORING_DATES:,} dates"
        )
    if model.clock and model.clock.sessions:
        edges, kinds, _ = model.clock.stretches
        closes = edges[1:][kinds == SESSION]
        # Beyond the calendar's end, the days are even.
        later = np.arange(edges[-1], last + 1, 1 / TRADING_DAYS_A_YEAR)[1:]
        closes = np.append(closes, later)
    elif dates := model.unmoved.dates:
        days = np.datetime64(dates.origin.date()) + np.arange(int(last * DAYS_A_YEAR) + 3)
        weekdays = days[np.is_busday(days)].tolist()
        closes = dates.years([dt.datetime.combine(day, dates.hour) for day in weekdays])
    elif any(is_traced(moments) or moments[0] for moments in model.unmoved.carried_moments):
        raise InputError(
            "a surface with no calendar loses its date in jit and vmap, so its closes are "
            "not known: give monitoring as times"
        )
    else:
        closes = np.arange(1, last * TRADING_DAYS_A_YEAR + 2) / TRADING_DAYS_A_YEAR
    return np.asarray(closes[(closes > 0) & (closes <= last * SAME_TIME)])
