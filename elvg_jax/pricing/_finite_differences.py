"""One option's price by finite differences, under the local vol that a table of prices implies.

The nodes x are of the martingale S × spot / F(t), so rates and dividends move the strike and the
barriers, and leave no drift. The table's calls c have second differences p, the nodes'
probabilities. Each step takes its local variance a from them, after Andreasen and Huge's "Random
grids":

    c(t + Δt) - c(t) = a (θ p(t + Δt) + (1 - θ) p(t)),
    V(t) - V(t + Δt) = a δ²(θ V(t) + (1 - θ) V(t + Δt)).

The second equation is the transpose of the first, so vanillas come back by construction. Steps come
in pairs, with θ = √2 - 1 and θ = 1. That is TR-BDF2: of second order, and it damps every corner.
Exercise is Ikonen and Toivanen's splitting, and a barrier shortens the cell that it lies in. One
that is watched on a date takes a share of each node nearby.

The nodes stay still under a derivative, and the spot enters only through the probabilities a short
way ahead. So no corner crosses a node as the spot moves, and gamma is smooth.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray
from elvg_jax.runtime._blocks import count_below, interpolate, pick
from elvg_jax.runtime._programs import program
from elvg_jax.special import _black as black

FIRST_OF_PAIR = 0.5**0.5  # the first step's share of a pair's time
THETAS = np.array([2**0.5 - 1, 1.0])
_LAST_NODE = 1e6  # times the one before: it holds the mean of all that ends beyond the others
_LEAST_CHANCE = 1e-13  # below this a probability is rounding, or too small to matter
_LEAST_PRICE = 1e-100
_TIE = 1e-12  # of the strike
NO_UPPER = 1e100  # infinity would spoil the derivatives


class PriceTable(NamedTuple):
    """The surface's prices on a grid. The middle node is at the spot, before any move."""

    x: AnyArray  # [node]
    time: AnyArray  # [row], on the trading clock
    forward: AnyArray  # [row]
    discount: AnyArray  # [row]
    prices: AnyArray  # [row, node]: puts up to the middle node, and then calls


class StepEnds(NamedTuple):
    """One option's time grid, from the table's first row to its expiry, as arrays [step + 1]."""

    years: AnyArray
    time: AnyArray
    forward: AnyArray
    discount: AnyArray
    # These are None for a barrier that is always watched.
    is_watched: AnyArray = None  # all through the step that ends here
    is_observed: AnyArray = None  # at this moment


class TimeStep(NamedTuple):
    """One step back in time.

    Growth is the forward over the spot. The fields named "next" are at the step's later end.
    """

    theta: AnyArray
    is_idle: AnyArray
    gain: AnyArray  # [inner node]: θ times what the calls gain over it
    chance: AnyArray  # [inner node]: the probability, weighted by θ between the step's ends
    growth: AnyArray
    discount: AnyArray
    next_growth: AnyArray
    next_discount: AnyArray
    is_watched: AnyArray
    is_observed: AnyArray  # at its later end


class Payoff(NamedTuple):
    strike: AnyArray
    call: AnyArray
    american: AnyArray
    lower: AnyArray
    upper: AnyArray
    rebate: AnyArray
    pays_at_hit: AnyArray  # or else the rebate is paid at expiry
    european: AnyArray  # the surface's price, with no barrier


class Marginals(NamedTuple):
    """A `PriceTable` with a node at zero and one far out, and its prices as those of x."""

    spot: Array
    x: Array
    values: Array  # [row, node]
    chances: Array  # [row, node]: the probability of each node


def marginals_of(spot: Array, table: PriceTable) -> Marginals:
    x = jnp.concatenate([jnp.zeros(1), table.x, _LAST_NODE * table.x[-1:]])
    units = table.discount * table.forward / spot
    values, widths = jnp.pad(table.prices / units[:, None], [(0, 0), (1, 1)]), jnp.diff(x)
    probabilities = jnp.diff(jnp.pad(jnp.diff(values) / widths[None], [(0, 0), (1, 1)]))
    # Put-call parity adds this where the puts give way to the calls.
    middle = len(x) // 2
    lean = (spot - x[middle]) / widths[middle]
    probabilities += jnp.pad(jnp.stack([1 - lean, lean]), (middle, middle - 1))[None]
    return Marginals(spot, x, values, probabilities)


