"""What a unit of each kind of position is worth on a surface.

The arithmetic is in pointwise programs, since JAX would compile it anew for each length of book.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from elvg_jax._arrays import AnyArray, Bools, Floats, array_module
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._american import american_price
from elvg_jax.pricing._local_vol import NO_UPPER, local_vol_prices
from elvg_jax.pricing._variance_swap import fair_variance
from elvg_jax.runtime._gather import taken
from elvg_jax.runtime._programs import on_host, scaled


class Terms(NamedTuple):
    """As in `Holdings`, but with the maturities from the surface's own date."""

    maturity: AnyArray
    strike: Floats
    call: Bools
    american: Bools
    lower: Floats
    upper: Floats
    payout: Floats
    spot: Floats
    life: Floats  # the maturity when it was read


Pricer: TypeAlias = Callable[[Model, Terms], AnyArray]


def _once_each(price: Pricer) -> Pricer:
    """For a costly price, since a book often holds one option many times."""

    def priced(model: Model, terms: Terms) -> AnyArray:
        distinct = np.column_stack([terms.life, *terms[1:-1]])
        _, first, which = np.unique(distinct, axis=0, return_index=True, return_inverse=True)
        return taken(price(model, taken(terms, first)), which.ravel())

    return priced


@on_host(points=3)
def _net(first: AnyArray, second: AnyArray, factor: AnyArray) -> AnyArray:
    return (first - second) * factor


def _european(model: Model, terms: Terms) -> AnyArray:
    return model.query("price", terms.strike, terms.maturity, terms.call)


@_once_each
def _american(model: Model, terms: Terms) -> AnyArray:
    """In the convention by which American quotes are read, so that it is marked at its quote."""
    return american_price(model, terms.strike, terms.maturity, terms.call)


@_once_each
def _knock_out(model: Model, terms: Terms) -> AnyArray:
    return local_vol_prices(model, *terms[:6])


def _knock_in(model: Model, terms: Terms) -> AnyArray:
    return _net(_european(model, terms), _knock_out(model, terms), 1.0)


def _paid_beyond(model: Model, terms: Terms, level: Floats) -> AnyArray:
    """The option's payoff, but only where it ends further in the money than the level."""
    sign = np.where(terms.call, 1.0, -1.0)
    exists = np.where(terms.call, level < NO_UPPER, level > 0)
    level = np.where(exists & (sign * (level - terms.strike) > 0), level, terms.strike)
    at_level = terms._replace(strike=level, payout=sign * (terms.strike - level))
    return _net(_european(model, at_level), _digital(model, at_level), 1.0 * exists)


def _knock_out_at_expiry(model: Model, terms: Terms) -> AnyArray:
    near, far = np.where(terms.call, [terms.lower, terms.upper], [terms.upper, terms.lower])
    return _net(_paid_beyond(model, terms, near), _paid_beyond(model, terms, far), 1.0)


def _knock_in_at_expiry(model: Model, terms: Terms) -> AnyArray:
    return _net(_european(model, terms), _knock_out_at_expiry(model, terms), 1.0)


def _knocked_out(model: Model, terms: Terms) -> AnyArray:
    return np.zeros(len(terms.strike))


def _paid(model: Model, terms: Terms) -> AnyArray:
    return scaled(model.discount(terms.maturity), terms.payout, 1.0)


def _digital(model: Model, terms: Terms) -> AnyArray:
    chance = model.query("chance", terms.strike, terms.maturity, terms.call)
    return scaled(chance, _paid(model, terms), 1.0)


def _asset_digital(model: Model, terms: Terms) -> AnyArray:
    """It pays units of the underlying: the vanilla's payoff, with the strike put back."""
    sign = np.where(terms.call, 1.0, -1.0)
    strike_paid = _digital(model, terms._replace(payout=-sign * terms.strike))
    return _net(_european(model, terms), strike_paid, sign * terms.payout)


def _share(model: Model, terms: Terms) -> AnyArray:
    return scaled(model.spot_with_dividends, np.ones(len(terms.strike)), 1.0)


def _future(model: Model, terms: Terms) -> AnyArray:
    """Its gains are paid as they come, so they are not discounted."""
    return _net(model.forward(terms.maturity), terms.strike, 1.0)


def _forward(model: Model, terms: Terms) -> AnyArray:
    return _net(model.forward(terms.maturity), terms.strike, model.discount(terms.maturity))


@on_host(points=5)
def _swap_variance(
    spot: AnyArray, start: AnyArray, fair: AnyArray, left: AnyArray, life: AnyArray
) -> AnyArray:
    return (array_module(spot).log(spot / start) ** 2 + fair * left) / life


def _variance_swap(model: Model, terms: Terms) -> AnyArray:
    """It starts when it was read, so a move of the spot is its first return. That is its gamma."""
    fair = fair_variance(model, terms.maturity)
    variance = _swap_variance(model.spot, terms.spot, fair, terms.maturity, terms.life)
    return _net(variance, terms.strike**2, _paid(model, terms))


# By kind, and by whether its barriers are watched only at expiry.
PRICERS: dict[tuple[str, bool], Pricer] = {
    ("vanilla", False): _european,
    ("American", False): _american,
    ("knock-out", False): _knock_out,
    ("knock-in", False): _knock_in,
    ("knock-out", True): _knock_out_at_expiry,
    ("knock-in", True): _knock_in_at_expiry,
    ("knocked out", False): _knocked_out,
    ("digital", False): _digital,
    ("asset digital", False): _asset_digital,
    ("share", False): _share,
    ("future", False): _future,
    ("forward", False): _forward,
    ("variance swap", False): _variance_swap,
}
