"""Prices, implied vols, probabilities, densities and Dupire's vols at any strike and maturity.

Each point goes to the rule for its stretch of time. All rules share one search for roots and one
reading of the slices, which are most of the compiled code, so a few programs serve every query.
Inside a program the points are flat, [point].
"""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.lib.stride_tricks import sliding_window_view

from elvg_jax._arrays import AnyArray, Floats, Ints, as_result, is_traced
from elvg_jax.model.surface._curves import SurfaceCurves, step_at
from elvg_jax.model.surface._root import increasing_root, stationary
from elvg_jax.model.surface._slices import PricePoint, Slices, read_slice
from elvg_jax.model.surface._time_rules import (
    AfterLast,
    AtTheMoney,
    BeforeFirst,
    Between,
    OnMaturity,
    at_the_money,
    mirror_shares,
    mixed,
)
from elvg_jax.runtime._blocks import chosen, where_wanted
from elvg_jax.runtime._chunks import CHUNK, POINTS_AT_ONCE
from elvg_jax.runtime._compiler import is_inlined
from elvg_jax.runtime._programs import in_turn, program
from elvg_jax.special import _black as black
from elvg_jax.special._log import log, softplus

# "chance" is the probability of ending above the strike for a call, and else at or below it.
Quantity: TypeAlias = Literal["price", "implied_vol", "chance", "density", "dupire_vol"]

_RULES: dict[str, Any] = {
    "on_maturity": OnMaturity,
    "before_first": BeforeFirst,
    "between": Between,
    "after_last": AfterLast,
}
_ROOTED = {"between", "after_last"}  # these read `AtTheMoney`, and search for a root
_FIELDS = {
    "price": "log_value",
    "implied_vol": "log_value",
    "chance": "log_odds",
    "density": "log_density",
    "dupire_vol": "log_variance",
    "root": "root",
}
_SOONEST = 1e-24  # years; stands in for maturity zero, where only limits exist
_SMALLEST_MONEYNESS = 1e-100
_ENOUGH_FOR_A_VALUE = 1e-4  # a last step, over its scale; a value's error is its fourth power
_FEWEST_NODES, _MOST_NODES = 96, 512  # for interpolating the roots at one maturity
_THROUGH_FOUR = np.linalg.inv(np.vander(np.arange(-1.0, 3.0)))  # from values to a cubic's terms
# What a rule sees in place of another rule's points, so that its derivatives there are finite.
_HARMLESS = PricePoint(1.0, False, -2.5, 0.0, 0.7)  # type: ignore[arg-type]

_QUANTITIES: tuple[str, ...] = (*get_args(Quantity), "root")


class Solved(NamedTuple):
    """All that a query reads."""

    curves: SurfaceCurves
    slices: Slices


class QueryPoints(NamedTuple):
    strike: AnyArray
    maturity: AnyArray
    time: AnyArray  # at which the rules are read: the maturity, unless a trading clock moves it
    call: AnyArray
    quoted: AnyArray  # whether the maturity is one of the surface's, and is not differentiated


def _stretches(maturities: AnyArray, maturity: AnyArray, quoted: AnyArray) -> dict[str, AnyArray]:
    """Flag the points that each rule serves."""
    early, late = maturity <= maturities[0], maturity > maturities[-1]
    return dict(zip(_RULES, [quoted, early & ~quoted, ~(early | late | quoted), late], strict=True))


