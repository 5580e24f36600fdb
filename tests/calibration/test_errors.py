"""Error bars against markets whose true vols are known, and the table of fair values."""

import jax
import numpy as np
import pandas as pd
import pytest
from made_up import FORWARDS, RATE, YEARS, chain, plain
from model_markets import heston, noisy_chain, points, ssvi
from scipy.stats import norm
from support import black

import elvg_jax as elvg

pytestmark = pytest.mark.filterwarnings("ignore:The variance swap")

DEVIATIONS = np.linspace(-2, 2, 17)


def fit_of(market, seed, **noise):
    frame = noisy_chain(market, seed, *points(market, DEVIATIONS), **noise)
    return elvg.calibrate(elvg.read_quotes(frame))


@pytest.fixture(scope="module")
def fit():
    return fit_of(ssvi(0), 0)


@pytest.mark.parametrize("model", [heston, ssvi])
def test_two_errors_hold_most_true_vols(model):
    places = {"among": DEVIATIONS[:-1] + 0.1, "beyond": [-4, -3.5, -3, -2.5, 2.5, 3, 3.5, 4]}
    held = {name: [] for name in places}
    for seed in range(12):
        market = model(seed)
        fit = fit_of(market, seed)
        for name, deviations in places.items():
            point = points(market, deviations)
            miss = np.asarray(fit.surface.implied_vol(*point)) - market.vol(*point)
            held[name].extend(np.abs(miss) < 2 * np.asarray(fit.vol_error(*point)))
    shares = {name: np.mean(own) for name, own in held.items()}
    print(shares)
    assert all(0.9 <= share <= 0.99 for share in shares.values())


def test_errors_widen_with_the_spreads_and_where_quotes_end(fit):
    strikes, _ = points(ssvi(0), [0, -2, -3, -4], np.ones(1))
    assert (np.diff(fit.vol_error(strikes, 1.0)) > 0).all()
    assert (np.diff(fit.vol_error(100.0, [2.0, 2.5, 4.0])) > 0).all()
    assert fit_of(ssvi(0), 0, half_spread=0.012).vol_error(100, 1) > 2 * fit.vol_error(100, 1)


@pytest.mark.slow
def test_an_error_is_the_same_under_jit_and_vmap(fit):
    strikes, years = np.array([60.0, 100.0, 130.0]), np.array([0.01, 0.6, 3.0])
    expected = fit.vol_error(strikes, years)
    np.testing.assert_allclose(jax.jit(jax.vmap(fit.vol_error))(strikes, years), expected, 1e-9)


@pytest.mark.slow
def test_a_values_error_knows_the_correlations(fit):
    one = fit.value_error(lambda s: s.implied_vol(60.0, 0.6))
    assert one == pytest.approx(float(fit.vol_error(60.0, 0.6)), rel=1e-9)
    assert fit.value_error(lambda s: s.implied_vol(60.0, 0.6) - s.implied_vol(60.5, 0.6)) < one / 5
    total_vol = float(fit.surface.implied_vol(110.0, 1.0))
    vega = 100 * norm.pdf(np.log(100 / 110) / total_vol + total_vol / 2)
    error = fit.value_error(lambda s: -3 * s.price(110.0, 1.0))
    assert error == pytest.approx(3 * vega * float(fit.vol_error(110.0, 1.0)), rel=1e-6)


@pytest.mark.slow
def test_hestons_swap_is_within_two_errors_of_the_closed_form():
    years, strikes = np.repeat([0.25, 0.5, 1, 2], 9), np.tile(np.linspace(80, 120, 9), 4)
    scores = []
    for seed in range(10):
        market = heston(seed)
        fit = elvg.calibrate(elvg.read_quotes(noisy_chain(market, seed, strikes, years)))
        for own in (0.25, 1.0, 2.0):
            miss = fit.surface.variance_swap(own) - market.swap_variance(own)
            scores.append(miss / fit.value_error(lambda s, own=own: s.variance_swap(own)))
    print(np.round(scores, 1))
    assert np.mean(np.abs(scores) < 2) >= 0.9


def test_every_listed_option_has_a_fair_value():
    frame = chain()
    frame.loc[0, "bid"], frame.loc[41, ["bid", "ask"]] = 0.0, frame.loc[41, ["bid", "ask"]] + 30
    frame = frame.assign(symbol=[f"=option {row}" for row in frame.index])
    table = elvg.calibrate(
        elvg.read_quotes(plain(frame), columns={"symbol": "symbol"})
    ).fair_values()
    frame = frame.set_index("symbol").loc[table.symbol]
    assert len(table) == len(frame)
    np.testing.assert_array_equal(table[["strike", "bid", "ask"]], frame[["strike", "bid", "ask"]])
    np.testing.assert_allclose(table.fair_price, frame.value, atol=0.6)

    forward, discount = np.interp(table.maturity, YEARS, FORWARDS), np.exp(-RATE * table.maturity)
    total_vol = table.fair_vol * np.sqrt(table.maturity)
    expected = discount * black(forward, table.strike, total_vol, table.call)
    np.testing.assert_allclose(table.fair_price, expected, atol=0.3)
    d1 = np.log(forward / table.strike) / total_vol + total_vol / 2
    delta = discount * forward / 4750 * (norm.cdf(d1) - ~table.call)
    np.testing.assert_allclose(table.delta, delta, atol=2e-3)
    vega = discount * forward * norm.pdf(d1) * np.sqrt(table.maturity)
    np.testing.assert_allclose(table.price_error, vega * table.vol_error, rtol=0.01)

    rich = table.symbol == "=option 41"
    assert (table.edge != 0).equals(rich)
    assert table.richness[rich].item() == pytest.approx(30, abs=0.5)
    assert table.mid.isna().equals(table.symbol == "=option 0")


def test_the_command_takes_a_prior_and_writes_fair_values(run, tmp_path):
    files = [tmp_path / name for name in ("all.csv", "few.csv", "surface.json", "fair.csv")]
    plain().to_csv(files[0], index=False)
    plain(chain(range(4500, 5101, 50))).to_csv(files[1], index=False)
    run("calibrate", files[0], "--out", files[2])
    expected = elvg.calibrate(elvg.read_quotes(files[1]), prior=elvg.Surface.load(files[2]))
    options = "--prior", files[2], "--out", files[2], "--fair-values", files[3]
    status, out, _ = run("calibrate", files[1], *options)
    assert (status, f"Saved the fair values in {files[3]}" in out) == (0, True)
    np.testing.assert_allclose(pd.read_csv(files[3]).fair_price, expected.fair_values().fair_price)
    saved = elvg.Surface.load(files[2]).implied_vol(4000, YEARS)
    np.testing.assert_allclose(saved, expected.surface.implied_vol(4000, YEARS))
    assert "all.csv" in run("calibrate", files[1], "--prior", files[0])[2]
    assert run("calibrate", files[1], "--fair-values", files[1])[0] != 0
