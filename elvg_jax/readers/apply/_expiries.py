"""Work out each row's time to expiry, from its columns and its hour of settlement."""

import datetime as dt
import re
from itertools import compress
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import has_time, years_between
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_EXPIRY_DATES, MAX_YEARS
from elvg_jax.market.contracts._exchanges import CRYPTO, US, business_days_of
from elvg_jax.market.contracts._expiry_rules import expiry_day, variants_of
from elvg_jax.market.contracts._settlement import CRYPTO_EXPIRY, settlement_of
from elvg_jax.market.contracts._specs import spec_of
from elvg_jax.readers._reading import Reading
from elvg_jax.readers._vocabulary import FLAGS
from elvg_jax.readers.apply._contracts import Contracts
from elvg_jax.readers.apply._durations import drop_unsound_years, years_in
from elvg_jax.readers.apply._stamps import (
    ExchangeHours,
    is_in_extended_hours,
    last_trades_in,
    last_trading_moment,
    quote_time,
)
from elvg_jax.readers.apply.tables._title import Title
from elvg_jax.readers.cells import _dates as dates
from elvg_jax.readers.cells._numbers import mostly

_FEW_DAYS = 10 / 365  # years; within this a few hours move a vol by 1% of itself


class Timing(NamedTuple):
    maturity: Floats
    start: dt.datetime | None = None
    ends: list[dt.datetime | None] | None = None
    is_timed: bool = False  # whether the quotes gave their time of day
    after_hours: str = ""  # "live" or "close", where quotes outside the session could be either
    interest_years: Floats | None = None  # from the spot date to delivery, where those are known


def _hour_given(reading: Reading) -> dt.time | None:
    return dates.parse_time(reading.layout.expiry_time or "")


def _priced_at(
    reading: Reading, contracts: Contracts, exchange_hours: ExchangeHours, stamp: dt.datetime
) -> tuple[dt.datetime, str]:
    """Return the moment at which the prices hold, and the value of `Timing.after_hours`.

    A quote with no time of day is taken at the close, so that whole days lie between it and expiry.
    """
    spec, hour, taken_as = contracts.spec, _hour_given(reading), ""
    if exchange_hours.exchange == CRYPTO:
        return stamp if has_time(stamp) else dt.datetime.combine(stamp, hour or CRYPTO_EXPIRY), ""
    is_future = bool(spec and spec.kind == "future")
    if is_in_extended_hours(stamp, spec, exchange_hours):
        # The files of an evening are mostly those of that day's close.
        taken_as = reading.layout.after_hours or (
            "live" if is_future or stamp.hour < 12 else "close"
        )
    if taken_as == "live" and reading.has("bid", "bid_vol"):
        reading.note("live_overnight", stamp=stamp)
        return stamp, taken_as
    if has_time(start := last_trading_moment(reading, stamp, exchange_hours)):
        return start, taken_as
    # A future has its daily settlement at the hour at which its options expire.
    hour = hour or (spec.settles if spec and is_future else None)
    close = hour or exchange_hours.calendar.session(start.date()).close.time()
    return dt.datetime.combine(start, close), taken_as


def _settlements(
    reading: Reading,
    contracts: Contracts,
    exchange_hours: ExchangeHours,
    ends: list[dt.datetime | None],
) -> list[dt.datetime | None]:
    hour, user_specs, spec = _hour_given(reading), reading.options.contracts, contracts.spec
    flagged = reading.parsed(
        "morning", lambda cell: cell.lower() == "am" or FLAGS.get(cell.lower()) == 1
    )
    of_months = spec.names[0] if spec and are_months(reading, contracts) else ""

    def settled(end: dt.datetime, root: str, is_flagged: bool) -> dt.datetime:
        # Classes of one underlying may settle at different hours, as OESX and OEXP do.
        of_class = spec and spec_of(spec.kind, root, user_specs)
        of_class = of_class if of_class and of_class.calendar == exchange_hours.exchange else spec
        return settlement_of(
            end, of_class, root or of_months, exchange_hours.calendar, is_flagged, hour
        )

    keys = list(zip(ends, contracts.roots, flagged, strict=True))
    known = {key: key[0] and settled(key[0], key[1], key[2]) for key in set(keys)}
    return [known[key] for key in keys]


def dated_column(reading: Reading) -> str:
    """Return the meaning of the column of expiry dates or contract months, or an empty string."""
    for meaning in ("expiry", "maturity"):
        cells = set(reading.sample(meaning)) - {""}
        are_codes = cells and all(dates.parse_month(cell, coded=True) for cell in cells)
        if are_codes or mostly(
            lambda c: dates.is_date(c) or dates.parse_month(c), reading.sample(meaning)
        ):
            return meaning
    return ""


