"""Time whole processes, in units of one that only imports JAX and pandas.

    python experiments/startup.py [TABLE.csv ...] [--cboe quotedata.csv]

Each job runs on an empty cache and then again. The tables follow XLF, on the cache that it left.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
from timing import in_own_process

import elvg_jax as elvg

XLF = Path(str(files("elvg_jax"))) / "data" / "xlf_2014-03-25.csv"
SCRIPT = Path(__file__).with_name("first_script.py")
EMPTY, AFTER = "Empty cache", "After"

Timing = tuple[str, str, float]  # the work, the state of the cache, and seconds


def run(cache: Path, *arguments: object) -> tuple[float, float, str]:
    """When Python started and ended, and what it printed."""
    variables = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    # Imports with no bytecode are slow, which would flatter every ratio.
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    command, variables["ELVG_CACHE_DIR"] = [sys.executable, *map(str, arguments)], str(cache)
    start = time.time()
    done = subprocess.run(command, env=variables, check=True, capture_output=True, text=True)
    return start, time.time(), done.stdout


def timed(work: str, state: str, cache: Path, *arguments: object) -> Timing:
    start, end, _ = run(cache, *arguments)
    return work, state, end - start


def script_timings(cache: Path, tables: Sequence[Path]) -> Iterator[Timing]:
    for table, state in [(XLF, EMPTY), (XLF, AFTER), *((table, AFTER) for table in tables)]:
        start, end, printed = run(cache, SCRIPT, table)
        name = "XLF" if table == XLF else f"{table.stem}, after XLF alone"
        yield f"first_script.py on {name}: first price", state, float(printed.split()[0]) - start
        yield f"first_script.py on {name}: whole", state, end - start


def demo_timings(cache: Path) -> Iterator[Timing]:
    for state in (EMPTY, AFTER):
        arguments = "calibrate", XLF, "--out", cache.with_suffix(".json")
        yield timed("elvg calibrate on XLF", state, cache, "-m", "elvg_jax", *arguments)


def derivative_timings(cache: Path, table: Path) -> Iterator[Timing]:
    """The package's programs are on disk, but each process compiles the caller's own `jit`."""
    for name in ("value_and_grad", "hessian"):
        work = f"jit({name}) through recalibrate on {table.stem}"
        yield timed(work, AFTER, cache, SCRIPT.with_name("first_derivative.py"), table, name)


def write_positions(path: Path, chain: Path, count: int) -> None:
    """Half of them are on quoted maturities."""
    random, expiries = np.random.default_rng(count), elvg.read_quotes(chain).expiries()
    chosen = expiries.iloc[random.integers(len(expiries), size=count)]
    positions = {
        "maturity": chosen.maturity * random.choice([1, 0.9], count),
        "strike": (chosen.forward * np.exp(0.05 * random.normal(size=count))).round(),
        "type": random.choice(["call", "put"], count),
        "quantity": random.integers(1, 100, count),
    }
    pd.DataFrame(positions).to_csv(path, index=False)


def chain_timings(cache: Path, chain: Path) -> Iterator[Timing]:
    command, positions = ("-m", "elvg_jax"), cache.with_suffix(".csv")
    for state, count in [(EMPTY, 20), (AFTER, 300)]:
        write_positions(positions, chain, count)
        work = "elvg greeks on the chain, with other positions"
        yield timed(work, state, cache, *command, "greeks", chain, positions)
    report = *command, "calibrate", chain, "--report", cache.with_suffix(".html")
    run(cache, *report)
    yield timed("elvg calibrate --report on the chain", AFTER, cache, *report)


def exotics_timings(cache: Path) -> Iterator[Timing]:
    """The manual's book of five kinds, on its made-up chain."""
    files, command = cache.with_suffix(".files"), ("-m", "elvg_jax")
    run(cache.with_suffix(".demo"), *command, "demo", "--files", files)
    for state in (EMPTY, AFTER):
        arguments = "greeks", files / "chain.csv", files / "exotics.csv"
        yield timed("elvg greeks on exotics.csv", state, cache, *command, *arguments)


def write_year(folder: Path) -> tuple[Path, Path]:
    """253 days of surfaces with 20 expiries on New York's calendar, and 1,000 vanillas."""
    import exchange_calendars

    import elvg_jax as elvg

    random, (history, book) = np.random.default_rng(0), (folder / "days", folder / "book.csv")
    history.mkdir(parents=True)
    days = exchange_calendars.get_calendar("XNYS").sessions_in_range("2023-01-03", "2024-01-05")
    maturity = np.repeat(np.geomspace(7, 730, 20).round() / 365, 21)
    z, spot, level = np.tile(np.linspace(-3, 2, 21), 20), 100.0, 0.2
    for day, move in zip(days, 0.01 * random.normal(size=len(days)), strict=True):
        spot, level = spot * np.exp(move), level * np.exp(-2 * move)
        strike, vol = spot * np.exp(level * z * np.sqrt(maturity)), level * (1 - 0.07 * z)
        quotes = elvg.Quotes.from_vols(maturity, strike, vol, spot, 0.04, date=day.date())
        elvg.calibrate(quotes, calendar="XNYS").surface.save(history / f"{day:%Y-%m-%d}.json")
    terms = {"days": random.integers(5, 700, 1000), "strike": spot * random.uniform(0.8, 1.2, 1000)}
    sides = {"type": random.choice(["call", "put"], 1000), "units": random.integers(-99, 99, 1000)}
    pd.DataFrame(terms | sides).to_csv(book, index=False)
    return history, book


def var_timings(cache: Path) -> Iterator[Timing]:
    files = in_own_process(write_year, cache.with_suffix(".files"))
    for state in (EMPTY, AFTER):
        yield timed("elvg var on a year", state, cache, "-m", "elvg_jax", "var", *files)


def startup_table(tables: Sequence[Path], chain: Path | None, rounds: int) -> str:
    """Each figure is over the imports that ran just before and after it, and then a median."""
    ratios: dict[tuple[str, str], list[float]] = defaultdict(list)
    units = []
    for count in range(rounds):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)

            def time_imports(folder: Path = folder) -> None:
                units.append(timed("imports", AFTER, folder, "-c", "import jax, pandas")[2])

            run(folder, "-c", "import jax, pandas")  # this leaves their bytecode
            time_imports()
            for job in (
                script_timings(folder / "script", tables),
                # These take the longest, so once is enough.
                () if count else derivative_timings(folder / "script", [*tables, XLF][0]),
                () if count else exotics_timings(folder / "exotics"),
                () if count else var_timings(folder / "var"),
                demo_timings(folder / "demo"),
                chain_timings(folder / "chain", chain) if chain else (),
            ):
                for work, state, seconds in job:
                    time_imports()
                    ratios[work, state].append(seconds / statistics.mean(units[-2:]))
    table = pd.Series(ratios).map(statistics.median).unstack(sort=False)[[EMPTY, AFTER]]
    unit = f'Whole processes, in units of python -c "import jax, pandas", {np.median(units):.2f} s:'
    return f"{unit}\n{table.to_string(float_format='{:.2f}'.format, na_rep='')}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", type=Path, help="more tables of vols")
    parser.add_argument("--cboe", type=Path, help="a full chain of prices")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    print(startup_table(arguments.tables, arguments.cboe, arguments.rounds))


if __name__ == "__main__":
    main()
