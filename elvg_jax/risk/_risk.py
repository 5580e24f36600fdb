"""`Risk`: all that `elvg greeks` tells of a book, and its vega summed to a matrix."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax.calibration._fit import Fit
from elvg_jax.market._market import Market
from elvg_jax.model.surface._deltas import DeltaConventions
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing.moves._holds import HoldArgument, checked_hold
from elvg_jax.risk._greeks import quote_greeks
from elvg_jax.risk._marked_book import MarkedBook
from elvg_jax.risk._market_greeks import MarketGreeks, decay_of
from elvg_jax.risk._pillars import PILLARS, Axis, pillar_vegas
from elvg_jax.risk._positions import greeks_by_position, position_columns
from elvg_jax.runtime._workers import together

POINT = 0.01
_MOVING_WEIGHTS = (
    "Estimated weights move with the quotes, so a position between expiries has some vega to every "
    "short one. --closed-weight and --night-weight hold them."
)


class VegaMatrix(NamedTuple):
    axis: str  # an `Axis`, or "quote" for quotes by delta
    maturities: Floats
    bands: list[str]
    vega: Floats  # [maturity, band], per unit of vol; NaN where there is no quote
    of_pillars: bool = False  # else it is the quotes' vegas, each counted to its nearest band


def _matrix(axis: str, bands: list[str], band: Any, maturity: Any, vega: Any) -> VegaMatrix:
    maturities, row = np.unique(maturity, return_inverse=True)
    sums, counts = np.zeros((2, len(maturities), len(bands)))
    np.add.at(sums, (row, band), vega)
    np.add.at(counts, (row, band), 1)
    return VegaMatrix(axis, maturities, bands, np.where(counts > 0, sums, np.nan))


def _banded(market: Market, axis: Axis, vega: Floats) -> VegaMatrix:
    quote_set, maturity = market.quote_set, market.quote_maturities
    place = quote_set.strike / market.curves.spots[quote_set.maturity_index]
    if axis == "delta":
        rule = DeltaConventions().rule(maturity, np.ones(len(maturity)))
        place = rule.delta(
            np.log(quote_set.strike / market.curves.forwards[quote_set.maturity_index]),
            quote_set.vol * np.sqrt(maturity),
        )
    band = np.abs(place[:, None] - list(PILLARS[axis].values())).argmin(axis=1)
    return _matrix(axis, list(PILLARS[axis]), band, maturity, vega)


class Risk(NamedTuple):
    book: MarkedBook
    greeks: MarketGreeks
    each: Floats  # [figure, position]
    buckets: dict[str, list[Any]]  # the columns of `quote_greeks`, without the expiry
    matrix: VegaMatrix  # on a saved surface, which has no buckets, this is the pillars
    pillars: VegaMatrix
    shows_pillars: bool
    decay: float | None  # to the next close, on a trading clock
    futures: list[dict[str, Any]]  # a future each: its first maturity, contract, delta and gamma

    @property
    def name(self) -> str:
        return self.book.name

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.book.warnings

    @property
    def in_money(self) -> dict[str, Floats]:
        """Each position's value, and its gains from 1% of the spot, a day, 1 bp and a vol point."""
        value, delta, gamma, theta, rho, vega, vanna, volga = self.each
        move = POINT * float(self.book.model.spot)
        return {
            "value": value,
            "delta": delta * move,
            "gamma": gamma * move**2 / 2,
            "theta": theta / DAYS_A_YEAR,
            "rho": rho * 1e-4,
            "vega": vega * POINT,
            "vanna": vanna * move * POINT,
            "volga": volga * POINT**2 / 2,
        }

    @property
    def shown_matrix(self) -> VegaMatrix:
        return self.pillars if self.shows_pillars else self.matrix

    @property
    def next_close(self) -> str | None:
        clock = self.book.model.clock
        return clock.dates.label(clock.next_close) if clock else None

    @property
    def notes(self) -> tuple[str, ...]:
        model, holdings = self.book.model, self.book.positions.holdings
        moving = model.clock and any(weight.source == "estimated" for weight in model.clock.weights)
        is_between = not np.isin(
            holdings.maturity[holdings.kind != "share"], model.maturities
        ).all()
        if self.book.fit and moving and is_between:
            return (*self.book.notes, _MOVING_WEIGHTS)
        return self.book.notes

    def position_columns(self) -> dict[str, list[Any]]:
        columns = position_columns(self.book.positions, self.book.model, self.each)
        columns["row"] = [row if isinstance(row, int) else str(row) for row in columns["row"]]
        return {
            name: column.tolist() if isinstance(column, np.ndarray) else column
            for name, column in columns.items()
        }


