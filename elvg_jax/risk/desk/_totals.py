"""Amounts of money summed over positions and underlyings, but never over currencies."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._errors import InputError
from elvg_jax.readers._vocabulary import squashed
from elvg_jax.readers.load._sheet import texts_of
from elvg_jax.readers.positions._read import PositionTable


def cells_under(table: PositionTable, column: str) -> list[str]:
    """Return each position's cell in a column of the book. Every book has an "underlying"."""
    if squashed(column) == "underlying":
        return [table.underlying] * len(table.rows)
    for name, cells in sorted(table.cells.items(), key=lambda item: item[0] != column):
        if name == column or squashed(name) == squashed(column) != "":
            return texts_of(cells)
    raise InputError(
        f"the book has no column {column[:40]!r}: it has {', '.join(table.cells)[:300]}"
    )


def require_columns(tables: Iterable[PositionTable], by: Sequence[str]) -> None:
    for table, column in product(tables, by):
        cells_under(table, column)


def totals(
    books: Sequence[tuple[PositionTable, Mapping[str, Floats]]], by: Sequence[str] = ()
) -> list[dict[str, Any]]:
    """Sum the amounts for each `currency` and `group`. A group maps the columns `by` to cells.

    Each book comes with its amounts, which have an entry a position.
    """
    names = list(books[0][1])
    sums: dict[tuple[str, ...], Floats] = defaultdict(lambda: np.zeros(len(names)))
    for table, amounts in books:
        columns = [[table.currency] * len(table.rows), *(cells_under(table, name) for name in by)]
        for key, row in zip(
            zip(*columns, strict=True), np.transpose([*amounts.values()]), strict=True
        ):
            sums[key] += row
    return [
        {"currency": key[0], "group": dict(zip(by, key[1:], strict=True))}
        | dict(zip(names, sums[key].tolist(), strict=True))
        for key in sorted(sums)
    ]
