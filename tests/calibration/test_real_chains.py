"""Vendors' files as they were downloaded. They are other people's data, so these may skip."""

import dataclasses
from functools import cache

import chains
import numpy as np
import pandas as pd
import pytest
from support import BP, assert_no_arbitrage, density_ripple, inside_spread, shared_file

import elvg_jax as elvg

CBOE_2011, CBOE_2020 = "cboe_spx_2011-01-24.csv", "cboe_spx_2020-03-20_quotedata.dat"
CBOE_2022, GATHERAL = "cboe_spx_2022-06-10_quotedata.csv", "gatheral_spx_ivols_2023-02-15.csv"
GOOG, AAPL = "optionmetrics_goog_2013-08-14.csv", "yfinance_aapl_2025-10-06.csv"
DERIBIT = "deribit_btc_2024-03-12.csv"


@cache
def quotes_of(name):
    return elvg.read_quotes(shared_file("chains", name))


@cache
def fit_of(name):
    return elvg.calibrate(quotes_of(name))


def two_sided(name):
    """Each two-sided option's expiry, strike and type, read without the library."""
    path = shared_file("chains", name)
    if name == GATHERAL:
        frame = pd.read_csv(path).dropna(subset=["Bid", "Ask"])
        return pd.DataFrame(
            {"expiry": frame.Texp, "strike": frame.Strike, "call": frame.Strike >= frame.Fwd}
        )
    if name == DERIBIT:
        frame = pd.read_csv(path).dropna(subset=["bid_price", "ask_price"])
        _, day, strike, side = frame.instrument_name.str.split("-", expand=True).T.to_numpy()
        expiry = pd.to_datetime(day, format="%d%b%y")
        return pd.DataFrame({"expiry": expiry, "strike": strike.astype(float), "call": side == "C"})
    frame, sides = pd.read_csv(path, skiprows=2 + (name == CBOE_2022)), []
    for column, suffix in [("Calls", ""), ("Puts", ".1")]:
        symbols = frame[column][(frame[f"Bid{suffix}"] > 0) & (frame[f"Ask{suffix}"] > 0)]
        if name == CBOE_2011:
            parts = symbols.str.extract(r"(\d\d \w+) ([\d.]+) \(([A-Z]+)\d\d(\d\d)")
            day, root = pd.to_datetime(parts[0] + parts[3], format="%y %b%d"), parts[2]
        else:
            parts = symbols.str.extract(r"(\d{6})[CP](\d{8})")
            day, root = pd.to_datetime(parts[0], format="%y%m%d"), symbols.str[:-15]
        strike = parts[1].astype(float) / (1 if name == CBOE_2011 else 1000)
        expiry = day + pd.to_timedelta(np.where(root == "SPX", 9, 16), "h")
        sides.append(pd.DataFrame({"expiry": expiry, "strike": strike, "call": column == "Calls"}))
    options = pd.concat(sides)
    return options[options.expiry >= "2022-06-11"] if name == CBOE_2022 else options


@pytest.mark.parametrize(
    ("name", "least"),
    [
        (CBOE_2011, 0.995),
        (CBOE_2020, 0.995),
        (CBOE_2022, 0.995),
        (GATHERAL, 0.995),
        (DERIBIT, 0.98),
    ],
)
def test_the_surface_is_smooth_inside_the_spreads_and_free_of_arbitrage(name, least):
    fit, options = fit_of(name), two_sided(name)
    surface, table = fit.surface, fit.table()
    expiries, term = np.unique(options.expiry, return_inverse=True)
    assert len(expiries) == len(surface.maturities)
    options["maturity"] = np.asarray(surface.maturities)[term]
    wanted = options[
        options.call == (options.strike >= np.asarray(surface.forward(options.maturity)))
    ]
    met = wanted.merge(table[inside_spread(surface, table)], on=["maturity", "strike", "call"])
    assert len(met) >= least * len(wanted)
    assert density_ripple(surface).max() < 0.02
    assert fit.summary().converged.all()
    assert fit.summary().steps.max() < 100  # half of the limit
    assert_no_arbitrage(surface)


