"""A frame as a grid. Printing its numbers would be most of the work, so that waits until a reader
asks for their text. Most ask only for the numbers.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from elvg_jax.readers.cells._numbers import NumberCells, is_number
from elvg_jax.readers.formats._grid import SAMPLE_ROWS, Grid, Judge, require_small, text_of

if TYPE_CHECKING:
    import pandas as pd


class FrameRows(Sequence[list[str]]):
    """A row of names, and then rows that each hold a number: no heading, and no names again."""

    def __init__(self, names: list[str], columns: list["pd.Series[Any]"]) -> None:
        self._names, self._columns = names, columns

    def column(self, position: int) -> Sequence[str]:
        """Below the names."""
        return _cells_of(self._columns[position])

    def __len__(self) -> int:
        return len(self._columns[0]) + 1

    @overload
    def __getitem__(self, index: int) -> list[str]: ...
    @overload
    def __getitem__(self, index: slice) -> list[list[str]]: ...
    def __getitem__(self, index: Any) -> Any:
        rows = range(len(self))[index]
        if isinstance(rows, int):
            return (self._top if rows <= SAMPLE_ROWS else self._all)[rows]
        return list(map(self.__getitem__, rows))

    def __iter__(self) -> Iterator[list[str]]:
        return iter(self._all)

    @cached_property
    def _top(self) -> list[list[str]]:
        return [self._names, *_rows_of([own.iloc[:SAMPLE_ROWS] for own in self._columns])]

    @cached_property
    def _all(self) -> list[list[str]]:
        return [self._names, *_rows_of(self._columns)]


def _is_numeric(column: "pd.Series[Any]") -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu"


def _cells_of(column: "pd.Series[Any]") -> Sequence[str]:
    if _is_numeric(column):
        return NumberCells(column.to_numpy())
    if column.dtype.name == "category":
        names = np.array([*map(text_of, column.cat.categories.tolist()), ""], object)
        return list(names[column.cat.codes.to_numpy()].tolist())
    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return ["" if absent else text_of(cell) for cell, absent in cells]


def _rows_of(columns: list["pd.Series[Any]"]) -> list[list[str]]:
    return list(map(list, zip(*map(_cells_of, columns), strict=True)))


def _name_of(column: object) -> str:
    parts = column if isinstance(column, tuple) else [column]
    return " ".join(text for text in map(text_of, parts) if not text.startswith("Unnamed: "))


def _named_columns(frame: "pd.DataFrame") -> tuple[list[str], list["pd.Series[Any]"]]:
    """The index counts among the columns, unless it only numbers the rows."""
    import pandas as pd

    columns = [column for _, column in frame.items()]
    header = [_name_of(column) for column in frame.columns]
    if frame.index.name or not isinstance(frame.index, pd.RangeIndex):
        named = [
            (text_of(n), i) for i, n in enumerate(frame.index.names) if not n or n not in header
        ]
        header = [name for name, _ in named] + header
        columns = [pd.Series(frame.index.get_level_values(i)) for _, i in named] + columns
    return header, columns


def grid_of_frame(frame: "pd.DataFrame", judge: Judge, name: str = "") -> Grid:
    require_small(*frame.shape)
    (header, columns), has_number = _named_columns(frame), np.zeros(len(frame), bool)
    for own, column in zip(header, columns, strict=True):
        if _is_numeric(column) and not is_number(own):
            has_number |= np.isfinite(column.to_numpy())
    labels = frame.index.tolist()
    if len(frame) and has_number.all():
        return Grid(FrameRows(header, columns), ["of names", *labels], "row", name)

    def printed(count: int) -> Grid:
        rows = _rows_of([column.iloc[:count] for column in columns])
        filled = list(map(any, rows))
        kept = [header, *compress(rows, filled)], ["of names", *compress(labels, filled)]
        return Grid(*kept, "row", name)

    sample = printed(SAMPLE_ROWS)
    return printed(len(frame)) if len(frame) > SAMPLE_ROWS and judge(sample.rows).usable else sample
