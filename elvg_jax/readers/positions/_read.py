"""A book of positions, from a table. One bad row refuses it, or the risk would be wrong."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elvg_jax._arrays import Bools, Floats
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_COLUMNS, MAX_POSITIONS, MAX_YEARS
from elvg_jax._text import first_few
from elvg_jax.market._book import Curves
from elvg_jax.market._market import Market
from elvg_jax.pricing._holdings import OPTIONS, Holdings
from elvg_jax.readers._options import Options
from elvg_jax.readers._table_reader import TableReader
from elvg_jax.readers.cells._numbers import is_number
from elvg_jax.readers.cells._symbols import Symbol, is_future, parse_symbol
from elvg_jax.readers.formats._grid import Grid, Verdict
from elvg_jax.readers.formats._sources import only_grid, opened
from elvg_jax.readers.layouts._columns import Choice, Column, mostly
from elvg_jax.readers.layouts._detect import Header, header_of
from elvg_jax.readers.layouts._table import cells_at, table_of_columns
from elvg_jax.readers.layouts._vocabulary import TERMS, squashed
from elvg_jax.readers.positions._payoffs import AMOUNT_OF, ROLES, Payoffs, payoffs_of, role_of
from elvg_jax.readers.positions._terms import (
    direction_of,
    is_filled,
    maturities_of,
    payouts_of,
    quantities_of,
    strikes_of,
    swap_strikes_of,
)
from elvg_jax.readers.quotes._contracts import family_of, types_of

# In order of preference.
_QUANTITIES = (
    "quantity",
    "qty",
    "position",
    "pos",
    "contracts",
    "units",
    "amount",
    "size",
    "shares",
    "notional",
)
_CHOICES = [Choice(f"quantity {n}", "", False, name) for n, name in enumerate(_QUANTITIES)]
_READ = {"strike", "symbol", "is_call", "is_put", "size", "underlying", "contract", *TERMS}


class PositionTable(NamedTuple):
    holdings: Holdings
    rows: list[object]  # the input's own labels
    label_word: str
    notes: tuple[str, ...]


def _judged(rows: Sequence[list[str]]) -> Verdict:
    header = header_of(rows, _CHOICES, matrices=False)
    names = [squashed(name) for name in rows[header.row]] if header.score else []
    meanings = {column.meaning.split()[0] for column in header.columns}
    has_amount = "quantity" in meanings or any(name.endswith("notional") for name in names)
    has_terms = meanings & {"strike", "symbol", "type", "underlying"} or any(
        role_of(name, "", set()) for name in names
    )
    return Verdict(has_amount and bool(has_terms), header.score)


def _meaning_in_book(name: str, known: Column | None, cells: list[str]) -> str:
    """Empty for a column that has no bearing."""
    meaning, distinct = known.meaning if known else "", set(cells)
    amount = AMOUNT_OF.get(squashed(name), "")
    if amount and (amount == "start" or mostly(is_number, cells)):
        return amount
    if meaning.startswith("quantity") or (
        meaning in _READ - {"underlying"} and not role_of(name, "other", distinct)
    ):
        return meaning
    is_named = meaning == "underlying" or squashed(name) in (
        "instrument",
        "security",
        "description",
    )
    # Where shares are many, the options' symbols are not most of their column.
    if is_named and any(map(parse_symbol, distinct)):
        return "symbol"
    return meaning if meaning == "underlying" else role_of(name, meaning, distinct)


def _columns(grid: Grid, header: Header) -> list[Column]:
    """Long and short are found by what a column holds, whatever its name."""
    body, names = grid.rows[header.row + 1 :], grid.rows[header.row]
    known = {column.position: column for column in header.columns}
    columns: list[Column] = []
    for at, name in enumerate(names[:MAX_COLUMNS]):
        own, cells = known.get(at), cells_at(body, at)
        if own and own.side:
            own = None
        if mostly(lambda cell: abs(direction_of(cell)) == 1, cells[:300]):
            meaning = "direction" * all(column.meaning != "direction" for column in columns)
        elif (meaning := _meaning_in_book(name, own, cells)) in ROLES:
            meaning += f" {at}"
        columns += [Column(at, name, meaning, own.rank if own else 0, "")] * bool(meaning)
    best = min((c.meaning for c in columns if c.meaning.startswith("quantity")), default=None)
    if best is None and not any(column.meaning in ("vega", "variance") for column in columns):
        raise InputError("it needs a column of quantity")
    return [
        column._replace(meaning="quantity") if column.meaning == best else column
        for column in columns
        if column.meaning == best or not column.meaning.startswith("quantity")
    ]


def _tickers(reader: TableReader, symbols: list[Symbol | None]) -> list[str]:
    """What each row names as its underlying. An option's symbol comes first."""
    own = zip(
        symbols,
        *(reader.parsed(m, str.upper) for m in ("contract", "underlying", "symbol")),
        strict=True,
    )
    return [
        symbol.root if symbol else contract or stated or ticker
        for symbol, contract, stated, ticker in own
    ]


