"""Where each maturity's log prices should lie: inside its spreads, and under later asks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax.calibration._market import targets_of
from elvg_jax.calibration.spreads._plan import Problem

# Outside a maturity's own quotes, a later total variance bounds it times (T / T_later) to this.
_ROOM = 0.15
# A ceiling sits this far up the later spread, and counts misses in this much log price.
_CEILING_HEIGHT, _CEILING_WIDTH = 0.9, 0.1
_NARROWEST = 1e-4  # half a spread, in log price
_HIGHEST_MID = 0.6  # half-widths: a very wide spread must not pull the fit to its ask
_NO_CEILING = 1e3  # a total variance


class Bands(NamedTuple):
    """A column for each quote, and then one for each ceiling."""

    x: Array
    centre: Array
    tightness: Array  # one over the half-width; zero for padding
    two_sided: Array
    mid: Array  # of the prices, in half-widths above the centre


def _ceiling_variances(problem: Problem, vols: Array) -> Array:
    """At each ceiling, the least total variance that later quotes at that moneyness allow."""
    log_k = jnp.log(problem.x / problem.forward[:, None])
    at = jnp.log(problem.ceiling_x / problem.forward[:, None])
    beyond_own = (at < log_k[:, :1]) | (at > log_k[:, -1:])
    live = problem.knot_count > 0

    def lower(later: Array, ceilings: Array) -> Array:
        variance = jnp.interp(at, log_k[later], vols[later] ** 2 * problem.maturity[later])
        share = (problem.maturity / problem.maturity[later])[:, None]
        binds = (
            (share < 1)
            & (at > log_k[later, 0] - 1e-9)
            & (at < log_k[later, -1] + 1e-9)
            & live[later]
        )
        variance *= jnp.where(beyond_own, share**_ROOM, 1.0)
        return jnp.where(binds, jnp.minimum(ceilings, variance), ceilings)

    return lax.fori_loop(0, live.shape[0], lower, jnp.full(at.shape, _NO_CEILING))


def bands_of(problem: Problem, bid_vols: Array, ask_vols: Array) -> Bands:
    variances = _ceiling_variances(problem, bid_vols + _CEILING_HEIGHT * (ask_vols - bid_vols))
    has_ceiling = variances < _NO_CEILING
    has_ceiling &= jnp.arange(variances.shape[1])[None] < problem.ceiling_count[:, None]
    ceiling_vols = jnp.sqrt(jnp.where(has_ceiling, variances, 1.0) / problem.maturity[:, None])

    size = problem.x.shape[1]
    x = jnp.concatenate([problem.x, problem.x, problem.ceiling_x], axis=1)
    vols = jnp.concatenate([bid_vols, ask_vols, ceiling_vols], axis=1)
    log_prices = jax.vmap(targets_of)(x, vols, problem.maturity, problem.forward).log_value
    bid, ask, ceiling = jnp.split(log_prices, [size, 2 * size], axis=1)
    quoted = jnp.arange(size)[None] < problem.quote_count[:, None]
    tightness = quoted / jnp.hypot((ask - bid) / 2, _NARROWEST)
    mid = tightness * (jnp.logaddexp(bid, ask) - jnp.log(2.0) - (bid + ask) / 2)
    return Bands(
        x[:, size:],
        jnp.concatenate([(bid + ask) / 2, ceiling - _CEILING_WIDTH], axis=1),
        jnp.concatenate([tightness, has_ceiling / _CEILING_WIDTH], axis=1),
        jnp.concatenate([quoted, jnp.zeros_like(has_ceiling)], axis=1),
        jnp.concatenate([jnp.minimum(mid, _HIGHEST_MID), jnp.zeros_like(ceiling)], axis=1),
    )
