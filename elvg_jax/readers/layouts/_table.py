"""`Table`: the input with one entry an option, whatever its layout, and still as text."""

from collections.abc import Sequence
from contextlib import suppress
from operator import itemgetter
from typing import NamedTuple

from elvg_jax._errors import InputError
from elvg_jax.readers.formats._grid import SAMPLE_ROWS, Grid, require_small
from elvg_jax.readers.layouts._columns import GUESSED, Column
from elvg_jax.readers.layouts._vocabulary import VALUES, side_named

_ANY_ONE = "symbol", "type", "volume", "contract"  # of several such columns


class Table(NamedTuple):
    layout: str
    names: dict[str, str]  # by meaning, as the input spells them
    columns: dict[str, list[str]]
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
            columns={name: [cells[row] for row in rows] for name, cells in self.columns.items()},
            labels=[self.labels[row] for row in rows],
            misshapen=[self.misshapen[row] for row in rows],
        )

    def cells(self, meaning: str) -> list[str]:
        """Empty ones, if there is no such column."""
        if meaning in self.rivals:
            raise InputError(
                f"columns {self.names[meaning]!r} and {self.rivals[meaning]!r} could both be the "
                f"{meaning}: choose with --column {meaning}=NAME or columns="
            )
        return self.columns.get(meaning) or [""] * len(self.labels)


def cells_at(rows: list[list[str]], position: int) -> list[str]:
    with suppress(IndexError):
        return list(map(itemgetter(position), rows))
    return [row[position] if position < len(row) else "" for row in rows]


def _one_side(grid: Grid, header: int, columns: list[Column], side: str) -> Table:
    names = grid.rows[header]
    body = [i for i in range(header + 1, len(grid.rows)) if grid.rows[i] != names]
    rows = [grid.rows[i] for i in body]
    misshapen = [len(row) > len(names) and any(row[len(names) :]) for row in rows]
    labels = [grid.labels[i] for i in body]
    layout = "calls and puts side by side" if side else "one row an option"
    known, top = {column.position for column in columns}, rows[:SAMPLE_ROWS]
    unread = tuple((name, cells_at(top, at)) for at, name in enumerate(names) if at not in known)
    guessed = tuple(dict.fromkeys(c.meaning for c in columns if c.rank == GUESSED))
    title = grid.rows[:header]
    table = Table(layout, {}, {}, {}, labels, grid.label_word, misshapen, title, unread, guessed)

    ranks: dict[str, tuple[bool, int]] = {}
    for column in sorted(columns, key=lambda column: (not column.side, column.rank)):
        meaning, rank = column.meaning, (not column.side, column.rank)
        if column.side not in ("", side) or ranks.setdefault(meaning, rank) != rank:
            continue
        cells = cells_at(rows, column.position)
        if not any(table.columns.get(meaning, [])):
            table.columns[meaning], table.names[meaning] = cells, column.name
        elif any(cells) and cells != table.columns[meaning] and meaning not in _ANY_ONE:
            table.rivals[meaning] = column.name
    if not side and not {"type", "is_call", "is_put"} & set(table.columns):
        side = side_named(grid.name)
    if side:
        table.columns["type"] = [side] * len(rows)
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
            meaning: [c for t in tables for c in t.columns.get(meaning) or [""] * len(t.labels)]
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
    return stacked([_one_side(grid, header, columns, side) for side in sorted(sides) or [""]])
