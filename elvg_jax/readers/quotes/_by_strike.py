"""Build a `Market` from a table of options by strike."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax.market._chain import cleaned_chain
from elvg_jax.market._convention import Convention
from elvg_jax.market._findings import evident
from elvg_jax.market._lone_quotes import bounds_of
from elvg_jax.market._market import Market
from elvg_jax.market._quote_set import Listing
from elvg_jax.market._vol_table import Vols, merged_vols
from elvg_jax.market.contracts import _rate_futures as rate_futures
from elvg_jax.market.forwards._forwards import Given, Settled, settled_curves
from elvg_jax.market.forwards._parity import Pairs, pairs_of
from elvg_jax.market.forwards._style import settled_by_style
from elvg_jax.readers.apply._chain import chain_of, sound_rows, written_strikes
from elvg_jax.readers.apply._levels import (
    Levels,
    levels_of,
    maturity_indices_of_rows,
    with_side_files,
)
from elvg_jax.readers.apply._stamps import fresh_rows
from elvg_jax.readers.apply._style import STYLE_NAMES, Style, style_of
from elvg_jax.readers.audit import _prices as audit
from elvg_jax.readers.infer import _by_parity as by_parity
from elvg_jax.readers.infer import _units as units
from elvg_jax.readers.infer._price_shape import untraded_are_out_of_line
from elvg_jax.readers.quotes._stages import QuoteStages

# These checks run in order, since each relies on the corrections of those before it.
_CHECKS = units.type_words, units.unit_of_strikes, units.kind_of_quotes, units.unit_of_vols


class ByStrike(QuoteStages):
    def _read(self) -> Market:
        reading, contracts = self.reading, self.contracts
        written = written_strikes(reading, contracts.symbols)
        reading.settle(units.source_of_quotes(reading, contracts, written[0]))
        is_chain = reading.layout.quotes != "vol"
        self.timing = timing = self._timing(is_chain)
        reading.settle(by_parity.large_rates(reading, maturity_indices_of_rows(reading, timing)[0]))
        draft = (drafted := partial(self._draft, written, is_chain))()
        for check in _CHECKS:
            draft = drafted() if reading.settle(check(draft)) else draft
        if (is_priced := "prices" in draft.kind) and reading.settle(units.types_by_shape(draft)):
            draft = drafted()
        self.style = style_of(reading, contracts, draft.chain.call)
        chain = sound_rows(reading, draft.chain, draft.kind)
        is_listed = reading.alive.copy()
        given, maturities, _ = draft.levels
        if is_priced:
            draft, pairs = self._by_parity(draft, drafted)
            given, settled = self._styled(draft.levels, pairs, draft.kind != "prices")
            chain, maturities = draft.chain, draft.levels.maturities
        else:
            settled = settled_curves(maturities, given, [])
        usable, vols_of = chain.only(reading.alive), reading.layout.vols_of
        if not is_priced:
            self._require_known_vols(settled, Vols(*usable[:3], usable.ask))
            if vols_of in ("rate", "normal"):
                usable = rate_futures.with_price_vols(vols_of, usable, settled.curves)
        convention = Convention(bool(self.style.american), given.schedule)
        if draft.kind == "vols":
            cleaned = merged_vols(Vols(*usable[:4]), settled.curves)
        else:
            cleaned = cleaned_chain(usable, settled.curves, draft.kind, convention)
        if is_priced:
            audit.require_known_carry(reading, contracts, settled)
        market = self._market(
            cleaned, draft.kind, convention, draft.levels._replace(given=given), settled, chain[1:3]
        )

        listed = chain.only(is_listed) if is_priced else usable
        symbols = [*compress(reading.texts("symbol"), is_listed)] if reading.has("symbol") else []
        listing = Listing(symbols, maturities[listed.maturity_index], *listed[1:5])
        market = replace(market, bounds=bounds_of(cleaned.lone, *cleaned[:2]), listing=listing)
        ratios = audit.vendor_ratios(reading, usable, cleaned) if is_priced else np.zeros(0)
        audited = audit.Audited(reading, contracts, timing, given, settled, market, ratios)
        reading.findings += audit.doubts_of(audited)
        self.second_guess = by_parity.second_guess(audited)
        if reading.layout.conventions or reading.layout.pip:
            reading.note("deltas_unused")
        return market

    def _draft(self, written: tuple[Floats, str], is_chain: bool) -> units.Draft:
        reading, contracts, timing = self.reading, self.contracts, self.timing
        levels = with_side_files(levels_of(reading, contracts, timing, is_chain), reading, timing)
        chain, kind = chain_of(reading, contracts.symbols, written, levels)
        return units.Draft(reading, contracts, levels, chain, kind, written[1])

    def _by_parity(
        self, draft: units.Draft, drafted: Callable[[], units.Draft]
    ) -> tuple[units.Draft, list[Pairs]]:
        """Correct what put-call parity shows to be misread.

        Returns the corrected draft and its pairs of calls and puts, by maturity.
        """
        reading, traded = self.reading, self.reading.figures("volume") > 0
        may_be_untraded = draft.kind == "prices" and reading.has("volume")
        if may_be_untraded and untraded_are_out_of_line(
            draft.chain.only(reading.alive), traded[reading.alive]
        ):
            reading.use("volume")
            reading.drop(~traded, "has not traded, and such prices are out of line", chosen=True)
            reading.note("only_traded")
        fresh = fresh_rows(reading, self.timing.start)

        def paired(candidate: units.Draft) -> tuple[units.Draft, list[Pairs]]:
            chain = candidate.chain._replace(fresh=fresh).only(reading.alive)
            return candidate, pairs_of(chain, len(candidate.levels.maturities))

        state, checks = paired(draft), [by_parity.scale_of_prices, by_parity.small_rates]
        if not self.style.american:
            checks.append(by_parity.vendors_forwards)
        for check in checks:
            state = paired(drafted()) if reading.settle(check(*state)) else state
        return state

    def _styled(
        self, levels: Levels, pairs: list[Pairs], has_spreads: bool
    ) -> tuple[Given, Settled]:
        """Return the market inputs, and the curves that follow under the exercise style.

        The style is switched if the prices show the other one and nothing states the present one.
        """
        reading, (american, source, is_stated) = self.reading, self.style
        current, *other = settled_by_style(
            american, levels.maturities, levels.given, pairs, has_spreads
        )
        name, shown = STYLE_NAMES[american], STYLE_NAMES[not american]
        if other and is_stated:
            remedy = f"--{shown.lower()}" + (
                " and --column style=" if "style" in reading.used else ""
            )
            reading.note("style_contradicted", shown=shown, name=name, source=source, remedy=remedy)
        elif other:
            self.style = Style(
                not american, f"as their prices show (--{name.lower()} says otherwise)"
            )
            reading.settle([evident(american=not american)])
            return other[0]
        elif american is None and not reading.layout.is_pinned:
            reading.settle([evident(american=False)])
        return current
