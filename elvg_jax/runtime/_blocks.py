"""Padding to a few sizes, loops that skip it, and array idioms in the form that XLA runs well."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray, is_traced

# Small enough for a block's work to stay in the first cache. Padded sizes are multiples of it.
BLOCK = 32

State = TypeVar("State")


def bucket(size: float, smallest: int, growth: int = 2) -> int:
    """Round a size up to one of a few, since every new shape costs a compilation."""
    rounded = smallest
    while rounded < size:
        rounded *= growth
    return rounded


def padded_rows(array: AnyArray, rows: int) -> AnyArray:
    """Pad the array to `rows` rows by repeating its last one."""
    if isinstance(array, np.ndarray):
        return array.take(np.arange(rows), 0, mode="clip")
    return pick(array, np.minimum(np.arange(rows), len(array) - 1))


def scan_blocks(
    function: Callable[[State, Any], tuple[State, Any]],
    start: State,
    arrays: Any,
    count: Array,
    *,
    reverse: bool = False,
    size: int = BLOCK,
) -> tuple[State, Any]:
    """Run `lax.scan` over the blocks that hold the first `count` entries. Other results are zero.

    The first array is flat. The others are cut, and the results joined, along the axis that is
    as long.
    """
    length, blocks = len(jax.tree.leaves(arrays)[0]), (count + size - 1) // size
    traced_once = jax.jit(function)

    def cut(offset: Array | int, array: Array) -> Array:
        axis = array.shape.index(length)
        return lax.dynamic_slice_in_dim(array, offset, size, axis, allow_negative_indices=False)

    def put(offset: Array, whole: Array, part: Array) -> Array:
        axis = part.shape.index(size)
        return lax.dynamic_update_slice_in_dim(
            whole, part, offset, axis, allow_negative_indices=False
        )

    def resized(old: int, new: int, array: Any) -> jax.ShapeDtypeStruct:
        axis = array.shape.index(old)
        return jax.ShapeDtypeStruct(
            (*array.shape[:axis], new, *array.shape[axis + 1 :]), array.dtype
        )

    def one(index: Array, state: tuple[State, Any]) -> tuple[State, Any]:
        offset = (blocks - 1 - index if reverse else index) * size
        carry, parts = traced_once(state[0], jax.tree.map(partial(cut, offset), arrays))
        return carry, jax.tree.map(partial(put, offset), state[1], parts)

    _, parts = traced_once.eval_shape(start, jax.tree.map(partial(resized, length, size), arrays))
    results = jax.tree.map(lambda part: jnp.zeros_like(resized(size, length, part)), parts)
    scanned: tuple[State, Any] = lax.fori_loop(0, blocks, one, (start, results))
    return scanned


def map_blocks(function: Callable[[Any], Any], arrays: Any, count: Array, size: int = BLOCK) -> Any:
    """Run `scan_blocks` with no state to carry from block to block."""
    return scan_blocks(lambda _, block: (None, function(block)), None, arrays, count, size=size)[1]


def side_by_side(columns: Sequence[Array]) -> Array:
    """Stack the columns on a last axis, in the one form for which XLA does shared work once."""
    packed = columns[0][..., None]
    place = lax.broadcasted_iota(int, (*packed.shape[:-1], len(columns)), packed.ndim - 1)
    for index, column in enumerate(columns[1:], 1):
        packed = jnp.where(place == index, column[..., None], packed)
    return packed


def columns(packed: Array) -> list[Array]:
    """Split the last axis into a list, which undoes `side_by_side`."""
    return [packed[..., index] for index in range(packed.shape[-1])]


def row(array: Array, index: Array) -> Array:
    """Return `array[index]`, without compiling the code for a negative index."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_row(array: Array, index: Array | int, values: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, values, index, 0, allow_negative_indices=False)


def pick(array: AnyArray, indices: Any) -> AnyArray:
    """Return `array[indices]`, without compiling the code for negative indices."""
    if not is_traced(array, indices):
        return np.asarray(array)[indices]
    return jnp.asarray(array).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def count_below(ascending: AnyArray, values: AnyArray, rows: AnyArray | None = None) -> AnyArray:
    """Count the entries below each value, as `jnp.searchsorted` does.

    This is much faster to run and to compile. With `rows`, each value has its own row of
    `ascending`.
    """
    if rows is not None and len(ascending) == 1:
        ascending, rows = ascending[0], None
    if rows is None and not is_traced(ascending, values):
        return np.searchsorted(ascending, values)
    if not (length := ascending.shape[-1]):
        return jnp.zeros(jnp.shape(values), int)
    ascending, values = lax.stop_gradient((ascending, values))

    def halve(count: Array, stride: AnyArray) -> tuple[Array, None]:
        trial = jnp.minimum(count + stride, length)
        entry = pick(ascending, trial - 1 if rows is None else (rows, trial - 1))
        return jnp.where(entry < values, trial, count), None

    strides = 2 ** np.arange(length.bit_length())[::-1]
    return lax.scan(halve, jnp.zeros(jnp.shape(values), int), strides)[0]


def interpolate(x: Array, known_x: Array, known: Array) -> Array:
    """Interpolate as `jnp.interp` does, but faster. `known_x` may end by repeating its last."""
    last = len(known_x) - 1
    upper = jnp.clip(count_below(known_x, x), 1, last)
    low, high = pick(known_x, upper - 1), pick(known_x, upper)
    share = jnp.where(
        x > high, 1.0, jnp.where(x < low, 0.0, (x - low) / jnp.where(high > low, high - low, 1.0))
    )
    return pick(known, upper - 1) + share * (pick(known, upper) - pick(known, upper - 1))


def where_wanted(wanted: Array, compute: Callable[[], State], otherwise: State) -> State:
    """Return `where(wanted, compute(), otherwise)` by leaf, computing only if any is wanted."""
    # A reverse pass recomputes, or else each branch would have to give the other's residuals.
    computed = jax.checkpoint(compute, prevent_cse=False)
    found = lax.cond(jnp.any(wanted), computed, lambda: jax.tree.map(jnp.zeros_like, otherwise))
    return chosen(wanted, found, otherwise)


def repeated(vector: Array, count: int) -> Array:
    """Stack `count` copies of the vector as rows.

    The transpose adds the rows one by one, which is ten times as fast as XLA's sum.
    """
    return jnp.concatenate([vector[None]] * count)


def largest(values: Array) -> Array:
    """Return the maximum, or NaN if there is one. On large arrays `jnp.max` can lose a NaN."""
    return jnp.max(values) + 0 * jnp.sum(values)


def chosen(condition: Array, first: State, second: State) -> State:
    """Apply `jnp.where` to each pair of leaves of two pytrees."""
    tree: State = jax.tree.map(partial(jnp.where, condition), first, second)
    return tree


def row_of(tree: State, index: Array) -> State:
    """Take row `index` of each leaf of a pytree."""
    rows: State = jax.tree.map(lambda leaf: row(leaf, index), tree)
    return rows
