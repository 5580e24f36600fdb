"""`calibrate_scenarios`, against separate calibrations and closed forms."""

import io
import re
import sys
import threading
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
from made_up import GRID, TABLE, reference, table_quotes
from support import black, published_table

import elvg_jax as elvg
from elvg_jax.risk.scenarios import _calibrate, _fitting, _lockstep, _search
from elvg_jax.runtime import _devices

MATURITY, STRIKE, VOL = TABLE


def smiles(surface):
    return surface.implied_vol(*GRID)


@pytest.fixture(scope="module")
def fit():
    return elvg.calibrate(table_quotes())


@pytest.fixture(scope="module")
def vols(fit):
    parallel, skew, term = np.random.default_rng(0).normal(size=(3, 9))
    return elvg.shocked_vols(fit, parallel=0.015 * parallel, skew=0.003 * skew, term=0.005 * term)


@pytest.fixture(scope="module")
def clean(fit, vols):
    return elvg.calibrate_scenarios(fit, vols, smiles)


@pytest.mark.optimised
def test_each_scenario_is_its_own_calibration_whatever_the_chunks(fit, vols, clean):
    assert clean.converged.all()
    expected = [smiles(elvg.calibrate(table_quotes(row)).surface) for row in vols]
    np.testing.assert_allclose(clean.values, expected, rtol=0, atol=1e-8)
    for size in (1, 4, 1000):
        chunked = elvg.calibrate_scenarios(fit, vols, smiles, chunk_size=size)
        np.testing.assert_array_equal(chunked.values, clean.values)


@pytest.mark.parametrize("hold", ["strike", "moneyness"])
def test_spot_and_rate_shocks_are_calibrations_in_the_moved_market(fit, hold):
    spots, rates = np.array([0.03, -0.02, 0.0, 0.0]), np.array([0.0, 0.01, -0.02, 0.3])
    found = elvg.calibrate_scenarios(
        fit, None, smiles, spot_shocks=spots, rate_shocks=rates, hold=hold
    )
    assert found.converged[:3].all()
    for spot, rate, converged, values in zip(
        spots, rates, found.converged, found.values, strict=True
    ):
        stretch = (1 + spot) * np.exp(rate * MATURITY) if hold == "moneyness" else 1
        own = elvg.calibrate(table_quotes(VOL, STRIKE * stretch, 100 * (1 + spot), 0.03 + rate))
        assert converged == own.exact
        np.testing.assert_allclose(values, smiles(own.surface), atol=1e-8 if converged else 1e-3)


def test_bad_rows_are_flagged_alone(fit, vols, clean):
    spoilt = vols.copy()
    spoilt[1, 5], spoilt[4, 11], spoilt[7] = np.nan, spoilt[4, 11] + 0.06, -spoilt[7]
    found = elvg.calibrate_scenarios(fit, spoilt, smiles, spot_shocks=[0] * 8 + [-1])
    good = [0, 2, 3, 5, 6]
    assert np.flatnonzero(found.converged).tolist() == good
    np.testing.assert_array_equal(found.values[good], clean.values[good])
    assert found.status[[1, 4, 7, 8]].tolist() == ["invalid", "closest", "invalid", "invalid"]
    assert np.isnan(found.values[[1, 7, 8]]).all()

    closest, reasons = elvg.calibrate(table_quotes(spoilt[4])), found.table().reason
    assert found.max_error[4] == pytest.approx(closest.summary().max_error.max(), rel=1e-2)
    np.testing.assert_allclose(found.values[4], smiles(closest.surface), atol=1e-4)
    assert f"butterfly arbitrage at strike {STRIKE[11]:.8g}" in reasons[4]
    assert f"strike {STRIKE[5]:.8g} is nan" in reasons[1]
    assert "spot shock is -1" in reasons[8]


def test_without_a_value_the_surfaces_are_kept(fit, vols, clean, tmp_path):
    found = elvg.calibrate_scenarios(fit, [vols[0], np.nan * VOL, vols[2]])
    np.testing.assert_allclose(found.values[[0, 2]], vols[[0, 2]], rtol=0, atol=1e-8)
    found.surface(-1).save(tmp_path / "last.json")
    np.testing.assert_allclose(smiles(elvg.Surface.load(tmp_path / "last.json")), clean.values[2])
    assert repr(found) == "Scenarios(2 exact, 1 invalid)"
    with pytest.raises(elvg.CalibrationError, match="scenario 1 has no surface: the vol"):
        found.surface(1)
    with pytest.raises(elvg.InputError, match="not kept"):
        clean.surface(0)


