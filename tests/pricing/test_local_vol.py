"""Finite differences under the local vol, against QuantLib, closed forms and bumps."""

from functools import cache

import american_peer
import exotics
import jax
import numpy as np
import pytest
import QuantLib as ql
from engines import within_two_deviations
from support import BP, DATA, XLF, black, published_table, shared_file, slow, smile
from timed_quotes import weekend_fit

import elvg_jax as elvg
from elvg_jax import local_vol_price
from elvg_jax.model.surface._model import Model

MONTHS = np.arange(1, 13) / 12


@pytest.fixture(autouse=True)
def _settings():
    with ql.SavedSettings():
        yield


@cache
def flat(vol=0.2, rate=0.05, dividend=0.02, maturities=tuple(MONTHS)):
    quotes = smile(maturities, vol, width=3, count=13, rate=rate, dividend=dividend)
    return elvg.calibrate(quotes).surface


def process(vol=0.2, rate=0.05, dividend=0.02):
    return american_peer.process_of(ql.SimpleQuote(vol), rate, dividend)


def skewed(bump=0.0, spot=100.0):
    maturity, strike = np.repeat([0.25, 0.5, 1.0], 7), np.tile(np.linspace(70, 130, 7), 3)
    vol = 0.22 - 0.1 * np.log(strike / 100) + bump
    return elvg.calibrate(elvg.Quotes.from_vols(maturity, strike, vol, spot, 0.05, 0.01))


BARRIERS = [
    (100, True, 90, np.inf), (100, True, 99, np.inf), (100, True, 0, 120), (90, True, 0, 140),
    (100, False, 80, np.inf), (100, False, 0, 110), (100, True, 80, 130), (80, True, 90, np.inf),
]  # fmt: skip


@pytest.mark.parametrize("market", [(0.2, 0.05, 0.02), (0.3, 0.01, 0.04)])
@pytest.mark.parametrize("days", [146, 365])
def test_flat_quotes_give_quantlibs_prices(market, days):
    strike, call, lower, upper = np.array(BARRIERS).T
    found = local_vol_price(flat(*market), strike, days / 365, call, lower=lower, upper=upper)
    expected = [exotics.knock_out(process(*market), (k, days, c), *own) for k, c, *own in BARRIERS]
    np.testing.assert_allclose(found, expected, rtol=2e-3)
    options = [(k, days, c) for k in (85, 100, 110, 120) for c in (True, False)]
    strike, _, call = np.array(options).T
    found = local_vol_price(flat(*market), strike, days / 365, call, american=True)
    expected = [exotics.american(process(*market), own) for own in options]
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.slow
def test_kahale_agrees_with_quantlibs_engine_within_its_own_error():
    surface = elvg.calibrate(elvg.read_quotes(published_table("kahale_spx"))).surface
    ql.Settings.instance().evaluationDate = today = ql.Date(1, 1, 2020)
    exported = surface.to_quantlib(today).process
    for terms, own in [
        ((590, 365, True), {"upper": 740}),
        ((590, 500, False), {"lower": 470}),
        ((620, 440, False), {}),
    ]:
        engine = exotics.knock_out if own else exotics.american
        coarse, fine = (engine(exported, terms, **own, grid=(n, n)) for n in (100, 800))
        found = local_vol_price(
            surface, terms[0], terms[1] / 365, terms[2], american=not own, **own
        )
        assert abs(found - fine) < max(abs(fine - coarse), 1e-3 * fine)


