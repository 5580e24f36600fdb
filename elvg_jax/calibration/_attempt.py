"""Run the compiled calibration once, and read its answer on the host."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from elvg_jax._arrays import AnyArray, Bools, Floats, bucket
from elvg_jax._errors import CalibrationError
from elvg_jax.calibration._kernel import Outcome, fit_surface
from elvg_jax.calibration._plan import Plan, Settings, plan_of
from elvg_jax.market._calendar import calendar_arbitrage
from elvg_jax.market._cleaning import Book, Curves
from elvg_jax.model._mesh import max_cells
from elvg_jax.model._parameters import Parameters
from elvg_jax.model._surface import Surface
from elvg_jax.special._black import normal_cdf

# A quote counts as reproduced within 1e-4 bp of vol.
_EXACT_TOLERANCE = 1e-8
# Beyond this a vol needs more of its price's digits than the fit's cells give.
_DELICATE_TOTAL_VOL = 6.0


@dataclass(frozen=True)
class Attempt:
    """One calibration under one choice of settings. Arrays are a quote or a maturity each."""

    book: Book
    curves: Curves
    plan: Plan
    outcome: Outcome

    def by_quote(self, padded: AnyArray) -> AnyArray:
        return padded[self.book.term, self.plan.column]

    def by_maturity(self, flags: Bools) -> Bools:
        """Which maturities have a flagged quote."""
        return np.bincount(self.book.term, flags) > 0

    @cached_property
    def surface(self) -> Surface:
        count, units = len(self.curves.maturities), self.plan.units[:, None]
        counts = self.plan.problem.knot_count[:count]
        columns = slice(counts.max())
        parameters = Parameters(
            np.float64(self.curves.spot),
            *self.curves[1:],
            self.plan.strikes[:, columns],
            self.outcome.variances[:count, columns] * units**2,
            self.outcome.wing_slopes[:count] * units,
        )
        return Surface(parameters, tuple(counts.tolist()), self.plan.settings.carry)

    @property
    def _own_prices_hold(self) -> bool:
        """Whether the fit's cells tell the errors. If not, the surface's finer ones must."""
        total_vols = self.book.vol * np.sqrt(self.curves.maturities[self.book.term])
        return bool(self.outcome.accurate) and total_vols.max() < _DELICATE_TOTAL_VOL

    @cached_property
    def model_vols(self) -> Floats:
        if self._own_prices_hold:
            return np.asarray(self.by_quote(self.outcome.model_vols))
        maturities = self.curves.maturities[self.book.term]
        return np.asarray(self.surface.implied_vol(self.book.strike, maturities))

    @cached_property
    def model_prices(self) -> Floats:
        book = self.book
        if not self._own_prices_hold:
            maturities = self.curves.maturities[book.term]
            return np.asarray(self.surface.price(book.strike, maturities, book.call))
        undiscounted = self._undiscounted(self.outcome.model_log_prices, book.call)
        return undiscounted * self.curves.discounts[book.term]

    @property
    def errors(self) -> Floats:
        return self.model_vols - self.book.vol

    @cached_property
    def missed(self) -> Bools:
        return ~(np.abs(self.errors) <= _EXACT_TOLERANCE)

    @property
    def butterfly(self) -> Bools:
        return np.asarray(self.by_quote(self.outcome.butterfly))

    @property
    def overshot(self) -> Bools:
        return np.asarray(self.by_quote(self.outcome.overshot))

    @cached_property
    def calendar(self) -> Bools:
        forwards, log_prices = self.curves.forwards[self.book.term], self.outcome.market_log_prices
        puts, calls = (self._undiscounted(log_prices, side) / forwards for side in (False, True))
        k = self.book.strike / forwards
        return calendar_arbitrage(self.book.term, k, puts, calls, self.butterfly)

    def _undiscounted(self, log_prices: AnyArray, call: AnyArray) -> Floats:
        strike, units = self.book.strike, self.plan.units[self.book.term]
        gain = self.curves.forwards[self.book.term] - strike
        parity = np.where(call == (strike / units > 1), 0.0, np.where(call, gain, -gain))
        return np.asarray(units * np.exp(self.by_quote(log_prices)) + parity)


def _expected_cells(book: Book, curves: Curves, plan: Plan) -> float:
    """A rough count. Room to spare slows every step, but too little costs a second compilation."""
    k = book.strike / curves.forwards[book.term]
    total_vol = book.vol * np.sqrt(curves.maturities[book.term])
    d2 = -np.log(k) / total_vol - total_vol / 2
    puts = k * normal_cdf(-d2) - normal_cdf(-d2 - total_vol)
    # Each butterfly arbitrage makes a peak in v, with graded cells on both sides.
    same_term = np.diff(book.term) == 0
    slopes = np.diff(puts) / np.where(same_term, np.diff(k), np.nan)
    slopes_below = np.where(np.append(True, ~same_term[:-1]), (puts / k)[:-1], np.roll(slopes, 1))
    peaks = min(int(np.sum(slopes < slopes_below - 1e-12)), 8)
    return float(1.5 * len(np.unique(plan.problem.knots)) + 40 + 20 * peaks)


def attempt(book: Book, curves: Curves, settings: Settings) -> Attempt:
    """Calibrate, with more room for cells whenever the fit runs out of it."""
    plan = plan_of(book, curves, settings)
    limit = max_cells(len(plan.vols))
    capacity = min(bucket(_expected_cells(book, curves, plan), 128), limit)
    start, steps = np.full(plan.problem.knots.shape, np.nan), 0
    while True:
        outcome = Outcome(*map(np.asarray, fit_surface(plan.problem, plan.vols, start, capacity)))
        steps += outcome.steps
        if outcome.cells <= capacity:
            break
        if capacity == limit:
            raise CalibrationError(
                f"these quotes need more than the limit of {limit} cells: leave out maturities "
                "that are almost the same, or strikes very far from the forward"
            )
        start, capacity = outcome.log_v, min(bucket(1.1 * outcome.cells, 128), limit)
    return Attempt(book, curves, plan, outcome._replace(steps=steps))
