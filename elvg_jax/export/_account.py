"""What is said of a calibration, whichever method made it."""

from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax.calibration._attempt import Attempt
from elvg_jax.calibration._doubts import search_warnings
from elvg_jax.calibration._fit import Fit
from elvg_jax.calibration._report import MaturityReport, outside_spread
from elvg_jax.market._quotes import Quotes
from elvg_jax.market._spread_arbitrage import spread_arbitrage
from elvg_jax.model._surface import Surface
from elvg_jax.paper._fit import PaperFit


class Miss(NamedTuple):
    """A quote that is priced outside its spread."""

    maturity: float
    strike: float
    call: bool
    bid: float
    ask: float
    model_price: float

    def cells(self) -> list[str]:
        """All but the maturity."""
        prices = (f"{price:.6g}" for price in (self.bid, self.ask, self.model_price))
        return [f"{self.strike:.8g}", "call" if self.call else "put", *prices]


class Account(NamedTuple):
    exact: bool
    carry: str
    reports: list[MaturityReport]
    details: list[dict[str, Any]]  # a maturity's further entries in JSON
    notes: tuple[str, ...]
    misses: list[Miss]
    warnings: tuple[str, ...]


def _misses(quotes: Quotes, prices: Floats) -> list[Miss]:
    """The furthest out first, in widths of the spread."""
    book = quotes._book
    outside = outside_spread(book, prices)
    rows = np.flatnonzero(outside > 0)
    rows = rows[np.argsort((book.ask - book.bid)[rows] / outside[rows], kind="stable")]
    columns = quotes._curves.maturities[book.term], book.strike, book.call, book.bid, book.ask
    return list(map(Miss, *(column[rows].tolist() for column in (*columns, prices))))


def account_of(fit: Fit) -> Account:
    reports = fit._reports()
    has_spreads = fit._quotes._book.has_spreads
    misses = _misses(fit._quotes, fit._prices) if has_spreads else []
    return Account(
        fit.exact, fit.surface.carry, reports, [{}] * len(reports), fit.notes, misses, fit.warnings
    )


def paper_account_of(fit: PaperFit, saved: Surface | None, role: str = "saved") -> Account:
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
            f"The {role} surface has the same local variance, solved without interpolation.",
            f"It is free of arbitrage, but its prices at the quotes differ by up to {gap:.3g}.",
        ]
    details = [effort._asdict() for effort in efforts]
    reports, quotes = fit._reports(), fit._quotes
    unfinished = search_warnings(quotes._curves, np.array([r.converged for r in reports]))
    warnings = *quotes.warnings, *unfinished
    return Account(fit.exact, "clock", reports, details, tuple(notes), [], warnings)


def full_account_of(fit: Fit | PaperFit, drawn: Surface) -> Account:
    """With what a method had no need to find: arbitrage in spreads, and the paper's misses."""
    account = account_of(fit) if isinstance(fit, Fit) else paper_account_of(fit, drawn, "drawn")
    book, curves = fit._quotes._book, fit._quotes._curves
    if not book.has_spreads and (isinstance(fit, PaperFit) or isinstance(fit._attempt, Attempt)):
        return account
    butterfly, calendar = spread_arbitrage(book, curves)
    prices = fit.table()["model_price"].to_numpy()
    inside = outside_spread(book, prices) <= 0

    def completed(term: int, report: MaturityReport) -> MaturityReport:
        own = book.term == term
        return report._replace(
            butterfly=tuple(book.strike[own & butterfly].tolist()),
            calendar=tuple(book.strike[own & calendar].tolist()),
            inside=float(inside[own].mean()) if book.has_spreads else report.inside,
        )

    reports = list(starmap(completed, enumerate(account.reports)))
    return account._replace(reports=reports, misses=_misses(fit._quotes, prices))
