"""Load xlsx, xls and ods workbooks. calamine reads all three, but drops the percent formats."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any
from xml.etree.ElementTree import Element, iterparse

from elvg_jax._limits import MAX_COLUMNS
from elvg_jax.readers.load._sheet import SAMPLE_ROWS, Row, Sheet, require_small, text_of, undamaged

# This matches the literal parts of a number format: quoted, escaped, or a gap one character wide.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')
_SPARE_COLUMNS = 8
_TABLE, _OFFICE = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("table", "office")
)


def _shown(value: object, number_format: str) -> str:
    """Return a cell as text, with a percent sign if its format shows one.

    80% is stored as 0.8, and only its format tells it from a strike. If the format's percent sign
    is a literal, it is stored as 80.
    """
    if "%" not in number_format or not isinstance(value, int | float):
        return text_of(value)
    return f"{value * (100 if '%' in _LITERAL.sub('', number_format) else 1):.15g}%"


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _xlsx_rows(sheet: Any) -> Iterator[Row]:
    """Yield a worksheet's rows, cut a little beyond the width of the first rows' values.

    Otherwise one formatted cell could pad a row to 16,384 columns.
    """
    sheet.reset_dimensions()  # some programs write them wrongly
    top = sheet.iter_rows(max_col=MAX_COLUMNS + 1, values_only=True)
    filled = (row for row in islice(top, 10 * SAMPLE_ROWS) if row.count(None) < len(row))
    widths = (i for row in islice(filled, SAMPLE_ROWS) for i, v in enumerate(row) if v is not None)
    last = None
    rows = sheet.iter_rows(max_col=max(widths, default=50) + 1 + _SPARE_COLUMNS)
    with undamaged("an xlsx workbook"):
        for number, row in enumerate(rows, 1):
            if row is not last:  # one object stands for every row that is missing
                cells = ["" if c.value is None else _shown(c.value, c.number_format) for c in row]
                yield number, _trimmed(cells)
            last = row


def sheets_of_xlsx(content: bytes) -> list[Sheet]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern styles and extensions, which do not matter.
        workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        return [Sheet(sheet.title, "row", _xlsx_rows(sheet)) for sheet in workbook.worksheets]


def sheets_of_xls(content: bytes) -> list[Sheet]:
    import xlrd

    options = {"formatting_info": True, "ragged_rows": True, "logfile": io.StringIO()}
    workbook = xlrd.open_workbook(file_contents=content, **options)

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, workbook.datemode)
            return str(moment if cell.value >= 1 else moment.time())
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            shown_as = workbook.format_map.get(workbook.xf_list[cell.xf_index].format_key)
            value = int(cell.value) if cell.value.is_integer() else cell.value
            return _shown(value, shown_as.format_str if shown_as else "")
        return "#N/A" if cell.ctype == xlrd.XL_CELL_ERROR else text_of(cell.value)

    return [
        Sheet(sheet.name, "row", enumerate([_trimmed([*map(text, r)]) for r in sheet], 1))
        for sheet in workbook.sheets()
    ]


def _ods_cells(row: Element) -> list[str]:
    cells: list[str] = []
    width = 0
    for cell in row:
        shown = " ".join("".join(part.itertext()) for part in cell if part.tag.endswith("}p"))
        value = cell.get(f"{_OFFICE}value") or cell.get(f"{_OFFICE}date-value")
        if value and cell.get(f"{_OFFICE}value-type") == "percentage":
            value = _shown(float(value), "%")
        elif value and shown.endswith("%"):
            value += "%"
        repeats = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
        if text := value or text_of(shown):
            require_small(1, width + repeats)
            cells += [""] * (width - len(cells)) + [text] * repeats
        width += repeats
    return cells


def sheets_of_ods(archive: zipfile.ZipFile) -> list[Sheet]:
    """Read an ods workbook straight from its XML.

    The libraries expand repeated empty cells, or hold the whole workbook in memory.
    """
    events = iterparse(archive.open("content.xml"), ("start", "end"))
    count = 0

    def rows() -> Iterator[Row]:
        nonlocal count
        number = 1
        for event, element in events:
            if event == "end" and element.tag == f"{_TABLE}table":
                return
            if event == "end" and element.tag == f"{_TABLE}table-row":
                repeats = int(element.get(f"{_TABLE}number-rows-repeated", 1))
                if cells := _ods_cells(element):
                    require_small(count := count + repeats)
                    yield from ((number + n, cells) for n in range(repeats))
                number += repeats
                element.clear()

    return [
        Sheet(element.get(f"{_TABLE}name", ""), "row", list(rows()))
        for event, element in events
        if event == "start" and element.tag == f"{_TABLE}table"
    ]
