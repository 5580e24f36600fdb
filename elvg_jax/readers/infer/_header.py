"""Find which row is a table's header, and which column stands for each meaning."""

from collections import defaultdict
from collections.abc import Callable, Container, Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from elvg_jax._dates import has_time
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_COLUMNS, MAX_MATRIX_CELLS, MAX_TABLE_ENTRIES
from elvg_jax.market._layout import Header
from elvg_jax.readers._reading import Choice
from elvg_jax.readers.apply.tables._header import (
    UNIT,
    Column,
    Located,
    listed,
    located,
    names_in,
    positions_named,
    references,
)
from elvg_jax.readers.cells._dates import parse_date
from elvg_jax.readers.cells._numbers import is_number, parse_numbers
from elvg_jax.readers.load._sheet import (
    MOST_TITLE_ROWS,
    Cells,
    Sheet,
    are_filled,
    cells_at,
    texts_of,
)

_SAMPLE_ROWS, _MOST_CANDIDATES = 30, 5
_ANY_ONE = "symbol", "type", "volume", "contract", "underlying"  # any one such column will do


class Proposal(NamedTuple):
    """A row that could be the header, with every column that may have a meaning."""

    row: int
    names: list[str]
    columns: list[Column]
    two_rows: bool = False
    across: Any = None  # as in `Header`
    axis: tuple[int, ...] = ()  # the columns of a matrix's vols
    rows: Mapping[str, tuple[str, ...]] | None = None


def samples_below(rows: list[list[str]], row: int) -> list[list[str]]:
    """Return the first cells of each column below `row`."""
    below = rows[row + 1 : row + 1 + _SAMPLE_ROWS]
    return [cells_at(below, at) for at in range(max(map(len, rows[max(row - 1, 0) : row + 1])))]


def top_of(sheet: Sheet) -> list[list[str]]:
    return [row[:MAX_COLUMNS] for row in sheet.top]


def best_row(
    rows: list[list[str]],
    is_known: Callable[[str], object],
    choices: tuple[Choice, ...],
    columns_in: Callable[[list[str], int], list[Column]],
    is_whole: Callable[[list[Column]], object],
) -> Proposal:
    """Return the likeliest header: the complete row with the most known names.

    If no candidate has all the columns that are needed, the best incomplete one is returned.
    """

    def known_names(row: int) -> int:
        chosen = sum(
            len(positions_named(rows[row], choice.name)) for choice in choices if choice.name
        )
        return chosen + sum(map(bool, map(is_known, rows[row])))

    def is_of_words(row: int) -> bool:
        """Whether under half of the cells are numbers. Data rows have names such as C and X too."""
        return 2 * sum(map(is_number, rows[row])) < len(rows[row])

    def proposal(row: int) -> Proposal:
        units = [*filter(None, rows[row + 1])] if rows[row + 1 :] else []
        has_units = bool(units) and all(map(UNIT.fullmatch, units))
        names = names_in(rows, row + has_units, has_units)
        return Proposal(row + has_units, names, columns_in(names, row + has_units), has_units)

    likely = filter(known_names, range(min(len(rows), MOST_TITLE_ROWS)))
    ranked, first = filter(is_of_words, sorted(likely, key=known_names, reverse=True)), None
    for candidate in map(proposal, islice(ranked, _MOST_CANDIDATES)):
        if is_whole(candidate.columns):
            return candidate
        first = first or candidate
    return first or Proposal(0, rows[0] if rows else [], [])


def _agree(one: Cells, other: Cells, is_dated: bool) -> bool:
    """Whether two columns hold the same values wherever both are filled, however written."""

    def alike(first: str, second: str) -> bool:
        if not is_dated:
            return any(np.ptp(parse_numbers([first, second], mark)) == 0 for mark in ".,")
        days = [[parse_date(text, order) for order in (False, True)] for text in (first, second)]
        # In another zone it may be the next day already.
        return any(
            a and b and abs((a.date() - b.date()).days) <= bool(a.tzinfo or b.tzinfo)
            for a in days[0]
            for b in days[1]
        )

    pairs = set(zip(texts_of(one), texts_of(other), strict=True))
    return all(a == b or not (a and b) or alike(a, b) for a, b in pairs)


def _is_timed(cells: Cells) -> bool:
    moments = (
        parse_date(text) or parse_date(text, True) for text in texts_of(cells[:_SAMPLE_ROWS])
    )
    return any(moment and has_time(moment) for moment in moments)


def _compared(alike: list[Column], cells: list[Cells], has_times: bool) -> list[Column]:
    """Choose the fullest of the best-ranked columns of a meaning, and one that contradicts it."""
    counts = {column: np.count_nonzero(are_filled(cells[column.position])) for column in alike}
    alike = [column for column in alike if counts[column]] or alike
    first, *others = sorted(
        (column for column in alike if column.rank == min(other.rank for other in alike)),
        key=lambda column: -counts[column],
    )
    if first.meaning == "underlying":  # One that differs on most rows names the options.
        return [min(first, *others, first, key=lambda column: len(set(cells[column.position])))]
    if first.meaning in _ANY_ONE or not others:
        return [first]
    is_dated = first.meaning in ("date", "expiry", "last_trade")
    if rivals := [
        c for c in others if not _agree(cells[first.position], cells[c.position], is_dated)
    ]:
        return [first, rivals[0]]
    timed = [
        column for column in (first, *others) if is_dated and _is_timed(cells[column.position])
    ]
    if first.meaning == "date" and timed and timed[0] != first and not has_times:
        return [first, timed[0]._replace(meaning="time")]
    return timed[:1] or [first]


def place_of(
    sheet: Sheet, found: Proposal, choices: tuple[Choice, ...], several: Container[str] = ()
) -> Located:
    """Turn a proposal into a header in its sheet. Meanings in `several` keep all their columns."""
    for choice in choices:
        is_of_matrix = found.across and choice.meaning == "vol" and choice.in_percent
        if choice.name and not (is_of_matrix or positions_named(found.names, choice.name)):
            raise InputError(
                f"it has no column {choice.name[:40]!r}. Its header reads {listed(found.names)}"
            )
    most_cells = MAX_MATRIX_CELLS if found.across else MAX_TABLE_ENTRIES
    cells = sheet.below(found.row, len(sheet.top[found.row]), most_cells).columns
    if len(found.names) > len(cells):  # The upper of two rows is the longer.
        cells = sheet.below(found.row, len(found.names), most_cells).columns
    groups, columns = defaultdict(list), defaultdict[str, tuple[str, ...]](tuple)
    for column in found.columns:
        groups[column.meaning, column.side].append(column)
    known, has_times = references(found.names), ("time", "") in groups
    for (meaning, side), alike in groups.items():
        keeps_all = meaning in several or len(alike) == 1
        for chosen in alike if keeps_all else _compared(alike, cells, has_times):
            in_percent = chosen.name != found.names[chosen.position]
            prefix, suffix = f"{side}_" if side else "", "_percent" if in_percent else ""
            key = prefix + chosen.meaning + suffix
            columns[key] += (known[chosen.position],)
    taken = {*(known[at] for at in found.axis), *(n for group in columns.values() for n in group)}
    unused = (
        reference
        for reference, name in zip(known, found.names, strict=True)
        if name and reference not in taken
    )
    header = Header(
        {**columns}, found.row, found.two_rows, found.across, found.rows or {}, (*unused,)
    )
    return located(sheet, header, found.row)
