"""A quick look for butterfly arbitrage, before anything is compiled."""

import numpy as np

from elvg_jax._arrays import Bools
from elvg_jax.market._book import Book, Curves
from elvg_jax.special._host_black import normal_cdf


def plain_butterflies(book: Book, curves: Curves) -> Bools:
    """Which quotes lie above the chord of their neighbours by more than rounding."""
    k = book.strike / curves.forwards[book.term]
    total_vol = book.vol * np.sqrt(curves.maturities[book.term])
    d2 = -np.log(k) / total_vol - total_vol / 2
    puts = k * normal_cdf(-d2) - normal_cdf(-d2 - total_vol)
    same_term = np.diff(book.term) == 0
    slopes = np.diff(puts) / np.where(same_term, np.diff(k), np.nan)
    slopes_below = np.where(np.append(True, ~same_term[:-1]), (puts / k)[:-1], np.roll(slopes, 1))
    return np.append(slopes < slopes_below - 1e-12, False)
