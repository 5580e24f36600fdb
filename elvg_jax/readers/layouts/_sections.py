"""Rows within a table that are no options: headings of an expiry or a side, and footers."""

import re

from elvg_jax.readers.cells._dates import is_date, parse_month, stamps_in
from elvg_jax.readers.cells._numbers import is_number
from elvg_jax.readers.formats._frames import FrameRows
from elvg_jax.readers.formats._grid import Grid
from elvg_jax.readers.layouts._columns import Column
from elvg_jax.readers.layouts._vocabulary import TERMS, side_named

_MOST_CELLS, _MOST_HEADINGS = 3, 5000
_FOOTER = re.compile(r"as of|download|generated|retrieved", re.IGNORECASE)
_TOTAL = re.compile(r"((sub|grand )?total[es]?|summe|gesamt|[合总總小][计計]):?", re.IGNORECASE)


def expiry_named(text: str) -> str:
    """The date or contract month in a heading or a sheet's name, or nothing."""
    if stamps := stamps_in(text):
        return max(stamps, key=lambda stamp: stamp.is_expiry).text
    if compact := [day for day in re.findall(r"(?<!\d)20\d{6}(?!\d)", text) if is_date(day)]:
        return str(compact[0])
    return text if parse_month(text) else ""


def _heading(row: list[str], most_cells: int) -> str:
    if len(row) - row.count("") > most_cells or any(map(is_number, filter(None, row))):
        return ""
    return " ".join(filter(None, row))


def without_sections(
    grid: Grid, header: int, columns: list[Column], sheet_expiry: str
) -> tuple[Grid, int, list[Column]]:
    """What only the headings say becomes columns. Also gives the header's new row."""
    meanings, names = {column.meaning for column in columns}, grid.rows[header]
    lacks = {
        "expiry": not meanings & {*TERMS, "symbol"},
        "type": not meanings & {"type", "is_call", "is_put", "symbol"}
        and not any(column.side for column in columns),
    }
    most_cells, rows = _MOST_CELLS if lacks["expiry"] else 1, grid.rows
    searched = rows[:1] if isinstance(rows, FrameRows) else rows
    sparse = [at for at, row in enumerate(searched) if len(row) - row.count("") <= most_cells]
    headings = {at: _heading(rows[at], most_cells) for at in sparse[:_MOST_HEADINGS]}
    footers = [at for at, text in headings.items() if at > header and _FOOTER.search(text)]
    said = {
        meaning: {
            at: read(text) for at, text in headings.items() if at not in footers and read(text)
        }
        for meaning, read in (("expiry", expiry_named), ("type", side_named))
    }
    skipped = {*footers, *(at for own in said.values() for at in own if at > header)}
    if lacks["expiry"]:  # where rows have their own, a row of totals fails by lacking it
        skipped |= {at for at in range(header + 1, len(rows)) if _TOTAL.fullmatch(rows[at][0])}
    added = {m: own for m, own in said.items() if lacks[m] and max(own, default=0) > header}
    if lacks["expiry"] and sheet_expiry:
        added.setdefault("expiry", {-1: sheet_expiry})
    if not skipped and not added:
        return grid, header, columns

    # The first section's heading may stand above the header.
    first = next((at for at in range(header + 1, len(rows)) if at not in skipped), 0)
    opening = [max((at for at in own if at < first), default=None) for own in added.values()]
    current = [
        "" if at is None else own[at] for at, own in zip(opening, added.values(), strict=True)
    ]
    title = [rows[at] for at in [*range(header), *footers] if at not in opening]
    extra = [f"the {'sheet' if -1 in own else 'section'}'s {m}" for m, own in added.items()]
    body, labels = [], []
    for at in range(header + 1, len(rows)):
        current = [own.get(at, now) for own, now in zip(added.values(), current, strict=True)]
        if at not in skipped and rows[at] != names:
            body.append(current + rows[at])
            labels.append(grid.labels[at])
    columns = [column._replace(position=column.position + len(added)) for column in columns]
    columns += [Column(at, extra[at], meaning, 0, "") for at, meaning in enumerate(added)]
    top: list[object] = [0] * (len(title) + 1)
    return (
        grid._replace(rows=[*title, extra + names, *body], labels=top + labels),
        len(title),
        columns,
    )
