"""The paper's first guess (`localVarappr1`): v from finite differences of the quoted prices.

Solved for v, the forward equation at each quote reads

    v = (b1 x p' + b0 p - p_previous) / p''.

p' and p'' come from the quote's neighbours, and p_previous from the quotes of the maturity before.
No maturity waits for another's fit, so all are guessed at once under `jax.vmap`. The functions here
are for one maturity, with arrays of [quote].

The chords that give p'' also show butterflies. That test is apart from the one on the host because
it must hold in logarithms, where a far quote's price underflows, before Newton's method starts.
"""

import jax.numpy as jnp
from jax import Array

from elvg_jax.calibration.search._jacobian import Unknowns
from elvg_jax.calibration.search._targets import Targets
from elvg_jax.model.equation._coefficients import Drift
from elvg_jax.runtime._blocks import pick

# Differences tell little once neighbouring prices are this many powers of e apart.
_MAX_LOG_RATIO = 4.0
_MAX_SHIFT = 3.0


def chord_slopes(targets: Targets, count: Array, forward: Array) -> tuple[Array, Array, Array]:
    """Return the slopes of each quote's chords to its left and right neighbours, and the left x.

    The slopes are divided by the quote's price. The first quote's left neighbour is the put at
    strike zero. The last one's right neighbour is a call that never falls, the most that convexity
    allows.
    """
    x, log_value = targets.x, targets.log_value
    index = jnp.arange(x.shape[0])

    def chord(other: Array, other_x: Array, other_log_value: Array) -> Array:
        parity = jnp.where(x > 1, forward - other_x, other_x - forward)
        parity = jnp.where((x > 1) == (other_x > 1), 0.0, parity)
        ratio = jnp.exp(jnp.minimum(other_log_value - log_value, 300.0))
        ratio += parity * jnp.exp(jnp.minimum(-log_value, 300.0))
        return (ratio - 1) / jnp.where(other, other_x - x, 1.0)

    left_x = jnp.where(index > 0, jnp.roll(x, 1), 0.0)
    left = chord(index >= 0, left_x, jnp.where(index > 0, jnp.roll(log_value, 1), -jnp.inf))
    inner = index < count - 1
    flat_call = jnp.where(x > 1, 0.0, jnp.exp(jnp.minimum(-log_value, 300.0)))
    right = jnp.where(inner, chord(inner, jnp.roll(x, -1), jnp.roll(log_value, -1)), flat_call)
    return left, right, left_x


def butterfly_arbitrage(chords: tuple[Array, ...], count: Array) -> Array:
    """Flag the quotes that lie on or above the chord of their neighbours."""
    left, right, _ = chords
    return (right <= left) & (jnp.arange(left.shape[0]) < count)


def finite_difference_variance(
    targets: Targets, chords: tuple[Array, ...], count: Array, drift: Drift, previous: Array
) -> Array:
    """Return v at each quote, or NaN where it is not positive. `previous` is log p_previous."""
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
    quoted: Unknowns,
    targets: Targets,
    chords: tuple[Array, ...],
    butterfly: Array,
    prior: Array,
    drift: Drift,
    previous: Array,
) -> Array:
    """Guess log v at every knot, from the neighbours and the prior where the differences fail.

    `chords` are those of `chord_slopes`, and `previous` the log prices of the maturity before.
    """
    variance = finite_difference_variance(targets, chords, quoted.size, drift, previous)
    shift = jnp.clip(jnp.log(variance) - pick(prior, quoted.knot), -_MAX_SHIFT, _MAX_SHIFT)
    steps = jnp.abs(jnp.roll(targets.log_value, 1) - jnp.roll(targets.log_value, -1))
    known = jnp.isfinite(shift) & (steps < _MAX_LOG_RATIO)

    def with_neighbours(values: Array) -> Array:
        return jnp.roll(values, 1) + values + jnp.roll(values, -1)

    shift = jnp.where(known, shift, 0.0)
    nearby = with_neighbours(shift) / jnp.maximum(with_neighbours(known * 1.0), 1.0)
    # A butterfly worth nothing asks for no density, and so for a large v.
    return prior + quoted.interpolate(jnp.where(known, shift, nearby) + _MAX_SHIFT * butterfly)
