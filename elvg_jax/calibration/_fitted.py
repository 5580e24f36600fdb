"""Run the compiled search with enough capacity for its cells, and read its answer on the host."""

from dataclasses import dataclass
from functools import cached_property, partial
from operator import itemgetter

import jax
import numpy as np

from elvg_jax._arrays import AnyArray, Bools, Floats, is_traced
from elvg_jax._errors import CalibrationError, InputError
from elvg_jax.calibration._settings import Settings
from elvg_jax.calibration.knots._ladder import reach_of, with_ladder
from elvg_jax.calibration.knots._plan import KnotLayout, Plan, plan_of
from elvg_jax.calibration.search._fit_surface import EXACT_TOLERANCE, Outcome
from elvg_jax.calibration.search._problem import Problem
from elvg_jax.calibration.smiles._posterior import PriorSmiles
from elvg_jax.calibration.smiles._uncertainty import Uncertainty, uncertainty_of
from elvg_jax.market._arbitrage import calendar_arbitrage, plain_butterflies
from elvg_jax.market._quote_set import Curves, QuoteSet, out_of_range
from elvg_jax.model.equation._mesh import (
    RUN,
    USUAL_CELLS,
    ample_capacity,
    capacity_for,
    has_runs,
    in_enough_room,
    max_cells,
    suited_by,
)
from elvg_jax.model.surface._curves import SurfaceCurves
from elvg_jax.model.surface._model import Model
from elvg_jax.model.surface._parameters import Parameters, in_price_units, maturity_bucket

# Beyond this a vol needs more of its price's digits than the fit's cells give.
_DELICATE_TOTAL_VOL = 6.0
_CELLS_A_PEAK, _MOST_PEAKS = 20, 8
_MOST_FOR_THE_SURFACE = 16  # a surface is taken to need at most this many times the search's cells


