"""Find the moment at which the prices hold, and the rows that belong to it."""

import datetime as dt
import re
from itertools import compress
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Bools, Floats, Ints
from elvg_jax._dates import DAYS_A_YEAR, has_time
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_QUOTE_DATES
from elvg_jax.market.contracts._exchanges import CRYPTO, Calendar, calendar_of
from elvg_jax.market.contracts._expiry_rules import variant_in
from elvg_jax.market.contracts._specs import ContractSpec
from elvg_jax.readers._reading import Reading
from elvg_jax.readers._vocabulary import STAMPS, STRIKES, TERMS
from elvg_jax.readers.cells._dates import date_in_order, parse_date, parse_time, timed
from elvg_jax.readers.cells._numbers import is_number

_LATE_TRADING = dt.timedelta(minutes=15)  # of index options, after the close
_TIME_OF_DAY = re.compile(r"[ T]\d\d?:.*")
_ONE_DOWNLOAD = dt.timedelta(minutes=30)
_DAY, _SAME_EXPIRY = dt.timedelta(days=1), 0.1  # 0.1 days allows for years to four places


class ExchangeHours(NamedTuple):
    """The date order and the exchange, by which the input's dates are read as local times."""

    day_first: bool | None
    exchange: str  # empty if it is not known

    @property
    def calendar(self) -> Calendar:
        return calendar_of(self.exchange)

    def local(self, moment: dt.datetime | None) -> dt.datetime | None:
        if moment is None or moment.tzinfo is None or self.calendar.zone is None:
            return moment
        # Midnight stands for a date with no time, in whatever zone it was written.
        if not has_time(moment):
            return _wall(moment)
        return timed(_wall(moment.astimezone(self.calendar.zone)))

    def read(self, text: str) -> dt.datetime | None:
        return self.local(date_in_order(text, self.day_first))


def _wall(moment: dt.datetime) -> dt.datetime:
    return moment.replace(tzinfo=None) if moment.tzinfo else moment


def stamps_of(reading: Reading, exchange_hours: ExchangeHours) -> list[dt.datetime | None]:
    days = sum(":" not in cell and not is_number(cell) for cell in set(reading.cells("date")))
    if days > MAX_QUOTE_DATES:
        raise InputError(f"it has {days:,} quote dates, over the limit of {MAX_QUOTE_DATES:,}")
    in_utc = reading.layout.utc

    def on_the_wall(day_cell: str, time_cell: str) -> dt.datetime | None:
        day, moment = (
            date_in_order(cell, exchange_hours.day_first) for cell in (day_cell, time_cell)
        )
        if moment and exchange_hours.exchange == CRYPTO and ":" in time_cell:
            moment = timed(moment)
        if day and not has_time(day) and (hour := parse_time(time_cell)):
            day = timed(dt.datetime.combine(day, hour))
        day, moment = (
            exchange_hours.local(
                written.replace(tzinfo=dt.UTC)
                if written and in_utc and not written.tzinfo
                else written
            )
            for written in (day, moment)
        )
        if day is None or has_time(day):
            return day or (None if day_cell else moment)
        return moment if moment and moment.date() == day.date() else day

    def stamp(day_cell: str, time_cell: str, unix_cell: str) -> dt.datetime | None:
        wall, exact = on_the_wall(day_cell, time_cell), parse_date(unix_cell)
        if exact is None or (exact := exchange_hours.local(timed(exact))) is None:
            return wall
        if wall is None:
            return None if day_cell else exact
        if has_time(wall):
            # With no exchange, only the written local time shows the zone of the expiry.
            return exact if exchange_hours.exchange else wall
        slack = exchange_hours.exchange == CRYPTO
        return exact if abs((exact.date() - wall.date()).days) <= slack else wall

    cells = list(zip(*map(reading.cells, STAMPS), strict=True))
    known = {row: stamp(*row) for row in set(cells)}
    return [known[row] if alive else None for row, alive in zip(cells, reading.alive, strict=True)]


