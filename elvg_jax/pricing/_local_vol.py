"""`local_vol_price`: lay out the grids for finite differences, and read the surface on them.

Reading the surface costs more than the steps. So options whose variance lies under the same power
of two, their horizon, share their nodes and the rows of prices on them. Steps interpolate between
the rows. A barrier is more delicate: its steps end on shared rows wherever they can, and its last
row is its own. No price depends on which other options are asked for.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import (
    AnyArray,
    Floats,
    Ints,
    Numbers,
    array_module,
    as_flags,
    as_result,
    as_traceable_floats,
    is_traced,
    require,
    require_broadcast,
)
from elvg_jax._errors import InputError
from elvg_jax._limits import (
    MAX_BARRIER_MATURITIES,
    MAX_BARRIERS,
    MAX_LATTICE_OPTIONS,
    MAX_QUERY_YEARS,
)
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._finite_differences import (
    FIRST_OF_PAIR,
    Payoff,
    PriceTable,
    StepEnds,
    lattice_prices,
)
from elvg_jax.pricing._gamma import with_gamma
from elvg_jax.pricing._surface import Surface, checked_for_vols, model_of
from elvg_jax.runtime._blocks import bucket
from elvg_jax.runtime._gather import broadcast_to, placed, reshaped, taken
from elvg_jax.runtime._programs import on_host, scaled
from elvg_jax.special._host_black import rough_deviation


class _Spacing(NamedTuple):
    """Lengths are in standard deviations of the log price at the horizon, or with barriers
    at half of it.
    """

    side: int  # nodes either side of the spot
    core: float  # within this they are even, and beyond it their spacing grows with the distance
    reach: float
    first: float  # the deviation on the first row
    pairs: int  # of steps
    grading: float  # above one it shortens the first steps, on which a near barrier's Greeks rest
    batch: int  # options that are stepped together
    alone: int  # up to so many a table are stepped one by one


_PLAIN = _Spacing(side=64, core=0.8, reach=8, first=0.05, pairs=32, grading=1, batch=16, alone=1)
_FOR_BARRIERS = _Spacing(
    side=192, core=0.18, reach=36, first=0.057, pairs=32, grading=1.8, batch=8, alone=8
)
_MOST_LOG_MONEYNESS, _LEAST_DEVIATION = 30.0, 1e-7
# An American's gamma is by the largest of these shares of the spot that is within this many times
# the root of its years, and within half the way to its barrier.
_BUMPS, _BUMP_A_ROOT_YEAR = 0.005 / 5.0 ** np.arange(4, -1, -1), 0.016
_SHARED_ROWS, _ROWS_FOR_BARRIERS = 40, 96
_JUST_BEFORE = 1 - 1e-9
NO_UPPER = 1e100  # infinity would spoil the derivatives


class _Timeline(NamedTuple):
    """A rough measure of the variance from today on, which no bump of the market moves."""

    years: Floats
    variances: Floats

    @classmethod
    def of(cls, model: Model) -> "_Timeline":
        # A traced today is zero, and is there only for its derivative.
        today, last = 0.0 if is_traced(model.today) else float(model.today), 4 * MAX_QUERY_YEARS
        known = model.clock.rough_time(last) if model.clock else np.tile([0.0, last], (2, 1))
        years = np.append(today, known[0][known[0] > today])
        variances = np.interp(years, *known)
        return cls(years, variances - variances[0])

    def variance_at(self, years: AnyArray) -> AnyArray:
        return array_module(years).interp(years, self.years, self.variances)

    def between(self, first: AnyArray, last: AnyArray, shares: AnyArray) -> AnyArray:
        """[entry, share]: the years that lie so far from one variance to another, in its root."""
        return self.years_at(
            (first[:, None] ** 0.5 * (1 - shares) + last[:, None] ** 0.5 * shares) ** 2
        )

    def years_at(self, variances: AnyArray) -> AnyArray:
        return array_module(variances).interp(variances, self.variances, self.years)


def _pair_shares(spacing: _Spacing) -> Floats:
    """[1, pair + 1]: how far each pair of steps starts, in the root of the variance. They are short
    near today and near expiry.
    """
    return np.sin(np.pi / 2 * np.linspace(0, 1, spacing.pairs + 1) ** spacing.grading)[None]


def _barrier_rows(
    line: _Timeline, horizon: AnyArray, maturity: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """For each maturity: where its pairs of steps start, and the rows that it reads."""
    xp, grading = array_module(horizon, maturity), _FOR_BARRIERS.grading
    first, end = _FOR_BARRIERS.first**2 * horizon / 2, maturity[:, None]
    extent = (line.variance_at(maturity) ** 0.5 - first**0.5) / (horizon**0.5 - first**0.5)
    shares = _pair_shares(_FOR_BARRIERS)
    places = _ROWS_FOR_BARRIERS * (_still(extent)[0][:, None] * shares) ** (1 / grading)
    rows = line.between(first, horizon, (xp.round(places[:, :-1]) / _ROWS_FOR_BARRIERS) ** grading)
    rows = xp.minimum(rows, end)
    # Near expiry the steps are shorter than the gaps between rows, and keep their own places.
    own = line.between(first, line.variance_at(maturity), shares[:, :-1])
    return xp.where(xp.diff(places) >= 1, rows, own), xp.concatenate([rows, end], axis=1)


def _step_ends(model: Model, line: _Timeline, even: AnyArray, maturity: AnyArray) -> AnyArray:
    """[option, step + 1], from where its pairs start. One more pair holds each ex-date's drop."""
    xp = array_module(even, maturity, ex_dates := model.ex_dates)
    if not is_traced(maturity, ex_dates):
        ex_dates = ex_dates[ex_dates <= maturity.max()]
    marks = xp.outer(*_still(ex_dates), np.array([_JUST_BEFORE, 1])).ravel()
    if len(marks):
        marks = xp.pad(marks, (0, bucket(len(marks), 8) - len(marks)), constant_values=np.inf)
    end = maturity[:, None]
    cuts = xp.where(marks[None] < end, xp.maximum(marks[None], even[:, :1]), end)
    ends = xp.sort(xp.concatenate([xp.minimum(even, end), cuts, end], axis=1), axis=1)
    # A pair is split by variance, or by the calendar where it has none.
    variances = line.variance_at(ends)
    inner, wanted = (own[:, :-1] + FIRST_OF_PAIR * xp.diff(own) for own in (ends, variances))
    inner = xp.where(xp.diff(variances) > 0, xp.interp(wanted, line.variances, line.years), inner)
    pairs = xp.stack([ends[:, :-1], xp.clip(inner, ends[:, :-1], ends[:, 1:])], axis=2)
    return xp.concatenate([pairs.reshape(len(maturity), -1), end], axis=1)


