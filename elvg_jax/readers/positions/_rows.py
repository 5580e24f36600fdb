"""Find which rows of a book are positions, which option each names, and on what underlying."""

import re
from collections.abc import Iterable, Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elvg_jax._arrays import Bools, Floats, Ints
from elvg_jax._errors import InputError
from elvg_jax._text import first_few
from elvg_jax.market._market import Market
from elvg_jax.market._quote_set import Curves
from elvg_jax.market.contracts._currencies import CURRENCIES
from elvg_jax.market.contracts._specs import spec_of
from elvg_jax.market.contracts._tickers import family_of, future_root, is_future
from elvg_jax.pricing._holdings import ON_PATHS, WITH_BARRIERS
from elvg_jax.readers._reading import Reading
from elvg_jax.readers._vocabulary import TERMS, words_of
from elvg_jax.readers.cells._deltas import pair_in
from elvg_jax.readers.cells._numbers import is_number
from elvg_jax.readers.cells._symbols import Symbol
from elvg_jax.readers.positions._symbols import parse_position_symbol
from elvg_jax.readers.positions._terms import is_filled
from elvg_jax.readers.positions._words import direction_of

_TOTAL = re.compile(r"((sub|grand|account|portfolio|net|positions?|overall)[ -]?)?totals?:?")
_OF_TOTALS = {"total", "totals", "subtotal", "subtotals", "sum", "summe", "gesamt"}
_CASH = re.compile(
    r"(\w+ )?cash( (&|and) .*| balance| account| \(?[a-z]{3}\)?)?|pending activity|balance|"
    r".*sweep.*|\w+\*\*"  # two stars mark a fund that holds the account's cash
)
_TICKER = re.compile(r"[A-Z]{1,6}")
_STRIKE_AND_TYPE = re.compile(r"\d ?([CP]E?|CALL|PUT)\b|(\b|\d)([CP]|CALL|PUT) ?\$?\d")
_WORDS_OF_A_FOOTNOTE, _WORDS_OF_A_HEADING = 5, 12  # the fewest in one, and the most in the other


class Names(NamedTuple):
    """What each row says that it holds, in upper case."""

    symbols: list[Symbol | None]
    listed: list[str]  # in the column of symbols or tickers; for an option's symbol, its root
    underlying: list[str]  # in a column of underlyings or of their futures

    @property
    def tickers(self) -> list[str]:
        return [
            listed if symbol else underlying or listed
            for symbol, listed, underlying in zip(*self, strict=True)
        ]


def _naming_columns(reading: Reading) -> list[str]:
    others = filter(reading.has, ("contract", *reading.numbered("underlying"), "root"))
    return [*_symbol_columns(reading), *others]


def _symbol_columns(reading: Reading) -> list[str]:
    """Return the symbol columns, with descriptions last since they may not tell SPXW from SPX."""

    return sorted(
        reading.numbered("symbol"), key=lambda key: "symbol" not in reading.name(key).lower()
    )


def _speaks_of_a_total(cell: str) -> bool:
    """Return whether a cell mentions a total. A total return swap does not count."""
    return bool(_OF_TOTALS.intersection(words := words_of(cell))) and "return" not in words


def _is_no_position(
    names: list[str], kinds: list[str], cells: list[str], tickers: set[str]
) -> bool:
    """Return whether a row with no strike and no option symbol is cash, a total or a footnote.

    Its cells must be in lower case.
    """
    names, kinds, cells = (list(filter(None, texts)) for texts in (names, kinds, cells))
    if tickers.intersection(names[:1]):  # it is a holding, or the subtotal of that underlying
        return not kinds and any(map(_TOTAL.fullmatch, set(cells) - tickers))
    if len(cells) == 1 and len(words := cells[0].split()) >= _WORDS_OF_A_FOOTNOTE:
        # A heading may give the side of the rows below it.
        is_short = any(direction_of(word, initials=False) < 0 for word in words)
        return not is_short or len(words) > _WORDS_OF_A_HEADING
    # Some brokers mark every holding of a cash account as "Cash", so a name comes first.
    telling = names or kinds or cells
    return (
        any(map(_TOTAL.fullmatch, cells))
        or any(map(_speaks_of_a_total, names + kinds or cells))
        or any(_CASH.fullmatch(cell) for cell in telling)
        or any("money market" in cell for cell in cells)
        or (bool(names) and names[0].upper() in CURRENCIES)
    )


