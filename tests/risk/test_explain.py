"""Profit explained, against Black's formula on made-up pairs of days."""

import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest
from desks import START, Day, options, surface_of
from support import slow

import elvg_jax as elvg

PARTS = ["time", "spot", "forwards", "rates", "level", "skew", "curvature", "rest"]
BY_STRIKE = Day(centre=100.0)


def explained(before, after, positions=None, **keywords):
    book = elvg.read_positions(options() if positions is None else positions, surface_of(before))
    return elvg.explain(book, surface_of(before), surface_of(after), **keywords)


@pytest.mark.parametrize(
    ("part", "before", "change"),
    [
        ("time", BY_STRIKE, {"date": START + dt.timedelta(3)}),
        ("spot", BY_STRIKE, {"spot": 98.0}),
        ("forwards", BY_STRIKE, {"dividend": 0.02}),
        ("rates", BY_STRIKE, {"rate": 0.032}),
        ("level", Day(), {"level": 0.22}),
        ("skew", Day(), {"skew": -0.13}),
        ("curvature", Day(), {"curvature": 0.05}),
    ],
)
def test_the_one_thing_that_moves_takes_the_profit(part, before, change):
    after = before._replace(**change)
    found, profit = explained(before, after), after.values(options()) - before.values(options())
    np.testing.assert_allclose(found.total, profit, atol=2e-3 * np.abs(profit).max())
    np.testing.assert_allclose(found[PARTS].sum(axis=1), found.total)
    assert found[part].abs().sum() > 0.99 * found[PARTS].abs().sum().sum()
    np.testing.assert_allclose(found.predicted, profit, atol=0.02 * np.abs(profit).max())


@pytest.mark.parametrize("hold", ["moneyness", slow(1.4)])
def test_a_smile_that_moves_as_it_is_held_goes_to_the_spot(hold):
    ratio = 0.0 if hold == "moneyness" else hold
    after = Day(spot=98.0, level=0.2 - 0.1 * ratio * np.log(0.98))
    found = explained(Day(), after, hold=hold)
    assert found.spot.abs().sum() > 0.99 * found[PARTS].abs().sum().sum()


def test_an_option_that_expires_in_between_is_settled_once():
    positions = options().assign(expiry="2024-01-17", strike=[103, 90, 96, 99, 99, 90])
    later, last = (Day(date=START + dt.timedelta(n), spot=s) for n, s in ((1, 97.0), (2, 90.0)))
    found = explained(Day(), later, positions)
    settled = positions.units * np.array([6, 0, 1, 0, 2, 7])
    book = elvg.read_positions(positions, surface_of(Day()))
    np.testing.assert_allclose(found.total, settled - book.values(surface_of(Day())), atol=1e-9)
    assert "settled" in found.attrs["notes"][0]
    assert not elvg.explain(book, surface_of(later), surface_of(last)).total.any()


def test_a_share_keeps_its_dividend():
    paid = pd.DataFrame({"ex_date": ["2024-01-17"], "cash": [2.0]})
    days = Day(dividend=0.0), Day(date=START + dt.timedelta(1), spot=99.0, dividend=0.0)
    before, after = (
        elvg.calibrate(elvg.read_quotes(day.frame(), dividends=paid, american=False)).surface
        for day in days
    )
    book = elvg.read_positions(pd.DataFrame({"type": ["stock"], "quantity": [10]}), before)
    found = elvg.explain(book, before, after).iloc[0]
    assert [found.time, found.spot, found.total] == pytest.approx([0, 10, 10], abs=1e-9)


def test_marks_that_do_not_belong_together_are_refused():
    today, tomorrow = surface_of(Day()), surface_of(Day(date=START + dt.timedelta(1)))
    book = elvg.read_positions(options(), today)
    with pytest.raises(elvg.InputError, match="is later than the second"):
        elvg.explain(book, tomorrow, today)
    one, other = (
        elvg.calibrate(elvg.read_quotes(Day().frame(underlying=name), american=False)).surface
        for name in ("AAA", "BBB")
    )
    with pytest.raises(elvg.InputError, match="AAA and BBB"):
        elvg.explain(book, one, other)


def test_the_command_takes_quotes_or_surfaces(run, tmp_path):
    after = Day(date=START + dt.timedelta(1), spot=101.0, level=0.19)
    files = [tmp_path / name for name in ("before.json", "after.csv", "book.csv", "out.csv")]
    surface_of(Day()).save(files[0])
    after.frame().to_csv(files[1], index=False)
    options(desk=list("aabbbb")).to_csv(files[2], index=False)
    found = json.loads(run("explain", *files[:3], "--by", "desk", "--json", "--out", files[3])[1])
    profit = after.values(options()) - Day().values(options())
    np.testing.assert_allclose(pd.read_csv(files[3]).total, profit, atol=5e-3)
    by_desk = [own["total"] for own in found["groups"]]
    assert by_desk == pytest.approx([profit[:2].sum(), profit[2:].sum()], abs=0.01)
    assert "Not predicted" in run("explain", *files[:3])[1]
    assert "both markets" in run("explain", files[1], files[1], files[2], "--spot", 99)[2]


@pytest.mark.slow
def test_other_kinds_of_position():
    kinds = {"type": ["put", "call", "digital put", "future"], "style": ["American", "", "", ""]}
    barriers = {"knock_out": [np.nan, 130, np.nan, np.nan], "strike": [105, 100, 95, 101]}
    positions = pd.DataFrame(kinds | barriers | {"expiry": "2024-07-16", "units": 10})
    after = Day(START + dt.timedelta(1), 99.0, 0.031, 0.011, 0.21, -0.11)
    found, book = (
        explained(Day(), after, positions),
        elvg.read_positions(positions, surface_of(Day())),
    )
    profit = book.values(surface_of(after)) - book.values(surface_of(Day()))
    np.testing.assert_allclose(found.total, profit)
    assert (found.rest.abs() < 0.02 * found[PARTS].abs().sum(axis=1)).all()
