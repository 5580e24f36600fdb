"""A surface's dates and clock: from the quotes, through pytrees, and in its file."""

import datetime as dt
import json
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from support import ROOT, black
from timed_quotes import (
    DAILY,
    FRIDAY,
    MONTHS,
    TODAY,
    book,
    quotes_of,
    trading_days,
    variance_at,
    weekend_fit,
    with_jump,
)

import elvg_jax as elvg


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
    frame = pd.DataFrame(columns | {"strike": frame.quote_set.strike, "vol": frame.quote_set.vol})
    surface = elvg.calibrate(elvg.read_quotes(frame, spot=100, date=FRIDAY)).surface
    assert surface.date == FRIDAY
    assert surface.maturity_of("2026-01-30") == pytest.approx(21 / 365.25, rel=1e-14)
    with pytest.raises(elvg.InputError, match="check the date"):
        elvg.calibrate(elvg.read_quotes(frame, spot=100, date="2025-12-09"), calendar="XNYS")


@pytest.mark.parametrize(("today", "days"), [(0, (3, 4, 5, 6)), (17, (4, 11, 18))])
def test_a_quiet_weekend_is_not_taken_for_a_wrong_date(today, days):
    variances = 2e-4 * (trading_days(np.add(days, today), 0.1) - trading_days(today, 0.1))
    date, book = (
        FRIDAY + pd.Timedelta(days=today),
        quotes_of(days, variances, None)._market.quote_set,
    )
    expiries = date + pd.to_timedelta(np.take(days, book.maturity_index), "D")
    call = book.strike > 100
    prices = black(100, book.strike, np.sqrt(variances[book.maturity_index]), call)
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
