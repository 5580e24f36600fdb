"""Infer which numbers are the quotes, what they are quotes of, and in what units.

Each check sees the chain as the layout so far reads it, and yields a finding only if that is wrong.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._errors import InputError
from elvg_jax.market._chain import Chain, Kind
from elvg_jax.market._findings import Finding, evident, finding
from elvg_jax.market._vol_table import mostly_in_percent
from elvg_jax.market.contracts._exchanges import CRYPTO
from elvg_jax.readers._reading import Reading
from elvg_jax.readers._vocabulary import VALUES
from elvg_jax.readers.apply._chain import PLACEHOLDER_VOL, SOURCES, mid_of
from elvg_jax.readers.apply._contracts import Contracts
from elvg_jax.readers.apply._levels import Levels
from elvg_jax.readers.infer._price_shape import Shape, shape_of

_LEAST_FILLED = 0.1  # of the rows; outside trading hours nearly all bids are zero
_LEAST_LIVE = 0.25  # the share of priced options near the money that must have a bid and an ask
_CLEARLY_LABELLED, _DOUBTFUL_VOL = 0.7, 1.5
_IN_WORDS = {"bid and ask": "bid and ask prices", "bid_vol and ask_vol": "bid and ask vols"}


@dataclass(frozen=True)
class Draft:
    """The options as the layout so far reads them."""

    reading: Reading
    contracts: Contracts
    levels: Levels
    chain: Chain
    kind: Kind
    strikes_are: str  # the meaning of their column

    @cached_property
    def mid(self) -> Floats:
        return np.where(self.reading.alive, mid_of(self.chain.bid, self.chain.ask), np.nan)

    @cached_property
    def shape(self) -> Shape:
        return shape_of(
            self.levels.maturities[self.chain.maturity_index], *self.chain[1:3], self.mid
        )

    @property
    def is_matrix(self) -> bool:
        return any(header.across for header in self.reading.layout.headers)


def _are_leftovers(reading: Reading, mid: Floats, strike: Floats) -> bool:
    """Whether the bids and asks are stale ones, left only on far options after hours."""
    is_open = "price" not in reading.table.rivals and not reading.layout.trusts("bid", "ask")
    if not is_open or np.mean(reading.figures("ask")[reading.alive] > 0) > 0.5:
        return False
    rows = np.flatnonzero(reading.alive & (reading.figures("price") > 0))
    if len(rows) < 2 * np.count_nonzero(mid > 0) or not len(rows):
        return False
    # The strikes nearest the median count as near the money, whatever the spot is.
    near = rows[np.argsort(np.abs(strike[rows] - np.median(strike[rows])))[: len(rows) // 3 + 1]]
    return bool(np.mean(mid[near] > 0) < _LEAST_LIVE)


def source_of_quotes(reading: Reading, contracts: Contracts, strike: Floats) -> Iterator[Finding]:
    """Choose the columns to fit.

    Bids and asks come first. Vols come before single prices if there is a spot or a forward.
    """
    found = [name for name, meanings in SOURCES.items() if all(map(reading.has, meanings))]
    found = [name for name in found if reading.layout.trusts(*SOURCES[name])] or found
    if not found:
        raise InputError(
            "it needs prices, vols, or both bids and asks, but has only "
            f"{' and '.join(sorted(VALUES & set(reading.table.columns)))}, or nothing in them: "
            "name the columns with --column price=NAME, or bid=NAME and ask=NAME"
        )
    has_level = reading.options.spot or contracts.title.spot or reading.options.curve is not None
    has_level = has_level or reading.has("spot", "underlying_price", "forward")
    # A vendor works its vols out from the bids and asks, so they fail together.
    if {"price", "vol"} <= {*found} and (not has_level or "bid" in reading.table.columns):
        found.sort(key="vol".__eq__)
    # A pinned layout's choice stands for as long as those quotes are there.
    if reading.layout.quotes in found and not reading.layout.trusts(*VALUES):
        found.sort(key=str(reading.layout.quotes).__ne__)
    for name in found:
        mid = mid_of(*map(reading.figures, SOURCES[name]))
        if name != found[-1] and np.mean(mid > 0) < _LEAST_FILLED:
            yield finding("hardly_quoted", kind=_IN_WORDS.get(name, name + "s"))
        elif name == "bid and ask" != found[-1] and _are_leftovers(reading, mid, strike):
            yield finding("leftover_spreads")
        else:
            yield evident(quotes=name)
            return


def type_words(draft: Draft) -> Iterator[Finding]:
    """Tell which of two unknown type words means a call: its prices fall with the strike."""
    reading, cells = draft.reading, draft.reading.texts("type")
    if np.isfinite(draft.chain.call).all() or any(draft.contracts.symbols):
        return
    counts = Counter(filter(None, cells))
    if len(counts) != 2 or 4 * min(counts.values()) < max(counts.values()):
        return
    first, second = words = (*counts,)
    if np.isfinite(draft.chain.call[np.isin(cells, words)]).all():
        return
    call = np.array([{first: 1.0, second: 0.0}.get(cell, np.nan) for cell in cells])
    shape = shape_of(
        draft.levels.maturities[draft.chain.maturity_index], draft.chain.strike, call, draft.mid
    )
    if not (shape.telling and shape.like_prices and abs(shape.as_labelled) > _CLEARLY_LABELLED):
        raise InputError(
            f"{first[:20]!r} and {second[:20]!r} in {reading.name('type')!r} are not known as "
            "calls and puts: write C and P, or name their column with --column type=NAME"
        )
    words = (second, first) if shape.as_labelled < 0 else words
    yield finding("type_words", word=words[0][:20]).mending(type_words=words)


def unit_of_strikes(draft: Draft) -> Iterator[Finding]:
    layout, strike = draft.reading.layout, draft.chain.strike
    if draft.strikes_are != "strike" or layout.moneyness:
        if np.median(draft.reading.figures(draft.strikes_are)[draft.reading.alive]) > 10:
            yield evident(strike_divisor=100.0)
        return
    middle = float(np.median(alive := strike[draft.reading.alive]))
    symbols = draft.contracts.symbols
    named = compress(zip(strike.tolist(), symbols, strict=True), symbols) if any(symbols) else ()
    ratios = [
        written / symbol.strike
        for written, symbol in named
        if symbol and symbol.strike and written > 0
    ]
    ratio = float(np.median(ratios)) if ratios else middle / draft.levels.rough
    is_flat = np.isnan(ratio) and draft.shape.spans_like_prices and 3e-4 < draft.shape.slope < 15e-4
    if (is_flat or 200 < ratio < 5000) and np.mean(alive % 5 == 0) > 0.9:
        yield finding("strikes_in_thousandths").mending(strike_divisor=1000 * layout.strike_divisor)
    elif draft.is_matrix and (ratio <= 0.2 or ratio >= 5):
        # A matrix has nowhere to say that its axis is moneyness.
        units = (unit for unit in (1.0, 100.0) if 0.7 < middle / unit < 1.4)
        yield from (evident(moneyness=True, strike_divisor=unit) for unit in units)


def _in_coin(draft: Draft) -> bool:
    mid, (maturity_index, strike, call, *_), is_crypto = (
        draft.mid,
        draft.chain,
        draft.contracts.exchange == CRYPTO,
    )
    if not np.any(mid > 0) or np.nanmedian(mid) > 1 or np.median(strike[draft.reading.alive]) < 20:
        return False
    intrinsic = (2 * call - 1) * (1 - strike / draft.levels.forwards()[maturity_index])
    if (deep := (intrinsic > 0.03) & (mid > 0)).sum() < 3:
        return is_crypto and bool(np.nanmax(mid / strike) < 1e-3)
    mid, intrinsic = mid[deep], intrinsic[deep]
    ratio, varies = mid / intrinsic, np.ptp(mid) > 0 and np.ptp(intrinsic) > 0
    # Vols as decimals are of that size too, but do not follow the intrinsic value.
    follows = is_crypto or (varies and np.corrcoef(mid, intrinsic)[0, 1] > 0.8)
    return bool(follows and 0.8 < np.median(ratio) < 10 and np.quantile(ratio, 0.1) > 0.8)


def kind_of_quotes(draft: Draft) -> Iterator[Finding]:
    """Detect bids and asks that are vols, prices in a cryptocurrency, and matrices of prices."""
    reading = draft.reading
    if draft.kind == "vols" and draft.is_matrix and not reading.is_percent("vol").any():
        if draft.shape.spans_like_prices and draft.shape.slope < 1.1 and draft.shape.side:
            yield finding("matrix_of_prices").mending(quoted_as="prices")
    elif "prices" in draft.kind and _in_coin(draft):
        yield finding("prices_in_coin").mending(quoted_as="coin")
    elif draft.kind == "bid and ask prices" and not reading.layout.trusts("bid", "ask"):
        shape = draft.shape
        is_flat = not shape.like_prices and (shape.as_labelled < 0.5 or shape.slope < 0.01)
        if (shape.telling and is_flat) or reading.is_percent("ask").mean() > 0.5:
            yield finding("spreads_of_vols").mending(quoted_as="vols")


def unit_of_vols(draft: Draft) -> Iterator[Finding]:
    """Infer whether vols with no percent sign, in the cell or the header, are in percent."""
    layout = draft.reading.layout
    if "vols" in draft.kind and layout.vol_divisor == 1:
        is_bare = ~draft.reading.is_percent(SOURCES[str(layout.quotes)][1])
        if mostly_in_percent(vols := draft.mid[is_bare & (draft.mid > PLACEHOLDER_VOL)]):
            yield finding("vols_in_percent").mending(vol_divisor=100.0)
        elif len(vols) and np.median(vols) > _DOUBTFUL_VOL:
            yield finding("high_vols", vol=np.median(vols))


def types_by_shape(draft: Draft) -> Iterator[Finding]:
    """Infer missing or swapped option types from the shape of the prices.

    Calls fall with the strike, puts rise, and out-of-the-money options peak.
    """
    types, shape = draft.reading.layout.types, draft.shape
    if np.isfinite(draft.chain.call[draft.reading.alive]).any():
        if shape.telling and shape.like_prices and shape.as_labelled < -_CLEARLY_LABELLED:
            others = {None: "swapped", "calls": "puts", "puts": "calls"}
            yield finding("swapped").mending(types=others.get(types))
    elif shape.side:
        yield finding("types_by_shape", side=shape.side).mending(types=shape.side)
    elif not types:
        raise InputError(
            "nothing tells its calls from its puts: name the column with --column type=NAME, or "
            "the prices with --column call_price=NAME (or call_bid, put_ask and so on)"
        )
