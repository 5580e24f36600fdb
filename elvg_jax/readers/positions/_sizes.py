"""Find how many units of the underlying each position holds, from its side, size and currency."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elvg_jax._arrays import Bools, Floats
from elvg_jax._text import figure
from elvg_jax.market._market import Market
from elvg_jax.market.contracts._exchanges import CRYPTO, US
from elvg_jax.market.contracts._specs import ANY_US_OPTION, ContractSpec, spec_of
from elvg_jax.market.contracts._tickers import family_of, future_root, is_adjusted, is_future
from elvg_jax.pricing._holdings import NOTES, TOUCHES
from elvg_jax.readers._reading import Reading
from elvg_jax.readers._vocabulary import WORDS
from elvg_jax.readers.apply._contracts import listing_of
from elvg_jax.readers.cells._deltas import pair_in
from elvg_jax.readers.cells._symbols import Symbol
from elvg_jax.readers.positions._rows import Names, underlying_named
from elvg_jax.readers.positions._terms import LARGEST, LEAST_VOL, given, is_filled
from elvg_jax.readers.positions._words import QUANTITIES, direction_of, meaning_and_currency


class Currencies(NamedTuple):
    """The currencies of a book. Each is empty if it is not known."""

    foreign: str  # the underlying, in FX
    domestic: str  # that of the strikes and of every value


class Sizes(NamedTuple):
    """Each position's quantity as the file writes it, and the multiplier that applies to it."""

    written: Floats  # negative for a short position
    multiplier: Floats
    is_signed: bool  # whether the file shows that it tells long from short


def _signed(reading: Reading, quantity: Floats) -> Floats:
    reading.drop(~(np.abs(quantity) < LARGEST), "is not a number below 1e15", "quantity")
    sign = np.full(len(quantity), np.nan)
    for meaning in (columns := list(filter(reading.has, reading.numbered("direction")))):
        stated_sign = np.array(reading.parsed(meaning, direction_of))
        reading.drop(
            np.isnan(stated_sign) & is_filled(reading, meaning),
            "is neither long nor short",
            meaning,
        )
        reading.drop(stated_sign * sign < 0, "contradicts the row's other side", meaning)
        sign = np.where(np.isnan(stated_sign), sign, stated_sign)
    if not columns:
        return quantity
    reading.drop(np.isnan(sign) & (quantity > 0), "is neither long nor short", columns[0])
    reading.drop((sign > 0) & (quantity < 0), "is negative, but the row is long", "quantity")
    return np.where(np.isnan(sign), quantity, sign * np.abs(quantity))


def _written(reading: Reading, is_swap: Bools, vol: Floats, points: Floats) -> Floats:
    """Return the signed quantities, which for variance swaps are their variance notionals.

    A swap's strike is `vol`, and the file writes it as `points` times that.
    """
    quantity = reading.numbers("quantity")
    if is_swap.any():
        vega, variance = (given(reading, meaning, is_swap) for meaning in ("vega", "variance"))
        of_vega = 100 * vega / (2 * np.where(vol > LEAST_VOL, vol, np.nan) * points**2)
        stated = ~np.isnan(notional := np.where(np.isnan(variance), of_vega, variance))
        quantity = np.where(stated & ~is_filled(reading, "quantity"), 1.0, quantity)
        reading.drop(
            stated & (np.abs(quantity) != 1), "must be 1, -1 or empty beside a notional", "quantity"
        )
        quantity *= np.where(stated, notional, 1.0)
    return _signed(reading, quantity)


def _option_spec(name: str, exchange: str) -> ContractSpec | None:
    """Return the specification of the options on `name`, if it is known.

    The exchange matters because a US stock may have the same name as another country's index.
    """
    if is_future(name):
        return spec_of("future", future_root(name))
    spec = spec_of("option", family_of(name))
    if exchange == US and not (spec and spec.currency == "USD"):
        return spec_of("option", ANY_US_OPTION)
    return spec


def _spec_of(symbol: Symbol | None, name: str, kind: str, quoted: Market) -> ContractSpec | None:
    quoted_spec = quoted.origin.spec
    if quoted_spec and name in quoted_spec.names and not is_adjusted(name) and kind != "future":
        return quoted_spec
    if kind == "future":
        return spec_of("future", future_root(name)) if is_future(name) else None
    if symbol is None:
        return _option_spec(name, quoted.origin.exchange)
    exchange = listing_of(symbol, family_of(name))[0]
    # Exchanges whose symbols name the quote currency list other sizes than a whole coin.
    if (exchange == CRYPTO and not name.isalpha()) or is_adjusted(name):
        return None
    return _option_spec(name, quoted.origin.exchange or exchange if exchange == US else exchange)


def _multipliers(reading: Reading, names: Names, kind: NDArray[np.str_], quoted: Market) -> Floats:
    """Return the file's multipliers, or else those of the listed contracts that it counts."""
    is_stated, has_contracts = (
        is_filled(reading, "size"),
        ~np.isin(kind, ["share", "variance swap", *NOTES, *TOUCHES]),
    )
    stated = given(reading, "size", is_stated)
    reading.drop(is_stated & ~(stated > 0), "is not a positive number below 1e15", "size")
    if is_stated.any():
        reading.note("book_multiplier", name=reading.name("size"))
    counts = next(
        (meaning for meaning in QUANTITIES if meaning in reading.layout.headers[0].columns),
        "notional",
    )
    if counts in ("units", "shares", "notional") and not is_stated.any():
        return np.ones(len(kind))

    rows = list(zip(names.symbols, names.listed, names.tickers, kind.tolist(), strict=True))
    known = {row: _listed(*row, counts, quoted) for row in set(rows)}
    is_listed, is_unclear, listed = map(np.array, zip(*map(known.__getitem__, rows), strict=True))
    wanted, column = has_contracts & ~is_stated, reading.name("quantity")
    reading.drop(
        wanted & is_listed & np.isnan(listed),
        "it is of contracts whose size is not known: add a column multiplier",
    )
    reading.drop(
        wanted & is_unclear,
        "may count contracts or units of the underlying: add a column multiplier, or give "
        f"--column 'contracts={column}' or 'units={column}' (columns= in Python)",
        "quantity",
    )
    if is_stated[has_contracts].any():
        reading.drop(wanted & ~is_listed, "is not a positive number below 1e15", "size")
    sizes = " or ".join(map(figure, np.unique(listed[by_table := wanted & is_listed])))
    reading.note_count("book_listed", by_table, sizes=sizes)
    reading.note_count("book_units", wanted & ~is_listed)
    return np.select([is_stated, by_table], [stated, listed], 1.0)


