"""`indicator`: a step whose derivative counts the paths that cross it.

The derivative of E[f 1(x > 0)] has the term E[f δ(x) dx]. Here δ is Gauss's kernel of the fourth
order, whose bias goes as the fourth power of its width. That width is a share of the spread of x
over the paths. Where a payoff has steps on n dates, it must also be under one date's move, which is
about that spread over √n.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from elvg_jax._errors import InputError

_WIDEST, _OF_ONE_DATE = 0.2, 0.7  # of the spread, and of one date's move
_CONTINUOUS = "continuous"

# The count of dates with a step, or `_CONTINUOUS`. A payoff under `jit` is traced anew for each.
_CONTEXT = jax.make_user_context(None)
_SIZES: ContextVar[list[int] | None] = ContextVar("sizes", default=None)


def _step(x: Array, share: Array) -> Array:
    return jnp.where(jnp.isnan(x), x, 1.0 * (x > 0))


_smoothed_step = jax.custom_jvp(_step)


@_smoothed_step.defjvp
def _step_tangent(given: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    x, share = given
    if x.ndim == 0 or len(x) < 2:
        raise InputError("indicator needs all the paths at once, down the first axis of x")
    still = lax.stop_gradient(x)
    # The mean absolute deviation, which a few far paths do not inflate, as a standard deviation.
    spread = np.sqrt(np.pi / 2) * jnp.abs(still - still.mean(0, keepdims=True)).mean(
        0, keepdims=True
    )
    is_random = spread > 1e-12 * jnp.abs(still[:1])
    width = jnp.where(is_random, share * spread, 1.0)
    z = x / width
    kernel = (3 - z**2) * jnp.exp(-(z**2) / 2) / (np.sqrt(8 * np.pi) * width)
    return _smoothed_step(x, share), jnp.where(is_random, kernel, 0.0) * tangents[0]


def indicator(x: ArrayLike) -> Array:
    """Return one where `x` is positive and else zero, with a derivative that suits `monte_carlo`.

    Use it for a trigger in a payoff, as in `indicator(spots.min(axis=1) - 90) * payoff`. Its value
    is exact. Its derivative counts the paths that are close to the trigger, so it has sampling
    noise.

    Args:
        x: The distance from the trigger, in any units, with all the paths down its first axis.

    Returns:
        Ones and zeros in the shape of `x`, with NaN where `x` is NaN.
    """
    x = jnp.asarray(x, float)
    if (sizes := _SIZES.get()) is not None:
        sizes.append(x.size)
    if _CONTEXT.value == _CONTINUOUS:
        return 1 - 1 / (1 + jnp.maximum(x, 0.0))
    dates = _CONTEXT.value or np.prod(x.shape[1:])
    return _smoothed_step(x, jnp.asarray(min(_WIDEST, _OF_ONE_DATE / np.sqrt(dates))))


def without_jumps() -> AbstractContextManager[None]:
    """Return a context that makes `indicator` continuous, so a search finds only other jumps."""
    return _CONTEXT(_CONTINUOUS)


def counting_steps(
    payoff: Callable[[Array], ArrayLike], spots: Array
) -> AbstractContextManager[None]:
    """Return a context that tells `indicator` on how many dates the payoff has a trigger.

    The count includes calls inside loops.
    """
    token = _SIZES.set(sizes := list[int]())
    try:
        with jax.disable_jit():
            jax.eval_shape(lambda paths: jnp.asarray(payoff(paths)), spots)
    except jax.errors.JAXTypeError:
        sizes.append(spots.size)  # A payoff that needs values cannot be counted in this way.
    finally:
        _SIZES.reset(token)
    return _CONTEXT(int(np.clip(sum(sizes) // len(spots), 1, spots.shape[1])))
