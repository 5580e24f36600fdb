"""`Reading`: a table being read, with its layout, its rejected rows and the findings so far."""

from collections.abc import Callable, Iterable
from datetime import datetime
from typing import Any, NamedTuple, TypeVar

import numpy as np

from elvg_jax._arrays import Bools, Floats
from elvg_jax._errors import InputError
from elvg_jax.market._findings import Finding, finding
from elvg_jax.market._layout import Layout
from elvg_jax.market.contracts._specs import ContractSpec
from elvg_jax.readers._vocabulary import says_percent
from elvg_jax.readers.apply.tables._table import Table
from elvg_jax.readers.cells._numbers import parse_numbers
from elvg_jax.readers.load._sheet import are_filled, texts_of

T = TypeVar("T")
_SAMPLE = 200


class Choice(NamedTuple):
    """One entry of the user's `columns`."""

    key: str
    name: str  # empty to ignore all columns of that meaning
    meaning: str
    side: str = ""
    in_percent: bool = False


class Options(NamedTuple):
    """The layout of a file, and what the user says about this one day's quotes."""

    layout: Layout = Layout()
    columns: tuple[Choice, ...] = ()
    date: datetime | None = None
    expiry: datetime | None = None
    spot: float | None = None
    rate: float | None = None
    dividend: float | None = None
    curve: Any = None
    dividends: Any = None
    contracts: tuple[ContractSpec, ...] = ()


