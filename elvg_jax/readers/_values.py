"""Which numbers are the quotes, and whether they are prices, prices in coin, or vols."""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Bools, Floats
from elvg_jax._errors import InputError
from elvg_jax.market._chain import Chain, Kind
from elvg_jax.market._forwards import settled_curves
from elvg_jax.market._parity import pairs_of
from elvg_jax.market._rows import MAX_VOL, mostly_in_percent
from elvg_jax.readers._contracts import Contracts
from elvg_jax.readers._ledger import Ledger
from elvg_jax.readers._levels import Levels
from elvg_jax.readers._shapes import Shape
from elvg_jax.readers.layouts._vocabulary import VALUES, says_percent

_SOURCES: dict[Kind, tuple[str, str]] = {
    "bid and ask prices": ("bid", "ask"),
    "bid and ask vols": ("bid_vol", "ask_vol"),
    "vols": ("vol", "vol"),
    "prices": ("price", "price"),
}
_LEAST_FILLED = 0.1  # of the rows; outside trading hours nearly all bids are zero
_COIN_ROUNDS = 6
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


def written_values(ledger: Ledger, has_level: bool) -> Values:
    """Spreads are preferred. Vols beat single prices if there is a spot or forward to use."""
    kinds = [kind for kind, meanings in _SOURCES.items() if all(map(ledger.has, meanings))]
    kinds = [kind for kind in kinds if ledger.options.maps(*_SOURCES[kind])] or kinds
    if not kinds:
        found = " and ".join(sorted(VALUES & set(ledger.table.columns)))
        raise InputError(
            f"it needs prices, vols, or both bids and asks, but has only {found}, or nothing "
            "in them: name the column with --column MEANING=NAME"
        )
    # A vendor works its vols out from the bids and asks, so they fail together.
    if "prices" in kinds and "vols" in kinds and (not has_level or "bid" in ledger.table.columns):
        kinds = [*(kind for kind in kinds if kind != "vols"), "vols"]
    for kind in kinds:
        bid, ask = map(ledger.numbers, _SOURCES[kind])
        values = Values(kind, bid, ask)
        if np.mean(values.mid > 0) >= _LEAST_FILLED or kind == kinds[-1]:
            break
        ledger.notes.append(f"Hardly any row has {kind}, so those are passed over.")
        for meaning in _SOURCES[kind]:
            ledger.used.pop(meaning, None)
    if kind == "bid and ask prices" and np.all((bid == ask)[values.mid > 0]) and np.any(bid > 0):
        return Values("prices", values.mid, values.mid)
    return values


def _in_coin(
    ledger: Ledger,
    values: Values,
    strike: Floats,
    call: Floats,
    contracts: Contracts,
    levels: Levels,
) -> bool:
    mid = np.where(ledger.alive, values.mid, np.nan)
    if not np.any(mid > 0) or np.nanmedian(mid) > 1 or np.median(strike[ledger.alive]) < 20:
        return False
    forward = levels.forwards()[levels.term]
    intrinsic = (2 * call - 1) * (1 - strike / forward)
    deep = (intrinsic > 0.03) & (mid > 0)
    if deep.sum() < 3:
        return contracts.market == "crypto" and bool(np.nanmax(mid / strike) < 1e-3)
    mid, intrinsic = mid[deep], intrinsic[deep]
    ratio, varies = mid / intrinsic, np.ptp(mid) > 0 and np.ptp(intrinsic) > 0
    # Vols as decimals are of that size too, but do not follow the intrinsic value.
    follows = contracts.market == "crypto" or (varies and np.corrcoef(mid, intrinsic)[0, 1] > 0.8)
    return bool(follows and 0.8 < np.median(ratio) < 10 and np.quantile(ratio, 0.1) > 0.8)


def _from_coin(
    ledger: Ledger, values: Values, strike: Floats, call: Floats, levels: Levels
) -> tuple[Values, Levels]:
    """A price in coin is the undiscounted price over the forward, which parity needs in turn."""
    levels = levels._replace(given=levels.given._replace(rate=np.nan_to_num(levels.given.rate)))
    discounts = np.exp(-levels.given.rate * levels.maturities)
    forwards = np.nan_to_num(levels.forwards(), nan=np.median(strike[ledger.alive]))
    for _ in range(_COIN_ROUNDS):
        scale = (forwards * discounts)[levels.term]
        chain = Chain(levels.term, strike, call, values.bid * scale, values.ask * scale)
        pairs = pairs_of(chain.only(ledger.alive), len(forwards))
        forwards = settled_curves(levels.maturities, levels.given, pairs).curves.forwards
    ledger.notes.append("The prices are in coin, and are converted at each expiry's forward.")
    return Values(values.kind, chain.bid, chain.ask), levels


