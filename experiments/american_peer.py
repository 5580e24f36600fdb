"""QuantLib's finite-difference prices of American options, and chains made of them."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import QuantLib as ql

TODAY, SPOT = ql.Date(16, 1, 2024), 100.0
DEVIATIONS = (-2, -1.2, -0.6, -0.3, 0, 0.3, 0.6, 1.2, 2)
Cash: TypeAlias = Sequence[tuple[int, float]]  # days to the ex-date, and the amount
_ENGINE = ql.FdBlackScholesVanillaEngine


def process_of(vol: ql.SimpleQuote, rate: float, dividend: float) -> ql.BlackScholesMertonProcess:
    ql.Settings.instance().evaluationDate = TODAY
    days = ql.Actual365Fixed()
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, r, days)) for r in (dividend, rate))
    vols = ql.BlackConstantVol(TODAY, ql.NullCalendar(), ql.QuoteHandle(vol), days)
    spot = ql.QuoteHandle(ql.SimpleQuote(SPOT))
    return ql.BlackScholesMertonProcess(spot, *curves, ql.BlackVolTermStructureHandle(vols))


def option_of(
    process: ql.BlackScholesMertonProcess,
    strike: float,
    days: int,
    call: bool,
    cash: Cash,
    grid: tuple[int, int],
) -> ql.VanillaOption:
    """`grid` is the counts of times and of spots."""
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if call else ql.Option.Put, float(strike))
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + int(days)))
    paid = [ql.FixedDividend(amount, TODAY + day) for day, amount in cash if day <= days]
    scheme = ql.FdmSchemeDesc.Douglas()
    option.setPricingEngine(
        _ENGINE(process, paid, *grid, 0, scheme, False, -1e300, _ENGINE.Escrowed)
    )
    return option


def american_price(
    strike: float,
    days: int,
    call: bool,
    vol: float,
    rate: float,
    dividend: float,
    cash: Cash = (),
    size: int = 400,
) -> float:
    """The engine's error is mostly of first order in time, so two grids take it out."""
    process = process_of(ql.SimpleQuote(vol), rate, dividend)
    grids = (size, size), (2 * size, size)
    coarse, fine = (option_of(process, strike, days, call, cash, grid).NPV() for grid in grids)
    return 2 * fine - coarse


def precise_price(
    spot: float, strike: float, days: int, call: bool, vol: float, rate: float, dividend: float
) -> float:
    """By Andersen, Lake and Offengenden's integral equation, which is smooth enough to bump."""
    process, engine = process_of(ql.SimpleQuote(vol), rate, dividend), ql.QdFpAmericanEngine
    option = option_of(process, strike * SPOT / spot, days, call, (), (2, 2))
    option.setPricingEngine(engine(process, engine.highPrecisionScheme()))
    return option.NPV() * spot / SPOT


def forward_of(days: int, rate: float, dividend: float, cash: Cash = ()) -> float:
    growth = (rate - dividend) / 365
    paid = sum(amount * np.exp(growth * (days - day)) for day, amount in cash if day <= days)
    return SPOT * np.exp(growth * days) - paid


def american_chain(
    vol: float,
    rate: float,
    dividend: float,
    cash: Cash = (),
    expiries: Sequence[int] = (30, 182, 730),
    deviations: Sequence[float] = DEVIATIONS,
    size: int = 200,
) -> pd.DataFrame:
    """Calls and puts at so many standard deviations from the spot, with one price each."""
    rows = [
        (days, round(SPOT * np.exp(z * vol * np.sqrt(days / 365)), 2), side)
        for days in expiries
        for z in deviations
        for side in "CP"
    ]
    prices = [american_price(k, d, s == "C", vol, rate, dividend, cash, size) for d, k, s in rows]
    return pd.DataFrame(rows, columns=["days", "strike", "type"]).assign(price=prices, spot=SPOT)
