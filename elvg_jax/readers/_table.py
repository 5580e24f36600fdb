"""Find the table in a text file or a frame, as cells of text."""

import codecs
import csv
import io
import itertools
import unicodedata
from typing import TYPE_CHECKING, NamedTuple

from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_ROWS
from elvg_jax.readers._columns import EXPECTED, missing_columns, positions_of

if TYPE_CHECKING:
    import pandas as pd

_SEPARATORS = ",;\t| "
_MOST_TITLE_ROWS = 50
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class Table(NamedTuple):
    """The columns of known meaning."""

    names: dict[str, str]  # as the input spells them
    columns: dict[str, list[str]]
    labels: list[object]  # of the rows: lines of a file, or a frame's index
    label_word: str
    misshapen: list[bool]  # rows whose cells do not line up with the header


def _require_columns(missing: list[str]) -> None:
    if missing:
        raise InputError(f"it has no {' or '.join(missing)} column. It needs {EXPECTED}")


def _require_few_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"it has more than the limit of {MAX_ROWS:,} rows: split it")


def _decode(content: bytes) -> str:
    if content.startswith((b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError("it is a workbook, an archive or Parquet, not text: save it as CSV")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 4:
        encoding = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    try:
        return content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        # Some legacy code page. Every name and number that matters is ASCII in all of them.
        return content.decode("cp1252", errors="replace")


def _find_header(text: str) -> tuple[int, str]:
    """The header's line, counted from zero, and the separator."""
    lines = itertools.islice(io.StringIO(text[:1_000_000], newline=None), _MOST_TITLE_ROWS)
    candidates = [
        (len(missing), index, _SEPARATORS.index(separator), missing)
        for index, line in enumerate(lines)
        for separator in _SEPARATORS
        for missing in [missing_columns(next(csv.reader([line[:20_000]], delimiter=separator), []))]
    ]
    _, index, separator, missing = min(candidates)
    _require_columns(missing)
    return index, _SEPARATORS[separator]


def table_of_text(content: bytes) -> Table:
    # NFKC turns full-width digits and no-break spaces into plain ones.
    text = unicodedata.normalize("NFKC", _decode(content)).replace("\0", "").rstrip("\x1a")
    if not text.strip():
        raise InputError("it is empty")
    _require_few_rows(max(text.count("\n"), text.count("\r")) - _MOST_TITLE_ROWS)
    skipped, separator = _find_header(text)
    lines = itertools.islice(io.StringIO(text, newline=None), skipped, None)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows: list[list[str]] = []
    labels: list[object] = []
    try:
        header = [name.strip() for name in next(reader)]
        for row in reader:
            if "".join(row).strip():
                rows.append(row)
                labels.append(skipped + reader.line_num)
    except csv.Error as error:
        raise InputError(f"line {skipped + reader.line_num} is not CSV ({error})") from None

    positions = positions_of(header)
    columns = {
        meaning: [row[position].strip() if position < len(row) else "" for row in rows]
        for meaning, position in positions.items()
    }
    misshapen = [bool("".join(row[len(header) :]).strip()) for row in rows]
    names = {meaning: header[position] for meaning, position in positions.items()}
    return Table(names, columns, labels, "line", misshapen)


def table_of_frame(frame: "pd.DataFrame") -> Table:
    """Python prints a float with all its digits, so the trip through text loses nothing."""
    _require_few_rows(len(frame))
    header = [str(name) for name in frame.columns]
    _require_columns(missing_columns(header))
    positions = positions_of(header)
    given = {meaning: frame.iloc[:, position] for meaning, position in positions.items()}
    columns = {
        meaning: [
            "" if absent else str(cell).strip()
            for cell, absent in zip(column.tolist(), column.isna().tolist(), strict=True)
        ]
        for meaning, column in given.items()
    }
    names = {meaning: header[position] for meaning, position in positions.items()}
    return Table(names, columns, list(frame.index), "row", [False] * len(frame))
