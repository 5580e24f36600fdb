"""Write CSV that is safe to open in a spreadsheet."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from elvg_jax._files import write_atomically
from elvg_jax._text import one_line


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
