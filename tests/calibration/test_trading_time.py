"""Calendars, events and dates. Expected variances are counted here, day by day."""

import datetime as dt
import json
import subprocess
import sys
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from support import BP, ROOT, XLF, assert_no_arbitrage, black

import elvg_jax as elvg

TODAY, EARNINGS = pd.Timestamp("2025-10-06"), "2025-10-30 16:30"  # a Monday, and day 24
FRIDAY, HOLIDAYS = pd.Timestamp("2026-01-09"), ["2026-01-19", "2026-02-16"]
MONTHS, DAILY = (11, 46, 74, 165), (3, 4, 5, 6, 7, 11, 12, 14, 17, 18, 21, 42)


def quotes_of(days, variances, date, skew=0.0, rate=0.0):
    maturity, z = np.repeat(days, 7) / 365, np.tile(np.linspace(-2, 2, 7), len(days))
    total_vol = np.repeat(np.sqrt(variances), 7)
    strike = 100 * np.exp(z * total_vol + rate * maturity)
    vol = total_vol / np.sqrt(maturity) * (1 + skew * z)
    return elvg.Quotes.from_vols(maturity, strike, vol, rate=rate, date=date)


def with_jump(days, move=0.07):
    return 0.09 * np.asarray(days) / 365 + move**2 * (np.asarray(days) > 24)


def trading_days(days, closed=0.25):
    """From FRIDAY's close to those of later days."""
    counted = np.busday_count(
        np.datetime64("2026-01-10"), np.datetime64("2026-01-10") + days, holidays=HOLIDAYS
    )
    return counted + closed * (np.asarray(days) - counted)


def variance_at(surface, days):
    years = np.asarray(days) / 365
    return np.asarray(surface.implied_vol(surface.forward(years), years)) ** 2 * years


@cache
def earnings_fit():
    return elvg.calibrate(quotes_of(MONTHS, with_jump(MONTHS), TODAY), events=[EARNINGS])


@cache
def weekend_fit():
    """With a skew, a rate, an event on Wednesday the 28th, and a little noise."""
    days = np.array(DAILY)
    steps = np.diff(trading_days(days), prepend=0) * np.random.default_rng(1).uniform(1, 1.1, 12)
    quotes = quotes_of(days, 2e-4 * steps.cumsum() + 0.03**2 * (days >= 19), FRIDAY, -0.03, 0.04)
    return elvg.calibrate(quotes, calendar="XNYS", events=["2026-01-28 14:00"])


def test_an_event_is_implied_and_no_day_is_smeared():
    fit, days = earnings_fit(), np.arange(1, 331)
    vols = np.sqrt(variance_at(fit.surface, days) * 365 / days)
    np.testing.assert_allclose(vols, np.sqrt(with_jump(days) * 365 / days), atol=3 * BP)
    (event,) = fit.surface.clock.events
    assert event.moment == dt.datetime(2025, 10, 30, 16, 30)
    assert event.move == pytest.approx(0.07, abs=1e-6)
    assert "The event of 2025-10-30 16:30 has an implied move of 7.00%." in fit.notes
    assert not fit.warnings


@pytest.mark.parametrize("closed", [0.02, 0.25, 1.0])
def test_a_closed_days_weight_is_estimated(closed):
    quotes = quotes_of(DAILY, 2e-4 * trading_days(DAILY, closed), FRIDAY)
    surface, days = elvg.calibrate(quotes, calendar="nyse").surface, np.arange(3, 60)
    assert surface.clock.calendar == "XNYS"
    assert surface.clock.closed_weight == pytest.approx(closed, abs=0.01)
    expected = 2e-4 * trading_days(days, closed)
    np.testing.assert_allclose(variance_at(surface, days), expected, rtol=2e-3)


