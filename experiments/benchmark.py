"""Time elvg_jax beside QuantLib's Andreasen-Huge and a spline fit, on the same quotes in one run.

    python experiments/benchmark.py [TABLE.csv ...] [--chain CHAIN.csv] [--held-out CHAIN ...]

The XLF quotes always run. Other tables need the columns maturity, strike, implied_vol, spot,
rate and dividend, with one rate and one dividend yield throughout. The first that is fitted
exactly also serves the scenarios and queries. The chain needs Gatheral's columns Texp, Strike,
Bid, Ask and Fwd.
"""

import argparse
import os
import platform
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import american
import chains
import exotics
import jax
import network
import numpy as np
import pandas as pd
import peer
import QuantLib as ql
import splines
from scenarios import option_book, random_shocks
from timing import in_own_process, median_seconds

import elvg_jax as elvg

XLF = Path(elvg.__file__).parent / "data" / "xlf_2014-03-25.csv"
SCENARIOS, POINTS, SLOW_ROUNDS = 1000, 100_000, 3
_TURN = 0.1  # seconds


class Result(NamedTuple):
    """Seconds, and RMS errors in vol."""

    work: str
    ours: float
    theirs: float
    our_error: float
    their_error: float
    note: str

    def line(self) -> str:
        times = f"{1e3 * self.ours:9.2f} {1e3 * self.theirs:9.1f} {self.theirs / self.ours:6.1f}"
        errors = f"{1e4 * self.our_error:9.3g} {1e4 * self.their_error:9.3g}"
        return f"{self.work:38} {times} {errors}  {self.note}"


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def error_of(fit: elvg.Fit) -> float:
    table = fit.table()
    return rms(table.model_vol - table.market_vol)


def xlf_table() -> pd.DataFrame:
    """With calls and puts merged beforehand, so that both sides get the same 89 quotes."""
    rows = pd.read_csv(XLF)
    table = elvg.calibrate(elvg.read_quotes(rows)).table()
    market = rows.loc[0, ["spot", "rate", "dividend"]].to_dict()
    return table.rename(columns={"market_vol": "implied_vol"}).assign(**market)


def our_job(table: pd.DataFrame) -> Callable[..., elvg.Fit]:
    """From arrays to a `Fit`, whose results are already on the host."""
    arrays = [table[name].to_numpy() for name in ("maturity", "strike", "implied_vol")]
    market = table.iloc[0][["spot", "rate", "dividend"]].tolist()
    return lambda **options: elvg.calibrate(elvg.Quotes.from_vols(*arrays, *market), **options)


def table_result(name: str, table: pd.DataFrame, rounds: int) -> Result:
    ours, peers = our_job(table), {kind: peer.calibration(table, kind) for kind in peer.TYPES}
    error = error_of(ours())  # this also compiles
    seconds = median_seconds({"ours": ours, **peers}, rounds, _TURN)
    kind = min(peers, key=seconds.__getitem__)
    their_error = rms(peer.errors(table, peers[kind]()))
    return Result(name, seconds["ours"], seconds[kind], error, their_error, kind)


def chain_results(chain: pd.DataFrame) -> Iterator[Result]:
    """From a frame to a `Fit`. The peer's linear type stops early here, hundreds of bp off."""
    part = chain[chain.Texp.isin(np.unique(chain.Texp)[4::8])]
    mids = part.assign(implied_vol=(part.Bid + part.Ask) / 2, spot=chain.Fwd.iloc[0])
    names = {"Texp": "maturity", "Strike": "strike", "Fwd": "forward"}
    mids = mids.dropna(subset="implied_vol").rename(columns=names)
    theirs = peer.calibration(mids, "PiecewiseConstant")

    def ours(frame: pd.DataFrame) -> elvg.Fit:
        return elvg.calibrate(elvg.read_quotes(frame))

    frames = {"Chain, every eighth expiry": part, "The whole chain, against that": chain}
    fits = {name: ours(frame) for name, frame in frames.items()}
    jobs = {name: partial(ours, frame) for name, frame in frames.items()}
    seconds = median_seconds({**jobs, "peer": theirs}, SLOW_ROUNDS, 20 * _TURN)
    their_error = rms(peer.errors(mids, theirs()))
    for name, fit in fits.items():
        yield Result(name, seconds[name], seconds["peer"], error_of(fit), their_error, repr(fit))