def _shared_rows(model: Model, line: _Timeline, horizon: AnyArray) -> AnyArray:
    """[table, row]. The local vol jumps at the surface's maturities, so rows move onto those."""
    rows = line.between(_PLAIN.first**2 * horizon, horizon, np.linspace(0, 1, _SHARED_ROWS)[None])
    maturities = model.maturities
    xp = array_module(rows, maturities)
    maturities = xp.asarray(*_still(maturities))
    inner, middles = rows[:, 1:-1], (rows[:, 1:] + rows[:, :-1]) / 2
    found = maturities[
        xp.minimum(xp.searchsorted(maturities, middles[:, :-1]), len(maturities) - 1)
    ]
    inner = xp.where((found >= middles[:, :-1]) & (found < middles[:, 1:]), found, inner)
    rows = xp.concatenate([rows[:, :1], inner, rows[:, -1:]], axis=1)
    return xp.minimum(rows, maturities[model.rolls.argmax() - 1]) if model.rolls.any() else rows


@on_host(points=6)
def _node(
    spot: AnyArray,
    price: AnyArray,
    unit: AnyArray,
    core: AnyArray,
    reach: AnyArray,
    place: AnyArray,
) -> AnyArray:
    """`place` runs from -1 to 1. Rounding the deviation keeps the nodes' spacing under a bump."""
    xp = array_module(spot, price, unit)
    deviation = 2 ** (xp.round(4 * xp.log2(rough_deviation(price / unit) + _LEAST_DEVIATION)) / 4)
    reach = xp.minimum(reach + deviation / 2, _MOST_LOG_MONEYNESS / deviation)
    return spot * xp.exp(deviation * core * xp.sinh(place * xp.arcsinh(reach / core)))


def _still(*arrays: AnyArray) -> list[AnyArray]:
    return [lax.stop_gradient(own) if is_traced(own) else own for own in arrays]


