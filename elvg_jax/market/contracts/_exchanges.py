"""Exchanges, and when they are open.

Zones, hours and holidays are those of `exchange_calendars`, whose codes name the exchanges.
"""

import datetime as dt
import json
from bisect import bisect_left, bisect_right
from difflib import get_close_matches
from functools import cache
from importlib.metadata import version
from statistics import mode
from typing import NamedTuple
from zoneinfo import ZoneInfo

from elvg_jax._errors import InputError
from elvg_jax.model.surface._dates import DAY, MINUTE, MINUTES_A_DAY, Sessions
from elvg_jax.runtime import _cache

US, CRYPTO = "XNYS", "crypto"

# Bloomberg's codes for each exchange's country.
_COUNTRIES = {
    US: "US",
    "XETR": "GY GR",
    "XSWX": "SW SE",
    "XPAR": "FP",
    "XLON": "LN",
    "XAMS": "NA",
    "XMIL": "IM",
    "XMAD": "SM",
    "XSTO": "SS",
    "XTKS": "JP JT",
    "XHKG": "HK",
    "XBOM": "IN IS",
    "XKRX": "KS",
    "XTAI": "TT",
    "XASX": "AU",
}
OF_COUNTRY = {code: exchange for exchange, codes in _COUNTRIES.items() for code in codes.split()}
_FIRST_YEAR, _YEARS_AHEAD = 1990, 15
_WEEKDAYS = 5


class Session(NamedTuple):
    """One trading session, in the exchange's local time."""

    open: dt.datetime
    close: dt.datetime

    @property
    def day(self) -> dt.date:
        """The trading day. A session may open on its eve, or close at the midnight that ends it."""
        return (self.close - MINUTE).date()


class Calendar(NamedTuple):
    """An exchange's sessions. Beyond the years that are known, every weekday is a usual one."""

    zone: dt.tzinfo | None
    days: list[int]  # the sessions, as ordinals
    hours: list[tuple[int, int]]  # the minutes after its midnight at which each opens and closes
    usual: tuple[int, int]
    code: str = ""

    def session(self, day: dt.date) -> Session:
        """Return the session of that day, or else the last one before it."""
        at = bisect_right(self.days, day.toordinal()) - 1
        if at >= 0 and day.toordinal() <= self.days[-1]:
            day, hours = dt.date.fromordinal(self.days[at]), self.hours[at]
        else:
            day, hours = day - max(day.weekday() + 1 - _WEEKDAYS, 0) * DAY, self.usual
        midnight = dt.datetime.combine(day, dt.time())
        return Session(*(midnight + dt.timedelta(minutes=minutes) for minutes in hours))

    def open_day(self, day: dt.date) -> dt.date:
        """Return the day itself if it has a session, or else the last earlier day with one."""
        return self.session(day).day

    def is_open(self, day: dt.date) -> bool:
        return self.open_day(day) == day

    def trades_at(self, moment: dt.datetime, hours: str) -> bool:
        """Whether the moment is in `hours`, such as "08:45-15:45 17:00-06:00", of an open day.

        A first span that passes midnight begins on the eve of that day, and a later one ends on the
        day after it.
        """
        for place, span in enumerate(hours.split()):
            first, last = map(dt.time.fromisoformat, span.split("-"))
            now, day = moment.time(), moment.date()
            if first < last:
                is_inside = first <= now <= last
            else:
                is_inside = now >= first or now <= last
                day += DAY * ((now >= first) - bool(place))
            if is_inside and self.is_open(day):
                return True
        return False

    def last_session(self, moment: dt.datetime) -> Session:
        """Return the last session that had opened by that moment."""
        session = self.session(moment.date())
        return session if session.open <= moment else self.session(moment.date() - DAY)

    @property
    def never_sleeps(self) -> bool:
        return self.usual[1] - self.usual[0] >= MINUTES_A_DAY

    def knows(self, day: dt.date) -> bool:
        return self.days[0] <= day.toordinal() <= self.days[-1] + _WEEKDAYS

    def sessions(self, first: dt.date, last: dt.date) -> Sessions:
        """Summarise the days from `first` to `last` as a usual week and its exceptions.

        The usual week is that of the year from `first`, or of the nearest year that is known.
        """
        year = 52 * 7
        start = max(min(first.toordinal(), self.days[-1] - year), self.days[0])
        low, high = (bisect_left(self.days, day) for day in (start, last.toordinal() + 1))
        known = dict(zip(self.days[low : max(high, low + year)], self.hours[low:], strict=False))
        weeks = [
            [known.get(day) for day in range(d, start + year, 7)] for d in range(start, start + 7)
        ]
        week = {(start + n - 1) % 7: mode(weekday_hours) for n, weekday_hours in enumerate(weeks)}
        days = range(max(first.toordinal(), self.days[0]), min(last.toordinal(), self.days[-1]) + 1)
        special = [(d, known.get(d)) for d in days if known.get(d) != week[(d - 1) % 7]]
        return Sessions(
            self.code,
            str(self.zone),
            tuple(week[weekday] for weekday in range(7)),
            tuple((dt.date.fromordinal(day), hours) for day, hours in special),
            last,
        )


# The calendar of an exchange that is not known, which may be open at any hour of a weekday.
WEEKDAYS = Calendar(None, [], [], (0, 16 * 60))


def _schedule(name: str, last_year: int) -> str:
    import exchange_calendars

    names = {known.upper(): known for known in exchange_calendars.get_calendar_names()}
    if name.upper() not in names:
        near = " or ".join(names[match] for match in get_close_matches(name.upper()[:20], names))
        hint = f" (is it {near}?)" if near else ""
        raise InputError(
            f"there is no calendar {name[:40]!r}{hint}: give a code of "
            "the exchange_calendars library, such as XNYS, XLON, XETR, XTKS, CMES or 24/5"
        )
    code = exchange_calendars.resolve_alias(names[name.upper()])
    kind = type(exchange_calendars.get_calendar(code, "2024-01-02", "2024-01-10"))
    first, last = f"{_FIRST_YEAR}-01-01", f"{last_year}-12-31"
    start, end = (f"{b:%Y-%m-%d}" if b else "" for b in (kind.bound_min(), kind.bound_max()))
    calendar = exchange_calendars.get_calendar(code, max(first, start), min(last, end or last))
    moments = (
        times.dt.tz_convert(calendar.tz).dt.tz_localize(None)
        for times in (calendar.opens, calendar.closes)
    )
    minutes = [((times - calendar.sessions) // MINUTE).tolist() for times in moments]
    return json.dumps(
        [code, str(calendar.tz), [day.toordinal() for day in calendar.sessions], *minutes]
    )


@cache
def calendar_of(exchange: str) -> Calendar:
    """Return an exchange's calendar.

    The library takes seconds to build some, so they are cached beside the compiled programs.
    """
    if exchange in ("", CRYPTO):
        return WEEKDAYS._replace(zone=dt.UTC if exchange else None)
    last_year = dt.date.today().year + _YEARS_AHEAD
    key = repr(("sessions", exchange, last_year, version("exchange_calendars")))
    if (cached := _cache.load(key)) is None:
        _cache.store(key, cached := _schedule(exchange, last_year).encode())
    code, zone, days, opens, closes = json.loads(cached)
    hours = list(zip(opens, closes, strict=True))
    return Calendar(ZoneInfo(zone), days, hours, mode(hours[-20:]), code)


def business_days_of(exchange: str) -> Calendar:
    """Return the calendar for expiry rules, which skip holidays when CME trades for some hours."""
    return calendar_of(US if exchange == "CMES" else exchange)
