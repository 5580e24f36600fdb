"""A book with one of each kind of position, through Python and both commands."""

import io
import json
import re

import american_peer
import exotics
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from scipy.special import ndtr
from support import black

import elvg_jax as elvg

RATE, DIVIDEND = 0.05, 0.02
BOOK = """type,style,maturity,strike,quantity,barrier,barrier_type,payout
call,,1,105,-20,,,
put,American,1,120,10,,,
stock,,,,7,,,
future,,1,101,-3,,,
forward,,1,99,4,,,
call,,1,100,5,130,up-and-out,
put,,1,100,6,85,down-and-in,
digital put,,1,95,2,,,50
variance swap,,1,18,0.5,,,
"""


def quotes():
    maturity, z = np.repeat(np.arange(1, 13) / 12, 15), np.tile(np.linspace(-3.5, 3.5, 15), 12)
    strike = 100 * np.exp(0.2 * z * np.sqrt(maturity))
    market = {"spot": 100, "rate": RATE, "dividend": DIVIDEND}
    return pd.DataFrame({"maturity": maturity, "strike": strike, "vol": 0.2} | market)


def expected(spot=100.0, vol=0.2, rate=RATE, days=365):
    """QuantLib's spot is 100, so the other prices are scaled to it."""
    scale, years = spot / 100, days / 365
    forward, discount = spot * np.exp((rate - DIVIDEND) * years), np.exp(-rate * years)
    total_vol = vol * np.sqrt(years)
    with ql.SavedSettings():
        process = american_peer.process_of(ql.SimpleQuote(vol), rate, DIVIDEND)
        american = exotics.american(process, (120 / scale, days, False))
        up = exotics.knock_out(process, (100 / scale, days, True), upper=130 / scale)
        down = exotics.knock_out(process, (100 / scale, days, False), lower=85 / scale)
    return np.array([
        -20 * discount * black(forward, 105, total_vol, True),
        10 * scale * american,
        7 * spot,
        -3 * (forward - 101),
        4 * discount * (forward - 99),
        5 * scale * up,
        6 * (discount * black(forward, 100, total_vol, False) - scale * down),
        100 * discount * ndtr(np.log(95 / forward) / total_vol + total_vol / 2),
        0.5e4 * discount * (total_vol**2 + np.log(scale) ** 2 - 0.18**2),
    ])  # fmt: skip


@pytest.fixture
def files(tmp_path):
    quotes().to_csv(tmp_path / "quotes.csv", index=False)
    (tmp_path / "book.csv").write_text(BOOK)
    return tmp_path / "quotes.csv", tmp_path / "book.csv"


def test_each_kind_has_its_value():
    fit = elvg.calibrate(elvg.read_quotes(quotes()))
    book = elvg.read_positions(pd.read_csv(io.StringIO(BOOK)), fit)
    np.testing.assert_allclose(book.values(fit.surface), expected(), rtol=2e-3)
    assert book(fit.surface) == pytest.approx(expected().sum(), rel=1e-4)
    european = elvg.read_positions(pd.read_csv(io.StringIO(BOOK)), fit, as_european=True)
    assert european.values(fit.surface)[1] == pytest.approx(10 * fit.surface.price(120, 1, False))


@pytest.mark.slow
def test_the_greeks_of_each_kind(run, files, tmp_path):
    out, page = tmp_path / "risk.csv", tmp_path / "risk.html"
    status, text, _ = run("greeks", *files, "--out", out, "--report", page)
    assert status == 0
    assert not re.search(r"\de-\d\d", text)
    written = pd.read_csv(out)
    rows = written[written.measure == "position"]
    down, middle, up = (expected(spot) for spot in (99.5, 100, 100.5))
    figures = {
        "value": middle,
        "delta": up - down,
        "gamma": 4 * (up + down - 2 * middle),
        "theta": 365 * (expected(days=364) - expected(days=366)) / 2,
        "rho": (expected(rate=RATE + 1e-4) - expected(rate=RATE - 1e-4)) / 2e-4,
        "vega": (expected(vol=0.2001) - expected(vol=0.1999)) / 2e-4,
    }
    for name, own in figures.items():
        np.testing.assert_allclose(
            rows[name], own, rtol=0.02, atol=1e-3 * np.abs(own).max(), err_msg=name
        )
    assert rows.position.tolist()[5:7] == ["up-and-out call at 130", "down-and-in put at 85"]
    sums = written.groupby("measure").value.sum()
    assert sums["vega_by_delta"] == pytest.approx(sums["bucket_vega"])
    assert sums["bucket_vega"] == pytest.approx(figures["vega"].sum(), rel=2e-3)
    assert page.read_text().count("background: rgb(") == 12 * 7


@pytest.mark.slow
def test_the_profit_of_each_kind(run, files, tmp_path):
    (shocks := tmp_path / "shocks.csv").write_text(
        "spot,parallel,rate\n-0.03,0.02,0\n0,0,0\n0.02,0,0.01\n"
    )
    found = json.loads(run("scenarios", files[0], shocks, files[1], "--json")[1])
    profits = [
        expected(97, 0.22).sum(),
        expected().sum(),
        expected(102, rate=0.06).sum(),
    ] - expected().sum()
    np.testing.assert_allclose([own["pnl"] for own in found["scenarios"]], profits, atol=0.1)


def test_vega_goes_to_its_band_and_rounding_is_not_printed(run, files, tmp_path):
    strike = quotes().strike.to_numpy()[-15:][[6, 9]]  # at half a deviation below, and one above
    rows = [f"1,{strike[0]},put,1e6", f"1,{strike[0]},call,-1e6", f"1,{strike[1]},call,100"]
    files[1].write_text("\n".join(["maturity,strike,type,quantity", *rows]))
    forward = 100 * np.exp(RATE - DIVIDEND)
    vega = (
        100
        * np.exp(-RATE)
        * np.diff(black(forward, strike[1], np.array([0.1999, 0.2001]), True))[0]
        / 2e-4
    )
    for axis, band in (("delta", "25C"), ("moneyness", "120%")):
        found = json.loads(run("greeks", *files, "--json", "--vega-by", axis)[1])["vega_matrix"]
        assert [own for own in found if abs(own["vega"]) > 1e-3] == [
            {"maturity": 1, "band": band, "vega": pytest.approx(vega, rel=1e-5)}
        ]

    files[1].write_text("\n".join(["maturity,strike,type,quantity", *rows[:2]]))
    assert re.search(r"Gamma +0 +0 .*Vega +0 +0 ", run("greeks", *files)[1], re.DOTALL)
    (shocks := tmp_path / "shocks.csv").write_text("parallel\n0.01\n0\n-0.01\n")
    text = run("scenarios", files[0], shocks, files[1])[1]
    assert re.search(r"50% +0\s+Mean +0\s+A quantile is left out", text)
    assert not re.search(r"\de-\d\d|\n +1% ", text)
