"""A book of European options, from a file. One bad row refuses it, or the risk would be wrong."""

import datetime as dt
from typing import NamedTuple

import numpy as np
from jax import Array

from elvg_jax._arrays import Bools, Floats
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_POSITIONS, MAX_YEARS
from elvg_jax.market._book import Curves
from elvg_jax.market._exchanges import CRYPTO, WEEKDAYS, calendar_of
from elvg_jax.market._market import Market
from elvg_jax.pricing._surface import Surface, model_of
from elvg_jax.readers._durations import years_in
from elvg_jax.readers._options import Options
from elvg_jax.readers._table_reader import TableReader
from elvg_jax.readers.cells import _dates as dates
from elvg_jax.readers.cells._symbols import Symbol, is_future, parse_symbol
from elvg_jax.readers.formats._grid import Grid, Verdict
from elvg_jax.readers.formats._sources import only_grid, opened
from elvg_jax.readers.layouts._columns import Choice, Column, mostly
from elvg_jax.readers.layouts._detect import Header, header_of
from elvg_jax.readers.layouts._table import cells_at, table_of_columns
from elvg_jax.readers.layouts._vocabulary import TERMS
from elvg_jax.readers.quotes._contracts import family_of, types_of
from elvg_jax.readers.quotes._expiries import settlement_of

# In order of preference.
_QUANTITIES = ("quantity", "qty", "position", "pos", "contracts", "units", "amount", "size")
_CHOICES = [Choice(f"quantity {n}", "", False, name) for n, name in enumerate(_QUANTITIES)]
_DIRECTIONS = {
    **dict.fromkeys(["long", "buy", "bought", "l", "b"], 1.0),
    **dict.fromkeys(["short", "sell", "sold", "s"], -1.0),
}
_READ = {"strike", "symbol", "type", "is_call", "is_put", "size", "underlying", "contract", *TERMS}
_LARGEST = 1e15


class Positions(NamedTuple):
    """One entry a row."""

    strike: Floats
    maturity: Floats
    call: Bools
    quantity: Floats  # in units of the underlying; negative if short
    notes: tuple[str, ...]

    def prices(self, surface: Surface) -> Array:
        return surface.price(self.strike, self.maturity, self.call)

    def value(self, surface: Surface) -> Array:
        return self.prices(surface) @ self.quantity

    def notes_on(self, surface: Surface) -> tuple[str, ...]:
        counts = {
            "after the last quotes, on extrapolated vols": self.maturity
            > float(surface.maturities[-1]),
            "on no quoted future, at interpolated prices": model_of(surface).is_interpolated(
                self.maturity
            ),
        }
        more = (
            f"Positions that expire {how}: {own.sum()}." for how, own in counts.items() if own.any()
        )
        return *self.notes, *more


def _judged(rows: list[list[str]]) -> Verdict:
    header = header_of(rows, _CHOICES)
    meanings = {column.meaning.split()[0] for column in header.columns}
    return Verdict("quantity" in meanings and bool(meanings & {"strike", "symbol"}), header.score)


def _direction_of(cell: str) -> float:
    return _DIRECTIONS.get(cell.lower(), np.nan)


def _columns(grid: Grid, header: Header) -> list[Column]:
    """Long and short are found by what a column holds, whatever its name."""
    body, names = grid.rows[header.row + 1 :], grid.rows[header.row]
    directions = [
        Column(i, name, "direction", 0, "")
        for i, name in enumerate(names)
        if mostly(lambda cell: abs(_direction_of(cell)) == 1, cells_at(body[:300], i))
    ]
    taken = {column.position for column in directions}
    columns = [column for column in header.columns if column.position not in taken]
    amounts = sorted(
        (c for c in columns if c.meaning.startswith("quantity")), key=lambda c: c.meaning
    )
    if not amounts:
        raise InputError("it needs a column of quantity")
    read = [c for c in columns if c.meaning in _READ and not c.side]
    same = [c._replace(meaning="quantity") for c in amounts if c.meaning == amounts[0].meaning]
    return [*read, *same, *directions[:1]]


def _quantities(reader: TableReader) -> Floats:
    quantity = reader.numbers("quantity")
    reader.drop(~(np.abs(quantity) < _LARGEST), "is not a number below 1e15", "quantity")
    if reader.has("direction"):
        sign = np.array(reader.parsed("direction", _direction_of))
        reader.drop(np.isnan(sign), "is neither long nor short", "direction")
        reader.drop((sign > 0) & (quantity < 0), "is negative, but the row is long", "quantity")
        quantity = sign * np.abs(quantity)
    if not reader.has("size"):
        return quantity
    size = reader.positive_numbers("size")
    reader.drop(size >= _LARGEST, "is not a number below 1e15", "size")
    reader.notes.append(f"Quantities are multiplied by {reader.table.names['size']!r}.")
    return quantity * np.where(reader.alive, size, np.nan)