def positions_only(reading: Reading, markets: Iterable[Market]) -> Reading:
    """Return the reading without its rows of cash, its totals and its footnotes."""
    table, naming = reading.table, _naming_columns(reading)
    has_symbol = np.zeros(len(reading.alive), bool)
    for meaning in _symbol_columns(reading):
        has_symbol |= reading.parsed(meaning, lambda cell: bool(parse_position_symbol(cell)))
    describing = reading.numbered("terms", "hint")
    # A spreadsheet's total may sum the strikes too, but it is neither a call nor a put.
    has_kind = np.zeros_like(has_symbol) | (not describing)
    for meaning in describing:
        has_kind |= reading.parsed(
            meaning, lambda cell: bool(cell) and not _TOTAL.match(cell.lower())
        )
    has_strike, passed = np.array(reading.parsed("strike", is_number)), []
    # The underlying itself may be called CASH or COP, or be a currency.
    tickers = {
        name for market in markets for name in (market.origin.underlying, *market.origin.pair[:1])
    }
    for meaning in naming:
        of_options = set(compress(reading.texts(meaning), has_symbol | (has_strike & has_kind)))
        tickers |= {
            symbol.root if (symbol := parse_position_symbol(cell)) else cell for cell in of_options
        }
    tickers = set(map(str.lower, tickers))
    for row in np.flatnonzero(~has_symbol & ~(has_strike & has_kind)).tolist():
        names, kinds, cells = (
            [reading.texts(meaning)[row][:500].lower().strip("-") for meaning in group]
            for group in (naming, describing, table.columns)
        )
        if has_strike[row]:
            if any(map(_TOTAL.fullmatch, cells)):
                passed.append(row)
        elif not reading.texts("quantity")[row] and all(map(is_number, filter(None, cells))):
            passed.append(row)  # It holds sums with no label.
        elif _is_no_position(names, kinds, cells, tickers):
            passed.append(row)
    if not passed:
        return reading
    if len(passed) == len(has_symbol):
        raise InputError("it has only cash and totals, and no position")
    places = first_few(list(map(reading.place, passed)), 6, ", ", " and {} more")
    reading.note("book_passed_over", places=places)
    return reading.of_rows(np.setdiff1d(range(len(has_symbol)), passed))


def names_of(reading: Reading) -> Names:
    """Return what each row names. A row is dropped if its symbols name different options."""
    symbols: list[Symbol | None] = [None] * len(reading.alive)
    for meaning in _symbol_columns(reading):
        pairs = list(zip(symbols, reading.parsed(meaning, parse_position_symbol), strict=True))
        differs = [bool(a and b and _differ(a, b)) for a, b in pairs]
        reading.drop(differs, "is another option than the row's symbol", meaning)
        symbols = [first or second for first, second in pairs]

    def first_of(meanings: list[str]) -> list[str]:
        columns = [reading.parsed(key, lambda cell: cell.upper().strip("-")) for key in meanings]
        return [
            next(filter(None, row), "") for row in zip(*columns, [""] * len(symbols), strict=True)
        ]

    listing = {"symbol", "ticker", "root", "class", "instrument", "security"}
    others = [column for column in _naming_columns(reading) if not column.startswith("symbol")]
    stated = [
        column
        for column in others
        if not listing.intersection(words := words_of(reading.name(column)))
        or {"underlying", "und"}.intersection(words)
    ]
    listed = first_of(
        [*(column for column in others if column not in stated), *_symbol_columns(reading)]
    )
    roots = [symbol.root if symbol else name for symbol, name in zip(symbols, listed, strict=True)]
    return Names(symbols, roots, first_of(stated))


def _differ(one: Symbol, other: Symbol) -> bool:
    is_unpadded = "unpadded OCC" in (one.scheme, other.scheme)
    is_same_strike = one.strike == other.strike or is_unpadded
    return not (one.call == other.call and one.expires_on(other.expiry) and is_same_strike)


def implied_kinds(reading: Reading, names: Names) -> dict[str, Bools]:
    """Return which rows are futures and which are shares, of those that name only a ticker."""
    tickers = names.tickers
    is_bare = np.array(
        [bool(t) and not symbol for t, symbol in zip(tickers, names.symbols, strict=True)]
    )
    if is_bare.any():
        is_bare &= ~is_filled(reading, "strike")
    if not is_bare.any():
        return {}
    is_spelled_out = [bool(_STRIKE_AND_TYPE.search(name)) for name in names.listed]
    reading.drop(is_bare & is_spelled_out, "its option's symbol is of no form that is known")
    is_dated = np.any([is_filled(reading, meaning) for meaning in TERMS], axis=0)
    is_coded = [is_future(a) or is_future(b) for a, b in zip(tickers, names.listed, strict=True)]
    return {"future": is_bare & np.array(is_coded), "share": is_bare & ~is_dated}


def underlying_named(name: str, may_be_future: bool = False) -> str:
    """Return one standard name for all the spellings of an underlying, and for its futures."""
    if len(name) < 16 and (pair := pair_in(name)):
        return "".join(pair)
    if may_be_future and is_future(name):
        name, spec = future_root(name), spec_of("future", future_root(name))
    else:
        name = family_of(name)
        spec = spec_of("option", name) or (spec_of("future", name) if may_be_future else None)
    return (spec and spec.underlying) or name


def names_of_market(quoted: Market) -> set[str]:
    contracts, origin = quoted.curves.contracts, quoted.origin
    return {
        underlying_named(name, bool(contracts) or is_future(name))
        for name in (origin.underlying, "".join(origin.pair), *origin.roots, *contracts)
        if name
    }


