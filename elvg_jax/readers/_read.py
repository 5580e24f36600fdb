"""`read_quotes`: a table of implied vols, from a file or a frame."""

import datetime as dt
import os
from typing import TYPE_CHECKING

import numpy as np

from elvg_jax._arrays import Bools, Floats, as_floats
from elvg_jax._errors import InputError
from elvg_jax._files import PathLike, read_bytes
from elvg_jax.market._cleaning import Dropped, clean
from elvg_jax.market._quotes import Quotes
from elvg_jax.market._rows import MAX_VOL, Rows, check_rows, mostly_in_percent
from elvg_jax.readers._columns import says_percent
from elvg_jax.readers._dates import day_comes_first, parse_date, years_between
from elvg_jax.readers._numbers import decimal_mark, parse_numbers
from elvg_jax.readers._table import Table, table_of_frame, table_of_text

if TYPE_CHECKING:
    import pandas as pd

_NUMERIC = ("maturity", "strike", "vol", "spot", "rate", "dividend")
_TYPES = {"c": 1.0, "call": 1.0, "calls": 1.0, "p": 0.0, "put": 0.0, "puts": 0.0, "": np.nan}
_OTHER_DATE = "quoted on another date"


def read_quotes(
    source: "PathLike | pd.DataFrame",
    *,
    date: str | dt.date | None = None,
    spot: float | None = None,
    rate: float | None = None,
    dividend: float | None = None,
) -> Quotes:
    """Read a table of implied vols, one row a quote, from a text file or a DataFrame.

    It needs `strike`, `implied_vol`, and `maturity` in years or `expiry` as a date. The keywords
    fill in or override the columns `quote_date`, `spot`, `rate` and `dividend`; of several
    quote dates, `date` picks one. Rows that cannot be used stand in `Quotes.dropped`.
    """
    given = {"spot": spot, "rate": rate, "dividend": dividend}
    overrides = {name: _one_number(name, v) for name, v in given.items() if v is not None}
    today = None if date is None else _given_date(date)
    if isinstance(source, str | os.PathLike):
        name, content = os.fspath(source), read_bytes(source)
    elif hasattr(source, "iloc") and hasattr(source, "columns"):
        name, content = "the frame", None
    else:
        raise InputError(f"source is a {type(source).__name__}: give a path or a pandas DataFrame")
    try:
        table = table_of_frame(source) if content is None else table_of_text(content)  # type: ignore[arg-type]
        return _quotes_of(table, today, overrides)
    except InputError as error:
        raise InputError(f"cannot use {name}: {error}") from None


def _one_number(name: str, value: float) -> float:
    number = as_floats(name, value)
    if number.ndim or not np.isfinite(number):
        raise InputError(f"{name} must be one finite number")
    return float(number)


def _given_date(date: str | dt.date) -> dt.datetime:
    text = str(date).strip()
    parsed = parse_date(text, day_comes_first([text]))
    if parsed is None:
        raise InputError(f"date is {text!r}: write it as YYYY-MM-DD")
    return parsed


