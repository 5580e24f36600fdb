"""A book's risk as one page, with its vega as a heat map. It needs no script."""

from xml.etree.ElementTree import Element

import numpy as np

from elvg_jax._files import PathLike
from elvg_jax.export._risk_tables import (
    book_facts,
    greek_lines,
    hold_text,
    position_lines,
    vega_gains,
    vega_headers,
    vega_title,
)
from elvg_jax.export.report._markup import table, tag
from elvg_jax.export.report._page import write_page
from elvg_jax.risk._risk import Risk

_MOST_POSITIONS = 1000
_LONG, _SHORT, _DARKEST = "0 114 178", "213 94 0", 0.65  # the last leaves the figures legible


def _heat_map(risk: Risk) -> Element:
    matrix, dates = risk.matrix, risk.book.model.dates
    gains, cells = vega_gains(matrix, risk.book.size)
    labels = [dates.label(years) if dates else f"{years:.4f}" for years in matrix.maturities]
    rows = ([label, *own] for label, own in zip([*labels, "All"], cells, strict=True))
    whole = table(
        ["Expiry" if dates else "Maturity", *vega_headers(matrix)], rows, "figures heatmap"
    )
    inner = np.nan_to_num(gains[:-1, : len(matrix.bands)])
    for row, shares in zip(
        whole.iterfind("*/tbody/tr"), inner / (np.abs(inner).max() or 1), strict=False
    ):
        for cell, share in zip(row[1:], shares, strict=False):
            colour, depth = _LONG if share > 0 else _SHORT, _DARKEST * abs(share) ** 0.7
            cell.set("style", f"background: rgb({colour} / {depth:.3f})")
    return whole


def write_risk_report(risk: Risk, name: str, path: PathLike) -> None:
    book, title = risk.book, f"Risk of {name}"
    count = len(book.positions.rows)
    facts = book_facts(book, risk.greeks.value)
    body = tag(
        "main",
        tag(
            "header",
            tag("h1", title),
            *(tag("p", f"{own}: {facts[own]}", class_="facts") for own in ("Fit", "Positions")),
            *(tag("p", f"Warning: {text}", class_="warning") for text in book.warnings),
            tag("p", f"Value: {facts['Value']}", class_="headline"),
            tag("ul", *(tag("li", note) for note in risk.notes)),
        ),
        tag("h2", "Greeks"),
        table(*greek_lines(risk)),
        tag("p", hold_text(risk), class_="facts"),
        tag("h2", vega_title(risk.matrix)),
        _heat_map(risk),
        tag("p", "Blue is long and orange is short. An empty cell has no quote.", class_="facts"),
        tag(
            "h2",
            "Positions"
            + f": the {_MOST_POSITIONS} with the most delta and vega" * (count > _MOST_POSITIONS),
        ),
        table(*position_lines(risk, _MOST_POSITIONS)),
    )
    write_page(path, title, body)
