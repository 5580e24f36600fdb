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

# A role says how an array relates to the points. All points share a "whole" argument, and a "whole"
# result is a sum over them. The other roles have an entry for each point: a "point" array is padded
# with its last entry, and a "weight" array with zeros.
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
    """Apply `function` to the first `count` points of a chunk, a block at a time."""
    per_point, summed = (
        [role != "whole" for role in roles],
        [role == "whole" for role in result_roles],
    )
    apart = [not is_summed for is_summed in summed]
    points = list(compress(arrays, per_point))
    size = _SUMMED_AT_ONCE if any(summed) else POINTS_AT_ONCE
    shapes = jax.eval_shape(function, *merged(per_point, [p[:size] for p in points], arrays))

    def add(sums: list[Array], block: list[Array]) -> tuple[list[Array], list[Array]]:
        results = function(*merged(per_point, block, arrays))
        return list(map(jnp.add, sums, compress(results, summed))), list(compress(results, apart))

    def run(points: list[Array]) -> list[Array]:
        zeros = list(map(jnp.zeros_like, compress(shapes, summed)))
        sums, results = scan_blocks(add, zeros, points, count, size=size)
        return merged(summed, sums, merged(apart, results, shapes))

    return list(routine(run)(points))


def _chunk(points: AnyArray, role: Role) -> AnyArray:
    """Pad the last axis to a chunk. Only as much is filled in as a block can read."""
    count, chunk = points.shape[-1], np.empty((*points.shape[:-1], CHUNK), points.dtype)
    chunk[..., :count] = points
    last = chunk[..., count - 1, None]
    chunk[..., count : count + _SUMMED_AT_ONCE] = last if role == "point" else 0
    return chunk


def for_a_loop(arrays: Sequence[AnyArray]) -> tuple[tuple[bool, ...], list[AnyArray]]:
    """Return which of the NumPy arrays vary by row, and all of them as `over_varying` takes them.

    The rows are padded to one of a few counts. A large array that is only broadcast is not copied.
    """
    varies = tuple(bool(array.strides[0]) or array[0].size <= CHUNK for array in arrays)
    rows = bucket(len(arrays[0]), _ROWS_AT_ONCE)
    return varies, [
        padded_rows(array, rows) if is_varying else array[0]
        for array, is_varying in zip(arrays, varies, strict=True)
    ]


def over_varying(function: Function, varies: Sequence[bool], *arrays: Array) -> Any:
    """Run `lax.map` over the rows of those arrays that vary. Every row shares the others."""
    rows = list(compress(arrays, varies))
    return jax.lax.map(lambda row: function(*merged(varies, row, arrays)), rows)


def chunks_in_turn(
    looped: Callable[[tuple[bool, ...]], Callable[[list[AnyArray]], list[Array]]],
    roles: Sequence[Role],
    result_roles: Sequence[Role],
    arrays: Sequence[AnyArray],
) -> list[AnyArray]:
    """Do as `in_chunks` does for each row of the arrays, whose points fit in one chunk.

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
    """Run a compiled `over_chunk` on any number of points, which have one shape of any rank."""
    shape, size = (points := arrays[roles.index("point")]).shape, points.size
    flat = [
        a if r == "whole" else np.asarray(a).ravel() for a, r in zip(arrays, roles, strict=True)
    ]
    # The chunks are of even size, so that no core waits for the last chunk.
    chunks = 1 if size <= CHUNK else local_threads() * math.ceil(size / CHUNK / local_threads())
    step = math.ceil(max(size, 1) / chunks)

    def evaluate(first: int) -> list[AnyArray]:
        count = min(size - first, step)

        def cut(array: AnyArray, role: Role) -> AnyArray:
            return array if role == "whole" else _chunk(array[first : first + count], role)

        return list(map(np.asarray, executable([np.int64(count), *map(cut, flat, roles)])))

    parts: list[list[AnyArray]] = [[] for _ in result_roles]
    for results in on_all_cores(evaluate, range(0, max(size, 1), step)):
        for pieces, result, role in zip(parts, results, result_roles, strict=True):
            # A sum can be as large as a surface, so the chunks' sums are added as they come.
            if role == "whole" and pieces:
                pieces[0] = pieces[0] + result
            else:
                pieces.append(result if role == "whole" else result[:step])
    return [
        pieces[0] if role == "whole" else np.concatenate(pieces)[:size].reshape(shape)
        for pieces, role in zip(parts, result_roles, strict=True)
    ]


def over_rows(function: Function, arguments: Any) -> Array:
    """Map `function` over rows with `lax.map`. A reverse pass recomputes each, to spare memory."""
    if len(jax.tree.leaves(arguments)[0]) == 1:
        return jnp.asarray(function(*jax.tree.map(lambda leaf: leaf[0], arguments)))[None]
    return jnp.asarray(jax.lax.map(jax.checkpoint(lambda row: function(*row)), arguments))


def row_by_row(
    executable: Callable[[list[AnyArray]], Any], arrays: Sequence[AnyArray]
) -> list[AnyArray]:
    """Run `executable` a row at a time on all cores. Rows are the first axis of every array."""
    given = list(map(np.asarray, arrays))

    def evaluate(row: int) -> list[AnyArray]:
        return list(map(np.asarray, executable([array[row : row + 1] for array in given])))

    found = on_all_cores(evaluate, range(len(given[0])))
    return list(map(np.concatenate, zip(*found, strict=True)))