def between_rows(table: PriceTable, marginals: Marginals, time: Array) -> Marginals:
    """Interpolate the marginals linearly in time, which adds no arbitrage."""
    later = jnp.clip(count_below(table.time, time), 1, len(table.time) - 1)
    start = pick(table.time, later - 1)
    span = pick(table.time, later) - start
    share = jnp.where(span > 0, (time - start) / jnp.where(span > 0, span, 1.0), 0.0)[:, None]
    # In this form, equal times or equal rows give a gain of exactly zero.
    values, probabilities = (
        pick(rows, later - 1) + share * (pick(rows, later) - pick(rows, later - 1))
        for rows in marginals[2:]
    )
    return marginals._replace(values=values, chances=probabilities)


def _positive_part(values: Array) -> Array:
    return jnp.where(values > 0, values, 0.0)


def _at_barrier(payoff: Payoff, barrier: Array, discount: Array) -> Array:
    """Return the discounted value of exercising the option at the barrier."""
    sign = jnp.where(payoff.call, 1.0, -1.0)
    return discount * _positive_part(sign * (barrier - payoff.strike))


def _on_knock_out(payoff: Payoff, barrier: Array, discount: Array, schedule: StepEnds) -> Array:
    """Return what a knock-out pays: the rebate, or an American's exercise value if that is more."""
    rebate = payoff.rebate * jnp.where(payoff.pays_at_hit, discount, schedule.discount[-1])
    exercised = _at_barrier(payoff, barrier, discount)
    return jnp.where(payoff.american & (exercised > rebate), exercised, rebate)


def _corner_at_strike(marginals: Marginals, payoff: Payoff, final: Array, growth: Array) -> Array:
    """Return what the two nodes around the strike add to the payoff, for the corner between."""
    nodes, probabilities = np.arange(len(marginals.x)), marginals.chances[-1]
    cell = jnp.clip(count_below(marginals.x, payoff.strike / growth), 1, len(nodes) - 1)
    near = 1.0 * ((nodes == cell) | (nodes == cell - 1))
    size = (payoff.european - probabilities @ final) / (
        _positive_part(probabilities @ near) + _LEAST_CHANCE
    )
    return near * size


def _is_watched(schedule: StepEnds, end: int) -> AnyArray:
    return np.True_ if schedule.is_watched is None else schedule.is_watched[end]


def at_expiry(
    marginals: Marginals, payoff: Payoff, schedule: StepEnds, has_barriers: bool
) -> tuple[Array, Array]:
    """Return the payoff on the nodes, and what its corner adds unless a barrier takes that away."""
    growth, sign = schedule.forward[-1] / marginals.spot, jnp.where(payoff.call, 1.0, -1.0)
    final = _positive_part(schedule.discount[-1] * sign * (marginals.x * growth - payoff.strike))
    is_inside = (payoff.lower < payoff.strike) & (payoff.strike < payoff.upper)
    is_taken = has_barriers & _is_watched(schedule, -1) & ~is_inside
    return final, jnp.where(is_taken, 0.0, _corner_at_strike(marginals, payoff, final, growth))


def jumps_at_barriers(marginals: Marginals, payoff: Payoff, schedule: StepEnds) -> Array:
    """Return what the nodes must add for the payoff's jump at a barrier at expiry.

    The sum over the nodes misses h² / 6 of the jump times the density's slope.
    """
    nodes, added = np.arange(len(marginals.x), dtype=float), jnp.zeros_like(marginals.x)
    discount = schedule.discount[-1]
    for barrier, inwards in ((payoff.lower, 2), (payoff.upper, -2)):
        place = interpolate(
            barrier * marginals.spot / schedule.forward[-1], marginals.x, jnp.asarray(nodes)
        )
        jump = _at_barrier(payoff, barrier, discount) - _on_knock_out(
            payoff, barrier, discount, schedule
        )
        counts = (
            ~payoff.american & _is_watched(schedule, -1) & (place > 1) & (place < len(nodes) - 2)
        )
        added += jnp.where(counts, jump / 12, 0.0) * _positive_part(
            1 - jnp.abs(nodes - place - inwards)
        )
    return added


def share_above(x: Array, level: Array) -> Array:
    """Return each node's weight in a sum over the prices above the level.

    It integrates the cubic through four nodes, so it is smooth in the level and blurs nothing.
    """
    nodes = np.arange(len(x), dtype=float)
    distance = nodes - interpolate(level, x, jnp.asarray(nodes))
    side = jnp.where(distance < 0, -1.0, 1.0)
    a, b = side * distance, _positive_part(2 - side * distance)
    half = jnp.where(a < 1, a * (1 - a / 4 - a**2 / 3 + a**3 / 8), 0.5 + b**2 / 12 - b**4 / 24)
    return jnp.where(level <= 0, 1.0, jnp.where(level > x[-1], 0.0, 0.5 + side * half))


