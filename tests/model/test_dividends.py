"""Schedules of dividends: how they are read, and the forwards and surfaces that they give."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from support import ROOT

import elvg_jax as elvg

SCHEDULE = [(0.1, 1.5), (0.5, 0.0, 0.02), (0.7, 2.0, 0.01), (1.3, 1.0)]
TIMES = np.array([row[0] for row in SCHEDULE])
VOLS = pd.DataFrame(
    [(t, k, 0.2 + 0.001 * (100 - k)) for t in (0.25, 0.5, 1.0) for k in (85, 92, 100, 108, 115)],
    columns=["maturity", "strike", "vol"],
)
MARKET = {"spot": 100.0, "rate": 0.04, "dividend": 0.01}


def forward(maturity):
    level, time = 100.0, 0.0
    for ex_time, cash, *proportion in SCHEDULE:
        if ex_time <= maturity:
            level = level * np.exp(0.03 * (ex_time - time)) * (1 - sum(proportion)) - cash
            time = ex_time
    return level * np.exp(0.03 * (maturity - time))


@pytest.fixture(scope="module")
def fit():
    return elvg.calibrate(elvg.read_quotes(VOLS, dividends=SCHEDULE, **MARKET))


def test_the_forward_drops_on_each_ex_date(fit):
    times = np.concatenate([TIMES, TIMES - 1e-9, np.linspace(0, 2, 21)])
    assert fit.exact
    np.testing.assert_allclose(fit.surface.forward(times), list(map(forward, times)), rtol=1e-12)
    np.testing.assert_allclose(
        elvg.Quotes(fit._calibration.market).expiries().borrow, 0.01, rtol=1e-10
    )


def test_prices_have_no_arbitrage_across_ex_dates(fit):
    surface, k = fit.surface, np.linspace(0.4, 2, 81)[None]
    times = np.sort(np.concatenate([TIMES, TIMES - 1e-9, np.linspace(0.02, 1.5, 38)]))[:, None]
    forwards, discounts = np.vectorize(forward)(times), np.exp(-0.04 * times)
    calls, puts = (
        np.asarray(surface.price(k * forwards, times, side)) / (forwards * discounts)
        for side in (True, False)
    )
    assert np.diff(calls, axis=0).min() > -1e-13
    assert np.diff(calls, 2, axis=1).min() > -1e-13
    np.testing.assert_allclose(calls - puts, np.broadcast_to(1 - k, calls.shape), atol=1e-12)


def test_every_surface_that_comes_of_the_fit_keeps_the_dividends(fit, tmp_path):
    fit.surface.save(tmp_path / "surface.json")
    vols = fit.table().market_vol.to_numpy() + 0.01
    surfaces = [
        elvg.Surface.load(tmp_path / "surface.json"),
        fit.recalibrate(vols),
        jax.tree.map(lambda leaf: leaf, fit.surface),
        elvg.calibrate_scenarios(fit, vols[None]).surface(0),
    ]
    for surface in surfaces:
        assert surface.forward(0.75) == fit.surface.forward(0.75)
    greeks = elvg.market_greeks(fit.surface, lambda surface: surface.forward(0.75))
    assert greeks.delta == pytest.approx(np.exp(0.03 * 0.75) * 0.98 * 0.99)


def test_a_saved_surface_of_the_second_format_opens():
    surface = elvg.Surface.load(ROOT / "tests" / "fixtures" / "surface_v2.json")
    np.testing.assert_allclose(surface.forward(TIMES), list(map(forward, TIMES)), rtol=1e-12)
    np.testing.assert_allclose(surface.implied_vol(VOLS.strike, VOLS.maturity), VOLS.vol, atol=1e-9)


@pytest.mark.parametrize(
    "change", [{"cash_share": 1.2}, {"time": 0.05}, {"proportional_share": "x"}, {"time": [1, 2]}]
)
def test_damaged_dividends_in_a_saved_surface_are_refused(change, tmp_path):
    document = json.loads((ROOT / "tests" / "fixtures" / "surface_v2.json").read_text())
    document["dividends"][1] |= change
    (tmp_path / "bad.json").write_text(json.dumps(document))
    with pytest.raises(elvg.InputError, match="dividends"):
        elvg.Surface.load(tmp_path / "bad.json")


@pytest.fixture
def schedule_in(tmp_path):
    def read(source):
        if isinstance(source, str):
            (tmp_path / "paid.csv").write_text(source)
            source = tmp_path / "paid.csv"
        dated = VOLS.assign(
            expiry=pd.Timestamp("2024-01-16") + pd.to_timedelta((365 * VOLS.maturity).round(), "D")
        )
        quotes = elvg.read_quotes(
            dated.drop(columns="maturity"), date="2024-01-16", dividends=source, **MARKET
        )
        return np.array(quotes._market.convention.dividends)

    return read


@pytest.mark.parametrize(
    "source",
    [
        "ex_date,cash\n2024-02-15,1.25\n2024-05-15,0.5\n",
        "Dividend history\nPay Date,Ex-Dividend Date,Amount\n06/01/2024,05/15/2024,$0.50\n"
        "03/01/2024,02/15/2024,$1.25\n02/01/2024,01/16/2024,$9\n12/01/2023,11/15/2023,$1\n",
        "Days;Dividend\n30;1,00\n30;0,25\n120;0,5\n",
        [("2024-02-15", 1.25), (pd.Timestamp("2024-05-15"), 0.5)],
        {30 / 365: 1.25, 120 / 365: 0.5},
        pd.Series(
            [1.25, 0.5], pd.to_datetime(["2024-02-15", "2024-05-15"]).tz_localize("US/Eastern")
        ),
    ],
)
def test_schedules_are_read_as_people_write_them(schedule_in, source):
    np.testing.assert_allclose(schedule_in(source), [[30 / 365, 120 / 365], [1.25, 0.5], [0, 0]])


@pytest.mark.parametrize(
    "source",
    [
        "days,cash,proportional\n30,1,\n120,,0.02\n",
        "days,amount\n30,1\n120,2%\n",
        "days,amount,type\n30,1,Cash\n120,0.02,Proportional\n",
    ],
)
def test_proportional_dividends_are_told_from_cash(schedule_in, source):
    np.testing.assert_allclose(schedule_in(source)[1:], [[1, 0], [0, 0.02]])


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("pay_date,cash\n2024-02-15,1\n", "needs a column of ex_date"),
        ("ex_date,cash\n2024-02-15,1\nTotal,1\n", "line 3 has 'Total'"),
        ("ex_date,cash\n2024-02-15,-1\n", "not negative"),
        ("ex_date,cash\n2024-02-15,\n", "needs an amount"),
        ("ex_date,cash,proportional\n2024-02-15,,0\n", "needs an amount"),
        ("ex_date,cash\n2024-02-15,125\n", "same units"),
        ("ex_date,cash\n2027-02-15,125\n", "same units"),
        ("ex_date,proportional\n2024-02-15,2\n", "as 0.02 or 2%"),
        ("ticker,ex_date,cash\nA,2024-02-15,1\nB,2024-02-15,1\n", "2 underlyings"),
        (0.02, "give dividend="),
        ([0.1, 1.5], "each must be"),
        ([(n / 100, 0.001) for n in range(1001)], "over the limit"),
    ],
)
def test_bad_schedules_are_refused(schedule_in, source, message):
    with pytest.raises(elvg.InputError, match=message):
        schedule_in(source)


def test_an_option_that_expires_on_the_ex_date_sees_the_drop():
    morning = VOLS.assign(maturity=VOLS.maturity - 0.3 / 365)
    quotes = elvg.read_quotes(morning, dividends=[(0.25, 5.0)], spot=100.0, rate=0.0)
    np.testing.assert_allclose(quotes.expiries().forward, 95.0)
