"""The stages that tables by strike and tables by delta share on their way to a `Market`."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from elvg_jax._errors import InputError
from elvg_jax.market._chain import Kind
from elvg_jax.market._convention import Convention
from elvg_jax.market._findings import Finding
from elvg_jax.market._market import Market, Origin, dropped_rows
from elvg_jax.market._quote_set import Cleaned
from elvg_jax.market._vol_table import Vols, rate_warnings
from elvg_jax.market.contracts import _rate_futures as rate_futures
from elvg_jax.market.forwards._forwards import Settled
from elvg_jax.model.surface._model import ONLY_INTERPOLATED
from elvg_jax.readers._reading import Reading
from elvg_jax.readers._vocabulary import LEVELS, RATES, STRIKES, VALUES
from elvg_jax.readers.apply._contracts import contracts_of
from elvg_jax.readers.apply._expiries import Timing, timing_of
from elvg_jax.readers.apply._levels import Levels
from elvg_jax.readers.apply._style import Style, style_notes
from elvg_jax.readers.audit._units import audited_layout
from elvg_jax.readers.cells._deltas import pair_in
from elvg_jax.readers.infer._clock import kind_of_stamps, source_of_time
from elvg_jax.readers.infer._notation import decimal_marks

_NUMERIC = (*STRIKES, *sorted(VALUES), *LEVELS, *RATES, "maturity", "days")


class QuoteStages(ABC):
    """One pass over a table of quotes, which runs when the object is made.

    The result is in `market`. If another layout is worth a try, `second_guess` describes it.
    """

    style: Style
    timing: Timing

    def __init__(self, reading: Reading, file_name: str) -> None:
        self.reading, self.file_name = reading, file_name
        self.second_guess: Finding | None = None
        try:
            with np.errstate(all="ignore"):  # Nonsense may overflow, and then fails a check.
                reading.drop(reading.table.misshapen, "has more cells than the header")
                reading.settle(decimal_marks(reading, [*_NUMERIC, *reading.numbered("rate")]))
                self.contracts = contracts_of(reading, file_name)
                named = [*self.contracts.underlyings, *map(" ".join, reading.table.title)]
                self.pair = pair_in(" ".join([*named, file_name]))
                self.market = self._with_findings(self._read())
        except InputError as error:
            if reading.alive.any() and (fault := reading.main_fault(0.5)):
                raise InputError(f"{fault}. Of the rest, {error}") from None
            raise

    @abstractmethod
    def _read(self) -> Market:
        """Infer each part of the layout, and apply it before the next."""

    def _timing(self, is_chain: bool) -> Timing:
        reading, contracts = self.reading, self.contracts
        reading.settle(kind_of_stamps(reading, contracts))
        reading.settle(source_of_time(reading, contracts, self.file_name))
        return timing_of(reading, contracts, self.file_name, is_chain)

    def _require_known_vols(self, settled: Settled, vols: Vols) -> None:
        if self.reading.layout.vols_of is None:
            names_future = "fut" in self.reading.used.get("forward", "").lower()
            rate_futures.require_known_vols(self.contracts.spec, settled.curves, vols, names_future)
        elif self.reading.layout.vols_of != "price":
            self.reading.note("vols_of_rate")

    def _market(
        self,
        cleaned: Cleaned,
        kind: Kind,
        convention: Convention,
        levels: Levels,
        settled: Settled,
        options: tuple[Any, ...],
    ) -> Market:
        """Assemble the `Market`. `options` holds the strike and the type of each row."""
        reading, contracts, timing, given = self.reading, self.contracts, self.timing, levels.given
        convention.shares(cleaned.curves)  # This raises if the forwards cannot pay the dividends.
        rows, years = np.flatnonzero(reading.alive), cleaned.curves.maturities
        reasons = reading.reasons | {int(rows[at]): why for at, why in cleaned.reasons.items()}
        dropped = dropped_rows(reasons, reading.table.labels.tolist(), timing.maturity, *options)
        # Pick one row of each maturity that still has quotes.
        remaining = np.searchsorted(settled.curves.maturities, years).tolist()
        last_rows = np.zeros(len(settled.curves.maturities), int)
        last_rows[levels.maturity_index[rows]] = rows
        one_of_each = last_rows[remaining].tolist()
        is_paying = len(given.schedule.time) > 0
        origin = Origin(
            self.file_name,
            reading.table.shape,
            tuple(reading.used.items()),
            reading.table.label_word,
            timing.start,
            tuple(timing.ends[row] if timing.ends else None for row in one_of_each),
            tuple(settled.forward_sources[maturity_index] for maturity_index in remaining),
            settled.discount_source,
            underlying=contracts.underlyings[0] if len(contracts.underlyings) == 1 else "",
            exchange=contracts.exchange,
            roots=tuple(sorted({contracts.roots[row] for row in one_of_each} - {""})),
            pair=self.pair,
            spec=contracts.spec,
            has_implied_dividends=reading.options.dividends is None and is_paying,
        )
        reading.findings += [*settled.findings, *cleaned.findings]
        reading.findings += rate_warnings("rate", given.rate)
        reading.findings += rate_warnings("dividend", given.dividend)
        return Market(cleaned.quote_set, cleaned.curves, dropped, (), kind, convention, origin)

    def _with_findings(self, market: Market) -> Market:
        reading, has_schedule = self.reading, self.reading.options.dividends is not None
        reading.findings += style_notes(self.style.source, market, has_schedule)
        if market.curves.rolls.any():
            reading.note("between_futures", text=ONLY_INTERPOLATED)
        # A part that is read again under a corrected layout repeats some findings.
        distinct = {found.text: found for found in reading.findings}
        market = replace(market, findings=tuple(distinct.values()))
        origin = market.origin._replace(layout=audited_layout(reading, market))
        return replace(market, origin=origin)
