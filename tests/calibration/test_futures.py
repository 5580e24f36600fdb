import json
import re

import jax
import numpy as np
import pandas as pd
import pytest
from by_delta import quantlib_strike
from support import ROOT, black, inside_spread, vols_at_the_money

import elvg_jax as elvg
from elvg_jax.market._arbitrage import plain_butterflies

FIELD = ROOT / "tests" / "fixtures" / "field"
GAS, TRUTH = FIELD / "natgas.csv", pd.read_csv(FIELD / "expected.csv")
YEARS, PRICES, VOLS = (
    np.array([0.1, 0.3, 0.6]),
    np.array([3.2, 2.6, 2.9]),
    np.array([0.9, 0.45, 0.4]),
)
NAMES = ["NGF5", "NGJ5", "NGN5"]


def table(vols=VOLS, names=NAMES, prices=PRICES):
    z = np.tile(np.linspace(-1.5, 1.5, 5), 3)
    years, price, vol, name = (np.repeat(own, 5) for own in (YEARS, prices, vols, names))
    strike = price * np.exp(z * np.repeat(VOLS, 5) * np.sqrt(years))
    columns = {"maturity": years, "strike": strike, "implied_vol": vol * (1 + 0.04 * z)}
    return pd.DataFrame(columns | {"underlying": name, "underlying_price": price, "rate": 0.04})


@pytest.fixture(scope="module")
def fit():
    return elvg.calibrate(elvg.read_quotes(table()))


@pytest.fixture(scope="module")
def gas():
    return elvg.calibrate(elvg.read_quotes(GAS))


@pytest.mark.parametrize("name", ["vix.csv", "natgas.csv"])
def test_the_files_are_fitted_inside_their_spreads(name):
    fit, truth = elvg.calibrate(elvg.read_quotes(FIELD / name)), TRUTH[TRUTH.file == name]
    surface, years = fit.surface, np.asarray(fit.surface.maturities)
    assert inside_spread(surface, fit.table()).all()
    assert not fit.warnings
    assert "taken to be on futures" in " ".join(fit.notes)
    assert "an interpolation and no more" in " ".join(fit.notes)
    np.testing.assert_allclose(surface.forward(years), truth.forward, rtol=1e-4)
    np.testing.assert_allclose(surface.implied_vol(truth.forward, years), truth.atm_vol, rtol=1e-3)
    times = np.unique([*years, *np.linspace(0.01, 0.6, 20)])[:, None]
    strikes = np.asarray(surface.forward(times)) * np.linspace(0.02, 6, 300)
    assert np.diff(surface.price(strikes, times), 2).min() > -1e-13


def test_total_variance_may_fall(fit):
    assert fit.exact
    assert fit.surface.contracts == tuple(NAMES)
    np.testing.assert_allclose(fit.surface.implied_vol(PRICES, YEARS), VOLS, atol=1e-8)
    between = fit.surface.implied_vol(fit.surface.forward(0.2), 0.2) ** 2 * 0.2
    assert VOLS[1] ** 2 * 0.3 < between < VOLS[0] ** 2 * 0.1
    assert fit.surface.forward(2.0) == pytest.approx(2.9)


@pytest.mark.filterwarnings("ignore::elvg_jax.DataWarning")
def test_expiries_on_one_contract_still_bound_each_other():
    quotes = elvg.read_quotes(table(names=["NGJ5", "NGJ5", "NGN5"], prices=[2.6, 2.6, 2.9]))
    fit = elvg.calibrate(quotes)
    assert fit.summary().method.tolist()[1:] == ["closest", "exact"]
    prices = fit.surface.price(2.6, YEARS[:2]) / fit.surface.discount(YEARS[:2])
    assert prices[1] >= prices[0]
    assert np.isfinite(fit.surface.dupire_vol(2.6, 0.05))


@pytest.mark.parametrize(
    ("frame", "keywords", "contracts"),
    [
        (table().drop(columns="underlying"), {"futures": True}, ("", "", "")),
        (table().rename(columns={"underlying": "future", "underlying_price": "spot"}), {}, NAMES),
        (table().assign(code=table().underlying, underlying="NG"), {}, NAMES),
        (table(names=["NG Jan", "NG Apr", "NG Jul"]), {}, ("NG JAN", "NG APR", "NG JUL")),
        (table(names=["SR3H5", "SR3H6", "SR3H7"]), {}, ("SR3H5", "SR3H6", "SR3H7")),
        (
            table(names=["VIX"] * 3).rename(columns={"underlying_price": "forward"}),
            {},
            ("", "", ""),
        ),
    ],
)
def test_how_the_futures_are_told(frame, keywords, contracts):
    curves = elvg.read_quotes(frame, **keywords)._market.curves
    assert curves.contracts == tuple(contracts)
    np.testing.assert_allclose(curves.forwards, PRICES)