def _marked_percent(ledger: Ledger, meaning: str) -> Bools:
    in_header = says_percent(ledger.table.names[meaning])
    return np.array([in_header or "%" in cell for cell in ledger.cells(meaning)])


def _as_vols(ledger: Ledger, values: Values, meaning: str) -> Values:
    """In decimals. Only a percent sign, in a cell or the header, goes without a word."""
    bare = ~_marked_percent(ledger, meaning)
    vols = values.mid[ledger.alive & bare & (values.mid > _PLACEHOLDER_VOL)]
    if mostly_in_percent(vols):
        ledger.notes.append("The vols are read as percent.")
        scale = np.where(bare, 100, 1)
        values = Values(values.kind, values.bid / scale, values.ask / scale)
    elif len(vols) and np.median(vols) > _DOUBTFUL_VOL:
        ledger.notes.append(
            f"The vols are read as decimals, about {np.median(vols):.0%}. If they are percent, "
            "give --column vol_percent=NAME."
        )
    if values.kind == "vols":
        ledger.drop(np.isnan(values.bid), "is not a number", meaning)
        ledger.drop(values.bid <= 0, "is not positive", meaning)
        stuck = np.isclose(values.bid[:, None], _YAHOO_PLACEHOLDERS, rtol=1e-9, atol=0).any(axis=1)
        ledger.drop((values.bid < _PLACEHOLDER_VOL) | stuck, "is a placeholder", meaning)
        ledger.drop(values.bid >= MAX_VOL, f"is over {MAX_VOL:.0%}", meaning)
        return values
    return values._replace(bid=np.where(values.bid < _PLACEHOLDER_VOL, np.nan, values.bid))


def _are_vols(ledger: Ledger, values: Values, shape: Shape) -> bool:
    """Columns named bid and ask may hold either."""
    if values.kind != "bid and ask prices" or ledger.options.maps("bid", "ask"):
        return False
    if _marked_percent(ledger, "ask").mean() > 0.5:
        return True
    return (
        shape.telling and not shape.like_prices and (shape.as_labelled < 0.5 or shape.slope < 0.01)
    )


def _labelled(ledger: Ledger, call: Floats, shape: Shape) -> Floats:
    """The types of options quoted as prices."""
    if np.isfinite(call[ledger.alive]).any():
        ledger.drop(np.isnan(call), "is not marked as a call or a put")
        if shape.telling and shape.like_prices and shape.as_labelled < -0.7:
            ledger.notes.append(
                "Calls and puts seem mislabelled, and are swapped: calls fall with the strike."
            )
            return 1 - call
        return call
    if shape.side is None:
        raise InputError(
            "nothing tells its calls from its puts: name the column with --column type=NAME, or "
            "the prices with --column call_price=NAME (or call_bid, put_ask and so on)"
        )
    ledger.notes.append(
        f"No type is given. By how they change with the strike, the prices are of {shape.side}."
    )
    return np.full(len(call), {"calls": 1.0, "puts": 0.0}.get(shape.side, np.nan))


def understood(
    ledger: Ledger,
    values: Values,
    strike: Floats,
    contracts: Contracts,
    levels: Levels,
    shape: Shape,
) -> tuple[Values, Floats, Levels]:
    """The values in plain units, each row's type, and the levels that go with them."""
    call = contracts.call
    is_bare_matrix = ledger.table.is_matrix and not _marked_percent(ledger, "vol").any()
    if is_bare_matrix and shape.spans_like_prices and shape.slope < 1.1 and shape.side:
        ledger.notes.append("The matrix is read as prices: vols do not span so wide a range.")
        values = values._replace(kind="prices")
    if values.kind in ("vols", "bid and ask vols"):
        return _as_vols(ledger, values, _SOURCES[values.kind][1]), call, levels
    if _in_coin(ledger, values, strike, call, contracts, levels):
        values, levels = _from_coin(ledger, values, strike, call, levels)
    elif _are_vols(ledger, values, shape):
        ledger.notes.append(
            "The bids and asks are read as vols: they do not change with the strike as prices do."
        )
        return _as_vols(ledger, values._replace(kind="bid and ask vols"), "ask"), call, levels
    return values, _labelled(ledger, call, shape), levels
