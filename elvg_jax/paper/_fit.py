"""`PaperFit`: the published method's prices, and an account of each maturity."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import Numbers, eagerly
from elvg_jax._errors import CalibrationError, InputError
from elvg_jax._text import counted
from elvg_jax.calibration._fit import quote_table
from elvg_jax.calibration._report import MaturityReport
from elvg_jax.market._quotes import Quotes
from elvg_jax.model._arguments import checked_point
from elvg_jax.model._curves import drift_of, mean_clock
from elvg_jax.model._parameters import Parameters, checked_parameters
from elvg_jax.model._surface import Surface
from elvg_jax.paper._queries import Steps, prices_of
from elvg_jax.paper._report import Effort, Step, effort_of, model_vols, step_reports

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class PaperFit:
    """What `elvg_jax.paper.calibrate` returns."""

    _quotes: Quotes
    _steps: tuple[Step, ...]

    @property
    def exact(self) -> bool:
        """Whether every out-of-the-money price is met to the paper's 1e-4 relative."""
        return self._rootless == 0

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what was assumed, and on what was missed."""
        if self.exact:
            return self._quotes._notes
        count = f"{self._rootless} of {len(self._steps)}"
        note = f"No root was found on {count} maturities, which hold their closest point instead."
        return (*self._quotes._notes, note)

    def price(self, strike: Numbers, maturity: Numbers, call: Numbers = True) -> Array:
        """The discounted price of a European call, or of a put where `call` is false.

        A maturity that was not quoted takes part of its step, or runs the last one on. After the
        first maturity, prices between strikes can hold arbitrage and even be negative.
        """
        strike, maturity, call = checked_point(strike, maturity, call)
        spot = self._quotes._curves.spot
        prices = prices_of(self._stacked, strike / spot, maturity, call)
        return spot * jnp.multiply(*jnp.broadcast_arrays(prices, self._knots.discount(maturity)))

    def local_variance(self, strike: Numbers, maturity: Numbers) -> Array:
        """The fitted σ², as in `Surface.local_variance`."""
        return self._knots.local_variance(strike, maturity)

    def to_surface(self) -> Surface:
        """The same σ² under the default solver, which interpolates nothing.

        That surface is free of arbitrage. Its prices differ from these after the first maturity.
        """
        try:
            return self._knots._checked()
        except InputError as error:
            raise CalibrationError(
                "the paper's method drove σ² too far towards zero to make a surface of it: "
                "use the default method for these quotes"
            ) from error

    def table(self) -> "pd.DataFrame":
        """A row a quote, as in `Fit.table`. `model_vol` is NaN at or below intrinsic value."""
        book, curves = self._quotes._book, self._quotes._curves
        forwards = curves.forwards[book.term]
        intrinsic = np.maximum(np.where(book.call, 1, -1) * (forwards - book.strike), 0.0)
        prices = curves.spot * np.concatenate([step.prices for step in self._steps]) + intrinsic
        vols, european = model_vols(self._steps), curves.discounts[book.term] * prices
        traded = self._quotes._convention.as_traded(book, curves, vols, european)
        return quote_table(book, curves, vols, traded)

    def summary(self) -> "pd.DataFrame":
        """A row a maturity, as in `Fit.summary`, with the further columns of docs/paper.md."""
        import pandas as pd

        return pd.DataFrame(self._reports()).join(pd.DataFrame(self._efforts()))

    def __repr__(self) -> str:
        verdict = "exact" if self.exact else f"no root found on {self._rootless}"
        size = counted(len(self._quotes), "quote"), counted(len(self._steps), "maturity")
        return f"PaperFit({', '.join(size)}, {verdict})"

    @property
    def _rootless(self) -> int:
        return sum(bool(step.missed.any()) for step in self._steps)

    def _reports(self) -> list[MaturityReport]:
        return step_reports(self._quotes._book, self._quotes._curves, self._steps)

    def _efforts(self) -> list[Effort]:
        curves = self._quotes._curves
        return list(map(effort_of, self._steps, curves.spot * curves.discounts))

    @cached_property
    def _stacked(self) -> Steps:
        terms = jax.tree.map(lambda *rows: np.stack(rows), *(step.term for step in self._steps))
        return Steps(self._quotes._curves.maturities, terms)

    @cached_property
    def _knots(self) -> Surface:
        """A surface that is not solved, for its curves and σ²."""
        book, curves, terms = self._quotes._book, self._quotes._curves, self._stacked.terms
        with eagerly():
            clock = np.asarray(mean_clock(jnp.asarray(curves.maturities), drift_of(terms.forward)))
        scale = (2 * curves.spot**2 / clock)[:, None]
        rows = zip(terms.variances * scale, terms.knot_count, strict=True)
        parameters = Parameters(
            *curves,
            np.split(book.strike, np.cumsum(terms.knot_count)[:-1]),
            [row[:count] for row, count in rows],
            terms.wing_slopes * scale / curves.spot,
        )
        return Surface(
            *checked_parameters(parameters), "clock", self._quotes._convention.drops(curves)
        )
