"""The day and the hour at which a listed option settles."""

import datetime as dt

from dateutil import easter

from elvg_jax._dates import has_time
from elvg_jax.market.contracts._exchanges import US, Calendar, business_days_of
from elvg_jax.market.contracts._expiry_rules import Month, expiry_day
from elvg_jax.market.contracts._specs import ContractSpec

CRYPTO_EXPIRY = dt.time(8)  # in UTC, on every exchange that lists coins
_USUAL_OPEN, _FRIDAY = dt.time(9, 30), 4
# Until then, monthly options in the United States were dated the Saturday after they settled.
_LAST_SATURDAY = dt.datetime(2015, 2, 1)


def third_friday(year: int, month: int) -> dt.datetime:
    """Return the day on which monthly options expire, which is a day before a Good Friday."""
    day = dt.date(year, month, 15 + (_FRIDAY - dt.date(year, month, 15).weekday()) % 7)
    day -= dt.timedelta(days=day == easter.easter(year) - dt.timedelta(days=2))
    return dt.datetime.combine(day, dt.time())


def _is_monthly(day: dt.date, spec: ContractSpec) -> bool:
    """Whether this is a monthly expiry, which may be dated its last trading day or the Saturday."""
    monthly = expiry_day(Month(day.year, day.month), spec.months, "", business_days_of(""))
    return monthly is not None and abs((day - monthly).days) <= 1


def _listed_hour(day: dt.date, spec: ContractSpec, root: str) -> dt.time | None:
    am_root, _, am_hour = spec.am_class.partition(" ")
    if root and root == am_root and _is_monthly(day, spec):
        return dt.time.fromisoformat(am_hour)
    if spec.settles == spec.weeklies_settle or _is_monthly(day, spec):
        return spec.settles
    return spec.weeklies_settle


def settlement_of(
    day: dt.datetime,
    spec: ContractSpec | None,
    root: str,
    calendar: Calendar,
    is_flagged: bool = False,
    hour: dt.time | None = None,
) -> dt.datetime:
    """Return the moment at which an option settles: the contract's hour, or else the close.

    On a holiday, options settle in the session before. `is_flagged` says that the input marks a
    morning settlement. The user's `hour` applies to the options that do not settle in the morning.
    """
    if has_time(day):
        return day
    if calendar.zone is dt.UTC:  # Coins trade every day.
        return dt.datetime.combine(day, hour or (spec and spec.settles) or CRYPTO_EXPIRY)
    saturday = day.weekday() == _FRIDAY + 1 and 16 <= day.day <= 22
    day -= dt.timedelta(days=saturday and day.replace(tzinfo=None) < _LAST_SATURDAY)
    opening, close = calendar.session(day.date())
    if not calendar.days:
        opening, close = (dt.datetime.combine(day, time) for time in (_USUAL_OPEN, close.time()))
    listed = _listed_hour(close.date(), spec, root) if spec else None
    # SPXW settles at the close whatever a vendor's column says.
    is_afternoon_class = bool(spec and spec.am_class and root in spec.names[1:])
    if is_flagged and not (listed or is_afternoon_class):
        return opening
    is_am_class = bool(listed and spec and spec.calendar == US)
    if hour and not is_am_class:
        return dt.datetime.combine(close, hour)
    return dt.datetime.combine(close, listed) if listed else close
