"""Evaluate a solved surface at many strikes and times, reusing a few compiled shapes."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import starmap
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray, array_module, bucket, eagerly, is_staging, is_traced
from elvg_jax._blocks import map_blocks
from elvg_jax._native import Routine, native_jit
from elvg_jax._workers import local_threads
from elvg_jax.model import _rules, _time
from elvg_jax.model._rules import Quantity, Solved, Where

_CHUNK, _BLOCK = 8192, 64


def _is_a_root(primitive: Any, *_: object, **__: object) -> bool:
    return primitive.name in ("custom_jvp_call", "while")


@partial(jax.jit, static_argnames="quantity")
def _evaluate_whole(quantity: Quantity, *arguments: Any) -> Array:
    """For tracers. A reverse pass keeps the roots and reads again: keeping all would cost more."""
    evaluate = jax.checkpoint(
        partial(_rules.evaluate, quantity), prevent_cse=False, policy=_is_a_root
    )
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
) -> tuple[Where, Any]:
    def read(block: Array) -> tuple[Where, Any]:
        where = _rules.locate(solved, block[0], block[1])
        return where, _rules.read(family, rule, solved.slices, atm, where, jnp.ones(_BLOCK, bool))

    found: tuple[Where, Any] = routine(lambda points: _in_blocks(read, points, count))(points)
    return found


@native_jit("quantity")
def _finish_chunk(
    solved: Solved, found: Any, points: Array, count: Array, *, quantity: Quantity, routine: Routine
) -> Array:
    def finish(block: Any) -> Array:
        (where, reading), (strike, maturity, call) = block
        return _rules.finish(quantity, solved, where, reading, strike, maturity, call > 0)

    return routine(lambda arrays: _in_blocks(finish, arrays, count))((found, points))


def _evaluate_in_chunks(
    quantity: Quantity, solved: Solved, maturities: AnyArray, points: list[AnyArray]
) -> AnyArray:
    """Each rule in time takes its own points. The chunks have one shape, and share the cores."""
    rules, result = _rules.rules_for(quantity, maturities, points[1]), np.empty(len(points[0]))
    with eagerly():
        atm = _time.at_the_money(solved.slices) if rules.keys() & _rules.CLOCKED else None

    def evaluate(rule: str, rows: AnyArray) -> None:
        chunk, count = np.empty((3, _CHUNK)), np.int64(len(rows))
        chunk[:, :count] = [array[rows] for array in points]
        chunk[:, count:] = chunk[:, count - 1 : count]
        with eagerly():
            own = atm if rule in _rules.CLOCKED else None
            found = _read_chunk(
                solved, own, chunk, count, family=_rules.family_of(quantity), rule=rule
            )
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
    flat = [array_module(a).broadcast_to(a, shape).ravel() for a in point]
    if not is_traced(maturities):
        maturities = np.asarray(maturities)

    if is_traced(solved, flat):
        if not is_traced(flat) and not is_staging():
            # So that the gradients of other books reuse the compiled code.
            flat = [np.pad(a, (0, bucket(size, 128, growth=4) - size), mode="edge") for a in flat]
        strike, maturity, call = flat
        rules = _rules.rules_for(quantity, maturities, maturity)
        result: Array = _evaluate_whole(quantity, solved, rules, strike, maturity - elapsed, call)
        trimmed: Array = _trimmed(result, shape)
        return trimmed

    return jax.device_put(_evaluate_in_chunks(quantity, solved, maturities, flat).reshape(shape))
