"""The paper's first guess (`localVarappr1`): v from finite differences of the quoted prices."""

import jax.numpy as jnp
from jax import Array

from elvg_jax.calibration._market import Targets, chord_slopes, targets_of
from elvg_jax.calibration._prior import Earlier
from elvg_jax.calibration._problem import Problem
from elvg_jax.model._curves import Drift

# Differences tell little once neighbouring prices are this many powers of e apart.
_MAX_LOG_RATIO = 4.0
_MAX_SHIFT = 3.0


def finite_difference_variance(
    targets: Targets, count: Array, drift: Drift, earlier: Earlier
) -> Array:
    """v = (b1 x p' + b0 p - p_previous) / p'' at each quote. NaN where that is not positive."""
    x = targets.x
    left, right, left_x = chord_slopes(targets, count, drift.forward)
    below, above = x - left_x, jnp.roll(x, -1) - x
    slope = (left * above + right * below) / (above + below)
    curvature = 2 * (right - left) / (above + below)

    vols = jnp.interp(x, earlier.x, earlier.vols)
    previous = targets_of(x, vols, earlier.maturity + 1e-24, earlier.forward).log_value
    gain = drift.b1 * x * slope + drift.b0 - jnp.exp(previous - targets.log_value)
    index = jnp.arange(x.shape[0])
    usable = (index > 0) & (index < count - 1) & (gain > 0) & (curvature > 0)
    return jnp.where(usable, gain / curvature, jnp.nan)


def guess_of(
    problem: Problem,
    targets: Targets,
    butterfly: Array,
    prior: Array,
    drift: Drift,
    earlier: Earlier,
) -> Array:
    """log v at every knot. Where the differences fail, it leans on the neighbours and the prior."""
    quoted = problem.quoted
    variance = finite_difference_variance(targets, quoted.size, drift, earlier)
    shift = jnp.clip(jnp.log(variance) - prior[quoted.knot], -_MAX_SHIFT, _MAX_SHIFT)
    steps = jnp.abs(jnp.roll(targets.log_value, 1) - jnp.roll(targets.log_value, -1))
    known = jnp.isfinite(shift) & (steps < _MAX_LOG_RATIO)

    def with_neighbours(values: Array) -> Array:
        return jnp.roll(values, 1) + values + jnp.roll(values, -1)

    shift = jnp.where(known, shift, 0.0)
    nearby = with_neighbours(shift) / jnp.maximum(with_neighbours(known * 1.0), 1.0)
    # A butterfly worth nothing asks for no density, and so for a large v.
    return prior + quoted.spread(jnp.where(known, shift, nearby) + _MAX_SHIFT * butterfly)
