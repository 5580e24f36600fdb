import json
import os
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, XLF

import elvg_jax as elvg
from elvg_jax.cli._main import main

SAVED = ROOT / "tests" / "fixtures" / "surface_v1.json"


@pytest.fixture
def run(capsys):
    def run(*arguments):
        return main([str(argument) for argument in arguments]), *capsys.readouterr()

    return run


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
