"""Risk on saved surfaces, on folders of them, and on a ladder."""

import json

import numpy as np
import pandas as pd
import pytest
from desks import Day, fit_of, options, surface_of
from made_up import chain, plain
from support import ROOT

import elvg_jax as elvg

GREEKS = "value", "delta", "gamma", "theta", "rho", "vega", "vanna", "volga"


def saved(run, tmp_path, frame, name="market", *flags):
    frame.to_csv(quotes := tmp_path / f"{name}.csv", index=False)
    assert run("calibrate", quotes, "--out", quotes.with_suffix(".json"), *flags)[0] == 0
    return quotes, quotes.with_suffix(".json")


def printed(run, *arguments):
    status, text, error = run(*arguments, "--json")
    assert status == 0, error
    return json.loads(text)


@pytest.fixture
def book(tmp_path):
    options().to_csv(tmp_path / "book.csv", index=False)
    return tmp_path / "book.csv"


def test_a_saved_surface_gives_the_risk_of_its_quotes(run, tmp_path, book):
    files = saved(run, tmp_path, Day().frame())
    of_quotes, of_surface = (printed(run, "greeks", file, book) for file in files)
    assert [of_surface[name] for name in GREEKS] == pytest.approx([of_quotes[n] for n in GREEKS])
    assert of_surface["value"] == pytest.approx(Day().values(options()).sum(), rel=1e-4)
    pillars = pd.DataFrame(of_surface["pillars"])
    np.testing.assert_allclose(pillars.vega, pd.DataFrame(of_quotes["pillars"]).vega, atol=1e-8)
    assert pillars.vega.sum() == pytest.approx(of_surface["vega"])
    assert "--spot is for quotes" in run("greeks", files[1], book, "--spot", 101)[2]
    assert "--calendar is for quotes" in run("greeks", files[1], book, "--calendar", "XNYS")[2]


def test_an_option_at_a_pillar_has_all_its_vega_there(run, tmp_path, book):
    flat = Day(skew=0.0)
    years, forward = flat.years("2025-01-16"), flat.forward("2025-01-16")
    strike = forward * np.exp(0.67449 * 0.2 * years**0.5 + 0.02 * years)
    options().tail(1).assign(strike=strike).to_csv(book, index=False)
    surface_of(flat).save(tmp_path / "flat.json")
    pillars = printed(run, "greeks", tmp_path / "flat.json", book)["pillars"]
    (only,) = (own for own in pillars if abs(own["vega"]) > 1e-3)
    vega = 2 * np.exp(-0.03 * years) * forward * years**0.5 * 0.317777
    assert (only["band"], only["expiry"], only["vega"]) == (
        "25C",
        "2025-01-16",
        pytest.approx(vega, rel=1e-4),
    )


def test_pillars_hardly_follow_half_a_tick(run, tmp_path, book):
    frame, found = plain(chain()), []
    positions = {"expiry": frame.expiry.unique()[[0, 1, 2, 1]], "strike": [4600, 4400, 5100, 4850]}
    pd.DataFrame(positions | {"type": "put", "units": [5, -3, 2, -4]}).to_csv(book, index=False)
    nudge = np.random.default_rng(0).choice([-0.025, 0.025], len(frame)) * (frame.bid > 0.05)
    for own in (frame, frame.assign(bid=frame.bid + nudge, ask=frame.ask + nudge)):
        own.to_csv(tmp_path / "chain.csv", index=False)
        found.append(
            pd.DataFrame(printed(run, "greeks", tmp_path / "chain.csv", book)["pillars"]).vega
        )
    assert 0 < (found[1] - found[0]).abs().sum() < 0.01 * found[0].abs().sum()


def test_a_surface_knows_its_underlying_and_its_contract():
    surface = elvg.Surface.load(ROOT / "tests" / "fixtures" / "surface_v4_underlying.json")
    book = elvg.read_positions(options().rename(columns={"units": "contracts"}), surface)
    assert book.greeks(surface).quantity.tolist() == (100 * options().units).tolist()
    with pytest.raises(elvg.InputError, match="on NDX, but the quotes are on SPX"):
        elvg.read_positions(options(underlying="NDX"), surface)


def test_a_saved_surface_keeps_the_style_of_its_quotes(tmp_path):
    fit = elvg.calibrate(elvg.read_quotes(Day().frame(), american=True))
    fit.surface.save(tmp_path / "surface.json")
    book = elvg.read_positions(options(), elvg.Surface.load(tmp_path / "surface.json"))
    assert repr(book) == "Positions(6 American options)"


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_an_older_surface_values_a_book(version, run, book):
    path = ROOT / "tests" / "fixtures" / f"surface_v{version}.json"
    surface = elvg.Surface.load(path)
    years, spot = float(surface.maturities[0]), float(surface.spot)
    book.write_text(f"maturity,strike,type,units\n{years!r},{spot!r},put,3\n")
    found = printed(run, "ladder", path, book, "--spot-moves", "-90%", "--vol-moves", "0")
    settled = 3 * surface.discount(years) * (spot - 0.1 * surface.forward(years))
    assert found["ladder"][0]["pnl"] == pytest.approx(
        float(settled - 3 * surface.price(spot, years, False)), rel=0.02
    )
    assert "does not record its options' style" in found["notes"][0]


