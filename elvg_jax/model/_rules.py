"""Read a solved surface at given strikes and times, each by the rule for its stretch of time."""

from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from elvg_jax._arrays import AnyArray, is_traced
from elvg_jax.model import _dupire, _time
from elvg_jax.model._curves import curve_at
from elvg_jax.model._dividends import Dividends, forward_at
from elvg_jax.model._slices import Slices
from elvg_jax.special import _black as black

Quantity: TypeAlias = Literal["price", "implied_vol", "density", "dupire_vol"]

CLOCKED = {"between", "after_last"}
_SOONEST = 1e-24  # years; stands in for maturity zero, where only limits exist
_SMALLEST_MONEYNESS = 1e-100


class Solved(NamedTuple):
    """All that a query reads."""

    spot: AnyArray
    forwards: AnyArray
    discounts: AnyArray
    shares: Dividends | None  # of the forward
    slices: Slices


class Where(NamedTuple):
    forward: Array
    k: Array
    maturity: Array


@jax.jit
def locate(solved: Solved, strike: Array, maturity: Array) -> Where:
    forward = forward_at(
        solved.spot, solved.slices.maturities, solved.forwards, solved.shares, maturity
    )
    k = jnp.where(strike > forward * _SMALLEST_MONEYNESS, strike / forward, _SMALLEST_MONEYNESS)
    return Where(forward, k, jnp.where(maturity > _SOONEST, maturity, _SOONEST))


@partial(jax.jit, static_argnames="quantity")
def finish(
    quantity: Quantity,
    solved: Solved,
    where: Where,
    reading: Any,
    strike: Array,
    maturity: Array,
    call: Array,
) -> Array:
    """`reading` is a `Reading`, or the logarithm of Dupire's variance."""
    forward, k, expired = where.forward, where.k, maturity == 0
    valid = (strike >= 0) & (maturity >= 0) & solved.slices.accurate
    if quantity == "price":
        value = jnp.where(expired | (strike == 0), 0.0, forward * jnp.exp(reading.log_value))
        intrinsic = jnp.where(call, forward - strike, strike - forward)
        value += jnp.where(call == (k > 1), 0.0, jnp.where(intrinsic < 0, 0.0, intrinsic))
        result = value * curve_at(1.0, solved.slices.maturities, solved.discounts, maturity)
    elif quantity == "implied_vol":
        total_vol = black.implied_total_vol(jnp.log(k), reading.log_value, k > 1)
        result, valid = total_vol / jnp.sqrt(where.maturity), valid & (strike > 0)
    elif quantity == "dupire_vol":
        result, valid = jnp.exp(reading / 2), valid & (strike > 0)
    else:
        result = jnp.where(strike == 0, 0.0, jnp.exp(reading.log_density) / forward)
        result = jnp.where(expired, jnp.where(strike == forward, jnp.inf, 0.0), result)
    return jnp.where(valid, result, jnp.nan)


@jax.jit
def _choose(wanted: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(partial(jnp.where, wanted), new, old)


def rules_for(quantity: Quantity, maturities: AnyArray, times: AnyArray) -> dict[str, AnyArray]:
    """Which points each rule in time serves. Where the host can tell, idle rules are left out."""
    early, late = times <= maturities[0], times > maturities[-1]
    rules = {"before_first": early, "between": ~early & ~late, "after_last": late}
    if is_traced(rules):
        return rules
    if quantity != "dupire_vol" and not is_traced(maturities, times):
        quoted = maturities.take(maturities.searchsorted(times), mode="clip") == times
        rules = {name: wanted & ~quoted for name, wanted in rules.items()} | {"on_maturity": quoted}
    return {name: wanted for name, wanted in rules.items() if wanted.any()}


def read(family: Any, rule: str, slices: Slices, atm: Any, where: Where, wanted: Array) -> Any:
    if rule == "on_maturity":
        return _time.on_maturity(slices, where.k, where.maturity)
    if rule == "before_first":
        return family.before_first(slices, where.k, where.maturity, wanted)
    return getattr(family, rule)(slices, atm, where.k, where.maturity, wanted)


def family_of(quantity: Quantity) -> Any:
    return _dupire if quantity == "dupire_vol" else _time


def evaluate(
    quantity: Quantity,
    solved: Solved,
    rules: dict[str, AnyArray],
    strike: AnyArray,
    maturity: AnyArray,
    call: AnyArray,
) -> Array:
    where, slices = locate(solved, strike, maturity), solved.slices
    atm = _time.at_the_money(slices) if rules.keys() & CLOCKED else None
    reading = None
    for name, wanted in rules.items():
        own = read(family_of(quantity), name, slices, atm, where, wanted)
        reading = own if reading is None else _choose(wanted, own, reading)
    result: Array = finish(quantity, solved, where, reading, strike, maturity, call)
    return result
