"""Tell the kind of a source by its content, whatever its name."""

import os
from typing import Any, NamedTuple

from elvg_jax._errors import InputError
from elvg_jax._files import read_bytes
from elvg_jax.readers.formats._binary import grid_of_parquet, grids_of_workbook
from elvg_jax.readers.formats._grid import Grid, Judge, grid_of_frame
from elvg_jax.readers.formats._records import grid_of_json, looks_like_json
from elvg_jax.readers.formats._text import decoded, grid_of_text

_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or locked workbook: save it as xlsx or CSV",
    b"\x1f\x8b": "compressed: unpack it",
    b"%PDF": "a PDF: download the table as CSV",
}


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


def grids_of(content: Any, judge: Judge) -> list[Grid]:
    """One grid a sheet, from what `opened` gave. One that `judge` rejects may be cut short."""
    if isinstance(content, dict):
        return [grid_of_frame(frame, judge, name) for name, frame in content.items()]
    if content.startswith(b"PK\x03\x04"):
        return grids_of_workbook(content, judge)
    if content.startswith(b"PAR1"):
        return [grid_of_parquet(content, judge)]
    for start, kind in _UNREADABLE.items():
        if content.startswith(start):
            raise InputError(f"it is {kind}")
    text = decoded(content)
    return [grid_of_json(text) if looks_like_json(text) else grid_of_text(text, judge)]


def only_grid(content: Any, judge: Judge, holding: str, needs: str) -> Grid:
    """The one sheet that `judge` accepts."""
    grids = [grid for grid in grids_of(content, judge) if judge(grid.rows)[0]]
    if len(grids) > 1:
        raise InputError(f"{len(grids)} of its sheets hold {holding}: keep one")
    if not grids:
        raise InputError(f"it needs {needs}")
    return grids[0]
