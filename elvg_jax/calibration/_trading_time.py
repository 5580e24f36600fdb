"""Build a `TradingClock` from the user's calendar and events, with its notes and warnings."""

import datetime as dt
from collections import Counter
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from elvg_jax._arrays import Bools, Floats, as_floats
from elvg_jax._dates import DAYS_A_YEAR, has_time, moment_text
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_CALENDAR_YEARS, MAX_EVENTS
from elvg_jax._text import first_few, one_line
from elvg_jax.market._market import Market
from elvg_jax.market.contracts._currencies import CurrencyPair
from elvg_jax.market.contracts._exchanges import CRYPTO, Calendar, calendar_of
from elvg_jax.market.contracts._tickers import family_of
from elvg_jax.model.surface._clock import MOST_FOR_EVENTS, Event, Source, TradingClock, Weight
from elvg_jax.model.surface._dates import DAY, MINUTE, Dates, Sessions
from elvg_jax.model.surface._model import Model
from elvg_jax.model.surface._weights import Steps, can_tell
from elvg_jax.readers._events import Announced, events_of
from elvg_jax.readers.cells._dates import timed

_LEAST_YEARS = 5  # a surface stores at least this many years of its calendar
_MOST_CLOSED_WEIGHT = 10.0
# Up to this maturity, a weekend moves a vol by a percent of itself or more.
_SHORT = 35 / DAYS_A_YEAR
_USUAL_OPEN, _OUTSIDE_HOURS = dt.time(9, 30), 30 * MINUTE
_MOST_NAMED = 5
# An expiry's date may be this far from its maturity: days, and a share of the maturity.
_SLACK_DAYS, _SLACK_SHARE = 3.0, 0.05
_SOURCES = {
    "given": "as given",
    "estimated": "estimated",
    "assumed": "assumed: the expiries cannot tell",
}


class Timekeeping(NamedTuple):
    """The arguments of `calibrate` that set the trading clock, checked as far as they can be
    without the quotes.
    """

    calendar: str | Literal[False] | None = None  # None stands for the quotes' exchange
    events: tuple[Announced, ...] = ()
    closed_weight: float | None = None
    night_weight: float | None = None
    is_history: bool = False  # whether they serve many dates, so that any event may have passed

    @classmethod
    def of(cls, calendar: object, events: Any, closed_weight: object, night_weight: object) -> Self:
        code: str | Literal[False] | None = None if calendar is None else False
        if calendar is not None and calendar is not False:
            if not isinstance(calendar, str) or calendar in ("", CRYPTO):
                raise InputError(
                    f"calendar is {calendar!r}: give a code, such as 'XNYS' or '24/5', or False"
                )
            code = calendar_of(calendar.strip() or calendar).code
        closed = _checked_weight("closed_weight", closed_weight, _MOST_CLOSED_WEIGHT)
        night = _checked_weight("night_weight", night_weight, 1.0)
        listed = () if events is None else tuple(events_of(events))
        if len(listed) > MAX_EVENTS:
            raise InputError(f"{len(listed):,} events are over the limit of {MAX_EVENTS:,}")
        return cls(code, listed, closed, night)


def _checked_weight(name: str, value: object, most: float) -> float | None:
    if value is None:
        return None
    if (number := as_floats(name, value)).ndim or not 0 <= number <= most:
        raise InputError(f"{name} is {value!r}: it must be one number from 0 to {most:g}")
    return float(number)


def _named(events: list[Event]) -> str:
    names = [
        f"{moment_text(e.moment)}" + (f" ({one_line(e.name)})" if e.name else "") for e in events
    ]
    return first_few(names, _MOST_NAMED, ", ", " and {} more")


def _moment(event: Announced, dates: Dates, calendar: Calendar) -> dt.datetime:
    """Return the event's local time, to the minute.

    An event with no time is put at the open, so that the day's close includes it, unless it is
    marked as before the open or after the close.
    """
    if has_time(event.moment):
        return dates.wall(event.moment).replace(second=0, microsecond=0)
    day = event.moment.date()
    opening, close = (dt.datetime.combine(day, hour) for hour in (_USUAL_OPEN, dates.hour))
    if calendar.days and (session := calendar.session(day)).day == day:
        opening = dates.wall(timed(session.open.replace(tzinfo=calendar.zone)))
    opening = min(opening, close - _OUTSIDE_HOURS).replace(microsecond=0)
    sides = {"before": opening - _OUTSIDE_HOURS, "after": close + _OUTSIDE_HOURS}
    return sides.get(event.side, opening)


