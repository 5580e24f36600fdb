"""What `elvg calibrate` prints, as tables for people and as JSON for programs."""

import math
from pathlib import Path
from typing import Any

from elvg_jax._dates import moment_text
from elvg_jax._text import basis_points
from elvg_jax.calibration._diagnosis import (
    MaturityReport,
    causes,
    overall_errors,
    percent_inside,
    share_inside,
)
from elvg_jax.calibration._fit import Fit
from elvg_jax.cli._files import write_csv
from elvg_jax.cli._inspect import print_dropped, print_notes, print_warnings, reading_document
from elvg_jax.cli._terminal import print_by_maturity, print_json, say, with_expiries
from elvg_jax.export._account import Account, Miss
from elvg_jax.model.surface._dates import Dates
from elvg_jax.model.surface._model import Model

_MOST_MISSES_LISTED = 10


def clock_document(model: Model) -> dict[str, Any] | None:
    if (clock := model.held_clock) is None:
        return None
    events = [event._asdict() | {"moment": moment_text(event.moment)} for event in clock.events]
    return clock.report()._asdict() | {"events": events}


def write_fair_values(fit: Fit, out: Path) -> None:
    table = fit.fair_values()
    if "expiry" in table:
        table["expiry"] = list(map(moment_text, table["expiry"]))
    write_csv(out, list(table.columns), table.itertuples(index=False))


def print_fit_json(fit: Account, out: Path | None, page: Path | None, values: Path | None) -> None:
    reports, sources = fit.reports, fit.market.origin.forward_sources
    rows = [
        report._asdict() | more | {"forward_source": source}
        for report, more, source in zip(reports, fit.details, sources, strict=True)
    ]
    (rms_error, max_error), dates = overall_errors(reports), fit.model.dates
    print_json(
        {
            "warnings": fit.warnings,
            "exact": fit.exact,
            "inside": share_inside(reports),
            "rms_error": rms_error,
            "max_error": max_error,
            "carry": fit.carry,
            "maturities": with_expiries(dates, rows),
            "misses": with_expiries(dates, (miss._asdict() for miss in fit.misses)),
            "clock": clock_document(fit.model),
            **reading_document(fit.market),
            "notes": fit.notes,
            "out": None if out is None else str(out),
            "report": None if page is None else str(page),
            "fair_values": None if values is None else str(values),
        }
    )


def _maturity_row(report: MaturityReport) -> list[str]:
    return [
        f"{report.forward:.6g}",
        str(report.quotes),
        report.method,
        str(report.steps),
        basis_points(report.rms_error),
        basis_points(report.max_error),
        "" if report.method == "exact" else f"{report.worst_strike:.8g}",
    ]


def _spread_row(report: MaturityReport) -> list[str]:
    forward, count, *_ = _maturity_row(report)
    inside = percent_inside([report])
    return [
        forward,
        f"{report.discount:.4f}",
        count,
        inside,
        basis_points(report.rms_error),
    ]


def _print_misses(misses: list[Miss], dates: Dates | None) -> None:
    worst = misses[:_MOST_MISSES_LISTED]
    shortened = f", of which the worst {len(worst)}" if worst != misses else ""
    say(f"Outside the spread: {len(misses)}" + shortened)
    rows = ((miss.maturity, miss.cells()) for miss in worst)
    print_by_maturity(dates, ["Strike", "Type", "Bid", "Ask", "Model"], rows)
    say()


def print_fit(fit: Account, out: Path | None, page: Path | None, values: Path | None) -> None:
    reports, market, dates = fit.reports, fit.market, fit.model.dates
    rms_error, max_error = overall_errors(reports)
    verdict = f"vol error {basis_points(rms_error)} bp RMS, {basis_points(max_error)} bp at most"
    headers = ["Forward", "Quotes", "Fit", "Steps", "RMS bp", "Max bp", "at strike"]
    rows = map(_maturity_row, reports)
    if not math.isnan(share_inside(reports)):
        verdict = f"{percent_inside(reports)} inside the spread"
        headers = ["Forward", "Discount", "Quotes", "Inside", "RMS bp from mid"]
        rows = map(_spread_row, reports)
    elif math.isnan(max_error):
        verdict = "some priced where no implied vol exists"
    print_warnings(fit.warnings)
    size = f"Quotes: {len(market.quote_set.vol)}, maturities: {len(reports)}"
    say(f"{size}, {'every quote reproduced' if fit.exact else verdict}.")
    say()
    print_by_maturity(dates, headers, zip(market.curves.maturities, rows, strict=True))
    say()
    if fit.misses:
        _print_misses(fit.misses, dates)

    obstacles = [
        f"  {f'{dates.label(r.maturity)}, ' if dates else ''}{r.maturity:.4f}: {cause}"
        for r in reports
        for cause in causes(r)
    ]
    if obstacles:
        for line in ["In the way of an exact fit, by maturity:", *obstacles]:
            say(line)
    if market.kind != "vols" or market.deltas or market.curves.contracts:
        say(market.origin.curves_source)
    print_dropped(market)
    print_notes(fit.notes)
    say("Add --out SURFACE.json to save the surface." if out is None else f"Saved {out}")
    if values is not None:
        say(f"Saved the fair values in {values}")
    say(
        "Add --report FILE.html to see the fit." if page is None else f"Open {page} to see the fit."
    )