def test_a_value_that_reads_other_numbers_is_new_but_compiles_nothing(fit, vols, compiling):
    book = {"quote": 3}

    def value(surface):
        return {"call": surface.price(STRIKE[book["quote"]], MATURITY[3])}

    elvg.calibrate_scenarios(fit, vols, value)
    book["quote"] = 4
    with compiling() as names:
        found = elvg.calibrate_scenarios(fit, vols, value)
    years = MATURITY[4]
    calls = black(100 * np.exp(0.02 * years), STRIKE[4], vols[:, 4] * years**0.5, True)
    np.testing.assert_allclose(found.values["call"], calls * np.exp(-0.03 * years), rtol=1e-8)
    assert names == []


def test_among_many_scenarios_each_finds_the_same_answer_in_fewer_steps(fit, vols):
    few, many = (elvg.calibrate_scenarios(fit, np.tile(vols, (n, 1)), smiles) for n in (1, 8))
    np.testing.assert_allclose(many.values[:9], few.values, rtol=0, atol=1e-8)
    np.testing.assert_array_equal(many.values[-9:], many.values[:9])
    assert many.table().steps.mean() < 0.85 * few.table().steps.mean()


def test_vols_that_need_another_attempt_get_it():
    def quotes(vols):
        maturities, strikes = np.repeat([0.5, 0.6], 3), [85, 100, 118, 70, 100, 140]
        return elvg.Quotes.from_vols(maturities, strikes, vols)

    fit, steep = elvg.calibrate(quotes([0.2, 0.2, 0.2, 0.25, 0.2, 0.22])), [0.2] * 5 + [0.15]
    own = elvg.calibrate(quotes(steep))
    assert fit._calibration.fitted.settings.ceilings is None
    assert own._calibration.fitted.settings.ceilings.any()
    found = elvg.calibrate_scenarios(fit, [steep])
    assert found.converged.all()
    np.testing.assert_allclose(smiles(found.surface(0)), smiles(own.surface), rtol=0, atol=1e-8)


def test_kahale_takes_parallel_shocks_and_large_moves_of_the_spot():
    table = published_table("kahale_spx")
    fit = elvg.calibrate(elvg.read_quotes(table))
    shocks = np.linspace(-0.02, 0.1, 13)
    found = elvg.calibrate_scenarios(fit, elvg.shocked_vols(fit, parallel=shocks))
    assert found.converged.all()
    own = elvg.calibrate(elvg.read_quotes(table.assign(implied_vol=table.implied_vol - 0.02)))
    grid = 5.9 * GRID[0], GRID[1]
    expected = own.surface.implied_vol(*grid)
    np.testing.assert_allclose(found.surface(0).implied_vol(*grid), expected, rtol=0, atol=1e-8)

    moved = elvg.calibrate_scenarios(fit, None, spot_shocks=[-0.2, 0.2])
    assert moved.status.tolist() == ["closest"] * 2
    assert not moved.converged.any()
    assert (moved.rms_error < 0.003).all()
    assert all(np.isfinite(moved.surface(row).implied_vol(*grid)).all() for row in range(2))


def test_a_chain_moves_with_its_spreads():
    fit = elvg.calibrate(reference())
    vols = elvg.shocked_vols(fit, parallel=[0.01, 0.0])
    found = elvg.calibrate_scenarios(fit, vols, spot_shocks=[0, -0.1], hold="moneyness")
    assert found.converged.all()
    table = fit.table()
    expected = fit.recalibrate(vols[0]).implied_vol(table.strike, table.maturity)
    np.testing.assert_allclose(found.values, [expected, table.model_vol], rtol=0, atol=1e-6)
    assert found.surface(1).spot == pytest.approx(0.9 * fit.surface.spot)


def test_a_chain_after_a_crash_at_fixed_strikes_is_fitted_as_it_would_be_afresh():
    fit, own = elvg.calibrate(reference()), reference()._market
    curves = own.curves._replace(spot=0.8 * own.curves.spot, forwards=0.8 * own.curves.forwards)
    afresh = elvg.calibrate(elvg.Quotes(replace(own, curves=curves))).table().model_vol
    found = elvg.calibrate_scenarios(fit, None, spot_shocks=[-0.2])
    np.testing.assert_allclose(found.values[0], afresh, rtol=0, atol=1e-5)


def test_the_shocks_have_their_stated_shapes():
    fit = elvg.calibrate(elvg.Quotes.from_vols(1.0, [90, 100, 110], 0.2))
    parallel, skew, term = (
        elvg.shocked_vols(
            fit, **dict(zip(("parallel", "skew", "term"), np.eye(3) / 100, strict=True))
        )
        - 0.2
    )
    np.testing.assert_allclose([parallel, term], [[0.01] * 3, [0.01 / np.e] * 3])
    np.testing.assert_allclose([skew[0] - skew[2], skew[1]], [0.01, 0], atol=1e-15)


