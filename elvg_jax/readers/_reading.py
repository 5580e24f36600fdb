"""From a table of text to `Quotes`, with an account of how it was understood."""

from dataclasses import replace

import numpy as np

from elvg_jax._arrays import Floats, Ints
from elvg_jax.market._american_parity import settled_american_curves
from elvg_jax.market._book import Cleaned, terms_of
from elvg_jax.market._chain import Chain, cleaned_chain
from elvg_jax.market._convention import Convention
from elvg_jax.market._forwards import Settled, settled_curves
from elvg_jax.market._merging import Vols, merged_vols
from elvg_jax.market._origin import Origin
from elvg_jax.market._parity import pairs_of
from elvg_jax.market._quotes import Quotes, dropped_rows
from elvg_jax.readers._contracts import contracts_of
from elvg_jax.readers._curve import with_curve
from elvg_jax.readers._dividends import dividends_of
from elvg_jax.readers._ledger import Ledger
from elvg_jax.readers._levels import Levels, levels_of
from elvg_jax.readers._maturities import timing_of
from elvg_jax.readers._shapes import Shape, shape_of
from elvg_jax.readers._strikes import strikes_of, written_strikes
from elvg_jax.readers._style import dividend_notes, style_notes, style_of
from elvg_jax.readers._title import title_of
from elvg_jax.readers._values import Values, understood, written_values


def _terms(ledger: Ledger, maturity: Floats) -> tuple[Ints, Floats]:
    term = np.zeros(len(maturity), np.intp)
    term[ledger.alive], maturities = terms_of(maturity[ledger.alive])
    return term, maturities


def _cleaned(
    rows: Ints, values: Values, strike: Floats, call: Floats, levels: Levels, convention: Convention
) -> tuple[Cleaned, Settled]:
    chain = Chain(levels.term, strike, call, values.bid, values.ask).only(rows)
    pairs = pairs_of(chain, len(levels.maturities)) if "prices" in values.kind else []
    settle = settled_american_curves if convention.american else settled_curves
    settled = settle(levels.maturities, levels.given, pairs)
    if values.kind == "vols":
        return merged_vols(Vols(*chain[:4]), settled.curves), settled
    return cleaned_chain(chain, settled.curves, values.kind, convention), settled


def quotes_of(ledger: Ledger, file_name: str) -> Quotes:
    table, options = ledger.table, ledger.options
    title = title_of(table.title)
    ledger.drop(table.misshapen, "has more cells than the header")
    has_level = bool(options.spot or title.spot or options.curve is not None)
    values = written_values(ledger, has_level or ledger.has("spot", "underlying_price", "forward"))
    is_chain = values.kind != "vols"
    contracts = contracts_of(ledger)
    written = written_strikes(ledger, contracts)
    timing = timing_of(ledger, contracts, title, file_name, is_chain)
    levels = levels_of(ledger, title.spot, *_terms(ledger, timing.maturity), is_chain)
    if options.curve is not None:
        levels = levels._replace(
            given=with_curve(levels.given, options, levels.maturities, timing.start)
        )
    if options.dividends is not None:
        schedule = dividends_of(options, levels.maturities, timing.start)
        levels = levels._replace(given=levels.given._replace(schedule=schedule))
    style = style_of(ledger, contracts)
    convention = Convention(style.american, levels.given.schedule)

    def shape(strike: Floats) -> Shape:
        mid = np.where(ledger.alive, values.mid, np.nan)
        return shape_of(timing.maturity, strike, contracts.call, mid)

    seen, alive = shape(written[0]), ledger.alive.sum()
    strike = strikes_of(ledger, contracts, written, levels, seen)
    if ledger.alive.sum() < alive or not np.array_equal(strike, written[0], equal_nan=True):
        seen = shape(strike)
    values, call, levels = understood(ledger, values, strike, contracts, levels, seen)
    rows = np.flatnonzero(ledger.alive)
    cleaned, settled = _cleaned(rows, values, strike, call, levels, convention)
    convention.drops(cleaned.curves)  # which refuses dividends that the forwards cannot pay

    reasons = ledger.reasons | {int(rows[i]): reason for i, reason in cleaned.reasons.items()}
    dropped = dropped_rows(reasons, table.labels, timing.maturity, strike, call)
    quotes = Quotes(cleaned.book, cleaned.curves, dropped, (), values.kind, convention)
    warnings = *filter(None, [style.warning]), *ledger.warnings
    notes = [*warnings, *ledger.notes, *settled.notes, *cleaned.notes]
    notes += style_notes(style, quotes) + (
        dividend_notes(quotes) if options.dividends is not None else []
    )
    kept = np.searchsorted(levels.maturities, cleaned.curves.maturities).tolist()
    ends = timing.ends or [None] * len(strike)
    expiries = {levels.term[row]: ends[row] for row in rows.tolist()}
    origin = Origin(
        file_name,
        table.layout,
        tuple(ledger.used.items()),
        table.label_word,
        timing.start,
        tuple(expiries[term] for term in kept),
        tuple(settled.forward_sources[term] for term in kept),
        settled.discount_source,
        warnings,
    )
    return replace(quotes, _notes=tuple(notes), _origin=origin)
