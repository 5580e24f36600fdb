"""The smiles of all expiries at once, as a Gaussian process in log vol.

With c[j] the splines of maturity j, m[j] those of an earlier fit and δ = c - m, it minimises

    Σ (error / noise)²  +  Σ share[j] |S δ[j]|²  +  Σ |L (δ[j] - δ[j-1])|² / distance[j].

So a smile is smooth, and its shape takes a random walk over the maturities. Its level is its own.
The distance is that in log time, and grows where the vol at the money jumps, so that an event's
smile is not spread to others. From day to day the shape has a correlation, the trust, and where the
earlier fit had quotes S and L gain a part of precision trust² / (1 - trust²).

Arrays have a row a maturity.
"""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import AnyArray, array_module
from elvg_jax.calibration.smiles._block_tridiagonal import Elimination
from elvg_jax.calibration.smiles._evidence import Evidence
from elvg_jax.calibration.smiles._penalties import (
    LINK,
    LINK_SINCE,
    SHAPE,
    SHAPE_SINCE,
    TERM_MEANS,
    penalty,
)
from elvg_jax.calibration.smiles._splines import SIZE

_LEAST_DISTANCE, _ROLL = 0.0014, 0.3  # `_ROLL` is added where the futures contract changes
_JUMP = 0.3  # of the log vol at the money, which counts as a distance of one
# The trust falls by a factor e over so many years, or as the log vol at the money moves so far.
_MEMORY, _SHIFT, _LEAST_DOUBT = 0.15, 0.5, 0.0016


class PriorSmiles(NamedTuple):
    """The smiles of an earlier fit, read at today's maturities."""

    coefficients: AnyArray  # of its log vol, less that at the money
    level: AnyArray  # its log vol at the money
    age: AnyArray  # in years
    quoted: AnyArray  # at each spline: one among its quotes, and zero far beyond
    reach: AnyArray  # how far its quotes went left and right, in log moneyness

    @classmethod
    def none(cls, count: int) -> "PriorSmiles":
        splines, zeros = np.zeros((count, SIZE)), np.zeros(count)
        return cls(splines, zeros, zeros, splines, np.zeros((count, 2)))


class Posterior(NamedTuple):
    coefficients: AnyArray
    change: AnyArray  # δ, less the first look's level
    elimination: Elimination
    quote_precision: AnyArray  # [maturity, spline, spline]: from its own quotes alone


def distances(known: Evidence) -> AnyArray:
    """Return each maturity's distance from the one before: one for the first, and for padding."""
    xp = array_module(known)
    distance = xp.diff(xp.log(known.maturity)) + (xp.diff(known.level) / _JUMP) ** 2
    distance = distance + _LEAST_DISTANCE + _ROLL * known.rolls[1:]
    return xp.append(1.0, xp.where(known.live[1:], distance, 1.0))


def posterior(known: Evidence, prior: PriorSmiles, roughness: float = 1.0) -> Posterior:
    """Return the posterior of all smiles, given the quotes and an earlier fit.

    `roughness` is a factor on how far smiles are expected to bend and to change.
    """
    xp, count, distance = array_module(known, prior), len(known.maturity), distances(known)
    is_linked = known.live & (np.arange(count) > 0)
    # Close maturities share one smile's worth of the penalty on its shape.
    apart = xp.where(is_linked, distance / (1 + distance), 1.0)
    share = (apart + xp.roll(apart, -1))[:, None] / (2 * roughness**2)
    closeness = (is_linked / (distance * roughness**2))[:, None]

    doubt = prior.age / _MEMORY + ((known.level - prior.level) / _SHIFT) ** 2 + _LEAST_DOUBT
    trust = xp.exp(-doubt)[:, None]
    since = 1 / (1 - trust**2 * (prior.quoted @ TERM_MEANS)) - 1
    # Any smile is a better start than a flat one, so m fades only once the trust has gone.
    centre = known.level[:, None] + (1 - (1 - trust) ** 3) * prior.coefficients
    links = penalty(closeness * (LINK + since * LINK_SINCE))
    shapes = penalty(share * (SHAPE + since * SHAPE_SINCE), np.ones(count))

    basis, precision = known.on_splines()
    from_quotes = basis.gram(precision, count)
    right = basis.projected(precision * (known.log_vol - basis.read(centre)), count)
    elimination = Elimination.of(
        from_quotes + shapes + links + xp.roll(links, -1, axis=0), links, right
    )
    change = elimination.solution()
    return Posterior(centre + change, change, elimination, from_quotes)
