"""Say how each maturity was fitted, and what stood in the way."""

import math
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import AnyArray, Bools, Floats
from elvg_jax.calibration._attempt import Attempt
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.market._book import Book, Curves

_MOST_LISTED = 8


class MaturityReport(NamedTuple):
    maturity: float
    forward: float
    discount: float
    quotes: int
    method: str  # "exact", "closest", "spread", "tolerance" or "refined"
    steps: int
    converged: bool
    rms_error: float
    max_error: float
    worst_strike: float
    butterfly: tuple[float, ...]
    calendar: tuple[float, ...]
    overshot: tuple[float, ...]
    inside: float  # the share of quotes priced inside their spread; NaN if they have none
    let_go: tuple[float, ...]


class Findings(NamedTuple):
    """One entry a quote."""

    error: Floats  # in vol
    missed: Bools
    butterfly: Bools
    calendar: Bools
    overshot: Bools
    let_go: Bools
    prices: Floats | None = None  # only where the quotes have spreads
    method: str = "closest"  # of the maturities that are missed


def outside_spread(book: Book, prices: Floats) -> Floats:
    """How far each price is beyond its bid or ask. Inside the spread it is not positive."""
    return np.maximum(book.bid - prices, prices - book.ask)


def reports_of(
    book: Book, curves: Curves, found: Findings, steps: AnyArray, converged: AnyArray
) -> list[MaturityReport]:
    inside = np.full(len(book.term), np.nan)
    if found.prices is not None:
        inside = 1.0 * (outside_spread(book, found.prices) <= 0)

    def report(index: int) -> MaturityReport:
        own = book.term == index
        errors = np.abs(found.error[own])
        exact = not found.missed[own].any()

        def strikes(flags: Bools) -> tuple[float, ...]:
            # Nothing stood in the way of quotes that were reproduced, whatever rounding says.
            return () if exact else tuple(book.strike[own & flags].tolist())

        return MaturityReport(
            float(curves.maturities[index]),
            float(curves.forwards[index]),
            float(curves.discounts[index]),
            int(own.sum()),
            "exact" if exact else found.method,
            int(steps[index]),
            exact or bool(converged[index]),
            float(np.sqrt(np.mean(errors**2))),
            float(errors.max()),
            float(book.strike[own][errors.argmax()]),
            strikes(found.butterfly),
            strikes(found.calendar),
            strikes(found.overshot & ~found.calendar),
            float(inside[own].mean()),
            strikes(found.let_go),
        )

    return [report(index) for index in range(len(curves.maturities))]


def findings_of(fit: Fitted) -> Findings:
    none = np.zeros_like(fit.missed)
    prices = fit.model_prices if fit.book.has_spreads else None
    method = "refined" if fit.recipe is None else "spread"
    found = Findings(fit.errors, fit.missed, none, none, none, none, prices, method)
    if isinstance(fit, Attempt):
        # The search for calendar arbitrage is not cheap, and an exact fit has none.
        calendar = fit.calendar if fit.missed.any() else none
        found = found._replace(
            butterfly=fit.butterfly, calendar=calendar, overshot=fit.overshot, method="closest"
        )
    return found


def overall_errors(reports: list[MaturityReport]) -> tuple[float, float]:
    squares = [report.rms_error**2 for report in reports]
    mean_square = np.average(squares, weights=[report.quotes for report in reports])
    return math.sqrt(mean_square), float(np.max([report.max_error for report in reports]))


def share_inside(reports: list[MaturityReport]) -> float:
    return float(np.average([r.inside for r in reports], weights=[r.quotes for r in reports]))


def percent_inside(reports: list[MaturityReport]) -> str:
    """Rounded down, so that 100% means every quote."""
    return f"{math.floor(1e4 * share_inside(reports) + 1e-6) / 100:g}%"


def _listed(strikes: tuple[float, ...]) -> str:
    more = len(strikes) - _MOST_LISTED
    text = ", ".join(f"{strike:.8g}" for strike in strikes[:_MOST_LISTED])
    return f"strike{'s' * (len(strikes) > 1)} {text}" + (f" and {more} more" if more > 0 else "")


def causes(report: MaturityReport) -> list[str]:
    """What is known to stand in the way of an exact fit."""
    found = {
        "butterfly arbitrage at": report.butterfly,
        "calendar arbitrage at": report.calendar,
        "the fit of the maturity before is already worth more at": report.overshot,
        "let go, at": report.let_go,
    }
    return [f"{cause} {_listed(strikes)}" for cause, strikes in found.items() if strikes]


def obstacles(fit: Attempt) -> str:
    """One line on the maturities that were missed."""
    reports = reports_of(fit.book, fit.curves, findings_of(fit), fit.outcome.steps, fit.settled)
    missed = [report for report in reports if report.method != "exact"]

    def describe(report: MaturityReport) -> str:
        unexplained = (
            f"strike {report.worst_strike:.8g} is missed by {report.max_error * 1e4:.2g} bp of vol"
            ", at the edge of arbitrage or of the model's reach"
        )
        return f"at maturity {report.maturity:.6g}, {' and '.join(causes(report)) or unexplained}"

    more = len(missed) - _MOST_LISTED
    text = "; ".join(map(describe, missed[:_MOST_LISTED]))
    return text + (f"; and {more} more maturities" if more > 0 else "")
