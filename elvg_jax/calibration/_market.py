"""The quotes as the solver sees them: log prices of puts up to x = 1 and of calls beyond."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from elvg_jax.model._point import Point
from elvg_jax.special import _black as black
from elvg_jax.special._log import log


class Targets(NamedTuple):
    x: Array
    log_value: Array
    vol_per_log: Array  # the change of vol per unit of log price


def _resided(k: Array, call: Array, log_value: Array, wanted_call: Array) -> Array:
    return Point(k, call, log_value, log_value, log_value).on_side(wanted_call).log_value


def targets_of(x: Array, vol: Array, maturity: Array, forward: Array) -> Targets:
    k, root_time = x / forward, jnp.sqrt(maturity)
    log_k, total_vol = log(k), vol * root_time
    log_value = _resided(k, k > 1, black.log_price(log_k, total_vol, k > 1), x > 1)
    log_vega = black.log_normal_density(total_vol / 2 - log_k / total_vol)
    return Targets(x, log_value + log(forward), jnp.exp(log_value - log_vega) / root_time)


def vols_of(x: Array, log_value: Array, maturity: Array, forward: Array) -> Array:
    """The inverse of `targets_of`."""
    k = x / forward
    out_of_the_money = _resided(k, x > 1, log_value - log(forward), k > 1)
    return black.implied_total_vol(log(k), out_of_the_money, k > 1) / jnp.sqrt(maturity)


def chord_slopes(targets: Targets, count: Array, forward: Array) -> tuple[Array, Array, Array]:
    """Each quote's chords to its (left, right) neighbour over its own price, and the left x.

    The first one's neighbour is the put at strike zero. The last one's is a call that never
    falls, the most that convexity allows.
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
    """Which quotes lie on or above the chord of their neighbours."""
    left, right, _ = chords
    return (right <= left) & (jnp.arange(left.shape[0]) < count)
