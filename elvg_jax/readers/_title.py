"""What the lines above the header say: the time of the quotes, an expiry, the spot."""

import re
from typing import NamedTuple

from elvg_jax.readers.cells._dates import MONTHS, ZONE_NAMES, is_date
from elvg_jax.readers.cells._numbers import is_number

_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
_DAY = (
    rf"{_MONTH} \d\d?,? +\d{{4}}|\d\d?[- ]?{_MONTH}[- ]?(?:\d{{4}}|\d\d)|\d{{4}}[-/]\d\d[-/]\d\d"
    r"|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
)
_ZONE = rf" (?:{'|'.join(ZONE_NAMES)})\b(?:[+-]\d\d?(?::\d\d)?)?"
_TIME = rf"\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?(?:{_ZONE})?"
_STAMP = re.compile(rf"(?<!\d)({_DAY})(?!\d)(?:[ ,@T]+(?:at )?({_TIME}))?", re.IGNORECASE)
_SPOT = re.compile(
    r"\b(?:last|spot|underlying)(?: (?:price|value|level|sale))?[ :=]+\$?"
    r"(\d[\d.,]*\d|\d)(?![\d/-])",
    re.IGNORECASE,
)
_LONGEST_LINE = 500


class Title(NamedTuple):
    """As text, and empty where the title is silent."""

    stamp: str
    expiry: str
    spot: str


def stamps_in(text: str) -> list[tuple[str, str]]:
    """Each date, with its time of day if there is one, and the words just before it."""
    found = [
        (f"{match[1]} {match[2] or ''}".strip(), text[: match.start()][-20:].lower())
        for match in _STAMP.finditer(text[:_LONGEST_LINE])
    ]
    return [(stamp, before) for stamp, before in found if is_date(stamp)]


def title_of(rows: list[list[str]]) -> Title:
    lines = [" ".join(filter(None, row))[:_LONGEST_LINE] for row in rows]
    stamps = [found for line in lines for found in stamps_in(line)]
    # A stamp with a time of day is the vendor's. A bare date may have been added later.
    quoted = sorted(
        (s for s, before in stamps if "expir" not in before), key=lambda s: ":" not in s
    )
    expiries = [stamp for stamp, before in stamps if "expir" in before]
    spots = [match[1] for line in lines if (match := _SPOT.search(line))]
    # CBOE's older files open with the name in brackets, the last price and its change.
    spots += [row[1] for row in rows if row[0].endswith(")") and row[1:] and is_number(row[1])]
    return Title(*(found[0] if found else "" for found in (quoted, expiries, spots)))
