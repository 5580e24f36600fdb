"""American prices and quotes, against QuantLib's finite differences."""

import json
from functools import cache

import american_peer as reference
import jax
import numpy as np
import pandas as pd
import pytest
from support import BP, black

import elvg_jax as elvg
from elvg_jax.market._convention import european_vols
from elvg_jax.model.surface._curves import NO_DIVIDENDS, Dividends
from elvg_jax.pricing._american import Vanillas, american_prices

QUARTERLY = tuple((20 + 91 * quarter, 0.8) for quarter in range(8))
EXPIRIES = (30, 182, 730)


def options_of(strike, days, call, rate, dividend, cash=()):
    forward = np.vectorize(lambda *own: reference.forward_of(*own, cash))(days, rate, dividend)
    years = days / 365
    fields = reference.SPOT, strike, years, forward, np.exp(-rate * years), call
    return Vanillas(*np.broadcast_arrays(*fields))


def schedule_of(cash):
    days, amounts = np.reshape(cash, (-1, 2)).T
    return Dividends(days / 365, amounts, 0 * amounts)


@pytest.mark.slow
@pytest.mark.parametrize("cash", [(), QUARTERLY], ids=["no dividends", "cash dividends"])
def test_the_pricer_is_within_two_basis_points_of_quantlib(cash):
    random, count = np.random.default_rng(8), 40
    days, call = random.choice([7, 30, 182, 365, 730], count), random.random(count) < 0.5
    rate, dividend = random.uniform([[-0.01], [0.0]], [[0.08], [0.04]], (2, count))
    vol, z = random.uniform([[0.12], [-0.15]], [[0.6], [2.5]], (2, count))
    # The corners: the longest options at the money, at the highest rate and the lowest.
    days[:4], z[:4], vol[:4], dividend[:4] = 730, 0.0, 0.15, [0.0, 0.0, 0.04, 0.04]
    rate[:4], call[:4] = [0.08, -0.01, 0.08, -0.01], [False, True, False, True]
    strike = reference.SPOT * np.exp(np.where(call, z, -z) * vol * np.sqrt(days / 365))
    cases = zip(strike, days, call, vol, rate, dividend, strict=True)
    prices = np.array([reference.american_price(*case, cash) for case in cases])
    options = options_of(strike, days, call, rate, dividend, cash)
    np.testing.assert_allclose(european_vols(options, schedule_of(cash), prices), vol, atol=2 * BP)


def test_early_exercise_is_worth_nothing_where_it_never_pays():
    strike, call = np.array([80.0, 100, 130, 80, 100, 130]), np.arange(6) < 3
    options = options_of(strike, 365, call, np.where(call, 0.05, -0.01), 0.0)
    european = options.discount * black(options.forward, strike, 0.3, call)
    np.testing.assert_allclose(
        american_prices(options, NO_DIVIDENDS, np.full(6, 0.3)), european, rtol=1e-6
    )


@pytest.mark.parametrize("days", [100, 365], ids=["before expiry", "at expiry"])
def test_a_call_is_exercised_before_a_proportional_dividend_that_takes_nearly_all(days):
    """It is then the European call that expires on the ex-date."""
    strike, years = np.array([90.0, 100, 120]), days / 365
    options = Vanillas(
        *np.broadcast_arrays(100.0, strike, 1.0, 5 * np.exp(0.03), np.exp(-0.03), True)
    )
    dividends = Dividends(np.array([years]), np.zeros(1), np.array([0.95]))
    expected = black(100, strike * np.exp(-0.03 * years), 0.3 * np.sqrt(years), True)
    np.testing.assert_allclose(
        american_prices(options, dividends, np.full(3, 0.3)), expected, rtol=1e-3
    )


chain_of = cache(reference.american_chain)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("vol", "rate", "dividend", "cash"),
    [(0.15, 0.08, 0.0, ()), (0.3, -0.01, 0.03, ()), (0.25, 0.05, 0.005, QUARTERLY)],
)
def test_european_vols_and_forwards_come_back_from_the_prices_alone(vol, rate, dividend, cash):
    schedule = [(days / 365, amount) for days, amount in cash] or None
    quotes = elvg.read_quotes(
        chain_of(vol, rate, dividend, cash), american=True, dividends=schedule
    )
    expiries = quotes.expiries()
    forwards = [reference.forward_of(days, rate, dividend, cash) for days in EXPIRIES]
    assert len(quotes) == 27
    np.testing.assert_allclose(quotes._market.quote_set.vol, vol, atol=5 * BP)
    np.testing.assert_allclose(expiries.forward, forwards, rtol=2 * BP)
    np.testing.assert_allclose(expiries.borrow, dividend, atol=10 * BP)
    assert expiries.premium_vol.iloc[-1] > 50 * BP


