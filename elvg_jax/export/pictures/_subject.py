"""What the pictures are drawn from: a surface and, where there was a fit, its quotes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax.calibration._fit import Fit
from elvg_jax.export._sampling import checked_surface, strikes_at
from elvg_jax.market._origin import moment_text
from elvg_jax.market._quotes import Quotes
from elvg_jax.model._surface import Surface
from elvg_jax.paper._fit import PaperFit
from elvg_jax.readers.cells._dates import DAYS_A_YEAR

_POINTS = 301


@dataclass(frozen=True)
class Subject:
    surface: Surface
    quotes: Quotes | None = None
    model_vols: Floats | None = None  # of the quotes

    @classmethod
    def of(cls, source: object) -> Self:
        if isinstance(source, Fit | PaperFit):
            surface = source.surface if isinstance(source, Fit) else source.to_surface()
            return cls(surface, source._quotes, source.table()["model_vol"].to_numpy())
        return cls(checked_surface(source))

    @cached_property
    def maturities(self) -> Floats:
        """The surface lacks one whose quotes were all let go."""
        return np.asarray(
            self.quotes._curves.maturities if self.quotes else self.surface.maturities
        )

    @cached_property
    def forwards(self) -> Floats:
        return np.asarray(self.surface.forward(self.maturities))

    @cached_property
    def labels(self) -> list[str]:
        """Of the expiries. They hold none of the user's text, which Plotly would take for HTML."""
        dates = self.quotes._origin.expiries if self.quotes else ()

        def label(term: int, years: float) -> str:
            count, unit = (years * DAYS_A_YEAR, "day") if years < 0.9 else (years, "year")
            left = f"{count:.4g} {unit}" + "s" * (f"{count:.4g}" != "1")
            return f"{moment_text(dates[term])} ({left})" if dates and dates[term] else left

        return [label(*item) for item in enumerate(self.maturities)]

    @cached_property
    def smile_strikes(self) -> Floats:
        """[maturity, point]: a little past the quotes, and closest together at the forward."""
        ends = strikes_at(self.surface, self.maturities, np.array([-1.0, 1.0]))
        ends = np.log(ends / self.forwards[:, None])
        deviation, (low, high) = ends[:, 1], 3 * ends.T
        if self.quotes is not None:
            book = self.quotes._book
            log_k = np.log(book.strike / self.forwards[book.term])
            low = np.minimum.reduceat(np.minimum(log_k, 0), book.firsts) - deviation / 2
            high = np.maximum.reduceat(np.maximum(log_k, 0), book.firsts) + deviation / 2
        steps = np.linspace(np.arcsinh(low / deviation), np.arcsinh(high / deviation), _POINTS)
        return np.asarray(self.forwards * np.exp(deviation * np.sinh(steps))).T

    @cached_property
    def smile_vols(self) -> Floats:
        return np.asarray(self.surface.implied_vol(self.smile_strikes, self.maturities[:, None]))