def _implied_kinds(
    reader: TableReader, symbols: list[Symbol | None], tickers: list[str]
) -> dict[str, Bools]:
    """A row that is only a name is of that thing itself."""
    is_bare = np.array([bool(name) and not own for name, own in zip(tickers, symbols, strict=True)])
    if is_bare.any():
        is_bare &= ~is_filled(reader, "strike")
    if not is_bare.any():
        return {}
    is_dated = np.any([is_filled(reader, meaning) for meaning in TERMS], axis=0)
    return {
        "future": is_bare & np.array(list(map(is_future, tickers))),
        "share": is_bare & ~is_dated,
    }


def _drop_other_futures(reader: TableReader, maturity: Floats, curves: Curves) -> None:
    """A row that names its future must expire where the surface is on that one."""
    meaning = "contract" if reader.has("contract") else "underlying"
    names, contracts = np.array(reader.parsed(meaning, str.upper)), np.array(curves.contracts)
    later = np.searchsorted(curves.maturities, maturity * (1 - 1e-9)).clip(max=len(contracts) - 1)
    is_quoted = np.isclose(maturity, curves.maturities[later], rtol=1e-9, atol=0)
    is_across = curves.rolls[later] | ((maturity > curves.maturities[-1]) & curves.rolls.any())
    is_other = (names != contracts[later]) | (is_across & ~is_quoted)
    is_named = np.isin(names, contracts) | reader.parsed(meaning, is_future)
    reader.drop(is_named & is_other & (names != ""), "has no quotes for that expiry", meaning)


def _require_one_underlying(tickers: list[str], kind: NDArray[np.str_], market: Market) -> None:
    """A future's name does not tell what it is on."""
    contracts, quoted = market.curves.contracts, market.origin.underlying
    own = set(zip(tickers, ((kind == "future") | any(contracts)).tolist(), strict=True))
    names = {family_of(name) for name, may_be in own if not (may_be and is_future(name))}
    names -= {"", *contracts}
    if len(names) > 1:
        listed = ", ".join(name[:20] for name in sorted(names)[:12])
        raise InputError(f"it has options on {len(names)} underlyings ({listed}): split it")
    # A number, such as a vendor's own key, says nothing against a ticker.
    if names and quoted and (name := names.pop()) != quoted and name.isdigit() == quoted.isdigit():
        raise InputError(f"it has options on {name[:20]}, but the quotes are on {quoted[:20]}")


def _styles(reader: TableReader, payoffs: Payoffs, quoted: Market, as_european: bool) -> Bools:
    """Only a plain option takes the style of the quotes."""
    is_silent = (
        np.isnan(payoffs.american) & (payoffs.kind == "vanilla") & quoted.convention.american
    )
    american = is_silent | ((payoffs.american == 1) & np.isin(payoffs.kind, OPTIONS))
    if as_european and american.any():
        reader.notes.append(f"American positions that are valued as European: {american.sum()}.")
    elif is_silent.any():
        reader.notes.append(
            f"Positions that are American because the quotes are: {is_silent.sum()}. A column "
            "style, or --as-european, says otherwise."
        )
    return np.asarray(american & (not as_european))


