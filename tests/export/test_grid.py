import json
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from support import ROOT, black

import elvg_jax as elvg

SAVED = ROOT / "tests" / "fixtures" / "surface_v1.json"


def test_strikes_by_delta_have_that_delta_at_their_own_vol(xlf_fit):
    deltas, times = [-0.001, -0.1, -0.5, 0.9, 0.5, 0.25, 0.001], [1 / 365, 0.1, 0.8164, 3.0]
    table = elvg.grid(xlf_fit, times, deltas=deltas)
    assert table.delta.tolist() == deltas * 4
    total_vol = (
        np.asarray(xlf_fit.surface.implied_vol(table.strike, table.maturity)) * table.maturity**0.5
    )
    call_delta = ndtr(np.log(table.forward / table.strike) / total_vol + total_vol / 2)
    np.testing.assert_allclose(call_delta - (table.delta < 0), table.delta, rtol=1e-8)


def test_every_axis_gives_the_same_rows_for_the_same_strikes(xlf_fit):
    table = elvg.grid(xlf_fit, 0.3, strikes=[18, 22.5, 26])
    assert elvg.grid(xlf_fit.surface, 0.3, strikes=table.strike).equals(table.iloc[:, :-1])
    for keyword, column in [("moneyness",) * 2, ("forward_moneyness",) * 2, ("deltas", "delta")]:
        pd.testing.assert_frame_equal(
            elvg.grid(xlf_fit, 0.3, **{keyword: table[column]}), table, rtol=1e-8
        )
    for name, call in (("call_price", True), ("put_price", False)):
        expected = black(table.forward, table.strike, table.implied_vol * np.sqrt(0.3), call)
        np.testing.assert_allclose(table[name], table.discount * expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "reader"), [("g.csv", pd.read_csv), ("g.parquet", pd.read_parquet)]
)
def test_the_command_writes_the_librarys_grid_and_it_reads_back(run, tmp_path, name, reader):
    lists = "--moneyness", "80%:120%:10%", "--maturity", "1w,6m", "--maturity", 1.5
    status, out, _ = run("grid", SAVED, *lists, "--out", tmp_path / name)
    expected = elvg.grid(
        elvg.Surface.load(SAVED), [7 / 365, 0.5, 1.5], moneyness=[0.8, 0.9, 1, 1.1, 1.2]
    )
    assert status == 0
    assert f"{expected.implied_vol[7]:.2%}" in out
    pd.testing.assert_frame_equal(reader(tmp_path / name), expected, rtol=1e-12)
    np.testing.assert_allclose(
        elvg.read_quotes(tmp_path / name)._market.quote_set.vol, expected.implied_vol
    )


def test_the_default_is_the_usual_deltas_at_the_surfaces_maturities(run):
    rows = json.loads(run("grid", SAVED, "--json")[1])
    assert rows == json.loads(run("grid", SAVED, "--json", "--delta", "10P,25p,50DC,0.25,10%")[1])
    assert [row["maturity"] for row in rows[::5]] == elvg.Surface.load(SAVED).maturities.tolist()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--delta 25", "as 0.25"),
        ("--moneyness 90,100", "write 90% as 0.9"),
        ("--strike 100 --delta 0.5", "only one of --strike and --delta"),
        ("--strike 1:1e9:1", "over the limit"),
        ("--strike 1:2000:1 --maturity 0.001:1:0.001", "over the limit"),
        ("--strike 120:80:5", "FROM:TO:STEP"),
        ("--strike ninety", "--strike has 'ninety'"),
        ("--strike nan", "positive and finite"),
        ("--maturity 0", "positive and finite"),
        ("--out grid.xlsx", ".csv or .parquet"),
        (f"--out {SAVED}", "would overwrite the surface"),
    ],
)
def test_bad_lists_get_a_clear_error(run, flags, message):
    status, _, err = run("grid", SAVED, *flags.split(" ", 1 if "--out" in flags else -1))
    assert status == 1
    assert message in err


def test_parquet_names_its_extra(run, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert "elvg_jax[parquet]" in run("grid", SAVED, "--out", tmp_path / "grid.parquet")[2]
