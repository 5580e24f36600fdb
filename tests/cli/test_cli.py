import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from made_up import FORWARDS, plain
from support import ROOT, XLF

import elvg_jax as elvg

SAVED = ROOT / "tests" / "fixtures" / "surface_v1.json"


def test_calibrate_saves_the_librarys_surface_and_says_what_it_missed(run, tmp_path, xlf_fit):
    status, out, err = run("calibrate", XLF, "--out", tmp_path / "xlf.json")
    assert (status, err) == (0, "")
    assert "0.0274: butterfly arbitrage at strike 20" in out
    assert max(len(line) for line in out.splitlines()[:-1]) <= 100
    loaded = elvg.Surface.load(tmp_path / "xlf.json")
    assert loaded.price(22, 0.5) == xlf_fit.surface.price(22, 0.5)


def test_json_holds_the_summary(run, xlf_fit):
    report = json.loads(run("demo", "--json")[1])
    assert (report["exact"], report["quotes"]) == (False, 89)
    assert [
        row["rms_error"] for row in report["maturities"]
    ] == xlf_fit.summary().rms_error.tolist()


def test_flags_fill_in_and_dropped_rows_are_listed_as_text(run, tmp_path):
    path = tmp_path / "quotes.csv"
    path.write_text("maturity,strike,iv\n1,50,0.2\n1,60,[red]\x1b[2J\n")
    status, out, _ = run(
        "calibrate", path, "--spot", 50, "--rate", 0.02, "--wing-slopes", -0.1, 0.1
    )
    assert status == 0
    assert "every quote reproduced" in out
    assert "51.0101" in out
    assert r"line 3: iv '[red]\x1b[2J' is not a number" in out


@pytest.fixture
def chain_file(tmp_path):
    frame = plain().assign(style="E").rename(columns={"strike": "[b]Basis"})
    frame.loc[83, ["bid", "ask"]] *= 2
    frame.to_csv(tmp_path / "chain.csv", index=False)
    return tmp_path / "chain.csv", "--column", "strike=[b]Basis"


def test_inspect_shows_how_a_chain_was_understood(run, chain_file):
    status, out, err = run("inspect", *chain_file)
    assert (status, err) == (0, "")
    for expected in ["as bid and ask prices", "[b]Basis", "2024-06-21 16:00", "put-call parity"]:
        assert expected in out
    assert "The options are European, as the input says" in out
    report = json.loads(run("inspect", *chain_file, "--json")[1])
    np.testing.assert_allclose([row["forward"] for row in report["maturities"]], FORWARDS, 1e-5)
    assert report["quotes"] + len(report["dropped"]) == len(plain())


def test_calibrate_reports_the_share_inside_the_spread_and_the_misses(run, chain_file):
    status, out, _ = run("calibrate", *chain_file, "--smoothness", 2)
    assert status == 0
    assert out.startswith("Warning: 1 quote cannot be squared with the rest")
    assert "\nQuotes: 93, maturities: 3, 98.92% inside the spread." in out
    assert re.search(r"Outside the spread: 1\n.*\n.*\n2024-06-21 16:00 +0.4301 +4500 +put", out)
    report = json.loads(run("calibrate", *chain_file, "--json")[1])
    assert report["inside"] == pytest.approx(92 / 93)
    assert [miss["strike"] for miss in report["misses"]] == [4500]


def test_price_queries_a_saved_surface(run):
    arguments = ["price", SAVED, "--strike", 90, "--strike", 110, "--maturity", 0.5, "--put"]
    rows = json.loads(run(*arguments, "--json")[1])
    expected = elvg.Surface.load(SAVED).price([90, 110], 0.5, call=False)
    np.testing.assert_array_equal([row["price"] for row in rows], expected)
    assert f"{rows[0]['price']:.7g}" in run(*arguments)[1]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["calibrate", "absent\n.csv"], 1, "No such file"),
        (["calibrate", XLF, "--method", "exact"], 1, "butterfly arbitrage at strike 20"),
        (["calibrate", XLF, "--out", XLF], 1, "would overwrite the quotes"),
        (["calibrate", XLF, "--out", "absent/surface.json"], 1, "no folder"),
        (["calibrate", XLF, "--rate", 5], 1, "percent"),
        (["calibrate", XLF, "--method", "best"], 2, "'best' is not one of"),
        (["inspect", XLF, "--column", "strike"], 1, "write it as MEANING=NAME"),
        (["inspect", XLF, "--column", "price=Preis"], 1, "no column 'Preis'"),
        (["inspect", XLF, "--column", "colour=type"], 1, "not a meaning"),
        (["inspect", XLF, "--sheet", "Calls"], 1, "no workbook"),
        (["inspect", XLF, "--expiry-time", "noon"], 1, "HH:MM"),
        (["calibrate"], 2, "Missing argument"),
        (["price", XLF, "--strike", 1, "--maturity", 1], 1, "not JSON"),
        (["price", SAVED, "--strike", -1, "--maturity", 1], 1, "strike"),
    ],
)
def test_an_error_is_one_line(run, arguments, status, message):
    result = run(*arguments)
    assert result[:2] == (status, "")
    assert message in result[2]
    assert len(result[2].splitlines()) == 1


def test_the_module_runs_and_respects_the_users_precision():
    command = [sys.executable, "-m", "elvg_jax", "demo"]
    environment = {**os.environ, "JAX_ENABLE_X64": "0"}
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 1
    assert "64-bit mode" in result.stderr
    assert "Traceback" not in result.stderr
