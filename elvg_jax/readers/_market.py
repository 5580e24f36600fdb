"""From a table of quotes to a `Market`: infer each part of its layout, apply it, and audit."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._errors import InputError
from elvg_jax.market._book import Cleaned, Listing
from elvg_jax.market._chain import Kind, cleaned_chain
from elvg_jax.market._convention import Convention
from elvg_jax.market._delta_quotes import BF, OPTION, RR
from elvg_jax.market._findings import Finding, evident
from elvg_jax.market._lone_quotes import bounds_of
from elvg_jax.market._market import Market, Origin, dropped_rows
from elvg_jax.market._price_shape import untraded_are_out_of_line
from elvg_jax.market._vol_table import Vols, merged_vols, rate_warnings
from elvg_jax.market.contracts import _rate_futures as rate_futures
from elvg_jax.market.contracts._currencies import CurrencyPair
from elvg_jax.market.forwards._forwards import Given, Settled, settled_curves
from elvg_jax.market.forwards._parity import Pairs, pairs_of
from elvg_jax.market.forwards._style import settled_by_style
from elvg_jax.model.surface._model import ONLY_INTERPOLATED
from elvg_jax.readers._reading import Reading
from elvg_jax.readers._vocabulary import LEVELS, RATES, STRIKES, VALUES
from elvg_jax.readers.apply import _currency_pair as currency_pair
from elvg_jax.readers.apply import _deltas as deltas
from elvg_jax.readers.apply._chain import chain_of, sound_rows, written_strikes
from elvg_jax.readers.apply._contracts import contracts_of
from elvg_jax.readers.apply._expiries import Timing, timing_of
from elvg_jax.readers.apply._levels import Levels, levels_of, terms_of_rows, with_side_files
from elvg_jax.readers.apply._stamps import fresh_rows
from elvg_jax.readers.apply._style import STYLE_NAMES, Style, style_notes, style_of
from elvg_jax.readers.audit import _prices as audit
from elvg_jax.readers.audit._deltas import delta_quotes_of, unread_curves
from elvg_jax.readers.audit._units import audited_layout
from elvg_jax.readers.cells._deltas import pair_in
from elvg_jax.readers.infer import _by_parity as by_parity
from elvg_jax.readers.infer import _delta_units as delta_units
from elvg_jax.readers.infer import _units as units
from elvg_jax.readers.infer._clock import TimesDisagreeError, kind_of_stamps, source_of_time
from elvg_jax.readers.infer._notation import decimal_marks

_NUMERIC = (*STRIKES, *sorted(VALUES), *LEVELS, *RATES, "maturity", "days")
_SHORT_TENORS = 0.1  # years, within which the usual carry moves a strike by under 0.5%
_OF_MATURITIES = {"vendors_vols", "rate_contradicted", "forward_contradicted"}


class _Stages:
    """One pass over a table. It leaves its market, and any other layout that is worth a try."""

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
                market = self._by_delta() if reading.has("delta") else self._by_strike()
                self.market = self._with_findings(market)
        except InputError as error:
            if reading.alive.any() and (fault := reading.main_fault(0.5)):
                raise InputError(f"{fault}. Of the rest, {error}") from None
            raise

    def _timing(self, is_chain: bool) -> Timing:
        reading, contracts = self.reading, self.contracts
        reading.settle(kind_of_stamps(reading, contracts))
        reading.settle(source_of_time(reading, contracts, self.file_name))
        return timing_of(reading, contracts, self.file_name, is_chain)

    def _draft(self, written: tuple[Floats, str], is_chain: bool) -> units.Draft:
        reading, contracts, timing = self.reading, self.contracts, self.timing
        levels = with_side_files(levels_of(reading, contracts, timing, is_chain), reading, timing)
        chain, kind = chain_of(reading, contracts.symbols, written, levels)
        return units.Draft(reading, contracts, levels, chain, kind, written[1])

    def _styled(
        self, levels: Levels, pairs: list[Pairs], has_spreads: bool
    ) -> tuple[Given, Settled]:
        """Under the other style, if the prices show it and nothing states this one."""
        reading, (american, source, is_stated) = self.reading, self.style
        own, *other = settled_by_style(
            american, levels.maturities, levels.given, pairs, has_spreads
        )
        name, shown = STYLE_NAMES[american], STYLE_NAMES[not american]
        if other and is_stated:
            remedy = f"--{shown.lower()}" + " and --column style=" * ("style" in reading.used)
            reading.note("style_contradicted", shown=shown, name=name, source=source, remedy=remedy)
        elif other:
            self.style = Style(
                not american, f"as their prices show (--{name.lower()} says otherwise)"
            )
            reading.settle([evident(american=not american)])
            return other[0]
        elif american is None and not reading.layout.is_pinned:
            reading.settle([evident(american=False)])
        return own

    def _by_strike(self) -> Market:
        reading, contracts = self.reading, self.contracts
        written = written_strikes(reading, contracts.symbols)
        reading.settle(units.source_of_quotes(reading, contracts, written[0]))
        is_chain = reading.layout.quotes != "vol"
        self.timing = timing = self._timing(is_chain)
        reading.settle(by_parity.large_rates(reading, terms_of_rows(reading, timing)[0]))
        draft = (drafted := partial(self._draft, written, is_chain))()
        for check in (
            units.type_words,
            units.unit_of_strikes,
            units.kind_of_quotes,
            units.unit_of_vols,
        ):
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
        own, vols_of = chain.only(reading.alive), reading.layout.vols_of
        if not is_priced:
            self._require_known_vols(settled, Vols(*own[:3], own.ask))
            if vols_of in ("rate", "normal"):
                own = rate_futures.with_price_vols(vols_of, own, settled.curves)
        convention = Convention(bool(self.style.american), given.schedule)
        if draft.kind == "vols":
            cleaned = merged_vols(Vols(*own[:4]), settled.curves)
        else:
            cleaned = cleaned_chain(own, settled.curves, draft.kind, convention)
        if is_priced:
            audit.require_known_carry(reading, contracts, settled)
        market = self._market(
            cleaned, draft.kind, convention, draft.levels._replace(given=given), settled, chain[1:3]
        )

        listed = chain.only(is_listed) if is_priced else own
        symbols = [*compress(reading.texts("symbol"), is_listed)] * (
            "symbol" in reading.table.columns
        )
        listing = Listing(symbols, maturities[listed.term], *listed[1:5])
        market = replace(market, bounds=bounds_of(cleaned.lone, *cleaned[:2]), listing=listing)
        ratios = audit.vendor_ratios(reading, own, cleaned) if is_priced else np.zeros(0)
        audited = audit.Audited(reading, contracts, timing, given, settled, market, ratios)
        reading.findings += audit.doubts_of(audited)
        self.second_guess = by_parity.second_guess(audited)
        if reading.layout.conventions or reading.layout.pip:
            reading.note("deltas_unused")
        return market

    def _by_parity(
        self, draft: units.Draft, drafted: Callable[[], units.Draft]
    ) -> tuple[units.Draft, list[Pairs]]:
        """Also the pairs of calls and puts, after all that they show to be misread is mended."""
        reading, traded = self.reading, self.reading.figures("volume") > 0
        may_be_untraded = draft.kind == "prices" and reading.has("volume")
        if may_be_untraded and untraded_are_out_of_line(
            draft.chain.only(reading.alive), traded[reading.alive]
        ):
            reading.use("volume")
            reading.drop(~traded, "has not traded, and such prices are out of line", chosen=True)
            reading.note("only_traded")
        fresh = fresh_rows(reading, self.timing.start)

        def paired(own: units.Draft) -> tuple[units.Draft, list[Pairs]]:
            chain = own.chain._replace(fresh=fresh).only(reading.alive)
            return own, pairs_of(chain, len(own.levels.maturities))

        state, checks = paired(draft), [by_parity.scale_of_prices, by_parity.small_rates]
        for check in checks + [by_parity.vendors_forwards] * (not self.style.american):
            state = paired(drafted()) if reading.settle(check(*state)) else state
        return state

    def _require_known_vols(self, settled: Settled, vols: Vols) -> None:
        if self.reading.layout.vols_of is None:
            names_future = "fut" in self.reading.used.get("forward", "").lower()
            rate_futures.require_known_vols(self.contracts.spec, settled.curves, vols, names_future)
        elif self.reading.layout.vols_of != "price":
            self.reading.note("vols_of_rate")

    def _by_delta(self) -> Market:
        reading, contracts = self.reading, self.contracts
        self.pair = pair = currency_pair.with_named_rates(reading, self.pair)
        self.timing = timing = self._timing(is_chain=False)
        if customs := CurrencyPair.of(pair):
            self.timing = timing = currency_pair.with_tenor_dates(reading, timing, customs)
        self.style = style_of(reading, contracts, np.nan * timing.maturity)
        kinds, sizes = deltas.names_of_quotes(reading)
        reading.settle(delta_units.units_of_vols(reading, np.isin(kinds, (RR, BF)), pair))
        own = deltas.written_deltas(reading, timing.maturity, kinds, sizes)
        reading.settle(delta_units.units_of_rates(reading))
        levels = levels_of(reading, contracts, timing, is_chain=False)
        levels = currency_pair.with_zero_rates(reading, levels, timing, pair)
        levels = with_side_files(levels, reading, timing)
        if deltas.needs_points(reading, levels):
            reading.settle(delta_units.size_of_points(reading, levels, pair))
        given, source = deltas.given_by_delta(reading, own, levels, pair)
        reading.findings += unread_curves(reading)
        settled = settled_curves(levels.maturities, given, [])
        sources = [source if each == "given" else each for each in settled.forward_sources]
        settled, curves, rows = (
            settled._replace(forward_sources=sources),
            settled.curves,
            reading.alive,
        )
        call = np.where(own.kind == OPTION, own.delta > 0, np.nan)
        vols, quoted = Vols(levels.term[rows], own.strike[rows], call[rows], own.mid[rows]), None
        self._require_known_vols(settled, vols)
        if (vols_of := reading.layout.vols_of) in ("rate", "normal"):
            vols = rate_futures.at_strikes(
                str(vols_of), vols, own.kind[rows], own.delta[rows], curves
            )
        if np.isfinite(vols.strike).any():  # which are the vendor's own, whatever its conventions
            cleaned = merged_vols(vols, curves)
        else:
            stated = deltas.stated_conventions(reading, own, levels, pair)
            quoted = delta_quotes_of(reading, own, levels, curves, stated, bool(pair))
            cleaned = Cleaned(quoted.book(curves), curves, {})
        has_spreads = cleaned.book.has_spreads
        convention = Convention(bool(self.style.american) and not has_spreads, given.schedule)
        kind: Kind = "bid and ask vols" if has_spreads else "vols"
        market = self._market(
            cleaned, kind, convention, levels._replace(given=given), settled, (own.strike, call)
        )
        reading.findings += audit.unknown_futures(reading, market)
        if customs and "assumed" in sources and cleaned.curves.maturities[-1] > _SHORT_TENORS:
            reading.note("unknown_fx_forwards", pair="".join(pair))
        if fault := reading.main_fault(0.0, 0):  # There are so few that each shapes its smile.
            reading.note("deltas_left_out", fault=fault)
        return replace(market, deltas=quoted)

    def _market(
        self,
        cleaned: Cleaned,
        kind: Kind,
        convention: Convention,
        levels: Levels,
        settled: Settled,
        options: tuple[Any, ...],
    ) -> Market:
        """`options` has each row's strike and type."""
        reading, contracts, timing, given = self.reading, self.contracts, self.timing, levels.given
        convention.shares(cleaned.curves)  # which refuses dividends that the forwards cannot pay
        rows, years = np.flatnonzero(reading.alive), cleaned.curves.maturities
        reasons = reading.reasons | {int(rows[at]): why for at, why in cleaned.reasons.items()}
        dropped = dropped_rows(reasons, reading.table.labels.tolist(), timing.maturity, *options)
        # A row of each maturity that still has quotes.
        kept = np.searchsorted(settled.curves.maturities, years).tolist()
        last_rows = np.zeros(len(settled.curves.maturities), int)
        last_rows[levels.term[rows]] = rows
        nearest = last_rows[kept].tolist()
        origin = Origin(
            self.file_name,
            reading.table.shape,
            tuple(reading.used.items()),
            reading.table.label_word,
            timing.start,
            tuple(timing.ends[row] if timing.ends else None for row in nearest),
            tuple(settled.forward_sources[term] for term in kept),
            settled.discount_source,
            underlying=contracts.underlyings[0] if len(contracts.underlyings) == 1 else "",
            exchange=contracts.exchange,
            roots=tuple(sorted({contracts.roots[row] for row in nearest} - {""})),
            pair=self.pair,
            spec=contracts.spec,
            has_implied_dividends=reading.options.dividends is None
            and len(given.schedule.time) > 0,
        )
        reading.findings += [*settled.findings, *cleaned.findings]
        reading.findings += rate_warnings("rate", given.rate) + rate_warnings(
            "dividend", given.dividend
        )
        return Market(cleaned.book, cleaned.curves, dropped, (), kind, convention, origin)

    def _with_findings(self, market: Market) -> Market:
        reading = self.reading
        reading.findings += style_notes(
            self.style.source, market, reading.options.dividends is not None
        )
        if market.curves.rolls.any():
            reading.note("between_futures", text=ONLY_INTERPOLATED)
        # A part that is read again under a mended layout finds some things twice.
        market = replace(
            market, findings=tuple({own.text: own for own in reading.findings}.values())
        )
        return replace(
            market, origin=market.origin._replace(layout=audited_layout(reading, market))
        )


def market_in(reading: Reading, file_name: str) -> Market:
    """Where the prices speak for another layout, the table is read under that one too."""

    def under(other: Finding, trusted: bool = False) -> Market:
        again = reading.of_rows(slice(None))
        layout = (
            again.layout.trusting(**other.mend) if trusted else replace(again.layout, **other.mend)
        )
        again.options, again.findings = (
            again.options._replace(layout=layout),
            again.findings + [other] * trusted,
        )
        return _Stages(again, file_name).market

    try:
        first = _Stages(reading.of_rows(slice(None)), file_name)
    except TimesDisagreeError as error:
        with suppress(InputError):
            markets = [
                under(own, trusted=True) for own in error.choices * (not reading.layout.is_pinned)
            ]
            sound = [own for own in markets if not _OF_MATURITIES & {f.code for f in own.findings}]
            if len(sound) == 1:
                return sound[0]
        raise
    try:
        second = under(first.second_guess) if first.second_guess else first.market
    except InputError:
        return first.market
    if first.second_guess and len(second.warnings) < max(len(first.market.warnings), 1):
        reading.layout.mended(first.second_guess)  # which a pinned one refuses
        return second
    return first.market
