"""`PaperFit`: the published method's prices, and an account of each maturity."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import Floats, Numbers
from elvg_jax._errors import CalibrationError, InputError
from elvg_jax._text import counted
from elvg_jax.calibration._diagnosis import MaturityReport
from elvg_jax.calibration._fit import quote_table
from elvg_jax.market._market import Market
from elvg_jax.model.equation._coefficients import drift_of, mean_gamma_time
from elvg_jax.model.surface._dates import dated_frame
from elvg_jax.model.surface._model import Model
from elvg_jax.model.surface._parameters import Parameters, checked_parameters
from elvg_jax.paper._queries import FittedTerms, prices_of
from elvg_jax.paper._report import Effort, FittedTerm, effort_of, model_vols, step_reports
from elvg_jax.pricing._surface import Surface, checked_point
from elvg_jax.runtime._compiler import eagerly

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class PaperCalibration:
    """The record behind a `PaperFit`."""

    market: Market
    steps: tuple[FittedTerm, ...]

    @cached_property
    def vols(self) -> Floats:
        return model_vols(self.steps)

    @cached_property
    def prices(self) -> Floats:
        quote_set, curves = self.market.quote_set, self.market.curves
        forwards = curves.forwards[quote_set.maturity_index]
        intrinsic = np.maximum(np.where(quote_set.call, 1, -1) * (forwards - quote_set.strike), 0.0)
        prices = curves.spot * np.concatenate([step.prices for step in self.steps]) + intrinsic
        european = curves.discounts[quote_set.maturity_index] * prices
        return self.market.convention.as_traded(quote_set, curves, self.vols, european)

    @property
    def rootless(self) -> int:
        return sum(bool(step.missed.any()) for step in self.steps)

    def reports(self) -> list[MaturityReport]:
        return step_reports(self.market.quote_set, self.market.curves, self.steps)

    def efforts(self) -> list[Effort]:
        curves = self.market.curves
        return list(map(effort_of, self.steps, curves.spot * curves.discounts))

    @cached_property
    def stacked(self) -> FittedTerms:
        terms = jax.tree.map(lambda *rows: np.stack(rows), *(step.term for step in self.steps))
        return FittedTerms(self.market.curves.maturities, terms)

    @cached_property
    def model(self) -> Model:
        """It is not solved, and serves for its curves and σ²."""
        quote_set, curves, terms = self.market.quote_set, self.market.curves, self.stacked.terms
        with eagerly():
            clock = np.asarray(
                mean_gamma_time(jnp.asarray(curves.maturities), drift_of(terms.forward))
            )
        scale = (2 * curves.spot**2 / clock)[:, None]
        rows = zip(terms.variances * scale, terms.knot_count, strict=True)
        parameters = Parameters(
            *curves[:4],
            np.split(quote_set.strike, np.cumsum(terms.knot_count)[:-1]),
            [row[:count] for row, count in rows],
            terms.wing_slopes * scale / curves.spot,
        )
        shares = self.market.convention.shares(curves)
        dates, underlying = self.market.dates, self.market.underlying
        return Model(checked_parameters(parameters), "clock", shares, dates, underlying=underlying)


@dataclass(frozen=True, eq=False, repr=False)
class PaperFit:
    """What `elvg_jax.paper.calibrate` returns."""

    _calibration: PaperCalibration

    @property
    def exact(self) -> bool:
        """Whether every out-of-the-money price is met to the paper's 1e-4 relative."""
        return self._calibration.rootless == 0

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what was assumed, and on what was missed."""
        own = self._calibration
        count = f"{own.rootless} of {len(own.steps)}"
        note = f"No root was found on {count} maturities, which hold their closest point instead."
        return own.market.notes if self.exact else (*own.market.notes, note)

    def price(self, strike: Numbers, maturity: Numbers, call: Numbers = True) -> Array:
        """The discounted price of a European call, or of a put where `call` is false.

        A maturity that was not quoted takes part of its step, or runs the last one on. After the
        first maturity, prices between strikes can hold arbitrage and even be negative.
        """
        strike, maturity, call = checked_point(strike, maturity, call)
        own, spot = self._calibration, self._calibration.market.curves.spot
        prices = prices_of(own.stacked, strike / spot, maturity, call)
        return spot * jnp.multiply(*jnp.broadcast_arrays(prices, own.model.discount(maturity)))

    def local_variance(self, strike: Numbers, maturity: Numbers) -> Array:
        """The fitted σ², as in `Surface.local_variance`."""
        return Surface(self._calibration.model).local_variance(strike, maturity)

    def to_surface(self) -> Surface:
        """The same σ² under the default solver, which interpolates nothing.

        That surface is free of arbitrage. Its prices differ from these after the first maturity.
        """
        try:
            return Surface(self._calibration.model.checked())
        except InputError as error:
            raise CalibrationError(
                "the paper's method drove σ² too far towards zero to make a surface of it: "
                "use the default method for these quotes"
            ) from error

    def table(self) -> "pd.DataFrame":
        """A row a quote, as in `Fit.table`. `model_vol` is NaN at or below intrinsic value."""
        own = self._calibration
        return quote_table(own.market, own.vols, own.prices, own.market.dates)

    def summary(self) -> "pd.DataFrame":
        """A row a maturity, as in `Fit.summary`, with the further columns of docs/paper.md."""
        import pandas as pd

        own = self._calibration
        return dated_frame(
            pd.DataFrame(own.reports()).join(pd.DataFrame(own.efforts())), own.market.dates
        )

    def __repr__(self) -> str:
        own = self._calibration
        verdict = "exact" if self.exact else f"no root found on {own.rootless}"
        size = counted(len(own.market.quote_set.vol), "quote"), counted(len(own.steps), "maturity")
        return f"PaperFit({', '.join(size)}, {verdict})"


def paper_calibration_of(fit: PaperFit) -> PaperCalibration:
    return fit._calibration  # noqa: SLF001