@pytest.fixture(params=["search", "lockstep"])
def vectorised(request, fit, vols, monkeypatch):
    """A program that a GPU or a TPU gets, and its arguments."""
    base, devices = fit._calibration.fitted, tuple(jax.local_devices()[:1])
    monkeypatch.setattr(_devices, "accelerators", lambda: devices)
    plans, starts = _fitting._stacked([(base.plan, base.outcome.theta)], np.zeros(2, int))
    kernel, rows = _search.RowSearch(384), _search.Row(plans, vols[:2], starts)
    if request.param == "lockstep":
        kernel = _lockstep.lockstep_for(base, 1000)
        rows = kernel.trimmed(*rows)
    return partial(_devices.vectorised, kernel, devices), rows


@pytest.mark.slow
def test_the_kernel_lowers_for_cuda_and_tpu_with_no_callback(vectorised):
    program, *arguments = vectorised
    leaves, tree = jax.tree.flatten(arguments)

    def kernel(*leaves):
        return jax.tree.leaves(program(*tree.unflatten(leaves)))

    for platform in ("cuda", "tpu"):
        exported = jax.export.export(jax.jit(kernel), platforms=[platform])(*leaves)
        assert exported.platforms == (platform,)
        calls = re.findall(r"stablehlo\.(?:custom_call @\w+|send|outfeed)", exported.mlir_module())
        assert not re.search("callback|lapack|send|outfeed", " ".join(calls))


@pytest.mark.slow
def test_the_vectorised_kernel_gives_the_same_answer(fit, vols, vectorised):
    program, *arguments = vectorised
    found = program(*arguments)
    variances = (found if hasattr(found, "variances") else found[0]).variances
    for own, row in zip(np.log(variances), vols[:2], strict=True):
        expected = np.log(elvg.calibrate(table_quotes(row))._calibration.fitted.outcome.variances)
        np.testing.assert_allclose(own[:3], expected[:3, : own.shape[1]], rtol=0, atol=1e-7)


def test_beside_an_accelerator_a_single_fit_runs_the_programs_that_are_kept(fit, compiling):
    expected = smiles(fit.surface)
    with pytest.MonkeyPatch.context() as patch, compiling() as names:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        patch.setattr(_devices, "accelerators", lambda: tuple(jax.local_devices()))
        np.testing.assert_array_equal(smiles(elvg.calibrate(table_quotes()).surface), expected)
    assert names == []


def test_beside_an_accelerator_only_a_large_chunk_goes_to_it(fit, vols, monkeypatch):
    devices = tuple(jax.local_devices())
    for module in (_devices, _calibrate):
        monkeypatch.setattr(module, "accelerators", lambda: devices)
    assert [_devices.devices_for(size) for size in (None, 128, 4096)] == [(), (), devices]
    monkeypatch.delattr(_devices, "vectorised")
    found = elvg.calibrate_scenarios(fit, vols, progress=False)
    np.testing.assert_allclose(found.values, vols, rtol=0, atol=1e-8)


def test_ctrl_c_keeps_what_is_finished(fit, vols, clean, monkeypatch):
    work, release = _calibrate.ChunkFitter.__call__, threading.Event()

    def interrupted(job, chunk):
        if not np.array_equal(chunk.vols, vols[:2]):
            release.wait(60)
            raise KeyboardInterrupt
        return work(job, chunk)

    take = _calibrate.Record.take

    def take_and_release(record, first, part):
        take(record, first, part)
        if len(record.status) == len(vols):
            release.set()

    monkeypatch.setattr(_calibrate.ChunkFitter, "__call__", interrupted)
    monkeypatch.setattr(_calibrate.Record, "take", take_and_release)
    with pytest.raises(KeyboardInterrupt) as stop:
        elvg.calibrate_scenarios(fit, vols, smiles, chunk_size=2)
    assert stop.value.scenarios.status.tolist() == ["exact"] * 2 + ["skipped"] * 7
    np.testing.assert_array_equal(stop.value.scenarios.values[:2], clean.values[:2])


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_only_on_a_terminal(fit, vols, monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    elvg.calibrate_scenarios(fit, vols)
    assert "9/9" in stream.getvalue() if is_terminal else stream.getvalue() == ""


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vols": VOL}, r"it must be \[scenario, quote\]"),
        ({"vols": [VOL] * 2, "spot_shocks": [0, 0, 0]}, "have 2, 3 and 1 scenarios"),
        ({"vols": np.empty((0, len(VOL)))}, "have 0, 1 and 1 scenarios"),
        ({"hold": "delta"}, "'strike' or 'moneyness'"),
        ({"chunk_size": 0}, "chunk_size is 0"),
        ({"client": "tcp://127.0.0.1:1"}, "pass a distributed.Client"),
        ({"value": 3}, "must be a function"),
        ({"value": lambda surface: float(surface.spot)}, "must use jax.numpy"),
        ({"value": lambda surface: None}, "gave nothing"),
        ({"spot_shocks": np.zeros(5_000_000)}, "over the limit"),
    ],
)
def test_bad_arguments_are_named(fit, arguments, message):
    with pytest.raises(elvg.InputError, match=message):
        elvg.calibrate_scenarios(fit, **{"vols": None} | arguments)