def test_what_is_doubtful_or_wrong(read):
    with pytest.warns(elvg.DataWarning, match="give --futures"):
        assert not elvg.read_quotes(GAS, futures=False).futures
    with pytest.warns(elvg.DataWarning, match="Nothing gives the future's price at 3 maturities"):
        elvg.read_quotes(table().drop(columns="underlying_price"), spot=3)
    with pytest.raises(elvg.InputError, match="futures pay no dividends"):
        elvg.read_quotes(GAS, dividends=[("2025-01-10", 0.1)])
    with pytest.raises(elvg.InputError, match="no drift to run on the clock"):
        elvg.calibrate(elvg.read_quotes(GAS), carry="clock")
    assert not elvg.read_quotes(table(0 * VOLS + 0.4, ["SPX", "SPXW", "SPX"], [3, 3, 3])).futures


@pytest.mark.parametrize("keywords", [{"american": True}, {}], ids=["stated", "shown"])
def test_american_options_on_futures_lose_their_premia(keywords):
    ql = pytest.importorskip("QuantLib")
    today = ql.Settings.instance().evaluationDate = ql.Date(2, 12, 2024)
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.06, ql.Actual365Fixed()))
    rows = []
    for name, days, price, vol in zip(
        NAMES, (180, 365, 730), PRICES, (0.6, 0.35, 0.3), strict=True
    ):
        flat = ql.BlackConstantVol(today, ql.NullCalendar(), vol, ql.Actual365Fixed())
        quote = ql.QuoteHandle(ql.SimpleQuote(price))
        engine = ql.QdFpAmericanEngine(
            ql.BlackProcess(quote, curve, ql.BlackVolTermStructureHandle(flat))
        )
        for strike in price * np.exp(np.linspace(-0.6, 0.6, 9)):
            for side in ("Call", "Put"):
                payoff = ql.PlainVanillaPayoff(getattr(ql.Option, side), strike)
                option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + days))
                option.setPricingEngine(engine)
                rows.append((name, days, strike, side, option.NPV() - 1e-4, option.NPV() + 1e-4))
    frame = pd.DataFrame(rows, columns=["underlying", "days", "strike", "type", "bid", "ask"])
    quotes = elvg.read_quotes(frame, **keywords)
    assert quotes.american
    assert not plain_butterflies(quotes._market.quote_set, quotes._market.curves).any()
    np.testing.assert_allclose(quotes.expiries().forward, PRICES, rtol=2e-4)
    np.testing.assert_allclose(vols_at_the_money(quotes), [0.6, 0.35, 0.3], atol=5e-4)


def test_no_process_runs_across_contracts(fit):
    refused = [
        lambda: fit.surface.dupire_vol(3.0, [0.05, 0.2]),
        lambda: fit.surface.to_quantlib("2024-12-02"),
        lambda: elvg.simulate(fit.surface, [0.5], jax.random.key(0)),
        lambda: elvg.plot(fit, "local_vol"),
    ]
    for attempt in refused:
        with pytest.raises(elvg.InputError, match="the expiries are on different futures"):
            attempt()
    assert elvg.grid(fit, deltas=0.5).dupire_vol.isna().tolist() == [False, True, True]


@pytest.mark.slow
def test_a_traced_dupire_vol_across_contracts_is_nan(fit):
    vols = jax.jit(fit.surface.dupire_vol)(3.0, np.array([0.05, 0.2]))
    assert np.isnan(vols).tolist() == [False, True]


def book(surface):
    return surface.price(np.array([3.3, 2.5, 2.8, 3.1]), np.array([0.1, 0.3, 0.45, 0.6])).sum()


def test_quote_greeks_match_bumps(fit):
    def worth(row, step):
        frame = table()
        frame.loc[row, "implied_vol"] += step
        return book(elvg.calibrate(elvg.read_quotes(frame)).surface)

    bumps = [(worth(row, 1e-5) - worth(row, -1e-5)) / 2e-5 for row in range(15)]
    np.testing.assert_allclose(elvg.quote_greeks(fit, book).sensitivity, bumps, atol=1e-5)


