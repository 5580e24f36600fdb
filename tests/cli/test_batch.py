"""`elvg batch`, and both kinds of work on a Dask cluster."""

import io
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time

import distributed
import numpy as np
import pandas as pd
import pytest
from made_up import GRID, TABLE, chain, plain, table_frame, table_quotes
from support import ROOT, shared_file

import elvg_jax as elvg
from elvg_jax.cli.batch import _run
from elvg_jax.runtime import _workers

VOL = TABLE[2]


def history(path, days, start="2024-01-01"):
    """Each day's vols are a little above the last's."""
    dates = pd.date_range(start, periods=days).strftime("%Y-%m-%d")
    frames = [table_frame(VOL + 1e-4 * day, date=date) for day, date in enumerate(dates)]
    pd.concat(frames).to_csv(path, index=False)
    return path


def surfaces(folder):
    return {path.name: path.read_text() for path in folder.glob("*.json")}


def counts(run, *arguments):
    report = json.loads(run("batch", *arguments, "--json")[1])
    return report["fitted"], report["unchanged"], report["failed"]


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_a_bad_file_stops_no_other(run, tmp_path):
    for name, shift in [("a/x.csv", 0.0), ("b/x.csv", 0.01)]:
        (tmp_path / name).parent.mkdir()
        table_frame(VOL + shift).to_csv(tmp_path / name, index=False)
    (tmp_path / "a" / "=bad.csv").write_text("nothing,here\n")
    out = tmp_path / "out"
    status, text, err = run("batch", tmp_path / "a", tmp_path / "b", "missing.csv", "--out", out)
    assert (status, err) == (1, "elvg: 2 of 4 surfaces failed\n")
    assert "Failed: =bad.csv: it holds no options" in text

    summary = pd.read_csv(out / "summary.csv")
    assert summary.status.tolist() == ["failed", "failed", "exact", "exact"]
    for name, shift in zip(summary.surface[2:], (0.0, 0.01), strict=True):
        vols = elvg.Surface.load(out / name).implied_vol(TABLE[1], TABLE[0])
        np.testing.assert_allclose(vols, VOL + shift, rtol=0, atol=1e-8)
    assert "their own folder" in run("batch", tmp_path / "a", "--out", tmp_path / "a")[2]


def test_a_chain_gives_each_date_the_surface_before(run, tmp_path):
    def write(name, day, strikes):
        plain(chain(strikes)).assign(quote_date=day).to_csv(tmp_path / name, index=False)
        return tmp_path / name

    # The names sort against the dates.
    files = [
        write("c.csv", "2024-01-16", range(4000, 5501, 50)),
        write("b.csv", "2024-01-17", range(4500, 5101, 50)),
        write("a.csv", "2024-01-18", range(4600, 5001, 50)),
    ]
    arguments, prior = (*files[::-1], "--out", tmp_path / "out", "--chain"), None
    assert counts(run, *arguments) == (3, 0, 0)
    summary = pd.read_csv(tmp_path / "out" / "summary.csv").sort_values("date")
    for file, name in zip(files, summary.surface, strict=True):
        prior = elvg.calibrate(elvg.read_quotes(file), prior=prior).surface
        saved = elvg.Surface.load(tmp_path / "out" / name)
        np.testing.assert_allclose(saved.implied_vol(4000, 0.4), prior.implied_vol(4000, 0.4), 1e-6)
    assert counts(run, *arguments) == (0, 3, 0)
    write("b.csv", "2024-01-17", range(4400, 5101, 50))
    assert counts(run, *arguments) == (2, 1, 0)


def test_the_summary_is_a_time_series(run, tmp_path):
    dates = ["2024-01-02", "2024-01-03"]
    frames = [
        table_frame(0 * VOL + vol, date=date) for vol, date in zip((0.2, 0.25), dates, strict=True)
    ]
    pd.concat(frames).to_csv(tmp_path / "history.csv", index=False)
    assert run("batch", tmp_path / "history.csv", "--out", tmp_path / "out")[0] == 0
    summary = pd.read_csv(tmp_path / "out" / "summary.csv")
    np.testing.assert_allclose(summary.atm_vol_30d, [0.2, 0.25], atol=1e-4)
    np.testing.assert_allclose(summary.variance_swap_vol_30d, [0.2, 0.25], atol=1e-3)


def test_a_rerun_does_only_what_is_missing_or_changed(run, tmp_path):
    file, out = history(tmp_path / "h.csv", 3), tmp_path / "out"
    assert counts(run, file, "--out", out) == (3, 0, 0)
    elvg.calibrate(elvg.read_quotes(file, date="2024-01-02")).surface.save(tmp_path / "own")
    first = surfaces(out)
    assert first["h_2024-01-02.json"] == (tmp_path / "own").read_text()
    assert counts(run, file, "--out", out) == (0, 3, 0)

    (out / "h_2024-01-01.json").unlink()
    (out / "h_2024-01-02.json").write_text("{")
    with (out / ".elvg-batch.jsonl").open("a") as journal:
        journal.write('[["h", "2024')
    assert counts(run, history(file, 4), "--out", out) == (3, 1, 0)
    assert first.items() < surfaces(out).items()

    file.write_text(file.read_text().replace("2024-01-03,0.25,", "2024-01-03,0.26,"))
    assert counts(run, file, "--out", out) == (1, 3, 0)
    assert counts(run, file, "--out", out, "--rate", 0.02) == (4, 0, 0)
    assert len(pd.read_csv(out / "summary.csv")) == 4


