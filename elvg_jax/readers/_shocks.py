"""Read a file of shocks, with one row per scenario or one per point of a scenario's vol grid."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._errors import InputError
from elvg_jax.readers._options import checked_layout
from elvg_jax.readers._reading import Options, Reading
from elvg_jax.readers._tables import TableKind, table_in
from elvg_jax.readers._vocabulary import WORDS, by_word, says_percent, squashed
from elvg_jax.readers.apply._durations import years_in
from elvg_jax.readers.apply.tables._header import Column
from elvg_jax.readers.cells._dates import is_date
from elvg_jax.readers.cells._numbers import is_number, mostly, parse_numbers
from elvg_jax.readers.infer._notation import decimal_marks
from elvg_jax.readers.load._sources import opened

_MEANINGS = by_word(WORDS["shocks"])
# From these sizes on, a number with no unit is more likely a level, a percentage or points.
_SUSPECT = {"parallel": 1.0, "skew": 1.0, "term": 1.0, "spot": 1.0, "rate": 0.2, "forward": 1.0}
_TIMES, _PLACES = ("years", "days"), ("strike", "moneyness")
_FILLER = re.compile(r"shocks?|shifts?|changes?|moves?|bumps?|returns?|delta")
_UNIT = re.compile(r"(?<![a-z])(?:(bps?|basis[ _]points?)|(?:vol[ _])?(?:pts?|points?))(?![a-z])")


class VolShocks(NamedTuple):
    """One scenario's vol shocks, and the points at which they are given."""

    maturity: Floats
    place: Floats  # a strike, or a share of the spot
    size: Floats
    forward: Floats  # what that maturity's forward gains beyond the spot and the rate, as a share


class Shocks(NamedTuple):
    """The contents of a file of shocks, with one entry per scenario."""

    names: list[str]
    sizes: dict[str, Floats]  # by kind of shock, for the keys of `_SUSPECT` that the file has
    points: list[VolShocks] | None
    by_moneyness: bool
    faults: dict[int, str]
    notes: tuple[str, ...]

    @property
    def moves_forwards(self) -> bool:
        return any(np.abs(shocks.forward).max() > 0 for shocks in self.points or [])


def _unit_of(text: str) -> float | None:
    """Return the size of the unit that the text names, such as 1e-4 for "bp", or None."""
    if unit := _UNIT.search(text.lower()):
        return 1e-4 if unit[1] else 1e-2
    return 1e-2 if says_percent(text) else None


def _meaning_of(name: str) -> str:
    text = name[:100].lower()
    words = (_FILLER.sub("", squashed(_UNIT.sub(replacement, text))) for replacement in ("", "vol"))
    return next(filter(None, map(_MEANINGS.get, words)), "")


def _columns_in(names: list[str], cells: list[list[str]]) -> list[Column]:
    found = (Column(at, name, _meaning_of(name), at) for at, name in enumerate(names))
    return [
        column
        for column in found
        if column.meaning in _SUSPECT or (column.meaning and any(cells[column[0]]))
    ]


_KIND = TableKind(
    "shocks",
    "a column of parallel, skew, term, spot or rate",
    _meaning_of,
    _columns_in,
    lambda columns: any(column.meaning in _SUSPECT for column in columns),
)


def _require_known_columns(reading: Reading) -> None:
    """Refuse unread columns of numbers or dates, which may be a misspelt shock or an expiry."""
    for name, cells in reading.table.unread.items():
        if (meaning := _meaning_of(name.partition("#")[0])) not in ("", "name") and any(cells):
            raise InputError(f"both {reading.name(meaning)!r} and {name!r} could be the {meaning}")
        holds_figures = mostly(lambda c: is_number(_UNIT.sub("", c.lower())) or is_date(c), cells)
        if not meaning and holds_figures:
            raise InputError(
                f"its column {name[:40]!r} is none of scenario, parallel, skew, term, spot, rate, "
                "maturity, tenor, days, strike and moneyness: rename it, or take it out"
            )
        if not meaning and any(cells):
            reading.note("shocks_unread", name=name[:40])


def _numbers(reading: Reading, meaning: str, values: Floats, may_be_blank: bool = False) -> Floats:
    is_filled, name = np.array(reading.parsed(meaning, bool)), reading.name(meaning)
    reading.drop(np.isnan(values) & is_filled, "is not a number", meaning)
    remedy = ": write 0 for no shock" if meaning in _SUSPECT else ""
    reading.drop(~is_filled & (not may_be_blank), f"{name} is empty{remedy}")
    return values


def _sizes(reading: Reading, meaning: str, may_be_blank: bool = False) -> Floats:
    name, shared = reading.name(meaning), _unit_of(reading.name(meaning)) or 1.0
    scale = np.array(reading.parsed(meaning, lambda cell: _unit_of(cell) or shared))
    bare = reading.parsed(meaning, lambda cell: _UNIT.sub("", cell.lower()).replace("%", ""))
    values = parse_numbers(bare, reading.mark(meaning))
    for row in np.flatnonzero((scale == 1) & (np.abs(values) >= _SUSPECT[meaning]))[:1]:
        raise InputError(
            f"{name} on {reading.place(row)} is {reading.texts(meaning)[row]}, but shocks are "
            f"changes, as decimals. Write 0.01 for 1%, or give the unit: '{name} %' or '{name} bp'"
        )
    return _numbers(reading, meaning, values / np.round(1 / scale), may_be_blank)


