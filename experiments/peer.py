"""QuantLib's Andreasen-Huge calibration, the peer of the benchmarks."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import QuantLib as ql

PEER = ql.AndreasenHugeVolatilityInterpl
TYPES = ("PiecewiseConstant", "Linear", "CubicSpline")
TODAY = ql.Date(1, 1, 2020)


def expiry(maturity: float) -> ql.Date:
    return TODAY + round(365 * maturity)


def _curves(table: pd.DataFrame) -> list[ql.YieldTermStructureHandle]:
    """From the columns rate and dividend, or else from forward."""
    first, days = table.iloc[0], ql.Actual365Fixed()
    if "forward" not in table:
        curves = [ql.FlatForward(TODAY, rate, days) for rate in (first.rate, first.dividend)]
    else:
        growth = table.groupby("maturity").forward.first() / first.spot
        yields = ql.DiscountCurve([TODAY, *map(expiry, growth.index)], [1.0, *growth], days)
        curves = [ql.FlatForward(TODAY, 0.0, days), yields]
    return [ql.YieldTermStructureHandle(curve) for curve in curves]


def calibration(table: pd.DataFrame, interpolation: str) -> Callable[[], PEER]:
    """Calibrate to calls on the default 500 points. Building the options is not timed."""
    ql.Settings.instance().evaluationDate = TODAY
    options = ql.CalibrationSet()
    for row in table.itertuples():
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, row.strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(expiry(row.maturity)))
        options.push_back((option, ql.SimpleQuote(row.implied_vol)))
    spot, curves = ql.QuoteHandle(ql.SimpleQuote(table.spot.iloc[0])), _curves(table)

    def calibrate() -> PEER:
        peer = PEER(options, spot, *curves, getattr(PEER, interpolation), PEER.Call)
        peer.calibrationError()  # the calibration is lazy, and this forces it
        return peer

    return calibrate


def process(table: pd.DataFrame, peer: PEER) -> ql.GeneralizedBlackScholesProcess:
    vols = ql.AndreasenHugeVolatilityAdapter(peer), ql.AndreasenHugeLocalVolAdapter(peer)
    handles = ql.BlackVolTermStructureHandle(vols[0]), ql.LocalVolTermStructureHandle(vols[1])
    for surface in vols:
        surface.enableExtrapolation()
    spot = ql.QuoteHandle(ql.SimpleQuote(table.spot.iloc[0]))
    return ql.GeneralizedBlackScholesProcess(spot, *_curves(table)[::-1], *handles)


def black_vols(peer: PEER, strikes: list[float], times: list[float]) -> list[float]:
    black_vol = ql.AndreasenHugeVolatilityAdapter(peer).blackVol
    return [black_vol(time, strike, True) for time, strike in zip(times, strikes, strict=True)]


def errors(table: pd.DataFrame, peer: PEER) -> np.ndarray:
    """In vol, with a tight tolerance on the peer's inversion of its prices."""
    adapter = ql.AndreasenHugeVolatilityAdapter(peer, 1e-10)
    points = zip(map(expiry, table.maturity), table.strike, strict=True)
    return np.array([adapter.blackVol(*point, True) for point in points]) - table.implied_vol
