"""Wild quotes, holes, tolerances, wings, and the warnings that tell of them."""

import json
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up import plain
from support import (
    BP,
    XLF,
    assert_no_arbitrage,
    black,
    density_ripple,
    published_table,
    shared_file,
    slow,
    smile,
    vol_errors,
)

import elvg_jax as elvg

STRIKES, MATURITIES = np.tile(np.arange(70.0, 131, 5), 2), np.repeat([0.05, 0.25], 13)
NAMED = "1 quote cannot be squared with the rest, and is left out: strike 70 at maturity 0.05"


def flat_table(first=3.0):
    vols = np.append(first, np.full(25, 0.2))
    return pd.DataFrame({"maturity": MATURITIES, "strike": STRIKES, "vol": vols, "spot": 100.0})


def quietly(quotes, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", elvg.DataWarning)
        return elvg.calibrate(quotes, **keywords)


def assert_survives(quotes, spoilt):
    """The other quotes are met, and a spoilt one is met or named."""
    fit = quietly(quotes)
    table, missed = fit.table(), np.abs(vol_errors(fit)) > 25 * BP
    assert set(np.flatnonzero(missed)) <= set(spoilt)
    for maturity, strike in table[missed][["maturity", "strike"]].to_numpy():
        assert f"strike {strike:.8g} at maturity {maturity:.4g}" in fit.warnings[0]
    return fit


@pytest.fixture(scope="module")
def wild_fit():
    with pytest.warns(elvg.DataWarning, match=NAMED):
        return elvg.calibrate(elvg.read_quotes(flat_table()))


def test_a_wild_first_vol_is_let_go_and_named(wild_fit):
    np.testing.assert_allclose(wild_fit.surface.implied_vol(100, [0.05, 0.25]), 0.2, atol=BP)
    assert not wild_fit.exact
    assert wild_fit.summary().let_go.tolist() == [(70.0,), ()]
    assert wild_fit.summary().max_error[0] == pytest.approx(2.8, abs=0.02)
    assert wild_fit.table().market_vol[0] == 3
    assert "1 left out and the rest exact" in repr(wild_fit)


def test_the_exact_method_lets_nothing_go():
    with pytest.raises(elvg.CalibrationError, match="butterfly arbitrage at strike 70"):
        elvg.calibrate(elvg.read_quotes(flat_table(0.9)), "exact")


def test_a_typo_in_kahale_leaves_five_years_alone():
    table = published_table("kahale_spx")
    assert table.implied_vol[0] == 0.19
    table.loc[0, "implied_vol"] = 1.9
    fit = assert_survives(elvg.read_quotes(table), [0])
    assert fit.surface.implied_vol(590, 5.0) == pytest.approx(0.154, abs=1e-8)


@pytest.mark.parametrize("factor", [10, slow(1 / 3)])
def test_kahale_survives_any_one_wild_quote(factor):
    table = published_table("kahale_spx")
    for row in range(100):
        vols = table.implied_vol * np.where(table.index == row, factor, 1)
        assert_survives(elvg.read_quotes(table.assign(implied_vol=vols)), [row])


@settings(max_examples=40)
@given(
    maturities=st.sets(st.sampled_from([0.05, 0.1, 0.25, 0.5, 1, 2, 4]), min_size=3, max_size=6),
    count=st.integers(7, 15),
    vol=st.floats(0.1, 0.5),
    skew=st.floats(-0.08, 0.03),
    slips=st.dictionaries(
        st.floats(0, 0.999), st.sampled_from([10, 1 / 3]), min_size=1, max_size=3
    ),
)
def test_made_up_surfaces_survive_up_to_three_wild_quotes(maturities, count, vol, skew, slips):
    years = np.array(sorted(maturities), float)
    book = smile(years, vol, count=count, skew=skew)._market.quote_set
    factors = {int(place * len(book.vol)): factor for place, factor in slips.items()}
    vols = book.vol * [factors.get(row, 1) for row in range(len(book.vol))]
    quotes = elvg.Quotes.from_vols(years[book.maturity_index], book.strike, vols)
    assert len(quotes) == len(vols)
    assert_survives(quotes, factors)


def test_a_misprinted_last_price_is_let_go():
    strike = np.arange(80.0, 121, 2.5)
    price = black(100, strike, 0.2 * 0.5, strike >= 100).round(2)
    assert price[2] == 0.2
    price[2] = 3.0
    frame = pd.DataFrame(
        {"strike": strike, "last": price, "type": np.where(strike < 100, "P", "C")}
    )
    quotes = elvg.read_quotes(frame.assign(maturity=0.25, spot=100), rate=0, dividend=0)
    with pytest.warns(elvg.DataWarning, match="strike 85 at"):
        assert elvg.calibrate(quotes).surface.implied_vol(100, 0.25) == pytest.approx(0.2, abs=5e-4)


def test_a_maturity_in_other_units_pushes_no_later_one():
    years = np.array([0.25, 0.5, 1.0, 2.0])
    book = smile(years, 0.2)._market.quote_set
    vols = np.where(book.maturity_index == 0, 2.0, 0.2)
    fit = quietly(elvg.Quotes.from_vols(years[book.maturity_index], book.strike, vols))
    np.testing.assert_allclose(fit.table().model_vol, 0.2, atol=5 * BP)
    assert fit.summary().let_go.map(len).tolist() == [7, 0, 0, 0]


def test_a_stale_quote_in_a_chain_is_named():
    frame = plain()
    row = frame.query("strike == 4500 and type == 'P'").index[1]
    frame.loc[row, ["bid", "ask"]] *= 2
    with pytest.warns(elvg.DataWarning, match="1 quote cannot.* strike 4500 "):
        elvg.calibrate(elvg.read_quotes(frame))


def test_a_fit_far_from_its_quotes_is_doubted():
    book = smile([1.0], 0.3, count=15)._market.quote_set
    vols = 0.3 + 0.03 * (-1) ** np.arange(15)
    with pytest.warns(elvg.DataWarning, match="far from its quotes at maturity 1,|left out"):
        elvg.calibrate(elvg.Quotes.from_vols(1.0, book.strike, vols))


@pytest.mark.slow
def test_a_quote_that_is_let_go_has_no_greek_and_the_others_match_bumps(wild_fit):
    def value(surface):
        return surface.price(np.array([72.0, 97.0]), np.array([0.05, 0.25]), False).sum()

    def afresh(move):
        table = flat_table()
        return value(quietly(elvg.read_quotes(table.assign(vol=table.vol + move))).surface)

    greeks = elvg.quote_greeks(wild_fit, value).sensitivity
    moves = 1e-5 * np.eye(26)[[0, 6, 18, 19]]
    expected = [(afresh(move) - afresh(-move)) / 2e-5 for move in moves]
    assert greeks[0] == 0
    np.testing.assert_allclose(greeks[[0, 6, 18, 19]], expected, atol=1e-5 * greeks.max())
    vols = elvg.shocked_vols(wild_fit, parallel=[0.01])
    assert wild_fit.recalibrate(vols[0]).implied_vol(100, 0.25) == pytest.approx(0.21)
    scenarios = elvg.calibrate_scenarios(wild_fit, vols, progress=False)
    assert scenarios.converged.all()
    np.testing.assert_allclose(scenarios.values[0], np.append(np.nan, np.full(25, 0.21)))


def dupire_over_implied(surface):
    """The most within two deviations, at the maturities and between them."""
    ends = np.append(0, surface.maturities)
    times = (ends[:-1, None] + np.outer(np.diff(ends), [0.01, 0.5, 0.9, 1])).reshape(-1, 1)
    forwards = np.asarray(surface.forward(times))
    deviations = np.asarray(surface.implied_vol(forwards, times)) * np.sqrt(times)
    strikes = forwards * np.exp(np.linspace(-2, 2, 401) * deviations)
    return np.max(
        surface.dupire_vol(strikes, times) / np.asarray(surface.implied_vol(strikes, times))
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rms"),
    [("xlf", 30), ("sx5e_andreasen_huge", 2), ("sp500_balaraman", 9), ("spx_lefloch_1m", 12)],
)
def test_a_closest_fit_has_no_hole(name, rms):
    fit = elvg.calibrate(elvg.read_quotes(XLF if name == "xlf" else published_table(name)))
    assert dupire_over_implied(fit.surface) < 6
    assert np.sqrt(np.mean(vol_errors(fit) ** 2)) < rms * BP
    assert fit.warnings == ()


def test_kahale_is_smooth_within_its_rounding():
    quotes = elvg.read_quotes(published_table("kahale_spx"))
    assert "a tolerance of 0.0005 would give" in elvg.calibrate(quotes).notes[-1]
    fit = elvg.calibrate(quotes, tolerance=5 * BP)
    assert np.abs(vol_errors(fit)).max() <= 5 * BP
    assert set(fit.summary().method) == {"tolerance"}
    # Two years and five are out of reach: see docs/calibration.md.
    assert (density_ripple(fit.surface) < [0.1] * 6 + [0.47, 0.1, 0.1, 0.32]).all()
    assert_no_arbitrage(fit.surface)


def rounded_quotes(move=0.0):
    years = np.array([0.25, 1.0])
    book = smile(years, 0.2, count=21, skew=-0.07)._market.quote_set
    return elvg.Quotes.from_vols(years[book.maturity_index], book.strike, book.vol.round(3) + move)


def test_each_quote_may_have_its_own_tolerance():
    tolerance = np.where(np.arange(42) % 21 == 10, BP, 10 * BP)
    fit = elvg.calibrate(rounded_quotes(), tolerance=tolerance)
    assert (np.abs(vol_errors(fit)) <= tolerance).all()
    assert density_ripple(fit.surface).max() < 0.01


@pytest.mark.slow
def test_greeks_within_a_tolerance_match_bumps():
    def value(surface):
        return surface.price(np.array([95.0, 108.0]), np.array([0.25, 1.0])).sum()

    def afresh(move):
        return value(elvg.calibrate(rounded_quotes(move), tolerance=5 * BP).surface)

    greeks = elvg.quote_greeks(elvg.calibrate(rounded_quotes(), tolerance=5 * BP), value)
    expected = [(afresh(move) - afresh(-move)) / 2e-6 for move in 1e-6 * np.eye(42)[::4]]
    np.testing.assert_allclose(greeks.sensitivity[::4], expected, atol=1e-3 * max(expected))


@pytest.mark.slow
def test_a_tolerance_that_cannot_be_met_is_warned_of():
    with pytest.warns(elvg.DataWarning, match="No surface was found within the tolerance"):
        elvg.calibrate(elvg.read_quotes(XLF), tolerance=BP)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"tolerance": 5}, "0.0005 for 5 bp"),
        ({"tolerance": 0}, "tolerance"),
        ({"tolerance": [1e-3] * 3}, "one for each of the 42"),
        ({"tolerance": 1e-3, "method": "exact"}, "takes no tolerance"),
    ],
)
def test_a_bad_tolerance_is_named(keywords, message):
    with pytest.raises(elvg.InputError, match=message):
        elvg.calibrate(rounded_quotes(), **keywords)


