"""`Market`: the record behind `Quotes`. It holds the clean quotes, and how the input was read."""

import datetime as dt
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR, has_time
from elvg_jax.market._chain import Kind
from elvg_jax.market._convention import Convention
from elvg_jax.market._delta_quotes import DeltaQuotes
from elvg_jax.market._findings import Finding
from elvg_jax.market._layout import Layout
from elvg_jax.market._quote_set import NO_LONE_QUOTES, Curves, Fault, Listing, LoneQuotes, QuoteSet
from elvg_jax.market.contracts._exchanges import Calendar, calendar_of
from elvg_jax.market.contracts._specs import ContractSpec
from elvg_jax.model._underlying import Underlying
from elvg_jax.model.surface._curves import forward_at
from elvg_jax.model.surface._dates import DAY, MINUTE, MINUTES_A_DAY, Dates

# `_ROUNDED` is the error, in days, of a maturity in years that is written to four places.
_NOON, _ROUNDED = 12, 0.02
_SOURCES = {
    "given": "as given",
    "parity": "from put-call parity",
    "future": "from each expiry's underlying price",
    "points": "from forward points",
    "deltas": "from the strikes and their deltas",
    "interpolated": "between those of other expiries",
    "assumed": "assumed",
    "margined": "none, since the premium is margined",
}


class Origin(NamedTuple):
    """Where the quotes came from, and how they were read.

    `expiries` and `forward_sources` have an entry for each maturity, or none for quotes that came
    from arrays.
    """

    name: str = ""  # the file's name
    shape: str = "arrays"  # the form of its table, in words
    columns: tuple[tuple[str, str], ...] = ()  # the meaning and name of each column used
    label_word: str = "entry"
    start: dt.datetime | None = None
    expiries: tuple[dt.datetime | None, ...] = ()
    forward_sources: tuple[str, ...] = ()
    discount_source: str = "given"
    underlying: str = ""  # where the input names one
    exchange: str = ""  # where the input names one
    roots: tuple[str, ...] = ()  # the option symbols' roots, which may keep an earlier ticker
    pair: tuple[str, ...] = ()  # the foreign and the domestic currency, where it names them
    spec: ContractSpec | None = None  # the options' row in the table of contracts
    has_implied_dividends: bool = False
    layout: Layout | None = None

    @property
    def curves_source(self) -> str:
        counts = Counter(self.forward_sources or ["given"])
        forwards = ", ".join(
            f"{count} {_SOURCES[source]}" if len(counts) > 1 else _SOURCES[source]
            for source, count in counts.most_common()
        )
        return f"Forwards: {forwards}. Discounts: {_SOURCES[self.discount_source]}."


class Dropped(NamedTuple):
    row: object
    maturity: float
    strike: float
    reason: str
    call: bool | None


