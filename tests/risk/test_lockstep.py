"""Many scenarios of an exact fit, against separate calibrations and Black's formula."""

import jax
import numpy as np
import pandas as pd
import pytest
from made_up import GRID, TABLE, chain, plain, reference, table_frame, table_quotes
from support import black, published_table

import elvg_jax as elvg
from elvg_jax.risk.scenarios import _fitting

MATURITY, STRIKE, VOL = TABLE
COUNT = 256
SIZES = np.geomspace(3e-4, 1, COUNT)  # of a crash, so that the least is a basis point of vol
SAMPLE = [0, 60, 130, 200, 240, 255]


def smiles(surface):
    """On the maturities, with strikes beyond the cells."""
    return surface.implied_vol(np.append(GRID[0], [5.0, 1e4])[None], GRID[1])


def shocked(fit, sizes=SIZES):
    skew, term = np.random.default_rng(0).normal(size=(2, COUNT))
    return elvg.shocked_vols(
        fit, parallel=0.3 * sizes, skew=0.003 * sizes * skew, term=0.02 * sizes * term
    )


@pytest.fixture(scope="module")
def fit():
    return elvg.calibrate(table_quotes())


@pytest.fixture
def searched(monkeypatch):
    """An entry for each scenario that goes to the general search."""
    rows, search = [], _fitting.BatchFitter._search
    monkeypatch.setattr(
        _fitting.BatchFitter,
        "_search",
        lambda fitter, group: (rows.extend(group.rows), search(fitter, group)),
    )
    return rows


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("hold", "spot", "rate"), [("strike", 0, 0), ("strike", 0.04, 0.01), ("moneyness", -0.3, 0.01)]
)
def test_from_a_basis_point_to_a_crash_each_is_its_own_calibration(fit, searched, hold, spot, rate):
    vols, spots, rates = shocked(fit), spot * SIZES, rate * SIZES
    found = elvg.calibrate_scenarios(
        fit, vols, smiles, spot_shocks=spots, rate_shocks=rates, hold=hold
    )
    assert found.converged.all()
    assert len(searched) < COUNT / 20
    for row in SAMPLE:
        stretch = (1 + spots[row]) * np.exp(rates[row] * MATURITY) if hold == "moneyness" else 1
        market = STRIKE * stretch, 100 * (1 + spots[row]), 0.03 + rates[row]
        own = elvg.calibrate(table_quotes(vols[row], *market))
        np.testing.assert_allclose(found.values[row], smiles(own.surface), rtol=0, atol=1e-8)


