"""What `elvg greeks` prints and writes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from elvg_jax._text import figure
from elvg_jax.cli._calibrate import clock_document
from elvg_jax.cli._files import write_csv
from elvg_jax.cli._inspect import print_notes, print_warnings, reading_document
from elvg_jax.cli._terminal import (
    print_by_maturity,
    print_json,
    print_table,
    say,
    say_written,
    with_expiries,
)
from elvg_jax.export._desk_tables import MONEY_UNITS, currency_notes, of_books, total_lines
from elvg_jax.export._risk_tables import (
    book_facts,
    cleared,
    greek_lines,
    hold_text,
    position_lines,
    rounded,
    vega_gains,
    vega_headers,
    vega_title,
)
from elvg_jax.risk._marked_book import MarkedBook
from elvg_jax.risk._market_greeks import FIGURES
from elvg_jax.risk._risk import POINT, Risk, VegaMatrix
from elvg_jax.risk.desk._totals import totals

_MOST_BUCKETS_LISTED, _MOST_POSITIONS_LISTED = 12, 20
_OF_POSITIONS = "row", "position", "quantity", *FIGURES[1:]


def _records(risk: Risk, columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return with_expiries(risk.book.model.dates, rows)


class DeskRisk(NamedTuple):
    risks: list[Risk]  # one for each underlying
    by: list[str]  # the columns of the book that totals go by
    of_folder: bool

    @property
    def books(self) -> list[MarkedBook]:
        return [risk.book for risk in self.risks]

    def totals(self, by: Sequence[str] = ()) -> list[dict[str, Any]]:
        return totals([(risk.book.positions, risk.in_money) for risk in self.risks], by)


def _bands(risk: Risk, matrix: VegaMatrix) -> list[dict[str, Any]]:
    _, maturities, bands, vega, _ = matrix
    row, band = np.nonzero(~np.isnan(vega))
    columns = {"maturity": maturities[row], "band": np.array(bands)[band], "vega": vega[row, band]}
    return _records(risk, {name: column.tolist() for name, column in columns.items()})


def _measures(risk: Risk) -> list[dict[str, Any]]:
    """Return the rows of the CSV file for one underlying."""
    greeks, futures = risk.greeks._asdict(), with_expiries(risk.book.model.dates, risk.futures)
    hold = greeks.pop("hold")
    hold = hold if isinstance(hold, str | float) else "by maturity"
    *rows, vanna, volga = (
        {
            "measure": name,
            "value": number,
            "hold": "" if name in ("value", "vega", "volga") else hold,
        }
        for name, number in greeks.items()
    )
    if risk.decay is not None:
        rows += [{"measure": "decay", "value": risk.decay, "hold": hold, "expiry": risk.next_close}]
    for name in ("delta", "gamma"):
        rows += [
            {key: f[key] for key in f.keys() - _OF_POSITIONS}
            | {"measure": f"future_{name}", "value": f[name], "hold": hold}
            for f in futures
        ]
    rows += [
        bucket | {"measure": "bucket_vega", "value": bucket["sensitivity"]}
        for bucket in _records(risk, risk.buckets)
    ]
    matrices = {f"vega_by_{risk.matrix.axis}": risk.matrix, "pillar_vega": risk.pillars}
    for measure, matrix in matrices.items():
        rows += [
            {"measure": measure, "value": band.pop("vega")} | band for band in _bands(risk, matrix)
        ]
    positions = _records(risk, risk.position_columns())
    return [
        *rows,
        vanna,
        volga,
        *(position | {"measure": "position", "hold": hold} for position in positions),
    ]


def write_risk(found: DeskRisk, out: Path) -> None:
    rows = [
        row | {"underlying": risk.name, "currency": risk.book.positions.currency}
        for risk in found.risks
        for row in _measures(risk)
    ]
    header = ["measure", "maturity", "strike", "value", "hold"]
    header += [name for name in ("expiry", "quote", "contract") if any(name in row for row in rows)]
    header += ["band", *_OF_POSITIONS]
    if found.by:
        header += ["underlying", "currency", "group"]
        for total in found.totals(found.by) + found.totals():
            group = "; ".join(f"{name}={cell}" for name, cell in total.pop("group").items())
            shared = {"currency": total.pop("currency"), "group": group}
            rows += [
                {"measure": f"total_{name}", "value": value} | shared
                for name, value in total.items()
            ]
    write_csv(out, header, (map(row.get, header) for row in rows))


def market_document(book: MarkedBook) -> dict[str, Any]:
    document = reading_document(book.market)
    of_any = "quote_time", "spot", "american", "futures"
    return document if book.fit else {name: document[name] for name in of_any}


def _document(risk: Risk) -> dict[str, Any]:
    book = risk.book
    document = {
        "warnings": book.warnings,
        "positions": len(book.positions.rows),
        "currency": book.positions.currency,
        **risk.greeks._asdict(),
        "decay": risk.decay,
        "next_close": risk.next_close,
        "clock": clock_document(book.model),
        "by_future": with_expiries(book.model.dates, risk.futures),
        "by_position": _records(risk, risk.position_columns()),
        "vega_by": risk.matrix.axis,
        "vega_matrix": _bands(risk, risk.matrix),
        "pillars": _bands(risk, risk.pillars),
        "buckets": _records(risk, risk.buckets),
    }
    return document | market_document(book) | {"notes": risk.notes}


def print_risk_json(found: DeskRisk, out: Path | None, report: Path | None) -> None:
    sums = {"totals": found.totals(), "groups": found.totals(found.by) if found.by else []}
    files = {"out": out and str(out), "report": report and str(report)}
    if not found.of_folder:
        print_json(_document(found.risks[0]) | sums | files)
        return
    each = {"underlyings": {risk.name: _document(risk) for risk in found.risks}}
    notes = {"notes": of_books(found.risks, "notes") + currency_notes(found.books)}
    print_json({"warnings": of_books(found.risks, "warnings")} | sums | each | notes | files)


def _print_futures(risk: Risk) -> None:
    say()
    say("Above, all the futures move by one share. Per unit of each one's price:")
    size = risk.book.size
    lines = (
        (
            f["maturity"],
            [
                f["contract"],
                figure(f["price"]),
                *(
                    figure(cleared(f[name], size / f["price"] ** n))
                    for n, name in ((1, "delta"), (2, "gamma"))
                ),
            ],
        )
        for f in risk.futures
    )
    print_by_maturity(risk.book.model.dates, ["Future", "Price", "Delta", "Gamma"], lines)


def _print_vega(risk: Risk) -> None:
    """Print the vega matrix and the largest quote vegas, without rows that round to zero."""
    matrix, dates = risk.shown_matrix, risk.book.model.dates
    *cells, total = vega_gains(matrix, risk.book.size)[1]
    rows = [
        row
        for row in zip(matrix.maturities, cells, strict=True)
        if matrix.axis == "quote" or "".join(row[1]).strip("0.")
    ]
    say(f"{vega_title(matrix)}:")
    print_by_maturity(dates, vega_headers(matrix), rows, total=total)
    maturity, strike, vega = (
        np.array(risk.buckets[name]) for name in ("maturity", "strike", "sensitivity")
    )
    top = np.sort(np.argsort(-np.abs(vega))[:_MOST_BUCKETS_LISTED])
    gains = zip(top, rounded(POINT * cleared(vega[top], risk.book.size)), strict=True)
    lines = [(maturity[i], [f"{strike[i]:.8g}", gain]) for i, gain in gains if gain.strip("0.")]
    if lines and "quote" not in risk.buckets:
        say()
        say(f"Gain when one quoted vol rises a point, for the top {len(lines)} of {len(vega)}:")
        print_by_maturity(dates, ["Strike", "Gain"], lines)


def print_book(book: MarkedBook, value: float) -> None:
    for name, fact in book_facts(book, value).items():
        say(f"{name + ':':10} {fact}")


def _print_one(risk: Risk) -> None:
    print_book(risk.book, risk.greeks.value)
    say()
    print_table(*greek_lines(risk))
    say(hold_text(risk))
    say()
    if (count := len(risk.book.positions.rows)) > _MOST_POSITIONS_LISTED:
        say(f"The {_MOST_POSITIONS_LISTED} positions of {count} with the most delta and vega:")
    print_table(*position_lines(risk, _MOST_POSITIONS_LISTED))
    if risk.futures:
        _print_futures(risk)
    say()
    _print_vega(risk)
    say()


def print_risk(found: DeskRisk, out: Path | None, report: Path | None) -> None:
    """Print each underlying's risk, then the totals, where a terminal leaves them in sight."""
    print_warnings(of_books(found.risks, "warnings"))
    for risk in found.risks:
        if found.of_folder:
            say(f"=== {risk.name} ===")
        _print_one(risk)
    if found.by:
        print_table(*total_lines(found.books, [risk.in_money for risk in found.risks], found.by))
        say(MONEY_UNITS)
        say()
    print_notes(of_books(found.risks, "notes") + currency_notes(found.books))
    say_written("every position and bucket" + (", per unit," if out else ""), out, report)
