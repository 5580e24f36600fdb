"""Strikes, from symbols, thousandths or moneyness; and what numbers along them are."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._errors import InputError
from elvg_jax.readers._table_reader import TableReader
from elvg_jax.readers.layouts._columns import mostly
from elvg_jax.readers.layouts._vocabulary import STRIKES, says_percent
from elvg_jax.readers.quotes._contracts import Contracts
from elvg_jax.readers.quotes._spot_and_rates import Levels

# Of the middle strike to the spot: strikes as they should be, and in thousandths.
_NEAR, _THOUSANDFOLD = (0.2, 5.0), (200.0, 5000.0)
_THOUSANDTH_SLOPES = 3e-4, 1.5e-3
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


def shape_of(maturity: Floats, strike: Floats, call: Floats, value: Floats) -> Shape:
    """Of the positive values."""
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
    peak, own, signs = np.minimum.reduceat(at_most, firsts), ladder[moves], np.sign(rise[moves])
    moving, begins, counts = np.unique(own, return_index=True, return_counts=True)
    rising, peaked = (
        np.add.reduceat(each, begins) / counts
        for each in (signs, np.where(moves < peak[own], signs, -signs))
    )
    slopes = np.abs(rise[moves] / run[moves])
    ranked = slopes[np.lexsort((slopes, own))]
    steep = np.interp(begins + 0.9 * (counts - 1), np.arange(len(ranked)), ranked)
    medians = np.median([rising, peaked, steep, (most / least)[moving]], axis=1)
    return Shape(len(moves), float(np.mean(rising * side[firsts[moving]])), *medians.tolist())


def _within(value: float, bounds: tuple[float, float]) -> bool:
    return bounds[0] < value < bounds[1]


def written_strikes(reader: TableReader, contracts: Contracts) -> tuple[Floats, str]:
    """The numbers as they stand, and what they mean."""
    in_symbols = np.array([symbol.strike if symbol else np.nan for symbol in contracts.symbols])
    present = [meaning for meaning in STRIKES if reader.has(meaning)]
    meaning = next((m for m in present if reader.options.maps(m)), present[0] if present else None)
    if meaning is None or (meaning != "strike" and np.isfinite(in_symbols).any()):
        reader.drop(~(in_symbols > 0), "gives no strike", "symbol")
        return in_symbols, "strike"
    if meaning == "log_moneyness":
        values = reader.numbers(meaning)
        reader.drop(~(np.abs(values) < 100), "is not a number", meaning)
        return np.exp(np.where(reader.alive, values, np.nan)), "forward_moneyness"
    values = reader.positive_numbers(meaning)
    if says_percent(reader.table.names[meaning]) or mostly(says_percent, reader.sample(meaning)):
        return values, "moneyness" if meaning == "strike" else meaning
    if meaning != "strike" and np.median(values[reader.alive]) > 10:
        return values / 100, meaning
    return values, meaning


def _from_moneyness(reader: TableReader, moneyness: Floats, meaning: str, levels: Levels) -> Floats:
    of_forward = meaning == "forward_moneyness" or np.isnan(levels.spot) or levels.given.contracts
    base = levels.forwards()[levels.term] if of_forward else levels.spot
    if np.isnan(base).all():
        raise InputError(
            "its strikes are moneyness, but it has no spot or forward: give --spot or spot="
        )
    reader.notes.append(
        f"The strikes are moneyness, as a share of the {'forward' if of_forward else 'spot'}."
    )
    reader.drop(np.isnan(moneyness * base), "has no forward for its moneyness")
    return moneyness * base


def strikes_of(
    reader: TableReader,
    contracts: Contracts,
    written: tuple[Floats, str],
    levels: Levels,
    shape: Shape,
) -> Floats:
    values, meaning = written
    if meaning != "strike":
        return _from_moneyness(reader, values, meaning, levels)
    alive = values[reader.alive]
    middle = float(np.median(alive))
    named = compress(zip(values.tolist(), contracts.symbols, strict=True), contracts.symbols)
    ratios = [v / s.strike for v, s in named if s and s.strike and v > 0]
    ratio = float(np.median(ratios)) if ratios else middle / levels.rough
    if np.isnan(ratio):
        thousandths = shape.spans_like_prices and _within(shape.slope, _THOUSANDTH_SLOPES)
    else:
        thousandths = _within(ratio, _THOUSANDFOLD)
    if thousandths and np.mean(alive % 5 == 0) > 0.9:
        reader.notes.append("The strikes are read as thousandths.")
        return values / 1000
    # A matrix has no room to say that its axis is moneyness.
    if reader.table.is_matrix and np.isfinite(ratio) and not _within(ratio, _NEAR):
        for unit in (1, 100):
            if _within(middle / unit, (0.7, 1.4)):
                return _from_moneyness(reader, values / unit, "moneyness", levels)
    return values
