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
    """Read an option chain or a table of vols: CSV, TSV, Excel, Parquet, JSON or a DataFrame.

    The format, the columns and the units are inferred, so most downloads need no keyword. An
    input that is ambiguous or lacks something is refused with a message that names the keyword
    to give. See docs/input.md.

    Args:
        source: A path, a DataFrame, or what yfinance's `option_chain` returns.
        date: The quote date, with a time of day if it is known, such as `"2024-01-17 15:45"`.
            If the input has several dates or snapshots, this picks one.
        spot: The underlying's price, in the units of the strikes. It is needed only if the
            input has no spot, no forwards and no pairs of calls and puts.
        rate: A continuously compounded interest rate, as a decimal (0.05 for 5%). It replaces
            the discount factors that put-call parity implies.
        dividend: A continuously compounded dividend yield, as a decimal. It replaces the
            forwards that put-call parity implies.
        curve: A file or DataFrame of `forward`, `discount`, `rate` or `dividend` by maturity
            or expiry.
        expiry: An expiry date. It picks one of the input's expiries, or supplies the expiry of
            an input that has none.
        expiry_time: The time of day at which the options expire, as `"HH:MM"` in the local time
            of the quotes. By default it is that of the contract.
        columns: Column names by meaning, such as `{"strike": "Basis"}`, for columns that are
            not recognised. `"#6"` is the sixth column, and None ignores that meaning.
        sheet: The name of the sheet to read from a workbook, or a list of names.
        underlying: The underlying to read if the input has several. For an input that names
            none, it supplies the name or the currency pair, such as `"EURUSD"`.
        day_first: Whether 01/02/2024 is 1 February. It is needed only if no day is above 12
            and no option symbol settles the order.
        decimal: The decimal mark. It is needed only if every number could be read both ways,
            as 1,250 can.
        american: Whether the options are American, if no column of the input says. By default,
            those with the symbol of a US stock are. See docs/american.md.
        dividends: Discrete dividends: a file or DataFrame of `ex_date` and `cash` (in price
            units) or `proportional` (a decimal), or a list of (ex-date, cash) pairs. `dividend`
            is then the borrow rate on top of them.
        futures: Whether the options are on futures, so that only expiries on the same contract
            bound each other. By default VIX options are, and so are those of an input that
            names several contracts. See docs/futures.md.
        delta: For quotes by delta, whether the deltas are `"spot"` or `"forward"` deltas.
            `"spot,2Y:forward"` switches at two years. This and the next three conventions may
            also be lists with an entry for each maturity. By default each comes from words in
            the file, or else from the currency pair's custom. See docs/fx.md.
        premium_adjusted: For quotes by delta, whether the deltas are premium-adjusted.
        atm_type: For quotes by delta, whether the at-the-money strike is that of the
            `"delta_neutral"` straddle or the `"forward"`.
        butterfly: For quotes by delta, whether a butterfly is a `"smile"` butterfly (the mean of
            the call's and the put's vols, less the at-the-money vol) or a `"market"` strangle.
        pip: The size of one forward point in price units, such as 0.0001.
        expiry_day: The rule for the day on which a contract month expires, such as `"3rd Fri"`.
        contracts: A file or DataFrame of extra rows for the built-in table of contracts. See
            docs/conventions.md.
        vols_of: For options on a short-rate future, what the input's vols describe. `"price"`
            is the Black vol of the future's price, `"rate"` is the Black vol of the rate (100
            less the price), and `"normal"` is the rate's normal vol.
        encoding: The encoding of a text file, such as `"cp949"`. By default it is detected.
        separator: The character between the cells of a text file, or `"tab"`. By default it is
            detected.
        layout: A file that `Quotes.layout.save` wrote, or that layout itself. Nothing is then
            guessed, and an input that no longer matches it is refused. See docs/layouts.md.

    Returns:
        The cleaned quotes, ready for `calibrate`. Their `dropped` lists the rows that were left
        out and why, and their `warnings` say how the input may have been misread.

    Raises:
        InputError: If the input cannot be read, is ambiguous, or lacks something.
    """
    quotes = Quotes(read(source, locals()))
    warn_of(quotes.warnings)
    return quotes


def opened_table(content: Any, options: Options) -> Reading:
    """Find the table of quotes in the content that `opened` returned."""
    sheets, found = sheets_of(content, options.layout)
    if options.layout.is_pinned:
        return Reading(table_of_quotes(pinned_places(sheets, options), sheets, options), options)
    places, more = places_of_quotes(sheets, options)
    reading = Reading(table_of_quotes(places, sheets, options), options)
    reading.settle(found + more)
    return reading


def read(source: object, keywords: Mapping[str, Any]) -> Market:
    """Read the market in `source`. `keywords` holds the arguments of `read_quotes` by name."""
    options = checked_options(keywords)
    name, content = opened(source, "source")
    doubt = ""
    try:
        doubt = (reading := opened_table(content, options)).doubt_of_encoding
        return market_in(reading, Path(name).name)
    except InputError as error:
        raise InputError(f"cannot use {name}: {error}{doubt}") from None
