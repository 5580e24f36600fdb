"""Whether the options are American or European, and the sentence that says so."""

from typing import NamedTuple

import numpy as np

from elvg_jax.market._quotes import Quotes
from elvg_jax.readers._contracts import Contracts, is_european_root
from elvg_jax.readers._ledger import Ledger


class Style(NamedTuple):
    american: bool
    source: str  # completes "They are American, ..."
    warning: str | None = None

    @property
    def name(self) -> str:
        return "American" if self.american else "European"


def _stated(ledger: Ledger) -> bool | None:
    """The style of most rows that have one. Those of the other style are left out."""
    cells = ledger.table.columns.get("style") or [""] * len(ledger.alive)
    letters = np.array([cell[:1].upper() for cell in cells])
    americans, europeans = (np.sum(ledger.alive & (letters == letter)) for letter in "AE")
    if not americans + europeans:
        return None
    ledger.cells("style")  # which marks the column as used
    american = bool(americans > europeans)
    ledger.drop(letters == "AE"[american], "is not the style of most rows", "style")
    return american


def style_of(ledger: Ledger, contracts: Contracts) -> Style:
    """A column of the file comes first, then the user's word, and then the options' symbols."""
    wanted, stated = ledger.options.american, _stated(ledger)
    if stated is not None:
        style = Style(stated, "as the input says")
        warning = f"The input says {style.name}, which is followed: --column style= ignores it."
        return style._replace(warning=warning if wanted not in (None, stated) else None)
    if wanted is not None:
        return Style(wanted, "as given")
    roots = {contracts.roots[row] for row in np.flatnonzero(ledger.alive).tolist()} - {""}
    if contracts.market == "us" and roots:
        return Style(
            not any(map(is_european_root, roots)), f"as listed options on {min(roots)} are"
        )
    return Style(False, "by assumption (--american says otherwise)")


def style_notes(style: Style, quotes: Quotes) -> list[str]:
    """Vols are European whatever the options are, so a table of them needs no word on that."""
    opening = f"The options are {style.name}, {style.source}."
    if not style.american:
        return [opening] * ("prices" in quotes._kind)
    in_price, in_vol = quotes._premia
    notes = [
        f"{opening} Early exercise is worth {1e4 * np.nanmedian(in_vol):.1f} bp of vol at the "
        f"median, and at most {1e4 * np.nanmax(in_vol):.1f} bp, or {in_price.max():.3g} in price."
    ]
    return notes + ["The input's vols are taken to be without it."] * ("vols" in quotes._kind)


def dividend_notes(quotes: Quotes) -> list[str]:
    curves, convention = quotes._curves, quotes._convention
    count = np.sum(convention.dividends.time <= curves.maturities[-1])
    borrow = round(convention.borrow_rates(curves)[-1], 4) + 0.0
    return [
        f"Dividends up to the last expiry: {count}. On top of them, its forward implies a borrow "
        f"rate of {borrow:.2%}."
    ]
