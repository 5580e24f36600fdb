"""The paper's first guess (`localVarappr1`): v from finite differences of the quoted prices."""

import jax.numpy as jnp
from jax import Array

from elvg_jax.calibration._market import Targets
from elvg_jax.calibration._problem import Problem
from elvg_jax.model._curves import Drift
from elvg_jax.runtime._blocks import pick

# Differences tell little once neighbouring prices are this many powers of e apart.
_MAX_LOG_RATIO = 4.0
_MAX_SHIFT = 3.0


def finite_difference_variance(
    targets: Targets, chords: tuple[Array, ...], count: Array, drift: Drift, previous: Array
) -> Array:
    """v = (b1 x p' + b0 p - p_previous) / p'' at each quote. NaN where that is not positive."""
    x = targets.x
    left, right, left_x = chords
    below, above = x - left_x, jnp.roll(x, -1) - x
    slope = (left * above + right * below) / (above + below)
    curvature = 2 * (right - left) / (above + below)

    gain = drift.b1 * x * slope + drift.b0 - jnp.exp(previous - targets.log_value)
    index = jnp.arange(x.shape[0])
    usable = (index > 0) & (index < count - 1) & (gain > 0) & (curvature > 0)
    return jnp.where(usable, gain / curvature, jnp.nan)


def guess_of(
    problem: Problem,
    targets: Targets,
    chords: tuple[Array, ...],
    butterfly: Array,
    prior: Array,
    drift: Drift,
    previous: Array,
) -> Array:
    """log v at every knot. Where the differences fail, it leans on the neighbours and the prior.

    `chords` are those of `chord_slopes`, and `previous` the log prices of the maturity before.
    """
    quoted = problem.quoted
    variance = finite_difference_variance(targets, chords, quoted.size, drift, previous)
    shift = jnp.clip(jnp.log(variance) - pick(prior, quoted.knot), -_MAX_SHIFT, _MAX_SHIFT)
    steps = jnp.abs(jnp.roll(targets.log_value, 1) - jnp.roll(targets.log_value, -1))
    known = jnp.isfinite(shift) & (steps < _MAX_LOG_RATIO)

    def with_neighbours(values: Array) -> Array:
        return jnp.roll(values, 1) + values + jnp.roll(values, -1)

    shift = jnp.where(known, shift, 0.0)
    nearby = with_neighbours(shift) / jnp.maximum(with_neighbours(known * 1.0), 1.0)
    # A butterfly worth nothing asks for no density, and so for a large v.
    return prior + quoted.spread(jnp.where(known, shift, nearby) + _MAX_SHIFT * butterfly)
