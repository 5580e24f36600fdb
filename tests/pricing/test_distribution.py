"""Probabilities, quantiles and variance swaps."""

import json
import warnings
from functools import cache

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy.special import ndtr
from support import BP, smile
from timed_quotes import weekend_fit

import elvg_jax as elvg

V0, KAPPA, THETA, XI, RHO = 0.04, 1.5, 0.06, 0.5, -0.7
DAYS = np.array([30, 61, 91, 182, 274, 365])
TIMES = np.array([1e-4, 0.02, 0.1, 0.8164, 2.0])[:, None]


def heston_puts(strikes, days):
    today = ql.Settings.instance().evaluationDate
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    process = ql.HestonProcess(
        curve, curve, ql.QuoteHandle(ql.SimpleQuote(100)), V0, KAPPA, THETA, XI, RHO
    )
    engine = ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-12, 100_000)

    def put(strike):
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.EuropeanExercise(today + int(days))
        )
        option.setPricingEngine(engine)
        return option.NPV()

    return np.array(list(map(put, strikes)))


@cache
def heston():
    rows = []
    for days in DAYS:
        strikes = 100 * np.exp(0.2 * np.sqrt(days / 365) * np.linspace(-5, 2.5, 31))
        pairs = zip(strikes, heston_puts(strikes, days), strict=True)
        totals = [
            ql.blackFormulaImpliedStdDev(ql.Option.Put, k, 100, p, 1, 0, 0.1, 1e-12)
            for k, p in pairs
        ]
        rows += [np.stack([np.full(31, days / 365), strikes, totals / np.sqrt(days / 365)])]
    return elvg.calibrate(elvg.Quotes.from_vols(*np.hstack(rows))).surface


def test_flat_quotes_are_lognormal():
    years = np.array([0.25, 0.5, 1.0])
    surface = elvg.calibrate(smile(years, 0.2, width=3, count=13, rate=0.03)).surface
    times = np.array([0.0, 0.1, *years, 0.7, 2.0])
    np.testing.assert_allclose(np.sqrt(surface.variance_swap(times)), 0.2, atol=3 * BP)
    z = np.linspace(-2.5, 2.5, 11)[:, None]
    strikes = 100 * np.exp((0.03 - 0.02) * years + 0.2 * np.sqrt(years) * z)
    np.testing.assert_allclose(surface.cdf(strikes, years), np.tile(ndtr(z), 3), atol=5e-4)


def test_hestons_chain_gives_his_variance_and_probabilities():
    years = DAYS / 365
    variance = THETA + (V0 - THETA) * -np.expm1(-KAPPA * years) / (KAPPA * years)
    np.testing.assert_allclose(
        np.sqrt(heston().variance_swap(years)), np.sqrt(variance), atol=10 * BP
    )
    for days in DAYS:
        strikes = 100 * np.exp(0.2 * np.sqrt(days / 365) * np.linspace(-3, 2, 14))
        expected = (heston_puts(strikes + 0.01, days) - heston_puts(strikes - 0.01, days)) / 0.02
        np.testing.assert_allclose(heston().cdf(strikes, days / 365), expected, atol=0.002)


@pytest.mark.parametrize("on_a_clock", [False, True])
def test_the_cdf_is_the_puts_slope_and_the_quantile_inverts_it(xlf_fit, on_a_clock):
    surface = (weekend_fit() if on_a_clock else xlf_fit).surface
    levels = np.array([[0.02, 0.1, 0.3, 0.5, 0.8, 0.99, 1 - 1e-7]])
    times = TIMES + 0.01 * on_a_clock
    strikes = np.asarray(surface.quantile(levels, times))
    np.testing.assert_allclose(surface.cdf(strikes, times), np.tile(levels, (5, 1)), atol=1e-10)
    up, down = (
        np.asarray(surface.price(strikes * own, times, False)) for own in (1 + 1e-7, 1 - 1e-7)
    )
    slopes = (up - down) / (2e-7 * strikes * np.asarray(surface.discount(times)))
    np.testing.assert_allclose(slopes, np.tile(levels, (5, 1)), atol=1e-6)


def test_the_mass_at_zero_is_in_the_cdf():
    """With σ constant and one step, the price solves v p'' = p - (x - 1)⁺, which is known."""
    surface = elvg.Surface.from_knots(100, [1.0], [100.0], [1.0], [[50.0, 150.0]], [[3200.0] * 2])
    mass = np.exp(-1 / 0.4)
    assert surface.cdf(0, 1) == pytest.approx(mass, rel=1e-9)
    assert surface.quantile([0, 0.9 * mass, 1], 1).tolist() == [0, 0, np.inf]
    assert surface.quantile(0.3, 0) == 100
    with pytest.raises(elvg.InputError, match="from 0 to 1"):
        surface.quantile(5, 1)


def test_a_swap_that_rests_on_the_wings_warns_after_saving_too(tmp_path):
    elvg.calibrate(smile([0.5], 0.2, width=0.7)).surface.save(tmp_path / "narrow.json")
    with pytest.warns(elvg.DataWarning, match=r"0.5 years rests on the wings: 2\d%"):
        elvg.Surface.load(tmp_path / "narrow.json").variance_swap(0.5)
    with warnings.catch_warnings(action="error"):
        heston().variance_swap(0.5)


def test_the_grid_has_them(run, tmp_path):
    heston().save(tmp_path / "surface.json")
    arguments = "grid", tmp_path / "surface.json", "--maturity", 1, "--strike", 90
    (row,) = json.loads(run(*arguments, "--json")[1])
    slope = np.diff(heston_puts([89.99, 90.01], 365))[0] / 0.02
    assert row["probability"] == pytest.approx(slope, abs=0.002)
    assert row["variance_swap_vol"] == pytest.approx(0.2228, abs=10 * BP)
    assert f"{row['probability']:.2%}" in run(*arguments)[1]


@pytest.mark.slow
def test_derivatives_match_bumps():
    def fit_of(bump=0.0, spot=100.0):
        maturity, strike = np.repeat([0.5, 1.0], 7), np.tile(np.linspace(55, 145, 7), 2)
        vol = 0.22 - 0.1 * np.log(strike / 100) + bump
        return elvg.calibrate(elvg.Quotes.from_vols(maturity, strike, vol, spot))

    def value(surface):
        return (
            surface.cdf(95.0, 0.7)
            + surface.quantile(0.3, 1.0) / 50
            + 3 * surface.variance_swap(1.0)
        )

    bumped = (
        np.array(
            [value(fit_of(own).surface) - value(fit_of(-own).surface) for own in 1e-6 * np.eye(14)]
        )
        / 2e-6
    )
    np.testing.assert_allclose(elvg.quote_greeks(fit_of(), value).sensitivity, bumped, atol=1e-6)
    surface = fit_of().surface
    slope = jax.grad(surface.quantile)(0.3, 0.7)
    assert slope * surface.density(surface.quantile(0.3, 0.7), 0.7) == pytest.approx(1)
    # With vols held by moneyness, a quantile is in proportion to the spot.
    greeks = elvg.market_greeks(surface, lambda own: own.quantile(0.3, 1.0), "moneyness")
    assert (greeks.delta, greeks.gamma) == pytest.approx((greeks.value / 100, 0), abs=1e-8)
