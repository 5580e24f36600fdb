"""What numbers are, told by how they change with the strike."""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats

# Near the money a price moves by about half as much as the strike, and it spans a far wider
# range than a vol ever does.
_PRICE_SLOPE, _PRICE_RANGE = 0.35, 20.0
_MONOTONE = 0.7
_FEWEST_STEPS = 3


class Shape(NamedTuple):
    """Medians over the ladders of strikes: one for each maturity and type."""

    steps: int  # between neighbouring strikes, in all
    as_labelled: float  # from 1, where calls all fall and puts all rise, to -1
    rising: float  # from 1 to -1
    peaked: float  # 1 where all rise to one peak and then fall
    slope: float  # among the steepest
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


def _ninth_decile(values: Floats) -> float:
    """As `np.quantile`, in a tenth of the time."""
    return float(np.interp(0.9 * (len(values) - 1), np.arange(len(values)), np.sort(values)))


def shape_of(maturity: Floats, strike: Floats, call: Floats, value: Floats) -> Shape:
    """Of the positive values."""
    rows = np.flatnonzero(value > 0)
    side = np.nan_to_num(1 - 2 * call)
    rows = rows[np.lexsort((strike[rows], side[rows], maturity[rows]))]
    breaks = np.flatnonzero((np.diff(maturity[rows]) != 0) | (np.diff(side[rows]) != 0)) + 1
    ladders, steps = [], 0
    for ladder in np.split(rows, breaks)[:1000]:
        rise, run = np.diff(value[ladder]), np.diff(strike[ladder])
        moves = (rise != 0) & (run > 0)
        if moves.any():
            signs, steps = np.sign(rise[moves]), steps + int(moves.sum())
            before_peak = np.flatnonzero(moves) < value[ladder].argmax()
            ladders.append(
                [
                    signs.mean() * side[ladder[0]],
                    signs.mean(),
                    np.where(before_peak, signs, -signs).mean(),
                    _ninth_decile(np.abs(rise[moves] / run[moves])),
                    value[ladder].max() / value[ladder].min(),
                ]
            )
    if not ladders:
        return Shape(0, 0.0, 0.0, 0.0, 0.0, 1.0)
    return Shape(
        steps, float(np.mean(ladders, axis=0)[0]), *np.median(ladders, axis=0)[1:].tolist()
    )
