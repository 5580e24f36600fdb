"""Say how each maturity was fitted, what stood in the way, and what gives reason for doubt."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import AnyArray, Bools, Floats
from elvg_jax._text import basis_points, counted, first_few
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.calibration.search._fit_surface import EXACT_TOLERANCE
from elvg_jax.market._market import Market
from elvg_jax.market._quote_set import Curves, QuoteSet
from elvg_jax.market._stale_expiries import StaleExpiry
from elvg_jax.model.surface._model import Model

_MOST_LISTED = 8
_MOST_NAMED = 5
# A fit is far from a maturity's quotes when the RMS of its misses, beyond what the quotes allow,
# exceeds this share of the vol.
_FAR = 0.05
# A quote is stale if it is missed by this many half-spreads and by this share of its vol.
_STALE_WIDTHS, _STALE_SHARE = 5.0, 0.1
_MOST_RIPPLE, _USUAL_ROUNDING = 0.5, 1e-3


class MaturityReport(NamedTuple):
    """One row of `Fit.summary`, which describes the fields."""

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
    """What a fit found about its quotes. Each array has one entry for each quote."""

    error: Floats  # in vol
    missed: Bools
    butterfly: Bools
    calendar: Bools
    overshot: Bools
    let_go: Bools
    prices: Floats | None = None  # only where the quotes have spreads
    method: str = "closest"  # the method reported for maturities that are not exact


def outside_spread(quote_set: QuoteSet, prices: Floats) -> Floats:
    """Return how far each price is beyond its bid or ask, which is not positive inside them."""
    return np.maximum(quote_set.bid - prices, prices - quote_set.ask)


def reports_of(
    quote_set: QuoteSet, curves: Curves, found: Findings, steps: AnyArray, converged: AnyArray
) -> list[MaturityReport]:
    inside = np.full(len(quote_set.maturity_index), np.nan)
    if found.prices is not None:
        inside = 1.0 * (outside_spread(quote_set, found.prices) <= 0)

    def report(index: int) -> MaturityReport:
        in_maturity = quote_set.maturity_index == index
        errors = np.abs(found.error[in_maturity])
        exact = not found.missed[in_maturity].any()

        def strikes(flags: Bools) -> tuple[float, ...]:
            # Nothing stood in the way of quotes that were reproduced, whatever rounding says.
            return () if exact else tuple(quote_set.strike[in_maturity & flags].tolist())

        return MaturityReport(
            float(curves.maturities[index]),
            float(curves.forwards[index]),
            float(curves.discounts[index]),
            int(in_maturity.sum()),
            "exact" if exact else found.method,
            int(steps[index]),
            exact or bool(converged[index]),
            float(np.sqrt(np.mean(errors**2))),
            float(errors.max()),
            float(quote_set.strike[in_maturity][errors.argmax()]),
            strikes(found.butterfly),
            strikes(found.calendar),
            strikes(found.overshot & ~found.calendar),
            float(inside[in_maturity].mean()),
            strikes(found.let_go),
        )

    return [report(index) for index in range(len(curves.maturities))]


def findings_of(fit: Fitted) -> Findings:
    none, settings = np.zeros_like(fit.missed), fit.settings
    # The search for calendar arbitrage is not cheap, and an exact fit has none.
    calendar = fit.calendar if fit.missed.any() else none
    prices = fit.model_prices if fit.quote_set.has_spreads else None
    if fit.plan is None:
        method = "refined"
    elif settings.tolerance is not None:
        method = "tolerance"
    else:
        method = "closest" if settings.widths is None else "spread"
    return Findings(
        fit.errors, fit.missed, fit.butterfly, calendar, fit.overshot, none, prices, method
    )


def overall_errors(reports: list[MaturityReport]) -> tuple[float, float]:
    squares = [report.rms_error**2 for report in reports]
    mean_square = np.average(squares, weights=[report.quotes for report in reports])
    return math.sqrt(mean_square), float(np.max([report.max_error for report in reports]))


def share_inside(reports: list[MaturityReport]) -> float:
    return float(np.average([r.inside for r in reports], weights=[r.quotes for r in reports]))


def percent_inside(reports: list[MaturityReport]) -> str:
    """Format the share of quotes inside their spreads, rounded down so that 100% means all."""
    return f"{math.floor(1e4 * share_inside(reports) + 1e-6) / 100:g}%"


def _listed(strikes: tuple[float, ...]) -> str:
    listed = first_few([f"{strike:.8g}" for strike in strikes], _MOST_LISTED, ", ", " and {} more")
    return f"strike{'s' if len(strikes) > 1 else ''} {listed}"


def causes(report: MaturityReport) -> list[str]:
    """List what is known to stand in the way of an exact fit of this maturity."""
    found = {
        "butterfly arbitrage at": report.butterfly,
        "calendar arbitrage at": report.calendar,
        "the fit of the maturity before is already worth more at": report.overshot,
        "outliers at": report.let_go,
    }
    return [f"{cause} {_listed(strikes)}" for cause, strikes in found.items() if strikes]


def obstacles(fit: Fitted) -> str:
    """Describe in one line why the maturities that are not exact were missed."""
    reports = reports_of(
        fit.quote_set, fit.curves, findings_of(fit), fit.outcome.fits.steps, fit.settled
    )
    missed = [report for report in reports if report.method != "exact"]

    def describe(report: MaturityReport) -> str:
        unexplained = (
            f"strike {report.worst_strike:.8g} is missed by {report.max_error * 1e4:.2g} bp of vol"
            ", at the edge of arbitrage or of the model's reach"
        )
        return f"at maturity {report.maturity:.6g}, {' and '.join(causes(report)) or unexplained}"

    return first_few(list(map(describe, missed)), _MOST_LISTED, "; ", "; and {} more maturities")


def stale_quotes(fitted: Fitted, half_widths: Floats) -> Bools:
    """Flag the quotes that a fit inside spreads misses by so much that they count as outliers."""
    bound = np.maximum(_STALE_WIDTHS * half_widths, _STALE_SHARE * fitted.quote_set.vol)
    return np.abs(fitted.errors) > bound


def _at(maturities: Floats) -> str:
    listed = first_few([f"{years:.4g}" for years in maturities], _MOST_NAMED, ", ", ", and {} more")
    return f"at maturit{'y' if len(maturities) == 1 else 'ies'} {listed}"


def let_go_warnings(quote_set: QuoteSet, curves: Curves, let_go: Bools) -> list[str]:
    rows = np.flatnonzero(let_go)
    named = [
        f"strike {quote_set.strike[row]:.8g} at maturity "
        f"{curves.maturities[quote_set.maturity_index[row]]:.4g}, "
        f"with a vol of {quote_set.vol[row]:.1%}"
        for row in rows
    ]
    subject = f"{counted(len(rows), 'quote')} cannot be squared with the rest"
    verb = "is" if len(rows) == 1 else "are"
    listed = first_few(named, _MOST_NAMED, "; ", "; and {} more")
    return [f"{subject}, and {verb} left out: {listed}."] if named else []


def stale_warnings(market: Market, stale: Sequence[StaleExpiry]) -> list[str]:
    def named(years: float) -> str:
        at = f"at maturity {years:.4g}"
        return f"{market.dates.label(years)}, {at}," if market.dates else at

    return [
        f"The expiry {named(market.curves.maturities[maturity_index])} seems stale, and is left "
        f"out: its {what} is at least {spreads:.0f} spreads out of line with its neighbours'."
        for maturity_index, what, spreads in stale
    ]


def distance_warnings(quote_set: QuoteSet, curves: Curves, misses: Floats) -> list[str]:
    """Warn of the maturities whose fit is far from their quotes.

    `misses` are in vol, and are zero where a quote is met or is an outlier.
    """
    squares = np.bincount(quote_set.maturity_index, (misses / quote_set.vol) ** 2) / np.bincount(
        quote_set.maturity_index
    )
    if not (far := ~(squares <= _FAR**2)).any():
        return []
    worst = np.abs(misses[far[quote_set.maturity_index]]).max()
    extent = "" if np.isnan(worst) else f", by up to {worst:.1%} of vol"
    return [f"The fit is far from its quotes {_at(curves.maturities[far])}{extent}."]


def tolerance_warnings(quote_set: QuoteSet, curves: Curves, beyond: Floats) -> list[str]:
    """Warn of quotes outside their tolerance. `beyond` is each miss less its tolerance."""
    if not (outside := beyond > 0).any():
        return []
    where = _at(curves.maturities[np.unique(quote_set.maturity_index[outside])])
    return [
        f"No surface was found within the tolerance of {counted(outside.sum(), 'quote')} {where}: "
        f"it is up to {basis_points(beyond.max())} bp further off."
    ]


def search_warnings(curves: Curves, converged: Bools) -> list[str]:
    if converged.all():
        return []
    return [f"The search did not converge {_at(curves.maturities[~converged])}."]


def strangle_warnings(errors: Floats) -> list[str]:
    if not (missed := ~(np.abs(errors) <= EXACT_TOLERANCE)).any():
        return []
    return [
        f"No smile was found that reprices {counted(missed.sum(), 'market strangle')}: the surface "
        f"is up to {basis_points(np.abs(errors).max())} bp of vol off."
    ]


def _ripple(model: Model) -> float:
    """Return the most that any density rises apart from its main peak, as a share of the peak."""
    strikes = model.strikes_at(model.maturities, np.linspace(-3, 3, 401))
    density = np.asarray(model.query("density", strikes, model.maturities[:, None]))
    rise, peak = np.maximum(np.diff(density), 0).sum(axis=1), density.max(axis=1)
    return float(((rise + density[:, 0]) / peak).max() - 1)


def _rounding(vols: Floats) -> float | None:
    steps = (1e-2, 5e-3, 2.5e-3, 1e-3, 5e-4, 1e-4)
    return next((s for s in steps if np.abs(vols / s - np.round(vols / s)).max() < 1e-6), None)


def ripple_notes(exact: Fitted) -> tuple[str, ...]:
    if not _ripple(exact.model) > _MOST_RIPPLE:
        return ()
    step = _rounding(exact.quote_set.vol)
    why = f"The vols are rounded to {100 * step:g}%, so a" if step else "A"
    return (
        f"The density ripples, since an exact fit follows every wobble in the quotes. {why} "
        f"tolerance of {(step or _USUAL_ROUNDING) / 2:g} would give a smoother one.",
    )
