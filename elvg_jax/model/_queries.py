"""Evaluate a solved surface at many strikes and times, reusing a few compiled shapes."""

from collections.abc import Callable
from functools import cache, partial
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray, Floats, bucket, eagerly, is_traced
from elvg_jax.model import _time
from elvg_jax.model._curves import curve_at
from elvg_jax.model._slices import Slices
from elvg_jax.model._time import Reading
from elvg_jax.special import _black as black

Quantity: TypeAlias = Literal["price", "implied_vol", "density"]

_CHUNK = 8192
_SOONEST = 1e-24  # years; stands in for maturity zero, where only limits exist
_SMALLEST_MONEYNESS = 1e-100


class Solved(NamedTuple):
    """All that a query reads."""

    spot: AnyArray
    forwards: AnyArray
    discounts: AnyArray
    slices: Slices


class _Where(NamedTuple):
    forward: Array
    k: Array
    maturity: Array


@jax.jit
def _locate(solved: Solved, strike: Array, maturity: Array) -> _Where:
    forward = curve_at(solved.spot, solved.slices.maturities, solved.forwards, maturity)
    k = jnp.where(strike > forward * _SMALLEST_MONEYNESS, strike / forward, _SMALLEST_MONEYNESS)
    return _Where(forward, k, jnp.where(maturity > _SOONEST, maturity, _SOONEST))


@partial(jax.jit, static_argnames="quantity")
def _finish(
    quantity: Quantity,
    solved: Solved,
    where: _Where,
    reading: Reading,
    strike: Array,
    maturity: Array,
    call: Array,
) -> Array:
    forward, k, expired = where.forward, where.k, maturity == 0
    valid = (strike >= 0) & (maturity >= 0) & solved.slices.accurate
    if quantity == "price":
        value = jnp.where(expired | (strike == 0), 0.0, forward * jnp.exp(reading.log_value))
        intrinsic = jnp.where(call, forward - strike, strike - forward)
        value += jnp.where(call == (k > 1), 0.0, jnp.where(intrinsic < 0, 0.0, intrinsic))
        result = value * curve_at(1.0, solved.slices.maturities, solved.discounts, maturity)
    elif quantity == "implied_vol":
        total_vol = black.implied_total_vol(jnp.log(k), reading.log_value, k > 1)
        result, valid = total_vol / jnp.sqrt(where.maturity), valid & (strike > 0)
    else:
        result = jnp.where(strike == 0, 0.0, jnp.exp(reading.log_density) / forward)
        result = jnp.where(expired, jnp.where(strike == forward, jnp.inf, 0.0), result)
    return jnp.where(valid, result, jnp.nan)


@jax.jit
def _choose(wanted: Array, new: Reading, old: Reading) -> Reading:
    return Reading(*(jnp.where(wanted, *pair) for pair in zip(new, old, strict=True)))


def _read(solved: Solved, where: _Where, known_times: tuple[Floats, Floats] | None) -> Reading:
    """Apply to each point its rule in time. With `known_times`, skip the rules that none needs."""
    slices, k = solved.slices, where.k
    atm = cache(lambda: _time.at_the_money(slices))
    maturities, times = known_times or (slices.maturities, where.maturity)
    early, late = times <= maturities[0], times > maturities[-1]
    rules: list[tuple[AnyArray, Callable[[AnyArray], Reading]]] = [
        (early, lambda wanted: _time.before_first(slices, k, where.maturity, wanted)),
        (~early & ~late, lambda wanted: _time.between(slices, atm(), k, where.maturity, wanted)),
        (late, lambda wanted: _time.after_last(slices, atm(), k, where.maturity, wanted)),
    ]
    if known_times:
        quoted = np.isin(times, maturities)
        rules = [(wanted & ~quoted, rule) for wanted, rule in rules]
        rules.append((quoted, lambda _: _time.on_maturity(slices, k, where.maturity)))
        rules = [(wanted, rule) for wanted, rule in rules if wanted.any()]

    reading = rules[0][1](rules[0][0])
    for wanted, rule in rules[1:]:
        reading = _choose(wanted, rule(wanted), reading)
    return reading


def query(
    quantity: Quantity,
    solved: Solved,
    maturities: AnyArray,
    strike: AnyArray,
    maturity: AnyArray,
    call: AnyArray,
) -> Array:
    """The quantity at every point. The last three arguments broadcast."""
    shape = np.broadcast_shapes(np.shape(strike), np.shape(maturity), np.shape(call))
    size = int(np.prod(shape))
    if size == 0:
        return jnp.zeros(shape)
    flat = [
        (jnp if is_traced(array) else np).broadcast_to(array, shape).ravel()
        for array in (strike, maturity, call)
    ]

    def evaluate(strike: AnyArray, maturity: AnyArray, call: AnyArray) -> Array:
        known = None if is_traced(maturities, maturity) else (np.asarray(maturities), maturity)
        where = _locate(solved, strike, maturity)
        reading = _read(solved, where, known)
        result: Array = _finish(quantity, solved, where, reading, strike, maturity, call)
        return result

    if is_traced(solved, flat):
        return evaluate(*flat).reshape(shape)

    chunk = min(bucket(size, 128, growth=64), _CHUNK)
    padded = [np.pad(array, (0, -size % chunk), mode="edge").reshape(-1, chunk) for array in flat]
    with eagerly():
        chunks = [evaluate(*arrays) for arrays in zip(*padded, strict=True)]
        return jax.device_put(np.concatenate(chunks)[:size].reshape(shape))
