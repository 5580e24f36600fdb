"""The hours at which listed options are priced and settle."""

import datetime as dt
import re

from elvg_jax.readers._contracts import Contracts, is_yes
from elvg_jax.readers._ledger import Ledger
from elvg_jax.readers._valuation import US_CLOSE, US_OPEN, Clock, last_trading_moment
from elvg_jax.readers.cells._dates import FRIDAY, has_time, third_friday

_CRYPTO_EXPIRY = dt.time(8)
_MORNING_MONTHLIES, _MORNING_ALWAYS = {"SPX", "NDX", "RUT", "DJX", "MNX"}, {"VIX", "VIXW"}
_AFTERNOON = re.compile(r"(SPX|NDX|RUT)(W|PM?|Q)")
# Until then, monthly options in the United States were dated the Saturday after they settled.
_LAST_SATURDAY = dt.datetime(2015, 2, 1)


def _settles_in_the_morning(root: str, flagged: bool, day: dt.datetime) -> bool:
    monthly = abs((day.date() - third_friday(day.year, day.month).date()).days) <= 1
    if root in _MORNING_ALWAYS or (root in _MORNING_MONTHLIES and monthly):
        return True
    return flagged and not _AFTERNOON.fullmatch(root)


def settlement_of(day: dt.datetime, root: str, flagged: bool, close: dt.time) -> dt.datetime:
    if has_time(day):
        return day
    saturday = day.weekday() == FRIDAY + 1 and 16 <= day.day <= 22
    day -= dt.timedelta(days=saturday and day.replace(tzinfo=None) < _LAST_SATURDAY)
    return dt.datetime.combine(
        day, US_OPEN if _settles_in_the_morning(root, flagged, day) else close
    )


def with_hours(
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
    known = {key: key[0] and settlement_of(key[0], key[1], key[2], close) for key in set(keys)}
    return start, [known[key] for key in keys]
