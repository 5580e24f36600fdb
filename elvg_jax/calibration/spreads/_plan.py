"""Lay a chain out for the compiled fit: place the knots, and pad to size buckets.

All maturities take their knots from one ladder in log x, so that they share cells. The vols
choose among its rungs only through a scale that is rounded to a power of two.
"""

import math
import statistics
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np

from elvg_jax._arrays import AnyArray, Floats, Ints, bucket
from elvg_jax.calibration._fitted import Layout
from elvg_jax.market._book import Book, Curves
from elvg_jax.model._curves import Carry
from elvg_jax.model._parameters import maturity_bucket, padded_rows, units_of

_KNOTS, _CEILINGS = 64, 96
_RUNGS_AN_OCTAVE = 4
_LEAST_REACH = 6.0  # scales, either side of the forward
_LOWEST, _HIGHEST = -8.0, 16.0  # log x


class Problem(NamedTuple):
    """All of a fit but the bids and asks. Each field has one row a maturity."""

    maturity: AnyArray
    forward: AnyArray  # f, in units of x
    scale: AnyArray  # of log x: between a half and the whole of the total vol at the money
    knots: AnyArray  # x, padded with the last
    knot_count: AnyArray  # zero in a row of padding
    x: AnyArray  # of the quotes, padded with the last
    quote_count: AnyArray
    ladder: AnyArray  # the log moneyness of any maturity's ceilings, the same in every row
    ceiling: AnyArray  # the rungs where prices are held under later quotes, padded with the last
    ceiling_count: AnyArray
    wing_slopes: AnyArray  # of v in x, or NaN for the default
    smoothness: AnyArray


class Plan(NamedTuple):
    problem: Problem
    quote: Ints  # [maturity, quote], the index into the book
    layout: Layout


def _scale(log_k: Floats, total_vol: Floats) -> float:
    nearest = np.argsort(np.abs(log_k))[:5]
    return 2.0 ** math.floor(math.log2(statistics.median(total_vol[nearest].tolist())))


@lru_cache(maxsize=512)
def _ladders(scale: float, core: int, count: int) -> tuple[Floats, Floats]:
    octaves = scale * 2.0 ** np.arange(count)
    steps = 1 + np.arange(_RUNGS_AN_OCTAVE) / _RUNGS_AN_OCTAVE
    return np.union1d(scale * np.arange(1, 2 * core) / core, np.outer(octaves, steps)), octaves


def _rungs(scale: float, core: int, dense_to: float, sparse_to: float) -> Floats:
    """Distances from x = 1: even up to the scale, then a few an octave, then one.

    There are `core` rungs in each of the first two spans.
    """
    dense, octaves = _ladders(scale, core, max(math.ceil(math.log2(sparse_to / scale)), 0) + 1)
    dense = dense[: dense.searchsorted(dense_to) + 1]
    return np.concatenate([dense, octaves[octaves > dense[-1]]])


def _knots(log_x: Floats, scale: float, core: int, ends: tuple[float, float] | None) -> Floats:
    """Dense over the quotes and the bulk of the distribution, and sparse out to the `ends`."""
    dense = np.maximum([-log_x[0], log_x[-1]], _LEAST_REACH * scale if ends else scale / 4)
    sparse = np.maximum(dense, np.abs(ends)) if ends else dense
    while True:
        left, right = (_rungs(scale, core, *side) for side in zip(dense, sparse, strict=True))
        # The cells go down to x = 0, and would be very many if v stayed small on the way.
        left = np.append(left, 1.0) if ends and left[-1] < 1 else left
        rungs = np.concatenate([-left[::-1], [0.0], right])
        rungs = rungs[(rungs >= _LOWEST) & (rungs <= _HIGHEST)]
        if len(rungs) <= _KNOTS:
            return np.exp(rungs)
        # Give up the far wings' detail first.
        if dense.max() > 12 * scale:
            dense = np.minimum(dense, dense.max() / 1.2)
        elif core > _RUNGS_AN_OCTAVE:
            core //= 2
        else:
            scale *= 2


def _ceiling_points(scale: float, lowest: Floats, highest: Floats) -> Floats:
    """In log moneyness, given the ends of each later maturity's quotes, in order of time."""
    if not len(lowest):
        return np.zeros(1)
    ends = np.concatenate([np.minimum.accumulate(lowest), np.maximum.accumulate(highest)])
    least, most = ends.min(), ends.max()
    reach = max(-least, most) + scale
    rungs = _rungs(scale, _RUNGS_AN_OCTAVE, reach, reach)
    points = np.unique(np.concatenate([-rungs, [0.0], rungs, ends]).clip(least, most))
    if len(points) <= _CEILINGS:
        return points
    return points[np.linspace(0, len(points) - 1, _CEILINGS).round().astype(int)]


def plan_of(
    book: Book, curves: Curves, carry: Carry, wing_slopes: Floats | None, smoothness: float | Floats
) -> Plan:
    counts = np.bincount(book.term)
    quote = book.padded_indices(bucket(counts.max(), 512, growth=4))
    firsts, count = book.firsts, len(counts)
    units = units_of(curves.spot, curves.forwards, carry)
    x = book.strike / units[book.term]
    log_k = np.log(book.strike / curves.forwards[book.term])
    total_vol = book.vol * np.sqrt(curves.maturities[book.term])

    own = book.smiles
    scales = np.array([_scale(log_k[rows], total_vol[rows]) for rows in own])
    # The first density shows every corner of v, where later ones are smoothed by the step.
    cores = [2 * _RUNGS_AN_OCTAVE] + [_RUNGS_AN_OCTAVE] * (count - 1)
    reach = _LEAST_REACH * scales.max()
    ends = (min(np.log(x.min()), -reach), max(np.log(x.max()), reach))
    knots = [
        _knots(np.log(x[rows]), scale, core, ends if wing_slopes is None else None)
        for rows, scale, core in zip(own, scales, cores, strict=True)
    ]
    lowest, highest = log_k[firsts], log_k[firsts + counts - 1]
    ceilings = [_ceiling_points(scales[j], lowest[j + 1 :], highest[j + 1 :]) for j in range(count)]
    ladder = np.unique(np.concatenate(ceilings))
    ladder = padded_rows(ladder, bucket(len(ladder), 256))
    problem = Problem(
        curves.maturities,
        curves.forwards / units,
        scales,
        np.stack([padded_rows(row, _KNOTS) for row in knots]),
        np.array([len(row) for row in knots]),
        x[quote],
        counts,
        np.broadcast_to(ladder, (count, len(ladder))),
        np.searchsorted(ladder, [padded_rows(row, _CEILINGS) for row in ceilings]),
        np.array([len(row) for row in ceilings]),
        np.full((count, 2), np.nan) if wing_slopes is None else wing_slopes,
        np.full(count, smoothness, float),
    )
    problem, quote = jax.tree.map(
        lambda f: padded_rows(f, maturity_bucket(count)), (problem, quote)
    )
    problem.knot_count[count:] = 0
    strikes = problem.knots[:count] * units[:, None]
    layout = Layout(book.column, strikes, problem.knot_count[:count], units, carry)
    return Plan(problem, quote, layout)
