"""Each position's numbers: how much is held, its strike and its maturity."""

import datetime as dt
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from elvg_jax._arrays import Bools, Floats
from elvg_jax._errors import InputError
from elvg_jax.market._exchanges import CRYPTO, WEEKDAYS, calendar_of
from elvg_jax.market._market import Market
from elvg_jax.readers._durations import years_in
from elvg_jax.readers._table_reader import TableReader
from elvg_jax.readers.cells import _dates as dates
from elvg_jax.readers.cells._symbols import Symbol
from elvg_jax.readers.layouts._columns import mostly
from elvg_jax.readers.layouts._vocabulary import TERMS
from elvg_jax.readers.quotes._expiries import settlement_of

_DIRECTIONS = {
    **dict.fromkeys(["long", "buy", "bought", "l", "b"], 1.0),
    **dict.fromkeys(["short", "sell", "sold", "s"], -1.0),
}
_LARGEST, _LEAST_VOL = 1e15, 1e-6
_MOST_DECIMAL_VOL = 3.0  # a swap's strike above this is in vol points


def direction_of(cell: str) -> float:
    return _DIRECTIONS.get(cell.lower(), np.nan)


def is_filled(reader: TableReader, meaning: str) -> Bools:
    return np.array(reader.parsed(meaning, lambda cell: bool(cell.strip("-"))))


def _given(reader: TableReader, meaning: str, wanted: Bools) -> Floats:
    """NaN where it is left empty, or not `wanted`."""
    if not (reader.has(meaning) and wanted.any()):
        return np.full(len(wanted), np.nan)
    values = reader.numbers(meaning)
    values = np.where(np.abs(values) < _LARGEST, values, np.nan)
    is_bad = wanted & is_filled(reader, meaning) & np.isnan(values)
    reader.drop(is_bad, "is not a number below 1e15", meaning)
    return np.where(wanted, values, np.nan)


def _signed(reader: TableReader, quantity: Floats) -> Floats:
    reader.drop(~(np.abs(quantity) < _LARGEST), "is not a number below 1e15", "quantity")
    if not reader.has("direction"):
        return quantity
    sign = np.array(reader.parsed("direction", direction_of))
    reader.drop(np.isnan(sign), "is neither long nor short", "direction")
    reader.drop((sign > 0) & (quantity < 0), "is negative, but the row is long", "quantity")
    return np.asarray(sign * np.abs(quantity))


def quantities_of(
    reader: TableReader, kind: NDArray[np.str_], vol: Floats, points: Floats
) -> Floats:
    """A swap's is its variance notional. Its strike is `vol`, written as `points` times that."""
    quantity, is_swap = reader.numbers("quantity"), kind == "variance swap"
    if is_swap.any():
        vega, variance = (_given(reader, meaning, is_swap) for meaning in ("vega", "variance"))
        notional = np.where(
            np.isnan(variance),
            100 * vega / (2 * np.where(vol > _LEAST_VOL, vol, np.nan) * points**2),
            variance,
        )
        stated = ~np.isnan(notional)
        quantity = np.where(stated & ~is_filled(reader, "quantity"), 1.0, quantity)
        reader.drop(
            stated & (np.abs(quantity) != 1), "must be 1, -1 or empty beside a notional", "quantity"
        )
        quantity *= np.where(stated, notional, 1.0)
    quantity = _signed(reader, quantity)
    if not reader.has("size"):
        return quantity
    needs_none = np.isin(kind, ["share", "variance swap"]) & ~is_filled(reader, "size")
    size = np.where(needs_none, 1.0, reader.numbers("size"))
    reader.drop(~((size > 0) & (size < _LARGEST)), "is not a positive number below 1e15", "size")
    reader.notes.append(f"Quantities are multiplied by {reader.table.names['size']!r}.")
    return quantity * np.where(reader.alive, size, np.nan)


def payouts_of(reader: TableReader, is_digital: Bools) -> Floats:
    """One for all that are not digitals."""
    payout = _given(reader, "payout", reader.alive)
    reader.drop(
        ~is_digital & (np.abs(payout) > 0),
        "is only for a digital, and the row's type says none",
        "payout",
    )
    reader.drop(
        is_digital & (payout <= 0),
        "is not positive",
        "payout",
    )
    if (silent := is_digital & np.isnan(payout)).any():
        reader.notes.append(f"Digitals that pay 1 in cash, since no payout says: {silent.sum()}.")
    return np.where(is_digital & ~silent, payout, 1.0)


def strikes_of(reader: TableReader, symbols: list[Symbol | None], kind: NDArray[np.str_]) -> Floats:
    """NaN for a future that has no price of entry."""
    needs_one, in_symbols = (
        ~np.isin(kind, ["share", "future", "variance swap"]),
        np.array([symbol.strike if symbol else np.nan for symbol in symbols]),
    )
    cells = compress(reader.cells("strike"), (kind != "variance swap").tolist())
    if "%" in reader.table.names.get("strike", "") * bool(needs_one.any()) + "".join(cells):
        raise InputError("its strikes are percentages: give them in the underlying's currency")
    strike = np.where(
        np.isnan(in_symbols),
        _given(
            reader, "strike", np.isnan(in_symbols) & (kind != "variance swap") & (kind != "share")
        ),
        in_symbols,
    )
    is_linear = np.isin(kind, ["future", "forward"])
    strike = np.where(is_linear & ~(np.abs(strike) > 0), _given(reader, "entry", is_linear), strike)
    reader.drop((needs_one & ~(strike > 0)) | (strike < 0), "gives no positive strike", "strike")
    if (is_share := kind == "share").any():
        reader.drop(
            is_share & (reader.numbers("strike") > 0),
            "is a strike, but the row is of shares",
            "strike",
        )
    return strike


def swap_strikes_of(reader: TableReader, is_swap: Bools) -> tuple[Floats, Floats]:
    """As vols, and 100 for those that are written in vol points."""
    variance, vol, plain = (
        _given(reader, m, is_swap) for m in ("variance_strike", "vol_strike", "strike")
    )
    vol = np.select([variance > 0, vol > 0], [np.abs(variance) ** 0.5, vol], plain)
    reader.drop(is_swap & ~(vol > _LEAST_VOL), "gives the swap no positive strike", "strike")
    reader.drop(
        is_swap & is_filled(reader, "start"), "cannot be used: a swap must start today", "start"
    )
    points = np.where(vol > _MOST_DECIMAL_VOL, 100.0, 1.0)
    for scale, unit in ((1, "decimals, as in 0.2²"), (100, "vol points, as in 20²")):
        if (own := is_swap & (points == scale)).any():
            reader.notes.append(
                f"Variance swaps that start today, with variance counted in {unit}: {own.sum()}."
            )
    return vol / points, points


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
    """Of the rows that are alive."""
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


def maturities_of(
    reader: TableReader, symbols: list[Symbol | None], known: Floats, quoted: Market
) -> Floats:
    """Rows whose maturity is `known` are spared the checks of the others'."""
    if not (rest := np.isnan(known) & reader.alive).any():
        return known
    if rest.all():
        return _maturities(reader, symbols, quoted)
    rows = np.flatnonzero(rest).tolist()
    part, maturity = TableReader(reader.table.only(rows), reader.options), known.copy()
    maturity[rows] = _maturities(part, [symbols[row] for row in rows], quoted)
    reader.reasons |= {rows[row]: reason for row, reason in part.reasons.items()}
    reader.notes += part.notes
    reader.alive[rows] = part.alive
    return maturity
