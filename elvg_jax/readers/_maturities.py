"""Each row's time to expiry: from which columns, and between which moments."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_YEARS
from elvg_jax.readers._contracts import Contracts
from elvg_jax.readers._durations import years_in
from elvg_jax.readers._ledger import Ledger
from elvg_jax.readers._settlement import with_hours
from elvg_jax.readers._title import Title, stamps_in
from elvg_jax.readers._valuation import Clock, quote_time
from elvg_jax.readers.cells import _dates as dates
from elvg_jax.readers.cells._numbers import is_number
from elvg_jax.readers.layouts._columns import mostly


class Timing(NamedTuple):
    maturity: Floats
    start: dt.datetime | None = None
    ends: list[dt.datetime | None] | None = None


def _holds_dates(ledger: Ledger, meaning: str) -> bool:
    return mostly(lambda c: dates.is_date(c) or dates.parse_month(c), ledger.sample(meaning))


def _dated_column(ledger: Ledger) -> str | None:
    return next((m for m in ("expiry", "maturity") if _holds_dates(ledger, m)), None)


def _duration_column(
    ledger: Ledger, contracts: Contracts, title: Title, dated: str | None
) -> str | None:
    """None where there is none, or where the dates say more."""
    options = ledger.options
    numeric = [m for m in ("maturity", "days", "expiry") if mostly(is_number, ledger.sample(m))]
    durations = [m for m in numeric if m != dated] + ["tenor"] * ledger.has("tenor")
    if not durations or (dated and options.maps(dated)):
        return None
    if chosen := next(filter(options.maps, durations), None):
        return chosen
    has_ends = dated or any(contracts.symbols)
    has_start = options.date or ledger.has("date", "time") or title.stamp
    # Years are the vendor's own count, but cannot tell a morning from an afternoon.
    finer = durations[0] != "maturity" or contracts.market == "us" or ledger.has("morning")
    return None if has_ends and has_start and (finer or options.expiry) else durations[0]


def _day_first(ledger: Ledger, contracts: Contracts, cells: list[str], column: str | None) -> bool:
    if ledger.options.day_first is not None:
        return ledger.options.day_first
    try:
        return dates.day_comes_first(
            cells, "give --day-first or --month-first (day_first= in Python)"
        )
    except InputError:
        # The symbols may settle it.
        pairs = zip(ledger.table.cells(column or ""), contracts.symbols, strict=True)
        known = {(cell, symbol.expiry) for cell, symbol in pairs if symbol}
        agree = [sum(dates.parse_date(c, order) == e for c, e in known) for order in (False, True)]
        if agree[0] == agree[1]:
            raise
        return agree[1] > agree[0]


def _clock(contracts: Contracts, day_first: bool, stamp: str) -> Clock:
    if contracts.market == "crypto":
        return Clock(day_first, dt.UTC)
    in_new_york = contracts.market == "us" or re.search(r" E[SD]?T$", stamp.upper())
    return Clock(day_first, dates.NEW_YORK if in_new_york else None)


def _quote_stamps(ledger: Ledger) -> list[str]:
    return [cell for m in ("date", "time") for cell in set(ledger.table.columns.get(m, []))]


def quote_clock(ledger: Ledger, contracts: Contracts) -> Clock:
    """How to read the quote dates of an input that may have several."""
    dated = _dated_column(ledger)
    cells = [*_quote_stamps(ledger), *ledger.table.cells(dated or "")]
    return _clock(contracts, _day_first(ledger, contracts, cells, dated), "")


def _expiry_dates(
    ledger: Ledger, contracts: Contracts, column: str | None, clock: Clock
) -> list[dt.datetime | None]:
    ends = [symbol.expiry if symbol else None for symbol in contracts.symbols]
    if column and mostly(dates.is_date, ledger.sample(column)):
        ends = [
            own or end for own, end in zip(ledger.parsed(column, clock.read), ends, strict=True)
        ]
    elif column and not any(ends):
        ends = ledger.parsed(column, dates.parse_month)
        ledger.notes.append("Expiries given as months are taken to be their third Fridays.")
    ledger.drop(
        [end is None for end in ends],
        "is not a date" if column else "gives no expiry",
        column or "symbol",
    )
    return ends


def _only_expiry(ledger: Ledger, title: Title, file_name: str) -> str:
    """For an input that names its expiry once."""
    if ledger.options.expiry:
        return str(ledger.options.expiry)
    named = stamps_in(file_name)
    found = [s for s, before in named if "exp" in before[-12:]] or [stamp for stamp, _ in named]
    found = [title.expiry] if title.expiry else found
    if len(found) != 1:
        raise InputError(
            "it has no expiry or maturity column: give --expiry or expiry=, or name the column "
            "with --column expiry=NAME"
        )
    where = "title" if title.expiry else "file's name"
    ledger.notes.append(
        f"The expiry, {found[0]}, is taken from the {where}; --expiry overrides it."
    )
    return found[0]


def _pick_expiry(ledger: Ledger, ends: list[dt.datetime | None], wanted: dt.date) -> None:
    days = [end.date() if end else None for end in ends]
    if wanted not in days:
        known = sorted(filter(None, set(days)), key=lambda day: abs(day - wanted))
        nearest = ", ".join(map(str, sorted(known[:3])))
        raise InputError(f"no option expires on {wanted}. The nearest expiries are {nearest}")
    ledger.drop([day != wanted for day in days], "has another expiry")


def _no_quote_date(ledger: Ledger, file_name: str) -> InputError:
    message = "its expiries are dates, but it gives no quote date: give --date or date="
    trades = map(dates.parse_date, set(ledger.table.cells("last_trade")))
    if days := [trade.date() for trade in trades if trade]:
        return InputError(f"{message}. Its last trades are on {max(days)}")
    if named := stamps_in(file_name):
        return InputError(f"{message}. Its name has {named[0][0]}")
    return InputError(message)


def _from_durations(ledger: Ledger, contracts: Contracts, column: str, is_chain: bool) -> Timing:
    if ledger.options.expiry:
        raise InputError(
            f"its maturities come from {ledger.table.names[column]!r}, so --expiry cannot pick "
            f"one. To give every row that expiry, add --column {column}="
        )
    # Quote dates serve only to pick the rows, so the order in a single one does not matter.
    several = len(set(ledger.table.columns.get("date", []))) > 1
    day_first = _day_first(ledger, contracts, _quote_stamps(ledger) if several else [], None)
    quote_time(ledger, _clock(contracts, day_first, ""), "", is_chain)
    return Timing(years_in(ledger, column))


def _from_dates(
    ledger: Ledger,
    contracts: Contracts,
    column: str | None,
    title: Title,
    file_name: str,
    is_chain: bool,
) -> Timing:
    options = ledger.options
    once = "" if column or any(contracts.symbols) else _only_expiry(ledger, title, file_name)
    stamp = "" if ledger.has("date", "time") else title.stamp
    overridden = options.date and ":" not in stamp
    cells = [*_quote_stamps(ledger), *ledger.table.cells(column or ""), once]
    cells += [] if overridden else [stamp]
    clock = _clock(contracts, _day_first(ledger, contracts, cells, column), stamp)
    start = quote_time(ledger, clock, stamp, is_chain)
    if start is None:
        raise _no_quote_date(ledger, file_name)

    if once:
        ends = [clock.read(once)] * len(ledger.alive)
        passed = f"has expired, on {once}: if that is not its expiry, give --expiry"
    else:
        ends = _expiry_dates(ledger, contracts, column, clock)
        passed = "has passed" if column else "has expired"
        if options.expiry:
            _pick_expiry(ledger, ends, options.expiry.date())
    # A plain table of vols was worked out on its maker's clock, so no hour is assumed for it.
    if is_chain or contracts.market or ledger.has("morning") or options.expiry_time:
        start, ends = with_hours(ledger, contracts, clock, start, ends)
    years = {end: dates.years_between(start, end) if end else np.nan for end in set(ends)}
    maturity = np.array([years[end] for end in ends])
    ledger.drop(maturity <= 0, passed, column)
    return Timing(maturity, start, ends)


def timing_of(
    ledger: Ledger, contracts: Contracts, title: Title, file_name: str, is_chain: bool
) -> Timing:
    """Also leaves out the rows of other moments, and those that have expired."""
    dated = _dated_column(ledger)
    if counted := _duration_column(ledger, contracts, title, dated):
        timing = _from_durations(ledger, contracts, counted, is_chain)
    else:
        timing = _from_dates(ledger, contracts, dated, title, file_name, is_chain)
    ledger.drop(timing.maturity > MAX_YEARS, f"is over {MAX_YEARS:g} years away", counted or dated)
    return timing
