"""Tell the kind of a source by its content, whatever its name."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from elvg_jax._errors import InputError
from elvg_jax._files import read_bytes
from elvg_jax._limits import MAX_FILE_BYTES
from elvg_jax.readers.formats._frames import grid_of_frame
from elvg_jax.readers.formats._grid import Grid, Judge
from elvg_jax.readers.formats._json import grid_of_json, looks_like_json
from elvg_jax.readers.formats._parquet import grid_of_parquet
from elvg_jax.readers.formats._text import decoded, grid_of_text
from elvg_jax.readers.formats._workbooks import grids_of_ods, grids_of_xls, grids_of_xlsx

_COMPRESSED: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MOST_MEMBERS = 1000


class Loaded(NamedTuple):
    """A file that is already read, for a worker that cannot reach it."""

    name: str
    content: bytes


def _is_frame(source: object) -> bool:
    return hasattr(source, "iloc") and hasattr(source, "columns")


def opened(source: Any, keyword: str) -> tuple[str, Any]:
    """A name for messages, and a file's bytes or the frames by name."""
    if isinstance(source, Loaded):
        return source
    if isinstance(source, str | os.PathLike):
        return os.fspath(source), read_bytes(source)
    if _is_frame(source):
        return "the frame", {"": source}
    if all(_is_frame(getattr(source, side, None)) for side in ("calls", "puts")):  # yfinance
        return "the chain", {"calls": source.calls, "puts": source.puts}
    raise InputError(f"{keyword} is a {type(source).__name__}: give a path or a pandas DataFrame")


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """The libraries raise all manner of errors for a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"it is not {kind}, or is damaged ({error})") from None


def _require_little(unpacked: int) -> None:
    if unpacked > MAX_FILE_BYTES:
        raise InputError(
            f"unpacked, it is over the limit of {MAX_FILE_BYTES // 10**6} MB: split it, or save "
            "a workbook's sheet as CSV"
        )


def _grids_of_zip(content: bytes, judge: Judge, nested: bool) -> list[Grid]:
    """A workbook's sheets, or an archive's files as if they were sheets."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _require_little(sum(member.file_size for member in archive.infolist()))
        names = archive.namelist()
        if any(name.startswith("xl/") for name in names):
            return grids_of_xlsx(content, judge)
        if {"content.xml", "mimetype"} <= set(names):
            return grids_of_ods(archive, judge)
        names = [n for n in names if not n.endswith("/") and PurePosixPath(n).name[:1] != "."]
        if nested or not 0 < len(names) <= _MOST_MEMBERS:
            raise InputError("it is an archive of no files, too many, or other archives: unpack it")
        grids, errors = [], []
        for name in names:
            try:
                own = _grids_of_file(archive.read(name), judge, nested=True)
                grids += [grid._replace(name=grid.name or name) for grid in own]
            except InputError as error:
                # A leaflet beside the quotes does no harm, but a table that is lost would.
                if len(names) == 1 or not name.lower().endswith((".pdf", ".png", ".jpg", ".docx")):
                    errors.append(f"in {name}, {error}")
    if errors or not grids:
        raise InputError(errors[0] if errors else "it is an archive that holds no table")
    return grids


def _grids_of_file(content: bytes, judge: Judge, nested: bool = False) -> list[Grid]:
    for start, unpacking in _COMPRESSED.items():
        if content.startswith(start) and not nested:
            with _reading("a whole compressed file"):
                content = unpacking(io.BytesIO(content)).read(MAX_FILE_BYTES + 1)
            _require_little(len(content))
            return _grids_of_file(content, judge, nested=True)
    if content.startswith(b"PK\x03\x04"):
        with _reading("an xlsx workbook, an ods one or a zip archive"):
            return _grids_of_zip(content, judge, nested)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        with _reading("an xls workbook without a password"):
            return grids_of_xls(content, judge)
    if content.startswith(b"PAR1"):
        with _reading("Parquet"):
            return [grid_of_parquet(content, judge)]
    if content.startswith(b"%PDF"):
        raise InputError("it is a PDF: download the table as CSV")
    text = decoded(content, judge)
    return [grid_of_json(text) if looks_like_json(text) else grid_of_text(text, judge)]


def grids_of(content: Any, judge: Judge) -> list[Grid]:
    """One grid a sheet, from what `opened` gave. One that `judge` rejects may be cut short."""
    if isinstance(content, dict):
        return [grid_of_frame(frame, judge, name) for name, frame in content.items()]
    if grids := _grids_of_file(content, judge):
        return grids
    raise InputError("it has no sheets")


def only_grid(content: Any, judge: Judge, holding: str, needs: str) -> Grid:
    """The one sheet that `judge` accepts."""
    grids = [grid for grid in grids_of(content, judge) if judge(grid.rows).usable]
    if len(grids) > 1:
        raise InputError(f"{len(grids)} of its sheets hold {holding}: keep one")
    if not grids:
        raise InputError(f"it needs {needs}")
    return grids[0]
