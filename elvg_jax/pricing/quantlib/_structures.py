"""Term structures for QuantLib's engines. docs/export.md gives the method and its accuracy."""

import datetime as dt
from typing import Any, NamedTuple

import numpy as np

from elvg_jax._arrays import Floats, as_floats
from elvg_jax._dates import DAYS_A_YEAR, has_time
from elvg_jax._errors import InputError
from elvg_jax._extras import optional
from elvg_jax._limits import MAX_YEARS
from elvg_jax.model.surface._model import Model, across_contracts
from elvg_jax.pricing.quantlib._black_table import black_table
from elvg_jax.pricing.quantlib._days import DailySurface
from elvg_jax.pricing.quantlib._local_table import local_table


class QuantLibSurface(NamedTuple):
    """A surface as QuantLib objects on ACT/365F, as `Surface.to_quantlib` returns it.

    Attributes:
        spot: A handle to a `SimpleQuote` of the spot.
        discount_curve: A handle to the curve of discount factors.
        dividend_curve: A handle to the curve that gives the surface's forwards. It holds the borrow
            rate and any cash dividends, so give an engine no others.
        black_vol: A handle to a `BlackVarianceSurface` of the implied vols.
        local_vol: A handle to a `FixedLocalVolSurface` of Dupire's vols.
        process: The `GeneralizedBlackScholesProcess` that holds them all.
    """

    spot: Any
    discount_curve: Any
    dividend_curve: Any
    black_vol: Any
    local_vol: Any
    process: Any


def _checked_date(ql: Any, date: Any) -> tuple[Any, float | None]:
    """Return QuantLib's date, and the share of that day that had gone if a time is given."""
    try:
        moment = dt.datetime.fromisoformat(date.ISO() if isinstance(date, ql.Date) else str(date))
        today = ql.Date(moment.day, moment.month, moment.year)
    except (ValueError, RuntimeError):
        raise InputError(
            f"date is {date!r}: give the day of the quotes, from 1901 to 2199, as a date, a "
            "QuantLib Date or YYYY-MM-DD"
        ) from None
    midnight = moment.replace(hour=0, minute=0, second=0, microsecond=0)
    return today, (moment - midnight) / dt.timedelta(days=1) if has_time(moment) else None


def _last_day(model: Model, horizon: object) -> int:
    if horizon is None:
        horizon = min(2 * float(np.asarray(model.maturities)[-1]), MAX_YEARS)
    years = as_floats("horizon", horizon)
    if years.ndim or not 0 < years <= MAX_YEARS:
        raise InputError(f"horizon is {horizon!r}: give years, above 0 and up to {MAX_YEARS:g}")
    return max(int(np.ceil(years * DAYS_A_YEAR)), 2)


def to_quantlib(model: Model, date: object, horizon: object) -> QuantLibSurface:
    if model.rolls.any():
        raise across_contracts("local vol or process for QuantLib")
    ql = optional("QuantLib", "to_quantlib")
    if date is None and model.dates is None:
        raise InputError("this surface has no date: give to_quantlib the day of its quotes")
    if date is None and model.dates:
        date = model.dates.start if model.dates.timed else model.dates.start.date()
    (today, part_day), last_day = _checked_date(ql, date), _last_day(model, horizon)
    if last_day > ql.Date.maxDate() - today:
        raise InputError("QuantLib's dates end in 2199: give a shorter horizon")

    if model.clock is None:
        daily = DailySurface.of(model, part_day)
    elif today.ISO() == (first_day := f"{model.clock.dates.start:%Y-%m-%d}"):
        daily = DailySurface.on_clock(model, model.clock.dates, last_day)
    else:
        raise InputError(f"date is {today.ISO()}, but the surface's clock starts on {first_day}")
    days, strikes, vols = black_table(daily, last_day)
    dates, day_count = [today + int(day) for day in days], ql.Actual365Fixed()
    black = ql.BlackVarianceSurface(
        today, ql.NullCalendar(), dates, strikes.tolist(), ql.Matrix(vols.T.tolist()), day_count
    )
    local_days, levels, local_vols = local_table(daily, last_day)
    times = local_days / DAYS_A_YEAR
    local = ql.FixedLocalVolSurface(
        today, times.tolist(), levels.tolist(), ql.Matrix(local_vols.T.tolist()), day_count
    )

    def curve(factors: Floats) -> Any:
        discount_curve = ql.DiscountCurve([today, *dates], [1.0, *factors.tolist()], day_count)
        return ql.YieldTermStructureHandle(discount_curve)

    spot, years = float(model.spot), daily.years(days)
    discounts, forwards = np.asarray(model.discount(years)), np.asarray(model.forward(years))
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    rates, dividends = curve(discounts), curve(discounts * forwards / spot)
    handles = ql.BlackVolTermStructureHandle(black), ql.LocalVolTermStructureHandle(local)
    process = ql.GeneralizedBlackScholesProcess(quote, dividends, rates, *handles)
    return QuantLibSurface(quote, rates, dividends, *handles, process)
