"""Listed contracts, from `data/contracts.csv` or from a user's rows. See docs/conventions.md."""

import csv
import datetime as dt
import math
import re
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import resources
from typing import NamedTuple

from elvg_jax._errors import InputError
from elvg_jax.market.contracts._exchanges import calendar_of
from elvg_jax.market.contracts._expiry_rules import WEEKDAY_NAMES, checked_rule, variants_of

ANY_US_OPTION = "*"  # the name of the row for options on stocks and funds

_CHOICES = {
    "kind": ("option", "future"),
    "asset": (
        *("stock", "index", "total return index", "volatility", "crypto"),
        *("currency", "commodity", "bond", "rate"),
    ),
    "style": ("", "American", "European"),
    "margined": ("no", "yes"),
}
_HOUR = r"(?:[01]\d|2[0-3]):[0-5]\d"
_FORMS = {
    "multiplier": (r"|\d*[1-9]\d*(?:\.\d+)?|0\.\d*[1-9]", "100"),
    "settles": (f"|{_HOUR}", "12:00"),
    "weeklies_settle": (f"|{_HOUR}", "16:30"),
    "am_class": (rf"|\w+ {_HOUR}", "SPX 09:30"),
    "weeklies": (rf"(?:[A-Z] (?:{'|'.join(WEEKDAY_NAMES)})(?:, |$))*", "W Wed, F Fri"),
    "hours": (rf"(?:{_HOUR}-{_HOUR} ?)*", "08:45-15:45 17:00-06:00"),
}


class ContractSpec(NamedTuple):
    """A row of the table of contracts. Times are in the local time of its calendar."""

    names: tuple[str, ...]  # tickers of the underlying, and the roots of its options
    kind: str  # "option" on the underlying itself, or a "future" and the options on it
    underlying: str  # its usual name
    asset: str
    calendar: str
    style: str  # empty where both are listed
    multiplier: float  # the money that one contract gains as its price rises by one, or NaN
    currency: str  # empty where the prices may be in either of two
    margined: bool  # whether the premium is settled daily, and so is not discounted
    months: str  # the rule that gives a contract month's day
    weeklies: str  # each letter of a code such as 202403W2, with its weekday
    settles: dt.time | None  # None for the close
    weeklies_settle: dt.time | None
    am_class: str  # a root whose monthlies settle earlier than the rest, with that hour
    hours: str  # the options' trading hours, if those are not the calendar's

    @property
    def american(self) -> bool | None:
        """Whether to price the options as American, or None if both styles are listed.

        Early exercise of a margined option gains nothing, so its price is a European one's.
        """
        if self.margined:
            return False
        return self.style == "American" if self.style else None

    @property
    def has_separate_futures(self) -> bool:
        """Whether each expiry may be on a future that no carry ties to the others."""
        is_carried = self.asset in ("index", "currency")
        return self.asset == "volatility" or (self.kind == "future" and not is_carried)


def _choice(column: str, cell: str) -> str:
    known = {choice.lower(): choice for choice in _CHOICES[column]}
    if cell and cell.lower() not in known:
        raise InputError(f"{column} is {cell[:40]!r}: write {' or '.join(filter(None, known))}")
    return known[cell.lower()] if cell else _CHOICES[column][0]


def spec_from(row: Mapping[str, str]) -> ContractSpec:
    """Build a checked contract from a row's cells. Only `names` is needed."""
    cells = {column: row.get(column, "").strip() for column in ContractSpec._fields}
    for column in ("settles", "weeklies_settle", "am_class", "hours"):
        # People type 9:30, and a spreadsheet makes 09:30:00 of it.
        cells[column] = re.sub(
            r"\b(\d\d?)(:\d\d)(:00)?", lambda m: m[1].zfill(2) + m[2], cells[column]
        )
    if not (names := tuple(cells["names"].upper().split())):
        raise InputError("it has no names")
    for column, (form, example) in _FORMS.items():
        if not all(re.fullmatch(form, text) for _, text in variants_of(cells[column])):
            raise InputError(f"{column} is {cells[column][:40]!r}: write it as in {example!r}")
    kind, asset, style, margined = (_choice(column, cells[column]) for column in _CHOICES)
    settles, weeklies_settle = (
        dt.time.fromisoformat(cell) if cell else None
        for cell in (cells["settles"], cells["weeklies_settle"] or cells["settles"])
    )
    return ContractSpec(
        names,
        kind,
        cells["underlying"].upper() or ("" if names[0] == ANY_US_OPTION else names[0]),
        asset,
        cells["calendar"],
        style,
        float(cells["multiplier"] or math.nan),
        cells["currency"].upper(),
        margined == "yes",
        cells["months"] and checked_rule("months", cells["months"]),
        cells["weeklies"],
        settles,
        weeklies_settle,
        cells["am_class"],
        cells["hours"],
    )


def users_spec_from(row: Mapping[str, str]) -> ContractSpec:
    """Build a contract from a user's row, and check its calendar too.

    Looking up the calendar would be too slow for every row of the package's table.
    """
    spec = spec_from(row)
    return spec._replace(calendar=calendar_of(spec.calendar).code or spec.calendar)


@cache
def _specs() -> dict[tuple[str, str], ContractSpec]:
    text = (resources.files("elvg_jax") / "data" / "contracts.csv").read_text("utf-8")
    specs = map(spec_from, csv.DictReader(text.splitlines()))
    return {(spec.kind, name): spec for spec in specs for name in spec.names}


def spec_of(kind: str, name: str, user_specs: Sequence[ContractSpec] = ()) -> ContractSpec | None:
    """Look up a contract by its name, first in `user_specs` and then in the package's table."""
    chosen = (spec for spec in user_specs if spec.kind == kind and name in spec.names)
    return next(chosen, None) or _specs().get((kind, name))


def exchange_of_index(name: str) -> str:
    """Return the calendar of an index or a coin whose options are European, or else ""."""
    spec = spec_of("option", name)
    return spec.calendar if spec and spec.style == "European" else ""
