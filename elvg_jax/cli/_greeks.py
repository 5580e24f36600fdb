"""What `elvg greeks` prints and writes."""

from pathlib import Path
from typing import Any

import numpy as np

from elvg_jax._text import figure
from elvg_jax.cli._calibrate import clock_document
from elvg_jax.cli._files import write_csv
from elvg_jax.cli._inspect import print_notes, print_warnings, reading_document
from elvg_jax.cli._terminal import print_by_maturity, print_json, print_table, say, with_expiries
from elvg_jax.export._risk_tables import (
    POINT,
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
from elvg_jax.market._market import Market
from elvg_jax.risk._risk import FittedBook, Risk

_MOST_BUCKETS_LISTED, _MOST_POSITIONS_LISTED = 12, 20
_OF_POSITIONS = "row", "position", "quantity", "delta", "gamma", "theta", "rho", "vega"


def _records(risk: Risk, columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return with_expiries(risk.book.model.dates, rows)


def _bands(risk: Risk) -> list[dict[str, Any]]:
    _, maturities, bands, vega = risk.matrix
    row, band = np.nonzero(~np.isnan(vega))
    columns = {"maturity": maturities[row], "band": np.array(bands)[band], "vega": vega[row, band]}
    return _records(risk, {name: own.tolist() for name, own in columns.items()})


def write_risk(risk: Risk, out: Path) -> None:
    greeks, futures = risk.greeks._asdict(), with_expiries(risk.book.model.dates, risk.futures)
    hold = greeks.pop("hold")
    rows: list[dict[str, Any]] = [
        {"measure": name, "value": number, "hold": "" if name in ("value", "vega") else hold}
        for name, number in greeks.items()
    ]
    if risk.decay is not None:
        rows += [{"measure": "decay", "value": risk.decay, "hold": hold, "expiry": risk.next_close}]
    for name in ("delta", "gamma"):
        rows += [
            {key: f[key] for key in f.keys() - _OF_POSITIONS}
            | {"measure": f"future_{name}", "value": f[name], "hold": hold}
            for f in futures
        ]
    rows += [
        own | {"measure": "bucket_vega", "value": own["sensitivity"]}
        for own in _records(risk, risk.buckets)
    ]
    header = ["measure", "maturity", "strike", "value", "hold"]
    header += [name for name in ("expiry", "quote", "contract") if any(name in row for row in rows)]
    header += ["band", *_OF_POSITIONS]
    rows += [
        {"measure": f"vega_by_{risk.matrix.axis}", "value": own.pop("vega")} | own
        for own in _bands(risk)
    ]
    rows += [
        own | {"measure": "position", "hold": hold}
        for own in _records(risk, risk.position_columns())
    ]
    write_csv(out, header, (map(row.get, header) for row in rows))


def print_risk_json(risk: Risk, market: Market, out: Path | None, report: Path | None) -> None:
    book = risk.book
    own = {
        "warnings": book.warnings,
        "positions": len(book.positions.rows),
        **risk.greeks._asdict(),
        "decay": risk.decay,
        "next_close": risk.next_close,
        "clock": clock_document(book.model),
        "by_future": with_expiries(book.model.dates, risk.futures),
        "by_position": _records(risk, risk.position_columns()),
        "vega_by": risk.matrix.axis,
        "vega_matrix": _bands(risk),
        "buckets": _records(risk, risk.buckets),
    }
    files = {"out": out and str(out), "report": report and str(report)}
    print_json(own | reading_document(market) | {"notes": risk.notes} | files)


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
    """Rows that round to nothing are left out."""
    matrix, dates = risk.matrix, risk.book.model.dates
    *cells, total = vega_gains(matrix, risk.book.size)[1]
    rows = [
        own
        for own in zip(matrix.maturities, cells, strict=True)
        if matrix.axis == "quote" or "".join(own[1]).strip("0.")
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


def print_book(book: FittedBook, value: float) -> None:
    print_warnings(book.warnings)
    for name, fact in book_facts(book, value).items():
        say(f"{name + ':':10} {fact}")


def print_risk(risk: Risk, market: Market, out: Path | None, report: Path | None) -> None:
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
    print_notes(risk.notes)
    say(
        f"Wrote every position and bucket, per unit, to {out}"
        if out
        else "--out writes every position and bucket."
    )
    if report:
        say(f"Wrote the report to {report}")
