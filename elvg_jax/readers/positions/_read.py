"""Read a book of positions from a table. One bad row is an error, or the risk would be wrong."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from elvg_jax._arrays import Bools, Floats
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_YEARS
from elvg_jax.market._layout import Layout
from elvg_jax.market._market import Market
from elvg_jax.market.contracts._tickers import family_of, is_adjusted
from elvg_jax.model.surface._dates import day_number
from elvg_jax.pricing._holdings import OPTIONS, TOUCHES, Holdings
from elvg_jax.readers._options import checked_layout
from elvg_jax.readers._reading import Options, Reading
from elvg_jax.readers._tables import table_in
from elvg_jax.readers._vocabulary import TERMS
from elvg_jax.readers.apply._chain import stated_types, type_column
from elvg_jax.readers.apply._contracts import listing_of
from elvg_jax.readers.audit._units import with_typical
from elvg_jax.readers.infer._notation import decimal_marks, order_of_days
from elvg_jax.readers.load._sheet import Cells
from elvg_jax.readers.load._sources import opened
from elvg_jax.readers.positions._columns import checked_choices, kind_of_book
from elvg_jax.readers.positions._cross_checks import require_own_figures
from elvg_jax.readers.positions._exotics import WITH_OWN_START, exotic_terms
from elvg_jax.readers.positions._payoffs import Payoffs, payoffs_of
from elvg_jax.readers.positions._rows import (
    Names,
    drop_off_futures,
    implied_kinds,
    names_of,
    positions_only,
    require_one_underlying,
    rows_by_market,
)
from elvg_jax.readers.positions._sizes import currencies_of, in_units, sizes_of
from elvg_jax.readers.positions._terms import (
    drop_later_starts,
    maturities_of,
    payouts_of,
    strikes_of,
    swap_strikes_of,
)
from elvg_jax.readers.positions._unread import require_no_unread_term, stated_currency

_FARTHEST_ENTRY = 5.0  # times a future's price, or a fraction of it
_NUMERIC = "quantity", "strike", "maturity", "days"


class PositionTable(NamedTuple):
    """The positions on one market, with what is known of the table that they came from."""

    holdings: Holdings
    rows: list[object]  # the input's own labels
    label_word: str
    notes: tuple[str, ...]
    layout: Layout
    underlying: str  # this and the currency are empty where they are not known
    currency: str
    cells: dict[str, Cells]  # the input's columns by name


def _payoffs(reading: Reading, names: Names, spot: float) -> Payoffs:
    symbols = names.symbols
    sides = np.array([symbol.call if symbol else np.nan for symbol in symbols], float)
    payoffs = payoffs_of(reading, sides, implied_kinds(reading, names), spot)
    call, is_option = payoffs.call, np.isin(payoffs.kind, OPTIONS)
    if meaning := type_column(reading):
        said = stated_types(reading)
        reading.drop(
            np.isnan(said) & reading.parsed(meaning, bool), "is neither call nor put", meaning
        )
        reading.drop(is_option & (said + call == 1), "it says both 'call' and 'put'")
        call = np.where(is_option & np.isnan(call), said, call)
    reading.drop(is_option & np.isnan(call), "no type says whether it is a call or a put")
    # A 7 marks a mini contract, which delivers fewer of the same shares.
    reading.drop(
        [
            bool(symbol and is_adjusted(symbol.root) and symbol.root[-1] != "7")
            for symbol in symbols
        ],
        "its symbol is of an adjusted contract, which delivers something else than the underlying",
    )
    return payoffs._replace(call=call)


def _styles(
    reading: Reading, payoffs: Payoffs, names: Names, quoted: Market, as_european: bool
) -> Bools:
    """Return which positions are American.

    A vanilla that states no style takes that of the quotes. If those are not prices, the style that
    its symbol implies comes first.
    """
    known = {
        symbol: symbol and listing_of(symbol, family_of(symbol.root))[1]
        for symbol in set(names.symbols)
    }
    listed = np.array([known[symbol] for symbol in names.symbols], float)
    # Prices were turned into vols in their own style, and must come back in it.
    by_symbol = ~np.isnan(listed) & ("prices" not in quoted.kind)
    is_silent = np.isnan(payoffs.american) & (payoffs.kind == "vanilla")
    is_silent &= np.where(by_symbol, listed == 1, quoted.convention.american)
    american = is_silent | ((payoffs.american == 1) & np.isin(payoffs.kind, OPTIONS))
    if as_european and american.any():
        reading.note_count("book_as_european", american)
    else:
        why = "the quotes are" if quoted.convention.american else "their symbols say so"
        reading.note_count("book_american", is_silent, why=why)
    return np.asarray(american & (not as_european))


def _maturities(reading: Reading, names: Names, payoffs: Payoffs, quoted: Market) -> Floats:
    curves, kind, tickers = quoted.curves, payoffs.kind, np.array(names.tickers)
    known = np.where(kind == "share", 0.0, np.nan)
    for name, years in zip(curves.contracts, curves.maturities, strict=False):
        known[(kind == "future") & (tickers == name) & bool(name)] = years
    rows = np.isnan(known) & reading.alive
    maturity = (
        np.where(rows, maturities_of(reading, names.symbols, rows, quoted), known)
        if rows.any()
        else known
    )
    reading.drop(maturity > MAX_YEARS, f"it is over {MAX_YEARS:g} years away")
    reading.drop((maturity == 0) & (kind == "variance swap"), "a swap cannot start and end today")
    if curves.contracts:
        drop_off_futures(reading, names, kind, maturity, curves)
    return np.where(reading.alive, maturity, 1.0)


def _entered(reading: Reading, is_future: Bools, strike: Floats, forward: Floats) -> Floats:
    """Return the strikes, with today's forward for each future that has no entry price."""
    is_far = (strike > _FARTHEST_ENTRY * forward) | (_FARTHEST_ENTRY * strike < forward)
    reading.drop(
        is_future & is_far & (strike > 0),
        "its entry price is so far from the forward that it must be another underlying's future",
    )
    reading.note_count("book_new_futures", fresh := is_future & np.isnan(strike))
    return np.where(fresh, forward, strike)