@pytest.fixture(scope="module")
def traded():
    chain = chain_of(0.25, 0.05, 0.005, QUARTERLY)
    return chain.assign(bid=0.995 * chain.price, ask=1.005 * chain.price).drop(columns="price")


@pytest.fixture(scope="module")
def fit(traded):
    schedule = pd.DataFrame(QUARTERLY, columns=["days", "cash"])
    return elvg.calibrate(elvg.read_quotes(traded, american=True, dividends=schedule, rate=0.05))


def test_the_table_has_american_prices_and_european_vols(fit, traded):
    table = fit.table()
    points = table.strike, table.maturity, table.call
    assert set(table.bid) <= set(traded.bid)
    assert table.model_price.between(table.bid, table.ask).all()
    np.testing.assert_allclose(table.model_vol, 0.25, atol=10 * BP)
    np.testing.assert_allclose(fit.surface.american_price(*points), table.model_price, rtol=1e-7)
    assert (table.model_price - fit.surface.price(*points)).max() > 0.2
    assert "American, as given. Early exercise is worth" in " ".join(fit.notes)


def test_a_surface_prices_other_american_options(fit):
    cases = [(104, 100, False), (97, 112, True), (130, 400, False), (100, 800, True)]
    expected = [reference.american_price(*case, 0.25, 0.05, 0.005, QUARTERLY) for case in cases]
    strike, days, call = map(np.array, zip(*cases, strict=True))
    np.testing.assert_allclose(
        fit.surface.american_price(strike, days / 365, call), expected, rtol=4e-3
    )
    assert fit.surface.american_price([90, 110], 0, [True, False]).tolist() == [10, 10]


@pytest.mark.slow
def test_american_prices_have_derivatives(fit):
    def price(strike):
        return fit.surface.american_price(strike, 182 / 365, False)

    slope = jax.grad(price)(98.0)
    np.testing.assert_allclose(slope, (price(98.5) - price(97.5)), rtol=5e-3)


def test_a_price_that_is_all_exercise_value_is_left_out():
    chain = chain_of(0.15, 0.08, 0.0, ()).query("type == 'P' and days == 730")
    quotes = elvg.read_quotes(chain, american=True, rate=0.08, dividend=0.0)
    reasons = quotes.dropped.set_index("strike").reason
    assert reasons[chain.strike.max()].startswith("is worth no more than its early exercise")
    assert len(quotes) >= 6


@pytest.mark.parametrize(
    ("column", "flag", "american", "words"),
    [
        (None, None, True, "American, as their prices show"),
        (None, True, True, "American, as given"),
        ("American", None, True, "American, as the input says"),
        ("E", None, False, "European, as the input says"),
    ],
)
def test_the_style_is_the_files_or_the_flags_and_is_reported(traded, column, flag, american, words):
    short = traded.query("days == 30").assign(exercise_style=column)
    quotes = elvg.read_quotes(short, american=flag, rate=0.05)
    assert quotes.american is american
    assert words in " ".join(quotes._market.notes)


def test_a_flag_that_contradicts_the_file_is_warned_of(traded):
    short = traded.query("days == 30").assign(style="E")
    with pytest.warns(UserWarning, match="The input says European, which is followed"):
        assert not elvg.read_quotes(short, american=True).american
    assert elvg.read_quotes(short, american=True, columns={"style": None}).american


def test_the_command_reads_and_prices_american_options(traded, tmp_path, run):
    quotes, schedule, out = (tmp_path / name for name in ("quotes.csv", "paid.csv", "surface.json"))
    traded.to_csv(quotes, index=False)
    pd.DataFrame(QUARTERLY, columns=["days", "cash"]).to_csv(schedule, index=False)
    flags = "--american", "--dividends", schedule, "--rate", 0.05
    assert "Premium bp" in run("inspect", quotes, *flags)[1]
    assert "would overwrite the dividends" in run("calibrate", quotes, *flags, "--out", schedule)[2]
    assert "a borrow rate of 0.50%" in run("calibrate", quotes, *flags, "--out", out)[1]
    printed = run("price", out, "--strike", 100, "--maturity", 2, "--put", "--american", "--json")[
        1
    ]
    expected = reference.american_price(100, 730, False, 0.25, 0.05, 0.005, QUARTERLY)
    assert json.loads(printed)[0]["price"] == pytest.approx(expected, rel=3e-3)


