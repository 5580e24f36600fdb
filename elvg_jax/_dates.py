"""Dates as years: the day count that quotes, surfaces and exports share."""

from datetime import UTC, datetime, time, timedelta

DAYS_A_YEAR = 365


def has_time(moment: datetime) -> bool:
    return moment.time() != time()


def years_between(start: datetime, end: datetime) -> float:
    """ACT/365F. Part days count only where both ends give a time of day."""
    if not (has_time(start) and has_time(end)):
        return (end.date() - start.date()).days / DAYS_A_YEAR
    if start.tzinfo and end.tzinfo:
        start, end = start.astimezone(UTC), end.astimezone(UTC)
    return (end.replace(tzinfo=None) - start.replace(tzinfo=None)) / timedelta(days=DAYS_A_YEAR)


def moment_text(moment: datetime | None) -> str | None:
    return None if moment is None else moment.isoformat(" ", "minutes").removesuffix(" 00:00")
