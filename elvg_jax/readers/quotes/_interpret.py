"""From a table of text to a `Market`, with an account of how it was understood."""

from dataclasses import replace

import numpy as np

from elvg_jax._arrays import Floats, Ints
from elvg_jax._errors import InputError
from elvg_jax.market._book import Cleaned, terms_of
from elvg_jax.market._chain import Chain, Kind, cleaned_chain
from elvg_jax.market._convention import Convention
from elvg_jax.market._forwards import Given, Settled, settled_curves
from elvg_jax.market._market import Market, Origin, dropped_rows
from elvg_jax.market._parity import pairs_of
from elvg_jax.market._vol_table import Vols, merged_vols, mostly_in_percent
from elvg_jax.readers._curve import with_curve
from elvg_jax.readers._dividends import dividends_of
from elvg_jax.readers._table_reader import TableReader
from elvg_jax.readers.cells._numbers import parse_numbers
from elvg_jax.readers.layouts._title import title_of
from elvg_jax.readers.layouts._vocabulary import says_percent, squashed
from elvg_jax.readers.quotes._contracts import contracts_of
from elvg_jax.readers.quotes._corrections import rescaled, with_true_rates, without_vendors_forwards
from elvg_jax.readers.quotes._cross_checks import Reading, doubts_of
from elvg_jax.readers.quotes._exercise_style import (
    Style,
    dividend_notes,
    settled_by_style,
    style_notes,
    style_of,
)
from elvg_jax.readers.quotes._expiries import timing_of
from elvg_jax.readers.quotes._prices import (
    drop_untraded,
    is_placeholder,
    understood,
    written_values,
)
from elvg_jax.readers.quotes._quote_time import fresh_rows
from elvg_jax.readers.quotes._spot_and_rates import Levels, levels_of, medians_by_term
from elvg_jax.readers.quotes._strike_patterns import Shape, shape_of
from elvg_jax.readers.quotes._strikes import strikes_of, written_strikes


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
    theirs = parse_numbers([cells[row] for row in kept[near]], reader.mark, says_percent(name))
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
    return chain, given, *settled_by_style(style, maturities, given, pairs)


def interpreted(reader: TableReader, file_name: str) -> Market:
    try:
        with np.errstate(all="ignore"):  # nonsense may overflow, and then fails a check
            return _interpreted(reader, file_name)
    except InputError as error:
        if reader.alive.any() and (fault := reader.main_fault(0.5)):
            raise InputError(f"{fault}. Of the rest, {error}") from None
        raise


def _interpreted(reader: TableReader, file_name: str) -> Market:
    table, options = reader.table, reader.options
    title = title_of(table.title)
    reader.drop(table.misshapen, "has more cells than the header")
    contracts = contracts_of(reader, title)
    written = written_strikes(reader, contracts)
    has_level = bool(options.spot or title.spot or options.curve is not None)
    has_level |= reader.has("spot", "underlying_price", "forward")
    values = written_values(reader, has_level, written[0])
    is_chain = values.kind != "vols"
    timing = timing_of(reader, contracts, title, file_name, is_chain)
    levels = levels_of(reader, title.spot, *_terms(reader, timing.maturity), is_chain)
    if options.curve is not None:
        levels = levels._replace(
            given=with_curve(levels.given, options, levels.maturities, timing.start)
        )
    if options.dividends is not None:
        schedule = dividends_of(options, levels.maturities, timing.start)
        levels = levels._replace(given=levels.given._replace(schedule=schedule))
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
    if values.kind == "prices":
        drop_untraded(reader, chain)
    chain, given, style, settled = _settled(reader, chain, values.kind, levels, style)

    rows, convention = np.flatnonzero(reader.alive), Convention(style.american, given.schedule)
    own = chain.only(rows)
    if is_chain:
        cleaned = cleaned_chain(own, settled.curves, values.kind, convention)
    else:
        cleaned = merged_vols(Vols(*own[:4]), settled.curves)
    convention.drops(cleaned.curves)  # which refuses dividends that the forwards cannot pay

    reasons = reader.reasons | {int(rows[i]): reason for i, reason in cleaned.reasons.items()}
    dropped = dropped_rows(reasons, table.labels, timing.maturity, chain.strike, call)
    kept = np.searchsorted(levels.maturities, cleaned.curves.maturities).tolist()
    ends = timing.ends or [None] * len(strike)
    expiries = {levels.term[row]: ends[row] for row in rows.tolist()}
    origin = Origin(
        file_name,
        table.layout,
        tuple(reader.used.items()),
        table.label_word,
        timing.start,
        tuple(expiries[term] for term in kept),
        tuple(settled.forward_sources[term] for term in kept),
        settled.discount_source,
        underlying=contracts.underlyings[0] if len(contracts.underlyings) == 1 else "",
        exchange=contracts.exchange,
    )
    market = Market(cleaned.book, cleaned.curves, dropped, (), values.kind, convention, origin)
    ratios = _vendor_ratios(reader, rows, own, cleaned) if "prices" in values.kind else np.zeros(0)
    doubts = doubts_of(Reading(reader, contracts, timing, given, settled, market, ratios))
    if guessed := [f"{reader.used[m]!r} as the {m}" for m in table.guessed if m in reader.used]:
        reader.notes.append(f"By what they hold, it reads {', '.join(guessed)}; see --column.")
    warnings = *reader.warnings, *filter(None, [style.warning]), *doubts
    notes = [*warnings, *reader.notes, *settled.notes, *cleaned.notes, *style_notes(style, market)]
    notes += dividend_notes(market) if options.dividends is not None else []
    return replace(market, notes=tuple(notes), origin=origin._replace(warnings=warnings))
