"""The user's schedule of dividends: a file, a frame, or pairs of an ex-date and an amount."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_DIVIDENDS, MAX_YEARS
from elvg_jax.model.surface._curves import Dividends
from elvg_jax.readers._options import Options
from elvg_jax.readers.cells import _dates as dates
from elvg_jax.readers.cells._numbers import decimal_mark, parse_numbers
from elvg_jax.readers.formats._grid import MOST_TITLE_ROWS, Grid, Verdict, text_of
from elvg_jax.readers.formats._sources import Loaded, only_grid, opened
from elvg_jax.readers.layouts._table import cells_at
from elvg_jax.readers.layouts._vocabulary import columns_named, says_percent

# Of several columns with one meaning, the earlier name here is taken.
_NAMES = {
    "when": "exdate exdividenddate exdivdate exeffdate exdividend exday years time t maturity date",
    "days": "days",
    "cash": "cash cashamount cashdividend amount dividendamount dividend dividends div",
    "proportional": "proportional proportionaldividend proportion fraction",
    "kind": "type kind",
    "underlying": "underlying ticker symbol",
}
_NEEDS = "a column of ex_date, years or days, and one of cash or proportional"
_SAME_DAY = 0.5 / DAYS_A_YEAR
_LARGEST_PROPORTION = 0.5  # from which a bare number is more likely a percentage


def _header_row(rows: Sequence[list[str]]) -> int | None:
    for index, row in enumerate(rows[:MOST_TITLE_ROWS]):
        meanings = columns_named(row, _NAMES).keys()
        if meanings & {"when", "days"} and meanings & {"cash", "proportional"}:
            return index
    return None


def _grid_of(source: Any) -> Grid:
    if isinstance(source, Mapping):
        source = list(source.items())
    if isinstance(source, list | tuple | np.ndarray) and not isinstance(source, Loaded):
        if not all(
            isinstance(row, list | tuple | np.ndarray) and 2 <= len(row) <= 3 for row in source
        ):
            raise InputError("each must be (ex-date or years, cash), or that and a proportion")
        rows = [["ex_date", "cash", "proportional"], *([*map(text_of, row)] for row in source)]
        return Grid(rows, list(range(-1, len(source))), "entry")
    if isinstance(source, int | float):
        raise InputError("they must be a schedule. For a continuous yield, give dividend=")
    if hasattr(source, "to_frame"):  # a Series by date, as yfinance gives
        source = source.rename_axis("ex_date").to_frame("cash")
    content = opened(source, "dividends")[1]
    return only_grid(
        content, lambda rows: Verdict(_header_row(rows) is not None, 0), "dividends", _NEEDS
    )


class _Schedule:
    """The rows under the header."""

    def __init__(self, grid: Grid, options: Options) -> None:
        header = _header_row(grid.rows) or 0
        self.names, self.options = grid.rows[header], options
        self.columns = columns_named(self.names, _NAMES)
        body = [i for i in range(header + 1, len(grid.rows)) if grid.rows[i] != self.names]
        if len(body) > MAX_DIVIDENDS:
            raise InputError(f"{len(body):,} rows are over the limit of {MAX_DIVIDENDS:,}")
        self.rows = [grid.rows[index] for index in body]
        self.places = [f"{grid.label_word} {grid.labels[index]}" for index in body]
        numbers = [cell for m in ("cash", "proportional") for cell in self.cells(m)]
        self.mark = decimal_mark(numbers + [c for c in self.cells("when") if not dates.is_date(c)])

    def cells(self, meaning: str) -> list[str]:
        absent = meaning not in self.columns
        return [""] * len(self.rows) if absent else cells_at(self.rows, self.columns[meaning])

    def require(self, sound: Any, meaning: str, rule: str) -> None:
        if not np.all(sound):
            row = int(np.argmin(sound))
            raise InputError(f"{self.places[row]} has {self.cells(meaning)[row][:40]!r}: {rule}")

    def years(self, start: dt.datetime | None) -> Floats:
        """Dates count in whole days from the quote date."""
        meaning = "when" if "when" in self.columns else "days"
        cells = self.cells(meaning)
        if meaning == "days" or not any(map(dates.is_date, cells)):
            years = parse_numbers(cells, self.mark) / (DAYS_A_YEAR if meaning == "days" else 1)
        elif start is None:
            raise InputError("they have dates, but the quotes have none: give years, or --date")
        else:
            day_first = self.options.day_first
            if day_first is None:
                day_first = dates.day_comes_first(cells, "write the dates as YYYY-MM-DD")
            days = [dates.parse_date(cell, day_first) for cell in cells]
            counts = [(day.date() - start.date()).days if day else np.nan for day in days]
            years = np.array(counts) / DAYS_A_YEAR
        self.require(years <= MAX_YEARS, meaning, f"it needs an ex-date within {MAX_YEARS:g} years")
        return years

    def amounts(self, meaning: str) -> tuple[Floats, Any]:
        """Zero for an empty cell, and whether each is written in percent."""
        cells = self.cells(meaning)
        in_header = meaning in self.columns and says_percent(self.names[self.columns[meaning]])
        values = parse_numbers(cells, self.mark, in_header)
        values[[cell == "" for cell in cells]] = 0.0
        self.require(
            (values >= 0) & (values < np.inf), meaning, "it must be a number, not negative"
        )
        return values, np.array([in_header or "%" in cell for cell in cells], bool)

    def cash_and_proportions(self) -> tuple[Floats, Floats]:
        (cash, in_percent), (proportion, marked) = map(self.amounts, ("cash", "proportional"))
        for meaning in sorted(self.columns.keys() & {"cash", "proportional"}):
            is_empty = np.array([cell == "" for cell in self.cells(meaning)], bool)
            self.require(~is_empty | (cash + proportion > 0), meaning, "it needs an amount")
        is_share = in_percent | np.array(
            [k.lower().startswith("prop") for k in self.cells("kind")], bool
        )
        cash, proportion = cash * ~is_share, proportion + cash * is_share
        largest = np.where(in_percent | marked, 1.0, _LARGEST_PROPORTION)
        where = "cash" if is_share.any() else "proportional"
        self.require(proportion < largest, where, "give a share of the price, as 0.02 or 2%")
        return cash, proportion


def _schedule_of(options: Options, maturities: Floats, start: dt.datetime | None) -> Dividends:
    schedule = _Schedule(_grid_of(options.dividends), options)
    if len(names := set(schedule.cells("underlying")) - {""}) > 1:
        raise InputError(f"they are of {len(names)} underlyings: keep one")
    fits = [not any(row[len(schedule.names) :]) for row in schedule.rows]
    schedule.require(fits, "cash", "it has more cells than the header")
    years, (cash, proportion) = schedule.years(start), schedule.cash_and_proportions()
    # An option that expires on an ex-date sees the drop, whatever its hour.
    nearest = maturities[np.abs(years[:, None] - maturities).argmin(axis=1)]
    ahead = (years > 0) & (cash + proportion > 0)
    years = np.where((nearest < years) & (nearest > years - _SAME_DAY), nearest, years)
    time, which = np.unique(years[ahead], return_inverse=True)
    paid, log_kept = (np.bincount(which, field[ahead]) for field in (cash, np.log1p(-proportion)))
    return Dividends(time, paid.astype(float), np.abs(np.expm1(log_kept)))


def dividends_of(options: Options, maturities: Floats, start: dt.datetime | None) -> Dividends:
    """Those that are still to come. Several on one date add up."""
    try:
        return _schedule_of(options, maturities, start)
    except InputError as error:
        raise InputError(f"the dividends fail: {error}") from None
