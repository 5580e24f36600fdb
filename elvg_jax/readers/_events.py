"""Read the user's events, given as a table or as moments with optional moves."""

import datetime as dt
import os
import re
from collections.abc import Iterable, Mapping
from itertools import filterfalse
from typing import Any, NamedTuple

from elvg_jax._dates import has_time
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_EVENTS
from elvg_jax.market._layout import Layout
from elvg_jax.readers._reading import Options
from elvg_jax.readers._tables import kind_by_names, table_in
from elvg_jax.readers._vocabulary import WORDS
from elvg_jax.readers.cells._dates import date_in_order, parse_date, timed
from elvg_jax.readers.infer._notation import decimal_marks, order_of_days
from elvg_jax.readers.load._sheet import Sheet, text_of, texts_of
from elvg_jax.readers.load._sources import opened, sheets_of

_NEEDS = "a column of date, and perhaps of time, move and name"
_KIND = kind_by_names("events", _NEEDS, WORDS["events"], [{"date"}], MAX_EVENTS)
_BARE_HEADER = 0, ["date", "move"]
# Earnings calendars write "before the open" and "after the close" in these ways.
_SIDES = {
    "before": re.compile(r"bmo|before.*|(time-)?pre[- ]?market"),
    "after": re.compile(r"amc|after.*|(time-)?after[- ]?hours|post[- ]?market"),
}
_NO_TIME = re.compile(r"|-+|tb[ad]|tns|n/?a|unknown|(time[- ])?not[- ]supplied")
_LARGEST_MOVE = 1.0


class Announced(NamedTuple):
    """An event as the user gave it."""

    moment: dt.datetime
    side: str  # "before" the open or "after" the close, where that is all that is known of the time
    move: float | None  # None means that the move is to be implied.
    name: str
    is_listed: bool  # whether it came from a table, which may also hold past events
    underlying: str = ""


def _announced(content: Any, is_listed: bool) -> list[Announced]:
    reading = table_in(content, _KIND, Options())
    if is_listed and not len(reading.alive):
        raise InputError("the table has no rows")
    reading.require(~reading.table.misshapen, "date", "it has more cells than the header")
    days, times, moves, names, owners = map(reading.texts, WORDS["events"])
    times = [""] * len(days) if reading.name("time") == reading.name("date") else times
    reading.settle([*order_of_days(reading, days), *decimal_marks(reading, ["move"])])
    sizes = reading.numbers("move").tolist()

    def entry(row: int) -> Announced:
        def refusal(cell: str, rule: str) -> InputError:
            return InputError(
                f"{reading.place(row) if is_listed else 'one'} has {cell[:40]!r}: {rule}"
            )

        if (moment := date_in_order(days[row], reading.layout.day_first)) is None:
            raise refusal(days[row], "write it as YYYY-MM-DD HH:MM")
        text = times[row].lower()
        side = next((side for side, words in _SIDES.items() if words.fullmatch(text)), "")
        if not (side or _NO_TIME.fullmatch(text) or has_time(moment)):
            whole = parse_date(f"{moment:%Y-%m-%d} {times[row]}")
            if whole is None or not (":" in text or has_time(whole)):
                raise refusal(times[row], "give the time as HH:MM, BMO or AMC")
            moment = timed(whole)
        if moves[row] and not 0 <= sizes[row] < _LARGEST_MOVE:
            raise refusal(moves[row], "give the move as 0.07 or 7%, below 100%")
        move = sizes[row] if moves[row] else None
        return Announced(moment, side, move, names[row][:60], is_listed, owners[row])

    return list(map(entry, range(len(days))))


def _from_table(source: object) -> list[Announced]:
    """Read the events in a file or a DataFrame. A list of dates needs no header."""
    content = opened(source, "events")[1]
    first = sheets_of(content, Layout())[0][0]
    if first.top and re.match(r"\d{4}-\d\d-\d\d", first.top[0][0]) and parse_date(first.top[0][0]):
        rest = first.below(0, max(map(len, first.top)))
        rows = zip(
            rest.labels, map(list, zip(*map(texts_of, rest.columns), strict=True)), strict=True
        )
        content = Sheet("", first.label_word, [_BARE_HEADER, (1, first.top[0]), *rows])
    return _announced(content, is_listed=True)


def is_file(entry: object) -> bool:
    """Return whether `entry` is a path, or text that names a file or ends in a file extension."""
    if not isinstance(entry, str):
        return isinstance(entry, os.PathLike)
    return bool(re.search(r"\.[A-Za-z]{2,8}$", entry)) or os.path.isfile(entry)  # noqa: PTH113


def _pair(entry: Any) -> tuple[str, str]:
    """Return an entry's moment and move as text. The move is empty if none is given."""
    if isinstance(entry, str):
        moment, _, move = entry.partition("=")
        return moment.strip(), move.strip()
    if not isinstance(entry, list | tuple):
        return text_of(entry), ""
    if len(entry) != 2:
        raise InputError("each must be a moment, or a pair of a moment and its move")
    return text_of(entry[0]), text_of(entry[1])


def events_of(source: Any) -> list[Announced]:
    try:
        if hasattr(source, "columns") or is_file(source):
            return _from_table(source)
        if isinstance(source, Mapping):
            source = source.items()
        is_one = isinstance(source, str) or not isinstance(source, Iterable)
        entries = [source] if is_one else [*source]
        rows = [
            (0, [pair[0] or "-", pair[1]]) for pair in map(_pair, filterfalse(is_file, entries))
        ]
        listed = [event for file in filter(is_file, entries) for event in _from_table(file)]
        return _announced(Sheet("", "entry", [_BARE_HEADER, *rows]), is_listed=False) + listed
    except InputError as error:
        raise InputError(f"the events fail: {error}") from None
