"""What a fit makes of thin expiries, an earlier fit, lone quotes and unquoted wings."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
import sparse
from by_delta import QUOTED, fx_quotes
from made_up import chain, plain
from model_markets import heston, noisy_chain, points, ssvi
from support import BP, assert_no_arbitrage, inside_spread, shared_file, slow

import elvg_jax as elvg

pytestmark = pytest.mark.filterwarnings("ignore:The variance swap")

MARKET, YEARS = ssvi(1), np.array([30, 60, 91, 182, 365]) / 365
DEVIATIONS = np.linspace(-4, 2.5, 27)
STRIKE, MATURITY = points(MARKET, DEVIATIONS, YEARS)
Z, TRUE = np.tile(DEVIATIONS, len(YEARS)), MARKET.vol(STRIKE, MATURITY)
IS_MIDDLE = np.isclose(MATURITY, YEARS[2])


def quotes_of(kept=slice(None), seed=0, **columns):
    frame = noisy_chain(MARKET, seed, STRIKE, MATURITY, half_spread=0.001)
    return elvg.read_quotes(frame.assign(**columns)[kept])


def table_of(kept=slice(None)):
    return elvg.Quotes.from_vols(MATURITY[kept], STRIKE[kept], TRUE[kept], 100.0)


def error_of(fit, where):
    return np.abs(np.asarray(fit.surface.implied_vol(STRIKE, MATURITY)) - TRUE)[where]


@pytest.fixture(scope="module")
def whole():
    return elvg.calibrate(quotes_of(seed=1))


@pytest.mark.parametrize("make", [quotes_of, slow(table_of)])
@pytest.mark.parametrize("reach", [0.01, 1.0])
def test_a_thin_expiry_takes_its_neighbours_shape(make, reach):
    hidden = IS_MIDDLE & (np.abs(Z) > reach)
    fit = elvg.calibrate(make(~hidden))
    assert np.median(error_of(fit, hidden & (np.abs(Z) < 3))) < 20 * BP
    assert fit.exact == (make is table_of)
    assert_no_arbitrage(fit.surface)


@pytest.mark.slow
def test_a_table_guides_half_a_smile_and_owns_up_to_a_wing_that_it_does_not_guide():
    is_quoted = np.abs(Z) <= 2
    half = is_quoted & IS_MIDDLE & (np.abs(Z) > 1)
    wing = is_quoted & np.isclose(MATURITY, YEARS[1]) & (np.abs(Z) > 1.5)
    fit = elvg.calibrate(table_of(is_quoted & ~half & ~wing))
    assert np.median(error_of(fit, half)) < 5 * BP
    assert (error_of(fit, wing) < 2 * fit.vol_error(STRIKE[wing], MATURITY[wing])).all()


def test_an_events_smile_is_not_spread_to_the_next_expiry():
    frown = (YEARS[1] > MATURITY) * 0.05 * np.exp(-(Z**2) / 4) * TRUE * 4
    frame = noisy_chain(MARKET, 0, STRIKE, MATURITY, half_spread=0.001)
    frame[["bid_vol", "ask_vol"]] += frown[:, None]
    hidden = IS_MIDDLE & (Z != 0)
    fit = elvg.calibrate(elvg.read_quotes(frame[~hidden]))
    assert np.median(error_of(fit, hidden & (np.abs(Z) < 3))) < 15 * BP


@pytest.mark.parametrize("make", [quotes_of, slow(table_of)])
def test_a_prior_fills_in_a_missing_wing(make, whole, tmp_path):
    today, hidden = make(Z >= -1.5), (Z < -2) & (Z > -3.5)
    alone, guided = elvg.calibrate(today), elvg.calibrate(today, prior=whole)
    assert np.median(error_of(guided, hidden)) < min(20 * BP, np.median(error_of(alone, hidden)))
    point = STRIKE[hidden], MATURITY[hidden]
    assert (guided.vol_error(*point) < alone.vol_error(*point)).all()
    assert guided.exact == alone.exact
    whole.surface.save(tmp_path / "before.json")
    loaded = elvg.calibrate(today, prior=elvg.Surface.load(tmp_path / "before.json"))
    np.testing.assert_allclose(error_of(loaded, hidden), error_of(guided, hidden), atol=1e-9)


def test_a_prior_counts_for_less_as_it_ages():
    earlier, hidden = elvg.calibrate(quotes_of(seed=1, date="2024-01-02")), Z == -3
    dates = "2024-01-03", "2024-02-02", "2025-01-02"
    fits = [elvg.calibrate(quotes_of(Z >= -1.5, date=date), prior=earlier) for date in dates]
    assert "The prior is from 31 days before the quotes." in fits[1].notes
    errors = [fit.vol_error(STRIKE, MATURITY) for fit in fits]
    assert (np.diff(np.array(errors)[:, hidden].mean(axis=1)) > 0).all()


def test_todays_quotes_win_after_a_crash(whole):
    frame = noisy_chain(MARKET, 0, STRIKE, MATURITY, half_spread=0.001)
    skewed = {side: 2 * frame[side] - 0.01 * Z for side in ("bid_vol", "ask_vol")}
    today = elvg.read_quotes(frame.assign(strike=0.9 * STRIKE, spot=90.0, forward=90.0, **skewed))
    fits = [elvg.calibrate(today, prior=prior) for prior in (None, whole)]
    alone, guided = (inside_spread(fit.surface, fit.table()).sum() for fit in fits)
    assert guided >= alone > 0.9 * len(Z)


@pytest.mark.slow
def test_quotes_by_delta_stay_exact_under_a_prior():
    earlier = elvg.calibrate(fx_quotes())
    assert elvg.calibrate(fx_quotes(1.1 * QUOTED), prior=earlier).exact


def test_a_prior_must_be_a_fit_or_a_surface():
    with pytest.raises(elvg.InputError, match="prior is a str"):
        elvg.calibrate(quotes_of(), prior="before.json")


@pytest.mark.optimised
@pytest.mark.parametrize("make", [quotes_of, slow(table_of)])
def test_greeks_follow_a_quote_into_the_expiries_that_it_guides(make, whole):
    fit = elvg.calibrate(make((Z >= -2) & ~(IS_MIDDLE & (Z != 0))), prior=whole)
    vols, direction = fit.table().market_vol.to_numpy(), np.random.default_rng(0).normal

    def value(surface):
        return surface.price(80.0, YEARS[2], False) + surface.price(110.0, YEARS[2])

    greeks = elvg.quote_greeks(fit, value)
    assert greeks.sensitivity[greeks.maturity != YEARS[2]].abs().sum() > 1
    for move in direction(size=(3, len(vols))) * 1e-6:
        up, down = (value(fit.recalibrate(vols + sign * move)) for sign in (1, -1))
        assert greeks.sensitivity @ move == pytest.approx(float(up - down) / 2, rel=1e-3)


@pytest.mark.slow
def test_a_traced_fit_has_the_same_guides(whole):
    fit = elvg.calibrate(quotes_of(Z >= -2), prior=whole)
    vols = fit.table().market_vol.to_numpy() * 1.05

    def value(own):
        return fit.recalibrate(own).price(70.0, YEARS[2], False)

    traced, slopes = jax.jit(jax.value_and_grad(value))(vols)
    assert traced == pytest.approx(float(value(vols)), rel=1e-6)
    bumped = (value(vols + 1e-6) - value(vols - 1e-6)) / 2e-6
    assert slopes.sum() == pytest.approx(float(bumped), rel=1e-3)


@pytest.mark.optimised
def test_a_listed_option_keeps_its_vega_on_its_own_expiry(whole):
    for strike in STRIKE[IS_MIDDLE & np.isin(Z, [-1.5, 0, 1])]:
        greeks = elvg.quote_greeks(whole, lambda s, strike=strike: s.price(strike, YEARS[2]))
        assert greeks.sensitivity[IS_MIDDLE].sum() > 0.95 * greeks.sensitivity.sum()


@pytest.mark.parametrize("side", ["bid", "ask"])
def test_a_lone_quote_is_a_bound(side):
    frame = plain(chain())
    free = elvg.calibrate(elvg.read_quotes(frame)).surface
    years = float(free.maturities[0])
    lone = frame.iloc[[1]].assign(strike=3400.0, bid=0.0, ask=0.0)
    lone[side] = level = float(free.price(3400.0, years, False)) * {"bid": 1.6, "ask": 0.5}[side]
    fit = elvg.calibrate(elvg.read_quotes(pd.concat([frame, lone])))
    price = float(fit.surface.price(3400.0, years, False))
    assert level <= price if side == "bid" else price <= level
    assert inside_spread(fit.surface, fit.table()).all()


def test_a_lone_ask_that_the_other_quotes_contradict_is_left_out():
    frame = plain(chain())
    stale = frame.iloc[[1]].assign(strike=4525.0, bid=0.0, ask=0.05)
    fits = (elvg.calibrate(elvg.read_quotes(own)) for own in (frame, pd.concat([frame, stale])))
    np.testing.assert_allclose(*(fit.table().model_vol for fit in fits), atol=1e-9)


def test_next_to_no_mass_goes_to_zero_unasked():
    market = heston(1)
    fit = elvg.calibrate(elvg.read_quotes(noisy_chain(market, 0, *points(market, DEVIATIONS[8:]))))
    assert fit.surface.cdf(1e-6, 2.0) < 2e-4
    assert sparse.swap_sag(fit) < 0.1


@cache
def real(name):
    return elvg.read_quotes(shared_file("chains", name), **sparse.CHAINS[name])


@pytest.mark.slow
def test_gatherals_thin_expiries():
    errors = sparse.thin_expiries(real("gatheral_spx_ivols_2023-02-15.csv"))
    assert errors["one kept"] < min(4, errors["none kept"])
    assert errors["within 1"] < 5


@pytest.mark.slow
def test_yesterdays_wing_stands_in_for_todays():
    files = [shared_file("history", f"SPX_201906{day}.csv.gz") for day in ("03", "04", "05")]
    for errors in sparse.wings_from_the_day_before(files):
        assert errors["with the prior"] < min(10, errors["without"] / 2)


@pytest.mark.slow
def test_a_real_variance_swap_is_steady():
    assert sparse.swap_move_under_noise(shared_file("chains", sparse.IVOLATILITY)) < 0.3
    assert sparse.swap_sag(elvg.calibrate(real(sparse.IVOLATILITY), calendar=False)) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cboe_spx_2022-06-10_quotedata.csv", sparse.IVOLATILITY])
def test_no_real_option_without_a_bid_is_priced_above_its_ask(name):
    table = elvg.calibrate(real(name)).fair_values()
    lone = table[~(table.bid > 0)]
    assert len(lone) > 100
    assert not (lone.fair_price > lone.ask).any()
