"""Rows of text cells, the common form of every file, and the way from a frame to them."""

import unicodedata
from collections.abc import Callable
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_COLUMNS, MAX_ROWS, MAX_TABLE_ENTRIES

if TYPE_CHECKING:
    import pandas as pd

MOST_TITLE_ROWS = 50
SAMPLE_ROWS = 2 * MOST_TITLE_ROWS


class Verdict(NamedTuple):
    """On the first rows of a file."""

    usable: bool  # whether they hold a table that is worth reading on
    clarity: int
    most_cells: int = MAX_TABLE_ENTRIES


Judge: TypeAlias = Callable[[list[list[str]]], Verdict]


class Grid(NamedTuple):
    """No row is empty, and no cell has spaces around it."""

    rows: list[list[str]]
    labels: list[object]  # of the rows: lines of a file, or a frame's index
    label_word: str
    name: str = ""  # of a sheet


def require_small(rows: int, columns: int = 1) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"it has more than the limit of {MAX_ROWS:,} rows: split it")
    if columns > MAX_COLUMNS:
        raise InputError(
            f"it is {columns:,} wide, over the limit of {MAX_COLUMNS:,} columns: leave out what "
            "is not needed"
        )
    require_few_cells(rows * columns)


def require_few_cells(count: int, limit: int = MAX_TABLE_ENTRIES) -> None:
    if count > limit:
        raise InputError(
            f"it has {count:,} entries, over the limit of {limit:,}: leave out what is not needed"
        )


def plain(text: str) -> str:
    """NFKC turns full-width digits and no-break spaces into plain ones."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(dict.fromkeys([0x200B, 0xFEFF]))
    return text.replace("\0", "")


def text_of(value: object) -> str:
    """Python prints a float with all its digits, so the trip through text loses nothing."""
    if isinstance(value, str):
        return plain(value).strip()
    return "" if value is None else str(value)


def _texts_of(column: "pd.Series[Any]") -> list[str]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu":
        # Printing is the slow part of reading a frame, and most numbers come many times.
        values, which = np.unique(column.to_numpy(), return_inverse=True)
        texts = np.array(list(map(str, values.tolist())), object)
        texts[np.isnan(values)] = ""
        return list(texts[which].tolist())
    if column.dtype.name == "category":
        names = np.array([*map(text_of, column.cat.categories.tolist()), ""], object)
        return list(names[column.cat.codes.to_numpy()].tolist())
    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return ["" if absent else text_of(cell) for cell, absent in cells]


def _name_of(column: object) -> str:
    parts = column if isinstance(column, tuple) else [column]
    return " ".join(text for text in map(text_of, parts) if not text.startswith("Unnamed: "))


def _whole_grid(frame: "pd.DataFrame", name: str) -> Grid:
    """The index counts among the columns, unless it only numbers the rows."""
    import pandas as pd

    columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    header = [_name_of(column) for column in frame.columns]
    if frame.index.name or not isinstance(frame.index, pd.RangeIndex):
        named = [
            (text_of(n), i) for i, n in enumerate(frame.index.names) if not n or n not in header
        ]
        header = [name for name, _ in named] + header
        columns = [pd.Series(frame.index.get_level_values(i)) for _, i in named] + columns
    texts = [_texts_of(column) for column in columns]
    rows, labels = list(map(list, zip(*texts, strict=True))), frame.index.tolist()
    filled = list(map(any, rows))
    return Grid(
        [header, *compress(rows, filled)], ["of names", *compress(labels, filled)], "row", name
    )


def grid_of_frame(frame: "pd.DataFrame", judge: Judge, name: str = "") -> Grid:
    require_small(*frame.shape)
    sample = _whole_grid(frame.head(SAMPLE_ROWS), name)
    return (
        _whole_grid(frame, name)
        if len(frame) > SAMPLE_ROWS and judge(sample.rows).usable
        else sample
    )
