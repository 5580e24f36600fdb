"""`MarkedBook`: the positions on one underlying, and the surface that marks them."""

from typing import Any, NamedTuple

from elvg_jax.calibration._fit import Fit, calibration_of
from elvg_jax.market._market import Market
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._holdings import Holdings
from elvg_jax.pricing._surface import Surface, model_of
from elvg_jax.readers.positions._read import PositionTable


class MarkedBook(NamedTuple):
    model: Model
    market: Market
    positions: PositionTable
    fit: Fit | None = None  # none for a saved surface
    warnings: tuple[str, ...] = ()

    @classmethod
    def on_fit(cls, fit: Fit, positions: PositionTable) -> "MarkedBook":
        model = model_of(fit.surface)
        warnings = fit.warnings + positions.holdings.warnings_on(model)
        return cls(model, calibration_of(fit).market, positions, fit, warnings)

    @property
    def name(self) -> str:
        """The underlying's name, if it is known."""
        return self.positions.underlying

    @property
    def holdings(self) -> Holdings:
        return self.positions.holdings

    @property
    def notes(self) -> tuple[str, ...]:
        of_market = self.fit.notes if self.fit else self.market.notes
        return of_market + self.positions.notes + self.holdings.notes_on(self.model)

    @property
    def size(self) -> float:
        return float(self.holdings.size().sum())

    def value(self, surface: Surface) -> Any:
        return self.holdings.value(model_of(surface))