def options_of(reading: Reading, expiry: Ints | None = None) -> list[tuple[object, ...]]:
    """Return a key for each row's option. If given, `expiry` replaces the columns of maturity."""
    of_maturity = TERMS if expiry is None else ()
    naming = *STRIKES, "delta", "symbol", "type", "root", "underlying", *of_maturity
    columns = [reading.texts(meaning) for meaning in naming if meaning in reading.table.columns]
    return list(zip(*columns, *[] if expiry is None else [expiry.tolist()], strict=True))


def expiry_groups(stamps: list[dt.datetime | None], years: Floats) -> Ints:
    """Return a group number for each row, which the rows of one expiry share.

    Their `years` may differ, if each row counts the time left from its own timestamp.
    """
    first = min((_wall(stamp) for stamp in set(stamps) if stamp), default=dt.datetime.min)
    ends = DAYS_A_YEAR * years + [
        (_wall(stamp) - first) / _DAY if stamp else np.nan for stamp in stamps
    ]
    (distinct, plain), known = np.unique(years, return_inverse=True), np.isfinite(ends)
    ordered = np.unique(ends[known])
    starts = ordered[np.diff(ordered, prepend=-np.inf) > _SAME_EXPIRY]
    group = np.searchsorted(starts, ends[known], "right") - 1
    if len(starts) < len(set(plain[known])) and np.all(ends[known] - starts[group] < _SAME_EXPIRY):
        plain[known] = len(distinct) + group
    return plain


def last_trades_in(reading: Reading) -> list[str]:
    stamped = next(filter(reading.has, STAMPS), "") if reading.layout.last_trades else ""
    return reading.texts(stamped or "last_trade")


def fresh_rows(reading: Reading, start: dt.datetime | None) -> Bools:
    """Flag the rows that traded in the last week, or every row if that is not known."""
    if not any(cells := last_trades_in(reading)) or start is None:
        return np.ones(len(reading.alive), bool)
    # Dropping the time of day leaves few distinct cells to parse.
    days = {cell: _TIME_OF_DAY.sub("", cell) for cell in set(cells)}
    trades = {day: parse_date(day, bool(reading.layout.day_first)) for day in set(days.values())}
    old = {day for day, trade in trades.items() if trade and (start.date() - trade.date()).days > 7}
    return np.array([days[cell] not in old for cell in cells])


def several_days(stamps: list[dt.datetime | None]) -> list[dt.date]:
    """List the quote dates, or none if there is one day or one download that ran past midnight."""
    moments = sorted({_wall(stamp) for stamp in set(stamps) if stamp})
    days = sorted({moment.date() for moment in moments})
    return [] if len(days) < 2 or moments[-1] - moments[0] < _ONE_DOWNLOAD else days


def _pick_day(
    reading: Reading, stamps: list[dt.datetime | None], given: dt.datetime | None
) -> None:
    if not (days := several_days(stamps)):
        return
    if given is None or given.date() not in days:
        listed = ", ".join(map(str, days[:6])) + (", ..." if len(days) > 6 else "")
        raise InputError(
            f"it has {len(days)} quote dates ({listed}): pick one with --date or date=, or fit "
            "them all with `elvg batch`"
        )
    reading.drop(
        [not s or s.date() != given.date() for s in stamps], "quoted on another date", chosen=True
    )


def _pick_snapshot(
    reading: Reading,
    stamps: list[dt.datetime | None],
    given: dt.datetime | None,
    years: Floats | None,
) -> None:
    """Where the chain was saved several times in a day, keep each option's latest quote."""
    dated = sorted((_wall(stamp), row) for row, stamp in enumerate(stamps) if stamp)
    group = None if years is None else expiry_groups(stamps, years)
    keys = options_of(reading, group)
    if len({(at, keys[row]) for at, row in dated}) > 1.5 * len({keys[row] for _, row in dated}):
        limit = _wall(given) if given and has_time(given) else dated[-1][0]
        if not (latest := {keys[row]: row for moment, row in dated if moment <= limit}):
            raise InputError(f"its first quotes are of {dated[0][0]:%H:%M}: give a later --date")
        is_other = ~np.isin(np.arange(len(stamps)), list(latest.values()))
        reading.drop(is_other, "quoted at another time", chosen=True)
        reading.note("snapshots", limit=limit)
    if group is not None and years is not None:
        least = np.full(group.max() + 1, np.nan)
        np.fmin.at(least, group[reading.alive], years[reading.alive])
        years[reading.alive] = least[group[reading.alive]]


