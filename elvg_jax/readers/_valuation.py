"""The moment at which the prices hold, and which rows belong to it."""

import datetime as dt
from typing import NamedTuple

import numpy as np

from elvg_jax._errors import InputError
from elvg_jax.readers._ledger import Ledger
from elvg_jax.readers.cells._dates import FRIDAY, NEW_YORK, has_time, parse_date, parse_time
from elvg_jax.readers.layouts._vocabulary import STRIKES, TERMS

US_OPEN, US_CLOSE, _US_LAST_TRADE = dt.time(9, 30), dt.time(16), dt.time(16, 15)
_ONE_DOWNLOAD = dt.timedelta(minutes=30)


class Clock(NamedTuple):
    """How the input's dates are read."""

    day_first: bool
    zone: dt.tzinfo | None  # the exchange's, if that is known

    def local(self, moment: dt.datetime | None) -> dt.datetime | None:
        if moment is None or moment.tzinfo is None or self.zone is None:
            return moment
        # Midnight stands for a date with no time, in whatever zone it was written.
        return (moment.astimezone(self.zone) if has_time(moment) else moment).replace(tzinfo=None)

    def read(self, text: str) -> dt.datetime | None:
        return self.local(parse_date(text, self.day_first))


def _wall(moment: dt.datetime) -> dt.datetime:
    return moment.replace(tzinfo=None)


def stamps_of(ledger: Ledger, clock: Clock) -> list[dt.datetime | None]:
    def stamp(day_cell: str, time_cell: str) -> dt.datetime | None:
        day, moment = clock.read(day_cell), clock.read(time_cell)
        if day is None or has_time(day):
            return day or (None if day_cell else moment)
        if hour := parse_time(time_cell):
            return dt.datetime.combine(day, hour)
        return moment if moment and moment.date() == day.date() else day

    pairs = list(zip(ledger.cells("date"), ledger.cells("time"), strict=True))
    known = {pair: stamp(*pair) for pair in set(pairs)}
    return [known[pair] if alive else None for pair, alive in zip(pairs, ledger.alive, strict=True)]


def several_days(stamps: list[dt.datetime | None]) -> list[dt.date]:
    """Empty if there is one day, or one download that ran past midnight."""
    moments = sorted({_wall(stamp) for stamp in stamps if stamp})
    days = sorted({moment.date() for moment in moments})
    return [] if len(days) < 2 or moments[-1] - moments[0] < _ONE_DOWNLOAD else days


def _pick_day(ledger: Ledger, stamps: list[dt.datetime | None], given: dt.datetime | None) -> None:
    if not (days := several_days(stamps)):
        return
    if given is None or given.date() not in days:
        listed = ", ".join(map(str, days[:6])) + (", ..." if len(days) > 6 else "")
        raise InputError(
            f"it has {len(days)} quote dates ({listed}): pick one with --date or date=, or fit "
            "them all with `elvg batch`"
        )
    ledger.drop([not s or s.date() != given.date() for s in stamps], "quoted on another date")


def _pick_snapshot(
    ledger: Ledger, stamps: list[dt.datetime | None], given: dt.datetime | None
) -> None:
    """Where the chain was saved several times in a day, keep each option's latest quote."""
    naming = [
        cells
        for m, cells in ledger.table.columns.items()
        if m in (*STRIKES, *TERMS, "symbol", "type", "root")
    ]
    dated = sorted((_wall(s), row) for row, s in enumerate(stamps) if s and ledger.alive[row])
    keys = {row: tuple(cells[row] for cells in naming) for _, row in dated}
    if len({(moment, keys[row]) for moment, row in dated}) <= 1.5 * len(set(keys.values())):
        return
    limit = _wall(given) if given and has_time(given) else dated[-1][0]
    latest = {keys[row]: row for moment, row in dated if moment <= limit}
    ledger.drop(~np.isin(np.arange(len(stamps)), list(latest.values())), "quoted at another time")
    ledger.notes.append(
        f"Options are quoted several times in the day. Their last quotes up to {limit:%H:%M} are "
        "used; a time in --date picks others."
    )


def quote_time(ledger: Ledger, clock: Clock, title: str, is_chain: bool) -> dt.datetime | None:
    """The user's, else the columns', else the title's. Rows of other moments are left out."""
    given = clock.local(ledger.options.date)
    stamps = stamps_of(ledger, clock) if ledger.has("date", "time") else []
    if any(stamps):
        _pick_day(ledger, stamps, given)
        if is_chain:
            _pick_snapshot(ledger, stamps, given)
        if given is None and ledger.has("date"):
            ledger.drop([stamp is None for stamp in stamps], "is not a date", "date")
    kept = (stamp for stamp, alive in zip(stamps, ledger.alive, strict=False) if stamp and alive)
    own = max(kept, key=_wall, default=None) or clock.read(title)
    # The user's date picks a day, and leaves the input its time of that day.
    return (
        own
        if given is None or (own and own.date() == given.date() and not has_time(given))
        else given
    )


def last_trading_moment(ledger: Ledger, moment: dt.datetime, clock: Clock) -> dt.datetime:
    """When the prices of a download were last traded."""
    closed_days = moment.weekday() - FRIDAY
    if closed_days > 0 and moment == ledger.options.date:
        ledger.notes.append(
            f"The given date is a {moment:%A}. If the prices are Friday's, give that date."
        )
    elif closed_days > 0:
        friday = moment.date() - dt.timedelta(days=closed_days)
        ledger.notes.append(
            f"It is dated {moment:%A %Y-%m-%d}, so its prices are those of Friday's close."
        )
        return dt.datetime.combine(friday, dt.time())
    elif clock.zone is NEW_YORK and moment.time() > _US_LAST_TRADE:
        ledger.notes.append(
            f"It is timed {moment:%H:%M}, so its prices are those of that day's close."
        )
        return dt.datetime.combine(moment.date(), dt.time())
    elif clock.zone is NEW_YORK and has_time(moment) and moment.time() < US_OPEN:
        ledger.notes.append(
            f"It is timed {moment:%H:%M}, before the open. If its prices are the last close's, "
            "give that day with --date."
        )
    return moment