def test_no_row_depends_on_another_and_bad_ones_are_flagged_alone(fit):
    vols = shocked(fit)
    clean, order = elvg.calibrate_scenarios(fit, vols, smiles), np.arange(COUNT)[::-1]
    vols[1::4, 11] += 0.2 * (1 + 3 * SIZES[1::4]) * (np.arange(COUNT // 4) % 16 == 0)
    vols[2::4] = np.nan
    found = elvg.calibrate_scenarios(fit, vols[order], smiles, chunk_size=50)
    status, values = found.status[order], found.values[order]
    assert set(status[1::64]) == {"closest"}
    assert set(status[2::4]) == {"invalid"}
    assert (status == "exact").sum() == COUNT - 4 - COUNT // 4
    is_exact = status == "exact"
    np.testing.assert_allclose(values[is_exact], clean.values[is_exact], rtol=0, atol=2e-9)


def test_the_surfaces_that_are_kept_give_blacks_prices(fit):
    vols = shocked(fit)
    found = elvg.calibrate_scenarios(fit, vols)
    np.testing.assert_allclose(found.values, vols, rtol=0, atol=1e-9)
    forward, discount = 100 * np.exp(0.02 * MATURITY), np.exp(-0.03 * MATURITY)
    for row in SAMPLE:
        calls = discount * black(forward, STRIKE, vols[row] * MATURITY**0.5, True)
        np.testing.assert_allclose(found.surface(row).price(STRIKE, MATURITY), calls, atol=1e-7)


def on_futures():
    names, prices = np.repeat([["NGF5", "NGJ5", "NGN5"], [100, 96, 103]], 7, axis=1)
    frame = table_frame(VOL * np.repeat([1.5, 0.9, 0.8], 7)).drop(columns=["spot", "dividend"])
    return elvg.read_quotes(frame.assign(underlying=names, underlying_price=prices.astype(float)))


def on_a_clock_with_dividends():
    dates = np.repeat(["2024-04-19", "2024-07-19", "2025-01-17"], 7)
    frame = table_frame().drop(columns=["maturity", "dividend"]).assign(expiry=dates)
    dividends = pd.DataFrame({"date": ["2024-03-01", "2024-09-03"], "amount": 0.8})
    return elvg.read_quotes(frame, date="2024-01-16", dividends=dividends)


def from_one_day():
    """At the last cell, the first maturity's price is 1e-150."""
    z, years = np.tile(np.linspace(-3, 3, 7), 3), np.repeat([1 / 365, 0.1, 2], 7)
    return elvg.Quotes.from_vols(years, 100 * np.exp(0.2 * years**0.5 * z), 0.2 - 0.01 * z, 100)


@pytest.mark.lattices
@pytest.mark.parametrize("quotes", [on_futures, on_a_clock_with_dividends, from_one_day])
def test_any_value_on_any_exact_fit_is_that_of_the_scenarios_own_surface(quotes, searched):
    calendar = {"calendar": "XNYS"} if quotes is on_a_clock_with_dividends else {}
    fit = elvg.calibrate(quotes(), **calendar)
    first = float(fit.surface.maturities[0])

    def value(surface):
        strikes = surface.spot * np.array([[0.9], [1.01], [1.3]])
        return {
            "vols": surface.implied_vol(strikes, np.array([[first / 2, first, 0.4, 3.0]])),
            "own program": jax.jit(lambda strike: surface.price(strike, first))(100.5),
        }

    given = {"vols": shocked(fit, SIZES / 10), "spot_shocks": -0.05 * SIZES, "hold": "moneyness"}
    found = elvg.calibrate_scenarios(fit, value=value, **given)
    assert found.converged.all()
    assert len(searched) < COUNT / 10
    sample = given | {name: given[name][SAMPLE] for name in ("vols", "spot_shocks")}
    few = elvg.calibrate_scenarios(fit, **sample)
    for place, row in enumerate(SAMPLE):
        for name, expected in value(few.surface(place)).items():
            np.testing.assert_allclose(found.values[name][row], expected, rtol=0, atol=1e-8)


@pytest.mark.lattices
def test_kahale_from_a_basis_point_to_a_crash(searched):
    table = published_table("kahale_spx")
    fit = elvg.calibrate(elvg.read_quotes(table))
    vols, times = shocked(fit, SIZES / 3), np.array([[0.05], [0.175], [0.8], [5.0], [7.0]])

    def vols_anywhere(surface):
        return surface.implied_vol(590 * np.geomspace(0.3, 3, 15)[None], times)

    found = elvg.calibrate_scenarios(fit, vols, vols_anywhere)
    assert len(searched) < COUNT / 20
    for row in SAMPLE:
        own = elvg.calibrate(elvg.read_quotes(table.assign(implied_vol=vols[row])))
        assert own.exact
        np.testing.assert_allclose(found.values[row], vols_anywhere(own.surface), rtol=0, atol=1e-8)


@pytest.mark.parametrize("rounding", [2.3e-16, 1e-14])
def test_a_strike_within_rounding_of_the_spot_is_fitted_as_the_spot(fit, rounding):
    """Its call was once pinned where the price is the put's, and the fit changed its carry."""
    own = elvg.calibrate(table_quotes(strike=STRIKE * (1 + rounding)))
    np.testing.assert_allclose(smiles(own.surface), smiles(fit.surface), rtol=0, atol=1e-9)


def test_many_scenarios_of_a_chain_are_those_that_each_has_alone():
    fit, sizes = elvg.calibrate(reference()), SIZES[::17]
    vols = elvg.shocked_vols(fit, parallel=0.3 * sizes)
    found = elvg.calibrate_scenarios(fit, vols, spot_shocks=-0.03 * sizes)
    for row in (0, 5, 10, 15):
        alone = elvg.calibrate_scenarios(fit, vols[[row]], spot_shocks=-0.03 * sizes[row])
        np.testing.assert_array_equal(found.values[row], alone.values[0])


@pytest.mark.parametrize("rate", [0.0, 0.01])
def test_a_lone_ask_keeps_its_moneyness_with_the_other_quotes(rate):
    frame = plain(chain())
    years = float((free := elvg.calibrate(reference()).surface).maturities[0])
    ask = float(free.price(3400.0, years, False)) / 2
    lone = frame.iloc[[1]].assign(strike=3400.0, bid=0.0, ask=ask)
    fit = elvg.calibrate(elvg.read_quotes(pd.concat([frame, lone])), carry="clock")
    found = elvg.calibrate_scenarios(
        fit, None, spot_shocks=-0.1, rate_shocks=rate, hold="moneyness"
    )
    moved = found.surface(0).implied_vol(3400 * 0.9 * np.exp(rate * years), years)
    assert float(moved) == pytest.approx(float(fit.surface.implied_vol(3400.0, years)), abs=2e-3)
    assert float(free.implied_vol(3400.0, years)) > float(moved) + 5e-3
