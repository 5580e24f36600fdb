"""Loops over the used part of padded arrays, so that padding costs no time."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

# Small enough for a block's work to stay in the first cache. Padded sizes are multiples of it.
BLOCK = 32

State = TypeVar("State")


def fold_blocks(
    fold: Callable[[State, Any, Array], State],
    start: State,
    arrays: Any,
    count: Array,
    size: int = BLOCK,
) -> State:
    """`fold(state, block, offset)` over the first `count` entries of the arrays' last axis."""

    def one(index: Array, state: State) -> State:
        offset = index * size

        def cut(array: Array) -> Array:
            return lax.dynamic_slice_in_dim(array, offset, size, -1, allow_negative_indices=False)

        return fold(state, jax.tree.map(cut, arrays), offset)

    folded: State = lax.fori_loop(0, (count + size - 1) // size, one, start)
    return folded


def map_blocks(
    function: Callable[[Any], Any], start: Any, arrays: Any, count: Array, size: int = BLOCK
) -> Any:
    """`start`, with `function(block)` written over the head of its first axis."""

    def fold(results: Any, block: Any, offset: Array) -> Any:
        def put(whole: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(
                whole, part, offset, 0, allow_negative_indices=False
            )

        return jax.tree.map(put, results, function(block))

    return fold_blocks(fold, start, arrays, count, size)


def side_by_side(columns: Sequence[Array]) -> Array:
    """`jnp.stack(columns, -1)`, in the one form for which XLA does their shared work once."""
    packed = columns[0][..., None]
    place = lax.broadcasted_iota(int, (*packed.shape[:-1], len(columns)), packed.ndim - 1)
    for index, column in enumerate(columns[1:], 1):
        packed = jnp.where(place == index, column[..., None], packed)
    return packed