def _require_every_row(reading: Reading) -> None:
    if reading.reasons:
        row, others = min(reading.reasons), len(reading.reasons) - 1
        more = f" ({others} more rows are bad too)" if others else ""
        raise InputError(f"on {reading.place(row)}, {reading.reasons[row]}{more}")


@np.errstate(all="ignore")  # A row that has failed may overflow, before it refuses the book.
def _positions(reading: Reading, quoted: Market, as_european: bool) -> PositionTable:
    names, spot, dates = names_of(reading), quoted.curves.spot, quoted.dates
    payoffs = _payoffs(reading, names, spot)
    kind, ones = payoffs.kind, np.ones(len(payoffs.kind))
    underlying = require_one_underlying(names, kind, quoted)
    currencies = currencies_of(names, underlying, quoted)

    strike, points = strikes_of(reading, names.symbols, kind, spot), ones
    if (is_swap := kind == "variance swap").any():
        vol, points = swap_strikes_of(reading, is_swap)
        strike = np.where(is_swap, vol, strike)
    maturity = _maturities(reading, names, payoffs, quoted)
    drop_later_starts(reading, ~np.isin(kind, WITH_OWN_START), quoted)
    is_named = np.array(list(map(bool, names.symbols))) & np.isin(kind, WITH_OWN_START)
    reading.drop(
        is_named, "its symbol is a listed option's, so it is no forward start or other exotic"
    )
    if (kind == "future").any():
        strike = _entered(reading, kind == "future", strike, quoted.forward(maturity))

    sizes = sizes_of(reading, names, kind, (strike, points), quoted)
    factor, pays_units = in_units(reading, kind, strike, currencies, quoted)
    payout = payouts_of(reading, np.isin(kind, ["digital", *TOUCHES])) * points**2
    exotic = exotic_terms(reading, payoffs, strike, maturity, quoted)
    holdings = Holdings(
        kind=np.where(pays_units, "asset digital", exotic.kind),
        strike=exotic.strike,
        maturity=maturity,
        call=payoffs.call == 1,
        american=_styles(reading, payoffs, names, quoted, as_european),
        lower=exotic.lower,
        upper=payoffs.upper,
        at_expiry=exotic.at_expiry,
        # A touch that has been hit is left with its payout, as a rebate.
        rebate=exotic.rebate * payout,
        pays_at_hit=exotic.pays_at_hit,
        details=exotic.details,
        payout=payout,
        spot=spot * ones,
        read_at=(day_number(dates.origin) if dates else 0.0) * ones,
        expiry=dates.day_numbers(maturity) if dates else 0 * ones,
        quantity=sizes.written * sizes.multiplier * factor,
    )
    _require_every_row(reading)
    require_no_unread_term(reading, holdings, sizes, currencies)
    require_own_figures(reading, holdings, sizes, currencies, quoted)
    table = reading.table
    return PositionTable(
        holdings,
        table.labels.tolist(),
        table.label_word,
        reading.notes,
        reading.layout,
        underlying,
        currencies.domestic or stated_currency(reading),
        {name: table.columns[meaning] for meaning, name in table.names.items()},
    )


