"""The v that the fit bends: smooth whatever the noise, since it reads one vol a maturity."""

import jax
import jax.numpy as jnp
from jax import Array

from elvg_jax.calibration._prior import Prior, chord_excess, normal_step
from elvg_jax.calibration.spreads._plan import Problem
from elvg_jax.special._log import log, softplus

# The least forward variance assumed, as a share of the step's part of the total variance.
_LEAST_FORWARD_VARIANCE = 0.25
# The tails are Gaussian to this many deviations, and then fall like this power of the distance.
_GAUSSIAN_REACH, _TAIL_POWER = 3.0, 10.0
# Even a very short step has this power from this many deviations on, which saves many cells.
_FAR_POWER, _FAR = 30.0, 6.0
# Where the quotes end within so many deviations, nothing asks for such tails until further out.
_SHORT, _LATER_REACH, _LATER_TAILS = 3.1, 7.0, 9.0


def _at_the_money(problem: Problem, bid_vols: Array, ask_vols: Array) -> Array:
    """The total vol: a mean of those nearest the forward, in which wide spreads count little."""
    z = log(problem.x / problem.forward[:, None]) / problem.scale[:, None]
    vols = (bid_vols + ask_vols) / 2
    quoted = jnp.arange(z.shape[1])[None] < problem.quote_count[:, None]
    weights = quoted / ((z**2 + 0.1) ** 2 * (((ask_vols - bid_vols) / vols) ** 2 + 0.05**2))
    return jnp.exp(jnp.average(log(vols), axis=1, weights=weights)) * jnp.sqrt(problem.maturity)


def _before(values: Array, today: float) -> Array:
    return jnp.append(today, values[:-1])[:, None]


def prior_of(problem: Problem, bid_vols: Array, ask_vols: Array) -> Prior:
    total_vol = _at_the_money(problem, bid_vols, ask_vols)
    vol, forward = total_vol[:, None], _before(problem.forward, 1.0)
    time_share = 1 - _before(problem.maturity, 0.0) / problem.maturity[:, None]
    least = _LEAST_FORWARD_VARIANCE * jnp.where(time_share > 0, time_share, 1.0)
    share = 1 - (_before(total_vol, 0.0) / vol) ** 2
    share = jnp.minimum(least * (1 + jnp.logaddexp(0.0, 4 * (share / least - 1)) / 4), 1 - 1e-8)

    log_x, distance = log(problem.knots / forward), jnp.abs(problem.knots - forward)
    z = jnp.abs(log_x) / vol
    ends = jnp.abs(log(problem.x[:, [0, -1]] / forward)) / vol
    short = jnp.clip(_SHORT - jnp.where(log_x < 0, ends[:, :1], ends[:, 1:]), 0.0, 1.0)
    unquoted = short**3 * (10 - 15 * short + 6 * short**2)  # a smooth step
    reach = _GAUSSIAN_REACH + unquoted * (_LATER_REACH - _GAUSSIAN_REACH)
    power = 4 + 4 * unquoted
    capped = z * jnp.exp(-softplus(power * log(z / reach + 1e-9)) / power)
    log_level = jnp.sign(log_x) * capped * vol
    level = forward * vol * jnp.exp(log_level)
    tails = share / _TAIL_POWER**2 + z**4 / (z**4 + _FAR**4) / _FAR_POWER**2
    late = 8 * log(z / _LATER_TAILS + 1e-3) + 2 * jnp.minimum(log_level, 0)
    tails *= jnp.exp(-unquoted * softplus(-late))
    excess = 1 + unquoted * (jax.vmap(chord_excess)(log_level) - 1)
    v = level**2 * normal_step(capped, jnp.sqrt(1 - share)) / excess + tails * distance**2

    right = 2 * v[:, -1] / (distance[:, -1] + total_vol)
    slopes = jnp.stack([jnp.zeros_like(right), right], axis=1)
    slopes = jnp.where(jnp.isnan(problem.wing_slopes), slopes, problem.wing_slopes)
    return Prior(log(v), slopes, total_vol)
