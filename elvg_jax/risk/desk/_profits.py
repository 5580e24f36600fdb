"""Books' profits under a file of shocks: by calibrating again, or directly on a saved surface."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from elvg_jax._errors import InputError
from elvg_jax.calibration._fit import Fit, calibration_of
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._holdings import Holdings
from elvg_jax.pricing._surface import Surface, model_of
from elvg_jax.pricing.moves._holds import Hold, HoldArgument, checked_hold
from elvg_jax.readers._shocks import Shocks
from elvg_jax.risk._marked_book import MarkedBook
from elvg_jax.risk.desk._daily_moves import forward_shifts
from elvg_jax.risk.desk._var import has_too_few
from elvg_jax.risk.scenarios._calibrate import run_scenarios
from elvg_jax.risk.scenarios._direct import Shock, VolGrid, shocked_values
from elvg_jax.risk.scenarios._result import STATUSES
from elvg_jax.risk.scenarios._shocks import Shocked, out_of_range, shocked_vols

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = "scenario", "pnl", "value", "status", "converged", "rms_error", "max_error", "reason"

_FACTORS = Shock._fields[:5]
_NO_VALUE = "it would take a vol to zero, or leave too little to pay the cash dividends"


class Profits(NamedTuple):
    """The profits of the books in one currency, under each scenario."""

    books: Sequence[MarkedBook]
    shocks: Shocks
    hold: HoldArgument
    years: float
    base_value: float
    table: "pd.DataFrame"  # a row a scenario
    stop: BaseException | None

    @property
    def finished(self) -> int:
        return int((self.table["status"] != "skipped").sum())

    @property
    def valued(self) -> "pd.DataFrame":
        return self.table[np.isfinite(self.table["pnl"])]

    def quantiles(self, levels: list[float]) -> dict[float, float]:
        """Return the profit's quantiles, or none for a stopped run, which is no fair sample."""
        if self.stop or self.valued.empty:
            return {}
        return dict(zip(levels, np.quantile(self.valued["pnl"], levels).tolist(), strict=True))

    def has_too_few(self, level: float) -> bool:
        return has_too_few(len(self.valued), level)

    def require_whole(self) -> None:
        if self.stop:
            raise self.stop
        if lacking := len(self.table) - len(self.valued):
            raise InputError(f"{lacking} of {len(self.table)} scenarios have no value")


def _factors(shocks: Shocks, rows: slice) -> Any:
    """Return the shocks' sizes, [factor, scenario], in the order of a `Shock`'s fields."""
    none = np.zeros(len(shocks.names))
    return np.array([shocks.sizes.get(name, none)[rows] for name in _FACTORS])


def _grid(shocks: Shocks, index: int, spot: float) -> VolGrid:
    assert shocks.points is not None
    maturity, place, size, _ = shocks.points[index]
    return VolGrid.of(maturity, place * (spot if shocks.by_moneyness else 1.0), size)


def _shocked(fit: Fit, shocks: Shocks, rows: slice) -> Shocked:
    parallel, skew, term, spot, rate = _factors(shocks, rows)
    vols = shocked_vols(fit, parallel=parallel, skew=skew, term=term)
    market = calibration_of(fit).market
    for row_vols, index in zip(vols, range(len(shocks.names))[rows], strict=True):
        if index in shocks.faults:
            row_vols[:] = np.nan
        elif shocks.points:
            grid = _grid(shocks, index, market.curves.spot)
            row_vols += grid.at(market.quote_maturities, market.quote_set.strike)
    return Shocked(vols, spot, rate)


def _value(holdings: Holdings, surface: Surface) -> Any:
    """Return the book's value. Only this function travels to a cluster, and not the fit."""
    return holdings.value(model_of(surface))


def _calibrated(
    fit: Fit, holdings: Holdings, shocks: Shocks, hold: Hold, years: float, client: Any
) -> tuple["pd.DataFrame", BaseException | None]:
    """Recalibrate under the shocks, and return the table and any exception that stopped the run."""
    given = len(shocks.names), partial(_shocked, fit, shocks), partial(_value, holdings)
    try:
        return run_scenarios(calibration_of(fit), *given, hold, years, client=client).table(), None
    except BaseException as error:
        if not hasattr(error, "scenarios"):
            raise
        return error.scenarios.table(), error


def _shock(model: Model, shocks: Shocks, index: int) -> Shock:
    shock = Shock(*_factors(shocks, slice(index, index + 1))[:, 0])
    if not shocks.points:
        return shock
    points = shocks.points[index]
    maturities, firsts = np.unique(points.maturity, return_index=True)
    forwards = forward_shifts(model, maturities, points.forward[firsts])
    return shock._replace(grid=_grid(shocks, index, float(model.spot)), forwards=forwards)


def _direct(book: MarkedBook, shocks: Shocks, hold: Hold, years: float) -> "pd.DataFrame":
    import pandas as pd

    count, values = len(shocks.names), np.full(len(shocks.names), np.nan)
    refused = out_of_range(*_factors(shocks, slice(None))[3:]) | shocks.faults
    rows = [row for row in range(count) if row not in refused]
    listed = map(partial(_shock, book.model, shocks), rows)
    for row, each in zip(
        rows, shocked_values(book.holdings, book.model, listed, len(rows), hold, years), strict=True
    ):
        values[row] = each.sum()
    has_value = np.isfinite(values)
    reasons = ["" if has_value[row] else refused.get(row, _NO_VALUE) for row in range(count)]
    errors = np.where(has_value, 0.0, np.nan)
    columns = values, np.where(has_value, "exact", "invalid"), has_value, errors, errors, reasons
    return pd.DataFrame(dict(zip(COLUMNS[2:], columns, strict=True)))


def _summed(first: "pd.DataFrame", second: "pd.DataFrame") -> "pd.DataFrame":
    """Add two books' tables. Each scenario takes the status of its worse fit."""
    ranks = [table["status"].map(STATUSES.index) for table in (first, second)]
    worse = first.where(ranks[0] >= ranks[1], second, axis=0)
    return worse.assign(
        value=first["value"] + second["value"],
        converged=first["converged"] & second["converged"],
        **{name: np.maximum(first[name], second[name]) for name in ("rms_error", "max_error")},
    )


def profits_of(
    books: Sequence[MarkedBook], shocks: Shocks, hold: HoldArgument, years: float, client: Any
) -> Profits:
    """Return the books' profits, with the same shocks for every underlying.

    A calibration cannot move one forward alone, so such shocks go straight onto the surface.
    """
    if (
        len(books) > 1
        and shocks.points
        and not shocks.by_moneyness
        and any(points.place.any() for points in shocks.points)
    ):
        raise InputError("shocks by strike cannot serve several underlyings: give their moneyness")
    total, stop = None, None
    for book in books:
        held = checked_hold(hold, book.model.maturities, finite_moves=True)
        if book.fit is None or shocks.moves_forwards:
            table = _direct(book, shocks, held, years)
        else:
            table, stop = _calibrated(book.fit, book.holdings, shocks, held, years, client)
        if stop and len(books) > 1:
            raise stop
        table = table[list(COLUMNS[2:])]
        total = table if total is None else _summed(total, table)
    assert total is not None
    base_value = sum(float(book.holdings.value(book.model)) for book in books)
    total = total.assign(scenario=shocks.names, pnl=total["value"] - base_value)[list(COLUMNS)]
    total.loc[list(shocks.faults), "reason"] = list(shocks.faults.values())
    return Profits(books, shocks, hold, years, base_value, total, stop)
