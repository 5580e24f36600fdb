"""Shocks that go straight onto a surface's implied vols and curves, with no new calibration.

A vanilla then has Black's price at its shocked vol. Nothing keeps such vols free of arbitrage.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import AnyArray, Floats, array_module
from elvg_jax._progress import progress_bar
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._holdings import Holdings
from elvg_jax.pricing.moves._holds import Hold
from elvg_jax.pricing.moves._moved_curves import CurveShifts, Move, TermStructure, live_spot
from elvg_jax.pricing.moves._moved_model import MovedModel, moved_model
from elvg_jax.risk.scenarios._shocks import SKEW_SPAN
from elvg_jax.runtime._blocks import bucket, padded_rows, pick
from elvg_jax.runtime._programs import on_host


class VolGrid(NamedTuple):
    """Shocks to vols that are linear between their points, and flat beyond them."""

    rows: TermStructure  # the index of each maturity
    ends: AnyArray  # [row, 2]: its lowest and highest strike
    keys: AnyArray  # a point's row, plus up to a half for its strike
    sizes: AnyArray

    @classmethod
    def of(cls, maturity: Floats, strike: Floats, size: Floats) -> "VolGrid":
        order = np.lexsort((strike, maturity))
        strike, size = strike[order], size[order]
        times, first, row = np.unique(maturity[order], return_index=True, return_inverse=True)
        rows = TermStructure.of(times, np.arange(len(times), dtype=float))
        ends = np.column_stack([strike[first], np.maximum.reduceat(strike, first)])
        ends, points = padded_rows(ends, len(rows.values) + 1), bucket(len(size), 1024, growth=8)
        keys = _key(ends, row, strike)
        return cls(rows, ends, padded_rows(keys, points), padded_rows(size, points))

    def at(self, maturity: AnyArray, strike: AnyArray) -> AnyArray:
        xp, position = array_module(self, maturity, strike), self.rows.at(maturity)
        row = xp.floor(position).astype(int)
        early, late = (
            xp.interp(_key(self.ends, each_row, strike), self.keys, self.sizes)
            for each_row in (row, row + 1)
        )
        return early + (position - row) * (late - early)


def _key(ends: AnyArray, row: AnyArray, strike: AnyArray) -> AnyArray:
    """Map rows of different lengths into one rising list, which one interpolation can read."""
    xp = array_module(ends, row, strike)
    low, high = pick(ends[:, 0], row), pick(ends[:, 1], row)
    return row + (xp.clip(strike, low, high) - low) / xp.where(high > low, 2 * (high - low), 1.0)


_NO_GRID = VolGrid.of(*np.zeros((3, 1)))


class Shock(NamedTuple):
    """One scenario. The first five fields are as in a file of shocks."""

    parallel: float = 0.0
    skew: float = 0.0
    term: float = 0.0
    spot: float = 0.0
    rate: float = 0.0
    grid: VolGrid = _NO_GRID
    forwards: TermStructure | None = None  # what the log forwards gain beyond the spot and rates
    tapers: bool = False  # whether a fall of over half a vol is tapered, so that some is left


class _ShockedVols(NamedTuple):
    factors: AnyArray  # parallel, skew and term
    grid: VolGrid
    quoted: tuple[TermStructure, ...]  # the range of log moneyness, beyond which a skew is flat
    tapers: AnyArray

    def shifted(
        self, model: MovedModel, vol: AnyArray, strike: AnyArray, maturity: AnyArray
    ) -> AnyArray:
        held = model.held_strike(strike, maturity)
        return _shocked(self, vol, held, model.base.forward(maturity), maturity)


@on_host(points=4)
def _shocked(
    shock: _ShockedVols, vol: AnyArray, strike: AnyArray, forward: AnyArray, maturity: AnyArray
) -> AnyArray:
    """Return the shocked vols, with NaN for one that would be zero or less."""
    xp, (parallel, skew, term) = array_module(shock, vol, strike, forward, maturity), shock.factors
    log_k = xp.clip(xp.log(strike / forward), *(end.at(maturity) for end in shock.quoted))
    change = parallel - skew * log_k / SKEW_SPAN + term * xp.exp(-maturity)
    change += shock.grid.at(maturity, strike)
    is_tapered = shock.tapers & (change < -vol / 2)
    tapered = vol / 2 * xp.exp(xp.where(is_tapered, 1 + 2 * change / vol, 0.0))
    return xp.where(is_tapered, tapered, xp.where(vol + change > 0, vol + change, np.nan))


def shocked_values(
    holdings: Holdings, model: Model, shocks: Iterable[Shock], count: int, hold: Hold, years: float
) -> Iterator[Floats]:
    """Yield the positions' values under each of `count` shocks, after `years` have passed."""
    maturities, carry_from = np.asarray(model.maturities), live_spot(model.curves())
    quoted = tuple(
        TermStructure.of(maturities, end) for end in model.quoted_log_moneyness(maturities)
    )
    level = TermStructure.of(*np.zeros((2, 1)))
    with progress_bar("Scenarios", count) as show:
        for row, shock in enumerate(shocks):
            move = Move(*np.array([shock.spot, shock.rate, 0.0, years]))
            shifts = shock.forwards and CurveShifts(shock.forwards, level)
            moved = moved_model(model, move, hold, curve_shifts=shifts, carry_from=carry_from)
            vols = _ShockedVols(np.array(shock[:3]), shock.grid, quoted, np.bool_(shock.tapers))
            yield np.asarray(holdings.values(replace(moved, vol_shift=vols)))
            show(row + 1, count)
