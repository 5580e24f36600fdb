"""Calibration on made-up quotes, whose right answers are known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BP, assert_no_arbitrage, black, slow, smile, vol_errors

import elvg_jax as elvg

from_vols = elvg.Quotes.from_vols
HALF_A_DAY = 0.5 / 365


def matrix(maturities, strikes, vol, **market):
    return from_vols(*np.meshgrid(maturities, strikes), vol, **market)


AWKWARD = {
    "one quote": from_vols(1, 100, 0.2),
    "one quote far out": from_vols(0.5, 140, 0.3, rate=0.03),
    "one maturity": smile([0.5], 0.2, skew=-0.05, rate=0.02),
    "far-apart strikes": from_vols(
        [0.25, 0.25, 1, 1, 1, 2, 2],
        [80, 125, 50, 105, 190, 70, 150],
        [0.25, 0.18, 0.3, 0.2, 0.19, 0.25, 0.19],
        rate=0.02,
    ),
    "only above the spot": matrix([0.5, 1], [110, 120, 130, 150], 0.2, rate=0.02),
    "only below the spot": matrix([0.5, 1], [60, 70, 80, 90], 0.25, rate=0.02),
    "half a day and 30 years": smile([HALF_A_DAY, 30], 0.2, rate=0.03),
    "half a day, 14 deviations out": matrix([HALF_A_DAY, 30], [90, 95, 100, 105, 110], 0.2),
    "hours apart": smile([1, 1 + HALF_A_DAY / 2, 2], 0.2, skew=-0.05, rate=0.02),
    "vol of 1%": smile([HALF_A_DAY, 1, 30], 0.01, rate=0.03),
    "prices that underflow": matrix([0.25], [80, 90, 100, 110, 120], 0.01),
    "vol of 300%": smile([0.25, 1, 2], 3.0),
    "negative rates": smile([0.25, 1, 5], 0.2, skew=-0.05, rate=-0.01, dividend=0.02),
    "rate equal to yield": smile([0.25, 1], 0.2, rate=0.03, dividend=0.03),
    "10% carry on 10% vol": smile([0.25, 1], 0.1, rate=0.1),
    "10% negative carry": smile([0.25, 1], 0.1, dividend=0.1),
    "spot of 1e-4": smile([0.25, 1], 0.2, skew=-0.05, spot=1e-4, rate=0.02),
    "spot of 1e6": smile([0.25, 1], 0.2, skew=-0.05, spot=1e6, rate=0.02),
}


# These two need more cells than any other test, and so a program of their own.
_LARGE = "vol of 1%", "prices that underflow"


@pytest.mark.parametrize("case", [slow(case) if case in _LARGE else case for case in AWKWARD])
def test_awkward_quotes_fit_exactly(case):
    fit = elvg.calibrate(AWKWARD[case], "exact")
    assert fit.exact
    assert np.abs(vol_errors(fit)).max() < 1e-4 * BP
    assert_no_arbitrage(fit.surface)
    wings = float(fit.surface.spot) * np.geomspace(1e-8, 1e8, 17), np.array([[1e-5], [0.3], [3.0]])
    assert np.isfinite(fit.surface.implied_vol(*wings)).all()
    assert np.isfinite(fit.surface.density(*wings)).all()


def test_row_order_and_repeats_change_nothing():
    table = elvg.calibrate(smile([0.25, 1], 0.2, skew=-0.05)).table()
    rows = table.iloc[np.random.default_rng(0).permutation([*range(14), 3, 3, 9])]
    quotes = from_vols(rows.maturity, rows.strike, rows.market_vol)
    assert elvg.calibrate(quotes).table().equals(table)
    assert quotes.dropped.reason.tolist() == ["repeats another row"] * 3


def test_rates_may_differ_by_maturity():
    maturity, strike = np.repeat([0.5, 2.0], 3), np.tile([90.0, 100.0, 115.0], 2)
    rate, dividend = np.repeat([0.01, 0.04], 3), np.repeat([0.03, 0.0], 3)
    table = elvg.calibrate(from_vols(maturity, strike, 0.25, 100, rate, dividend)).table()
    forward = 100 * np.exp((rate - dividend) * maturity)
    prices = np.exp(-rate * maturity) * black(
        forward, strike, 0.25 * maturity**0.5, strike > forward
    )
    assert " ".join(table) == "maturity strike call market_vol model_vol bid ask model_price"
    np.testing.assert_array_equal(table.call, strike > forward)
    np.testing.assert_allclose(table.model_price, prices, rtol=1e-9)


@pytest.fixture(scope="module", params=[0.0, 0.03])
def flat(request):
    maturities = [1 / 12, 0.25, 0.5, 1, 2, 3, 5]
    return elvg.calibrate(smile(maturities, 0.2, width=2.5, count=21, rate=request.param)).surface


def flat_error(surface, first, last, deviations):
    times = np.geomspace(first, last, 200)[:, None]
    log_k = np.linspace(-deviations, deviations, 21) * 0.2 * np.sqrt(times)
    vols = surface.implied_vol(np.asarray(surface.forward(times)) * np.exp(log_k), times)
    return np.abs(np.asarray(vols) - 0.2).max()


def test_flat_quotes_give_a_flat_surface(flat):
    assert flat_error(flat, 1 / 365, 10, deviations=0) < 1 * BP
    assert flat_error(flat, 1 / 12, 5, deviations=2) < 0.006
    assert flat_error(flat, 1 / 365, 1 / 12, deviations=2) < 1 * BP
    assert flat_error(flat, 5, 10, deviations=2) < 1 * BP


def test_the_first_density_of_flat_quotes_is_lognormal(flat):
    total_vol, z = 0.2 / np.sqrt(12), np.linspace(-1, 1, 2001)
    strike = float(flat.forward(1 / 12)) * np.exp(z * total_vol)
    lognormal = np.exp(-((z + total_vol / 2) ** 2) / 2) / (strike * total_vol * np.sqrt(2 * np.pi))
    np.testing.assert_allclose(flat.density(strike, 1 / 12), lognormal, rtol=0.03)


def test_strong_carry_is_reported_and_can_be_refused():
    quotes = smile([1.0], 0.1, rate=0.1)
    fit = elvg.calibrate(quotes)
    assert fit.surface.carry == "forward"
    assert "carried deterministically" in fit.notes[0]
    assert not elvg.calibrate(quotes, carry="clock").exact


def test_an_early_wing_is_kept_under_later_quotes():
    # Left to itself, the first smile's flat wing would be worth more than the second's quotes.
    fit = elvg.calibrate(
        from_vols([0.5, 0.6, 0.6, 0.6], [100, 70, 100, 140], [0.2, 0.2, 0.2, 0.15])
    )
    assert np.abs(vol_errors(fit)).max() < 1e-4 * BP
    assert_no_arbitrage(fit.surface)


def test_the_papers_wing_slopes_are_an_option():
    fit = elvg.calibrate(smile([0.5], 0.2), wing_slopes=(-0.1, 0.05))
    v = np.asarray(fit.surface.local_variance([10, 20, 200, 210], 0.5)) * 0.5 / (2 * 100**2)
    assert fit.exact
    np.testing.assert_allclose(np.diff(v)[::2] / 0.1, [-0.1, 0.05])


BUTTERFLY = from_vols(
    [0.5] * 3 + [1] * 3 + [3] * 3, [90, 100, 110] * 3, [0.2] * 4 + [0.26, 0.2] + [0.25] * 3
)


def test_auto_is_exact_where_it_can_be_and_names_the_butterfly():
    summary = elvg.calibrate(BUTTERFLY).summary()
    assert summary.method.tolist() == ["exact", "closest", "exact"]
    assert summary.butterfly.tolist() == [(), (100.0,), ()]
    assert summary.converged.all()


def test_exact_names_what_is_in_the_way():
    with pytest.raises(elvg.InputError, match="maturity 1, butterfly arbitrage at strike 100"):
        elvg.calibrate(BUTTERFLY, "exact")
    calendar = from_vols([1, 1, 1, 2, 2], [90, 100, 110, 95, 150], [0.3, 0.3, 0.3, 0.2, 0.22])
    with pytest.raises(elvg.InputError, match=r"maturity 2, calendar arbitrage at strike 95\b"):
        elvg.calibrate(calendar, "exact")


def test_smooth_trades_a_little_error_for_a_calmer_density():
    strike = np.linspace(85, 118, 12)
    quotes = from_vols(0.5, strike, 0.2 + 6 * BP * (-1) ** np.arange(12))
    exact, smooth = (elvg.calibrate(quotes, method) for method in ("exact", "smooth"))
    ripple = [
        np.abs(np.diff(fit.surface.density(np.linspace(88, 115, 109), 0.5), 2)).sum()
        for fit in (exact, smooth)
    ]
    assert not smooth.exact
    assert np.abs(vol_errors(smooth)).max() < 8 * BP
    assert ripple[1] < ripple[0] / 2


def random_quotes(seed, noise):
    """Gatheral and Jacquier's SSVI, which is free of arbitrage, at scattered strikes."""
    rng = np.random.default_rng(seed)
    maturities = np.sort(np.exp(rng.uniform(np.log(0.02), np.log(5), rng.integers(1, 6))))
    vols = rng.uniform(0.08, 0.7) * np.exp(rng.normal(0, 0.2, len(maturities)))
    rho, rate = rng.uniform(-0.9, 0.4), rng.uniform(-0.02, 0.08)
    eta, rows = rng.uniform(0, 1.3) / np.sqrt(1 + abs(rho)), []
    variances = np.cumsum(np.diff(maturities, prepend=0) * vols**2)
    for maturity, theta in zip(maturities, variances, strict=True):
        k = np.unique(rng.uniform(-3, 2.5, rng.integers(1, 9)).round(1)) * np.sqrt(theta)
        phi_k = eta * k / np.sqrt(theta * (1 + theta))
        variance = theta / 2 * (1 + rho * phi_k + np.sqrt((phi_k + rho) ** 2 + 1 - rho**2))
        vol = np.sqrt(variance / maturity) * np.exp(noise * rng.normal(size=len(k)))
        rows.append([np.full_like(k, maturity), 100 * np.exp(k + rate * maturity), vol])
    return from_vols(*np.concatenate(rows, axis=1), rate=rate)


@settings(max_examples=30)
@given(st.integers(0, 2**32 - 1))
def test_any_arbitrage_free_quotes_fit_exactly(seed):
    assert np.abs(vol_errors(elvg.calibrate(random_quotes(seed, noise=0)))).max() < 1e-4 * BP


@settings(max_examples=12)
@given(st.integers(0, 2**32 - 1))
def test_any_noisy_quotes_give_a_surface_without_arbitrage_and_a_true_account(seed):
    fit = elvg.calibrate(random_quotes(seed, noise=0.03))
    table = fit.table()
    np.testing.assert_allclose(vol_errors(fit), table.model_vol - table.market_vol, atol=1e-8)
    assert_no_arbitrage(fit.surface)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "best"}, "method is 'best'"),
        ({"carry": "spot"}, "carry is 'spot'"),
        ({"wing_slopes": (0.1, 0.1)}, "left wing may not slope up"),
        ({"wing_slopes": 0.1}, "must be a pair"),
        ({"start": "fit.json"}, "start is a str"),
        ({"quotes": "quotes.csv"}, "read_quotes"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(elvg.InputError, match=message):
        elvg.calibrate(**{"quotes": BUTTERFLY, **arguments})