class Payment(NamedTuple):
    """A dividend, in the form that is shown to the user."""

    ex_date: str | None
    years: float
    cash: float
    proportional: float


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
    quote_set: QuoteSet
    curves: Curves
    dropped: tuple[Dropped, ...] = ()
    findings: tuple[Finding, ...] = ()
    kind: Kind = "vols"
    convention: Convention = field(default=Convention())
    origin: Origin = field(default=Origin())
    deltas: DeltaQuotes | None = None  # if so, the quote set holds their pillars
    bounds: LoneQuotes = NO_LONE_QUOTES  # one-sided quotes that bind, including later expiries'
    listing: Listing | None = None  # without one, the quote set holds every option

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(found.text for found in self.findings if found.is_warning)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(found.text for found in self.findings if not found.is_warning)

    @property
    def quote_maturities(self) -> Floats:
        return self.curves.maturities[self.quote_set.maturity_index]

    @property
    def is_by_delta(self) -> bool:
        return self.deltas is not None

    @property
    def underlying(self) -> Underlying:
        origin, spec = self.origin, self.origin.spec
        return Underlying(
            name=origin.underlying,
            roots=origin.roots,
            pair=tuple(origin.pair),
            exchange=origin.exchange,
            contract=spec.names if spec else (),
            multiplier=spec.multiplier if spec and spec.multiplier > 0 else None,
            currency=spec.currency if spec else "",
            american=bool(self.convention.american),
            from_prices="prices" in self.kind,
            has_rate=origin.discount_source != "assumed",
        )

    @cached_property
    def dates(self) -> Dates | None:
        return self.dates_on(calendar_of(self.origin.exchange)) if self.origin.start else None

    def dates_on(self, calendar: Calendar) -> Dates:
        """Return the `Dates` of quotes that have a date.

        Options expire at this calendar's close, unless the quoted ones show another hour.
        """
        start, maturities = self.origin.start, self.curves.maturities
        assert start is not None
        ends = [end for end in self.origin.expiries if end]
        if len(ends) != len(maturities):
            ends = []
        days = DAYS_A_YEAR * maturities
        has_hours = bool(ends) and all(map(has_time, ends))
        timed = has_time(start) and bool(has_hours or np.abs(days - days.round()).max() > _ROUNDED)
        offset = start.utcoffset() if timed else None
        start = start.replace(tzinfo=None if offset is None else dt.timezone(offset))
        hour = (dt.datetime.min + min(calendar.usual[1], MINUTES_A_DAY - 1) * MINUTE).time()
        zone = str(calendar.zone or "") if offset is None else ""
        dates = Dates(start, zone, hour, timed, ())
        if timed and ends:
            ends = list(map(dates.wall, ends))
            latest = max(end.time() for end in ends)
            # An index's morning settlements say nothing of its other options.
            if not calendar.days or latest.hour >= _NOON:
                dates = replace(dates, hour=latest)
        else:
            ends = [dt.datetime.combine(end, dt.time()) for end in ends]
        listed = replace(dates, expiries=tuple(zip(ends, maturities.tolist(), strict=False)))
        return listed if listed.are_in_order else dates

    def forward(self, maturity: Floats) -> Floats:
        """Return the forward at any maturities, as a fitted surface will interpolate it."""
        return np.asarray(forward_at(self.convention.surface_curves(self.curves), maturity))

    def at_the_money(self, values: Floats) -> Floats:
        """Interpolate a value for each quote to each maturity's forward."""
        smiles = zip(self.curves.forwards, self.quote_set.smiles, strict=True)
        return np.array(
            [np.interp(f, self.quote_set.strike[smile], values[smile]) for f, smile in smiles]
        )

    def trading_years(self, closed_weight: float) -> Floats:
        """Return the maturities with each weekend day at this weight. The quotes need a date."""
        assert self.origin.start is not None
        start, years = self.origin.start, self.curves.maturities
        ends = np.array(
            [(start + maturity * DAYS_A_YEAR * DAY).date() for maturity in years], "M8[D]"
        )
        today = np.datetime64(start.date())
        closed = (ends - today).astype(int) - np.busday_count(today + 1, ends + 1)
        return np.asarray(years - (1 - closed_weight) * closed / DAYS_A_YEAR)

    def dividends(self) -> list[Payment]:
        """Return the dividends up to the last expiry, whether they were given or implied."""
        start = self.origin.start

        def ex_date(years: float) -> str | None:
            return f"{start + round(DAYS_A_YEAR * years) * DAY:%Y-%m-%d}" if start else None

        rows = np.transpose(self.convention.dividends).tolist()
        return [
            Payment(ex_date(row[0]), *row) for row in rows if row[0] <= self.curves.maturities[-1]
        ]

    def by_expiry(self) -> dict[str, Floats]:
        curves, firsts = self.curves, self.quote_set.firsts
        premium, premium_vol = (np.fmax.reduceat(field, firsts) for field in self.premia)
        return {
            "maturity": curves.maturities,
            "forward": curves.forwards,
            "discount": curves.discounts,
            "borrow": self.convention.borrow_rates(curves) * (np.nan if curves.contracts else 1),
            "premium": premium,
            "premium_vol": premium_vol,
        }

    @cached_property
    def faulty(self) -> tuple[Dropped, ...]:
        """The dropped rows, without each strike's unused side, which a sound chain has too."""
        return tuple(row for row in self.dropped if row.reason is not Fault.UNUSED_SIDE)

    @property
    def unused(self) -> int:
        return len(self.dropped) - len(self.faulty)

    def reasons(self) -> list[tuple[str, int, object]]:
        """List why rows were dropped, commonest reason first, with its count and first row."""
        firsts = {row.reason: row.row for row in reversed(self.faulty)}
        counts = Counter(row.reason for row in self.faulty)
        return [(reason, count, firsts[reason]) for reason, count in counts.most_common()]

    @cached_property
    def premia(self) -> tuple[Floats, Floats]:
        return self.convention.premia(self.quote_set, self.curves)
