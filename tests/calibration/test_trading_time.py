"""Calendars and events: what is estimated, said and refused."""

import datetime as dt
from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import BP, assert_no_arbitrage
from timed_quotes import (
    DAILY,
    EARNINGS,
    FRIDAY,
    MONTHS,
    TODAY,
    quotes_of,
    trading_days,
    variance_at,
    weekend_fit,
    with_jump,
)

import elvg_jax as elvg


@cache
def earnings_fit():
    return elvg.calibrate(quotes_of(MONTHS, with_jump(MONTHS), TODAY), events=[EARNINGS])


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


@pytest.mark.parametrize(
    ("events", "move", "warning", "moves"),
    [
        (["2025-10-21", EARNINGS], 0.07, "cannot tell apart", [0.07 / 2**0.5] * 2),
        ({"2025-10-21": 0.03, EARNINGS: None}, 0.07, "", [0.03, 0.04**0.5 * 0.1**0.5]),
        ([EARNINGS], 0.0, "show no event at 2025-10-30 16:30", [0]),
        ([(EARNINGS, "30%")], 0.07, "allow less than the move", [0.3]),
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
