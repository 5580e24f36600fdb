"""The time and memory of many scenarios with a value, as their number grows.

python experiments/scenarios.py TABLE.csv [COUNT ...]
"""

import argparse
import time
from collections.abc import Callable

import jax
import numpy as np
from timing import peak_gigabytes

import elvg_jax as elvg


def random_shocks(fit: elvg.Fit, count: int) -> np.ndarray:
    """About the size of a day's moves in an index's vols."""
    parallel, skew, term = np.random.default_rng(0).uniform(-1, 1, (3, count))
    return elvg.shocked_vols(
        fit, parallel=0.005 + 0.015 * parallel, skew=0.002 * skew, term=0.003 * term
    )


def option_book(fit: elvg.Fit) -> Callable[[elvg.Surface], jax.Array]:
    """A hundred options on the quoted maturities."""
    random = np.random.default_rng(0)
    strikes = float(fit.surface.spot) * np.exp(0.1 * random.normal(size=100))
    maturities = random.choice(np.asarray(fit.surface.maturities), 100)
    quantities = random.normal(size=100)
    return lambda surface: surface.price(strikes, maturities) @ quantities


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", help="a file of quotes")
    parser.add_argument("counts", nargs="*", type=int, default=[10_000, 100_000])
    arguments = parser.parse_args()
    fit = elvg.calibrate(elvg.read_quotes(arguments.table))
    value = option_book(fit)
    elvg.calibrate_scenarios(fit, random_shocks(fit, 1000), value)  # this compiles
    for count in sorted(arguments.counts):
        vols, start = random_shocks(fit, count), time.perf_counter()
        found = elvg.calibrate_scenarios(fit, vols, value)
        each = 1e3 * (time.perf_counter() - start) / count
        print(f"{found}: {each:.2f} ms each, {peak_gigabytes():.2f} GB at the peak")


if __name__ == "__main__":
    main()
