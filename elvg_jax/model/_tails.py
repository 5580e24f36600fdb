"""Every maturity's call prices beyond the last cell.

There a maturity follows Kummer's U, stretched to meet the slope of its cells (for the first,
which has no source, the stretch is one). Far enough out an earlier maturity's tail may be the
heavier. The later one then follows it, which keeps prices convex and rising in time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax.model._wing import Wing

# The heaviest tail is looked up at this many moneynesses, this far apart in the logarithm.
_NODES, _SPACING = 96, 0.25


class Tails(NamedTuple):
    """One entry a maturity."""

    wings: Wing
    forwards: Array
    log_value: Array  # at the last edge
    stretch: Array
    heaviest: Array  # [maturity, node]: which maturity, of those up to this one


def _log_call(tails: Tails, index: Array, k: Array) -> tuple[Array, Wing, Array]:
    """The log call over the forward, or -inf short of the tail; its wing; and its x."""
    wing, forward = Wing(*(field[index] for field in tails.wings)), tails.forwards[index]
    beyond = k * forward >= wing.start * (1 - 1e-14)
    x = jnp.where(beyond, k * forward, wing.start)
    log_call = tails.log_value[index] - tails.stretch[index] * wing.log_decay(x) - jnp.log(forward)
    return jnp.where(beyond, log_call, -jnp.inf), wing, x


def _first_node(tails: Tails) -> Array:
    return tails.wings.start[0] / jnp.max(tails.forwards)


def tails_of(wings: Wing, forwards: Array, log_value: Array, rate: Array) -> Tails:
    """`log_value` and `rate`, which is -p'/p, are those of the cells at their last edge."""
    index = jnp.arange(forwards.shape[0])
    tails = Tails(wings, forwards, log_value, rate / wings.decay_rate(wings.start), index)
    k = _first_node(tails) * jnp.exp(_SPACING * jnp.arange(_NODES))
    log_calls = lax.stop_gradient(_log_call(tails, index[:, None], k[None])[0])
    earlier = (index[:, None] >= index[None])[:, :, None]
    heaviest = jnp.argmax(jnp.where(earlier, log_calls[None], -jnp.inf), axis=1)
    return tails._replace(heaviest=heaviest)


def read_tail(tails: Tails, index: Array, x: Array) -> tuple[Array, Array, Array]:
    """log p, -p'/p and p''/p of maturity `index`. An x short of the tail reads its start."""
    start, forward = tails.wings.start[0], tails.forwards[index]
    k = jnp.where(x > start, x, start) / forward
    node = jnp.clip(jnp.log(k / _first_node(tails)) / _SPACING, 0, _NODES - 2).astype(int)
    heaviest = tails.heaviest[index, node], tails.heaviest[index, node + 1]
    rivals = jnp.stack([index, jnp.maximum(index - 1, 0), *heaviest])
    log_calls = lax.stop_gradient(_log_call(tails, rivals, k[None])[0])
    best = jnp.take_along_axis(rivals, jnp.argmax(log_calls, axis=0)[None], axis=0)[0]

    log_call, wing, own_x = _log_call(tails, best, k)
    rate, change = jax.jvp(wing.decay_rate, (own_x,), (jnp.ones_like(own_x),))
    scale = tails.forwards[best] / forward
    rate *= tails.stretch[best] * scale
    return log_call + jnp.log(forward), rate, rate**2 - change * tails.stretch[best] * scale**2
