"""Quantiles: the strikes at which the probability of ending below takes a given value."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray, array_module
from elvg_jax.model.surface._curves import forward_at
from elvg_jax.model.surface._queries import Quantity, Solved, query
from elvg_jax.model.surface._root import increasing_root, root_on_host
from elvg_jax.runtime._programs import program

Query: TypeAlias = Callable[[Quantity, AnyArray, AnyArray, AnyArray], AnyArray]

_MOST_LOG_MONEYNESS = 200.0
_ORDERS = 3
_USUAL_VOL = 0.25  # which only scales the search


def quantile_of(
    read: Query, forward: AnyArray, probability: AnyArray, maturity: AnyArray
) -> AnyArray:
    """Search for the quantiles of the distribution that `read` gives.

    Each tail is matched in its logarithm. A probability within the mass at zero gives zero.
    """
    xp = array_module(forward, probability, maturity)
    forward, probability, maturity = xp.broadcast_arrays(forward, probability, maturity)
    call = probability > 0.5
    tail, sign = xp.where(call, 1 - probability, probability), xp.where(call, -1.0, 1.0)
    wanted = (tail > 0) & (maturity > 0) & (forward > 0)
    log_tail, years = xp.log(xp.where(wanted, tail, 0.5)), xp.where(wanted, maturity, 1.0)
    scale = _USUAL_VOL * xp.sqrt(years)

    def gap(y: AnyArray) -> tuple[AnyArray, AnyArray]:
        strike = forward * xp.exp(scale * y)
        tail_probability, density = (
            xp.asarray(read(quantity, strike, years, call)) for quantity in ("chance", "density")
        )
        return sign * (
            xp.log(tail_probability) - log_tail
        ), scale * strike * density / tail_probability

    search, bound = root_on_host if xp is np else increasing_root, _MOST_LOG_MONEYNESS / scale
    y = search(gap, bound, wanted, xp.zeros(wanted.shape))
    strike = xp.where(y <= -bound, 0.0, forward * xp.exp(scale * y))
    strike = xp.where(wanted, strike, xp.where(maturity == 0, forward, xp.where(call, np.inf, 0.0)))
    return xp.where((tail >= 0) & (forward > 0), strike, np.nan)


def _root(solved: Solved, probability: AnyArray, maturity: AnyArray, time: AnyArray) -> AnyArray:
    """Find the quantiles of a solved surface. `time` is the maturity on the trading clock."""
    xp = array_module(solved, probability, maturity, time)

    def read(quantity: Quantity, strike: AnyArray, years: AnyArray, call: AnyArray) -> Array:
        point, clock = (strike, years, call), xp.where(maturity == years, time, years)
        return query(quantity, solved, solved.curves.maturities, point, lambda _: clock)

    return quantile_of(read, forward_at(solved.curves, maturity), probability, maturity)


_traced_root = program(points=3, shortcut=_root)(_root)


def still_quantile(solved: Solved, *point: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the quantile and the density there, with no derivatives.

    `point` is the probability, the maturity, and the maturity on the trading clock.
    """
    solved, (probability, maturity, time) = lax.stop_gradient((solved, point))
    strike = _traced_root(solved, probability, maturity, time)
    at = strike, maturity, np.True_
    return strike, query("density", solved, solved.curves.maturities, at, lambda _: time)


def with_derivatives(
    read: Query, root: AnyArray, density: AnyArray, probability: AnyArray, maturity: AnyArray
) -> AnyArray:
    """Give a quantile derivatives. Each Newton step from the root makes one more order exact."""
    moves = (root > 0) & (density > 0) & (density < np.inf)
    strike, density = jnp.where(moves, root, 1.0), jnp.where(moves, density, np.inf)
    for _ in range(_ORDERS):
        strike -= (read("chance", strike, maturity, np.False_) - probability) / density
    return jnp.where(moves, strike, root)
