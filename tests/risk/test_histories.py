"""Daily moves, the skew-stickiness ratio and value at risk."""

import datetime as dt
import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from desks import START, Day, month, options, spx_book, surface_of
from support import shared_file

import elvg_jax as elvg
from elvg_jax.risk.desk._daily_moves import daily_move
from elvg_jax.risk.desk._history import history_of

DAYS = month()


def test_a_made_up_history_gives_back_its_ratio():
    found = elvg.stickiness([surface_of(day) for day in reversed(DAYS)], [0.25, 0.5])
    assert found.moves.tolist() == [20, 20]
    moves = np.diff([(day.skew * np.log(day.spot), day.level) for day in DAYS], axis=0)
    np.testing.assert_allclose(found.ratio, np.polyfit(*moves.T, 1)[0], rtol=0.01)
    # The noise is 5 bp a day, against 10 bp for each unit of the ratio.
    np.testing.assert_allclose(found.error, 0.5 / np.sqrt(20), rtol=0.3)
    assert ((found.ratio - 1.4).abs() < 3 * found.error).all()


def test_a_gap_and_a_repeated_day_are_no_moves():
    tuesday, _, thursday, friday, monday, next_tuesday = DAYS[:6]
    holiday = friday._replace(date=monday.date)
    # The holiday's file has Friday's prices, so its vols are higher by the time that has passed.
    frame = friday.frame(date=str(monday.date))
    frame["vol"] *= np.sqrt(
        friday.years(frame.expiry.tolist()) / holiday.years(frame.expiry.tolist())
    )
    frame["forward"] = friday.forward(frame.expiry.tolist())
    repeat = elvg.calibrate(elvg.read_quotes(frame.drop(columns="dividend"))).surface
    days = map(surface_of, (tuesday, thursday, friday, next_tuesday))
    shocks = elvg.historical_shocks([*days, repeat])
    assert shocks.groupby("scenario").spot.first().to_dict() == pytest.approx(
        {
            "2024-01-19": friday.spot / thursday.spot - 1,
            "2024-01-23": next_tuesday.spot / friday.spot - 1,
        }
    )
    assert "2024-01-22" in shocks.attrs["notes"][0]
    assert "2024-01-16 to 2024-01-18" in shocks.attrs["notes"][1]


def test_a_history_needs_dates_and_days_in_a_row():
    with pytest.raises(elvg.InputError, match="two trading days in a row"):
        elvg.historical_shocks([surface_of(DAYS[0]), surface_of(DAYS[2])])
    undated = elvg.calibrate(elvg.Quotes.from_vols([1, 1], [90, 110], [0.2, 0.2])).surface
    with pytest.raises(elvg.InputError, match="surface 1 has no date"):
        elvg.stickiness([surface_of(DAYS[0]), undated], 0.25)


def test_a_days_move_takes_the_day_before_to_that_day(run, tmp_path):
    after = Day(START + dt.timedelta(1), 97.0, 0.032, 0.015, 0.23, -0.12, 0.02)
    files = [tmp_path / name for name in ("before.json", "shocks.csv", "book.csv")]
    surface_of(Day()).save(files[0])
    elvg.historical_shocks([surface_of(Day()), surface_of(after)]).to_csv(files[1], index=False)
    options().to_csv(files[2], index=False)
    (found,) = json.loads(run("scenarios", *files, "--days", 1, "--json")[1])["scenarios"]
    assert found["value"] == pytest.approx(after.values(options()).sum(), abs=0.02)


def write_history(folder, **histories):
    folder.mkdir()
    for name, days in histories.items():
        for day in days:
            surface_of(day).save(folder / f"{name}_{day.date}.json")
    return folder


def profits_under(days, positions):
    """By Black's formula on the last day. Only the level and the spot move in these histories."""
    last = days[-1]
    moved = (
        last._replace(spot=last.spot * b.spot / a.spot, level=last.level + b.level - a.level)
        for a, b in pairwise(days)
    )
    return np.array([(day.values(positions) - last.values(positions)).sum() for day in moved])


def test_var_and_shortfall_of_two_underlyings(run, tmp_path):
    others = [day._replace(spot=1e4 / day.spot) for day in DAYS]
    folder = write_history(tmp_path / "surfaces", AAA=DAYS, BBB=others)
    book, out = tmp_path / "book.csv", tmp_path / "pnl.csv"
    positions = pd.concat([options(underlying="AAA"), options(underlying="BBB", units=-1)])
    positions.to_csv(book, index=False)
    found = json.loads(run("var", folder, book, "--out", out, "--quantile", 0.1, "--json")[1])
    expected = profits_under(DAYS, options()) + profits_under(others, options(units=-1))
    written = pd.read_csv(out)
    np.testing.assert_allclose(written.pnl, expected, atol=0.01 * np.abs(expected).max())
    (tail,) = found["quantiles"]
    assert tail["var"] == pytest.approx(-np.quantile(expected, 0.1), rel=0.02)
    assert tail["expected_shortfall"] == pytest.approx(-np.sort(expected)[:2].mean(), rel=0.02)
    assert found["worst"][0]["scenario"] == str(DAYS[1 + expected.argmin()].date)

    apart = 0.0
    for _, own in positions.groupby("underlying"):
        own.to_csv(book, index=False)
        assert "needs 100 days" in run("var", folder, book, "--out", out)[1]
        apart += pd.read_csv(out).pnl
    np.testing.assert_allclose(apart, written.pnl, atol=1e-10)


def test_var_reads_a_batchs_folder_without_what_has_failed(run, tmp_path):
    (tmp_path / "days").mkdir()
    for day in DAYS[:4]:
        day.frame().to_csv(tmp_path / "days" / f"{day.date}.csv", index=False)
    options().to_csv(tmp_path / "book.csv", index=False)
    batch = "batch", tmp_path / "days", "--out", tmp_path / "out"
    assert run(*batch)[0] == 0
    assert "3 daily moves" in run("var", tmp_path / "out", tmp_path / "book.csv")[1]
    (tmp_path / "days" / f"{DAYS[3].date}.csv").write_text("nothing,here\n")
    assert run(*batch)[0] == 1
    assert "2 daily moves" in run("var", tmp_path / "out", tmp_path / "book.csv")[1]


@pytest.mark.slow
def test_the_shared_month_of_spx():
    files = sorted(shared_file("history", "SPX_20190513.csv.gz").parent.iterdir())[6:15]
    surfaces = [elvg.calibrate(elvg.read_quotes(file)).surface for file in files]
    book = elvg.read_positions(spx_book(), surfaces[0])
    days = pd.DataFrame(
        elvg.explain(book, *pair)[["rest", "total", "predicted"]].sum()
        for pair in pairwise(surfaces)
    )
    assert days.total[0] == pytest.approx(book(surfaces[1]) - book(surfaces[0]))
    assert days.rest.abs().sum() < 0.01 * days.total.abs().sum()
    assert (days.total - days.predicted).abs().sum() < 0.05 * days.total.abs().sum()
    history = history_of(surfaces, "this test")
    assert len(history.moves) == len(files) - 2, "Memorial Day repeats Friday"
    assert daily_move(history.moves[2]).spot == pytest.approx(2814.1 / 2826.06 - 1)