def _read(
    slices: Slices,
    atm: AtTheMoney | None,
    k: Array,
    maturity: Array,
    wanted: dict[str, Array],
    fields: list[str],
    is_value: Array,
    near: Array | None,
    inverts: Array,
) -> list[Array]:
    """Return these `fields` of each point's `Answer`.

    `is_value` says that only the log value will be used.

    Where `near` is a number it stands for the root between maturities, if it is near enough.
    """
    makers = {name: _RULES[name].of for name in wanted}
    makers["between"] = partial(Between.of, inverts=inverts)
    rules = {
        name: makers[name](
            slices.maturities, atm, jnp.where(is_wanted, k, 1.0), maturity, is_wanted
        )
        for name, is_wanted in wanted.items()
    }
    shape, zero = (1 + ("between" in rules), len(k)), jnp.zeros_like(k)

    def select_by_rule(
        entry: Callable[[Any], Any], names: Any = rules, shape: Any = shape
    ) -> Array:
        """Evaluate `entry(rule)` under the rule that serves each point."""
        first, *others = names
        found = jnp.broadcast_to(entry(rules[first]), shape)
        for name in others:
            of_rule = jnp.broadcast_to(entry(rules[name]), shape)
            found = jnp.where(jnp.broadcast_to(wanted[name], shape), of_rule, found)
        return found

    def by_rule(read: Callable[..., list[Array]], names: Any, y: Array, size: int) -> list[Array]:
        """Evaluate `read(rule, points, y)` under the rule that serves each point."""
        points = read_slice(
            slices, select_by_rule(lambda r: r.rows), select_by_rule(lambda r: r.strikes(y))
        )
        found = [zero] * size
        for name in names:
            is_served = wanted[name]
            seen = chosen(is_served[None], points, _HARMLESS)
            compute = partial(read, rules[name], seen, jnp.where(is_served, y, 0.0))
            found = compute() if len(rules) == 1 else where_wanted(is_served, compute, found)
        return found

    y = zero
    if searching := [name for name in rules if name in _ROOTED]:

        def gap(y: Array) -> tuple[Array, Array]:
            value, slope = by_rule(lambda rule, *given: list(rule.gap(*given)), searching, y, 2)
            return value, slope

        searched = jnp.any(jnp.stack([wanted[name] for name in searching]), axis=0)
        guess, bound, scale = (
            select_by_rule(attrgetter(f), searching, k.shape) for f in ("guess", "bound", "scale")
        )
        guess = jnp.where(searched, guess, 0.0)
        if near is not None:
            guess, searched = jnp.where(jnp.isnan(near), guess, near), searched & jnp.isnan(near)
        enough = jnp.where(is_value, _ENOUGH_FOR_A_VALUE * scale, 0.0)
        root = partial(increasing_root, gap, bound, searched, guess, enough)
        # The price is the least over y.
        y = stationary(root()) if fields == ["log_value"] else root()

    def answer(rule: Any, points: PricePoint, y: Array) -> list[Array]:
        found = rule.answer(points, y)._asdict() | {"root": y}
        if near is not None and isinstance(rule, Between):
            least = rule.least_value(points, y, found["log_value"])
            found["log_value"] = jnp.where(jnp.isnan(near), found["log_value"], least)
        return [found[field] for field in fields]

    return by_rule(answer, rules, y, len(fields))


def _read_with_mirror(
    slices: Slices,
    atm: AtTheMoney | None,
    k: Array,
    maturity: Array,
    wanted: dict[str, Array],
    fields: list[str],
    is_value: Array,
    near: Array | None,
) -> list[Array]:
    """Call `_read`, and mix in the mirror image of the `Between` rule on wide steps.

    A loop over the two passes keeps one copy of the compiled code.
    """
    if atm is None or "between" not in wanted:
        return _read(slices, atm, k, maturity, wanted, fields, is_value, near, jnp.bool_(True))
    share = jnp.where(wanted["between"], mirror_shares(slices.maturities, atm, maturity), 0.0)
    is_mirrored = share > 0
    needed = list(dict.fromkeys([*fields, "log_density"] if "log_variance" in fields else fields))

    def one_pass(_: None, inverts: Array) -> tuple[None, list[Array]]:
        served = {name: is_wanted & (inverts | is_mirrored) for name, is_wanted in wanted.items()}
        root = None if near is None else jnp.where(inverts, near, jnp.nan)
        read = partial(_read, slices, atm, k, maturity, served, needed, is_value, root, inverts)
        return None, lax.cond(inverts | is_mirrored.any(), read, lambda: [0 * k] * len(needed))

    passes = dict(zip(needed, lax.scan(one_pass, None, jnp.array([True, False]))[1], strict=True))
    first = {field: by_pass[0] for field, by_pass in passes.items()}
    both = (
        {f: jnp.where(is_mirrored, by_pass[n], 0.0) for f, by_pass in passes.items()}
        for n in (0, 1)
    )
    found = where_wanted(is_mirrored, partial(mixed, share, *both), first)
    return [found[field] for field in fields]


def _finish(
    quantity: str,
    curves: SurfaceCurves,
    points: QueryPoints,
    forward: Array,
    k: Array,
    found: Array,
) -> Array:
    """Convert the quantity's field of an `Answer` to the quantity itself, in market units."""
    (strike, maturity, _, call, _), expired = points, points.maturity == 0
    if quantity == "root":
        return found
    if quantity == "price":
        value = jnp.where(expired | (strike == 0), 0.0, forward * jnp.exp(found))
        intrinsic = jnp.where(call, forward - strike, strike - forward)
        value += jnp.where(call == (k > 1), 0.0, jnp.where(intrinsic < 0, 0.0, intrinsic))
        return jnp.asarray(value * curves.discount(maturity))
    if quantity == "chance":
        probability = jnp.exp(-softplus(jnp.where(call, found, -found)))
        return jnp.where(expired, call == (forward > strike), probability)
    if quantity == "density":
        density = jnp.where(strike == 0, 0.0, jnp.exp(found) / forward)
        return jnp.where(expired, jnp.where(strike == forward, jnp.inf, 0.0), density)
    if quantity == "implied_vol":
        total_vol = black.implied_total_vol(log(k), found, k > 1)
        vol = total_vol / jnp.sqrt(jnp.where(maturity > _SOONEST, maturity, _SOONEST))
    else:
        vol = jnp.exp(found / 2)
    return jnp.where(strike > 0, vol, jnp.nan)


