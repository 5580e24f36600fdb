"""`local_vol_price`: options by finite differences, in batches that share their grids."""

import math
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import (
    AnyArray,
    Ints,
    Numbers,
    array_module,
    as_flags,
    as_floats,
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
    MAX_MONITORING_DATES,
    MAX_YEARS,
)
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._finite_differences import NO_UPPER, Payoff, StepEnds, lattice_prices
from elvg_jax.pricing._gamma import with_gamma
from elvg_jax.pricing._grids import (
    FOR_BARRIERS,
    FOR_NEAR_GAMMA,
    PLAIN,
    Spacing,
    Timeline,
    barrier_grid,
    plain_grid,
    tables_of,
    watching_at,
)
from elvg_jax.pricing._surface import Surface, checked_for_vols, model_of
from elvg_jax.pricing.exotics._monitoring import ALWAYS, AT_EXPIRY, Monitoring, monitoring_of
from elvg_jax.runtime._gather import broadcast_to, placed, reshaped, taken
from elvg_jax.runtime._programs import on_host

_NEAR = 0.25  # standard deviations from a barrier
# An American's gamma is by the largest of these shares of the spot that is within this many times
# the root of its years, and within half the way to its barrier.
_BUMPS, _BUMP_A_ROOT_YEAR = 0.005 / 5.0 ** np.arange(4, -1, -1), 0.016


