"""Measure how quotes change along their strikes, before any forward is known.

The test for butterflies here reads raw prices, whereas `_arbitrage.py` needs forwards and vols.
"""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Bools, Floats, Ints
from elvg_jax.market._chain import Chain

# Near the money a price moves by about half as much as the strike, and it spans a far wider
# range than a vol ever does.
_PRICE_SLOPE, _PRICE_RANGE = 0.35, 20.0
_MONOTONE = 0.7
_FEWEST_STEPS = 3
# How far above its neighbours' chord a price is out of line, and the share of prices that may be.
_OUT_OF_LINE, _MOST_OUT_OF_LINE = 0.005, 0.2


class Shape(NamedTuple):
    """How values change with the strike, over all ladders: the quotes of one maturity and type."""

    steps: int  # the total number of moves between neighbouring strikes
    as_labelled: float  # from 1, where calls all fall and puts all rise, to -1
    rising: float  # from 1, where all values rise, to -1, where all fall
    peaked: float  # 1 where all rise to one peak and then fall
    slope: float  # the 90th percentile of a ladder's absolute slopes
    span: float  # the largest value over the smallest

    @property
    def like_prices(self) -> bool:
        return self.slope >= _PRICE_SLOPE or self.spans_like_prices

    @property
    def spans_like_prices(self) -> bool:
        return self.span >= _PRICE_RANGE

    @property
    def telling(self) -> bool:
        return self.steps >= _FEWEST_STEPS

    @property
    def side(self) -> str | None:
        """Which options these are, if they are prices with no label."""
        if abs(self.rising) >= _MONOTONE and (abs(self.rising) >= self.peaked - 0.1):
            return "puts" if self.rising > 0 else "calls"
        return "options out of the money" if self.peaked >= _MONOTONE else None


def shape_of(maturity: Floats, strike: Floats, call: Floats, value: Floats) -> Shape:
    """Measure the shape of the positive values along their strikes."""
    rows = np.flatnonzero(value > 0)
    side = np.nan_to_num(1 - 2 * call)
    rows = rows[np.lexsort((strike[rows], side[rows], maturity[rows]))]
    side, value, maturity = side[rows], value[rows], maturity[rows]
    starts = np.append(True, (maturity[1:] != maturity[:-1]) | (side[1:] != side[:-1]))
    rise, run = np.diff(value), np.diff(strike[rows])
    if not len(moves := np.flatnonzero((rise != 0) & (run > 0) & ~starts[1:])):
        return Shape(0, 0.0, 0.0, 0.0, 0.0, 1.0)
    firsts, ladder = np.flatnonzero(starts), np.cumsum(starts) - 1
    most, least = (ufunc.reduceat(value, firsts) for ufunc in (np.maximum, np.minimum))
    at_most = np.where(value == most[ladder], np.arange(len(rows)), len(rows))
    peak, ladder_of_move, signs = (
        np.minimum.reduceat(at_most, firsts),
        ladder[moves],
        np.sign(rise[moves]),
    )
    moving, begins, counts = np.unique(ladder_of_move, return_index=True, return_counts=True)
    rising, peaked = (
        np.add.reduceat(each, begins) / counts
        for each in (signs, np.where(moves < peak[ladder_of_move], signs, -signs))
    )
    slopes = np.abs(rise[moves] / run[moves])
    ranked = slopes[np.lexsort((slopes, ladder_of_move))]
    steep = np.interp(begins + 0.9 * (counts - 1), np.arange(len(ranked)), ranked)
    medians = np.median([rising, peaked, steep, (most / least)[moving]], axis=1)
    return Shape(len(moves), float(np.mean(rising * side[firsts[moving]])), *medians.tolist())


