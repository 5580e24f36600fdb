"""Read a user's table of forwards, discount factors, rates or dividend yields."""

import datetime as dt

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._errors import InputError
from elvg_jax.market.forwards._forwards import Given
from elvg_jax.readers._reading import Options, Reading
from elvg_jax.readers._tables import TableKind, options_beside, table_in, years_from
from elvg_jax.readers._vocabulary import TERMS, meaning_of
from elvg_jax.readers.infer._columns import columns_of
from elvg_jax.readers.infer._notation import decimal_marks
from elvg_jax.readers.load._sources import opened

_QUANTITIES = ("forward", "discount", "rate", "dividend")
# This tolerance, in years, lets a date on the curve match any hour of settlement on that day.
_SAME_DAY = 0.5 / DAYS_A_YEAR
_KIND = TableKind(
    "curves",
    "a column of maturity, days, tenor or expiry, and one of forward, discount, rate or dividend",
    lambda name: meaning_of(name).meaning,
    columns_of,
    lambda found: all(
        {*group} & {c.meaning for c in found} for group in ((*TERMS, "date"), _QUANTITIES)
    ),
)


def _at(maturities: Floats, years: Floats, values: Floats) -> Floats:
    """Interpolate `values` linearly at `maturities`, with NaN beyond the points in `years`."""
    nearest = np.abs(years - maturities[:, None]).argmin(axis=1)
    between = np.interp(maturities, years, values, left=np.nan, right=np.nan)
    return np.where(np.abs(years[nearest] - maturities) < _SAME_DAY, values[nearest], between)


def _overridden(
    given: Given, reading: Reading, maturities: Floats, start: dt.datetime | None
) -> Given:
    """Return `given` with the table's forwards, rates and yields at `maturities` put in."""
    if not (reading.has(*TERMS, "date") and reading.has(*_QUANTITIES)):
        raise InputError("its maturities or its values are all empty")
    reading.settle(decimal_marks(reading, (*_QUANTITIES, "maturity", "days")))
    years = years_from(reading, next(filter(reading.has, (*TERMS, "date"))), start)
    for meaning in filter(reading.has, _QUANTITIES):
        values = reading.numbers(meaning)
        filled = np.array(reading.parsed(meaning, bool))
        sound = np.abs(values) < 1 if meaning in ("rate", "dividend") else values > 0
        sound &= (values < 2) | (meaning == "forward")
        rule = f"it needs a maturity that has not passed and a {meaning} as a decimal"
        reading.require(~filled | (sound & (years >= 0)), meaning, rule)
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
            forward = given.forward if reading.has("forward") else np.nan * dividend
            given = given._replace(dividend=dividend, forward=forward)
        else:
            rates = -np.log(values[rows]) / years[rows] if meaning == "discount" else values[rows]
            given = given._replace(rate=np.interp(maturities, years[rows], rates))
    return given


def with_curve(
    given: Given, options: Options, maturities: Floats, start: dt.datetime | None
) -> Given:
    """Return `given`, overridden by the table in `options.curve`. `start` is the quote time."""
    name, content = opened(options.curve, "curve")
    try:
        return _overridden(
            given, table_in(content, _KIND, options_beside(options)), maturities, start
        )
    except InputError as error:
        raise InputError(f"the curve in {name} fails: {error}") from None
