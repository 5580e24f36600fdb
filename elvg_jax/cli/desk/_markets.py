"""A command's market: quotes, a saved surface, or a folder with one for each underlying."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

from elvg_jax._errors import InputError
from elvg_jax._files import read_bytes
from elvg_jax._text import first_few
from elvg_jax.cli._options import Fitting, QuoteFile, require_no_warning
from elvg_jax.cli.batch._folder import files_in, is_batch_folder
from elvg_jax.market._market import Market
from elvg_jax.model.surface._model import Model
from elvg_jax.model.surface._storage import from_json, is_saved_surface
from elvg_jax.pricing._surface import model_of
from elvg_jax.readers.positions._read import PositionTable, position_tables
from elvg_jax.readers.positions._rows import names_of_market, underlying_named
from elvg_jax.readers.positions._saved_market import SavedMarket, saved_market
from elvg_jax.risk._marked_book import MarkedBook

Markets: TypeAlias = Market | dict[str, Market]  # a folder gives a dict, by underlying

_DATE_IN_NAME = re.compile(r"[-_ .]*(?<!\d)(19|20)\d\d[-_.]?\d\d[-_.]?\d\d(?!\d)[-_ .]*")
_OF_ONE_MARKET = "spot", "underlying", "dividends", "dividend", "curve"
OF_POSITIONS_TOO = "columns", "day_first", "decimal", "american"


class BookFile(NamedTuple):
    """A file of positions, with the options for reading it."""

    file: Path
    as_european: bool
    layout: Path | None

    @property
    def inputs(self) -> dict[str, Path | None]:
        return {"positions": self.file, "positions' layout": self.layout}

    def read(self, source: QuoteFile, markets: Markets) -> dict[str, PositionTable]:
        shared = {name: source.options[name] for name in ("day_first", "decimal")}
        for_positions = {"columns": source.columns_by_file()[1], "as_european": self.as_european}
        return position_tables(self.file, markets, shared | for_positions | {"layout": self.layout})


def _saved_in(file: Path) -> Model | None:
    """Return the surface saved in a file, not yet solved, or None if it holds none.

    A pipe can be read only once, and so is assumed to hold quotes.
    """
    if not (file.expanduser().is_file() and is_saved_surface(content := read_bytes(file))):
        return None
    try:
        return from_json(content)
    except InputError as error:
        raise InputError(f"cannot load {file}: {error}") from None


def _name_of_file(file: Path) -> str:
    """Return the underlying that a file's name gives.

    That is SPX for spx.csv.gz and SPX_2024-01-16.json, and empty for a date alone.
    """
    stem = re.sub(r"(\.[a-z]{2,7})+$", "", file.name.lower())
    return underlying_named(_DATE_IN_NAME.sub("", stem).upper())


def _named(market: Market, name: str) -> Market:
    if names_of_market(market):
        return market
    return replace(market, origin=market.origin._replace(underlying=name))


def saved_histories(folder: Path) -> dict[str, list[Model]]:
    """Return the folder's surfaces in order of date, by underlying.

    A surface that names no underlying takes the name from its file.
    """
    if not folder.expanduser().is_dir():
        raise InputError(f"{folder} is not a folder: give the one that elvg batch wrote")
    histories = defaultdict(list)
    for file in files_in(folder.expanduser()):
        if file.suffix.lower() == ".json" and (model := _saved_in(file)):
            if model.dates is None:
                raise InputError(f"{file} has no date: give the batch --date-from-name")
            stated = model.underlying and (model.underlying.name or "".join(model.underlying.pair))
            name = (
                underlying_named(stated, bool(model.contracts)) if stated else _name_of_file(file)
            )
            histories[name].append(model)
    if not histories:
        raise InputError(f"{folder} holds no saved surface: run elvg batch with it as --out")
    return {name: sorted(models, key=lambda m: m.moments[0]) for name, models in histories.items()}


def last_marks(histories: Mapping[str, list[Model]], american: bool | None) -> dict[str, Market]:
    return {
        name: _named(saved_market(models[-1].checked(), american), name)
        for name, models in histories.items()
    }


def _market_in(source: QuoteFile, file: Path) -> Market:
    if model := _saved_in(file):
        return saved_market(model.checked(), source.options["american"])
    return source._replace(file=file).read(beside_positions=True)


def markets_in(source: QuoteFile, others: Iterable[Path | None]) -> Markets:
    """Read the market in a file, or the markets in a folder.

    A batch's folder gives each underlying's last surface. `others` are the command's other input
    files, which are skipped if they lie in the folder.
    """
    if not (folder := source.file.expanduser()).is_dir():
        return _market_in(source, source.file)
    if is_batch_folder(folder):
        return last_marks(saved_histories(folder), source.options["american"])
    passed = {path.expanduser().resolve() for path in (*others, *source.inputs.values()) if path}
    files = [file for file in files_in(folder) if file.resolve() not in passed]
    if not files:
        raise InputError(f"the folder {folder} holds no files")
    for flag in (
        option for option in _OF_ONE_MARKET if source.options[option] is not None and files[1:]
    ):
        raise InputError(
            f"--{flag} would apply to every market in {folder}: calibrate each with its own, and "
            "give a folder of the saved surfaces"
        )
    markets: dict[str, Market] = {}
    sources: dict[str, Path] = {}
    for file in files:
        market = _named(_market_in(source, file), _name_of_file(file))
        stated, on_futures = market.origin.underlying, bool(market.curves.contracts)
        name = underlying_named(stated, on_futures) or min(names_of_market(market), default="")
        if sources.setdefault(name, file) != file:
            raise InputError(
                f"{sources[name].name} and {file.name} in {folder} are both the market of "
                f"{name or 'an unnamed underlying'}: keep one for each, named as in SPX.csv"
            )
        markets[name] = market
    return markets


def require_flags_used(source: QuoteFile, fitting: Fitting, *given: Markets) -> None:
    """Refuse a flag for reading or fitting quotes if every market is a saved surface."""
    markets = [
        market
        for group in given
        for market in (group.values() if isinstance(group, dict) else [group])
    ]
    if not all(isinstance(market, SavedMarket) for market in markets):
        return
    flags = [
        n for n, value in source.options.items() if value is not None and n not in OF_POSITIONS_TOO
    ]
    if source.columns_by_file()[0]:
        flags.append("column")
    settings = fitting._replace(strict=False)._asdict() | fitting.timekeeping._asdict()
    usual = Fitting()._asdict() | Fitting().timekeeping._asdict()
    flags += [name for name in usual if name != "timekeeping" and settings[name] != usual[name]]
    if flags:
        raise InputError(
            f"--{flags[0].replace('_', '-')} is for quotes, and a saved surface is used as it is: "
            "leave it out, or calibrate again with it"
        )


def mark_of(market: Market, fitting: Fitting) -> tuple[Model, tuple[str, ...]]:
    """Return the market's surface, fitting it if need be, and the warnings of that fit."""
    if isinstance(market, SavedMarket):
        return market.model, ()
    fit = fitting.fit(market)
    return model_of(fit.surface), fit.warnings


