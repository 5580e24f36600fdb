"""Rows of text cells, the common form of every file."""

import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_COLUMNS, MAX_ROWS, MAX_TABLE_ENTRIES

MOST_TITLE_ROWS = 50
SAMPLE_ROWS = 2 * MOST_TITLE_ROWS


class Verdict(NamedTuple):
    """On the first rows of a file."""

    usable: bool  # whether they hold a table that is worth reading on
    clarity: int
    most_cells: int = MAX_TABLE_ENTRIES


Judge: TypeAlias = Callable[[Sequence[list[str]]], Verdict]


class Grid(NamedTuple):
    """No row is empty, and no cell has spaces around it."""

    rows: Sequence[list[str]]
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
