"""Whether the options are American or European, and the sentence that says so."""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._errors import InputError
from elvg_jax._text import counted
from elvg_jax.market._book import Curves
from elvg_jax.market._market import Market
from elvg_jax.market.forwards._american_parity import (
    american_misfit,
    sampled,
    settled_american_curves,
)
from elvg_jax.market.forwards._forwards import Given, Settled, settled_curves
from elvg_jax.market.forwards._implied_dividends import with_implied_dividends
from elvg_jax.market.forwards._parity import Pairs, misfit
from elvg_jax.readers._table_reader import TableReader
from elvg_jax.readers.quotes._contracts import Contracts

_MOST_TERMS = 4  # that the two styles are tried on: the longest, which have the largest premia
_LEAST_MISFIT, _GOOD_FIT, _TIMES_BETTER = 0.01, 0.5, 3.0  # see `misfit`
_CLEAR_BEND = 0.5  # a correlation
_FAINT_BEND, _ROUNDING = 2.3, 1e-4  # in standard deviations, and as a mean square
_LIKELIER = 6.0  # twice a log likelihood ratio
_LOWEST_RATE = -0.01  # No central bank has gone below it.
_ASSUMED = "by assumption (--american says otherwise)"


class Style(NamedTuple):
    american: bool
    source: str  # completes "They are American, ..."
    warning: str | None = None
    is_stated: bool = True  # by the input or the user, so that the prices may not overrule it

    @property
    def name(self) -> str:
        return "American" if self.american else "European"


class Bend(NamedTuple):
    """Of the pairs about parity's straight lines."""

    correlation: float  # with the bend that early exercise gives
    freedom: int  # the degrees of it that the lines leave
    mean_square: float  # in doubts


def _stated(reader: TableReader) -> bool | None:
    """The style of most rows that have one. Those of the other style are left out."""
    if not (cells := reader.table.columns.get("style")):
        return None
    letters = np.array([cell[:1].upper() for cell in cells])
    americans, europeans = (np.sum(reader.alive & (letters == letter)) for letter in "AE")
    if not americans + europeans:
        return None
    reader.cells("style")  # which marks the column as used
    american = bool(americans > europeans)
    reader.drop(letters == "AE"[american], "is not the style of most rows", "style")
    return american


def style_of(reader: TableReader, contracts: Contracts) -> Style:
    """A column of the file comes first, then the user's word, and then the options' symbols."""
    wanted, stated = reader.options.american, _stated(reader)
    if stated is not None:
        style = Style(stated, "as the input says")
        warning = f"The input says {style.name}, which is followed: --column style= ignores it."
        return style._replace(warning=warning if wanted not in (None, stated) else None)
    if wanted is not None:
        return Style(wanted, "as given")
    if contracts.american is not None:
        name = next(
            iter(contracts.underlyings), contracts.spec.underlying if contracts.spec else ""
        )
        if contracts.spec and contracts.spec.margined:
            return Style(False, f"in effect, since those on {name} are margined", is_stated=False)
        return Style(
            contracts.american, f"as listed options on {name or 'it'} are", is_stated=False
        )
    return Style(False, _ASSUMED, is_stated=False)


def _bend(pairs: list[Pairs], curves: Curves, both_sides: bool) -> Bend:
    """Early exercise of puts bends C - P down with the strike, and that of calls bends it up. Where
    both are exercised, as on a future, it bends up below the forward and down above it.
    """
    bends, misses = [], []
    for own, forward, years in zip(pairs, curves.forwards, curves.maturities, strict=True):
        if len(own.strike) > 3:
            distance = own.strike - forward
            line = np.stack([1 / own.doubt, distance / own.doubt], axis=1)
            shape = -np.abs(distance) * (distance if both_sides else 1.0)
            both = np.stack([shape, own.gap], axis=1) / own.doubt[:, None]
            both -= line @ np.linalg.lstsq(line, both)[0]
            bends.append(both[:, 0] / (np.linalg.norm(both[:, 0]) + 1e-300) * years**0.5)
            misses.append(both[:, 1])
    if not bends:
        return Bend(0.0, 0, 0.0)
    bend, miss = np.concatenate(bends), np.concatenate(misses)
    correlation = bend @ miss / (np.linalg.norm(bend) * np.linalg.norm(miss) + 1e-300)
    return Bend(float(correlation), len(miss) - 2 * len(misses), float(np.mean(miss**2)))


def _puts_are_dear(pairs: list[Pairs], curves: Curves) -> bool:
    """Plainly so. This costs little, and spares most European chains any American price."""
    bend = _bend(pairs, curves, both_sides=bool(curves.contracts))
    return bend.correlation > _CLEAR_BEND and bend.mean_square > _LEAST_MISFIT


def _bends(pairs: list[Pairs], curves: Curves) -> bool:
    """In any way that early exercise would, and by more than parity's noise."""
    one, both = (_bend(pairs, curves, both_sides) for both_sides in (False, True))
    deviations = max(abs(one.correlation), both.correlation) * one.freedom**0.5
    return deviations > _FAINT_BEND and one.mean_square > _ROUNDING


