"""How the smile moves when Dupire's local vol σ(S, t) stays where it is.

With k the strike over the moved forward F', the calls c solve Dupire's forward equation

    ∂c/∂t = ½ σ²(k F'(t), t) k² ∂²c/∂k².

It is solved twice on one grid, with the move and without it. Only the ratio of the two implied
variances is used, so most of the grid's error cancels, and no move gives the surface back exactly.

A fitted local vol has narrow peaks, which would make a derivative in the spot depend on where the
nodes fall. So each node takes the mean of 1 / σ² around it, from that function's second integral.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray, Floats
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._finite_differences import FIRST_OF_PAIR, THETAS
from elvg_jax.runtime._blocks import bucket, count_below, padded_rows, pick
from elvg_jax.runtime._programs import program
from elvg_jax.special import _black as black

_SIDE = 192  # nodes either side of the forward; the local vol is tabulated on twice as many
_STEP_GROWTH = 0.1  # of the logarithm of the time so far
_FIRST_STEP = 1e-3  # of the first maturity or of a week
_HORIZON, _DEVIATIONS, _MOST_LOG_MONEYNESS = 30.0, 8.0, 12.0
_LOCAL_VOLS = 1e-3, 30.0  # beyond these a cell is as good as impassable, or crossed at once
_LEAST_PRICE = 1e-7  # of that at the money; further out, the ratio is held level


class LocalVolTable(NamedTuple):
    """Dupire's vol on a grid. The nodes are at log k = core × sinh(u), for u `stride` apart."""

    core: AnyArray
    stride: AnyArray
    time: AnyArray  # [step + 1], on the trading clock
    middles: AnyArray  # [step], in years
    integrals: AnyArray  # [step, column, 3]: 1 / σ², and its first and second integral in log k


class HeldVariances(NamedTuple):
    core: AnyArray
    stride: AnyArray
    time: AnyArray
    variances: AnyArray  # total and implied, [step + 1, node, 2]: with the move and without it


def _step_ends(model: Model, today: float) -> Floats:
    maturities = np.asarray(model.maturities)
    last = maturities[model.rolls.argmax() - 1] if model.rolls.any() else 4 * maturities[-1]
    last = last if model.rolls.any() else max(last, _HORIZON)
    years, variances = model.clock.rough_time(last) if model.clock else np.tile([0.0, last], (2, 1))
    first = _FIRST_STEP * np.interp(min(maturities[0], 1 / 52), years, variances)
    spans = np.exp(np.arange(np.log(first), np.log(variances[-1]), _STEP_GROWTH))
    starts = np.interp([0.0, today], years, variances)
    growing = np.interp(np.add.outer(starts, spans).ravel(), variances, years)
    events = model.clock.event_edges.ravel() if model.clock else np.zeros(0)
    ends = np.unique([0.0, today, last, *growing, *maturities, *model.ex_dates, *events])
    return np.asarray(ends[ends <= last])


def _tabulated(model: Model, today: float) -> LocalVolTable:
    ends = _step_ends(model, today)
    core, widest = model.deviations_at(ends[[1, -1]])
    stride = np.arcsinh(min(_DEVIATIONS * widest, _MOST_LOG_MONEYNESS) / core) / _SIDE
    log_k = core * np.sinh(stride * np.arange(-2 * _SIDE, 2 * _SIDE + 1) / 2)
    middles = (ends[1:] + ends[:-1]) / 2
    strikes = np.asarray(model.forward(middles))[:, None] * np.exp(log_k)
    vols = np.asarray(model.dupire_vol_in_time(strikes, middles[:, None]))
    level, widths = np.clip(vols, *_LOCAL_VOLS) ** -2.0, np.diff(log_k)

    def from_the_forward(parts: Floats) -> Floats:
        """Sum outwards from the forward, which keeps the digits where the cells are narrow."""
        below, above = np.split(parts, 2, axis=1)
        return np.hstack(
            [-below[:, ::-1].cumsum(axis=1)[:, ::-1], 0 * below[:, :1], above.cumsum(axis=1)]
        )

    first = from_the_forward(widths * (level[:, :-1] + level[:, 1:]) / 2)
    second = from_the_forward(
        widths * (first[:, :-1] + widths * (2 * level[:, :-1] + level[:, 1:]) / 6)
    )
    steps = bucket(len(middles), 256)
    return LocalVolTable(
        np.float64(core),
        np.float64(stride),
        padded_rows(np.asarray(model.time(ends)), steps + 1),
        padded_rows(middles, steps),
        padded_rows(np.stack([level, first, second], axis=2), steps),
    )


_TABLES: WeakKeyDictionary[Model, tuple[float, LocalVolTable]] = WeakKeyDictionary()


def local_vol_table(model: Model, today: float) -> LocalVolTable:
    """Return the table of an untraced surface, starting `today` years on. The last is cached."""
    known = _TABLES.get(model)
    if known is None or known[0] != today:
        known = _TABLES[model] = today, _tabulated(model, today)
    return known[1]


