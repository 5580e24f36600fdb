"""A file of shocks: a row a scenario, or a row for each of its points on a grid of vols."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_COLUMNS
from elvg_jax.readers.cells._dates import is_date, parse_tenor
from elvg_jax.readers.cells._numbers import decimal_mark, is_number, parse_numbers
from elvg_jax.readers.formats._grid import MOST_TITLE_ROWS, Grid, Verdict, require_small
from elvg_jax.readers.formats._sources import only_grid, opened
from elvg_jax.readers.layouts._columns import mostly
from elvg_jax.readers.layouts._table import cells_at
from elvg_jax.readers.layouts._vocabulary import says_percent, squashed

_NAMES = {
    "name": "scenario name id label case scenarioid scenarioname date",
    "parallel": "parallel vol vols iv impliedvol volatility parallelvol volparallel level",
    "skew": "skew volskew",
    "term": "term volterm termstructure",
    "spot": "spot underlying underlyingprice spotprice",
    "rate": "rate rates ir interestrate",
    "years": "maturity years tenor",
    "days": "days",
    "strike": "strike",
    "moneyness": "moneyness",
}
_MEANINGS = {name: meaning for meaning, names in _NAMES.items() for name in names.split()}
# From these sizes on, a number with no unit is more likely a level, a percentage or points.
_SUSPECT = {"parallel": 1.0, "skew": 1.0, "term": 1.0, "spot": 1.0, "rate": 0.2}
_TIMES, _PLACES = ("years", "days"), ("strike", "moneyness")
_FILLER = re.compile(r"shocks?|shifts?|changes?|moves?|bumps?|returns?|delta")
_UNIT = re.compile(r"(?<![a-z])(?:(bps?|basis[ _]points?)|(?:vol[ _])?(?:pts?|points?))(?![a-z])")


class VolShocks(NamedTuple):
    """Where one scenario's vol shocks are given."""

    maturity: Floats
    place: Floats  # a strike, or a share of the spot
    size: Floats


class Shocks(NamedTuple):
    """One entry a scenario."""

    names: list[str]
    sizes: dict[str, Floats]  # those of `_SUSPECT` that the file has
    points: list[VolShocks] | None
    by_moneyness: bool
    faults: dict[int, str]
    notes: tuple[str, ...]


def _unit_of(text: str) -> float | None:
    if unit := _UNIT.search(text.lower()):
        return 1e-4 if unit[1] else 1e-2
    return 1e-2 if says_percent(text) else None


def _meaning_of(name: str) -> str:
    text = name[:100].lower()
    words = (_FILLER.sub("", squashed(_UNIT.sub(kept, text))) for kept in ("", "vol"))
    return next(filter(None, map(_MEANINGS.get, words)), "")


def _header_of(rows: Sequence[list[str]]) -> tuple[int, int]:
    """The most names known in a row that has a shock among them, and that row."""
    known = [set(map(_meaning_of, row[:MAX_COLUMNS])) - {""} for row in rows[:MOST_TITLE_ROWS]]
    scores = [len(names) * bool(names & set(_SUSPECT)) for names in known] or [0]
    return max(scores), scores.index(max(scores))


def _judged(rows: Sequence[list[str]]) -> Verdict:
    score, _ = _header_of(rows)
    return Verdict(score > 0, score)


