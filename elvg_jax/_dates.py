"""The day count that quotes, surfaces and exports share, and the parsing of dates."""

from datetime import UTC, datetime, time, timedelta

from elvg_jax._errors import InputError

DAYS_A_YEAR = 365


def has_time(moment: datetime) -> bool:
    return moment.time() != time()


def years_between(start: datetime, end: datetime) -> float:
    """Return the ACT/365F year fraction. Part days count only if both ends give a time of day."""
    if not (has_time(start) and has_time(end)):
        return (end.date() - start.date()).days / DAYS_A_YEAR
    if start.tzinfo and end.tzinfo:
        start, end = start.astimezone(UTC), end.astimezone(UTC)
    return (end.replace(tzinfo=None) - start.replace(tzinfo=None)) / timedelta(days=DAYS_A_YEAR)


def moment_text(moment: datetime | None) -> str | None:
    return None if moment is None else moment.isoformat(" ", "minutes").removesuffix(" 00:00")


def as_moment(value: object) -> datetime | None:
    """Parse a date, a datetime, NumPy's or pandas' kind of either, or ISO text; else give None."""
    try:
        moment = datetime.fromisoformat(str(value).strip())
    except ValueError:
        return None
    return moment if 1900 < moment.year < 2400 else None


def checked_moment(name: str, value: object) -> datetime:
    if (moment := as_moment(value)) is None:
        raise InputError(
            f"{name} is {str(value)[:40]!r}: write it as YYYY-MM-DD, with HH:MM if the time matters"
        )
    return moment
