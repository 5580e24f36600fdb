"""Evaluate a solved surface at any strikes and times, with a few programs that serve them all."""

from typing import get_args

import jax
import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray, as_result, is_traced
from elvg_jax.model._rules import CLOCKED, RULES, Points, Quantity, Solved, evaluate, stretches
from elvg_jax.model._time import AtTheMoney, at_the_money
from elvg_jax.runtime._chunks import POINTS_AT_ONCE
from elvg_jax.runtime._programs import is_inlined, program

_QUANTITIES: tuple[Quantity, ...] = get_args(Quantity)


@program("native", points=4)
def _on_maturities(solved: Solved, *points: Array, quantity: Quantity) -> Array:
    """A small program, so that a first price comes soon."""
    return evaluate(solved, None, Points(*points), ("on_maturity",), (quantity,))


@program("native", points=4)
def _anywhere(solved: Solved, atm: AtTheMoney, which: AnyArray, *points: AnyArray) -> Array:
    return evaluate(solved, atm, Points(*points), tuple(RULES), _QUANTITIES, which)


def _concrete_query(solved: Solved, *points: AnyArray, quantity: Quantity, **_: object) -> AnyArray:
    strike, maturity, _call, quoted = points = tuple(map(np.asarray, points))
    if quoted.all():
        return _on_maturities(solved, *points, quantity=quantity)
    shared = solved, at_the_money(solved.slices), np.int64(_QUANTITIES.index(quantity))
    if strike.size <= POINTS_AT_ONCE:
        return _anywhere(*shared, *points)
    # Each block of points pays for every rule that it needs, so put like with like.
    served = stretches(np.asarray(solved.slices.maturities), maturity, quoted).values()
    order = np.concatenate([np.flatnonzero(own) for own in served])
    result = np.empty(strike.size)
    result[order] = _anywhere(*shared, *(field.ravel()[order] for field in points))
    return result.reshape(strike.shape)


@program(points=4, shortcut=_concrete_query)
def _query(solved: Solved, *points: AnyArray, quantity: Quantity, rules: tuple[str, ...]) -> Array:
    atm = at_the_money(solved.slices) if CLOCKED.intersection(rules) else None
    return evaluate(solved, atm, Points(*points), rules, (quantity,))


def query(
    quantity: Quantity,
    solved: Solved,
    maturities: AnyArray,
    point: tuple[AnyArray, AnyArray, AnyArray],
    elapsed: AnyArray = None,
) -> Array:
    """The quantity at every `point`: strikes, maturities and call flags, which broadcast.

    `elapsed` is a zero whose derivative moves today, and has already moved `solved`.
    """
    (strike, maturity, call), quoted, rules = point, np.False_, tuple(RULES)
    if 0 in (shape := np.broadcast_shapes(*map(np.shape, point))):
        return jax.device_put(np.zeros(shape))
    if not is_traced(maturities, maturity):
        maturities = np.asarray(maturities)
        if quantity != "dupire_vol":
            quoted = maturities.take(maturities.searchsorted(maturity), mode="clip") == maturity
        if is_traced(solved, point) and is_inlined():
            # The caller compiles it, so leave out the rules that are idle.
            served = stretches(maturities, maturity, quoted)
            rules = tuple(name for name, own in served.items() if own.any())
    if elapsed is not None:
        maturity = maturity - elapsed
    return as_result(_query(solved, strike, maturity, call, quoted, quantity=quantity, rules=rules))
