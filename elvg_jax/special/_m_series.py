"""Kummer's M for z >= 0, from its power series.

The head, which holds every change of sign, is summed term by term. The terms of the tail are
positive, and smooth in their index. By Poisson's summation formula their sum is then also that
over any smooth, coarser grid of indices, so about a hundred terms serve at any size.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from elvg_jax.special._sums import NEGLIGIBLE, Scaled, open_sum, scaled_exp

MAX_STEPS = 100_000
_STIRLING_FROM = 16.0
_STIRLING = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_SHORT_HEAD = 200.0
_STRIDE = 0.4  # in standard deviations of the terms
_GROWTH, _ONSET = 5.0, 18.0  # in nodes: the stride's e-folding, and its first rise above one
UNIT = 2.0**332  # rescaling by it is exact

# A perturbation maps the index of a step to a factor on its result, with axes [replica, point].
Perturbation = Callable[[Array], Array]


class Kummer(NamedTuple):
    """The arguments of M(a + a_low, b, z), times exp(-z) where `damped`, with an entry a point."""

    a: Array
    a_low: Array  # what rounding took from a, which counts beside a negative integer
    b: Array
    z: Array
    damped: Array


def _stirling_remainder(x: Array) -> Array:
    return jnp.polyval(jnp.array(_STIRLING), 1 / x**2) / x


def _log_ratio(new: Array, old: Array, difference: Array) -> Array:
    sign = jnp.where(difference >= 0, 1.0, -1.0)
    return sign * jnp.log1p(sign * difference / jnp.where(difference >= 0, old, new))


class _LateTerms(NamedTuple):
    """The terms (a)_k z^k / ((b)_k (c)_k), where a, b and c are at least 16."""

    a: Array
    b: Array
    c: Array
    z: Array

    def log_gain(self, start: Array, end: Array) -> list[Array]:
        """Return the parts of log(term(end) / term(start)) - (end - start).

        They come from Stirling's series.
        """
        a, b, c, z = self
        steps = end - start

        def rise(x: Array) -> Array:
            remainder = _stirling_remainder(x + end) - _stirling_remainder(x + start)
            return (x + start - 0.5) * _log_ratio(x + end, x + start, steps) + remainder

        first, second = (a - b) / (b + end), (z - end - c) / (c + end)
        log_ratio = jnp.where(
            jnp.maximum(jnp.abs(first), jnp.abs(second)) < 0.5,
            jnp.log1p(first + second + first * second),
            jnp.log((a + end) / (b + end) * (z / (c + end))),
        )
        return [rise(a), -rise(b), -rise(c), steps * log_ratio]

    def log_term(self, start: Array, end: Array) -> Array:
        return sum(self.log_gain(start, end), end - start)

    def peak(self) -> Array:
        """Return the last index at which the terms stop rising, or zero."""
        a, b, c, z = self
        pull, product = z - b - c, a * z - b * c
        total = jnp.abs(pull) + jnp.sqrt(pull**2 + 4 * product)
        root = jnp.where(pull > 0, total / 2, 2 * product / total)
        return jnp.where(root > 0, root, 0.0)


def _graded(index: Array, extra: Array) -> tuple[Array, Array]:
    """Return nodes that start as 0, 1, 2 and spread smoothly to 1 + extra apart, and weights."""
    w = (index - _ONSET) / _GROWTH
    argument = w - jnp.exp(-w) - jnp.log(jnp.maximum(extra, 1.0))
    ramp = jnp.logaddexp(argument, 0.0)
    return index + extra * _GROWTH * ramp, 1 + extra * jnp.exp(argument - ramp) * (1 + jnp.exp(-w))


def _sum_tail(tail: _LateTerms, shift: Array, wanted: Array) -> tuple[Array, Array]:
    """Return log(sum) - shift, and the size of the numbers that were added to get it."""
    fixed = lax.stop_gradient(tail)
    a, b, c, _ = fixed
    peak, zero = fixed.peak(), jnp.zeros_like(a)
    height = fixed.log_term(zero, peak)
    anchor = jnp.where(height > 0, peak, 0.0)

    def curvature(excess: Array) -> Array:
        return 1 / (b + peak) + excess / (a + peak) / (c + peak)

    extra = jnp.maximum(_STRIDE / jnp.sqrt(curvature(jnp.maximum(a - c - 2, 0.0))) - 1, 0.0)
    first = peak - 11 / jnp.sqrt(curvature(a - c))
    skips = (first > 0) & (jnp.maximum(-height, fixed.log_term(peak, first)) < NEGLIGIBLE)
    rows = _LateTerms(*(field[None] for field in tail))

    def terms(index: Array) -> tuple[Array, Array]:
        node, weight = _graded(index, extra[None])
        node = jnp.where(skips[None], first[None] + index * (1 + extra[None]), node)
        weight = jnp.where(skips[None], 1 + extra[None], weight)
        log_term = rows.log_term(anchor[None], node)
        before_peak = (node < peak[None]) & (height[None] > NEGLIGIBLE)
        return weight * jnp.exp(log_term), before_peak | (log_term > NEGLIGIBLE)

    total = jnp.where(wanted, open_sum(terms, wanted), 1.0)
    parts = jnp.stack([*tail.log_gain(zero, anchor), anchor - shift])
    return parts.sum(0) + jnp.log(total), jnp.abs(parts).sum(0) + extra


class _Head(NamedTuple):
    """The next term and the sum so far, [replica, point], each with its own power of `UNIT`."""

    step: Array
    term: Array
    term_power: Array
    total: Array
    total_power: Array


def rescaling(size: Array) -> Array:
    """Return the power of `UNIT` to take out of a number that has grown or shrunk too far."""
    return lax.stop_gradient((size > UNIT) * 1.0 - ((size < 1 / UNIT) & (size > 0)))


def _sum_head(m: Kummer, length: Array, noise: Perturbation) -> _Head:
    def add_term(head: _Head) -> _Head:
        k, live = head.step, head.step < length
        total_power = jnp.maximum(head.total_power, jnp.where(live, head.term_power, 0.0))
        share = jnp.where(live, UNIT ** (head.term_power - total_power), 0.0)
        total = head.total * (UNIT ** (head.total_power - total_power))[None]
        total += head.term * share[None] * noise(-1 - k)
        ratio = (m.a + k + m.a_low) / (m.b + k) * (m.z / (k + 1))
        term = jnp.where(live[None], head.term * ratio[None] * noise(k), head.term)
        power = rescaling(jnp.abs(term[0]))
        term *= (UNIT**-power)[None]
        return _Head(k + 1, term, head.term_power + power, total, total_power)

    zero, one = jnp.zeros_like(m.a), jnp.ones_like(noise(jnp.zeros(())) * m.a[None])
    start = _Head(jnp.zeros(()), one, zero, 0 * one, zero)
    return lax.while_loop(lambda head: (head.step < length).any(), add_term, start)


def sum_series(m: Kummer, noise: Perturbation = lambda _: jnp.ones((1, 1))) -> tuple[Scaled, Array]:
    """Sum the series of M.

    Return M, with axes [replica, point], and the size of the numbers that were added to get its
    logarithm. A replica is one run of the sum, with its share of the `noise`.
    """
    a, _, b, z, _ = lax.stop_gradient(m)
    length = _STIRLING_FROM + jnp.ceil(jnp.maximum(-jnp.minimum(a, b), 0.0))
    # A long head can stop early if its terms fall fourfold a step over the latter half.
    half = _SHORT_HEAD / 2
    short = (length > _SHORT_HEAD) & (b > 0) & (4 * (half - a) * z < (b + half) * half)
    length = jnp.where(short, _SHORT_HEAD, length)
    feasible = length <= MAX_STEPS
    head = _sum_head(m, jnp.where(feasible, length, 0.0), noise)

    shift, has_tail = jnp.where(m.damped, m.z, 0.0), feasible & ~short
    tail = _LateTerms(
        jnp.abs(m.a + length), m.b + length, length + 1, jnp.where(z > 1e-30, m.z, 1e-30)
    )
    log_tail, size = _sum_tail(tail, shift, has_tail)
    log_tail, size = jnp.where(has_tail, log_tail, -shift), jnp.where(has_tail, size, 0.0)
    rounding = 1 + size[None] * (noise(jnp.array(0.5)) - 1)

    def scaled(mantissa: Array, power: Array, exponent: Array) -> Scaled:
        return scaled_exp((exponent + power * jnp.log(UNIT))[None], mantissa)

    first = scaled(jnp.where(feasible[None], head.total, jnp.nan), head.total_power, -shift)
    return first.plus(scaled(head.term * rounding, head.term_power, log_tail)), size


def log_m(a: Array, b: Array, z: Array) -> tuple[Array, Array]:
    """Return log M for positive arguments, and the size of the numbers added to get it."""
    value, size = sum_series(Kummer(a, jnp.zeros_like(a), b, z, jnp.zeros(a.shape, bool)))
    return value.log()[0], size
