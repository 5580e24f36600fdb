"""Read a solved surface at given strikes and times, each by the rule for its stretch of time.

All rules share one search for roots and one reading of the maturities, which are most of the code.
"""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax._arrays import AnyArray
from elvg_jax.model._dividends import MarketCurves
from elvg_jax.model._point import Point
from elvg_jax.model._root import increasing_root, stationary
from elvg_jax.model._slices import Slices, read_slice
from elvg_jax.model._time import AfterLast, AtTheMoney, BeforeFirst, Between, OnMaturity
from elvg_jax.runtime._blocks import where_wanted
from elvg_jax.special import _black as black
from elvg_jax.special._log import log

Quantity: TypeAlias = Literal["price", "implied_vol", "density", "dupire_vol"]

RULES: dict[str, Any] = {
    "on_maturity": OnMaturity,
    "before_first": BeforeFirst,
    "between": Between,
    "after_last": AfterLast,
}
CLOCKED = {"between", "after_last"}  # these read `AtTheMoney`, and search for a root
_FIELDS = {"price": "log_value", "implied_vol": "log_value", "density": "log_density"}
_SOONEST = 1e-24  # years; stands in for maturity zero, where only limits exist
_SMALLEST_MONEYNESS = 1e-100
# What a rule sees in place of another rule's points, so that its derivatives there are finite.
_HARMLESS = Point(1.0, False, -2.5, 0.0, 0.7)  # type: ignore[arg-type]


class Solved(NamedTuple):
    """All that a query reads."""

    curves: MarketCurves
    slices: Slices


class Points(NamedTuple):
    strike: AnyArray
    maturity: AnyArray
    call: AnyArray
    quoted: AnyArray  # whether the maturity is one of the surface's, and is not differentiated


def stretches(maturities: AnyArray, maturity: AnyArray, quoted: AnyArray) -> dict[str, AnyArray]:
    """Which points each rule serves."""
    early, late = maturity <= maturities[0], maturity > maturities[-1]
    return dict(zip(RULES, [quoted, early & ~quoted, ~(early | late | quoted), late], strict=True))


def _read(
    slices: Slices,
    atm: AtTheMoney | None,
    k: Array,
    maturity: Array,
    wanted: dict[str, Array],
    fields: list[str],
) -> list[Array]:
    """Those fields of a `Reading`."""
    rules = {
        name: RULES[name].of(slices.maturities, atm, jnp.where(own, k, 1.0), maturity, own)
        for name, own in wanted.items()
    }
    shape, zero = (1 + ("between" in rules), len(k)), jnp.zeros_like(k)

    def chosen(entry: Callable[[Any], Any], names: Any = rules, shape: Any = shape) -> Array:
        found = None
        for name in names:
            own = jnp.broadcast_to(entry(rules[name]), shape)
            found = (
                own
                if found is None
                else jnp.where(jnp.broadcast_to(wanted[name], shape), own, found)
            )
        return jnp.asarray(found)

    def by_rule(answer: Callable[..., list[Array]], names: Any, y: Array, size: int) -> list[Array]:
        points = read_slice(slices, chosen(lambda r: r.rows), chosen(lambda r: r.strikes(y)))
        found = [zero] * size
        for name in names:
            own = wanted[name]
            seen = jax.tree.map(partial(jnp.where, own[None]), points, _HARMLESS)
            compute = partial(answer, rules[name], seen, jnp.where(own, y, 0.0))
            found = compute() if len(rules) == 1 else where_wanted(own, compute, found)
        return found

    y = zero
    if searching := [name for name in rules if name in CLOCKED]:

        def gap(y: Array) -> tuple[Array, Array]:
            value, slope = by_rule(lambda rule, *given: list(rule.gap(*given)), searching, y, 2)
            return value, slope

        searched = jnp.any(jnp.stack([wanted[name] for name in searching]), axis=0)
        guess, bound = (chosen(attrgetter(f), searching, k.shape) for f in ("guess", "bound"))
        root = partial(increasing_root, gap, bound, searched, jnp.where(searched, guess, 0.0))
        # The price is the least over y.
        y = stationary(root()) if fields == ["log_value"] else root()

    def reading(rule: Any, *given: Any) -> list[Array]:
        found = rule.reading(*given)
        return [getattr(found, field) for field in fields]

    return by_rule(reading, rules, y, len(fields))


def _finish(
    quantity: Quantity, curves: MarketCurves, points: Points, forward: Array, k: Array, found: Array
) -> Array:
    """From the quantity's field of a `Reading`."""
    (strike, maturity, call, _), expired = points, points.maturity == 0
    if quantity == "price":
        value = jnp.where(expired | (strike == 0), 0.0, forward * jnp.exp(found))
        intrinsic = jnp.where(call, forward - strike, strike - forward)
        value += jnp.where(call == (k > 1), 0.0, jnp.where(intrinsic < 0, 0.0, intrinsic))
        return jnp.asarray(value * curves.discount(maturity))
    if quantity == "density":
        density = jnp.where(strike == 0, 0.0, jnp.exp(found) / forward)
        return jnp.where(expired, jnp.where(strike == forward, jnp.inf, 0.0), density)
    if quantity == "implied_vol":
        total_vol = black.implied_total_vol(log(k), found, k > 1)
        vol = total_vol / jnp.sqrt(jnp.where(maturity > _SOONEST, maturity, _SOONEST))
    else:
        vol = jnp.exp(found / 2)
    return jnp.where(strike > 0, vol, jnp.nan)


def evaluate(
    solved: Solved,
    atm: AtTheMoney | None,
    points: Points,
    rules: tuple[str, ...],
    quantities: tuple[Quantity, ...],
    which: Array | int = 0,
) -> Array:
    """One of the `quantities`, at points that these `rules` serve."""
    (curves, slices), (strike, maturity, _, quoted) = solved, points
    forward = curves.forward(maturity)
    k = jnp.where(strike > forward * _SMALLEST_MONEYNESS, strike / forward, _SMALLEST_MONEYNESS)
    served = stretches(slices.maturities, maturity, quoted)
    needed = [_FIELDS.get(quantity, "log_variance") for quantity in quantities]
    fields, time = list(dict.fromkeys(needed)), jnp.where(maturity > _SOONEST, maturity, _SOONEST)
    found = _read(slices, atm, k, time, {name: served[name] for name in rules}, fields)
    finishes = [
        partial(_finish, quantity, curves, points, forward, k, found[fields.index(field)])
        for quantity, field in zip(quantities, needed, strict=True)
    ]
    valid = (strike >= 0) & (maturity >= 0) & slices.accurate
    return jnp.where(valid, lax.switch(which, finishes), jnp.nan)
