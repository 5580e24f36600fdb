"""Run the compiled search once, in enough room for its cells, and read its answer on the host."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from elvg_jax._arrays import AnyArray, Bools, Floats
from elvg_jax._errors import CalibrationError, InputError
from elvg_jax.calibration._knots import Layout, Plan, plan_of
from elvg_jax.calibration._settings import Settings
from elvg_jax.calibration.search._fit_surface import Outcome
from elvg_jax.calibration.search._problem import Problem
from elvg_jax.market._arbitrage import calendar_arbitrage, plain_butterflies
from elvg_jax.market._book import Book, Curves, out_of_range
from elvg_jax.model.equation._mesh import (
    RUN,
    SPARE_CELLS,
    USUAL_CELLS,
    capacity_for,
    has_runs,
    max_cells,
    suited_by,
)
from elvg_jax.model.surface._model import Model
from elvg_jax.model.surface._parameters import Parameters, knot_columns, maturity_bucket

# A quote counts as reproduced within 1e-4 bp of vol.
EXACT_TOLERANCE = 1e-8
# Beyond this a vol needs more of its price's digits than the fit's cells give.
_DELICATE_TOTAL_VOL = 6.0
_CELLS_A_PEAK, _MOST_PEAKS = 20, 8


@dataclass(frozen=True)
class Fitted:
    """One search under one choice of settings. Arrays have an entry a quote or a maturity."""

    book: Book
    curves: Curves
    settings: Settings
    plan: Plan | None  # none once the fit is refined
    layout: Layout
    outcome: Outcome
    room: float  # the cells that the search expects to need

    @cached_property
    def model(self) -> Model:
        parameters = self.parameters_with(self.outcome.variances, self.outcome.wing_slopes)
        counts = tuple(self.layout.knot_counts.tolist())
        own = self.settings
        drops = own.convention.drops(self.curves)
        terms = drops, own.dates, own.clock, self.curves.contracts, own.deltas
        ends = (
            f.reduceat(self.book.strike, self.book.firsts).tolist()
            for f in (np.minimum, np.maximum)
        )
        return Model(parameters, counts, own.carry, *terms, quoted=tuple(zip(*ends, strict=True)))

    def parameters_with(self, variances: AnyArray, wing_slopes: AnyArray) -> Parameters:
        """From those of an `Outcome`."""
        counts, units = self.layout.knot_counts, self.layout.units[:, None]
        rows, columns = np.arange(len(counts))[:, None], knot_columns(counts)
        return Parameters(
            np.float64(self.curves.spot),
            *self.curves[1:4],
            self.layout.strikes[rows, columns],
            variances[rows, columns] * units**2,
            wing_slopes[: len(counts)] * units,
        )

    @cached_property
    def model_vols(self) -> Floats:
        if self._own_prices_hold:
            return self._by_quote(self.outcome.vols)
        return np.asarray(self.model.query("implied_vol", self.book.strike, self._maturities))

    @cached_property
    def model_prices(self) -> Floats:
        """In the options' own style."""
        book, curves = self.book, self.curves
        if self._own_prices_hold:
            undiscounted = self._undiscounted(self.outcome.fits.log_prices, book.call)
            european = undiscounted * curves.discounts[book.term]
        else:
            european = np.asarray(
                self.model.query("price", book.strike, self._maturities, book.call)
            )
        return self.settings.convention.as_traded(book, curves, self.model_vols, european)

    @property
    def errors(self) -> Floats:
        return self.model_vols - self.book.vol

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
        """By the fit of the maturity before."""
        return self._obstacle(self.outcome.fits.overshot)

    @cached_property
    def calendar(self) -> Bools:
        if not self.knows_obstacles:
            return np.zeros_like(self.book.call)
        forwards, log_prices = self.curves.forwards[self.book.term], self.outcome.setup.log_prices
        puts, calls = (self._undiscounted(log_prices, side) / forwards for side in (False, True))
        k = self.book.strike / forwards
        return calendar_arbitrage(
            self.book.term, self.curves.underlyings, k, puts, calls, self.butterfly
        )

    def by_maturity(self, flags: Bools) -> Bools:
        """Which maturities have a flagged quote."""
        return np.bincount(self.book.term, flags) > 0

    def checked_plan(self) -> Plan:
        if self.plan is None:
            raise InputError(
                "a refined fit does not follow from its quotes alone: take the fit that was "
                "refined, or use knot_greeks"
            )
        return self.plan

    def require_settled(self) -> None:
        """Derivatives hold only at a root."""
        if len(unsettled := self.curves.maturities[~self.settled]):
            raise CalibrationError(
                f"the fit does not converge at maturity {unsettled[0]:.6g}: "
                "leave out the quotes that it misses most, or use the 'smooth' method"
            )

    @property
    def spare_capacity(self) -> int:
        """Room for the cells of a search on other vols."""
        cells = max(self.room, SPARE_CELLS * self.outcome.cells)
        return capacity_for(cells, len(self.outcome.theta))

    def faults(self, vols: AnyArray, log_growth: AnyArray = 0.0) -> dict[str, AnyArray]:
        """Other vols that a calibration would leave out, if the forwards grew so much."""
        book = self.book
        log_k = np.log(book.strike / self.curves.forwards[book.term]) - log_growth
        faults = out_of_range(log_k, vols * np.sqrt(self._maturities))
        if book.has_spreads:
            too_low = vols <= book.vol - book.bid_vol
            faults["its bid, which moves with it, is not positive"] = too_low
        return faults

    def theta_at(self, curves: Curves, strikes: Floats, growth: Floats | None = None) -> Floats:
        """A start for other knots, [maturity, knot]: θ of the nearest maturity, at the same forward
        moneyness or at strikes that have grown so much.
        """
        terms = np.abs(np.log(curves.maturities[:, None] / self.curves.maturities)).argmin(axis=1)
        growth = curves.forwards / self.curves.forwards[terms] if growth is None else growth
        theta = np.zeros((maturity_bucket(len(strikes)), strikes.shape[1]))
        for row, term in enumerate(terms):
            count = self.layout.knot_counts[term]
            own = self.layout.strikes[term, :count], self.outcome.theta[term, :count]
            theta[row] = np.interp(strikes[row] / growth[row], *own)
        return theta

    @property
    def _maturities(self) -> Floats:
        return self.curves.maturities[self.book.term]

    @property
    def _own_prices_hold(self) -> bool:
        """Whether the search's cells tell the errors. If not, the surface's finer ones must."""
        searched = self.plan is not None and bool(self.outcome.accurate)
        return searched and (self.book.vol * np.sqrt(self._maturities)).max() < _DELICATE_TOTAL_VOL

    def _by_quote(self, padded: AnyArray) -> AnyArray:
        return padded[self.book.term, self.layout.column]

    def _obstacle(self, padded: AnyArray) -> Bools:
        return self._by_quote(padded) if self.knows_obstacles else np.zeros_like(self.book.call)

    def _undiscounted(self, log_prices: AnyArray, call: AnyArray) -> Floats:
        strike, units = self.book.strike, self.layout.units[self.book.term]
        gain = self.curves.forwards[self.book.term] - strike
        parity = np.where(call == (strike / units > 1), 0.0, np.where(call, gain, -gain))
        return np.asarray(units * np.exp(self._by_quote(log_prices)) + parity)