def spline_result(chain: pd.DataFrame) -> Result:
    """Each starts from the frame."""
    names = {
        "Texp": "maturity",
        "Strike": "strike",
        "Fwd": "forward",
        "Bid": "bid_vol",
        "Ask": "ask_vol",
    }
    jobs = {
        "ours": lambda: elvg.calibrate(elvg.read_quotes(chain)),
        "peer": lambda: splines.fit(chain.rename(columns=names)),
    }
    fit, table = jobs["ours"](), chains.vol_spreads(elvg.read_quotes(chain))
    vols = fit.table().model_vol.to_numpy(), jobs["peer"]().vols(table)
    errors = (rms(fitted - (table.bid_vol + table.ask_vol) / 2) for fitted in vols)
    note = "{} and {} quotes outside the spread".format(
        *(chains.misses(table, fitted) for fitted in vols)
    )
    return Result(
        "The whole chain, against the splines",
        *median_seconds(jobs, 7, 5 * _TURN).values(),
        *errors,
        note,
    )


def scenario_results(table: pd.DataFrame, base: Result) -> Iterator[Result]:
    fit, theirs = our_job(table)(), peer.calibration(table, base.note)
    ours = partial(elvg.calibrate_scenarios, fit, random_shocks(fit, SCENARIOS), progress=False)
    error = rms(ours().rms_error)
    jobs = {
        f"A scenario among {SCENARIOS:,}": ours,
        "The same with a value": partial(ours, option_book(fit)),
    }
    median_seconds(jobs, 1)  # this compiles
    seconds = median_seconds({**jobs, "peer": theirs}, 5, 5 * _TURN)
    for name in jobs:
        each = seconds[name] / SCENARIOS, seconds["peer"]
        yield Result(name, *each, error, base.their_error, base.work)


def training_result(table: pd.DataFrame, base: Result) -> Result:
    """A step of `network.py`: the gradient through `from_knots` on 36 knots, for 8 markets."""
    markets = np.random.default_rng(0).uniform(-1, 1, (8, 2))
    jobs = {
        "ours": lambda: jax.block_until_ready(
            network.train(network.layers, network.state, markets)
        ),
        "peer": peer.calibration(table, base.note),
    }
    jobs["ours"]()  # this compiles
    seconds = median_seconds(jobs, 7, 5 * _TURN).values()
    return Result("A training step", *seconds, np.nan, base.their_error, base.work)


