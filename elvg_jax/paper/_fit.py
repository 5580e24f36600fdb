"""`PaperFit` holds the published method's prices, and reports how each maturity was fitted."""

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
    """The quotes and the fitted maturities behind a `PaperFit`."""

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
        """The number of maturities on which some quote is missed."""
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
        """The fitted σ² and the curves, as a `Model` whose prices have not been solved for."""
        quote_set, curves, terms = self.market.quote_set, self.market.curves, self.stacked.terms
        with eagerly():
            gamma_time = np.asarray(
                mean_gamma_time(jnp.asarray(curves.maturities), drift_of(terms.forward))
            )
        scale = (2 * curves.spot**2 / gamma_time)[:, None]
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
    """A fit by Carr and Itkin's published method, as `elvg_jax.paper.calibrate` returns it.

    Its prices can hold arbitrage between strikes. `to_surface` gives a surface that has none.

    Attributes:
        exact: Whether every out-of-the-money price is met to the paper's relative error of 1e-4.
        notes: Sentences on what was assumed about the quotes, and on what the fit missed.
    """

    _calibration: PaperCalibration

    @property
    def exact(self) -> bool:
        """Whether every out-of-the-money price is met to the paper's relative error of 1e-4."""
        return self._calibration.rootless == 0

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what was assumed about the quotes, and on what the fit missed."""
        calibration = self._calibration
        count = f"{calibration.rootless} of {len(calibration.steps)}"
        note = f"No root was found on {count} maturities, which hold their closest point instead."
        return calibration.market.notes if self.exact else (*calibration.market.notes, note)

    def price(self, strike: Numbers, maturity: Numbers, call: Numbers = True) -> Array:
        """Return the discounted price of a European call or put.

        The arguments broadcast, and it works under `jit`, `vmap` and `grad`. A maturity that was
        not quoted takes part of the step to the next quoted one, or extends the last step. After
        the first maturity, prices between strikes can hold arbitrage and even be negative.

        Args:
            strike: The strike, in price units.
            maturity: The time to expiry, in years.
            call: True for a call, and false for a put.

        Returns:
            The prices, in price units, with the broadcast shape of the arguments.
        """
        strike, maturity, call = checked_point(strike, maturity, call)
        calibration, spot = self._calibration, self._calibration.market.curves.spot
        prices = prices_of(calibration.stacked, strike / spot, maturity, call)
        return spot * jnp.multiply(
            *jnp.broadcast_arrays(prices, calibration.model.discount(maturity))
        )

    def local_variance(self, strike: Numbers, maturity: Numbers) -> Array:
        """Return the fitted local variance σ², as `Surface.local_variance` does.

        This is the model's parameter, and not Dupire's local variance.

        Args:
            strike: The strike, in price units.
            maturity: The time to expiry, in years.

        Returns:
            σ² in price units squared a year, with the broadcast shape of the arguments.
        """
        return Surface(self._calibration.model).local_variance(strike, maturity)

    def to_surface(self) -> Surface:
        """Return a surface with the same σ², priced by the default solver.

        That solver does not interpolate the earlier maturity's prices, as the paper's method does.

        Returns:
            A `Surface` that is free of arbitrage. After the first maturity its prices differ from
            this fit's, so it no longer meets the quotes.

        Raises:
            CalibrationError: If the fitted σ² is too near zero to make a surface of it.
        """
        try:
            return Surface(self._calibration.model.checked())
        except InputError as error:
            raise CalibrationError(
                "the paper's method drove σ² too far towards zero to make a surface of it: "
                "use the default method for these quotes"
            ) from error

    def table(self) -> "pd.DataFrame":
        """Compare each quote with the fit.

        Returns:
            A DataFrame with a row for each quote, as in `Fit.table`. `model_vol` is NaN where the
            model's price is at or below intrinsic value.
        """
        calibration = self._calibration
        return quote_table(
            calibration.market, calibration.vols, calibration.prices, calibration.market.dates
        )

    def summary(self) -> "pd.DataFrame":
        """Report how each maturity was fitted.

        Returns:
            A DataFrame with a row for each maturity, as in `Fit.summary`, and further columns.
            `max_price_error` is the largest error in discounted price, in price units.
            `evaluations` and `seconds` measure the solver's work, and a first run's time includes
            compiling. `full`, `small_slope` and `small_z` count the intervals of strike that took
            the full solution and each of its two asymptotic forms.
        """
        import pandas as pd

        calibration = self._calibration
        return dated_frame(
            pd.DataFrame(calibration.reports()).join(pd.DataFrame(calibration.efforts())),
            calibration.market.dates,
        )

    def __repr__(self) -> str:
        calibration = self._calibration
        verdict = "exact" if self.exact else f"no root found on {calibration.rootless}"
        size = (
            counted(len(calibration.market.quote_set.vol), "quote"),
            counted(len(calibration.steps), "maturity"),
        )
        return f"PaperFit({', '.join(size)}, {verdict})"


def paper_calibration_of(fit: PaperFit) -> PaperCalibration:
    return fit._calibration  # noqa: SLF001
