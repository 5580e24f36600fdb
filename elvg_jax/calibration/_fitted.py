"""The answer of a compiled fit, read on the host."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from elvg_jax._arrays import AnyArray, Bools, Floats, Ints
from elvg_jax._errors import InputError
from elvg_jax.calibration._implicit import Stage
from elvg_jax.calibration._rounds import Outcome, Terms
from elvg_jax.market._book import Book, Curves, out_of_range
from elvg_jax.market._convention import Convention
from elvg_jax.model._curves import Carry
from elvg_jax.model._mesh import SPARE_CELLS, capacity_for
from elvg_jax.model._parameters import Parameters, knot_columns
from elvg_jax.model._surface import Surface

# A quote counts as reproduced within 1e-4 bp of vol.
EXACT_TOLERANCE = 1e-8
# Beyond this a vol needs more of its price's digits than the fit's cells give.
_DELICATE_TOTAL_VOL = 6.0


class Layout(NamedTuple):
    """How a plan's padded arrays relate to the quotes and to the surface."""

    column: Ints  # of each of the book's quotes
    strikes: Floats  # [maturity, knot]
    knot_counts: Ints
    units: Floats
    carry: Carry


class Method(NamedTuple):
    """The functions of one kind of fit. They take the problem, and then the vols as laid out."""

    fit: Callable[..., tuple[Outcome, Any]]  # the search's program: see `search`
    set_up: Callable[..., Any]  # what follows from the quotes alone
    terms_of: Callable[[Any], Terms]  # of that


class Recipe(Protocol):
    """A pytree that holds all of a calibration but the vols, which are one a quote."""

    @property
    def problem(self) -> Any: ...

    @property
    def method(self) -> Method: ...

    def laid_out(self, vols: AnyArray, /) -> list[AnyArray]:
        """The vols as the method takes them, [maturity, quote]."""

    def by_vol(self, vols: Floats, weights: list[Floats], /) -> Floats:
        """From sensitivities to what `laid_out` gives, to those to the vols."""

    def stages(self, log_v: AnyArray, diagnosis: Any, /) -> tuple[Any, list[Stage]]:
        """The setup as the search took it, and the conditions that its answer meets."""


def search(recipe: Recipe, vols: AnyArray, start: AnyArray, capacity: int) -> tuple[Outcome, Any]:
    """Fit from θ = `start`, or afresh where that is NaN. Also gives a diagnosis."""
    return recipe.method.fit(recipe.problem, *recipe.laid_out(vols), start, capacity=capacity)


@dataclass(frozen=True)
class Fitted:
    """Arrays are a quote or a maturity each."""

    book: Book
    curves: Curves
    layout: Layout
    outcome: Outcome
    recipe: Recipe | None  # none once the fit is refined
    diagnosis: Any
    room: float  # the cells that the search expects to need
    convention: Convention = field(default=Convention(), kw_only=True)

    def checked_recipe(self) -> Recipe:
        if self.recipe is None:
            raise InputError(
                "a refined fit does not follow from its quotes alone: take the fit that was "
                "refined, or use knot_greeks"
            )
        return self.recipe

    @property
    def settled(self) -> Bools:
        """Whether each maturity's search found its answer."""
        converged = self.outcome.converged[: len(self.curves.maturities)]
        return np.asarray(converged & self.outcome.accurate)

    @property
    def spare_capacity(self) -> int:
        """Room for the cells of a search on other vols."""
        cells = max(self.room, SPARE_CELLS * self.outcome.cells)
        return capacity_for(cells, len(self.outcome.log_v))

    def faults(self, vols: AnyArray, log_growth: AnyArray = 0.0) -> dict[str, AnyArray]:
        """Other vols that a calibration would leave out, if the forwards grew so much."""
        book, curves = self.book, self.curves
        log_k = np.log(book.strike / curves.forwards[book.term]) - log_growth
        faults = out_of_range(log_k, vols * np.sqrt(curves.maturities[book.term]))
        if book.has_spreads:
            too_low = vols <= book.vol - book.bid_vol
            faults["its bid, which moves with it, is not positive"] = too_low
        return faults

    def by_quote(self, padded: AnyArray) -> AnyArray:
        return padded[self.book.term, self.layout.column]

    def by_maturity(self, flags: Bools) -> Bools:
        """Which maturities have a flagged quote."""
        return np.bincount(self.book.term, flags) > 0

    def parameters_with(self, variances: AnyArray, wing_slopes: AnyArray) -> Parameters:
        """From those of an `Outcome`."""
        counts, units = self.layout.knot_counts, self.layout.units[:, None]
        rows, columns = np.arange(len(counts))[:, None], knot_columns(counts)
        return Parameters(
            np.float64(self.curves.spot),
            *self.curves[1:],
            self.layout.strikes[rows, columns],
            variances[rows, columns] * units**2,
            wing_slopes[: len(counts)] * units,
        )

    @cached_property
    def surface(self) -> Surface:
        parameters = self.parameters_with(self.outcome.variances, self.outcome.wing_slopes)
        counts, drops = tuple(self.layout.knot_counts.tolist()), self.convention.drops(self.curves)
        return Surface(parameters, counts, self.layout.carry, drops)

    @property
    def _own_prices_hold(self) -> bool:
        """Whether the fit's cells tell the errors. If not, the surface's finer ones must."""
        total_vols = self.book.vol * np.sqrt(self.curves.maturities[self.book.term])
        searched = self.recipe is not None and bool(self.outcome.accurate)
        return searched and total_vols.max() < _DELICATE_TOTAL_VOL

    @cached_property
    def model_vols(self) -> Floats:
        if self._own_prices_hold:
            return np.asarray(self.by_quote(self.outcome.vols))
        maturities = self.curves.maturities[self.book.term]
        return np.asarray(self.surface.implied_vol(self.book.strike, maturities))

    @cached_property
    def model_prices(self) -> Floats:
        """In the options' own style."""
        return self.convention.as_traded(self.book, self.curves, self.model_vols, self._european)

    @property
    def _european(self) -> Floats:
        book = self.book
        if not self._own_prices_hold:
            maturities = self.curves.maturities[book.term]
            return np.asarray(self.surface.price(book.strike, maturities, book.call))
        undiscounted = self.undiscounted(self.outcome.log_prices, book.call)
        return undiscounted * self.curves.discounts[book.term]

    @property
    def errors(self) -> Floats:
        return self.model_vols - self.book.vol

    @cached_property
    def missed(self) -> Bools:
        return ~(np.abs(self.errors) <= EXACT_TOLERANCE)

    def undiscounted(self, log_prices: AnyArray, call: AnyArray) -> Floats:
        strike, units = self.book.strike, self.layout.units[self.book.term]
        gain = self.curves.forwards[self.book.term] - strike
        parity = np.where(call == (strike / units > 1), 0.0, np.where(call, gain, -gain))
        return np.asarray(units * np.exp(self.by_quote(log_prices)) + parity)
