"""Bids with no ask and asks with no bid, out of the money, as bounds on their options' prices.

Most say nothing new: of a row of puts offered at one tick, only that of the highest strike binds.
An ask also binds every earlier expiry, at its forward moneyness. One that the two-sided quotes
contradict is stale, and is left out. Prices here are undiscounted, and over the forward.
"""

import numpy as np

from elvg_jax._arrays import Bools, Floats, Ints
from elvg_jax.market._quote_set import ASK, BID, NO_LONE_QUOTES, Curves, LoneQuotes, QuoteSet
from elvg_jax.special import _host_black as black

_ROOM = 0.9  # an earlier expiry stays under this share of a later ask


def _at_most(k: Floats, known_k: Floats, known: Floats) -> Floats:
    """Return the highest price at k that each known price nearer the money allows, [k, known].

    A put over its strike rises with the strike, and a call falls.
    """
    k, known_k = k[:, None], known_k[None]
    is_further_in = np.where(
        k < 1, (k <= known_k) & (known_k <= 1), (k >= known_k) & (known_k >= 1)
    )
    return np.where(is_further_in, known * np.minimum(k / known_k, 1), np.inf)


def binding(maturity_index: Ints, k: Floats, value: Floats) -> Bools:
    """Flag the asks that are lower than those nearer the money at the same expiry already imply."""
    wing = 2 * maturity_index + (k > 1)
    order = np.lexsort((value, np.abs(np.log(k)), wing))
    # Each wing starts far below the last, so that one running minimum serves all.
    level = (np.log(value / np.minimum(k, 1)) - 1e3 * wing)[order]
    binds = np.ones(len(k), bool)
    binds[order[1:]] = level[1:] < np.minimum.accumulate(level)[:-1] - 1e-6
    return binds


def _allowed(k: Floats, quoted_k: Floats, bid: Floats, ask: Floats) -> tuple[Floats, Floats]:
    """Return the lowest and highest prices at k that one expiry's two-sided quotes allow."""
    put_bid, put_ask = (price + np.maximum(quoted_k - 1, 0) for price in (bid, ask))
    least, above = np.zeros(len(k)), quoted_k.searchsorted(k)
    # By convexity a price is above the line through the two nearest quotes on either side.
    for near, far in [(above, above + 1), (above - 1, above - 2)]:
        exists = (np.minimum(near, far) >= 0) & (np.maximum(near, far) < len(quoted_k))
        near, far = near[exists], far[exists]
        slope = (put_ask[far] - put_bid[near]) / (quoted_k[far] - quoted_k[near])
        line = put_bid[near] + slope * (k[exists] - quoted_k[near]) - np.maximum(k[exists] - 1, 0)
        least[exists] = np.maximum(least[exists], line)
    further_out = _at_most(quoted_k, k, np.ones(len(k)))
    least = np.maximum(least, (bid[:, None] / further_out).max(axis=0))
    return least, _at_most(k, quoted_k, ask).min(axis=1)


def bounds_of(lone: LoneQuotes, quote_set: QuoteSet, curves: Curves) -> LoneQuotes:
    """Return the one-sided quotes that bind each of these maturities, in order of maturity."""
    lone = LoneQuotes._make(field[np.isin(lone.maturity, curves.maturities)] for field in lone)
    if not len(lone.vol):
        return NO_LONE_QUOTES
    maturity_index, root_time = (
        curves.maturities.searchsorted(lone.maturity),
        np.sqrt(curves.maturities),
    )
    k, quoted_k = (
        lone.strike / curves.forwards[maturity_index],
        quote_set.strike / curves.forwards[quote_set.maturity_index],
    )
    value, is_ask = black.price(np.log(k), lone.vol * root_time[maturity_index]), lone.side == ASK
    bid, ask = (
        black.price(np.log(quoted_k), vol * root_time[quote_set.maturity_index])
        for vol in (quote_set.bid_vol, quote_set.ask_vol)
    )
    limits = np.zeros((len(root_time), len(maturity_index)))  # zero where there is none
    is_sound, underlyings = value > 0, curves.underlyings
    for row, smile in enumerate(quote_set.smiles):
        is_later = (
            is_ask & (maturity_index > row) & (underlyings[maturity_index] == underlyings[row])
        )
        tested = np.flatnonzero(is_sound & (is_later | (maturity_index == row)))
        least, most = _allowed(k[tested], quoted_k[smile], bid[smile], ask[smile])
        worth = value[tested]
        is_sound[tested] = np.where(is_ask[tested], worth > least, worth < most)
        limit = np.where(is_later[tested], np.maximum(_ROOM * worth, (worth + least) / 2), worth)
        limits[row, tested] = limit * ((least < limit) & (limit < most))
    rows, which = np.nonzero(limits * is_sound)
    binds = lone.side[which] == BID
    binds[~binds] = binding(rows[~binds], k[which[~binds]], limits[rows, which][~binds])
    rows, which = rows[binds], which[binds]
    vols = black.implied_total_vol(np.log(k[which]), limits[rows, which]) / root_time[rows]
    strikes = k[which] * curves.forwards[rows]
    return LoneQuotes(curves.maturities[rows], strikes, vols, lone.side[which])
