"""Find out whether a payoff jumps, and refuse its derivatives along paths if it does.

A path that crosses a trigger changes the value, but no single path's derivative shows that. So each
path is moved some way towards its neighbour, and that stretch is halved again and again, keeping
the half on which the payoff changes more. A continuous payoff's change dies away, and a jump stays.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from elvg_jax._arrays import is_traced
from elvg_jax._errors import InputError

_LEAST_JUMP = 1e-4  # of the payoff's standard deviation
_MOST_HALVINGS = 40
# Long stretches reach a trigger that few paths are near. On short ones a small jump stands out.
_SHORTEST = 1e-3


class _Stretch(NamedTuple):
    """A stretch of the way from each path to its neighbour, and the payoff at its ends."""

    start: Array
    length: Array
    low: Array
    high: Array
    halvings: Array


def has_jumps(payoff: Callable[[Array], ArrayLike], spots: Array) -> Array:
    spots = lax.stop_gradient(spots)
    way, zero = jnp.roll(spots, 1, axis=0) - spots, jnp.zeros(len(spots))

    def paid(share: Array) -> Array:
        amounts = jnp.asarray(payoff(spots + share[:, None] * way), float)
        return lax.stop_gradient(amounts).reshape(len(spots), -1)

    low = paid(zero)
    # The mean is for a payoff that is the same on every path, but for its rounding.
    size = (low.std(axis=0) + 1e-6 * jnp.abs(low).mean(axis=0) + 1e-300)[None]

    def change(first: Array, second: Array) -> Array:
        return (jnp.abs(second - first) / size).max(axis=1)

    def remains(part: _Stretch) -> Array:
        return (change(part.low, part.high) > _LEAST_JUMP).any()

    def goes_on(part: _Stretch) -> Array:
        return remains(part) & (part.halvings < _MOST_HALVINGS)

    def halved(part: _Stretch) -> _Stretch:
        middle = paid(part.start + part.length / 2)
        later = change(middle, part.high) > change(part.low, middle)
        return _Stretch(
            part.start + later * part.length / 2,
            part.length / 2,
            jnp.where(later[:, None], middle, part.low),
            jnp.where(later[:, None], part.high, middle),
            part.halvings + 1,
        )

    lengths = jnp.asarray(np.geomspace(1.0, _SHORTEST, len(spots)))
    stretch = _Stretch(zero, lengths, low, paid(lengths), jnp.zeros((), int))
    if is_traced(goes_on(stretch)):
        return remains(lax.while_loop(goes_on, halved, stretch))
    # Outside `jit`, JAX's loop would compile anew at every call.
    while goes_on(stretch):
        stretch = halved(stretch)
    return remains(stretch)


@jax.custom_jvp
def unless_it_jumps(mean: Array, jumps: Array) -> Array:
    """Return `mean`, and refuse its derivative if the payoff `jumps`."""
    return mean


@unless_it_jumps.defjvp
def _refuse(given: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    mean, jumps = given
    if not is_traced(jumps) and jumps:
        raise InputError(
            "the payoff jumps, as at a trigger or a barrier, and a derivative along each path "
            "would miss that. Write the trigger as a factor elvg.indicator(x), or use "
            "local_vol_price or surface.cdf"
        )
    return mean, tangents[0] * jnp.where(jumps, jnp.nan, 1.0)
