"""Infer what a file's timestamps mean, and which columns give the maturities."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax.market._findings import Finding, evident, finding
from elvg_jax.market.contracts._exchanges import US
from elvg_jax.readers._reading import Reading
from elvg_jax.readers._vocabulary import STAMPS, words_of
from elvg_jax.readers.apply._contracts import Contracts
from elvg_jax.readers.apply._durations import years_in
from elvg_jax.readers.apply._expiries import (
    are_months,
    dated_column,
    exchange_hours_of,
    only_expiry,
    require_few_expiries,
)
from elvg_jax.readers.apply._stamps import options_of, several_days, stamps_of
from elvg_jax.readers.cells._dates import parse_time
from elvg_jax.readers.cells._numbers import is_number, mostly
from elvg_jax.readers.infer._notation import order_of_days, unit_of_time
from elvg_jax.readers.infer._times_compared import agreed_source

# Without such a word in its name, a column of dates may be each option's last trade.
_OF_THE_QUOTES = {"quote", "valuation", "snapshot", "asof", "as", "business"}
_ORDER_FLAGS = "give --day-first or --month-first (day_first= in Python)"
_SAMPLE = 100


def _quote_stamps(reading: Reading) -> set[str]:
    return {cell for meaning in filter(reading.has, STAMPS) for cell in reading.texts(meaning)}


def _are_last_trades(reading: Reading, contracts: Contracts) -> bool:
    """Whether the timestamps are each option's last trade and not the time of the quotes.

    The days of last trades differ from one option to the next, whereas a history of quotes repeats
    its options.
    """
    words = {word for meaning in STAMPS for word in words_of(reading.name(meaning))}
    if _OF_THE_QUOTES & words or len(_quote_stamps(reading)) < 2:
        return False
    exchange_hours = exchange_hours_of(reading, contracts)
    stamps = stamps_of(reading, exchange_hours._replace(day_first=bool(exchange_hours.day_first)))
    # A time with no date stands for the day of the download.
    cells = [day or time for day, time in zip(*map(reading.texts, STAMPS[:2]), strict=True)]
    times = set(filter(parse_time, set(cells)))
    days = [
        s.date() if s else "today" for s, c in zip(stamps, cells, strict=True) if s or c in times
    ]
    if len(set(days)) < 2 or not ("today" in days or several_days(stamps)):
        return False
    changes = sum(one != other for one, other in pairwise(days))
    repeats = len(stamps) - len(set(options_of(reading)))
    return 10 * repeats < len(stamps) and ("today" in days or changes >= len(set(days)))


def kind_of_stamps(
    reading: Reading, contracts: Contracts, strictly: bool = False
) -> Iterator[Finding]:
    """Infer the order of day and month, and whether timestamps are in UTC or are last trades.

    With `strictly`, an unclear order is refused. A history needs that to split its rows by date.
    """
    ends, stamps = reading.texts(dated_column(reading)), _quote_stamps(reading)
    if len(stamps) < 2:  # A history may have more expiries than any one of its days.
        require_few_expiries(reading, contracts)
    cells = [*stamps, *set(ends), contracts.title.stamp, contracts.title.expiry]
    named = zip(ends, contracts.symbols, strict=True)
    yield from order_of_days(reading, cells, named, _ORDER_FLAGS if strictly else "")
    if {"utc", "gmt"} & {*words_of(reading.name("time")), *words_of(reading.name("date"))}:
        yield evident(utc=True)
    if _are_last_trades(reading, contracts):
        name = reading.name(next(filter(reading.has, STAMPS)))
        yield finding("last_trades", name=name).mending(last_trades=True)


def _preferred(reading: Reading, contracts: Contracts, counted: list[str]) -> str:
    layout, options, dated = reading.layout, reading.options, dated_column(reading)
    if not counted or layout.trusts(dated):
        return "dates"
    if chosen := next(filter(layout.trusts, counted), layout.time_from):
        return chosen
    has_rule = layout.expiry_day or (contracts.spec and contracts.spec.months)
    has_days = dated and (has_rule or not are_months(reading, contracts))
    has_ends = has_days or any(contracts.symbols)
    has_start = options.date or reading.has(*STAMPS) or contracts.title.stamp
    # Years are the vendor's own count, but cannot tell a morning from an afternoon.
    finer = counted[0] != "maturity" or contracts.has_classes(US) or reading.has("morning")
    return "dates" if has_ends and has_start and (finer or options.expiry) else counted[0]


def _sampled_years(reading: Reading, contracts: Contracts, counted: list[str]) -> dict[str, Floats]:
    """Return each source's times to expiry on a sample of the rows.

    The entry "dates" is in years. Each count is in the unit in which it is written.
    """
    rows = np.flatnonzero(reading.alive)
    rows = rows[:: len(rows) // _SAMPLE + 1]
    part, exchange_hours = reading.of_rows(rows), exchange_hours_of(reading, contracts)
    stamps = [
        None if reading.layout.last_trades else stamp for stamp in stamps_of(part, exchange_hours)
    ]
    given = None if several_days(stamps) else reading.options.date
    starts = [given or stamp or exchange_hours.read(contracts.title.stamp) for stamp in stamps]
    symbols = (contracts.symbols[row] for row in rows)
    stated = map(exchange_hours.read, part.texts(dated_column(reading)))
    ends = [end or (symbol and symbol.expiry) for end, symbol in zip(stated, symbols, strict=True)]
    days = [
        (b.date() - a.date()).days if a and b else np.nan for a, b in zip(starts, ends, strict=True)
    ]
    found = {m: years_in(part, m) if m == "tenor" else part.figures(m) for m in counted}
    found = {meaning: np.where(counts > 0, counts, np.nan) for meaning, counts in found.items()}
    return found | ({"dates": np.array(days) / DAYS_A_YEAR} if np.isfinite(days).any() else {})


def source_of_time(reading: Reading, contracts: Contracts, file_name: str) -> Iterator[Finding]:
    """Choose the dates or a count as the source of the maturities, and compare it with the rest."""
    layout, dated, title = reading.layout, dated_column(reading), contracts.title
    numeric = (m for m in ("maturity", "days", "expiry") if mostly(is_number, reading.sample(m)))
    counted = [m for m in numeric if m != dated] + (["tenor"] if reading.has("tenor") else [])
    first = _preferred(reading, contracts, counted)
    stamps = _quote_stamps(reading)
    if first == "dates":
        is_unused = reading.options.date or title.stamp or any(map(parse_time, stamps))
        is_overridden = reading.has("date", "unix_time")
        is_overridden |= bool(reading.options.date and ":" not in title.stamp)
        once = "" if dated or any(contracts.symbols) else only_expiry(reading, title, file_name)
        needed = [*reading.texts(dated), once, "" if is_overridden else title.stamp]
        needed += [] if layout.last_trades and is_unused else stamps
    else:  # The maturities need no dates, so only those that pick the rows are worth a refusal.
        needed = list(stamps) if len(set(reading.texts("date"))) > 1 else []
    yield from order_of_days(reading, needed, remedy=_ORDER_FLAGS)
    is_told = layout.trusts("time_from", dated, *counted)
    found = _sampled_years(reading, contracts, counted) if counted and not is_told else {}
    if len(found) > 1 and first in found:
        yield agreed_source(reading, found, first)
        return
    yield evident(time_from=first)
    if first != "dates":
        yield from unit_of_time(reading, first, reading.alive)
