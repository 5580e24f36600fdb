"""What the command says of a calibration, whichever method made it."""

from typing import Any, NamedTuple

import numpy as np

from elvg_jax import Fit, Surface
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.calibration._report import MaturityReport, maturity_reports, outside_spread
from elvg_jax.paper import PaperFit


class Miss(NamedTuple):
    """A quote that is priced outside its spread."""

    maturity: float
    strike: float
    call: bool
    bid: float
    ask: float
    model_price: float


class Account(NamedTuple):
    exact: bool
    carry: str
    reports: list[MaturityReport]
    details: list[dict[str, Any]]  # a maturity's further entries in JSON
    notes: tuple[str, ...]
    misses: list[Miss]


def _misses(fit: Fitted) -> list[Miss]:
    """The furthest out first, in widths of the spread."""
    book = fit.book
    if not book.has_spreads:
        return []
    outside = outside_spread(book, fit.model_prices)
    rows = np.flatnonzero(outside > 0)
    rows = rows[np.argsort((book.ask - book.bid)[rows] / outside[rows], kind="stable")]
    columns = fit.curves.maturities[book.term], book.strike, book.call, book.bid, book.ask
    return list(map(Miss, *(column[rows].tolist() for column in (*columns, fit.model_prices))))


def account_of(fit: Fit) -> Account:
    reports = maturity_reports(fit._attempt)
    return Account(
        fit.exact, fit.surface.carry, reports, [{}] * len(reports), fit.notes, _misses(fit._attempt)
    )


def paper_account_of(fit: PaperFit, saved: Surface | None) -> Account:
    efforts = fit._efforts()
    notes = list(fit.notes)
    if not fit.exact:
        worst = np.max([effort.max_price_error for effort in efforts])
        notes.append(f"The largest error in price is {worst:.3g}.")
    notes.append("This is the paper's method, whose prices can hold arbitrage between strikes.")
    if saved is not None:
        table = fit.table()
        prices = saved.price(*(table[name].to_numpy() for name in ("strike", "maturity", "call")))
        gap = np.abs(np.asarray(prices) - table["model_price"].to_numpy()).max()
        notes += [
            "The saved surface has the same local variance, solved without interpolation.",
            f"It is free of arbitrage, but its prices at the quotes differ by up to {gap:.3g}.",
        ]
    details = [effort._asdict() for effort in efforts]
    return Account(fit.exact, "clock", fit._reports(), details, tuple(notes), [])
