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
    """Cleaned option quotes, one for each maturity and strike, ready for `calibrate`.

    Get them from a file or a DataFrame with `read_quotes`, or from arrays with `Quotes.from_vols`
    or `Quotes.from_deltas`. `len(quotes)` is the number of quotes that are used, and
    `quotes.dropped` lists those that were left out.
    """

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
        """Build quotes from Black implied vols.

        Each array has one entry for each quote, in any order. A single number stands for every
        quote.

        Args:
            maturity: The time to expiry, in years.
            strike: The strike, in price units.
            vol: The Black implied vol, as a decimal (0.2 for 20%).
            spot: The price of the underlying today, in the units of the strikes.
            rate: The continuously compounded zero rate to the quote's maturity, as a decimal.
            dividend: The continuous dividend yield to the quote's maturity, as a decimal.
            call: True for a call and False for a put. A call and a put at one strike are merged
                with weights 1 - |delta|. By default each quote is the option out of the money.
            date: When the options were quoted, as a date or as YYYY-MM-DD, with HH:MM if the time
                is known.

        Returns:
            The quotes, sorted by maturity and strike.

        Raises:
            InputError: If the lengths differ, or a value is out of range or looks like percent.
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
        """Build quotes from vols by delta, as in FX. docs/fx.md explains the conventions.

        Every argument but `spot` and `date` has one entry for each maturity, or one for all.

        Args:
            maturity: The times to expiry, in years and in any order.
            atm: The vols at the money, as decimals.
            risk_reversals: A mapping from each delta to the call's vol less the put's, as decimals:
                `{0.25: ..., 0.1: ...}`.
            butterflies: A mapping from the same deltas to the butterflies, as decimals. Where the
                risk reversal and the butterfly are both NaN, that delta is not quoted.
            spot: The exchange rate, in units of the domestic currency for one of the foreign.
            rate: The domestic zero rate, continuously compounded and as a decimal.
            dividend: The foreign zero rate, continuously compounded and as a decimal.
            delta: Whether the deltas are `"spot"` or `"forward"` deltas.
            premium_adjusted: Whether the premium, paid in the foreign currency, is taken off the
                delta.
            atm_type: Which strike is at the money: that of the `"delta_neutral"` straddle, or the
                `"forward"`.
            butterfly: What a butterfly means. `"smile"` is the mean of the call's and the put's
                vols, less the vol at the money. `"market"` is the market strangle, which the
                surface reprices.
            date: When the options were quoted, as a date or as YYYY-MM-DD, with HH:MM if the time
                is known.

        Returns:
            The quotes, each placed at the strike that has its delta.

        Raises:
            InputError: If the lengths differ, a value is out of range, or no strike has a delta
                that is quoted.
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
        unquoted = np.array([np.isnan(quoted[size == pillar]).all(axis=0) for pillar in size])
        for name, wing_quotes, absent in zip(wings, quoted[1:], unquoted[1:], strict=True):
            rule = "give a decimal, or NaN for both the risk reversal and the butterfly"
            require(name, wing_quotes, (np.abs(wing_quotes) < 1) | absent, rule)
        which, entry = np.nonzero(~unquoted)
        fields = maturity_index[entry], kind[which].astype(int), size[which], quoted[which, entry]

        given = dict(zip(CHOICES, (delta, premium_adjusted, atm_type, butterfly), strict=True))
        each = {name: by_maturity(name, choice, len(years)) for name, choice in given.items()}
        choices = {
            name: [per_maturity[row] for row in np.argsort(maturity_index)]
            for name, per_maturity in each.items()
        }
        deltas = DeltaQuotes.of((*fields, np.zeros(len(entry))), maturities, choices)
        curves = _curves_of(rows, maturity_index, maturities)
        market = Market(
            deltas.quote_set(curves), curves, (), (*deltas.warnings(curves),), deltas=deltas
        )
        return cls(_checked_market(market, rows, date))

    def vix(self, days: float = 30) -> float:
        """Compute the vol by the VIX's formula, from the quotes alone.

        At the expiries either side of `days`, the formula sums the options out of the money until
        two strikes in a row have no bid. `Surface.variance_swap` also counts the wings beyond those
        strikes.

        Args:
            days: The horizon in calendar days, from the first expiry to the last.

        Returns:
            The vol as a decimal: 0.2 for an index level of 20.
        """
        return vix_of(self._market, days)

    @property
    def layout(self) -> Layout | None:
        """The `Layout` that records how the file was read, or None for quotes from arrays.

        `quotes.layout.save(path)` saves it, so that the next such file is read with no guesses.
        """
        return self._market.origin.layout

    @property
    def warnings(self) -> tuple[str, ...]:
        """One sentence for each reason to doubt that the input was read as it was meant."""
        return self._market.warnings

    @property
    def dropped(self) -> "pd.DataFrame":
        """A DataFrame of the input quotes that were left out, with the reason for each.

        Its columns are `row` (the place in the input), `maturity` (in years), `strike`, `reason`
        and `call`, and also `expiry` if the quotes have a date.
        """
        import pandas as pd

        rows = [row._replace(reason=str(row.reason)) for row in self._market.dropped]
        return dated_frame(pd.DataFrame(rows, columns=list(Dropped._fields)), self._market.dates)

    @property
    def american(self) -> bool:
        """Whether the options are taken to be American. The vols are European either way."""
        return self._market.convention.american

    @property
    def futures(self) -> bool:
        """Whether the options are taken to be on futures.

        If so, calendar bounds hold only between expiries on the same futures contract.
        """
        return bool(self._market.curves.contracts)

    def expiries(self) -> "pd.DataFrame":
        """Tabulate the forward, the discount factor and the early exercise premium by maturity.

        Returns:
            A DataFrame with a row for each maturity. `maturity` is in years, `forward` is in price
            units, and `discount` is the discount factor. `borrow` is the continuous yield, as a
            decimal, that the forward implies beyond the scheduled dividends; it is NaN for options
            on futures. `premium` and `premium_vol` are the most that early exercise adds to a
            quote, in price units and in vol. If the quotes have a date, there is also `expiry`.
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
    """Return the `Market` behind a user's argument, which must be a `Quotes`."""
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
    """Add the date and any doubts about the rates, and issue the warnings to the user."""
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
