"""`Quotes`: the public face of a `Market`."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from elvg_jax._arrays import Floats, Ints, as_flags, as_floats, require
from elvg_jax._dates import checked_moment
from elvg_jax._errors import InputError, warn_of
from elvg_jax._text import counted, maturities_text
from elvg_jax.market._delta_quotes import ATM, DeltaQuotes, by_maturity, checked_wings
from elvg_jax.market._layout import Layout
from elvg_jax.market._market import Dropped, Market, Origin, dropped_rows
from elvg_jax.market._quote_set import Curves, maturity_indices
from elvg_jax.market._vix import vix_of
from elvg_jax.market._vol_table import Rows, Vols, check_rows, merged_vols, rate_warnings
from elvg_jax.model.surface._dates import dated_frame
from elvg_jax.model.surface._deltas import AT_THE_MONEY, CHOICES

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Quotes:
    """One quote a maturity and strike. Get them from `read_quotes`, or from arrays."""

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
        check_rows(rows, partial(_place, columns))

        maturity_index, maturities = maturity_indices(rows.maturity)
        quote_set, curves, reasons, found, _ = merged_vols(
            Vols(maturity_index, rows.strike, rows.call, rows.vol),
            _curves_of(rows, maturity_index, maturities),
        )
        dropped = dropped_rows(
            reasons, range(len(maturity_index)), rows.maturity, rows.strike, rows.call
        )
        return cls(_checked_market(Market(quote_set, curves, dropped, found), rows, date))

    @classmethod
    def from_deltas(
        cls,
        maturity: ArrayLike,
        atm: ArrayLike,
        risk_reversals: Mapping[float, ArrayLike],
        butterflies: Mapping[float, ArrayLike],
        spot: float,
        rate: ArrayLike = 0.0,
        dividend: ArrayLike = 0.0,
        *,
        delta: str | Sequence[str] = "spot",
        premium_adjusted: bool | Sequence[bool] = False,
        atm_type: str | Sequence[str] = "delta_neutral",
        butterfly: str | Sequence[str] = "smile",
        date: str | dt.date | None = None,
    ) -> Self:
        """Quotes from vols by delta, as in FX. See docs/fx.md.

        Every argument but the spot and the date has one entry a maturity, or one for all.

        Args:
            maturity: In years, in any order.
            atm: The vols at the money, as decimals.
            risk_reversals: The call's vol less the put's, by delta: `{0.25: ..., 0.1: ...}`.
            butterflies: At the same deltas. Where both are NaN, that delta is not quoted.
            spot: Units of the domestic currency for one of the foreign.
            rate: The domestic zero rate, continuous.
            dividend: The foreign one.
            delta: `"spot"` or `"forward"`.
            premium_adjusted: Whether the premium, paid in the foreign currency, is taken off it.
            atm_type: `"delta_neutral"` or `"forward"`.
            butterfly: `"smile"` is the mean of the call's and the put's vols, less that at the
                money. `"market"` is the market strangle, which the surface reprices.
            date: As in `from_vols`.
        """
        wings = checked_wings(risk_reversals, butterflies)
        given = {"maturity": maturity, "atm": atm, "spot": spot, "rate": rate, "dividend": dividend}
        given |= {name: quotes for name, (*_, quotes) in wings.items()}
        columns = {name: as_floats(name, value) for name, value in given.items()}
        years, vols, spots, rates, yields, *rest = _same_length(columns, "a maturity")
        rows = Rows(years, np.ones(len(years)), vols, spots, rates, yields, np.nan * years)
        check_rows(rows, lambda name, row: _place(columns, name.replace("vol", "atm"), row))
        maturity_index, maturities = maturity_indices(years)
        if len(maturities) < len(years):
            twice = maturities[np.bincount(maturity_index).argmax()]
            raise InputError(f"maturity {twice:g} is given twice: give one entry a maturity")

        kind, size = np.array([(ATM, AT_THE_MONEY), *(wing[:2] for wing in wings.values())]).T
        quoted = np.array([vols, *rest])
        unquoted = np.array([np.isnan(quoted[size == own]).all(axis=0) for own in size])
        for name, own, absent in zip(wings, quoted[1:], unquoted[1:], strict=True):
            rule = "give a decimal, or NaN for both the risk reversal and the butterfly"
            require(name, own, (np.abs(own) < 1) | absent, rule)
        which, entry = np.nonzero(~unquoted)
        fields = maturity_index[entry], kind[which].astype(int), size[which], quoted[which, entry]

        given = dict(zip(CHOICES, (delta, premium_adjusted, atm_type, butterfly), strict=True))
        each = {name: by_maturity(name, own, len(years)) for name, own in given.items()}
        choices = {
            name: [own[row] for row in np.argsort(maturity_index)] for name, own in each.items()
        }
        deltas = DeltaQuotes.of((*fields, np.zeros(len(entry))), maturities, choices)
        curves = _curves_of(rows, maturity_index, maturities)
        market = Market(
            deltas.quote_set(curves), curves, (), (*deltas.warnings(curves),), deltas=deltas
        )
        return cls(_checked_market(market, rows, date))

    def vix(self, days: float = 30) -> float:
        """The vol by the VIX's own formula, as a decimal, from the quotes alone.

        It sums the options out of the money up to two strikes in a row with no bid, at the
        expiries either side of `days`. `Surface.variance_swap` counts the wings beyond those too.
        """
        return vix_of(self._market, days)

    @property
    def layout(self) -> Layout | None:
        """How the file was read, or None for arrays. `layout.save(path)` keeps it for the next."""
        return self._market.origin.layout

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences on what gives reason to doubt that the input was read as it was meant."""
        return self._market.warnings

    @property
    def dropped(self) -> "pd.DataFrame":
        """Each input quote that was left out: `row`, `maturity`, `strike`, `reason` and `call`."""
        import pandas as pd

        rows = [row._replace(reason=str(row.reason)) for row in self._market.dropped]
        return dated_frame(pd.DataFrame(rows, columns=list(Dropped._fields)), self._market.dates)

    @property
    def american(self) -> bool:
        """Whether the options are taken to be American. The vols are European either way."""
        return self._market.convention.american

    @property
    def futures(self) -> bool:
        """Whether the options are taken to be on futures, so that only those on one contract
        bound each other.
        """
        return bool(self._market.curves.contracts)

    def expiries(self) -> "pd.DataFrame":
        """A row a maturity: `maturity`, `forward`, `discount`, `borrow`, `premium`, `premium_vol`.

        `borrow` is the continuous yield that the forward implies beyond the scheduled dividends.
        The last two are the most that early exercise adds to a quote, in price and in vol.
        """
        return dated_frame(self._market.by_expiry(), self._market.dates)

    def __len__(self) -> int:
        return len(self._market.quote_set.vol)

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


