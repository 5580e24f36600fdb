"""Time elvg_jax beside QuantLib's Andreasen-Huge calibration, on the same quotes in one run.

    python experiments/benchmark.py [TABLE.csv ...]

The XLF quotes always run. Other tables need the columns maturity, strike, implied_vol, spot,
rate and dividend, with one rate and one dividend yield throughout.
"""

import argparse
import os
import platform
import statistics
import time
from collections.abc import Callable
from functools import partial
from importlib import resources
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import QuantLib as ql
from scenarios import option_book, random_shocks

import elvg_jax as elvg

PEER = ql.AndreasenHugeVolatilityInterpl
PEER_TYPES = ("PiecewiseConstant", "Linear", "CubicSpline")
TODAY = ql.Date(1, 1, 2020)


def xlf_table() -> pd.DataFrame:
    """With calls and puts merged beforehand, so that both sides get the same 89 quotes."""
    with resources.as_file(resources.files("elvg_jax") / "data" / "xlf_2014-03-25.csv") as path:
        rows = pd.read_csv(path)
    table = elvg.calibrate(elvg.read_quotes(rows)).table()
    market = rows.loc[0, ["spot", "rate", "dividend"]].to_dict()
    return table.rename(columns={"market_vol": "implied_vol"}).assign(**market)


def our_job(table: pd.DataFrame) -> Callable[[], elvg.Fit]:
    """From arrays to a `Fit`, whose results are already on the host."""
    arrays = [table[name].to_numpy() for name in ("maturity", "strike", "implied_vol")]
    market = table.iloc[0][["spot", "rate", "dividend"]].tolist()
    return lambda: elvg.calibrate(elvg.Quotes.from_vols(*arrays, *market))


def peer_job(table: pd.DataFrame, interpolation: str) -> Callable[[], tuple[PEER, object]]:
    """Calibrate to calls on the default 500 points. Building the options is not timed."""
    options = ql.CalibrationSet()
    for row in table.itertuples():
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, row.strike)
        exercise = ql.EuropeanExercise(TODAY + round(365 * row.maturity))
        options.push_back((ql.VanillaOption(payoff, exercise), ql.SimpleQuote(row.implied_vol)))
    first = table.iloc[0]
    spot = ql.QuoteHandle(ql.SimpleQuote(first.spot))
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed()))
        for rate in (first.rate, first.dividend)
    ]

    def calibrate() -> tuple[PEER, object]:
        peer = PEER(options, spot, *curves, getattr(PEER, interpolation), PEER.Call)
        return peer, peer.calibrationError()  # the calibration is lazy, and this forces it

    return calibrate


def peer_errors(table: pd.DataFrame, peer: PEER) -> np.ndarray:
    adapter = ql.AndreasenHugeVolatilityAdapter(peer, 1e-10)
    expiries = [TODAY + round(365 * maturity) for maturity in table.maturity]
    vols = [adapter.blackVol(*point, True) for point in zip(expiries, table.strike, strict=True)]
    return np.array(vols) - table.implied_vol.to_numpy()


def median_seconds(jobs: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The jobs take turns, so that a drift in the machine's speed falls on all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times) for name, times in seconds.items()}


def compare(table: pd.DataFrame, rounds: int) -> pd.DataFrame:
    ours = our_job(table)
    peers = {f"QuantLib {name}": peer_job(table, name) for name in PEER_TYPES}
    fitted = ours().table()  # this also compiles
    errors = {"elvg_jax": (fitted.model_vol - fitted.market_vol).to_numpy()}
    errors |= {name: peer_errors(table, job()[0]) for name, job in peers.items()}
    seconds = median_seconds({"elvg_jax": ours, **peers}, rounds)
    return pd.DataFrame(
        {
            "ms": 1e3 * seconds[name],
            "times ours": seconds[name] / seconds["elvg_jax"],
            "RMS bp": 1e4 * np.sqrt(np.mean(errors[name] ** 2)),
            "max bp": 1e4 * np.abs(errors[name]).max(),
        }
        for name in seconds
    ).set_axis(list(seconds))


def greeks_cost(table: pd.DataFrame, rounds: int) -> pd.Series:
    """Every quote Greek of 100 options, in warm calibrations. Each time the fit is a new one."""
    calibrate, random = our_job(table), np.random.default_rng(0)
    strikes = table.spot.iloc[0] * np.exp(0.1 * random.normal(size=100))
    quantities, last = random.normal(size=100), table.maturity.max()
    books = {
        "at quoted maturities": random.choice(table.maturity, 100),
        "at any maturities": random.uniform(0.01 * last, 1.1 * last, 100),
    }
    fits = [calibrate() for _ in range(len(books) * (rounds + 1))]

    def greeks(maturities: np.ndarray) -> pd.DataFrame:
        return elvg.quote_greeks(fits.pop(), lambda s: s.price(strikes, maturities) @ quantities)

    jobs = {name: partial(greeks, maturities) for name, maturities in books.items()}
    median_seconds(jobs, 1)  # this compiles
    seconds = pd.Series(median_seconds({"calibration": calibrate, **jobs}, rounds))
    return seconds.drop("calibration") / seconds["calibration"]


def scenario_cost(table: pd.DataFrame, count: int) -> pd.Series:
    """One of `count` scenarios, in warm calibrations."""
    calibrate = our_job(table)
    fit = calibrate()
    vols, value = random_shocks(fit, count), option_book(fit)
    jobs = {
        "keeping the surfaces": partial(elvg.calibrate_scenarios, fit, vols, progress=False),
        "with a value": partial(elvg.calibrate_scenarios, fit, vols, value, progress=False),
    }
    median_seconds(jobs, 1)  # this compiles
    jobs["calibration"] = lambda: [calibrate() for _ in range(count // 10)]
    seconds = pd.Series(median_seconds(jobs, 3))
    return seconds.drop("calibration") / (10 * seconds["calibration"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", type=Path, help="more tables of vols")
    parser.add_argument("--rounds", type=int, default=15, help="timed runs of each job")
    arguments = parser.parse_args()
    ql.Settings.instance().evaluationDate = TODAY

    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()},")
    print(f"JAX {jax.__version__}, QuantLib {ql.__version__}, median of {arguments.rounds}")
    tables = {"XLF": xlf_table} | {p.stem: partial(pd.read_csv, p) for p in arguments.tables}
    for name, read in tables.items():
        result = compare(read(), arguments.rounds)
        print(f"\n{name}: {result['times ours'].iloc[1:].min():.1f} times the fastest peer's speed")
        print(result.to_string(float_format="{:.3g}".format))
        for book, ratio in greeks_cost(read(), arguments.rounds).items():
            print(f"All quote Greeks of a book {book}: {ratio:.2f} calibrations")
        if our_job(read())().exact:
            for kind, ratio in scenario_cost(read(), 1000).items():
                print(f"A scenario among 1,000, {kind}: {ratio:.2f} calibrations")


if __name__ == "__main__":
    main()