def test_given_weights_hold_through_nights_holidays_and_half_days():
    quotes = quotes_of([30], [0.01], "2025-11-26")  # the eve of Thanksgiving
    fit = elvg.calibrate(quotes, calendar="XNYS", closed_weight=0.1, night_weight=0.3)
    moments = ["11-27", "11-28 09:30", "11-28 13:00", "11-28 16:00", "11-30", "12-01 12:45"]
    years = fit.surface.maturity_of([f"2025-{moment}" for moment in moments])
    gains = np.diff(variance_at(fit.surface, 365 * years), prepend=0)
    expected = [0.1, 0.3, 0.7 * 3.5 / 6.5, 0.3 * 3 / 17.5, 0.2, 0.3 + 0.35]
    np.testing.assert_allclose(gains / gains[0], np.divide(expected, 0.1), rtol=1e-4)
    assert "a closed day has 0.10 of an open day's variance (as given)" in fit.notes[-2]
    assert fit.surface.expiry_of(fit.surface.maturity_of("2025-11-28")).day == 28


def test_weights_that_the_expiries_cannot_tell_are_said_to_be_assumed():
    fit = elvg.calibrate(quotes_of(MONTHS, with_jump(MONTHS, 0), TODAY), calendar="XNYS")
    assert "".join(fit.notes).count("assumed") == 2


@pytest.mark.parametrize("calendar", ["24/5", "24/7"])
def test_other_hours_give_whole_weeks_their_variance(calendar):
    quotes = quotes_of([14], [0.005], "2024-06-03 12:00")
    surface = elvg.calibrate(quotes, calendar=calendar, closed_weight=0).surface
    week, weekend = np.diff(variance_at(surface, [0, 7, 12, 13]))[::2]
    assert week == pytest.approx(0.0025, rel=1e-4)
    assert weekend == pytest.approx(0.01 / 28 * (calendar == "24/7"), abs=1e-8)


def test_a_calendar_is_read_in_the_quotes_own_zone():
    quotes = quotes_of([7.25], [0.01], "2024-06-03 12:00+00:00")
    surface = elvg.calibrate(quotes, calendar="XNYS", night_weight=0, closed_weight=0).surface
    years = surface.maturity_of(["2024-06-03 13:30", "2024-06-03 16:00-04:00", "2024-06-04 13:30"])
    day = 0.01 / (5 + 4.5 / 6.5)
    np.testing.assert_allclose(variance_at(surface, 365 * years), [0, day, day], atol=1e-8)


def test_the_clock_keeps_the_quotes_and_adds_no_arbitrage():
    fit = weekend_fit()
    plain, table = elvg.calibrate(elvg.Quotes(fit._calibration.market)), fit.table()
    assert fit.exact
    pd.testing.assert_frame_equal(table, plain.table())
    for years in (table.maturity, np.append(table.maturity[1:], 0.003)):  # and among other times
        own, other = (np.asarray(f.surface.price(table.strike, years)) for f in (fit, plain))
        np.testing.assert_allclose(own[:-1], other[:-1], rtol=1e-13)
    assert_no_arbitrage(fit.surface)

    around = fit.surface.maturity_of("2026-01-28 14:00") + np.linspace(-1, 2, 13) / 525_600
    years = np.union1d(np.arange(1, 24 * 50) / 24 / 365, around)[:, None]
    forward, k = np.asarray(fit.surface.forward(years)), np.array([[0.9, 0.99, 1.0, 1.1]])
    value = np.asarray(fit.surface.price(k * forward, years, k > 1) / fit.surface.discount(years))
    assert (np.diff(value / forward, axis=0) >= 0).all()
    assert np.isfinite(fit.surface.implied_vol(100.0, 0.0))


def test_dupires_vol_is_that_of_the_prices():
    surface = weekend_fit().surface
    moments = ["10 12:00", "12 03:00", "14 11:00", "19 11:00", "28 14:00:30", "29 12:00"]
    years = surface.maturity_of([*(f"2026-01-{m}" for m in moments), "2026-03-03 12:00"])

    def value(k, years):
        forward = np.asarray(surface.forward(years))
        return np.asarray(surface.price(k * forward, years) / surface.discount(years)) / forward

    k, dk, dt = 1.002, 2e-5, 1e-8
    ageing = (value(k, years + dt) - value(k, years - dt)) / (2 * dt)
    bend = (value(k + dk, years) - 2 * value(k, years) + value(k - dk, years)) / dk**2
    found = surface.dupire_vol(k * np.asarray(surface.forward(years)), years)
    np.testing.assert_allclose(found, np.sqrt(2 * ageing / bend) / k, rtol=1e-3)


