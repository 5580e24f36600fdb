"""The local variance where no quote sets it: between far-apart strikes, at the spot, in the wings.

It is the v that would carry one lognormal to the next. At z standard deviations of the total vol s,

    v = (x s)² (p - p_previous) / p'',    with the prices of two normals (`_normal_step`).

So flat quotes give a nearly flat surface, and v gets the kink at the spot that keeps the first
density free of a cusp. Far out v grows until prices fall like a power, which saves many cells.
The paper has no prior: its wings are straight lines.

`smile_prior` follows every quote of a table. `level_prior` reads one vol a maturity, so that no
noise reaches it. Both are smooth in the vols.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax.calibration.search._jacobian import Unknowns
from elvg_jax.calibration.search._problem import Prior, Problem
from elvg_jax.calibration.search._targets import Smile
from elvg_jax.calibration.smiles._guides import far_wing
from elvg_jax.calibration.smiles._splines import smooth_step
from elvg_jax.runtime._blocks import interpolate, pick
from elvg_jax.special._log import log, softplus
from elvg_jax.special._mills import mills, mills_slope

# For `smile_prior`. Tails are Gaussian to this many deviations, or to the outer quote.
_GAUSSIAN_REACH = 4.5
_LOGNORMAL_REACH = 6.5  # to here v falls with x², so that next to no mass reaches zero
# The least forward variance assumed, as a share of the step's part of the total variance.
_LEAST_FORWARD_VARIANCE = 0.05
_FAR_POWER, _WING_GROWTH = 25.0, 4.0
# A wing's slope is read over this share of the quotes' range, and stays at half of Lee's bound.
_CHORD, _STEEPEST = 0.2, 1.0
_ROOM = 0.6  # the share of the rise to a next maturity's quote that a wing's slope may take
_INWARDS = np.array([1.0, -1.0])

# For `level_prior`. The least forward variance assumed, as above.
_LEVEL_LEAST_FORWARD_VARIANCE = 0.25
# The tails are Gaussian to this many deviations, and then fall like this power of the distance.
_LEVEL_GAUSSIAN_REACH, _TAIL_POWER = 3.0, 10.0
# Even a very short step has this power from this many deviations on, which saves many cells.
_LEVEL_FAR_POWER, _FAR = 30.0, 6.0
_UNQUOTED_POWER = 8.0  # of the tails, far past all quotes
_LEVEL_LOGNORMAL_REACH = 30.0  # to here v falls with x², so that next to no mass reaches zero
# Where the quotes end within so many deviations, nothing asks for such tails until further out.
_SHORT, _LATER_REACH, _LATER_TAILS = 3.1, 7.0, 9.0


def _normal_step(z: Array, root_ratio: Array) -> Array:
    """Return v = (p - p_previous) / p'' at z, for a step between two normal distributions.

    The later has a standard deviation of one, and the earlier of `root_ratio`.
    """
    both = -jnp.stack([z, z / root_ratio])
    now, before = mills_slope(both, mills(both))
    return now - before * root_ratio * jnp.exp(z**2 * (1 - root_ratio**-2) / 2)


def _chord_excess(log_x: Array) -> Array:
    """Return the factor by which, on average, a line between distant knots lies above x²."""
    gaps = jnp.diff(log_x)
    return 1 + jnp.append(gaps, 0.0) * jnp.append(0.0, gaps) / 6


def _soft_min(a: Array, b: Array) -> Array:
    return a * b / jnp.sqrt(jnp.sqrt(jnp.sqrt(a**8 + b**8)))


def _log_sum(a: Array, b: Array) -> Array:
    return a + softplus(b - a)


def _variance_share(variance: Array, earlier: Smile, maturity: Array) -> Array:
    """Return the step's share of at-the-money total variance, held above zero."""
    share = 1 - earlier.total_variance(jnp.ones(())) / variance
    time_share = 1 - earlier.maturity / maturity  # zero in a row of padding
    least = _LEAST_FORWARD_VARIANCE * jnp.where(time_share > 0, time_share, 1.0)
    return jnp.minimum(least * (1 + jnp.logaddexp(0.0, share / least - 1)), 1 - 1e-8)


def _with_linear_wings(
    log_k: Array, total_vols: Array, quoted: Unknowns, later: Smile, shift: Array
) -> Array:
    """Return the total vols, with the total variance extended linearly beyond the outer quotes."""
    outer = quoted.knot[np.array([0, -1])]
    ends, variances = pick(log_k, outer), pick(total_vols, outer) ** 2
    span = _CHORD * (ends[1] - ends[0])
    inner = interpolate(ends + _INWARDS * span, log_k, total_vols) ** 2
    slopes = (variances - inner) / (span + 1e-9)
    slopes /= jnp.sqrt(1 + (slopes / _STEEPEST) ** 2)
    reach = _INWARDS[:, None] * (ends[:, None] - (log(later.x / later.forward) + shift)[None])
    binds = (reach > 1e-6) & (later.maturity > 0)
    allowed_rise = _ROOM * ((later.vols**2 * later.maturity)[None] - variances[:, None])
    slopes = jnp.minimum(
        slopes, jnp.where(binds, allowed_rise / (reach + 1e-9), _STEEPEST).min(axis=1)
    )
    beyond = jnp.maximum(_INWARDS[:, None] * (ends[:, None] - log_k[None]), 0.0)
    # A falling wing levels off at half its height.
    rise = 0.45 + jnp.sum((slopes / variances)[:, None] * beyond, axis=0)
    return total_vols * jnp.sqrt(0.5 + (rise + jnp.sqrt(rise**2 + 0.1)) / 2)


