"""`Risk`: all that `elvg greeks` tells of a book, and its vega summed to a matrix."""

from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._text import figure
from elvg_jax.calibration._fit import Fit, calibration_of
from elvg_jax.market._market import Market
from elvg_jax.model.surface._deltas import DeltaConventions
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._surface import Surface, model_of
from elvg_jax.readers.positions._read import PositionTable
from elvg_jax.risk._greeks import quote_greeks
from elvg_jax.risk._market_greeks import MarketGreeks, decay_of
from elvg_jax.risk._moved_model import Hold
from elvg_jax.risk._positions import greeks_by_position, position_columns
from elvg_jax.runtime._workers import together

Axis: TypeAlias = Literal["delta", "moneyness"]
Lines: TypeAlias = tuple[list[str], list[list[str]]]  # headers and rows

POINT = 0.01
_ROUNDING = 1e-11  # of a book's size
# Each quote counts to the nearest of these: a call's forward delta, or the strike over the spot.
_BANDS = {
    "delta": {"5P": 0.95, "10P": 0.9, "25P": 0.75, "ATM": 0.5, "25C": 0.25, "10C": 0.1, "5C": 0.05},
    "moneyness": {f"{n}%": n / 100 for n in (70, 80, 90, 95, 100, 105, 110, 120, 130)},
}
_HELD = {
    "strike": "implied vols by strike",
    "moneyness": "implied vols by forward moneyness",
    "local_variance": "the local variance by strike",
}
_MOVING_WEIGHTS = (
    "Estimated weights move with the quotes, so a position between expiries has some vega to every "
    "short one. --closed-weight and --night-weight hold them."
)


def cleared(figures: Any, size: Any) -> Any:
    """For display: what is only the rounding of amounts of this `size` becomes zero."""
    return np.where(np.abs(figures) < _ROUNDING * size, 0.0, figures)


def rounded(figures: Floats, digits: int = 4) -> list[str]:
    """To so many digits of the largest, with NaN left empty."""
    largest = np.nanmax(np.abs(figures), initial=0.0)
    decimals = int(np.clip(digits - 1 - np.floor(np.log10(largest)), 0, 12)) if largest else 0
    return [
        "" if np.isnan(own) else f"{round(own, decimals) + 0.0:,.{decimals}f}"
        for own in figures.tolist()
    ]


class VegaMatrix(NamedTuple):
    axis: str  # an `Axis`, or "quote" for quotes by delta
    maturities: Floats
    bands: list[str]
    vega: Floats  # [maturity, band], per unit of vol; NaN where there is no quote

    @property
    def title(self) -> str:
        if self.axis == "quote":
            return "Gain when a quote rises a point, and its strikes move with it"
        by = "delta" if self.axis == "delta" else "strike over spot"
        return f"Gain when the quoted vols rise a point, by expiry and nearest {by}"

    def gains(self, size: float) -> tuple[Floats, list[list[str]]]:
        """For a vol point, with a last row of sums and, for bands, a last column."""
        gains = np.vstack([self.vega, np.nansum(self.vega, axis=0)])
        if self.axis != "quote":
            gains = np.column_stack([gains, np.nansum(gains, axis=1)])
        gains = POINT * cleared(gains, size)
        return gains, np.reshape(rounded(gains.ravel()), gains.shape).tolist()

    @property
    def headers(self) -> list[str]:
        return self.bands + ["All"] * (self.axis != "quote")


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

    def facts(self, value: float) -> dict[str, str]:
        holdings = self.positions.holdings
        return {
            "Fit": repr(self.fit).removeprefix("Fit(").removesuffix(")"),
            "Positions": f"{holdings.summary()}, at a spot of {float(self.model.spot):.8g}",
            "Value": figure(cleared(value, self.size)),
        }


class Risk(NamedTuple):
    book: FittedBook
    greeks: MarketGreeks
    each: Floats  # [figure, position]
    buckets: dict[str, list[Any]]  # the columns of `quote_greeks`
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

    @property
    def held(self) -> str:
        return f"Delta, gamma, theta and rho hold {_HELD[self.greeks.hold]} fixed; see --hold."

    def _cleared(self, figures: Floats, size: Any) -> Floats:
        """[figure, ...], with delta and gamma per unit of the spot."""
        units = float(self.book.model.spot) ** -np.array([0.0, 1, 2, 0, 0, 0])
        return np.asarray(cleared(figures, np.multiply.outer(units, size)))

    def greek_lines(self) -> Lines:
        _, delta, gamma, theta, rho, vega = self._cleared(
            np.array(self.greeks[:-1]), self.book.size
        )
        clock, move = self.book.model.clock, POINT * float(self.book.model.spot)
        decay, period = theta / DAYS_A_YEAR, "a day passes"
        if clock:
            decay = cleared(self.decay, self.book.size)
            period = f"to {'the next close, ' * bool(clock.sessions)}{self.next_close}"
        rows = [
            ("Delta", delta, delta * move, "spot up 1%"),
            ("Gamma", gamma, gamma * move**2 / 2, "spot up or down 1%"),
            ("Theta", theta, decay, period),
            ("Rho", rho, rho * 1e-4, "rates up 1 bp"),
            ("Vega", vega, vega * POINT, "vols up a point"),
        ]
        cells = [[name, figure(unit), figure(gain), when] for name, unit, gain, when in rows]
        return ["", "Per unit", "Gain", "When"], cells

    def position_lines(self, most: int) -> Lines:
        """Of too many, those that gain or lose most from a point of vol and 1% of the spot."""
        table, dates = self.book.positions, self.book.model.dates
        each = self._cleared(self.each, table.holdings.size())
        at_risk = np.abs(each[1]) * float(self.book.model.spot) + np.abs(each[5])
        rows = np.sort(np.argsort(-at_risk, kind="stable")[:most])
        own = table.holdings.only(rows)
        expiries = [dates.label(years) if dates else f"{years:.4f}" for years in own.maturity]
        strikes = [
            ""
            if kind == "share"
            else f"{strike:.2%}"
            if kind == "variance swap"
            else f"{strike:.8g}"
            for kind, strike in zip(own.kind, own.strike, strict=True)
        ]
        gains = each[:, rows] * np.array([1, 1, 1, 1 / DAYS_A_YEAR, 1e-4, POINT])[:, None]
        columns = {
            table.label_word.capitalize(): [str(table.rows[row])[:20] for row in rows],
            "Position": own.names(),
            "Expiry" if dates else "Maturity": np.where(own.kind == "share", "", expiries).tolist(),
            "Strike": strikes,
            "Quantity": list(map(figure, own.quantity)),
        }
        names = "Value", "Delta", "Gamma", "Theta/day", "Rho/bp", "Vega/point"
        columns |= {name: rounded(column, 6) for name, column in zip(names, gains, strict=True)}
        return list(columns), list(map(list, zip(*columns.values(), strict=True)))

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
    columns = {str(name): column.tolist() for name, column in buckets.items()}
    return Risk(
        book, greeks, each, columns, matrix, decay, _by_future(model, holdings.maturity, *each[1:3])
    )