def _expected_cells(book: Book, curves: Curves, problem: Problem) -> float:
    """A rough count. Too little room costs a second search, and its compilation."""
    if problem.quoted is None:
        return USUAL_CELLS

    def without_peaks(knots: Floats) -> float:
        return 1.5 * len(np.unique(knots)) + 40

    knots, smooth = problem.knots, without_peaks(problem.knots)
    if smooth + _CELLS_A_PEAK * _MOST_PEAKS <= USUAL_CELLS:
        return USUAL_CELLS
    # Each butterfly arbitrage makes a peak in v, with graded cells on both sides.
    peaks = _CELLS_A_PEAK * min(int(plain_butterflies(book, curves).sum()), _MOST_PEAKS)
    if not has_runs(smooth + peaks, len(knots)):
        return smooth + peaks
    runs = (knots[suited_by(run)] for run in range(len(knots) // RUN))
    return max(USUAL_CELLS + 1, max(map(without_peaks, runs)) + peaks)


def capacity_after(cells: float, maturities: int) -> int:
    """For a search that ran out of room when it needed `cells`, and may yet need more."""
    return capacity_for(1.1 * cells, maturities)


def search_in_enough_room(plan: Plan, vols: Floats, start: Floats | None, cells: float) -> Outcome:
    """From θ = `start`, or afresh. It has room for so many cells, and more when that runs out."""
    start = np.full(plan.problem.knots.shape, np.nan) if start is None else start
    limit, capacity, steps = max_cells(len(start)), capacity_for(cells, len(start)), 0
    while True:
        outcome: Outcome = jax.tree.map(np.asarray, plan.search(vols, start, capacity))
        steps += outcome.fits.steps
        if outcome.cells <= capacity:
            return outcome._replace(fits=outcome.fits._replace(steps=steps))
        if capacity == limit:
            raise CalibrationError(
                f"these quotes need more than the limit of {limit} cells: leave out maturities "
                "that are almost the same, or strikes very far from the forward"
            )
        start, capacity = outcome.theta, capacity_after(outcome.cells, len(outcome.theta))


def search_once(
    book: Book, curves: Curves, settings: Settings, earlier: Fitted | None = None
) -> Fitted:
    """Place the knots and search, from an `earlier` fit's answer if there is one."""
    plan, layout = plan_of(book, curves, settings)
    start = None if earlier is None else earlier.theta_at(curves, layout.strikes)
    room = _expected_cells(book, curves, plan.problem)
    outcome = search_in_enough_room(plan, book.vol, start, room)
    return Fitted(book, curves, settings, plan, layout, outcome, room)
