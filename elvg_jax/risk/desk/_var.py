"""Value at risk by historical simulation: each day's moves, applied to the last marks."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._errors import InputError
from elvg_jax._text import counted
from elvg_jax.risk._marked_book import MarkedBook
from elvg_jax.risk.desk._daily_moves import daily_move
from elvg_jax.risk.desk._history import History, day_of
from elvg_jax.risk.scenarios._direct import shocked_values


class Simulation(NamedTuple):
    """The daily profits of the books in one currency, with their positions side by side."""

    books: Sequence[MarkedBook]
    days: list[dt.date]  # on which each move ended
    spot_returns: Floats  # [day, book]
    by_position: Floats  # the profits, [day, position]
    base_value: float
    notes: tuple[str, ...]

    @property
    def profits(self) -> Floats:
        return np.asarray(self.by_position.sum(axis=1))

    def has_too_few(self, level: float) -> bool:
        return has_too_few(len(self.days), level)

    def value_at_risk(self, level: float) -> float:
        """Return the loss at that quantile of the profits, linear between the sorted days."""
        return -float(np.quantile(self.profits, level))

    def expected_shortfall(self, level: float) -> float:
        """Return the mean loss in the worst share of the days, of which the last counts in part."""
        tail = level * len(self.days)
        weights = np.clip(tail - np.arange(len(self.days)), 0.0, 1.0)
        return -float(weights @ np.sort(self.profits)) / tail


def has_too_few(count: int, level: float) -> bool:
    """Whether less than one of so many scenarios lies in the quantile's tail."""
    return 0 < count * min(level, 1 - level) < 1 - 1e-9


def simulated(
    books: Sequence[MarkedBook], histories: Mapping[str, History], years: float
) -> Simulation:
    """Revalue the books under each daily move of the histories.

    A day counts only if every underlying has it, so that all move as they did together.
    """
    moves = [
        {(day_of(marks.before), day_of(marks.after)): marks for marks in histories[book.name].moves}
        for book in books
    ]
    shared = sorted(set(moves[0]).intersection(*moves[1:]))
    if not shared:
        raise InputError("the underlyings' histories have no daily move in common")
    notes = []
    if partial := len(set[object]().union(*moves)) - len(shared):
        notes.append(
            f"Left out, since some underlying lacks them: {counted(partial, 'daily move')}."
        )
    returns, profits, base_value = [], [], 0.0
    for book, by_days in zip(books, moves, strict=True):
        shocks = [daily_move(by_days[days]).shock_to(book.model) for days in shared]
        today = np.asarray(book.holdings.values(book.model))
        values = shocked_values(book.holdings, book.model, shocks, len(shocks), "strike", years)
        profits.append(np.array(list(values)) - today)
        returns.append([shock.spot for shock in shocks])
        base_value += today.sum()
        for day in np.flatnonzero(~np.isfinite(profits[-1]).all(axis=1)):
            raise InputError(f"the book has no value under the move of {shared[day][1]}")
    days = [end for _, end in shared]
    return Simulation(books, days, np.transpose(returns), np.hstack(profits), base_value, (*notes,))
