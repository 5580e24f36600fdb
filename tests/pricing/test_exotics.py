"""Barriers as they are written, and payoffs on dates, against QuantLib and plain simulations."""

import datetime as dt
from functools import cache

import american_peer
import exotics
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
import simulations
from desks import START, Day, fit_of, surface_of
from scipy.stats import norm
from simulations import errors_off
from support import black, shared_file, smile

import elvg_jax as elvg
from elvg_jax import local_vol_price


@pytest.fixture(autouse=True)
def _settings():
    with ql.SavedSettings():
        yield


@cache
def flat(vol=0.2, rate=0.05, dividend=0.02):
    return elvg.calibrate(
        smile([0.25, 0.5, 1.0], vol, width=3, count=13, rate=rate, dividend=dividend)
    )


def process(vol=0.2):
    return american_peer.process_of(ql.SimpleQuote(vol), 0.05, 0.02)


def book_of(fit, *rows, **shared):
    return elvg.read_positions(
        pd.DataFrame(rows).assign(**{"maturity": 1, "units": 1} | shared), fit
    )


def values(fit, *rows, **shared):
    return np.asarray(book_of(fit, *rows, **shared).values(fit.surface))


@pytest.mark.parametrize("vol", [0.2, 1.5])
def test_flat_quotes_stay_flat_between_few_expiries(vol):
    surface, years = flat(vol).surface, np.array([[0.375], [0.75]])
    strikes = surface.forward(years) * np.exp(np.linspace(-2, 2, 9)[None] * vol * np.sqrt(years))
    np.testing.assert_allclose(surface.implied_vol(strikes, years), vol, rtol=3e-3)
    lower, upper = 100 * np.exp(vol * np.array([-1.2, 1.2]))
    found = local_vol_price(surface, 100, 1, [False, True], lower=[lower, 0], upper=[np.inf, upper])
    terms = ((100, 365, False), lower), ((100, 365, True), 0, upper)
    np.testing.assert_allclose(
        found, [exotics.knock_out(process(vol), *t) for t in terms], rtol=5e-3
    )


def test_rebates_and_touches_are_quantlibs():
    own, today = process(), process().riskFreeRate().referenceDate()

    def barrier(kind, level, side):
        terms = ql.PlainVanillaPayoff(side, 100.0), ql.EuropeanExercise(today + 365)
        option = ql.BarrierOption(kind, level, 3.0, *terms)
        option.setPricingEngine(ql.AnalyticBarrierEngine(own))
        return option.NPV()

    def touch(level, at_expiry):
        side = ql.Option.Call if level > 100 else ql.Option.Put
        exercise = ql.AmericanExercise(today, today + 365, at_expiry)
        option = ql.VanillaOption(ql.CashOrNothingPayoff(side, level, 10.0), exercise)
        option.setPricingEngine(ql.AnalyticDigitalAmericanEngine(own))
        return option.NPV()

    call = {"type": "call", "strike": 100, "rebate": 3}
    found = values(
        flat(),
        call | {"knock_out": 120},
        call | {"knock_out": 120, "rebate_at": "expiry"},
        call | {"type": "put", "knock_in": 85},
        {"type": "one-touch", "barrier": 115, "payout": 10},
        {"type": "one touch", "barrier": 88, "payout": 10, "rebate_at": "at expiry"},
        {"type": "no-touch", "barrier": 130, "payout": 10},
    )
    expected = [
        barrier(ql.Barrier.UpOut, 120.0, ql.Option.Call),
        exotics.knock_out(own, (100, 365, True), upper=120) + 0.3 * touch(120.0, True),
        barrier(ql.Barrier.DownIn, 85.0, ql.Option.Put),
        touch(115.0, False),
        touch(88.0, True),
        10 * np.exp(-0.05) - touch(130.0, True),
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "published"), [(25, 6.6315), (125, 6.1685)])
def test_a_barrier_on_dates_has_its_published_price(count, published):
    dates = np.arange(1, count + 1) / (2 * count)
    found = local_vol_price(flat(0.2, 0.1, 0.0).surface, 100, 0.5, lower=95, monitoring=dates)
    assert found == pytest.approx(published, rel=1e-3)


