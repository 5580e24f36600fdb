"""The options that several commands share, such as how to read quotes and how to fit them."""

from collections import defaultdict
from collections.abc import Callable, Container
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, get_args

import typer

from elvg_jax import Fit, InputError, Surface
from elvg_jax.calibration._calibrate import calibrate_market
from elvg_jax.calibration._trading_time import Timekeeping
from elvg_jax.market._market import Market
from elvg_jax.model.surface._storage import from_json, to_json
from elvg_jax.pricing._surface import model_of
from elvg_jax.readers._events import is_file
from elvg_jax.readers._vocabulary import MEANINGS
from elvg_jax.readers.positions._columns import BOOK_MEANINGS
from elvg_jax.readers.quotes._read import read

AnyMethod = Annotated[
    Literal["auto", "exact", "smooth", "paper"],
    typer.Option(help="As suits the quotes; exact or fail; regularised; as published."),
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run on this Dask cluster, as in tcp://host:8786."),
]
Strict = Annotated[bool, typer.Option("--strict", help="Fail on any warning.")]
Out = Annotated[Path | None, typer.Option(help="Save the surface here, as JSON.")]
Report = Annotated[Path | None, typer.Option(help="Write a page of pictures here, as HTML.")]
SavedSurface = Annotated[Path, typer.Argument(help="A surface saved by `elvg calibrate`.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")]

_READING: dict[str, tuple[Any, Any]] = {
    "date": (str, typer.Option(help="When quoted: YYYY-MM-DD, with HH:MM if it is known.")),
    "spot": (float, typer.Option(help="The underlying's price.")),
    "rate": (float, typer.Option(help="Continuous, 0.05 for 5%.")),
    "dividend": (float, typer.Option(help="A continuous yield, 0.02 for 2%.")),
    "dividends": (Path, typer.Option(help="A table of ex_date, and cash or proportional.")),
    "american": (bool, typer.Option("--american/--european", help="Where the file does not say.")),
    "futures": (bool, typer.Option("--futures/--no-futures", help="Options on futures.")),
    "delta": (str, typer.Option(metavar="KIND", help="spot, forward, or spot,2Y:forward.")),
    "premium_adjusted": (bool, typer.Option(help="Whether the deltas include the premium.")),
    "atm_type": (str, typer.Option(metavar="KIND", help="delta-neutral or forward.")),
    "butterfly": (str, typer.Option(metavar="KIND", help="smile, or market for strangles.")),
    "pip": (float, typer.Option(help="The size of a forward point, as 0.0001.")),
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
    "underlying": (str, typer.Option(help="One of several in the file, or its name.")),
    "expiry_day": (str, typer.Option(metavar="RULE", help="Of contract months, as '3rd Fri'.")),
    "contracts": (Path, typer.Option(help="More rows for the table of contracts.")),
    "vols_of": (
        str,
        typer.Option(metavar="KIND", help="For a rate future: rate, normal or price."),
    ),
    "day_first": (bool, typer.Option("--day-first/--month-first", help="How to read 01/02/2024.")),
    "decimal": (str, typer.Option(metavar="MARK", help="The decimal mark: a point or a comma.")),
    "encoding": (str, typer.Option(metavar="NAME", help="Of the quotes' text, as cp949.")),
    "separator": (
        str,
        typer.Option(metavar="MARK", help="Between the quotes' cells, as ; or tab."),
    ),
    "layout": (Path, typer.Option(help="Guess nothing: read as `inspect --save-layout` wrote.")),
}
# Each has its default in `Fitting`.
_FITTING: dict[str, tuple[Any, Any]] = {
    "method": (
        Literal["auto", "exact", "smooth"],
        typer.Option(help="As suits the quotes; exact or fail; regularised."),
    ),
    "tolerance": (
        float | None,
        typer.Option(help="Be smooth within this of each vol: 0.0005 for 5 bp."),
    ),
    "smoothness": (float, typer.Option(help="Above 1 is smoother, below 1 closer.")),
    "carry": (Literal["auto", "clock", "forward"], typer.Option(help="What carries the drift.")),
    "wing_slopes": (
        tuple[float, float] | None,
        typer.Option(metavar="LEFT RIGHT", help="The paper's slopes of v beyond the quotes."),
    ),
    "prior": (
        Path | None,
        typer.Option(
            metavar="SURFACE", help="An earlier surface, to fill in what the quotes lack."
        ),
    ),
    "strict": get_args(Strict),
}
# These are the arguments of `Timekeeping.of`, whose calendar has two flags.
_TIMEKEEPING: dict[str, tuple[Any, Any]] = {
    "calendar": (
        str,
        typer.Option(metavar="CODE", help="As in XNYS. Else the quotes' own."),
    ),
    "no_calendar": (bool, typer.Option("--no-calendar", help="Let variance flow evenly.")),
    "events": (
        list[str],
        typer.Option(
            "--event",
            "--events",
            metavar="WHEN",
            help="As in '2025-10-30 16:30', with =7% to give its move; or a file. Repeatable.",
        ),
    ),
    "closed_weight": (float, typer.Option(help="A closed day over an open one. Else estimated.")),
    "night_weight": (
        float,
        typer.Option(help="A night's share of a day's variance. Else estimated."),
    ),
}
SIDE_FILES = ("curve", "dividends", "contracts")
_OF_BOOK = "position_"


