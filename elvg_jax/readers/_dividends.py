"""Read a schedule of dividends from a file, a DataFrame, or pairs of an ex-date and an amount."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_DIVIDENDS, MAX_YEARS
from elvg_jax.model.surface._curves import NO_DIVIDENDS, Dividends
from elvg_jax.readers._reading import Options, Reading
from elvg_jax.readers._tables import kind_by_names, options_beside, table_in, years_from
from elvg_jax.readers._vocabulary import WORDS
from elvg_jax.readers.infer._notation import decimal_marks
from elvg_jax.readers.load._sheet import Sheet, text_of
from elvg_jax.readers.load._sources import Loaded, opened

_AMOUNTS = "cash", "proportional"
_NEEDS = "a column of ex_date, years or days, and one of cash or proportional"
_KIND = kind_by_names(
    "dividends", _NEEDS, WORDS["dividends"], [{"when", "days"}, {*_AMOUNTS}], MAX_DIVIDENDS
)
_SAME_DAY = 0.5 / DAYS_A_YEAR
_LARGEST_PROPORTION = 0.5  # From here on, a bare number is more likely a percentage.


def _content_of(source: Any) -> Any:
    source = list(source.items()) if isinstance(source, Mapping) else source
    if isinstance(source, list | tuple | np.ndarray) and not isinstance(source, Loaded):
        if not all(
            isinstance(row, list | tuple | np.ndarray) and len(row) in (2, 3) for row in source
        ):
            raise InputError("each must be (ex-date or years, cash), or that and a proportion")
        rows = [["ex_date", *_AMOUNTS], *([*map(text_of, row)] for row in source)]
        return Sheet("", "entry", enumerate(rows, -1))
    if isinstance(source, int | float):
        raise InputError("they must be a schedule. For a continuous yield, give dividend=")
    if hasattr(source, "to_frame"):  # It is a Series indexed by date, as yfinance gives.
        source = source.rename_axis("ex_date").to_frame("cash")
    return opened(source, "dividends")[1]


def _cash_and_proportions(reading: Reading) -> tuple[Floats, Floats]:
    is_empty = {meaning: np.array(reading.texts(meaning)) == "" for meaning in _AMOUNTS}
    cash, proportion = amounts = [np.where(is_empty[m], 0.0, reading.numbers(m)) for m in _AMOUNTS]
    for meaning, values in zip(_AMOUNTS, amounts, strict=True):
        reading.require(values >= 0, meaning, "it must be a number, not negative")
    for meaning in (column for column in _AMOUNTS if column in reading.table.columns):
        reading.require(~is_empty[meaning] | (cash + proportion > 0), meaning, "it needs an amount")
    in_percent, marked = map(reading.is_percent, _AMOUNTS)
    is_share = in_percent | reading.parsed("kind", lambda cell: cell.lower().startswith("prop"))
    cash, proportion = cash * ~is_share, proportion + cash * is_share
    largest = np.where(in_percent | marked, 1.0, _LARGEST_PROPORTION)
    where = "cash" if is_share.any() else "proportional"
    reading.require(proportion < largest, where, "give a share of the price, as 0.02 or 2%")
    return cash, proportion


def _schedule_of(options: Options, maturities: Floats, start: dt.datetime | None) -> Dividends:
    reading = table_in(_content_of(options.dividends), _KIND, options_beside(options))
    if not len(reading.alive):
        return NO_DIVIDENDS
    if len(names := set(reading.texts("underlying")) - {""}) > 1:
        raise InputError(f"they are of {len(names)} underlyings: keep one")
    reading.require(~reading.table.misshapen, "cash", "it has more cells than the header")
    reading.settle(decimal_marks(reading, (*_AMOUNTS, "when")))
    # Dates count in whole days from the quote date.
    meaning, today = "when" if "when" in reading.table.columns else "days", start and start.date()
    years = years_from(reading, meaning, dt.datetime.combine(today, dt.time()) if today else None)
    reading.require(years <= MAX_YEARS, meaning, f"it needs an ex-date within {MAX_YEARS:g} years")
    cash, proportion = _cash_and_proportions(reading)
    # An option that expires on an ex-date sees the drop, whatever its hour.
    nearest = maturities[np.abs(years[:, None] - maturities).argmin(axis=1)]
    ahead = (years > 0) & (cash + proportion > 0)
    years = np.where((nearest < years) & (nearest > years - _SAME_DAY), nearest, years)
    time, which = np.unique(years[ahead], return_inverse=True)
    paid, log_remaining = (
        np.bincount(which, field[ahead]) for field in (cash, np.log1p(-proportion))
    )
    return Dividends(time, paid.astype(float), np.abs(np.expm1(log_remaining)))


def dividends_of(options: Options, maturities: Floats, start: dt.datetime | None) -> Dividends:
    """Return the dividends that are still to come. Several on one date are combined."""
    try:
        return _schedule_of(options, maturities, start)
    except InputError as error:
        raise InputError(f"the dividends fail: {error}") from None
