"""`Sheet`: rows of cells, the common form of every file. A column is a NumPy array."""

import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice, repeat
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from elvg_jax._arrays import Bools
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_COLUMNS, MAX_FILE_BYTES, MAX_ROWS, MAX_TABLE_ENTRIES

MOST_TITLE_ROWS = 50
SAMPLE_ROWS = 2 * MOST_TITLE_ROWS

Cells: TypeAlias = NDArray[Any]  # of text, or of numbers where a frame had those
Row: TypeAlias = tuple[object, list[str]]  # with its label: a line of a file, or a frame's index


class Frame(NamedTuple):
    """The cells below a header, stored by column."""

    columns: list[Cells]
    labels: Cells
    misshapen: Bools  # the rows that have more cells than the header

    def only(self, rows: Any) -> "Frame":
        return Frame(
            [column[rows] for column in self.columns], self.labels[rows], self.misshapen[rows]
        )


class Sheet:
    """Rows of cells, of which only the first are read until more are asked for.

    No row is empty, and no cell has spaces around it.
    """

    def __init__(self, name: str, label_word: str, rows: Iterable[Row]) -> None:
        self.name, self.label_word = name, label_word
        self._rest: Iterator[Row] = (row for row in rows if any(row[1]))
        self._first = list(islice(self._rest, SAMPLE_ROWS))
        self._frames: dict[tuple[int, int], Frame] = {}
        self.top = [cells for _, cells in self._first]

    def below(self, row: int, width: int, most_cells: int = MAX_TABLE_ENTRIES) -> Frame:
        """Return the rows below the header at index `row`, cut or filled to `width` cells."""
        if (row, width) not in self._frames:
            require_small(1, width)
            rest = list(islice(self._rest, min(MAX_ROWS, most_cells // width) + 1))
            self._rest, rows = chain(rest, self._rest), self._first[row + 1 :] + rest
            require_small(len(rows), width, most_cells)
            cells = (
                texts if len(texts) == width else (texts + [""] * width)[:width]
                for _, texts in rows
            )
            self._frames[row, width] = Frame(
                list(np.array(list(cells), object).reshape(-1, width).T),
                cells_of(label for label, _ in rows),
                np.array([any(texts[width:]) for _, texts in rows], bool),
            )
        return self._frames[row, width]


def require_small(rows: int, columns: int = 1, most_cells: int = MAX_TABLE_ENTRIES) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"it has more than the limit of {MAX_ROWS:,} rows: split it")
    if columns > MAX_COLUMNS:
        raise InputError(
            f"it is {columns:,} wide, over the limit of {MAX_COLUMNS:,} columns: split it"
        )
    if rows * columns > most_cells:
        raise InputError(f"it has more than the limit of {most_cells:,} entries: split it")


def require_little(unpacked: int, limit: int = MAX_FILE_BYTES) -> None:
    if unpacked > limit:
        raise InputError(f"unpacked, it is over the limit of {limit // 10**6} MB: split it")


@contextmanager
def undamaged(kind: str) -> Iterator[None]:
    """Turn the many errors that libraries raise for a damaged file into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"it is not {kind}, or is damaged ({error})") from None


def plain(text: str) -> str:
    """Normalise text. NFKC turns full-width digits and no-break spaces into plain ones."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(dict.fromkeys([0x200B, 0xFEFF]))
    return text.replace("\0", "")


def text_of(value: object) -> str:
    """Return a value as text. A float is printed with all its digits, so nothing is lost."""
    if isinstance(value, str):
        return plain(value).strip()
    return "" if value is None else str(value)


def cells_of(values: Iterable[object]) -> Cells:
    return np.fromiter(values, object)


def texts_of(cells: Cells) -> list[str]:
    if cells.dtype == object:
        return list(cells.tolist())
    numbers = cells.tolist()
    # Most numbers repeat, so each is converted once. NaN is left out, and becomes "".
    known = {value: str(value) for value in set(numbers) if value == value}
    return list(map(known.get, numbers, repeat("")))


def are_filled(cells: Cells) -> Bools:
    return np.asarray(cells != "" if cells.dtype == object else ~np.isnan(cells))


def cells_at(rows: list[list[str]], position: int) -> list[str]:
    return [row[position] if position < len(row) else "" for row in rows]
