"""What a currency pair tells: dates against QuantLib's calendars, deltas, points and rates."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from support import ROOT

import elvg_jax as elvg
from elvg_jax.market.contracts._currencies import CURRENCIES, CurrencyPair

pytestmark = pytest.mark.filterwarnings("error::elvg_jax.DataWarning")
CALENDARS = {
    "USD": ql.UnitedStates(ql.UnitedStates.FederalReserve),
    "EUR": ql.TARGET(),
    "GBP": ql.UnitedKingdom(),
    "JPY": ql.Japan(),
    "CAD": ql.Canada(),
    "CHF": ql.Switzerland(),
}


def table(tenors, **columns):
    quotes = {"Tenor": tenors, "ATM": 10.0, "25D RR": -1.0, "25D BF": 0.01}
    return pd.DataFrame(quotes | columns)


@pytest.mark.parametrize("name", ["EURUSD", "USDJPY", "GBPUSD", "USDCAD", "USDCHF", "EURGBP"])
def test_expiries_agree_with_quantlibs_calendars_on_every_day_of_two_years(name):
    pair, lag = CurrencyPair(name[:3], name[3:]), 1 if name == "USDCAD" else 2
    both = ql.JointCalendar(*map(CALENDARS.get, pair))
    settling = ql.JointCalendar(both, CALENDARS["USD"])

    def spot_of(day):
        ends = [CALENDARS[own].advance(day, lag, ql.Days) for own in pair if own != "USD"]
        return settling.adjust(max(ends))

    for today in pd.date_range("2024-01-01", "2025-12-31").date:
        day = ql.Date(today.day, today.month, today.year)
        for days in (1, 7):
            expiry = both.adjust(day + days)
            assert pair.expiry_and_delivery(today, 0, days)[0] == expiry.to_date()
        for months in (1, 3, 12):
            delivery = settling.advance(spot_of(day), months, ql.Months, ql.ModifiedFollowing, True)
            days = both.businessDayList(delivery - 12, delivery)
            expiry = max(own for own in days if spot_of(own) <= delivery)
            found = pair.expiry_and_delivery(today, months, 0)
            assert found == (expiry.to_date(), delivery.to_date()), (today, months)


def test_every_currency_has_its_holidays():
    for code in set(CURRENCIES) - {"USD", "BTC", "ETH"}:
        assert CurrencyPair("USD", code).spot_date(dt.date(2024, 7, 3)) >= dt.date(2024, 7, 5)


@pytest.mark.parametrize(
    ("pair", "kinds"),
    [
        ("EURUSD", ["Spot", "Fwd"]),
        ("USDJPY", ["PaSpot", "PaFwd"]),
        ("EURGBP", ["PaSpot", "PaFwd"]),
        ("USDZAR", ["PaFwd", "PaFwd"]),
    ],
)
def test_strikes_follow_the_pairs_custom(pair, kinds, read):
    text = table(["1Y", "5Y"]).to_csv(index=False)
    quotes = read(text, f"{pair.lower()}_vols.csv", spot=1.5, rate=0.005, dividend=0.045)
    for years, kind, strikes in zip(
        [1, 5], kinds, quotes._market.quote_set.strike.reshape(2, 3), strict=True
    ):
        terms = getattr(ql.DeltaVolQuote, kind), 1.5, np.exp(-0.005 * years), np.exp(-0.045 * years)
        call = ql.BlackDeltaCalculator(ql.Option.Call, *terms, 0.0951 * years**0.5)
        assert strikes[2] == pytest.approx(call.strikeFromDelta(0.25), rel=1e-8)


def test_the_manuals_file_has_its_dollar_rate_read():
    file = ROOT / "elvg_jax" / "data" / "examples" / "eurusd.csv"
    curves = elvg.read_quotes(file, spot=1.1).expiries()
    assert (curves.discount[2], curves.forward[2]) == pytest.approx((np.exp(-0.04), 1.11662))
    with pytest.raises(elvg.InputError, match=r"domestic rate or the foreign.*--underlying"):
        elvg.read_quotes(pd.read_csv(file), spot=1.1)
    named = elvg.read_quotes(pd.read_csv(file), spot=1.1, underlying="EURUSD").expiries()
    pd.testing.assert_frame_equal(named, curves)


def test_deposits_are_simple_from_spot_to_delivery():
    """Spot is 4 February, and the deliveries are on 4 March and 4 August."""
    frame = table(["1M", "6M"], **{"USD depo": 4.3, "GBP depo": 4.6})
    curves = elvg.read_quotes(frame, spot=1.25, date="2025-01-31").expiries()
    days = np.array([28, 181])
    np.testing.assert_allclose(curves.discount, 1 / (1 + 0.043 * days / 360))
    np.testing.assert_allclose(curves.forward, 1.25 / curves.discount / (1 + 0.046 * days / 365))


def test_a_pair_with_one_rate_and_no_forwards_is_warned_of():
    with pytest.warns(elvg.DataWarning, match="Nothing gives the forwards of USDJPY"):
        elvg.read_quotes(table(["1Y"], pair="USDJPY"), spot=150, rate=0.005)


def test_a_positions_tenor_has_the_expiry_of_the_quotes():
    quotes = elvg.read_quotes(table(["ON", "1M"], pair="EURUSD"), spot=1, rate=0, date="2025-01-31")
    book = pd.DataFrame({"quantity": 1, "strike": 1.0, "type": "C", "tenor": ["ON", "1M", "3M"]})
    days = 365 * elvg.read_positions(book, quotes)._table.holdings.maturity
    np.testing.assert_allclose(days, [3, 28, 89])


def test_a_point_is_the_pairs_own():
    quotes = elvg.read_quotes(table(["1Y"], pair="USDCZK", points=-120), spot=23.0, rate=0.035)
    assert quotes.expiries().forward[0] == pytest.approx(22.88)


def test_a_timed_quote_runs_to_the_new_york_cut_on_a_week_of_five_days():
    frame = table(["ON", "1W", "1M"], pair="EURUSD")
    quotes = elvg.read_quotes(frame, spot=1.04, rate=0.04, date="2025-01-31T17:00Z")
    np.testing.assert_allclose(365 * 24 * quotes.expiries().maturity[:2], [70, 166])
    assert elvg.calibrate(quotes).surface.clock.calendar == "24/5"
