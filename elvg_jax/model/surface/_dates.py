"""When a surface was quoted, the dates that its maturities stand for, and an exchange's hours.

Moments are in the quotes' local time, and have no zone.
"""

import datetime as dt
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias
from zoneinfo import ZoneInfo

import numpy as np

from elvg_jax._arrays import AnyArray, Floats, Ints, array_module
from elvg_jax._dates import DAYS_A_YEAR, has_time, moment_text
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_QUERY_YEARS

if TYPE_CHECKING:
    import pandas as pd

# The minutes after a day's midnight at which a session opens and closes. None if there is none.
Hours: TypeAlias = tuple[int, int] | None

MINUTE, DAY = dt.timedelta(minutes=1), dt.timedelta(days=1)
MINUTES_A_DAY = DAY // MINUTE
SESSION, NIGHT, CLOSED = range(3)
_YEAR = np.timedelta64(DAYS_A_YEAR * DAY)
_EPOCH = dt.datetime(1970, 1, 1)
_SAME_MOMENT = 1e-6  # days


def day_number(moment: dt.datetime) -> float:
    """Return the days since 1970, with their fraction. In this form a date passes through `jit`."""
    return (moment.replace(tzinfo=None) - _EPOCH) / DAY


def day_text(number: float) -> str:
    return f"{_EPOCH + float(number) * DAY:%Y-%m-%d}"


