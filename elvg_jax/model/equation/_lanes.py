"""The step of `_step.py` for many scenarios at once, each in one lane of the processor's vectors.

A single step runs its series on a vector of cells, but its sweeps on one number at a time. Here
everything is a vector of scenarios, so the series and the sweep take each cell together. Each lane
has cells of its own, and no lane reads another.

On a cell p = a even + b odd + particular, where a and b are its value and slope at the centre. The
sweep to the right finds ρ and γ of p = ρ p' + γ at each edge, which gives a in terms of b. The
sweep back finds b. Prices are not scaled by a depth, so the caller must check that none underflows.

Arrays are [cell, lane]. One table has all maturities' coefficients: [maturity, cell, term, lane].
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from elvg_jax.model.equation._coefficients import Drift
from elvg_jax.model.equation._series import (
    TERMS,
    Cells,
    Change,
    Ends,
    derivatives_of,
    end_sums,
    ends_from,
    expand,
    recurrence_of,
    tangent_series,
    taylor,
    truncation,
)
from elvg_jax.runtime._blocks import columns, row, row_of, side_by_side, with_row

# These leave the Jacobian good to about 1e-4, so that Newton's method takes no more steps.
_TANGENT_TERMS = 10


class LaneSource(NamedTuple):
    """The previous maturity's prices."""

    table: Array
    maturity: Array  # the previous maturity's row in the table

    def on(self, cell: Array | int, terms: int = TERMS) -> Array:
        """Return one cell's coefficients, [term, lane]."""
        place, shape = (self.maturity, cell, 0, 0), (1, 1, terms, self.table.shape[3])
        return lax.dynamic_slice(self.table, place, shape, allow_negative_indices=False)[0, 0]


def with_series(table: Array, maturity: Array, cell: Array | int, terms: Array) -> Array:
    place = maturity, cell, 0, 0
    return lax.dynamic_update_slice(table, terms[None, None], place, allow_negative_indices=False)


class LaneEquation(NamedTuple):
    """One maturity's equation, on its first `used` cells."""

    cells: Cells
    first_call: Array  # whether the cell starts at x = 1, where puts turn to calls
    drift: Drift
    source: LaneSource
    pinned: Array  # whether the price at the cell's right edge is given
    pins: Array
    used: Array


class Sweeps(NamedTuple):
    """What the sweeps leave on each cell, [cell, lane, number].

    XLA would repeat a series for each of its readers, were it not stored first. One set of arrays
    serves every step, since filling new ones with zeros would take a third of the time.
    """

    free: Array  # the `Ends` of the odd solution and of the even one
    particular: Array
    rightwards: Array  # see `_LaneSweep`
    leftwards: Array  # see `Slopes`

    @classmethod
    def blank(cls, capacity: int, lanes: int) -> "Sweeps":
        return cls(*(jnp.zeros((capacity, lanes, count)) for count in (8, 4, 8, 8)))


class _LaneSweep(NamedTuple):
    rho: Array  # at the right edge, on arrival
    gamma: Array
    left_rho: Array
    per_gamma: Array  # the derivative of a in the γ that enters
    value: Array  # a, were b zero
    per_slope: Array  # the derivative of a in b
    gain: Array  # the derivative of b in p' at the right edge
    passed_back: Array  # the derivative of p' at the left edge in p' at the right one


class Slopes(NamedTuple):
    """The slope at a cell's left edge and its derivatives, in a step with pinned prices.

    The derivatives are in the fit's unknown θ at the pins to the left and right of the cell, and
    count the cells from here to the next pin. So where the edge is itself a pin, they are complete.
    """

    slope: Array
    mismatch: Array  # of the slopes at the cell's right edge: that leaving less that arriving
    by_left: Array  # the derivatives of `slope`
    by_right: Array
    by_gamma: Array  # its derivative in the γ that enters the cell
    next_by_left: Array  # the same three derivatives, of the slope that arrives at the next pin
    next_by_right: Array
    next_by_gamma: Array


class Prices(NamedTuple):
    """A solved maturity."""

    table: Array  # which now has its coefficients
    edge_values: Array  # at each cell's right edge
    truncation: Array  # [lane]
    least: Array  # the lowest price at any centre


