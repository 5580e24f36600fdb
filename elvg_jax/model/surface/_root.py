"""Roots of many increasing functions at once, differentiable to any order."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

# A Newton step leaves about its square, so it may be the last sooner than a bisection.
_TOLERANCE, _NEWTON_TOLERANCE = 1e-10, 1e-7


class _Bracket(NamedTuple):
    steps: int
    root: Array
    low: Array
    high: Array
    last_move: Array
    done: Array


def increasing_root(
    function: Callable[[Array], tuple[Array, Array]],
    bound: Array | float,
    wanted: Array,
    guess: Array | float = 0.0,
) -> Array:
    """Where `function`, which gives a value and a slope, is zero in [-bound, bound].

    Newton's method from `guess`. Where that misbehaves, it strides outwards until the root is
    bracketed and then bisects. Without a root it ends on a bound. Entries that are not
    `wanted` stay at the guess.
    """

    def improve(search: _Bracket) -> _Bracket:
        here = search.root
        value, slope = function(here)
        low, high = jnp.where(value < 0, here, search.low), jnp.where(value < 0, search.high, here)
        newton, bracketed = here - value / slope, jnp.isfinite(high - low)
        stride = 3 * jnp.abs(here) + 0.25
        allowed = jnp.where(bracketed | (search.steps > 12), search.last_move / 2, stride)
        trusted = (newton >= low) & (newton <= high) & (jnp.abs(newton - here) <= allowed)
        fallback = jnp.where(bracketed, (low + high) / 2, here - jnp.sign(value) * stride)
        root = jnp.clip(jnp.where(trusted, newton, fallback), -bound, bound)
        root = jnp.where(search.done, here, root)
        move = jnp.abs(root - here)
        moving = move > jnp.where(trusted, _NEWTON_TOLERANCE, _TOLERANCE) * (1 + jnp.abs(root))
        return _Bracket(search.steps + 1, root, low, high, move, ~moving)

    def solve(_: object, start: Array) -> Array:
        far = jnp.full_like(start, jnp.inf)
        search = lax.while_loop(
            lambda search: (search.steps < 200) & ~jnp.all(search.done),
            improve,
            _Bracket(0, start, -far, far, far, ~wanted),
        )
        return jnp.where(search.done, search.root, jnp.nan)

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        return change / jnp.where(slope > 1e-100, slope, 1.0)

    start = lax.stop_gradient(jnp.zeros(wanted.shape) + guess)
    root: Array = lax.custom_root(lambda y: function(y)[0], start, solve, divide)
    return root


@jax.custom_jvp
def stationary(root: Array) -> Array:
    """A root of the slope of all that is made from it, whose first derivatives thus need none of
    the root's. Higher ones still see it move.
    """
    return root


stationary.defjvp(lambda primals, _: (primals[0], jnp.zeros_like(primals[0])))
