"""Turn a position's list or frequency of dates into years from the quotes, negative if past."""

import datetime as dt
import re
from functools import cached_property

import numpy as np
from dateutil.relativedelta import relativedelta

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_MONITORING_DATES, MAX_YEARS
from elvg_jax.market._market import Market
from elvg_jax.market.contracts._exchanges import Calendar, calendar_of
from elvg_jax.model.surface._dates import DAY
from elvg_jax.pricing.exotics._monitoring import TRADING_DAYS_A_YEAR
from elvg_jax.readers._vocabulary import WORDS, by_word, squashed
from elvg_jax.readers.cells._dates import date_in_order, is_date, parse_tenor
from elvg_jax.readers.cells._numbers import parse_numbers
from elvg_jax.readers.positions._terms import years_to_expiry

_FREQUENCIES = by_word(WORDS["book"]["frequencies"])
_A_YEAR = {"daily": TRADING_DAYS_A_YEAR, "weekly": 52, "monthly": 12, "quarterly": 4}
_A_YEAR |= {"semiannual": 2, "annual": 1}
# A date that is counted back to within this many years of the start is taken as the start.
_SHORTEST_STUB = 3.5 / DAYS_A_YEAR
_SAME_TIME = 1e-4  # Equal times in years, written to four places, may differ by this much.


def entries_of(cell: str) -> list[str]:
    """Split a cell that holds a list. A bare comma splits only where it cannot be in a number."""
    cell = re.sub(r"[\[\]()'\"]", "", cell).strip()
    for separator in (r"\s*[;|]\s*|,\s+(?!\d{4}\s*(?:$|[,;|]))", r"\s+"):
        if len(parts := [part for part in re.split(separator, cell) if part]) > 1 or is_date(cell):
            return parts
    return (
        cell.split(",") if cell.count(",") > 1 or re.search(r"[-/%a-zA-Z].*,", cell[1:]) else [cell]
    )


class Schedules:
    """A parser of dates and schedules against one market's quote time and calendar.

    Bad text raises an `InputError` whose message is to follow the cell, as in "is no date".
    """

    def __init__(self, quoted: Market, day_first: bool | None, mark: str) -> None:
        self._quoted, self._day_first, self._mark = quoted, day_first, mark
        self._known: dict[dt.datetime, float] = {}

    @cached_property
    def _calendar(self) -> Calendar:
        return calendar_of(self._quoted.origin.exchange)

    def _years_to(self, moment: dt.datetime) -> float:
        if (dates := self._quoted.dates) is None:
            raise InputError("has a date, but the quotes have none: give years, or --date")
        if moment not in self._known:
            ahead = years_to_expiry(moment, None, self._quoted)
            self._known[moment] = ahead if ahead >= 0 else float(dates.years(dates.wall(moment)))
        return self._known[moment]

    def time(self, text: str) -> float:
        """Return the years that a date, a tenor or a number of years stands for."""
        years = float(parse_numbers([text], self._mark)[0])
        if abs(years) <= MAX_YEARS:
            return years
        if moment := date_in_order(text, self._day_first):
            return self._years_to(moment)
        if (tenor := parse_tenor(text)) is not None:
            return tenor
        raise InputError(
            f"has {text[:20]!r}, which is no date as YYYY-MM-DD, no tenor and no years"
        )

    def times(self, cell: str, start: float, maturity: float) -> Floats:
        """Return the years to the dates of a list, or of a frequency such as "monthly".

        A frequency is counted back from the expiry to just after the start.
        """
        if frequency := _FREQUENCIES.get(squashed(cell[:100])):
            return self._counted_back(frequency, start, maturity)
        if len(entries := entries_of(cell)) > MAX_MONITORING_DATES:
            raise InputError(f"is over the limit of {MAX_MONITORING_DATES:,} dates")
        times = np.array([self.time(entry) for entry in entries])
        is_at_expiry = np.abs(times - maturity) < _SAME_TIME
        if dates := self._quoted.dates:
            days = np.floor(dates.day_numbers(np.append(times, maturity)))
            is_at_expiry |= (days[:-1] == days[-1]) & np.array(list(map(is_date, entries)))
        times = np.where(is_at_expiry, maturity, times)
        if (np.diff(times) <= 0).any() or times[-1] > maturity:
            raise InputError("must be in order, and not after the expiry")
        return times

    def _counted_back(self, frequency: str, start: float, maturity: float) -> Floats:
        """Count dates back from the expiry, moving each to the next open day if it is closed."""
        count, dates = _A_YEAR[frequency], self._quoted.dates
        if (maturity - start) * count > MAX_MONITORING_DATES:
            raise InputError(f"is over the limit of {MAX_MONITORING_DATES:,} dates")
        stub = 1e-9 if frequency == "daily" else _SHORTEST_STUB
        if dates is None:
            times = maturity - np.arange(1, (maturity - start) * count + 1) / count
        else:
            last, days = dates.expiry_of(maturity).date(), set()
            for back in range(1, int((maturity - start) * (366 if count > 52 else count + 1)) + 2):
                gap = (
                    relativedelta(months=back * 12 // count)
                    if count <= 12
                    else back * DAY * (1 if count > 52 else 7)
                )
                day = last - gap
                while not self._calendar.is_open(day):
                    day += DAY
                days.add(day)
            moments = (dt.datetime.combine(day, dt.time()) for day in days if day < last)
            times = np.array([self._years_to(moment) for moment in moments])
        return np.append(np.unique(times[times > start + stub]), maturity)
