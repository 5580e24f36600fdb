"""The user's events: moments, each with its move if that is known, or a table of them."""

import datetime as dt
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from elvg_jax._dates import has_time
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_EVENTS
from elvg_jax.readers.cells._dates import day_comes_first, parse_date, timed
from elvg_jax.readers.cells._numbers import decimal_mark, parse_numbers
from elvg_jax.readers.formats._grid import MOST_TITLE_ROWS, Verdict, text_of
from elvg_jax.readers.formats._sources import only_grid, opened
from elvg_jax.readers.layouts._table import cells_at
from elvg_jax.readers.layouts._vocabulary import columns_named, says_percent

# Of several columns with one meaning, the earlier name here is taken.
_NAMES = {
    "date": "date eventdate earningsdate reportdate datetime moment when timestamp day event",
    "time": "time eventtime timeofday hour timing session when",
    "move": "move impliedmove expectedmove eventmove jump",
    "name": "name event description title",
    "underlying": "underlying ticker symbol",
}
_NEEDS = "a column of date, and perhaps of time, move and name"
# As calendars of earnings write them.
_SIDES = {
    "before": re.compile(r"bmo|before.*|(time-)?pre[- ]?market"),
    "after": re.compile(r"amc|after.*|(time-)?after[- ]?hours|post[- ]?market"),
}
_NO_TIME = re.compile(r"|-+|tb[ad]|tns|n/?a|unknown|(time[- ])?not[- ]supplied")
_LARGEST_MOVE = 1.0


class Announced(NamedTuple):
    moment: dt.datetime
    side: str  # "before" the open or "after" the close, where that is all that is known of the time
    move: float | None  # None is to be implied
    name: str
    is_listed: bool  # in a table, which may well hold a history
    underlying: str = ""


def _announced(columns: dict[str, list[str]], places: list[str], percent: bool) -> list[Announced]:
    """`places` name the rows of a table, and are empty for entries that were given directly."""
    if len(places) > MAX_EVENTS:
        raise InputError(f"{len(places):,} are over the limit of {MAX_EVENTS:,}")
    days, times, moves, names, owners = (columns.get(m, [""] * len(places)) for m in _NAMES)
    day_first = day_comes_first(days, "write the dates as YYYY-MM-DD")
    sizes = parse_numbers(moves, decimal_mark(moves), percent).tolist()

    def entry(row: int) -> Announced:
        def refusal(cell: str, rule: str) -> InputError:
            return InputError(f"{places[row] or 'one'} has {cell[:40]!r}: {rule}")

        if (moment := parse_date(days[row], day_first)) is None:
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
        return Announced(moment, side, move, names[row][:60], bool(places[row]), owners[row])

    return list(map(entry, range(len(places))))


def _header_row(rows: Sequence[list[str]]) -> int | None:
    named = (
        n for n, row in enumerate(rows[:MOST_TITLE_ROWS]) if "date" in columns_named(row, _NAMES)
    )
    return next(named, None)


def _from_table(source: object) -> list[Announced]:
    def judged(rows: Sequence[list[str]]) -> Verdict:
        return Verdict(_header_row(rows) is not None or _is_bare(rows), 0)

    grid = only_grid(opened(source, "events")[1], judged, "events", _NEEDS)
    header = -1 if _is_bare(grid.rows) else _header_row(grid.rows) or 0
    names = grid.rows[header] if header >= 0 else ["date", "move"]
    found, rows = columns_named(names, _NAMES), grid.rows[header + 1 :]
    found = {m: place for m, place in found.items() if m == "date" or place != found["date"]}
    places = [f"{grid.label_word} {label}" for label in grid.labels[header + 1 :]]
    for place, row in zip(places, rows, strict=True):
        if any(row[len(names) :]):
            raise InputError(f"{place} has more cells than the header")
    if not rows:
        raise InputError("the table has no rows")
    columns = {meaning: cells_at(rows, place) for meaning, place in found.items()}
    return _announced(columns, places, "move" in found and says_percent(names[found["move"]]))


def _is_bare(rows: Sequence[list[str]]) -> bool:
    """A list of dates with no header."""
    return bool(
        rows and rows[0] and re.match(r"\d{4}-\d\d-\d\d", rows[0][0]) and parse_date(rows[0][0])
    )


def is_file(entry: object) -> bool:
    """Text names a file if there is one, or if it ends as a file's name does."""
    if not isinstance(entry, str):
        return isinstance(entry, os.PathLike)
    return bool(re.search(r"\.[A-Za-z]{2,8}$", entry)) or os.path.isfile(entry)  # noqa: PTH113


def _pair(entry: Any) -> tuple[str, str]:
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
        entries = (
            [source] if isinstance(source, str) or not isinstance(source, Iterable) else [*source]
        )
        pairs = [_pair(entry) for entry in entries if not is_file(entry)]
        columns = {"date": [day for day, _ in pairs], "move": [move for _, move in pairs]}
        listed = [event for file in filter(is_file, entries) for event in _from_table(file)]
        return _announced(columns, [""] * len(pairs), percent=False) + listed
    except InputError as error:
        raise InputError(f"the events fail: {error}") from None