def smile_prior(
    problem: Problem, quoted: Unknowns, vols: Array, earlier: Smile, later: Smile
) -> Prior:
    """Return one maturity's prior, from its quoted vols."""
    x = problem.knots
    total_vols = quoted.interpolate(vols) * jnp.sqrt(problem.maturity)
    at_the_money = interpolate(problem.forward, x, total_vols)
    root_ratio = jnp.sqrt(1 - _variance_share(at_the_money**2, earlier, problem.maturity))

    log_x = log(x / earlier.forward)
    total_vols = _with_linear_wings(
        log_x, total_vols, quoted, later, log(problem.forward / earlier.forward)
    )
    z = jnp.abs(log_x) / total_vols
    outer = jnp.where(log_x < 0, z[quoted.knot[0]], z[quoted.knot[-1]])
    reach = jnp.sqrt(jnp.sqrt(_GAUSSIAN_REACH**4 + (1.1 * outer) ** 4))
    capped = _soft_min(z, reach)

    lowest = _soft_min(z, reach * _LOGNORMAL_REACH / _GAUSSIAN_REACH) * total_vols
    log_level = log(earlier.forward * total_vols) + jnp.maximum(log_x, -lowest)
    excess = _chord_excess(jnp.maximum(log_x, -lowest))
    log_v = 2 * log_level + log(_normal_step(capped, root_ratio) / excess)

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


def _total_vol_at_the_money(
    problem: Problem, scale: Array, bid_vols: Array, ask_vols: Array
) -> Array:
    """Return a mean of the total vols nearest the forward, in which wide spreads count little."""
    z = log(problem.x / problem.forward[:, None]) / scale[:, None]
    vols = (bid_vols + ask_vols) / 2
    quoted = jnp.arange(z.shape[1])[None] < problem.quote_count[:, None]
    weights = quoted / ((z**2 + 0.1) ** 2 * (((ask_vols - bid_vols) / vols) ** 2 + 0.05**2))
    return jnp.exp(jnp.average(log(vols), axis=1, weights=weights)) * jnp.sqrt(problem.maturity)


def _unquoted_wing(log_x: Array, total_vol: Array, share: Array) -> Array:
    """Return v far past all quotes, which is that of a lognormal step with power tails.

    On the left it falls with x², so that next to no mass reaches zero.
    """
    depth = _soft_min(jnp.abs(log_x) + 1e-9, _LEVEL_LOGNORMAL_REACH * total_vol)
    x = jnp.exp(jnp.where(log_x < 0, -depth, log_x))
    distance = jnp.where(log_x < 0, x * depth / (1 + depth / 8), jnp.expm1(log_x))
    return (x * total_vol) ** 2 * share / 2 + (distance / _UNQUOTED_POWER) ** 2


def level_prior(
    problem: Problem, scale: Array, known_reach: Array, bid_vols: Array, ask_vols: Array
) -> Prior:
    """Return the prior of all maturities, from one vol at the money for each.

    `scale` is a rough total vol of each, which weighs the quotes, and `known_reach` is
    `Problem.reach`.
    """
    total_vol = _total_vol_at_the_money(problem, scale, bid_vols, ask_vols)
    vol, forward = total_vol[:, None], problem.of_source(problem.forward, 1.0)[:, None]
    step = problem.maturity - problem.of_source(problem.maturity, 0.0)
    time_share = (step / problem.maturity)[:, None]
    least = _LEVEL_LEAST_FORWARD_VARIANCE * jnp.where(time_share > 0, time_share, 1.0)
    share = 1 - (problem.of_source(total_vol, 0.0)[:, None] / vol) ** 2
    share = jnp.minimum(least * (1 + jnp.logaddexp(0.0, 4 * (share / least - 1)) / 4), 1 - 1e-8)

    log_x, distance = log(problem.knots / forward), jnp.abs(problem.knots - forward)
    z = jnp.abs(log_x) / vol
    ends = jnp.maximum(jnp.abs(log(problem.x[:, [0, -1]] / forward)), known_reach) / vol
    short = _SHORT - jnp.where(log_x < 0, ends[:, :1], ends[:, 1:])
    unquoted = smooth_step(short)
    reach = _LEVEL_GAUSSIAN_REACH + unquoted * (_LATER_REACH - _LEVEL_GAUSSIAN_REACH)
    power = 4 + 4 * unquoted
    capped = z * jnp.exp(-softplus(power * log(z / reach + 1e-9)) / power)
    log_level = jnp.sign(log_x) * capped * vol
    level = forward * vol * jnp.exp(log_level)
    tails = share / _TAIL_POWER**2 + z**4 / (z**4 + _FAR**4) / _LEVEL_FAR_POWER**2
    late = 8 * log(z / _LATER_TAILS + 1e-3) + 2 * jnp.minimum(log_level, 0)
    tails *= jnp.exp(-unquoted * softplus(-late))
    excess = 1 + unquoted * (jax.vmap(_chord_excess)(log_level) - 1)
    v = level**2 * _normal_step(capped, jnp.sqrt(1 - share)) / excess + tails * distance**2
    far = far_wing(log_x, known_reach, vol)
    v *= jnp.exp(far * log(_unquoted_wing(log_x, vol, share) * forward**2 / v))

    right = 2 * v[:, -1] / (distance[:, -1] + total_vol)
    slopes = jnp.stack([jnp.zeros_like(right), right], axis=1)
    slopes = jnp.where(jnp.isnan(problem.wing_slopes), slopes, problem.wing_slopes)
    return Prior(log(v), slopes, total_vol)