def _require_a_rate(quoted: Market) -> None:
    if quoted.origin.discount_source == "assumed":
        raise InputError(
            "the quotes give no interest rate, and a book's value depends on it: give --rate or "
            "--curve (rate= or curve= where the quotes are read)"
        )


def _by_market(
    reading: Reading, markets: Mapping[str, Market], as_european: bool
) -> dict[str, PositionTable]:
    # One underlying's dates may leave the order of day and month open, where another's settle it.
    dates = (cell for meaning in TERMS for cell in reading.texts(meaning))
    reading.settle(order_of_days(reading, dates, remedy=""))
    tables = {}
    for name, rows in rows_by_market(reading, markets).items():
        _require_a_rate(markets[name])
        part = reading.of_rows(rows)
        part.drop(part.table.misshapen, "has more cells than the header")
        table = _positions(part, markets[name], as_european)
        tables[name], reading.options = (
            table._replace(underlying=name or table.underlying),
            part.options,
        )
    return tables


def position_tables(
    source: object, markets: Market | Mapping[str, Market], keywords: Mapping[str, Any]
) -> dict[str, PositionTable]:
    """Return the positions on each market by its name, or under "" if there is a single market.

    `keywords` are those of `read_positions`.
    """
    options = Options(
        checked_layout(keywords, "positions"), checked_choices(keywords.get("columns"))
    )
    if isinstance(markets, Market):
        _require_a_rate(markets)
    (name, content), doubt = opened(source, "positions"), ""
    as_european = bool(keywords.get("as_european"))
    try:
        reading = table_in(content, kind_of_book(options.columns), options)
        doubt = reading.doubt_of_encoding
        for meaning, rival in reading.table.rivals.items():
            raise InputError(
                f"both {reading.name(meaning)!r} and {rival!r} could be the {meaning}: leave one "
                "out with --column ignore=NAME or columns="
            )
        if not len(reading.alive):
            raise InputError("it has 0 rows below its header")
        every = [markets] if isinstance(markets, Market) else markets.values()
        reading = positions_only(reading, every)
        # A book of symbols has no strikes to show the decimal mark, so every column has a say.
        reading.settle(decimal_marks(reading, _NUMERIC, reading.table.columns, "quantity"))
        if isinstance(markets, Market):
            reading.drop(reading.table.misshapen, "has more cells than the header")
            tables = {"": _positions(reading, markets, as_european)}
        else:
            tables = _by_market(reading, markets, as_european)
        held = [table.holdings for table in tables.values()]
        ratios = np.concatenate(
            [
                (book.strike / book.spot)[np.isin(book.kind, OPTIONS) & (book.strike > 0)]
                for book in held
            ]
        )
        layout = with_typical(
            reading.layout, {"strike over spot": np.median(ratios)} if len(ratios) else {}
        )
    except InputError as error:
        raise InputError(f"cannot use the positions in {name}: {error}{doubt}") from None
    return {key: table._replace(layout=layout) for key, table in tables.items()}


def position_table(source: object, quoted: Market, keywords: Mapping[str, Any]) -> PositionTable:
    return position_tables(source, quoted, keywords)[""]
