"""`Table`: the input with one entry an option, whatever its layout, and still as text."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import compress
from operator import itemgetter
from typing import NamedTuple

from elvg_jax._errors import InputError
from elvg_jax.readers.cells._numbers import is_filled, joined, taken
from elvg_jax.readers.formats._frames import FrameRows
from elvg_jax.readers.formats._grid import SAMPLE_ROWS, Grid, require_small
from elvg_jax.readers.layouts._columns import GUESSED, Column
from elvg_jax.readers.layouts._vocabulary import VALUES, side_named

_ANY_ONE = "symbol", "type", "volume", "contract"  # of several such columns


class Table(NamedTuple):
    layout: str
    names: dict[str, str]  # by meaning, as the input spells them
    columns: dict[str, Sequence[str]]
    rivals: dict[str, str]  # other columns that could have the meaning just as well
    labels: list[object]
    label_word: str
    misshapen: list[bool]  # rows whose cells do not line up with the header
    title: list[list[str]]  # the rows above the header, and any footer that dates the quotes
    unread: tuple[tuple[str, list[str]], ...] = ()  # the other columns' names and first cells
    guessed: tuple[str, ...] = ()  # the meanings that no name bears out

    @property
    def is_matrix(self) -> bool:
        return "matrix" in self.layout

    @property
    def is_by_delta(self) -> bool:
        return "by delta" in self.layout

    def only(self, rows: Sequence[int]) -> "Table":
        return self._replace(
            columns={name: taken(cells, rows) for name, cells in self.columns.items()},
            labels=[self.labels[row] for row in rows],
            misshapen=[self.misshapen[row] for row in rows],
        )

    def cells(self, meaning: str) -> Sequence[str]:
        """Empty ones, if there is no such column."""
        if meaning in self.rivals:
            raise InputError(
                f"columns {self.names[meaning]!r} and {self.rivals[meaning]!r} could both be the "
                f"{meaning}: choose with --column {meaning}=NAME or columns="
            )
        return self.columns.get(meaning) or [""] * len(self.labels)


def cells_at(rows: Sequence[list[str]], position: int) -> list[str]:
    with suppress(IndexError):
        return list(map(itemgetter(position), rows))
    return [row[position] if position < len(row) else "" for row in rows]


class _Body(NamedTuple):
    """The rows below the header, but those that repeat it."""

    labels: list[object]
    misshapen: list[bool]
    top: list[list[str]]
    column: Callable[[int], Sequence[str]]


def _body_of(grid: Grid, header: int) -> _Body:
    if isinstance(grid.rows, FrameRows) and header == 0:
        labels = grid.labels[1:]
        return _Body(labels, [False] * len(labels), grid.rows[1:SAMPLE_ROWS], grid.rows.column)
    names, below = grid.rows[header], grid.rows[header + 1 :]
    kept = [row != names for row in below]
    rows, labels = list(compress(below, kept)), list(compress(grid.labels[header + 1 :], kept))
    misshapen = [len(row) > len(names) and any(row[len(names) :]) for row in rows]
    return _Body(labels, misshapen, rows[:SAMPLE_ROWS], partial(cells_at, rows))


def _one_side(grid: Grid, header: int, body: _Body, columns: list[Column], side: str) -> Table:
    names, (labels, misshapen, top, cells_in) = grid.rows[header], body
    layout = "calls and puts side by side" if side else "one row an option"
    known = {column.position for column in columns}
    unread = tuple((name, cells_at(top, at)) for at, name in enumerate(names) if at not in known)
    guessed = tuple(dict.fromkeys(c.meaning for c in columns if c.rank == GUESSED))
    title = list(grid.rows[:header])
    table = Table(layout, {}, {}, {}, labels, grid.label_word, misshapen, title, unread, guessed)

    ranks: dict[str, tuple[bool, int]] = {}
    for column in sorted(columns, key=lambda column: (not column.side, column.rank)):
        meaning, rank = column.meaning, (not column.side, column.rank)
        if column.side not in ("", side) or ranks.setdefault(meaning, rank) != rank:
            continue
        cells = cells_in(column.position)
        if not is_filled(table.columns.get(meaning, [])):
            table.columns[meaning], table.names[meaning] = cells, column.name
        elif meaning not in _ANY_ONE and any(cells) and [*cells] != [*table.columns[meaning]]:
            table.rivals[meaning] = column.name
    if not side and not {"type", "is_call", "is_put"} & set(table.columns):
        side = side_named(grid.name)
    if side:
        table.columns["type"] = [side] * len(labels)
        table.names.pop("type", None)
    return table


def stacked(tables: Sequence[Table]) -> Table:
    require_small(sum(len(table.labels) for table in tables) // 2)
    if len(tables) == 1:
        return tables[0]
    meanings = dict.fromkeys(meaning for table in tables for meaning in table.columns)
    spelled = {m: dict.fromkeys(t.names[m] for t in tables if m in t.names) for m in meanings}
    return tables[0]._replace(
        names={meaning: " and ".join(names) for meaning, names in spelled.items() if names},
        columns={
            meaning: joined([t.columns.get(meaning) or [""] * len(t.labels) for t in tables])
            for meaning in meanings
        },
        rivals={meaning: name for table in tables for meaning, name in table.rivals.items()},
        labels=[label for table in tables for label in table.labels],
        misshapen=[flag for table in tables for flag in table.misshapen],
    )


def table_of_columns(grid: Grid, header: int, columns: list[Column]) -> Table:
    """Side by side, the calls come first and then the puts, each with its row's label."""
    sides = {column.side for column in columns if column.meaning in VALUES}
    # One stray column, such as a call's mid beside unmarked vols, does not make a side.
    sides = {"call", "put"} if {"call", "put"} <= sides else {""} if "" in sides else sides
    body = _body_of(grid, header)
    return stacked([_one_side(grid, header, body, columns, side) for side in sorted(sides) or [""]])
