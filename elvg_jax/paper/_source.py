"""Cut a maturity's strikes into intervals, and interpolate the earlier prices on them in NumPy."""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Bools, Floats
from elvg_jax.paper._term import Term

_WING_EDGES = 20
# Besides the quotes, there are edges at zero, at the spot and in both wings.
_EXTRA_EDGES = 2 + 2 * _WING_EDGES
_SAME_EDGE = 1e-6


class Source(NamedTuple):
    """The equation's right side, the earlier maturity's price, as a quadratic on each interval."""

    edges: Floats
    call: Bools
    coefficients: Floats  # [interval, power of x - edge]


def edges_of(knots: Floats, forward: float, total_vol: float) -> Floats:
    """Return the intervals' edges: zero, the quotes, and a run of edges in each wing.

    The wings reach out until the earlier maturity's price is next to nothing.
    """
    reach = 3.5 + 4 * total_vol + np.abs(np.log(knots[[0, -1]] / forward)).max()
    offsets = np.geomspace(0.2 * total_vol, reach, _WING_EDGES)
    left, right = knots[0] * np.exp(-offsets[::-1]), knots[-1] * np.exp(offsets)
    return np.concatenate([[0.0], left, knots, right])


def payoff_source(edges: Floats, forward: float) -> Source:
    """Return the first maturity's source, the payoff, which is exact given an edge at the spot."""
    if np.abs(edges - 1).min() > _SAME_EDGE:
        edges = np.sort(np.append(edges, 1.0))
    call = edges >= forward
    slope = (edges > 1 - 2 * _SAME_EDGE) * 1.0 - call
    return Source(edges, call, np.stack([slope * (edges - 1), slope, 0 * slope], 1))


def square_terms(x: Floats, puts: Floats) -> Floats:
    """Return γ2 of the paper's `linNew`, γ1 + γ2 x², between each pair of neighbours."""
    return np.diff(puts) / (np.diff(x) * (x[1:] + x[:-1]))


def interpolated_source(
    edges: Floats, knots: Floats, forward: float, puts: Floats, calls: Floats
) -> Source:
    """Interpolate the earlier maturity's prices, which are given at the edges.

    Between the quotes the interpolant is γ1 + γ2 x², and beyond them it is a chord. In the wings x²
    would fall far below intrinsic value, and could never reach infinity.
    """
    call, width = edges >= forward, np.diff(edges)
    calls = np.append(calls[:-1], 0.0)
    between_quotes = (edges[:-1] >= knots[0]) & (edges[1:] <= knots[-1])
    square = np.where(between_quotes, square_terms(edges, puts), 0.0)
    chord = np.where(call[:-1], np.diff(calls), np.diff(puts)) / width
    linear, square = np.append(chord - square * width, 0.0), np.append(square, 0.0)
    return Source(edges, call, np.stack([np.where(call, calls, puts), linear, square], 1))


def term_of(
    source: Source,
    knots: Floats,
    count: int,
    wing_slopes: Floats,
    forward_before: float,
    forward: float,
) -> Term:
    """Build one maturity's equation, padded to suit `knots`, with v still to be set."""
    padding = (0, len(knots) + _EXTRA_EDGES - len(source.edges))
    return Term(
        np.pad(source.edges, padding, constant_values=np.inf),
        np.pad(source.call, padding, constant_values=True),
        np.pad(source.coefficients, (padding, (0, 0))),
        knots,
        np.int64(count),
        np.full(len(knots), np.nan),
        np.asarray(wing_slopes, float),
        np.float64(forward_before / forward),
        np.float64(forward),
    )