@pytest.mark.parametrize(
    ("name", "share"),
    # The last two have lone tight quotes, which no neighbour foretells: see docs/benchmarks.md.
    [(CBOE_2020, 0.98), (CBOE_2022, 0.98), (GATHERAL, 0.98), (CBOE_2011, 0.965), (DERIBIT, 0.91)],
)
def test_half_the_strikes_predict_the_other_half(name, share):
    quotes, table = quotes_of(name), fit_of(name).table()
    kept = (table.groupby("maturity").cumcount() % 2 == 0).to_numpy()
    assert inside_spread(chains.fitted_on(quotes, kept), table[~kept]).mean() >= share


@pytest.mark.parametrize("name", [CBOE_2011, CBOE_2020, CBOE_2022, GATHERAL])
def test_it_misses_no_more_left_out_strikes_than_the_splines(name):
    ours, theirs = chains.left_out_misses(quotes_of(name))
    assert ours <= theirs


@pytest.mark.parametrize(
    ("name", "keywords", "days", "forward", "discount"),
    [
        (CBOE_2020, {}, 28 - 6.5 / 24, 2297.0, None),
        (CBOE_2020, {}, 1001 - 6.5 / 24, 2244, 0.98),
        (CBOE_2022, {}, 3, 3910.2, None),
        (CBOE_2022, {}, 553 - 6.5 / 24, 4021, 0.951),
        ("nse_option-chain-ED-NIFTY-28-Jul-2026.csv", {"date": "2026-07-24"}, 4, 23821, None),
    ],
)
def test_parity_meets_the_known_forwards(name, keywords, days, forward, discount):
    curves = (
        elvg.read_quotes(shared_file("chains", name), **keywords) if keywords else quotes_of(name)
    )._market.curves
    (term,) = np.flatnonzero(np.isclose(365 * curves.maturities, days, rtol=1e-9))
    assert curves.forwards[term] == pytest.approx(forward, rel=5 * BP if days < 365 else 20 * BP)
    assert discount is None or curves.discounts[term] == pytest.approx(discount, abs=0.01)


@pytest.mark.parametrize(
    ("name", "keywords", "maturities", "spot", "vol"),
    [
        ("ivolatility_spx_2011-01.csv", {"date": "2011-01-03"}, 15, 1271.87, 0.2),
        ("nse_option-chain-ED-NIFTY-28-Jul-2026.csv", {"date": "2026-07-24"}, 1, 23821, 0.11),
        ("cac40_2025-02-12.csv", {"date": "2025-02-12"}, 13, 8042.19, 0.15),
        ("decimal_comma_spx_2022-02.csv", {"spot": 4523, "rate": 0.003}, 7, 4523, 0.19),
        ("volmatrix_aapl_2025-12-31.csv", {"spot": 273.08}, 24, 273.08, 0.27),
    ],
)
def test_other_european_files_need_only_what_they_lack(name, keywords, maturities, spot, vol):
    quotes = elvg.read_quotes(shared_file("chains", name), **keywords)
    assert_is_plausible(quotes, maturities, spot, vol)


def share_inside(fit, options):
    """Of the file's two-sided options out of the money, repriced as American."""
    expiries, term = np.unique(options.expiry, return_inverse=True)
    assert len(expiries) == len(fit.surface.maturities)
    options = options.assign(maturity=np.asarray(fit.surface.maturities)[term])
    out = options.call == (options.strike >= np.asarray(fit.surface.forward(options.maturity)))
    options = options[out & (options.bid > 0) & (options.ask >= options.bid)]
    prices = fit.surface.american_price(options.strike, options.maturity, options.call)
    return np.mean((options.bid <= np.asarray(prices)) & (np.asarray(prices) <= options.ask))


