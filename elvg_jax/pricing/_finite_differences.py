"""One option's price by finite differences, under the local vol that a table of prices implies.

The nodes x are of the martingale S × spot / F(t), so rates and dividends move the strike and the
barriers, and leave no drift. The table's calls c have second differences p, the nodes' chances.
Each step takes its local variance a from them, after Andreasen and Huge's "Random grids":

    c(t + Δt) - c(t) = a (θ p(t + Δt) + (1 - θ) p(t)),
    V(t) - V(t + Δt) = a δ²(θ V(t) + (1 - θ) V(t + Δt)).

The second equation is the transpose of the first, so vanillas come back by construction. Steps come
in pairs, with θ = √2 - 1 and θ = 1. That is TR-BDF2: of second order, and it damps every corner.
Exercise is Ikonen and Toivanen's splitting, and a barrier shortens the cell that it lies in.

The nodes stay still under a derivative, and the spot enters only through the chances a short way
ahead. So no corner crosses a node as the spot moves, and gamma is smooth.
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

FIRST_OF_PAIR = 0.5**0.5  # its share of the pair's time
THETAS = np.array([2**0.5 - 1, 1.0])
_LAST_NODE = 1e6  # times the one before: it holds the mean of all that ends beyond the others
_LEAST_CHANCE = 1e-13  # below which a chance is rounding, or too small to matter
_LEAST_PRICE = 1e-100
_TIE = 1e-12  # of the strike


class PriceTable(NamedTuple):
    """The surface on a grid. The middle node is the spot's, before any move."""

    x: AnyArray  # [node]
    time: AnyArray  # [row], on the trading clock
    forward: AnyArray  # [row]
    discount: AnyArray  # [row]
    prices: AnyArray  # [row, node]: puts up to the middle node, and then calls


class StepEnds(NamedTuple):
    """Of one option, [step + 1], from the table's first row to its expiry."""

    years: AnyArray
    time: AnyArray
    forward: AnyArray
    discount: AnyArray


class Payoff(NamedTuple):
    strike: AnyArray
    call: AnyArray
    american: AnyArray
    lower: AnyArray
    upper: AnyArray
    european: AnyArray  # the surface's price, with no barrier


class _Marginals(NamedTuple):
    """A `PriceTable` with a node at zero and one far out, and its prices as those of x."""

    spot: Array
    x: Array
    values: Array  # [row, node]
    chances: Array  # [row, node]


def _marginals(spot: Array, table: PriceTable) -> _Marginals:
    x = jnp.concatenate([jnp.zeros(1), table.x, _LAST_NODE * table.x[-1:]])
    units = table.discount * table.forward / spot
    values, widths = jnp.pad(table.prices / units[:, None], [(0, 0), (1, 1)]), jnp.diff(x)
    chances = jnp.diff(jnp.pad(jnp.diff(values) / widths[None], [(0, 0), (1, 1)]))
    # Parity, where the puts give way to the calls.
    middle = len(x) // 2
    lean = (spot - x[middle]) / widths[middle]
    chances += jnp.pad(jnp.stack([1 - lean, lean]), (middle, middle - 1))[None]
    return _Marginals(spot, x, values, chances)


def _between_rows(table: PriceTable, marginals: _Marginals, time: Array) -> _Marginals:
    """Linear in time, which adds no arbitrage."""
    later = jnp.clip(count_below(table.time, time), 1, len(table.time) - 1)
    start = pick(table.time, later - 1)
    span = pick(table.time, later) - start
    share = jnp.where(span > 0, (time - start) / jnp.where(span > 0, span, 1.0), 0.0)[:, None]
    # In this form, equal times or equal rows give a gain of exactly zero.
    values, chances = (
        pick(rows, later - 1) + share * (pick(rows, later) - pick(rows, later - 1))
        for rows in marginals[2:]
    )
    return marginals._replace(values=values, chances=chances)


def _positive_part(values: Array) -> Array:
    return jnp.where(values > 0, values, 0.0)


def _at_barrier(payoff: Payoff, barrier: Array, discount: Array) -> Array:
    """What the option is worth just short of it, if it can be exercised."""
    sign = jnp.where(payoff.call, 1.0, -1.0)
    return discount * _positive_part(sign * (barrier - payoff.strike))


def _corner_at_strike(marginals: _Marginals, payoff: Payoff, final: Array, growth: Array) -> Array:
    """What the two nodes around the strike must add to the payoff, for the corner between them."""
    nodes, chances = np.arange(len(marginals.x)), marginals.chances[-1]
    cell = jnp.clip(count_below(marginals.x, payoff.strike / growth), 1, len(nodes) - 1)
    near = 1.0 * ((nodes == cell) | (nodes == cell - 1))
    size = (payoff.european - chances @ final) / (_positive_part(chances @ near) + _LEAST_CHANCE)
    return near * jnp.where(
        (payoff.lower < payoff.strike) & (payoff.strike < payoff.upper), size, 0.0
    )


def _jumps_at_barriers(marginals: _Marginals, payoff: Payoff, schedule: StepEnds) -> Array:
    """Likewise. The sum over the nodes misses h² / 6 of the jump times the density's slope."""
    nodes, added = np.arange(len(marginals.x), dtype=float), jnp.zeros_like(marginals.x)
    for barrier, inwards in ((payoff.lower, 2), (payoff.upper, -2)):
        place = interpolate(
            barrier * marginals.spot / schedule.forward[-1], marginals.x, jnp.asarray(nodes)
        )
        jump = _at_barrier(payoff, barrier, schedule.discount[-1])
        counts = ~payoff.american & (place > 1) & (place < len(nodes) - 2)
        added += jnp.where(counts, jump / 12, 0.0) * _positive_part(
            1 - jnp.abs(nodes - place - inwards)
        )
    return added