def book(surface):
    """A Sunday, the eve of the event, its day, and after the last expiry."""
    years = surface.maturity_of(["2026-01-18", "2026-01-27", "2026-01-28", "2026-03-15"])
    return surface.price(np.array([100.0, 99.0, 103.0, 95.0]), years) @ np.array([3.0, -2, 5, 1])


@pytest.mark.slow
def test_quote_greeks_and_scenarios_follow_the_weights_and_the_move():
    fit = weekend_fit()
    assert fit._calibration.fitted.model.clock.closed.source == "estimated"
    table, greeks = fit.table(), elvg.quote_greeks(fit, book).sensitivity.to_numpy()

    def value(vols):
        quotes = elvg.Quotes.from_vols(table.maturity, table.strike, vols, rate=0.04, date=FRIDAY)
        surface = elvg.calibrate(quotes, calendar="XNYS", events=["2026-01-28 14:00"]).surface
        return float(book(surface))

    vols = table.market_vol.to_numpy()
    for row in (3, 10, 38, 59, 66, 73, 74, 80):
        bump = 1e-6 * (np.arange(len(vols)) == row)
        bumped = (value(vols + bump) - value(vols - bump)) / 2e-6
        assert greeks[row] == pytest.approx(bumped, abs=1e-6 * np.abs(greeks).max())

    shocked = elvg.shocked_vols(fit, parallel=[0.02, 0.0], term=[0.0, -0.03])
    expected = list(map(value, shocked))
    np.testing.assert_allclose(elvg.calibrate_scenarios(fit, shocked, book).values, expected, 1e-7)
    kept = elvg.calibrate_scenarios(fit, shocked).surface(1)
    np.testing.assert_allclose([book(kept), book(fit.recalibrate(shocked[1]))], expected[1], 1e-7)


@pytest.mark.slow
def test_monte_carlo_reprices_across_a_weekend_and_an_event():
    surface = weekend_fit().surface
    years = surface.maturity_of(["2026-01-16", "2026-01-18", "2026-01-27", "2026-01-28"])
    spots = np.asarray(elvg.simulate(surface, years, jax.random.key(0)))
    for strike in (96.0, 100.0, 104.0):
        payoffs = np.maximum(spots - strike, 0) * np.asarray(surface.discount(years))[None]
        errors = payoffs.mean(axis=0) - np.asarray(surface.price(strike, years))
        assert (np.abs(errors) < 3.5 * payoffs.std(axis=0) / np.sqrt(len(spots))).all()
    moves = np.diff(np.log(spots)).var(axis=0)
    np.testing.assert_allclose(moves, np.diff(variance_at(surface, 365 * years)), rtol=0.06)


@pytest.mark.slow
def test_quantlibs_structures_follow_the_clock():
    ql = pytest.importorskip("QuantLib")
    surface = weekend_fit().surface
    today = ql.Settings.instance().evaluationDate = ql.Date(9, 1, 2026)
    market, days = surface.to_quantlib(), np.arange(1, 84)
    vols = [market.black_vol.blackVol(today + int(day), 101.0) for day in days]
    np.testing.assert_allclose(vols, surface.implied_vol(101.0, days / 365), atol=0.3 * BP)
    for day in (9, 18, 19):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, 101)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + day))
        settings = 20 * day, 400, 0, ql.FdmSchemeDesc.Douglas(), True
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(market.process, *settings))
        assert option.NPV() == pytest.approx(float(surface.price(101.0, day / 365)), rel=3e-3)
    with pytest.raises(elvg.InputError, match="clock starts on 2026-01-09"):
        surface.to_quantlib("2026-01-12")


