"""Read each row's strike, type, bid and ask, in the units that the layout gives."""

import numpy as np

from elvg_jax._arrays import Bools, Floats
from elvg_jax._errors import InputError
from elvg_jax.market._chain import Chain, Kind
from elvg_jax.market._layout import Layout
from elvg_jax.market._vol_table import MAX_VOL
from elvg_jax.market.forwards._forwards import settled_curves
from elvg_jax.market.forwards._parity import pairs_of
from elvg_jax.readers._reading import Reading
from elvg_jax.readers._vocabulary import FLAGS, SIDES, STRIKES, says_percent, side_named
from elvg_jax.readers.apply._levels import Levels
from elvg_jax.readers.cells._numbers import mostly
from elvg_jax.readers.cells._symbols import Symbol

# Each value of `Layout.quotes` maps to its bid and ask columns. The preferred ones come first.
SOURCES = {
    "bid and ask": ("bid", "ask"),
    "bid_vol and ask_vol": ("bid_vol", "ask_vol"),
    "vol": ("vol", "vol"),
    "price": ("price", "price"),
}
PLACEHOLDER_VOL, _COIN_ROUNDS = 1e-4, 6
# Where Yahoo's bisection has no price to work on, it stops at one of these.
_YAHOO_PLACEHOLDERS = 1e-5 + (1 - 1e-5) / 2.0 ** np.arange(1, 12)


def side_of(cell: str) -> float:
    """Return 1 for a call, 0 for a put, and otherwise NaN."""
    if cell in ("1", "-1"):
        return float(cell == "1")
    word = cell.lower().rstrip(".").removesuffix(" option")
    return float(SIDES[word] == "call") if word in SIDES else np.nan


def type_column(reading: Reading) -> str:
    return next(filter(reading.has, ("type", "is_call", "is_put")), "")


def stated_types(reading: Reading, among_words: bool = False) -> Floats:
    """Return each row's stated type: 1 for a call, 0 for a put, and otherwise NaN.

    `among_words` also accepts text such as EQUITY CALL, which in a book could be another payoff.
    """
    if (meaning := type_column(reading)) in ("is_call", "is_put"):
        said = np.array(reading.parsed(meaning, lambda cell: FLAGS.get(cell.lower(), np.nan)))
        return said if meaning == "is_call" else 1 - said
    words = dict(zip(reading.layout.type_words, (1.0, 0.0), strict=False))

    def side(cell: str) -> float:
        return words.get(cell, side_of(side_named(cell if among_words else "") or cell))

    return np.array(reading.parsed(meaning, side))


def written_strikes(reading: Reading, symbols: list[Symbol | None]) -> tuple[Floats, str]:
    """Return the strikes or moneyness before any change of unit, and which of those they are."""
    present = list(filter(reading.has, STRIKES))
    meaning = next(filter(reading.layout.trusts, present), next(iter(present), ""))
    if not meaning or (meaning != "strike" and any(symbols)):
        in_symbols = np.array([symbol.strike if symbol else np.nan for symbol in symbols])
        reading.drop(~(in_symbols > 0), "gives no strike", "symbol")
        return in_symbols, "strike"
    if meaning == "log_moneyness":
        values = reading.numbers(meaning)
        reading.drop(~(np.abs(values) < 100), "is not a number", meaning)
        return np.exp(np.where(reading.alive, values, np.nan)), "forward_moneyness"
    is_share = says_percent(reading.name(meaning)) or mostly(says_percent, reading.sample(meaning))
    return reading.positive_numbers(
        meaning
    ), "moneyness" if is_share and meaning == "strike" else meaning


def _strikes(reading: Reading, written: tuple[Floats, str], levels: Levels) -> Floats:
    values, meaning = written[0] / reading.layout.strike_divisor, written[1]
    if meaning == "strike" and not reading.layout.moneyness:
        return values
    of_forward = meaning == "forward_moneyness" or np.isnan(levels.spot) or levels.given.contracts
    base = levels.forwards()[levels.maturity_index] if of_forward else levels.spot
    if np.isnan(base).all():
        raise InputError(
            "its strikes are moneyness, but it has no spot or forward: give --spot or spot="
        )
    reading.note("moneyness", base="forward" if of_forward else "spot")
    reading.drop(np.isnan(values * base), "has no forward for its moneyness")
    return values * base