def _stored(table: Array, cell: Array, numbers: Sequence[Array]) -> tuple[Array, Array]:
    """Return the table with these numbers in the cell's row, and that row."""
    table = with_row(table, cell, side_by_side(numbers))
    return table, row(table, cell)


def _ends(terms: Sequence[Array], value: float, slope: float, cells: Cells) -> Ends:
    return ends_from(end_sums(terms), value, slope, cells.half_width)


def _forcing(cells: Cells, source: Array) -> list[Array]:
    forcing: list[Array] = derivatives_of(source, cells.half_width**2 * (1 / cells.v0))
    return forcing


def _in_order(ends: Sequence[Array]) -> list[Array]:
    """Put the slopes on the outside, or back again. A loop is fully vectorised only if it reads
    both the first number of a row and the last.
    """
    return [ends[1], ends[0], *ends[2:]]


def _solutions(sweeps: Sweeps, cell: Array) -> list[Ends]:
    """Return the ends of a cell's even, odd and particular solutions."""
    numbers = columns(row(sweeps.free, cell)) + columns(row(sweeps.particular, cell))
    return [Ends(*_in_order(numbers[first : first + 4])) for first in (4, 0, 8)]


def swept_right(equation: LaneEquation, sweeps: Sweeps) -> tuple[Sweeps, Array, Array]:
    """Sweep to the right. Return the filled `Sweeps`, and ρ and γ at the last edge."""

    def advance(cell: Array, state: tuple[Sweeps, Array, Array]) -> tuple[Sweeps, Array, Array]:
        (sweeps, rho, gamma), cells = state, row_of(equation.cells, cell)
        rule, zero = recurrence_of(cells, equation.drift), jnp.zeros_like(rho)
        even = _ends(expand(rule, zero + 1, zero), 1.0, 0.0, cells)
        odd = _ends(expand(rule, zero, cells.half_width), 0.0, 1.0, cells)
        forcing = _forcing(cells, equation.source.on(cell))
        forced = _ends(expand(rule, zero, zero, forcing), 0.0, 0.0, cells)
        # Taking parity's jumps off the particular solution makes its left end the put's.
        jump = row(equation.first_call, cell)
        puts = forced.left - jump * (equation.drift.forward - 1), forced.left_slope + jump
        sweeps = sweeps._replace(
            free=_stored(sweeps.free, cell, _in_order(odd) + _in_order(even))[0],
            particular=_stored(sweeps.particular, cell, _in_order([*puts, *forced[2:]]))[0],
        )

        even, odd, forced = _solutions(sweeps, cell)
        per_gamma = 1 / (even.left - rho * even.left_slope)
        value = (gamma + rho * forced.left_slope - forced.left) * per_gamma
        per_slope = (rho * odd.left_slope - odd.left) * per_gamma
        gain = 1 / (per_slope * even.right_slope + odd.right_slope)
        slope_offset = value * even.right_slope + forced.right_slope
        right_rho = (per_slope * even.right + odd.right) * gain
        gamma = value * even.right + forced.right - right_rho * slope_offset
        passed_back = (per_slope * even.left_slope + odd.left_slope) * gain
        swept = _LaneSweep(right_rho, gamma, rho, per_gamma, value, per_slope, gain, passed_back)
        table, stored = _stored(sweeps.rightwards, cell, swept)
        pinned, pin = row_of((equation.pinned, equation.pins), cell)
        leaving = jnp.where(pinned, 0.0, stored[:, 0]), jnp.where(pinned, pin, stored[:, 1])
        return sweeps._replace(rightwards=table), *leaving

    zero = jnp.zeros(equation.pins.shape[1])
    found: tuple[Sweeps, Array, Array] = lax.fori_loop(
        0, equation.used, advance, (sweeps, zero, zero)
    )
    return found


def _joined(sweeps: Sweeps, cell: Array, arriving: Array) -> tuple[Array, Array, Array]:
    """Return a, b and the slope at the left edge, from the slope that arrives at the right one."""
    swept = _LaneSweep(*columns(row(sweeps.rightwards, cell)))
    even, odd, forced = _solutions(sweeps, cell)
    slope = (arriving - swept.value * even.right_slope - forced.right_slope) * swept.gain
    value = swept.value + swept.per_slope * slope
    return value, slope, value * even.left_slope + slope * odd.left_slope + forced.left_slope