def _marked(market: Market, positions: PositionTable, fitting: Fitting) -> MarkedBook:
    if isinstance(market, SavedMarket):
        warnings = positions.holdings.warnings_on(market.model)
        book = MarkedBook(market.model, market, positions, warnings=warnings)
    else:
        book = MarkedBook.on_fit(fitting.fit(market), positions)
    require_no_warning(book.warnings, fitting.strict)
    return book


def marked_books(
    markets: Markets, tables: Mapping[str, PositionTable], fitting: Fitting
) -> list[MarkedBook]:
    """Mark each table of positions on its market. Markets with no positions are not fitted."""
    by_name = markets if isinstance(markets, dict) else {"": markets}
    books = [_marked(by_name[name], table, fitting) for name, table in tables.items()]
    days = [(book.name, book.model.dates.start.date()) for book in books if book.model.dates]
    last = max((day for _, day in days), default=None)
    stale = {
        name: f"Its marks are of {day}, and others' of {last}." for name, day in days if day != last
    }
    for name, warning in stale.items():
        require_no_warning((f"{name}: {warning}",), fitting.strict)
    return [
        book._replace(warnings=(stale[book.name], *book.warnings)) if book.name in stale else book
        for book in books
    ]


def market_of_book(markets: Markets, book: MarkedBook, place: Path) -> Market:
    """Return the market of the book's underlying, from the `markets` read at `place`."""
    if not isinstance(markets, dict):
        return markets
    if book.name not in markets:
        known = first_few(sorted(markets), 12, ", ", " and {} more")
        raise InputError(f"{place} has no market for {book.name or 'the book'}: it has {known}")
    return markets[book.name]


def by_currency(books: Sequence[MarkedBook]) -> dict[str, list[MarkedBook]]:
    currencies = sorted({book.positions.currency for book in books})
    return {
        currency: [book for book in books if book.positions.currency == currency]
        for currency in currencies
    }
