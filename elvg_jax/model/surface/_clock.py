"""The trading clock: how the variance between two maturities is spread over the time between.

Trading time τ(T) counts sessions, nights and closed days by their weights, and E(T) is the
variance of the events so far. On a step whose variance at the money rises by Δw,

    share(T) = (1 - f) (τ(T) - τ₀) / Δτ + f (E(T) - E₀) / ΔE,    f = ΔE / Δw,

and the rules in time are read at `time` = T₀ + share (T₁ - T₀). That rises with T and keeps every
maturity, so it adds no arbitrage and moves no quote. After the last maturity, τ goes on at the mean
variance of all before it.
"""

import datetime as dt
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jax import lax

from elvg_jax._arrays import AnyArray, Bools, Floats, array_module
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax.model.surface._dates import CLOSED, DAY, MINUTE, SESSION, Dates, Sessions, Stretches
from elvg_jax.model.surface._time_rules import AtTheMoney
from elvg_jax.model.surface._weights import (
    USUAL_CLOSED_WEIGHT,
    Steps,
    by_kind,
    estimated_weights,
    implied_variances,
    usual_night_weight,
)
from elvg_jax.runtime._blocks import bucket, count_below, padded_rows, pick
from elvg_jax.runtime._programs import on_host

Source: TypeAlias = Literal["given", "estimated", "assumed"]

# Dupire's vol needs an event to take some time. No moment that is given to the minute falls inside.
EVENT_LENGTH = MINUTE
MOST_FOR_EVENTS = 0.999  # of a step's variance
_EVENT_DAYS = 20.0  # the trading time that an event is worth, where paths place their steps
_NEVER = 1e6  # years
_USUAL_OPEN = dt.time(9, 30)


class Weight(NamedTuple):
    value: float
    source: Source


class Event(NamedTuple):
    moment: dt.datetime
    move: float  # the standard deviation that it adds to the log price
    source: Source  # "assumed" where no quotes could show it
    name: str = ""


class ClockReport(NamedTuple):
    """The trading clock of a surface, as `Surface.clock` gives it.

    Attributes:
        calendar: The name of the exchange's calendar, or None.
        closed_weight: A closed day's variance, as a share of an open day's from close to close.
            It is None where there is no calendar.
        night_weight: The share of an open day's variance that comes before the open. It is None
            where there is no calendar.
        events: The events in order of time, each with a `moment`, a `move` (the standard deviation
            that it adds to the log price), a `source` and a `name`.
    """

    calendar: str | None
    closed_weight: float | None
    night_weight: float | None
    events: tuple[Event, ...]