def expires_now(expiry: AnyArray, now: AnyArray) -> AnyArray:
    """Whether an option whose `expiry` is not after `now` still counts as expiring now.

    Both are day numbers. Today's close still counts after it has passed, but a morning's settlement
    does not, since it was at a price that is not known.
    """
    return (now - expiry < _SAME_MOMENT) | ((expiry // 1 == now // 1) & (expiry % 1 >= 0.5))


def years_to(expiry: Floats, moments: AnyArray, maturities: AnyArray) -> AnyArray:
    """Convert day numbers to years, on a surface with these `Dates.moments` and maturities.

    A day that is quoted takes its nearest maturity. What has expired gives NaN.
    """
    xp, start, quoted = array_module(moments, maturities), moments[0], moments[1:]
    plain, known = (expiry - start) / DAYS_A_YEAR, (quoted - start) / DAYS_A_YEAR
    known = xp.where(quoted > 0, known, maturities)
    years = plain + xp.interp(plain, xp.append(0.0, known), xp.append(0.0, maturities - known))
    nearest = xp.searchsorted((known[1:] + known[:-1]) / 2, plain)
    is_quoted = xp.floor(quoted[nearest]) == np.floor(expiry)
    is_quoted |= xp.abs(known[nearest] - plain) * DAYS_A_YEAR < _SAME_MOMENT
    years = xp.where(is_quoted, maturities[nearest], years)
    past = xp.where(expires_now(expiry, start), 0.0, np.nan)
    return xp.where(expiry > start + _SAME_MOMENT, years, past)


@dataclass(frozen=True)
class Dates:
    """The moment of the quotes and their expiries, which convert dates to maturities and back."""

    start: dt.datetime  # as the quotes gave it, so perhaps with an offset or with no time
    zone: str  # the zone of the local time; empty if it is not known
    hour: dt.time  # the hour of expiry, unless a quoted option says otherwise
    timed: bool  # whether maturities count hours, and not whole days
    expiries: tuple[tuple[dt.datetime, float], ...]  # the quoted ones, with their maturities

    @property
    def tzinfo(self) -> dt.tzinfo | None:
        return self.start.tzinfo or (ZoneInfo(self.zone) if self.zone else None)

    @property
    def origin(self) -> dt.datetime:
        """The moment of maturity zero."""
        if self.timed:
            return self.start.replace(tzinfo=None)
        return dt.datetime.combine(self.start, self.hour)

    @property
    def are_in_order(self) -> bool:
        known, maturities = self._knots
        return bool((np.diff(known) > 0).all() and (np.diff(maturities) > 0).all())

    def wall(self, moment: dt.datetime) -> dt.datetime:
        """Convert a moment to local time. A date with no time stands for its hour of expiry."""
        if not has_time(moment):
            return dt.datetime.combine(moment, self.hour)
        if moment.tzinfo and self.tzinfo:
            moment = moment.astimezone(self.tzinfo)
        return moment.replace(tzinfo=None)

    def years(self, moments: Any) -> Floats:
        """Convert moments to years by ACT/365F, stretched to meet the quoted maturities.

        The stretch matters where those were counted in another way.
        """
        plain, (known, maturities) = self._plain_years(moments), self._knots
        return np.asarray(plain + np.interp(plain, known, maturities - known))

    def maturity_of(self, moment: dt.datetime) -> float:
        """Convert a moment to years. A day with quoted expiries stands for the last of them."""
        if not has_time(moment) and moment.date() in self._last_of_day:
            return self._last_of_day[moment.date()]
        if (years := float(self.years(self.wall(moment)))) < 0:
            raise InputError(
                f"{moment_text(moment)} is before the quotes, which are of "
                f"{moment_text(self.start)}"
            )
        return years

    def day_numbers(self, maturity: AnyArray) -> AnyArray:
        """Convert maturities to day numbers. This is the inverse of `years`."""
        known, maturities = self._knots
        plain = maturity + array_module(maturity).interp(maturity, maturities, known - maturities)
        return day_number(self.origin) + plain * DAYS_A_YEAR

    def moments(self, maturities: AnyArray) -> AnyArray:
        """Return the day numbers of the quotes and of each expiry, or zero for unnamed expiries."""
        expiries = self.day_numbers(maturities) * bool(self.expiries)
        return array_module(maturities).append(day_number(self.origin), expiries)

    def expiry_of(self, maturity: float) -> dt.datetime:
        """Return a maturity's expiry to the minute, or to the day if maturities count days."""
        moment = _EPOCH + float(self.day_numbers(maturity)) * DAY
        if self.timed:
            return (moment + MINUTE / 2).replace(second=0, microsecond=0)
        return (
            dt.datetime.combine(self.start, dt.time()) + round((moment - self.origin) / DAY) * DAY
        )

    def expiries_of(self, maturities: Floats) -> AnyArray:
        """Return the expiries as NumPy dates. A share or a faulty row has none, and gets NaT."""
        distinct, which = np.unique(maturities, return_inverse=True)
        found = [
            self.expiry_of(years) if abs(years) <= MAX_QUERY_YEARS else None for years in distinct
        ]
        return np.array(found, "datetime64[s]")[which]

    def label(self, maturity: float) -> str:
        return str(moment_text(self.expiry_of(maturity)))

    def _plain_years(self, moments: Any) -> Floats:
        return np.asarray(
            (np.array(moments, "datetime64[us]") - np.datetime64(self.origin)) / _YEAR
        )

    @cached_property
    def _knots(self) -> tuple[Floats, Floats]:
        moments = [self.origin, *(self.wall(expiry) for expiry, _ in self.expiries)]
        return self._plain_years(moments), np.array([0.0, *(years for _, years in self.expiries)])

    @cached_property
    def _last_of_day(self) -> dict[dt.date, float]:
        return {expiry.date(): maturity for expiry, maturity in self.expiries}


def dated_frame(columns: Any, dates: Dates | None) -> "pd.DataFrame":
    """Build a DataFrame of these columns, adding each `maturity`'s `expiry` if there is a date."""
    import pandas as pd

    frame = pd.DataFrame(columns)
    if dates:
        frame["expiry"] = dates.expiries_of(frame["maturity"].to_numpy(float))
    return frame


class Stretches(NamedTuple):
    """Consecutive spans of time. Each is a `SESSION`, a `NIGHT`, a `CLOSED` day or part of one."""

    edges: Floats  # in years, from zero; one more than there are stretches
    kinds: Ints
    sizes: Floats  # as a share of a whole one of its kind


class Sessions(NamedTuple):
    """All of an exchange's calendar that one surface needs."""

    name: str
    zone: str
    week: tuple[Hours, ...]  # from Monday
    special: tuple[tuple[dt.date, Hours], ...]  # holidays, and days with other hours
    last_day: dt.date

    @property
    def usual(self) -> tuple[int, int]:
        return max(filter(None, self.week), key=self.week.count)

    @property
    def night_minutes(self) -> int:
        return max(MINUTES_A_DAY + self.usual[0] - self.usual[1], 0)

    def stretches(self, dates: Dates) -> Stretches:
        """Split the time from the quotes to `last_day` into sessions, nights and closed days.

        Each day runs from one usual close to the next, so a weekend ends with a night.
        """
        first, (opening, close) = dates.origin.date() - 2 * DAY, self.usual
        days = [first + n * DAY for n in range((self.last_day - first).days + 1)]
        special = dict(self.special)
        hours = [special.get(day, self.week[day.weekday()]) for day in days]
        minutes = np.array([(*(session or (close, close)), close) for session in hours])
        minutes += MINUTES_A_DAY * np.arange(len(days))[:, None]
        ends = np.maximum.accumulate(minutes.ravel())
        kinds = np.array(
            [(NIGHT if session else CLOSED, SESSION, NIGHT) for session in hours]
        ).ravel()[1:]
        whole = np.array([close - opening, self.night_minutes or np.inf, MINUTES_A_DAY])
        sizes = np.diff(ends) / whole[kinds]

        moments = (np.datetime64(first) + ends.astype("timedelta64[m]")).astype("datetime64[us]")
        if dates.tzinfo and self.zone != dates.zone:
            zone, theirs = ZoneInfo(self.zone), moments.tolist()
            moments = [m.replace(tzinfo=zone).astimezone(dates.tzinfo) for m in theirs]
            moments = [moment.replace(tzinfo=None) for moment in moments]
        edges = np.maximum.accumulate(dates.years(moments))
        ahead = np.diff(np.maximum(edges, 0.0))
        is_ahead = ahead > 0
        sizes = sizes[is_ahead] * ahead[is_ahead] / np.diff(edges)[is_ahead]
        return Stretches(np.append(0.0, edges[1:][is_ahead]), kinds[is_ahead], sizes)
