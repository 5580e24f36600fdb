"""`Quotes`: the public face of a `Market`."""

import datetime as dt
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from elvg_jax._arrays import Floats, as_flags, as_floats
from elvg_jax._dates import checked_moment
from elvg_jax._errors import InputError, warn_of
from elvg_jax._text import counted, maturities_text
from elvg_jax.market._book import Curves, terms_of
from elvg_jax.market._market import Dropped, Market, Origin, dropped_rows
from elvg_jax.market._vol_table import Rows, Vols, check_rows, merged_vols, rate_warnings

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Quotes:
    """One quote a maturity and strike. Get them from `read_quotes` or `Quotes.from_vols`."""

    _market: Market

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
        date: str | dt.date | None = None,
    ) -> Self:
        """Quotes from Black vols, one entry a quote and in any order.

        Maturities are in years. Vols, and the continuous zero `rate` and `dividend` yield to each
        quote's maturity, are decimals. One number stands for every quote. A call and a put at
        one strike, told apart by `call`, merge with weights 1 - |delta|. `date` is when they were
        quoted, as YYYY-MM-DD with HH:MM if it is known.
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
        origin = Origin(
            start=None if date is None else checked_moment("date", date), warnings=doubts
        )
        return cls(Market(book, curves, dropped, (*doubts, *notes), origin=origin))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences on what gives reason to doubt that the input was read as it was meant."""
        return self._market.warnings

    @property
    def dropped(self) -> "pd.DataFrame":
        """Each input quote that was left out: `row`, `maturity`, `strike`, `reason` and `call`."""
        import pandas as pd

        return pd.DataFrame(list(self._market.dropped), columns=list(Dropped._fields))

    @property
    def american(self) -> bool:
        """Whether the options are taken to be American. The vols are European either way."""
        return self._market.convention.american

    def expiries(self) -> "pd.DataFrame":
        """A row a maturity: `maturity`, `forward`, `discount`, `borrow`, `premium`, `premium_vol`.

        `borrow` is the continuous yield that the forward implies beyond the scheduled dividends.
        The last two are the most that early exercise adds to a quote, in price and in vol.
        """
        import pandas as pd

        return pd.DataFrame(self._market.by_expiry())

    def __len__(self) -> int:
        return len(self._market.book.vol)

    def __repr__(self) -> str:
        market = self._market
        size = counted(len(self), "American quote" if self.american else "quote")
        maturities = maturities_text(market.curves.maturities.tolist())
        return (
            f"Quotes({size} as {market.kind}, {maturities}, "
            f"spot {market.curves.spot:g}, {counted(len(market.faulty), 'row')} dropped)"
        )


def market_of(quotes: object) -> Market:
    """The record behind a user's argument."""
    if not isinstance(quotes, Quotes):
        raise InputError(
            f"quotes is a {type(quotes).__name__}: pass it through read_quotes or "
            "Quotes.from_vols first"
        )
    return quotes._market  # noqa: SLF001


def _same_length(columns: dict[str, Floats]) -> list[Floats]:
    shapes = {name: column.shape for name, column in columns.items() if column.ndim}
    if len(set(shapes.values())) > 1:
        sizes = ", ".join(f"{name} has {'×'.join(map(str, s))}" for name, s in shapes.items())
        raise InputError(f"lengths differ ({sizes}): give one entry a quote, or a single number")
    shape = next(iter(shapes.values()), (1,))
    if 0 in shape:
        raise InputError(f"there are no quotes: {', '.join(shapes)} are empty")
    return [c.ravel() if c.ndim else np.full(shape, c).ravel() for c in columns.values()]
