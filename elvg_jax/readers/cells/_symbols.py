"""Parse an option's terms from its symbol."""

import re
from datetime import datetime
from typing import NamedTuple

from elvg_jax.market.contracts._settlement import third_friday
from elvg_jax.readers.cells._dates import MONTHS

_MONTH = f"(?P<month>{'|'.join(MONTHS)})"
_YYMMDD = r"(?P<year>\d\d)(?P<month>\d\d)(?P<day>\d\d)"
_STRIKE = r"(?P<strike>\d+(?:[.D]\d+)?)"
_US_ROOT = r"(?P<root>[A-Z][A-Z./]{0,6}\d?)"
_OCC = rf"(?:O:)?{_US_ROOT}[ -]*{_YYMMDD}(?P<type>[CP])"
_COIN = r"(?P<root>[A-Z0-9]{2,8}(?:[-_]USD[CT]?)?)"
_SCHEMES = [
    # SPXW  110107C01050000, with Polygon's prefix; and with OptionMetrics' unpadded strikes
    ("OCC", rf"{_OCC}(?P<thousandths>\d{{8,9}})"),
    ("unpadded OCC", rf"{_OCC}(?P<thousandths>\d{{3,7}})"),
    # .SPXW240315C5000 and 11 Jan 1075.00 (SPXW1128A1075-E)
    ("broker", rf"[.-]{_US_ROOT}{_YYMMDD}(?P<type>[CP]){_STRIKE}"),
    # XYZ_091721P80 and XYZ|20210917|80.00P
    ("broker", rf"{_US_ROOT}_(?P<month>\d\d)(?P<day>\d\d)(?P<year>\d\d)(?P<type>[CP]){_STRIKE}"),
    ("broker", rf"\$?{_US_ROOT}\|20{_YYMMDD}\|{_STRIKE}W?(?P<type>[CP])"),
    (
        "CBOE",
        rf"(?:.*\()?{_US_ROOT}(?P<year>\d\d)(?P<day>\d\d)(?P<code>[A-X]){_STRIKE}(?:-\w)?\)?",
    ),
    # 09 Jan 900.00 (SXB AT-E), from before symbols held the day
    ("CBOE", rf"(?P<year>\d\d) {_MONTH} {_STRIKE} \([A-Z]+ ?(?P<code>[A-X])[A-Z](?:-\w)?\)"),
    (
        "Bloomberg",
        r"(?P<root>[A-Z\d][A-Z\d./]{0,7}) (?:(?P<country>[A-Z]{2}) )?"
        r"(?P<month>\d\d?)/(?P<day>\d\d?)/(?P<year>\d\d) (?P<type>[CP])"
        rf"{_STRIKE}(?: (?P<sector>EQUITY|INDEX))?",
    ),
    # BTC-14MAR24-72250-C, and other exchanges' BTC-USD-240314-72250-C
    ("crypto", rf"{_COIN}-(?P<day>\d\d?){_MONTH}(?P<year>\d\d)-{_STRIKE}-(?P<type>[CP])(?:-USDT)?"),
    ("crypto", rf"{_COIN}-{_YYMMDD}-{_STRIKE}-(?P<type>[CP])"),
]
_PATTERNS = [(scheme, re.compile(pattern)) for scheme, pattern in _SCHEMES]
_LONGEST = 60


class Symbol(NamedTuple):
    scheme: str
    root: str
    expiry: datetime
    call: bool
    strike: float
    country: str = ""  # Bloomberg's country code
    sector: str = ""  # Bloomberg's market sector, EQUITY or INDEX

    def expires_on(self, day: datetime) -> bool:
        """Return whether the option expires on `day`.

        A monthly option may be dated the Saturday after it settles, or its last day of trading.
        """
        days, monthly = (day.date() - self.expiry.date()).days, third_friday(day.year, day.month)
        return days == 0 or (abs(days) == 1 and abs((self.expiry - monthly).days) <= 1)


def symbol_of(scheme: str, parts: dict[str, str]) -> Symbol | None:
    """Build a symbol from the named groups of a pattern, or return None if there is no such day."""
    if "code" in parts:  # A to L are the calls of January to December, and M to X the puts
        put, month = divmod(ord(parts["code"]) - ord("A"), 12)
    else:
        put = parts["type"] == "P"
        month = (
            MONTHS.index(parts["month"]) if parts["month"] in MONTHS else int(parts["month"]) - 1
        )
    year = int(parts["year"]) + (1900 if int(parts["year"]) >= 80 else 2000)
    try:
        day = int(parts["day"]) if "day" in parts else third_friday(year, month + 1).day
        expiry = datetime(year, month + 1, day)
    except ValueError:
        return None
    if "thousandths" in parts:
        strike = int(parts["thousandths"]) / 1000
    else:
        strike = float(parts["strike"].replace("D", ".").replace(",", ""))
    listing = (parts.get(name) or "" for name in ("country", "sector"))
    return Symbol(scheme, parts.get("root", ""), expiry, not put, strike, *listing)


def parse_symbol(text: str) -> Symbol | None:
    if len(text) > _LONGEST or not any(map(str.isalpha, text)):
        return None
    text = text.upper()
    for scheme, pattern in _PATTERNS:
        if match := pattern.fullmatch(text):
            return symbol_of(scheme, match.groupdict())
    return None
