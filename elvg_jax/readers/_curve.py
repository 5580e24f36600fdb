"""The user's own table of forwards, discounts, rates or dividend yields."""

import datetime as dt
from collections.abc import Sequence

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR, years_between
from elvg_jax._errors import InputError
from elvg_jax.market.forwards._forwards import Given
from elvg_jax.readers._options import Options
from elvg_jax.readers._table_reader import TableReader
from elvg_jax.readers.cells import _dates as dates
from elvg_jax.readers.formats._grid import Verdict
from elvg_jax.readers.formats._sources import grids_of, opened
from elvg_jax.readers.layouts._detect import header_of
from elvg_jax.readers.layouts._table import table_of_columns
from elvg_jax.readers.layouts._vocabulary import TERMS

_QUANTITIES = ("forward", "discount", "rate", "dividend")
# Years. A date on the curve stands for any hour of settlement on that day.
_SAME_DAY = 0.5 / DAYS_A_YEAR


def _years(reader: TableReader, start: dt.datetime | None) -> Floats:
    meaning = next(m for m in (*TERMS, "date") if reader.has(m))
    cells = reader.cells(meaning)
    if meaning == "tenor":
        return np.array(reader.parsed(meaning, dates.parse_tenor), float)
    if not dates.is_date(cells[0]):
        return reader.numbers(meaning) / (DAYS_A_YEAR if meaning == "days" else 1)
    if start is None:
        raise InputError("it has dates, but the quotes have none: give it a maturity in years")
    day_first = reader.options.day_first
    if day_first is None:
        day_first = dates.day_comes_first(cells, "write the dates as YYYY-MM-DD")
    ends = reader.parsed(meaning, lambda cell: dates.parse_date(cell, day_first))
    return np.array([years_between(start, end) if end else np.nan for end in ends])


def _at(maturities: Floats, years: Floats, values: Floats) -> Floats:
    """Linear between the points, and NaN beyond them."""
    nearest = np.abs(years - maturities[:, None]).argmin(axis=1)
    between = np.interp(maturities, years, values, left=np.nan, right=np.nan)
    return np.where(np.abs(years[nearest] - maturities) < _SAME_DAY, values[nearest], between)


def _overridden(
    given: Given, reader: TableReader, maturities: Floats, start: dt.datetime | None
) -> Given:
    if not (reader.has(*TERMS, "date") and reader.has(*_QUANTITIES)):
        raise InputError("its maturities or its values are all empty")
    years = _years(reader, start)
    for meaning in filter(reader.has, _QUANTITIES):
        values = reader.numbers(meaning)
        filled = np.array(reader.parsed(meaning, bool))
        sound = np.abs(values) < 1 if meaning in ("rate", "dividend") else values > 0
        sound &= (values < 2) | (meaning == "forward")
        if np.any(bad := filled & ~(sound & (years >= 0))):
            row = int(bad.argmax())
            raise InputError(
                f"{reader.place(row)} needs a maturity that has not passed and a {meaning} as a "
                f"decimal, but has {reader.cells(meaning)[row][:40]!r}"
            )
        rows = np.flatnonzero(filled & ((years > 0) | (meaning != "discount")))
        rows = rows[np.argsort(years[rows])]
        if not len(rows):
            continue
        if meaning == "forward":
            given = given._replace(
                forward=np.exp(_at(maturities, years[rows], np.log(values[rows])))
            )
        elif meaning == "dividend":
            dividend = np.interp(maturities, years[rows], values[rows])
            forward = given.forward if reader.has("forward") else np.nan * dividend
            given = given._replace(dividend=dividend, forward=forward)
        else:
            rates = -np.log(values[rows]) / years[rows] if meaning == "discount" else values[rows]
            given = given._replace(rate=np.interp(maturities, years[rows], rates))
    return given


def _judged(rows: Sequence[list[str]]) -> Verdict:
    header = header_of(rows, ())
    meanings = {column.meaning for column in header.columns}
    complete = meanings & {*TERMS, "date"} and meanings & set(_QUANTITIES)
    return Verdict(bool(complete and rows[header.row + 1 :]), header.score)


def with_curve(
    given: Given, options: Options, maturities: Floats, start: dt.datetime | None
) -> Given:
    name, content = opened(options.curve, "curve")
    try:
        grid = grids_of(content, _judged)[0]
        header = header_of(grid.rows, ())
        if not _judged(grid.rows).usable:
            raise InputError(
                "it needs a column of maturity, days, tenor or expiry, and one of forward, "
                "discount, rate or dividend"
            )
        table = table_of_columns(grid, header.row, header.columns)
        return _overridden(
            given, TableReader(table, options._replace(decimal=None)), maturities, start
        )
    except InputError as error:
        raise InputError(f"the curve in {name} fails: {error}") from None
