"""Parse option symbols as brokers spell them out. Only files of positions have these forms."""

import re

from elvg_jax.readers.cells._dates import MONTHS
from elvg_jax.readers.cells._symbols import Symbol, parse_symbol, symbol_of

_MONTH = rf"(?P<month>{'|'.join(MONTHS)})[A-Z]*"
_YEAR = r"(?:20)?(?P<year>\d\d)"
_DAYS = [
    rf"(?P<month>\d\d?)/(?P<day>\d\d?)/{_YEAR}",  # 04/30/2025
    r"20(?P<year>\d\d)-(?P<month>\d\d)-(?P<day>\d\d)",
    rf"(?P<day>\d\d?)[ -]?{_MONTH}[ -]?{_YEAR}",  # 30APR25
    rf"{_MONTH} ?(?P<day>\d\d?)(?:,? '?|'){_YEAR}",  # Apr 30 '25
]
_STRIKE = r"\$?(?P<strike>\d+(?:,\d{3})*(?:\.\d+)?)"
_TYPE = r"(?P<type>[CP])(?:ALL|UT)?"
_PATTERNS = [
    re.compile(rf"[$.]?(?P<root>[A-Z][A-Z./]{{0,6}}\d?) {day} {terms}")
    for day in _DAYS
    for terms in (f"{_STRIKE} ?{_TYPE}", f"{_TYPE} {_STRIKE}")
]
_LONGEST = 60


def parse_position_symbol(text: str) -> Symbol | None:
    if symbol := parse_symbol(text):
        return symbol
    text = " ".join(text[:_LONGEST].upper().split())
    match = next(filter(None, (pattern.fullmatch(text) for pattern in _PATTERNS)), None)
    return symbol_of("spelled out", match.groupdict()) if match else None