def test_market_greeks_and_scenarios_are_blacks(fit):
    def worth(move=0.0, rate=0.04, years=0.3, vol=0.45):
        return np.exp(-rate * years) * black(2.6 * (1 + move), 2.6, vol * years**0.5, True)

    def value(surface):
        return surface.price(2.6, 0.3)

    greeks, h = elvg.market_greeks(fit.surface, value), 1e-6
    assert greeks.delta * 3.2 == pytest.approx((worth(h) - worth(-h)) / (2 * h), rel=1e-6)
    assert greeks.rho == pytest.approx(-0.3 * worth(), rel=1e-6)
    assert greeks.theta == pytest.approx((worth(years=0.3 - h) - worth()) / h, rel=1e-5)
    vols = elvg.shocked_vols(fit, parallel=np.array([0.02]))
    found = elvg.calibrate_scenarios(fit, vols, value, rate_shocks=0.01)
    assert found.table().value[0] == pytest.approx(worth(rate=0.05, vol=0.47), rel=1e-6)


def test_a_saved_surface_keeps_its_contracts(fit, tmp_path):
    fit.surface.save(tmp_path / "gas.json")
    loaded = elvg.Surface.load(tmp_path / "gas.json")
    assert loaded.contracts == tuple(NAMES)
    assert book(loaded) == book(fit.surface)


def test_three_quotes_by_delta_are_enough_to_name_a_future():
    smiles = {"25P": VOLS - 0.01, "ATM": VOLS, "25C": VOLS + 0.03}
    frame = pd.DataFrame({"maturity": YEARS, "underlying": NAMES, "forward": PRICES} | smiles)
    conventions = {"delta": "forward", "atm_type": "forward", "premium_adjusted": False}
    assert elvg.read_quotes(frame, rate=0.04, **conventions).futures


def test_a_file_of_version_4_opens():
    """Its quotes are by delta, with forward deltas at the last maturity."""
    surface = elvg.Surface.load(ROOT / "tests" / "fixtures" / "surface_v4.json")
    assert surface.contracts == tuple(NAMES)
    table = elvg.grid(surface, deltas=["25P", "ATM", "25C"])
    np.testing.assert_allclose(
        table.implied_vol, (VOLS[:, None] + [-0.01, 0, 0.03]).ravel(), atol=1e-8
    )
    expected = [
        quantlib_strike(0.25, vol + 0.03, years, price, 0.04, 0.04, delta=kind)
        for vol, years, price, kind in zip(
            VOLS, YEARS, PRICES, ["spot", "spot", "forward"], strict=True
        )
    ]
    np.testing.assert_allclose(table.strike[2::3], expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"contracts": ["NGF5"]}, "a name for each slice"),
        ({"carry": "clock"}, "must have the carry 'forward'"),
        ({"deltas": {"until": [], "conventions": []}}, "a rising maturity for each"),
    ],
)
def test_a_damaged_file_of_version_4_is_refused(change, cause, tmp_path):
    document = json.loads((ROOT / "tests" / "fixtures" / "surface_v4.json").read_text())
    (tmp_path / "gas.json").write_text(json.dumps(document | change))
    with pytest.raises(elvg.InputError, match=cause):
        elvg.Surface.load(tmp_path / "gas.json")


def test_the_commands(gas, run, tmp_path):
    positions, page = tmp_path / "book.csv", tmp_path / "gas.html"
    header = "quantity,strike,type,expiry,underlying\n"
    positions.write_text(header + "10,3.1,C,2025-01-28,NGG5\n-5,2.8,P,2025-03-26,NGJ5\n")
    found = json.loads(run("greeks", GAS, positions, "--json")[1])["by_future"]
    assert [own["contract"] for own in found] == ["NGG5", "NGJ5"]
    for own, (amount, vol, call) in zip(found, [(10, 0.78, True), (-5, 0.52, False)], strict=True):
        price, years, h = own["price"], own["maturity"], 1e-3
        down, level, up = (
            amount
            * np.exp(-0.045 * years)
            * black(price + np.array([-h, 0, h]), price, vol * years**0.5, call)
        )
        assert own["delta"] == pytest.approx((up - down) / (2 * h), rel=1e-3)
        assert own["gamma"] == pytest.approx((up - 2 * level + down) / h**2, rel=1e-3)
    positions.write_text(header + "10,3.1,C,2025-01-28,NGH5\n")
    assert "'NGH5' has no quotes for that expiry" in run("greeks", GAS, positions)[2]
    assert re.search(r"NGK5", run("inspect", GAS)[1])
    elvg.report(gas, page)
    assert 'id="implied_vol"' in page.read_text()
    assert 'id="local_vol"' not in page.read_text()
