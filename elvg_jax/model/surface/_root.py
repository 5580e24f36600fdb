"""Roots of many increasing functions at once, differentiable to any order."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray, array_module

Function: TypeAlias = Callable[[AnyArray], tuple[AnyArray, AnyArray]]

# A Newton step leaves about its square, so it may be the last sooner than a bisection.
_TOLERANCE, _NEWTON_TOLERANCE = 1e-10, 1e-7
_MOST_STEPS = 200


class _Bracket(NamedTuple):
    steps: int
    root: AnyArray
    low: AnyArray
    high: AnyArray
    last_move: AnyArray
    done: AnyArray


def _improved(function: Function, bound: AnyArray, enough: AnyArray, search: _Bracket) -> _Bracket:
    here = search.root
    value, slope = function(here)
    xp = array_module(here, value)
    low, high = xp.where(value < 0, here, search.low), xp.where(value < 0, search.high, here)
    newton, bracketed = here - value / slope, xp.isfinite(high - low)
    stride = 3 * xp.abs(here) + 0.25
    allowed = xp.where(bracketed | (search.steps > 12), search.last_move / 2, stride)
    trusted = (newton >= low) & (newton <= high) & (xp.abs(newton - here) <= allowed)
    fallback = xp.where(bracketed, (low + high) / 2, here - xp.sign(value) * stride)
    root = xp.clip(xp.where(trusted, newton, fallback), -bound, bound)
    root = xp.where(search.done, here, root)
    move = xp.abs(root - here)
    moving = move > xp.where(trusted, xp.maximum(enough, _NEWTON_TOLERANCE), _TOLERANCE) * (
        1 + xp.abs(root)
    )
    return _Bracket(search.steps + 1, root, low, high, move, ~moving)


def root_on_host(
    function: Function, bound: AnyArray, wanted: AnyArray, guess: AnyArray
) -> AnyArray:
    """Do what `increasing_root` does on NumPy's arrays, so that nothing is compiled."""
    far = np.full(wanted.shape, np.inf)
    search = _Bracket(0, guess, -far, far, far, ~wanted)
    with np.errstate(all="ignore"):
        while search.steps < _MOST_STEPS and not search.done.all():
            search = _improved(function, bound, 0.0, search)
    return np.where(search.done, search.root, np.nan)


def increasing_root(
    function: Function,
    bound: Array | float,
    wanted: Array,
    guess: Array | float = 0.0,
    enough: Array | float = 0.0,
) -> Array:
    """Find where `function`, which gives a value and a slope, is zero in [-bound, bound].

    Newton's method from `guess`. Where that misbehaves, it strides outwards until the root is
    bracketed and then bisects. Without a root it ends on a bound. Entries that are not
    `wanted` stay at the guess. A Newton step that is shorter than `enough` is the last.
    """

    def solve(_: object, start: Array) -> Array:
        far = jnp.full_like(start, jnp.inf)
        search = lax.while_loop(
            lambda search: (search.steps < _MOST_STEPS) & ~jnp.all(search.done),
            partial(_improved, function, bound, enough),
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
    """Return `root` with a zero first derivative. The price is a minimum over it, so by the
    envelope theorem only higher derivatives need the root's.
    """
    return root


stationary.defjvp(lambda primals, _: (primals[0], jnp.zeros_like(primals[0])))
