"""The saved form of a surface: versioned JSON. docs/format.md describes it."""

import json
import re
from dataclasses import replace
from functools import partial
from typing import Any, get_args
from zoneinfo import ZoneInfo

import numpy as np

from elvg_jax._arrays import as_floats, require
from elvg_jax._dates import DAYS_A_YEAR, checked_moment
from elvg_jax._errors import InputError
from elvg_jax._limits import (
    MAX_CALENDAR_YEARS,
    MAX_DIVIDENDS,
    MAX_EVENTS,
    MAX_MATURITIES,
    MAX_TOTAL_VOL,
    MAX_YEARS,
)
from elvg_jax.model._underlying import Underlying
from elvg_jax.model.surface._clock import Event, Source, TradingClock, Weight
from elvg_jax.model.surface._curves import Dividends, checked_carry
from elvg_jax.model.surface._dates import MINUTES_A_DAY, Dates, Hours, Sessions
from elvg_jax.model.surface._deltas import DeltaConvention, DeltaConventions, checked_convention
from elvg_jax.model.surface._model import Model
from elvg_jax.model.surface._parameters import Parameters, checked_parameters

_FORMAT = "elvg_jax.surface"
_VERSION = 4
_SLICE_KEYS = ("maturity", "forward", "discount", "strikes", "variances", "wing_slopes")
_DROP_KEYS = ("time", "cash_share", "proportional_share")


def _dates_document(dates: Dates) -> dict[str, Any]:
    return {
        "quoted": dates.start.isoformat(),
        "zone": dates.zone,
        "expiry_time": dates.hour.isoformat(),
        "timed": dates.timed,
        "expiries": {expiry.isoformat(): maturity for expiry, maturity in dates.expiries},
    }


def _clock_document(clock: TradingClock) -> dict[str, Any]:
    sessions = clock.sessions
    calendar = sessions and {
        "name": sessions.name,
        "zone": sessions.zone,
        "week": list(map(_hours_text, sessions.week)),
        "special": {str(day): _hours_text(hours) for day, hours in sessions.special},
        "last_day": str(sessions.last_day),
    }
    return {
        "calendar": calendar,
        "closed_weight": clock.closed._asdict(),
        "night_weight": clock.night._asdict(),
        "events": [e._asdict() | {"moment": e.moment.isoformat()} for e in clock.events],
    }


def _deltas_document(deltas: DeltaConventions) -> dict[str, Any]:
    return {"until": deltas.until, "conventions": [span._asdict() for span in deltas.spans]}


def _hours_text(hours: Hours) -> str:
    return "closed" if hours is None else "{} to {}".format(*hours)


def to_json(model: Model) -> str:
    """Write a model as JSON, with the shortest digits that read back as the same doubles."""
    spot, *columns = (np.asarray(field).tolist() for field in model.parameters)
    slices = [dict(zip(_SLICE_KEYS, row, strict=True)) for row in zip(*columns, strict=True)]
    for one, count in zip(slices, model.counts, strict=True):
        one.update(strikes=one["strikes"][:count], variances=one["variances"][:count])
    for one, ends in zip(slices, model.quoted, strict=False):
        one["quoted"] = ends
    drops = np.transpose(model.shares or []).tolist()
    document = {
        "format": _FORMAT,
        "version": _VERSION,
        "carry": model.carry,
        "spot": spot,
        **({"underlying": model.underlying._asdict()} if model.underlying else {}),
        "contracts": list(model.contracts),
        "deltas": model.deltas and _deltas_document(model.deltas),
        "dates": model.dates and _dates_document(model.dates),
        "clock": model.held_clock and _clock_document(model.held_clock),
        "dividends": [dict(zip(_DROP_KEYS, drop, strict=True)) for drop in drops],
        "slices": slices,
    }
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def _field(mapping: Any, key: str, place: str, kind: Any = object) -> Any:
    if not isinstance(mapping, dict) or key not in mapping:
        raise InputError(f"{place} has no {key!r}")
    if not isinstance(mapping[key], kind):
        raise InputError(f"{place} has a {type(mapping[key]).__name__} for {key!r}")
    return mapping[key]


_moment = partial(checked_moment, "a date")


def _zone(mapping: Any, place: str) -> str:
    zone: str = _field(mapping, "zone", place, str)
    try:
        return zone and ZoneInfo(zone).key
    except (KeyError, ValueError, OSError):
        raise InputError(f"the time zone {zone[:40]!r} is not known here") from None