@pytest.mark.parametrize(("tolerance", "mass"), [(None, 1e-6), (5 * BP, 2e-6)])
@pytest.mark.parametrize(("vol", "years"), [(0.6, 2.0), (0.35, 7.0)])
def test_a_flat_smile_stays_flat_and_no_mass_reaches_zero(vol, years, tolerance, mass):
    surface = elvg.calibrate(smile([years], vol, count=9), tolerance=tolerance).surface
    z = np.linspace(-4.5, 4.5, 91)
    vols = surface.implied_vol(100 * np.exp(z * vol * np.sqrt(years)), years)
    np.testing.assert_allclose(vols, vol, rtol=0.05)
    assert surface.price(1e-9, years, False) / 1e-9 < mass
    for cut in (5, 12):
        strike = 100 * np.exp(log_k := np.linspace(-cut, cut, 4001))
        strip = np.trapezoid(np.asarray(surface.price(strike, years, log_k > 0)) / strike, log_k)
        assert np.sqrt(2 * strip / years) == pytest.approx(vol, abs=10 * BP)


def test_a_skew_goes_on_within_lees_bound():
    def variance(log_k):  # SSVI
        return 0.02 * (1 - 3 * log_k + np.sqrt((5 * log_k - 0.6) ** 2 + 0.64))

    log_k = np.linspace(-0.4, 0.3, 9)
    quotes = elvg.Quotes.from_vols(1.0, 100 * np.exp(log_k), np.sqrt(variance(log_k)))
    surface, far = elvg.calibrate(quotes).surface, np.array([-0.6, -0.8, -1.2, -8.0])
    variances = np.asarray(surface.implied_vol(100 * np.exp(far), 1.0)) ** 2
    np.testing.assert_allclose(variances[:3], variance(far[:3]), rtol=0.08)
    assert variances[3] < 2 * 8


