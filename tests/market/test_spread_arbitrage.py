"""Arbitrage at the bids and asks, against the cheapest portfolio that covers each bid."""

import numpy as np
import pytest
from scipy.optimize import linprog
from support import black

from elvg_jax.market._arbitrage import spread_arbitrage
from elvg_jax.market._quote_set import Curves, QuoteSet


def cheapest_cover(strike, strikes, asks):
    """Long calls, the forward among them, that pay at least as much at every level."""
    strikes, asks = np.append(0.0, strikes), np.append(1.0, asks)
    levels = np.append(strikes, strike)[:, None]
    payoffs = np.vstack([np.maximum(levels - strikes, 0), np.ones(len(strikes))])
    return linprog(asks, -payoffs, -np.append(np.maximum(levels - strike, 0), 1)).fun


@pytest.mark.parametrize("seed", range(3))
def test_it_flags_the_bids_that_a_linear_program_can_cover_at_a_profit(seed):
    rng, years = np.random.default_rng(seed), np.array([0.5, 0.55, 0.6])
    term, forwards = np.repeat(range(3), 15), np.array([100.0, 101.0, 102.0])
    strike = np.concatenate([np.sort(rng.choice(np.arange(70.0, 140), 15, False)) for _ in years])
    vol = 0.2 + 0.012 * rng.standard_normal(45)
    k, sides = strike / forwards[term], (vol - 0.004, vol + 0.004)
    bid, ask = (black(1.0, k, side * np.sqrt(years[term]), True) for side in sides)
    book = QuoteSet(term, strike, np.ones(45, bool), vol, bid, ask, *sides)
    butterfly, calendar = spread_arbitrage(book, Curves(100.0, years, forwards, np.ones(3)))

    own, later = (
        bid > [cheapest_cover(k[i], k[held], ask[held]) + 1e-9 for i, held in enumerate(holds)]
        for holds in (term == term[:, None], term >= term[:, None])
    )
    assert own.any()
    assert (later & ~own).any()
    np.testing.assert_array_equal(butterfly, own)
    np.testing.assert_array_equal(calendar, later & ~own)