@pytest.mark.slow
def test_a_barrier_at_expiry_or_in_a_window():
    surface, forward = flat().surface, 100 * np.exp(0.03)
    capped = np.exp(-0.05) * black(forward, np.array([100, 120, 120.01, 119.99]), 0.2, True)
    expected = capped[0] - capped[1] - 20 * (capped[3] - capped[2]) / 0.02
    found = local_vol_price(surface, 100, 1, upper=120, monitoring="expiry")
    assert found == pytest.approx(expected, rel=1e-3)

    today, kind = process().riskFreeRate().referenceDate(), ql.PartialBarrier.Start
    terms = ql.PlainVanillaPayoff(ql.Option.Call, 100.0), ql.EuropeanExercise(today + 365)
    option = ql.PartialTimeBarrierOption(ql.Barrier.DownOut, kind, 92.0, 0.0, today + 146, *terms)
    option.setPricingEngine(ql.AnalyticPartialTimeBarrierOptionEngine(process()))
    found = local_vol_price(surface, 100, 1, lower=92, window=(0, 0.4))
    assert found == pytest.approx(option.NPV(), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("hour", "is_gap"), [("16:30", True), ("12:00", False)])
def test_an_event_while_the_market_is_closed_is_a_gap(hour, is_gap):
    years = np.repeat([11, 46, 74, 165], 3) / 365
    vols = np.sqrt(0.3**2 + 0.07**2 * (years > 24 / 365) / years)
    quotes = elvg.Quotes.from_vols(years, np.tile([90, 100, 110], 4), vols, date="2025-10-06")
    surface = elvg.calibrate(quotes, events=[f"2025-10-30 {hour}"]).surface
    always = american_peer.process_of(ql.SimpleQuote(vols[3]), 0.0, 0.0)
    expected = 0.577 if is_gap else exotics.knock_out(always, (100, 46, False), 90)
    assert local_vol_price(surface, 100, 46 / 365, False, lower=90) == pytest.approx(
        expected, rel=0.015
    )


QUARTERS = np.arange(1, 5) / 4
DATES = "0.25;0.5;0.75;1"
PHOENIX = {"type": "autocallable", "dates": DATES, "autocall_level": "100%", "coupon": "2%"}
PHOENIX |= {"coupon_level": "90%", "memory": "yes", "knock_in": "80%", "monitoring": "at expiry"}
ASIAN = {"type": "Asian call", "dates": DATES}
FORWARD_START = {"type": "forward start put", "start": 0.5, "strike": "105%"}


def assert_as_simulated(fit, spots):
    spot, discounts = float(fit.surface.spot), np.asarray(fit.surface.discount(QUARTERS))
    cliquet = {"type": "cliquet", "dates": DATES, "local_cap": "5%", "global_floor": "-2%"}
    found = values(fit, PHOENIX, ASIAN | {"strike": spot}, FORWARD_START, cliquet)
    levels = [spot] * 4, 0.9 * spot, 0.02, 0.8 * spot
    returns = np.minimum(spots / np.insert(spots[:, :-1], 0, spot, axis=1) - 1, 0.05)
    amounts = [
        simulations.autocallable(spots, discounts, spots[:, -1], spot, *levels, memory=True),
        discounts[-1] * np.maximum(spots.mean(axis=1) - spot, 0),
        discounts[-1] * np.maximum(1.05 * spots[:, 1] - spots[:, 3], 0),
        discounts[-1] * np.maximum(returns.sum(axis=1), -0.02),
    ]
    own_errors = [0.0, *(own.std() / 256 for own in amounts[1:])]
    assert np.abs(list(map(errors_off, found, amounts, own_errors))).max() < 3


@pytest.mark.lattices
def test_on_flat_quotes_dated_payoffs_are_as_simulated():
    assert_as_simulated(flat(), simulations.lognormal_paths(QUARTERS))
    days = simulations.lognormal_paths(np.arange(1, 253) / 252, paths=100_000)
    step_down = {
        "dates": "quarterly",
        "autocall_level": "-;105%;100%;95%",
        "memory": "no",
        "monitoring": "daily",
    }
    terms = 100, [np.inf, 105, 100, 95], 90, 0.02, 80, False
    amounts = simulations.autocallable(
        days[:, 62::63], np.exp(-0.05 * QUARTERS), days.min(axis=1), *terms
    )
    assert abs(errors_off(values(flat(), PHOENIX | step_down)[0], amounts)) < 3


