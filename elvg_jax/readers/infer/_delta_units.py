"""Infer the units of the vols, rates and forward points in a table by delta."""

from collections.abc import Iterator

import numpy as np

from elvg_jax._arrays import Bools
from elvg_jax.market._findings import Finding, evident, finding
from elvg_jax.market._vol_table import mostly_in_percent
from elvg_jax.market.contracts._currencies import CurrencyPair
from elvg_jax.readers._reading import Reading
from elvg_jax.readers.apply._deltas import VOLS
from elvg_jax.readers.apply._levels import Levels, medians_by_maturity
from elvg_jax.readers.infer._by_parity import bare_rates, in_percent

# FX vols with no percent sign are read as percent above the first, and doubted above the second.
_FX_PERCENT, _FX_DOUBTFUL = 1.5, 0.4
_RATE_PERCENT, _MOST_CARRY = 0.25, 0.25
_SMALL_PIP, _LARGE_PIP, _LARGE_SPOT = 1e-4, 1e-2, 50.0


def units_of_vols(reading: Reading, is_wing: Bools, pair: tuple[str, ...]) -> Iterator[Finding]:
    """Infer whether the vols are in percent.

    Risk reversals and butterflies (`is_wing`) are too small to show their unit, so they are judged
    against the other vols.
    """
    vols = np.array([reading.figures(meaning) for meaning in VOLS])
    bare = ~np.array([reading.is_percent(meaning) for meaning in VOLS]) & np.isfinite(vols)
    is_level = np.outer([True, True, True, False], reading.alive & ~is_wing) & (vols > 0)
    levels, is_fx = vols[bare & is_level], bool(pair) or is_wing[reading.alive].any()
    middle = np.median(levels) if len(levels) else 0.0
    if mostly_in_percent(levels) or (is_fx and middle > _FX_PERCENT):
        yield finding("vols_in_percent").mending(vol_divisor=100.0)
    elif is_level.any() and reading.layout.vol_divisor == 1:
        if pair and middle > _FX_DOUBTFUL and pair[0] not in ("BTC", "ETH"):
            yield finding("fx_high_vols", vol=middle)
        if np.abs(vols[bare & reading.alive & ~is_level]).max(initial=0) > np.median(
            vols[is_level]
        ):
            yield finding("wings_in_points").mending(wing_divisor=100.0)


def units_of_rates(reading: Reading) -> Iterator[Finding]:
    """Infer whether the rates are in percent. Both share a unit, so the larger one decides."""
    bare, in_points = bare_rates(reading), reading.layout.vol_divisor > 1
    most = max((np.fmax.reduce(np.abs(reading.figures(meaning))) for meaning in bare), default=0.0)
    if most >= 1 or (in_points and most > _RATE_PERCENT):
        yield in_percent("large_rates" if most >= 1 else "fx_rates_in_percent", reading, bare, most)
    elif in_points and most > _RATE_PERCENT / 2.5:
        yield in_percent("fx_rates_in_decimals", reading, bare, most).mending()


def size_of_points(reading: Reading, levels: Levels, pair: tuple[str, ...]) -> Iterator[Finding]:
    """Infer the size of a forward point: the pair's usual one, or else one that suits the spot."""
    spot, years, layout = levels.spot, levels.maturities, reading.layout
    if layout.trusts("pip") or not spot > 0:
        return
    usual = customs.point if (customs := CurrencyPair.of(pair)) else None
    size = usual or layout.pip or (_LARGE_PIP if spot >= _LARGE_SPOT else _SMALL_PIP)
    cells = np.where(reading.alive, reading.figures("forward_points"), np.nan)
    points = medians_by_maturity(cells, levels.maturity_index, len(years))
    carry = np.fmax.reduce(np.abs(np.log1p(size * points / spot)) / years)
    is_usual = usual or spot < 20 or (not pair and 100 <= spot < 220)
    most = _MOST_CARRY * (4 if customs and customs.groups != {"major"} else 1)
    is_likely = is_usual and (carry == 0 or 1e-5 < carry < most)
    yield finding("pip" if is_likely else "unlikely_pip", size=size, carry=carry)
    yield from [] if usual else [evident(pip=size)]