def test_fridays_decay_holds_the_weekend_and_an_event_in_it(run, tmp_path):
    days = np.array([7, 35, 63])
    quotes = quotes_of(days, 2e-4 * trading_days(days) + 0.02**2, FRIDAY)
    table = elvg.calibrate(quotes).table().rename(columns={"market_vol": "vol"})
    table[["maturity", "strike", "vol"]].to_csv(tmp_path / "q.csv", index=False)
    (tmp_path / "p.csv").write_text("expiry,strike,type,quantity\n2026-01-16,100,C,1\n")
    arguments = "greeks", tmp_path / "q.csv", tmp_path / "p.csv", "--spot", 100
    clock = "--calendar", "XNYS", "--closed-weight", 0.25, "--event", "2026-01-11 20:00=2%"
    arguments += "--date", "2026-01-09", *clock
    found = json.loads(run(*arguments, "--json", "--out", tmp_path / "risk.csv")[1])

    variances = np.array([2e-4 * 5.5 + 0.02**2, 2e-4 * 4])
    now, monday = black(100, 100, np.sqrt(variances), True)
    assert found["next_close"] == "2026-01-12"
    assert found["decay"] == pytest.approx(monday - now, rel=1e-5)
    slope = np.diff(black(100, 100, np.sqrt(variances[0] + np.array([-1e-9, 1e-9])), True)) / 2e-9
    assert found["theta"] * 3 / 365 == pytest.approx(slope * np.diff(variances), rel=1e-5)
    assert found["clock"]["events"][0]["move"] == 0.02
    assert pd.read_csv(tmp_path / "risk.csv").expiry.dropna().iloc[1] == "2026-01-16"
    assert "to the next close, 2026-01-12" in run(*arguments)[1]


@pytest.mark.slow
@pytest.mark.parametrize("hold", ["strike", "local_variance"])
def test_a_calendar_that_never_closes_changes_no_greek(hold):
    quotes = elvg.Quotes(weekend_fit()._calibration.market)
    surfaces = (elvg.calibrate(quotes, calendar=code).surface for code in ("24/7", None))
    timed, plain = (elvg.market_greeks(surface, book, hold) for surface in surfaces)
    np.testing.assert_allclose(timed[:-1], plain[:-1], rtol=1e-7)


@pytest.mark.parametrize(
    ("events", "move", "warning", "moves"),
    [
        (["2025-10-21", EARNINGS], 0.07, "cannot tell apart", [0.07 / 2**0.5] * 2),
        ({"2025-10-21": 0.03, EARNINGS: None}, 0.07, "", [0.03, 0.04**0.5 * 0.1**0.5]),
        ([EARNINGS], 0.0, "show no event at 2025-10-30 16:30", [0]),
        ([(EARNINGS, "30%")], 0.07, "no room for the move", [0.3]),
        ([EARNINGS, "2026-04-30"], 0.07, "No expiry follows the event of 2026-04-30", [0.07, 0]),
        (["2025-10-09", "2025-10-30", "2025-12-01", "2026-01-29"], 0.07, "free of events", [0] * 4),
    ],
)
def test_events_that_the_quotes_do_not_bear_out(events, move, warning, moves, recwarn):
    fit = elvg.calibrate(quotes_of(MONTHS, with_jump(MONTHS, move), TODAY), events=events)
    assert len(fit.warnings) == len(recwarn) == bool(warning)
    assert warning in "".join(fit.warnings)
    np.testing.assert_allclose([event.move for event in fit.surface.clock.events], moves, atol=1e-5)
    assert (np.diff(variance_at(fit.surface, np.arange(400))) > 0).all()


def test_a_given_move_after_the_last_expiry_is_added():
    events = {EARNINGS: None, "2026-04-30 16:30": 0.05}
    surface = elvg.calibrate(quotes_of(MONTHS, with_jump(MONTHS), TODAY), events=events).surface
    days = np.array([206, 207, 300])
    expected = with_jump(days) + 0.05**2 * (days > 206)
    np.testing.assert_allclose(variance_at(surface, days), expected, rtol=2e-3)


