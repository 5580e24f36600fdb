"""`Risk`: all that `elvg greeks` tells of a book, and its vega summed to a matrix."""

from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax.calibration._fit import Fit, calibration_of
from elvg_jax.market._market import Market
from elvg_jax.model.surface._deltas import DeltaConventions
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._surface import Surface, model_of
from elvg_jax.pricing.moves._moved_model import Hold
from elvg_jax.readers.positions._read import PositionTable
from elvg_jax.risk._greeks import quote_greeks
from elvg_jax.risk._market_greeks import MarketGreeks, decay_of
from elvg_jax.risk._positions import greeks_by_position, position_columns
from elvg_jax.runtime._workers import together

Axis: TypeAlias = Literal["delta", "moneyness"]

# Each quote counts to the nearest of these: a call's forward delta, or the strike over the spot.
_BANDS = {
    "delta": {"5P": 0.95, "10P": 0.9, "25P": 0.75, "ATM": 0.5, "25C": 0.25, "10C": 0.1, "5C": 0.05},
    "moneyness": {f"{n}%": n / 100 for n in (70, 80, 90, 95, 100, 105, 110, 120, 130)},
}
_MOVING_WEIGHTS = (
    "Estimated weights move with the quotes, so a position between expiries has some vega to every "
    "short one. --closed-weight and --night-weight hold them."
)


class VegaMatrix(NamedTuple):
    axis: str  # an `Axis`, or "quote" for quotes by delta
    maturities: Floats
    bands: list[str]
    vega: Floats  # [maturity, band], per unit of vol; NaN where there is no quote


def _matrix(axis: str, bands: list[str], band: Any, maturity: Any, vega: Any) -> VegaMatrix:
    maturities, row = np.unique(maturity, return_inverse=True)
    sums, counts = np.zeros((2, len(maturities), len(bands)))
    np.add.at(sums, (row, band), vega)
    np.add.at(counts, (row, band), 1)
    return VegaMatrix(axis, maturities, bands, np.where(counts > 0, sums, np.nan))


def _banded(market: Market, axis: Axis, vega: Floats) -> VegaMatrix:
    book, maturity = market.book, market.quote_maturities
    place = book.strike / market.curves.spots[book.term]
    if axis == "delta":
        rule = DeltaConventions().rule(maturity, np.ones(len(maturity)))
        place = rule.delta(
            np.log(book.strike / market.curves.forwards[book.term]), book.vol * np.sqrt(maturity)
        )
    band = np.abs(place[:, None] - list(_BANDS[axis].values())).argmin(axis=1)
    return _matrix(axis, list(_BANDS[axis]), band, maturity, vega)


class FittedBook(NamedTuple):
    """Positions, and the fit that they are valued on."""

    fit: Fit
    positions: PositionTable
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, fit: Fit, positions: PositionTable) -> "FittedBook":
        own = positions.holdings.warnings_on(model_of(fit.surface))
        return cls(fit, positions, fit.warnings + own)

    @property
    def model(self) -> Model:
        return model_of(self.fit.surface)

    @property
    def notes(self) -> tuple[str, ...]:
        return self.fit.notes + self.positions.notes + self.positions.holdings.notes_on(self.model)

    @property
    def size(self) -> float:
        return float(self.positions.holdings.size().sum())

    def value(self, surface: Surface) -> Any:
        return self.positions.holdings.value(model_of(surface))


class Risk(NamedTuple):
    book: FittedBook
    greeks: MarketGreeks
    each: Floats  # [figure, position]
    buckets: dict[str, list[Any]]  # the columns of `quote_greeks`, without the expiry
    matrix: VegaMatrix
    decay: float | None  # to the next close, on a trading clock
    futures: list[dict[str, Any]]  # a future each: its first maturity, contract, delta and gamma

    @property
    def next_close(self) -> str | None:
        clock = self.book.model.clock
        return clock.dates.label(clock.next_close) if clock else None

    @property
    def notes(self) -> tuple[str, ...]:
        model, own = self.book.model, self.book.positions.holdings
        moving = model.clock and any(weight.source == "estimated" for weight in model.clock.weights)
        is_between = not np.isin(own.maturity[own.kind != "share"], model.maturities).all()
        return self.book.notes + (_MOVING_WEIGHTS,) * bool(moving and is_between)

    def position_columns(self) -> dict[str, list[Any]]:
        columns = position_columns(self.book.positions, self.book.model, self.each)
        columns["row"] = [own if isinstance(own, int) else str(own) for own in columns["row"]]
        return {
            name: own.tolist() if isinstance(own, np.ndarray) else own
            for name, own in columns.items()
        }


def _by_future(
    model: Model, maturity: Floats, delta: Floats, gamma: Floats
) -> list[dict[str, Any]]:
    """Per unit of each future's own price. A position between two counts to both."""
    if not model.rolls.any():
        return []
    years, prices = np.asarray(model.maturities), np.asarray(model.parameters.forwards)
    underlying, rows = np.cumsum(model.rolls), []
    for term in np.flatnonzero(np.diff(underlying, prepend=-1)):
        share = np.interp(maturity, years, 1.0 * (underlying == underlying[term]))
        share *= (scale := float(model.spot) / prices[term])
        own = {"maturity": float(years[term]), "contract": model.contracts[term]}
        own |= {"price": float(prices[term]), "delta": float(share @ delta)}
        rows += [own | {"gamma": float(scale * share @ gamma)}] * bool(share.any())
    return rows


def risk_of(book: FittedBook, hold: Hold, axis: Axis | None) -> Risk:
    """Without an `axis`, quotes by delta are their own, and others go by delta."""
    model, holdings, market = book.model, book.positions.holdings, calibration_of(book.fit).market
    # Side by side, since much of each is loading or compiling programs on one core.
    each, buckets = together(
        partial(greeks_by_position, holdings, model, hold),
        partial(quote_greeks, book.fit, book.value),
    )
    if market.deltas and axis is None:
        band, names = buckets["quote"].factorize()
        matrix = _matrix("quote", list(names), band, buckets["maturity"], buckets["sensitivity"])
    else:
        by_strike = quote_greeks(book.fit, book.value, by_strike=True) if market.deltas else buckets
        matrix = _banded(market, axis or "delta", by_strike["sensitivity"].to_numpy())
    worth, delta, gamma, theta, rho, vega = each.sum(axis=1).tolist()
    greeks = MarketGreeks(worth, delta, gamma, theta, rho, vega, hold)
    decay = decay_of(model, book.value, greeks) if model.clock else None
    columns = {str(name): own.tolist() for name, own in buckets.items() if name != "expiry"}
    return Risk(
        book, greeks, each, columns, matrix, decay, _by_future(model, holdings.maturity, *each[1:3])
    )
