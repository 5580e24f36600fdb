"""Redo the figures and both performance tables of Carr and Itkin's paper.

    python experiments/paper.py [--balaraman TABLE.csv] [--out FOLDER]

The interpolation tests and XLF always run. Balaraman's table does not come with the project: it
can be in any layout that `read_quotes` takes, with its spot and rate.
"""

import argparse
import sys
import time
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import paper_figures

import elvg_jax as elvg
from elvg_jax._files import write_atomically

Result = TypeVar("Result")


class Experiment(NamedTuple):
    """The paper's settings, and its own figures for each maturity, from Matlab's fsolve."""

    name: str
    wing_slopes: tuple[float, float]
    seconds: list[float]
    steps: list[int]
    evaluations: list[int]


XLF = Experiment(
    "XLF",
    (-0.1, 0.1),
    [0.86, 2.83, 1.43, 0.64, 0.90, 2.98, 6.60, 149.67],
    [97, 97, 95, 48, 37, 82, 106, 56],
    [1202, 1808, 1200, 433, 470, 1523, 3017, 1317],
)
BALARAMAN = Experiment(
    "Balaraman",
    (-0.3, 0.1),
    [1.09, 0.56, 2.32, 1.70, 0.10, 2.35, 2.40, 2.25, 1.51, 2.30, 0.07, 72.80],
    [99, 40, 94, 97, 15, 111, 111, 131, 95, 98, 13, 74],
    [1604, 377, 1615, 1186, 64, 1600, 1584, 1604, 1072, 1603, 46, 795],
)


def xlf_quotes() -> elvg.Quotes:
    with resources.as_file(resources.files("elvg_jax") / "data" / "xlf_2014-03-25.csv") as path:
        return elvg.read_quotes(path)


def balaraman_quotes(path: Path) -> elvg.Quotes:
    """The first twelve maturities, which the paper uses."""
    quotes, count = elvg.read_quotes(path), len(BALARAMAN.steps)
    book, (spot, maturities, forwards, discounts) = quotes._market.quote_set, quotes._market.curves
    if len(maturities) < count:
        raise elvg.InputError(
            f"{path} has {len(maturities)} maturities, and the paper uses {count}"
        )
    rates = -np.log(discounts) / maturities
    dividends = rates - np.log(forwards / spot) / maturities
    term, strike, vol = (
        field[book.maturity_index < count] for field in (book.maturity_index, book.strike, book.vol)
    )
    return elvg.Quotes.from_vols(maturities[term], strike, vol, spot, rates[term], dividends[term])


def warm(job: Callable[[], Result]) -> tuple[Result, float]:
    """The result and seconds of a second run, since the first one compiles."""
    job()
    start = time.perf_counter()
    return job(), time.perf_counter() - start


def columns_of(summary: pd.DataFrame) -> pd.DataFrame:
    names = {"seconds": "s", "steps": "steps", "evaluations": "evals", "rms_error": "RMS bp"}
    summary = summary.assign(rms_error=1e4 * summary.rms_error)
    return summary.filter(names).rename(columns=names)


def performance_table(
    experiment: Experiment, summaries: dict[str, pd.DataFrame], default_seconds: float
) -> pd.DataFrame:
    printed = dict(zip(("s", "steps", "evals"), experiment[2:], strict=True))
    groups = {name: columns_of(summary) for name, summary in summaries.items()}
    table = pd.concat({"printed": pd.DataFrame(printed), **groups}, axis=1)
    terms = summaries["default"]
    total = table.sum()
    for name, group in groups.items():
        total[name, "RMS bp"] = np.sqrt(np.average(group["RMS bp"] ** 2, weights=terms.quotes))
    table.loc[len(table)] = total
    # The default fits all maturities in one compiled program, so it has only a total time.
    table.insert(table.shape[1] - 2, ("default", "s"), [np.nan] * len(terms) + [default_seconds])
    table.insert(0, ("", "strikes"), [*terms.quotes, terms.quotes.sum()])
    return table.set_axis([*terms.maturity.map("{:.4f}".format), "all"]).rename_axis("T")


def as_text(table: pd.DataFrame) -> str:
    formats = {"s": "{:.3f}", "RMS bp": "{:.2f}"}
    formatters = {name: formats.get(name[1], "{:.0f}").format for name in table}
    return table.to_string(formatters=formatters, na_rep="")


def run(experiment: Experiment, quotes: elvg.Quotes, folder: Path) -> None:
    slopes = experiment.wing_slopes
    published, _ = warm(lambda: elvg.paper.calibrate(quotes, slopes))
    algorithm_1, _ = warm(lambda: elvg.paper.calibrate(quotes, slopes, solver="least_squares"))
    default, seconds = warm(lambda: elvg.calibrate(quotes))
    fits = {"finSystem": published, "Algorithm 1": algorithm_1, "default": default}
    table = performance_table(experiment, {n: fit.summary() for n, fit in fits.items()}, seconds)

    print(f"\n{experiment.name}, with wing slopes {slopes} for the paper's two solvers\n")
    print(as_text(table))
    forms = published.summary()[["full", "small_slope", "small_z"]].sum()
    print(f"\nIntervals by form: {', '.join(f'{n} {count}' for n, count in forms.items())}.")
    for note in published.notes:
        print(note)
    stem = experiment.name.lower()
    flat = table.set_axis([" ".join(name).strip() for name in table], axis=1)
    write_atomically(folder / f"{stem}_performance.csv", flat.to_csv())
    for name, figure in paper_figures.of_fits(experiment.name, published, default).items():
        figure.savefig(folder / f"{stem}_{name}.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--balaraman", type=Path, help="Balaraman's table of vols")
    parser.add_argument("--out", type=Path, default=Path("paper_results"), help="a folder")
    arguments = parser.parse_args()
    started, jobs = time.perf_counter(), [(XLF, xlf_quotes())]
    if arguments.balaraman is not None:
        jobs.append((BALARAMAN, balaraman_quotes(arguments.balaraman)))

    arguments.out.mkdir(parents=True, exist_ok=True)
    paper_figures.interpolation_tests().savefig(arguments.out / "interpolation.png")
    print("Compiling takes about a minute. 'printed' are the paper's own times, on its machine.")
    for experiment, quotes in jobs:
        run(experiment, quotes, arguments.out)
    if arguments.balaraman is None:
        print("\nThe second experiment needs --balaraman TABLE.csv.")
    print(f"\nFigures and tables are in {arguments.out}. {time.perf_counter() - started:.0f} s.")


if __name__ == "__main__":
    try:
        main()
    except (elvg.InputError, OSError) as error:
        sys.exit(f"paper.py: {error}")
