"""Holds beyond strike and moneyness, vanna and volga, and time in scenarios."""

import datetime as dt

import exotics
import numpy as np
import pytest
import QuantLib as ql
from desks import EXPIRIES, START, Day, fit_of, options, surface_of

import elvg_jax as elvg


def book_of(day):
    return elvg.read_positions(options(), surface_of(day))


def worth(day, ratio=1.0, move=0.0, vol=0.0):
    level = day.level + vol + ratio * day.skew * np.log1p(move)
    return day._replace(spot=day.spot * (1 + move), level=level).values(options())


def test_vanna_and_volga_are_blacks():
    day, h = Day(), 1e-4
    greeks = elvg.market_greeks(surface_of(day), book_of(day))
    at = lambda move, vol: worth(day, 1.0, move, vol).sum()  # noqa: E731
    vanna = (at(h, h) - at(h, -h) - at(-h, h) + at(-h, -h)) / (400 * h**2)
    volga = (at(0, h) + at(0, -h) - 2 * at(0, 0)) / h**2
    assert [greeks.vanna, greeks.volga] == pytest.approx([vanna, volga], rel=2e-3)


def test_a_ratio_moves_the_vols_by_that_share_of_the_skew():
    surface, book = surface_of(Day()), book_of(Day())
    for ratio, name in ((0, "moneyness"), (1.0, "strike")):
        assert (
            elvg.market_greeks(surface, book, ratio)[:6]
            == elvg.market_greeks(surface, book, name)[:6]
        )
    by_position = np.repeat([1.8, 1.4, 0.5], 2)
    for hold, ratios in ((1.3, 1.3), ([1.8, 1.4, 0.5], by_position)):
        delta = (worth(Day(), ratios, 1e-4) - worth(Day(), ratios, -1e-4)) / 0.02
        np.testing.assert_allclose(book.greeks(surface, hold).delta, delta, atol=2e-3)


@pytest.mark.parametrize("hold", ["sticky", [1.0, 2.0], np.nan, True, {-1: 1.2}])
def test_a_bad_hold_is_refused(hold):
    with pytest.raises(elvg.InputError, match="hold"):
        elvg.market_greeks(surface_of(Day()), book_of(Day()), hold)


@pytest.mark.parametrize("hold", ["strike", "moneyness", 1.4])
def test_scenarios_follow_the_hold_and_let_time_pass(hold):
    day = Day(centre=100.0) if hold == "strike" else Day()
    moves, later = np.array([-0.03, 0.0, 0.02]), day._replace(date=START + dt.timedelta(7))
    found = elvg.calibrate_scenarios(
        fit_of(day), None, book_of(day).values, spot_shocks=moves, hold=hold, days=7
    )
    for move, values in zip(moves, found.values, strict=True):
        moved = later._replace(spot=100 * (1 + move))
        growth = np.log(moved.forward(EXPIRIES[1]) / day.forward(EXPIRIES[1]))
        level = 0.2 - 0.1 * hold * growth if hold == 1.4 else 0.2
        np.testing.assert_allclose(values, moved._replace(level=level).values(options()), atol=4e-3)


def test_what_expires_in_a_scenario_is_settled_at_its_spot():
    def put(surface):
        return surface.price(100.0, 0.25, False)

    found = elvg.calibrate_scenarios(fit_of(Day()), None, put, spot_shocks=[-0.1, 0.1], days=100)
    np.testing.assert_allclose(found.values, [10, 0], atol=1e-9)
    with pytest.raises(elvg.InputError, match="days needs a value"):
        elvg.calibrate_scenarios(fit_of(Day()), None, days=1)


def on_export(surface, move, *terms, **barrier):
    """QuantLib's price under our local vol, after a move of the spot."""
    export = surface.to_quantlib()
    spot = ql.QuoteHandle(ql.SimpleQuote(float(surface.spot) * (1 + move)))
    curves = export.dividend_curve, export.discount_curve, export.black_vol, export.local_vol
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = export.discount_curve.referenceDate()
        process = ql.GeneralizedBlackScholesProcess(spot, *curves)
        return exotics.knock_out(process, terms, **barrier, grid=(400, 800))


@pytest.mark.slow
@pytest.mark.parametrize(("call", "barrier"), [(True, {"upper": 120.0}), (True, {"lower": 93.0})])
def test_dupires_delta_of_a_barrier_is_quantlibs_on_our_export(call, barrier):
    surface = surface_of(Day(skew=-0.15, curvature=0.05))
    greeks = elvg.market_greeks(
        surface, lambda own: elvg.local_vol_price(own, 100.0, 182 / 365, call, **barrier), "dupire"
    )
    up, down = (on_export(surface, move, 100.0, 182, call, **barrier) for move in (0.004, -0.004))
    assert greeks.delta == pytest.approx((up - down) / 0.8, abs=1e-3)


@pytest.mark.slow
def test_dupires_scenario_is_quantlibs_on_our_export():
    fit = fit_of(Day(skew=-0.15, curvature=0.05))
    found = elvg.calibrate_scenarios(
        fit, None, lambda own: own.price(100.0, 182 / 365), spot_shocks=[-0.05, 0.05], hold="dupire"
    )
    theirs = [on_export(fit.surface, move, 100.0, 182, True, upper=300.0) for move in (-0.05, 0.05)]
    np.testing.assert_allclose(found.values, theirs, atol=0.01)


@pytest.mark.slow
def test_on_flat_vols_dupires_greeks_are_blacks():
    surface, book = surface_of(flat := Day(skew=0.0)), book_of(flat)
    held, black = (book.greeks(surface, hold) for hold in ("dupire", "strike"))
    for name in ("delta", "rho", "gamma", "theta"):
        np.testing.assert_allclose(held[name], black[name], atol=0.03 * black[name].abs().max())