def _within_barriers(x: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Which nodes are alive, and the inner ones' weights on the node below and the one above."""
    alive = (x >= lower * (1 + 1e-12)) & (x <= upper * (1 - 1e-12))
    inner, widths = x[1:-1], jnp.diff(x)
    left, right = (
        jnp.where(alive[1:-1] & (gap < width), gap, width)
        for gap, width in ((inner - lower, widths[:-1]), (upper - inner, widths[1:]))
    )
    scale = (widths[:-1] + widths[1:]) / (left + right)
    return alive, scale / left, scale / right


def _after_first_touches(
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
        is_near = (level > table.x[0]) & (level < table.x[-1])
        level, now = (jnp.where(is_near, own, spot) for own in (level, barrier))
        deviation = interpolate(level, table.x, deviations)
        exponent = 2 * jnp.log(now / spot) / deviation * (jnp.log(level / spot) / deviation - z)
        touched = jnp.pad(jnp.where(is_near, jnp.exp(-_positive_part(exponent)), 0.0), 1)
        value += touched * (
            payoff.american * _at_barrier(payoff, now, schedule.discount[0]) - value
        )
    # The chances integrate straight lines between the nodes, which miss h² / 12 of the curvature.
    # The bridge bends the value so sharply that gamma and theta would be mostly that error.
    widths = jnp.diff(table.x)
    bend = jnp.diff(jnp.diff(value[1:-1]) / widths) * 2 / (widths[:-1] + widths[1:])
    return value - jnp.pad(widths[:-1] * widths[1:] / 12 * bend, 2)


def _price(
    table: PriceTable, marginals: _Marginals, payoff: Payoff, schedule: StepEnds, barriers: bool
) -> Array:
    """Values are discounted to today throughout."""
    marginals, x = _between_rows(table, marginals, schedule.time), marginals.x
    growth, sign = schedule.forward / marginals.spot, jnp.where(payoff.call, 1.0, -1.0)
    tie, widths = _TIE * payoff.strike, jnp.diff(x)

    def exercised(growth: Array, discount: Array) -> Array:
        return discount * sign * (x * growth - payoff.strike)

    final = _positive_part(exercised(growth[-1], schedule.discount[-1]))
    corner = _corner_at_strike(marginals, payoff, final, growth[-1])

    def step_back(
        state: tuple[Array, Array], given: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], None]:
        later, is_exercised = state
        theta, is_idle, gain, chance, growth, discount, next_growth, next_discount = given
        down, up, floor = 1 / widths[:-1], 1 / widths[1:], exercised(growth, discount)
        if barriers:
            level = theta * growth + (1 - theta) * next_growth
            alive, down, up = _within_barriers(x, payoff.lower / level, payoff.upper / level)
        # A gain of zero keeps its derivatives, and rounding below zero cannot upset the matrix.
        gain = jnp.where(gain * (down + up) < -chance / 10, -chance / 10 / (down + up), gain)
        weight = gain / (chance + gain * (down + up))
        down, up = jnp.pad(weight * down, 1), jnp.pad(weight * up, 1)
        earned = floor - exercised(next_growth, next_discount)
        pays = payoff.american & (earned > tie)
        source = jnp.where(pays, earned * is_exercised, 0.0)
        known = (1 - down - up) * (later + theta * source)
        if barriers:
            barrier = jnp.where(x * level < payoff.upper * (1 - 1e-11), payoff.lower, payoff.upper)
            edge = _at_barrier(payoff, barrier, theta * discount + (1 - theta) * next_discount)
            edge = jnp.where(payoff.american, edge, 0.0)
            down, up, known = down * alive, up * alive, jnp.where(alive, known, edge)
        solved = lax.linalg.tridiagonal_solve(-down, jnp.ones_like(x), -up, known[:, None])[:, 0]
        held = later + (solved - later) / theta - source
        lift = floor + corner - held
        lift = jnp.where(payoff.american & (lift > tie), lift, 0.0)
        share = jnp.where(pays & (lift < earned), lift / jnp.where(pays, earned, 1.0), lift > 0)
        value = jnp.where(alive, held + lift, edge) if barriers else held + lift
        return (value, jnp.where(is_idle, is_exercised, share)), None

    theta = np.tile(THETAS, len(growth) // 2)
    chances = theta[:, None] * marginals.chances[1:] + (1 - theta[:, None]) * marginals.chances[:-1]
    steps: tuple[AnyArray, ...] = (
        theta,
        jnp.diff(schedule.years) == 0,
        theta[:, None] * jnp.diff(marginals.values, axis=0)[:, 1:-1],
        jnp.where(chances > _LEAST_CHANCE, chances, _LEAST_CHANCE)[:, 1:-1],
        *(own[:-1] for own in (growth, schedule.discount)),
        *(own[1:] for own in (growth, schedule.discount)),
    )
    start = final + corner + (_jumps_at_barriers(marginals, payoff, schedule) if barriers else 0.0)
    (value, _), _ = lax.scan(step_back, (start, 1.0 * (final > 0)), steps, reverse=True)
    if barriers:
        value = _after_first_touches(table, marginals.spot, payoff, schedule, value)
    return marginals.chances[0] @ value


@program(by_row=True)
def lattice_prices(
    spot: AnyArray, table: PriceTable, schedules: StepEnds, payoffs: Payoff, *, barriers: bool
) -> Array:
    """Of options that share a table. They leave out exercise today, and a barrier passed."""
    marginals = _marginals(spot, table)
    return jax.vmap(lambda *own: _price(table, marginals, own[0], own[1], barriers))(
        payoffs, schedules
    )