@pytest.mark.parametrize(
    "name",
    ["2011-01-24.csv", "2020-03-20_quotedata.dat", "2022-06-10_quotedata.csv"],
)
def test_parity_gives_smooth_forward_rates(name):
    curves = elvg.read_quotes(shared_file("chains", f"cboe_spx_{name}")).expiries()
    curves = curves[curves.maturity <= 1]
    rates = -np.diff(np.log(curves.discount), prepend=0) / np.diff(curves.maturity, prepend=0)
    assert np.ptp(rates) < 0.05


def test_a_rate_that_may_be_percent_is_doubted():
    with pytest.warns(elvg.DataWarning, match="rate is read as a decimal, and reaches -55%"):
        quotes = elvg.Quotes.from_vols(0.1, [90, 100], 0.2, rate=-0.55)
    assert len(quotes.warnings) == 1
    assert elvg.calibrate(quotes).warnings == quotes.warnings


def test_a_date_serial_is_no_maturity_and_minus_one_is_no_call(xlf_fit):
    surface = xlf_fit.surface
    with pytest.raises(elvg.InputError, match="maturity is 45000"):
        surface.implied_vol(22, 45000)
    prices = jax.jit(lambda call: surface.price(22.0, 10 / 365, call))(np.array([1, 0, -1]))
    np.testing.assert_allclose(prices, [*surface.price(22, 10 / 365, [True, False]), np.nan])