def flat_surface(vol, days, rate, dividend):
    years = days / 365
    strikes = 100 * np.exp(np.linspace(-5, 5, 21) * vol * np.sqrt(years))
    return elvg.calibrate(elvg.Quotes.from_vols(years, strikes, vol, 100, rate, dividend)).surface


@pytest.mark.slow
def test_market_greeks_of_an_american_put():
    surface = flat_surface(0.25, 291, 0.05, 0.0)
    at_the_money, near_exercise = (
        elvg.market_greeks(surface, lambda s, k=strike: s.american_price(k, 291 / 365, False))
        for strike in (100.0, 130.0)
    )
    assert at_the_money.gamma == pytest.approx(0.0195, rel=0.01)
    assert near_exercise.vega == pytest.approx(2.73, rel=0.02)


def second_order(price, direction):
    def slope(t):
        return jax.jvp(lambda t: price(*(t * direction)), (t,), (1.0,))[1]

    return jax.jvp(slope, (0.0,), (1.0,))


@pytest.mark.slow
def test_derivatives_match_bumps_of_quantlibs_integral_equation():
    """From three deviations out of the money to within 5% of the exercise boundary."""
    random, cases = np.random.default_rng(0), []
    while len(cases) < 32:
        days, call = int(np.exp(random.uniform(2, 7))), random.random() < 0.3
        vol, rate, dividend, z = random.uniform([0.1, 0.005, 0, -3], [0.6, 0.09, 0.06, 2.5])
        sign = 1 if call else -1
        case = 100 * np.exp(-sign * z * vol * np.sqrt(days / 365)), days, call, vol, rate, dividend
        spot = 100 + 5 * sign
        if reference.precise_price(spot, *case) > sign * (spot - case[0]) + 1e-3:
            cases.append(case)
    strike, days, call, vol, rate, dividend = map(np.array, zip(*cases, strict=True))

    def ours(spot, more_vol, more_rate):
        years, spots, rates = days / 365, np.full(32, 100.0) + spot, rate + more_rate
        curves = spots * jax.numpy.exp((rates - dividend) * years), jax.numpy.exp(-rates * years)
        options = Vanillas(spots, strike, years, *curves, call)
        return american_prices(options, NO_DIVIDENDS, vol + more_vol)

    def theirs(spot, more_vol, more_rate):
        terms = zip(strike, days, call, vol + more_vol, rate + more_rate, dividend, strict=True)
        return np.array([reference.precise_price(100 + spot, *case) for case in terms])

    # Spot, vol, rate, and spot with vol. The later second derivatives pass through zero.
    for bump, floor in (
        ([0.03, 0, 0], 0),
        ([0, 5e-4, 0], 1),
        ([0, 0, 5e-4], 1),
        ([0.1, 5e-4, 0], 1),
    ):
        down, level, up = (theirs(*(n * np.array(bump))) for n in (-1, 0, 1))
        first, second = second_order(ours, np.array(bump))
        for own, bumped, share in (
            (first, (up - down) / 2, 1e-4),
            (second, up + down - 2 * level, 2e-3),
        ):
            np.testing.assert_allclose(own, bumped, 0.02, floor * share * np.abs(bumped).max())


@pytest.mark.slow
@pytest.mark.parametrize(("strike", "call"), [(115.0, False), (85.0, True)])
def test_derivatives_with_cash_dividends_match_bumps_of_finite_differences(strike, call):
    def ours(more_strike, more_vol):
        options = options_of(np.array([strike]), 365, call, 0.05, 0.005, QUARTERLY)
        options = options._replace(strike=options.strike + more_strike)
        return american_prices(options, schedule_of(QUARTERLY), np.array([0.25]) + more_vol)[0]

    def theirs(more_strike, more_vol):
        terms = strike + more_strike, 365, call, 0.25 + more_vol, 0.05, 0.005, QUARTERLY
        return reference.american_price(*terms, size=600)

    down, level, up = (theirs(n, 0) for n in (-1.5, 0, 1.5))
    bumped = (up - down) / 2, up + down - 2 * level
    np.testing.assert_allclose(second_order(ours, np.array([1.5, 0])), bumped, 0.02)
    vega = (theirs(0, 0.005) - theirs(0, -0.005)) / 2
    assert second_order(ours, np.array([0, 0.005]))[0] == pytest.approx(vega, rel=0.01)
