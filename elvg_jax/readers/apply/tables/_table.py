"""`Table`: the input's columns by meaning, with one entry for each option whatever its shape."""

from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import numpy as np

from elvg_jax._arrays import Bools
from elvg_jax.readers._vocabulary import VALUES
from elvg_jax.readers.apply.tables._header import Column, Located, references
from elvg_jax.readers.load._sheet import (
    SAMPLE_ROWS,
    Cells,
    Frame,
    cells_of,
    require_small,
    texts_of,
)

SEVERAL = "delta", "remarks"  # the meanings that several columns of quotes may have


class Table(NamedTuple):
    names: dict[str, str]  # by meaning, as the input spells them
    columns: dict[str, Cells]
    rivals: dict[str, str]  # other columns that could have the meaning just as well
    labels: Cells
    label_word: str
    misshapen: Bools  # rows whose cells do not line up with the header
    title: list[list[str]]  # the rows above the header, and any footer that dates the quotes
    unread: dict[str, list[str]]  # the other columns' first cells
    shape: str = "one row an option"  # for people to read

    def only(self, rows: Any) -> "Table":
        columns = {meaning: cells[rows] for meaning, cells in self.columns.items()}
        return self._replace(
            columns=columns, labels=self.labels[rows], misshapen=self.misshapen[rows]
        )

    def with_column(self, meaning: str, name: str, cells: Cells | str) -> "Table":
        """Return the table with a column added or replaced. A string is repeated on every row."""
        cells = _same(cells, self) if isinstance(cells, str) else cells
        names = self.names | {meaning: name} if name else self.names
        return self._replace(names=names, columns=self.columns | {meaning: cells})


def _same(text: str, table: Table) -> Cells:
    return cells_of([text]).repeat(len(table.labels))


def table_of(
    place: Located, frame: Frame, columns: list[Column], several: Container[str] = ()
) -> Table:
    """Build a table from the given columns of a frame.

    A meaning that `several` columns may have gets each one's position appended, as in "terms 3".
    """
    read = {column.position for column in place.columns}
    unread = {
        name: texts_of(frame.columns[at][:SAMPLE_ROWS])
        for at, name in enumerate(references(place.names))
        if at not in read and not (place.header.across and at in place.others)
        if at or place.names[at]  # A first column with no name counts the rows.
    }
    word = place.sheet.label_word
    table = Table({}, {}, {}, frame.labels, word, frame.misshapen, place.title, unread)
    for position, name, meaning, *_ in columns:
        if meaning in several:
            meaning += f" {position}"
        if meaning in table.columns:
            table.rivals[meaning] = name
        else:
            table = table.with_column(meaning, name, frame.columns[position])
    return table


def table_of_sides(place: Located, frame: Frame) -> Table:
    """Build the table, stacking calls over puts if they stand side by side.

    A call and a put from one row both keep that row's label.
    """
    sides = {column.side for column in place.columns if column.meaning in VALUES}
    # One stray column, such as a call's mid beside unmarked vols, does not make a side.
    sides = {"call", "put"} if {"call", "put"} <= sides else {""} if "" in sides else sides
    tables = []
    for side in sorted(sides) or [""]:
        of_side = [column for column in place.columns if column.side == side != ""]
        taken = {column.meaning for column in of_side} | ({"type"} if side else set())
        shared = [c for c in place.columns if not c.side and c.meaning not in taken]
        table = table_of(place, frame, of_side + shared, SEVERAL)
        tables.append(table.with_column("type", "", side) if side else table)
    table = stacked(tables)
    return table._replace(shape="calls and puts side by side") if any(sides) else table


def stacked(tables: Sequence[Table]) -> Table:
    require_small(sum(len(table.labels) for table in tables) // 2)

    def joined(meaning: str) -> Cells:
        parts = [t.columns[meaning] if meaning in t.columns else _same("", t) for t in tables]
        is_mixed = len({part.dtype for part in parts}) > 1
        return np.concatenate([cells_of(texts_of(part)) if is_mixed else part for part in parts])

    meanings = dict.fromkeys(meaning for table in tables for meaning in table.columns)
    spelled = {m: dict.fromkeys(t.names[m] for t in tables if m in t.names) for m in meanings}
    return tables[0]._replace(
        names={meaning: " and ".join(names) for meaning, names in spelled.items() if names},
        columns={meaning: joined(meaning) for meaning in meanings},
        rivals={meaning: name for table in tables for meaning, name in table.rivals.items()},
        labels=np.concatenate([table.labels for table in tables]),
        misshapen=np.concatenate([table.misshapen for table in tables]),
    )
