"""Use the currency pair of a table by delta to assign its rates and to date its tenors."""

import datetime as dt
from itertools import compress
from zoneinfo import ZoneInfo

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR, has_time, years_between
from elvg_jax._errors import InputError
from elvg_jax.market.contracts._currencies import CURRENCIES, CurrencyPair
from elvg_jax.readers._reading import Reading
from elvg_jax.readers._vocabulary import words_of
from elvg_jax.readers.apply._expiries import Timing
from elvg_jax.readers.apply._levels import DISCOUNTS, Levels, medians_by_maturity
from elvg_jax.readers.cells._dates import parse_time, tenor_parts

_NEW_YORK, _CUT = ZoneInfo("America/New_York"), dt.time(10)
_DEPOSIT_WORDS = {"depo", "depos", "deposit", "deposits"}
_LONGEST_SIMPLE = 1.05  # years, past which a deposit pays its interest yearly


def with_named_rates(reading: Reading, pair: tuple[str, ...]) -> tuple[str, ...]:
    """Give columns such as "USD rate" their meanings, and return the pair.

    If the pair is not yet known, two such columns name it.
    """
    table, named = reading.table, {key.split()[1]: key for key in reading.numbered("rate")}
    if not pair and len(named) == 2:
        pair = tuple(code for code in CURRENCIES if code in named)
    for currency, key in named.items():
        name = table.names[key]
        if not pair and not reading.layout.trusts("rate", "dividend"):
            raise InputError(
                f"{name[:40]!r} could be the domestic rate or the foreign one: name the pair, as "
                f"in --underlying EURUSD, or give --column 'rate={name[:40]}'"
            )
        meaning = dict(zip(pair, ("dividend", "rate"), strict=False)).get(currency)
        if meaning and meaning not in table.columns:
            table = table.with_column(meaning, name, table.columns[key])
    reading.table = table
    return pair


def with_tenor_dates(reading: Reading, timing: Timing, pair: CurrencyPair) -> Timing:
    """Date the tenors by the pair's conventions, if there is a quote date.

    A maturity runs to the expiry, and interest runs from the spot date to the delivery.
    """
    if not (start := timing.start) or reading.layout.time_from != "tenor":
        return timing
    cells = reading.cells("tenor")
    parts = {cell: tenor_parts(cell) for cell in set(compress(cells, reading.alive))}
    dates = {cell: pair.expiry_and_delivery(start.date(), *tenor) for cell, tenor in parts.items()}
    if has_time(start) and not start.tzinfo:
        reading.note("new_york_time")
        start = start.replace(tzinfo=_NEW_YORK)
    cut = parse_time(reading.layout.expiry_time or "") or _CUT
    hour, zone = (cut, _NEW_YORK) if start.tzinfo else (dt.time(), None)
    ends = [dt.datetime.combine(dates[c][0], hour, zone) if c in dates else None for c in cells]
    spot_date = pair.spot_date(start.date())
    days = [(dates[cell][1] - spot_date).days if cell in dates else np.nan for cell in cells]
    reading.note("tenor_dates", pair="".join(pair), day=spot_date)
    return timing._replace(
        maturity=np.array([years_between(start, end) if end else np.nan for end in ends]),
        start=start,
        ends=ends,
        interest_years=np.array(days) / DAYS_A_YEAR,
    )


def _log_growth_of_deposits(rates: Floats, years: Floats, days_a_year: int) -> Floats:
    yearly = rates * DAYS_A_YEAR / days_a_year
    return np.where(years < _LONGEST_SIMPLE, np.log1p(yearly * years), years * np.log1p(yearly))


def with_zero_rates(
    reading: Reading, levels: Levels, timing: Timing, pair: tuple[str, ...]
) -> Levels:
    """Convert the rates to continuous ones that earn by expiry what the input's do by delivery."""
    given, years = levels.given, levels.maturities
    if timing.interest_years is not None:
        row_years = np.where(reading.alive, timing.interest_years, np.nan)
        years = medians_by_maturity(row_years, levels.maturity_index, len(years))
    for meaning, currency in zip(("dividend", "rate"), pair or ("USD", "USD"), strict=True):
        if DISCOUNTS[meaning] in reading.used:
            continue
        rates, name = getattr(given, meaning), reading.used.get(meaning, "")
        growth, basis = rates * years, CURRENCIES[currency].days_a_year
        if _DEPOSIT_WORDS & set(words_of(name)):
            growth = _log_growth_of_deposits(rates, years, basis)
            reading.note("deposits", name=name, basis=basis)
        elif timing.interest_years is None:
            continue
        given = given._replace(**{meaning: growth / levels.maturities})
    return levels._replace(given=given)
