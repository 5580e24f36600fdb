"""Handle the rows of a table that are not options: headings of an expiry or a side, and footers."""

import re

import numpy as np

from elvg_jax.readers._vocabulary import TERMS, side_named
from elvg_jax.readers.apply.tables._header import Located
from elvg_jax.readers.apply.tables._table import Table, table_of_sides
from elvg_jax.readers.cells._dates import is_date, parse_month, stamps_in
from elvg_jax.readers.cells._numbers import is_number
from elvg_jax.readers.load._sheet import are_filled, cells_of, texts_of

_MOST_CELLS, _MOST_HEADINGS = 3, 5000
_FOOTER = re.compile(r"as of|download|generated|retrieved", re.IGNORECASE)
_TOTAL = re.compile(r"((sub|grand )?total[es]?|summe|gesamt|[合总總小][计計]):?", re.IGNORECASE)
_TYPES = {"type", "is_call", "is_put", "symbol"}


def dates_in(text: str) -> list[str]:
    """List the dates in a text, with any that is marked as an expiry first."""
    stamps = sorted(stamps_in(text), key=lambda stamp: not stamp.is_expiry)
    compact = filter(is_date, re.findall(r"(?<!\d)20\d{6}(?!\d)", text))
    return [stamp.text for stamp in stamps] or list(compact)


def expiry_named(text: str) -> str:
    return next(iter(dates_in(text)), text if parse_month(text) else "")


def table_with_headings(place: Located) -> Table:
    """Build the table, with columns for what only the headings say. Footers join the title."""
    frame, title, meanings = place.frame(), place.title, {c.meaning for c in place.columns}
    lacks = {
        "expiry": not meanings & {*TERMS, "symbol"},
        "type": not meanings & _TYPES and not any(column.side for column in place.columns),
    }
    most_cells = _MOST_CELLS if lacks["expiry"] else 1
    sparse, counts = np.arange(len(frame.labels)), np.zeros(len(frame.labels))
    for cells in frame.columns:
        counts[sparse] += are_filled(cells[sparse])
        sparse = sparse[counts[sparse] <= most_cells]
    sparse = sparse[:_MOST_HEADINGS]
    rows = zip(*map(texts_of, frame.only(sparse).columns), strict=True)
    # The rows of the title count back from the header, since the first heading may stand there.
    headings = {
        at: " ".join(filled)
        for at, row in (*enumerate(title, -len(title)), *zip(sparse.tolist(), rows, strict=True))
        if len(filled := [*filter(None, row)]) <= most_cells and not any(map(is_number, filled))
    }
    footers = {at: text for at, text in headings.items() if at >= 0 and _FOOTER.search(text)}
    is_option, added, opening = np.ones(len(frame.labels), bool), {}, set()
    is_option[list(footers)] = False
    for meaning, read in (("expiry", expiry_named), ("type", side_named)):
        said = {
            at: value
            for at, text in headings.items()
            if at not in footers and (value := read(text))
        }
        is_option[[at for at in said if at >= 0]] = False
        if lacks[meaning] and max(said, default=-1) >= 0:
            which = np.searchsorted(list(said), np.arange(len(is_option)), "right")
            added[meaning] = cells_of(["", *said.values()])[which]
            opening |= {[None, *said][which[is_option.argmax()]]}
    if lacks["expiry"]:  # With an expiry column, a row of totals fails for lack of an expiry.
        is_option &= [not _TOTAL.fullmatch(cell) for cell in texts_of(frame.columns[0])]
    table = table_of_sides(place, frame if is_option.all() else frame.only(is_option))
    for meaning, cells in added.items():
        cells = np.resize(cells[is_option], len(table.labels))
        table = table.with_column(meaning, f"the section's {meaning}", cells)
    title = [row for at, row in enumerate(title, -len(title)) if at not in opening]
    return table._replace(title=title + [[text] for text in footers.values()])
