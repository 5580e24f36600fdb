"""Call prices beyond the last cell: Kummer's U, which decays where v is linear for ever.

The cells end only where U is deep in its asymptotic range, so its Liouville-Green expansion serves.
That has one form for every sign of drift and slope, in place of the paper's cases (`asympt`):

    log p(x) = log p(start) - stretch ∫ λ dx,    v (λ² - λ') + b1 x λ = b0.

The stretch meets the slope of the cells; for the first maturity, which has no source, it is one.
Far enough out an earlier maturity's tail may be the heavier. The later one then follows it, which
keeps prices convex and rising in time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray
from elvg_jax.model.equation._coefficients import local_rates
from elvg_jax.runtime._blocks import chosen, pick, row

_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_TWO_ABSCISSAE, _ = np.polynomial.legendre.leggauss(2)

# The heaviest tail is looked up at this many moneynesses, this far apart in the logarithm.
_NODES, _SPACING = 96, 0.25


class Wing(NamedTuple):
    """The equation from `start` on, where v = value + slope (x - start)."""

    start: AnyArray
    value: AnyArray
    slope: AnyArray
    b0: AnyArray

    def decay_rate(self, x: Array) -> Array:
        """Return λ = -U'/U, to second order."""
        b1, v = 1 - self.b0, self.value + self.slope * (x - self.start)
        decay, grow = local_rates(x, v, self.b0, b1)
        return decay * (1 - (self.slope * decay + b1) / (v * (decay + grow) ** 2))

    def log_decay(self, x: Array) -> Array:
        """Return log U(start) - log U(x)."""
        span = jnp.log(x / self.start)

        def integrand(node: AnyArray, weight: AnyArray) -> Array:
            point = self.start * jnp.exp(span * (node + 1) / 2)
            return weight * point * self.decay_rate(point)

        return span * jax.vmap(integrand)(_ABSCISSAE, _WEIGHTS / 2).sum(axis=0)


class Tail(NamedTuple):
    """The call prices beyond the last cell, for one maturity or with an entry for each."""

    wing: Wing
    log_value: AnyArray  # at the last edge
    stretch: AnyArray

    @property
    def rate(self) -> Array:
        """The rate of decay -p'/p at the last edge."""
        return self.stretch * self.wing.decay_rate(self.wing.start)


class Tails(NamedTuple):
    """The tails of all maturities, and which of them is the heaviest at each moneyness."""

    by_maturity: Tail  # each maturity's tail, before any heavier earlier one takes over
    forwards: Array
    heaviest: Array  # [maturity, node]: which maturity, of those up to this one on its underlying
    rolls: Array  # whether the maturity changes futures contract


def tail_of(wing: Wing, log_value: Array, rate: Array, previous: Tail) -> Tail:
    """Build a maturity's tail from its cells' `log_value` and `rate` at the last edge.

    It follows the heavier of `wing` and the previous tail's wing, which outlasts the other.
    """
    wing_rate, earlier = (one.decay_rate(wing.start) for one in (wing, previous.wing))
    is_heavier = jnp.isneginf(previous.log_value) | (wing_rate < earlier)
    wing, wing_rate = chosen(is_heavier, (wing, wing_rate), (previous.wing, earlier))
    return Tail(wing, log_value, rate / wing_rate)


def _log_call(tail: Tail, forward: Array, k: Array) -> tuple[Array, Array]:
    """Return the log of the call over the forward, or -inf short of the tail, and its x."""
    beyond = k * forward >= tail.wing.start * (1 - 1e-14)
    x = jnp.where(beyond, k * forward, tail.wing.start)
    log_call = tail.log_value - tail.stretch * tail.wing.log_decay(x) - jnp.log(forward)
    return jnp.where(beyond, log_call, -jnp.inf), x


def _first_node(tail: Tail, forwards: Array) -> Array:
    return tail.wing.start[0] / jnp.max(forwards)


def _at_nodes(tail: Tail, forwards: Array) -> Array:
    """Tabulate the log calls, [maturity, node], with two-point quadrature from node to node."""
    k = _first_node(tail, forwards) * np.exp(_SPACING * np.arange(_NODES))
    wing, x = Wing(*(field[:, None] for field in tail.wing)), forwards[:, None] * k[None]
    right = jnp.maximum(x, wing.start)
    left = jnp.maximum(x * np.exp(-_SPACING), wing.start)
    points = (left + (right - left) * (1 + node) / 2 for node in _TWO_ABSCISSAE)
    falls = (right - left) / 2 * sum(map(wing.decay_rate, points))
    _, decays = lax.scan(lambda total, fall: (total + fall,) * 2, 0 * forwards, falls.T)
    log_calls = (tail.log_value - jnp.log(forwards))[:, None] - tail.stretch[:, None] * decays.T
    return jnp.where(x >= wing.start * (1 - 1e-14), log_calls, -jnp.inf)


def tails_of(tail: Tail, forwards: Array, rolls: Array, count: Array) -> Tails:
    """Find the heaviest tail so far at each node. Maturities past `count` are padding."""
    log_calls = _at_nodes(*lax.stop_gradient((tail, forwards)))

    def compare(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        log_call = row(log_calls, index)
        most = jnp.where(afresh := row(rolls, index), -jnp.inf, state[0])
        leads = ((log_call > most) | afresh)[None] & (np.arange(len(forwards))[:, None] >= index)
        return jnp.maximum(most, log_call), jnp.where(leads, index, state[1])

    start = jnp.full(_NODES, -jnp.inf, float), jnp.zeros((len(forwards), _NODES), int)
    return Tails(tail, forwards, lax.fori_loop(0, count, compare, start)[1], rolls)


def read_tail(tails: Tails, index: Array, x: Array) -> tuple[Array, Array, Array]:
    """Return log p, -p'/p and p''/p of maturity `index`. An x short of the tail reads its start."""
    start, forward = tails.by_maturity.wing.start[0], pick(tails.forwards, index)
    k = jnp.where(x > start, x, start) / forward

    def of(which: Array) -> tuple[Tail, Array]:
        picked: tuple[Tail, Array] = jax.tree.map(lambda field: pick(field, which), tails[:2])
        return picked

    node = jnp.log(k / _first_node(*tails[:2])) / _SPACING
    node = jnp.clip(node, 0, _NODES - 2).astype(int)
    heaviest = (pick(tails.heaviest, (index, node + side)) for side in range(2))
    earlier = jnp.where(pick(tails.rolls, index), index, jnp.maximum(index - 1, 0))
    rivals = jnp.stack([index, earlier, *heaviest])
    log_calls, _ = _log_call(*lax.stop_gradient((*of(rivals), k[None])))
    best, most = index, log_calls[0]
    for rival, log_call in zip(rivals[1:], log_calls[1:], strict=True):
        best, most = jnp.where(log_call > most, rival, best), jnp.maximum(log_call, most)

    tail, best_forward = of(best)
    log_call, best_x = _log_call(tail, best_forward, k)
    rate, change = jax.jvp(tail.wing.decay_rate, (best_x,), (jnp.ones_like(best_x),))
    scale = best_forward / forward
    rate *= tail.stretch * scale
    return log_call + jnp.log(forward), rate, rate**2 - change * tail.stretch * scale**2