def _evaluate(
    solved: Solved,
    atm: AtTheMoney | None,
    points: QueryPoints,
    rules: tuple[str, ...],
    quantities: tuple[str, ...],
    which: Array | int = 0,
    near: Array | None = None,
) -> Array:
    """Evaluate `quantities[which]` at points that these `rules` serve."""
    (curves, slices), (strike, maturity, time, _, quoted) = solved, points
    forward = curves.forward(maturity)
    k = jnp.where(strike > forward * _SMALLEST_MONEYNESS, strike / forward, _SMALLEST_MONEYNESS)
    served = _stretches(slices.maturities, time, quoted)
    needed = [_FIELDS[quantity] for quantity in quantities]
    fields, time = list(dict.fromkeys(needed)), jnp.where(maturity > _SOONEST, time, _SOONEST)
    is_value = jnp.asarray([field == "log_value" for field in needed])[which]
    wanted = {name: served[name] for name in rules}
    found = _read_with_mirror(slices, atm, k, time, wanted, fields, is_value, near)
    finishes = [
        partial(_finish, quantity, curves, points, forward, k, found[fields.index(field)])
        for quantity, field in zip(quantities, needed, strict=True)
    ]
    valid = (strike >= 0) & (maturity >= 0) & slices.accurate
    # As a factor, the NaN reaches the derivatives too.
    return jnp.asarray(lax.switch(which, finishes) * jnp.where(valid, 1.0, jnp.nan))


@program("native", points=5)
def _on_maturities(solved: Solved, *points: Array, quantity: Quantity) -> Array:
    """Evaluate on the surface's maturities. The program is small, so a first price comes soon."""
    return _evaluate(solved, None, QueryPoints(*points), ("on_maturity",), (quantity,))


@program("native", points=6)
def _anywhere(
    solved: Solved, atm: AtTheMoney, which: AnyArray, near: AnyArray, *points: AnyArray
) -> Array:
    return _evaluate(solved, atm, QueryPoints(*points), tuple(_RULES), _QUANTITIES, which, near)