def _from_coin(reading: Reading, chain: Chain, levels: Levels) -> Chain:
    """Convert prices quoted in a cryptocurrency to the currency of the strikes.

    Such a price is the undiscounted price over the forward. The forward comes from put-call parity
    on the converted prices, so the two are iterated.
    """
    discounts = np.exp(-levels.given.rate * levels.maturities)
    forwards = np.nan_to_num(levels.forwards(), nan=np.median(chain.strike[reading.alive]))
    for _ in range(_COIN_ROUNDS):
        scale = (forwards * discounts)[levels.maturity_index]
        priced = chain._replace(bid=chain.bid * scale, ask=chain.ask * scale)
        pairs = pairs_of(priced.only(reading.alive), len(forwards))
        forwards = settled_curves(levels.maturities, levels.given, pairs).curves.forwards
    return priced


def are_vols(layout: Layout) -> bool:
    is_named = layout.quotes in ("vol", "bid_vol and ask_vol")
    return layout.quoted_as == "vols" if layout.quoted_as else is_named


def mid_of(bid: Floats, ask: Floats) -> Floats:
    return np.where((bid > 0) & (ask > 0), (bid + ask) / 2, np.nan)


def chain_of(
    reading: Reading, symbols: list[Symbol | None], written: tuple[Floats, str], levels: Levels
) -> tuple[Chain, Kind]:
    """Return the chain and the kind of its quotes. A single number serves as both bid and ask."""
    layout, (of_bid, of_ask) = reading.layout, SOURCES[str(reading.layout.quotes)]
    call = stated_types(reading, among_words=True)
    if any(symbols):
        call = np.array(
            [symbol.call if symbol else c for symbol, c in zip(symbols, call, strict=True)], float
        )
    if layout.types == "swapped":
        call = 1 - call
    elif layout.types:
        call = np.where(np.isnan(call), {"calls": 1.0, "puts": 0.0}.get(layout.types, np.nan), call)
    divisor = layout.vol_divisor if are_vols(layout) else layout.price_divisor
    bid, ask = (reading.numbers(meaning, divisor) for meaning in (of_bid, of_ask))
    chain = Chain(
        levels.maturity_index, _strikes(reading, written, levels), call, bid, ask, reading.alive
    )
    if are_vols(layout):
        return chain, "vols" if of_bid == of_ask else "bid and ask vols"
    chain = _from_coin(reading, chain, levels) if layout.quoted_as == "coin" else chain
    mid = mid_of(chain.bid, chain.ask)
    if of_bid != of_ask and np.all((bid == ask)[mid > 0]) and np.any(bid > 0):
        return chain._replace(bid=mid, ask=mid), "prices"
    return chain, "prices" if of_bid == of_ask else "bid and ask prices"


def is_placeholder(vols: Floats) -> Bools:
    stuck = np.isclose(vols[:, None], _YAHOO_PLACEHOLDERS, rtol=1e-9, atol=0).any(axis=1)
    return np.asarray((vols < PLACEHOLDER_VOL) | stuck)


def sound_rows(reading: Reading, chain: Chain, kind: Kind) -> Chain:
    """Leave out the rows whose type or vol cannot be right."""
    meaning, is_untyped = SOURCES[str(reading.layout.quotes)][1], np.isnan(chain.call)
    is_filled = np.array(reading.parsed(type_column(reading), bool))
    reading.drop(is_untyped & is_filled, "is neither call nor put", type_column(reading))
    if kind == "vols":
        reading.drop(np.isnan(chain.bid), "is not a number", meaning)
        reading.drop(chain.bid <= 0, "is not positive", meaning)
        reading.drop(is_placeholder(chain.bid), "is a placeholder", meaning)
        reading.drop(chain.bid >= MAX_VOL, f"is over {MAX_VOL:.0%}", meaning)
    elif kind == "bid and ask vols":
        return chain._replace(bid=np.where(chain.bid < PLACEHOLDER_VOL, np.nan, chain.bid))
    elif reading.layout.types != "options out of the money":
        reading.drop(is_untyped, "is not marked as a call or a put")
    return chain