@pytest.mark.slow
def test_goog_has_the_vendors_vols_and_reprices_inside_its_spreads():
    raw, fit = pd.read_csv(shared_file("chains", GOOG)), fit_of(GOOG)
    assert_is_plausible(elvg.Quotes(fit._calibration.market), 10, 869.8, 0.2)
    mini, dropped = raw.symbol.str.startswith("GOOG7"), elvg.Quotes(fit._calibration.market).dropped
    assert set(dropped.row[dropped.reason.str.contains("mini")]) == set(raw.index[mini] + 2)

    names = {"exdate": "expiry", "best_bid": "bid", "best_offer": "ask"}
    options = raw[~mini].rename(columns=names)
    options = options.assign(strike=options.strike_price / 1000, call=options.cp_flag == "C")
    table = fit.table()
    table["expiry"] = np.unique(options.expiry)[np.unique(table.maturity, return_inverse=True)[1]]
    both = table.merge(options, on=["expiry", "strike", "call"])
    assert len(both) == len(table)
    assert (both.market_vol - both.impl_volatility).abs().median() < 30 * BP
    assert share_inside(fit, options) >= 0.97


@pytest.mark.slow
def test_aapl_reprices_inside_its_spreads():
    raw, fit = pd.read_csv(shared_file("chains", AAPL)), fit_of(AAPL)
    assert elvg.Quotes(fit._calibration.market).american
    assert_is_plausible(elvg.Quotes(fit._calibration.market), 21, 256.5, 0.27)
    assert share_inside(fit, raw.assign(expiry=raw.expiration, call=raw.type == "C")) >= 0.95


@pytest.mark.slow
def test_spys_last_prices_give_a_surface_without_arbitrage():
    file = shared_file("chains", "bloomberg_spy_chain_2024-03.xlsx")
    quotes = elvg.read_quotes(file, date="2024-03-07")
    assert quotes.american
    assert_is_plausible(quotes, 14, 509.75, 0.15)
    assert_no_arbitrage(elvg.calibrate(quotes).surface)


def assert_is_plausible(quotes, maturities, spot, vol):
    """A slip in units or dates would move the spot or the vols by far more."""
    book, curves = quotes._market.quote_set, quotes._market.curves
    assert len(curves.maturities) == maturities
    assert quotes.warnings == ()
    assert curves.spot == pytest.approx(spot, rel=3e-3)
    near = np.abs(book.strike / curves.forwards[book.maturity_index] - 1) < 0.015
    assert np.median(book.vol[near]) == pytest.approx(vol, rel=0.2)


@pytest.mark.slow
def test_aapls_earnings_move():
    fit = elvg.calibrate(quotes_of(AAPL), calendar="XNYS", events=["2025-10-30 16:30"])
    years = np.array([11, 18, 25, 32]) / 365
    vols = np.asarray(fit.surface.implied_vol(fit.surface.forward(years), years))
    before, holding, after = np.diff(vols**2 * years)
    expected = np.sqrt(holding - (before + after) / 2)
    assert fit.surface.clock.events[0].move == pytest.approx(expected, rel=0.01)
    assert_no_arbitrage(fit.surface)


@pytest.mark.slow
@pytest.mark.parametrize("name", [CBOE_2020, CBOE_2022])
def test_a_calendar_predicts_left_out_expiries(name):
    fit, market = fit_of(name), quotes_of(name)._market
    table, summary, errors, inside = fit.table(), fit.summary(), [], []
    for term in summary.index[(summary.maturity <= 70 / 365) & (summary.expiry.dt.hour == 16)][1:]:
        own, (years, forward) = (
            market.quote_set.maturity_index == term,
            summary.loc[term, ["maturity", "forward"]],
        )
        kept = ~own & (market.quote_maturities < 0.3)  # later ones would only cost time
        timed = chains.fitted_on(quotes_of(name), kept)
        both = timed, elvg.Surface(dataclasses.replace(timed._model, clock=None))
        errors.append(
            [s.implied_vol(forward, years) - fit.surface.implied_vol(forward, years) for s in both]
        )
        inside.append([inside_spread(surface, table[own]).mean() for surface in both])
    (timed, plain), shares = np.median(np.abs(errors), axis=0), np.mean(inside, axis=0)
    print(f"{timed / BP:.1f} bp against {plain / BP:.1f}; inside the spread {shares.round(3)}")
    assert_no_arbitrage(both[0])
    assert timed <= 0.4 * plain
    assert shares[0] > shares[1]
