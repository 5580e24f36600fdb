"""Plot how the time of a calibration grows with the strikes and with the maturities.

It also prints how that of a book's risk grows with its positions and with the scenarios.

python experiments/scaling.py [--out scaling.png]
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from chains import made_up_chain
from scenarios import option_book, random_shocks
from timing import median_seconds

import elvg_jax as elvg

FACTORS = (1, 2, 5, 10)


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


def risk_growth() -> dict[str, float]:
    """The time of 10,000, over that of 1,000."""
    fit, random = elvg.calibrate(table_quotes(10, 10)), np.random.default_rng(0)

    def positions(count: int) -> Callable[[], object]:
        strikes, years = random.uniform([[80], [0.1]], [[120], [5]], (2, count))
        return lambda: elvg.quote_greeks(fit, lambda s: s.price(strikes, years).sum())

    def scenarios(count: int) -> Callable[[], object]:
        shocked = fit, random_shocks(fit, count), option_book(fit)
        return partial(elvg.calibrate_scenarios, *shocked, progress=False)

    growth = {}
    for make in (positions, scenarios):
        make(1000)()  # this compiles
        few, many = median_seconds({"few": make(1000), "many": make(10_000)}, 3).values()
        growth[make.__name__] = many / few
    return growth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("scaling.png"))
    out = parser.parse_args().out
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    for own, (axis, grown) in zip(axes, [(1, "strikes"), (0, "maturities")], strict=True):
        for name, (make, method, usual) in CASES.items():
            sizes = {f: np.multiply(usual, np.where(np.arange(2) == axis, f, 1)) for f in FACTORS}
            jobs = {f: partial(elvg.calibrate, make(*size), method) for f, size in sizes.items()}
            median_seconds(jobs, 1)  # this compiles
            milliseconds = 1e3 * np.array(list(median_seconds(jobs, 7).values()))
            print(f"{name}, more {grown}: {milliseconds.round(1)} ms", flush=True)
            own.loglog(FACTORS, milliseconds / milliseconds[0], "o-", label=name)
        own.loglog(FACTORS, FACTORS, "k:", label="Linear")
        own.set_xticks(FACTORS, map(str, FACTORS))
        own.set_yticks([*FACTORS, 20], map(str, [*FACTORS, 20]))
        own.minorticks_off()
        own.set_xlabel(f"Times the usual {grown}")
    axes[0].set_ylabel("Times the usual time")
    axes[0].legend(title="Maturities × strikes", frameon=False)
    figure.savefig(out, dpi=90)
    print(f"Saved {out}")
    for name, ratio in risk_growth().items():
        print(f"Ten times the {name}: {ratio:.1f} times the time")


if __name__ == "__main__":
    main()