def _dates(saved: Any) -> Dates:
    listed = _field(saved, "expiries", "dates", dict)
    maturities = as_floats("the maturities of dates", list(listed.values()))
    if maturities.ndim != 1 or len(listed) > MAX_MATURITIES:
        raise InputError(f"its dates must have up to {MAX_MATURITIES} expiries, with a number each")
    dates = Dates(
        _moment(_field(saved, "quoted", "dates")),
        _zone(saved, "dates"),
        _moment(f"2000-01-01 {_field(saved, 'expiry_time', 'dates')}").time(),
        _field(saved, "timed", "dates", bool),
        tuple(zip(map(_moment, listed), maturities.tolist(), strict=True)),
    )
    if not dates.are_in_order:
        raise InputError("its expiries and their maturities must rise from the quotes' date")
    return dates


def _hours(text: Any) -> Hours:
    if text == "closed":
        return None
    match = re.fullmatch(r"(-?\d{1,4}) to (\d{1,4})", str(text))
    if not (match and 0 < int(match[2]) - int(match[1]) <= MINUTES_A_DAY):
        raise InputError(f"{str(text)[:40]!r} is not the hours of a session")
    return int(match[1]), int(match[2])


def _sessions(saved: Any, dates: Dates) -> Sessions:
    week = tuple(map(_hours, _field(saved, "week", "calendar", list)))
    special = _field(saved, "special", "calendar", dict).items()
    last_day = _moment(_field(saved, "last_day", "calendar")).date()
    years = (last_day - dates.start.date()).days / DAYS_A_YEAR
    if len(week) != 7 or not any(week) or not 1 <= years <= MAX_CALENDAR_YEARS:
        raise InputError(f"its calendar must have a week, and last 1 to {MAX_CALENDAR_YEARS} years")
    if not (zone := _zone(saved, "calendar")):
        raise InputError("its calendar has no time zone")
    days = tuple((_moment(day).date(), _hours(hours)) for day, hours in special)
    return Sessions(_field(saved, "name", "calendar", str), zone, week, days, last_day)


def _sourced(saved: Any, key: str, place: str, most: float) -> tuple[float, Source]:
    value, source = _field(saved, key, place, int | float), _field(saved, "source", place)
    if not 0 <= value <= most or source not in get_args(Source):
        raise InputError(f"{place} must have a {key} from 0 to {most:g}, and a known source")
    return float(value), source


def _clock(saved: Any, dates: Dates) -> TradingClock:
    calendar, listed = _field(saved, "calendar", "clock"), _field(saved, "events", "clock", list)
    closed, night = (
        Weight(*_sourced(_field(saved, name, "clock"), "value", name, most))
        for name, most in (("closed_weight", 1e300), ("night_weight", 1.0))
    )
    if len(listed) > MAX_EVENTS:
        raise InputError(f"its {len(listed):,} events are over the limit of {MAX_EVENTS:,}")
    events = tuple(
        Event(
            _moment(_field(one, "moment", "an event")).replace(tzinfo=None),
            *_sourced(one, "move", "an event", MAX_TOTAL_VOL),
            _field(one, "name", "an event", str),
        )
        for one in listed
    )
    sessions = None if calendar is None else _sessions(calendar, dates)
    clock = TradingClock(dates, sessions, closed, night, events)
    if (np.diff(clock.event_edges.ravel(), prepend=0.0) < 0).any():
        raise InputError("its events must be in order, and not before the quotes")
    return clock


def _drops(listed: Any) -> Dividends | None:
    if not isinstance(listed, list) or len(listed) > MAX_DIVIDENDS:
        raise InputError(f"its 'dividends' is not a list of at most {MAX_DIVIDENDS}")
    rows = [
        [_field(one, key, f"dividends[{i}]") for key in _DROP_KEYS] for i, one in enumerate(listed)
    ]
    table = as_floats("dividends", rows)
    if table.size != 3 * len(rows):
        raise InputError("its dividends must each hold three numbers")
    time, cash, proportional = table.reshape(-1, 3).T
    ordered = (np.diff(time, prepend=0.0) > 0) & (time <= MAX_YEARS)
    require("the time of dividends", time, ordered, "it must exceed the one before")
    shares = (cash >= 0) & (proportional >= 0) & (cash + proportional < 1)
    require("the share of dividends", cash + proportional, shares, "it must be from 0 to under 1")
    return Dividends(time, cash, proportional) if rows else None


