"""The grids of finite differences in time and in the spot, and the surface's prices on them.

Reading the surface costs more than the steps. So options whose variance lies under the same power
of two, their horizon, share their nodes and the rows of prices on them. Steps interpolate between
the rows. A barrier is more delicate: its steps end on shared rows wherever they can, and its last
row is its own. No price depends on which other options are asked for.
"""

from typing import NamedTuple

import numpy as np
from jax import lax

from elvg_jax._arrays import AnyArray, Floats, Ints, array_module, is_traced
from elvg_jax._limits import MAX_QUERY_YEARS
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._finite_differences import FIRST_OF_PAIR, PriceTable
from elvg_jax.pricing.exotics._monitoring import ALWAYS, SAME_TIME, Monitoring
from elvg_jax.runtime._blocks import bucket
from elvg_jax.runtime._gather import reshaped, taken
from elvg_jax.runtime._programs import on_host, scaled
from elvg_jax.special._host_black import rough_deviation


class Spacing(NamedTuple):
    """The sizes of a grid in the spot and in time.

    Lengths are in standard deviations of the log price at the horizon, or at half of the horizon
    for barrier options.
    """

    side: int  # nodes either side of the spot
    core: float  # within this they are even, and beyond it their spacing grows with the distance
    reach: float
    first: float  # the deviation on the first row
    pairs: int  # the number of pairs of steps
    grading: float  # above one it shortens the first steps, on which a near barrier's Greeks rest
    batch: int  # options that are stepped together
    alone: int  # up to this many options a table are stepped one by one


PLAIN = Spacing(side=64, core=0.8, reach=8, first=0.05, pairs=32, grading=1, batch=16, alone=1)
FOR_BARRIERS = Spacing(
    side=192, core=0.18, reach=36, first=0.057, pairs=32, grading=1.8, batch=8, alone=8
)
# The steps' local variances have errors that move with the spot. Next to a barrier that is much of
# the gamma, which is otherwise small there.
FOR_NEAR_GAMMA = FOR_BARRIERS._replace(first=0.12, pairs=128)
_MOST_LOG_MONEYNESS, _LEAST_DEVIATION = 30.0, 1e-7
_SHARED_ROWS, _ROWS_A_PAIR = 40, 3  # the latter are those that barriers choose among
_JUST_BEFORE = 1 - 1e-9
# Pairs of steps before each date of a barrier: the fewest, the most, and in all if between those.
_PAIRS_A_DATE, _PAIRS_FOR_DATES = (2, 8), 128
_ROWS_FOR_DATES = 16
_SOONEST_ROW = 1 / 16  # of the usual first row's variance; the nodes could not resolve less


class Timeline(NamedTuple):
    """A rough measure of the variance from today on, which no bump of the market moves."""

    years: Floats
    variances: Floats

    @classmethod
    def of(cls, model: Model) -> "Timeline":
        today, last = model.start, 4 * MAX_QUERY_YEARS
        known = model.clock.rough_time(last) if model.clock else np.tile([0.0, last], (2, 1))
        years = np.append(today, known[0][known[0] > today])
        variances = np.interp(years, *known)
        return cls(years, variances - variances[0])

    def variance_at(self, years: AnyArray) -> AnyArray:
        return array_module(years).interp(years, self.years, self.variances)

    def between(self, first: AnyArray, last: AnyArray, shares: AnyArray) -> AnyArray:
        """Return the years, [entry, share], that lie those shares of the way between variances.

        The way is measured in the root of the variance.
        """
        return self.years_at(
            (first[:, None] ** 0.5 * (1 - shares) + last[:, None] ** 0.5 * shares) ** 2
        )

    def has_watched(self, monitoring: Monitoring, maturity: AnyArray) -> AnyArray:
        """Return whether the barrier is watched now, or was watched while time passed.

        If so, the current spot decides whether it has been hit.
        """
        starts = [*monitoring.dates, *(start for start, _ in monitoring.spans), np.inf]
        has_started = min(starts) <= array_module(maturity).minimum(maturity, self.years[0])
        return has_started | (monitoring.at_expiry & (maturity <= self.years[0]))

    def years_at(self, variances: AnyArray) -> AnyArray:
        return array_module(variances).interp(variances, self.variances, self.years)


def _pair_shares(spacing: Spacing) -> Floats:
    """Return where each pair of steps starts, [1, pair + 1], as a share of the root variance.

    The steps are short near today and near expiry.
    """
    return np.sin(np.pi / 2 * np.linspace(0, 1, spacing.pairs + 1) ** spacing.grading)[None]