@dataclass(frozen=True)
class Fitted:
    """The result of one search under one choice of settings.

    Its arrays have an entry for each quote or for each maturity.
    """

    quote_set: QuoteSet
    curves: Curves
    settings: Settings
    plan: Plan | None  # none once the fit is refined
    layout: KnotLayout
    outcome: Outcome
    room: float  # the number of cells that the search expects to need

    @cached_property
    def model(self) -> Model:
        settings = self.settings
        details = (
            self.surface_curves.shares,
            settings.dates,
            settings.clock,
            self.curves.contracts,
            settings.deltas,
        )
        quoted = tuple(map(tuple, self.quote_set.outer_strikes.tolist()))
        parameters = self.parameters(self.most_knots)
        return Model(
            parameters, settings.carry, *details, quoted=quoted, underlying=settings.underlying
        )

    @cached_property
    def surface_curves(self) -> SurfaceCurves:
        return self.settings.convention.surface_curves(self.curves)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        plan, count = self.checked_plan(), len(self.curves.maturities)
        given = plan.problem.observed(plan.laid_out(self.quote_set.vol))
        return uncertainty_of(
            jax.tree.map(itemgetter(slice(count)), given),
            self.settings.prior or PriorSmiles.none(count),
            reach_of(self.quote_set, self.curves, self.settings),
            maturity_bucket(count),
            has_spreads=self.quote_set.has_spreads,
            is_smooth=self.settings.widths is not None,
        )

    @property
    def most_knots(self) -> int:
        return int(self.layout.knot_counts.max())

    def parameters(self, knots: int | None = None) -> Parameters:
        """Return the surface's parameters, with each maturity's row cut to `knots` entries."""
        count, spot, outcome = len(self.curves.maturities), self.curves.spot, self.outcome
        in_x = outcome.variances[:count, :knots], outcome.wing_slopes[:count]
        return Parameters(
            spot if is_traced(spot) else np.float64(spot),
            *self.curves[1:4],
            self.layout.strikes[:, :knots],
            *in_price_units(*in_x, self.layout.units),
        )

    @cached_property
    def model_vols(self) -> Floats:
        if self._own_prices_hold:
            return self._by_quote(self.outcome.vols)
        return np.asarray(self.model.query("implied_vol", self.quote_set.strike, self._maturities))

    @cached_property
    def model_prices(self) -> Floats:
        """The model's price of each quote, American or European as the options are."""
        quote_set, curves = self.quote_set, self.curves
        if self._own_prices_hold:
            undiscounted = self._undiscounted(self.outcome.fits.log_prices, quote_set.call)
            european = undiscounted * curves.discounts[quote_set.maturity_index]
        else:
            european = np.asarray(
                self.model.query("price", quote_set.strike, self._maturities, quote_set.call)
            )
        return self.settings.convention.as_traded(quote_set, curves, self.model_vols, european)

    @property
    def errors(self) -> Floats:
        return self.model_vols - self.quote_set.vol

    @cached_property
    def missed(self) -> Bools:
        return ~(np.abs(self.errors) <= EXACT_TOLERANCE)

    @property
    def settled(self) -> Bools:
        return np.asarray(self.outcome.settled(len(self.curves.maturities)))

    @property
    def knows_obstacles(self) -> bool:
        """Whether the search looked for what stands in the way of an exact fit."""
        return self.plan is not None and self.outcome.fits.overshot is not None

    @property
    def butterfly(self) -> Bools:
        return self._obstacle(self.outcome.setup.butterfly)

    @property
    def overshot(self) -> Bools:
        """Flags for the quotes at which the fit of the maturity before is already worth more."""
        return self._obstacle(self.outcome.fits.overshot)

    @cached_property
    def calendar(self) -> Bools:
        if not self.knows_obstacles:
            return np.zeros_like(self.quote_set.call)
        forwards, log_prices = (
            self.curves.forwards[self.quote_set.maturity_index],
            self.outcome.setup.log_prices,
        )
        puts, calls = (self._undiscounted(log_prices, side) / forwards for side in (False, True))
        k = self.quote_set.strike / forwards
        return calendar_arbitrage(
            self.quote_set.maturity_index, self.curves.underlyings, k, puts, calls, self.butterfly
        )

    def by_maturity(self, flags: Bools) -> Bools:
        """Return which maturities have a flagged quote."""
        return np.bincount(self.quote_set.maturity_index, flags) > 0

    def checked_plan(self) -> Plan:
        if self.plan is None:
            raise InputError(
                "a refined fit does not follow from its quotes alone: take the fit that was "
                "refined, or for Greeks use knot_greeks"
            )
        return self.plan

    def require_settled(self) -> None:
        """Raise `CalibrationError` unless the search converged: derivatives hold only at a root."""
        if len(unsettled := self.curves.maturities[~self.settled]):
            raise CalibrationError(
                f"the fit does not converge at maturity {unsettled[0]:.6g}: "
                "leave out the quotes that it misses most, or use the 'smooth' method"
            )

    def faults(self, vols: AnyArray, log_growth: AnyArray = 0.0) -> dict[str, AnyArray]:
        """Flag, for each rule, those of the new `vols` that a calibration would leave out.

        `log_growth` is the change in the log of each quote's forward.
        """
        quote_set = self.quote_set
        log_k = (
            np.log(quote_set.strike / self.curves.forwards[quote_set.maturity_index]) - log_growth
        )
        faults = out_of_range(log_k, vols * np.sqrt(self._maturities))
        if quote_set.has_spreads:
            too_low = vols <= quote_set.vol - quote_set.bid_vol
            faults["its bid, which moves with it, is not positive"] = too_low
        return faults

    def theta_at(self, curves: Curves, strikes: Floats, growth: Floats | None = None) -> Floats:
        """Return a starting θ for other knots, with shape [maturity, knot].

        It is this fit's θ at the nearest maturity, read at the same forward moneyness or, given
        `growth`, at the `strikes` divided by that.
        """
        nearest = np.abs(np.log(curves.maturities[:, None] / self.curves.maturities)).argmin(axis=1)
        growth = curves.forwards / self.curves.forwards[nearest] if growth is None else growth
        theta = np.zeros((maturity_bucket(len(strikes)), strikes.shape[1]))
        for row, maturity_index in enumerate(nearest):
            count = self.layout.knot_counts[maturity_index]
            curve = (
                self.layout.strikes[maturity_index, :count],
                self.outcome.theta[maturity_index, :count],
            )
            theta[row] = np.interp(strikes[row] / growth[row], *curve)
        return theta

    @property
    def _maturities(self) -> Floats:
        return self.curves.maturities[self.quote_set.maturity_index]

    @property
    def _own_prices_hold(self) -> bool:
        """Whether the search's prices are accurate enough to measure the errors.

        If they are not, the prices come from the surface, whose cells are finer.
        """
        searched = self.plan is not None and bool(self.outcome.accurate)
        return (
            searched
            and (self.quote_set.vol * np.sqrt(self._maturities)).max() < _DELICATE_TOTAL_VOL
        )

    def _by_quote(self, padded: AnyArray) -> AnyArray:
        return padded[self.quote_set.maturity_index, self.layout.column]

    def _obstacle(self, padded: AnyArray) -> Bools:
        return (
            self._by_quote(padded) if self.knows_obstacles else np.zeros_like(self.quote_set.call)
        )

    def _undiscounted(self, log_prices: AnyArray, call: AnyArray) -> Floats:
        strike, units = self.quote_set.strike, self.layout.units[self.quote_set.maturity_index]
        gain = self.curves.forwards[self.quote_set.maturity_index] - strike
        is_call = self._by_quote(self.checked_plan().problem.x) > 1
        parity = np.where(call == is_call, 0.0, np.where(call, gain, -gain))
        return np.asarray(units * np.exp(self._by_quote(log_prices)) + parity)