@pytest.mark.parametrize(
    ("text", "moment", "move"),
    [
        ("Date,Time,Name\n2025-07-31,AMC,Q3\n2025-10-30,After close,Q4\n", "10-30 16:30", 0.07),
        ("Event;Date;Time;Move %\nECB;30.10.2025;14:15;2,5\n", "10-30 14:15", 0.025),
        ("Earnings Date,Timing\n10/31/2025,BMO\n", "10-31 09:00", 0.07),
        ("2025-10-30 16:30,7%\n", "10-30 16:30", 0.07),
    ],
)
def test_a_table_of_events(tmp_path, text, moment, move):
    (tmp_path / "events.csv").write_text(text)
    quotes = quotes_of(MONTHS, with_jump(MONTHS), TODAY)
    (event,) = elvg.calibrate(quotes, events=tmp_path / "events.csv").surface.clock.events
    assert (f"{event.moment:%m-%d %H:%M}", event.move) == (moment, pytest.approx(move))


def test_events_as_pandas_and_numpy_hold_them():
    quotes = quotes_of(MONTHS, with_jump(MONTHS), TODAY)
    index = pd.DatetimeIndex([EARNINGS], tz="America/New_York", name="Earnings Date")
    frame, utc = pd.DataFrame({"EPS Estimate": 1.7}, index), index.tz_convert("UTC")
    for events in (frame, utc, utc[0], np.array([EARNINGS], "datetime64[ns]")):
        clock = elvg.calibrate(quotes, calendar="XNYS", events=events).surface.clock
        assert [str(event.moment) for event in clock.events] == [EARNINGS + ":00"]


@pytest.mark.parametrize(
    ("date", "arguments", "cause"),
    [
        (TODAY, {"calendar": "XNYZ"}, r"no calendar 'XNYZ' \(is it .*XNYS"),
        (TODAY, {"calendar": True}, "give a code"),
        (TODAY, {"events": ["2025-10-06 08:00"]}, "2025-10-06 08:00 is in the past"),
        (TODAY, {"events": [EARNINGS, "2025-07-31"]}, "is in the past"),
        (TODAY, {"events": pd.DataFrame({"date": ["2025-07-31"]})}, "is in the past"),
        (TODAY, {"events": ["soon"]}, "'soon': write it as YYYY-MM-DD"),
        (TODAY, {"events": ["11/12/2025"]}, "day first or month first"),
        (TODAY, {"events": {EARNINGS: 7}}, "as 0.07 or 7%"),
        (TODAY, {"events": [EARNINGS, (EARNINGS, 0.07)]}, "given twice"),
        (TODAY, {"events": "absent.csv"}, "absent.csv"),
        (TODAY, {"closed_weight": 0.1}, "need a calendar"),
        (TODAY, {"calendar": "XNYS", "night_weight": 1.5}, "from 0 to 1"),
        (TODAY, {"calendar": "24/5", "night_weight": 0.2}, "no nights"),
        (None, {"calendar": "XNYS"}, "a calendar needs the date of the quotes"),
        (None, {"events": [EARNINGS]}, "an event needs the date of the quotes"),
    ],
)
def test_what_is_refused(date, arguments, cause):
    with pytest.raises(elvg.InputError, match=cause):
        elvg.calibrate(quotes_of(MONTHS, with_jump(MONTHS), date), **arguments)


def test_a_calendar_is_suggested_only_where_it_matters():
    for days, date, wanted in [(DAILY, FRIDAY, True), (MONTHS, TODAY, False), (DAILY, None, False)]:
        fit = elvg.calibrate(quotes_of(days, with_jump(days, 0), date))
        assert ("--calendar" in "".join(fit.notes)) == wanted
        assert fit.surface.clock is None


