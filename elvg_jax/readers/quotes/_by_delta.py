"""Build a `Market` from a table of vols by delta."""

from dataclasses import replace

import numpy as np

from elvg_jax.market._chain import Kind
from elvg_jax.market._convention import Convention
from elvg_jax.market._delta_quotes import BF, OPTION, RR
from elvg_jax.market._market import Market
from elvg_jax.market._quote_set import Cleaned
from elvg_jax.market._vol_table import Vols, merged_vols
from elvg_jax.market.contracts import _rate_futures as rate_futures
from elvg_jax.market.contracts._currencies import CurrencyPair
from elvg_jax.market.forwards._forwards import settled_curves
from elvg_jax.readers.apply import _currency_pair as currency_pair
from elvg_jax.readers.apply import _deltas as deltas
from elvg_jax.readers.apply._levels import levels_of, with_side_files
from elvg_jax.readers.apply._style import style_of
from elvg_jax.readers.audit import _prices as audit
from elvg_jax.readers.audit._deltas import delta_quotes_of, unread_curves
from elvg_jax.readers.infer import _delta_units as delta_units
from elvg_jax.readers.quotes._stages import QuoteStages

_SHORT_TENORS = 0.1  # years; within this the usual carry moves a strike by under 0.5%


class ByDelta(QuoteStages):
    def _read(self) -> Market:
        reading, contracts = self.reading, self.contracts
        self.pair = pair = currency_pair.with_named_rates(reading, self.pair)
        self.timing = timing = self._timing(is_chain=False)
        if customs := CurrencyPair.of(pair):
            self.timing = timing = currency_pair.with_tenor_dates(reading, timing, customs)
        self.style = style_of(reading, contracts, np.nan * timing.maturity)
        kinds, sizes = deltas.names_of_quotes(reading)
        reading.settle(delta_units.units_of_vols(reading, np.isin(kinds, (RR, BF)), pair))
        written = deltas.written_deltas(reading, timing.maturity, kinds, sizes)
        reading.settle(delta_units.units_of_rates(reading))
        levels = levels_of(reading, contracts, timing, is_chain=False)
        levels = currency_pair.with_zero_rates(reading, levels, timing, pair)
        levels = with_side_files(levels, reading, timing)
        if deltas.needs_points(reading, levels):
            reading.settle(delta_units.size_of_points(reading, levels, pair))
        given, source = deltas.given_by_delta(reading, written, levels, pair)
        reading.findings += unread_curves(reading)
        settled = settled_curves(levels.maturities, given, [])
        sources = [source if each == "given" else each for each in settled.forward_sources]
        settled, curves, rows = (
            settled._replace(forward_sources=sources),
            settled.curves,
            reading.alive,
        )
        call = np.where(written.kind == OPTION, written.delta > 0, np.nan)
        vols, quoted = (
            Vols(levels.maturity_index[rows], written.strike[rows], call[rows], written.mid[rows]),
            None,
        )
        self._require_known_vols(settled, vols)
        if (vols_of := reading.layout.vols_of) in ("rate", "normal"):
            vols = rate_futures.at_strikes(
                str(vols_of), vols, written.kind[rows], written.delta[rows], curves
            )
        # The vendor's strikes hold whatever its delta conventions are.
        if np.isfinite(vols.strike).any():
            cleaned = merged_vols(vols, curves)
        else:
            stated = deltas.stated_conventions(reading, written, levels, pair)
            quoted = delta_quotes_of(reading, written, levels, curves, stated, bool(pair))
            cleaned = Cleaned(quoted.quote_set(curves), curves, {})
        has_spreads = cleaned.quote_set.has_spreads
        convention = Convention(bool(self.style.american) and not has_spreads, given.schedule)
        kind: Kind = "bid and ask vols" if has_spreads else "vols"
        market = self._market(
            cleaned, kind, convention, levels._replace(given=given), settled, (written.strike, call)
        )
        reading.findings += audit.unknown_futures(reading, market)
        if customs and "assumed" in sources and cleaned.curves.maturities[-1] > _SHORT_TENORS:
            reading.note("unknown_fx_forwards", pair="".join(pair))
        # A smile has so few quotes that the loss of even one is worth reporting.
        if fault := reading.main_fault(0.0, 0):
            reading.note("deltas_left_out", fault=fault)
        return replace(market, deltas=quoted)
