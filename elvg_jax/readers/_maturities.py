"""Each row's time to expiry, from dates, days, years or tenors."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_YEARS
from elvg_jax.readers._contracts import Contracts, is_yes
from elvg_jax.readers._ledger import Ledger
from elvg_jax.readers._title import Title, stamps_in
from elvg_jax.readers._valuation import US_CLOSE, US_OPEN, Clock, last_trading_moment, quote_time
from elvg_jax.readers.cells import _dates as dates
from elvg_jax.readers.cells._dates import DAYS_A_YEAR, FRIDAY, NEW_YORK, has_time
from elvg_jax.readers.cells._numbers import is_number
from elvg_jax.readers.layouts._columns import mostly

_CRYPTO_EXPIRY = dt.time(8)
_MORNING_MONTHLIES, _MORNING_ALWAYS = {"SPX", "NDX", "RUT", "DJX", "MNX"}, {"VIX", "VIXW"}
_AFTERNOON = re.compile(r"(SPX|NDX|RUT)(W|PM?|Q)")
# Until then, monthly options in the United States were dated the Saturday after they settled.
_LAST_SATURDAY = dt.datetime(2015, 2, 1)
_MOST_YEARS, _FEWEST_DAYS = 50, 30  # in a column whose name gives no unit


class Timing(NamedTuple):
    maturity: Floats
    start: dt.datetime | None = None
    ends: list[dt.datetime | None] | None = None


def _holds_dates(ledger: Ledger, meaning: str) -> bool:
    return mostly(lambda c: dates.is_date(c) or dates.parse_month(c), ledger.sample(meaning))


def _in_days(ledger: Ledger, meaning: str, counts: Floats) -> bool:
    name, longest = ledger.table.names[meaning], np.quantile(counts, 0.9)
    says_years = "year" in name.lower() or (meaning == "maturity" and ledger.options.maps(meaning))
    if meaning == "days" or says_years:
        return meaning == "days"
    whole = bool(np.all(counts == np.round(counts)))
    if longest > (_FEWEST_DAYS if whole and meaning == "expiry" else _MOST_YEARS):
        ledger.notes.append(f"The numbers in {name!r} are read as calendar days.")
        return True
    if whole and meaning == "expiry":
        raise InputError(
            f"the numbers in {name!r} could be days or years: say which, with "
            f"--column 'days={name}' or --column 'maturity={name}'"
        )
    if meaning == "expiry" or (whole and longest > 5):
        ledger.notes.append(
            f"The numbers in {name!r} are read as years; --column days=NAME reads days."
        )
    return False


def _counted(ledger: Ledger, meaning: str) -> Floats:
    if meaning == "tenor":
        years = np.array(ledger.parsed(meaning, dates.parse_tenor), float)
        ledger.drop(np.isnan(years), "is not a tenor", meaning)
    else:
        years = ledger.numbers(meaning)
        ledger.drop(np.isnan(years), "is not a number", meaning)
        years /= DAYS_A_YEAR if _in_days(ledger, meaning, years[ledger.alive]) else 1
    ledger.drop(years <= 0, "is not positive", meaning)
    return years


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


def _settles_in_the_morning(root: str, flagged: bool, day: dt.datetime) -> bool:
    monthly = abs((day.date() - dates.third_friday(day.year, day.month).date()).days) <= 1
    if root in _MORNING_ALWAYS or (root in _MORNING_MONTHLIES and monthly):
        return True
    return flagged and not _AFTERNOON.fullmatch(root)


def _settlement(day: dt.datetime, root: str, flagged: bool, close: dt.time) -> dt.datetime:
    if has_time(day):
        return day
    saturday = day.weekday() == FRIDAY + 1 and 16 <= day.day <= 22
    day -= dt.timedelta(days=saturday and day.replace(tzinfo=None) < _LAST_SATURDAY)
    return dt.datetime.combine(
        day, US_OPEN if _settles_in_the_morning(root, flagged, day) else close
    )


def _with_hours(
    ledger: Ledger,
    contracts: Contracts,
    clock: Clock,
    start: dt.datetime,
    ends: list[dt.datetime | None],
) -> tuple[dt.datetime, list[dt.datetime | None]]:
    """A quote with no time of day is the close's, so that whole days lie between the two."""
    crypto, given = contracts.market == "crypto", ledger.options.expiry_time
    close = given or (_CRYPTO_EXPIRY if crypto else US_CLOSE)
    start = start if crypto else last_trading_moment(ledger, start, clock)
    if not has_time(start):
        start = dt.datetime.combine(start, close)
    elif not (given or crypto or clock.zone) and not all(has_time(end) for end in ends if end):
        ledger.notes.append(
            "Options are taken to expire at 16:00 on the quotes' clock; see --expiry-time."
        )
    flagged = ledger.parsed("morning", lambda cell: is_yes(cell) or cell.lower() == "am")
    keys = list(zip(ends, contracts.roots, flagged, strict=True))
    known = {key: key[0] and _settlement(key[0], key[1], key[2], close) for key in set(keys)}
    return start, [known[key] for key in keys]