def _steps(ladder: Ints, strike: Floats, value: Floats, most: int) -> tuple[Ints, Ints]:
    """Return the rows at both ends of about `most` steps up each ladder of strikes.

    There are no steps if the strikes often repeat.
    """
    rows = np.flatnonzero((value > 0) & (strike > 0))
    rows = rows[np.lexsort((strike[rows], ladder[rows]))]
    repeats = np.sum((np.diff(ladder[rows]) == 0) & (np.diff(strike[rows]) == 0))
    stride = np.maximum(np.bincount(ladder[rows]) // most, 1)[ladder[rows]]
    rows = rows[(np.arange(len(rows)) % stride == 0) & (repeats <= 0.1 * len(rows))]
    is_step = (np.diff(ladder[rows]) == 0) & (np.diff(strike[rows]) > 0)
    return rows[:-1][is_step], rows[1:][is_step]


def _slope_of_prices(ladder: Ints, strike: Floats, value: Floats) -> int:
    """Return -1 if the values look like call prices, 1 if like put prices, and otherwise 0.

    Prices move one way, no faster than the strike, and are convex.
    """
    low, high = _steps(ladder, strike, value, 6)  # Over shorter steps, noise would set the slope.
    if len(low) < _FEWEST_STEPS:
        return 0
    slopes = (value[high] - value[low]) / (strike[high] - strike[low])
    sign = int(np.sign(slopes.sum()))
    is_bounded = np.mean((sign * slopes >= 0) & (sign * slopes < 1.1)) > 0.9
    is_bounded &= sign < 0 or np.all(value[high] < strike[high])
    middle = (
        np.bincount(ladder[low], strike[low])[ladder[low]] / np.bincount(ladder[low])[ladder[low]]
    )
    is_convex = np.mean(slopes * np.sign(strike[low] - middle)) > 0.03
    return sign if is_bounded and is_convex else 0


def price_directions(expiry: Ints, kind: Ints, strike: Floats, value: Floats) -> str:
    """Whether the values are the prices of "calls", of "puts", or of "both" in two kinds of row."""
    kinds = np.flatnonzero(np.bincount(kind) > _FEWEST_STEPS)
    signs = [
        _slope_of_prices(expiry, strike, np.where(kind == code, value, 0)) for code in kinds[:3]
    ]
    return {(-1,): "calls", (1,): "puts", (-1, 1): "both"}.get((*sorted(signs),), "")


def smile_is_smooth(ladder: Ints, strike: Floats, vol: Floats) -> bool:
    """Whether the vols seldom turn as these strikes rise."""
    low, high = _steps(ladder, strike, vol, 20)
    rises, follows = vol[high] - vol[low], low[1:] == high[:-1]
    turns = np.sum(follows & (rises[1:] * rises[:-1] < 0))
    return bool(follows.sum() >= _FEWEST_STEPS and turns <= len(set(ladder[low])) + 0.1 * len(low))


def untraded_are_out_of_line(chain: Chain, traded: Bools) -> bool:
    """Whether the prices of untraded options break convexity against the traded ones.

    Such prices are stale, or come from an exchange's model.
    """
    rows = np.flatnonzero((chain.bid > 0) & np.isfinite(chain.call))
    rows = rows[np.lexsort((chain.strike[rows], chain.call[rows], chain.maturity_index[rows]))]

    def out_of_line(ordered: Ints) -> tuple[Bools, Bools]:
        """Flag the triples of neighbours that are not convex, and those that all or none traded."""
        three = np.stack([ordered[:-2], ordered[1:-1], ordered[2:]])
        ladder = 2 * chain.maturity_index[three] + chain.call[three]
        three = three[:, (ladder[0] == ladder[2]) & (np.ptp(chain.strike[three], axis=0) > 0)]
        (left, middle, right), price = chain.strike[three], chain.bid[three]
        chord = ((right - middle) * price[0] + (middle - left) * price[2]) / (right - left)
        return price[1] > (1 + _OUT_OF_LINE) * chord, np.ptp(1 * traded[three], axis=0) == 0

    (bent, alike), (bent_if_traded, _) = out_of_line(rows), out_of_line(rows[traded[rows]])
    is_telling = len(bent_if_traded) >= 3 and (~alike).sum() >= 3
    return bool(
        is_telling and bent[~alike].mean() > max(_MOST_OUT_OF_LINE, 2 * bent_if_traded.mean())
    )
