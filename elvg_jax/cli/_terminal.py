"""Print lines, tables and JSON."""

import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from elvg_jax._text import one_line
from elvg_jax.model.surface._dates import Dates

_ENCODER = json.JSONEncoder(allow_nan=False)


def working(message: str) -> AbstractContextManager[object]:
    """Return a context that shows a spinner on a terminal, and nothing elsewhere."""
    return Console(stderr=True).status(message) if sys.stderr.isatty() else nullcontext()


def _printable(text: str) -> str:
    """Return the text on one line, with escapes for what the terminal's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    return one_line(text).encode(encoding, "backslashreplace").decode(encoding)


def say(text: str = "") -> None:
    print(_printable(text))


def say_written(contents: str, out: Path | None, report: Path | None) -> None:
    say(f"Wrote {contents} to {out}" if out else f"--out writes {contents}.")
    if report:
        say(f"Wrote the report to {report}")


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for header in headers:
        table.add_column(_printable(header), justify="right")
    for row in rows:
        table.add_row(*map(_printable, row))
    # The console is wide enough never to cut a number short, whatever the terminal.
    Console(markup=False, emoji=False, highlight=False, width=200).print(table)


def print_by_maturity(
    dates: Dates | None,
    headers: Sequence[str],
    rows: Iterable[tuple[float, Sequence[str]]],
    total: Sequence[str] = (),
) -> None:
    """Print a table whose rows open with their maturity, after the expiry if that is known."""
    expiry = cache(lambda years: [dates.label(years)] if dates else [])
    cells = [[*expiry(years), f"{years:.4f}", *rest] for years, rest in rows]
    if total:
        cells.append(["", "All", *total] if dates else ["All", *total])
    print_table(["Expiry", "Maturity", *headers] if dates else ["Maturity", *headers], cells)


def with_expiries(dates: Dates | None, rows: Iterable[Mapping[Any, Any]]) -> list[dict[str, Any]]:
    """Add to each row the `expiry` of its `maturity`, if that is known."""
    expiry = cache(lambda years: {"expiry": dates.label(years)} if dates and years > 0 else {})
    return [{**row, **expiry(row["maturity"])} for row in rows]


def print_json(document: object) -> None:
    print(_json(document))


def _json(value: Any, indent: str = "\n") -> str:
    """Encode JSON with a line for each entry of a list.

    Python's own indenting is five times as slow.
    """
    inner = indent + " "
    if isinstance(value, dict) and value:
        entries = (f"{json.dumps(key)}: {_json(entry, inner)}" for key, entry in value.items())
        return "{" + inner + f",{inner}".join(entries) + indent + "}"
    if isinstance(value, list | tuple) and value:
        return "[" + inner + f",{inner}".join(map(_json_line, value)) + indent + "]"
    return _json_line(value)


def _json_line(value: Any) -> str:
    try:
        return _ENCODER.encode(value)
    except ValueError:
        return _ENCODER.encode(_strict(value))


def _strict(value: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, with None."""
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