class _Sheet:
    """The columns by meaning, and the first fault of each row."""

    def __init__(self, grid: Grid, decimal: str | None) -> None:
        header = _header_of(grid.rows)[1]
        names = grid.rows[header]
        body = [row for row in range(header + 1, len(grid.rows)) if grid.rows[row] != names]
        self.notes: list[str] = []
        if body and squashed(grid.rows[body[-1]][0]) in ("total", "sum", "grandtotal"):
            self.notes.append(
                f"The total on {grid.label_word} {grid.labels[body.pop()]} is no scenario."
            )
        if not body:
            raise InputError("it has a header but no scenarios")
        require_small(len(body))
        rows = [grid.rows[row] for row in body]
        self.places = [f"{grid.label_word} {grid.labels[row]}" for row in body]
        self.names: dict[str, str] = {}
        self.cells: dict[str, list[str]] = {}
        self.faults: dict[int, str] = {}
        for position, name in enumerate(names):
            self._add(name, cells_at(rows, position), position == 0)
        for row, cells in enumerate(rows):
            if any(cells[len(names) :]):
                self.fault(row, "there are more cells than in the header")
        sample = (c for m, cells in self.cells.items() if m != "name" for c in cells[:300])
        self.mark = decimal or decimal_mark(_UNIT.sub("", cell.lower()) for cell in sample)

    def _add(self, name: str, cells: list[str], is_first: bool) -> None:
        meaning = _meaning_of(name)
        if not any(cells) and meaning not in _SUSPECT:
            return
        if meaning and meaning not in self.names:
            self.names[meaning], self.cells[meaning] = name, cells
        elif meaning not in ("", "name"):
            raise InputError(f"both {self.names[meaning]!r} and {name!r} could be the {meaning}")
        elif not meaning and (name or not is_first) and _holds_figures(cells[:300]):
            raise InputError(
                f"its column {name[:40]!r} is none of scenario, parallel, skew, term, spot, rate, "
                "maturity, tenor, days, strike and moneyness: rename it, or take it out"
            )
        elif name:
            self.notes.append(f"The column {name[:40]!r} of the shocks is not used.")

    def fault(self, row: int, reason: str) -> None:
        self.faults.setdefault(row, f"on {self.places[row]} of the shocks, {reason}")

    def _require_numbers(self, meaning: str, values: Floats, blank: bool) -> Floats:
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            if cell := self.cells[meaning][row]:
                self.fault(row, f"{self.names[meaning]} {cell[:40]!r} is not a number")
            elif not blank:
                remedy = ": write 0 for no shock" * (meaning in _SUSPECT)
                self.fault(row, f"{self.names[meaning]} is empty{remedy}")
        return values

    def sizes(self, meaning: str, blank: bool = False) -> Floats:
        name, cells = self.names[meaning], self.cells[meaning]
        shared, units = _unit_of(name), {cell: _unit_of(cell) for cell in set(cells)}
        scale = np.array([units[cell] or shared or 1.0 for cell in cells])
        bare = [
            _UNIT.sub("", cell.lower()).replace("%", "") if units[cell] else cell for cell in cells
        ]
        values = parse_numbers(bare, self.mark)
        suspect = (scale == 1) & (np.abs(values) >= _SUSPECT[meaning]) & np.isfinite(values)
        if suspect.any():
            row = int(suspect.argmax())
            raise InputError(
                f"{name} on {self.places[row]} is {cells[row]}, but shocks are changes, as "
                f"decimals. Write 0.01 for 1%, or give the unit: '{name} %' or '{name} bp'"
            )
        return self._require_numbers(meaning, values / np.round(1 / scale), blank)

    def coordinates(self, meanings: tuple[str, str]) -> Floats:
        """Zero where there is no such column."""
        present = [meaning for meaning in meanings if meaning in self.names]
        if len(present) > 1:
            raise InputError(
                f"it has both {' and '.join(self.names[m] for m in present)}: keep one"
            )
        if not present:
            return np.zeros(len(self.places))
        meaning, cells = present[0], self.cells[present[0]]
        if meaning == "strike" and says_percent(self.names[meaning] + "".join(cells)):
            raise InputError("its strikes are percentages: name that column moneyness")
        values = parse_numbers(cells, self.mark, says_percent(self.names[meaning]))
        if meaning in _TIMES:
            tenors = np.array([parse_tenor(cell) for cell in cells], float)
            years = values / (DAYS_A_YEAR if meaning == "days" else 1)
            values = np.where(np.isnan(values), tenors, years)
        elif meaning == "moneyness" and np.any(values > 10):
            values /= 100
        for row in np.flatnonzero(values < 0).tolist():
            self.fault(row, f"{self.names[meaning]} is negative")
        return self._require_numbers(meaning, values, blank=False)


def _holds_figures(cells: list[str]) -> bool:
    """A misspelt shock, or an expiry, must not be passed over."""
    return mostly(lambda cell: is_number(_UNIT.sub("", cell.lower())) or is_date(cell), cells)


def _by_row(sheet: _Sheet) -> Shocks:
    sizes = {meaning: sheet.sizes(meaning) for meaning in _SUSPECT if meaning in sheet.names}
    given = sheet.cells.get("name", [""] * len(sheet.places))
    names = [name or str(row) for row, name in enumerate(given, 1)]
    return Shocks(names, sizes, None, False, sheet.faults, tuple(sheet.notes))


def _by_point(sheet: _Sheet) -> Shocks:
    if {"skew", "term"} & set(sheet.names) or not {"name", "parallel"} <= set(sheet.names):
        raise InputError(
            "shocks by maturity or strike need the columns scenario and vol, and no skew or term"
        )
    if not all(sheet.cells["name"]):
        raise InputError(f"{sheet.places[sheet.cells['name'].index('')]} names no scenario")
    every = VolShocks(
        sheet.coordinates(_TIMES), sheet.coordinates(_PLACES), sheet.sizes("parallel")
    )
    moves = {m: sheet.sizes(m, blank=True) for m in ("spot", "rate") if m in sheet.names}
    rows = defaultdict(list)
    for row, name in enumerate(sheet.cells["name"]):
        rows[name].append(row)

    sizes: dict[str, Floats] = {meaning: np.full(len(rows), np.nan) for meaning in moves}
    points, faults = [], {}
    for index, own in enumerate(rows.values()):
        points.append(VolShocks(*(field[own] for field in every)))
        if len(set(zip(*(field.tolist() for field in points[-1][:2]), strict=True))) < len(own):
            sheet.fault(own[0], "the scenario has one point twice")
        for meaning, column in moves.items():
            stated = np.unique(column[own][np.isfinite(column[own])])
            if len(stated) == 1:
                sizes[meaning][index] = stated[0]
            else:
                sheet.fault(own[0], f"the scenario has {len(stated)} {meaning} shocks, not one")
        if faulty := [row for row in own if row in sheet.faults]:
            faults[index] = sheet.faults[faulty[0]]
    note = "Vol shocks are linear between a scenario's points, and flat beyond them."
    return Shocks(
        list(rows), sizes, points, "moneyness" in sheet.names, faults, (*sheet.notes, note)
    )


def read_shocks(source: object, decimal: str | None) -> Shocks:
    """A bad cell spoils only its scenario. Doubt about a column refuses the file."""
    name, content = opened(source, "shocks")
    try:
        needs = "a column of parallel, skew, term, spot or rate"
        sheet = _Sheet(only_grid(content, _judged, "shocks", needs), decimal)
        return _by_point(sheet) if {*_TIMES, *_PLACES} & set(sheet.names) else _by_row(sheet)
    except InputError as error:
        raise InputError(f"cannot use the shocks in {name}: {error}") from None