def _contracts(listed: list[Any], model: Model) -> tuple[str, ...]:
    if len(listed) not in (0, model.count) or not all(isinstance(n, str) for n in listed):
        raise InputError("its 'contracts' must be empty, or have a name for each slice")
    if listed and (model.carry != "forward" or model.shares):
        raise InputError("a surface on futures must have the carry 'forward', and no dividends")
    return tuple(listed)


def _deltas(saved: Any) -> DeltaConventions:
    until = as_floats("until", _field(saved, "until", "deltas", list))
    listed = _field(saved, "conventions", "deltas", list)
    if until.shape != (len(listed) - 1,) or not (np.diff(until, prepend=0.0) > 0).all():
        raise InputError("its deltas must have a rising maturity for each convention but the last")
    spans = (
        {key: _field(span, key, "deltas") for key in DeltaConvention._fields} for span in listed
    )
    return DeltaConventions(tuple(map(checked_convention, spans)), tuple(until.tolist()))


def _quoted(slices: list[Any]) -> tuple[tuple[float, float], ...]:
    """Read the ranges of quoted strikes. Any version may have them, since they change no price."""
    if not all("quoted" in one for one in slices):
        return ()
    ends = as_floats("quoted", [one["quoted"] for one in slices])
    if ends.shape != (len(slices), 2) or not ((ends > 0) & (ends < np.inf)).all():
        raise InputError("each 'quoted' must hold the lowest and the highest strike")
    return tuple(map(tuple, ends.tolist()))


def _underlying(saved: Any) -> Underlying:
    def names(key: str) -> tuple[str, ...]:
        listed = _field(saved, key, "underlying", list)
        if not all(isinstance(name, str) and name.strip() for name in listed):
            raise InputError(f"its underlying's {key!r} must be a list of names")
        return tuple(listed)

    kinds: dict[str, Any] = {"multiplier": int | float | None}
    kinds |= dict.fromkeys(("name", "exchange", "currency"), str)
    kinds |= dict.fromkeys(("american", "from_prices", "has_rate"), bool)
    fields = {key: _field(saved, key, "underlying", kind) for key, kind in kinds.items()}
    fields |= {key: names(key) for key in ("roots", "pair", "contract")}
    underlying = Underlying(**fields)
    if len(underlying.pair) not in (0, 2) or not 0 < (underlying.multiplier or 1) < 1e15:
        raise InputError(
            "its underlying must have a positive multiplier, and two currencies or none"
        )
    return underlying


def is_saved_surface(content: bytes) -> bool:
    return f'"{_FORMAT}"'.encode() in content


def from_json(content: bytes) -> Model:
    """Read a model from JSON. Its knots are checked, but not yet solved."""
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is cut short or is not JSON ({error})") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise InputError("it is not a surface saved by elvg_jax")

    version = _field(document, "version", "it")
    if type(version) is not int or version < 1:
        raise InputError(f"its version, {version!r}, is not a format version")
    if version > _VERSION:
        raise InputError(
            f"its format version, {version}, is newer than this release's {_VERSION}: "
            "upgrade elvg_jax"
        )

    slices = _field(document, "slices", "it")
    if not isinstance(slices, list):
        raise InputError("its 'slices' is not a list")
    columns = [
        [_field(one, key, f"slices[{j}]") for j, one in enumerate(slices)] for key in _SLICE_KEYS
    ]
    parameters = Parameters(_field(document, "spot", "it"), *columns)
    drops = _drops(_field(document, "dividends", "it")) if version > 1 else None
    carry = checked_carry(_field(document, "carry", "it"))
    dates, clock = None, None
    if version == 3 or (version > 3 and _field(document, "dates", "it") is not None):
        dates, saved = _dates(_field(document, "dates", "it")), _field(document, "clock", "it")
        clock = None if saved is None else _clock(saved, dates)
    model = Model(
        checked_parameters(parameters), carry, drops, dates, clock, quoted=_quoted(slices)
    )
    if version < 4:
        return model
    contracts = _contracts(_field(document, "contracts", "it", list), model)
    deltas = _field(document, "deltas", "it")
    underlying = document.get("underlying")  # It changes no price, so it needs no new version.
    return replace(
        model,
        contracts=contracts,
        deltas=None if deltas is None else _deltas(deltas),
        underlying=None if underlying is None else _underlying(underlying),
    )
