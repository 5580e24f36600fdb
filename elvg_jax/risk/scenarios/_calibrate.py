"""`calibrate_scenarios`: check the shocks, cut them into chunks, and gather the results."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from elvg_jax._arrays import Bools, Floats, Numbers, as_floats, checked_count, is_traced
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_SCENARIO_ENTRIES, MAX_SCENARIOS
from elvg_jax._progress import progress_bar
from elvg_jax.calibration._fit import Calibration, Fit, calibration_of
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.pricing._surface import Surface
from elvg_jax.pricing.moves._holds import Hold, HoldArgument, checked_hold
from elvg_jax.pricing.moves._moved_curves import live_spot
from elvg_jax.risk.scenarios._dynamics import ValueLater, checked_years, fitted_hold, with_dynamics
from elvg_jax.risk.scenarios._fitting import BatchFitter, Fits
from elvg_jax.risk.scenarios._result import Record, Scenarios, blank_record
from elvg_jax.risk.scenarios._shocks import Shocked, Sticky, one_a_scenario
from elvg_jax.risk.scenarios._shortcuts import Shortcuts
from elvg_jax.risk.scenarios._valuing import Valuer
from elvg_jax.runtime._compiler import cpu_device, is_staging
from elvg_jax.runtime._devices import Placement, accelerators, devices_for, placement_of
from elvg_jax.runtime._process import reuse_freed_memory
from elvg_jax.runtime._workers import Task, finished_tasks, local_threads

# A CPU's batch has at most this many rows, so that it ends soon, and this many numbers in them.
_EXACT_ROWS, _OTHER_ROWS, _BATCH_ENTRIES = 128, 4, 2**20
_ACCELERATOR_FACTOR = 8


@dataclass(frozen=True)
class ChunkFitter:
    """All that a worker needs, besides a chunk's shocks."""

    base: Fitted
    kept: Bools  # the quotes that `base` has
    valuer: Valuer | None
    hold: Sticky
    chunk_size: int
    shortcuts: Shortcuts
    asked_size: int | None  # the user's `chunk_size`, by which each machine picks its devices

    @cached_property
    def shapes(self) -> Any:
        """The shapes of one scenario's values."""
        if self.valuer is None:
            return self.kept
        example = self.base.settings.carry, self.base.parameters(), self.base.surface_curves.shares
        if not jax.tree.leaves(shapes := self.valuer.solved(*example)[0].shapes):
            raise InputError("value gave nothing: it must return a number or an array")
        return shapes

    def __call__(self, chunk: Shocked) -> Record:
        devices = devices_for(self.asked_size)
        # This keeps the small operations of a `value` off an accelerator that has no other work.
        with nullcontext() if devices or not accelerators() else jax.default_device(cpu_device()):
            return self._fitted(
                chunk, placement_of(_cpu_slots(self.base), self.chunk_size, devices)
            )

    def _fitted(self, chunk: Shocked, placement: Placement) -> Record:
        chunk = chunk._replace(vols=chunk.vols[:, self.kept].copy())  # each row in one piece
        whole = blank_record(len(chunk.vols), self.shapes)
        for first in range(0, len(chunk.vols), placement.size):
            batch = Shocked(*(field[first : first + placement.size] for field in chunk))
            record = blank_record(len(batch.vols), self.shapes)
            keep = partial(self._keep, record, placement)
            BatchFitter(self.base, self.shortcuts, self.hold, placement, record, keep).fit(batch)
            whole.take(first, record)
        return whole

    def _keep(self, record: Record, placement: Placement, fits: Fits) -> None:
        if self.valuer is None:
            record.values[np.ix_(fits.surfaces.rows, self.kept)] = fits.model_vols
            record.surfaces.append(fits.surfaces)
        else:
            self.valuer.fill(record, fits.surfaces, fits.slices, placement)


