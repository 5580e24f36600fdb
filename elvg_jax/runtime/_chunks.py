"""Run a function on any number of points, or of rows, with one executable and on all cores."""

import math
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray
from elvg_jax.runtime._blocks import bucket, padded_rows, scan_blocks
from elvg_jax.runtime._compiler import Function, routine
from elvg_jax.runtime._packing import merged
from elvg_jax.runtime._workers import local_threads, on_all_cores

# All points share an argument that is "whole", and a result that is whole is their sum. The others
# have an entry a point: padding repeats the last "point", and has no "weight".
Role: TypeAlias = Literal["whole", "point", "weight"]

CHUNK, POINTS_AT_ONCE = 4096, 64
_ROWS_AT_ONCE = 16
_SUMMED_AT_ONCE = 512  # each block adds to the whole of a sum, however few its points


def over_chunk(
    function: Function,
    roles: Sequence[Role],
    result_roles: Sequence[Role],
    count: Array,
    *arrays: Array,
) -> list[Array]:
    """The first `count` points of a chunk, a block at a time."""
    own, summed = [role != "whole" for role in roles], [role == "whole" for role in result_roles]
    apart = [not is_summed for is_summed in summed]
    points = list(compress(arrays, own))
    size = _SUMMED_AT_ONCE if any(summed) else POINTS_AT_ONCE
    shapes = jax.eval_shape(function, *merged(own, [p[:size] for p in points], arrays))

    def add(sums: list[Array], block: list[Array]) -> tuple[list[Array], list[Array]]:
        results = function(*merged(own, block, arrays))
        return list(map(jnp.add, sums, compress(results, summed))), list(compress(results, apart))

    def run(points: list[Array]) -> list[Array]:
        zeros = list(map(jnp.zeros_like, compress(shapes, summed)))
        sums, results = scan_blocks(add, zeros, points, count, size=size)
        return merged(summed, sums, merged(apart, results, shapes))

    return list(routine(run)(points))


def _chunk(points: AnyArray, role: Role) -> AnyArray:
    """The last axis, padded to a chunk. Only as much is filled in as a block can read."""
    count, chunk = points.shape[-1], np.empty((*points.shape[:-1], CHUNK), points.dtype)
    chunk[..., :count] = points
    last = chunk[..., count - 1, None]
    chunk[..., count : count + _SUMMED_AT_ONCE] = last if role == "point" else 0
    return chunk


def for_a_loop(arrays: Sequence[AnyArray]) -> tuple[tuple[bool, ...], list[AnyArray]]:
    """Which of NumPy's arrays vary by row, and all as `over_varying` takes them. The rows are
    padded to one of a few counts. A large array that is only broadcast is not copied.
    """
    varies = tuple(bool(array.strides[0]) or array[0].size <= CHUNK for array in arrays)
    rows = bucket(len(arrays[0]), _ROWS_AT_ONCE)
    return varies, [
        padded_rows(array, rows) if own else array[0]
        for array, own in zip(arrays, varies, strict=True)
    ]


def over_varying(function: Function, varies: Sequence[bool], *arrays: Array) -> Any:
    """`lax.map` over the rows of those arrays that vary."""
    rows = list(compress(arrays, varies))
    return jax.lax.map(lambda row: function(*merged(varies, row, arrays)), rows)


def chunks_in_turn(
    looped: Callable[[tuple[bool, ...]], Callable[[list[AnyArray]], list[Array]]],
    roles: Sequence[Role],
    result_roles: Sequence[Role],
    arrays: Sequence[AnyArray],
) -> list[AnyArray]:
    """`in_chunks` for each row of the arrays, whose points fit in one chunk.

    A call for each row would cost more than its work. So `looped(varies)` is `over_chunk`
    in a compiled `over_varying`.
    """
    rows, size = len(points := arrays[roles.index("point")]), points[0].size
    varies, padded = for_a_loop(arrays)
    counts = size * (np.arange(bucket(rows, _ROWS_AT_ONCE)) < rows)
    chunks = (
        array if role == "whole" else _chunk(array.reshape(-1, size), role)
        for array, role in zip(padded, roles, strict=True)
    )
    results = (np.asarray(result)[:rows] for result in looped((True, *varies))([counts, *chunks]))
    return [
        result if role == "whole" else result[:, :size].reshape(points.shape)
        for result, role in zip(results, result_roles, strict=True)
    ]


def in_chunks(
    executable: Callable[[list[AnyArray]], list[Array]],
    roles: Sequence[Role],
    result_roles: Sequence[Role],
    arrays: Sequence[AnyArray],
) -> list[AnyArray]:
    """`executable` is a compiled `over_chunk`. The points have one shape, of any rank."""
    shape, size = (points := arrays[roles.index("point")]).shape, points.size
    flat = [
        a if r == "whole" else np.asarray(a).ravel() for a, r in zip(arrays, roles, strict=True)
    ]
    # Even shares, so that no core waits for the last chunk.
    chunks = 1 if size <= CHUNK else local_threads() * math.ceil(size / CHUNK / local_threads())
    step = math.ceil(max(size, 1) / chunks)

    def evaluate(first: int) -> list[AnyArray]:
        count = min(size - first, step)

        def cut(array: AnyArray, role: Role) -> AnyArray:
            return array if role == "whole" else _chunk(array[first : first + count], role)

        return list(map(np.asarray, executable([np.int64(count), *map(cut, flat, roles)])))

    parts: list[list[AnyArray]] = [[] for _ in result_roles]
    for results in on_all_cores(evaluate, range(0, max(size, 1), step)):
        for kept, result, role in zip(parts, results, result_roles, strict=True):
            # A sum can be as large as a surface, so those of the chunks are not all kept.
            if role == "whole" and kept:
                kept[0] = kept[0] + result
            else:
                kept.append(result if role == "whole" else result[:step])
    return [
        kept[0] if role == "whole" else np.concatenate(kept)[:size].reshape(shape)
        for kept, role in zip(parts, result_roles, strict=True)
    ]


def over_rows(function: Function, arguments: Any) -> Array:
    """`lax.map`. A reverse pass computes each row again, to spare memory."""
    if len(jax.tree.leaves(arguments)[0]) == 1:
        return jnp.asarray(function(*jax.tree.map(lambda leaf: leaf[0], arguments)))[None]
    return jnp.asarray(jax.lax.map(jax.checkpoint(lambda row: function(*row)), arguments))


def row_by_row(
    executable: Callable[[list[AnyArray]], Any], arrays: Sequence[AnyArray]
) -> list[AnyArray]:
    """Each argument and each result has a first axis of rows."""
    given = list(map(np.asarray, arrays))

    def evaluate(row: int) -> list[AnyArray]:
        return list(map(np.asarray, executable([own[row : row + 1] for own in given])))

    found = on_all_cores(evaluate, range(len(given[0])))
    return list(map(np.concatenate, zip(*found, strict=True)))