def test_dates_and_maturities():
    fit = elvg.calibrate(
        elvg.read_quotes(ROOT / "tests/fixtures/field/spx_root_in_symbol_column.csv")
    )
    surface, summary = fit.surface, fit.summary()
    morning = summary[summary.expiry.dt.hour == 9].iloc[0]
    day = morning.expiry.date()
    assert surface.maturity_of(morning.expiry) == morning.maturity
    assert 365 * 24 * (surface.maturity_of(day) - morning.maturity) == pytest.approx(6.5)
    later = np.array([day + dt.timedelta(days=n) for n in (3, 400)], "datetime64[D]")
    years = surface.maturity_of(later)
    np.testing.assert_allclose(365 * (years - surface.maturity_of(day)), [3, 400])
    np.testing.assert_array_equal(surface.expiry_of(years), later + np.timedelta64(16, "h"))
    assert elvg.grid(surface, [str(day), 0.5], deltas=0.5).expiry[0].hour == 16
    for expiry, cause in [("2001-01-01", "before the quotes"), (0.5, "YYYY-MM-DD")]:
        with pytest.raises(elvg.InputError, match=cause):
            surface.maturity_of(expiry)


def test_a_vendors_own_years_keep_their_dates():
    frame = quotes_of(DAILY, with_jump(DAILY, 0), None)._market
    days = np.rint(365 * frame.quote_maturities)
    columns = {"expiry": FRIDAY + pd.to_timedelta(days, "D"), "maturity": days / 365.25}
    frame = pd.DataFrame(columns | {"strike": frame.book.strike, "vol": frame.book.vol})
    surface = elvg.calibrate(elvg.read_quotes(frame, spot=100, date=FRIDAY)).surface
    assert surface.date == FRIDAY
    assert surface.maturity_of("2026-01-30") == pytest.approx(21 / 365.25, rel=1e-14)
    with pytest.raises(elvg.InputError, match="check the date"):
        elvg.calibrate(elvg.read_quotes(frame, spot=100, date="2025-12-09"), calendar="XNYS")


@pytest.mark.parametrize(("today", "days"), [(0, (3, 4, 5, 6)), (17, (4, 11, 18))])
def test_a_quiet_weekend_is_not_taken_for_a_wrong_date(today, days):
    variances = 2e-4 * (trading_days(np.add(days, today), 0.1) - trading_days(today, 0.1))
    date, book = FRIDAY + pd.Timedelta(days=today), quotes_of(days, variances, None)._market.book
    expiries = date + pd.to_timedelta(np.take(days, book.term), "D")
    call = book.strike > 100
    prices = black(100, book.strike, np.sqrt(variances[book.term]), call)
    frame = pd.DataFrame({"expiry": expiries, "strike": book.strike, "price": prices})
    frame["type"], keywords = (
        np.where(call, "C", "P"),
        {"rate": 0, "dividend": 0, "american": False},
    )
    assert not elvg.read_quotes(frame, spot=100, date=date, **keywords).warnings


def test_surfaces_of_other_dates_share_a_pytree_unless_they_have_a_clock():
    dated = [quotes_of(MONTHS, with_jump(MONTHS), date) for date in (None, TODAY, FRIDAY)]
    surfaces = [elvg.calibrate(quotes).surface for quotes in dated]
    assert len(set(map(jax.tree.structure, surfaces))) == 1
    with pytest.raises(elvg.InputError, match="no date"):
        jax.tree.map(np.copy, surfaces[1]).maturity_of("2026-01-30")
    with pytest.raises(elvg.InputError, match="no date"):
        surfaces[0].to_quantlib()
    copied = jax.tree.map(np.copy, weekend_fit().surface)
    assert book(copied) == book(weekend_fit().surface)


def test_a_saved_clock_opens_with_no_calendar_library(tmp_path):
    surface, path = weekend_fit().surface, tmp_path / "surface.json"
    surface.save(path)
    loaded, days = elvg.Surface.load(path), np.arange(1, 4000, 3.3)
    assert (loaded.date, loaded.clock) == (surface.date, surface.clock)
    np.testing.assert_allclose(variance_at(loaded, days), variance_at(surface, days), rtol=1e-13)
    script = (
        "import sys; sys.modules['exchange_calendars'] = None; import elvg_jax as elvg;"
        "s = elvg.Surface.load(sys.argv[1]);"
        "print(float(s.price(100, s.maturity_of('2026-01-19'))))"
    )
    printed = subprocess.run([sys.executable, "-c", script, path], capture_output=True, check=True)
    assert float(printed.stdout) == pytest.approx(float(surface.price(100, 10 / 365)), rel=1e-12)


