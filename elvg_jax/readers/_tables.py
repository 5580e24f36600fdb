"""The stages for a file that holds one plain table: a book, shocks, a curve, dividends, events."""

import datetime as dt
from collections.abc import Callable, Container
from typing import Any, NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import years_between
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_ROWS
from elvg_jax.market._findings import evident
from elvg_jax.market._layout import Layout
from elvg_jax.readers._reading import Options, Reading
from elvg_jax.readers._vocabulary import squashed
from elvg_jax.readers.apply._durations import years_in
from elvg_jax.readers.apply.tables._header import Column, Located
from elvg_jax.readers.apply.tables._sheets import pinned_places
from elvg_jax.readers.apply.tables._table import table_of
from elvg_jax.readers.cells._dates import date_in_order, is_date
from elvg_jax.readers.infer._header import best_row, place_of, samples_below, top_of
from elvg_jax.readers.infer._notation import order_of_days
from elvg_jax.readers.load._sheet import Sheet, texts_of
from elvg_jax.readers.load._sources import sheets_of


class TableKind(NamedTuple):
    holds: str
    needs: str  # completes "it needs"
    is_known: Callable[[str], object]  # of a name
    columns_in: Callable[[list[str], list[list[str]]], list[Column]]  # from names, and their cells
    is_whole: Callable[[list[Column]], object]
    most_rows: int = MAX_ROWS
    several: Container[str] = ()  # the meanings that several columns may have
    columns_of: Callable[[Located], list[Column]] = lambda place: place.columns


def kind_by_names(
    holds: str, needs: str, known: dict[str, str], wanted: list[set[str]], most_rows: int
) -> TableKind:
    """`known` has each meaning's names, the best first. Each set of `wanted` needs one column."""

    def columns_in(names: list[str], _: object = None) -> list[Column]:
        words = [squashed(name[:100].partition("(")[0]) for name in names]
        return [
            Column(words.index(word), names[words.index(word)], meaning, rank)
            for meaning, own in known.items()
            for rank, word in enumerate(own.split())
            if word in words
        ]

    def is_whole(columns: list[Column]) -> bool:
        return all(own & {column.meaning for column in columns} for own in wanted)

    return TableKind(holds, needs, lambda name: columns_in([name]), columns_in, is_whole, most_rows)


def _inferred_place(sheets: list[Sheet], kind: TableKind, options: Options) -> Located:
    found = []
    for sheet, rows in zip(sheets, map(top_of, sheets), strict=True):

        def columns_in(names: list[str], row: int, rows: Any = rows) -> list[Column]:
            return kind.columns_in(names, samples_below(rows, row))

        own = best_row(rows, kind.is_known, options.columns, columns_in, kind.is_whole)
        found += [(sheet, own)] * bool(kind.is_whole(own.columns))
    if len(found) > 1:
        raise InputError(f"{len(found)} of its sheets hold {kind.holds}: keep one")
    if not found:
        raise InputError(f"it needs {kind.needs}")
    ((sheet, own),) = found
    frame = sheet.below(own.row, len(own.names))
    if len(frame.labels) > kind.most_rows:
        raise InputError(f"{len(frame.labels):,} rows are over the limit of {kind.most_rows:,}")
    own = own._replace(columns=kind.columns_in(own.names, [*map(texts_of, frame.columns)]))
    return place_of(sheet, own, options.columns, kind.several)


def table_in(content: Any, kind: TableKind, options: Options) -> Reading:
    """From what `opened` gave, or from a sheet."""
    sheets, found = (
        ([content], []) if isinstance(content, Sheet) else sheets_of(content, options.layout)
    )
    is_pinned = options.layout.is_pinned
    place = (
        pinned_places(sheets, options)[0] if is_pinned else _inferred_place(sheets, kind, options)
    )
    reading = Reading(table_of(place, place.frame(), kind.columns_of(place), kind.several), options)
    reading.settle([] if is_pinned else [*found, evident(headers=(place.header,))])
    return reading


def options_beside(quotes: Options) -> Options:
    """A file beside the quotes shares only the user's word on the order of day and month."""
    is_given = quotes.layout.trusts("day_first")
    return Options(Layout().trusting(day_first=quotes.layout.day_first) if is_given else Layout())


def years_from(reading: Reading, meaning: str, start: dt.datetime | None) -> Floats:
    """To each row's date, or as it counts them. NaN where it does neither."""
    if meaning in ("days", "tenor") or not any(map(is_date, reading.texts(meaning))):
        return years_in(reading, meaning)
    if start is None:
        raise InputError("it has dates, but the quotes have none: give years, or --date")
    reading.settle(order_of_days(reading, reading.texts(meaning)))
    ends = reading.parsed(meaning, lambda cell: date_in_order(cell, reading.layout.day_first))
    return np.array([years_between(start, end) if end else np.nan for end in ends])
