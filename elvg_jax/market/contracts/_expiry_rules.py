"""The day on which a contract month expires, from a rule in words.

A rule is steps with commas between them, as in "next month, 3rd Fri, 30 days before". A day that
has no session gives way to the last one before it. A rule that has changed lists its variants:
"last Thu; from 2025-09 last Tue".
"""

import datetime as dt
import re
from calendar import monthrange
from typing import NamedTuple

from elvg_jax._errors import InputError
from elvg_jax.market.contracts._exchanges import Calendar
from elvg_jax.model.surface._dates import DAY

WEEKDAY_NAMES = ("Mon", "Tue", "Wed", "Thu", "Fri")

_WEEKDAY = "|".join(WEEKDAY_NAMES).lower()
_MONTH_SHIFTS = {"previous month": -1, "next month": 1, "2 months before": -2}
_NTH = re.compile(rf"(?:([1-9]|1[0-5])(?:st|nd|rd|th) )?(last )?({_WEEKDAY}|session)")
_DAY_OF_MONTH = re.compile(r"day (0?[1-9]|1\d|2[0-8])")
_BEFORE = re.compile(rf"(?:(\d\d?) (day|session)s?|({_WEEKDAY})) before")
_OR_NEXT, _NO_EVE = "or next session", "not before a closed day"
_IN_WORDS = {
    **{"first": "1st", "second": "2nd", "third": "3rd", "fourth": "4th", "business day": "session"},
    **{name: name[:3] for name in ("monday", "tuesday", "wednesday", "thursday", "friday")},
}


class Month(NamedTuple):
    """A contract month, or with a code such as W2 one of its weeklies."""

    year: int
    month: int
    week: str = ""


def variants_of(text: str) -> list[tuple[str, str]]:
    """Split a rule into each variant's first month (YYYY-MM, empty for the earliest) and text."""
    parts = (re.fullmatch(r"(?s)(?:from (\d{4}-\d\d) )?(.*)", p.strip()) for p in text.split(";"))
    return [(part[1] or "", part[2]) for part in parts if part]


def variant_in(text: str, year: int, month: int) -> str:
    """Return the variant of a rule that holds in that month, or "" before the first."""
    begun = [
        variant for since, variant in sorted(variants_of(text)) if since <= f"{year}-{month:02}"
    ]
    return begun[-1] if begun else ""


def _steps(rule: str) -> tuple[int, str, list[str]]:
    """Parse a rule into the month's shift, the step that names a day, and the moves from it."""
    rule = re.sub("|".join(_IN_WORDS), lambda word: _IN_WORDS[word[0]], rule.lower())
    steps = [" ".join(step.split()) for step in rule.split(",")]
    shift = _MONTH_SHIFTS[steps.pop(0)] if steps[0] in _MONTH_SHIFTS else 0
    return shift, next(iter(steps), ""), steps[1:]


def checked_rule(name: str, text: str) -> str:
    for _, rule in variants_of(text):
        _, day, moves = _steps(rule)
        nth = _NTH.fullmatch(day)
        is_day = _DAY_OF_MONTH.fullmatch(day) or (nth and (nth[1] or nth[2]))
        if not (is_day and all(_BEFORE.fullmatch(m) or m in (_OR_NEXT, _NO_EVE) for m in moves)):
            raise InputError(
                f"{name} is {text[:60]!r}: write it as in '3rd Fri', 'last Thu', '2nd last "
                "session', 'day 15' or 'previous month, day 25, 6 sessions before'"
            )
    return text


def _day_of_month(step: str, year: int, month: int, calendar: Calendar) -> dt.date | None:
    if plain := _DAY_OF_MONTH.fullmatch(step):
        return dt.date(year, month, int(plain[1]))
    nth = _NTH.fullmatch(step)
    assert nth is not None
    days = [dt.date(year, month, day + 1) for day in range(monthrange(year, month)[1])]
    if nth[3] == "session":
        days = list(filter(calendar.is_open, days))
    else:
        days = [day for day in days if day.weekday() == _weekday(nth[3])]
    return next(iter(days[:: -1 if nth[2] else 1][int(nth[1] or 1) - 1 :]), None)


def _weekday(name: str) -> int:
    return WEEKDAY_NAMES.index(name.title())


def _moved(day: dt.date, step: str, calendar: Calendar) -> dt.date:
    if step == _OR_NEXT:
        while not calendar.is_open(day):
            day += DAY
        return day
    day = calendar.open_day(day)
    if step == _NO_EVE:
        return day if calendar.is_open(day + DAY) else calendar.open_day(day - DAY)
    before = _BEFORE.fullmatch(step)
    assert before is not None
    if before[3]:
        return day - ((day.weekday() - _weekday(before[3]) - 1) % 7 + 1) * DAY
    for _ in range(int(before[1])):
        day = calendar.open_day(day - DAY) if before[2] == "session" else day - DAY
    return day


def expiry_day(month: Month, rules: str, weeklies: str, calendar: Calendar) -> dt.date | None:
    """Return the day on which a contract month or a weekly expires.

    The result is None if the rules name no such day, as for a fifth Friday or an unknown letter.
    """
    rule = variant_in(rules, month.year, month.month)
    if month.week:
        weekday = dict(map(str.split, filter(None, weeklies.split(",")))).get(month.week[0])
        # A weekly gives way to a holiday in the same direction as the monthlies do.
        holiday = f", {_OR_NEXT}" if rule.endswith(_OR_NEXT) else ""
        rule = f"{month.week[1:]}th {weekday}{holiday}" if weekday else ""
    if not rule:
        return None
    shift, step, moves = _steps(rule)
    year, index = divmod(12 * month.year + month.month - 1 + shift, 12)
    if (day := _day_of_month(step, year, index + 1, calendar)) is None:
        return None
    for move in moves:
        day = _moved(day, move, calendar)
    return calendar.open_day(day)
