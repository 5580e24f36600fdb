"""Move an array's entries about, under `grad` or `jvp` too, with nothing to compile.

JAX compiles every broadcast, reshape and gather for each new shape, at 30 ms apiece. Here they are
one linear primitive that NumPy runs.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from elvg_jax._arrays import AnyArray, Ints, array_module, is_traced
from elvg_jax.runtime._blocks import bucket
from elvg_jax.runtime._compiler import is_inlined

Shape = tuple[int, ...]

# result.flat[i] = array.flat[sources.flat[i]]. Its transpose, with `adds`, sums entries back.
gather_p = Primitive("elvg_gather")


def gathered(array: AnyArray, sources: Ints, *, shape: Shape, adds: bool) -> AnyArray:
    flat, sources = np.asarray(array).ravel(), np.asarray(sources).ravel()
    moved = np.bincount(sources, flat, math.prod(shape)) if adds else flat[sources]
    return moved.reshape(shape)


def _plain(array: AnyArray, sources: Ints, *, shape: Shape, adds: bool) -> AnyArray:
    flat, places = jnp.ravel(array), jnp.ravel(sources)
    moved = jnp.zeros(math.prod(shape)).at[places].add(flat) if adds else flat[places]
    return moved.reshape(shape)


def _transpose(weights: AnyArray, array: Any, sources: Ints, *, shape: Shape, adds: bool) -> Any:
    if isinstance(weights, ad.Zero):
        return [None, None]
    return [gather_p.bind(weights, sources, shape=array.aval.shape, adds=not adds), None]


def _batch(arrays: Sequence[Any], axes: Sequence[Any], **settings: Any) -> Any:
    return jax.vmap(lambda *own: _plain(*own, **settings), tuple(axes))(*arrays), 0


gather_p.def_impl(lambda *arrays, **settings: jax.device_put(gathered(*arrays, **settings)))
gather_p.def_abstract_eval(
    lambda array, _, *, shape, adds: jax.core.ShapedArray(shape, array.dtype)
)
ad.defjvp(gather_p, lambda change, _, sources, **own: gather_p.bind(change, sources, **own), None)
ad.primitive_transposes[gather_p] = _transpose
batching.primitive_batchers[gather_p] = _batch
mlir.register_lowering(gather_p, mlir.lower_fun(_plain, multiple_results=False))


def _moved(array: AnyArray, move: Callable[[Any, AnyArray], AnyArray]) -> AnyArray:
    """`move` takes NumPy or JAX, and an array."""
    if not is_traced(array):
        return move(np, np.asarray(array))
    if is_inlined():
        return move(jnp, array)
    places = np.arange(array.size).reshape(array.shape)
    if np.array_equal(sources := move(np, places), places):
        return array
    return gather_p.bind(array, np.asarray(sources), shape=sources.shape, adds=False)


def broadcast_to(array: AnyArray, shape: Shape) -> AnyArray:
    if np.shape(array) == shape:
        return array
    return _moved(array, lambda xp, own: xp.broadcast_to(own, shape))


def broadcast(*arrays: AnyArray) -> list[AnyArray]:
    shapes = set(map(np.shape, arrays))
    if len(shapes) == 1:
        return list(arrays)
    shape = np.broadcast_shapes(*shapes)
    return [broadcast_to(array, shape) for array in arrays]


def reshaped(array: AnyArray, shape: Shape = (-1,)) -> AnyArray:
    return _moved(array, lambda _, own: own.reshape(shape))


def taken(tree: Any, rows: Ints) -> Any:
    """`leaf[rows]` for each leaf."""
    return jax.tree.map(lambda leaf: _moved(leaf, lambda _, own: own[rows]), tree)


def placed(parts: Sequence[AnyArray], rows: Sequence[Ints]) -> AnyArray:
    """The flat array that has each part at its rows. Together those are all its rows."""
    if len(parts) == 1:
        return parts[0]
    if is_inlined() or not is_traced(parts):
        return array_module(parts).concatenate(parts)[np.argsort(np.concatenate(rows))]
    # JAX compiles the sum for each length, so it is taken at one of a few.
    shape = (bucket(count := sum(map(len, rows)), 4096, growth=8),)
    first, *others = (
        gather_p.bind(*own, shape=shape, adds=True) for own in zip(parts, rows, strict=True)
    )
    return taken(sum(others, first), np.arange(count))


def summed(array: AnyArray) -> AnyArray:
    if is_inlined() or not is_traced(array):
        return array_module(array).asarray(array).sum()
    return gather_p.bind(array, np.zeros(array.shape, int), shape=(), adds=True)
