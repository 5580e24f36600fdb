"""The v that the fit bends: smooth whatever the noise, since it reads one vol a maturity."""

import jax.numpy as jnp
from jax import Array

from elvg_jax.calibration._prior import Prior, normal_step
from elvg_jax.calibration.spreads._plan import Problem
from elvg_jax.special._log import log

# The least forward variance assumed, as a share of the step's part of the total variance.
_LEAST_FORWARD_VARIANCE = 0.25
# The tails are Gaussian to this many deviations, and then fall like this power of the distance.
_GAUSSIAN_REACH, _TAIL_POWER = 3.0, 10.0
# Even a very short step has this power from this many deviations on, which saves many cells.
_FAR_POWER, _FAR = 30.0, 6.0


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
    capped = z / (1 + (z / _GAUSSIAN_REACH) ** 4) ** 0.25
    level = forward * vol * jnp.exp(jnp.sign(log_x) * capped * vol)
    tails = share / _TAIL_POWER**2 + z**4 / (z**4 + _FAR**4) / _FAR_POWER**2
    v = level**2 * normal_step(capped, jnp.sqrt(1 - share)) + tails * distance**2

    right = 2 * v[:, -1] / (distance[:, -1] + total_vol)
    slopes = jnp.stack([jnp.zeros_like(right), right], axis=1)
    slopes = jnp.where(jnp.isnan(problem.wing_slopes), slopes, problem.wing_slopes)
    return Prior(log(v), slopes, total_vol)
