"""Evaluate a solved surface at many strikes and times, reusing a few compiled shapes."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import starmap
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray, bucket, eagerly, is_staging, is_traced
from elvg_jax._blocks import map_blocks
from elvg_jax._native import Routine, native_jit
from elvg_jax._workers import local_threads
from elvg_jax.model import _dupire, _time
from elvg_jax.model._curves import curve_at
from elvg_jax.model._slices import Slices
from elvg_jax.special import _black as black

Quantity: TypeAlias = Literal["price", "implied_vol", "density", "dupire_vol"]

_CLOCKED = {"between", "after_last"}
_CHUNK, _BLOCK = 8192, 64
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
        quoted = maturities.take(maturities.searchsorted(times), mode="clip") == times
        rules = {name: wanted & ~quoted for name, wanted in rules.items()} | {"on_maturity": quoted}
    return {name: wanted for name, wanted in rules.items() if wanted.any()}


def _read(family: Any, rule: str, slices: Slices, atm: Any, where: _Where, wanted: Array) -> Any:
    if rule == "on_maturity":
        return _time.on_maturity(slices, where.k, where.maturity)
    if rule == "before_first":
        return family.before_first(slices, where.k, where.maturity, wanted)
    return getattr(family, rule)(slices, atm, where.k, where.maturity, wanted)


def _family(quantity: Quantity) -> Any:
    return _dupire if quantity == "dupire_vol" else _time


def _evaluate(
    quantity: Quantity,
    solved: Solved,
    rules: dict[str, AnyArray],
    strike: AnyArray,
    maturity: AnyArray,
    call: AnyArray,
) -> Array:
    where, slices = _locate(solved, strike, maturity), solved.slices
    atm = _time.at_the_money(slices) if rules.keys() & _CLOCKED else None
    reading = None
    for name, wanted in rules.items():
        own = _read(_family(quantity), name, slices, atm, where, wanted)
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


def _in_blocks(function: Callable[[Any], Any], arrays: Any, count: Array) -> Any:
    block = jax.tree.map(lambda array: array[..., :_BLOCK], arrays)
    shapes = jax.eval_shape(function, block)
    start = jax.tree.map(lambda leaf: jnp.zeros(_CHUNK, leaf.dtype), shapes)
    return map_blocks(function, start, arrays, count, _BLOCK)


@native_jit("family", "rule")
def _read_chunk(
    solved: Solved,
    atm: Any,
    points: Array,
    count: Array,
    *,
    family: Any,
    rule: str,
    routine: Routine,
) -> tuple[_Where, Any]:
    def read(block: Array) -> tuple[_Where, Any]:
        where = _locate(solved, block[0], block[1])
        return where, _read(family, rule, solved.slices, atm, where, jnp.ones(_BLOCK, bool))

    found: tuple[_Where, Any] = routine(lambda points: _in_blocks(read, points, count))(points)
    return found


@native_jit("quantity")
def _finish_chunk(
    solved: Solved, found: Any, points: Array, count: Array, *, quantity: Quantity, routine: Routine
) -> Array:
    def finish(block: Any) -> Array:
        (where, reading), (strike, maturity, call) = block
        return _finish(quantity, solved, where, reading, strike, maturity, call > 0)

    return routine(lambda arrays: _in_blocks(finish, arrays, count))((found, points))


def _evaluate_in_chunks(
    quantity: Quantity, solved: Solved, maturities: AnyArray, points: list[AnyArray]
) -> AnyArray:
    """Each rule in time takes its own points. The chunks have one shape, and share the cores."""
    rules, result = _rules_for(quantity, maturities, points[1]), np.empty(len(points[0]))
    with eagerly():
        atm = _time.at_the_money(solved.slices) if rules.keys() & _CLOCKED else None

    def evaluate(rule: str, rows: AnyArray) -> None:
        chunk, count = np.empty((3, _CHUNK)), np.int64(len(rows))
        chunk[:, :count] = [array[rows] for array in points]
        chunk[:, count:] = chunk[:, count - 1 : count]
        with eagerly():
            own = atm if rule in _CLOCKED else None
            found = _read_chunk(solved, own, chunk, count, family=_family(quantity), rule=rule)
            values = _finish_chunk(solved, found, chunk, count, quantity=quantity)
        result[rows] = np.asarray(values)[:count]

    tasks = [
        (rule, rows[first : first + _CHUNK])
        for rule, rows in zip(rules, map(np.flatnonzero, rules.values()), strict=True)
        for first in range(0, len(rows), _CHUNK)
    ]
    if len(result) <= _CHUNK:
        list(starmap(evaluate, tasks))
    else:
        with ThreadPoolExecutor(local_threads()) as pool:
            list(pool.map(evaluate, *zip(*tasks, strict=True)))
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
