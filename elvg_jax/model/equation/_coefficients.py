"""The forward equation and its coefficients (the paper's `finODE` and `vDef`).

    -v(x) p'' + b1 x p' + b0 p = p_previous

x is the strike over the spot S, and p the undiscounted put over S. From one maturity to the next
the forward over S goes from f_previous to f, and the gamma time advances by Δ on average:

    b0 = f_previous / f,    b1 = 1 - b0,    v = Δ σ² / (2 S²).

σ² is continuous and linear between knots, so on each piece this is Kummer's equation (`Laplace2`).
docs/departures.md says why b0 and b1 differ from the printed ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from elvg_jax.runtime._blocks import pick


class Drift(NamedTuple):
    """The constants of the equation, for one maturity or with an entry for each."""

    b0: Array
    forward: Array  # f, the forward in units of x

    @property
    def b1(self) -> Array:
        return 1 - self.b0


def drift_of(forward: Array) -> Drift:
    """Return each step's `Drift` from `forward`, which has one entry for each maturity.

    `forward` is F/S where the drift runs in gamma time, and 1 where x = K/F.
    """
    return Drift(jnp.concatenate([jnp.ones(1), forward[:-1]]) / forward, forward)


def mean_gamma_time(maturities: Array, drift: Drift, rolls: Array | bool = False) -> Array:
    """Return Δ = (1 - exp(-μ δ)) / μ, the mean of each step's exponential time.

    `rolls` marks the steps that change futures contract. These start from the payoff, and so from
    today.
    """
    growth = -jnp.log(drift.b0)
    small = jnp.abs(growth) < 1e-4
    safe = jnp.where(small, 1.0, growth)
    series = 1 - growth / 2 + growth**2 / 6 - growth**3 / 24
    years = jnp.where(rolls, maturities, jnp.diff(maturities, prepend=0.0))
    return years * jnp.where(small, series, -jnp.expm1(-safe) / safe)


def local_rates(x: Array, v: Array, b0: Array, b1: Array) -> tuple[Array, Array]:
    """Return the rates at which the two solutions decay and grow in x, were v and x frozen."""
    pull = b1 * x
    rising = pull >= 0
    # Each root comes from the form that does not cancel.
    total = jnp.where(rising, pull, -pull) + jnp.sqrt(pull**2 + 4 * b0 * v)
    fast, slow = total / (2 * v), 2 * b0 / total
    return jnp.where(rising, slow, fast), jnp.where(rising, fast, slow)


class Segments(NamedTuple):
    """One maturity's linear pieces of v, left wing first. Padding repeats the right wing."""

    end: Array  # the knot that closes the piece; infinite for the right wing
    anchor: Array
    value: Array  # at the anchor
    slope: Array

    def at(self, x: Array, piece: Array) -> tuple[Array, Array]:
        """Return the value and slope at x, which lies on the given piece."""
        slope = pick(self.slope, piece)
        return pick(self.value, piece) + slope * (x - pick(self.anchor, piece)), slope


def segments_of(knots: Array, values: Array, count: Array, wing_slopes: Array) -> Segments:
    """Join the first `count` of `knots` and `values`, and add the (left, right) wings."""
    piece = jnp.arange(knots.shape[0] + 1)
    left, right = jnp.clip(piece - 1, 0, count - 1), jnp.minimum(piece, count - 1)
    width = jnp.where(right > left, knots[right] - knots[left], 1.0)
    slope = jnp.where(piece == 0, wing_slopes[0], (values[right] - values[left]) / width)
    slope = jnp.where(piece >= count, wing_slopes[1], slope)
    # From the lower end no subtraction can cancel, however steep the piece.
    anchor = jnp.where(values[right] < values[left], right, left)
    end = jnp.where(piece < count, knots[right], jnp.inf)
    return Segments(end, knots[anchor], values[anchor], slope)