def _holdings(reader: TableReader, quoted: Market, as_european: bool) -> Holdings:
    curves, symbols = quoted.curves, reader.parsed("symbol", parse_symbol)
    tickers, sides = (
        _tickers(reader, symbols),
        np.array([s.call if s else np.nan for s in symbols], float),
    )
    payoffs = payoffs_of(reader, sides, _implied_kinds(reader, symbols, tickers), curves.spot)
    kind, call = payoffs.kind, payoffs.call
    _require_one_underlying(tickers, kind, quoted)
    if (unsided := np.isin(kind, OPTIONS) & np.isnan(call)).any():
        call = np.where(unsided, types_of(reader, symbols), call)
        reader.drop(unsided & np.isnan(call), "no type says whether it is a call or a put")
    strike, points = strikes_of(reader, symbols, kind), np.ones(len(kind))
    if (is_swap := kind == "variance swap").any():
        vol, points = swap_strikes_of(reader, is_swap)
        strike = np.where(is_swap, vol, strike)
    known = np.where(kind == "share", 0.0, np.nan)
    for name, years in zip(curves.contracts, curves.maturities, strict=False):
        known[(kind == "future") & (np.array(tickers) == name) & bool(name)] = years
    maturity = maturities_of(reader, symbols, known, quoted)
    reader.drop(maturity > MAX_YEARS, f"it is over {MAX_YEARS:g} years away")
    if curves.contracts:
        _drop_off_futures(reader, kind, maturity, curves)
    quantity, american = (
        quantities_of(reader, kind, strike, points),
        _styles(reader, payoffs, quoted, as_european),
    )
    payout, spot = (
        payouts_of(reader, kind == "digital") * points**2,
        np.full(len(kind), curves.spot),
    )
    return Holdings(
        kind,
        strike,
        maturity,
        call == 1,
        american,
        payoffs.lower,
        payoffs.upper,
        payout,
        spot,
        quantity,
    )


def _drop_off_futures(
    reader: TableReader, kind: NDArray[np.str_], maturity: Floats, curves: Curves
) -> None:
    reader.drop(kind == "share", "it is of shares, but the quotes are on futures")
    if any(curves.contracts):
        _drop_other_futures(reader, maturity, curves)
    if curves.rolls.any():
        is_later = maturity > curves.maturities[curves.rolls.argmax() - 1]
        follows_path = np.isin(kind, ["knock-out", "knock-in"])
        reader.drop(
            is_later & follows_path,
            "a barrier needs the quotes of its own future alone: choose those with --underlying",
        )


def _table(reader: TableReader, quoted: Market, as_european: bool) -> PositionTable:
    if not 0 < len(reader.alive) <= MAX_POSITIONS:
        raise InputError(f"it has {len(reader.alive)} rows, and must have 1 to {MAX_POSITIONS}")
    reader.drop(reader.table.misshapen, "has more cells than the header")
    holdings = _holdings(reader, quoted, as_european)
    if reader.reasons:
        row, others = min(reader.reasons), len(reader.reasons) - 1
        more = f" ({others} more rows are bad too)" if others else ""
        raise InputError(f"on {reader.place(row)}, {reader.reasons[row]}{more}")
    if (fresh := (holdings.kind == "future") & np.isnan(holdings.strike)).any():
        holdings.strike[fresh] = quoted.forward(holdings.maturity[fresh])
        reader.notes.append(
            f"Futures with no entry price, which are worth nothing today: {fresh.sum()}."
        )
    if unread := [repr(name[:30]) for name, cells in reader.table.unread if name and any(cells)]:
        reader.notes.append(
            "The positions' columns that are not read: "
            + first_few(unread, 12, ", ", " and {} more")
            + "."
        )
    return PositionTable(
        holdings, reader.table.labels, reader.table.label_word, tuple(reader.notes)
    )


def position_table(
    source: object, options: Options, quoted: Market, as_european: bool = False
) -> PositionTable:
    """`options` and `quoted` are those of the quotes that the positions are valued on."""
    name, content = opened(source, "positions")
    try:
        needs = (
            "columns of quantity, strike, type and expiry or maturity. "
            "An option's symbol serves for the last three"
        )
        grid = only_grid(content, _judged, "positions", needs)
        header = header_of(grid.rows, _CHOICES, matrices=False)
        table = table_of_columns(grid, header.row, _columns(grid, header))
        for meaning, rival in table.rivals.items():
            raise InputError(f"both {table.names[meaning]!r} and {rival!r} could be the {meaning}")
        return _table(TableReader(table, options._replace(columns=())), quoted, as_european)
    except InputError as error:
        raise InputError(f"cannot use the positions in {name}: {error}") from None
