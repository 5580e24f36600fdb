"""Arbitrage in the quotes themselves, whatever the model.

At one forward moneyness k, undiscounted prices over the forward must be convex in k (or there is a
butterfly) and, on one underlying, must rise with maturity (or there is a calendar spread). All of
it runs in NumPy.

There are two tests for butterflies, since they ask different things. `plain_butterflies` compares
each vol with its two neighbours, and is cheap enough to come before every fit. `spread_arbitrage`
compares each bid with all the asks, since wide spreads can hide a conflict from any three in a row.
"""

import numpy as np

from elvg_jax._arrays import Bools, Floats, Ints
from elvg_jax.market._quote_set import Curves, QuoteSet
from elvg_jax.special import _host_black as black

_ROUNDING = 1e-12


def plain_butterflies(quote_set: QuoteSet, curves: Curves) -> Bools:
    """Flag the quotes that lie above the chord of their neighbours by more than rounding."""
    k = quote_set.strike / curves.forwards[quote_set.maturity_index]
    total_vol = quote_set.vol * np.sqrt(curves.maturities[quote_set.maturity_index])
    puts = black.plain_price(np.log(k), total_vol) + np.maximum(k - 1, 0.0)
    same_maturity = np.diff(quote_set.maturity_index) == 0
    slopes = np.diff(puts) / np.where(same_maturity, np.diff(k), np.nan)
    slopes_below = np.where(
        np.append(True, ~same_maturity[:-1]), (puts / k)[:-1], np.roll(slopes, 1)
    )
    return np.append(slopes < slopes_below - _ROUNDING, False)


def _chord_above(k: Floats, puts: Floats, calls: Floats, at: Floats) -> Floats:
    """Return the upper bound at `at` on a convex out-of-the-money price through the points."""
    put = np.interp(at, np.append(0.0, k), np.append(0.0, puts), right=np.nan)
    put = np.where(at > k[-1], calls[-1] + at - 1, put)
    return np.where(at > 1, np.interp(at, np.append(0.0, k), np.append(1.0, calls)), put)


def _lines_below(k: Floats, puts: Floats, calls: Floats, at: Floats) -> Floats:
    """Return the lower bound at `at` on a convex price: the chords on either side, extended."""
    k, puts, calls = np.append(0.0, k), np.append(0.0, puts), np.append(1.0, calls)
    above = np.searchsorted(k, at)

    def line(near: Ints, far: Ints) -> Floats:
        exists = (np.minimum(near, far) >= 0) & (np.maximum(near, far) < len(k))
        near, far = np.where(exists, near, 0), np.where(exists, far, 1)
        first, second = (np.where(at > 1, calls[end], puts[end]) for end in (near, far))
        extended = first + (second - first) * (at - k[near]) / (k[far] - k[near])
        return np.where(exists, extended, 0.0)

    last_call = np.where(at > 1, calls[-1], calls[-1] + at - 1)
    falling = np.where(at <= k[-1], last_call, 0.0)
    return np.max([line(above - 1, above - 2), line(above, above + 1), falling], axis=0)


def calendar_arbitrage(
    maturity_index: Ints,
    underlyings: Ints,
    k: Floats,
    puts: Floats,
    calls: Floats,
    butterfly: Bools,
) -> Bools:
    """Flag the quotes that are too cheap for an earlier maturity's at equal forward moneyness k.

    Prices are undiscounted and in units of the forward. Quotes marked in `butterfly` are already
    known to be too dear, so they are not used as bounds. `underlyings` has one entry for each
    maturity, and only maturities with equal entries are compared.
    """
    value = np.where(k > 1, calls, puts)
    flagged = np.zeros(len(k), bool)
    for index in range(maturity_index[-1] + 1):
        alike = underlyings[maturity_index] == underlyings[index]
        rows, later = np.flatnonzero(maturity_index == index), alike & (maturity_index > index)
        sound = rows[~butterfly[rows]]
        if len(sound):
            floor = _lines_below(k[sound], puts[sound], calls[sound], k[later])
            flagged[later] |= (floor > 0) & (value[later] <= floor)

        earlier = alike & (maturity_index < index) & ~butterfly & (value > 0)
        dear = k[earlier][
            value[earlier] >= _chord_above(k[rows], puts[rows], calls[rows], k[earlier])
        ]
        flagged[rows[np.abs(dear[:, None] - k[rows]).argmin(axis=1)]] = True
    return flagged


def _cheapest_cover(k: Floats, asks: Floats) -> tuple[Floats, Floats]:
    """Return the corners of the highest convex, falling curve under these calls and the forward."""
    from scipy.optimize import isotonic_regression

    order = np.lexsort((asks, k))
    k, first = np.unique(np.append(0.0, k[order]), return_index=True)
    asks = np.minimum.accumulate(np.append(1.0, asks[order])[first])
    if len(k) < 2:
        return k, asks
    corners = isotonic_regression(np.diff(asks) / np.diff(k), weights=np.diff(k)).blocks
    return k[corners], asks[corners]


def spread_arbitrage(quote_set: QuoteSet, curves: Curves) -> tuple[Bools, Bools]:
    """Flag the bids that are in butterfly arbitrage, and those that are in calendar arbitrage.

    A bid is flagged if it exceeds the cost of covering the option with asks: those of the same
    expiry for a butterfly, or of later ones for a calendar spread. Prices are undiscounted calls in
    units of the forward, and a quote without a spread is both its bid and its ask.
    """
    k = quote_set.strike / curves.forwards[quote_set.maturity_index]
    root_time, intrinsic = (
        np.sqrt(curves.maturities[quote_set.maturity_index]),
        np.maximum(1 - k, 0.0),
    )
    sides = (
        (quote_set.bid_vol, quote_set.ask_vol)
        if quote_set.has_spreads
        else (quote_set.vol, quote_set.vol)
    )
    bids, asks = (intrinsic + black.price(np.log(k), vol * root_time) for vol in sides)

    butterfly, calendar = np.zeros((2, len(k)), bool)
    changes_contract = curves.rolls
    later = nothing = np.zeros(0), np.zeros(0)
    for maturity_index in reversed(range(len(curves.maturities))):
        in_smile = quote_set.maturity_index == maturity_index
        offered = in_smile & np.isfinite(asks)
        cover = _cheapest_cover(k[offered], asks[offered])
        later = _cheapest_cover(np.append(later[0], cover[0]), np.append(later[1], cover[1]))
        butterfly[in_smile] = bids[in_smile] > np.interp(k[in_smile], *cover) + _ROUNDING
        calendar[in_smile] = bids[in_smile] > np.interp(k[in_smile], *later) + _ROUNDING
        later = nothing if changes_contract[maturity_index] else later
    return butterfly, calendar & ~butterfly