def test_version_3_opens():
    """Flat quotes: 0.0002 of variance an open day, a quarter of it a closed one, and a 3% move."""
    surface = elvg.Surface.load(ROOT / "tests/fixtures/surface_v3.json")
    days = np.arange(1, 60)
    expected = 2e-4 * trading_days(days) + 0.03**2 * (days >= 19)
    np.testing.assert_allclose(variance_at(surface, days), expected, rtol=2e-3)
    assert (surface.date, surface.clock.events[0].name) == (FRIDAY, "Earnings")


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("dates", None),
        ("dates quoted", "2027-01-01"),
        ("dates zone", "Mars/Olympus"),
        ("dates expiries", {"2026-01-12": "soon"}),
        ("clock calendar week", ["closed"] * 7),
        ("clock calendar last_day", "2299-01-01"),
        ("clock closed_weight value", -1),
        ("clock events", [{"moment": "2020-01-01", "move": 0.1, "source": "given", "name": ""}]),
    ],
)
def test_a_damaged_clock_is_refused(tmp_path, path, value):
    inner = document = json.loads((ROOT / "tests/fixtures/surface_v3.json").read_text())
    *parents, key = path.split()
    for parent in parents:
        inner = inner[parent]
    inner[key] = value
    (tmp_path / "surface.json").write_text(json.dumps(document))
    with pytest.raises(elvg.InputError, match="cannot load"):
        elvg.Surface.load(tmp_path / "surface.json")


def test_the_commands_take_and_show_dates(run, tmp_path):
    saved, events = tmp_path / "surface.json", tmp_path / "events.csv"
    events.write_text("date,time,move\n2014-01-29,14:00,1%\n2014-04-30,14:00,1%\n")
    assert "overwrite the events" in run("calibrate", XLF, "--event", events, "--out", events)[2]
    text = run("calibrate", XLF, "--calendar", "XNYS", "--event", events, "--out", saved)[1]
    assert "2014-04-04" in text
    assert "Events that have passed are left out: 1." in text

    options = "--strike", 22, "--expiry", "2014-04-04", "--maturity", 0.2, "--json"
    rows = json.loads(run("price", saved, *options)[1])
    found = [(row["expiry"], row["maturity"]) for row in rows]
    assert found == [("2014-04-04", 10 / 365), ("2014-06-06", 0.2)]
    out = tmp_path / "grid.csv"
    assert "2014-05-02" in run("grid", saved, "--maturity", "2014-05-02,1y", "--out", out)[1]
    assert set(pd.read_csv(out).expiry) == {"2014-05-02", "2015-03-25"}
    assert "no trading time" in run("calibrate", XLF, "--method", "paper", "--event", events)[2]

    batch = "batch", XLF, "--event", "2014-01-29", "--event", events, "--out", tmp_path / "all"
    for text, fitted in [("1%", 1), ("1%", 0), ("0.5%", 1)]:
        events.write_text(f"date,move\n2014-04-30,{text}\n")
        assert json.loads(run(*batch, "--json")[1])["fitted"] == fitted


def test_the_term_structure_marks_closed_days_and_events():
    traces = {trace.name: trace for trace in elvg.plot(weekend_fit(), "term_structure").data}
    np.testing.assert_allclose(np.unique(traces["Closed"].x)[:4], [1, 2, 7, 10])
    assert traces["Event"].x[0] == pytest.approx(19 - 2 / 24, abs=1e-3)
    forward = np.diff(variance_at(weekend_fit().surface, DAILY)) / np.diff(DAILY) * 365
    np.testing.assert_allclose(traces["Forward vol"].y[2:], np.sqrt(forward))