def test_dates_may_come_from_the_files_names(run, tmp_path):
    file = tmp_path / "abc_2024-01-16.csv"
    file.write_text("expiry,strike,iv,spot\n2025-01-15,100,0.2,100\n")
    assert counts(run, file, "--out", tmp_path / "out") == (0, 0, 1)
    assert counts(run, file, "--out", tmp_path / "out", "--date-from-name") == (1, 0, 0)
    assert elvg.Surface.load(tmp_path / "out" / "abc_2024-01-16.json").maturities.tolist() == [1]


def test_a_killed_batch_resumes_with_nothing_lost(run, tmp_path):
    file, out = history(tmp_path / "h.csv", 40), tmp_path / "out"
    assert counts(run, file, "--out", tmp_path / "whole") == (40, 0, 0)
    command = [sys.executable, "-m", "elvg_jax", "batch", file, "--out", out]
    with subprocess.Popen(command) as process:
        wait_for(lambda: len(list(out.glob("*.json"))) >= 4 or process.poll() is not None)
        process.kill()
    saved = len(surfaces(out))
    fitted, unchanged, _ = counts(run, file, "--out", out)
    # The kill may fall between a surface and its line in the journal.
    assert saved - 1 <= unchanged < fitted + unchanged == 40
    assert surfaces(out) == surfaces(tmp_path / "whole")


def test_an_absent_scheduler_is_named(run, tmp_path, monkeypatch):
    monkeypatch.setattr(_workers, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unheard.getsockname()[1]}"
        file = history(tmp_path / "h.csv", 1)
        status, _, err = run("batch", file, "--out", tmp_path / "out", "--scheduler", address)
    assert status == 1
    assert f"cannot reach a Dask scheduler at {address}" in err


@pytest.fixture(scope="module")
def client():
    """Two worker processes, each of which has three CPU devices."""
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, env={"JAX_NUM_CPU_DEVICES": "3"}, **settings) as own,
        distributed.Client(own, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
def test_scenarios_on_a_cluster_of_several_devices_equal_the_local_ones(client):
    assert set(client.run(lambda: len(__import__("jax").devices())).values()) == {3}
    fit = elvg.calibrate(table_quotes())
    vols = elvg.shocked_vols(fit, parallel=[*np.linspace(-0.02, 0.05, 10), np.nan])

    def smiles(surface):
        return surface.implied_vol(*GRID)

    local = elvg.calibrate_scenarios(fit, vols, smiles)
    far = elvg.calibrate_scenarios(fit, vols, smiles, client=client, chunk_size=4)
    assert far.status.tolist() == ["exact"] * 10 + ["invalid"]
    np.testing.assert_allclose(far.values, local.values, rtol=0, atol=1e-12)


@pytest.mark.slow
def test_scenarios_sharded_over_devices_are_calibrated_and_come_back_in_their_order(client):
    fit, shifts = elvg.calibrate(table_quotes()), np.linspace(-0.02, 0.04, 7)
    vols = fit.table().market_vol.to_numpy()

    def sharded():
        """As on three accelerators."""
        import jax

        from elvg_jax.runtime import _devices

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_devices, "accelerators", lambda: tuple(jax.devices()))
            patch.setattr(_devices, "LEAST_ROWS", 3)
            shocked = elvg.shocked_vols(fit, parallel=shifts)
            found = elvg.calibrate_scenarios(fit, shocked, chunk_size=9, progress=False)
        return found.values, _devices.vectorised._cache_size(), jax.device_count()

    values, programs, devices = client.submit(sharded).result()
    assert (programs, devices) == (1, 3)
    np.testing.assert_allclose(values, vols + shifts[:, None], rtol=0, atol=1e-8)


@pytest.mark.slow
def test_a_cluster_gives_the_local_surfaces_though_a_worker_is_killed(run, client, tmp_path):
    file, out = history(tmp_path / "h.csv", 60), tmp_path / "far"
    victim, survivors = next(iter(client.run(os.getpid).values())), []

    def kill():
        wait_for(lambda: len(list(out.glob("*.json"))) >= 4)
        os.kill(victim, signal.SIGKILL)
        survivors.extend(out.glob("*.json"))

    killer = threading.Thread(target=kill)
    killer.start()
    assert counts(run, file, "--out", out, "--scheduler", client.scheduler.address) == (60, 0, 0)
    killer.join()
    assert 4 <= len(survivors) < 60
    counts(run, file, "--out", tmp_path / "near")
    assert surfaces(out) == surfaces(tmp_path / "near")


