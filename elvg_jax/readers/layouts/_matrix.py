"""A matrix of vols, with strikes one way and maturities the other."""

from collections.abc import Sequence
from typing import NamedTuple

from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_MATRIX_CELLS
from elvg_jax.readers.cells._dates import is_date, parse_month, parse_tenor
from elvg_jax.readers.cells._numbers import is_number
from elvg_jax.readers.formats._grid import Grid, require_few_cells, require_small
from elvg_jax.readers.layouts._columns import Choice, Column, columns_of, mostly
from elvg_jax.readers.layouts._table import Table, cells_at
from elvg_jax.readers.layouts._vocabulary import STRIKES, TERMS, meaning_of, says_percent

_AT_THE_MONEY = ("atm", "atmf")


class Matrix(NamedTuple):
    axis: list[int]  # the positions of the columns of vols
    others: list[Column]


def is_term(cell: str) -> bool:
    """A number of five digits is more often a strike than a spreadsheet's date."""
    if is_number(cell):
        return len(cell) == 8 and is_date(cell)
    return bool(parse_tenor(cell) or is_date(cell) or parse_month(cell))


def _on_axis(cell: str) -> bool:
    return is_number(cell) or is_term(cell) or cell.lower() in _AT_THE_MONEY


def matrix_of(
    header: list[str], below: list[list[str]], choices: Sequence[Choice]
) -> Matrix | None:
    """None unless the header is a label and an axis, over rows that start on the other axis."""
    if len(header) < 3 or not below:
        return None
    axis = [position for position, cell in enumerate(header) if _on_axis(cell)]
    if len(axis) < 2 or not mostly(is_number, [c for p in axis[:20] for c in cells_at(below, p)]):
        return None
    on_axis = set(axis)
    others = [
        c for c in columns_of(header, [], below, choices, on_axis) if c.position not in on_axis
    ]
    if not any(column.meaning in STRIKES + TERMS for column in others):
        if axis[0] == 0:
            return None
        # A corner such as "Strike \ Expiry" names the rows first.
        first = next(p for p in range(axis[0]) if any(cells_at(below, p)) or p == axis[0] - 1)
        corner = meaning_of(header[first].replace("\\", "/").split("/")[0]).meaning
        others.append(
            Column(first, header[first], corner if corner in STRIKES + TERMS else "", 0, "")
        )
        if not mostly(_on_axis, cells_at(below, first)):
            return None
    return Matrix(axis, others)


def _meanings(across: list[str], down: list[str], corner: str, named: str) -> tuple[str, str]:
    """Of the rows and of the columns."""

    def term(cells: list[str]) -> str:
        return (
            "tenor"
            if mostly(parse_tenor, cells)
            else "expiry"
            if mostly(is_term, cells)
            else "maturity"
        )

    strikes_across = mostly(says_percent, across) or mostly(is_term, down)
    strikes_down = mostly(says_percent, down) or mostly(is_term, across)
    if named in TERMS or (not named and strikes_across):
        return named or term(down), "strike"
    if named or strikes_down:
        return named or "strike", term(across)
    raise InputError(
        "it is a matrix that does not say which way the strikes run: say what its first column "
        f"holds, with --column 'strike={corner or '#1'}' or --column 'maturity={corner or '#1'}'"
    )


def table_of_matrix(grid: Grid, header: int, matrix: Matrix) -> Table:
    """One entry for each cell that is not empty, under its row's label."""
    names, rows = grid.rows[header], grid.rows[header + 1 :]
    across = ["100%" if names[p].lower() in _AT_THE_MONEY else names[p] for p in matrix.axis]
    key = next(column for column in matrix.others if column.meaning in ("", *STRIKES, *TERMS))
    down, along = _meanings(across, cells_at(rows, key.position), key.name, key.meaning)
    require_few_cells(len(rows) * len(across), MAX_MATRIX_CELLS)
    entries = [
        (r, i)
        for r, row in enumerate(rows)
        for i, position in enumerate(matrix.axis)
        if position < len(row) and row[position].strip("-") and row != names
    ]
    require_small(len(entries))
    columns: dict[str, Sequence[str]] = {}
    spelled = {}
    for column in sorted(matrix.others, key=lambda column: -column.rank):
        meaning, cells = column.meaning or down, cells_at(rows, column.position)
        columns[meaning], spelled[meaning] = [cells[r] for r, _ in entries], column.name
    columns[along], spelled[along] = [across[i] for _, i in entries], "the header"
    columns["vol"], spelled["vol"] = [rows[r][matrix.axis[i]] for r, i in entries], "the matrix"
    return Table(
        f"a matrix with {'strikes' if down in STRIKES else 'maturities'} down",
        spelled,
        columns,
        {},
        [grid.labels[header + 1 + r] for r, _ in entries],
        grid.label_word,
        [any(rows[r][len(names) :]) for r, _ in entries],
        list(grid.rows[:header]),
    )
