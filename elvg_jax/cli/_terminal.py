"""Print lines, tables and JSON."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from elvg_jax._text import one_line


def working(message: str) -> AbstractContextManager[object]:
    """A spinner on a terminal, and nothing elsewhere."""
    return Console(stderr=True).status(message) if sys.stderr.isatty() else nullcontext()


def _printable(text: str) -> str:
    """What the terminal's encoding lacks is shown as escapes."""
    encoding = sys.stdout.encoding or "utf-8"
    return one_line(text).encode(encoding, "backslashreplace").decode(encoding)


def say(text: str = "") -> None:
    print(_printable(text))


def figure(number: float) -> str:
    return f"{number:,.0f}" if 1e5 <= abs(number) < 1e15 else f"{number + 0.0:,.6g}"


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for header in headers:
        table.add_column(_printable(header), justify="right")
    for row in rows:
        table.add_row(*map(_printable, row))
    # Wide enough never to cut a number short, whatever the terminal.
    Console(markup=False, emoji=False, highlight=False, width=200).print(table)


def print_json(document: object) -> None:
    print(json.dumps(_strict(document), indent=1, allow_nan=False))


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
