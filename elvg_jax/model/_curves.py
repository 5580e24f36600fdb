"""Forward and discount curves, and the coefficients that they give each step."""

from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from elvg_jax._errors import InputError

Carry: TypeAlias = Literal["clock", "forward"]


def checked_carry(carry: object) -> Carry:
    if carry not in ("clock", "forward"):
        raise InputError(f"carry is {carry!r}: it must be 'clock' or 'forward'")
    return "clock" if carry == "clock" else "forward"


class Drift(NamedTuple):
    """The constants of -v p'' + b1 x p' + b0 p = p_previous. One entry a maturity."""

    b0: Array
    forward: Array  # f, the forward in units of x

    @property
    def b1(self) -> Array:
        return 1 - self.b0


def drift_of(forward: Array) -> Drift:
    """`forward` is F/S where the drift runs on the random clock, and 1 where x = K/F."""
    return Drift(jnp.concatenate([jnp.ones(1), forward[:-1]]) / forward, forward)


def mean_clock(maturities: Array, drift: Drift) -> Array:
    """Δ = (1 - exp(-μ δ)) / μ, the mean of each step's exponential time."""
    growth = -jnp.log(drift.b0)
    small = jnp.abs(growth) < 1e-4
    safe = jnp.where(small, 1.0, growth)
    series = 1 - growth / 2 + growth**2 / 6 - growth**3 / 24
    return jnp.diff(maturities, prepend=0.0) * jnp.where(small, series, -jnp.expm1(-safe) / safe)


@jax.jit
def curve_at(today: Array, maturities: Array, levels: Array, maturity: Array) -> Array:
    """Log-linear from `today` through `levels`, then at the last one's zero rate."""
    times, levels = jnp.append(0.0, maturities), jnp.append(today, levels)
    step = step_at(maturities, maturity)
    start = jnp.where(maturity > times[-1], 0, step)
    rate = jnp.log(levels[step + 1] / levels[start]) / (times[step + 1] - times[start])
    # From the nearer end, so that today and the maturities come back to the last bit.
    anchor = jnp.where(2 * maturity < times[step] + times[step + 1], step, step + 1)
    level = levels[anchor] * jnp.exp(rate * (maturity - times[anchor]))
    return jnp.where(maturity >= 0, level, jnp.nan)


def step_at(maturities: Array, maturity: Array) -> Array:
    """The j with T[j - 1] < maturity <= T[j], or the last one."""
    return jnp.minimum(jnp.searchsorted(maturities, maturity), maturities.shape[0] - 1)
