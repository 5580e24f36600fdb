"""Find the arbitrage that could be traded at the bids and asks, whatever the model."""

import numpy as np

from elvg_jax._arrays import Bools, Floats
from elvg_jax.market._book import Book, Curves
from elvg_jax.special import _host_black as black

_ROUNDING = 1e-12


def _cheapest_cover(k: Floats, asks: Floats) -> tuple[Floats, Floats]:
    """The corners of the highest convex, falling curve under these calls and the forward."""
    from scipy.optimize import isotonic_regression

    order = np.lexsort((asks, k))
    k, first = np.unique(np.append(0.0, k[order]), return_index=True)
    asks = np.minimum.accumulate(np.append(1.0, asks[order])[first])
    if len(k) < 2:
        return k, asks
    corners = isotonic_regression(np.diff(asks) / np.diff(k), weights=np.diff(k)).blocks
    return k[corners], asks[corners]


def spread_arbitrage(book: Book, curves: Curves) -> tuple[Bools, Bools]:
    """Which bids are above the cost of a cover from the asks of their own, and of later, expiries.

    Those are butterfly and calendar arbitrage. Prices are undiscounted calls in units of the
    forward, and a quote without a spread is its own bid and ask.
    """
    k = book.strike / curves.forwards[book.term]
    root_time, intrinsic = np.sqrt(curves.maturities[book.term]), np.maximum(1 - k, 0.0)
    sides = (book.bid_vol, book.ask_vol) if book.has_spreads else (book.vol, book.vol)
    bids, asks = (intrinsic + black.price(np.log(k), vol * root_time) for vol in sides)

    butterfly, calendar = np.zeros((2, len(k)), bool)
    later = np.zeros(0), np.zeros(0)
    for term in reversed(range(len(curves.maturities))):
        own = book.term == term
        offered = own & np.isfinite(asks)
        cover = _cheapest_cover(k[offered], asks[offered])
        later = _cheapest_cover(np.append(later[0], cover[0]), np.append(later[1], cover[1]))
        butterfly[own] = bids[own] > np.interp(k[own], *cover) + _ROUNDING
        calendar[own] = bids[own] > np.interp(k[own], *later) + _ROUNDING
    return butterfly, calendar & ~butterfly