def test_the_five_ivolatility_dates_give_five_surfaces(run, tmp_path):
    file = shared_file("chains", "ivolatility_spx_2011-01.csv")
    assert counts(run, file, "--out", tmp_path) == (5, 0, 0)
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert summary.date.tolist() == [f"2011-01-0{day}" for day in range(3, 8)]
    assert (summary.inside > 0.95).all()
    elvg.calibrate(elvg.read_quotes(file, date="2011-01-06")).surface.save(tmp_path / "own")
    assert (tmp_path / summary.surface[3]).read_text() == (tmp_path / "own").read_text()


def test_no_file_is_overwritten_that_a_batch_did_not_write(run, tmp_path):
    quotes, out = history(tmp_path / "day.csv", 1), tmp_path / "out"
    out.mkdir()
    curve = '[{"maturity": 1, "rate": 0.03}]'
    (out / "day.json").write_text(curve)
    for flags, message in ((["--curve", out / "day.json"], "an input"), ([], "no batch wrote it")):
        status, printed, _ = run("batch", quotes, "--out", out, *flags)
        assert (status, (out / "day.json").read_text()) == (1, curve)
        assert message in printed
    (out / "summary.csv").write_text("mine\n")
    assert "is not a batch's summary" in run("batch", quotes, "--out", out)[2]
    assert (out / "summary.csv").read_text() == "mine\n"


def test_a_rerun_goes_by_the_code_and_replaces_its_own_files(run, tmp_path, monkeypatch):
    quotes, out = history(tmp_path / "day.csv", 1), tmp_path / "out"
    assert counts(run, quotes, "--out", out) == (1, 0, 0)
    monkeypatch.setattr(_run, "release", lambda: "other")
    assert counts(run, quotes, "--out", out) == (1, 0, 0)
    quotes.write_text("nonsense")
    assert counts(run, quotes, "--out", out) == (0, 0, 1)
    table_frame(VOL + 0.01).to_csv(quotes, index=False)
    assert counts(run, quotes, "--out", out) == (1, 0, 0)


@pytest.mark.parametrize("fixture", ["batch_v1", "batch_v2"])
def test_the_folders_of_earlier_releases_still_serve(fixture, run, tmp_path):
    quotes, out = history(tmp_path / "day.csv", 1), tmp_path / "out"
    shutil.copytree(ROOT / "tests" / "fixtures" / fixture, out)
    before = (out / "day.json").read_text()
    table_frame(VOL + 0.01).to_csv(quotes, index=False)
    assert counts(run, quotes, "--out", out) == (1, 0, 0)
    assert (out / "day.json").read_text() != before


@pytest.mark.parametrize("is_of_first_version", [True, False])
def test_only_the_first_journals_tell_a_file_by_a_reason(is_of_first_version, run, tmp_path):
    quotes, out = history(tmp_path / "day.csv", 1), tmp_path / "out"
    shutil.copytree(ROOT / "tests" / "fixtures" / "batch_v1", out)
    item = json.loads((out / ".elvg-batch.jsonl").read_text())[0]
    failed = [item, {"status": "failed", "reason": "empty (day.json is from an earlier run)"}, ""]
    lines = [{"version": 3}] * (not is_of_first_version) + [failed]
    (out / ".elvg-batch.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    table_frame(VOL + 0.01).to_csv(quotes, index=False)
    assert counts(run, quotes, "--out", out) == ((1, 0, 0) if is_of_first_version else (0, 0, 1))


def test_names_stay_text_on_any_terminal(run, tmp_path, monkeypatch):
    files = [history(tmp_path / name, 1) for name in (":+1:.csv", "日経.csv")]
    terminal = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", terminal)
    assert run("batch", *files, "--out", tmp_path / "out")[0] == 0
    assert b":+1:.json" in terminal.buffer.getvalue()
    assert rb"\u65e5\u7d4c.json" in terminal.buffer.getvalue()


def test_a_folder_takes_one_batch_at_a_time(run, tmp_path, monkeypatch):
    first, second = history(tmp_path / "a.csv", 2), history(tmp_path / "b.csv", 2)
    work_through, refusals = _run._work_through, []

    def with_a_rival(*arguments):
        monkeypatch.setattr(_run, "_work_through", work_through)
        refusals.append(run("batch", second, "--out", tmp_path / "out"))
        work_through(*arguments)

    monkeypatch.setattr(_run, "_work_through", with_a_rival)
    assert run("batch", first, "--out", tmp_path / "out")[0] == 0
    assert refusals[0][0] == 1
    assert "another batch is writing" in refusals[0][2]
    assert run("batch", second, "--out", tmp_path / "out")[0] == 0
    assert len(pd.read_csv(tmp_path / "out" / "summary.csv")) == 4
