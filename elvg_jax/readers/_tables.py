"""Shared steps for reading one plain table: positions, shocks, a curve, dividends or events."""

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
    """The rules for finding one kind of table and recognising its columns."""

    holds: str
    needs: str  # completes "it needs"
    is_known: Callable[[str], object]  # tests a column's name
    columns_in: Callable[[list[str], list[list[str]]], list[Column]]  # from names, and their cells
    is_whole: Callable[[list[Column]], object]
    most_rows: int = MAX_ROWS
    several: Container[str] = ()  # the meanings that several columns may have
    columns_of: Callable[[Located], list[Column]] = lambda place: place.columns


def kind_by_names(
    holds: str, needs: str, known: dict[str, str], wanted: list[set[str]], most_rows: int
) -> TableKind:
    """Return a kind of table whose columns are recognised by their names alone.

    `known` has each meaning's names, the best first. Each set in `wanted` needs one column.
    """

    def columns_in(names: list[str], _: object = None) -> list[Column]:
        words = [squashed(name[:100].partition("(")[0]) for name in names]
        return [
            Column(words.index(word), names[words.index(word)], meaning, rank)
            for meaning, spellings in known.items()
            for rank, word in enumerate(spellings.split())
            if word in words
        ]

    def is_whole(columns: list[Column]) -> bool:
        return all(group & {column.meaning for column in columns} for group in wanted)

    return TableKind(holds, needs, lambda name: columns_in([name]), columns_in, is_whole, most_rows)


def _inferred_place(sheets: list[Sheet], kind: TableKind, options: Options) -> Located:
    found = []
    for sheet, rows in zip(sheets, map(top_of, sheets), strict=True):

        def columns_in(names: list[str], row: int, rows: Any = rows) -> list[Column]:
            return kind.columns_in(names, samples_below(rows, row))

        header = best_row(rows, kind.is_known, options.columns, columns_in, kind.is_whole)
        if kind.is_whole(header.columns):
            found.append((sheet, header))
    if len(found) > 1:
        raise InputError(f"{len(found)} of its sheets hold {kind.holds}: keep one")
    if not found:
        raise InputError(f"it needs {kind.needs}")
    ((sheet, header),) = found
    frame = sheet.below(header.row, len(header.names))
    if len(frame.labels) > kind.most_rows:
        raise InputError(f"{len(frame.labels):,} rows are over the limit of {kind.most_rows:,}")
    header = header._replace(columns=kind.columns_in(header.names, [*map(texts_of, frame.columns)]))
    return place_of(sheet, header, options.columns, kind.several)


def table_in(content: Any, kind: TableKind, options: Options) -> Reading:
    """Find the table of this kind in a `Sheet`, or in the content that `opened` returned."""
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
    """Return the options for a file that accompanies the quotes.

    It shares only the order of day and month, and only if the user gave that.
    """
    is_given = quotes.layout.trusts("day_first")
    return Options(Layout().trusting(day_first=quotes.layout.day_first) if is_given else Layout())


def years_from(reading: Reading, meaning: str, start: dt.datetime | None) -> Floats:
    """Return each row's years from `start`, given as a date or a duration, or else NaN."""
    if meaning in ("days", "tenor") or not any(map(is_date, reading.texts(meaning))):
        return years_in(reading, meaning)
    if start is None:
        raise InputError("it has dates, but the quotes have none: give years, or --date")
    reading.settle(order_of_days(reading, reading.texts(meaning)))
    ends = reading.parsed(meaning, lambda cell: date_in_order(cell, reading.layout.day_first))
    return np.array([years_between(start, end) if end else np.nan for end in ends])