def exchange_hours_of(reading: Reading, contracts: Contracts) -> ExchangeHours:
    in_new_york = re.search(r" E[SD]?T$", contracts.title.stamp.upper())
    return ExchangeHours(
        reading.layout.day_first, contracts.exchange or (US if in_new_york else "")
    )


def are_months(reading: Reading, contracts: Contracts) -> bool:
    """Whether the expiries are contract months, with no symbols beside them to give the days."""
    if not (cells := reading.sample(dated_column(reading))) or any(contracts.symbols):
        return False
    # An exchange may write its weeklies as dates, among its months.
    is_mixed = contracts.spec and any(map(dates.parse_month, set(cells)))
    return bool(is_mixed or not mostly(dates.is_date, cells))


def _days_of_months(
    reading: Reading, column: str, contracts: Contracts, exchange_hours: ExchangeHours
) -> list[dt.datetime | None]:
    """Return the expiry of each row's contract month, by the user's rule or else the contract's."""
    given, spec = reading.layout.expiry_day, contracts.spec
    if not (rules := given or (spec and spec.months)):
        unknown = f"no rule for those of {spec.underlying}" if spec else "no contract that is known"
        raise InputError(
            f"its expiries are contract months, and there is {unknown}: give their day, as in "
            "--expiry-day '3rd Fri' (expiry_day= in Python), or name it with --underlying"
        )

    def read(cell: str) -> dt.datetime | None:
        if (month := dates.parse_month(cell, coded=True)) is None:
            return exchange_hours.read(cell)
        day = expiry_day(
            month, rules, spec.weeklies if spec else "", business_days_of(exchange_hours.exchange)
        )
        if day is None and month.week:
            raise InputError(
                f"the day of the weekly {cell[:20]!r} is not known: give its weekday in a row of "
                "--contracts, or write the expiries as dates"
            )
        return dt.datetime.combine(day, dt.time()) if day else None

    if spec and not given:
        rule = f" ({rules})" * (len(variants_of(rules)) == 1)
        reading.note("contract_months", name=spec.underlying or "US stocks", rule=rule)
    return reading.parsed(column, read)


def require_few_expiries(reading: Reading, contracts: Contracts) -> None:
    ends = [symbol and symbol.expiry for symbol in contracts.symbols]
    for expiries in (ends, reading.texts(dated_column(reading))):
        if (count := len(set(compress(expiries, reading.alive.tolist())))) > MAX_EXPIRY_DATES:
            raise InputError(
                f"it has {count:,} distinct expiries, over the limit of {MAX_EXPIRY_DATES:,}: "
                "check which column is the expiry"
            )


def _expiry_dates(
    reading: Reading, contracts: Contracts, column: str, exchange_hours: ExchangeHours
) -> list[dt.datetime | None]:
    ends = [symbol.expiry if symbol else None for symbol in contracts.symbols]
    require_few_expiries(reading, contracts)
    if are_months(reading, contracts):
        ends = _days_of_months(reading, column, contracts, exchange_hours)
    elif mostly(dates.is_date, reading.sample(column)):
        ends = [
            stated or end
            for stated, end in zip(reading.parsed(column, exchange_hours.read), ends, strict=True)
        ]
    reason = "is not a date" if column else "gives no expiry"
    reading.drop([end is None for end in ends], reason, column or "symbol")
    return ends


def only_expiry(reading: Reading, title: Title, file_name: str) -> str:
    """Return the expiry of an input with no such column, from the user, the title or the name."""
    if reading.options.expiry:
        return str(reading.options.expiry)
    named = dates.stamps_in(file_name)
    found = [stamp.text for stamp in named if stamp.is_expiry] or [stamp.text for stamp in named]
    found = [title.expiry] if title.expiry else found
    if len(found) != 1:
        raise InputError(
            "it has no expiry or maturity column: give --expiry or expiry=, or name the column "
            "with --column expiry=NAME"
        )
    reading.note(
        "expiry_named_once", expiry=found[0], where="title" if title.expiry else "file's name"
    )
    return found[0]


def _pick_expiry(reading: Reading, ends: list[dt.datetime | None], wanted: dt.date) -> None:
    days = [end.date() if end else None for end in ends]
    if wanted not in days:
        known = sorted(filter(None, set(days)), key=lambda day: abs(day - wanted))
        nearest = ", ".join(map(str, sorted(known[:3])))
        raise InputError(f"no option expires on {wanted}. The nearest expiries are {nearest}")
    reading.drop([day != wanted for day in days], "has another expiry", chosen=True)


