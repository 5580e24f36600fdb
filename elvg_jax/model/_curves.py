"""Forward and discount curves, and the coefficients that they give each step."""

from typing import Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray, array_module
from elvg_jax._errors import InputError
from elvg_jax.runtime._blocks import count_below, pick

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


def curve_at(
    today: AnyArray, maturities: AnyArray, levels: AnyArray, maturity: AnyArray
) -> AnyArray:
    """Log-linear from `today` through `levels`, then at the last one's zero rate."""
    xp = array_module(today, maturities, levels, maturity)
    times, levels = xp.append(0.0, maturities), xp.append(today, levels)
    step = step_at(maturities, maturity)
    start = xp.where(maturity > times[-1], 0, step)
    end, last = pick(times, step + 1), pick(levels, step + 1)
    rate = xp.log(last / pick(levels, start)) / (end - pick(times, start))
    # From the nearer end, so that today and the maturities come back to the last bit.
    anchor = xp.where(2 * maturity < pick(times, step) + end, step, step + 1)
    level = pick(levels, anchor) * xp.exp(rate * (maturity - pick(times, anchor)))
    return xp.where(maturity >= 0, level, np.nan)


def step_at(maturities: AnyArray, maturity: AnyArray) -> AnyArray:
    """The j with T[j - 1] < maturity <= T[j], or the last one."""
    return count_below(maturities[:-1], maturity)