def _second_integral(table: LocalVolTable, integrals: Array, log_k: Array) -> Array:
    """Return the second integral of 1 / σ², which is linear between columns and flat beyond."""
    columns = table.core * jnp.sinh(table.stride * np.arange(-2 * _SIDE, 2 * _SIDE + 1) / 2)
    place = 2 * jnp.arcsinh(lax.stop_gradient(log_k) / table.core) / table.stride + 2 * _SIDE
    left, right = (jnp.clip(jnp.floor(place) + n, 0, 4 * _SIDE).astype(int) for n in (0, 1))
    level, first, second = pick(integrals, left).T
    width, gap = pick(columns, right) - pick(columns, left), log_k - pick(columns, left)
    slope = (pick(integrals[:, 0], right) - level) / jnp.where(width > 0, width, 1.0)
    return second + gap * (first + gap * (level / 2 + gap * slope / 6))


def _prices(table: LocalVolTable, log_k: Array, offsets: Array, lengths: Array) -> Array:
    """Return the prices of the options out of the money, over the forward, [step, node]."""
    k, at_the_forward = jnp.exp(log_k), 1.0 * (np.arange(1, 2 * _SIDE) == _SIDE)
    widths, log_widths = jnp.diff(k), jnp.diff(log_k)

    def advance(prices: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        integrals, offset, length = step
        slopes = jnp.diff(_second_integral(table, integrals, log_k + offset)) / log_widths
        mean = 2 * jnp.diff(slopes) / (log_widths[1:] + log_widths[:-1])
        rate = length * k[1:-1] ** 2 / (mean * (widths[1:] + widths[:-1]))
        for share, theta in zip((FIRST_OF_PAIR, 1 - FIRST_OF_PAIR), THETAS, strict=True):
            weight = theta * share * rate
            down, up = (jnp.pad(weight / width, 1) for width in (widths[:-1], widths[1:]))
            known = prices + jnp.pad(weight * at_the_forward, 1)
            solved = lax.linalg.tridiagonal_solve(-down, 1 + down + up, -up, known[:, None])
            prices += (solved[:, 0] - prices) / theta
        return prices, prices

    return lax.scan(advance, jnp.zeros_like(k), (table.integrals, offsets, lengths))[1]


@program("large")
def _variances(table: LocalVolTable, forwards: Array, moved: Array, spent: Array) -> Array:
    nodes = np.arange(2 * _SIDE + 1)
    log_k = table.core * jnp.sinh(table.stride * (nodes - _SIDE))
    lengths = jnp.diff(jnp.where(table.time > lax.stop_gradient(spent), table.time, spent))
    both = jnp.stack([jnp.log(moved / forwards), 0 * forwards])
    prices = jax.vmap(lambda *case: _prices(table, log_k, *case), out_axes=2)(
        both, jnp.stack([lengths, jnp.diff(table.time)])
    )
    has_begun = prices[:, _SIDE : _SIDE + 1] > 0
    prices = jnp.where(has_begun, prices, prices[..., 1:])
    is_lost = (prices < _LEAST_PRICE * prices[:, _SIDE : _SIDE + 1]).any(axis=2)
    lowest = jnp.where(is_lost & (nodes < _SIDE)[None], nodes[None] + 1, 1).max(axis=1)
    highest = jnp.where(is_lost & (nodes > _SIDE)[None], nodes[None] - 1, 2 * _SIDE - 1).min(axis=1)
    used = jnp.clip(nodes[None], lowest[:, None], highest[:, None])[..., None]
    prices, log_k = jnp.broadcast_arrays(jnp.take_along_axis(prices, used, 1), pick(log_k, used))
    vols = black.implied_total_vol(log_k, jnp.log(prices), log_k > 0)
    return jnp.pad(jnp.where(has_begun, vols**2, 0.0), [(1, 0), (0, 0), (0, 0)])


def held_variances(
    table: LocalVolTable, forwards: AnyArray, moved: AnyArray, spent: AnyArray
) -> HeldVariances:
    """Solve for the implied variances with the move and without it.

    `forwards` and `moved` are the forwards before and after the move, at `table.middles`. `spent`
    is the time that has passed on the trading clock.
    """
    return HeldVariances(*table[:3], _variances(table, forwards, moved, spent))


@program(points=6)
def held_vol(
    held: HeldVariances,
    vol: Array,
    strike: Array,
    forward: Array,
    time: Array,
    maturity: Array,
    today: Array,
) -> Array:
    """Return the implied vol after the move, from the `vol` at the same moneyness before it.

    The ratio of the two variances is cubic between the nodes.
    """
    place = jnp.arcsinh(jnp.log(strike / forward) / held.core) / held.stride + _SIDE
    place = jnp.clip(place, 1.0, 2 * _SIDE - 2.0)
    node = jnp.floor(place).astype(int)
    later = jnp.clip(count_below(held.time, time), 1, count_below(held.time, held.time[-1]))
    start, end = pick(held.time, later - 1), pick(held.time, later)
    share = jnp.where(time < end, (time - start) / (end - start), 1.0)
    is_alive = maturity > today

    def ratio(node: Array) -> Array:
        early, late = (pick(held.variances, (row, node)) for row in (later - 1, later))
        moved, still = (early + share[:, None] * (late - early)).T
        return jnp.where(is_alive, moved, 1.0) / jnp.where(is_alive, still, 1.0)

    (a, b, c, d), x = (ratio(node + n) for n in range(-1, 3)), place - node
    cubic = b + x / 2 * (c - a + x * (2 * a - 5 * b + 4 * c - d + x * (3 * (b - c) + d - a)))
    whole, left = (jnp.where(is_alive, years, 1.0) for years in (maturity, maturity - today))
    return vol * jnp.sqrt(cubic * whole / left)
