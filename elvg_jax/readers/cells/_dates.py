"""Parse dates as people and spreadsheets write them, never guessing the order of day and month."""

import re
import warnings
from contextlib import suppress
from datetime import UTC, datetime, time, timedelta
from functools import lru_cache
from typing import Any, NamedTuple

from dateutil import parser, tz

from elvg_jax._dates import DAYS_A_YEAR, has_time
from elvg_jax.market.contracts._expiry_rules import Month
from elvg_jax.readers._vocabulary import WORDS, by_word

MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")

_ZONES = {name: tz.gettz(place) for name, place in by_word(WORDS["zones"]).items()}
ZONE_NAMES = (*_ZONES, "UTC", "GMT")
# A browser's GMT+1 is ahead of Greenwich, but the parser would put it behind.
_BEFORE_OFFSET = re.compile(r"(?:GMT|UTC)(?=[+-]\d)")
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d[\d:.]*(?:Z|[+-]\d\d:\d\d)?)?")
_EAST_ASIAN = re.compile(r"(\d{4}) ?[年년] ?(\d\d?) ?[月월](?: ?(\d\d?) ?[日일])?")
_LANGUAGES = ["de", "fr", "es", "pt", "it", "nl", "ru"]
# This matches a day, a word and a year, perhaps with a weekday before and a time after.
_WORDED = re.compile(r"(\D{2,14} )?\d\d?[-/. ]*(de )?[^\W\d]{3,10}[-/. ]*(de )?(\d\d){1,2}( .*)?")
YEAR_LAST = re.compile(
    r"(?:[a-z]{3,9},? )?(\d{1,2})[-/. ]+(\d{1,2})[-/. ]+(?:\d{4}|\d{2})(?!\d)", re.IGNORECASE
)
_SPREADSHEET_SERIAL = re.compile(r"[2-7]\d{4}([.,]\d+)?")
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_UNIX = re.compile(r"([12]\d{9})(?:\d{3}){0,3}(?:\.\d+)?")  # seconds down to nanoseconds
_WHOLE_FLOAT = re.compile(r"(\d{8})[.,]0+")
_MONTH_NAME = re.compile(r"([^\W\d_]{3,10})[-/ '.]*(?:DE )?(\d{4}|\d\d)")
_MONTH_CODE = re.compile(r"(?:1[5-9]|[23]\d)(?:0[1-9]|1[0-2])")
_MONTH_NUMBER = re.compile(r"(?P<year>(?:19|20)\d\d)[-/]?(?P<month>0[1-9]|1[0-2])")
_WEEK_OF_MONTH = re.compile(r"(?<=\d)[- ]?([A-Z][1-5])$")
_TENOR_PART = r"(\d{1,4}(?:[.,]\d+)?) ?(d|days?|w|wks?|weeks?|m|mos?|mths?|months?|y|yrs?|years?) ?"
_TENOR_YEARS = {"d": 1 / DAYS_A_YEAR, "w": 7 / DAYS_A_YEAR, "m": 1 / 12, "y": 1.0}

_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
_DAY = (
    rf"{_MONTH} \d\d?(?:st|nd|rd|th)?,? +(?:\d{{4}}|'\d\d)|\d\d?[- ]?{_MONTH}[- ]?(?:\d{{4}}|\d\d)"
    r"|\d{4}[-/]\d\d[-/]\d\d|\d{4}[年년]\d\d?[月월]\d\d?[日일]|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
)
_ZONE = rf" (?:{'|'.join(ZONE_NAMES)})\b(?:[+-]\d\d?(?::\d\d)?)?"
_TIME = rf"\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?(?:{_ZONE})?"
_STAMP = re.compile(rf"(?<!\d)({_DAY})(?!\d)(?:[ ,@T]+(?:at )?({_TIME}))?", re.IGNORECASE)
_SAYS_EXPIRY = re.compile(
    r"exp(?!ort)|matur|verfall|fällig|[ée]ch[ée]ance|vencim|scaden|到期|満期|만기"
)
LONGEST_TITLE = 500


def _in_figures(text: str) -> str:
    return _EAST_ASIAN.sub(lambda m: "-".join(f"{int(n):02}" for n in m.groups() if n), text)


def _in_other_language(text: str) -> datetime | None:
    if not _WORDED.fullmatch(text.lower()):
        return None
    import dateparser

    rules: Any = {"PARSERS": ["absolute-time"], "STRICT_PARSING": True, "DATE_ORDER": "DMY"}
    return dateparser.parse(text, languages=_LANGUAGES, settings=rules)


