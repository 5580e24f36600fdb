"""Plot how the time of a calibration grows with the strikes and with the maturities.

It also prints the time and memory that ten times the work takes, there and in a book's risk.

python experiments/scaling.py [--out scaling.png]
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeAlias

import jax
import matplotlib.pyplot as plt
import numpy as np
from chains import made_up_chain
from scenarios import option_book, random_shocks
from timing import in_own_process, median_seconds, peak_gigabytes

import elvg_jax as elvg

Job: TypeAlias = Callable[[], object]

FACTORS = (1, 2, 5, 10)
GROWN = ("strikes", "maturities")


def table_quotes(maturities: int, strikes: int, spread: float = 0.0) -> elvg.Quotes:
    """A skewed smile on a grid, whose width goes with this power of the maturity."""
    years, log_k = np.meshgrid(np.linspace(0.25, 5, maturities), np.linspace(-0.3, 0.3, strikes))
    log_k *= years**spread
    vols = 0.2 - 0.1 * log_k / (1 + years) + 0.1 * log_k**2 / (1 + years)
    return elvg.Quotes.from_vols(years, 100 * np.exp(log_k), vols, 100.0, 0.02)


def chain_quotes(maturities: int, strikes: int) -> elvg.Quotes:
    return elvg.read_quotes(made_up_chain(maturities, strikes))


# How the quotes are made, the method, and the usual maturities and strikes.
CASES = {
    "Exact, from 10 × 10": (table_quotes, "exact", (10, 10)),
    "Exact, own strikes, from 10 × 10": (partial(table_quotes, spread=0.5), "exact", (10, 10)),
    "Closest, from 10 × 10": (table_quotes, "smooth", (10, 10)),
    "Inside spreads, from 20 × 150": (chain_quotes, "auto", (20, 150)),
}


def calibration(case: str, grown: str, factor: int) -> Job:
    make, method, (maturities, strikes) = CASES[case]
    size = (maturities, factor * strikes) if grown == "strikes" else (factor * maturities, strikes)
    return partial(elvg.calibrate, make(*size), method)


def own_strikes(maturities: int) -> elvg.Fit:
    return elvg.calibrate(table_quotes(maturities, 10, spread=0.5), "exact")


def first_price(factor: int) -> Job:
    """A copy of a surface solves its maturities again."""
    surface = own_strikes(10 * factor).surface
    return lambda: float(jax.tree.map(np.asarray, surface).price(100.0, 5.0))


def quote_greeks(fit: elvg.Fit, positions: int) -> Job:
    strikes, years = np.random.default_rng(0).uniform([[80], [0.1]], [[120], [5]], (2, positions))
    return partial(elvg.quote_greeks, fit, lambda surface: surface.price(strikes, years).sum())


def scenarios(factor: int) -> Job:
    fit = own_strikes(10)
    shocked = fit, random_shocks(fit, 1000 * factor), option_book(fit)
    return partial(elvg.calibrate_scenarios, *shocked, progress=False)


FITS = {f"{case}: {grown}": partial(calibration, case, grown) for grown in GROWN for case in CASES}
WORK: dict[str, Callable[[int], Job]] = {
    **FITS,
    "A first price, own strikes, from 10: maturities": first_price,
    "Quote Greeks, own strikes, from 10: maturities": lambda factor: quote_greeks(
        own_strikes(10 * factor), 100
    ),
    "Quote Greeks, from 1,000: positions": lambda factor: quote_greeks(
        own_strikes(10), 1000 * factor
    ),
    "With a value, from 1,000: scenarios": scenarios,
}


def seconds(make: Callable[[int], Job], factors: tuple[int, ...]) -> np.ndarray:
    jobs = {str(factor): make(factor) for factor in factors}
    median_seconds(jobs, 1)  # this compiles
    return np.array(list(median_seconds(jobs, 5, 0.2).values()))


def megabytes(name: str, factor: int) -> float:
    """What the work adds to a new process, once its programs are on disk."""
    jax.devices()
    before = peak_gigabytes()
    WORK[name](factor)()
    return 1e3 * (peak_gigabytes() - before)


def plot(timed: dict[str, np.ndarray], out: Path) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    for panel, grown in zip(axes, GROWN, strict=True):
        for case in CASES:
            times = timed[f"{case}: {grown}"]
            panel.loglog(FACTORS, times / times[0], "o-", label=case)
        panel.loglog(FACTORS, FACTORS, "k:", label="Linear")
        panel.set_xticks(FACTORS, map(str, FACTORS))
        panel.set_yticks([*FACTORS, 20], map(str, [*FACTORS, 20]))
        panel.minorticks_off()
        panel.set_xlabel(f"Times the usual {grown}")
    axes[0].set_ylabel("Times the usual time")
    axes[0].legend(title="Maturities × strikes", frameon=False)
    figure.savefig(out, dpi=90)
    print(f"Saved {out}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("scaling.png"))
    out = parser.parse_args().out
    timed = {name: seconds(WORK[name], FACTORS if name in FITS else (1, 10)) for name in WORK}
    plot(timed, out)
    print(f"{'Ten times as many':48} {'ms':>17} {'Ratio':>6} {'MB':>17} {'Ratio':>6}")
    for name, times in timed.items():
        costs = 1e3 * times[[0, -1]], [in_own_process(megabytes, name, f) for f in (1, 10)]
        cells = (f"{few:8.1f} {many:8.1f} {many / few:6.1f}" for few, many in costs)
        print(f"{name:48}", *cells, flush=True)


if __name__ == "__main__":
    main()
