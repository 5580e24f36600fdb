"""Which numbers are the quotes, and whether they are prices, prices in coin, or vols.

`drop_untraded` has its own test for butterflies. It reads raw bids, before there are the forwards
and vols that `market/_arbitrage.py` needs.
"""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Bools, Floats, Ints
from elvg_jax._errors import InputError
from elvg_jax.market._chain import Chain, Kind
from elvg_jax.market._vol_table import MAX_VOL, mostly_in_percent
from elvg_jax.market.contracts._exchanges import CRYPTO
from elvg_jax.market.forwards._forwards import settled_curves
from elvg_jax.market.forwards._parity import pairs_of
from elvg_jax.readers._table_reader import TableReader
from elvg_jax.readers.cells._numbers import NumberCells, parse_numbers
from elvg_jax.readers.layouts._vocabulary import VALUES, says_percent
from elvg_jax.readers.quotes._contracts import Contracts
from elvg_jax.readers.quotes._spot_and_rates import Levels
from elvg_jax.readers.quotes._strikes import Shape

_SOURCES: dict[Kind, tuple[str, str]] = {
    "bid and ask prices": ("bid", "ask"),
    "bid and ask vols": ("bid_vol", "ask_vol"),
    "vols": ("vol", "vol"),
    "prices": ("price", "price"),
}
_LEAST_FILLED = 0.1  # of the rows; outside trading hours nearly all bids are zero
_LEAST_LIVE = 0.25  # of the priced options near the money, that have a bid and an ask
_OUT_OF_LINE, _MOST_OUT_OF_LINE = 0.005, 0.2  # of a price above a chord, and the share of such
_COIN_ROUNDS = 6
_CLEARLY_LABELLED = 0.7
_PLACEHOLDER_VOL, _DOUBTFUL_VOL = 1e-4, 1.5
# Where Yahoo's bisection has no price to work on, it stops at one of these.
_YAHOO_PLACEHOLDERS = 1e-5 + (1 - 1e-5) / 2.0 ** np.arange(1, 12)


class Values(NamedTuple):
    """One entry a row. A single number is both the bid and the ask."""

    kind: Kind
    bid: Floats
    ask: Floats

    @property
    def mid(self) -> Floats:
        return np.where((self.bid > 0) & (self.ask > 0), (self.bid + self.ask) / 2, np.nan)


