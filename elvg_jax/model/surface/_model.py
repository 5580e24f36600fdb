"""`Model`: the record behind a `Surface`. It holds the knots, and solves them when first asked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray, Bools, Floats, is_traced
from elvg_jax._errors import InputError
from elvg_jax.model.equation._mesh import SPARE_CELLS, capacity_for
from elvg_jax.model.surface._clock import Pace, TradingClock, pace_of, time_at
from elvg_jax.model.surface._curves import (
    Carry,
    Dividends,
    Drop,
    SurfaceCurves,
    discount_at,
    forward_at,
    rolls_of,
    shares_of,
)
from elvg_jax.model.surface._dates import Dates
from elvg_jax.model.surface._deltas import DeltaConventions
from elvg_jax.model.surface._parameters import (
    Knots,
    Parameters,
    local_variance_at,
    maturity_bucket,
    padded_knots,
)
from elvg_jax.model.surface._quantiles import quantile_of, still_quantile, with_derivatives
from elvg_jax.model.surface._queries import Quantity, Solved, query
from elvg_jax.model.surface._slices import Slices, solve_in_enough_room, solve_slices
from elvg_jax.model.surface._time_rules import at_the_money
from elvg_jax.runtime._blocks import count_below, padded_rows, pick
from elvg_jax.runtime._programs import on_host, program

# The room for cells when the knots are tracers, so that nobody can count what they need.
_TRACED_CELLS = 4096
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
    """As two maturities' prices meet, and rounding hides their gap, Dupire's vol tends to σ / K."""
    return jnp.where(vol == 0, jnp.sqrt(local_variance_at(knots, strike, maturity)) / strike, vol)


@on_host(points=2)
def _in_years(pace: Pace, vol: AnyArray, maturity: AnyArray) -> AnyArray:
    return vol * pace.at(maturity)[1] ** 0.5


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Model:
    """A pytree of the parameters and `moments`. Its methods take arrays that have been checked."""

    parameters: Parameters
    counts: tuple[int, ...]  # of each maturity's knots
    carry: Carry
    drops: tuple[Drop, ...] = ()
    dates: Dates | None = None
    clock: TradingClock | None = None
    contracts: tuple[str, ...] = ()  # see `rolls_of`
    deltas: DeltaConventions | None = None  # of quotes by delta
    inherited_capacity: int | None = None
    presolved: Solved | None = None  # traced knots are otherwise solved at every query
    prepaced: Pace | None = None  # likewise
    # Each maturity's lowest and highest quoted strike, if known. A pytree leaves them behind.
    quoted: tuple[tuple[float, float], ...] = ()
    kept_moments: tuple[AnyArray, ...] = ()  # `moments`, once it has been through a pytree

    def tree_flatten(self) -> tuple[Any, tuple[Any, ...]]:
        """Dates that no clock needs are left behind. Else each day's surface would compile a
        user's `jit` anew, and those of several days could not be stacked. A book still needs to
        know the day, so `moments` goes along as a leaf.
        """
        terms = self.drops, self.dates if self.clock else None, *self.terms[2:]
        leaves = *self.parameters, self.moments
        return leaves, (self.counts, self.carry, *terms, self.traced_capacity)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Sequence[AnyArray]) -> "Model":
        return replace(cls(Parameters(*leaves[:-1]), *static), kept_moments=(leaves[-1],))

    @property
    def terms(self) -> tuple[Any, ...]:
        """The fields after `carry` that no move of the knots or the market changes."""
        return self.drops, self.dates, self.clock, self.contracts, self.deltas

    @property
    def rolls(self) -> Bools:
        return rolls_of(self.contracts, len(self.counts))

    @property
    def spot(self) -> AnyArray:
        return self.parameters.spot

    @property
    def maturities(self) -> AnyArray:
        return self.parameters.maturities

    @cached_property
    def moments(self) -> AnyArray:
        """See `Dates.moments`. They are all zero if it has no date."""
        if self.kept_moments:
            return self.kept_moments[0]
        return self.dates.moments(self.maturities) if self.dates else np.zeros(len(self.counts) + 1)

    @property
    def today(self) -> AnyArray:
        """Where paths start. It moves for theta."""
        return 0.0

    @property
    def time_spent(self) -> AnyArray:
        """Likewise, on the clock of `time`."""
        return 0.0

    @property
    def unmoved(self) -> "Model":
        """Before any move of the market."""
        return self

    @property
    def ex_dates(self) -> Floats:
        return np.array([drop.time for drop in self.drops])

    def curves(self) -> SurfaceCurves:
        if self.presolved is not None:
            return self.presolved.curves
        (spot, *curves), rows = self.parameters[:4], maturity_bucket(len(self.counts))
        shares = shares_of(self.drops).padded() if self.drops else None
        maturities, forwards, discounts = (padded_rows(curve, rows) for curve in curves)
        return SurfaceCurves(
            spot, maturities, forwards, discounts, shares, np.bool_(bool(self.contracts))
        )

    def knots(self) -> Knots:
        return padded_knots(self.parameters, self.counts, self.carry, self.rolls)

    def dividends(self) -> Dividends:
        """Those still to come, in cash and counted from today."""
        return self.curves().dividends()

    def shares_under(self, shocked: Parameters) -> Dividends | None:
        """Of another spot and other discounts, the shares of the forward that pay the same cash."""
        curves, other = self.curves(), replace(self, parameters=shocked).curves()
        if (shares := curves.shares) is None:
            return None
        before, after = (own.spot / own.discount(shares.paying_times) for own in (curves, other))
        return shares.at_same_cash(after / before)

    def forward(self, maturity: AnyArray) -> AnyArray:
        return forward_at(self.curves(), maturity)

    def discount(self, maturity: AnyArray) -> AnyArray:
        return discount_at(self.curves(), maturity)

    def local_variance(self, strike: AnyArray, maturity: AnyArray) -> AnyArray:
        return local_variance_at(self.knots(), strike, maturity)

    def query(
        self, quantity: Quantity, strike: AnyArray, maturity: AnyArray, call: AnyArray = np.True_
    ) -> Array:
        """Dupire's vol is here per unit of `time`."""
        point, clock = (strike, maturity, call), self.time if self.clock else None
        return query(quantity, self.solution(), self.maturities, point, clock)

    def with_own_gamma(
        self, prices: Callable[["Model"], AnyArray], bumps: AnyArray = 0.0
    ) -> AnyArray:
        """`prices(self)`. Whatever else a value holds, their gammas are by bumps of these shares
        of the spot, which a corner needs, or exact where those are zero.
        """
        return prices(self)

    def quantile(self, probability: AnyArray, maturity: AnyArray) -> AnyArray:
        if not is_traced(self.solution(), self.spot, self.today, probability, maturity):
            return quantile_of(self.query, self.forward(maturity), probability, maturity)
        root = still_quantile(self.unmoved.solution(), probability, maturity, self.time(maturity))
        return with_derivatives(self.query, *root, probability, maturity)

    def price_and_slope(
        self, strike: Floats, maturity: Floats, call: Bools
    ) -> tuple[Floats, Floats]:
        """On the host. The slope is in the strike."""
        price, pull_back = jax.vjp(lambda own: self.query("price", own, maturity, call), strike)
        return np.asarray(price), np.asarray(pull_back(np.ones(len(strike)))[0])

    def is_across_contracts(self, maturity: AnyArray) -> AnyArray:
        """Whether it lies between the expiries of two futures, or after those of several."""
        rolls = self.rolls
        return pick(np.append(rolls, rolls.any()), count_below(self.maturities, maturity))

    def is_interpolated(self, maturity: Floats) -> Bools:
        """Whether no one future is its underlying."""
        return np.asarray(self.is_across_contracts(maturity)) & ~np.isin(maturity, self.maturities)

    def on_one_future(self, values: AnyArray, maturity: AnyArray, needing: str) -> AnyArray:
        """`values`, for what needs one process up to the maturity: else an error, or NaN."""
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
        return _in_years(self.pace(), vol, maturity) if self.clock else vol

    def time(self, maturity: AnyArray) -> AnyArray:
        """Where a surface with no trading clock has the prices that this has at the maturity."""
        return time_at(self.pace(), maturity) if self.clock else maturity

    def pace(self) -> Pace:
        """For a model that has a clock."""
        if self.prepaced is not None:
            return self.prepaced
        return self.pace_on(self.solution()) if is_traced(self.parameters) else self._pace

    def pace_on(self, solved: Solved) -> Pace:
        assert self.clock is not None
        return pace_of(self.clock.timetable, solved.curves.maturities, at_the_money(solved.slices))

    @cached_property
    def held_clock(self) -> TradingClock | None:
        """The clock, with the weights and moves that it has on these concrete knots."""
        if not (self.clock and self.clock.follows):
            return self.clock
        maturities, variances, _ = self._pace.variance
        return self.clock.held_at(maturities[1:], variances[1:], self.knots().rolls)

    def deviations_at(self, maturity: Floats) -> Floats:
        """One standard deviation of the log price: vol × √maturity at the forward."""
        vol = self.query("implied_vol", self.forward(maturity), maturity)
        return np.asarray(vol) * np.sqrt(maturity)

    def strikes_at(self, maturities: Floats, deviations: Floats) -> Floats:
        """[maturity, point], so many standard deviations from each forward."""
        scale = self.deviations_at(maturities)[:, None]
        return np.asarray(self.forward(maturities))[:, None] * np.exp(scale * deviations)

    def knot_places(self) -> tuple[Bools, Floats, Floats]:
        """Which entries of the padded rows are knots, and their maturities and strikes."""
        strikes, counts = np.asarray(self.parameters.strikes), np.array(self.counts)
        real = np.arange(strikes.shape[1]) < counts[:, None]
        return real, np.repeat(np.asarray(self.maturities), counts), strikes[real]

    def quoted_strikes(self) -> Floats:
        """[maturity, 2]. Where the quotes are not known, the outermost knots stand for them."""
        if self.quoted:
            return np.array(self.quoted)
        strikes, last = np.asarray(self.parameters.strikes), np.array(self.counts) - 1
        return np.column_stack([strikes[:, 0], strikes[np.arange(len(last)), last]])

    def capacity_for(self, cells: float) -> int:
        return capacity_for(cells, maturity_bucket(len(self.counts)))

    @property
    def cells(self) -> int:
        """How many its concrete knots need."""
        return int(self._slices.cells)

    @property
    def traced_capacity(self) -> int:
        """The room for cells that a traced copy gets, with some to spare for bumps."""
        if self.inherited_capacity is not None:
            return self.inherited_capacity
        traced = is_traced(self.parameters)
        return self.capacity_for(_TRACED_CELLS if traced else SPARE_CELLS * self.cells)

    def solved_in_fixed_room(self) -> Solved:
        """It can be traced. Knots that outgrow the room give NaN."""
        return Solved(self.curves(), solve_slices(self.knots(), capacity=self.traced_capacity))

    def solution(self) -> Solved:
        """Concrete knots are solved once, and raise `InputError` if they cannot be."""
        if self.presolved is not None:
            return self.presolved
        return self.solved_in_fixed_room() if is_traced(self.parameters) else self._solved

    def checked(self) -> Self:
        if not is_traced(self.parameters):
            self.solution()
        return self

    def with_parameters(self, parameters: Parameters, solved: Solved | None = None) -> "Model":
        """The same knots with other values. If those are traced, they are solved once, here."""
        model = Model(parameters, self.counts, self.carry, *self.terms)
        model = replace(model, quoted=self.quoted, kept_moments=self.kept_moments)
        if not is_traced(parameters):
            return model
        model = replace(model, inherited_capacity=self.traced_capacity)
        solved = solved or model.solution()
        return replace(
            model, presolved=solved, prepaced=self.pace_on(solved) if self.clock else None
        )

    @cached_property
    def _pace(self) -> Pace:
        return self.pace_on(self.solution())

    @cached_property
    def _slices(self) -> Slices:
        """Only for concrete knots: a cached tracer would outlive its trace."""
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
        return Solved(self.curves(), self._slices)
