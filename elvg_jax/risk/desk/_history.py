"""A history of surfaces, and which of its steps are one trading day's move."""

import datetime as dt
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from elvg_jax._errors import InputError
from elvg_jax._text import first_few
from elvg_jax.model.surface._dates import DAY
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._surface import Surface
from elvg_jax.risk._greeks import concrete_model
from elvg_jax.risk.desk._marks import TwoMarks, require_one_underlying

_NEAREST_EXPIRIES = 4
# A repeated file keeps its prices, so its total variances lose under this share of a day's worth.
_MOST_DECAY = 0.1


class History(NamedTuple):
    marks: list[Model]  # the last of each day, in order and without repeats
    moves: list[TwoMarks]  # from one trading day to the next
    notes: tuple[str, ...]


def day_of(model: Model) -> dt.date:
    assert model.dates is not None
    return model.dates.start.date()


def _is_repeat(earlier: Model, later: Model) -> bool:
    """Whether the later has the earlier's vols or its prices, under a new date."""
    if earlier.spot != later.spot:
        return False
    if all(map(np.array_equal, earlier.parameters, later.parameters)):
        return True
    marks = TwoMarks(earlier, later)
    before, after = (years[:_NEAREST_EXPIRIES] for years in marks.shared_maturities())
    if not len(before):
        return False
    old, new = earlier.deviations_at(before) ** 2, later.deviations_at(after) ** 2
    decay = old * (1 - after / before)
    forwards = np.asarray(later.forward(after)) / np.asarray(earlier.forward(before))
    is_still = (np.abs(new - old) < _MOST_DECAY * decay) & (np.abs(forwards - 1) < 1e-4)
    return bool(is_still.all())


def _trades_on(model: Model, day: dt.date, on_weekends: bool) -> bool:
    if sessions := model.clock and model.clock.sessions:
        return dict(sessions.special).get(day, sessions.week[day.weekday()]) is not None
    return on_weekends or day.weekday() < 5


def _days_text(days: list[str]) -> str:
    return first_few(days, 6, ", ", " and {} more")


def history_of(surfaces: Iterable[Surface], caller: str) -> History:
    """Sort the surfaces into a `History`. Without a calendar, every weekday is a trading day."""
    if isinstance(surfaces, Surface | str) or not isinstance(surfaces, Iterable):
        raise InputError(f"{caller} needs a list of surfaces, one for each day")
    models = [concrete_model(surface, caller) for surface in surfaces]
    for index, model in enumerate(models):
        if model.dates is None:
            raise InputError(
                f"surface {index} has no date, so its place in a history is not known: give --date "
                "or date= where its quotes are read"
            )
    require_one_underlying(models)
    by_day = {day_of(model): model for model in sorted(models, key=lambda model: model.moments[0])}
    marks: list[Model] = []
    repeats = set[dt.date]()
    for day, model in by_day.items():
        if marks and _is_repeat(marks[-1], model):
            repeats.add(day)
        else:
            marks.append(model)
    on_weekends = any(day_of(mark).weekday() >= 5 for mark in marks)
    moves, gaps = [], []
    for earlier, later in pairwise(marks):
        first, last = day_of(earlier), day_of(later)
        between = (first + n * DAY for n in range(1, (last - first).days))
        has_calendar = bool(earlier.clock and earlier.clock.sessions)
        # With no calendar, a day that repeats the one before is the only sign of a holiday.
        missed = (day for day in between if has_calendar or day not in repeats)
        if any(_trades_on(earlier, day, on_weekends) for day in missed):
            gaps.append(f"{first} to {last}")
        else:
            moves.append(TwoMarks(earlier, later))
    if not moves:
        raise InputError(
            f"{caller} needs the surfaces of two trading days in a row, and {len(models)} on "
            f"{len(marks)} distinct days have none"
        )
    notes = []
    if shared := len(models) - len(by_day):
        notes.append(f"Surfaces that share a day with another, of which the last counts: {shared}.")
    if repeats:
        days = _days_text(list(map(str, sorted(repeats))))
        notes.append(f"These repeat the day before, and are no move: {days}.")
    if gaps:
        notes.append(
            f"These span a trading day with no surface, and are no move: {_days_text(gaps)}."
        )
    return History(marks, moves, tuple(notes))