def _batches(table: Ints, size: int) -> tuple[Ints, Ints]:
    """Split the options into batches that each have one table.

    Return the options of each batch, which is padded with its last, and each option's place among
    all the batches.
    """
    order, counts = np.argsort(table, kind="stable"), np.bincount(table)
    slots = -(-counts // size) * size
    starts, firsts = np.cumsum(slots) - slots, np.cumsum(counts) - counts
    place = np.empty_like(order)
    place[order] = np.arange(len(table)) + (starts - firsts)[table[order]]
    within = np.minimum(
        np.arange(slots.sum()) - np.repeat(starts, slots), np.repeat(counts - 1, slots)
    )
    return order[np.repeat(firsts, slots) + within].reshape(-1, size), place


def _on_lattices(
    model: Model,
    line: Timeline,
    payoffs: Payoff,
    maturities: AnyArray,
    maturity_index: Ints,
    wanted: Ints,
    monitoring: Monitoring,
    spacing: Spacing,
) -> AnyArray:
    """Price the `wanted` options. `maturity_index` gives each one's place in `maturities`."""
    barriers, flags = spacing is not PLAIN, (None, None)
    used, maturity_index = np.unique(maturity_index[wanted], return_inverse=True)
    maturities, table_of = taken(maturities, used), np.arange(len(used))
    if not barriers:
        rows, ends, table_of = plain_grid(model, line, maturities)
        scale = rows[:, -1:]
    else:
        _require_few(len(maturity_index), MAX_BARRIERS, "barrier options")
        _require_few(len(used), MAX_BARRIER_MATURITIES, "maturities of barrier options")
        scale, rows, ends = barrier_grid(model, line, maturities, monitoring, spacing)
        if monitoring != ALWAYS:
            flags = watching_at(line, monitoring, ends, maturities)
    is_shared = len(maturity_index) > spacing.alone * len(rows)
    options, place = _batches(table_of[maturity_index], spacing.batch if is_shared else 1)
    schedules = StepEnds(ends, model.time(ends), model.forward(ends), model.discount(ends), *flags)
    tables = tables_of(model, scale, rows, table_of[maturity_index[options[:, 0]]], spacing)
    spots, batched_payoffs = (
        broadcast_to(model.spot, (len(options),)),
        taken(payoffs, wanted[options]),
    )
    prices = lattice_prices(
        spots, tables, taken(schedules, maturity_index[options]), batched_payoffs, barriers=barriers
    )
    return taken(reshaped(prices), place)


def _require_few(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"{count:,} {what} are over the limit of {limit:,} for finite differences: price a "
            "part at a time"
        )


@on_host(points=13)
def _from_today(
    spot: AnyArray,
    held: AnyArray,
    has_time: AnyArray,
    is_watched: AnyArray,
    discount: AnyArray,
    *fields: AnyArray,
) -> AnyArray:
    xp, payoff = array_module(spot, held, is_watched, discount, fields), Payoff(*fields)
    held = xp.where(has_time, held, payoff.european)
    exercised = xp.where(payoff.call, 1.0, -1.0) * (spot - payoff.strike)
    value = xp.where(payoff.american & (exercised > held), exercised, held)
    is_hit = is_watched & ((spot <= payoff.lower) | (payoff.upper <= spot))
    value = xp.where(is_hit, payoff.rebate * xp.where(payoff.pays_at_hit, 1.0, discount), value)
    valid = (payoff.lower >= 0) & (payoff.lower < payoff.upper) & (payoff.european >= 0)
    return xp.where(valid & (payoff.rebate >= 0), value, np.nan)


def _gamma_bumps(model: Model, maturity: AnyArray, *terms: AnyArray) -> AnyArray:
    """Return the share of the spot by which each option's gamma is bumped.

    Early exercise puts corners in a price. A European option has none, so its bump is zero.
    """
    (american, *barriers), spot, most = terms[2:5], model.unmoved.spot, _BUMPS[-1]
    if not is_traced(maturity):
        most = np.minimum(most, _BUMP_A_ROOT_YEAR * np.sqrt(maturity))
    if not is_traced(spot, barriers):
        most = np.minimum(most, np.minimum(1 - barriers[0] / spot, barriers[1] / spot - 1) / 2)
    bumps = _BUMPS[_BUMPS[1:].searchsorted(most, side="right")]
    return bumps if is_traced(american) else bumps * american


def _is_near_a_barrier(
    model: Model, monitoring: Monitoring, maturity: AnyArray, lower: AnyArray, upper: AnyArray
) -> AnyArray:
    """Whether the spot is close to a barrier that is being watched."""
    if is_traced(spot := model.unmoved.spot, maturity, lower, upper) or not monitoring.spans:
        return False
    distance = np.minimum(1 - lower / spot, upper / spot - 1)
    return (monitoring.spans[0][0] == 0) & (
        distance < _NEAR * model.unmoved.deviations_at(maturity)
    )


def local_vol_prices(
    model: Model,
    maturity: AnyArray,
    *terms: AnyArray,
    monitoring: Monitoring = ALWAYS,
    gaps: bool = True,
) -> AnyArray:
    """Price options from checked arguments, which broadcast.

    `terms` are all the fields of `Payoff` but the last.
    """
    shape = np.broadcast_shapes(maturity.shape, *(term.shape for term in terms))
    _require_few(count := math.prod(shape), MAX_LATTICE_OPTIONS, "options")
    if not count:
        return np.zeros(shape)
    maturity = model.on_one_future(maturity, maturity, "local vol")
    bumps = np.broadcast_to(_gamma_bumps(model, maturity, *terms), shape)
    has_barriers = is_traced(terms[3:5]) or (terms[3] > 0).any() or (terms[4] < NO_UPPER).any()
    if has_barriers:
        monitoring = monitoring.on(model, None if is_traced(maturity) else maturity.max(), gaps)

    def prices(moved: Model, is_near: AnyArray = False) -> AnyArray:
        return _prices(moved, shape, monitoring, is_near, maturity, *terms)

    def for_gamma(moved: Model) -> AnyArray:
        return prices(
            moved, has_barriers and _is_near_a_barrier(model, monitoring, maturity, *terms[3:5])
        )

    return with_gamma(model, prices, bumps, for_gamma)


def _prices(
    model: Model,
    shape: tuple[int, ...],
    monitoring: Monitoring,
    is_near: AnyArray,
    maturity: AnyArray,
    *terms: AnyArray,
) -> AnyArray:
    def flat(array: AnyArray) -> AnyArray:
        return reshaped(broadcast_to(array, shape))

    strike, call, american, lower, upper, *rebates = map(flat, terms)
    european = model.query("price", strike, flat(maturity), call)
    payoffs = Payoff(strike, call, american, lower, upper, rebates[0], rebates[1], european)
    line, xp = Timeline.of(model), array_module(maturity)
    if xp is np:
        maturities, maturity_index = np.unique(flat(maturity), return_inverse=True)
    else:
        maturities, maturity_index = (
            maturity.ravel(),
            flat(np.arange(maturity.size).reshape(maturity.shape)),
        )
    has_time = line.variance_at(maturities) > 0
    # Those with no variance left get a stand-in, whose price is not used.
    maturities = xp.where(
        has_time, maturities, line.years[np.argmax(line.variances > 0)].clip(max=1)
    )
    has_barrier = (
        np.full(strike.shape, True) if is_traced(lower, upper) else (lower > 0) | (upper < NO_UPPER)
    )
    grids = has_barrier.astype(int) + (has_barrier & flat(np.asarray(is_near)))
    groups = {grid: np.flatnonzero(grids == grid) for grid in np.unique(grids).tolist()}
    spacings = PLAIN, FOR_BARRIERS, FOR_NEAR_GAMMA
    parts = [
        _on_lattices(
            model, line, payoffs, maturities, maturity_index, rows, monitoring, spacings[grid]
        )
        for grid, rows in groups.items()
    ]
    held = placed(parts, list(groups.values())), taken(has_time, maturity_index)
    now = line.has_watched(monitoring, flat(maturity)), model.discount(flat(maturity))
    return reshaped(_from_today(model.spot, *held, *now, *payoffs), shape)


def _checked_monitoring(monitoring: object, window: object) -> Monitoring:
    if is_traced(monitoring, window):
        raise InputError("monitoring and window set the steps, so they cannot be traced")
    span = None
    if window is not None:
        ends = as_floats("window", window)
        if ends.shape != (2,) or not 0 <= ends[0] < ends[1]:
            raise InputError(f"window is {window!r}: give its start and a later end, in years")
        span = float(ends[0]), float(ends[1])
    if monitoring is None or isinstance(monitoring, str):
        if monitoring not in (None, "continuous", "daily", "expiry") or (
            span and monitoring == "expiry"
        ):
            raise InputError(
                f"monitoring is {monitoring!r}: give times in years, 'continuous' or 'daily', or "
                "with no window 'expiry'"
            )
        return (
            AT_EXPIRY
            if monitoring == "expiry"
            else monitoring_of(None, monitoring == "daily", span)
        )
    times = np.atleast_1d(as_floats("monitoring", monitoring))
    if times.ndim > 1 or len(times) > MAX_MONITORING_DATES:
        raise InputError(f"monitoring must be one list of up to {MAX_MONITORING_DATES:,} times")
    require("monitoring", times, (times >= 0) & (times <= MAX_YEARS), "give years from today")
    return monitoring_of(times, window=span)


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
    rebate: Numbers = 0,
    rebate_at: Literal["hit", "expiry"] = "hit",
    monitoring: Numbers | Literal["continuous", "daily", "expiry"] | None = None,
    window: tuple[float, float] | None = None,
    gaps: bool = True,
) -> Array:
    """Price European, American or knock-out options by finite differences under Dupire's vol.

    The arguments broadcast, and it works under `jit`, `vmap` and `grad`. See docs/exotics.md.

    Args:
        surface: The surface whose `dupire_vol` is used. JAX can differentiate the price in it.
        strike: The strike, positive and in price units.
        maturity: The time to expiry, in years.
        call: True for a call and false for a put.
        american: Whether the option may be exercised at any time.
        lower: The lower barrier. The option is knocked out if the underlying is seen at or below
            this price. In an array, 0 stands for no barrier.
        upper: The upper barrier. The option is knocked out at or above this price. In an array,
            infinity stands for no barrier.
        rebate: The cash that the option pays if it is knocked out.
        rebate_at: Whether the rebate is paid at the `"hit"` or at `"expiry"`.
        monitoring: When the barriers of all the options are watched. Give times in years, `"daily"`
            for each close and the expiry, or `"expiry"` for the expiry alone. The default is
            `"continuous"`. It cannot be traced.
        window: The start and the end, in years, outside which the barriers are not watched. It
            cannot be traced.
        gaps: Whether an event while the market is closed jumps over a continuous barrier.

    Returns:
        The discounted prices, in the shape that the arguments broadcast to.
    """
    model = model_of(surface)
    strike, maturity, call = checked_for_vols(strike, maturity, call)
    early = jnp.asarray(american, bool) if is_traced(american) else as_flags("american", american)
    barriers = _checked_barrier("lower", lower, 0.0), _checked_barrier("upper", upper, NO_UPPER)
    cash = as_traceable_floats("rebate", rebate)
    if not is_traced(cash):
        require("rebate", cash, (cash >= 0) & (cash < np.inf), "it must be cash, and not negative")
    if rebate_at not in ("hit", "expiry"):
        raise InputError(f"rebate_at is {rebate_at!r}: it must be 'hit' or 'expiry'")
    watching = _checked_monitoring(monitoring, window)
    require_broadcast(
        rebate=cash,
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
    terms = strike, call, early, *barriers, cash, np.asarray(rebate_at == "hit")
    return as_result(local_vol_prices(model, maturity, *terms, monitoring=watching, gaps=gaps))
