"""Every maturity's call prices beyond the last cell.

There a maturity follows Kummer's U, stretched to meet the slope of its cells (for the first,
which has no source, the stretch is one). Far enough out an earlier maturity's tail may be the
heavier. The later one then follows it, which keeps prices convex and rising in time.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray
from elvg_jax.model._wing import Wing
from elvg_jax.runtime._blocks import pick, row

# The heaviest tail is looked up at this many moneynesses, this far apart in the logarithm.
_NODES, _SPACING = 96, 0.25


class Tail(NamedTuple):
    """That of one maturity, or with an entry for each."""

    wing: Wing
    log_value: AnyArray  # at the last edge
    stretch: AnyArray

    @property
    def rate(self) -> Array:
        """-p'/p at the last edge."""
        return self.stretch * self.wing.decay_rate(self.wing.start)


class Tails(NamedTuple):
    """One entry a maturity."""

    own: Tail
    forwards: Array
    heaviest: Array  # [maturity, node]: which maturity, of those up to this one


def tail_of(wing: Wing, log_value: Array, rate: Array, previous: Tail) -> Tail:
    """`log_value` and `rate` are the cells'. The heaviest wing so far outlasts the others."""
    own, earlier = (one.decay_rate(wing.start) for one in (wing, previous.wing))
    is_heavier = jnp.isneginf(previous.log_value) | (own < earlier)
    wing, own = jax.tree.map(partial(jnp.where, is_heavier), (wing, own), (previous.wing, earlier))
    return Tail(wing, log_value, rate / own)


def _log_call(tail: Tail, forward: Array, k: Array) -> tuple[Array, Array]:
    """The log call over the forward, or -inf short of the tail; and its x."""
    beyond = k * forward >= tail.wing.start * (1 - 1e-14)
    x = jnp.where(beyond, k * forward, tail.wing.start)
    log_call = tail.log_value - tail.stretch * tail.wing.log_decay(x) - jnp.log(forward)
    return jnp.where(beyond, log_call, -jnp.inf), x


def _first_node(own: Tail, forwards: Array) -> Array:
    return own.wing.start[0] / jnp.max(forwards)


def tails_of(own: Tail, forwards: Array, count: Array) -> Tails:
    """Maturities past `count` are padding."""
    frozen = lax.stop_gradient((own, forwards))
    k = _first_node(*frozen) * np.exp(_SPACING * np.arange(_NODES))

    def compare(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        tail, forward = jax.tree.map(lambda field: row(field, index), frozen)
        log_call, _ = _log_call(tail, forward, k)
        leads = (log_call > state[0])[None] & (np.arange(len(forwards))[:, None] >= index)
        return jnp.maximum(state[0], log_call), jnp.where(leads, index, state[1])

    start = jnp.full(_NODES, -jnp.inf, float), jnp.zeros((len(forwards), _NODES), int)
    return Tails(own, forwards, lax.fori_loop(0, count, compare, start)[1])


def read_tail(tails: Tails, index: Array, x: Array) -> tuple[Array, Array, Array]:
    """log p, -p'/p and p''/p of maturity `index`. An x short of the tail reads its start."""
    start, forward = tails.own.wing.start[0], pick(tails.forwards, index)
    k = jnp.where(x > start, x, start) / forward

    def of(which: Array) -> tuple[Tail, Array]:
        chosen: tuple[Tail, Array] = jax.tree.map(lambda field: pick(field, which), tails[:2])
        return chosen

    node = jnp.log(k / _first_node(*tails[:2])) / _SPACING
    node = jnp.clip(node, 0, _NODES - 2).astype(int)
    heaviest = (pick(tails.heaviest, (index, node + side)) for side in range(2))
    rivals = jnp.stack([index, jnp.maximum(index - 1, 0), *heaviest])
    log_calls, _ = _log_call(*lax.stop_gradient((*of(rivals), k[None])))
    best, most = index, log_calls[0]
    for rival, log_call in zip(rivals[1:], log_calls[1:], strict=True):
        best, most = jnp.where(log_call > most, rival, best), jnp.maximum(log_call, most)

    tail, own_forward = of(best)
    log_call, own_x = _log_call(tail, own_forward, k)
    rate, change = jax.jvp(tail.wing.decay_rate, (own_x,), (jnp.ones_like(own_x),))
    scale = own_forward / forward
    rate *= tail.stretch * scale
    return log_call + jnp.log(forward), rate, rate**2 - change * tail.stretch * scale**2
