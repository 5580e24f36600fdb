"""The file of shocks, and `elvg scenarios`."""

import json

import numpy as np
import pandas as pd
import pytest
from made_up import TABLE, table_frame
from support import black

import elvg_jax as elvg
from elvg_jax.readers._shocks import read_shocks
from elvg_jax.readers.load import _sheet
from elvg_jax.risk.scenarios._direct import VolGrid

MATURITY, STRIKE, VOL = TABLE


@pytest.fixture
def shocks(tmp_path):
    def shocks(text):
        (tmp_path / "shocks.csv").write_text(text)
        return read_shocks(tmp_path / "shocks.csv", None)

    return shocks


@pytest.mark.parametrize(
    "text",
    [
        "scenario,parallel,spot,rate\na,0.02,-0.1,0.0025\nb,-0.005,1%,0\nTotal,0.015,0,0\n",
        "Stress set\n\nName;Vol shock (pts);Spot move %;Rate (bp)\na;2;-10;25\nb;-0,5;1;0\n",
        "id,note,vol_points,spot_return,rates\na,bad day,2,(0.1),25bp\nb,,-.5,0.01,0 bps\n",
    ],
)
def test_shocks_read_alike_in_any_spelling(shocks, text):
    found = shocks(text)
    assert (found.names, found.faults) == (["a", "b"], {})
    sizes = {name: size.tolist() for name, size in found.sizes.items()}
    assert sizes == {"parallel": [0.02, -0.005], "spot": [-0.1, 0.01], "rate": [0.0025, 0]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scenario,skwe,spot\na,0.01,0\n", "column 'skwe' is none of"),
        ("vol,spot\n2,0\n", "vol on line 2 is 2, but shocks are changes"),
        ("spot\n0.1\n4750\n", "spot on line 3 is 4750"),
        ("vol,parallel\n0,0\n", "both 'vol' and 'parallel'"),
        ("scenario,size\na,1\n", "it needs a column of parallel"),
        ("scenario,spot\n", "no scenarios"),
        ("tenor,vol\n1M,0.01\n", "need the columns scenario and vol"),
        ("scenario,expiry,vol\na,2024-06-21,0.01\n", "column 'expiry' is none of"),
    ],
)
def test_doubt_about_a_column_refuses_the_file(shocks, text, message):
    with pytest.raises(elvg.InputError, match=message):
        shocks(text)


def test_shocks_on_a_grid_are_linear_between_its_points(shocks):
    found = shocks(
        "scenario,tenor,moneyness,vol,spot\nup,1Y,100%,1%,\nup,6M,110%,2%,-5%\nup,6M,90%,4%,\n"
        "twice,1Y,100%,1%,0\ntwice,12M,100%,2%,0\n"
    )
    assert (found.names, found.sizes["spot"][0]) == (["up", "twice"], -0.05)
    assert found.faults == {1: "on line 5 of the shocks, the scenario has one point twice"}
    sizes = VolGrid.of(*found.points[0][:3]).at(
        np.array([0.1, 0.5, 0.75, 3]), np.array([0.5, 1, 1, 2])
    )
    np.testing.assert_allclose(sizes, [0.04, 0.03, 0.02, 0.01])


def test_the_command_gives_blacks_profit_on_a_quoted_option(run, tmp_path):
    files = [tmp_path / f"{name}.csv" for name in ("quotes", "shocks", "positions")]
    table_frame().to_csv(files[0], index=False)
    files[1].write_text("scenario,vol,spot,rate\nup,0.02,0,0\n=1+1,0,-0.02,0.01\ngap,,0,0\n")
    files[2].write_text(f"maturity,strike,type,quantity\n1,{STRIKE[-3]},call,-50\n")

    def value(vol, spot, rate):
        forward = spot * np.exp(rate - 0.01)
        return -50 * np.exp(-rate) * black(forward, STRIKE[-3], VOL[-3] + vol, True)

    expected = np.array([value(0.02, 100, 0.03), value(0, 98, 0.04)]) - value(0, 100, 0.03)
    status, out, err = run("scenarios", *files, "--out", tmp_path / "pnl.csv")
    assert (status, err) == (1, "elvg: 1 of 3 scenarios have no value\n")
    assert "gap: on line 4 of the shocks, vol is empty" in out
    written = pd.read_csv(tmp_path / "pnl.csv")
    assert written.scenario.tolist() == ["up", "'=1+1", "gap"]
    np.testing.assert_allclose(written.pnl, [*expected, np.nan], rtol=1e-7)

    report = json.loads(run("scenarios", *files, "--json", "--quantile", 0.5)[1])
    assert report["quantiles"] == [{"level": 0.5, "pnl": pytest.approx(expected.mean())}]
    assert "would overwrite the shocks" in run("scenarios", *files, "--out", files[1])[2]
    assert "from 0 to 1" in run("scenarios", *files, "--quantile", 99)[2]

    kept = (tmp_path / "pnl.csv").read_text()
    files[1].write_text("scenario,vol\ncollapse,-0.5\n")
    assert run("scenarios", *files, "--out", tmp_path / "pnl.csv")[0] == 1
    assert (tmp_path / "pnl.csv").read_text() == kept


def test_one_shock_past_the_limit_refuses_the_file(shocks, monkeypatch):
    monkeypatch.setattr(_sheet, "MAX_ROWS", 100)
    assert len(shocks("parallel\n" + "0.01\n" * 100).names) == 100
    with pytest.raises(elvg.InputError, match="more than the limit of 100 rows"):
        shocks("parallel\n" + "0.01\n" * 101)
