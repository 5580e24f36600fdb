"""A smile's log vol as a cubic B-spline in

    u = asinh(z / 1.5),    with z = log(K / F) over the total vol at the money.

In u, smiles of different expiries have nearly one shape, and their wings are nearly straight.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from elvg_jax._arrays import AnyArray, Floats, array_module, is_traced
from elvg_jax.runtime._blocks import pick

SIZE = 32  # coefficients a smile
CORE = 1.5  # deviations, within which u is nearly linear in z
LOWEST, HIGHEST = -3.3, 2.5  # u, for z from -20 to 9. A spline is flat beyond
STEP = (HIGHEST - LOWEST) / (SIZE - 3)

_FOUR = np.arange(4)
# A row for each power of the place within a step, and a column for each spline that covers it.
_CUBICS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def abscissa(log_k: AnyArray, total_vol: AnyArray) -> AnyArray:
    """Return u for this log moneyness and total vol at the money."""
    return array_module(log_k, total_vol).arcsinh(log_k / (CORE * total_vol))


def smooth_step(x: AnyArray) -> AnyArray:
    """Rise from zero at x = 0 to one at x = 1, flat outside, with two continuous derivatives."""
    x = array_module(x).clip(x, 0.0, 1.0)
    return x * x * x * (10 + x * (6 * x - 15))


def in_range(u: AnyArray) -> AnyArray:
    """Return a weight that falls to zero where the splines end."""
    return smooth_step(array_module(u).minimum(u - LOWEST, HIGHEST - u) / STEP)


def sums(index: AnyArray, values: AnyArray, size: int) -> AnyArray:
    """Sum the values that have each index from 0 to `size` - 1."""
    if is_traced(index, values):
        return jnp.zeros(size).at[index.ravel()].add(values.ravel())
    return np.bincount(index.ravel(), values.ravel(), size)


class Basis(NamedTuple):
    """The four splines that are not zero at each point, [4, point]."""

    index: AnyArray  # among all maturities' coefficients, flattened
    value: AnyArray

    @classmethod
    def at(cls, row: AnyArray, u: AnyArray) -> "Basis":
        """Return the splines at u.

        `row` is each point's maturity index, and both arrays are flat.
        """
        xp = array_module(u)
        place = xp.clip((u - LOWEST) / STEP, 0.0, SIZE - 3 - 1e-9)
        t = place - (whole := xp.floor(place))
        powers = xp.stack([xp.ones_like(t), t, t * t, t * t * t])
        return cls((row * SIZE + whole.astype(int))[None] + _FOUR[:, None], _CUBICS.T @ powers)

    def read(self, coefficients: AnyArray) -> AnyArray:
        """Return the values at the points, given coefficients of [maturity, coefficient]."""
        return (pick(coefficients.ravel(), self.index) * self.value).sum(axis=0)

    def variance(self, covariance: AnyArray, others: AnyArray = None) -> AnyArray:
        """Return the variance of the values that `read` gives.

        `covariance` is that of the coefficients, [maturity, coefficient, coefficient]. If `others`
        is the `value` of another basis at the same u, the result is the covariance of the two.
        """
        pairs = self.value[:, None] * (self.value if others is None else others)[None]
        return (pick(covariance.ravel(), self._pairs) * pairs).sum(axis=(0, 1))

    def projected(self, values: AnyArray, rows: int) -> AnyArray:
        """Apply the transpose of `read`, which takes values at the points to coefficients."""
        return sums(self.index, values[None] * self.value, rows * SIZE).reshape(rows, SIZE)

    def gram(self, weights: AnyArray, rows: int) -> AnyArray:
        """Return each maturity's matrix of weighted least squares: the transpose of `variance`."""
        pairs = (weights[None] * self.value)[:, None] * self.value[None]
        return sums(self._pairs, pairs, rows * SIZE**2).reshape(rows, SIZE, SIZE)

    @property
    def _pairs(self) -> AnyArray:
        return self.index[:, None] * SIZE + (self.index % SIZE)[None]


def differences(order: int) -> tuple[Floats, Floats]:
    """Return the matrix from coefficients to this derivative in u, and the u of each row."""
    places = LOWEST + STEP * (np.arange(SIZE - order) + order / 2 - 1)
    return np.diff(np.eye(SIZE), order, axis=0) / STEP**order, places


# Its product with a smile's coefficients is the value at the money.
AT_THE_MONEY = Basis.at(np.zeros(1, int), np.zeros(1)).projected(np.ones(1), 1)[0]