def _of_this_underlying(events: tuple[Announced, ...], market: Market) -> list[Announced]:
    """Return the events that apply to the market's underlying.

    An event that names no underlying, such as a central bank's, applies to all.
    """
    owners, underlying = [family_of(e.underlying.upper()) for e in events], market.origin.underlying
    named = set(owners) - {""}
    if len(named) > 1 and not underlying:
        raise InputError(f"the events are of {len(named)} underlyings, and the quotes name none")
    return [
        e
        for e, owner in zip(events, owners, strict=True)
        if not underlying or owner in ("", underlying)
    ]


def _events(
    given: tuple[Announced, ...], market: Market, dates: Dates, calendar: Calendar, history: bool
) -> tuple[list[Event], list[str]]:
    """Return the events that are still to come, and notes on them.

    In a `history`, any event may have passed without that being an error.
    """
    relevant, past, untimed = _of_this_underlying(given, market), [], []
    events: dict[dt.datetime, Event] = {}
    if given and not relevant and not history:
        raise InputError(f"none of the events is of {one_line(market.origin.underlying[:20])}")
    for one in relevant:
        source: Source = "estimated" if one.move is None else "given"
        event = Event(_moment(one, dates, calendar), one.move or 0.0, source, one.name)
        if event.moment < dates.origin:
            past.append((event, one.is_listed))
        elif events.setdefault(event.moment, event)[1:3] != event[1:3]:
            raise InputError(f"the event of {_named([event])} is given twice, with different moves")
        elif not (has_time(one.moment) or one.side):
            untimed.append(event)
    refused = [event for event, is_listed in past if not (is_listed and events)]
    if refused and not history:
        raise InputError(
            f"the event of {_named(refused[-1:])} is in the past: the quotes are of "
            f"{moment_text(dates.origin)}. Leave it out, or check its time and the quotes' date"
        )
    notes = [f"Events that have passed are left out: {len(past)}."] if past else []
    at_open = "An event with no time is taken to be at the open, so give the time of one after it"
    if untimed:
        notes.append(f"{at_open}: {_named(untimed)}.")
    return sorted(events.values()), notes


def _sessions(calendar: Calendar, dates: Dates, last: float) -> tuple[Sessions, list[str]]:
    today, years = dates.origin.date(), min(max(2 * last + 1, _LEAST_YEARS), MAX_CALENDAR_YEARS)
    sessions = calendar.sessions(today - 2 * DAY, today + int(years * DAYS_A_YEAR) * DAY)
    if calendar.knows(today) and calendar.knows(dates.expiry_of(last).date()):
        return sessions, []
    first, final = (dt.date.fromordinal(calendar.days[n]) for n in (0, -1))
    return sessions, [f"The holidays of {calendar.code} are known only from {first} to {final}."]


def _steps(
    clock: TradingClock, maturities: Floats, variances: Floats, rolls: Bools
) -> tuple[Steps, Any]:
    steps, step = clock.timetable.steps(maturities, variances, rolls)
    return steps, step[: len(clock.events)]


def _with_assumptions(clock: TradingClock, maturities: Floats, rolls: Bools) -> TradingClock:
    """Mark as assumed the weights and moves that these maturities cannot identify at any vols."""
    steps, step = _steps(clock, maturities, maturities, rolls)
    usual = clock.timetable.weights
    closed, night = (
        Weight(float(value), "assumed") if weight.source == "estimated" and not told else weight
        for weight, value, told in zip(clock.weights, usual, can_tell(steps, usual), strict=True)
    )
    hidden = np.append(rolls, True)[step] | ~steps.quiet.any()
    events = tuple(
        event._replace(source="assumed") if event.source == "estimated" and is_hidden else event
        for event, is_hidden in zip(clock.events, hidden, strict=True)
    )
    return replace(clock, closed=closed, night=night, events=events)


def _untrue_date(market: Market) -> str | None:
    """Describe a conflict between the quotes' date and their maturities, or return None.

    The input may give maturities in years beside its expiries, and those then check the date.
    """
    start = market.origin.start
    for end, maturity in zip(market.origin.expiries, market.curves.maturities, strict=False):
        days = (end.date() - start.date()).days if end and start else np.nan
        counted = DAYS_A_YEAR * maturity
        if abs(days - counted) > _SLACK_DAYS + _SLACK_SHARE * counted:
            return (
                f"the expiry {moment_text(end)} is {days} days after the quotes' date, but its "
                f"maturity is {counted:.4g} days: check the date, on which the clock depends"
            )
    return None


def _own_calendar(market: Market) -> str | None:
    """Return the code of the quotes' exchange, if their dates can be put on its calendar."""
    origin = market.origin
    if origin.start is None or origin.exchange == CRYPTO or _untrue_date(market):
        return None
    return origin.exchange or ("24/5" if CurrencyPair.of(origin.pair) else None)


