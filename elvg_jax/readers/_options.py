"""Check the keywords of `read_quotes`, and collect them as `Options`."""

import codecs
import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from elvg_jax._arrays import Floats, as_floats
from elvg_jax._errors import InputError
from elvg_jax.market._delta_quotes import by_maturity
from elvg_jax.market._layout import Layout, checked_entries, pinned_layout
from elvg_jax.market.contracts._exchanges import calendar_of
from elvg_jax.market.contracts._expiry_rules import checked_rule
from elvg_jax.model.surface._deltas import CHOICES, checked_choice
from elvg_jax.readers._contract_rows import contract_rows
from elvg_jax.readers._reading import Choice, Options
from elvg_jax.readers._vocabulary import MEANINGS
from elvg_jax.readers.apply.tables._header import split_key
from elvg_jax.readers.cells._dates import date_in_order, is_date, parse_tenor, parse_time

_TEXTS = "encoding", "separator", "underlying", "expiry_time", "expiry_day"
_IN_LAYOUT = *_TEXTS, "decimal", "day_first", "american", "futures", "vols_of"
# A matrix of quotes also allows these meanings. A rate names its currency, as in "rate USD".
_OF_MATRICES = "remarks", "unused", "rate"
_EARLY = 0.98  # An expiry may fall a few days short of its tenor, so this share of it counts.


def _number(name: str, value: object) -> float | None:
    if value is None:
        return None
    number = as_floats(name, value)
    if number.ndim or not np.isfinite(number):
        raise InputError(f"{name} must be one finite number")
    if name in ("spot", "pip") and number <= 0:
        raise InputError(f"{name} is {number:g}: it must be positive and finite")
    if name in ("rate", "dividend") and abs(number) >= 1:
        raise InputError(
            f"{name} is {number:g}: that looks like percent; give decimals (0.05 for 5%)"
        )
    return float(number)


def _date(name: str, value: object, day_first: bool | None) -> dt.datetime | None:
    if value is None:
        return None
    if (parsed := date_in_order(text := str(value).strip(), day_first)) is None:
        is_ambiguous = day_first is None and is_date(text)
        doubt = ", which could be day first or month first" if is_ambiguous else ""
        raise InputError(f"{name} is {text!r}{doubt}: write it as YYYY-MM-DD")
    return parsed


def scheduled(name: str, given: object, maturities: Floats) -> list[Any]:
    """Return a convention's value at each maturity. "spot,2Y:forward" changes at two years."""
    if not isinstance(given, str):
        return by_maturity(name, given, len(maturities))
    first, *changes = given.split(",")
    each, last = [checked_choice(name, first)] * len(maturities), 0.0
    for tenor, _, value in (change.partition(":") for change in changes):
        if not (years := parse_tenor(tenor.strip()) or 0.0) > last:
            raise InputError(
                f"{name} is {given[:40]!r}: write changes in order, as in spot,2Y:forward"
            )
        last, value = years, checked_choice(name, value)
        each = [
            value if maturity >= _EARLY * years else old
            for maturity, old in zip(maturities, each, strict=True)
        ]
    return each


def _choice(key: str, name: object, others: tuple[str, ...] = ()) -> Choice:
    meaning, side, in_percent = split_key(key)
    if meaning not in MEANINGS and meaning.partition(" ")[0] not in others:
        raise InputError(f"{key!r} is not a meaning that a column can have: {', '.join(MEANINGS)}")
    return Choice(key, "" if name is None else str(name), meaning, side, in_percent)


def checked_layout(given: Mapping[str, Any], holds: Any) -> Layout:
    """Return the given layout, or a new one, overridden by the keywords that are layout entries."""
    entries = {name: given[name] for name in _IN_LAYOUT if given.get(name) is not None}
    entries |= {name: str(entries[name]) for name in _TEXTS if name in entries}
    if (sheet := given.get("sheet")) is not None:
        several = isinstance(sheet, Sequence) and not isinstance(sheet, str)
        entries |= {"sheets": [*map(str, sheet if several else [sheet])]} if sheet != [] else {}
    entries |= {"pip": _number("pip", given["pip"])} if given.get("pip") is not None else {}
    entries |= {"separator": "\t"} if entries.get("separator") in ("\\t", "tab") else {}
    source = given.get("layout")
    layout = Layout(holds) if source is None else pinned_layout(source, holds)
    layout = layout.trusting(**checked_entries(entries))
    if layout.expiry_time is not None and parse_time(layout.expiry_time) is None:
        raise InputError(f"expiry_time is {layout.expiry_time!r}: write it as HH:MM")
    if layout.separator is not None and (len(layout.separator) != 1 or layout.separator in '"\r\n'):
        raise InputError(f"separator is {layout.separator[:40]!r}: give one character, or tab")
    try:
        codecs.lookup(layout.encoding or "utf-8")
    except (LookupError, ValueError):
        raise InputError(f"encoding is {layout.encoding!r}: give one such as cp1252") from None
    rule = layout.expiry_day and checked_rule("expiry_day", layout.expiry_day)
    calendar_of(layout.exchange or "")  # This raises an error for an unknown exchange.
    return replace(layout, expiry_day=rule)


def checked_options(given: Mapping[str, Any]) -> Options:
    if not isinstance(columns := given.get("columns") or {}, Mapping):
        raise InputError("columns must map meanings to names, as in {'strike': 'Basis'}")
    choices = tuple(_choice(str(key), name) for key, name in columns.items())
    layout = checked_layout(given, "quotes").trusting(
        *(choice.meaning for choice in choices if choice.name)
    )
    if any(choice.meaning == "vol" and choice.in_percent for choice in choices):
        layout = layout.trusting(vol_divisor=100.0)
    for key in (key for header in layout.headers for key in (*header.columns, *header.rows)):
        _choice(key, "", _OF_MATRICES)
    stated = {name: given[name] for name in CHOICES if given.get(name) is not None}
    conventions = {**layout.conventions, **stated}
    for name, value in conventions.items():
        if name not in CHOICES:
            raise InputError(f"{name[:40]!r} is no convention: there are {', '.join(CHOICES)}")
        is_one = isinstance(value, str) or not np.iterable(value)
        each = scheduled(name, value, np.ones(1 if is_one else len(value := list(value))))
        conventions[name] = value if isinstance(value, str) else each[0] if is_one else each
    order, rows = given.get("day_first"), given.get("contracts")
    return Options(
        replace(layout, conventions=conventions),
        choices,
        _date("date", given.get("date"), order),
        _date("expiry", given.get("expiry"), order),
        spot=_number("spot", given.get("spot")),
        rate=_number("rate", given.get("rate")),
        dividend=_number("dividend", given.get("dividend")),
        curve=given.get("curve"),
        dividends=given.get("dividends"),
        contracts=() if rows is None else contract_rows(rows),
    )
