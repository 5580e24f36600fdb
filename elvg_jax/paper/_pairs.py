"""Two solutions of -v y'' + b1 x y' + b0 y = 0 on an interval where v = b2 + a2 x.

With z = v b1 / a2² this is Kummer's equation (`Laplace3`), with a = b0 / b1 and b = b2 b1 / a2².
The solutions come as logarithms, each up to a constant that is the same over the interval.
"""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax.special._elementwise import elementwise
from elvg_jax.special._m_series import log_m
from elvg_jax.special._u_integral import log_gamma_times_u

# M and U reach their limits, the Bessel functions, to rounding at this b1.
_NO_DRIFT = 1e-20
_NEAR_ZERO = 1e-14
_FLAT, _STEEP = 1e-15, 3e-5


class Form(IntEnum):
    FULL = 0
    SMALL_SLOPE = 1
    SMALL_Z = 2


class Line(NamedTuple):
    """An interval [start, end] on which v = value + slope (x - anchor).

    The last interval's end is infinite.
    """

    start: Array
    end: Array
    anchor: Array
    value: Array
    slope: Array
    b0: Array

    def at(self, x: Array) -> Array:
        return self.value + self.slope * (x - self.anchor)

    @property
    def finite_end(self) -> Array:
        return jnp.where(jnp.isinf(self.end), self.start, self.end)

    @property
    def highest(self) -> Array:
        return self.at(jnp.where(self.slope > 0, self.finite_end, self.start))


class Pair(NamedTuple):
    """The logarithms of a solution that rises in x and of one that falls, and their slopes."""

    rising: Array
    falling: Array
    rising_rate: Array
    falling_rate: Array


def form_of(line: Line) -> Array:
    """Choose each interval's `Form`: an asymptotic one wherever it is as good as the full one."""
    line = lax.stop_gradient(line)
    v, endless = line.highest, jnp.isinf(line.end)
    # The flat form is off by the relative change of v, and the full one by rounding over the
    # relative change along one decay length, √v.
    span = jnp.where(endless, 10 * jnp.sqrt(v), line.end - line.start)
    flat = line.slope**2 * span < _FLAT * v**1.5
    # The remainder of the short series is (a z)², and it needs |b| < 1.
    steep = (line.b0 * v < _STEEP * line.slope**2) & ~endless
    steep &= 2 * jnp.abs(line.at(jnp.zeros(())) * (1 - line.b0)) < line.slope**2
    return jnp.where(flat, Form.SMALL_SLOPE, jnp.where(steep, Form.SMALL_Z, Form.FULL))


class _KummerForm(NamedTuple):
    """The pair exp(log_factor) M(a, b, s) and exp(log_factor) U(a, b, s), with a, b, s > 0."""

    a: Array
    b: Array
    s: Array
    log_factor: Array


def _full(line: Line, b1: Array, x: Array) -> _KummerForm:
    """Return the paper's `solInhom`, moved to positive parameters by Kummer's transformations."""
    scale, shift = b1 / line.slope**2, line.slope * (x - line.anchor)
    a, b = line.b0 / b1, line.at(jnp.zeros(())) * scale
    upward, low = b1 > 0, b < 1
    first = jnp.where(upward, jnp.where(low, a - b + 1, a), jnp.where(low, 1 - a, b - a))
    log_factor = jnp.where(upward, 0.0, scale * shift)
    log_factor += jnp.where(low, (1 - b) * jnp.log1p(shift / line.value), 0.0)
    return _KummerForm(first, jnp.where(low, 2 - b, b), line.at(x) * jnp.abs(scale), log_factor)


def _small_slope(line: Line, b1: Array, x: Array) -> _KummerForm:
    """Return the paper's `asymA1`, with v frozen at the interval's middle.

    Hermite's function is a U with b = 1/2.
    """
    v = line.at((line.start + line.finite_end) / 2)
    a, s = line.b0 / (2 * b1), jnp.abs(b1) * (x**2 + _NEAR_ZERO**2) / (2 * v)
    upward = b1 > 0
    return _KummerForm(jnp.where(upward, a, 0.5 - a), 0 * a + 0.5, s, jnp.where(upward, 0.0, -s))


def _small_z(line: Line, b1: Array, x: Array) -> tuple[Array, Array]:
    """Return the logarithms of the paper's `asym1`, which is two terms of each series at z = 0.

    They are combined so that nothing divides by b.
    """
    v = line.at(x)
    z, az, b = (factor / line.slope**2 for factor in (b1 * v, line.b0 * v, b1 * line.at(0 * x)))
    log_v = jnp.log(v / line.highest)
    power = -b * log_v
    tiny = jnp.abs(power) < 1e-6
    growth = jnp.where(tiny, 1 + power / 2, jnp.expm1(power) / power)
    like_m = (1 - b) * log_v + jnp.log1p((az + (1 - b) * z) / (2 - b))
    return like_m, jnp.log1p(az * log_v * growth)


def _logs(line: Line, form: Array, x: Array) -> tuple[Array, Array]:
    b1 = 1 - line.b0 + jnp.where(line.b0 == 1, _NO_DRIFT, 0.0)
    flat, steep = form == Form.SMALL_SLOPE, form == Form.SMALL_Z
    a, b, s, log_factor = (
        # Intervals that need no Kummer function get arguments that keep no loop running.
        jnp.where(steep, 30.0, jnp.where(flat, frozen, full))
        for frozen, full in zip(_small_slope(line, b1, x), _full(line, b1, x), strict=True)
    )
    short_m, short_u = _small_z(line, b1, x)
    like_m = jnp.where(steep, short_m, log_factor + log_m(a, b, s)[0])
    like_u = jnp.where(steep, short_u, log_factor + log_gamma_times_u(a, b, s))
    outward = flat | (line.slope > 0)
    return jnp.where(outward, like_m, like_u), jnp.where(outward, like_u, like_m)


@elementwise
def _pair(x: Array, form: Array, *line: Array) -> Pair:
    logs, rates = jax.jvp(lambda x: _logs(Line(*line), form, x), (x,), (jnp.ones_like(x),))
    return Pair(*logs, *rates)


def pair_at(line: Line, form: Array, x: Array) -> Pair:
    """Evaluate the pair of solutions at one x for each entry of `line`."""
    pair: Pair = _pair(x, form, *line)
    return pair