def _within_barriers(x: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Return which nodes are alive, and each inner node's weights on those below and above it."""
    alive = (x >= lower * (1 + 1e-12)) & (x <= upper * (1 - 1e-12))
    inner, widths = x[1:-1], jnp.diff(x)
    left, right = (
        jnp.where(alive[1:-1] & (gap < width), gap, width)
        for gap, width in ((inner - lower, widths[:-1]), (upper - inner, widths[1:]))
    )
    scale = (widths[:-1] + widths[1:]) / (left + right)
    return alive, scale / left, scale / right


def after_first_touches(
    table: PriceTable, spot: Array, payoff: Payoff, schedule: StepEnds, value: Array
) -> Array:
    """Take out the paths that touch a barrier before the first row, by the Brownian bridge."""
    log_k, price = jnp.log(table.x / spot), table.prices[0] / (table.discount * table.forward)[0]
    is_call = np.arange(len(log_k)) > len(log_k) // 2
    # Where a price underflows, any deviation that leaves its node out of reach will do.
    price = jnp.where(price > _LEAST_PRICE, price, _LEAST_PRICE)
    deviations = black.implied_total_vol(log_k, jnp.log(price), is_call)
    z = log_k / deviations
    for barrier in (payoff.lower, payoff.upper):
        level = barrier * spot / schedule.forward[0]
        is_near = _is_watched(schedule, 0) & (level > table.x[0]) & (level < table.x[-1])
        level, now = (jnp.where(is_near, price_level, spot) for price_level in (level, barrier))
        deviation = interpolate(level, table.x, deviations)
        exponent = 2 * jnp.log(now / spot) / deviation * (jnp.log(level / spot) / deviation - z)
        touched = jnp.pad(jnp.where(is_near, jnp.exp(-_positive_part(exponent)), 0.0), 1)
        value += touched * (_on_knock_out(payoff, now, schedule.discount[0], schedule) - value)
    # The sum over the nodes integrates straight lines, which miss h² / 12 of the curvature.
    # The bridge bends the value so sharply that gamma and theta would be mostly that error.
    widths = jnp.diff(table.x)
    bend = jnp.diff(jnp.diff(value[1:-1]) / widths) * 2 / (widths[:-1] + widths[1:])
    return value - jnp.pad(widths[:-1] * widths[1:] / 12 * bend, 2)


def steps_of(marginals: Marginals, schedule: StepEnds) -> TimeStep:
    """Return all the steps, with a row for each, from the marginals at their ends."""
    growth = schedule.forward / marginals.spot
    theta = np.tile(THETAS, len(growth) // 2)
    probabilities = (
        theta[:, None] * marginals.chances[1:] + (1 - theta[:, None]) * marginals.chances[:-1]
    )
    return TimeStep(
        theta,
        jnp.diff(schedule.years) == 0,
        theta[:, None] * jnp.diff(marginals.values, axis=0)[:, 1:-1],
        jnp.where(probabilities > _LEAST_CHANCE, probabilities, _LEAST_CHANCE)[:, 1:-1],
        growth[:-1],
        schedule.discount[:-1],
        growth[1:],
        schedule.discount[1:],
        *(None if flags is None else flags[1:] for flags in schedule[-2:]),
    )


def _weights(step: TimeStep, down: Array, up: Array) -> tuple[Array, Array]:
    """Return each node's weights on its neighbours, in the equation for one step."""
    # A gain of zero keeps its derivatives, and rounding below zero cannot upset the matrix.
    least = -step.chance / 10
    gain = jnp.where(step.gain * (down + up) < least, least / (down + up), step.gain)
    weight = gain / (step.chance + gain * (down + up))
    return jnp.pad(weight * down, 1), jnp.pad(weight * up, 1)


def _solved(down: Array, up: Array, known: Array) -> Array:
    """Solve a step's tridiagonal system. `known` has a row for each right-hand side."""
    return lax.linalg.tridiagonal_solve(-down, jnp.ones_like(down), -up, known.T).T


def held(x: Array, step: TimeStep, later: Array, source: AnyArray = 0.0) -> Array:
    """Return the values one step earlier, [claim, node]. `source` is earned over the step."""
    widths = jnp.diff(x)
    down, up = _weights(step, 1 / widths[:-1], 1 / widths[1:])
    solved = _solved(down, up, (1 - down - up)[None] * (later + step.theta * source))
    return later + (solved - later) / step.theta


def held_within(
    x: Array,
    step: TimeStep,
    later: Array,
    barriers: tuple[Array, Array],
    edge: AnyArray,
    source: AnyArray = 0.0,
) -> tuple[Array, Array]:
    """Step back one claim that is worth `edge` past its barriers, as `held` does without them.

    The second result says which nodes are within the barriers.
    """
    level = _mean_growth(step)
    alive, down, up = _within_barriers(x, barriers[0] / level, barriers[1] / level)
    down, up = _weights(step, down, up)
    known = jnp.where(alive, (1 - down - up) * (later + step.theta * source), edge)
    solved = _solved(down * alive, up * alive, known[None])[0]
    return jnp.where(alive, later + (solved - later) / step.theta, edge), alive


def _mean_growth(step: TimeStep) -> Array:
    return step.theta * step.growth + (1 - step.theta) * step.next_growth


def _price(
    table: PriceTable, marginals: Marginals, payoff: Payoff, schedule: StepEnds, barriers: bool
) -> Array:
    """Return one option's price. Values are discounted to today throughout."""
    marginals, x = between_rows(table, marginals, schedule.time), marginals.x
    sign, tie = jnp.where(payoff.call, 1.0, -1.0), _TIE * payoff.strike
    final, corner = at_expiry(marginals, payoff, schedule, barriers)

    def exercised(growth: Array, discount: Array) -> Array:
        return discount * sign * (x * growth - payoff.strike)

    def barriers_if(is_on: AnyArray) -> tuple[Array, Array]:
        is_on = np.True_ if is_on is None else is_on
        return jnp.where(is_on, payoff.lower, 0.0), jnp.where(is_on, payoff.upper, NO_UPPER)

    def observed(value: Array, is_observed: AnyArray, growth: Array, discount: Array) -> Array:
        if is_observed is None:
            return value
        lower, upper = (share_above(x, level / growth) for level in barriers_if(is_observed))
        rebate = _on_knock_out(payoff._replace(american=np.False_), x, discount, schedule)
        return rebate + (lower - upper) * (value - rebate)

    def step_back(state: tuple[Array, Array], step: TimeStep) -> tuple[tuple[Array, Array], None]:
        later, is_exercised = state
        later = observed(later, step.is_observed, step.next_growth, step.next_discount)
        floor = exercised(step.growth, step.discount)
        earned = floor - exercised(step.next_growth, step.next_discount)
        pays = payoff.american & (earned > tie)
        source = jnp.where(pays, earned * is_exercised, 0.0)
        if barriers:
            is_below = x * _mean_growth(step) < payoff.upper * (1 - 1e-11)
            discount = step.theta * step.discount + (1 - step.theta) * step.next_discount
            barrier = jnp.where(is_below, payoff.lower, payoff.upper)
            edge = _on_knock_out(payoff, barrier, discount, schedule)
            continuation, alive = held_within(
                x, step, later, barriers_if(step.is_watched), edge, source
            )
        else:
            continuation = held(x, step, later[None], source[None])[0]
        lift = floor + corner - (continuation - source)
        lift = jnp.where(payoff.american & (lift > tie), lift, 0.0)
        share = jnp.where(pays & (lift < earned), lift / jnp.where(pays, earned, 1.0), lift > 0)
        value = (
            jnp.where(alive, continuation - source + lift, edge)
            if barriers
            else continuation - source + lift
        )
        return (value, jnp.where(step.is_idle, is_exercised, share)), None

    start = final + corner + (jumps_at_barriers(marginals, payoff, schedule) if barriers else 0.0)
    steps = steps_of(marginals, schedule)
    (value, _), _ = lax.scan(step_back, (start, 1.0 * (final > 0)), steps, reverse=True)
    if schedule.is_observed is not None:
        value = observed(value, schedule.is_observed[0], steps.growth[0], steps.discount[0])
    if barriers:
        value = after_first_touches(table, marginals.spot, payoff, schedule, value)
    return marginals.chances[0] @ value


@program(by_row=True)
def lattice_prices(
    spot: AnyArray, table: PriceTable, schedules: StepEnds, payoffs: Payoff, *, barriers: bool
) -> Array:
    """Price options that share a table, ignoring exercise today and barriers already passed."""
    marginals = marginals_of(spot, table)
    return jax.vmap(lambda *option: _price(table, marginals, option[0], option[1], barriers))(
        payoffs, schedules
    )
