"""Say how each maturity was fitted, and what stood in the way."""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import AnyArray, Bools, Floats
from elvg_jax.calibration._attempt import Attempt
from elvg_jax.market._cleaning import Book, Curves

_MOST_LISTED = 8


class MaturityReport(NamedTuple):
    maturity: float
    forward: float
    discount: float
    quotes: int
    method: str  # "exact" or "closest"
    steps: int
    converged: bool
    rms_error: float
    max_error: float
    worst_strike: float
    butterfly: tuple[float, ...]
    calendar: tuple[float, ...]
    overshot: tuple[float, ...]


class Findings(NamedTuple):
    """One entry a quote."""

    error: Floats  # in vol
    missed: Bools
    butterfly: Bools
    calendar: Bools
    overshot: Bools


def reports_of(
    book: Book, curves: Curves, found: Findings, steps: AnyArray, converged: AnyArray
) -> list[MaturityReport]:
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
            "exact" if exact else "closest",
            int(steps[index]),
            exact or bool(converged[index]),
            float(np.sqrt(np.mean(errors**2))),
            float(errors.max()),
            float(book.strike[own][errors.argmax()]),
            strikes(found.butterfly),
            strikes(found.calendar),
            strikes(found.overshot & ~found.calendar),
        )

    return [report(index) for index in range(len(curves.maturities))]


def maturity_reports(fit: Attempt) -> list[MaturityReport]:
    # The search for calendar arbitrage is not cheap, and an exact fit has none.
    calendar = fit.calendar if fit.missed.any() else fit.missed
    found = Findings(fit.errors, fit.missed, fit.butterfly, calendar, fit.overshot)
    converged = fit.outcome.converged & fit.outcome.accurate
    return reports_of(fit.book, fit.curves, found, fit.outcome.steps, converged)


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
    }
    return [f"{cause} {_listed(strikes)}" for cause, strikes in found.items() if strikes]


def obstacles(fit: Attempt) -> str:
    """One line on the maturities that were missed."""
    missed = [report for report in maturity_reports(fit) if report.method != "exact"]

    def describe(report: MaturityReport) -> str:
        unexplained = (
            f"strike {report.worst_strike:.8g} is missed by {report.max_error * 1e4:.2g} bp of vol"
            ", at the edge of arbitrage or of the model's reach"
        )
        return f"at maturity {report.maturity:.6g}, {' and '.join(causes(report)) or unexplained}"

    more = len(missed) - _MOST_LISTED
    text = "; ".join(map(describe, missed[:_MOST_LISTED]))
    return text + (f"; and {more} more maturities" if more > 0 else "")
