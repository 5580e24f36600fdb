"""Where each maturity's log prices should lie: inside its spreads, and under later asks."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax.calibration._market import targets_of
from elvg_jax.calibration.spreads._plan import Problem
from elvg_jax.special._log import log, softplus

# Outside a maturity's own quotes, a later total variance bounds it times (T / T_later) to this.
_ROOM = 0.15
# A ceiling sits this far up the later spread, and counts misses in this much log price.
_CEILING_HEIGHT, _CEILING_WIDTH = 0.9, 0.1
_NARROWEST = 1e-4  # half a spread, in log price
_HIGHEST_MID = 0.6  # half-widths: a very wide spread must not pull the fit to its ask
_NO_CEILING, _FAR_OVER = 1e3, 1e9  # total variances


class Bands(NamedTuple):
    """A column for each quote, then one for each ceiling, and then the padding."""

    x: Array
    centre: Array
    tightness: Array  # one over the half-width; zero for padding
    two_sided: Array
    mid: Array  # of the prices, in half-widths above the centre


def _ceiling_variances(problem: Problem, vols: Array) -> Array:
    """At each ceiling, the least total variance that later quotes at that moneyness allow."""
    log_k, at = log(problem.x / problem.forward[:, None]), problem.ladder
    maturity, live = problem.maturity[:, None], problem.knot_count[:, None] > 0
    variances = jax.vmap(jnp.interp)(at, log_k, vols**2 * maturity)
    binds = (at > log_k[:, :1] - 1e-9) & (at < log_k[:, -1:] + 1e-9) & live

    def lower(later: Array, own: Array) -> tuple[Array, Array]:
        return jnp.where(own < later, own, later), later

    bounds = jnp.stack([variances, variances * maturity**-_ROOM], axis=1)
    bounds = jnp.where(binds[:, None], bounds, _FAR_OVER)
    _, least = lax.scan(lower, jnp.full_like(bounds[0], _FAR_OVER), bounds, reverse=True)
    beyond_own = (at < log_k[:, :1]) | (at > log_k[:, -1:])
    ceilings = jnp.where(beyond_own, least[:, 1] * maturity**_ROOM, least[:, 0])
    return jnp.take_along_axis(ceilings, problem.ceiling, axis=1)


def bands_of(problem: Problem, bid_vols: Array, ask_vols: Array) -> Bands:
    variances = _ceiling_variances(problem, bid_vols + _CEILING_HEIGHT * (ask_vols - bid_vols))
    has_ceiling = variances < _NO_CEILING
    has_ceiling &= jnp.arange(variances.shape[1])[None] < problem.ceiling_count[:, None]
    ceiling_vols = jnp.sqrt(jnp.where(has_ceiling, variances, 1.0) / problem.maturity[:, None])

    size = problem.x.shape[1]
    ceiling_k = jnp.exp(jnp.take_along_axis(problem.ladder, problem.ceiling, axis=1))
    x = jnp.concatenate([problem.x, problem.x, ceiling_k * problem.forward[:, None]], axis=1)
    vols = jnp.concatenate([bid_vols, ask_vols, ceiling_vols], axis=1)
    log_prices = jax.vmap(targets_of)(x, vols, problem.maturity, problem.forward).log_value
    bid, ask, ceiling = jnp.split(log_prices, [size, 2 * size], axis=1)
    quoted = jnp.arange(size)[None] < problem.quote_count[:, None]
    tightness = quoted / jnp.sqrt(((ask - bid) / 2) ** 2 + _NARROWEST**2)
    mid = tightness * (softplus(ask - bid) - math.log(2) - (ask - bid) / 2)
    apart = Bands(
        x[:, size:],
        jnp.concatenate([(bid + ask) / 2, ceiling - _CEILING_WIDTH], axis=1),
        jnp.concatenate([tightness, has_ceiling / _CEILING_WIDTH], axis=1),
        jnp.concatenate([quoted, jnp.zeros_like(has_ceiling)], axis=1),
        jnp.concatenate([jnp.minimum(mid, _HIGHEST_MID), jnp.zeros_like(ceiling)], axis=1),
    )
    column, quotes = jnp.arange(apart.x.shape[1])[None], problem.quote_count[:, None]
    # The quotes' padding goes round to the end.
    order = jnp.where(column < quotes, column, column + size - quotes)
    order = jnp.where(order < column.size, order, column - (column.size - size))
    return Bands(*(jnp.take_along_axis(field, order, axis=1, mode="clip") for field in apart))