@pytest.fixture
def desk(tmp_path):
    """A folder with quotes for one underlying and a saved surface for another."""
    (folder := tmp_path / "markets").mkdir()
    Day().frame().to_csv(folder / "aaa.csv", index=False)
    fit_of(Day(spot=103.0, level=0.25)).surface.save(folder / "BBB_2024-01-16.json")
    parts = options(underlying="AAA", desk=list("xyxyxy")), options(underlying="BBB", desk="x")
    return folder, pd.concat(parts)


def test_totals_over_underlyings_are_those_of_separate_runs(run, desk, book, tmp_path):
    folder, positions = desk
    positions.to_csv(book, index=False)
    (shocks := tmp_path / "shocks.csv").write_text("spot,parallel\n-0.05,0.02\n")
    found = printed(run, "greeks", folder, book, "--by", "Desk")
    (pnl,) = (own["pnl"] for own in printed(run, "scenarios", folder, shocks, book)["scenarios"])
    apart, profits = [], []
    for file, name in (("aaa.csv", "AAA"), ("BBB_2024-01-16.json", "BBB")):
        positions[positions.underlying == name].to_csv(book, index=False)
        apart.append(printed(run, "greeks", folder / file, book))
        profits.append(
            printed(run, "scenarios", folder / file, shocks, book)["scenarios"][0]["pnl"]
        )
    (total,) = found["totals"]
    assert total["delta"] == pytest.approx(sum(own["delta"] * own["spot"] / 100 for own in apart))
    assert total["vega"] == pytest.approx(sum(own["vega"] / 100 for own in apart))
    assert pnl == pytest.approx(sum(profits))
    of_y = found["groups"][1]
    assert of_y["group"] == {"Desk": "y"}
    assert of_y["value"] == pytest.approx(Day().values(options())[1::2].sum(), rel=1e-3)


def test_currencies_stay_apart_and_a_missing_market_is_named(run, desk, book):
    folder, positions = desk
    positions.assign(currency=["USD"] * 6 + ["EUR"] * 6).to_csv(book, index=False)
    values = {
        own["currency"]: own["value"] for own in printed(run, "greeks", folder, book)["totals"]
    }
    days = {"USD": Day(), "EUR": Day(spot=103.0, level=0.25)}
    assert values == pytest.approx(
        {key: day.values(options()).sum() for key, day in days.items()}, rel=1e-3
    )
    assert {own["currency"] for own in printed(run, "ladder", folder, book)["ladder"]} == {*days}
    pd.concat([positions, options(underlying="CCC").head(1)]).to_csv(book, index=False)
    assert "no market for CCC on line 14" in run("greeks", folder, book)[2]
    assert "--spot would apply to every market" in run("greeks", folder, book, "--spot", 99)[2]
    assert (
        "would overwrite the market aaa.csv"
        in run("greeks", folder, book, "--out", folder / "aaa.csv")[2]
    )


def test_shocks_to_a_saved_surface_are_blacks(run, tmp_path, book):
    day, shocks = Day(centre=100.0), tmp_path / "shocks.csv"
    surface_of(day).save(market := tmp_path / "surface.json")
    shocks.write_text("spot,parallel,skew,rate\n-0.04,0.03,0,0.01\n0,0,0.01,0\n0,-0.3,0,0\n")
    status, text, _ = run("scenarios", market, shocks, book, "--json")
    first, _, third = json.loads(text)["scenarios"]
    moved = day._replace(spot=96.0, level=0.23, rate=0.04)
    assert first["value"] == pytest.approx(moved.values(options()).sum(), abs=5e-3)
    assert (status, third["status"], third["value"]) == (1, "invalid", None)

    surface_of(Day()).save(market)
    second = json.loads(run("scenarios", market, shocks, book, "--json")[1])["scenarios"][1]
    steeper = Day(skew=-0.1 - 0.01 / np.log(1.1 / 0.9))
    assert second["value"] == pytest.approx(steeper.values(options()).sum(), abs=5e-3)


def test_a_ladder_is_blacks(run, tmp_path, book):
    day = Day(centre=100.0)
    surface_of(day).save(market := tmp_path / "surface.json")
    moves = "--spot-moves", "-10%:10%:10%", "--vol-moves", "-0.02,0.05"
    cells = printed(run, "ladder", market, book, *moves, "--days", 2)["ladder"]
    assert len(cells) == 6
    for own in cells:
        moved = day._replace(
            date=day.date.replace(day=18), spot=100 * (1 + own["spot"]), level=0.2 + own["vol"]
        )
        profit = (moved.values(options()) - day.values(options())).sum()
        assert own["pnl"] == pytest.approx(profit, abs=5e-3)
    assert "takes moves as in" in run("ladder", market, book, "--vol-moves", "-2,0,2")[2]
