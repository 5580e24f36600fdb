"""What a unit of each kind of position is worth on a surface.

The arithmetic is in pointwise programs, since JAX would compile it anew for each length of book.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from elvg_jax._arrays import AnyArray, Bools, Floats, array_module
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._american import american_price
from elvg_jax.pricing._finite_differences import NO_UPPER
from elvg_jax.pricing._local_vol import local_vol_prices
from elvg_jax.pricing._variance_swap import fair_variance
from elvg_jax.pricing.exotics import _on_paths as on_paths
from elvg_jax.pricing.exotics._autocallable import autocallable_price
from elvg_jax.pricing.exotics._monitoring import ALWAYS
from elvg_jax.pricing.exotics._terms import RunningSwapTerms
from elvg_jax.runtime._gather import broadcast_to, placed, reshaped, taken
from elvg_jax.runtime._programs import on_host, scaled


class Terms(NamedTuple):
    """The terms of positions, as in `Holdings` but with maturities from the surface's date."""

    maturity: AnyArray
    strike: Floats
    call: Bools
    american: Bools
    lower: Floats
    upper: Floats
    rebate: Floats
    pays_at_hit: Bools
    payout: Floats
    spot: Floats
    life: Floats  # the maturity when it was read
    details: Any = None  # the `Details` that all of them share, with times from that date too


_NO_STRIKE = 1e-14  # of the spot

Pricer: TypeAlias = Callable[[Model, Terms], AnyArray]


def _once_each(price: Pricer) -> Pricer:
    """Make a costly pricer price each distinct option once, since a book often repeats them."""

    def priced(model: Model, terms: Terms) -> AnyArray:
        distinct = np.column_stack(terms[1:-1])
        _, first, which = np.unique(
            np.nan_to_num(distinct), axis=0, return_index=True, return_inverse=True
        )
        once = taken(terms._replace(details=None), first)._replace(details=terms.details)
        return taken(price(model, once), which.ravel())

    return priced


@on_host(points=3)
def _net(first: AnyArray, second: AnyArray, factor: AnyArray) -> AnyArray:
    return (first - second) * factor


def _european(model: Model, terms: Terms) -> AnyArray:
    return model.query("price", terms.strike, terms.maturity, terms.call)


@_once_each
def _american(model: Model, terms: Terms) -> AnyArray:
    """Price by the convention that reads American quotes, so a quoted option is at its quote."""
    return american_price(model, terms.strike, terms.maturity, terms.call)


@_once_each
def _knock_out(model: Model, terms: Terms) -> AnyArray:
    return local_vol_prices(model, *terms[:8], monitoring=terms.details or ALWAYS)


def _knock_in(model: Model, terms: Terms) -> AnyArray:
    """Price a knock-in as the vanilla less the knock-out.

    Its rebate is paid at expiry if it never knocks in, whereas a knock-out's is paid if it is hit.
    """
    out = _knock_out(model, terms._replace(pays_at_hit=np.zeros(len(terms.strike), bool)))
    if not terms.rebate.any():
        return _net(_european(model, terms), out, 1.0)
    rebate = _paid(model, terms._replace(payout=terms.rebate))
    return _net(_european(model, terms), _net(out, rebate, 1.0), 1.0)


def _one_touch(model: Model, terms: Terms) -> AnyArray:
    """Price a one-touch as the rebate of a put that is struck too low to pay anything else."""
    puts = terms._replace(strike=_NO_STRIKE * terms.spot, call=np.zeros(len(terms.spot), bool))
    unit = _knock_out(model, puts._replace(rebate=terms.spot, payout=terms.spot))
    return scaled(unit, terms.payout, terms.spot)


def _no_touch(model: Model, terms: Terms) -> AnyArray:
    at_expiry = terms._replace(pays_at_hit=np.zeros(len(terms.spot), bool))
    return _net(_paid(model, terms), _one_touch(model, at_expiry), 1.0)


@_once_each
def _autocallable(model: Model, terms: Terms) -> AnyArray:
    levels = zip(terms.strike.tolist(), terms.lower.tolist(), strict=True)
    prices = [reshaped(autocallable_price(model, terms.details, *pair)) for pair in levels]
    return placed(prices, list(np.arange(len(prices))[:, None]))


