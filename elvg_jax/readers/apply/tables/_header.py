"""Find a layout's header in a sheet, or say what has changed."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from elvg_jax._limits import MAX_MATRIX_CELLS, MAX_TABLE_ENTRIES
from elvg_jax._text import first_few
from elvg_jax.market._layout import Header, mismatch
from elvg_jax.readers._vocabulary import SIDES, meaning_of, squashed
from elvg_jax.readers.cells._dates import is_date, parse_month, parse_tenor
from elvg_jax.readers.cells._deltas import SIDES_OF_MARKET, parse_label
from elvg_jax.readers.cells._numbers import is_number
from elvg_jax.readers.load._sheet import MOST_TITLE_ROWS, Frame, Sheet

AT_THE_MONEY_NAMES = ("atm", "atmf")
UNIT = re.compile(r"[(\[]?(?:in )?(%|percent|pct|bps?|(?:vol )?(?:pts|points))[)\]]?", re.I)


class Column(NamedTuple):
    position: int
    name: str
    meaning: str
    rank: int = 0  # the lower, the surer
    side: str = ""  # "call" or "put", where the two stand side by side


def split_key(key: str) -> tuple[str, str, bool]:
    """Split a key such as call_vol_percent into its meaning, its side and a percent flag."""
    side, meaning, percent = re.split(r"(?s)^(?:(call|put)_)?(.*?)(_percent)?$", key)[1:4]
    return "vol" if meaning == "implied_vol" else meaning, side or "", bool(percent)


def is_term(cell: str) -> bool:
    """Whether a cell is a tenor, a date or a contract month.

    A number of five digits does not count, since it is more often a strike than a spreadsheet date.
    """
    if is_number(cell):
        return len(cell) == 8 and is_date(cell)
    return bool(parse_tenor(cell) or is_date(cell) or parse_month(cell))


def is_on_axis(cell: str) -> bool:
    return is_number(cell) or is_term(cell) or cell.lower() in AT_THE_MONEY_NAMES


def names_in(rows: list[list[str]], row: int, two_rows: bool) -> list[str]:
    """Return one name for each column, from one header row or two.

    A "Calls" or "Puts" in the upper row is not joined, since the order of the columns tells the
    sides more reliably.
    """
    if not two_rows:
        return rows[row]
    names, spanning = [], ""
    for top, bottom in zip_longest(rows[row - 1], rows[row], fillvalue=""):
        spanning = top or spanning
        is_of_label = bottom.lower() in SIDES_OF_MARKET and parse_label(spanning)
        both = f"{spanning if squashed(bottom) in SIDES or is_of_label else top} {bottom}".strip()
        joins = is_of_label or (meaning_of(both).meaning and squashed(top) not in SIDES)
        names.append(both if joins or UNIT.fullmatch(bottom) else bottom or top)
    return names


def references(names: list[str]) -> list[str]:
    """Return each column's name in a layout: `Bid#2` for a repeat, and `#3` if it has no name."""
    seen, found = Counter[str](), []
    for place, name in enumerate(names, 1):
        seen[name] += 1
        suffix = f"#{seen[name]}" if seen[name] > 1 else ""
        found.append(name + suffix if name else f"#{place}")
    return found


def positions_named(names: list[str], name: str) -> list[int]:
    """Find the columns that a user means by `name`: in any case, or as a position such as #3."""
    if name not in names and re.fullmatch(r"#\d{1,5}", name):
        return [int(name[1:]) - 1] if 0 < int(name[1:]) <= len(names) else []
    exact = [at for at, written in enumerate(names) if written == name]
    return exact or [
        at for at, written in enumerate(names) if written and squashed(written) == squashed(name)
    ]


def listed(names: Iterable[str]) -> str:
    return first_few([repr(name[:30]) for name in names if name], 12, ", ", " and {} more")


class Located(NamedTuple):
    """A header together with the sheet and the row in which it was found."""

    sheet: Sheet
    header: Header
    row: int
    names: list[str]
    columns: list[Column]
    missing: list[str]  # the header's names that the sheet lacks
    others: list[int]  # the columns that the header does not mention: a matrix's, or new ones

    @property
    def title(self) -> list[list[str]]:
        return self.sheet.top[: self.row]

    @property
    def strangers(self) -> list[str]:
        """The names that the header does not know, and that are not those of a matrix's vols."""
        across, names = self.header.across, [self.names[at] for at in self.others]
        fits = parse_label if across == "delta" else is_on_axis
        return [name for name in names if not (across and fits(name))]

    @property
    def fits(self) -> bool:
        lacks_axis = self.header.across and len(self.strangers) == len(self.others)
        return not (self.missing or lacks_axis)

    def frame(self) -> Frame:
        """Return the cells below the header, without the rows that repeat it."""
        most_cells = MAX_MATRIX_CELLS if self.header.across else MAX_TABLE_ENTRIES
        frame = self.sheet.below(self.row, len(self.names), most_cells)
        for names in self.sheet.top[self.row - self.header.two_rows : self.row + 1]:
            rows = np.arange(len(frame.labels))
            for cells, name in zip(frame.columns, names, strict=False):
                rows = rows[cells[rows] == name] if cells.dtype == object else rows[:0]
            if len(rows):
                frame = frame.only(np.delete(np.arange(len(frame.labels)), rows))
        return frame


def located(sheet: Sheet, header: Header, row: int) -> Located:
    names = names_in(sheet.top, row, header.two_rows)
    known = references(names)
    places = {f"#{at + 1}": at for at in range(len(names))} | {n: at for at, n in enumerate(known)}
    columns, missing = [], []
    for key, wanted in header.columns.items():
        meaning, side, in_percent = split_key(key)
        missing += [name for name in wanted if name not in places]
        for at in (places[name] for name in wanted if name in places):
            shown = names[at] + (" (%)" if in_percent else "")
            columns.append(Column(at, shown, meaning, side=side))
    taken = {column.position for column in columns} | set(map(places.get, header.unused))
    others = [at for at, name in enumerate(names) if name and at not in taken]
    return Located(sheet, header, row, names, columns, missing, others)


def nearest(sheet: Sheet, headers: Iterable[Header]) -> Located | None:
    """Find the row that is most like one of the headers, or None if the sheet is empty."""

    def distance(place: Located) -> tuple[int, ...]:
        away = abs(place.row - place.header.row)
        return not place.fits, len(place.missing), -len(place.columns), away

    rows = range(min(len(sheet.top), MOST_TITLE_ROWS))
    places = (located(sheet, header, row) for header in headers for row in rows[header.two_rows :])
    return min(places, key=distance, default=None)


def require_match(place: Located | None, allows_new: bool) -> Located:
    """Return `place`, or refuse it if the sheet no longer matches its header.

    An unused column may go, and with `allows_new` one may come, but one in place of another is a
    change.
    """
    if place is None:
        raise mismatch("it is empty")
    new, known = place.strangers, references(place.names)
    replaced = [name for name in place.header.unused if name not in known] if new else []
    gone = place.missing or replaced
    if gone or (new and (place.header.across or not allows_new)):
        changes = [f"lacks {listed(gone)}"] if gone else []
        if new:
            changes.append(f"now has {listed(new)}")
        raise mismatch(f"its header {', and '.join(changes)}")
    if not place.fits:
        raise mismatch("it has no matrix of vols")
    return place