@pytest.mark.lattices
@pytest.mark.filterwarnings("ignore::elvg_jax.DataWarning")
def test_on_a_real_chain_they_are_as_simulated_on_its_export():
    quotes = elvg.read_quotes(shared_file("chains", "cboe_spx_2011-01-24.csv"))
    fit = elvg.calibrate(quotes, calendar=False)
    assert_as_simulated(fit, simulations.paths_on_export(fit.surface, QUARTERS, 40_000, 1500))


@pytest.mark.lattices
@pytest.mark.parametrize(
    "row", [PHOENIX, ASIAN | {"strike": 100}, FORWARD_START], ids=lambda r: r["type"]
)
def test_their_quote_greeks_match_bumps_of_the_whole_calibration(row):
    fit = fit_of(Day())
    book, vols = book_of(fit, row), fit.table().market_vol.to_numpy()
    found = elvg.quote_greeks(fit, book).sensitivity.to_numpy()
    rows = np.argsort(-np.abs(found))[:3]
    bumped = [
        (book(fit.recalibrate(vols + bump)) - book(fit.recalibrate(vols - bump))) / 2e-5
        for bump in 1e-5 * np.eye(len(vols))[rows]
    ]
    # A bump also moves the paths' noise, which the derivative leaves out.
    share = 0.02 if row is FORWARD_START else 0.01
    np.testing.assert_allclose(found[rows], bumped, atol=share * np.abs(found).max())


@pytest.mark.lattices
def test_past_fixings_count():
    """With one date left, each is a vanilla or a spread of them."""
    fit, day, expiry = fit_of(Day()), Day(), "2024-07-16"
    past = {"dates": f"2023-11-16;2023-12-15;{expiry}", "expiry": expiry, "units": 1}
    rows = [
        past | {"type": "Asian call", "strike": 100, "fixings": "98;105"},
        past
        | {"type": "cliquet", "start": "2023-10-16", "fixings": "100;110;99", "local_cap": "5%"},
    ]
    found = elvg.read_positions(pd.DataFrame(rows), fit).values(fit.surface)
    calls = day.values(
        pd.DataFrame({"strike": [97, 103.95], "type": "call", "expiry": expiry, "units": 1})
    )
    discount = np.exp(-0.03 * day.years(expiry))
    cliquet = discount * (0.05 - 0.1 + day.forward(expiry) / 99 - 1) - calls[1] / 99
    np.testing.assert_allclose(found, [calls[0] / 3, cliquet], rtol=3e-3)


def test_a_running_swap_weighs_what_it_has_realised():
    swap = {"type": "variance swap", "strike": 20, "start": -0.5}
    found = values(flat(), swap | {"realised_vol": 30}, swap | {"realised_variance": 0.09})
    np.testing.assert_allclose(found, np.exp(-0.05) * (900 / 3 + 2 * 400 / 3 - 400), rtol=2e-3)


@pytest.mark.slow
def test_an_autocallable_is_called_between_two_marks():
    row = PHOENIX | {
        "dates": "2023-10-17;2024-01-17;2024-07-16",
        "strike": 101,
        "missed_coupons": 1,
    }
    positions = pd.DataFrame([row]).assign(expiry="2024-07-16", units=100)
    before, after = surface_of(Day()), surface_of(Day(START + dt.timedelta(1), spot=102.0))
    book = elvg.read_positions(positions, before)
    assert book(after) == pytest.approx(104)
    found = elvg.calibrate_scenarios(fit_of(Day()), None, book, spot_shocks=0.02, days=1)
    assert found.values[0] == pytest.approx(104)
    with pytest.raises(elvg.InputError, match="its fixing is not known"):
        book(surface_of(Day(START + dt.timedelta(2))))