def _calendar_hint(market: Market) -> tuple[str, ...]:
    """Return a note for dated quotes that get no calendar, where weekends would matter."""
    origin, short = market.origin, np.sum(market.curves.maturities <= _SHORT)
    if origin.start is None or origin.exchange == CRYPTO or short < (1 if origin.exchange else 3):
        return ()
    why = _untrue_date(market) or "the exchange is not known; see --calendar"
    return (f"Between expiries weekends count as open, since {why}.",)


def clock_of(market: Market, given: Timekeeping) -> tuple[TradingClock | None, tuple[str, ...]]:
    """Return the market's trading clock, or None if it has none, and notes on what was assumed."""
    hint: tuple[str, ...] = ()
    if given.calendar is None:
        given = given._replace(calendar=_own_calendar(market))
        hint = () if given.calendar else _calendar_hint(market)
    if not given.calendar and (given.closed_weight, given.night_weight) != (None, None):
        raise InputError("closed_weight and night_weight need a calendar, such as XNYS")
    if not (given.calendar or given.events):
        return None, hint
    if market.dates is None:
        raise InputError(
            f"{'a calendar' if given.calendar else 'an event'} needs the date of the quotes, and "
            "they have none: give --date, or date= where they are read"
        )
    calendar = calendar_of(given.calendar or market.origin.exchange)
    if given.night_weight and calendar.never_sleeps:
        raise InputError(f"{given.calendar} has no nights: leave out night_weight")
    if fault := _untrue_date(market):
        raise InputError(fault)
    dates = market.dates if market.origin.exchange else market.dates_on(calendar)
    events, notes = _events(given.events, market, dates, calendar, given.is_history)
    maturities, sessions = market.curves.maturities, None
    closed, night = Weight(1.0, "assumed"), Weight(0.0, "assumed")
    if given.calendar:
        sessions, more = _sessions(calendar, dates, float(maturities[-1]))
        closed, night = (
            Weight(0.0, "estimated") if value is None else Weight(value, "given")
            for value in (given.closed_weight, given.night_weight)
        )
        notes += more
    elif not events:
        return None, (*notes, *hint)
    clock = TradingClock(dates, sessions, closed, night, tuple(events), follows=True)
    return _with_assumptions(clock, maturities, market.curves.rolls), (*notes, *hint)


def clock_notes(model: Model) -> tuple[str, ...]:
    """Describe the weights and the event moves of the model's trading clock."""
    if (clock := model.held_clock) is None:
        return ()
    notes = []
    if clock.sessions:
        closed, night = (
            f"{weight.value:.2f} of an open day's variance ({_SOURCES[weight.source]})"
            for weight in clock.weights
        )
        notes.append(f"On {one_line(clock.sessions.name)}, a closed day has {closed}.")
        if clock.sessions.night_minutes:
            notes.append(f"A night has {night}.")
    shown = [event for event in clock.events if event.move or event.source == "given"]
    words = {"given": "a given", "estimated": "an implied"}
    notes += [
        f"The event of {_named([event])} has {words[event.source]} move of {event.move:.2%}."
        for event in shown[: 2 * _MOST_NAMED]
    ]
    if more := len(shown[2 * _MOST_NAMED :]):
        notes.append(f"The moves of {more} later events are in surface.clock, and in --json.")
    return tuple(notes)


def clock_warnings(model: Model) -> list[str]:
    """Warn of the events that the quotes do not bear out."""
    if not (model.clock and model.clock.events and (clock := model.held_clock)):
        return []
    times, variances, _ = model.pace().variance
    steps, step = _steps(model.clock, times[1:], variances[1:], model.knots().rolls)
    sharing = Counter(step[[event.source == "estimated" for event in clock.events]].tolist())
    least = (1 - MOST_FOR_EVENTS) * np.diff(variances)

    def doubt(event: Event, step: int) -> str:
        is_late = step == len(least)
        if event.source == "assumed" and not is_late and steps.rolls[step]:
            return "The event of {} lies between the expiries of two futures, so none is added."
        if event.source == "assumed":
            cause = (
                "No expiry follows" if is_late else "No expiry is free of events to compare with"
            )
            return cause + " the event of {}, so none is added. Give its move."
        if event.source == "given":
            if event.move and not is_late and steps.rises[step] < least[step]:
                return "The quotes allow less than the move given for {}, so it is reduced."
            return ""
        if not event.move:
            return "The quotes show no event at {}, so none is added. Check its date and time."
        if sharing[step] <= 1:
            return ""
        return (
            "The quotes cannot tell apart the events of {}, as no expiry lies between. They share "
            "their variance evenly: give the moves of all but one."
        )

    found: dict[str, list[Event]] = {}
    for event, event_step in zip(clock.events, step.tolist(), strict=True):
        found.setdefault(doubt(event, event_step), []).append(event)
    return [text.format(_named(events)) for text, events in found.items() if text]
