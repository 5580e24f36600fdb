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


def check_destination(flag: str, out: Path | None, protected: Mapping[str, Path | None]) -> None:
    """Refuse an `out` that cannot be written, or that would overwrite a `protected` file."""
    if out is None:
        return
    out = out.expanduser()
    if not out.parent.is_dir():
        raise InputError(f"cannot write {out}: there is no folder {out.parent}")
    if out.is_dir():
        raise InputError(f"cannot write {out}: it is not a regular file")
    for name, file in protected.items():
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
    """Write a CSV file, with NaN left empty.

    Text that a spreadsheet would take for a formula gets a leading apostrophe.
    """
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(map(_cell, row) for row in rows)
    write_atomically(out, text.getvalue())
