"""Sound markets get no warning, and an expiry of another moment is left out."""

import numpy as np
import pytest
from sound_markets import sound_market

import elvg_jax as elvg
from elvg_jax.market._stale_expiries import stale_expiries

pytestmark = pytest.mark.filterwarnings("ignore::elvg_jax.DataWarning")


def stale_days(quotes):
    market = quotes._market
    return [
        str(market.origin.expiries[own.maturity_index].date()) for own in stale_expiries(market)
    ]


@pytest.mark.slow
def test_hardly_any_sound_market_is_doubted():
    each = (elvg.read_quotes(sound_market(seed)) for seed in range(200))
    assert sum(bool(quotes.warnings or stale_days(quotes)) for quotes in each) <= 2


# Where the term structure is steep, an event could explain a vol that is five spreads off.
@pytest.mark.parametrize(("stale", "fewest"), [("spot", 36), ("vol", 25)])
def test_an_expiry_that_is_five_spreads_stale_is_found(stale, fewest):
    markets = (sound_market(seed, stale) for seed in range(40))
    assert sum(stale_days(elvg.read_quotes(frame)) == [day] for frame, day in markets) >= fewest


@pytest.mark.parametrize("stale", ["spot", "vol"])
def test_it_is_named_and_the_surface_is_that_of_the_others(stale):
    frame, day = sound_market(3, stale)
    with pytest.warns(elvg.DataWarning, match=f"expiry {day} 16:00, .* is left out"):
        fit = elvg.calibrate(elvg.read_quotes(frame))
    summary, truth = fit.summary(), elvg.read_quotes(sound_market(3)).expiries()
    is_stale = summary.expiry.astype(str).str.startswith(day)
    assert (summary.let_go.map(len) == summary.quotes * is_stale).all()
    assert (summary.inside[~is_stale] == 1).all()
    np.testing.assert_allclose(fit.surface.forward(truth.maturity), truth.forward, rtol=3e-4)
    greeks = elvg.quote_greeks(fit, lambda own: own.price(truth.forward[0], truth.maturity.max()))
    assert not np.asarray(greeks.sensitivity)[
        fit.table().expiry == summary.expiry[is_stale].item()
    ].any()
