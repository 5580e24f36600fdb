"""Workbooks and Parquet files."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from elvg_jax._errors import InputError
from elvg_jax._extras import optional
from elvg_jax._limits import MAX_FILE_BYTES
from elvg_jax.readers.formats._grid import (
    SAMPLE_ROWS,
    Grid,
    Judge,
    grid_of_frame,
    require_small,
    text_of,
)


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """The libraries raise all manner of errors for a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"it is not {kind}, or is damaged ({error})") from None


def _cell_text(cell: Any) -> str:
    """80% is stored as 0.8, and only its format tells it from a strike."""
    if type(cell.value) in (int, float) and cell.number_format.endswith("%"):
        return f"{100 * cell.value:.15g}%"
    return text_of(cell.value)


def _grid_of_sheet(sheet: Any, judge: Judge) -> Grid:
    sheet.reset_dimensions()  # some programs write them wrongly
    grid = Grid([], [], "row", sheet.title)
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells = [_cell_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            grid.rows.append(cells)
            grid.labels.append(number)
            require_small(len(grid.rows), len(cells))
            if len(grid.rows) == SAMPLE_ROWS and not judge(grid.rows)[0]:
                break
    return grid


def grids_of_workbook(content: bytes, judge: Judge) -> list[Grid]:
    import openpyxl

    with _reading("an xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions, which do not matter here
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if not any(name.startswith("xl/") for name in archive.namelist()):
                raise InputError(
                    "it is an archive, not an xlsx workbook: unpack it, or save it as CSV"
                )
            if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
                raise InputError(
                    f"unpacked, it is over the limit of {MAX_FILE_BYTES // 10**6} MB: "
                    "save the sheet as CSV"
                )
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        return [_grid_of_sheet(sheet, judge) for sheet in book.worksheets]


def grid_of_parquet(content: bytes, judge: Judge) -> Grid:
    parquet = optional("pyarrow.parquet", "reading Parquet")
    with _reading("Parquet"):
        file = parquet.ParquetFile(io.BytesIO(content))
        require_small(file.metadata.num_rows, file.metadata.num_columns)
        frame = file.read().to_pandas()
    return grid_of_frame(frame, judge)
