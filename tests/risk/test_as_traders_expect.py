"""Greeks under the default settings, against closed forms and QuantLib."""

import american_peer
import exotics
import greeks
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from support import ROOT, black, slow

import elvg_jax as elvg

RATE, YIELD, HOUR = 0.03, 0.01, 1 / (24 * 365)
GAS = ROOT / "tests" / "fixtures" / "field" / "natgas.csv"
QUARTERLY = [(0.25 * n - 0.1, 1.5) for n in range(1, 9)]


def flat_quotes(years, stale=0.0, carry=RATE - YIELD):
    """The forwards grow from 100, and the spot is so much above it."""
    years, carry = np.repeat(years, 15), np.repeat(np.broadcast_to(carry, len(years)), 15)
    forward, z = 100 * np.exp(carry * years), np.resize(np.linspace(-3.5, 3.5, 15), len(years))
    terms = {"maturity": years, "strike": forward * np.exp(0.2 * z * np.sqrt(years)), "vol": 0.2}
    return pd.DataFrame(terms | {"forward": forward, "rate": RATE, "spot": 100 * (1 + stale)})


def fit_to(frame, **keywords):
    return elvg.calibrate(elvg.read_quotes(frame, **keywords))


def calls(years, strike=100.0):
    return pd.DataFrame({"maturity": years, "strike": strike, "type": "call", "quantity": 1})


def blacks_theta(years, carry):
    curves = {"forward": 100 * np.exp(carry * years), "discount": np.exp(-RATE * years)}
    terms = {"maturity": years, "strike": 100.0, "call": True, "vol": 0.2, "carry": carry}
    return greeks.blacks(pd.DataFrame(curves | terms), 100.0).theta


@pytest.mark.parametrize(
    ("years", "stale"),
    [
        ([HOUR, 7 / 365, 0.25, 0.5], 2e-4),
        ([3 / 365, 0.5], -24e-4),
        ([1 / 12, 0.25, 0.5], 24e-4),
        ([0.25, 0.5, 1.0], -30e-4),
        ([0.5], 0.0),
    ],
)
def test_theta_does_not_take_a_stale_spot_for_carry(years, stale):
    fit, years = fit_to(flat_quotes(years, stale)), np.array(years)
    found = elvg.read_positions(calls(years), fit).greeks(fit.surface).theta
    np.testing.assert_allclose(found, blacks_theta(years, RATE - YIELD), rtol=1e-4)


def test_theta_follows_each_forwards_own_carry():
    years, carry = np.array([0.25, 0.5, 1.0, 2.0]), np.array([0.0, 0.01, 0.025, 0.04])
    fit = fit_to(flat_quotes(years, carry=carry))
    found = elvg.read_positions(calls(years), fit).greeks(fit.surface).theta
    np.testing.assert_allclose(found, blacks_theta(years, carry), rtol=1e-4)


def forward_after_dividends(spot=100.0, rate=RATE, years=2.0):
    paid = sum(cash * np.exp(rate * (years - time)) for time, cash in QUARTERLY if time <= years)
    return spot * np.exp(rate * years) - paid


@pytest.fixture(scope="module")
def stock():
    quotes = flat_quotes([0.5, 1.0, 2.0], carry=-0.03).drop(columns="forward")
    return fit_to(quotes, dividend=0.0, dividends=QUARTERLY)


@pytest.mark.parametrize("hold", ["strike", slow("local_variance")])
def test_cash_dividends_stay_fixed_in_money(stock, hold):
    def parity(surface):
        return surface.price(90, 2.0) - surface.price(90, 2.0, False)

    def worth(rate):
        return np.exp(-2 * rate) * (forward_after_dividends(rate=rate) - 90)

    found = elvg.market_greeks(stock.surface, parity, hold)
    assert (found.delta, found.gamma) == pytest.approx((1, 0), abs=1e-9)
    assert found.rho == pytest.approx((worth(RATE + 1e-5) - worth(RATE - 1e-5)) / 2e-5, rel=1e-7)
    assert found.theta == pytest.approx(RATE * (worth(RATE) - 100), rel=1e-7)


def test_cash_dividends_stay_fixed_in_scenarios(stock):
    years, shocks = np.array([0.3, 0.5, 1.7, 2.0]), [(-0.2, 0.0), (0.1, 0.01), (-0.95, 0.0)]
    given = dict(zip(("spot_shocks", "rate_shocks"), np.transpose(shocks), strict=True))
    expected = [
        [forward_after_dividends(100 * (1 + spot), RATE + rate, own) for own in years]
        for spot, rate in shocks[:2]
    ]
    valued = elvg.calibrate_scenarios(stock, None, lambda own: own.forward(years), **given)
    np.testing.assert_allclose(valued.values[:2], expected, rtol=1e-10)
    kept = elvg.calibrate_scenarios(stock, None, hold="moneyness", **given)
    np.testing.assert_allclose([kept.surface(n).forward(years) for n in (0, 1)], expected, 1e-10)
    assert valued.status[2] == "invalid"
    assert "cannot pay the cash dividends" in valued.table().reason[2]


def test_an_option_on_one_future_has_the_rho_of_its_discount():
    fit = fit_to(GAS, underlying="NGK5")
    years, price = float(fit.surface.maturities[0]), float(fit.surface.spot)
    found = elvg.market_greeks(fit.surface, lambda surface: surface.price(price, years))
    assert fit.surface.contracts == ("NGK5",)
    assert found.rho == pytest.approx(-years * found.value, rel=1e-9)
    assert found.rho == pytest.approx(-0.13, abs=0.01)


