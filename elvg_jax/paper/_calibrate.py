"""Fit quotes by the paper's method, one maturity after another."""

import time
from collections.abc import Sequence
from operator import itemgetter
from typing import Literal

import jax
import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._errors import CalibrationError, InputError
from elvg_jax._limits import MAX_STRIKES
from elvg_jax.calibration._calibrate import checked_slopes
from elvg_jax.market._quote_set import Curves, QuoteSet, require_few_strikes
from elvg_jax.market._quotes import Quotes, market_of
from elvg_jax.model.surface._parameters import maturity_bucket
from elvg_jax.paper._equations import TermProblem
from elvg_jax.paper._fit import PaperCalibration, PaperFit
from elvg_jax.paper._guess import QuotedPrices, Smiles, filled_guess, quoted_prices_of
from elvg_jax.paper._queries import term_prices
from elvg_jax.paper._report import FittedTerm
from elvg_jax.paper._solvers import solve_least_squares, solve_system
from elvg_jax.paper._source import edges_of, interpolated_source, payoff_source, term_of
from elvg_jax.paper._term import Term
from elvg_jax.runtime._blocks import bucket, padded_rows
from elvg_jax.runtime._process import require_runtime

_SOLVERS = {"system": solve_system, "least_squares": solve_least_squares}
# The quadratic particular solution has a pole where the forward halves in one step.
_MAX_STEP_GROWTH = 0.5


def calibrate(
    quotes: Quotes,
    wing_slopes: Sequence[float] = (-0.1, 0.1),
    *,
    solver: Literal["system", "least_squares"] = "system",
) -> PaperFit:
    """Fit the quotes by the published method, with a knot at each quote and no other.

    Its prices can hold arbitrage between strikes. Use it to reproduce Carr and Itkin's paper or to
    compare with it, and use `elvg_jax.calibrate` for anything else.

    Args:
        quotes: The quotes to fit, from `read_quotes` or `Quotes.from_vols`.
        wing_slopes: The (left, right) slopes of the paper's scaled variance v beyond the outer
            quotes, or one such pair for each maturity. They have no units: v = Δ σ² / (2 S²) is a
            function of x = K / S, where K is the strike, S the spot and Δ the step in gamma time.
            The left slope may not be positive.
        solver: `"system"` solves the paper's equations `finSystem`, and where it finds no root
            returns the closest prices. `"least_squares"` is its Algorithm 1, which minimises the
            errors in price from the start.

    Returns:
        A `PaperFit`, which prices options and reports how closely the quotes were met.

    Raises:
        InputError: If an argument is invalid, or the expiries are on different futures contracts.
        CalibrationError: If the log forward moves by more than 0.5 in the step to any maturity.
    """
    require_runtime()
    market = market_of(quotes)
    quote_set, curves = market.quote_set, market.curves
    require_few_strikes(quote_set, curves, MAX_STRIKES)
    if not isinstance(solver, str) or solver not in _SOLVERS:
        raise InputError(f"solver is {solver!r}: it must be 'system' or 'least_squares'")
    if curves.rolls.any():
        raise InputError(
            "the paper's method has one underlying, and these expiries are on different futures: "
            "use the default method, or read them with --no-futures or futures=False"
        )
    slopes = checked_slopes(wing_slopes, curves)
    _check_drift(curves)
    smiles = _smiles(quote_set, curves)
    prices_quoted = jax.device_get(quoted_prices_of(smiles))

    steps: list[FittedTerm] = []
    for index in range(len(curves.maturities)):
        started = time.perf_counter()
        smile, quoted = jax.tree.map(itemgetter(index), (smiles, prices_quoted))
        problem = _problem(smile, quoted, slopes[index], steps[-1] if steps else None)
        real = slice(smile.size)
        guess = filled_guess(smile.x[real], quoted.variance[real], problem.typical)
        search = _SOLVERS[solver](problem, guess)
        term = problem.term._replace(variances=padded_rows(np.exp(search.log_v), len(smile.x)))
        prices = term_prices(term, smile.x[real], smile.x[real] >= smile.forward)
        steps.append(FittedTerm(smile, quoted, term, search, prices, time.perf_counter() - started))
    return PaperFit(PaperCalibration(market, tuple(steps)))


def _check_drift(curves: Curves) -> None:
    growth = curves.log_growth
    worst = np.abs(growth).argmax()
    if abs(growth[worst]) > _MAX_STEP_GROWTH:
        raise CalibrationError(
            f"the log forward moves by {growth[worst]:.3g} in the step to maturity "
            f"{curves.maturities[worst]:.6g}, and the paper's method allows {_MAX_STEP_GROWTH}: "
            "use the default method, which can carry the forward"
        )


def _smiles(quote_set: QuoteSet, curves: Curves) -> Smiles:
    sizes = np.bincount(quote_set.maturity_index)
    quote = quote_set.padded_indices(bucket(sizes.max(), 24))
    x, forwards = quote_set.strike[quote] / curves.spot, curves.forwards / curves.spot
    smiles = (curves.maturities, forwards, sizes, x, quote_set.vol[quote])
    return Smiles(*(padded_rows(field, maturity_bucket(len(sizes))) for field in smiles))


def _problem(
    smile: Smiles, quoted: QuotedPrices, wing_slopes: Floats, earlier: FittedTerm | None
) -> TermProblem:
    knots = smile.x[: smile.size]
    vol = np.interp(smile.forward, knots, smile.vol[: smile.size])
    edges = edges_of(knots, smile.forward, vol * np.sqrt(smile.maturity))
    if earlier is None:
        source, start, forward_before = payoff_source(edges, smile.forward), 0.0, 1.0
    else:
        before: Term = earlier.term
        puts, calls = np.split(
            term_prices(before, np.tile(edges, 2), np.repeat([False, True], len(edges))), 2
        )
        source = interpolated_source(edges, knots, smile.forward, puts, calls)
        start, forward_before = earlier.smile.maturity, before.forward
    term = term_of(source, smile.x, smile.size, wing_slopes, forward_before, smile.forward)
    typical = (smile.maturity - start) * (vol * smile.forward) ** 2 / 2
    return TermProblem(term, quoted.price, np.float64(typical))