def _coordinates(reading: Reading, meanings: tuple[str, str]) -> Floats:
    """Return the points' maturities or strikes, or zeros if there is no such column."""
    if len(present := list(filter(reading.has, meanings))) > 1:
        raise InputError(f"it has both {' and '.join(map(reading.name, present))}: keep one")
    if not present:
        return np.zeros(len(reading.alive))
    if (meaning := present[0]) == "strike" and reading.is_percent(meaning).any():
        raise InputError("its strikes are percentages: name that column moneyness")
    values = years_in(reading, meaning) if meaning in _TIMES else reading.numbers(meaning)
    values /= 100 if meaning == "moneyness" and np.any(values > 10) else 1
    reading.drop(values < 0, f"{reading.name(meaning)} is negative")
    return _numbers(reading, meaning, values)


def _faults(reading: Reading) -> dict[int, str]:
    reasons = sorted(reading.reasons.items())
    return {row: f"on {reading.place(row)} of the shocks, {reason}" for row, reason in reasons}


def _by_row(reading: Reading) -> Shocks:
    if reading.name("forward"):
        raise InputError("a forward's shock needs its maturity: call a shock to all of them spot")
    sizes = {meaning: _sizes(reading, meaning) for meaning in _SUSPECT if reading.name(meaning)}
    names = [name or str(row) for row, name in enumerate(reading.texts("name"), 1)]
    return Shocks(names, sizes, None, False, _faults(reading), reading.notes)


def _by_point(reading: Reading) -> Shocks:
    present, names = reading.table.columns.keys(), reading.texts("name")
    if {"skew", "term"} & present or not {"name", "parallel"} <= present:
        raise InputError(
            "shocks by maturity or strike need the columns scenario and vol, and no skew or term"
        )
    if not all(names):
        raise InputError(f"{reading.place(names.index(''))} names no scenario")
    places = (_coordinates(reading, meanings) for meanings in (_TIMES, _PLACES))
    forward = _sizes(reading, "forward") if "forward" in present else np.zeros(len(names))
    reading.drop(forward <= -1, "would leave no forward", "forward")
    every = VolShocks._make([*places, _sizes(reading, "parallel"), forward])
    moves = {m: _sizes(reading, m, may_be_blank=True) for m in ("spot", "rate") if m in present}
    rows = defaultdict(list)
    for row, name in enumerate(names):
        rows[name].append(row)

    sizes: dict[str, Floats] = {meaning: np.full(len(rows), np.nan) for meaning in moves}
    points = [VolShocks(*(field[members] for field in every)) for members in rows.values()]
    for index, members in enumerate(rows.values()):
        coordinates = set(zip(*(field.tolist() for field in points[index][:2]), strict=True))
        if len(coordinates) < len(members):
            reading.reasons.setdefault(members[0], "the scenario has one point twice")
        forward_shocks = set(zip(every.maturity[members], forward[members], strict=True))
        if len(forward_shocks) > len({*every.maturity[members]}):
            reading.reasons.setdefault(
                members[0], "the scenario has two forward shocks at one maturity"
            )
        for meaning, column in moves.items():
            if len(stated := np.unique(column[members][np.isfinite(column[members])])) == 1:
                sizes[meaning][index] = stated[0]
            else:
                reason = f"the scenario has {len(stated)} {meaning} shocks, not one"
                reading.reasons.setdefault(members[0], reason)
    indices = {name: index for index, name in enumerate(rows)}
    faults = {indices[names[row]]: why for row, why in reversed(_faults(reading).items())}
    reading.note("shocks_on_grid")
    return Shocks(list(rows), sizes, points, "moneyness" in present, faults, reading.notes)


def read_shocks(source: object, decimal: str | None) -> Shocks:
    """Read the shocks. A bad cell spoils only its scenario, but a doubtful column is an error."""
    name, content = opened(source, "shocks")
    try:
        reading = table_in(content, _KIND, Options(checked_layout({"decimal": decimal}, "quotes")))
        last = len(reading.alive) - 1
        if last >= 0 and squashed(reading.texts("name")[last]) in ("total", "sum", "grandtotal"):
            reading.note("shocks_total", place=reading.place(last))
            reading = reading.of_rows(slice(last))
        if not len(reading.alive):
            raise InputError("it has a header but no scenarios")
        _require_known_columns(reading)
        reading.may_lose_all = True
        reading.settle(decimal_marks(reading, reading.table.columns.keys() - {"name"}))
        reading.drop(reading.table.misshapen, "there are more cells than in the header")
        return _by_point(reading) if reading.has(*_TIMES, *_PLACES) else _by_row(reading)
    except InputError as error:
        raise InputError(f"cannot use the shocks in {name}: {error}") from None
