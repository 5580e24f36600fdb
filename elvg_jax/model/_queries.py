"""Evaluate a solved surface at many strikes and times, reusing a few compiled shapes."""

from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray, bucket, eagerly, is_staging, is_traced
from elvg_jax.model import _dupire, _time
from elvg_jax.model._curves import curve_at
from elvg_jax.model._slices import Slices
from elvg_jax.special import _black as black

Quantity: TypeAlias = Literal["price", "implied_vol", "density", "dupire_vol"]

_CHUNK = 1024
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
    reading: Any,
    strike: Array,
    maturity: Array,
    call: Array,
) -> Array:
    """`reading` is a `Reading`, or the logarithm of Dupire's variance."""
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
    elif quantity == "dupire_vol":
        result, valid = jnp.exp(reading / 2), valid & (strike > 0)
    else:
        result = jnp.where(strike == 0, 0.0, jnp.exp(reading.log_density) / forward)
        result = jnp.where(expired, jnp.where(strike == forward, jnp.inf, 0.0), result)
    return jnp.where(valid, result, jnp.nan)


@jax.jit
def _choose(wanted: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(partial(jnp.where, wanted), new, old)


def _rules_for(quantity: Quantity, maturities: AnyArray, times: AnyArray) -> dict[str, AnyArray]:
    """Which points each rule in time serves. Where the host can tell, idle rules are left out."""
    early, late = times <= maturities[0], times > maturities[-1]
    rules = {"before_first": early, "between": ~early & ~late, "after_last": late}
    if is_traced(rules):
        return rules
    if quantity != "dupire_vol" and not is_traced(maturities, times):
        quoted = np.isin(times, maturities)
        rules = {name: wanted & ~quoted for name, wanted in rules.items()} | {"on_maturity": quoted}
    return {name: wanted for name, wanted in rules.items() if wanted.any()}


def _evaluate(
    quantity: Quantity,
    solved: Solved,
    rules: dict[str, AnyArray],
    strike: AnyArray,
    maturity: AnyArray,
    call: AnyArray,
) -> Array:
    """Each part is compiled alone, so that any mix of rules reuses the code."""
    where, slices = _locate(solved, strike, maturity), solved.slices
    family = _dupire if quantity == "dupire_vol" else _time
    atm = _time.at_the_money(slices) if rules.keys() & {"between", "after_last"} else None
    reading = None
    for name, wanted in rules.items():
        if name == "on_maturity":
            own = _time.on_maturity(slices, where.k, where.maturity)
        elif name == "before_first":
            own = family.before_first(slices, where.k, where.maturity, wanted)
        else:
            own = getattr(family, name)(slices, atm, where.k, where.maturity, wanted)
        reading = own if reading is None else _choose(wanted, own, reading)
    result: Array = _finish(quantity, solved, where, reading, strike, maturity, call)
    return result


def _is_a_root(primitive: Any, *_: object, **__: object) -> bool:
    return primitive.name in ("custom_jvp_call", "while")


@partial(jax.jit, static_argnames="quantity")
def _evaluate_whole(quantity: Quantity, *arguments: Any) -> Array:
    """For tracers. A reverse pass keeps the roots and reads again: keeping all would cost more."""
    evaluate = jax.checkpoint(partial(_evaluate, quantity), prevent_cse=False, policy=_is_a_root)
    result: Array = evaluate(*arguments)
    return result


@partial(jax.jit, static_argnames="shape")
def _trimmed(padded: Array, shape: tuple[int, ...]) -> Array:
    return padded[: int(np.prod(shape))].reshape(shape)


def _evaluate_in_chunks(
    quantity: Quantity, solved: Solved, maturities: AnyArray, points: list[AnyArray]
) -> AnyArray:
    """Sorted by rule, since a chunk pays for each of its rules at all its points."""
    size = len(points[0])
    order = np.lexsort(tuple(_rules_for(quantity, maturities, points[1]).values()))
    chunk = min(bucket(size, 128, growth=8), _CHUNK)
    padded = np.pad(order, (0, -size % chunk), mode="edge").reshape(-1, chunk)
    with eagerly():
        chunks = [
            _evaluate(quantity, solved, _rules_for(quantity, maturities, arrays[1]), *arrays)
            for arrays in zip(*(array[padded] for array in points), strict=True)
        ]
    result = np.empty(size)
    result[order] = np.concatenate(chunks)[:size]
    return result


def query(
    quantity: Quantity,
    solved: Solved,
    maturities: AnyArray,
    point: tuple[AnyArray, AnyArray, AnyArray],
    elapsed: AnyArray = 0.0,
) -> Array:
    """The quantity at every `point`: strikes, maturities and call flags, which broadcast.

    `elapsed` is a zero whose derivative moves today, and has already moved `solved`.
    """
    shape = np.broadcast_shapes(*map(np.shape, point))
    size = int(np.prod(shape))
    if size == 0:
        return jnp.zeros(shape)
    flat = [(jnp if is_traced(a) else np).broadcast_to(a, shape).ravel() for a in point]
    if not is_traced(maturities):
        maturities = np.asarray(maturities)

    if is_traced(solved, flat):
        if not is_traced(flat) and not is_staging():
            # So that the gradients of other books reuse the compiled code.
            flat = [np.pad(a, (0, bucket(size, 128, growth=4) - size), mode="edge") for a in flat]
        strike, maturity, call = flat
        rules = _rules_for(quantity, maturities, maturity)
        result: Array = _evaluate_whole(quantity, solved, rules, strike, maturity - elapsed, call)
        trimmed: Array = _trimmed(result, shape)
        return trimmed

    return jax.device_put(_evaluate_in_chunks(quantity, solved, maturities, flat).reshape(shape))
