"""The files that commands write: where they may go, and CSV that is safe in a spreadsheet."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from elvg_jax import InputError
from elvg_jax._files import write_atomically
from elvg_jax._text import one_line


def _is_same(first: Path, second: Path) -> bool:
    first, second = first.expanduser(), second.expanduser()
    if first.exists() and second.exists():
        return first.samefile(second)
    return first.resolve() == second.resolve()


def check_destination(flag: str, out: Path | None, kept: Mapping[str, Path | None]) -> None:
    """`kept` names the files that it must not overwrite."""
    if out is None:
        return
    out = out.expanduser()
    if not out.parent.is_dir():
        raise InputError(f"cannot write {out}: there is no folder {out.parent}")
    if out.is_dir():
        raise InputError(f"cannot write {out}: it is not a regular file")
    for name, file in kept.items():
        if file and _is_same(out, file):
            raise InputError(f"{flag} {out} would overwrite the {name}: choose another name")


def _cell(entry: object) -> object:
    if isinstance(entry, float) and math.isnan(entry):
        return ""
    if not isinstance(entry, str):
        return entry
    text = one_line(entry)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def write_csv(out: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """NaN is left empty, and text that would be taken for a formula gets an apostrophe."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(map(_cell, row) for row in rows)
    write_atomically(out, text.getvalue())