@pytest.mark.parametrize(("name", "is_future"), [("CMIG4", False), ("KCK5", True), ("ABC", False)])
def test_a_stock_is_not_taken_for_a_future_by_its_ticker(name, is_future):
    quotes = flat_quotes([0.1]).assign(underlying=name, date="2025-03-03", expiry="2025-04-08")
    assert elvg.read_quotes(quotes).futures == is_future


@pytest.mark.slow
def test_a_books_gamma_is_the_sum_of_its_positions():
    soon, later = 10 / 60 * HOUR, 45 / 365
    fit = fit_to(flat_quotes([soon, later, 0.5]))
    rows = calls([soon, later]).assign(type=["call", "put"], style=["European", "American"])
    book = elvg.read_positions(rows, fit)
    with ql.SavedSettings():
        terms = 100.0, 45, False, 0.2, RATE, YIELD
        down, level, up = (american_peer.precise_price(100 + h, *terms) for h in (-0.1, 0, 0.1))
    gammas = 1 / (100 * 0.2 * np.sqrt(2 * np.pi * soon)), (up + down - 2 * level) / 0.01
    np.testing.assert_allclose(book.greeks(fit.surface).gamma, gammas, rtol=0.01)
    assert elvg.market_greeks(fit.surface, book).gamma == pytest.approx(sum(gammas), rel=1e-3)

    def under_local_vol(surface):
        put = elvg.local_vol_price(surface, 100, later, False, american=True)
        return surface.price(100, soon) / 80 + put

    found = elvg.market_greeks(fit.surface, under_local_vol).gamma
    assert found == pytest.approx(gammas[0] / 80 + gammas[1], rel=0.01)

    def beside_a_density(surface):
        return surface.price(100, soon) + 1e-9 * surface.density(100, 0.5)

    assert elvg.market_greeks(fit.surface, beside_a_density).gamma == pytest.approx(gammas[0], 1e-3)


@pytest.mark.slow
def test_the_greeks_of_knock_outs_next_to_their_barriers():
    fit, cases = fit_to(flat_quotes(np.arange(1, 13) / 12)), [99.9, 99.75, 99.0, 100.25, 101.0]
    rows = calls(np.ones(5)).assign(knock_out=cases, type=["call"] * 3 + ["put"] * 2)
    found = elvg.read_positions(rows, fit).greeks(fit.surface)

    def prices(spot=100.0, days=365):
        scale = spot / 100
        with ql.SavedSettings():
            process = american_peer.process_of(ql.SimpleQuote(0.2), RATE, YIELD)
            return scale * np.array([
                exotics.knock_out(
                    process,
                    (100 / scale, days, level < 100),
                    **{"lower" if level < 100 else "upper": level / scale},
                )
                for level in cases
            ])  # fmt: skip

    down, level, up = map(prices, (99.98, 100.0, 100.02))
    np.testing.assert_allclose(found.value, level, rtol=1e-3)
    np.testing.assert_allclose(found.delta, (up - down) / 0.04, rtol=1e-3)
    np.testing.assert_allclose(found.gamma, (up + down - 2 * level) / 0.02**2, rtol=0.02)
    theta = 365 * (prices(days=364) - prices(days=366)) / 2
    np.testing.assert_allclose(found.theta, theta, atol=0.02)


def on_paths(payoff):
    def value(surface):
        key = jax.random.key(0)
        return elvg.monte_carlo(surface, payoff, [0.3, 0.6, 1], key, paths=4096, steps=20).value

    return value


@pytest.mark.slow
@pytest.mark.parametrize(
    "payoff",
    [
        lambda s: jnp.where(s.max(axis=1) < 125, jnp.maximum(s[:, -1] - 100, 0), 0),
        lambda s: jnp.where(s[:, 0] > 100, 105.0, jnp.minimum(s[:, -1], 100)),
        lambda s: 1.0 * (s[:, -1] > 100),
        lambda s: s[:, -1] + 0.2 * (s[:, 1] > 90),
        lambda s: jnp.stack([s[:, -1], jnp.floor(s[:, -1] / 10)], axis=1).sum(axis=1),
    ],
    ids=["barrier", "autocall", "digital", "small coupon", "ladder"],
)
def test_a_payoff_that_jumps_has_no_derivative_along_paths(payoff):
    fit = fit_to(flat_quotes([0.5, 1.0]))
    assert on_paths(payoff)(fit.surface) > 0
    with pytest.raises(elvg.InputError, match="the payoff jumps"):
        elvg.quote_greeks(fit, on_paths(payoff))


@pytest.mark.slow
def test_under_jit_a_jump_gives_nan_and_a_corner_does_not():
    surface = fit_to(flat_quotes([0.5, 1.0])).surface
    asian = on_paths(lambda s: jnp.maximum(s.mean(axis=1) - 100, 0))
    assert jax.jit(asian)(surface) == pytest.approx(float(asian(surface)), rel=1e-9)

    def value(strike, rebate):
        return on_paths(lambda s: jnp.where(s[:, -1] > strike, s[:, -1] - strike, rebate))(surface)

    both = jax.jit(jax.value_and_grad(value))
    bumped = np.diff(black(100 * np.exp(RATE - YIELD), np.array([99.99, 100.01]), 0.2, True)) / 0.02
    assert both(100.0, 0.0)[1] == pytest.approx(np.exp(-RATE) * bumped[0], abs=0.03)
    assert both(100.0, 0.0)[1] == pytest.approx(float(jax.grad(value)(100.0, 0.0)), rel=1e-9)
    assert np.isfinite(both(100.0, 5.0)[0])
    assert np.isnan(both(100.0, 5.0)[1])
