import itertools
import json

import numpy as np
import pandas as pd
import pytest
from by_delta import (
    DELTAS,
    DOMESTIC,
    FOREIGN,
    NAMES,
    QUOTED,
    SPOT,
    YEARS,
    fx_quotes,
    pillars,
    quantlib_strike,
)
from support import ROOT, assert_no_arbitrage, black, density_ripple, slow

import elvg_jax as elvg

FILE = ROOT / "tests" / "fixtures" / "field" / "fx_delta.xlsx"
CONVENTIONS = [
    dict(zip(("delta", "premium_adjusted", "atm_type"), own, strict=True))
    for own in itertools.product(("spot", "forward"), (False, True), ("delta_neutral", "forward"))
]


@pytest.fixture(scope="module")
def fit():
    return elvg.calibrate(elvg.read_quotes(FILE, spot=SPOT))


@pytest.mark.filterwarnings("ignore:.*order of their deltas")
@pytest.mark.parametrize("conventions", CONVENTIONS, ids=str)
def test_strikes_are_quantlibs(conventions):
    years = np.array([1 / 365, 7 / 365, 0.25, 1, 5, 10])
    wings = {0.25: -0.01, 0.1: -0.02}, {0.25: 0.003, 0.1: 0.01}
    quotes = elvg.Quotes.from_deltas(years, 0.11, *wings, SPOT, DOMESTIC, FOREIGN, **conventions)
    vols = 0.13, 0.118, 0.11, 0.108, 0.11
    expected = [
        sorted(quantlib_strike(*own, t, **conventions) for own in zip(DELTAS, vols, strict=True))
        for t in years
    ]
    np.testing.assert_allclose(quotes._market.quote_set.strike, np.ravel(expected), rtol=1e-8)


def test_conventions_may_differ_by_maturity():
    kinds, adjusted = ["spot", "spot", "forward"], [False, True, True]
    strikes = fx_quotes(delta=kinds, premium_adjusted=adjusted)._market.quote_set.strike
    expected = [
        quantlib_strike(size, vol / 100, years, delta=kind, premium_adjusted=is_adjusted)
        for years, vols, kind, is_adjusted in zip(YEARS, pillars(), kinds, adjusted, strict=True)
        for size, vol in zip(DELTAS, vols, strict=True)
    ]
    np.testing.assert_allclose(strikes, expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (
            {"atm": 0.5, "premium_adjusted": True},
            "25C has no strike: .* adjusted delta peaks at 0.2",
        ),
        ({"dividend": 0.15}, "has no strike: a spot delta stays below the foreign discount"),
        ({"atm": 10.5}, "atm is 10.5: that looks like percent"),
        ({"risk_reversals": {25: 0.0}}, "write 25 delta as 0.25"),
        ({"risk_reversals": {0.1: 0.0}}, "give both at each"),
        ({"risk_reversals": {0.25: -0.6}}, "25C has a vol of -20.00%"),
        ({"butterflies": {0.25: np.nan}}, "NaN for both"),
        ({"maturity": [1, 1]}, "given twice"),
        ({"delta": "fwd"}, "it must be 'spot' or 'forward'"),
        ({"atm_type": ["forward"] * 2}, "has 2 entries"),
    ],
)
def test_what_has_no_strike_is_refused(changes, cause):
    given = {"maturity": 10, "atm": 0.1, "risk_reversals": {0.25: 0.0}, "butterflies": {0.25: 0.0}}
    with pytest.raises(elvg.InputError, match=cause.replace(" adjusted", ".adjusted")):
        elvg.Quotes.from_deltas(**given | changes, spot=1.0)


def test_clarks_eurusd_reprices_its_market_strangle():
    wings, rates = ({0.25: -0.006}, {0.25: 0.0095}), (0.0294, 0.0346)
    fit = elvg.calibrate(
        elvg.Quotes.from_deltas(1, 0.1825, *wings, 1.3465, *rates, butterfly="market")
    )
    assert fit.exact
    assert fit.table().strike[1] == pytest.approx(1.362010, abs=5e-7)
    strikes, calls = np.array([1.205034, 1.544922]), np.array([False, True])
    quoted = np.exp(-0.0294) * black(1.3465 * np.exp(0.0294 - 0.0346), strikes, 0.192, calls).sum()
    assert fit.surface.price(strikes, 1.0, calls).sum() == pytest.approx(quoted, rel=1e-6)
    put, call = elvg.grid(fit, deltas=["25P", "25C"]).implied_vol
    assert call - put == pytest.approx(-0.006, abs=1e-8)


def test_market_strangles_are_repriced_at_every_delta_and_maturity():
    conventions = {"premium_adjusted": True}
    surface = elvg.calibrate(fx_quotes(butterfly="market", **conventions)).surface
    for (years, row), (size, at) in itertools.product(
        zip(YEARS, QUOTED, strict=True), [(0.25, 2), (0.1, 4)]
    ):
        vol, calls = (row[0] + row[at]) / 100, np.array([False, True])
        strikes = np.array([quantlib_strike(d, vol, years, **conventions) for d in (-size, size)])
        forward = SPOT * np.exp((DOMESTIC - FOREIGN) * years)
        quoted = np.exp(-DOMESTIC * years) * black(forward, strikes, vol * years**0.5, calls).sum()
        assert surface.price(strikes, years, calls).sum() == pytest.approx(quoted, rel=1e-7)