def query_results(table: pd.DataFrame, base: Result) -> Iterator[Result]:
    """The peer solves once for each new maturity and keeps that, so the layout matters to it."""
    random, surface = np.random.default_rng(0), our_job(table)().surface
    calibrate, span = peer.calibration(table, base.note), table.maturity.agg(["min", "max"])
    strikes = random.uniform(table.strike.min(), table.strike.max(), POINTS)
    layouts = {
        "scattered": random.uniform(*span, POINTS),
        "at 100 maturities": np.repeat(np.linspace(*span, 100), POINTS // 100),
        "at five maturities": np.repeat(np.linspace(*span, 7)[1:-1], POINTS // 5),
        "at quoted maturities": random.choice(table.maturity, POINTS),
    }
    for name, times in layouts.items():
        rounds = 1 if name == "scattered" else 7
        fresh, points = [calibrate() for _ in range(rounds)], (strikes.tolist(), times.tolist())
        jobs = {
            "ours": lambda times=times: np.asarray(surface.implied_vol(strikes, times)),
            "peer": lambda fresh=fresh, points=points: peer.black_vols(fresh.pop(), *points),
        }
        jobs["ours"]()  # this compiles
        seconds = median_seconds(jobs, rounds).values()
        errors = base.our_error, base.their_error
        yield Result(f"{POINTS:,} vols, {name}", *seconds, *errors, base.work)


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


def scenario_cost(table: pd.DataFrame, count: int = SCENARIOS) -> pd.Series:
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


def chain_scenario_cost(chain: pd.DataFrame, count: int = 64) -> float:
    """One of `count` with a day's shocks to the spot and the vols, and a value. It is in warm
    calibrations from `Quotes`, which leave out the reading.
    """
    fit = elvg.calibrate(quotes := elvg.read_quotes(chain))
    spots = np.random.default_rng(1).uniform(-0.02, 0.02, count)
    given = fit, random_shocks(fit, count), option_book(fit)
    jobs = {
        "scenarios": partial(elvg.calibrate_scenarios, *given, spot_shocks=spots, progress=False),
        "calibration": partial(elvg.calibrate, quotes),
    }
    median_seconds(jobs, 1)  # this compiles
    seconds = median_seconds(jobs, 3, 5 * _TURN)
    return seconds["scenarios"] / count / seconds["calibration"]


def print_chain_costs(chain: Path) -> None:
    print(f"\n{chain.stem}:")
    print(f"  a scenario, in our own calibrations: {chain_scenario_cost(pd.read_csv(chain)):.2f}")
    # The first process compiles, which would be its peak of memory.
    one, many, greeks, peak = [in_own_process(exotics.barrier_book_costs, chain) for _ in range(2)][
        1
    ]
    print(f"  1,000 barriers on 70 expiries: {many:.2f} s, or {many / one:.2f} times those on one")
    print(f"  their Greeks: {greeks:.1f} s, or {greeks / many:.1f} valuations, and {peak:.2f} GB")
    greeks, price = exotics.autocallable_greeks(chain)
    print(f"  an autocallable's vegas: {greeks:.2f} s, or {greeks / price:.1f} fits with a price")


def batch_cost(table: pd.DataFrame) -> float:
    """`jit(vmap(recalibrate))` with a value, over `calibrate_scenarios`, on 64 markets."""
    fit = our_job(table)()
    vols, value = random_shocks(fit, 64), option_book(fit)
    batched = jax.jit(jax.vmap(lambda market: value(fit.recalibrate(market))))
    jobs = {
        "vmap": lambda: np.asarray(batched(vols)),
        "scenarios": lambda: elvg.calibrate_scenarios(fit, vols, value, progress=False).values,
    }
    np.testing.assert_allclose(*(job() for job in jobs.values()), rtol=1e-7)  # this compiles
    seconds = median_seconds(jobs, 5)
    return seconds["vmap"] / seconds["scenarios"]


def refit_cost(table: pd.DataFrame, rounds: int) -> float:
    """A fit from that of vols a tenth of a point away, in calibrations afresh."""
    calibrate, earlier = our_job(table), our_job(table.assign(implied_vol=table.implied_vol + 1e-3))
    seconds = median_seconds(
        {"afresh": calibrate, "warm": partial(calibrate, start=earlier())}, rounds
    )
    return seconds["warm"] / seconds["afresh"]


def results(tables: dict[str, pd.DataFrame], chain: Path | None, rounds: int) -> Iterator[Result]:
    by_table = {}
    for name, table in tables.items():
        yield by_table.setdefault(name, table_result(name, table, rounds))
    if chain:
        yield from chain_results(pd.read_csv(chain))
        yield spline_result(pd.read_csv(chain))
    if exact := next((name for name, table in tables.items() if our_job(table)().exact), None):
        yield from scenario_results(tables[exact], by_table[exact])
        yield training_result(tables[exact], by_table[exact])
        seconds = exotics.barrier_greeks(
            tables[exact], our_job(tables[exact]), by_table[exact].note
        )
        yield by_table[exact]._replace(
            work="All quote Greeks of a barrier", ours=seconds[0], theirs=seconds[1], note=exact
        )
    yield from query_results(tables[exact or "XLF"], by_table[exact or "XLF"])
    yield Result("An American chain to European vols", *american.compare())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", type=Path, help="more tables of vols")
    parser.add_argument("--chain", type=Path, help="a chain of bid and ask vols")
    parser.add_argument("--held-out", nargs="*", type=Path, default=[], help="more chains")
    parser.add_argument("--rounds", type=int, default=15, help="timed runs of each quick job")
    parser.add_argument("--peer-only", action="store_true", help="only the comparisons with peers")
    arguments = parser.parse_args()
    tables = {"XLF": xlf_table()} | {path.stem: pd.read_csv(path) for path in arguments.tables}

    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()},")
    print(f"JAX {jax.__version__}, QuantLib {ql.__version__}. Errors are RMS, in vol.\n")
    print(f"{'Work':38} {'Our ms':>9} {'Peer ms':>9} {'Ratio':>6} {'Our bp':>9} {'Peer bp':>9}")
    for result in results(tables, arguments.chain, arguments.rounds):
        print(result.line(), flush=True)
    if files := [*filter(None, [arguments.chain]), *arguments.held_out]:
        print("\nLeft-out strikes outside the spread, ours and the splines':")
    for file in files:
        print("  {}: {} and {}".format(file.name, *chains.left_out_misses(elvg.read_quotes(file))))
    if arguments.peer_only:
        return

    for name, table in tables.items():
        print(f"\n{name}, in our own calibrations:")
        print(f"  a warm start: {refit_cost(table, arguments.rounds):.2f}")
        for book, ratio in greeks_cost(table, arguments.rounds).items():
            print(f"  all quote Greeks of a book {book}: {ratio:.2f}")
        if our_job(table)().exact:
            for kind, ratio in scenario_cost(table).items():
                print(f"  a scenario among {SCENARIOS:,}, {kind}: {ratio:.2f}")
            print(f"  and jit(vmap(recalibrate)) over calibrate_scenarios: {batch_cost(table):.2f}")
    if arguments.chain:
        print_chain_costs(arguments.chain)


if __name__ == "__main__":
    main()
