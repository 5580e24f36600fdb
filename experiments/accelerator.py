"""Run the main jobs on JAX's default device and on the CPU alone, compare them, and time both.

    python experiments/accelerator.py [TABLE.csv] [--scenarios 10000]

The table must have an exact fit. Without one, it is a made-up table of 100 vols. Where the only
device is a CPU, that is sent the programs that an accelerator would get.
"""

import argparse
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from scenarios import option_book, random_shocks
from timing import in_own_process, median_seconds

import elvg_jax as elvg
from elvg_jax.risk.scenarios import _lockstep
from elvg_jax.runtime import _devices

XLF = Path(elvg.__file__).parent / "data" / "xlf_2014-03-25.csv"
CLOSEST_FITS, COUNTED = 64, 32
TOLERANCE = 1e-7  # as a share of a job's largest result


def exact_fit(table: Path | None) -> elvg.Fit:
    if table:
        return elvg.calibrate(elvg.read_quotes(table))
    maturity, z = np.repeat(np.geomspace(0.1, 5, 10), 10), np.linspace(-0.2, 0.2, 10)
    log_k = np.tile(z, 10)
    vol = 0.2 - 0.1 * log_k / (1 + maturity)
    return elvg.calibrate(elvg.Quotes.from_vols(maturity, 100 * np.exp(log_k), vol, 100, 0.03))


def scenario_values(
    fit: elvg.Fit, count: int, chunk_size: int | None = None, valued: bool = True
) -> np.ndarray:
    vols, value = random_shocks(fit, count), option_book(fit) if valued else None
    return elvg.calibrate_scenarios(fit, vols, value, chunk_size=chunk_size, progress=False).values


def jobs(table: Path | None, scenarios: int) -> dict[str, Callable[[], np.ndarray]]:
    quotes, exact = elvg.read_quotes(XLF), exact_fit(table)
    fit = elvg.calibrate(quotes)
    return {
        "The demo's fit": lambda: elvg.calibrate(quotes).table().model_vol.to_numpy(),
        "Its quote Greeks": lambda: elvg.quote_greeks(fit, option_book(fit)).sensitivity.to_numpy(),
        f"{CLOSEST_FITS} of its scenarios": partial(scenario_values, fit, CLOSEST_FITS),
        f"{scenarios:,} exact scenarios": partial(scenario_values, exact, scenarios),
        "The same on the device": partial(scenario_values, exact, scenarios, scenarios),
        "Their fits alone, likewise": partial(scenario_values, exact, scenarios, scenarios, False),
    }


def measured(table: Path | None, scenarios: int) -> Iterator[tuple[str, np.ndarray, float]]:
    """Each job's name, its results, which also compiles it, and then its seconds."""
    for name, job in jobs(table, scenarios).items():
        yield name, job(), median_seconds({name: job}, 1, 1.0)[name]


def on_the_cpu_alone(table: Path | None, scenarios: int) -> dict[str, tuple[np.ndarray, float]]:
    jax.config.update("jax_platforms", "cpu")
    return {name: (found, seconds) for name, found, seconds in measured(table, scenarios)}


def dependent_steps(fit: elvg.Fit) -> int:
    """The turns of all compiled loops in one batch of scenarios. Each waits for the one before."""
    turns = [0]

    def count() -> None:
        turns[0] += 1

    def counting(loop: Callable, place: int) -> Callable:
        def run(*arguments: Callable, **options: object) -> object:
            def body(*state: object) -> object:
                if options.get("unroll") is not True:
                    jax.debug.callback(count)
                return arguments[place](*state)

            return loop(*arguments[:place], body, *arguments[place + 1 :], **options)

        return run

    _devices.LEAST_ROWS = 1
    vols, bodies = random_shocks(fit, 2 * COUNTED), {"scan": 0, "while_loop": 1, "fori_loop": 2}
    loops = {name: counting(getattr(jax.lax, name), place) for name, place in bodies.items()}
    scenarios = partial(elvg.calibrate_scenarios, fit, vols, chunk_size=COUNTED, progress=False)
    scenarios()  # so that no program that is kept on disk is compiled with the counter
    jax.clear_caches()
    with mock.patch.multiple(jax.lax, **loops):
        scenarios()
        jax.effects_barrier()
    jax.clear_caches()
    return turns[0] // 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", nargs="?", type=Path, help="a file of quotes")
    parser.add_argument("--scenarios", type=int, default=10_000)
    parser.add_argument("--steps", action="store_true", help="also count the dependent steps")
    arguments = parser.parse_args()
    given = arguments.table, arguments.scenarios
    on_cpu, device = in_own_process(on_the_cpu_alone, *given), jax.local_devices()[0]
    print(f"{device.device_kind}, beside {os.cpu_count()} CPU cores. JAX {jax.__version__}.")
    if device.platform == "cpu":
        print("There is no accelerator, so its programs run on the CPU: their times say nothing.")
        _devices.accelerators = lambda: (device,)
    _devices.LEAST_ROWS = min(_devices.LEAST_ROWS, arguments.scenarios // jax.local_device_count())

    print(f"\n{'Work':28} {'CPU ms':>10} {'Beside ms':>10} {'Ratio':>7} {'Difference':>11}")
    differences = []
    for name, found, seconds in measured(*given):
        expected, cpu_seconds = on_cpu[name]
        differences.append(np.abs(found - expected).max() / np.abs(expected).max())
        times = f"{1e3 * cpu_seconds:10.1f} {1e3 * seconds:10.1f} {cpu_seconds / seconds:7.2f}"
        print(f"{name:28} {times} {differences[-1]:11.1e}", flush=True)
    if arguments.steps:
        fit = exact_fit(arguments.table)
        print(f"\nDependent steps in the fits of {COUNTED} scenarios:")
        for name, least in {"in lockstep": 0, "by the general search": np.inf}.items():
            with mock.patch.object(_lockstep, "LEAST_SCENARIOS", least):
                print(f"  {name}: {dependent_steps(fit):,}")
    if not np.max(differences) < TOLERANCE:
        raise SystemExit(f"The device's answers differ from the CPU's by over {TOLERANCE:g}.")


if __name__ == "__main__":
    main()