def _cpu_slots(base: Fitted) -> int:
    entries = sum(field.size for field in jax.tree.leaves(base.checked_plan()))
    most = _OTHER_ROWS if base.missed.any() else _EXACT_ROWS
    return int(np.clip(_BATCH_ENTRIES // entries, 1, most))


def _require_room(job: ChunkFitter, count: int) -> None:
    each = sum(leaf.size for leaf in jax.tree.leaves(job.shapes))
    each += 2 * job.base.layout.strikes.size * (job.valuer is None)
    if count > MAX_SCENARIOS or count * each > MAX_SCENARIO_ENTRIES:
        raise InputError(
            f"{count:,} scenarios of {each:,} numbers each are over the limit of "
            f"{MAX_SCENARIOS:,} scenarios or {MAX_SCENARIO_ENTRIES:,} numbers: take them in "
            "parts, or give a value that keeps less"
        )


def run_scenarios(
    calibration: Calibration,
    count: int,
    shocks: Callable[[slice], Shocked],
    value: Callable[[Surface], Any] | None,
    hold: Hold,
    years: float,
    chunk_size: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> Scenarios:
    """Run `calibrate_scenarios` on checked arguments.

    `shocks` returns the rows of one chunk, so that they need never be held all at once.
    """
    base = replace(calibration.fitted)  # a copy without its caches
    devices = len(devices_for(chunk_size))
    # One more thread keeps the cores, or the accelerators, busy while another waits for Python.
    threads = 1 + (1 if devices else local_threads())
    usual = _cpu_slots(base) * (devices * _ACCELERATOR_FACTOR or 1)
    size = min(chunk_size or usual, max(-(-count // threads), devices))
    model, sticky = calibration.fitted.model, fitted_hold(hold)
    if value and years:
        value = ValueLater(value, years, sticky, live_spot(model.curves()) / model.spot)
    valuer = value and Valuer(value, model)
    shortcuts = Shortcuts.of(calibration.fitted, count)
    job = ChunkFitter(base, calibration.kept, valuer, sticky, size, shortcuts, chunk_size)
    _require_room(job, count)

    reuse_freed_memory()
    record, done = blank_record(count, job.shapes), 0
    scenarios = Scenarios(
        record, not base.missed.any(), value is None, replace(calibration.fitted.model)
    )
    tasks = (
        Task(first, with_dynamics(calibration, shocks(slice(first, first + size)), hold, years))
        for first in range(0, count, size)
    )
    try:
        with (
            progress_bar("Scenarios", count, progress) as show,
            finished_tasks(job, partial(next, tasks, None), client, threads) as finished,
        ):
            for first, future in finished:
                record.take(first, part := future.result())
                show(done := done + len(part.status), count)
    except BaseException as error:
        error.scenarios = scenarios  # type: ignore[attr-defined]
        error.add_note(f"Its attribute `scenarios` holds the {done} that were finished.")
        raise
    return scenarios


def _checked_vols(vols: Numbers | None, quoted: Floats) -> Floats:
    is_ready = isinstance(vols, np.ndarray) and vols.dtype == np.float64  # and may be huge
    array = (
        quoted[None] if vols is None else np.asarray(vols) if is_ready else as_floats("vols", vols)
    )
    if array.ndim != 2 or array.shape[1] != len(quoted):
        raise InputError(
            f"vols has shape {array.shape}: it must be [scenario, quote], with a column for each "
            f"of the {len(quoted)} rows of fit.table()"
        )
    return array


def calibrate_scenarios(
    fit: Fit,
    vols: Numbers | None,
    value: Callable[[Surface], Any] | None = None,
    *,
    spot_shocks: Numbers = 0.0,
    rate_shocks: Numbers = 0.0,
    hold: HoldArgument = "strike",
    days: float = 0,
    chunk_size: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> Scenarios:
    """Recalibrate a fit under each of many shocks, and optionally value every surface.

    Each calibration starts from `fit` and uses its settings. A scenario that is bad or has no exact
    fit says so in its status, and affects no other. If the run is stopped, as by Ctrl-C, the
    exception's attribute `scenarios` holds what was finished.

    It cannot be traced. Under `jit`, use `jax.vmap` on `fit.recalibrate`.

    Args:
        fit: The base fit, from `calibrate`.
        vols: The shocked vols as decimals, [scenario, quote], with the quotes in the order of
            `fit.table()`. `shocked_vols` makes such an array. None keeps the fit's quoted vols.
            Bids and asks move with their vol.
        value: A JAX function from a `Surface` to a number, an array or a pytree of them. Without
            one, the result stores the surfaces.
        spot_shocks: The spot's relative move, as one number or one for each scenario: -0.1 is a
            fall of 10%. The forwards follow it.
        rate_shocks: The amount added to every zero rate, as one number or one for each scenario:
            0.01 is 100 bp. The forwards follow it.
        hold: Whether each vol keeps its `"strike"` or its `"moneyness"` as the forwards move. It
            may also be a skew-stickiness ratio or `"dupire"`, as in `market_greeks`.
        days: The calendar days that pass in every scenario. This needs a `value`, whose maturities
            still count from today. What expires meanwhile is settled at the scenario's spot.
        chunk_size: The most scenarios in one task. It moves no vol by as much as 1e-8. At 4,096 or
            more for each device, scenarios run on any GPUs or TPUs. See docs/clusters.md.
        client: A Dask `distributed.Client`, to run on its cluster instead of this machine.
        progress: Whether to show a progress bar, if standard error is a terminal.

    Returns:
        Each scenario's values, status and errors.
    """
    quote_set = (calibration := calibration_of(fit)).market.quote_set
    if is_traced(vols, spot_shocks, rate_shocks) or is_staging():
        raise InputError("calibrate_scenarios cannot be traced: use jax.vmap on fit.recalibrate")
    if not (value is None or callable(value)):
        raise InputError("value must be a function from a Surface to numbers")
    held = checked_hold(hold, calibration.fitted.model.maturities, finite_moves=True)
    if (years := checked_years(days)) and value is None:
        raise InputError("days needs a value, since the surfaces that are kept are of today")
    if chunk_size is not None:
        chunk_size = checked_count("chunk_size", chunk_size, 1, MAX_SCENARIOS)
    given = (
        _checked_vols(vols, quote_set.vol),
        one_a_scenario("spot_shocks", spot_shocks),
        one_a_scenario("rate_shocks", rate_shocks),
    )
    lengths = [len(field) for field in given]
    count = max(lengths)
    if not set(lengths) <= {1, count}:
        raise InputError(
            "vols, spot_shocks and rate_shocks have {}, {} and {} scenarios: give each the same "
            "number, or just one".format(*lengths)
        )
    fields = [np.broadcast_to(field, (count, *field.shape[1:])) for field in given]

    def shocks(rows: slice) -> Shocked:
        return Shocked(*(field[rows] for field in fields))

    return run_scenarios(
        calibration, count, shocks, value, held, years, chunk_size, client, progress
    )
