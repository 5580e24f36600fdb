"""Delimited text, in any encoding and with any separator."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_TABLE_ENTRIES
from elvg_jax.readers.formats._grid import (
    MOST_TITLE_ROWS,
    SAMPLE_ROWS,
    Grid,
    Judge,
    Verdict,
    plain,
    require_few_cells,
    require_small,
)

_SEPARATORS = ",;\t| "
_SAMPLE_CHARACTERS, _LONGEST_LINE = 500_000, 1_000_000
# Western, Chinese, Japanese, Korean, Taiwanese and Russian.
_CODE_PAGES = "cp1252", "gb18030", "cp932", "cp949", "cp950", "cp1251"
_CONTROL = re.compile("[\x01-\x08\x0e-\x19]")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def _code_page(content: bytes, judge: Judge) -> str:
    """That under which most of the header's names are known."""

    def clarity(name: str) -> tuple[bool, int]:
        return _separator(plain(content[:50_000].decode(name, "replace")), judge)[1][:2]

    return max(_CODE_PAGES, key=clarity)


def decoded(content: bytes, judge: Judge) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 4:
        encoding = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    try:
        text = content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode(_code_page(content, judge), "replace")
    if len(_CONTROL.findall(text[:1000])) > 10:
        raise InputError("it is not text, xlsx or Parquet, nor of another known kind: save as CSV")
    return plain(text).rstrip("\x1a")


def _rows(lines: Iterable[str], separator: str) -> Iterator[tuple[list[str], int]]:
    """Each row that is not empty, with its line number."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield cells, reader.line_num
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not CSV ({error})") from None


def _one_line_rows(text: str, separator: str) -> Iterator[tuple[list[str], int]]:
    """A stray quote spoils its own line and no other."""
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        for cells, _ in _rows([line[: csv.field_size_limit()].rstrip("\n")], separator):
            yield cells, number


def _all_rows(text: str, separator: str) -> list[tuple[list[str], int]]:
    """A cell may span lines, but not so that it swallows rows of the table."""
    try:
        rows = list(_rows(io.StringIO(text, newline=None), separator))
    except InputError:
        return list(_one_line_rows(text, separator))
    starts = [0, *(line for _, line in rows)]
    spanning = (cells for (cells, end), start in zip(rows, starts, strict=False) if end > start + 1)
    if any("\n" in cell and cell.count(separator) > 1 for cells in spanning for cell in cells):
        return list(_one_line_rows(text, separator))
    return rows


def _separator(text: str, judge: Judge) -> tuple[str, Verdict]:
    """The one that reads best. Spaces, which also lie within cells, come last."""

    def verdict(separator: str) -> tuple[str, Verdict]:
        sample = _one_line_rows(text[:_SAMPLE_CHARACTERS], separator)
        return separator, judge([cells for cells, _ in itertools.islice(sample, SAMPLE_ROWS)])

    verdicts = map(verdict, _SEPARATORS)
    return max(verdicts, key=lambda found: (found[1].usable, found[0] != " ", found[1].clarity))


def grid_of_text(text: str, judge: Judge) -> Grid:
    require_small(max(text.count("\n"), text.count("\r")) - MOST_TITLE_ROWS)
    for start in range(0, len(text) - _LONGEST_LINE, _LONGEST_LINE):
        if all(text.find(end, start, start + _LONGEST_LINE) < 0 for end in "\n\r"):
            line = text.count("\n", 0, start) + 1
            raise InputError(f"line {line} is over the limit of {_LONGEST_LINE:,} characters")
    separator, verdict = _separator(text, judge)
    text = text if verdict.usable else text[:_SAMPLE_CHARACTERS]
    if separator != " ":  # runs of spaces count as one
        require_few_cells(text.count(separator), verdict.most_cells)
    elif verdict.most_cells < MAX_TABLE_ENTRIES:
        require_few_cells(len(text.split(maxsplit=verdict.most_cells)), verdict.most_cells)
    rows = _all_rows(text, separator)
    return Grid([cells for cells, _ in rows], [line for _, line in rows], "line")