def with_slopes(equation: LaneEquation, changes: Sequence[Change], sweeps: Sweeps) -> Sweeps:
    """Sweep back from a pin at the last edge, and fill in the `Slopes`.

    A tangent needs the prices, which are known only on the way back. So in place of two more
    sweeps, this one carries the slopes' derivatives in γ, and adds up what each cell does to γ.
    """

    def retreat(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        cell, later = equation.used - 1 - count, Slopes(*columns(state[1]))
        cells, pinned, pin, cell_changes = row_of(
            (equation.cells, equation.pinned, equation.pins, changes), cell
        )
        swept = _LaneSweep(*columns(row(sweeps.rightwards, cell)))
        even = _solutions(sweeps, cell)[0]
        stiffness = 1 / swept.rho
        arriving = jnp.where(pinned, (pin - swept.gamma) * stiffness, later.slope)
        value, slope, left_slope = _joined(sweeps, cell, arriving)
        rule = recurrence_of(cells, equation.drift)
        forcing = _forcing(cells, equation.source.on(cell, _TANGENT_TERMS - 2))
        terms = expand(rule, value, slope * cells.half_width, forcing)

        by_gamma, next_by_gamma = (
            jnp.where(pinned, -stiffness, carried)
            for carried in (later.by_gamma, later.next_by_gamma)
        )

        def effects(forced: Ends, entering: float, *sums: Array | float) -> tuple[Array, Array]:
            """Return the effects on the slope here and at the next pin, with later cells'."""
            value = (entering + swept.left_rho * forced.left_slope - forced.left) * swept.per_gamma
            slope_offset = value * even.right_slope + forced.right_slope
            gamma = value * even.right + forced.right - swept.rho * slope_offset
            here, at_pin = (jnp.where(pinned, 0.0, total) for total in sums)
            here = swept.passed_back * (here + by_gamma * gamma - slope_offset)
            here += value * even.left_slope + forced.left_slope
            return here, at_pin + next_by_gamma * gamma

        left, right = (
            _ends(tangent_series(rule, terms, change), 0, 0, cells) for change in cell_changes
        )
        here, at_pin = zip(
            effects(left, 0.0, later.by_left, later.next_by_left),
            effects(right, 0.0, later.by_right, later.next_by_right),
            effects(Ends(*[jnp.zeros_like(value)] * 4), 1.0, 0.0, 0.0),
            strict=True,
        )
        return _stored(state[0], cell, Slopes(left_slope, later.slope - arriving, *here, *at_pin))

    start = sweeps.leftwards, jnp.zeros_like(sweeps.leftwards[0])
    return sweeps._replace(leftwards=lax.fori_loop(0, equation.used, retreat, start)[0])


def swept_left(equation: LaneEquation, sweeps: Sweeps, far_slope: Array, maturity: Array) -> Prices:
    """Sweep back for a step without pins, and write its coefficients in the table's row."""

    def retreat(count: Array, state: tuple[Array, Prices]) -> tuple[Array, Prices]:
        cell, (arriving, prices) = equation.used - 1 - count, state
        value, slope, left_slope = _joined(sweeps, cell, arriving)
        cells = row_of(equation.cells, cell)
        source = equation.source._replace(table=prices.table).on(cell)
        terms = taylor(cells, equation.drift, value, slope, source, cells.half_width**2)
        rho, gamma, *_ = columns(row(sweeps.rightwards, cell))
        return left_slope, Prices(
            with_series(prices.table, maturity, cell, terms),
            with_row(prices.edge_values, cell, rho * arriving + gamma),
            jnp.maximum(prices.truncation, truncation(*terms[1:3], *terms[-2:])),
            jnp.minimum(prices.least, terms[0]),
        )

    zero = jnp.zeros_like(far_slope)
    start = Prices(equation.source.table, jnp.zeros_like(equation.pins), zero, zero + jnp.inf)
    prices: Prices = lax.fori_loop(0, equation.used, retreat, (far_slope, start))[1]
    return prices
