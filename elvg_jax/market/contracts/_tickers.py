"""What a ticker tells: the underlying of a class of options, and the product of a future."""

import re
from datetime import datetime
from functools import lru_cache

from elvg_jax.market.contracts._exchanges import US
from elvg_jax.market.contracts._specs import exchange_of_index, spec_of

_ADJUSTED_ROOT = re.compile(r"(?<=[A-Z])\d$")
# A product, a month's letter and a year: NGF5, /6EH25, SR3Z4, CLZ4 Comdty.
_FUTURE = re.compile(
    r"[/@]?(?P<root>\d?[A-Z]{1,3}[\d ]?|M2K)(?P<month>[FGHJKMNQUVXZ])(?P<year>\d\d?)"
    r"(?: (?:COMDTY|CURNCY|INDEX))?"
)


def is_future(name: str) -> bool:
    return bool(_FUTURE.fullmatch(name.upper()))


def future_root(code: str) -> str:
    """Return the product in a future's code, such as NG for NGF5."""
    match = _FUTURE.fullmatch(code.upper())
    return match["root"].strip() if match else ""


def months_to_delivery(code: str, day: datetime) -> int:
    """Count the months from the day to the next delivery month that a future's code can name."""
    match = _FUTURE.fullmatch(code.upper())
    assert match is not None
    months = 12 * (int(match["year"]) - day.year) + "FGHJKMNQUVXZ".index(match["month"]) + 1
    return int((months - day.month) % (12 * 10 ** len(match["year"])))


@lru_cache(maxsize=256)
def family_of(root: str) -> str:
    """The underlying of an option class or a vendor's ticker: SPX for SPXW, ^SPX and SPX Index."""
    root = re.sub(
        r"(?: [A-Z]{2})? (?:INDEX|EQUITY)$|\.X$", "", root.removeprefix("I:").lstrip("^$_.")
    )
    if not exchange_of_index(root) and not is_future(root):
        root = _ADJUSTED_ROOT.sub("", root)
    spec = spec_of("option", root)
    is_class = spec and spec.calendar == US and root.startswith(spec.underlying)
    return spec.underlying if spec and is_class else root


def is_adjusted(root: str) -> bool:
    return bool(_ADJUSTED_ROOT.search(root)) and not exchange_of_index(root)
