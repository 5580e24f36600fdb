"""`Market`: the record behind `Quotes`. It holds the clean quotes, and how the input was read."""

import datetime as dt
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax.market._book import Book, Curves
from elvg_jax.market._chain import UNUSED_SIDE, Kind
from elvg_jax.market._convention import Convention

_SOURCES = {
    "given": "as given",
    "parity": "from put-call parity",
    "future": "from each expiry's underlying price",
    "interpolated": "between those of other expiries",
    "assumed": "assumed",
}


class Origin(NamedTuple):
    """Tuples have an entry for each maturity, or none for quotes that came from arrays."""

    name: str = ""  # of the file
    layout: str = "arrays"
    columns: tuple[tuple[str, str], ...] = ()  # the meaning and name of each that was used
    label_word: str = "entry"
    start: dt.datetime | None = None
    expiries: tuple[dt.datetime | None, ...] = ()
    forward_sources: tuple[str, ...] = ()
    discount_source: str = "given"
    warnings: tuple[str, ...] = ()  # which are among the notes too
    underlying: str = ""  # where the input names one
    exchange: str = ""  # likewise

    @property
    def curves_source(self) -> str:
        counts = Counter(self.forward_sources or ["given"])
        forwards = ", ".join(
            f"{count} " * (len(counts) > 1) + _SOURCES[source]
            for source, count in counts.most_common()
        )
        return f"Forwards: {forwards}. Discounts: {_SOURCES[self.discount_source]}."


class Dropped(NamedTuple):
    row: object
    maturity: float
    strike: float
    reason: str
    call: bool | None


def dropped_rows(
    reasons: dict[int, str],
    labels: Sequence[object],
    maturity: Floats,
    strike: Floats,
    call: Floats,
) -> tuple[Dropped, ...]:
    rows = sorted(reasons)
    sides = [None if math.isnan(side) else side == 1 for side in call[rows].tolist()]
    columns = [labels[row] for row in rows], maturity[rows].tolist(), strike[rows].tolist()
    return tuple(map(Dropped, *columns, map(reasons.__getitem__, rows), sides))


@dataclass(frozen=True, eq=False)
class Market:
    book: Book
    curves: Curves
    dropped: tuple[Dropped, ...] = ()
    notes: tuple[str, ...] = ()
    kind: Kind = "vols"
    convention: Convention = field(default=Convention())
    origin: Origin = field(default=Origin())

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.origin.warnings

    @property
    def quote_maturities(self) -> Floats:
        return self.curves.maturities[self.book.term]

    def by_expiry(self) -> dict[str, Floats]:
        curves, firsts = self.curves, self.book.firsts
        premium, premium_vol = (np.fmax.reduceat(field, firsts) for field in self.premia)
        return {
            "maturity": curves.maturities,
            "forward": curves.forwards,
            "discount": curves.discounts,
            "borrow": self.convention.borrow_rates(curves),
            "premium": premium,
            "premium_vol": premium_vol,
        }

    @cached_property
    def faulty(self) -> tuple[Dropped, ...]:
        """Without the unused side of each strike, which a sound chain has too."""
        return tuple(row for row in self.dropped if row.reason != UNUSED_SIDE)

    @property
    def unused(self) -> int:
        return len(self.dropped) - len(self.faulty)

    def reasons(self) -> list[tuple[str, int, object]]:
        """Why rows were dropped, the commonest first, each with its count and its first row."""
        firsts = {row.reason: row.row for row in reversed(self.faulty)}
        counts = Counter(row.reason for row in self.faulty)
        return [(reason, count, firsts[reason]) for reason, count in counts.most_common()]

    @cached_property
    def premia(self) -> tuple[Floats, Floats]:
        return self.convention.premia(self.book, self.curves)
