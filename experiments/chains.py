"""Measure the fit inside bids and asks, and draw its densities.

    python experiments/chains.py [CHAIN ...]

Each chain must calibrate with no options. Made-up chains of growing size always run.
"""

import argparse
import dataclasses
import tempfile
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import splines
from scipy.special import ndtr
from timing import in_own_process, peak_gigabytes

import elvg_jax as elvg
from elvg_jax.market._quote_set import only_quotes

SIZES = [(12, 40), (12, 400), (120, 400), (120, 4000)]  # maturities, strikes
DEVIATIONS = np.linspace(-3, 3, 601)


def inside(surface: elvg.Surface, table: pd.DataFrame) -> np.ndarray:
    prices = np.asarray(surface.price(table.strike, table.maturity, table.call))
    return ((table.bid <= prices) & (prices <= table.ask)).to_numpy()


def only(quotes: elvg.Quotes, kept: np.ndarray, **changes: object) -> elvg.Quotes:
    """The forwards stay those of the whole chain. `changes` are to other fields of its market."""
    market = quotes._market
    quote_set, curves = only_quotes(market.quote_set, market.curves, kept)
    indices, origin = np.unique(market.quote_set.maturity_index[kept]), market.origin
    origin = origin._replace(
        expiries=tuple(origin.expiries[index] for index in indices),
        forward_sources=tuple(origin.forward_sources[index] for index in indices),
    )
    rest = dataclasses.replace(market, quote_set=quote_set, curves=curves, origin=origin, **changes)
    return elvg.Quotes(rest)


def fitted_on(quotes: elvg.Quotes, kept: np.ndarray) -> elvg.Surface:
    return elvg.calibrate(only(quotes, kept)).surface


def vol_spreads(quotes: elvg.Quotes) -> pd.DataFrame:
    """The cleaned quotes, as the splines take them."""
    market = quotes._market
    book, forward = market.quote_set, market.curves.forwards[market.quote_set.maturity_index]
    columns = {"maturity": market.quote_maturities, "strike": book.strike, "forward": forward}
    return pd.DataFrame(columns | {"bid_vol": book.bid_vol, "ask_vol": book.ask_vol})


def misses(table: pd.DataFrame, vols: np.ndarray) -> int:
    return int(np.sum(~((table.bid_vol <= vols) & (vols <= table.ask_vol))))


def left_out_misses(quotes: elvg.Quotes) -> tuple[int, int]:
    """Ours and the splines', over each expiry's odd strikes from its even ones and the reverse."""
    table, ours, theirs = vol_spreads(quotes), 0, 0
    odd = (table.groupby("maturity").cumcount() % 2 == 1).to_numpy()
    for kept in (odd, ~odd):
        rest = table[~kept]
        ours += misses(
            rest, np.asarray(fitted_on(quotes, kept).implied_vol(rest.strike, rest.maturity))
        )
        theirs += misses(rest, splines.fit(table[kept]).vols(rest))
    return ours, theirs


def densities(surface: elvg.Surface) -> np.ndarray:
    """A row a maturity, over its own peak."""
    times = np.asarray(surface.maturities)[:, None]
    forwards = np.asarray(surface.forward(times))
    deviation = np.asarray(surface.implied_vol(forwards, times)) * np.sqrt(times)
    density = np.asarray(surface.density(forwards * np.exp(DEVIATIONS * deviation), times))
    return density / density.max(axis=1, keepdims=True)


def measure(path: Path, axes: plt.Axes) -> dict[str, float]:
    quotes = elvg.read_quotes(path)
    fit = elvg.calibrate(quotes)
    table, rows = fit.table(), np.arange(len(quotes))
    odd = (table.groupby("maturity").cumcount() % 2 == 1).to_numpy()
    predicted = np.where(odd, *(inside(fitted_on(quotes, half), table) for half in (~odd, odd)))
    # What a fit misses even when it knows every other quote, half the strikes cannot be blamed for.
    unpredictable = sum(
        not inside(fitted_on(quotes, rows != row), table)[row] for row in rows[~predicted]
    )

    density = densities(fit.surface)
    colours = plt.get_cmap("viridis")(np.linspace(0, 0.95, len(density)))
    axes.set(title=path.name, xlabel="standard deviations", prop_cycle=plt.cycler(color=colours))
    axes.plot(DEVIATIONS, (density + np.linspace(0, 2, len(density))[:, None]).T, linewidth=0.8)
    ripple = np.maximum(np.diff(density), 0).sum(axis=1) - (1 - density[:, 0])
    return {
        "quotes": len(quotes),
        "inside %": 100 * inside(fit.surface, table).mean(),
        "odd from even %": 100 * predicted[odd].mean(),
        "even from odd %": 100 * predicted[~odd].mean(),
        "unpredictable %": 100 * unpredictable / len(quotes),
        "ripple %": 100 * ripple.max(),
    }


def made_up_chain(maturities: int, strikes: int) -> pd.DataFrame:
    """Calls and puts on a mixture of two lognormals, with spreads of 2% and a cent."""
    grids = np.meshgrid(np.geomspace(0.02, 3, maturities), np.linspace(-4, 3, strikes), [1, -1])
    years, z, sign = (grid.ravel() for grid in grids)
    strike, value = (100 * np.exp(0.2 * np.sqrt(years) * z)).round(4), 0.0
    for vol in (0.12, 0.3):
        total_vol = vol * np.sqrt(years)
        d1 = np.log(100 / strike) / total_vol + total_vol / 2
        value += sign * (100 * ndtr(sign * d1) - strike * ndtr(sign * (d1 - total_vol))) / 2
    quotes = {
        "bid": (0.99 * value - 0.005).clip(0).round(4),
        "ask": (1.01 * value + 0.005).round(4),
    }
    types = np.where(sign > 0, "C", "P")
    return pd.DataFrame({"years": years.round(6), "strike": strike, "type": types, **quotes})


def cost(path: Path) -> dict[str, float]:
    """From the file to a fit, once compiled. Run it in a process of its own, for the memory."""
    elvg.calibrate(elvg.read_quotes(path))
    start = time.perf_counter()
    quotes = elvg.read_quotes(path)
    read = time.perf_counter()
    summary = elvg.calibrate(quotes).summary()
    return {
        "read s": read - start,
        "fit s": time.perf_counter() - read,
        "peak MB": 1e3 * peak_gigabytes(),
        "inside %": 100 * np.average(summary.inside, weights=summary.quotes),
    }


def costs() -> pd.DataFrame:
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        for maturities, strikes in SIZES:
            path = Path(folder) / "chain.csv"
            made_up_chain(maturities, strikes).to_csv(path, index=False)
            rows[f"{maturities} × {strikes} × 2"] = in_own_process(cost, path)
    return pd.DataFrame(rows).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("chains", nargs="*", type=Path, help="files of bids and asks")
    parser.add_argument("--out", type=Path, default=Path("densities.png"))
    arguments = parser.parse_args()
    print(costs().to_string(float_format="{:.2f}".format), flush=True)
    if chains := arguments.chains:
        figure, axes = plt.subplots(1, len(chains), figsize=(4.5 * len(chains), 9), squeeze=False)
        rows = {
            path.name: measure(path, panel) for path, panel in zip(chains, axes[0], strict=True)
        }
        print(pd.DataFrame(rows).T.to_string(float_format="{:.2f}".format))
        figure.savefig(arguments.out, bbox_inches="tight")
        print(f"Saved {arguments.out}")


if __name__ == "__main__":
    main()
