"""`Model`: the record behind a `Surface`. It holds the knots, and solves them when first asked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray, Bools, Floats, array_module, is_traced, without_derivatives
from elvg_jax._errors import InputError
from elvg_jax.model._underlying import Underlying
from elvg_jax.model.equation._mesh import SPARE_CELLS, USUAL_CELLS, capacity_for, has_runs
from elvg_jax.model.surface._clock import Pace, Timetable, TradingClock, pace_of, time_at
from elvg_jax.model.surface._curves import (
    Carry,
    Dividends,
    SurfaceCurves,
    discount_at,
    forward_at,
    rolls_of,
)
from elvg_jax.model.surface._dates import Dates
from elvg_jax.model.surface._deltas import DeltaConventions
from elvg_jax.model.surface._parameters import (
    Knots,
    Parameters,
    knot_mask,
    local_variance_at,
    maturity_bucket,
    padded_knots,
    traced_rows,
    units_of,
)
from elvg_jax.model.surface._quantiles import quantile_of, still_quantile, with_derivatives
from elvg_jax.model.surface._queries import Quantity, Solved, query
from elvg_jax.model.surface._slices import Slices, solve_in_enough_room, solve_slices
from elvg_jax.model.surface._time_rules import at_the_money
from elvg_jax.runtime._blocks import count_below, padded_rows, pick
from elvg_jax.runtime._programs import on_host, program

# The capacity in cells when the knots are tracers, whose need cannot be counted.
_AMPLE_CELLS = 4096
ONLY_INTERPOLATED = (
    "Expiries on different futures do not bound each other. Between them, prices are an "
    "interpolation and no more."
)


def across_contracts(missing: str) -> InputError:
    return InputError(
        f"there is no {missing}: the expiries are on different futures, and no one process has "
        "all their prices. Read one future's options, with --underlying or --expiry"
    )


@program(points=3)
def _or_step_vol(knots: Knots, vol: Array, strike: Array, maturity: Array) -> Array:
    """Replace a Dupire vol of zero with σ / K.

    That is its limit as two maturities' prices meet, where rounding hides their gap.
    """
    return jnp.where(vol == 0, jnp.sqrt(local_variance_at(knots, strike, maturity)) / strike, vol)


@on_host(points=2)
def _in_years(pace: Pace, vol: AnyArray, maturity: AnyArray) -> AnyArray:
    return vol * pace.at(maturity)[1] ** 0.5


class Room(NamedTuple):
    """The capacity in cells for traced knots, as `solve_slices` takes it.

    Knots that need more cells give NaN.
    """

    capacity: int
    usual: int | None = None


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Model:
    """A pytree of the parameters, `shares` and `moments`. Its methods take checked arrays."""

    parameters: Parameters
    carry: Carry
    shares: Dividends | None = None  # the dividends, as shares of the forward
    dates: Dates | None = None
    clock: TradingClock | None = None
    contracts: tuple[str, ...] = ()  # the name of each maturity's future; empty unless on futures
    deltas: DeltaConventions | None = None  # the conventions, if the quotes were by delta
    inherited_room: Room | None = None
    presolved: Solved | None = None  # traced knots are otherwise solved at every query
    prepaced: Pace | None = None  # spares traced knots a new `Pace` at every query
    # Each maturity's lowest and highest quoted strike, if known. A pytree leaves them behind.
    quoted: tuple[tuple[float, float], ...] = ()
    underlying: Underlying | None = None  # a pytree leaves this behind too
    carried_moments: tuple[AnyArray, ...] = ()  # `moments`, once it has been through a pytree

    def tree_flatten(self) -> tuple[Any, tuple[Any, ...]]:
        """Split the model into its leaves and its static data.

        Dates that no trading clock needs are left behind, or each day's surface would compile a
        user's `jit` anew. A book of positions still needs the day, so `moments` goes along as a
        leaf.
        """
        conventions = self.dates if self.clock else None, self.clock, self.contracts, self.deltas
        return (*self.parameters, self.shares, self.moments), (self.carry, *conventions, self.room)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Sequence[AnyArray]) -> "Model":
        *parameters, shares, moments = leaves
        model = cls(Parameters(*parameters), static[0], shares, *static[1:])
        return replace(model, carried_moments=(moments,))

    @property
    def count(self) -> int:
        """The number of maturities."""
        return int(self.parameters.maturities.shape[-1])

    @property
    def counts(self) -> AnyArray:
        """The number of knots at each maturity."""
        return knot_mask(self.parameters).sum(axis=1)

    @property
    def rolls(self) -> Bools:
        """Whether each maturity is on a different futures contract from the one before."""
        return rolls_of(self.contracts, self.count)

    @property
    def units(self) -> AnyArray:
        return units_of(self.parameters.spot, self.parameters.forwards, self.carry)

    @property
    def timetable(self) -> Timetable | None:
        return self.clock.timetable if self.clock else None

    @property
    def spot(self) -> AnyArray:
        return self.parameters.spot

    @property
    def spot_with_dividends(self) -> AnyArray:
        """What a share is worth together with the dividends that it has paid as time passed."""
        return self.spot

    @property
    def maturities(self) -> AnyArray:
        return self.parameters.maturities

    @cached_property
    def moments(self) -> AnyArray:
        """The day numbers of the quotes and of each expiry, or all zero if there is no date."""
        if self.carried_moments:
            return self.carried_moments[0]
        return self.dates.moments(self.maturities) if self.dates else np.zeros(self.count + 1)

    @property
    def today(self) -> AnyArray:
        """The time at which paths start, in years. It moves for theta."""
        return 0.0

    @property
    def start(self) -> float:
        """`today` as a number. A traced one is zero, and is there only for its derivative."""
        return 0.0 if is_traced(self.today) else float(self.today)

    @property
    def time_spent(self) -> AnyArray:
        """`today`, measured on the trading clock of `time`."""
        return 0.0

    @property
    def unmoved(self) -> "Model":
        """The model before any move of the market."""
        return self

    @property
    def ex_dates(self) -> AnyArray:
        if self.shares is None:
            return np.zeros(0)
        return array_module(self.shares.time).asarray(self.shares.time)

    @property
    def gaps(self) -> Floats:
        """The start and end of each event during which the underlying does not trade, [gap, 2]."""
        return self.clock.gaps if self.clock else np.zeros((0, 2))

    @property
    def _rows(self) -> int:
        """The number of rows that the maturities are padded to."""
        return (traced_rows if is_traced(self.parameters) else maturity_bucket)(self.count)

    def curves(self, rows: int | None = None) -> SurfaceCurves:
        if self.presolved is not None:
            return self.presolved.curves
        (spot, *curves), rows = self.parameters[:4], rows or self._rows
        maturities, forwards, discounts = (padded_rows(curve, rows) for curve in curves)
        shares, are_futures = self.shares and self.shares.padded(), np.bool_(bool(self.contracts))
        return SurfaceCurves(spot, maturities, forwards, discounts, shares, are_futures)

    def knots(self, rows: int | None = None) -> Knots:
        if np.ndim(self.parameters.spot):
            raise InputError("this holds several surfaces: query them under jax.vmap")
        return padded_knots(self.parameters, self.units, self.rolls, rows or self._rows)

    def dividends(self) -> Dividends:
        """Return the dividends still to come, in cash and with times counted from today."""
        return self.curves().dividends()

    def forward(self, maturity: AnyArray) -> AnyArray:
        return forward_at(self.curves(), maturity)

    def discount(self, maturity: AnyArray) -> AnyArray:
        return discount_at(self.curves(), maturity)

    def local_variance(self, strike: AnyArray, maturity: AnyArray) -> AnyArray:
        return local_variance_at(self.knots(), strike, maturity)

    def query(
        self, quantity: Quantity, strike: AnyArray, maturity: AnyArray, call: AnyArray = np.True_
    ) -> Array:
        """Evaluate a quantity at these points. Dupire's vol is here per unit of `time`."""
        point, clock = (strike, maturity, call), self.time if self.timetable else None
        return query(quantity, self.solution(), self.maturities, point, clock)

    def quantile(self, probability: AnyArray, maturity: AnyArray) -> AnyArray:
        if not is_traced(self.solution(), self.spot, self.today, probability, maturity):
            return quantile_of(self.query, self.forward(maturity), probability, maturity)
        root = still_quantile(self.unmoved.solution(), probability, maturity, self.time(maturity))
        return with_derivatives(self.query, *root, probability, maturity)

    def price_and_slope(
        self, strike: Floats, maturity: Floats, call: Bools
    ) -> tuple[Floats, Floats]:
        """Return the prices and their derivatives in the strike, as NumPy arrays."""
        price, pull_back = jax.vjp(
            lambda strikes: self.query("price", strikes, maturity, call), strike
        )
        return np.asarray(price), np.asarray(pull_back(np.ones(len(strike)))[0])

    def is_across_contracts(self, maturity: AnyArray) -> AnyArray:
        """Whether a maturity is between the expiries of two futures, or after those of several."""
        rolls = self.rolls
        return pick(np.append(rolls, rolls.any()), count_below(self.maturities, maturity))

    def is_interpolated(self, maturity: Floats) -> Bools:
        """Whether no single future is the underlying at this maturity."""
        return np.asarray(self.is_across_contracts(maturity)) & ~np.isin(maturity, self.maturities)

    def on_one_future(self, values: AnyArray, maturity: AnyArray, needing: str) -> AnyArray:
        """Pass `values` through if one future is the underlying all the way to the maturity.

        Otherwise raise an error that names `needing`, or give NaN if the maturity is traced.
        """
        if not self.rolls.any():
            return values
        if is_traced(across := self.is_across_contracts(maturity)):
            return values + jnp.where(across, jnp.nan, 0.0)
        if across.any():
            raise across_contracts(f"{needing} at {np.asarray(maturity)[across].min():.4g} years")
        return values

    def dupire_vol_in_time(self, strike: AnyArray, maturity: AnyArray) -> AnyArray:
        strike = self.on_one_future(strike, maturity, "Dupire's vol or path")
        vol = self.query("dupire_vol", strike, maturity)
        if not is_traced(vol) and np.asarray(vol).all():
            return vol
        return _or_step_vol(self.knots(), vol, strike, maturity)

    def dupire_vol(self, strike: AnyArray, maturity: AnyArray) -> AnyArray:
        vol = self.dupire_vol_in_time(strike, maturity)
        return _in_years(self.pace(), vol, maturity) if self.timetable else vol

    def time(self, maturity: AnyArray) -> AnyArray:
        """Return the maturity at which a surface with no trading clock has the same prices."""
        return time_at(self.pace(), maturity) if self.timetable else maturity

    def pace(self) -> Pace:
        """Return the trading clock as it runs on this surface. The model must have a clock."""
        if self.prepaced is not None:
            return self.prepaced
        return self.pace_on(self.solution()) if is_traced(self.parameters) else self._pace

    def pace_on(self, solved: Solved) -> Pace:
        assert self.timetable is not None
        return pace_of(self.timetable, solved.curves.maturities, at_the_money(solved.slices))

    @cached_property
    def held_clock(self) -> TradingClock | None:
        """The clock, with the weights and moves that it has on these concrete knots."""
        if not (self.clock and self.clock.follows):
            return self.clock
        if not self.clock.has_estimates:  # so that nothing is compiled to find them
            return replace(self.clock, follows=False)
        maturities, variances, _ = self._pace.variance
        return self.clock.held_at(maturities[1:], variances[1:], self.knots().rolls)

    def deviations_at(self, maturity: Floats) -> Floats:
        """Return one standard deviation of the log price: vol × √maturity at the forward."""
        vol = self.query("implied_vol", self.forward(maturity), maturity)
        return np.asarray(vol) * np.sqrt(maturity)

    def strikes_at(self, maturities: Floats, deviations: Floats) -> Floats:
        """Return the strikes so many standard deviations from each forward, [maturity, point]."""
        scale = self.deviations_at(maturities)[:, None]
        return np.asarray(self.forward(maturities))[:, None] * np.exp(scale * deviations)

    def knot_places(self) -> tuple[Bools, Floats, Floats]:
        """Return which entries of the padded rows are knots, and their maturities and strikes."""
        real, strikes = knot_mask(self.parameters), np.asarray(self.parameters.strikes)
        return real, np.repeat(np.asarray(self.maturities), real.sum(axis=1)), strikes[real]

    def quoted_strikes(self) -> Floats:
        """Return each maturity's lowest and highest quoted strike, [maturity, 2].

        Where the quotes are not known, the outermost knots stand for them.
        """
        if self.quoted:
            return np.array(self.quoted)
        return np.asarray(self.parameters.strikes)[:, [0, -1]]

    def quoted_log_moneyness(self, maturity: Floats) -> Floats:
        """Return log(`quoted_strikes` / forward), interpolated to any maturities, [2, maturity]."""
        ends = np.log(self.quoted_strikes() / np.asarray(self.parameters.forwards)[:, None])
        known = np.asarray(self.maturities)
        return np.array([np.interp(maturity**0.5, known**0.5, end) for end in ends.T])

    def capacity_for(self, cells: float) -> int:
        return capacity_for(cells, maturity_bucket(self.count))

    @property
    def cells(self) -> int:
        """The number of cells that the knots need. The knots must be concrete."""
        return int(self._slices.cells)

    @property
    def room(self) -> Room:
        """The capacity that a traced copy gets, with some cells to spare for bumps."""
        if self.inherited_room is not None:
            return self.inherited_room
        if is_traced(self.parameters):
            return self.ample_room(USUAL_CELLS)
        return Room(self.capacity_for(SPARE_CELLS * self.cells))

    def ample_room(self, usual: int) -> Room:
        """Return a generous capacity, for knots of which nothing is known."""
        capacity = self.capacity_for(max(_AMPLE_CELLS, 4 * usual))
        # Runs need a capacity above the usual one, however few cells they use.
        least = USUAL_CELLS + has_runs(capacity, maturity_bucket(self.count))
        return Room(capacity, self.capacity_for(max(usual, least)))

    def solved_in_fixed_room(self) -> Solved:
        """Solve the knots in a capacity that is fixed beforehand, so that it can be traced."""
        knots, room = self.knots(), self.room
        if room.usual and not is_traced(still := without_derivatives(knots)):
            # Under `grad` or `jvp` alone the knots have values, whose cells can be counted.
            room = Room(self.capacity_for(int(solve_in_enough_room(still).cells)))
        return Solved(self.curves(), solve_slices(knots, **room._asdict()))

    def solution(self) -> Solved:
        """Return the solved surface. Concrete knots are solved once, or raise `InputError`."""
        if self.presolved is not None:
            return self.presolved
        if is_traced(self.parameters):
            return self.solved_in_fixed_room()
        return self._solved

    def with_conventions(self) -> "Model":
        """Return the model itself, for a use that needs its carry, dates and clock in Python."""
        return self

    def checked(self) -> Self:
        if not is_traced(self.parameters):
            self.solution()
        return self

    def with_parameters(
        self, parameters: Parameters, slices: Slices | None = None, room: Room | None = None
    ) -> Self:
        """Return a copy with other parameters. If those are traced, they are solved once, here."""
        model = replace(self, parameters=parameters, presolved=None, prepaced=None)
        if not is_traced(parameters):
            return replace(model, inherited_room=None)
        model = replace(model, inherited_room=room or self.room)
        solved = (
            Solved(model.curves(len(slices.maturities)), slices) if slices else model.solution()
        )
        pace = model.pace_on(solved) if self.timetable else None
        return replace(model, presolved=solved, prepaced=pace)

    @cached_property
    def _pace(self) -> Pace:
        return self.pace_on(self.solution())

    @cached_property
    def _slices(self) -> Slices:
        """The slices of concrete knots only, since a cached tracer would outlive its trace."""
        return solve_in_enough_room(self.knots())

    @cached_property
    def _solved(self) -> Solved:
        if self.cells >= self._slices.edges.shape[1]:
            raise InputError(
                f"these variances need more than the limit of {self.capacity_for(self.cells)} "
                "cells: they are tiny for their steps and range of strikes (σ² is in price units: "
                "vol² × strike²)"
            )
        if not self._slices.accurate:
            raise InputError(
                "these knots cannot be solved to full accuracy: check that the variances "
                "are positive, finite and in price units (vol² × strike²)"
            )
        return Solved(self.curves(len(self._slices.maturities)), self._slices)
