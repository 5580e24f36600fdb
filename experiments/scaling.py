"""Plot how the time of a calibration grows with the strikes and with the maturities.

python experiments/scaling.py [--out scaling.png]
"""

import argparse
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from chains import made_up_chain
from timing import median_seconds

import elvg_jax as elvg

FACTORS = (1, 2, 5, 10)


def table_quotes(maturities: int, strikes: int) -> elvg.Quotes:
    """A skewed smile on a grid, as in the published tables."""
    years, log_k = np.meshgrid(np.linspace(0.25, 5, maturities), np.linspace(-0.3, 0.3, strikes))
    vols = 0.2 - 0.1 * log_k / (1 + years) + 0.1 * log_k**2 / (1 + years)
    return elvg.Quotes.from_vols(years, 100 * np.exp(log_k), vols, 100.0, 0.02)


def chain_quotes(maturities: int, strikes: int) -> elvg.Quotes:
    return elvg.read_quotes(made_up_chain(maturities, strikes))


# How the quotes are made, the method, and the usual maturities and strikes.
CASES = {
    "Exact, from 10 × 10": (table_quotes, "exact", (10, 10)),
    "Closest, from 10 × 10": (table_quotes, "smooth", (10, 10)),
    "Inside spreads, from 20 × 150": (chain_quotes, "auto", (20, 150)),
}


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


if __name__ == "__main__":
    main()
