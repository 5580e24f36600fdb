"""Tell the kind of a source by its content, whatever its name."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from elvg_jax._errors import InputError
from elvg_jax._files import read_bytes
from elvg_jax._limits import MAX_FILE_BYTES
from elvg_jax.market._findings import Finding, evident, finding
from elvg_jax.market._layout import Layout
from elvg_jax.readers.load._frames import FrameSheet, sheet_of_parquet
from elvg_jax.readers.load._json import looks_like_json, sheet_of_json
from elvg_jax.readers.load._sheet import (
    MOST_TITLE_ROWS,
    Sheet,
    require_little,
    require_small,
    undamaged,
)
from elvg_jax.readers.load._text import decoded, separator_of, sheet_of_text
from elvg_jax.readers.load._workbooks import sheets_of_ods, sheets_of_xls, sheets_of_xlsx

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
    """Return a name for messages, and the content: a file's bytes, or DataFrames by name."""
    if isinstance(source, Loaded):
        return source
    if isinstance(source, str | os.PathLike):
        return os.fspath(source), read_bytes(source)
    if _is_frame(source):
        return "the frame", {"": source}
    if all(_is_frame(getattr(source, side, None)) for side in ("calls", "puts")):  # yfinance
        return "the chain", {"calls": source.calls, "puts": source.puts}
    raise InputError(f"{keyword} is a {type(source).__name__}: give a path or a pandas DataFrame")


def _sheets_of_zip(content: bytes, layout: Layout, is_nested: bool) -> list[Sheet]:
    """Return a workbook's sheets, or an archive's files as if they were sheets."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    require_little(sum(member.file_size for member in archive.infolist()))
    names, sheets = archive.namelist(), []
    if any(name.startswith("xl/") for name in names):
        return sheets_of_xlsx(content)
    if {"content.xml", "mimetype"} <= set(names):
        return sheets_of_ods(archive)
    names = [n for n in names if not n.endswith("/") and PurePosixPath(n).name[:1] != "."]
    # Skip only documents and pictures, so that no table is silently lost.
    names = [n for n in names if not n.lower().endswith((".pdf", ".png", ".jpg", ".docx"))]
    if is_nested or not 0 < len(names) <= _MOST_MEMBERS:
        raise InputError("it is an archive of no tables, too many, or other archives: unpack it")
    for name in names:
        try:
            sheets += sheets_of(archive.read(name), layout, is_nested=True)[0]
        except InputError as error:
            raise InputError(f"in {name}, {error}") from None
        sheets[-1].name = sheets[-1].name or name
    return sheets


def sheets_of(
    content: Any, layout: Layout, is_nested: bool = False
) -> tuple[list[Sheet], list[Finding]]:
    """Return the sheets in the content from `opened`, and findings on how any text was read."""
    if isinstance(content, dict):
        return [FrameSheet(frame, name) for name, frame in content.items()], []
    for start, unpacking in _COMPRESSED.items():
        if content.startswith(start) and not is_nested:
            with undamaged("a whole compressed file"):
                content = unpacking(io.BytesIO(content)).read(MAX_FILE_BYTES + 1)
            require_little(len(content))
            return sheets_of(content, layout, is_nested=True)
    if content.startswith(b"PK\x03\x04"):
        with undamaged("an xlsx workbook, an ods one or a zip archive"):
            return _sheets_of_zip(content, layout, is_nested), []
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        with undamaged("an xls workbook without a password"):
            return sheets_of_xls(content), []
    if content.startswith(b"PAR1"):
        with undamaged("Parquet"):
            return [sheet_of_parquet(content)], []
    if content.startswith(b"%PDF"):
        raise InputError("it is a PDF: download the table as CSV")
    if b"{" not in content[:1000]:  # Decoding takes long, and only JSON may have more lines.
        require_small(content.count(b"\n") - MOST_TITLE_ROWS)
    text, encoding = decoded(content, layout.encoding)
    told = evident() if encoding.startswith("utf") else finding("encoding", encoding=encoding)
    found = [told.mending(encoding=layout.encoding or encoding)]
    if looks_like_json(text):
        return [sheet_of_json(text)], found
    separator = layout.separator or separator_of(text)
    return [sheet_of_text(text, separator)], [*found, evident(separator=separator)]
