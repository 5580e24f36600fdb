"""What is said of a calibration, whichever method made it."""

from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax.calibration._diagnosis import MaturityReport, outside_spread, search_warnings
from elvg_jax.calibration._fit import Calibration, Fit, calibration_of
from elvg_jax.market._arbitrage import spread_arbitrage
from elvg_jax.market._market import Market
from elvg_jax.model.surface._model import Model
from elvg_jax.paper._fit import PaperCalibration, PaperFit, paper_calibration_of
from elvg_jax.pricing._surface import Surface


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
    """The terminal, the JSON and the report all read it."""

    calibration: Calibration | PaperCalibration
    exact: bool
    carry: str
    reports: list[MaturityReport]
    details: list[dict[str, Any]]  # a maturity's further entries in JSON
    notes: tuple[str, ...]
    misses: list[Miss]
    warnings: tuple[str, ...]
    knows_arbitrage: bool  # whether the reports name that in the quotes

    @property
    def market(self) -> Market:
        return self.calibration.market

    @property
    def model(self) -> Model:
        own = self.calibration
        return own.fitted.model if isinstance(own, Calibration) else own.model


def _misses(market: Market, prices: Floats) -> list[Miss]:
    """The furthest out first, in widths of the spread."""
    quote_set = market.quote_set
    outside = outside_spread(quote_set, prices)
    rows = np.flatnonzero(outside > 0)
    rows = rows[np.argsort((quote_set.ask - quote_set.bid)[rows] / outside[rows], kind="stable")]
    columns = (
        market.quote_maturities,
        quote_set.strike,
        quote_set.call,
        quote_set.bid,
        quote_set.ask,
    )
    return list(map(Miss, *(column[rows].tolist() for column in (*columns, prices))))


def account_of(fit: Fit | PaperFit) -> Account:
    if isinstance(fit, PaperFit):
        return _paper_account(fit)
    own = calibration_of(fit)
    market, reports, has_spreads = own.market, own.reports(), own.market.quote_set.has_spreads
    return Account(
        own,
        fit.exact,
        fit.surface.carry,
        reports,
        [{}] * len(reports),
        fit.notes,
        _misses(market, own.prices) if has_spreads else [],
        fit.warnings,
        knows_arbitrage=own.fitted.knows_obstacles and not has_spreads,
    )


def _paper_account(fit: PaperFit) -> Account:
    own, notes = paper_calibration_of(fit), list(fit.notes)
    market, reports, efforts = own.market, own.reports(), own.efforts()
    if not fit.exact:
        worst = np.max([effort.max_price_error for effort in efforts])
        notes.append(f"The largest error in price is {worst:.3g}.")
    notes.append("This is the paper's method, whose prices can hold arbitrage between strikes.")
    unfinished = search_warnings(market.curves, np.array([r.converged for r in reports]))
    return Account(
        own,
        fit.exact,
        "clock",
        reports,
        [effort._asdict() for effort in efforts],
        tuple(notes),
        [],
        (*market.warnings, *unfinished),
        knows_arbitrage=not market.quote_set.has_spreads,
    )


def with_stand_in(account: Account, surface: Surface, role: str) -> Account:
    """The paper's method has no surface of its own. Say how far the one in its `role` is off."""
    market = account.market
    prices = surface.price(market.quote_set.strike, market.quote_maturities, market.quote_set.call)
    gap = np.abs(np.asarray(prices) - account.calibration.prices).max()
    notes = (
        f"The {role} surface has the same local variance, solved without interpolation.",
        f"It is free of arbitrage, but its prices at the quotes differ by up to {gap:.3g}.",
    )
    return account._replace(notes=account.notes + notes)


def with_arbitrage(account: Account) -> Account:
    """With what a method had no need to find: arbitrage in spreads, and the paper's misses."""
    if account.knows_arbitrage:
        return account
    quote_set = account.market.quote_set
    butterfly, calendar = spread_arbitrage(quote_set, account.market.curves)
    inside = outside_spread(quote_set, account.calibration.prices) <= 0

    def completed(term: int, report: MaturityReport) -> MaturityReport:
        own = quote_set.maturity_index == term
        return report._replace(
            butterfly=tuple(quote_set.strike[own & butterfly].tolist()),
            calendar=tuple(quote_set.strike[own & calendar].tolist()),
            inside=float(inside[own].mean()) if quote_set.has_spreads else report.inside,
        )

    reports = list(starmap(completed, enumerate(account.reports)))
    return account._replace(
        reports=reports, misses=_misses(account.market, account.calibration.prices)
    )