def _roots_on_grid(roots: Callable[..., Floats], points: QueryPoints) -> Floats | None:
    """Interpolate the roots of points that share a maturity, by cubics through a few of them.

    The points all lie between the surface's maturities. Those at a maturity that was not sampled
    get NaN, and the result is None if there are too few points to gain anything.
    """
    strike, maturity, time, *_ = points
    if len(strike) < CHUNK or strike.min() == 0:
        return None
    # An irrational stride keeps step with no grid's rows.
    sample = (np.arange(CHUNK // 2) * np.sqrt(2) % 1 * len(strike)).astype(int)
    times, firsts = np.unique(time[sample], return_index=True)
    if (count := min(len(strike) // (8 * len(times)), _MOST_NODES)) < _FEWEST_NODES:
        return None
    row, log_strike = times[:-1].searchsorted(time), np.log(strike)
    low, high = np.tile(log_strike[sample[firsts]], (2, 1))
    np.minimum.at(low, row, log_strike)
    np.maximum.at(high, row, log_strike)
    step = (high - low + 1e-9) / count
    nodes = np.exp(low[:, None] + step[:, None] * np.arange(-1, count + 2))
    y = roots(nodes, maturity[sample[firsts], None], times[:, None], np.True_, np.False_)
    cubics = (sliding_window_view(y, 4, axis=1) @ _THROUGH_FOUR.T).reshape(-1, 4)

    def interpolated(row: Ints, log_strike: Floats, time: Floats) -> Floats:
        place = (log_strike - low[row]) / step[row]
        coefficients, t = (
            cubics.take(row * count + (whole := place.astype(int)), 0).T,
            place - whole,
        )
        cubic = ((coefficients[0] * t + coefficients[1]) * t + coefficients[2]) * t + coefficients[
            3
        ]
        return np.where(times[row] == time, cubic, np.nan)

    # In parts that stay in the processor's cache.
    parts = (np.array_split(field, len(strike) // CHUNK) for field in (row, log_strike, time))
    return np.concatenate(list(map(interpolated, *parts)))


def _concrete_query(solved: Solved, *points: AnyArray, quantity: Quantity, **_: object) -> AnyArray:
    points = QueryPoints(*map(np.asarray, points))
    if points.quoted.all():
        return _on_maturities(solved, *points, quantity=quantity)
    atm, shape = at_the_money(solved.slices), points.strike.shape

    def anywhere(quantity: str, near: AnyArray, *points: AnyArray) -> AnyArray:
        return _anywhere(solved, atm, np.int64(_QUANTITIES.index(quantity)), near, *points)

    if points.strike.size <= POINTS_AT_ONCE:
        return anywhere(quantity, np.nan, *points)
    points, result = QueryPoints(*map(np.ravel, points)), np.full(points.strike.size, np.nan)
    maturities = np.asarray(solved.slices.maturities)
    served = _stretches(maturities, points.time, points.quoted)
    if (on_steps := mirror_shares(maturities, jax.tree.map(np.asarray, atm), maturities) > 0).any():
        served["mirrored"] = served["between"] & on_steps[step_at(maturities, points.time)]
        served["between"] &= ~served["mirrored"]
    if _FIELDS[quantity] == "log_value":
        rows = slice(None) if served["between"].all() else served["between"]
        between = QueryPoints(*(field[rows] for field in points))
        if (near := _roots_on_grid(partial(anywhere, "root", np.nan), between)) is not None:
            result[rows] = anywhere(quantity, near, *between)
            served["between"] &= np.isnan(result)
    # Each block of points pays for every rule that it needs, so put like with like.
    if len(order := np.concatenate([np.flatnonzero(is_served) for is_served in served.values()])):
        result[order] = anywhere(quantity, np.nan, *(field[order] for field in points))
    return result.reshape(shape)


def _concrete_queries(solved: Solved, *points: AnyArray, quantity: Quantity, **_: object) -> Any:
    """Evaluate on several concrete surfaces, which are the first axis of every array."""
    if (points := QueryPoints(*points)).quoted.all():
        return in_turn(_on_maturities, solved, *points, quantity=quantity)
    shape, flat = points.strike.shape, [field.reshape(len(field), -1) for field in points]
    order = np.lexsort([flat[2][0], flat[4][0]])  # which puts each rule's points together
    which, near = np.full(shape[0], _QUANTITIES.index(quantity)), np.full(flat[0].shape, np.nan)
    given = solved, in_turn(at_the_money, solved.slices), which, near
    found = in_turn(_anywhere, *given, *(field[:, order] for field in flat))
    return found[:, np.argsort(order)].reshape(shape)


@program(points=5, shortcut=_concrete_query, shortcut_in_turn=_concrete_queries)
def _query(solved: Solved, *points: AnyArray, quantity: Quantity, rules: tuple[str, ...]) -> Array:
    atm = at_the_money(solved.slices) if _ROOTED.intersection(rules) else None
    return _evaluate(solved, atm, QueryPoints(*points), rules, (quantity,))


def query(
    quantity: Quantity,
    solved: Solved,
    maturities: AnyArray,
    point: tuple[AnyArray, AnyArray, AnyArray],
    clock: Callable[[AnyArray], AnyArray] | None = None,
    elapsed: tuple[AnyArray, AnyArray] | None = None,
) -> Array:
    """Evaluate the quantity at every `point`: strikes, maturities and call flags that broadcast.

    `clock` gives the `time` of maturities. `elapsed` has two zeros, whose derivatives move today
    in years and on that clock, and have already moved `solved`.
    """
    (strike, maturity, call), quoted, rules = point, np.False_, tuple(_RULES)
    if 0 in (shape := np.broadcast_shapes(*map(np.shape, point))):
        return jax.device_put(np.zeros(shape))
    if not is_traced(maturities, maturity):
        maturities = np.asarray(maturities)
        if quantity != "dupire_vol":
            quoted = maturities.take(maturities.searchsorted(maturity), mode="clip") == maturity
        if is_traced(solved, point) and is_inlined():
            # The caller compiles it, so leave out the rules that are idle.
            served = _stretches(maturities, maturity, quoted)
            rules = tuple(name for name, is_served in served.items() if is_served.any())
    time = maturity
    if clock is not None and not quoted.all():
        # A vol at maturity zero is the limit at the clock's first speed.
        time = clock(maturity := maturity + 2 * _SOONEST if quantity == "implied_vol" else maturity)
    if elapsed is not None:
        maturity, time = maturity - elapsed[0], time - elapsed[1]
    points = strike, maturity, time, call, quoted
    return as_result(_query(solved, *points, quantity=quantity, rules=rules))
