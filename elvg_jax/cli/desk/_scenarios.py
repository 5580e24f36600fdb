"""What `elvg scenarios` prints and writes."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from elvg_jax._errors import InputError
from elvg_jax._text import figure
from elvg_jax.cli._files import write_csv
from elvg_jax.cli._inspect import print_notes, print_warnings
from elvg_jax.cli._terminal import print_json, print_table, say
from elvg_jax.cli.desk._greeks import market_document, print_book
from elvg_jax.export._desk_tables import currency_notes, days_text, in_currency, of_books
from elvg_jax.export._risk_tables import cleared, held_text
from elvg_jax.risk.desk._profits import COLUMNS, Profits

if TYPE_CHECKING:
    import pandas as pd

_LEVELS = (0.01, 0.025, 0.05, 0.5, 0.95, 0.975, 0.99)
_MOST_LISTED = 5
_UNITS = {"spot": (100, "%"), "rate": (1e4, " bp")}


def checked_levels(given: list[float] | None) -> list[float]:
    for level in given or []:
        if not 0 <= level <= 1:
            raise InputError(f"--quantile is {level:g}: it must be from 0 to 1, 0.01 for 1%")
    return sorted(set(given or _LEVELS))


def _remarks(found: Sequence[Profits]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the warnings and the notes."""
    books, shocks = [book for profits in found for book in profits.books], found[0].shocks
    notes = of_books(books, "notes") + shocks.notes + currency_notes(books)
    if shocks.moves_forwards or not all(book.fit for book in books):
        notes += ("The shocks go straight onto a surface's vols, with no new calibration.",)
    return of_books(books, "warnings"), notes


def write_profits(found: Sequence[Profits], out: Path) -> None:
    header = [*COLUMNS, "currency"] if len(found) > 1 else COLUMNS
    rows = (
        (*row, profits.books[0].positions.currency)[: len(header)]
        for profits in found
        for row in profits.table.itertuples(index=False)
    )
    write_csv(out, header, rows)


def _document(profits: Profits, levels: list[float]) -> dict[str, Any]:
    quantiles = [
        {"level": level, "pnl": pnl} | ({"too_few": True} if profits.has_too_few(level) else {})
        for level, pnl in profits.quantiles(levels).items()
    ]
    return {
        "positions": len([row for book in profits.books for row in book.positions.rows]),
        "value": profits.base_value,
        "currency": profits.books[0].positions.currency,
        "quantiles": quantiles,
        "scenarios": profits.table.to_dict("records"),
    } | (market_document(profits.books[0]) if len(profits.books) == 1 else {})


def print_profits_json(found: Sequence[Profits], levels: list[float], out: Path | None) -> None:
    documents, (warnings, notes) = (
        [_document(profits, levels) for profits in found],
        _remarks(found),
    )
    figures = documents[0] if len(documents) == 1 else {"by_currency": documents}
    rest = {"hold": found[0].hold, "notes": notes, "out": None if out is None else str(out)}
    print_json({"warnings": warnings} | figures | rest)


def _print_shocks(profits: Profits) -> None:
    """Print the range of each kind of shock, so that a wrong unit shows."""
    shocks, hold, sizes = profits.shocks, profits.hold, dict(profits.shocks.sizes)
    held = f"vols held by {hold}" if hold in ("strike", "moneyness") else held_text(hold)
    if shocks.points:
        sizes["vol"] = np.concatenate([points.size for points in shocks.points])
    for name, size in sizes.items():
        scale, unit = _UNITS.get(name, (100, " vol points"))
        if len(known := scale * size[np.isfinite(size)]):
            how = f", with {held}" if name in _UNITS else ""
            say(f"  {name}: {known.min():+.4g} to {known.max():+.4g}{unit}{how}")
    if profits.years:
        say(f"  time: {days_text(profits.years)}")


def _print_reasons(title: str, rows: "pd.DataFrame") -> None:
    if len(rows):
        listed = f", the first {_MOST_LISTED}" if len(rows) > _MOST_LISTED else ""
        say(f"{title}: {len(rows)}{listed}")
        for name, reason in rows[["scenario", "reason"]].head(_MOST_LISTED).to_numpy():
            say(f"  {name[:40]}: {reason if len(reason) <= 160 else reason[:156] + ' ...'}")
        say()


def _print_one(profits: Profits, levels: list[float]) -> None:
    table, valued, books = profits.table, profits.valued, profits.books

    def shown(pnl: float) -> str:
        return figure(cleared(pnl, sum(book.size for book in books)))

    if len(books) == 1:
        print_book(books[0], profits.base_value)
    else:
        say(f"Markets:   {', '.join(book.name for book in books)}")
        say(in_currency(f"Value:     {shown(profits.base_value)}", books))
    counts = ", ".join(f"{n} {status}" for status, n in table["status"].value_counts().items())
    say(f"Scenarios: {len(table)}, of which {counts}")
    _print_shocks(profits)
    say()
    if quantiles := profits.quantiles(levels):
        rows = [
            [f"{100 * level:g}%", shown(pnl)]
            for level, pnl in quantiles.items()
            if not profits.has_too_few(level)
        ]
        print_table(["Quantile", "Profit"], [*rows, ["Mean", shown(valued["pnl"].mean())]])
        if len(rows) < len(quantiles):
            say("A quantile is left out unless a scenario lies beyond it: that at 1% needs 100.")
        say()
    if len(valued):
        worst = valued.nsmallest(_MOST_LISTED, "pnl")[["scenario", "pnl", "status", "rms_error"]]
        cells = ([n[:40], shown(p), s, f"{1e4 * e:.2f}"] for n, p, s, e in worst.to_numpy())
        print_table(["Worst scenarios", "Profit", "Fit", "RMS bp"], cells)
        say()
    _print_reasons("Valued on a fit that did not converge", valued[~valued["converged"]])
    lacking = table.drop(valued.index)
    _print_reasons("With no value, and in no quantile", lacking[lacking["status"] != "skipped"])


def print_profits(found: Sequence[Profits], levels: list[float], out: Path | None) -> None:
    warnings, notes = _remarks(found)
    print_warnings(warnings)
    for profits in found:
        if len(found) > 1:
            say(f"=== {profits.books[0].positions.currency or 'Unknown currency'} ===")
        _print_one(profits, levels)
    print_notes(notes)
    if (last := found[-1]).stop:
        say(f"Stopped after {last.finished} of {len(last.table)} scenarios, so with no quantiles.")
    say(f"Wrote the scenarios to {out}" if out else "--out writes every scenario.")