def _expected_cells(quote_set: QuoteSet, curves: Curves, problem: Problem) -> float:
    """Estimate how many cells the search needs.

    Too low a count costs a second search and its compilation.
    """
    if problem.quoted is None:
        return USUAL_CELLS

    def without_peaks(knots: Floats) -> float:
        return 1.5 * len(np.unique(knots)) + 40

    knots, smooth = problem.knots, without_peaks(problem.knots)
    if smooth + _CELLS_A_PEAK * _MOST_PEAKS <= USUAL_CELLS:
        return USUAL_CELLS
    # Each butterfly arbitrage makes a peak in v, with graded cells on both sides.
    peaks = _CELLS_A_PEAK * min(int(plain_butterflies(quote_set, curves).sum()), _MOST_PEAKS)
    if not has_runs(smooth + peaks, len(knots)):
        return smooth + peaks
    runs = (knots[suited_by(run)] for run in range(len(knots) // RUN))
    return max(USUAL_CELLS + 1, max(map(without_peaks, runs)) + peaks)


def searched(
    plan: Plan, vols: AnyArray, start: Floats | None, cells: float, gives_up: bool = True
) -> Outcome:
    """Search from θ = `start`, or afresh if that is None.

    The first attempt has capacity for `cells` cells, and the search is repeated with more if that
    runs out.
    """
    start = np.full(plan.problem.knots.shape, np.nan) if start is None else start
    first = (ample_capacity if is_traced(vols, plan) else capacity_for)(cells, len(start))
    search = partial(plan.search, vols, start, gives_up)
    outcome: Outcome = in_enough_room(search, first, len(start))
    if is_traced(outcome.cells):
        return outcome
    if outcome.cells > (limit := max_cells(len(start))):
        raise _too_many_cells(limit)
    return jax.tree.map(np.asarray, outcome)


def _too_many_cells(limit: int) -> CalibrationError:
    return CalibrationError(
        f"these quotes need more than the limit of {limit} cells: leave out maturities that are "
        "almost the same, or strikes very far from the forward"
    )


def search_once(
    quote_set: QuoteSet,
    curves: Curves,
    settings: Settings,
    earlier: Fitted | None = None,
    gives_up: bool = False,
) -> Fitted:
    """Place the knots and search, from an `earlier` fit's answer if there is one."""
    if settings.deltas and settings.widths is None:
        settings = with_ladder(quote_set, curves, settings)
    plan, layout = plan_of(quote_set, curves, settings)
    start = None if earlier is None else earlier.theta_at(curves, layout.strikes)
    expected_cells = _expected_cells(quote_set, curves, plan.problem)
    outcome = searched(plan, quote_set.vol, start, expected_cells, gives_up)
    fitted = Fitted(quote_set, curves, settings, plan, layout, outcome, expected_cells)
    # A fit must have a surface that can be queried, whose cells are finer than the search's.
    limit = max_cells(len(outcome.theta))
    if _MOST_FOR_THE_SURFACE * outcome.cells > limit and fitted.model.cells > limit:
        raise _too_many_cells(limit)
    return fitted