def _barrier_rows(
    line: Timeline, spacing: Spacing, first: AnyArray, horizon: AnyArray, maturity: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Return, for each maturity, where its pairs of steps start and the rows that it reads."""
    xp, grading, end = array_module(horizon, maturity), spacing.grading, maturity[:, None]
    extent = (line.variance_at(maturity) ** 0.5 - first**0.5) / (horizon**0.5 - first**0.5)
    shares, count = _pair_shares(spacing), _ROWS_A_PAIR * spacing.pairs
    places = count * (_still(extent)[0][:, None] * shares) ** (1 / grading)
    rows = line.between(first, horizon, (xp.round(places[:, :-1]) / count) ** grading)
    rows = xp.minimum(rows, end)
    # Near expiry the steps are shorter than the gaps between rows, and keep their own places.
    unrounded = line.between(first, line.variance_at(maturity), shares[:, :-1])
    return xp.where(xp.diff(places) >= 1, rows, unrounded), xp.concatenate([rows, end], axis=1)


def _step_ends(
    model: Model, line: Timeline, even: AnyArray, maturity: AnyArray, dates: Floats | None = None
) -> AnyArray:
    """Return the years at which steps end, [option, step + 1], from where the pairs start.

    More pairs end at the `dates`, and one pair spans the drop on each ex-date.
    """
    xp = array_module(even, maturity, ex_dates := model.ex_dates)
    if not is_traced(maturity, ex_dates):
        ex_dates = ex_dates[ex_dates <= maturity.max()]
    marks = xp.outer(*_still(ex_dates), np.array([_JUST_BEFORE, 1])).ravel()
    if len(marks):
        marks = xp.pad(marks, (0, bucket(len(marks), 8) - len(marks)), constant_values=np.inf)
    if dates is not None:
        spare = bucket(len(dates), 64, growth=4) - len(dates)
        marks = xp.append(marks, np.pad(dates, (0, spare), constant_values=np.inf))
    end = maturity[:, None]
    cuts = xp.where(marks[None] < end, xp.maximum(marks[None], even[:, :1]), end)
    ends = xp.sort(xp.concatenate([xp.minimum(even, end), cuts, end], axis=1), axis=1)
    # A pair is split by variance, or by the calendar where it has none.
    variances = line.variance_at(ends)
    inner, wanted = (
        values[:, :-1] + FIRST_OF_PAIR * xp.diff(values) for values in (ends, variances)
    )
    inner = xp.where(xp.diff(variances) > 0, xp.interp(wanted, line.variances, line.years), inner)
    pairs = xp.stack([ends[:, :-1], xp.clip(inner, ends[:, :-1], ends[:, 1:])], axis=2)
    return xp.concatenate([pairs.reshape(len(maturity), -1), end], axis=1)


def _shared_rows(model: Model, line: Timeline, horizon: AnyArray) -> AnyArray:
    """Return the years of the tables' rows, [table, row].

    The local vol jumps at the surface's maturities, so nearby rows move onto those.
    """
    rows = line.between(PLAIN.first**2 * horizon, horizon, np.linspace(0, 1, _SHARED_ROWS)[None])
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


def _horizon(variance: AnyArray) -> AnyArray:
    return 2 ** array_module(variance).ceil(array_module(variance).log2(variance) - 1e-12)


def plain_grid(
    model: Model, line: Timeline, maturities: AnyArray
) -> tuple[AnyArray, AnyArray, Ints]:
    """Return the tables' rows, and each maturity's step ends and table, where no barrier is set."""
    variance, table_of = line.variance_at(maturities), np.arange(len(maturities))
    horizon = _horizon(variance)
    starts = line.between(PLAIN.first**2 * horizon, variance, _pair_shares(PLAIN)[:, :-1])
    if not is_traced(maturities):
        horizon, table_of = np.unique(horizon, return_inverse=True)
    return _shared_rows(model, line, horizon), _step_ends(model, line, starts, maturities), table_of


def _graded_before(line: Timeline, monitoring: Monitoring) -> Floats:
    """Return the times to come at which the value jumps, and times that crowd towards each."""
    ends = monitoring.boundaries[monitoring.boundaries > line.years[0]]
    pairs = np.clip(_PAIRS_FOR_DATES // max(len(ends), 1), *_PAIRS_A_DATE)
    pairs = _PAIRS_A_DATE[0] if monitoring.daily else pairs
    variances = line.variance_at(np.append(line.years[0], ends))
    inner = variances[1:, None] - np.diff(variances)[:, None] * (np.arange(1, pairs) / pairs) ** 1.5
    return np.union1d(ends, line.years_at(inner))


def barrier_grid(
    model: Model,
    line: Timeline,
    maturities: AnyArray,
    monitoring: Monitoring,
    spacing: Spacing = FOR_BARRIERS,
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return, for each maturity, the years that scale its nodes, its rows and its step ends."""
    xp, horizon = array_module(maturities), _horizon(variance := line.variance_at(maturities))
    first, scale = spacing.first**2 * horizon / 2, line.years_at(horizon[:, None] / 2)
    if monitoring == ALWAYS:
        starts, rows = _barrier_rows(line, spacing, first, horizon, maturities)
        return scale, rows, _step_ends(model, line, starts, maturities)
    if to_come := [date for date in monitoring.dates if date > line.years[0]]:
        first = xp.clip(line.variance_at(np.float64(to_come[0])), _SOONEST_ROW * first, first)
    starts, rows = _barrier_rows(line, spacing, first, horizon, maturities)
    marks = _graded_before(line, monitoring)
    # Few dates get rows of their own. Many lie between rows that are even in time.
    if len(more := monitoring.boundaries) > _ROWS_FOR_DATES or monitoring.daily:
        shares = np.linspace(0, 1, _ROWS_FOR_DATES + 2)[None, 1:-1] ** 0.5
        more = line.between(first, variance, shares)
    else:
        more = np.pad(more, (0, _ROWS_FOR_DATES - len(more)), constant_values=np.inf)[None]
    rows = xp.sort(xp.concatenate([rows, xp.clip(more, rows[:, :1], rows[:, -1:])], axis=1), axis=1)
    marks = marks if is_traced(maturities) else marks[marks < maturities.max()]
    return scale, rows, _step_ends(model, line, starts, maturities, marks)


def dates_passed(dates: Floats, times: AnyArray) -> AnyArray:
    """Count the dates that are at or before each of the times."""
    return array_module(times).searchsorted(dates, times * SAME_TIME, side="right")


def watching_at(
    line: Timeline, monitoring: Monitoring, ends: AnyArray, maturities: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Return the `is_watched` and `is_observed` of `StepEnds`, each [option, step + 1]."""
    xp = array_module(ends)
    times = xp.concatenate([0 * ends[:, :1] + line.years[0], ends], axis=1)
    # Before the first row, the watch counts if it holds for most of the variance.
    middle = line.years_at(line.variance_at(ends[:, :1]) / 2)
    middles = xp.concatenate([middle, (ends[:, :-1] + ends[:, 1:]) / 2], axis=1)
    starts, stops = np.array([(-1.0, -1.0), *monitoring.spans]).T
    is_watched = middles <= xp.asarray(stops)[dates_passed(starts, middles) - 1] * SAME_TIME
    passed = dates_passed(np.array([-1.0, *monitoring.dates]), times)
    # An expiry that is also a date is observed once.
    is_last = monitoring.at_expiry & (times * SAME_TIME >= maturities[:, None])
    return is_watched, xp.diff(passed + is_last, axis=1) > 0


@on_host(points=6)
def _node(
    spot: AnyArray,
    price: AnyArray,
    unit: AnyArray,
    core: AnyArray,
    reach: AnyArray,
    place: AnyArray,
) -> AnyArray:
    """Return the node at `place`, which runs from -1 to 1.

    The deviation is rounded, so that a bump of the market leaves the nodes' spacing alone.
    """
    xp = array_module(spot, price, unit)
    deviation = 2 ** (xp.round(4 * xp.log2(rough_deviation(price / unit) + _LEAST_DEVIATION)) / 4)
    reach = xp.minimum(reach + deviation / 2, _MOST_LOG_MONEYNESS / deviation)
    return spot * xp.exp(deviation * core * xp.sinh(place * xp.arcsinh(reach / core)))


def _still(*arrays: AnyArray) -> list[AnyArray]:
    return [lax.stop_gradient(array) if is_traced(array) else array for array in arrays]


def tables_of(
    model: Model, scale: AnyArray, rows: AnyArray, wanted: Ints, spacing: Spacing = FOR_BARRIERS
) -> PriceTable:
    """Build the `wanted` tables. Their nodes follow the deviation at `scale` years, [table, 1].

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
