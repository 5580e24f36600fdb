"""A book's profit on a grid of moves of the spot and of all vols."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax.pricing.moves._holds import HoldArgument, checked_hold
from elvg_jax.risk._marked_book import MarkedBook
from elvg_jax.risk.scenarios._direct import Shock, shocked_values

USUAL_SPOTS = np.arange(-4, 5) / 40
_VOL_STEPS, _VOL_RUNGS = np.array([0.001, 0.0025, 0.005, 0.01, 0.02, 0.05, 0.1]), np.arange(-3, 4)


class SpotVolLadder(NamedTuple):
    """The profits of the books in one currency, on a grid of spot and vol moves."""

    books: Sequence[MarkedBook]
    spots: Floats  # as shares
    vols: Floats
    profits: Floats  # [spot, vol]; NaN where a vol would fall to zero


def usual_vols(books: Sequence[MarkedBook]) -> Floats:
    """Return round vol moves, the largest at most about half of the lowest vol at the money."""
    lowest = min(
        (book.model.deviations_at(years := np.asarray(book.model.maturities)) / years**0.5).min()
        for book in books
    )
    return np.asarray(_VOL_STEPS[_VOL_STEPS[1:].searchsorted(lowest / 5.5)] * _VOL_RUNGS)


def ladder_of(
    books: Sequence[MarkedBook], spots: Floats, vols: Floats, hold: HoldArgument, years: float
) -> SpotVolLadder:
    """Return the ladder. Every underlying moves by the same share and the same vol points."""
    shocks, profits = (
        [Shock(parallel=vol, spot=spot) for spot in spots for vol in vols],
        np.zeros(len(spots) * len(vols)),
    )
    for book in books:
        held = checked_hold(hold, book.model.maturities, finite_moves=True)
        values = shocked_values(book.holdings, book.model, shocks, len(shocks), held, years)
        profits += np.array([each.sum() for each in values]) - float(
            book.holdings.value(book.model)
        )
    return SpotVolLadder(books, spots, vols, np.reshape(profits, (len(spots), len(vols))))
