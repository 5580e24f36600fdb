"""A book's risk as one page, with its vega as a heat map. It needs no script."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element

from elvg_jax._files import PathLike
from elvg_jax.export._desk_tables import MONEY_UNITS, currency_notes, of_books, total_lines
from elvg_jax.export._risk_tables import (
    book_facts,
    greek_lines,
    hold_text,
    position_lines,
    vega_gains,
    vega_headers,
    vega_title,
)
from elvg_jax.export.report._markup import header, heat_map, table, tag
from elvg_jax.export.report._page import write_page
from elvg_jax.risk._risk import Risk

_MOST_POSITIONS = 1000


def _sections(risk: Risk) -> list[Element]:
    matrix, dates, count = risk.shown_matrix, risk.book.model.dates, len(risk.book.positions.rows)
    gains, cells = vega_gains(matrix, risk.book.size)
    labels = [dates.label(years) if dates else f"{years:.4f}" for years in matrix.maturities]
    rows = ([label, *row_cells] for label, row_cells in zip([*labels, "All"], cells, strict=True))
    headers = ["Expiry" if dates else "Maturity", *vega_headers(matrix)]
    legend, heading = "Blue is long and orange is short.", "Positions"
    if not matrix.of_pillars:
        legend += " An empty cell has no quote."
    if count > _MOST_POSITIONS:
        heading += f": the {_MOST_POSITIONS} with the most delta and vega"
    return [
        tag("h2", "Greeks"),
        table(*greek_lines(risk)),
        tag("p", hold_text(risk), class_="facts"),
        tag("h2", vega_title(matrix)),
        heat_map(headers, rows, gains[:-1, : len(matrix.bands)]),
        tag("p", legend, class_="facts"),
        tag("h2", heading),
        table(*position_lines(risk, _MOST_POSITIONS)),
    ]


def _header(risk: Risk, title: str) -> Element:
    *facts, value = (
        f"{key}: {fact}" for key, fact in book_facts(risk.book, risk.greeks.value).items()
    )
    return header(title, facts, risk.warnings, risk.notes, value)


def write_risk_report(risks: Sequence[Risk], by: Sequence[str], name: str, path: PathLike) -> None:
    """Write the risk page: the totals grouped by the columns `by`, then each underlying."""
    title, books, totals = f"Risk of {name}", [risk.book for risk in risks], []
    if by:
        lines = total_lines(books, [risk.in_money for risk in risks], by)
        totals = [tag("h2", "Totals"), table(*lines), tag("p", MONEY_UNITS, class_="facts")]
    if len(risks) == 1:
        parts = [_header(risks[0], title), *totals, *_sections(risks[0])]
    else:
        parts = [header(title, [], of_books(books, "warnings"), currency_notes(books)), *totals]
        parts += [tag("article", _header(risk, risk.name), *_sections(risk)) for risk in risks]
    write_page(path, title, tag("main", *parts))