@pytest.mark.slow
def test_an_indicator_has_the_greeks_of_a_digital_and_of_a_barrier():
    """On flat quotes, another spot or vol gives the same paths, scaled or raised to a power."""
    days = np.arange(1, 64) / 63 * 91 / 365
    forwards, years = 100 * np.exp(0.03 * days), days[-1]

    def on_paths(spot, vol):
        def payoffs(spots):
            brownian = (jnp.log(spots / forwards[None]) + 0.02 * days[None]) / 0.2
            spots = spot / 100 * forwards[None] * jnp.exp(vol * (brownian - vol * days[None] / 2))
            alive = elvg.indicator(spots.min(axis=1) - 95)
            call = jnp.maximum(spots[:, -1] - 100, 0)
            return jnp.stack([elvg.indicator(spots[:, -1] - 106), alive * call], axis=1)

        return elvg.monte_carlo(flat().surface, payoffs, days, jax.random.key(0), steps=8).value

    def exact(spot, vol):
        scale, total_vol = spot / 100, vol * years**0.5
        d2 = np.log(scale * forwards[-1] / 106) / total_vol - total_vol / 2
        # Broadie, Glasserman and Kou's shift makes a barrier on dates a continuous one.
        lower = 95 * np.exp(-0.5826 * vol * days[0] ** 0.5)
        barrier = exotics.knock_out(process(vol), (100 / scale, 91, True), lower / scale)
        return np.array([np.exp(-0.05 * years) * norm.cdf(d2), scale * barrier])

    expected = [
        (exact(100.1, 0.2) - exact(99.9, 0.2)) / 0.2,
        (exact(100, 0.201) - exact(100, 0.199)) / 0.002,
    ]
    np.testing.assert_allclose(jax.jacfwd(on_paths, (0, 1))(100.0, 0.2), expected, rtol=0.05)


def test_an_indicator_is_a_step_whose_slope_is_the_density():
    x = np.random.default_rng(0).normal(size=100_000)
    assert elvg.indicator([-1.0, 0.0, 2.0]).tolist() == [0, 0, 1]
    slope = jax.grad(lambda shift: elvg.indicator(x + shift).mean())(1.0)
    assert slope == pytest.approx(np.exp(-0.5) / np.sqrt(2 * np.pi), rel=0.02)


def test_the_vix_stops_after_two_strikes_with_no_bid():
    strike, years = np.arange(60.0, 141), 30 / 365
    frames = []
    for call in (True, False):
        mid = black(100.4, strike, 0.4 * years**0.5, call)
        bid = np.where(np.isin(strike, [78, 79, 85]) & (not call), 0.0, 0.999 * mid)
        frames.append(
            pd.DataFrame({"strike": strike, "is_call": call, "bid": bid, "ask": 1.001 * mid})
        )
    quotes = elvg.read_quotes(pd.concat(frames).assign(days=30), spot=100.4, rate=0, dividend=0)
    used = strike[(strike >= 80) & (strike != 85)]
    mids = black(100.4, used, 0.4 * years**0.5, used > 100.4) + 0.2 * (used == 100)
    variance = 2 * (np.gradient(used) * mids / used**2).sum() - 0.004**2
    assert quotes.vix() == pytest.approx(np.sqrt(variance / years), rel=1e-4)
    with pytest.raises(elvg.InputError, match="the expiries run from 30 to 30 days"):
        quotes.vix(60)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"type": "call", "strike": 100, "coupon": "2%"}, "coupon '2%' would change the payoff"),
        (PHOENIX | {"monitoring": ""}, "when its knock-in is watched"),
        (PHOENIX | {"coupon": 2}, "write 2% or 0.02"),
        (PHOENIX | {"autocall_level": "100%;95%"}, "one for each of 4 dates"),
        (PHOENIX | {"dates": "-0.25;0.5;1", "strike": 100}, "missed_coupons"),
        (ASIAN | {"strike": 100, "dates": "-0.1;0.5;1"}, "1 of its dates have passed"),
        (ASIAN | {"strike": 100, "dates": "0.5;2"}, "not after the expiry"),
        (ASIAN | {"strike": 100, "type": "geometric Asian call"}, "cannot be valued"),
        (ASIAN | {"strike": 100, "knock_out": 120}, "a barrier on that kind"),
        ({"type": "touch", "barrier": 110}, "one-touch or no-touch"),
        ({"type": "variance swap", "strike": 20, "start": -0.5}, "realised_vol"),
        (
            {"type": "put", "strike": 100, "knock_in": 80, "rebate": 1, "rebate_at": "hit"},
            "must be expiry",
        ),
    ],
)
def test_a_term_that_is_missing_or_not_supported_is_refused(row, message):
    with pytest.raises(elvg.InputError, match=message):
        book_of(flat(), row)
