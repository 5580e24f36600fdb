"""Say how the paper's method fared on each maturity."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import Bools, Floats
from elvg_jax.calibration._diagnosis import Findings, MaturityReport, reports_of
from elvg_jax.market._arbitrage import calendar_arbitrage
from elvg_jax.market._quote_set import Curves, QuoteSet
from elvg_jax.paper._guess import QuotedPrices, Smiles
from elvg_jax.paper._pairs import Form, form_of
from elvg_jax.paper._queries import term_prices
from elvg_jax.paper._solvers import TOLERANCE, SolverResult
from elvg_jax.paper._term import Term, lines_of
from elvg_jax.runtime._blocks import padded_rows
from elvg_jax.runtime._programs import program
from elvg_jax.special._black import implied_total_vol


class FittedTerm(NamedTuple):
    """One calibrated maturity, with its quotes, its fitted equation and the solver's result."""

    smile: Smiles
    quotes: QuotedPrices
    term: Term
    search: SolverResult
    prices: Floats  # the model's, like `quotes.price` but not padded
    seconds: float

    @property
    def quoted(self) -> Floats:
        return self.quotes.price[: self.smile.size]

    @property
    def missed(self) -> Bools:
        return ~(np.abs(self.prices - self.quoted) < TOLERANCE * self.quoted)


class Effort(NamedTuple):
    """What the paper reports of a maturity, beyond a `MaturityReport`."""

    max_price_error: float
    evaluations: int
    seconds: float
    full: int
    small_slope: int
    small_z: int


@program()
def _forms(term: Term) -> Array:
    return form_of(lines_of(term))


def effort_of(step: FittedTerm, unit: float) -> Effort:
    """Return one maturity's `Effort`. `unit` turns an undiscounted price over spot into money."""
    forms = np.asarray(_forms(step.term))[np.isfinite(step.term.edges)]
    return Effort(
        float(unit * np.abs(step.prices - step.quoted).max()),
        step.search.evaluations,
        step.seconds,
        *np.bincount(forms, minlength=len(Form)).tolist(),
    )


@program()
def _vols(smile: Smiles, prices: Array) -> Array:
    log_k = jnp.log(smile.x / smile.forward)
    total_vol = implied_total_vol(log_k, jnp.log(prices / smile.forward), log_k >= 0)
    return jnp.where(prices > 0, total_vol / jnp.sqrt(smile.maturity), jnp.nan)


def model_vols(steps: Sequence[FittedTerm]) -> Floats:
    """Return the model's vol at each quote, or NaN where its price is not above intrinsic value."""

    def vols(step: FittedTerm) -> Floats:
        padded = padded_rows(step.prices, len(step.smile.x))
        return np.asarray(_vols(step.smile, padded))[: step.smile.size]

    return np.concatenate([vols(step) for step in steps])


def _overshot(step: FittedTerm, earlier: FittedTerm | None) -> Bools:
    """Mark the quotes that are below the earlier maturity's fit at the same forward moneyness."""
    if earlier is None:
        return np.zeros(step.smile.size, bool)
    x, b0 = step.smile.x[: step.smile.size], step.term.b0
    return np.asarray(
        term_prices(earlier.term, b0 * x, x >= step.smile.forward) >= b0 * step.quoted
    )


def step_reports(
    quote_set: QuoteSet, curves: Curves, steps: Sequence[FittedTerm]
) -> list[MaturityReport]:
    forwards = curves.forwards[quote_set.maturity_index]
    k = quote_set.strike / forwards
    value = np.concatenate([step.quoted for step in steps]) * curves.spot / forwards
    puts, calls = value + np.maximum(k - 1, 0.0), value + np.maximum(1 - k, 0.0)
    butterfly = np.concatenate([step.quotes.butterfly[: step.smile.size] for step in steps])
    found = Findings(
        model_vols(steps) - quote_set.vol,
        np.concatenate([step.missed for step in steps]),
        butterfly,
        calendar_arbitrage(quote_set.maturity_index, curves.underlyings, k, puts, calls, butterfly),
        np.concatenate(list(map(_overshot, steps, [None, *steps]))),
        np.zeros_like(butterfly),
    )
    searches = [step.search for step in steps]
    return reports_of(
        quote_set, curves, found, [s.steps for s in searches], [s.converged for s in searches]
    )
