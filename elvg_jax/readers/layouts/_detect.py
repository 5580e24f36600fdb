"""Find the table among titles and sheets, and tell its layout."""

from collections.abc import Sequence
from itertools import combinations, zip_longest
from typing import NamedTuple

from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_COLUMNS, MAX_MATRIX_CELLS, MAX_TABLE_ENTRIES
from elvg_jax.readers.cells._numbers import is_number
from elvg_jax.readers.formats._grid import MOST_TITLE_ROWS, Grid, Verdict, require_small
from elvg_jax.readers.layouts._by_delta import DeltaLayout, delta_layout, table_by_delta
from elvg_jax.readers.layouts._columns import GUESSED, Choice, Column, columns_of, positions_named
from elvg_jax.readers.layouts._matrix import Matrix, matrix_of, table_of_matrix
from elvg_jax.readers.layouts._sections import expiry_named, without_sections
from elvg_jax.readers.layouts._table import Table, stacked, table_of_columns
from elvg_jax.readers.layouts._vocabulary import (
    SIDES,
    STRIKES,
    TERMS,
    VALUES,
    meaning_of,
    side_named,
    squashed,
)

_SAMPLE_ROWS, _MOST_CANDIDATES, _MOST_NAMES_SHOWN = 30, 5, 12
# Any table with strikes and values beats any matrix, which beats any incomplete table.
_COMPLETE, _MATRIX = 2 * MAX_COLUMNS, MAX_COLUMNS


class Header(NamedTuple):
    score: int
    row: int
    columns: list[Column]
    matrix: Matrix | None = None
    names: list[str] | None = None  # where they span this row and the one above
    by_delta: DeltaLayout | None = None

    @property
    def usable(self) -> bool:
        return self.score >= _MATRIX


def _lacks(columns: list[Column]) -> list[str]:
    meanings = {column.meaning for column in columns}
    needs = {"strike": {*STRIKES, "symbol"}, "price, bid and ask or implied_vol": VALUES}
    return [name for name, any_of in needs.items() if not meanings & any_of]


def _two_rows(upper: list[str], lower: list[str]) -> list[str]:
    """One name a column. Sides above are left to the order of the columns, which is surer."""
    names, spanning = [], ""
    for top, own in zip_longest(upper, lower, fillvalue=""):
        spanning = top or spanning
        both = f"{spanning if squashed(own) in SIDES else top} {own}".strip()
        joins = meaning_of(both).meaning and squashed(top) not in SIDES
        names.append(both if joins else own or top)
    return names


def header_of(
    rows: Sequence[list[str]], choices: Sequence[Choice], matrices: bool = True
) -> Header:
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
    # The best row may be the upper or the lower of two, and may seem complete by itself.
    for i in (best.row, best.row + 1)[best.score >= _COMPLETE :] if best.score else ():
        if 0 < i < len(rows) and known_names(i) > 1 and not any(map(is_number, rows[i])):
            names = _two_rows(rows[i - 1], rows[i])
            columns = columns_of(names, rows[i - 1], below(i), choices)
            if not _lacks(columns) and len(columns) > len(best.columns) * (best.score >= _COMPLETE):
                return Header(_COMPLETE + len(columns), i, columns, names=names)
    for i in top if matrices and best.score < _COMPLETE else ():
        matrix = matrix_of(rows[i], below(i), choices)
        if matrix and _MATRIX + len(matrix.axis) > best.score:
            best = Header(_MATRIX + len(matrix.axis), i, [], matrix)
    return best


def _header_of_quotes(rows: Sequence[list[str]], choices: Sequence[Choice]) -> Header:
    """Quotes are by delta only where no column is surely one of strikes."""
    header = header_of(rows, choices)
    is_complete = header.score >= _COMPLETE
    if is_complete and not any(c.meaning in STRIKES and c.rank == GUESSED for c in header.columns):
        return header
    if (layout := delta_layout(rows, choices, is_complete)) is None:
        return header
    return Header(_COMPLETE + len(layout.quoted + layout.others), layout.row, [], by_delta=layout)