def _listed(
    symbol: Symbol | None, listed: str, ticker: str, kind: str, counts: str, quoted: Market
) -> tuple[bool, bool, float]:
    """Return whether the quantity counts contracts, whether that is unclear, and their size."""
    name = listed or ticker or quoted.origin.underlying or next(iter(quoted.curves.contracts), "")
    spec = _spec_of(symbol, name, kind, quoted)
    # SPXW is a class of listed options, but SPX may be the underlying of any contract.
    is_class = listed.isalpha() and family_of(listed) != listed
    is_listed = bool(symbol) or counts == "contracts" or is_future(listed) or is_class
    is_unclear = bool(listed) and not is_listed and kind == "vanilla" and not pair_in(listed)
    return is_listed, is_unclear, spec.multiplier if spec else np.nan


def sizes_of(
    reading: Reading,
    names: Names,
    kind: NDArray[np.str_],
    swaps: tuple[Floats, Floats],
    quoted: Market,
) -> Sizes:
    """Return the quantities and multipliers. `swaps` is the result of `swap_strikes_of`."""
    written = _written(reading, kind == "variance swap", *swaps)
    is_signed = bool((written < 0).any()) or reading.has(*reading.numbered("direction"))
    return Sizes(written, _multipliers(reading, names, kind, quoted), is_signed)


def currencies_of(names: Names, underlying: str, quoted: Market) -> Currencies:
    if pair := quoted.origin.pair or pair_in(underlying):
        return Currencies(*pair)
    symbol = next(filter(None, names.symbols), None)
    exchange = quoted.origin.exchange or (listing_of(symbol, underlying)[0] if symbol else "")
    spec = _option_spec(underlying_named(underlying), exchange)
    return Currencies("", spec.currency if spec else "")


def _currency_of(reading: Reading, amount: str, currencies: Currencies) -> NDArray[np.str_]:
    """Return an amount's currency, from its column of currencies, its cell or its header."""
    in_header = meaning_and_currency(reading.name(amount))[1]

    def of_sign(cell: str) -> str:
        signs = WORDS["book"]["currency_signs"]
        codes: list[str] = next(
            (signs[sign].split() for sign in signs if sign in cell), [in_header]
        )
        return next((code for code in codes if code in currencies), codes[0])

    meaning = "notional_currency" if amount == "quantity" else "payout_currency"
    stated, signed = (
        np.array(reading.parsed(*way)) for way in ((meaning, str.upper), (amount, of_sign))
    )
    signed = np.where(signed == "", of_sign(reading.name(amount)), signed)
    differs = (stated != "") & (signed != "") & (stated != signed)
    reading.drop(differs, "is not the currency that the amount shows", meaning)
    return np.where(stated == "", signed, stated)


def in_units(
    reading: Reading, kind: NDArray[np.str_], strike: Floats, currencies: Currencies, quoted: Market
) -> tuple[Floats, Bools]:
    """Return the factors from notionals to units of the underlying, and which digitals pay units.

    A digital with no payout pays its notional.
    """
    notional, payout = (
        _currency_of(reading, amount, currencies) for amount in ("quantity", "payout")
    )
    is_digital, is_swap = (
        np.isin(kind, ["digital", *TOUCHES]),
        np.isin(kind, ["variance swap", *NOTES]),
    )
    reading.drop(
        is_digital & (notional != "") & is_filled(reading, "payout") & (notional != payout),
        "it has a notional in money and a payout too: give the payout's currency, and a quantity",
    )
    paid = np.where(
        is_digital & (payout != ""), payout, np.where(is_digital | is_swap, notional, "")
    )
    is_cash = (paid == "") | (paid == currencies.domestic)
    # Quotes by delta may be of FX, where the one currency that is paid could be either.
    if not currencies.domestic and len(set(paid) - {""}) == 1 and not quoted.is_by_delta:
        is_cash[:] = True
    is_foreign = (kind == "digital") & (paid == currencies.foreign) & ~is_cash
    known = " or ".join(filter(None, currencies)) or "known to be the quotes': add a column pair"
    reading.drop(~is_cash & ~is_foreign, f"it pays a currency that is not {known}")

    is_money = (notional != "") & ~is_digital & ~is_swap & (notional != currencies.foreign)
    at_strike = (
        is_money & bool(currencies.foreign) & (notional == currencies.domestic) & (strike > 0)
    )
    reading.drop(
        is_money & ~at_strike,
        "is an amount of money, which only the strike of a named currency pair turns into units: "
        "give it in units of the underlying",
        "quantity",
    )
    reading.note_count(
        "book_notionals", at_strike, domestic=currencies.domestic, foreign=currencies.foreign
    )
    return 1 / np.where(at_strike, strike, 1.0), is_foreign
