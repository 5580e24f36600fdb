"""Monte Carlo under Dupire's local vol.

Paths take steps in log(S / F) that keep the forward. Their sizes come from a table, with a
row for the middle of each step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from elvg_jax._arrays import (
    AnyArray,
    Floats,
    Numbers,
    array_module,
    as_floats,
    checked_count,
    is_traced,
    require,
    require_positive,
)
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_PATH_ENTRIES, MAX_STEPS
from elvg_jax.model._surface import Surface
from elvg_jax.risk._arguments import require_surface
from elvg_jax.risk._strides import COLUMNS, interpolated, strides_of
from elvg_jax.runtime._programs import program

_PATHS_AT_ONCE = 4096
_MOST_SKEW = 0.1  # c, in log strike: from a quarter on, a step has no finite variance


class Estimate(NamedTuple):
    value: Array
    standard_error: Array


class _Steps(NamedTuple):
    """One row a step."""

    deviation: Array  # the table's unit of log strike
    offset: Array  # log of the forward over the table's centre
    strides: Array  # a and c, [step, 2, column]


@program("large")
def _walk(steps: _Steps, wanted: Array, key: Array, *, batches: int) -> Array:
    """log(S / F) after the `wanted` steps, [path, time]."""

    def advance(log_k: Array, given: tuple[_Steps, Array]) -> tuple[Array, Array]:
        step, key = given
        a, c = interpolated(step.strides, (log_k + step.offset) / step.deviation)
        z = jax.random.normal(key, log_k.shape)
        # Less the logarithm of the step's mean growth.
        log_k += a * z + c * z**2 - a**2 / (2 - 4 * c) + jnp.log1p(-2 * c) / 2
        return log_k, log_k

    # A reverse pass walks each batch again, so that memory does not grow with the steps.
    def batch(number: Array) -> Array:
        keys = jax.random.split(jax.random.fold_in(key, number), len(steps.offset))
        return lax.scan(advance, jnp.zeros(_PATHS_AT_ONCE), (steps, keys))[1][wanted].T

    walked: Array = lax.map(jax.checkpoint(batch, prevent_cse=False), jnp.arange(batches))
    return walked.reshape(-1, len(wanted))


def _ends(surface: Surface, times: Floats, steps: int) -> AnyArray:
    """Even in √t, and cut at the times and at the maturities, where the vol jumps."""
    maturities = surface.maturities
    cuts = np.union1d(times[-1] * (np.arange(1, steps + 1) / steps) ** 2, times)
    if is_traced(maturities):
        return jnp.sort(jnp.append(cuts, jnp.minimum(lax.stop_gradient(maturities), times[-1])))
    return np.union1d(cuts, np.minimum(np.asarray(maturities), times[-1]))


def _steps(surface: Surface, ends: AnyArray) -> _Steps:
    starts = array_module(ends).append(0.0, ends[:-1])
    middles = (starts + ends) / 2
    forwards = surface.forward(middles)
    # The columns' strikes have no derivative. Rounding the unit keeps them still under a bump too.
    still = jax.tree.map(lax.stop_gradient, surface) if is_traced(surface) else surface
    centres = lax.stop_gradient(forwards)
    deviation = still.implied_vol(centres, middles) * jnp.sqrt(middles)
    deviation = 2 ** (jnp.round(4 * jnp.log2(lax.stop_gradient(deviation))) / 4)
    strikes = centres[:, None] * jnp.exp(deviation[:, None] * COLUMNS[None])
    lengths = jnp.asarray(ends - starts).at[0].add(-surface._today)[:, None]
    idle, unit = lengths <= 0, deviation[:, None]
    euler = surface.dupire_vol(strikes, middles[:, None]) * jnp.sqrt(jnp.where(idle, 1.0, lengths))
    a, c = jnp.where(idle[None], 0.0, jnp.swapaxes(strides_of(euler / unit), 0, 1) * unit[None])
    strides = jnp.stack([a, _MOST_SKEW * jnp.tanh(c / _MOST_SKEW)], axis=1)
    return _Steps(deviation, jnp.log(forwards / centres), strides)


def _checked_times(times: Numbers) -> Floats:
    if is_traced(times):
        raise InputError("times set the steps, so they cannot be traced: pass NumPy numbers")
    array = np.atleast_1d(as_floats("times", times))
    if array.ndim != 1 or not 0 < array.size <= MAX_STEPS:
        raise InputError(f"times has shape {array.shape}: it must list 1 to {MAX_STEPS} times")
    require_positive("times", array)
    require("times", array, np.diff(array, prepend=0) > 0, "it must exceed the one before")
    return array


def _require_key(key: object) -> None:
    try:
        single = jax.eval_shape(jax.random.key_data, key).ndim == 1
    except (TypeError, ValueError):
        single = False
    if not single:
        raise InputError("key must be one JAX random key, such as jax.random.key(0)")


def simulate(
    surface: Surface, times: Numbers, key: Array, *, paths: int = 65_536, steps: int = 200
) -> Array:
    """The underlying on independent paths under `surface.dupire_vol`, [path, time].

    Args:
        surface: JAX can differentiate the paths in it.
        times: When the paths are observed: increasing, in years, and not traced.
        key: A JAX random key. The same key gives the same paths.
        paths: How many.
        steps: How many up to the last time, before the times and the maturities cut them.
    """
    require_surface(surface)
    times = _checked_times(times)
    _require_key(key)
    paths = checked_count("paths", paths, 2, MAX_PATH_ENTRIES // len(times))
    ends = _ends(surface, times, checked_count("steps", steps, 1, MAX_STEPS))
    wanted = array_module(ends).searchsorted(ends, times)
    log_k = _walk(_steps(surface, ends), wanted, key, batches=-(-paths // _PATHS_AT_ONCE))[:paths]
    return surface.forward(times)[None] * jnp.exp(log_k)


def monte_carlo(
    surface: Surface,
    payoff: Callable[[Array], ArrayLike],
    times: Numbers,
    key: Array,
    *,
    paths: int = 65_536,
    steps: int = 200,
) -> Estimate:
    """The value today of a payoff at the last of the times, and its standard error.

    `payoff` takes the paths of `simulate` and gives one amount a path, or several on further
    axes. Derivatives follow each path, so the payoff must be continuous: smooth any barrier.
    """
    if not callable(payoff):
        raise InputError("payoff must be a function from the paths, [path, time], to amounts")
    amounts = jnp.asarray(payoff(simulate(surface, times, key, paths=paths, steps=steps)), float)
    if amounts.shape[:1] != (paths,):
        raise InputError(f"payoff gave shape {amounts.shape}: its first axis must be the paths")
    discount = surface.discount(_checked_times(times)[-1])
    spread = lax.stop_gradient(amounts).std(axis=0, ddof=1)
    return Estimate(discount * amounts.mean(axis=0), discount * spread / np.sqrt(paths))
