"""A first look at the quotes: each expiry's smile on its own, fitted stiffly.

It gives what the posterior of all smiles takes as known: the vols at the money, the noise of the
mids, the quotes that are out of line, and the lone bids and asks that bind. All is smooth in the
quotes.
"""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import AnyArray, array_module, is_traced
from elvg_jax.calibration.smiles._block_tridiagonal import solve_each
from elvg_jax.calibration.smiles._penalties import SHAPE, penalty
from elvg_jax.calibration.smiles._splines import (
    AT_THE_MONEY,
    Basis,
    abscissa,
    in_range,
    smooth_step,
    sums,
)
from elvg_jax.runtime._blocks import pick

# The least error in log vol that a spline is allowed: in the posterior, and in this first look.
_LEAST_ERROR, _FIRST_ERROR = 1.4e-4, 2e-3
_OUTLIER = 5.0  # a quote that is so many times its noise off its smile has half the weight
# A mid's noise in half-spreads: the least, and the usual, which counts as so many quotes.
_LEAST_NOISE, _USUAL_NOISE, _USUAL_QUOTES = 0.1, 0.25, 10.0
_OVERFIT = 1.3  # the noise over the errors that a fit leaves
_BINDS = 0.01  # in log vol: a bound that the smile passes by so much counts as a quote


class Observations(NamedTuple):
    """The quotes. The first three fields are [maturity], and the others [maturity, quote]."""

    maturity: AnyArray
    rolls: AnyArray  # whether the futures contract changes at this maturity
    live: AnyArray  # false in a row of padding
    is_real: AnyArray  # false for padding
    log_k: AnyArray
    vol: AnyArray
    half_spread: AnyArray  # in vol
    side: AnyArray  # 1 for a lone ask, -1 for a lone bid, and else 0


class Evidence(NamedTuple):
    """What a first, stiff fit of each smile shows.

    The first four fields are [maturity], `noise` is one number, and the last six are [quote].
    """

    maturity: AnyArray
    rolls: AnyArray
    live: AnyArray
    level: AnyArray  # the log vol at the money
    noise: AnyArray  # of a mid, in half-spreads
    row: AnyArray  # the quote's maturity
    log_k: AnyArray
    log_vol: AnyArray
    width: AnyArray  # the half-spread over the vol
    error: AnyArray  # in log vol: its maturity's stiff smile less the quote
    weight: AnyArray  # one for a quote or a bound that binds, and zero for padding

    @property
    def total_vol(self) -> AnyArray:
        """The total vol at the money, which turns log moneyness into the splines' abscissa u."""
        xp = array_module(self)
        return xp.exp(self.level) * xp.sqrt(self.maturity)

    def on_splines(self) -> tuple[Basis, AnyArray]:
        """Return the splines at each quote, and the quote's precision (one over its variance)."""
        u = abscissa(self.log_k, pick(self.total_vol, self.row))
        variance = (self.noise * self.width) ** 2 + _LEAST_ERROR**2 + (self.error / _OUTLIER) ** 2
        return Basis.at(self.row, u), self.weight * in_range(u) / variance


def _noise(error: AnyArray, width: AnyArray, is_two_sided: AnyArray) -> AnyArray:
    """Estimate the mids' noise in half-spreads, by a mean square that caps an outlier's part."""
    xp, scale = array_module(error, width), width**2 + _FIRST_ERROR**2
    misses = (is_two_sided * (2 - 2 / xp.sqrt(1 + error**2 / scale))).sum() * _OVERFIT**2
    count = (is_two_sided * width**2 / scale).sum()
    variance = (misses + _USUAL_QUOTES * _USUAL_NOISE**2) / (count + _USUAL_QUOTES)
    return xp.sqrt(variance + _LEAST_NOISE**2)


def evidence_of(given: Observations) -> Evidence:
    xp, (count, columns) = array_module(given), given.is_real.shape
    # The host can leave out the padding, which is most of the arrays.
    wanted = slice(None) if is_traced(given) else np.flatnonzero(given.is_real)
    row = np.repeat(np.arange(count), columns)[wanted]
    is_real, log_k, vol, half_spread, side = (field.ravel()[wanted] for field in given[3:])
    log_vol, width, is_two_sided = xp.log(vol), half_spread / vol, is_real & (side == 0)

    squared_deviations = log_k**2 / (vol**2 * pick(given.maturity, row))
    nearness = is_two_sided / ((squared_deviations + 0.05) ** 2 * (width**2 + 0.04**2))
    level = sums(row, nearness * log_vol, count) / sums(row, nearness, count)
    quotes = row, log_k, log_vol, width, _OUTLIER * _FIRST_ERROR, is_two_sided
    rough = Evidence._make([*given[:3], level, _USUAL_NOISE, *quotes])

    basis, precision = rough.on_splines()
    matrix = basis.gram(precision, count) + penalty(SHAPE, np.ones(1))
    right = basis.projected(precision * (log_vol - pick(level, row)), count)
    smiles = level[:, None] + solve_each(matrix, right)
    error = basis.read(smiles) - log_vol
    return rough._replace(
        level=smiles @ AT_THE_MONEY,
        noise=_noise(error, width, is_two_sided & pick(given.live, row)),
        error=error,
        weight=is_real * xp.where(side == 0, 1.0, smooth_step(side * error / _BINDS)),
    )