def _tables(
    model: Model, scale: AnyArray, rows: AnyArray, wanted: Ints, spacing: _Spacing
) -> PriceTable:
    """The `wanted` tables. The nodes of each follow the deviation at `scale` years, [table, 1].

    Only prices are read, since each quantity compiles apart.
    """
    places, still = np.linspace(-1, 1, 2 * spacing.side + 1)[None], model.unmoved
    forward = still.forward(scale)
    at_the_money = still.query("price", forward, scale), scaled(forward, still.discount(scale), 1.0)
    x = _node(*_still(still.spot, *at_the_money, spacing.core, float(spacing.reach), places))
    firsts = copies = np.arange(rows.size)
    if not is_traced(scale, rows):
        _, firsts, copies = np.unique(scale + 1j * rows, return_index=True, return_inverse=True)
    years = taken(reshaped(rows), firsts[:, None])
    strikes = scaled(taken(x, firsts // rows.shape[1]), model.forward(years), model.spot)
    prices = model.query("price", strikes, years, places > 1e-9)
    curves = x, model.time(rows), model.forward(rows), model.discount(rows)
    prices = taken(prices, copies.reshape(rows.shape)[wanted])
    return PriceTable._make([*taken(curves, wanted), prices])


def _batches(table: Ints, size: int) -> tuple[Ints, Ints]:
    """The options of each batch, which has one table and is filled with its last; and each
    option's place among them all.
    """
    order, counts = np.argsort(table, kind="stable"), np.bincount(table)
    room = -(-counts // size) * size
    starts, firsts = np.cumsum(room) - room, np.cumsum(counts) - counts
    place = np.empty_like(order)
    place[order] = np.arange(len(table)) + (starts - firsts)[table[order]]
    within = np.minimum(
        np.arange(room.sum()) - np.repeat(starts, room), np.repeat(counts - 1, room)
    )
    return order[np.repeat(firsts, room) + within].reshape(-1, size), place


def _on_lattices(
    model: Model,
    line: _Timeline,
    payoffs: Payoff,
    maturities: AnyArray,
    term: Ints,
    wanted: Ints,
    barriers: bool,
) -> AnyArray:
    """The `wanted` options. Each has the maturity that its `term` points to."""
    spacing, xp = _FOR_BARRIERS if barriers else _PLAIN, array_module(maturities)
    used, term = np.unique(term[wanted], return_inverse=True)
    maturities = taken(maturities, used)
    variance, table_of = line.variance_at(maturities), np.arange(len(used))
    horizon = 2 ** xp.ceil(xp.log2(variance) - 1e-12)
    if barriers:
        _require_few(len(term), MAX_BARRIERS, "barrier options")
        _require_few(len(used), MAX_BARRIER_MATURITIES, "maturities of barrier options")
        starts, rows = _barrier_rows(line, horizon, maturities)
        scale = line.years_at(horizon[:, None] / 2)
    else:
        starts = line.between(spacing.first**2 * horizon, variance, _pair_shares(spacing)[:, :-1])
        if xp is np:
            horizon, table_of = np.unique(horizon, return_inverse=True)
        rows = _shared_rows(model, line, horizon)
        scale = rows[:, -1:]
    ends = _step_ends(model, line, starts, maturities)
    is_shared = len(term) > spacing.alone * len(rows)
    options, place = _batches(table_of[term], spacing.batch if is_shared else 1)
    schedules = StepEnds(ends, model.time(ends), model.forward(ends), model.discount(ends))
    tables = _tables(model, scale, rows, table_of[term[options[:, 0]]], spacing)
    spots, own = broadcast_to(model.spot, (len(options),)), taken(payoffs, wanted[options])
    prices = lattice_prices(spots, tables, taken(schedules, term[options]), own, barriers=barriers)
    return taken(reshaped(prices), place)


def _require_few(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"{count:,} {what} are over the limit of {limit:,} for finite differences: price a "
            "part at a time"
        )


@on_host(points=8)
def _from_today(spot: AnyArray, held: AnyArray, has_time: AnyArray, *fields: AnyArray) -> AnyArray:
    xp, payoff = array_module(spot, held, fields), Payoff(*fields)
    held = xp.where(has_time, held, payoff.european)
    exercised = xp.where(payoff.call, 1.0, -1.0) * (spot - payoff.strike)
    value = xp.where(payoff.american & (exercised > held), exercised, held)
    value = xp.where((payoff.lower < spot) & (spot < payoff.upper), value, 0.0)
    valid = (payoff.lower >= 0) & (payoff.lower < payoff.upper) & (payoff.european >= 0)
    return xp.where(valid, value, np.nan)


def _gamma_bumps(model: Model, maturity: AnyArray, *terms: AnyArray) -> AnyArray:
    """Exercise puts corners in a price. Those that have none need no bump."""
    (_, _, american, *barriers), spot, most = terms, model.unmoved.spot, _BUMPS[-1]
    if not is_traced(maturity):
        most = np.minimum(most, _BUMP_A_ROOT_YEAR * np.sqrt(maturity))
    if not is_traced(spot, barriers):
        most = np.minimum(most, np.minimum(1 - barriers[0] / spot, barriers[1] / spot - 1) / 2)
    bumps = _BUMPS[_BUMPS[1:].searchsorted(most, side="right")]
    return bumps if is_traced(american) else bumps * american


def local_vol_prices(model: Model, maturity: AnyArray, *terms: AnyArray) -> AnyArray:
    """`terms` are the fields of `Payoff` but the last. All are checked, and they broadcast."""
    shape = np.broadcast_shapes(maturity.shape, *(own.shape for own in terms))
    _require_few(count := math.prod(shape), MAX_LATTICE_OPTIONS, "options")
    if not count:
        return np.zeros(shape)
    maturity = model.on_one_future(maturity, maturity, "local vol")
    bumps = np.broadcast_to(_gamma_bumps(model, maturity, *terms), shape)
    return with_gamma(model, lambda own: _prices(own, shape, maturity, *terms), bumps)


def _prices(model: Model, shape: tuple[int, ...], maturity: AnyArray, *terms: AnyArray) -> AnyArray:
    def flat(array: AnyArray) -> AnyArray:
        return reshaped(broadcast_to(array, shape))

    strike, call, american, lower, upper = map(flat, terms)
    european = model.query("price", strike, flat(maturity), call)
    payoffs = Payoff(strike, call, american, lower, upper, european)
    line, xp = _Timeline.of(model), array_module(maturity)
    if xp is np:
        maturities, term = np.unique(flat(maturity), return_inverse=True)
    else:
        maturities, term = maturity.ravel(), flat(np.arange(maturity.size).reshape(maturity.shape))
    has_time = line.variance_at(maturities) > 0
    # Those with no variance left get a stand-in, whose price is not used.
    maturities = xp.where(
        has_time, maturities, line.years[np.argmax(line.variances > 0)].clip(max=1)
    )
    has_barrier = (
        np.full(strike.shape, True) if is_traced(lower, upper) else (lower > 0) | (upper < NO_UPPER)
    )
    kinds = {kind: np.flatnonzero(has_barrier == kind) for kind in np.unique(has_barrier).tolist()}
    parts = [_on_lattices(model, line, payoffs, maturities, term, kinds[own], own) for own in kinds]
    held = placed(parts, list(kinds.values()))
    return reshaped(_from_today(model.spot, held, taken(has_time, term), *payoffs), shape)


def _checked_barrier(name: str, value: Numbers | None, none: float) -> AnyArray:
    barrier = as_traceable_floats(name, none if value is None else value)
    if not is_traced(barrier):
        require(name, barrier, barrier >= 0, "it must be a price, or None for no barrier")
    return array_module(barrier).minimum(barrier, NO_UPPER)


def local_vol_price(
    surface: Surface,
    strike: Numbers,
    maturity: Numbers,
    call: Numbers = True,
    *,
    american: Numbers = False,
    lower: Numbers | None = None,
    upper: Numbers | None = None,
) -> Array:
    """An option's price by finite differences under `surface.dupire_vol`. See docs/exotics.md.

    The arguments broadcast, and it works under `jit`, `vmap` and `grad`.

    Args:
        surface: JAX can differentiate the price in it.
        strike: Positive.
        maturity: In years.
        call: Else a put.
        american: Whether it may be exercised at any time.
        lower: The option is knocked out, with no rebate, as soon as the underlying is at or below
            this. In an array, 0 stands for no barrier.
        upper: Likewise at or above, with infinity for none.
    """
    model = model_of(surface)
    strike, maturity, call = checked_for_vols(strike, maturity, call)
    early = jnp.asarray(american, bool) if is_traced(american) else as_flags("american", american)
    barriers = _checked_barrier("lower", lower, 0.0), _checked_barrier("upper", upper, NO_UPPER)
    require_broadcast(
        strike=strike,
        maturity=maturity,
        call=call,
        american=early,
        lower=barriers[0],
        upper=barriers[1],
    )
    if not is_traced(barriers):
        low, high = np.broadcast_arrays(*barriers)
        require("lower", low, low < high, "it must be below upper")
    return as_result(local_vol_prices(model, maturity, strike, call, early, *barriers))
