"""The options of every command that reads a file of quotes."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from elvg_jax import InputError, Quotes
from elvg_jax.cli._options import keyword, with_parameters
from elvg_jax.readers._options import checked_options
from elvg_jax.readers._positions import Positions, read_positions
from elvg_jax.readers.quotes._read import read

_OPTIONS: dict[str, tuple[Any, Any]] = {
    "date": (str, typer.Option(help="When quoted: YYYY-MM-DD, with HH:MM if it is known.")),
    "spot": (float, typer.Option(help="The underlying's price.")),
    "rate": (float, typer.Option(help="Continuous, 0.05 for 5%.")),
    "dividend": (float, typer.Option(help="Continuous yield, likewise.")),
    "dividends": (Path, typer.Option(help="A table of ex_date, and cash or proportional.")),
    "american": (bool, typer.Option("--american/--european", help="Where the file does not say.")),
    "curve": (
        Path,
        typer.Option(help="A table of forward, discount, rate or dividend by maturity."),
    ),
    "expiry": (str, typer.Option(help="Picks one expiry, or gives the one that is missing.")),
    "expiry_time": (str, typer.Option(metavar="HH:MM", help="The hour at which options expire.")),
    "columns": (
        list[str],
        typer.Option("--column", metavar="MEANING=NAME", help="Name a column. Repeatable."),
    ),
    "sheet": (list[str], typer.Option(metavar="NAME", help="A workbook's sheet. Repeatable.")),
    "underlying": (str, typer.Option(help="One of several in the file.")),
    "day_first": (bool, typer.Option("--day-first/--month-first", help="How to read 01/02/2024.")),
    "decimal": (str, typer.Option(metavar="MARK", help="The decimal mark: a point or a comma.")),
}
SIDE_FILES = ("curve", "dividends")


class Source(NamedTuple):
    file: Path
    options: dict[str, Any]

    def keywords(self) -> dict[str, Any]:
        pairs = [text.partition("=") for text in self.options["columns"] or []]
        for meaning, equals, _ in pairs:
            if not equals:
                raise InputError(f"--column is {meaning!r}: write it as MEANING=NAME")
        columns = {meaning.strip(): name.strip() for meaning, _, name in pairs}
        return self.options | {"columns": columns}

    @property
    def inputs(self) -> dict[str, Path | None]:
        """Every file that reading it opens."""
        return {"quotes": self.file} | {name: self.options[name] for name in SIDE_FILES}

    def read(self) -> Quotes:
        return read(self.file, self.keywords())

    def read_positions(self, file: Path, quoted: Quotes) -> Positions:
        return read_positions(file, checked_options(self.keywords()), quoted)


def reads_quotes(command: Callable[..., None]) -> Callable[..., None]:
    """Turn a command's first parameter into the file or files and the options above.

    That parameter is a `Source`, or a list of them, which may be optional.
    """
    first, *own = inspect.signature(command).parameters.values()
    several = first.annotation is not Source

    @functools.wraps(command)
    def wrapper(file: Any, **given: Any) -> None:
        options = {name: given.pop(name, None) for name in _OPTIONS}
        sources = [Source(one, options) for one in file or []] if several else Source(file, options)
        command(sources, **given)

    file = Annotated[Path, typer.Argument(help="An option chain or a table of vols.")]
    files: Any = Annotated[list[Path], typer.Argument(help="Files of quotes, or folders of them.")]
    if first.default is None:
        files = Annotated[list[Path] | None, typer.Argument(help="Files of quotes.")]
    parameters = [
        keyword("file", files if several else file, first.default),
        *(keyword(p.name, p.annotation, p.default) for p in own),
        *(
            keyword(name, Annotated[kind | None, option], None)
            for name, (kind, option) in _OPTIONS.items()
        ),
    ]
    return with_parameters(wrapper, parameters)