class Polyline(NamedTuple):
    """A piecewise linear function, which goes straight on after the last edge."""

    edges: AnyArray
    levels: AnyArray
    slopes: AnyArray

    def at(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return the level at x, and the slope just before it."""
        piece = count_below(self.edges[1:], x)
        edge, level, slope = (pick(field, piece) for field in self)
        return level + slope * (x - edge), slope


class Timetable(NamedTuple):
    """A `TradingClock` as padded arrays."""

    edges: AnyArray  # of the stretches
    sizes: AnyArray  # [edge, kind]: the sessions, nights and closed days so far
    slopes: AnyArray  # the slopes of `sizes` after each edge
    weights: AnyArray  # closed, night
    free: AnyArray | None  # whether each is to be estimated
    event_edges: AnyArray  # [event, 2], its start and end
    variances: AnyArray  # zero for those to be implied
    unknown: AnyArray | None

    def sizes_at(self, times: AnyArray) -> AnyArray:
        """Return the sessions, nights and closed days up to each time, [time, kind]."""
        piece = count_below(self.edges[1:], times)
        edge, sizes, slopes = (pick(field, piece) for field in self[:3])
        return sizes + slopes * (times - edge)[:, None]

    def events(self, variances: AnyArray) -> Polyline:
        """Return the cumulative variance E(T) of the events, if they have these variances."""
        xp = array_module(self, variances)
        edges = xp.append(0.0, self.event_edges)
        gains = xp.append(0.0, xp.stack([variances, 0 * variances], axis=1))
        lengths = xp.append(xp.maximum(xp.diff(edges), 1e-12), 1.0)
        return Polyline(edges, xp.append(0.0, gains.cumsum()[:-1]), gains / lengths)

    def steps(
        self, maturities: AnyArray, variances: AnyArray, rolls: AnyArray
    ) -> tuple[Steps, AnyArray]:
        """Return the steps between the maturities, and the step of each event.

        `variances` are the total variances at the money.
        """
        xp = array_module(self, maturities, variances)
        times = xp.append(0.0, maturities)
        step = count_below(maturities, self.event_edges.mean(axis=1))
        holds = 1.0 * (step[None] == np.arange(len(maturities))[:, None])
        rises = xp.diff(xp.append(0.0, variances)) - holds @ self.variances
        sizes = xp.diff(self.sizes_at(times), axis=0)
        unknowns = np.zeros(len(maturities)) if self.unknown is None else holds @ self.unknown
        return Steps(times[:-1], maturities, sizes, rises, unknowns, rolls), step

    def completed(self, maturities: AnyArray, variances: AnyArray, rolls: AnyArray) -> "Timetable":
        """Return a copy with the free weights and unknown events estimated from the variances."""
        found, (steps, step) = self, self.steps(maturities, variances, rolls)
        if self.free is not None:
            found = found._replace(weights=estimated_weights(steps, self.weights, self.free))
        if self.unknown is not None:
            implied = implied_variances(steps, found.weights)
            implied = pick(array_module(implied).append(implied, 0.0), step)
            found = found._replace(variances=self.variances + self.unknown * implied)
        return found


# The timetable of a surface with no trading clock, for use beside a surface that has one.
EVEN_TIMETABLE = Timetable(
    np.zeros(1),
    np.zeros((1, 3)),
    DAYS_A_YEAR * np.eye(3)[[SESSION]],
    np.zeros(2),
    None,
    np.full((1, 2), _NEVER),
    np.zeros(1),
    None,
)


class Pace(NamedTuple):
    """A trading clock as it runs on one surface.

    The last four fields have an entry at each step's start.
    """

    trading: Polyline  # τ
    events: Polyline  # E
    variance: Polyline  # at the money, by `time`; its edges are zero and the maturities
    trading_starts: AnyArray
    event_starts: AnyArray
    per_trading: AnyArray  # the rise of `time` for each unit of τ
    per_event: AnyArray

    def at(self, maturity: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Return the `time` at which the rules are read, its slope, and the maturity's step."""
        (trading, trading_slope), (events, event_slope) = (line.at(maturity) for line in self[:2])
        step = count_below(self.variance.edges[1:], maturity)
        start, first_trading, first_events, a, b = (
            pick(field, step) for field in (self.variance.edges, *self[3:])
        )
        time = start + a * (trading - first_trading) + b * (events - first_events)
        return time, a * trading_slope + b * event_slope, step

    def share_spent(self, until: AnyArray, maturity: AnyArray) -> AnyArray:
        """Return the share of an option's variance that is spent by `until`.

        The option's vol in trading time is held, and each event takes its own variance.
        """
        xp, events = array_module(self, until, maturity), self.events.at(maturity)[0]
        variance, lasts = self.variance.at(self.at(maturity)[0])[0], maturity > until
        variance, trading = (
            xp.where(lasts, x, 1.0) for x in (variance, self.trading.at(maturity)[0])
        )
        quiet, sudden = self.trading.at(until)[0] / trading, self.events.at(until)[0]
        return xp.where(lasts, ((variance - events) * quiet + sudden) / variance, 1.0)


@on_host()
def pace_of(timetable: Timetable, maturities: AnyArray, atm: AtTheMoney) -> Pace:
    """Fit a timetable to a surface's variances. The maturities are padded with the last."""
    xp, variances = array_module(timetable, maturities, atm), atm.total_vol**2
    timetable = timetable.completed(maturities, variances, atm.rolls)
    weights = by_kind(timetable.weights)
    trading = Polyline(timetable.edges, timetable.sizes @ weights, timetable.slopes @ weights)
    times, levels = xp.append(0.0, maturities), xp.append(0.0, variances)
    spans, tradings = xp.diff(times), trading.at(times)[0]
    live = spans > 0
    rises = xp.where(live, xp.maximum(xp.diff(levels), 1e-30), 1.0)

    # Events that ask for more than their step's variance get less.
    asked = xp.diff(timetable.events(timetable.variances).at(times)[0])
    granted = (xp.diff(levels) > 0) * rises / xp.maximum(rises, asked / MOST_FOR_EVENTS)
    step = count_below(maturities, timetable.event_edges.mean(axis=1))
    events = timetable.events(timetable.variances * pick(xp.append(granted, 1.0), step))
    totals = events.at(times)[0]
    taken = xp.diff(totals)
    rises = xp.maximum(rises, taken / MOST_FOR_EVENTS)
    per_trading = spans * (1 - taken / rises) / xp.where(live, xp.diff(tradings), 1.0)

    # After the last maturity, as on one long step from today.
    mean, quiet = variances[-1] / times[-1], 1 - totals[-1] / variances[-1]
    return Pace(
        trading,
        events,
        Polyline(times, levels, xp.append(xp.diff(levels) / xp.where(live, spans, 1.0), mean)),
        tradings,
        totals,
        xp.append(per_trading, times[-1] * quiet / tradings[-1]),
        xp.append(spans / rises, 1 / mean),
    )


@on_host(points=1)
def time_at(pace: Pace, maturity: AnyArray) -> AnyArray:
    """Return the time at which the rules that interpolate between maturities are read.

    Rounding never takes it out of the maturity's own step.
    """
    xp, (time, _, step) = array_module(pace, maturity), pace.at(maturity)
    times = xp.append(pace.variance.edges, np.inf)
    start, end = pick(times, step), pick(times, step + 1)
    inside = xp.where(maturity == end, end, xp.clip(time, start * (1 + 4e-16), end))
    return inside if xp is np else lax.stop_gradient(inside) + (time - lax.stop_gradient(time))


@dataclass(frozen=True)
class TradingClock:
    """The sessions, weights and events that spread variance over time.

    While `follows` is true, whatever has the source "estimated" is read off the surface anew, and
    its stored value is ignored.
    """

    dates: Dates
    sessions: Sessions | None
    closed: Weight  # a closed day's variance, as a share of an open day's from close to close
    night: Weight  # the share of an open day's variance that comes before it opens
    events: tuple[Event, ...]  # in order
    follows: bool = False

    @property
    def weights(self) -> tuple[Weight, Weight]:
        return self.closed, self.night

    @property
    def has_estimates(self) -> bool:
        sources = [weight.source for weight in self.weights] + [
            event.source for event in self.events
        ]
        return "estimated" in sources

    def report(self) -> ClockReport:
        if self.sessions is None:
            return ClockReport(None, None, None, self.events)
        return ClockReport(self.sessions.name, self.closed.value, self.night.value, self.events)

    def held_at(self, maturities: Floats, variances: Floats, rolls: Bools) -> "TradingClock":
        """Return the clock with its estimates fixed for these total variances at the money."""
        found = self.timetable.completed(maturities, variances, rolls)
        closed, night = (
            weight._replace(value=float(value)) if weight.source == "estimated" else weight
            for weight, value in zip(self.weights, found.weights, strict=True)
        )
        events = tuple(
            event._replace(move=float(variance) ** 0.5) if event.source == "estimated" else event
            for event, variance in zip(self.events, found.variances, strict=False)
        )
        return replace(self, closed=closed, night=night, events=events, follows=False)

    @cached_property
    def stretches(self) -> Stretches:
        if self.sessions is None:
            return Stretches(np.array([0.0, 1.0]), np.array([SESSION]), np.array([DAYS_A_YEAR]))
        return self.sessions.stretches(self.dates)

    @cached_property
    def event_edges(self) -> Floats:
        moments = [(event.moment, event.moment + EVENT_LENGTH) for event in self.events]
        return self.dates.years(moments).reshape(-1, 2)

    @cached_property
    def gaps(self) -> Floats:
        """The `event_edges` of the events while the market is closed, or as it opens.

        With no calendar it is open on weekdays, from 09:30 up to the hour of expiry.
        """
        if self.sessions is None:
            moments = [event.moment for event in self.events]
            is_open = [
                m.weekday() < 5 and _USUAL_OPEN < m.time() < self.dates.hour for m in moments
            ]
            return self.event_edges[~np.array(is_open, bool)]
        edges, kinds, _ = self.stretches
        middles, lengths = self.event_edges.mean(axis=1), np.diff(self.event_edges)[:, 0]
        stretch = edges.searchsorted([middles - lengths, middles]).clip(1, len(kinds)) - 1
        return self.event_edges[(kinds[stretch] != SESSION).any(axis=0)]

    @cached_property
    def timetable(self) -> Timetable:
        edges, kinds, sizes = self.stretches
        sizes = sizes * (kinds == np.arange(3)[:, None])
        levels = np.pad(sizes.cumsum(axis=1), [(0, 0), (1, 0)])
        # Beyond the calendar, time passes evenly at the mean pace of its last 52 weeks.
        earlier = max(edges[-1] - 364 / DAYS_A_YEAR, 0.0)
        mean = [
            (row[-1] - np.interp(earlier, edges, row)) / (edges[-1] - earlier) for row in levels
        ]
        slopes = np.column_stack([sizes / np.diff(edges), mean])
        rows, spare = bucket(len(edges), 4096, growth=4), bucket(len(self.events), 16, growth=8)

        free = np.array([w.source == "estimated" for w in self.weights]) & self.follows
        unknown = np.array([e.source == "estimated" and self.follows for e in self.events], bool)
        variances, extra = np.array([e.move**2 for e in self.events]), (0, spare - len(self.events))
        return Timetable(
            padded_rows(edges, rows),
            padded_rows(levels.T, rows),
            padded_rows(slopes.T, rows),
            self._steady_weights if self.follows else np.array([w.value for w in self.weights]),
            free if free.any() else None,
            np.pad(self.event_edges, [extra, (0, 0)], constant_values=_NEVER),
            np.pad(variances * ~unknown, extra),
            np.pad(1.0 * unknown, extra) if unknown.any() else None,
        )

    @cached_property
    def next_close(self) -> float:
        """The years to the next close.

        Quotes from a session's last hour count as its close. With no calendar, every day has one.
        """
        soon = 1 / (24 * DAYS_A_YEAR)
        if self.sessions is None:
            today = dt.datetime.combine(self.dates.origin, self.dates.hour)
            closes = self.dates.years([today + n * DAY for n in range(3)])
        else:
            closes = self.stretches.edges[1:][self.stretches.kinds == SESSION]
        return float(closes[closes > soon][0])

    @cached_property
    def trading_day(self) -> float:
        """The years to the same moment of the next open day, over which theta is a mean. The last
        hours of a session alone would give several times a day's decay.
        """
        if self.sessions is None or self.next_close > 23 / (24 * DAYS_A_YEAR):
            return self.next_close
        closes = self.stretches.edges[1:][self.stretches.kinds == SESSION]
        return float(closes[closes > self.next_close][0]) - self.next_close

    def closed_spans(self) -> Floats:
        """Return the start and end of each run of closed days, [span, 2]."""
        edges, kinds, _ = self.stretches
        return np.asarray(
            edges[np.diff(kinds == CLOSED, prepend=False, append=False)].reshape(-1, 2)
        )

    def rough_time(self, last: float) -> tuple[Floats, Floats]:
        """Return maturities up to `last`, and a rough measure of the variance up to each.

        The measure is linear between them, and no bump of the quotes moves it.
        """
        edges = np.unique([*self.stretches.edges, *self.event_edges.ravel(), last])
        edges = edges[edges <= last]
        trading = self.timetable.sizes_at(edges) @ by_kind(self._steady_weights)
        ramps = np.repeat(np.arange(len(self.events) + 1), 2)[:-1]
        events = np.interp(edges, np.append(0.0, self.event_edges), ramps)
        return edges, trading + _EVENT_DAYS * events

    @property
    def _steady_weights(self) -> Floats:
        """The weights, with the usual values in place of those that are estimated."""
        night_hours = self.sessions.night_minutes / 60 if self.sessions else 0.0
        usual = USUAL_CLOSED_WEIGHT, usual_night_weight(night_hours)
        pairs = zip(self.weights, usual, strict=True)
        return np.array([usual if w.source == "estimated" else w.value for w, usual in pairs])