def test_the_file_fits_exactly_with_one_smooth_peak(fit):
    assert fit.exact
    assert not fit.warnings
    assert density_ripple(fit.surface).max() < 1e-9
    assert_no_arbitrage(fit.surface)
    # A cusp would bend the peak many times as sharply as a normal density's.
    total_vols = (QUOTED[:, 0] / 100 * np.sqrt(YEARS))[:, None]
    z = np.linspace(-1, 1, 41)
    density = np.asarray(fit.surface.density(SPOT * np.exp(z * total_vols), YEARS[:, None]))
    bend = np.diff(density, 2) / density.max(axis=1, keepdims=True) / (z[1] - z[0]) ** 2
    assert np.abs(bend).max() < 5


def test_the_grid_returns_the_quotes(fit):
    np.testing.assert_allclose(elvg.grid(fit).implied_vol, pillars().ravel() / 100, atol=1e-8)


@pytest.mark.parametrize("conventions", CONVENTIONS[2::3], ids=str)
def test_the_grid_of_a_saved_surface_keeps_the_conventions(conventions, tmp_path):
    elvg.calibrate(fx_quotes(**conventions)).surface.save(tmp_path / "fx.json")
    surface = elvg.Surface.load(tmp_path / "fx.json")
    table = elvg.grid(surface, [*YEARS, 0.6], deltas=["10P", -0.25, "ATM", "25D call", 0.1])
    np.testing.assert_allclose(table.implied_vol[:15], pillars().ravel() / 100, atol=1e-8)
    points = table[["delta", "implied_vol", "maturity"]].to_numpy()
    expected = [quantlib_strike(*point, **conventions) for point in points]
    np.testing.assert_allclose(table.strike, expected, rtol=1e-8)
    assert elvg.grid(surface, 1.0, strikes=table.strike[13]).delta[0] == pytest.approx(0.25)


def test_the_grid_refuses_a_delta_that_no_strike_has():
    surface = elvg.calibrate(fx_quotes(premium_adjusted=True)).surface
    with pytest.raises(
        elvg.InputError, match=r"no strike has a delta of 0\.95 .* stays below 0\.\d"
    ):
        elvg.grid(surface, 1.0, deltas=0.95)


def book(surface):
    strikes, years = np.array([1.08, 1.13, 1.02, 1.21]), np.array([1 / 12, 0.2, 0.7, 1.0])
    return surface.price(strikes, years, strikes > SPOT) @ np.array([1.0, -2, 1.5, 1])


@pytest.mark.parametrize(
    ("conventions", "keywords"),
    [
        ({"rate": 0, "dividend": 0}, {}),
        slow({"premium_adjusted": True, "atm_type": "forward", "butterfly": "market"}, {}),
        slow({"premium_adjusted": True}, {"method": "smooth"}),
        slow({"delta": "forward"}, {"tolerance": 5e-4}),
    ],
    ids=str,
)
def test_greeks_to_the_quotes_match_bumps(conventions, keywords):
    def fitted(quoted):
        return elvg.calibrate(fx_quotes(quoted, **conventions), **keywords)

    greeks, step = elvg.quote_greeks(fitted(QUOTED), book), 2e-3
    assert greeks.quote.tolist() == 3 * NAMES
    bumps = [
        (book(fitted(QUOTED + move).surface) - book(fitted(QUOTED - move).surface)) / step * 50
        for move in step * np.eye(15).reshape(15, 3, 5)
    ]
    share = 1e-3 if keywords else 1e-5
    np.testing.assert_allclose(greeks.sensitivity, bumps, atol=share * np.abs(bumps).max())


@pytest.mark.slow
def test_a_pillars_own_vol_moves_with_its_quotes_alone(fit):
    """With the strikes held, an option at a pillar has only its own vega."""
    table = fit.table()
    greeks = elvg.quote_greeks(fit, lambda s: s.implied_vol(table.strike[8], 0.25), by_strike=True)
    np.testing.assert_allclose(greeks.sensitivity, np.arange(15) == 8, atol=1e-7)


def test_the_commands_speak_in_deltas(run, tmp_path):
    saved, positions, out = (tmp_path / name for name in ("fx.json", "book.csv", "risk.csv"))
    assert "It assumes spot deltas" in run("calibrate", FILE, "--spot", SPOT, "--out", saved)[1]
    text = run("grid", saved, "--delta", "25P,ATM")[1]
    assert f"{quantlib_strike(0.5, 0.085, 1.0, rate=0, dividend=0):.6g}" in text
    assert "9.150%" in text
    assert "unadjusted spot deltas" in text
    positions.write_text("quantity,strike,type,tenor\n1000000,1.1039823,C,1Y\n")
    assert "no interest rate" in run("greeks", FILE, positions, "--spot", SPOT)[2]
    greeks = "greeks", FILE, positions, "--spot", SPOT, "--rate", 0
    assert "25RR" in run(*greeks, "--out", out)[1]
    buckets = pd.read_csv(out).query("measure == 'bucket_vega'")
    assert buckets.quote.tolist() == 3 * NAMES
    found = json.loads(run(*greeks, "--json")[1])
    assert found["buckets"][10]["sensitivity"] == pytest.approx(found["vega"], rel=0.01)