class _Faults:
    """The first reason, if any, to leave out each row."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self.reasons: dict[int, str] = {}

    def add(self, faulty: Bools, reason: str, column: str | None = None) -> None:
        for row in np.flatnonzero(faulty).tolist():
            cell = ""
            if column is not None:
                cell = f"{self._table.names[column]} {self._table.columns[column][row][:40]!r} "
            self.reasons.setdefault(row, cell + reason)


def _maturities_from_dates(table: Table, today: dt.datetime | None, faults: _Faults) -> Floats:
    expiry_cells = table.columns["expiry"]
    date_cells = table.columns.get("date", [""] * len(expiry_cells))
    day_first = day_comes_first(expiry_cells + date_cells)
    parsed = {cell: parse_date(cell, day_first) for cell in {*expiry_cells, *date_cells}}
    starts = _quote_times([parsed[cell] for cell in date_cells], today, faults)
    ends = [parsed[cell] for cell in expiry_cells]
    faults.add(np.array([end is None for end in ends]), "is not a date", "expiry")
    years = [years_between(a, b) if a and b else np.nan for a, b in zip(starts, ends, strict=True)]
    faults.add(np.array(years) <= 0, "has passed", "expiry")
    return np.array(years)


def _quote_times(
    stamps: list[dt.datetime | None], today: dt.datetime | None, faults: _Faults
) -> list[dt.datetime | None]:
    """The one time of valuation, for each row that was quoted on that day."""
    days = sorted({stamp.date() for stamp in stamps if stamp})
    if len(days) > 1:
        if today is None or today.date() not in days:
            listed = ", ".join(map(str, days[:6])) + (", ..." if len(days) > 6 else "")
            raise InputError(
                f"it has {len(days)} quote dates ({listed}): pick one with --date or date="
            )
        faults.add(np.array([not s or s.date() != today.date() for s in stamps]), _OTHER_DATE)
    if today is not None:
        return [today] * len(stamps)
    if not days:
        raise InputError("its expiries are dates, but it gives no quote date: give --date or date=")
    faults.add(np.array([stamp is None for stamp in stamps]), "is not a date", "date")
    latest = max((stamp for stamp in stamps if stamp), key=lambda stamp: stamp.time())
    return [latest] * len(stamps)


def _numbers(table: Table, overrides: dict[str, float], faults: _Faults) -> dict[str, Floats]:
    names = [name for name in _NUMERIC if name in table.columns and name not in overrides]
    mark = decimal_mark(cell for name in names for cell in table.columns[name])
    values = {name: np.full(len(table.labels), value) for name, value in overrides.items()}
    for name in names:
        cells, in_percent = table.columns[name], says_percent(table.names[name])
        if name in ("maturity", "strike", "spot") and (in_percent or "%" in cells[0]):
            raise InputError(f"column {table.names[name]!r} is in percent: give it in full")
        values[name] = parse_numbers(cells, mark, in_percent)
        faults.add(~np.isfinite(values[name]), "is not a number", name)
        if name not in ("rate", "dividend"):
            faults.add(values[name] <= 0, "is not positive", name)
    return values


def _with_dates_as_expiries(table: Table) -> Table:
    """A column named maturity may hold dates."""
    first = next((cell for cell in table.columns.get("maturity", []) if cell), "")
    if "expiry" in table.columns or not parse_date(first, day_first=False):
        return table
    renamed = {name: "expiry" if name == "maturity" else name for name in table.names}
    return table._replace(
        names={renamed[name]: spelled for name, spelled in table.names.items()},
        columns={renamed[name]: cells for name, cells in table.columns.items()},
    )


def _rows_of(
    table: Table, today: dt.datetime | None, overrides: dict[str, float], faults: _Faults
) -> tuple[Rows, list[str]]:
    """Every row's numbers, NaN where they are unreadable, and notes on what was assumed."""
    count, notes = len(table.labels), []
    values = _numbers(table, overrides, faults)
    if "maturity" not in values:
        values["maturity"] = _maturities_from_dates(table, today, faults)
    elif "date" in table.columns:
        cells = table.columns["date"]
        day_first = len(set(cells)) > 1 and day_comes_first(cells)
        parsed = {cell: parse_date(cell, day_first) for cell in set(cells)}
        if any(parsed.values()):
            _quote_times([parsed[cell] for cell in cells], today, faults)

    if "spot" not in values:
        raise InputError("it has no spot column: give --spot or spot=")
    for name in ("rate", "dividend"):
        if name not in values:
            values[name] = np.zeros(count)
            notes.append(f"No {name} was given, so it is taken as zero.")
    if mostly_in_percent(values["vol"][np.isfinite(values["vol"])]):
        values["vol"] /= 100
        notes.append("The vols are read as percent.")
    faults.add(values["vol"] >= MAX_VOL, f"is over {MAX_VOL:.0%}", "vol")

    types = [cell.lower().rstrip(".") for cell in table.columns.get("type", [""] * count)]
    faults.add(np.array([t not in _TYPES for t in types]), "is neither call nor put", "type")
    return Rows(**values, call=np.array([_TYPES.get(t, np.nan) for t in types])), notes


def _quotes_of(table: Table, today: dt.datetime | None, overrides: dict[str, float]) -> Quotes:
    if not table.labels:
        raise InputError("it has a header but no quotes")
    table = _with_dates_as_expiries(table)
    faults = _Faults(table)
    faults.add(np.array(table.misshapen), "has more cells than the header")
    rows, notes = _rows_of(table, today, overrides, faults)

    kept = np.setdiff1d(np.arange(len(table.labels)), list(faults.reasons))
    if not len(kept):
        row = next((r for r, why in faults.reasons.items() if why != _OTHER_DATE), 0)
        raise InputError(
            f"no row is usable. On {table.label_word} {table.labels[row]}, {faults.reasons[row]}"
        )
    labels = [table.labels[row] for row in kept]

    def place(name: str, row: int) -> str:
        return name if name in overrides else f"{name} on {table.label_word} {labels[row]}"

    usable = Rows(*(field[kept] for field in rows))
    check_rows(usable, place)
    book, curves, dropped, merge_notes = clean(usable, labels)
    unreadable = tuple(
        Dropped(table.labels[row], rows.maturity[row], rows.strike[row], reason)
        for row, reason in sorted(faults.reasons.items())
    )
    return Quotes(book, curves, unreadable + dropped, (*notes, *merge_notes))
