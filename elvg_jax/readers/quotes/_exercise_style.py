"""Whether the options are American or European, and the sentence that says so."""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax.market._american_parity import settled_american_curves, without_premia
from elvg_jax.market._book import Curves
from elvg_jax.market._forwards import Given, Settled, settled_curves
from elvg_jax.market._market import Market
from elvg_jax.market._parity import Pairs, misfit
from elvg_jax.readers._table_reader import TableReader
from elvg_jax.readers.quotes._contracts import Contracts

_MOST_TERMS, _MOST_PAIRS = 4, 16  # that the two styles are tried on
_LEAST_MISFIT, _GOOD_FIT, _TIMES_BETTER = 0.01, 0.5, 3.0  # see `misfit`
_CLEAR_BEND = 0.5  # a correlation


class Style(NamedTuple):
    american: bool
    source: str  # completes "They are American, ..."
    warning: str | None = None
    is_stated: bool = True  # by the input or the user, so that the prices may not overrule it

    @property
    def name(self) -> str:
        return "American" if self.american else "European"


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
        name = next(iter(contracts.underlyings), "it")
        return Style(contracts.american, f"as listed options on {name} are", is_stated=False)
    return Style(False, "by assumption (--american says otherwise)", is_stated=False)


def _puts_are_dear(pairs: list[Pairs], curves: Curves) -> bool:
    """Whether C - P bends down with the strike, as early exercise makes it. This costs little.

    On a future the calls are exercised as the puts are, so below it the bend is upwards.
    """
    bends, misses = [], []
    for own, forward in zip(pairs, curves.forwards, strict=True):
        if len(own.strike) > 3:
            distance = own.strike - forward
            line = np.stack([1 / own.doubt, distance / own.doubt], axis=1)
            shape = np.abs(distance) * (distance if curves.contracts else 1.0)
            both = np.stack([shape, own.gap], axis=1) / own.doubt[:, None]
            both -= line @ np.linalg.lstsq(line, both)[0]
            bends.append(both[:, 0] / (np.linalg.norm(both[:, 0]) + 1e-300))
            misses.append(both[:, 1])
    if not bends:
        return False
    bend, miss = np.concatenate(bends), np.concatenate(misses)
    return bool(
        bend @ miss < -_CLEAR_BEND * np.linalg.norm(bend) * np.linalg.norm(miss)
        and np.mean(miss**2) > _LEAST_MISFIT
    )


def _american_misfit(pairs: list[Pairs], curves: Curves, given: Given) -> float:
    european = without_premia(pairs, curves, given.schedule)
    return misfit(european, curves)


def _long_dated_sample(pairs: list[Pairs]) -> list[Pairs]:
    """The longest options have the largest premia."""
    sample = []
    for term, own in enumerate(pairs):
        rows = np.argsort(own.strike)[:: len(own.strike) // _MOST_PAIRS + 1]
        sample.append(own.only(rows if term >= len(pairs) - _MOST_TERMS else rows[:0]))
    return sample


def settled_by_style(
    style: Style, maturities: Floats, given: Given, pairs: list[Pairs]
) -> tuple[Style, Settled]:
    """The curves, under the other style if parity clearly holds only under that."""
    european = settled_curves(maturities, given, pairs)
    if not pairs or not (style.american or _puts_are_dear(pairs, european.curves)):
        return style, european
    american = settled_american_curves(maturities, given, pairs)
    own, other = (american, european) if style.american else (european, american)
    sample = _long_dated_sample(pairs)
    as_european = misfit(sample, european.curves)
    if np.isnan(as_european) or (style.american and as_european > _GOOD_FIT):
        return style, own
    both = as_european, _american_misfit(sample, american.curves, given)
    mine, theirs = both[::-1] if style.american else both
    if not mine > max(_TIMES_BETTER * theirs, _LEAST_MISFIT) or theirs > _GOOD_FIT:
        return style, own
    shown = Style(
        not style.american, f"as their prices show (--{style.name.lower()} says otherwise)"
    )
    if not style.is_stated:
        return shown, other
    remedy = f"--{shown.name.lower()}" + " and --column style=" * (style.source != "as given")
    warning = (
        f"The prices are those of {shown.name} options, but are read as {style.name}, "
        f"{style.source}: see {remedy}."
    )
    return style._replace(warning=warning), own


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
    count = np.sum(convention.dividends.time <= curves.maturities[-1])
    borrow = round(convention.borrow_rates(curves)[-1], 4) + 0.0
    return [
        f"Dividends up to the last expiry: {count}. On top of them, its forward implies a borrow "
        f"rate of {borrow:.2%}."
    ]