def test_the_command_shows_warnings_first_and_strict_makes_them_failures(tmp_path, run):
    path, out, page = (tmp_path / name for name in ("quotes.csv", "out.json", "page.html"))
    flat_table().to_csv(path, index=False)
    assert run("calibrate", path, "--report", page)[1].startswith(f"Warning: {NAMED}")
    assert page.read_text().index(NAMED) < page.read_text().index("This is the closest fit")
    document = json.loads(run("calibrate", path, "--json")[1])
    assert next(iter(document)) == "warnings"
    assert document["warnings"][0].startswith(NAMED)
    status, _, errors = run("calibrate", path, "--strict", "--out", out)
    assert (status, out.exists()) == (1, False)
    assert NAMED in errors

    assert run("batch", path, "--out", tmp_path / "batch")[1].startswith("Warning: quotes.json")
    assert pd.read_csv(tmp_path / "batch" / "summary.csv").warnings[0].startswith(NAMED)
    assert run("batch", path, "--out", tmp_path / "batch", "--strict")[0] == 1
    flat_table(0.2).to_csv(path, index=False)
    assert run("calibrate", path, "--strict", "--tolerance", 0.001)[0] == 0


def test_shuffled_vols_are_refused_though_the_fit_has_an_outlier(wild_fit):
    with pytest.raises(elvg.InputError, match="in another order"):
        wild_fit.recalibrate(wild_fit.table().market_vol.to_numpy()[::-1])