class QuoteFile(NamedTuple):
    """A file of quotes, with the options for reading it and the other files that its fit uses."""

    file: Path
    options: dict[str, Any]
    event_files: tuple[Path, ...] = ()
    prior: Path | None = None

    def _columns(self) -> list[tuple[str, str]]:
        pairs = [text.partition("=") for text in self.options["columns"] or []]
        for meaning, equals, _ in pairs:
            if not equals:
                raise InputError(f"--column is {meaning!r}: write it as MEANING=NAME")
        return [(meaning.strip(), name.strip()) for meaning, _, name in pairs]

    def keywords(self) -> dict[str, Any]:
        return self.options | {"columns": dict(self._columns())}

    @property
    def inputs(self) -> dict[str, Path | None]:
        """The files that reading and fitting these quotes open, each under its name in messages."""
        events = {f"events in {file.name}": file for file in self.event_files}
        sides = {name: self.options[name] for name in (*SIDE_FILES, "layout")}
        return {"quotes": self.file, "prior": self.prior} | sides | events

    def columns_by_file(self) -> tuple[dict[str, str], dict[str, list[str]]]:
        """Split the `--column` options between the quotes and a book of positions.

        A meaning that both files have goes to the quotes, unless it starts with `position_`.
        """
        of_quotes, of_book = {}, defaultdict(list)
        for meaning, name in self._columns():
            if meaning.startswith(_OF_BOOK) or meaning in set(BOOK_MEANINGS) - set(MEANINGS):
                of_book[meaning.removeprefix(_OF_BOOK)].append(name)
            else:
                of_quotes[meaning] = name
        return of_quotes, of_book

    def read(self, beside_positions: bool = False) -> Market:
        columns = {"columns": self.columns_by_file()[0]} if beside_positions else {}
        return read(self.file, self.keywords() | columns)


def require_no_warning(warnings: tuple[str, ...], strict: bool) -> None:
    if strict and warnings:
        raise InputError(f"with --strict a warning is a failure: {' '.join(warnings)}")


class Fitting(NamedTuple):
    """The arguments of `calibrate`, and whether a warning is a failure."""

    method: str = "auto"
    wing_slopes: tuple[float, float] | None = None
    carry: str = "auto"
    smoothness: float = 1.0
    tolerance: float | None = None
    strict: bool = False
    timekeeping: Timekeeping = Timekeeping()
    prior: str | None = None  # a surface, as it is saved

    def fit(self, market: Market) -> Fit:
        require_no_warning(market.warnings, self.strict)
        arguments = {name: value for name, value in self._asdict().items() if name != "strict"}
        arguments["prior"] = self.prior and from_json(self.prior.encode()).checked()
        fit = Fit(calibrate_market(market, **arguments))
        require_no_warning(fit.warnings, self.strict)
        return fit


def takes_quotes(
    command: Callable[..., None], only: Container[str] = _READING, **annotations: Any
) -> Callable[..., None]:
    """Give a command the shared options for reading and fitting quotes.

    The command's first parameter is a `QuoteFile`, or a list of them, which may be optional. It may
    also have a parameter `fitting`. `only` names the flags for reading that it gets. `annotations`
    replace those of the fitting options, or that of the argument `file`.
    """
    first, *others = signature(command).parameters.values()
    several, fits = first.annotation is not QuoteFile, any(p.name == "fitting" for p in others)

    @wraps(command)
    def wrapper(file: Any, **given: Any) -> None:
        options = {name: given.pop(name, None) for name in _READING}
        timing = {name: given.pop(name, None) for name in _TIMEKEEPING}
        event_files = tuple(map(Path, filter(is_file, timing["events"] or ())))
        if timing.pop("no_calendar"):
            if timing["calendar"] is not None:
                raise InputError("--calendar and --no-calendar contradict each other: give one")
            timing["calendar"] = False
        if prior := given.get("prior"):
            given["prior"] = to_json(model_of(Surface.load(prior)))
        if fits:
            chosen = {name: given.pop(name) for name in _FITTING if name in given}
            given["fitting"] = Fitting(**chosen, timekeeping=Timekeeping.of(**timing))
        if several:
            command([QuoteFile(one, options, event_files, prior) for one in file or []], **given)
        else:
            command(QuoteFile(file, options, event_files, prior), **given)

    file = Annotated[Path, typer.Argument(help="An option chain or a table of vols.")]
    files: Any = Annotated[list[Path], typer.Argument(help="Files of quotes, or folders of them.")]
    if first.default is None:
        files = Annotated[list[Path] | None, typer.Argument(help="Files of quotes.")]
    parameters = [
        _keyword("file", annotations.get("file", files if several else file), first.default)
    ]
    parameters += [_keyword(p.name, p.annotation, p.default) for p in others if p.name != "fitting"]
    for name, (kind, option) in _FITTING.items() if fits else ():
        annotation = annotations.get(name, Annotated[kind, option])
        parameters.append(_keyword(name, annotation, getattr(Fitting(), name)))
    reading = {name: flag for name, flag in _READING.items() if name in only}
    for name, (kind, option) in (_TIMEKEEPING | reading if fits else reading).items():
        parameters.append(_keyword(name, Annotated[kind | None, option], None))

    # Typer reads a command's options from these.
    wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
    wrapper.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    return wrapper


def _keyword(name: str, annotation: Any, default: Any) -> Parameter:
    return Parameter(name, Parameter.KEYWORD_ONLY, annotation=annotation, default=default)
