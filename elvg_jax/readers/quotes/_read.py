"""`read_quotes`: option quotes from a file or a frame."""

import datetime as dt
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from elvg_jax._errors import InputError, warn_of
from elvg_jax._files import PathLike
from elvg_jax.market._layout import Layout
from elvg_jax.market._market import Market
from elvg_jax.market._quotes import Quotes
from elvg_jax.readers._options import checked_options
from elvg_jax.readers._reading import Options, Reading
from elvg_jax.readers.apply.tables._sheets import pinned_places, table_of_quotes
from elvg_jax.readers.infer._quote_tables import places_of_quotes
from elvg_jax.readers.load._sources import opened, sheets_of
from elvg_jax.readers.quotes._market import market_in

if TYPE_CHECKING:
    import pandas as pd


def read_quotes(
    source: "PathLike | pd.DataFrame",
    *,
    date: str | dt.date | None = None,
    spot: float | None = None,
    rate: float | None = None,
    dividend: float | None = None,
    curve: "PathLike | pd.DataFrame | None" = None,
    expiry: str | dt.date | None = None,
    expiry_time: str | dt.time | None = None,
    columns: Mapping[str, str | None] | None = None,
    sheet: str | Sequence[str] | None = None,
    underlying: str | None = None,
    day_first: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    american: bool | None = None,
    dividends: "PathLike | pd.DataFrame | Sequence[Sequence[Any]] | None" = None,
    futures: bool | None = None,
    delta: str | Sequence[str] | None = None,
    premium_adjusted: bool | Sequence[bool] | None = None,
    atm_type: str | Sequence[str] | None = None,
    butterfly: str | Sequence[str] | None = None,
    pip: float | None = None,
    expiry_day: str | None = None,
    contracts: "PathLike | pd.DataFrame | None" = None,
    vols_of: Literal["price", "rate", "normal"] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    layout: "PathLike | Layout | None" = None,
) -> Quotes:
    """Read an option chain or a table of vols: CSV, TSV, xlsx, Parquet, JSON or a DataFrame.

    Quotes that cannot be used stand in `Quotes.dropped`. An input that is ambiguous, or lacks
    something, raises an `InputError` that names the keyword to give. See docs/input.md.

    Args:
        source: A path, a DataFrame, or what yfinance's `option_chain` returns.
        date: When the quotes were taken. Of several dates in the input, it picks one.
        spot: The underlying's price.
        rate: A continuous rate, in place of the discounts that put-call parity implies.
        dividend: A continuous yield, in place of the forwards that parity implies.
        curve: A table of `forward`, `discount`, `rate` or `dividend` by maturity or expiry.
        expiry: Picks one of the input's expiries, or gives the one that it lacks.
        expiry_time: The hour at which the options expire, as HH:MM on the quotes' clock.
        columns: Names by meaning, as in `{"strike": "Basis"}`. None ignores that meaning.
        sheet: One or several of a workbook's sheets.
        underlying: One of several in the input, or the name or currency pair of one that has none.
        day_first: Whether 01/02/2024 is in February.
        decimal: The decimal mark.
        american: Whether the options are, where no column of the input says. By default, those
            with the symbol of a US stock are. See docs/american.md.
        dividends: A table of `ex_date` and `cash` or `proportional`, or (ex-date, cash) pairs.
            `dividend` is then the borrow rate on top of them.
        futures: Whether the options are on futures, so that only expiries on one contract bound
            each other. By default the VIX's are, and those of an input that names several
            contracts. See docs/futures.md.
        delta: For quotes by delta, as in `Quotes.from_deltas`. `"spot,2Y:forward"` changes at
            two years. See docs/fx.md.
        premium_adjusted: Likewise.
        atm_type: Likewise.
        butterfly: Likewise.
        pip: The size of a forward point, as 0.0001.
        expiry_day: The day on which a contract month expires, as `"3rd Fri"`.
        contracts: More rows for the table of contracts. See docs/conventions.md.
        vols_of: For a short-rate future, what the vols are of: its `"price"`, or the `"rate"`,
            which is 100 less that. `"normal"` is the rate's normal vol.
        encoding: That of a text file, as `"cp949"`.
        separator: The character between its cells.
        layout: What `Quotes.layout.save` wrote, or that layout itself. Nothing is then guessed,
            and a file that no longer matches it is refused. See docs/layouts.md.
    """
    quotes = Quotes(read(source, locals()))
    warn_of(quotes.warnings)
    return quotes


def opened_table(content: Any, options: Options) -> Reading:
    """The table of quotes in what `opened` gave."""
    sheets, found = sheets_of(content, options.layout)
    if options.layout.is_pinned:
        return Reading(table_of_quotes(pinned_places(sheets, options), sheets, options), options)
    places, more = places_of_quotes(sheets, options)
    reading = Reading(table_of_quotes(places, sheets, options), options)
    reading.settle(found + more)
    return reading


def read(source: object, keywords: Mapping[str, Any]) -> Market:
    """`keywords` are those of `read_quotes`."""
    options = checked_options(keywords)
    name, content = opened(source, "source")
    doubt = ""
    try:
        doubt = (reading := opened_table(content, options)).doubt_of_encoding
        return market_in(reading, Path(name).name)
    except InputError as error:
        raise InputError(f"cannot use {name}: {error}{doubt}") from None