def _by_future(
    model: Model, maturity: Floats, delta: Floats, gamma: Floats
) -> list[dict[str, Any]]:
    """Return the delta and gamma to each future, per unit of that future's price.

    A position that expires between two futures counts towards both.
    """
    if not model.rolls.any():
        return []
    years, prices = np.asarray(model.maturities), np.asarray(model.parameters.forwards)
    underlying, rows = np.cumsum(model.rolls), []
    for maturity_index in np.flatnonzero(np.diff(underlying, prepend=-1)):
        share = np.interp(maturity, years, 1.0 * (underlying == underlying[maturity_index]))
        share *= (scale := float(model.spot) / prices[maturity_index])
        record = {
            "maturity": float(years[maturity_index]),
            "contract": model.contracts[maturity_index],
        }
        record |= {"price": float(prices[maturity_index]), "delta": float(share @ delta)}
        if share.any():
            rows.append(record | {"gamma": float(scale * share @ gamma)})
    return rows


def _quote_vegas(
    fit: Fit, book: MarkedBook, axis: Axis | None
) -> tuple[dict[str, list[Any]], VegaMatrix]:
    """Return the quotes' vegas, as columns and as a matrix.

    Without an `axis`, quotes by delta are the matrix's columns, and others are banded by delta.
    """
    market, buckets = book.market, quote_greeks(fit, book.value)
    if market.deltas and axis is None:
        band, names = buckets["quote"].factorize()
        matrix = _matrix("quote", list(names), band, buckets["maturity"], buckets["sensitivity"])
    else:
        by_strike = quote_greeks(fit, book.value, by_strike=True) if market.deltas else buckets
        matrix = _banded(market, axis or "delta", by_strike["sensitivity"].to_numpy())
    return {
        str(name): column.tolist() for name, column in buckets.items() if name != "expiry"
    }, matrix


def risk_of(book: MarkedBook, hold: HoldArgument, axis: Axis | None) -> Risk:
    """Compute a book's Greeks and vegas.

    The pillars are shown unless an `axis` asks for the quotes' vegas, or the quotes are by delta.
    """
    model, holdings, by = book.model, book.holdings, axis or "delta"

    def vegas() -> tuple[dict[str, list[Any]], VegaMatrix, VegaMatrix]:
        by_pillar = pillar_vegas(model, holdings.value, by)
        pillars = VegaMatrix(by, np.asarray(model.maturities), list(PILLARS[by]), by_pillar, True)
        if book.fit is None:
            return {"maturity": [], "strike": [], "sensitivity": []}, pillars, pillars
        return *_quote_vegas(book.fit, book, axis), pillars

    # The two run side by side, since much of each is loading or compiling programs on one core.
    each, (buckets, matrix, pillars) = together(
        partial(greeks_by_position, holdings, model, checked_hold(hold, model.maturities)), vegas
    )
    greeks = MarketGreeks.of(each.sum(axis=1), hold)
    decay = decay_of(model, book.value, greeks) if model.clock else None
    shows_pillars = axis is None and matrix.axis != "quote"
    futures = _by_future(model, holdings.maturity, *each[1:3])
    return Risk(book, greeks, each, buckets, matrix, pillars, shows_pillars, decay, futures)