def _is_priced_below_exercise(pairs: list[Pairs], curves: Curves) -> bool:
    """In more than the few places where an American chain has a stale quote."""
    below = sum(
        np.sum(own.put + own.doubt < np.maximum(own.strike - spot, spot - own.strike - own.gap))
        for own, spot in zip(pairs, curves.spots, strict=True)
    )
    return bool(below > max(0.02 * sum(len(own.strike) for own in pairs), 1))


def _has_rate_below(lowest: float, settled: Settled) -> bool:
    """The premia steepen parity's line, which a European reading takes for a lower rate."""
    interest, years = -np.log(settled.curves.discounts[-1]), settled.curves.maturities[-1]
    return settled.discount_source == "parity" and interest < lowest * years - 1e-3


def _is_hard_to_borrow(curves: Curves) -> bool:
    """As only a stock is. The first share is for a stale spot."""
    return bool(-np.log(curves.dividend_discounts[-1]) > 0.01 + 0.1 * curves.maturities[-1])


def _as_american(
    maturities: Floats, given: Given, pairs: list[Pairs], has_spreads: bool
) -> tuple[Given, Settled]:
    plain = settled_american_curves(maturities, given, pairs)
    is_told = len(given.schedule.time) or np.isfinite([given.dividend, given.forward]).any()
    if is_told or given.contracts:
        return given, plain
    return with_implied_dividends(given, pairs, plain, has_spreads)


def settled_by_style(
    style: Style, maturities: Floats, given: Given, pairs: list[Pairs], has_spreads: bool
) -> tuple[Style, Given, Settled]:
    """The curves, under the other style if parity clearly holds only under that. Where nothing
    else tells the style, the likelier one is enough. Any implied dividends join what was given.
    """
    european = given, settled_curves(maturities, given, pairs)
    curves, is_open = european[1].curves, style.source == _ASSUMED
    may_be = is_open and not _is_priced_below_exercise(pairs, curves)
    is_odd = is_open and _has_rate_below(0.0 if may_be else _LOWEST_RATE, european[1])
    is_odd |= may_be and _is_hard_to_borrow(curves)
    is_doubted = is_odd or (may_be and _bends(pairs, curves))
    if not (style.american or is_doubted or _puts_are_dear(pairs, curves)):
        return style, *european
    try:
        american = _as_american(maturities, given, pairs, has_spreads)
    except InputError:
        if style.american:
            raise
        return style, *european  # No American options could have these prices.
    own, other = (american, european) if style.american else (european, american)
    sample = sampled(pairs, range(len(pairs))[-_MOST_TERMS:])
    as_european = misfit(sample, curves)
    if np.isnan(as_european) or (style.american and as_european > _GOOD_FIT):
        return style, *own
    both = as_european, american_misfit(sample, american[1].curves, american[0].schedule)
    mine, theirs = both[::-1] if style.american else both
    is_shown = mine > max(_TIMES_BETTER * theirs, _LEAST_MISFIT) and theirs < _GOOD_FIT
    if is_doubted:
        evidence = sum(len(own.strike) for own in sample) * np.log((mine + 1e-4) / (theirs + 1e-4))
        is_mended = is_odd and not _has_rate_below(0.0, american[1])
        is_shown |= bool(evidence > (-_LIKELIER if is_mended else _LIKELIER))
    if not is_shown:
        return style, *own
    shown = Style(
        not style.american, f"as their prices show (--{style.name.lower()} says otherwise)"
    )
    if not style.is_stated:
        return shown, *other
    remedy = f"--{shown.name.lower()}" + " and --column style=" * (style.source != "as given")
    warning = (
        f"The prices are those of {shown.name} options, but are read as {style.name}, "
        f"{style.source}: see {remedy}."
    )
    return style._replace(warning=warning), *own


def style_notes(style: Style, market: Market) -> list[str]:
    """Vols are European whatever the options are, so a table of them needs no word on that."""
    opening = f"The options are {style.name}, {style.source}."
    if not style.american:
        return [opening] * ("prices" in market.kind)
    in_price, in_vol = market.premia
    notes = [
        f"{opening} Early exercise is worth {1e4 * np.nanmedian(in_vol):.1f} bp of vol at the "
        f"median, and at most {1e4 * np.nanmax(in_vol):.1f} bp, or {in_price.max():.3g} in price."
    ]
    return notes + ["The input's vols are taken to be without it."] * ("vols" in market.kind)


def dividend_notes(market: Market) -> list[str]:
    curves, convention = market.curves, market.convention
    paid = convention.dividends.time <= curves.maturities[-1]
    borrow = round(convention.borrow_rates(curves)[-1], 4) + 0.0
    opening = f"Dividends up to the last expiry: {paid.sum()}."
    if market.origin.has_implied_dividends:
        first = market.dividends()[0]
        when = f"on {first.ex_date}" if first.ex_date else f"in {first.years:.3g} years"
        opening = (
            f"The prices imply {counted(paid.sum(), 'cash dividend')}, the first being about "
            f"{first.cash:.3g} {when}; --dividends gives the true ones."
        )
    return [f"{opening} On top of them, the last forward implies a borrow rate of {borrow:.2%}."]