def _are_leftovers(reader: TableReader, spreads: Values, strike: Floats) -> bool:
    """After hours only far options keep a bid and an ask, which are old."""
    if (
        not reader.has("price")
        or "price" in reader.table.rivals
        or reader.options.maps("bid", "ask")
    ):
        return False
    if np.mean(spreads.ask[reader.alive] > 0) > 0.5:
        return False
    prices = parse_numbers(reader.table.columns["price"], reader.mark)
    rows = np.flatnonzero(reader.alive & (prices > 0))
    if len(rows) < 2 * np.count_nonzero(spreads.mid > 0) or not len(rows):
        return False
    # Where the strikes are densest, whatever the spot.
    near = rows[np.argsort(np.abs(strike[rows] - np.median(strike[rows])))[: len(rows) // 3 + 1]]
    return bool(np.mean(spreads.mid[near] > 0) < _LEAST_LIVE)


def drop_untraded(reader: TableReader, chain: Chain) -> None:
    """Where their prices, an exchange's model's or old ones, are out of line with the traded."""
    if not reader.has("volume"):
        return
    traded = parse_numbers(reader.table.columns["volume"], reader.mark) > 0
    rows = np.flatnonzero(reader.alive & (chain.bid > 0) & np.isfinite(chain.call))
    rows = rows[np.lexsort((chain.strike[rows], chain.call[rows], chain.term[rows]))]

    def out_of_line(own: Ints) -> tuple[Bools, Bools]:
        """Of each three neighbours: whether they are not convex, and whether all are alike."""
        three = np.stack([own[:-2], own[1:-1], own[2:]])
        ladder = 2 * chain.term[three] + chain.call[three]
        three = three[:, (ladder[0] == ladder[2]) & (np.ptp(chain.strike[three], axis=0) > 0)]
        (left, middle, right), price = chain.strike[three], chain.bid[three]
        chord = ((right - middle) * price[0] + (middle - left) * price[2]) / (right - left)
        return price[1] > (1 + _OUT_OF_LINE) * chord, np.ptp(1 * traded[three], axis=0) == 0

    (bent, alike), (own, _) = out_of_line(rows), out_of_line(rows[traded[rows]])
    if len(own) < 3 or (~alike).sum() < 3:
        return
    if bent[~alike].mean() > max(_MOST_OUT_OF_LINE, 2 * own.mean()):
        reader.cells("volume")  # which marks the column as used
        reader.drop(~traded, "has not traded, and such prices are out of line", chosen=True)
        reader.notes.append("Only options that have traded are used; --column volume= keeps all.")


def written_values(reader: TableReader, has_level: bool, strike: Floats) -> Values:
    """Spreads are preferred. Vols beat single prices if there is a spot or forward to use."""
    kinds = [kind for kind, meanings in _SOURCES.items() if all(map(reader.has, meanings))]
    kinds = [kind for kind in kinds if reader.options.maps(*_SOURCES[kind])] or kinds
    if not kinds:
        found = " and ".join(sorted(VALUES & set(reader.table.columns)))
        raise InputError(
            f"it needs prices, vols, or both bids and asks, but has only {found}, or nothing "
            "in them: name the column with --column MEANING=NAME"
        )
    # A vendor works its vols out from the bids and asks, so they fail together.
    if "prices" in kinds and "vols" in kinds and (not has_level or "bid" in reader.table.columns):
        kinds = [*(kind for kind in kinds if kind != "vols"), "vols"]
    for kind in kinds:
        bid, ask = map(reader.numbers, _SOURCES[kind])
        values = Values(kind, bid, ask)
        if kind == kinds[-1]:
            break
        if np.mean(values.mid > 0) < _LEAST_FILLED:
            reader.notes.append(f"Hardly any row has {kind}, so those are passed over.")
        elif kind == "bid and ask prices" and _are_leftovers(reader, values, strike):
            reader.notes.append(
                "Hardly any option near the money has a bid and an ask, as after hours, so the "
                "others' are passed over; --column bid=NAME uses them."
            )
        else:
            break
        for meaning in _SOURCES[kind]:
            reader.used.pop(meaning, None)
    if kind == "bid and ask prices" and np.all((bid == ask)[values.mid > 0]) and np.any(bid > 0):
        return Values("prices", values.mid, values.mid)
    return values


def _in_coin(
    reader: TableReader,
    values: Values,
    strike: Floats,
    call: Floats,
    contracts: Contracts,
    levels: Levels,
) -> bool:
    mid = np.where(reader.alive, values.mid, np.nan)
    if not np.any(mid > 0) or np.nanmedian(mid) > 1 or np.median(strike[reader.alive]) < 20:
        return False
    forward = levels.forwards()[levels.term]
    intrinsic = (2 * call - 1) * (1 - strike / forward)
    deep = (intrinsic > 0.03) & (mid > 0)
    if deep.sum() < 3:
        return contracts.exchange == CRYPTO and bool(np.nanmax(mid / strike) < 1e-3)
    mid, intrinsic = mid[deep], intrinsic[deep]
    ratio, varies = mid / intrinsic, np.ptp(mid) > 0 and np.ptp(intrinsic) > 0
    # Vols as decimals are of that size too, but do not follow the intrinsic value.
    follows = contracts.exchange == CRYPTO or (varies and np.corrcoef(mid, intrinsic)[0, 1] > 0.8)
    return bool(follows and 0.8 < np.median(ratio) < 10 and np.quantile(ratio, 0.1) > 0.8)


def _from_coin(
    reader: TableReader, values: Values, strike: Floats, call: Floats, levels: Levels
) -> tuple[Values, Levels]:
    """A price in coin is the undiscounted price over the forward, which parity needs in turn."""
    levels = levels._replace(given=levels.given._replace(rate=np.nan_to_num(levels.given.rate)))
    discounts = np.exp(-levels.given.rate * levels.maturities)
    forwards = np.nan_to_num(levels.forwards(), nan=np.median(strike[reader.alive]))
    for _ in range(_COIN_ROUNDS):
        scale = (forwards * discounts)[levels.term]
        chain = Chain(
            levels.term, strike, call, values.bid * scale, values.ask * scale, reader.alive
        )
        pairs = pairs_of(chain.only(reader.alive), len(forwards))
        forwards = settled_curves(levels.maturities, levels.given, pairs).curves.forwards
    reader.notes.append("The prices are in coin, and are converted at each expiry's forward.")
    return Values(values.kind, chain.bid, chain.ask), levels


def _marked_percent(reader: TableReader, meaning: str) -> Bools:
    in_header = says_percent(reader.table.names[meaning])
    if in_header or isinstance(cells := reader.cells(meaning), NumberCells):
        return np.full(len(reader.alive), in_header)
    return np.array(["%" in cell for cell in cells])


def is_placeholder(vols: Floats) -> Bools:
    stuck = np.isclose(vols[:, None], _YAHOO_PLACEHOLDERS, rtol=1e-9, atol=0).any(axis=1)
    return np.asarray((vols < _PLACEHOLDER_VOL) | stuck)


def _as_vols(reader: TableReader, values: Values, meaning: str) -> Values:
    """In decimals. Only a percent sign, in a cell or the header, goes without a word."""
    bare = ~_marked_percent(reader, meaning)
    vols = values.mid[reader.alive & bare & (values.mid > _PLACEHOLDER_VOL)]
    if mostly_in_percent(vols):
        reader.notes.append("The vols are read as percent.")
        scale = np.where(bare, 100, 1)
        values = Values(values.kind, values.bid / scale, values.ask / scale)
    elif len(vols) and np.median(vols) > _DOUBTFUL_VOL:
        reader.notes.append(
            f"The vols are read as decimals, about {np.median(vols):.0%}. If they are percent, "
            "give --column vol_percent=NAME."
        )
    if values.kind == "vols":
        reader.drop(np.isnan(values.bid), "is not a number", meaning)
        reader.drop(values.bid <= 0, "is not positive", meaning)
        reader.drop(is_placeholder(values.bid), "is a placeholder", meaning)
        reader.drop(values.bid >= MAX_VOL, f"is over {MAX_VOL:.0%}", meaning)
        return values
    return values._replace(bid=np.where(values.bid < _PLACEHOLDER_VOL, np.nan, values.bid))


def _are_vols(reader: TableReader, values: Values, shape: Shape) -> bool:
    """Columns named bid and ask may hold either."""
    if values.kind != "bid and ask prices" or reader.options.maps("bid", "ask"):
        return False
    if _marked_percent(reader, "ask").mean() > 0.5:
        return True
    return (
        shape.telling and not shape.like_prices and (shape.as_labelled < 0.5 or shape.slope < 0.01)
    )


def _labelled(reader: TableReader, call: Floats, shape: Shape) -> Floats:
    """The types of options quoted as prices."""
    if np.isfinite(call[reader.alive]).any():
        reader.drop(np.isnan(call), "is not marked as a call or a put")
        if shape.telling and shape.like_prices and shape.as_labelled < -_CLEARLY_LABELLED:
            reader.notes.append(
                "Calls and puts seem mislabelled, and are swapped: calls fall with the strike."
            )
            return 1 - call
        return call
    if shape.side is None:
        raise InputError(
            "nothing tells its calls from its puts: name the column with --column type=NAME, or "
            "the prices with --column call_price=NAME (or call_bid, put_ask and so on)"
        )
    reader.notes.append(
        f"No type is given. By how they change with the strike, the prices are of {shape.side}."
    )
    return np.full(len(call), {"calls": 1.0, "puts": 0.0}.get(shape.side, np.nan))


def _named_kinds(reader: TableReader, kinds: Floats, shape: Shape) -> tuple[Floats, Shape]:
    """Of two unknown words for the types, the calls' is that whose prices fall with the strike."""
    words = [reader.table.columns["type"][int(np.argmax(kinds == kind))][:20] for kind in (1, 0)]
    if not (shape.telling and shape.like_prices and abs(shape.as_labelled) > _CLEARLY_LABELLED):
        raise InputError(
            f"{words[0]!r} and {words[1]!r} in {reader.table.names['type']!r} are not known as "
            "calls and puts: write C and P, or ignore the column with --column type="
        )
    swapped = shape.as_labelled < 0
    reader.notes.append(f"By their prices, the options marked {words[swapped]!r} are the calls.")
    return 1 - kinds if swapped else kinds, shape._replace(as_labelled=abs(shape.as_labelled))


def understood(
    reader: TableReader,
    values: Values,
    strike: Floats,
    contracts: Contracts,
    levels: Levels,
    shape: Shape,
) -> tuple[Values, Floats, Levels]:
    """The values in plain units, each row's type, and the levels that go with them."""
    call = contracts.call
    if not contracts.is_labelled:
        call, shape = _named_kinds(reader, call, shape)
    is_bare_matrix = reader.table.is_matrix and not _marked_percent(reader, "vol").any()
    if is_bare_matrix and shape.spans_like_prices and shape.slope < 1.1 and shape.side:
        reader.notes.append("The matrix is read as prices: vols do not span so wide a range.")
        values = values._replace(kind="prices")
    if values.kind in ("vols", "bid and ask vols"):
        return _as_vols(reader, values, _SOURCES[values.kind][1]), call, levels
    if _in_coin(reader, values, strike, call, contracts, levels):
        values, levels = _from_coin(reader, values, strike, call, levels)
    elif _are_vols(reader, values, shape):
        reader.notes.append(
            "The bids and asks are read as vols: they do not change with the strike as prices do."
        )
        return _as_vols(reader, values._replace(kind="bid and ask vols"), "ask"), call, levels
    return values, _labelled(reader, call, shape), levels
