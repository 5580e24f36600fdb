"""Dates as people and spreadsheets write them. The order of day and month is never guessed."""

import re
import warnings
from collections.abc import Iterable
from datetime import UTC, datetime, time, timedelta

from dateutil import parser

from elvg_jax._errors import InputError

_YEAR_LAST = re.compile(r"(\d{1,2})[-/. ]+(\d{1,2})[-/. ]+(?:\d{4}|\d{2})(?!\d)")
_SPREADSHEET_SERIAL = re.compile(r"[2-7]\d{4}(\.\d+)?")
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_WHOLE_FLOAT = re.compile(r"(\d{8})\.0")
_DAYS_A_YEAR = 365


def day_comes_first(cells: Iterable[str]) -> bool:
    """Settled by any date whose day is above 12."""
    matches = [match for cell in sorted(set(cells)) if (match := _YEAR_LAST.match(cell))]
    day_first = [match.string for match in matches if int(match[1]) > 12]
    month_first = [match.string for match in matches if int(match[2]) > 12]
    remedy = "write the dates as YYYY-MM-DD"
    if day_first and month_first:
        raise InputError(f"{day_first[0]!r} and {month_first[0]!r} are in two orders: {remedy}")
    unclear = [match.string for match in matches if int(match[1]) != int(match[2])]
    if unclear and not day_first and not month_first:
        raise InputError(f"{unclear[0]!r} could be day first or month first: {remedy}")
    return bool(day_first)


def parse_date(text: str, day_first: bool) -> datetime | None:
    """None unless the text gives a year, a month and a day."""
    if _SPREADSHEET_SERIAL.fullmatch(text):
        return _SPREADSHEET_EPOCH + timedelta(days=float(text))
    if whole := _WHOLE_FLOAT.fullmatch(text):
        text = whole[1]
    if len(text) > 64 or re.fullmatch(r"\d{1,7}|\d*[.,]\d*", text):
        return None
    day_first = day_first and bool(_YEAR_LAST.match(text))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", parser.UnknownTimezoneWarning)
            # The parser fills what is missing from its default, so two defaults expose it.
            one, other = (
                parser.parse(text, default=default, dayfirst=day_first)
                for default in (datetime(2000, 1, 1), datetime(2004, 3, 2))
            )
    except (ValueError, OverflowError):
        return None
    return one if one == other else None


def years_between(start: datetime, end: datetime) -> float:
    """ACT/365F. Part days count only where both ends give a time of day."""
    if time() in (start.time(), end.time()):
        return (end.date() - start.date()).days / _DAYS_A_YEAR
    if start.tzinfo and end.tzinfo:
        start, end = start.astimezone(UTC), end.astimezone(UTC)
    return (end.replace(tzinfo=None) - start.replace(tzinfo=None)) / timedelta(days=_DAYS_A_YEAR)
