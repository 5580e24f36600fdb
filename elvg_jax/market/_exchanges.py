"""Exchanges: where an index's options are listed, and when that market is open.

Zones, hours and holidays are those of `exchange_calendars`, whose codes name the exchanges.
"""

import datetime as dt
import json
import re
from bisect import bisect_right
from functools import cache
from importlib.metadata import version
from typing import NamedTuple
from zoneinfo import ZoneInfo

from elvg_jax.runtime import _cache

US, CRYPTO = "XNYS", "crypto"

# Their options are European. Every other option listed in the United States is taken as American.
US_INDEX = re.compile(
    r"(SPX|NDX|RUT|VIX|XSP|XND|MRUT|DJX|XEO|MNX|NQX|RUI|MXEA|MXEF|SPESG|NANOS|CBTX|MBTX)(W|PM?|Q)?"
)
# By exchange: its indices under their usual names, and Bloomberg's codes for its country.
_LISTINGS = {
    US: ("GSPC", "US"),
    "XETR": ("DAX ODAX GDAXI SX5E OESX ESTX50 STOXX50E SX7E", "GY GR"),
    "XSWX": ("SMI OSMI SSMI", "SW SE"),
    "XPAR": ("CAC CAC40 PXA FCHI", "FP"),
    "XLON": ("UKX FTSE FTSE100", "LN"),
    "XAMS": ("AEX", "NA"),
    "XMIL": ("FTSEMIB MIBO", "IM"),
    "XMAD": ("IBEX IBEX35", "SM"),
    "XSTO": ("OMX OMXS30", "SS"),
    "XTKS": ("NKY N225 NK225 TPX", "JP JT"),
    "XHKG": ("HSI HSCEI HHI", "HK"),
    "XBOM": ("NIFTY BANKNIFTY FINNIFTY MIDCPNIFTY SENSEX", "IN IS"),
    "XKRX": ("KOSPI2 KOSPI200", "KS"),
    "XTAI": ("TXO TWSE", "TT"),
    "XASX": ("XJO AS51", "AU"),
    CRYPTO: ("BTC ETH", ""),
}
_OF_INDEX, OF_COUNTRY = (
    {name: exchange for exchange, own in _LISTINGS.items() for name in own[n].split()}
    for n in range(2)
)
_FIRST_YEAR, _YEARS_AHEAD = 1990, 15
_WEEKDAYS, _DAY = 5, dt.timedelta(days=1)


def exchange_of_index(name: str) -> str:
    """Empty if it is no index that is known."""
    return US if US_INDEX.fullmatch(name) else _OF_INDEX.get(name, "")


class Session(NamedTuple):
    """On the exchange's wall clock."""

    open: dt.datetime
    close: dt.datetime


class Calendar(NamedTuple):
    """Beyond the years that are known, every weekday is a usual session."""

    zone: dt.tzinfo | None
    days: list[int]  # the sessions, as ordinals
    hours: list[tuple[int, int]]  # the minutes at which each opens and closes
    usual: tuple[int, int]

    def session(self, day: dt.date) -> Session:
        """That of the day, or else the last before it."""
        at = bisect_right(self.days, day.toordinal()) - 1
        if at >= 0 and day.toordinal() <= self.days[-1]:
            day, hours = dt.date.fromordinal(self.days[at]), self.hours[at]
        else:
            day, hours = day - max(day.weekday() + 1 - _WEEKDAYS, 0) * _DAY, self.usual
        midnight = dt.datetime.combine(day, dt.time())
        return Session(*(midnight + dt.timedelta(minutes=minutes) for minutes in hours))

    def last_session(self, moment: dt.datetime) -> Session:
        """The last that had opened by then."""
        session = self.session(moment.date())
        return session if session.open <= moment else self.session(moment.date() - _DAY)


# For an exchange that is not known, which may be open at any hour of a weekday.
WEEKDAYS = Calendar(None, [], [], (0, 16 * 60))


def _schedule(exchange: str, last_year: int) -> str:
    import exchange_calendars

    kind = type(exchange_calendars.get_calendar(exchange, "2024-01-02", "2024-01-10"))
    first, last = f"{_FIRST_YEAR}-01-01", f"{last_year}-12-31"
    start, end = (f"{b:%Y-%m-%d}" if b else "" for b in (kind.bound_min(), kind.bound_max()))
    own = exchange_calendars.get_calendar(exchange, max(first, start), min(last, end or last))
    moments = (times.dt.tz_convert(own.tz).dt for times in (own.opens, own.closes))
    minutes = [(60 * times.hour + times.minute).tolist() for times in moments]
    return json.dumps([str(own.tz), [day.toordinal() for day in own.sessions], *minutes])


@cache
def calendar_of(exchange: str) -> Calendar:
    """The library takes seconds to build some, so they are kept beside the compiled programs."""
    if exchange in ("", CRYPTO):
        return WEEKDAYS._replace(zone=dt.UTC if exchange else None)
    last_year = dt.date.today().year + _YEARS_AHEAD
    key = repr(("calendar", exchange, last_year, version("exchange_calendars")))
    if (kept := _cache.load(key)) is None:
        _cache.store(key, kept := _schedule(exchange, last_year).encode())
    zone, days, opens, closes = json.loads(kept)
    hours = list(zip(opens, closes, strict=True))
    return Calendar(ZoneInfo(zone), days, hours, max(set(hours[-20:]), key=hours[-20:].count))
