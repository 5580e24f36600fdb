"""Read whether the options are American or European, and write the notes that follow from it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._text import counted
from elvg_jax.market._findings import Finding, finding
from elvg_jax.market._market import Market
from elvg_jax.readers._reading import Reading
from elvg_jax.readers.apply._contracts import Contracts

STYLE_NAMES = {True: "American", False: "European", None: "European"}


class Style(NamedTuple):
    american: bool | None  # None where nothing says
    source: str  # completes "They are American, ..."
    is_stated: bool = False  # by the input or the user, so that the prices may not overrule it


def _in_column(reading: Reading, call: Floats) -> Style | None:
    """Return the style of most rows that state one, and leave out the rows of the other style."""
    if not reading.has("style"):
        return None
    letters = np.array([cell[:1].upper() for cell in reading.texts("style")])
    americans, europeans = (reading.alive & (letters == letter) for letter in "AE")
    if not (americans | europeans).any():
        return None
    reading.use("style")
    only_calls = americans.any() and np.all(call[americans] == 1) and np.any(call[europeans] == 0)
    if only_calls and reading.options.dividends is None:
        source = "in effect: only calls are American, and without --dividends those are held"
        return Style(False, source, is_stated=True)
    american = bool(americans.sum() > europeans.sum())
    reading.drop(europeans if american else americans, "is not the style of most rows", "style")
    return Style(american, "as the input says", is_stated=True)


def style_of(reading: Reading, contracts: Contracts, call: Floats) -> Style:
    """Return the exercise style from a column, or else the layout, or else the options' listing."""
    layout, spec = reading.layout, contracts.spec
    if stated := _in_column(reading, call):
        if layout.trusts("american") and layout.american != stated.american:
            reading.note("style_in_column", name=STYLE_NAMES[stated.american])
        return stated
    if layout.american is not None:
        is_given = layout.trusts("american")
        return Style(layout.american, "as given" if is_given else "as the layout says", is_given)
    if contracts.american is None:
        return Style(None, "by assumption (--american says otherwise)")
    name = next(iter(contracts.underlyings), spec.underlying if spec else "")
    if spec and spec.margined:
        return Style(False, f"in effect, since those on {name} are margined")
    return Style(contracts.american, f"as listed options on {name or 'it'} are")


def style_notes(source: str, market: Market, has_schedule: bool) -> Iterator[Finding]:
    """Yield the notes on exercise style and dividends.

    A table of vols gets no note that it is European, since vols are so whatever the options are.
    """
    curves, convention = market.curves, market.convention
    if convention.american:
        price, vol = market.premia
        median, most = 1e4 * np.nanmedian(vol), 1e4 * np.nanmax(vol)
        yield finding("early_exercise", source=source, median=median, most=most, price=price.max())
        if "vols" in market.kind:
            yield finding("vols_without_exercise")
    elif "prices" in market.kind:
        yield finding("european", source=source)
    if has_schedule or market.origin.has_implied_dividends:
        paid, borrow = market.dividends(), round(convention.borrow_rates(curves)[-1], 4) + 0.0
        if has_schedule:
            yield finding("dividends", count=len(paid), borrow=borrow)
        else:
            day, years, cash, _ = paid[0]
            count, when = (
                counted(len(paid), "cash dividend"),
                f"on {day}" if day else f"in {years:.3g} years",
            )
            yield finding("implied_dividends", count=count, cash=cash, when=when, borrow=borrow)
