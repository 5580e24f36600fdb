"""`Quotes`: checked option quotes with their forwards and discounts."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from elvg_jax._arrays import Floats, as_flags, as_floats
from elvg_jax._errors import InputError, warn_of
from elvg_jax._text import counted, maturities_text
from elvg_jax.market._book import Book, Curves, terms_of
from elvg_jax.market._chain import UNUSED_SIDE, Kind
from elvg_jax.market._convention import Convention
from elvg_jax.market._merging import Vols, merged_vols
from elvg_jax.market._origin import Origin
from elvg_jax.market._rows import Rows, check_rows, rate_warnings

if TYPE_CHECKING:
    import pandas as pd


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


@dataclass(frozen=True, eq=False, repr=False)
class Quotes:
    """One quote a maturity and strike. Get them from `read_quotes` or `Quotes.from_vols`."""

    _book: Book
    _curves: Curves
    _dropped: tuple[Dropped, ...]
    _notes: tuple[str, ...]
    _kind: Kind = "vols"
    _convention: Convention = field(default=Convention())
    _origin: Origin = field(default=Origin())

    @classmethod
    def from_vols(
        cls,
        maturity: ArrayLike,
        strike: ArrayLike,
        vol: ArrayLike,
        spot: float = 100.0,
        rate: ArrayLike = 0.0,
        dividend: ArrayLike = 0.0,
        *,
        call: ArrayLike | None = None,
    ) -> Self:
        """Quotes from Black vols, one entry a quote and in any order.

        Maturities are in years. Vols, and the continuous zero `rate` and `dividend` yield to each
        quote's maturity, are decimals. One number stands for every quote. A call and a put at
        one strike, told apart by `call`, merge with weights 1 - |delta|.
        """
        given = {
            "maturity": maturity,
            "strike": strike,
            "vol": vol,
            "spot": spot,
            "rate": rate,
            "dividend": dividend,
        }
        columns = {name: as_floats(name, value) for name, value in given.items()}
        columns["call"] = np.array(np.nan) if call is None else as_flags("call", call).astype(float)
        rows = Rows(*_same_length(columns))
        check_rows(rows, lambda name, row: f"{name}[{row}]" if columns[name].ndim else name)

        term, maturities = terms_of(rows.maturity)
        first = np.unique(term, return_index=True)[1]
        rates, spot = rows.rate[first], float(rows.spot[0])
        forwards = spot * np.exp((rates - rows.dividend[first]) * maturities)
        curves = Curves(spot, maturities, forwards, np.exp(-rates * maturities))
        book, curves, reasons, notes = merged_vols(
            Vols(term, rows.strike, rows.call, rows.vol), curves
        )
        dropped = dropped_rows(reasons, range(len(term)), rows.maturity, rows.strike, rows.call)
        doubts = *rate_warnings("rate", rows.rate), *rate_warnings("dividend", rows.dividend)
        warn_of(doubts)
        return cls(book, curves, dropped, (*doubts, *notes), _origin=Origin(warnings=doubts))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences on what gives reason to doubt that the input was read as it was meant."""
        return self._origin.warnings

    @property
    def dropped(self) -> "pd.DataFrame":
        """Each input quote that was left out: `row`, `maturity`, `strike`, `reason` and `call`."""
        import pandas as pd

        return pd.DataFrame(list(self._dropped), columns=list(Dropped._fields))

    @property
    def american(self) -> bool:
        """Whether the options are taken to be American. The vols are European either way."""
        return self._convention.american

    def expiries(self) -> "pd.DataFrame":
        """A row a maturity: `maturity`, `forward`, `discount`, `borrow`, `premium`, `premium_vol`.

        `borrow` is the continuous yield that the forward implies beyond the scheduled dividends.
        The last two are the most that early exercise adds to a quote, in price and in vol.
        """
        import pandas as pd

        return pd.DataFrame(self._by_expiry())

    def _by_expiry(self) -> dict[str, Floats]:
        curves, firsts = self._curves, self._book.firsts
        premium, premium_vol = (np.fmax.reduceat(field, firsts) for field in self._premia)
        return {
            "maturity": curves.maturities,
            "forward": curves.forwards,
            "discount": curves.discounts,
            "borrow": self._convention.borrow_rates(curves),
            "premium": premium,
            "premium_vol": premium_vol,
        }

    @cached_property
    def _faulty(self) -> tuple[Dropped, ...]:
        """Without the unused side of each strike, which a sound chain has too."""
        return tuple(row for row in self._dropped if row.reason != UNUSED_SIDE)

    @property
    def _unused(self) -> int:
        return len(self._dropped) - len(self._faulty)

    def _reasons(self) -> list[tuple[str, int, object]]:
        """Why rows were dropped, the commonest first, each with its count and its first row."""
        firsts = {row.reason: row.row for row in reversed(self._faulty)}
        counts = Counter(row.reason for row in self._faulty)
        return [(reason, count, firsts[reason]) for reason, count in counts.most_common()]

    @cached_property
    def _premia(self) -> tuple[Floats, Floats]:
        return self._convention.premia(self._book, self._curves)

    def __len__(self) -> int:
        return len(self._book.vol)

    def __repr__(self) -> str:
        size = counted(len(self), "American quote" if self.american else "quote")
        return (
            f"Quotes({size} as {self._kind}, {maturities_text(self._curves.maturities.tolist())}, "
            f"spot {self._curves.spot:g}, {counted(len(self._faulty), 'row')} dropped)"
        )


def _same_length(columns: dict[str, Floats]) -> list[Floats]:
    shapes = {name: column.shape for name, column in columns.items() if column.ndim}
    if len(set(shapes.values())) > 1:
        sizes = ", ".join(f"{name} has {'×'.join(map(str, s))}" for name, s in shapes.items())
        raise InputError(f"lengths differ ({sizes}): give one entry a quote, or a single number")
    shape = next(iter(shapes.values()), (1,))
    if 0 in shape:
        raise InputError(f"there are no quotes: {', '.join(shapes)} are empty")
    return [c.ravel() if c.ndim else np.full(shape, c).ravel() for c in columns.values()]