def judged(rows: Sequence[list[str]], choices: Sequence[Choice]) -> Verdict:
    header = _header_of_quotes(rows, choices)
    return Verdict(
        header.usable, header.score, MAX_MATRIX_CELLS if header.matrix else MAX_TABLE_ENTRIES
    )


def _table_of(grid: Grid, header: Header, choices: Sequence[Choice], alone: bool) -> Table:
    if not grid.rows:
        raise InputError("it is empty")
    if header.names:
        both = grid.rows[header.row - 1 : header.row + 1]
        body = [at for at in range(header.row + 1, len(grid.rows)) if grid.rows[at] not in both]
        rows = [*grid.rows[: header.row], header.names, *(grid.rows[at] for at in body)]
        labels = [*grid.labels[: header.row + 1], *(grid.labels[at] for at in body)]
        grid = grid._replace(rows=rows, labels=labels)
    names = header.by_delta.names if header.by_delta else grid.rows[header.row]
    require_small(len(grid.rows) - header.row - 1, len(names))
    shown = ", ".join(repr(name[:30]) for name in names[:_MOST_NAMES_SHOWN] if name)
    shown += ", ..." * (len(names) > _MOST_NAMES_SHOWN)
    for choice in choices:
        is_quotes = header.by_delta and choice.meaning == "vol" and choice.in_percent
        if choice.name and not (is_quotes or positions_named(names, choice.name)):
            raise InputError(f"it has no column {choice.name!r}. Its header reads {shown}")
    if header.by_delta:
        return table_by_delta(grid, header.by_delta, choices)
    if header.matrix:
        return table_of_matrix(grid, header.row, header.matrix)
    if lacks := _lacks(header.columns):
        raise InputError(
            f"it holds no options that can be recognised: there is no {' and no '.join(lacks)} "
            f"column among {shown}. Name them with --column MEANING=NAME or columns="
        )
    expiry = expiry_named(grid.name)
    table = table_of_columns(
        *without_sections(grid, header.row, header.columns, expiry * (not alone))
    )
    # One sheet's name may as well be the quote date, so it comes after the title.
    return table._replace(title=[*table.title, [f"expiry {expiry}"]]) if expiry and alone else table


def _chosen_sheets(usable: list[str], names: list[str], wanted: Sequence[str]) -> list[str]:
    for name in wanted:
        if name not in names:
            has = f"It has {', '.join(map(repr, names))}" if any(names) else "It is no workbook"
            raise InputError(f"it has no sheet {name!r}. {has}")
    if not wanted and usable and all(map(expiry_named, usable)):
        return usable
    sides = [name for name in usable if squashed(name.removesuffix(".csv")) in SIDES]
    if wanted or len(usable) < 2 or len(set(map(side_named, sides))) == 2:
        return list(dict.fromkeys(wanted or sides or usable or names[:1]))
    raise _several_sheets(usable)


def _are_snapshots(tables: list[Table]) -> bool:
    """Sheets that are named by dates are expiries, unless they have options in common."""

    def options(table: Table) -> set[tuple[str, ...]]:
        own = (table.columns.get(m) or [""] * len(table.labels) for m in (*TERMS, "symbol", "type"))
        return set(zip(*own, strict=True))

    return any(one & other for one, other in combinations(map(options, tables), 2))


def _several_sheets(usable: list[str]) -> InputError:
    return InputError(
        f"it has options on {len(usable)} sheets ({', '.join(map(repr, usable[:12]))}): "
        "pick one or more with --sheet or sheet="
    )


def table_of(
    grids: list[Grid], choices: Sequence[Choice], sheets: Sequence[str]
) -> tuple[Table, list[str]]:
    """The table, and a note if sheets of options were passed over unasked."""
    found = {grid.name: (grid, _header_of_quotes(grid.rows, choices)) for grid in grids}
    usable = [name for name, (_, header) in found.items() if header.usable]
    chosen = _chosen_sheets(usable, list(found), sheets)
    tables = [_table_of(*found[name], choices, len(usable) < 2) for name in chosen]
    if not sheets and all(map(expiry_named, chosen)) and _are_snapshots(tables):
        raise _several_sheets(usable)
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
