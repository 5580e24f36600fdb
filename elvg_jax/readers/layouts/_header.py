"""Find the table among titles and sheets, and tell its layout."""

from collections.abc import Sequence
from typing import NamedTuple

from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_COLUMNS
from elvg_jax.readers.formats._grid import MOST_TITLE_ROWS, Grid, require_small
from elvg_jax.readers.layouts._columns import Choice, Column, columns_of, positions_named
from elvg_jax.readers.layouts._matrix import Matrix, matrix_of, table_of_matrix
from elvg_jax.readers.layouts._table import Table, stacked, table_of_columns
from elvg_jax.readers.layouts._vocabulary import SIDES, STRIKES, VALUES, meaning_of, squashed

_SAMPLE_ROWS, _MOST_CANDIDATES, _MOST_NAMES_SHOWN = 30, 5, 12
# Any table with strikes and values beats any matrix, which beats any incomplete table.
_COMPLETE, _MATRIX = 2 * MAX_COLUMNS, MAX_COLUMNS


class Header(NamedTuple):
    score: int
    row: int
    columns: list[Column]
    matrix: Matrix | None = None

    @property
    def usable(self) -> bool:
        return self.score >= _MATRIX


def _lacks(columns: list[Column]) -> list[str]:
    meanings = {column.meaning for column in columns}
    needs = {"strike": {*STRIKES, "symbol"}, "price, bid and ask or implied_vol": VALUES}
    return [name for name, any_of in needs.items() if not meanings & any_of]


def header_of(rows: list[list[str]], choices: Sequence[Choice]) -> Header:
    """The row that reads best as a header. Its score is zero if none does."""
    rows = [row[:MAX_COLUMNS] for row in rows[: MOST_TITLE_ROWS + _SAMPLE_ROWS]]
    top = range(min(len(rows), MOST_TITLE_ROWS))

    def known_names(i: int) -> int:
        chosen = sum(len(positions_named(rows[i], c.name)) for c in choices if c.name)
        return chosen + sum(any(meaning_of(cell)) for cell in rows[i])

    def below(i: int) -> list[list[str]]:
        return rows[i + 1 : i + 1 + _SAMPLE_ROWS]

    best = Header(0, 0, [])
    for i in sorted(filter(known_names, top), key=known_names, reverse=True)[:_MOST_CANDIDATES]:
        columns = columns_of(rows[i], rows[i - 1] if i else [], below(i), choices)
        # What a column holds is as plain from a title as from the header.
        score = known_names(i) + _COMPLETE * (not _lacks(columns))
        best = Header(score, i, columns) if score > best.score else best
    for i in top if best.score < _COMPLETE else ():
        matrix = matrix_of(rows[i], below(i), choices)
        if matrix and _MATRIX + len(matrix.axis) > best.score:
            best = Header(_MATRIX + len(matrix.axis), i, [], matrix)
    return best


def judged(rows: list[list[str]], choices: Sequence[Choice]) -> tuple[bool, int]:
    header = header_of(rows, choices)
    return header.usable, header.score


def _table_of(grid: Grid, header: Header, choices: Sequence[Choice]) -> Table:
    if not grid.rows:
        raise InputError("it is empty")
    names = grid.rows[header.row]
    require_small(len(grid.rows) - MOST_TITLE_ROWS, len(names))
    shown = ", ".join(repr(name[:30]) for name in names[:_MOST_NAMES_SHOWN] if name)
    shown += ", ..." * (len(names) > _MOST_NAMES_SHOWN)
    for choice in choices:
        if choice.name and not positions_named(names, choice.name):
            raise InputError(f"it has no column {choice.name!r}. Its header reads {shown}")
    if header.matrix:
        return table_of_matrix(grid, header.row, header.matrix)
    if lacks := _lacks(header.columns):
        raise InputError(
            f"it holds no options that can be recognised: there is no {' and no '.join(lacks)} "
            f"column among {shown}. Name them with --column MEANING=NAME or columns="
        )
    return table_of_columns(grid, header.row, header.columns)


def _chosen_sheets(usable: list[str], names: list[str], wanted: Sequence[str]) -> list[str]:
    for name in wanted:
        if name not in names:
            has = f"It has {', '.join(map(repr, names))}" if any(names) else "It is no workbook"
            raise InputError(f"it has no sheet {name!r}. {has}")
    sides = [name for name in usable if squashed(name) in SIDES]
    if wanted or len(usable) < 2 or len({SIDES[squashed(name)] for name in sides}) == 2:
        return list(dict.fromkeys(wanted or sides or usable or names[:1]))
    raise InputError(
        f"it has options on {len(usable)} sheets ({', '.join(map(repr, usable[:12]))}): "
        "pick one or more with --sheet or sheet="
    )


def table_of(
    grids: list[Grid], choices: Sequence[Choice], sheets: Sequence[str]
) -> tuple[Table, list[str]]:
    """The table, and a note if sheets of options were passed over unasked."""
    found = {grid.name: (grid, header_of(grid.rows, choices)) for grid in grids}
    usable = [name for name, (_, header) in found.items() if header.usable]
    chosen = _chosen_sheets(usable, list(found), sheets)
    tables = [_table_of(*found[name], choices) for name in chosen]
    if len(tables) > 1:
        tables = [
            table._replace(labels=[f"{name}!{label}" for label in table.labels])
            for name, table in zip(chosen, tables, strict=True)
        ]
    table = stacked(tables)
    if not table.labels:
        raise InputError("it has a header but no quotes")
    if sheets or len(chosen) >= len(usable):
        return table, []
    return table, [f"Only the sheets {' and '.join(chosen)} are read; --sheet picks others."]
