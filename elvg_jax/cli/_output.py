"""What `elvg calibrate` and `elvg price` print, as tables for people and as JSON for programs."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from elvg_jax import Surface
from elvg_jax.calibration._report import MaturityReport, causes, percent_inside, share_inside
from elvg_jax.cli._account import Account, Miss
from elvg_jax.cli._inspect import print_curves_source, print_dropped, print_notes, reading_document
from elvg_jax.cli._terminal import print_json, print_table, say
from elvg_jax.readers._reading import Reading

_MOST_MISSES_LISTED = 10


def overall_errors(reports: list[MaturityReport]) -> tuple[float, float]:
    squares = [report.rms_error**2 for report in reports]
    mean_square = np.average(squares, weights=[report.quotes for report in reports])
    return math.sqrt(mean_square), float(np.max([report.max_error for report in reports]))


def print_fit_json(fit: Account, reading: Reading, out: Path | None) -> None:
    reports = fit.reports
    rows = [
        report._asdict() | more | {"forward_source": source}
        for report, more, source in zip(reports, fit.details, reading.forward_sources, strict=True)
    ]
    rms_error, max_error = overall_errors(reports)
    print_json(
        {
            "exact": fit.exact,
            "inside": share_inside(reports),
            "rms_error": rms_error,
            "max_error": max_error,
            "carry": fit.carry,
            "maturities": rows,
            "misses": [miss._asdict() for miss in fit.misses],
            **reading_document(reading),
            "notes": fit.notes,
            "out": None if out is None else str(out),
        }
    )


def _bp(error: float) -> str:
    return "no vol" if math.isnan(error) else f"{1e4 * error:.2f}"


def _maturity_row(report: MaturityReport) -> list[str]:
    return [
        f"{report.maturity:.4f}",
        f"{report.forward:.6g}",
        str(report.quotes),
        report.method,
        str(report.steps),
        _bp(report.rms_error),
        _bp(report.max_error),
        "" if report.method == "exact" else f"{report.worst_strike:.8g}",
    ]


def _spread_row(report: MaturityReport) -> list[str]:
    maturity, forward, quotes, *_ = _maturity_row(report)
    inside = percent_inside([report])
    return [maturity, forward, f"{report.discount:.4f}", quotes, inside, _bp(report.rms_error)]


def _print_misses(misses: list[Miss]) -> None:
    worst = misses[:_MOST_MISSES_LISTED]
    say(
        f"Outside the spread: {len(misses)}"
        + f", of which the worst {len(worst)}" * (worst != misses)
    )
    rows = (
        [f"{m.maturity:.4f}", f"{m.strike:.8g}", "call" if m.call else "put"]
        + [f"{price:.6g}" for price in (m.bid, m.ask, m.model_price)]
        for m in worst
    )
    print_table(["Maturity", "Strike", "Type", "Bid", "Ask", "Model"], rows)
    say()


def print_fit(fit: Account, reading: Reading, out: Path | None) -> None:
    reports = fit.reports
    rms_error, max_error = overall_errors(reports)
    verdict = f"vol error {_bp(rms_error)} bp RMS, {_bp(max_error)} bp at most"
    headers = ["Maturity", "Forward", "Quotes", "Fit", "Steps", "RMS bp", "Max bp", "at strike"]
    rows = map(_maturity_row, reports)
    if not math.isnan(share_inside(reports)):
        verdict = f"{percent_inside(reports)} inside the spread"
        headers = ["Maturity", "Forward", "Discount", "Quotes", "Inside", "RMS bp from mid"]
        rows = map(_spread_row, reports)
    elif math.isnan(max_error):
        verdict = "some priced where no implied vol exists"
    size = f"Quotes: {len(reading.quotes)}, maturities: {len(reports)}"
    say(f"{size}, {'every quote reproduced' if fit.exact else verdict}.")
    say()
    print_table(headers, rows)
    say()
    if fit.misses:
        _print_misses(fit.misses)

    obstacles = [
        f"  {report.maturity:.4f}: {cause}"
        for report in reports
        for cause in causes(report) + ["the search did not converge"] * (not report.converged)
    ]
    if obstacles:
        for line in ["In the way of an exact fit, by maturity:", *obstacles]:
            say(line)
    if reading.quotes._kind != "vols":
        print_curves_source(reading)
    print_dropped(reading)
    print_notes(reading, fit.notes)
    say("Add --out SURFACE.json to save the surface." if out is None else f"Saved {out}")


def price_rows(
    surface: Surface, strikes: list[float], maturities: list[float], call: bool, american: bool
) -> list[dict[str, Any]]:
    maturity, strike = (grid.ravel() for grid in np.meshgrid(maturities, strikes, indexing="ij"))
    columns = {
        "maturity": maturity,
        "strike": strike,
        "call": np.full(strike.shape, call),
        "price": (surface.american_price if american else surface.price)(strike, maturity, call),
        "implied_vol": surface.implied_vol(strike, maturity),
        "density": surface.density(strike, maturity),
        "forward": surface.forward(maturity),
        "discount": surface.discount(maturity),
    }
    values = [np.asarray(column).tolist() for column in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*values, strict=True)]


def print_prices(rows: list[dict[str, Any]]) -> None:
    def cell(name: str, value: float) -> str:
        return ("call" if value else "put") if name == "call" else f"{value:.7g}"

    headers = [
        "Maturity",
        "Strike",
        "Type",
        "Price",
        "Implied vol",
        "Density",
        "Forward",
        "Discount",
    ]
    print_table(headers, ([cell(*item) for item in row.items()] for row in rows))
