"""The shape of v where no quote sets it: between far-apart strikes, at the spot, in the wings.

It is the v that would carry one lognormal to the next, so flat quotes give a nearly flat
surface, and v gets the kink at the spot that keeps the first density free of a cusp. The fits
move log v from it by amounts that are linear between quotes. It is smooth in the vols.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax.calibration._problem import Problem
from elvg_jax.calibration._ties import Ties
from elvg_jax.runtime._blocks import interpolate, pick
from elvg_jax.special._log import log, softplus
from elvg_jax.special._mills import mills, mills_slope

# In standard deviations. Beyond this and the outer quote, tails are no longer Gaussian.
_GAUSSIAN_REACH = 4.5
_LOGNORMAL_REACH = 6.5  # to here v falls with x², so that next to no mass reaches zero
# The least forward variance assumed, as a share of the step's part of the total variance.
_LEAST_FORWARD_VARIANCE = 0.05
_FAR_POWER, _WING_GROWTH = 25.0, 4.0
# A wing's slope is read over this share of the quotes' range, and stays at half of Lee's bound.
_CHORD, _STEEPEST = 0.2, 1.0
_ROOM = 0.6  # the share that it may take of the rise to a quote of the next maturity
_INWARDS = np.array([1.0, -1.0])


class Prior(NamedTuple):
    log_v: Array
    wing_slopes: Array  # which the fits leave alone
    total_vol: Array  # at the forward


class Smile(NamedTuple):
    """A neighbouring maturity, as quoted. Before the first and after the last, its time is zero."""

    maturity: Array
    forward: Array
    x: Array
    vols: Array

    def at(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """The arguments of `targets_of` for its prices there."""
        return x, interpolate(x, self.x, self.vols), self.maturity + 1e-24, self.forward

    def total_variance(self, k: Array) -> Array:
        return interpolate(k * self.forward, self.x, self.vols) ** 2 * self.maturity


def _soft_min(a: Array, b: Array) -> Array:
    return a * b / jnp.sqrt(jnp.sqrt(jnp.sqrt(a**8 + b**8)))


def _log_sum(a: Array, b: Array) -> Array:
    return a + softplus(b - a)


def _variance_share(variance: Array, earlier: Smile, maturity: Array) -> Array:
    """The step's share of at-the-money total variance, kept positive."""
    share = 1 - earlier.total_variance(jnp.ones(())) / variance
    time_share = 1 - earlier.maturity / maturity  # zero in a row of padding
    least = _LEAST_FORWARD_VARIANCE * jnp.where(time_share > 0, time_share, 1.0)
    return jnp.minimum(least * (1 + jnp.logaddexp(0.0, share / least - 1)), 1 - 1e-8)


def normal_step(z: Array, root_ratio: Array) -> Array:
    """v = (p - p_previous) / p'' at z, for a unit normal after one of deviation `root_ratio`."""
    both = -jnp.stack([z, z / root_ratio])
    now, before = mills_slope(both, mills(both))
    return now - before * root_ratio * jnp.exp(z**2 * (1 - root_ratio**-2) / 2)


def chord_excess(log_x: Array) -> Array:
    """Between distant knots a line lies above x², by this factor on average."""
    gaps = jnp.diff(log_x)
    return 1 + jnp.append(gaps, 0.0) * jnp.append(0.0, gaps) / 6


def _continued(log_k: Array, total_vols: Array, quoted: Ties, later: Smile, shift: Array) -> Array:
    """Beyond the outer quotes, the total variance goes on in a line, as it was going."""
    outer = quoted.knot[np.array([0, -1])]
    ends, variances = pick(log_k, outer), pick(total_vols, outer) ** 2
    span = _CHORD * (ends[1] - ends[0])
    inner = interpolate(ends + _INWARDS * span, log_k, total_vols) ** 2
    slopes = (variances - inner) / (span + 1e-9)
    slopes /= jnp.sqrt(1 + (slopes / _STEEPEST) ** 2)
    reach = _INWARDS[:, None] * (ends[:, None] - (log(later.x / later.forward) + shift)[None])
    binds = (reach > 1e-6) & (later.maturity > 0)
    room = _ROOM * ((later.vols**2 * later.maturity)[None] - variances[:, None])
    slopes = jnp.minimum(slopes, jnp.where(binds, room / (reach + 1e-9), _STEEPEST).min(axis=1))
    beyond = jnp.maximum(_INWARDS[:, None] * (ends[:, None] - log_k[None]), 0.0)
    # A falling one levels off, at half its height.
    rise = 0.45 + jnp.sum((slopes / variances)[:, None] * beyond, axis=0)
    return total_vols * jnp.sqrt(0.5 + (rise + jnp.sqrt(rise**2 + 0.1)) / 2)


def prior_of(problem: Problem, vols: Array, earlier: Smile, later: Smile) -> Prior:
    """One maturity's prior, from its quoted vols."""
    x, quoted = problem.knots, problem.quoted
    total_vols = quoted.spread(vols) * jnp.sqrt(problem.maturity)
    at_the_money = interpolate(problem.forward, x, total_vols)
    root_ratio = jnp.sqrt(1 - _variance_share(at_the_money**2, earlier, problem.maturity))

    log_x = log(x / earlier.forward)
    total_vols = _continued(
        log_x, total_vols, quoted, later, log(problem.forward / earlier.forward)
    )
    z = jnp.abs(log_x) / total_vols
    outer = jnp.where(log_x < 0, z[quoted.knot[0]], z[quoted.knot[-1]])
    reach = jnp.sqrt(jnp.sqrt(_GAUSSIAN_REACH**4 + (1.1 * outer) ** 4))
    capped = _soft_min(z, reach)

    lowest = _soft_min(z, reach * _LOGNORMAL_REACH / _GAUSSIAN_REACH) * total_vols
    log_level = log(earlier.forward * total_vols) + jnp.maximum(log_x, -lowest)
    excess = chord_excess(jnp.maximum(log_x, -lowest))
    log_v = 2 * log_level + log(normal_step(capped, root_ratio) / excess)

    # Far out v grows again, until prices fall like a power of the distance, and past the last
    # knot it goes on in a line. That costs no quote anything, and saves very many cells.
    distance = jnp.abs(x - earlier.forward) + 1e-3 * at_the_money
    log_rise = 6 * log(z / (1.5 * reach) + 1e-3)
    log_far = -_log_sum(-log_v - log_rise, -2 * log(distance / _FAR_POWER))
    ends = jnp.stack([0, jnp.maximum(problem.knot_count, 1) - 1])
    growth = _WING_GROWTH * z[ends] ** 2 / (z[ends] ** 2 + 9) + jnp.array([0.0, 1.0])
    log_v = _log_sum(log_v, log_far)
    slopes = jnp.array([-1.0, 1.0]) * growth * jnp.exp(log_v[ends]) / distance[ends]
    slopes = jnp.where(jnp.isnan(problem.wing_slopes), slopes, problem.wing_slopes)
    return Prior(log_v, slopes, at_the_money)
