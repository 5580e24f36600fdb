"""Move an array's entries about, under `grad` or `jvp` too, with nothing to compile.

JAX compiles every broadcast, reshape and gather for each new shape, at 30 ms apiece. Here they are
one linear primitive that NumPy runs. It is here for start-up: without it, the Greeks of a new book
of several kinds of position compile some forty more operations, and `elvg greeks` takes a sixth
longer.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from elvg_jax._arrays import AnyArray, Ints, array_module, is_traced
from elvg_jax.runtime import _internals
from elvg_jax.runtime._blocks import bucket
from elvg_jax.runtime._compiler import is_inlined

Shape = tuple[int, ...]


def gathered(array: AnyArray, sources: Ints, *, shape: Shape, adds: bool) -> AnyArray:
    """Return the array for which result.flat[i] = array.flat[sources.flat[i]].

    With `adds` it is the transpose, which adds each entry to its place in an array of `shape`.
    """
    flat, sources = np.asarray(array).ravel(), np.asarray(sources).ravel()
    moved = np.bincount(sources, flat, math.prod(shape)) if adds else flat[sources]
    return moved.reshape(shape)


def _plain(array: AnyArray, sources: Ints, *, shape: Shape, adds: bool) -> list[AnyArray]:
    flat, places = jnp.ravel(array), jnp.ravel(sources)
    moved = jnp.zeros(math.prod(shape)).at[places].add(flat) if adds else flat[places]
    return [moved.reshape(shape)]


def _jvp(arrays: Sequence[Any], changes: Sequence[Any], **static: Any) -> Any:
    return gather_p.bind(*arrays, **static), gather_p.bind(changes[0], arrays[1], **static)


def _transpose(weights: Any, array: Any, sources: Ints, *, shape: Shape, adds: bool) -> Any:
    if isinstance(weights[0], _internals.Zero):
        return [None, None]
    return [*gather_p.bind(*weights, sources, shape=array.aval.shape, adds=not adds), None]


def _batch(_: Any, arrays: Sequence[Any], axes: Sequence[Any], **static: Any) -> Any:
    if all(axis is None for axis in axes):
        return gather_p.bind(*arrays, **static), [None]
    return jax.vmap(partial(_plain, **static), tuple(axes))(*arrays), [0]


gather_p = _internals.primitive(
    "elvg_gather",
    run=lambda *arrays, **static: [jax.device_put(gathered(*arrays, **static))],
    plain=_plain,
    shapes=lambda array, _, *, shape, adds: [jax.ShapeDtypeStruct(shape, array.dtype)],
    jvp=_jvp,
    transpose=_transpose,
    batch=_batch,
)


def _moved(array: AnyArray, move: Callable[[Any, AnyArray], AnyArray]) -> AnyArray:
    """Rearrange the entries as `move` does, which takes NumPy or `jax.numpy`, and an array."""
    if not is_traced(array):
        return move(np, np.asarray(array))
    if is_inlined():
        return move(jnp, array)
    places = np.arange(array.size).reshape(array.shape)
    if np.array_equal(sources := move(np, places), places):
        return array
    return gather_p.bind(array, np.asarray(sources), shape=sources.shape, adds=False)[0]


def broadcast_to(array: AnyArray, shape: Shape) -> AnyArray:
    if np.shape(array) == shape:
        return array
    return _moved(array, lambda xp, values: xp.broadcast_to(values, shape))


def broadcast(*arrays: AnyArray) -> list[AnyArray]:
    shapes = set(map(np.shape, arrays))
    if len(shapes) == 1:
        return list(arrays)
    shape = np.broadcast_shapes(*shapes)
    return [broadcast_to(array, shape) for array in arrays]


def reshaped(array: AnyArray, shape: Shape = (-1,)) -> AnyArray:
    return _moved(array, lambda _, values: values.reshape(shape))


def taken(tree: Any, rows: Any) -> Any:
    """Return `leaf[rows]` for each leaf of a pytree."""
    return jax.tree.map(lambda leaf: _moved(leaf, lambda _, values: values[rows]), tree)


def placed(parts: Sequence[AnyArray], rows: Sequence[Ints]) -> AnyArray:
    """Return the flat array that has each part at its rows. Together those must be all its rows."""
    if len(parts) == 1:
        return parts[0]
    if is_inlined() or not is_traced(parts):
        return array_module(parts).concatenate(parts)[np.argsort(np.concatenate(rows))]
    # JAX compiles the sum for each length, so it is taken at one of a few.
    shape = (bucket(count := sum(map(len, rows)), 4096, growth=8),)
    first, *others = (
        gather_p.bind(*pair, shape=shape, adds=True)[0] for pair in zip(parts, rows, strict=True)
    )
    return taken(sum(others, first), np.arange(count))


def summed(array: AnyArray) -> AnyArray:
    if is_inlined() or not is_traced(array):
        return array_module(array).asarray(array).sum()
    return gather_p.bind(array, np.zeros(array.shape, int), shape=(), adds=True)[0]