def _years_to(end: dt.datetime, symbol: Symbol | None, quoted: Market) -> float:
    """An option that expires on a quoted day takes that maturity, to the hour."""
    if quoted.dates is None:
        raise InputError("it has dates, but the quotes have none: give it a maturity in years")
    settled = settlement_of(end, symbol.root if symbol else "", False, WEEKDAYS)
    days = end.date(), settled.date()
    terms = [j for j, own in enumerate(quoted.origin.expiries) if own and own.date() in days]
    # An expiry on a holiday settles the day before.
    if not terms and quoted.origin.exchange not in ("", CRYPTO):
        session = calendar_of(quoted.origin.exchange).session(end.date()).open.date()
        terms = [j for j, own in enumerate(quoted.origin.expiries) if own and own.date() == session]
    if not terms:
        is_morning = quoted.dates.timed and settled.hour < 12
        return float(quoted.dates.years(quoted.dates.wall(settled if is_morning else end)))
    return float(quoted.curves.maturities[terms[0 if settled.hour < 12 else -1]])


def _maturities(reader: TableReader, symbols: list[Symbol | None], quoted: Market) -> Floats:
    present = [meaning for meaning in TERMS if reader.has(meaning)]
    dated = next(
        (m for m in present if m != "days" and mostly(dates.is_date, reader.sample(m))), None
    )
    counted = [meaning for meaning in present if meaning != dated]
    if counted and not (any(quoted.origin.expiries) and (dated or any(symbols))):
        return years_in(reader, counted[0])
    if not dated and not any(symbols):
        raise InputError("it needs a column of expiry, maturity, days or tenor")
    cells, day_first = reader.cells(dated or ""), reader.options.day_first
    if day_first is None:
        day_first = dates.day_comes_first(cells, "write the dates as YYYY-MM-DD")

    def years(cell: str, symbol: Symbol | None) -> float:
        end = dates.parse_date(cell, day_first) if cell else symbol and symbol.expiry
        return _years_to(end, symbol, quoted) if end else np.nan

    known = {pair: years(*pair) for pair in set(zip(cells, symbols, strict=True))}
    maturity = np.array([known[pair] for pair in zip(cells, symbols, strict=True)])
    reader.drop(np.isnan(maturity), "gives no date", dated or "symbol")
    reader.drop(maturity <= 0, "has expired", dated or "symbol")
    return maturity


def _strikes(reader: TableReader, symbols: list[Symbol | None]) -> Floats:
    if "%" in reader.table.names.get("strike", "") + "".join(reader.cells("strike")):
        raise InputError("its strikes are percentages: give them in the underlying's currency")
    in_symbols = np.array([symbol.strike if symbol else np.nan for symbol in symbols])
    strike = np.where(np.isnan(in_symbols), reader.numbers("strike"), in_symbols)
    reader.drop(~(strike > 0), "gives no positive strike", "strike")
    return strike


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


def _require_one_underlying(
    reader: TableReader, symbols: list[Symbol | None], market: Market
) -> None:
    names, quoted = (
        {family_of(symbol.root) for symbol in symbols if symbol},
        market.origin.underlying,
    )
    names = (names or {family_of(cell.upper()) for cell in reader.cells("underlying")}) - {""}
    if any(market.curves.contracts):
        names = {name for name in names - {*market.curves.contracts} if not is_future(name)}
    if len(names) > 1:
        listed = ", ".join(name[:20] for name in sorted(names)[:12])
        raise InputError(f"it has options on {len(names)} underlyings ({listed}): split it")
    # A number, such as a vendor's own key, says nothing against a ticker.
    if names and quoted and (name := names.pop()) != quoted and name.isdigit() == quoted.isdigit():
        raise InputError(f"it has options on {name[:20]}, but the quotes are on {quoted[:20]}")


def _positions(reader: TableReader, quoted: Market) -> Positions:
    if not 0 < len(reader.alive) <= MAX_POSITIONS:
        raise InputError(f"it has {len(reader.alive)} rows, and must have 1 to {MAX_POSITIONS}")
    reader.drop(reader.table.misshapen, "has more cells than the header")
    symbols = reader.parsed("symbol", parse_symbol)
    _require_one_underlying(reader, symbols, quoted)
    call = types_of(reader, symbols)
    reader.drop(np.isnan(call), "no type says whether it is a call or a put")
    strike, maturity = _strikes(reader, symbols), _maturities(reader, symbols, quoted)
    reader.drop(maturity > MAX_YEARS, f"it is over {MAX_YEARS:g} years away")
    if any(quoted.curves.contracts):
        _drop_other_futures(reader, maturity, quoted.curves)
    quantity = _quantities(reader)
    if reader.reasons:
        row, others = min(reader.reasons), len(reader.reasons) - 1
        more = f" ({others} more rows are bad too)" if others else ""
        raise InputError(f"on {reader.place(row)}, {reader.reasons[row]}{more}")
    return Positions(strike, maturity, call == 1, quantity, tuple(reader.notes))


def read_positions(source: object, options: Options, quoted: Market) -> Positions:
    """`options` and `quoted` are those of the quotes that the positions are valued on."""
    name, content = opened(source, "positions")
    try:
        needs = (
            "columns of quantity, strike, type and expiry or maturity. "
            "An option's symbol serves for the last three"
        )
        grid = only_grid(content, _judged, "positions", needs)
        header = header_of(grid.rows, _CHOICES)
        table = table_of_columns(grid, header.row, _columns(grid, header))
        for meaning, rival in table.rivals.items():
            raise InputError(f"both {table.names[meaning]!r} and {rival!r} could be the {meaning}")
        return _positions(TableReader(table, options._replace(columns=())), quoted)
    except InputError as error:
        raise InputError(f"cannot use the positions in {name}: {error}") from None