def _place(columns: dict[str, Floats], name: str, row: int) -> str:
    return f"{name}[{row}]" if columns[name].ndim else name


def _curves_of(rows: Rows, maturity_index: Ints, maturities: Floats) -> Curves:
    first = np.unique(maturity_index, return_index=True)[1]
    rates, spot = rows.rate[first], float(rows.spot[0])
    forwards = spot * np.exp((rates - rows.dividend[first]) * maturities)
    return Curves(spot, maturities, forwards, np.exp(-rates * maturities))


def _checked_market(market: Market, rows: Rows, date: object) -> Market:
    """It also gives the warnings, on behalf of its caller."""
    doubts = *rate_warnings("rate", rows.rate), *rate_warnings("dividend", rows.dividend)
    origin = Origin(start=None if date is None else checked_moment("date", date))
    market = replace(market, findings=doubts + market.findings, origin=origin)
    warn_of(market.warnings, depth=2)
    return market


def _same_length(columns: dict[str, Floats], each: str = "a quote") -> list[Floats]:
    shapes = {name: column.shape for name, column in columns.items() if column.ndim}
    if len(set(shapes.values())) > 1:
        sizes = ", ".join(f"{name} has {'×'.join(map(str, s))}" for name, s in shapes.items())
        raise InputError(f"lengths differ ({sizes}): give one entry {each}, or a single number")
    shape = next(iter(shapes.values()), (1,))
    if 0 in shape:
        raise InputError(f"there are no quotes: {', '.join(shapes)} are empty")
    return [c.ravel() if c.ndim else np.full(shape, c).ravel() for c in columns.values()]