class Reading:
    """A table being read. Its columns are looked up by meaning, such as "strike" or "bid".

    `alive` marks the rows that have not been dropped.
    """

    def __init__(self, table: Table, options: Options, findings: Iterable[Finding] = ()) -> None:
        self.table, self.options, self.findings = table, options, list(findings)
        self.alive = np.ones(len(table.labels), bool)
        self.reasons: dict[int, str] = {}  # the first reason why each row was dropped
        self.used: dict[str, str] = {}  # the name of each column that has been read
        self.may_lose_all = False  # whether the result is worth having with no row left
        self._texts: dict[str, list[str]] = {}
        self._samples: dict[str, list[str]] = {}
        self._numbers: dict[tuple[str, str], Floats] = {}
        self._largest = 0, 0  # the row count and first row of the fault that dropped most rows

    @property
    def layout(self) -> Layout:
        return self.options.layout

    def settle(self, found: Iterable[Finding]) -> bool:
        """Apply findings to the layout, and return whether it changed.

        This is the only way in which a guess enters the layout.
        """
        before = self.layout
        for guess in found:
            if not self.layout.trusts(*guess.mend):
                self.options = self.options._replace(layout=self.layout.mended(guess))
                if guess.code and not (guess.mend and before.is_pinned):
                    self.findings.append(guess)
        return self.layout is not before

    def of_rows(self, rows: Any) -> "Reading":
        """Return a new reading of only these rows, with the layout and the findings so far."""
        return Reading(self.table.only(rows), self.options, self.findings)

    def note(self, code: str, /, **fields: object) -> None:
        self.findings.append(finding(code, **fields))

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(found.text for found in self.findings)

    @property
    def doubt_of_encoding(self) -> str:
        """Return any note on the file's encoding, as text to append to an error message.

        A wrong code page spoils numbers such as 4 500 €, so it may be the cause of the error.
        """
        return "".join(
            f". {found.text[:-1]}" for found in self.findings if found.code == "encoding"
        )

    def note_count(self, code: str, rows: Bools, **fields: object) -> None:
        if rows.any():
            self.note(code, count=rows.sum(), **fields)

    def has(self, *meanings: str) -> bool:
        """Return whether any of these meanings has a column that is not empty."""
        columns = self.table.columns
        return any(are_filled(columns[meaning]).any() for meaning in meanings if meaning in columns)

    def numbered(self, *meanings: str) -> list[str]:
        """Return the keys of all columns with these meanings, which several columns may share.

        Each key ends in its column's position, as in "terms 3".
        """
        return [key for m in meanings for key in self.table.columns if key.startswith(m + " ")]

    def name(self, meaning: str) -> str:
        return self.table.names.get(meaning, "")

    def sample(self, meaning: str) -> list[str]:
        if (cells := self.table.columns.get(meaning)) is not None and meaning not in self._samples:
            self._samples[meaning] = texts_of(cells[:: len(cells) // _SAMPLE + 1])
        return self._samples.get(meaning, [])

    def texts(self, meaning: str) -> list[str]:
        """Return a column's cells as text, or empty strings if there is no such column."""
        if meaning not in self._texts:
            cells = self.table.columns.get(meaning)
            self._texts[meaning] = [""] * len(self.alive) if cells is None else texts_of(cells)
        return self._texts[meaning]

    def use(self, meaning: str) -> None:
        """Mark a column as used, and raise an error if another could have the same meaning.

        The check waits until now because only a column that the result depends on is worth an
        error.
        """
        if rival := self.table.rivals.get(meaning):
            raise InputError(
                f"columns {self.name(meaning)!r} and {rival!r} differ, and could both be the "
                f"{meaning}: choose with --column {meaning}=NAME or columns="
            )
        if meaning in self.table.names:
            self.used[meaning] = self.name(meaning)

    def cells(self, meaning: str) -> list[str]:
        self.use(meaning)
        return self.texts(meaning)

    def parsed(self, meaning: str, parse: Callable[[str], T]) -> list[T]:
        if meaning not in self.table.columns:
            return [parse("")] * len(self.alive)
        known = {cell: parse(cell) for cell in set(self.cells(meaning))}
        return list(map(known.__getitem__, self.texts(meaning)))

    def mark(self, meaning: str) -> str:
        """Return the decimal mark of a column."""
        return ".,"[(self.layout.decimal == ",") != (meaning in self.layout.other_decimal)]

    def figures(self, meaning: str) -> Floats:
        """Parse a column without marking it as used. A cell with no finite number gives NaN."""
        if (key := (meaning, self.mark(meaning))) not in self._numbers:
            cells = self.table.columns.get(meaning, np.nan * self.alive)
            self._numbers[key] = parse_numbers(cells, key[1], says_percent(self.name(meaning)))
        return self._numbers[key].copy()

    def is_percent(self, meaning: str) -> Bools:
        """Return, for each cell, whether it or the header is marked as a percentage."""
        cells, in_header = self.table.columns.get(meaning), says_percent(self.name(meaning))
        if in_header or cells is None or cells.dtype != object:
            return np.full(len(self.alive), in_header)
        return np.array(["%" in cell for cell in self.texts(meaning)])

    def numbers(self, meaning: str, divisor: float | Floats = 1.0) -> Floats:
        """Parse a column and mark it as used. `divisor` applies to cells with no percent sign."""
        self.use(meaning)
        if np.all(divisor == 1):
            return self.figures(meaning)
        return self.figures(meaning) / np.where(self.is_percent(meaning), 1.0, divisor)

    def positive_numbers(self, meaning: str) -> Floats:
        values = self.numbers(meaning)
        self.drop(np.isnan(values), "is not a number", meaning)
        self.drop(values <= 0, "is not positive", meaning)
        return values

    def drop(
        self, faulty: Bools | list[bool], reason: str, meaning: str = "", chosen: bool = False
    ) -> None:
        """Leave out the `faulty` rows, for a fault or because other rows were `chosen` instead.

        The recorded reason quotes each row's cell in the column of that `meaning`.
        """
        rows, name = np.flatnonzero(faulty & self.alive).tolist(), self.name(meaning)
        for row in rows:
            self.reasons[row] = (
                f"{name} {self.texts(meaning)[row][:40]!r} {reason}" if name else reason
            )
        self.alive[rows] = False
        if rows and (not chosen or not self.alive.any()):
            self._largest = max(self._largest, (len(rows), rows[0]))
        if not (self.alive.any() or self.may_lose_all):
            # Report the fault that dropped the most rows, which need not be the latest one.
            row = self._largest[1]
            raise InputError(f"no row is usable. On {self.place(row)}, {self.reasons[row]}")

    def require(self, sound: Bools | list[bool], meaning: str, rule: str) -> None:
        """Raise an error at the first row that is not `sound`, where one bad row spoils all."""
        for row in np.flatnonzero(np.logical_not(sound))[:1]:
            raise InputError(f"{self.place(row)} has {self.texts(meaning)[row][:40]!r}: {rule}")

    def main_fault(self, share: float, most_rows: int = 2) -> str | None:
        """Describe the fault that dropped the most rows, if it took over `share` of the total.

        The total is its rows plus those still alive. A fault of up to `most_rows` rows gives None.
        """
        count, row = self._largest
        if count <= max(share * (count + self.alive.sum()), most_rows):
            return None
        which = f"{count} rows are left out, such as" if count > 1 else "One is left out, on"
        return f"{which} {self.place(row)}: {self.reasons[row]}"

    def place(self, row: int) -> str:
        """Return a row's location for a message, as in "line 12"."""
        return f"{self.table.label_word} {self.table.labels[row]}"
