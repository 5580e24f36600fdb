"""Recognise a table's columns by their names."""

import re
from collections.abc import Sequence

from elvg_jax._errors import InputError

_NAMES = {
    "strike": "strike strikes strikeprice k",
    "vol": "impliedvol impliedvolatility implvol iv vol volatility marketvol",
    "maturity": "maturity t ttm texp years timetomaturity timetoexpiry maturityyears",
    "expiry": "expiry expiration expirydate expirationdate maturitydate exdate",
    "date": "quotedate date valuationdate tradedate asof",
    "type": "type optiontype callput putcall cp cpflag",
    "spot": "spot spotprice underlyingprice s",
    "rate": "rate interestrate riskfreerate r",
    "dividend": "dividend dividendyield divyield q",
}
_MEANINGS = {name: meaning for meaning, names in _NAMES.items() for name in names.split()}
_PERCENT = re.compile(r"%|percent|pct", re.IGNORECASE)

EXPECTED = "columns named strike, implied_vol, and maturity (in years) or expiry (a date)"


def says_percent(name: str) -> bool:
    return bool(_PERCENT.search(name))


def _meaning(name: str) -> str | None:
    return _MEANINGS.get(re.sub(r"[\W_]", "", _PERCENT.sub("", name).lower()))


def missing_columns(names: Sequence[str]) -> list[str]:
    """What these names lack to be the header of a table of vols."""
    found = set(map(_meaning, names))
    needs = {"strike": {"strike"}, "implied_vol": {"vol"}, "maturity": {"maturity", "expiry"}}
    return [name for name, meanings in needs.items() if not meanings & found]


def positions_of(names: Sequence[str]) -> dict[str, int]:
    """Where each meaning stands. Columns of no known meaning are ignored."""
    positions: dict[str, int] = {}
    for position, name in enumerate(names):
        if (meaning := _meaning(name)) is None:
            continue
        if meaning in positions:
            raise InputError(
                f"columns {names[positions[meaning]]!r} and {name!r} could both be the "
                f"{meaning}: rename or remove one"
            )
        positions[meaning] = position
    return positions
