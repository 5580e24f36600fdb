"""Lay the quotes and the knots out as the padded arrays of a compiled search."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from elvg_jax._arrays import AnyArray, Ints, is_traced
from elvg_jax.calibration._settings import Noise, Settings, Spreads
from elvg_jax.calibration.knots._at_quotes import knots_at_quotes
from elvg_jax.calibration.knots._ladder import knots_on_ladder, reach_of
from elvg_jax.calibration.knots._placed import Placed, PlanSizes
from elvg_jax.calibration.search._fit_surface import Outcome, fit_surface
from elvg_jax.calibration.search._problem import Problem, with_guides
from elvg_jax.calibration.smiles._posterior import PriorSmiles
from elvg_jax.market._quote_set import Curves, QuoteSet
from elvg_jax.model.surface._parameters import in_x, maturity_bucket, units_of
from elvg_jax.runtime._blocks import padded_rows, pick
from elvg_jax.runtime._gather import taken


class Plan(NamedTuple):
    """A pytree that holds all of a calibration except the quoted vols."""

    problem: Problem
    quote: Ints  # [maturity, quote], an index into the quote set
    widths: Spreads | Noise | None

    def laid_out(self, vols: AnyArray) -> list[AnyArray]:
        """Lay out the quoted vols as the padded arrays that `Problem.set_up` takes."""
        sides = [vols] if self.widths is None else self.widths.around(vols)
        # Even if the vols are traced, concrete indices need nothing compiled.
        return [(pick if is_traced(self.quote) else taken)(side, self.quote) for side in sides]

    def search(self, vols: AnyArray, start: AnyArray, gives_up: bool, *, capacity: int) -> Outcome:
        guided = with_guides(self.problem, self.laid_out(vols))
        given: Any = self.problem, guided, start, np.bool_(gives_up)
        return fit_surface(*given, capacity=capacity)


class KnotLayout(NamedTuple):
    """How a plan's padded arrays relate to the quotes and to the surface."""

    column: AnyArray  # each quote's column in the padded arrays
    strikes: AnyArray  # [maturity, knot]
    knot_counts: AnyArray
    units: AnyArray  # what each maturity's strikes are divided by to give x


def plan_of(quote_set: QuoteSet, curves: Curves, settings: Settings) -> tuple[Plan, KnotLayout]:
    """Plan a fit. The settings choose where the knots go, and with that the kind of `Problem`."""
    units = units_of(curves.spot, curves.forwards, settings.carry)
    if settings.widths is not None:
        return _plan(
            quote_set, curves, settings, knots_on_ladder(quote_set, curves, settings, units)
        )
    return table_plan(quote_set, curves, settings, np.ones(len(quote_set.vol), bool))


def table_plan(
    quote_set: QuoteSet,
    curves: Curves,
    settings: Settings,
    kept: AnyArray,
    sizes: PlanSizes | None = None,
) -> tuple[Plan, KnotLayout]:
    """Plan the fit of a table's `kept` quotes, of which each maturity must have some.

    If the `sizes` are given, that mask may be traced, and so may the strikes, the spot and the
    forwards.
    """
    return _plan(
        quote_set, curves, settings, knots_at_quotes(quote_set, curves, settings, kept, sizes)
    )


def _plan(
    quote_set: QuoteSet, curves: Curves, settings: Settings, placed: Placed
) -> tuple[Plan, KnotLayout]:
    count, units = len(curves.maturities), units_of(curves.spot, curves.forwards, settings.carry)
    slopes = np.full((count, 2), np.nan) if settings.wing_slopes is None else settings.wing_slopes
    problem = placed.kind(
        maturity=curves.maturities,
        forward=curves.forwards / units,
        x=in_x(pick(quote_set.strike, placed.quote), units),
        quote_count=placed.counts,
        rolls=curves.rolls,
        wing_slopes=slopes,
        reach=reach_of(quote_set, curves, settings) if settings.has_guides else None,
        prior_smiles=(settings.prior or PriorSmiles.none(count)) if settings.has_guides else None,
    )
    layout, rows = (
        KnotLayout(placed.column, placed.strikes, problem.knot_count, units),
        maturity_bucket(count),
    )
    problem, quote = jax.tree.map(partial(padded_rows, rows=rows), (problem, placed.quote))
    problem = replace(problem, knot_count=problem.knot_count * (np.arange(rows) < count))
    return Plan(problem, quote, settings.widths), layout