@pytest.mark.parametrize("name", [None, *(slow(f.name) for f in sorted(DATA.glob("chains/cboe*")))])
def test_vanillas_come_back(name):
    """Also with a barrier that is out of reach, where no correction at the strike is exact."""
    fit = elvg.calibrate(elvg.read_quotes(shared_file("chains", name) if name else XLF))
    surface, table = fit.surface, within_two_deviations(fit)
    table = table[:: len(table) // 300 + 1]
    forward, root = np.asarray(surface.forward(table.maturity)), np.sqrt(table.maturity)
    call = table.strike > forward
    low, high = (
        surface.discount(table.maturity)
        * black(forward, table.strike, root * (table.model_vol + bump), call).to_numpy()
        for bump in (-3 * BP, 3 * BP)
    )
    for upper in (None, 1e3 * surface.spot):
        found = local_vol_price(surface, table.strike, table.maturity, call, upper=upper)
        assert ((low < found) & (found < high)).all()


def test_a_call_is_exercised_before_a_dividend():
    """A proportional one leaves the underlying lognormal, so a sum over its price then serves."""
    vols = (
        elvg.calibrate(smile(MONTHS, 0.2, width=3, count=13))
        .table()
        .rename(columns={"market_vol": "vol"})
    )
    vols = vols[["maturity", "strike", "vol"]]
    quotes = elvg.read_quotes(vols, spot=100, rate=0.03, dividend=0, dividends=[(0.4, 0, 0.05)])
    z = np.linspace(-8, 8, 20001)
    weights = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    spot = 100 * np.exp(0.01 * 0.4 + 0.2 * 0.4**0.5 * z)
    held = np.exp(-0.003) * black(0.95 * spot * np.exp(0.003), 95.0, 0.2 * 0.1**0.5, True)
    expected = np.exp(-0.012) * weights @ np.maximum(held, spot - 95)
    found = local_vol_price(elvg.calibrate(quotes).surface, 95, 0.5, american=True)
    assert found == pytest.approx(expected, rel=1e-3)


def test_on_a_trading_clock():
    """A call that dies at its strike is the share less that strike, but for the interest."""
    surface = weekend_fit().surface
    years = surface.maturity_of(["2026-01-18", "2026-01-28", "2026-02-20"])
    found = local_vol_price(surface, 97.0, years, lower=97.0)
    paid = 97 * (1 - np.asarray(surface.discount(years)))
    assert ((found > 3) & (found < 3 + paid)).all()
    far = local_vol_price(surface, 101.0, years, upper=1e4)
    np.testing.assert_allclose(far, surface.price(101.0, years), rtol=1e-5)


def test_the_ends():
    surface = flat()
    assert local_vol_price(surface, 140, 0.5, False, american=True) == 40
    assert local_vol_price(surface, [90, 110], 0.0, american=True).tolist() == [10, 0]
    assert local_vol_price(surface, 100, 1, lower=[100, 0], upper=[np.inf, 99]).tolist() == [0, 0]
    assert local_vol_price(surface, 130, 1, upper=120) == 0
    assert local_vol_price(surface, [], 1).shape == (0,)


def test_a_price_does_not_depend_on_its_company():
    random, surface = np.random.default_rng(0), skewed().surface
    strike, years = random.uniform(80, 120, 40), random.choice([0.02, 0.3, 1.7], 40)
    call, american = random.random((2, 40)) < 0.5
    lower = np.where(random.random(40) < 0.3, 85.0, 0.0)
    together = local_vol_price(surface, strike, years, call, american=american, lower=lower)
    for i in range(8):
        alone = local_vol_price(
            surface, strike[i], years[i], call[i], american=american[i], lower=lower[i]
        )
        assert alone == pytest.approx(float(together[i]), rel=1e-10)
    european = surface.price(strike, years, call)
    assert (together >= european - 1e-9)[lower == 0].all()
    assert (together <= european + 1e-6)[~american].all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"lower": 110, "upper": 105}, "below upper"),
        ({"lower": np.nan}, "lower is nan"),
        ({"american": "yes"}, "only True and False"),
        ({"upper": np.full(60_000, 120.0)}, "over the limit"),
    ],
)
def test_bad_terms_are_named(keywords, message):
    with pytest.raises(elvg.InputError, match=message):
        local_vol_price(flat(), 100, 1, **keywords)


def both(surface):
    return local_vol_price(
        surface, [100, 105], [1.0, 0.8], [True, False], american=[False, True], upper=[130, np.inf]
    )


@pytest.mark.slow
@pytest.mark.parametrize("which", [0, 1], ids=["barrier", "American"])
def test_greeks_match_bumps_of_the_whole_calibration(which):
    def value(surface):
        return both(surface)[which]

    fit, bumps = skewed(), 1e-5 * np.eye(21)
    expected = (
        np.array([value(skewed(own).surface) - value(skewed(-own).surface) for own in bumps]) / 2e-5
    )
    found = elvg.quote_greeks(fit, value).sensitivity
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())

    greeks = elvg.market_greeks(fit.surface, value)
    # The knot at the spot moves with it, which a second difference sees at small bumps.
    low, down, up, high = (float(value(skewed(spot=spot).surface)) for spot in (97, 99, 101, 103))
    assert greeks.delta == pytest.approx((up - down) / 2, abs=2e-3)
    assert greeks.gamma == pytest.approx((low + high - 2 * greeks.value) / 9, rel=0.03)
    assert greeks.vega == pytest.approx(expected.sum(), rel=0.01)


@pytest.mark.slow
def test_it_can_be_traced_in_every_argument():
    surface, terms = flat(), np.array([100.0, 0.75, 85.0])

    def price(terms):
        return local_vol_price(surface, terms[0], terms[1], lower=terms[2])

    def expected(strike, maturity, lower):
        return exotics.knock_out(process(), (strike, round(365 * maturity), True), lower)

    value, slopes = jax.jit(jax.value_and_grad(price))(terms)
    steps = np.diag([0.1, 2 / 365, 0.1])
    bumped = [(expected(*terms + own) - expected(*terms - own)) / (2 * own.sum()) for own in steps]
    assert value == pytest.approx(float(price(terms)), rel=1e-9)
    np.testing.assert_allclose(slopes, bumped, rtol=0.03)
    strikes = np.array([95.0, 105.0])
    mapped = jax.vmap(lambda own: local_vol_price(surface, own, 0.75, False, american=True))(
        strikes
    )
    np.testing.assert_allclose(
        mapped, local_vol_price(surface, strikes, 0.75, False, american=True), rtol=1e-9
    )


def test_barriers_on_many_expiries_share_the_rows_that_they_read(monkeypatch):
    surface, points, query = flat(), [], Model.query

    def counted(model, quantity, strike, *rest):
        points.append(np.size(strike))
        return query(model, quantity, strike, *rest)

    monkeypatch.setattr(Model, "query", counted)
    days = np.arange(185, 365, 9)
    found = local_vol_price(surface, 100, days / 365, upper=120)
    expected = [exotics.knock_out(process(), (100, own, True), upper=120) for own in days]
    np.testing.assert_allclose(found, expected, rtol=2e-3)
    assert max(points) < len(days) * 33 * 385 / 5  # a fifth of a table for each
