"""Greeks and books on vendors' chains. They are other people's data, so these may skip."""

from functools import cache

import greeks
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import shared_file

import elvg_jax as elvg

CBOE, AAPL = "cboe_spx_2022-06-10_quotedata.csv", "yfinance_aapl_2025-10-06.csv"
pytestmark = pytest.mark.slow


@cache
def fit_of(name):
    return greeks.fit_of(shared_file("chains", name))


@pytest.mark.parametrize("name", greeks.KEYWORDS)
def test_vanillas_have_blacks_greeks_at_the_forwards_own_carry(name):
    assert greeks.errors_against_black(fit_of(name)).max(axis=None, skipna=False) < 0.02


def test_a_put_decays_although_the_index_closed_before_its_options():
    surface = fit_of(CBOE).surface
    years = surface.maturity_of("2022-12-16")
    found = elvg.market_greeks(surface, lambda own: own.price(3925, years, False))
    assert found.theta / 365 == pytest.approx(-0.69, abs=0.005)


def two_sided(name):
    path = shared_file("chains", name)
    if name == AAPL:
        options = pd.read_csv(path).rename(columns={"contract_symbol": "symbol"})
    else:
        frame = pd.read_csv(path, skiprows=3)
        sides = ["Calls", "Bid", "Ask"], ["Puts", "Bid.1", "Ask.1"]
        options = pd.concat(frame[own].set_axis(["symbol", "bid", "ask"], axis=1) for own in sides)
    return options[(options.bid > 0) & (options.ask >= options.bid)].reset_index(drop=True)


@pytest.mark.parametrize("name", [AAPL, CBOE])
def test_a_book_of_the_whole_chain_is_marked_inside_its_spreads(name):
    fit, options = fit_of(name), two_sided(name)
    book = elvg.read_positions(options[["symbol"]].assign(quantity=1), fit)
    marks, held = np.asarray(book.values(fit.surface)) / 100, book._table.holdings
    options["inside"] = (options.bid - 1e-9 <= marks) & (marks <= options.ask + 1e-9)
    options = options.assign(maturity=held.maturity, strike=held.strike, call=held.call)
    table = fit.table()
    fitted = table[["maturity", "strike", "call"]].merge(options)
    assert len(fitted) == len(table)
    fit_inside = table.model_price.between(table.bid, table.ask)
    print(f"Fit {fit_inside.sum()} of {len(table)}; book {fitted.inside.sum()} of those,")
    print(f"and {options.inside.sum()} of all {len(options)}")
    assert fitted.inside.sum() >= fit_inside.sum()
    # Yahoo keeps the old bids and asks of options that no longer trade.
    live = options[options.last_trade_date > "2025-09-29"] if name == AAPL else options
    print(f"and {live.inside.sum()} of the {len(live)} that are live")
    assert (~live.inside).sum() <= 3
    assert (~live.inside[~live.call & (live.maturity > 5 / 12)]).sum() <= 2


@pytest.mark.lattices
def test_a_call_by_monte_carlo_has_blacks_greeks():
    surface = fit_of("ivolatility_spx_2011-01.csv").surface

    def on_paths(surface):
        def payoff(spots):
            return jnp.maximum(spots[:, -1] - 1275, 0)

        return elvg.monte_carlo(surface, payoff, [1.0], jax.random.key(0), steps=50).value

    curves = {"forward": float(surface.forward(1.0)), "discount": float(surface.discount(1.0))}
    terms = {"maturity": 1.0, "strike": 1275, "call": True, "carry": -0.0154}
    option = pd.DataFrame([curves | terms | {"vol": float(surface.implied_vol(1275, 1.0))}])
    found, expected = elvg.market_greeks(surface, on_paths), greeks.blacks(option, 1271.87)
    for name, error in zip(greeks.GREEKS, (0.01, 0.08, 0.01, 0.04, 0.01), strict=True):
        assert getattr(found, name) == pytest.approx(expected[name][0], rel=error), name