def _no_quote_date(ledger: Ledger, file_name: str) -> InputError:
    traded = filter(None, map(dates.parse_date, set(ledger.sample("last_trade"))))
    hints = [
        f". Its last trades are on {max(day.date() for day in days)}"
        for days in [list(traded)]
        if days
    ]
    hints += [f". Its name has {stamp}" for stamp, _ in stamps_in(file_name)]
    return InputError(
        "its expiries are dates, but it gives no quote date: give --date or date="
        + "".join(hints[:1])
    )


def _term_columns(
    ledger: Ledger, contracts: Contracts, title: Title
) -> tuple[str | None, str | None]:
    """The column of dates and the column of durations. At most one is chosen."""
    dated = next((m for m in ("expiry", "maturity") if _holds_dates(ledger, m)), None)
    counted = [
        m
        for m in ("maturity", "days", "expiry")
        if m != dated and mostly(is_number, ledger.sample(m))
    ]
    counted += ["tenor"] * ledger.has("tenor")
    if not counted or (dated and ledger.options.maps(dated)):
        return dated, None
    chosen = next((m for m in counted if ledger.options.maps(m)), None)
    has_dates = dated or any(contracts.symbols)
    has_start = ledger.options.date or ledger.has("date", "time") or title.stamp
    # Years are the vendor's own count, but cannot tell a morning from an afternoon.
    finer = counted[0] != "maturity" or contracts.market == "us" or ledger.has("morning")
    return (
        (dated, None)
        if not chosen and has_dates and has_start and finer
        else (None, chosen or counted[0])
    )


def timing_of(
    ledger: Ledger, contracts: Contracts, title: Title, file_name: str, is_chain: bool
) -> Timing:
    """A plain table of vols was worked out on its maker's clock, so no hour is assumed for it."""
    dated, counted = _term_columns(ledger, contracts, title)
    once = (
        "" if dated or counted or any(contracts.symbols) else _only_expiry(ledger, title, file_name)
    )
    stamp = "" if counted or ledger.has("date", "time") else title.stamp
    cells = [*set(ledger.table.columns.get("date", [])), *set(ledger.table.columns.get("time", []))]
    if not counted:
        cells += [
            *ledger.table.cells(dated or ""),
            once,
            "" if ledger.options.date and ":" not in stamp else stamp,
        ]
    elif len(set(ledger.table.columns.get("date", []))) < 2:
        cells = []
    day_first = _day_first(ledger, contracts, cells, dated)
    in_new_york = contracts.market == "us" or re.search(r" E[SD]?T$", stamp.upper())
    clock = Clock(
        day_first, dt.UTC if contracts.market == "crypto" else NEW_YORK if in_new_york else None
    )
    start = quote_time(ledger, clock, stamp, is_chain)

    if counted:
        timing = Timing(_counted(ledger, counted))
    else:
        if start is None:
            raise _no_quote_date(ledger, file_name)
        ends = (
            [clock.read(once)] * len(ledger.alive)
            if once
            else _expiry_dates(ledger, contracts, dated, clock)
        )
        if is_chain or contracts.market or ledger.has("morning") or ledger.options.expiry_time:
            start, ends = _with_hours(ledger, contracts, clock, start, ends)
        years = {end: dates.years_between(start, end) if end else np.nan for end in set(ends)}
        timing = Timing(np.array([years[end] for end in ends]), start, ends)
        ledger.drop(timing.maturity <= 0, "has passed" if dated else "has expired", dated)
    ledger.drop(timing.maturity > MAX_YEARS, f"is over {MAX_YEARS:g} years away", counted or dated)
    return timing
