"""The data behind the pictures: a surface and, where there was a fit, its quotes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax.calibration._fit import Fit, calibration_of
from elvg_jax.export._grid import surface_of, with_errors
from elvg_jax.market._market import Market
from elvg_jax.paper._fit import PaperFit, paper_calibration_of
from elvg_jax.pricing._surface import Surface, model_of

_POINTS = 301


@dataclass(frozen=True)
class Subject:
    """A surface to draw, with the arrays that several pictures share."""

    surface: Surface
    market: Market | None = None
    model_vols: Floats | None = None  # These are the model's vols at the quotes.
    fit: Fit | None = None  # It is set only if the fit has error bars.

    @classmethod
    def of(cls, source: object) -> Self:
        if not isinstance(source, Fit | PaperFit):
            return cls(surface_of(source))
        surface = source.surface if isinstance(source, Fit) else source.to_surface()
        calibration = (
            calibration_of(source) if isinstance(source, Fit) else paper_calibration_of(source)
        )
        return cls(surface, calibration.market, calibration.vols, with_errors(source))

    @cached_property
    def maturities(self) -> Floats:
        """The maturities in years, with any that the surface lacks as it had only outliers."""
        return np.asarray(self.market.curves.maturities if self.market else self.surface.maturities)

    @cached_property
    def forwards(self) -> Floats:
        return np.asarray(self.surface.forward(self.maturities))

    @cached_property
    def labels(self) -> list[str]:
        """The expiries' labels. They hold no user text, which Plotly would take for HTML."""
        dates = model_of(self.surface).dates

        def label(years: float) -> str:
            count, unit = (years * DAYS_A_YEAR, "day") if years < 0.9 else (years, "year")
            left = f"{count:.4g} {unit}" + ("s" if f"{count:.4g}" != "1" else "")
            return f"{dates.label(years)} ({left})" if dates else left

        return list(map(label, self.maturities))

    @cached_property
    def smile_strikes(self) -> Floats:
        """The strikes at which the smiles are drawn, with one row per maturity.

        They reach a little past the quotes, and are closest together at the forward.
        """
        ends = model_of(self.surface).strikes_at(self.maturities, np.array([-1.0, 1.0]))
        ends = np.log(ends / self.forwards[:, None])
        deviation, (low, high) = ends[:, 1], 3 * ends.T
        if self.market is not None:
            quote_set = self.market.quote_set
            log_k = np.log(quote_set.strike / self.forwards[quote_set.maturity_index])
            low = np.minimum.reduceat(np.minimum(log_k, 0), quote_set.firsts) - deviation / 2
            high = np.maximum.reduceat(np.maximum(log_k, 0), quote_set.firsts) + deviation / 2
        steps = np.linspace(np.arcsinh(low / deviation), np.arcsinh(high / deviation), _POINTS)
        return np.asarray(self.forwards * np.exp(deviation * np.sinh(steps))).T

    @cached_property
    def smile_vols(self) -> Floats:
        return np.asarray(self.surface.implied_vol(self.smile_strikes, self.maturities[:, None]))

    @cached_property
    def smile_errors(self) -> Floats | None:
        points = self.smile_strikes, self.maturities[:, None]
        return None if self.fit is None else np.asarray(self.fit.vol_error(*points))
