"""QuantLib's prices of barriers and Americans, and a barrier's quote Greeks by bumping there."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import peer
import QuantLib as ql
from timing import median_seconds, peak_gigabytes

import elvg_jax as elvg
from elvg_jax.risk._marked_book import MarkedBook
from elvg_jax.risk._risk import risk_of

BUMP = 1e-4
GRID = 800, 800  # steps and nodes, on which the engine's error is as small as ours: about 0.04%
_DOUGLAS = ql.FdmSchemeDesc.Douglas()


def _payoff(strike: float, call: bool) -> ql.PlainVanillaPayoff:
    return ql.PlainVanillaPayoff(ql.Option.Call if call else ql.Option.Put, float(strike))


def knock_out(
    process: ql.GeneralizedBlackScholesProcess,
    terms: tuple[float, int, bool],
    lower: float = 0.0,
    upper: float = np.inf,
    grid: tuple[int, int] | None = None,
) -> float:
    """`terms` are the strike, the days and whether it is a call. A `grid` takes the local vol."""
    strike, days, call = terms
    rest = (
        0.0,
        _payoff(strike, call),
        ql.EuropeanExercise(process.riskFreeRate().referenceDate() + int(days)),
    )
    if lower and upper < np.inf:
        option = ql.DoubleBarrierOption(
            ql.DoubleBarrier.KnockOut, float(lower), float(upper), *rest
        )
        option.setPricingEngine(ql.AnalyticDoubleBarrierEngine(process, 20))
        return option.NPV()
    kind = ql.Barrier.DownOut if lower else ql.Barrier.UpOut
    option = ql.BarrierOption(kind, float(lower or upper), *rest)
    option.setPricingEngine(
        ql.FdBlackScholesBarrierEngine(process, *grid, 2, _DOUGLAS, True)
        if grid
        else ql.AnalyticBarrierEngine(process)
    )
    return option.NPV()


def american(
    process: ql.GeneralizedBlackScholesProcess,
    terms: tuple[float, int, bool],
    grid: tuple[int, int] | None = None,
) -> float:
    (strike, days, call), today = terms, process.riskFreeRate().referenceDate()
    option = ql.VanillaOption(_payoff(strike, call), ql.AmericanExercise(today, today + int(days)))
    option.setPricingEngine(
        ql.FdBlackScholesVanillaEngine(process, *grid, 2, _DOUGLAS, True)
        if grid
        else ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.accurateScheme())
    )
    return option.NPV()


def barrier_greeks(
    table: pd.DataFrame, calibrate: Callable[[], elvg.Fit], kind: str
) -> tuple[float, float]:
    """Our seconds and the peer's for every quote Greek of a year's up-and-out call.

    Ours leave out the one calibration, as do the peer's, which bumps each quote once.
    """
    spot = float(table.spot.iloc[0])
    fits = [calibrate() for _ in range(8)]

    def ours() -> pd.DataFrame:
        return elvg.quote_greeks(
            fits.pop(), lambda s: elvg.local_vol_price(s, spot, 1.0, upper=1.25 * spot)
        )

    def reprice(row: int) -> float:
        bumped = table.assign(implied_vol=table.implied_vol + BUMP * (np.arange(len(table)) == row))
        fit = peer.calibration(bumped, kind)
        start = time.perf_counter()
        knock_out(peer.process(table, fit()), (spot, 365, True), upper=1.25 * spot, grid=GRID)
        return time.perf_counter() - start

    ours()  # this compiles
    return median_seconds({"ours": ours}, 7)["ours"], sum(map(reprice, range(len(table))))


def autocallable_greeks(chain: Path) -> tuple[float, float]:
    """The seconds for its vega to every quote, and for a calibration and its price together.

    It runs for two years, with quarterly calls, coupons with memory, and a daily knock-in.
    """
    quotes = elvg.read_quotes(chain, rate=0.047)
    fits = [elvg.calibrate(quotes) for _ in range(6)]
    terms = {"dates": "quarterly", "autocall_level": "100%", "coupon": "2%", "memory": "yes"}
    terms |= {"coupon_level": "80%", "knock_in": "65%", "monitoring": "daily", "maturity": 2}
    book = elvg.read_positions(pd.DataFrame([terms | {"type": "autocallable", "units": 1}]), quotes)
    jobs = {
        "greeks": lambda: elvg.quote_greeks(fits.pop(), book),
        "price": lambda: float(book(elvg.calibrate(quotes).surface)),
    }
    median_seconds(jobs, 1)  # this compiles
    greeks, price = median_seconds(jobs, 5).values()
    return greeks, price


def barrier_book(fit: elvg.Fit, expiries: int) -> elvg.Positions:
    """1,000 up-and-out calls. Each book is new, since the last lattices' prices are remembered."""
    random, spot = np.random.default_rng(), float(fit.surface.spot)
    maturities = np.linspace(0.1, 2, expiries) if expiries > 1 else [1.0]
    columns = {
        "maturity": np.resize(maturities, 1000),
        "strike": spot * random.uniform(0.9, 1.1, 1000),
        "barrier": spot * random.uniform(1.12, 1.4, 1000),
    }
    frame = pd.DataFrame(columns).assign(type="call", barrier_type="up-and-out", quantity=1)
    return elvg.read_positions(frame, fit)


def barrier_book_costs(chain: Path) -> tuple[float, float, float, float]:
    """The seconds to value them on one expiry and on 70, and then those and the process's peak of
    memory, in GB, for all that `elvg greeks` gives of the second.
    """
    fit = elvg.calibrate(elvg.read_quotes(chain, rate=0.047))
    books = {count: [barrier_book(fit, count) for _ in range(6)] for count in (1, 70)}

    def value(count: int) -> float:
        return float(books[count].pop()(fit.surface))

    def greeks() -> object:
        return risk_of(MarkedBook.on_fit(fit, books[70].pop()._table), "strike", None)

    jobs = {"one": partial(value, 1), "many": partial(value, 70)}
    median_seconds(jobs | {"greeks": greeks}, 1)  # this compiles
    one, many = median_seconds(jobs, 3).values()
    return one, many, median_seconds({"greeks": greeks}, 1)["greeks"], peak_gigabytes()
