"""Derivatives of any order, in both modes, for elementwise functions that hold loops.

JAX differentiates a `while_loop` in forward mode only. An elementwise function needs one forward
pass an argument for its whole Jacobian, and the product with that Jacobian can be transposed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero


def elementwise(
    function: Callable[..., Any], finish: Callable[[Any], Any] = lambda results: results
) -> Callable[..., Any]:
    """Return a differentiable `finish(function(*arrays))`, for arrays of one shape.

    `finish` is not differentiated. It gets the derivatives of `function` too, in nested tuples
    with the value first, so that it can judge each of them.
    """

    @jax.custom_jvp
    def wrapped(*arrays: Array) -> Any:
        return finish(function(*arrays))

    def rule(arrays: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        value, *partials = elementwise(_with_partials(function, moving), finish)(*arrays)

        def change(*slopes: Array) -> Array:
            products = [slope * tangents[i] for slope, i in zip(slopes, moving, strict=True)]
            return sum(products[1:], products[0])

        return value, jax.tree.map(change, *partials)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _with_partials(function: Callable[..., Any], moving: list[int]) -> Callable[..., Any]:
    def extended(*arrays: Array) -> tuple[Any, ...]:
        def of_shifts(shifts: Array) -> tuple[Any, Any]:
            shifted = list(arrays)
            for place, i in enumerate(moving):
                shifted[i] = arrays[i] + shifts[place]
            return (function(*shifted),) * 2

        jacobian, value = jax.jacfwd(of_shifts, has_aux=True)(jnp.zeros(len(moving)))
        columns = (
            jax.tree.map(lambda leaf, i=i: leaf[..., i], jacobian) for i in range(len(moving))
        )
        return value, *columns

    return extended
