"""A convex spline fit, the peer on full chains: our own rendering of Deschâtres' CVI.

Each expiry's total variance w is a cubic B-spline in z = log(K / F) / (its total vol at the money),
and a line beyond the knots. One quadratic programme for Clarabel minimises

    Σ ((w - mid) / spread)² + roughness Σ (jumps of w'' / w at the money)²,

with w positive and rising from each expiry to the next. A second adds Durrleman's condition,
linearised about the first answer. Both bounds hold on a grid, and not everywhere.
"""

from typing import NamedTuple

import clarabel
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.interpolate import BSpline


class Tuning(NamedTuple):
    knots: int = 30
    core: float = 0.5  # in z; the knots are even within it, and spread out beyond
    roughness: float = 1.0
    bounds: int = 40  # points of each expiry where the bounds hold


class Smile(NamedTuple):
    scale: float  # the total vol at the money
    splines: BSpline

    @classmethod
    def of(cls, log_k: np.ndarray, variance: np.ndarray, tuning: Tuning) -> "Smile":
        scale = np.sqrt(np.interp(0.0, log_k, variance))
        ends = np.arcsinh(
            np.array([min(log_k[0] / scale, -1), max(log_k[-1] / scale, 1)]) / tuning.core
        )
        knots = np.pad(tuning.core * np.sinh(np.linspace(*ends, tuning.knots)), 3, "edge")
        return cls(scale, BSpline(knots, np.eye(tuning.knots + 2), 3))

    def basis(self, log_k: np.ndarray, order: int = 0) -> np.ndarray:
        """[point, coefficient], of w or of its derivative in log k."""
        z = log_k / self.scale
        inside = z.clip(*self.splines.t[[0, -1]])
        found = self.splines(inside, order)
        if order == 0:
            found += (z - inside)[:, None] * self.splines(inside, 1)
        return found * self.scale ** (2 - order)

    def grid(self, count: int) -> np.ndarray:
        knots = self.splines.t[3:-3]
        return self.scale * np.interp(
            np.linspace(0, len(knots) - 1, count), range(len(knots)), knots
        )


class SplineFit(NamedTuple):
    maturities: np.ndarray
    smiles: list[Smile]
    coefficients: np.ndarray  # [maturity, coefficient]

    def vols(self, quotes: pd.DataFrame) -> np.ndarray:
        """At quoted maturities."""
        variance, log_k = np.empty(len(quotes)), np.log(quotes.strike / quotes.forward).to_numpy()
        for years, smile, coefficients in zip(*self, strict=True):
            rows = (quotes.maturity == years).to_numpy()
            variance[rows] = smile.basis(log_k[rows]) @ coefficients / years
        return np.sqrt(variance.clip(0))


def _durrleman(
    smile: Smile, coefficients: np.ndarray, k: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A and b of A c <= b, where g = (1 - k w' / 2w)² - w'² (1 / w + 1 / 4) / 4 + w'' / 2 >= 0."""
    bases = [smile.basis(k, order) for order in range(3)]
    w, slope, bend = (basis @ coefficients for basis in bases)
    root = 1 - k * slope / (2 * w)
    g = root**2 - slope**2 * (1 / w + 1 / 4) / 4 + bend / 2
    in_w = (root * k * slope + slope**2 / 4) / w**2
    in_slope = -root * k / w - slope * (1 / w + 1 / 4) / 2
    rows = in_w[:, None] * bases[0] + in_slope[:, None] * bases[1] + bases[2] / 2
    return -rows, g - rows @ coefficients


def _solved(
    hessian: sparse.csc_array, linear: np.ndarray, rows: sparse.sparray, limits: np.ndarray
) -> np.ndarray:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.NonnegativeConeT(len(limits))]
    return np.array(
        clarabel.DefaultSolver(hessian, linear, rows.tocsc(), limits, cones, settings).solve().x
    )


def fit(quotes: pd.DataFrame, tuning: Tuning = Tuning()) -> SplineFit:  # noqa: B008
    """From the columns maturity, strike, forward, bid_vol and ask_vol."""
    table = quotes.dropna(subset=["bid_vol", "ask_vol"]).sort_values(["maturity", "strike"])
    maturities, firsts = np.unique(table.maturity, return_index=True)
    bids, asks = (table[side] ** 2 * table.maturity for side in ("bid_vol", "ask_vol"))
    columns = np.array([np.log(table.strike / table.forward), (bids + asks) / 2, asks - bids])
    smiles, hessians, linear = [], [], []
    for log_k, mid, spread in np.split(columns, firsts[1:], axis=1):
        smiles.append(smile := Smile.of(log_k, mid, tuning))
        spread = np.maximum(spread, 1e-4 * mid)
        rows, jumps = (
            smile.basis(log_k) / spread[:, None],
            np.diff(smile.splines(smile.splines.t[3:-3], 2), axis=0),
        )
        hessians.append(
            sparse.csc_array(np.triu(rows.T @ rows + tuning.roughness * jumps.T @ jumps))
        )
        linear.append(-rows.T @ (mid / spread))
    grids, size = [smile.grid(tuning.bounds) for smile in smiles], tuning.knots + 2

    def blocks(parts: list[np.ndarray]) -> sparse.sparray:
        return sparse.block_diag(list(map(sparse.coo_array, parts)), "csc")

    # Each expiry lies above the one before, and the first above zero.
    positivity = blocks([-s.basis(k) / s.scale**2 for s, k in zip(smiles, grids, strict=True)])
    earlier = [
        a.basis(k)
        / b.scale**2
        * (np.abs(k / a.scale - a.splines.t[[0, -1]].mean()) <= np.ptp(a.splines.t) / 2)[:, None]
        for a, b, k in zip(smiles, smiles[1:], grids[1:], strict=False)
    ]
    calendar = positivity + blocks([np.zeros((tuning.bounds, 0)), *earlier, np.zeros((0, size))])
    objective, zeros = (
        (sparse.block_diag(hessians, "csc"), np.concatenate(linear)),
        np.zeros(positivity.shape[0]),
    )
    first = _solved(*objective, calendar, zeros).reshape(-1, size)
    rows, limits = zip(*map(_durrleman, smiles, first, grids), strict=True)
    second = _solved(
        *objective, sparse.vstack([calendar, blocks(rows)]), np.concatenate([zeros, *limits])
    )
    return SplineFit(maturities, smiles, second.reshape(-1, size))