def _asian(model: Model, terms: Terms) -> AnyArray:
    means = on_paths.asian_payoffs(model, terms.details, terms.strike, terms.call)
    return scaled(means, _paid(model, terms), 1.0)


def _forward_start(model: Model, terms: Terms) -> AnyArray:
    moneyness = terms.strike / terms.spot
    means = on_paths.forward_start_payoffs(model, terms.details.times, moneyness, terms.call)
    return scaled(means, _paid(model, terms), 1.0)


def _cliquet(model: Model, terms: Terms) -> AnyArray:
    mean = broadcast_to(on_paths.cliquet_payoff(model, terms.details), terms.spot.shape)
    return scaled(mean, _paid(model, terms), 1.0)


def _paid_beyond(model: Model, terms: Terms, level: Floats) -> AnyArray:
    """Price the option's payoff on the paths that end further in the money than the level."""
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
    """Value a position whose barrier has been hit. Only a rebate at expiry is still to come."""
    return _paid(model, terms._replace(payout=terms.rebate * ~terms.pays_at_hit))


def _paid(model: Model, terms: Terms) -> AnyArray:
    return scaled(model.discount(terms.maturity), terms.payout, 1.0)


def _digital(model: Model, terms: Terms) -> AnyArray:
    probability = model.query("chance", terms.strike, terms.maturity, terms.call)
    return scaled(probability, _paid(model, terms), 1.0)


def _asset_digital(model: Model, terms: Terms) -> AnyArray:
    """Price a digital that pays in the underlying: a vanilla's payoff with the strike put back."""
    sign = np.where(terms.call, 1.0, -1.0)
    strike_paid = _digital(model, terms._replace(payout=-sign * terms.strike))
    return _net(_european(model, terms), strike_paid, sign * terms.payout)


def _share(model: Model, terms: Terms) -> AnyArray:
    return scaled(model.spot_with_dividends, np.ones(len(terms.strike)), 1.0)


def _future(model: Model, terms: Terms) -> AnyArray:
    """Value a future. Its gains are paid as they come, so they are not discounted."""
    return _net(model.forward(terms.maturity), terms.strike, 1.0)


def _forward(model: Model, terms: Terms) -> AnyArray:
    return _net(model.forward(terms.maturity), terms.strike, model.discount(terms.maturity))


@on_host(points=6)
def _swap_variance(
    spot: AnyArray, start: AnyArray, fair: AnyArray, left: AnyArray, past: AnyArray, life: AnyArray
) -> AnyArray:
    return (past + array_module(spot).log(spot / start) ** 2 + fair * left) / life


def _variance_swap(model: Model, terms: Terms) -> AnyArray:
    """Value a variance swap.

    A move of the spot since the book was read counts as its next return, which gives it a gamma.
    """
    fair, so_far = fair_variance(model, terms.maturity), terms.details or RunningSwapTerms(0.0, 0.0)
    past, life = so_far.realised * so_far.elapsed, so_far.elapsed + terms.life
    variance = _swap_variance(model.spot, terms.spot, fair, terms.maturity, past, life)
    return _net(variance, terms.strike**2, _paid(model, terms))


# The keys are a kind of position, and whether its barriers are watched only at expiry.
PRICERS: dict[tuple[str, bool], Pricer] = {
    ("vanilla", False): _european,
    ("American", False): _american,
    ("knock-out", False): _knock_out,
    ("knock-in", False): _knock_in,
    ("knock-out", True): _knock_out_at_expiry,
    ("knock-in", True): _knock_in_at_expiry,
    ("knocked out", False): _knocked_out,
    ("touched", False): _knocked_out,
    ("one-touch", False): _one_touch,
    ("no-touch", False): _no_touch,
    ("autocallable", False): _autocallable,
    ("Asian", False): _asian,
    ("forward start", False): _forward_start,
    ("cliquet", False): _cliquet,
    ("digital", False): _digital,
    ("asset digital", False): _asset_digital,
    ("share", False): _share,
    ("future", False): _future,
    ("forward", False): _forward,
    ("variance swap", False): _variance_swap,
}