def _no_quote_date(
    reading: Reading,
    contracts: Contracts,
    column: str,
    exchange_hours: ExchangeHours,
    file_name: str,
) -> InputError:
    """Build the error for a missing quote date, with a hint where the input has a reliable one."""
    message = "its expiries are dates, but it gives no quote date: give --date or date="
    ends = [
        *map(exchange_hours.read, reading.sample(column)),
        *(s and s.expiry for s in contracts.symbols),
    ]
    first = min((end.date() for end in ends if end), default=dt.date.min)
    cells = set(last_trades_in(reading))
    trades = [trade.date() for trade in map(exchange_hours.read, cells) if trade]
    # A time alone is a trade of a later day than any that is written.
    if trades and not any(map(dates.parse_time, cells)):
        return InputError(f"{message}. Its last trades are on {max(trades)}")
    for stamp in dates.stamps_in(file_name):
        days = [
            day.date() for order in (False, True) if (day := dates.parse_date(stamp.text, order))
        ]
        if not stamp.is_expiry and min(days) < first:
            return InputError(f"{message}. Its name has {stamp.text}")
    return InputError(message)


def _from_durations(reading: Reading, contracts: Contracts, column: str) -> Timing:
    if reading.options.expiry:
        raise InputError(
            f"its maturities come from {reading.name(column)!r}, so --expiry cannot pick one. To "
            f"give every row that expiry, add --column {column}="
        )
    exchange_hours, years = exchange_hours_of(reading, contracts), years_in(reading, column)
    start = quote_time(reading, exchange_hours, contracts.title.stamp, years)
    drop_unsound_years(reading, column, years, reading.alive)
    expiries = reading.texts(dated) if start and (dated := dated_column(reading)) else []
    named = set(compress(expiries, reading.alive.tolist()))
    ends = (
        {cell: exchange_hours.read(cell) for cell in named}
        if len(named) <= MAX_EXPIRY_DATES
        else {}
    )
    return Timing(years, start, list(map(ends.get, expiries)) or None)


def _from_dates(reading: Reading, contracts: Contracts, file_name: str, is_chain: bool) -> Timing:
    column, exchange_hours, title = (
        dated_column(reading),
        exchange_hours_of(reading, contracts),
        contracts.title,
    )
    if (start := quote_time(reading, exchange_hours, title.stamp)) is None:
        raise _no_quote_date(reading, contracts, column, exchange_hours, file_name)
    if once := "" if column or any(contracts.symbols) else only_expiry(reading, title, file_name):
        ends = [exchange_hours.read(once)] * len(reading.alive)
        passed = f"has expired, on {once}: if that is not its expiry, give --expiry"
    else:
        ends = _expiry_dates(reading, contracts, column, exchange_hours)
        passed = "has passed" if column else "has expired"
        if reading.options.expiry:
            _pick_expiry(reading, ends, reading.options.expiry.date())
    is_timed, after_hours, is_assumed, hour = has_time(start), "", False, _hour_given(reading)
    # A plain table of vols was worked out with its maker's own times, so no hour is assumed for it.
    if is_chain or contracts.has_classes(US, CRYPTO) or reading.has("morning") or hour:
        is_assumed = is_timed and not (
            hour or exchange_hours.exchange or all(has_time(e) for e in ends if e)
        )
        start, after_hours = _priced_at(reading, contracts, exchange_hours, start)
        ends = _settlements(reading, contracts, exchange_hours, ends)
    years = {end: years_between(start, end) if end else np.nan for end in set(ends)}
    maturity = np.array([years[end] for end in ends])
    if not once and not np.any(maturity[reading.alive] > 0):
        raise InputError(
            f"every option has expired by the quote date, {start:%Y-%m-%d}: check it, or give "
            "--date"
        )
    reading.drop(maturity <= 0, passed, column, chosen=True)
    if is_assumed:
        if start.utcoffset() == dt.timedelta() and maturity[reading.alive].min() < _FEW_DAYS:
            raise InputError(
                "its time is in UTC, and nothing says at what hour the options expire, which moves "
                "the first vols: give --expiry-time in UTC, or name the --underlying"
            )
        reading.note("hour_of_expiry")
    return Timing(maturity, start, ends, is_timed, after_hours)


def timing_of(reading: Reading, contracts: Contracts, file_name: str, is_chain: bool) -> Timing:
    """Return the times to expiry, and leave out expired rows and those quoted at other times."""
    if (column := str(reading.layout.time_from)) == "dates":
        timing, column = _from_dates(reading, contracts, file_name, is_chain), dated_column(reading)
    else:
        timing = _from_durations(reading, contracts, column)
    reading.drop(timing.maturity > MAX_YEARS, f"is over {MAX_YEARS:g} years away", column)
    return timing