def rows_by_market(reading: Reading, markets: Mapping[str, Market]) -> dict[str, Ints]:
    """Return the rows on each market that has some. A row with no market is an error."""
    tickers = names_of(reading).tickers
    known = {name: names_of_market(market) for name, market in markets.items()}

    def market_for(ticker: str) -> str | None:
        """An option on a future goes to that future's market before that of its index."""
        if len(markets) == 1 and not (ticker and any(known.values())):
            return next(iter(markets))
        wanted = {underlying_named(ticker, may_be) for may_be in (False, True)}
        found = [name for name in markets if ticker and known[name] & wanted]
        preferred = ticker, family_of(ticker), future_root(ticker)
        return min(found, key=lambda name: name not in preferred, default=None)

    chosen = {ticker: market_for(ticker) for ticker in set(tickers)}
    if lacking := [row for row, ticker in enumerate(tickers) if chosen[ticker] is None]:
        rows = [
            f"{tickers[row][:20] or 'no underlying'} on {reading.place(row)}" for row in lacking
        ]
        missing, present = (
            first_few(entries, 12, ", ", " and {} more")
            for entries in (rows, sorted(name or "an unnamed underlying" for name in markets))
        )
        raise InputError(f"there is no market for {missing}. There are those of {present}")
    of_row = np.array([chosen[ticker] for ticker in tickers])
    return {name: np.flatnonzero(of_row == name) for name in sorted(set(of_row.tolist()))}


def require_one_underlying(names: Names, kind: NDArray[np.str_], quoted: Market) -> str:
    """Check that the book and the quotes share one underlying, and return its name if known."""
    contracts = quoted.curves.contracts
    on_futures = (kind == "future") | bool(contracts)
    named = set(zip(names.tickers, on_futures.tolist(), strict=True))
    # Beside a symbol, a column of underlyings may hold any text, of which only tickers count.
    stated = set(zip(names.underlying, on_futures.tolist(), strict=True))
    named |= {entry for entry in stated if _TICKER.fullmatch(entry[0])}
    # A future's code counts only if the table of contracts knows it.
    codes = (name for name in set(names.listed) if is_future(name))
    named |= {(name, True) for name in codes if spec_of("future", future_root(name))}
    theirs = names_of_market(quoted)
    ours = {underlying_named(*entry) for entry in named if entry[0] not in ("", *contracts)}
    if contracts and not any(contracts):  # futures that have no name may be any
        ours -= {
            underlying_named(name, True) for name, _ in named if is_future(name) and not theirs
        }
    # A number, such as a vendor's own key, says nothing against a ticker.
    strangers = sorted(name for name in ours - theirs if not name.isdigit())
    if len(ours - theirs) + bool(ours & theirs) > 1:
        listed = ", ".join(name[:20] for name in sorted(ours)[:12])
        raise InputError(
            f"it has positions on {len(ours)} underlyings ({listed}): split it, or give the "
            "command a folder with a market for each"
        )
    if strangers and (known := sorted(name for name in theirs if not name.isdigit())):
        what = "options" if (kind == "vanilla").any() else "positions"
        raise InputError(
            f"it has {what} on {strangers[0][:20]}, but the quotes are on {known[0][:20]}"
        )
    return min(ours or theirs, default="")


def _drop_other_futures(
    reading: Reading, tickers: list[str], maturity: Floats, curves: Curves
) -> None:
    """Drop the rows that name a future but expire where the surface is on another contract."""
    meaning = next(iter(_naming_columns(reading)), "")
    names, contracts = np.array(tickers), np.array(curves.contracts)
    later = np.searchsorted(curves.maturities, maturity * (1 - 1e-9)).clip(max=len(contracts) - 1)
    is_quoted = np.isclose(maturity, curves.maturities[later], rtol=1e-9, atol=0)
    is_across = curves.rolls[later] | ((maturity > curves.maturities[-1]) & curves.rolls.any())
    is_other = (names != contracts[later]) | (is_across & ~is_quoted)
    is_named = np.isin(names, contracts) | np.array(list(map(is_future, tickers)))
    reading.drop(is_named & is_other & (names != ""), "has no quotes for that expiry", meaning)


def drop_off_futures(
    reading: Reading, names: Names, kind: NDArray[np.str_], maturity: Floats, curves: Curves
) -> None:
    """Drop the positions that a surface fitted to options on futures cannot value."""
    reading.drop(kind == "share", "it is of shares, but the quotes are on futures")
    if any(curves.contracts):
        _drop_other_futures(reading, names.tickers, maturity, curves)
    if curves.rolls.any():
        is_later = maturity > curves.maturities[curves.rolls.argmax() - 1]
        reading.drop(
            is_later & np.isin(kind, [*WITH_BARRIERS, *ON_PATHS]),
            "a barrier or a path needs the quotes of its own future alone: see --underlying",
        )