def quote_time(
    reading: Reading, exchange_hours: ExchangeHours, title: str, years: Floats | None = None
) -> dt.datetime | None:
    """Return the time of the quotes, from the user, or else the columns, or else the title.

    Rows quoted at other times are left out. If the input counts `years` to expiry, they are changed
    in place to those of each expiry's latest quote.
    """
    given = exchange_hours.local(reading.options.date)
    stamps = stamps_of(reading, exchange_hours) if reading.has(*STAMPS) else []
    if reading.layout.last_trades:
        reading.used = {m: name for m, name in reading.used.items() if m not in STAMPS}
        # A time alone is a trade of a later day than any that is written.
        is_clear = any(stamps) and not any(map(parse_time, set(last_trades_in(reading))))
        if given is None and not title and is_clear:
            reading.note("latest_trade", start=(latest := max(filter(None, stamps), key=_wall)))
            return latest
        stamps = []
    if any(stamps):
        _pick_day(reading, stamps, given)
        stamps = [
            stamp if alive else None for stamp, alive in zip(stamps, reading.alive, strict=True)
        ]
        if len(set(stamps) - {None}) > 1:
            _pick_snapshot(reading, stamps, given, years)
        if given is None and reading.has("date"):
            reading.drop([stamp is None for stamp in stamps], "is not a date", "date")
    live_stamps = filter(None, set(compress(stamps, reading.alive.tolist())))
    in_file = max(live_stamps, key=_wall, default=None) or exchange_hours.read(title)
    # The user's date picks a day, and leaves the input its time of that day.
    is_finer = given and in_file and in_file.date() == given.date() and not has_time(given)
    return in_file if given is None or is_finer else given


def is_in_extended_hours(
    moment: dt.datetime, spec: ContractSpec | None, exchange_hours: ExchangeHours
) -> bool:
    """Whether the options trade then, although their calendar's session is not open."""
    if not (spec and spec.hours and has_time(moment)):
        return False
    hours = variant_in(spec.hours, moment.year, moment.month)
    is_regular = moment <= exchange_hours.calendar.last_session(moment).close + _LATE_TRADING
    return not is_regular and exchange_hours.calendar.trades_at(moment, hours)


def last_trading_moment(
    reading: Reading, moment: dt.datetime, exchange_hours: ExchangeHours
) -> dt.datetime:
    """Return when a download's prices last traded. A date with no time stands for its close."""
    calendar, is_given = (
        exchange_hours.calendar,
        moment == exchange_hours.local(reading.options.date),
    )
    knows_hours = bool(exchange_hours.exchange) and has_time(moment)
    session = calendar.last_session(moment) if knows_hours else calendar.session(moment.date())
    day = dt.datetime.combine(session.day, dt.time())
    if day.date() == moment.date():
        if not knows_hours or moment <= session.close + _LATE_TRADING:
            return moment
        reading.note("after_the_close", stamp=moment)
    elif is_given:
        is_early = calendar.session(moment.date()).open > _wall(moment)
        when = "before the open" if is_early else f"a {moment:%A} with no trading"
        reading.note("given_date_closed", when=when, day=day)
        return moment
    else:
        hour = f" {moment:%H:%M}" if moment.weekday() < 5 and knows_hours else ""
        reading.note("earlier_close", stamp=f"{moment:%A %Y-%m-%d}{hour}", day=day)
    return day
