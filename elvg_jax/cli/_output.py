"""What the commands print, as tables for people and as JSON for programs."""

import json
import math
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from elvg_jax import Quotes, Surface
from elvg_jax.calibration._report import MaturityReport, causes
from elvg_jax.cli._account import Account

_MOST_DROPPED_LISTED = 5


def one_line(text: str) -> str:
    """Users' text stays text: no line break or terminal escape gets through."""
    return "".join(c if c.isprintable() else " " if c.isspace() else repr(c)[1:-1] for c in text)


def working(message: str) -> AbstractContextManager[object]:
    """A spinner on a terminal, and nothing elsewhere."""
    return Console(stderr=True).status(message) if sys.stderr.isatty() else nullcontext()


def _say(text: str = "") -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(one_line(text).encode(encoding, "backslashreplace").decode(encoding))


def _print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for header in headers:
        table.add_column(header, justify="right")
    for row in rows:
        table.add_row(*row)
    # Wide enough never to cut a number short, whatever the terminal.
    Console(markup=False, highlight=False, width=200).print(table)


def print_json(document: object) -> None:
    print(json.dumps(_strict(document), indent=1, allow_nan=False))


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _overall_errors(reports: list[MaturityReport]) -> tuple[float, float]:
    squares = [report.rms_error**2 for report in reports]
    mean_square = np.average(squares, weights=[report.quotes for report in reports])
    return math.sqrt(mean_square), float(np.max([report.max_error for report in reports]))


def print_fit_json(fit: Account, quotes: Quotes, out: Path | None) -> None:
    reports = fit.reports
    rows = [report._asdict() | more for report, more in zip(reports, fit.details, strict=True)]
    rms_error, max_error = _overall_errors(reports)
    print_json(
        {
            "exact": fit.exact,
            "quotes": len(quotes),
            "rms_error": rms_error,
            "max_error": max_error,
            "carry": fit.carry,
            "maturities": rows,
            "dropped": [row._asdict() for row in quotes._dropped],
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


def _print_dropped(quotes: Quotes) -> None:
    _say(f"Rows left out: {len(quotes._dropped)}")
    first_lines = {row.reason: row.row for row in reversed(quotes._dropped)}
    counts = Counter(row.reason for row in quotes._dropped)
    for reason, count in counts.most_common(_MOST_DROPPED_LISTED):
        others = f" and {count - 1} more" if count > 1 else ""
        _say(f"  line {first_lines[reason]}{others}: {reason}")
    if len(counts) > _MOST_DROPPED_LISTED:
        _say("  --json lists them all")


def print_fit(fit: Account, quotes: Quotes, out: Path | None) -> None:
    reports = fit.reports
    rms_error, max_error = _overall_errors(reports)
    verdict = f"vol error {_bp(rms_error)} bp RMS, {_bp(max_error)} bp at most"
    if math.isnan(max_error):
        verdict = "some priced where no implied vol exists"
    size = f"Quotes: {len(quotes)}, maturities: {len(reports)}"
    _say(f"{size}, {'every quote reproduced' if fit.exact else verdict}.")
    _say()
    headers = ["Maturity", "Forward", "Quotes", "Fit", "Steps", "RMS bp", "Max bp", "at strike"]
    _print_table(headers, map(_maturity_row, reports))
    _say()

    obstacles = [
        f"  {report.maturity:.4f}: {cause}"
        for report in reports
        for cause in causes(report) + ["the search did not converge"] * (not report.converged)
    ]
    if obstacles:
        for line in ["In the way of an exact fit, by maturity:", *obstacles]:
            _say(line)
    if quotes._dropped:
        _print_dropped(quotes)
    for note in fit.notes:
        _say(note)
    _say("Add --out SURFACE.json to save the surface." if out is None else f"Saved {out}")


def price_rows(
    surface: Surface, strikes: list[float], maturities: list[float], call: bool
) -> list[dict[str, Any]]:
    maturity, strike = (grid.ravel() for grid in np.meshgrid(maturities, strikes, indexing="ij"))
    columns = {
        "maturity": maturity,
        "strike": strike,
        "call": np.full(strike.shape, call),
        "price": surface.price(strike, maturity, call),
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
    _print_table(headers, ([cell(*item) for item in row.items()] for row in rows))
