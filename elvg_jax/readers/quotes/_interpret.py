"""From a table of text to a `Market`, with an account of how it was understood."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from elvg_jax._arrays import Floats, Ints
from elvg_jax._errors import InputError
from elvg_jax.market._book import Cleaned, Curves, Listing, terms_of
from elvg_jax.market._chain import Chain, Kind, cleaned_chain
from elvg_jax.market._convention import Convention
from elvg_jax.market._delta_quotes import OPTION
from elvg_jax.market._lone_quotes import bounds_of
from elvg_jax.market._market import Market, Origin, dropped_rows
from elvg_jax.market._vol_table import Vols, merged_vols, mostly_in_percent, rate_warnings
from elvg_jax.market.contracts._currencies import CurrencyPair
from elvg_jax.market.forwards._forwards import Given, Settled, settled_curves
from elvg_jax.market.forwards._parity import pairs_of
from elvg_jax.model.surface._model import ONLY_INTERPOLATED
from elvg_jax.readers._curve import with_curve
from elvg_jax.readers._dividends import dividends_of
from elvg_jax.readers._options import Options
from elvg_jax.readers._table_reader import TableReader
from elvg_jax.readers.cells._deltas import pair_in
from elvg_jax.readers.cells._numbers import parse_numbers, taken
from elvg_jax.readers.layouts._title import Title, title_of
from elvg_jax.readers.layouts._vocabulary import says_percent, squashed
from elvg_jax.readers.quotes import _rate_futures as rate_futures
from elvg_jax.readers.quotes._by_delta import (
    delta_quotes_of,
    given_by_delta,
    mark_percent_rates,
    written_deltas,
)
from elvg_jax.readers.quotes._contracts import Contracts, contracts_of, futures_of
from elvg_jax.readers.quotes._corrections import rescaled, with_true_rates, without_vendors_forwards
from elvg_jax.readers.quotes._cross_checks import Reading, doubts_of, overturned_by, unknown_futures
from elvg_jax.readers.quotes._currency_pair import (
    with_named_rates,
    with_tenor_dates,
    with_zero_rates,
)
from elvg_jax.readers.quotes._exercise_style import (
    Style,
    dividend_notes,
    settled_by_style,
    style_notes,
    style_of,
)
from elvg_jax.readers.quotes._prices import (
    drop_untraded,
    is_placeholder,
    understood,
    written_values,
)
from elvg_jax.readers.quotes._spot_and_rates import (
    Levels,
    levels_of,
    medians_by_term,
    require_known_carry,
)
from elvg_jax.readers.quotes._strikes import Shape, shape_of, strikes_of, written_strikes
from elvg_jax.readers.quotes.timing._expiries import Timing, timing_of
from elvg_jax.readers.quotes.timing._quote_time import fresh_rows

_SHORT_TENORS = 0.1  # years, within which the usual carry moves a strike by under 0.5%


def _terms(reader: TableReader, maturity: Floats) -> tuple[Ints, Floats]:
    term = np.zeros(len(maturity), np.intp)
    term[reader.alive], maturities = terms_of(maturity[reader.alive])
    return term, maturities


def _vendor_ratios(reader: TableReader, rows: Ints, chain: Chain, cleaned: Cleaned) -> Floats:
    """By maturity, our vols near the money over the input's own. `rows` are the chain's."""
    book, curves, name = cleaned.book, cleaned.curves, reader.table.names.get("vol", "")
    ratios = np.full(len(curves.maturities), np.nan)
    if "vol" in reader.used or not reader.has("vol") or squashed(name) == "vol":  # a volume
        return ratios
    kept = np.delete(np.arange(len(rows)), list(cleaned.reasons))
    kept = rows[kept[np.lexsort((chain.strike[kept], chain.term[kept]))]]
    deviations = np.log(book.strike / curves.forwards[book.term]) / book.vol
    near = np.flatnonzero(deviations**2 < curves.maturities[book.term] / 2)
    cells = reader.table.columns["vol"]
    theirs = parse_numbers(taken(cells, kept[near].tolist()), reader.mark, says_percent(name))
    theirs[~(theirs > 0.01) | is_placeholder(theirs)] = np.nan
    theirs /= 100 if mostly_in_percent(theirs[theirs > 0]) else 1
    return medians_by_term(book.vol[near] / theirs, book.term[near], len(ratios))


def _settled(
    reader: TableReader, chain: Chain, kind: Kind, levels: Levels, style: Style
) -> tuple[Chain, Given, Style, Settled]:
    """The curves, after correcting what the prices clearly show to be misread."""
    rows, maturities = np.flatnonzero(reader.alive), levels.maturities
    if "prices" not in kind:
        return chain, levels.given, style, settled_curves(maturities, levels.given, [])
    pairs = pairs_of(chain.only(rows), len(maturities))
    if corrected := rescaled(reader, chain, pairs, levels):
        chain, pairs = corrected, pairs_of(corrected.only(rows), len(maturities))

    def vendor_gap(given: Given) -> float:
        own, curves = chain.only(rows), settled_curves(maturities, given, []).curves
        ratios = _vendor_ratios(reader, rows, own, cleaned_chain(own, curves, kind, Convention()))
        return float(np.fmax.reduce(np.abs(np.log(ratios))))

    given = with_true_rates(reader, levels, pairs, vendor_gap)
    if not style.american:
        given = without_vendors_forwards(reader, levels._replace(given=given), pairs)
    style, given, settled = settled_by_style(style, maturities, given, pairs, kind != "prices")
    return chain, given, style, settled


def _read_once(reader: TableReader, file_name: str) -> tuple[Market, str]:
    """Also the guess that the result shows to be doubtful, if any."""
    try:
        with np.errstate(all="ignore"):  # nonsense may overflow, and then fails a check
            title = title_of(reader.table.title)
            reader.drop(reader.table.misshapen, "has more cells than the header")
            contracts = contracts_of(reader, title, file_name)
            if reader.table.is_by_delta:
                return _by_delta(reader, contracts, title, file_name), ""
            return _by_strike(reader, contracts, title, file_name)
    except InputError as error:
        if reader.alive.any() and (fault := reader.main_fault(0.5)):
            raise InputError(f"{fault}. Of the rest, {error}") from None
        raise


def interpreted(reader: TableReader, file_name: str) -> Market:
    """Where the quotes overturn a guess, they are read again, and the sounder reading stands."""
    again = TableReader(reader.table, reader.options)
    again.notes += reader.notes
    market, again.overturned = _read_once(reader, file_name)
    if again.overturned:
        with suppress(InputError):
            other = _read_once(again, file_name)[0]
            return other if len(other.warnings) < max(len(market.warnings), 1) else market
    return market


def _levels(
    reader: TableReader, contracts: Contracts, title: Title, timing: Timing, is_chain: bool
) -> Levels:
    term, maturities = _terms(reader, timing.maturity)
    last_row = int(np.argmax(np.where(reader.alive, timing.maturity, -np.inf)))
    futures = futures_of(reader, contracts, term, timing.ends[last_row] if timing.ends else None)
    levels = levels_of(reader, title.spot, term, maturities, is_chain, futures)
    if contracts.spec and contracts.spec.margined and reader.options.rate is None:
        reader.used.pop("rate", None)
        given = levels.given._replace(rate=np.nan * maturities, is_margined=True)
        return levels._replace(given=given)
    return levels


def _with_side_files(levels: Levels, options: Options, timing: Timing) -> Levels:
    given, maturities = levels.given, levels.maturities
    if options.curve is not None:
        given = with_curve(given, options, maturities, timing.start)
    if options.dividends is not None:
        given = given._replace(schedule=dividends_of(options, maturities, timing.start))
    return levels._replace(given=given)


def _pair(reader: TableReader, contracts: Contracts, file_name: str) -> tuple[str, ...]:
    title = map(" ".join, reader.table.title)
    return pair_in(" ".join([*contracts.underlyings, *title, file_name]))


def _origin(
    reader: TableReader,
    file_name: str,
    contracts: Contracts,
    timing: Timing,
    levels: Levels,
    settled: Settled,
    curves: Curves,
) -> Origin:
    """`curves` lacks the maturities that lost all their quotes."""
    kept = np.searchsorted(levels.maturities, curves.maturities).tolist()
    ends = timing.ends or [None] * len(reader.alive)
    last_rows = np.zeros(len(levels.maturities), int)
    last_rows[levels.term[reader.alive]] = np.flatnonzero(reader.alive)
    return Origin(
        file_name,
        reader.table.layout,
        tuple(reader.used.items()),
        reader.table.label_word,
        timing.start,
        tuple(ends[row] for row in last_rows[kept].tolist()),
        tuple(settled.forward_sources[term] for term in kept),
        settled.discount_source,
        underlying=contracts.underlyings[0] if len(contracts.underlyings) == 1 else "",
        exchange=contracts.exchange,
        roots=tuple(sorted({contracts.roots[row] for row in last_rows[kept].tolist()} - {""})),
        pair=_pair(reader, contracts, file_name),
        spec=contracts.spec,
    )


def _with_notes(
    market: Market, reader: TableReader, style: Style, doubts: list[str], others: list[str]
) -> Market:
    table = reader.table
    if guessed := [f"{reader.used[m]!r} as the {m}" for m in table.guessed if m in reader.used]:
        reader.notes.append(f"By what they hold, it reads {', '.join(guessed)}; see --column.")
    if reader.options.vols_of in ("rate", "normal") and "vols" in market.kind:
        reader.notes.append("The rate's vols are converted to those of the future's price.")
    if (reader.options.conventions or reader.options.pip) and market.deltas is None:
        reader.notes.append("The quotes have strikes, so the conventions of deltas are not used.")
    warnings = *reader.warnings, *filter(None, [style.warning]), *doubts
    notes = [*warnings, *reader.notes, *others, *style_notes(style, market)]
    notes += [ONLY_INTERPOLATED] * bool(market.curves.rolls.any())
    if reader.options.dividends is not None or market.origin.has_implied_dividends:
        notes += dividend_notes(market)
    return replace(market, notes=tuple(notes), origin=market.origin._replace(warnings=warnings))


def _by_delta(reader: TableReader, contracts: Contracts, title: Title, file_name: str) -> Market:
    table = reader.table
    pair = with_named_rates(reader, _pair(reader, contracts, file_name))
    timing = timing_of(reader, contracts, title, file_name, is_chain=False)
    if customs := CurrencyPair.of(pair):
        timing = with_tenor_dates(reader, timing, customs)
    style = style_of(reader, contracts)
    own = written_deltas(reader, timing.maturity, pair)
    mark_percent_rates(reader)
    levels = _levels(reader, contracts, title, timing, is_chain=False)
    levels = _with_side_files(with_zero_rates(reader, levels, timing, pair), reader.options, timing)
    given, source = given_by_delta(reader, own, levels, pair)
    settled = settled_curves(levels.maturities, given, [])
    sources = [source if own == "given" else own for own in settled.forward_sources]
    settled, rows = settled._replace(forward_sources=sources), np.flatnonzero(reader.alive)
    call = np.where(own.kind == OPTION, own.delta > 0, np.nan)
    vols = Vols(levels.term[rows], own.strike[rows], call[rows], own.mid[rows])
    rate_futures.require_known_vols(reader, contracts.spec, settled.curves, vols)
    if reader.options.vols_of in ("rate", "normal"):
        vols = rate_futures.at_strikes(
            reader, vols, own.kind[rows], own.delta[rows], settled.curves
        )
        deltas, cleaned = None, merged_vols(vols, settled.curves)
    elif reader.has("strike"):  # which are the vendor's own, whatever its conventions
        deltas, cleaned = None, merged_vols(vols, settled.curves)
    else:
        deltas = delta_quotes_of(reader, own, levels, settled.curves, pair)
        cleaned = Cleaned(deltas.book(settled.curves), settled.curves, {}, ())
    book, curves = cleaned.book, cleaned.curves
    convention = Convention(style.american and not book.has_spreads, given.schedule)
    convention.shares(curves)

    reasons = reader.reasons | {int(rows[i]): reason for i, reason in cleaned.reasons.items()}
    dropped = dropped_rows(reasons, table.labels, timing.maturity, own.strike, call)
    origin = _origin(reader, file_name, contracts, timing, levels, settled, curves)
    origin = origin._replace(pair=pair)
    kind: Kind = "bid and ask vols" if book.has_spreads else "vols"
    market = Market(book, curves, dropped, (), kind, convention, origin, deltas)
    doubts = [*rate_warnings("rate", given.rate), *rate_warnings("dividend", given.dividend)]
    doubts += filter(None, [unknown_futures(market, bool(reader.options.futures))])
    if customs and "assumed" in sources and curves.maturities[-1] > _SHORT_TENORS:
        doubts.append(
            f"Nothing gives the forwards of {''.join(pair)}, which place its strikes: add forward "
            "points, or give both --rate and the foreign rate as --dividend."
        )
    # There are so few that each shapes its smile.
    doubts += [f"{fault}." for fault in [reader.main_fault(0.0, 0)] if fault]
    style = style._replace(american=convention.american)
    return _with_notes(market, reader, style, doubts, [*settled.notes, *cleaned.notes])


def _by_strike(
    reader: TableReader, contracts: Contracts, title: Title, file_name: str
) -> tuple[Market, str]:
    table, options = reader.table, reader.options
    written = written_strikes(reader, contracts)
    has_level = bool(options.spot or title.spot or options.curve is not None)
    has_level |= reader.has("spot", "underlying_price", "forward")
    values = written_values(reader, has_level, written[0])
    is_chain = values.kind != "vols"
    timing = timing_of(reader, contracts, title, file_name, is_chain)
    levels = _with_side_files(_levels(reader, contracts, title, timing, is_chain), options, timing)
    style = style_of(reader, contracts)

    def shape(strike: Floats) -> Shape:
        mid = np.where(reader.alive, values.mid, np.nan)
        return shape_of(timing.maturity, strike, contracts.call, mid)

    seen, alive = shape(written[0]), reader.alive.sum()
    strike = strikes_of(reader, contracts, written, levels, seen)
    if reader.alive.sum() < alive or not np.array_equal(strike, written[0], equal_nan=True):
        seen = shape(strike)
    values, call, levels = understood(reader, values, strike, contracts, levels, seen)
    fresh = fresh_rows(reader, timing.start, timing.day_first)
    chain = Chain(levels.term, strike, call, values.bid, values.ask, fresh)
    is_listed = reader.alive.copy()
    if values.kind == "prices":
        drop_untraded(reader, chain)
    chain, given, style, settled = _settled(reader, chain, values.kind, levels, style)

    rows, convention = np.flatnonzero(reader.alive), Convention(style.american, given.schedule)
    own = chain.only(rows)
    if "vols" in values.kind:
        own = rate_futures.with_price_vols(reader, contracts.spec, own, settled.curves)
    if is_chain:
        cleaned = cleaned_chain(own, settled.curves, values.kind, convention)
    else:
        cleaned = merged_vols(Vols(*own[:4]), settled.curves)
    if "prices" in values.kind:
        require_known_carry(reader, contracts.spec, settled)
    convention.shares(cleaned.curves)  # which refuses dividends that the forwards cannot pay

    reasons = reader.reasons | {int(rows[i]): reason for i, reason in cleaned.reasons.items()}
    dropped = dropped_rows(reasons, table.labels, timing.maturity, chain.strike, call)
    origin = _origin(reader, file_name, contracts, timing, levels, settled, cleaned.curves)
    is_implied = options.dividends is None and len(given.schedule.time) > 0
    origin = origin._replace(has_implied_dividends=is_implied)
    market = Market(cleaned.book, cleaned.curves, dropped, (), values.kind, convention, origin)
    rows_listed = rows if "vols" in values.kind else np.flatnonzero(is_listed)
    listed = own if "vols" in values.kind else chain.only(rows_listed)
    symbols = reader.table.columns.get("symbol", ())
    listing = Listing(
        [symbols[row] for row in rows_listed.tolist()] if len(symbols) else (),
        settled.curves.maturities[listed.term],
        *listed[1:5],
    )
    market = replace(market, bounds=bounds_of(cleaned.lone, *cleaned[:2]), listing=listing)
    ratios = _vendor_ratios(reader, rows, own, cleaned) if "prices" in values.kind else np.zeros(0)
    reading = Reading(reader, contracts, timing, given, settled, market, ratios)
    notes = [*settled.notes, *cleaned.notes]
    return _with_notes(market, reader, style, doubts_of(reading), notes), overturned_by(reading)