@lru_cache(maxsize=4096)
def parse_date(text: str, day_first: bool = False) -> datetime | None:
    """Parse a date, or return None unless it has a year, a month and a day in the given order."""
    if _ISO.fullmatch(text):
        with suppress(ValueError):  # a hundred times as fast as the parser below
            exact = datetime.fromisoformat(text)
            return exact if 1900 < exact.year < 2300 else None
    if _SPREADSHEET_SERIAL.fullmatch(text):
        seconds = round(float(text.replace(",", ".")) * 86400)
        return _SPREADSHEET_EPOCH + timedelta(seconds=seconds)
    if unix := _UNIX.fullmatch(text):
        return datetime.fromtimestamp(int(unix[1]), UTC)
    if whole := _WHOLE_FLOAT.fullmatch(text):
        text = whole[1]
    if len(text) > 64 or re.fullmatch(r"[+-]?(\d{0,7}|\d{9,11}|\d*[.,]\d*)", text):
        return None
    year_last = YEAR_LAST.match(text)
    if year_last and int(year_last[2 if day_first else 1]) > 12:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", parser.UnknownTimezoneWarning)
            # The parser fills what is missing from its default, so two defaults expose it.
            one, other = (
                parser.parse(
                    _BEFORE_OFFSET.sub("", _in_figures(text).upper()),
                    default=default,
                    dayfirst=day_first and bool(year_last),
                    tzinfos=_ZONES,
                )
                for default in (datetime(2000, 1, 1), datetime(2004, 3, 2))
            )
            moment = one if one == other else None
    except (ValueError, ArithmeticError):
        moment = _in_other_language(text)
    return moment if moment and 1900 < moment.year < 2300 else None


def date_in_order(text: str, day_first: bool | None) -> datetime | None:
    """Parse a date. If `day_first` is None, a date that depends on that order gives None."""
    if day_first is not None or not YEAR_LAST.match(text):
        return parse_date(text, bool(day_first))
    found = set(filter(None, (parse_date(text, order) for order in (False, True))))
    return found.pop() if len(found) == 1 else None


def is_date(text: str) -> bool:
    return bool(parse_date(text) or parse_date(text, day_first=True))


def is_unix_time(text: str) -> bool:
    return bool(_UNIX.fullmatch(text))


class Stamp(NamedTuple):
    """A date within other text, with its time of day if it has one."""

    text: str
    is_expiry: bool  # whether the words just before it call it an expiry


def stamps_in(text: str) -> list[Stamp]:
    stamps, end = [], 0
    for match in _STAMP.finditer(text[:LONGEST_TITLE]):
        before, end = text[end : match.start()][-20:].lower(), match.end()
        if is_date(stamp := f"{match[1]} {match[2] or ''}".strip()):
            stamps.append(Stamp(stamp, bool(_SAYS_EXPIRY.search(before))))
    return stamps


def timed(moment: datetime) -> datetime:
    """Move a real midnight a microsecond later, since midnight stands for a date with no time."""
    return moment if has_time(moment) else moment.replace(microsecond=1)


def parse_time(text: str) -> time | None:
    match = re.fullmatch(
        r"(\d{1,2}):([0-5]\d)(?::([0-5]\d)[.\d]*)? ?([ap]m)?(?: e[sd]?t)?", text.lower()
    )
    if not match or int(match[1]) > 23:
        return None
    hour = int(match[1]) % 12 + 12 * (match[4] == "pm") if match[4] else int(match[1])
    return time(hour, int(match[2]), int(match[3] or 0))


@lru_cache(maxsize=4096)
def parse_month(text: str, coded: bool = False) -> Month | None:
    """Parse a contract month such as March-2025, Mar25 or 2025-03, or a weekly such as 202503W2.

    `coded` also allows 2503, which outside a column of expiries is as likely a strike.
    """
    text, week, *_ = *_WEEK_OF_MONTH.split(_in_figures(text[:64]).upper()), ""
    if named := _MONTH_NAME.fullmatch(text):
        century = "20" if len(named[2]) == 2 else ""
        first = parse_date(f"1 {named[1]} {century}{named[2]}")
        return Month(first.year, first.month, week) if first else None
    numbered = _MONTH_NUMBER.fullmatch(
        f"20{text}" if coded and _MONTH_CODE.fullmatch(text) else text
    )
    return Month(int(numbered["year"]), int(numbered["month"]), week) if numbered else None


def _counts_in_tenor(text: str) -> list[tuple[float, str]]:
    text = "1d" if text.upper() in ("ON", "O/N") else text.lower()
    if not re.fullmatch(f"(?:{_TENOR_PART}){{1,3}}", text):
        return []
    parts = re.findall(_TENOR_PART, re.sub(r"([dwmy])[a-z]+", r"\1", text))
    return [(float(count.replace(",", ".")), unit) for count, unit in parts]


def parse_tenor(text: str) -> float | None:
    """Return the years in a tenor such as 1W, 18M, 1Y6M or 3 months, or None for other text."""
    counts = _counts_in_tenor(text)
    return sum(count * _TENOR_YEARS[unit] for count, unit in counts) if counts else None


def tenor_parts(text: str) -> tuple[int, int]:
    """Return a tenor's whole months, and the days beyond them."""
    months = sum(n * {"m": 1, "y": 12}.get(unit, 0) for n, unit in _counts_in_tenor(text))
    return int(months), round(DAYS_A_YEAR * ((parse_tenor(text) or 0.0) - int(months) / 12))
