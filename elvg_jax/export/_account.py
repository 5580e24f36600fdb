"""Gather what is reported of a calibration, whichever method made it."""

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
        """Return every field but the maturity, as text for a table."""
        prices = (f"{price:.6g}" for price in (self.bid, self.ask, self.model_price))
        return [f"{self.strike:.8g}", "call" if self.call else "put", *prices]


class Account(NamedTuple):
    """The facts about a calibration that the terminal, the JSON and the HTML report all show."""

    calibration: Calibration | PaperCalibration
    exact: bool
    carry: str
    reports: list[MaturityReport]
    details: list[dict[str, Any]]  # a maturity's further entries in JSON
    notes: tuple[str, ...]
    misses: list[Miss]
    warnings: tuple[str, ...]
    knows_arbitrage: bool  # whether the reports already name the arbitrage in the quotes

    @property
    def market(self) -> Market:
        return self.calibration.market

    @property
    def model(self) -> Model:
        calibration = self.calibration
        return (
            calibration.fitted.model if isinstance(calibration, Calibration) else calibration.model
        )


def _misses(market: Market, prices: Floats) -> list[Miss]:
    """List the quotes priced outside their spread, the furthest in widths of the spread first."""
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
    calibration = calibration_of(fit)
    market, reports, has_spreads = (
        calibration.market,
        calibration.reports(),
        calibration.market.quote_set.has_spreads,
    )
    return Account(
        calibration,
        fit.exact,
        fit.surface.carry,
        reports,
        [{}] * len(reports),
        fit.notes,
        _misses(market, calibration.prices) if has_spreads else [],
        fit.warnings,
        knows_arbitrage=calibration.fitted.knows_obstacles and not has_spreads,
    )


def _paper_account(fit: PaperFit) -> Account:
    calibration, notes = paper_calibration_of(fit), list(fit.notes)
    market, reports, efforts = calibration.market, calibration.reports(), calibration.efforts()
    if not fit.exact:
        worst = np.max([effort.max_price_error for effort in efforts])
        notes.append(f"The largest error in price is {worst:.3g}.")
    notes.append("This is the paper's method, whose prices can hold arbitrage between strikes.")
    unfinished = search_warnings(market.curves, np.array([r.converged for r in reports]))
    return Account(
        calibration,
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
    """Add notes on how far `surface`, which stands in for a fit by the paper's method, is off.

    That method has no surface of its own. `role` says what the stand-in is for, as in "saved".
    """
    market = account.market
    prices = surface.price(market.quote_set.strike, market.quote_maturities, market.quote_set.call)
    gap = np.abs(np.asarray(prices) - account.calibration.prices).max()
    notes = (
        f"The {role} surface has the same local variance, solved without interpolation.",
        f"It is free of arbitrage, but its prices at the quotes differ by up to {gap:.3g}.",
    )
    return account._replace(notes=account.notes + notes)


def with_arbitrage(account: Account) -> Account:
    """Add what the fit had no need to find: arbitrage in spreads, and the paper method's misses."""
    if account.knows_arbitrage:
        return account
    quote_set = account.market.quote_set
    butterfly, calendar = spread_arbitrage(quote_set, account.market.curves)
    inside = outside_spread(quote_set, account.calibration.prices) <= 0

    def completed(maturity_index: int, report: MaturityReport) -> MaturityReport:
        at_maturity = quote_set.maturity_index == maturity_index
        return report._replace(
            butterfly=tuple(quote_set.strike[at_maturity & butterfly].tolist()),
            calendar=tuple(quote_set.strike[at_maturity & calendar].tolist()),
            inside=float(inside[at_maturity].mean()) if quote_set.has_spreads else report.inside,
        )

    reports = list(starmap(completed, enumerate(account.reports)))
    return account._replace(
        reports=reports, misses=_misses(account.market, account.calibration.prices)
    )
