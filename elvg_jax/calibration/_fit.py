"""`Fit`, and the record behind it: a surface, and an account of how well it meets the quotes."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray, Bools, Floats, Numbers, as_result
from elvg_jax._errors import InputError
from elvg_jax._text import counted, maturities_text
from elvg_jax.calibration._diagnosis import (
    MaturityReport,
    distance_warnings,
    findings_of,
    let_go_warnings,
    percent_inside,
    reports_of,
    ripple_notes,
    search_warnings,
    stale_quotes,
    stale_warnings,
    strangle_warnings,
    tolerance_warnings,
)
from elvg_jax.calibration._fair_values import fair_value_columns
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.calibration._recalibrate import checked_vols, recalibrated
from elvg_jax.calibration._system import System
from elvg_jax.calibration._trading_time import clock_notes, clock_warnings
from elvg_jax.calibration.smiles._uncertainty import vol_error
from elvg_jax.calibration.smiles._value_error import value_error
from elvg_jax.market._arbitrage import plain_butterflies
from elvg_jax.market._market import Market
from elvg_jax.market._quote_set import only_quotes
from elvg_jax.market._stale_expiries import StaleExpiry
from elvg_jax.model.surface._dates import Dates, dated_frame
from elvg_jax.model.surface._queries import Quantity
from elvg_jax.pricing._surface import Surface, checked_for_vols
from elvg_jax.pricing.moves._derivatives import Value, scalar_of
from elvg_jax.runtime._process import require_runtime

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Calibration:
    """The record behind a `Fit`.

    The search saw only the quotes that are `kept`, but the arrays here have an entry for every
    quote.
    """

    market: Market
    fitted: Fitted
    kept: Bools
    notes: tuple[str, ...]
    stale: tuple[StaleExpiry, ...] = ()  # the stale expiries, whose quotes are not kept

    def for_all(self, of_kept: AnyArray, of_others: AnyArray = 0) -> AnyArray:
        """Widen the last axis from the kept quotes to all quotes, filling in with `of_others`."""
        whole = np.empty((*of_kept.shape[:-1], len(self.kept)), of_kept.dtype)
        whole[..., self.kept], whole[..., ~self.kept] = of_kept, of_others
        return whole

    @cached_property
    def vols(self) -> Floats:
        if self.kept.all():
            return self.fitted.model_vols
        return self.for_all(self.fitted.model_vols, self._at_wild_quotes("implied_vol"))

    @cached_property
    def prices(self) -> Floats:
        if self.kept.all():
            return self.fitted.model_prices
        market, vols = self.market, self.vols[~self.kept]
        outliers = only_quotes(market.quote_set, market.curves, ~self.kept)
        prices = market.convention.as_traded(*outliers, vols, self._at_wild_quotes("price"))
        return self.for_all(self.fitted.model_prices, prices)

    @cached_property
    def strangle_errors(self) -> Floats:
        """The surface's error on each market strangle, in vol."""
        deltas = self.market.deltas
        if deltas is None or not deltas.is_strangle.any():
            return np.zeros(0)
        strangles = deltas.strangles(self.market.curves)
        prices = np.asarray(self.fitted.model.query("price", *strangles.point))
        return strangles.in_vol(prices - strangles.price)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """The warnings about the fit, without those that reading the quotes gave."""
        fit, widths = self.fitted, self._half_widths
        quote_set, found = self.market.quote_set, stale_warnings(self.market, self.stale)
        is_single = ~np.isin(
            quote_set.maturity_index, [expiry.maturity_index for expiry in self.stale]
        )
        found += let_go_warnings(quote_set, self.market.curves, self._let_go & is_single)
        if fit.missed.any():
            beyond = np.abs(fit.errors) - (0.0 if widths is None else widths)
            beyond = np.where(self._let_go[self.kept], 0.0, np.maximum(beyond, 0.0))
            warnings = distance_warnings if fit.settings.tolerance is None else tolerance_warnings
            found += warnings(fit.quote_set, fit.curves, beyond)
            if fit.plan is not None:  # a refinement stops where it is told to
                found += search_warnings(fit.curves, fit.settled | ~fit.by_maturity(fit.missed))
        return (*found, *strangle_warnings(self.strangle_errors), *clock_warnings(fit.model))

    def reports(self) -> list[MaturityReport]:
        fit, quote_set, curves = self.fitted, self.market.quote_set, self.market.curves
        found, steps, settled = findings_of(fit), fit.outcome.fits.steps, fit.settled
        if not self.kept.all():
            found = found._replace(
                error=self.vols - quote_set.vol,
                missed=self.for_all(found.missed, True),
                butterfly=self.for_all(found.butterfly) | plain_butterflies(quote_set, curves),
                calendar=self.for_all(found.calendar),
                overshot=self.for_all(found.overshot),
                prices=None if found.prices is None else self.prices,
            )
            # A maturity whose quotes are all left out has no search.
            searched = np.bincount(quote_set.maturity_index, self.kept) > 0
            row = np.cumsum(searched) - 1
            steps, settled = steps[row] * searched, settled[row] | ~searched
        return reports_of(quote_set, curves, found._replace(let_go=self._let_go), steps, settled)

    def _at_wild_quotes(self, quantity: Quantity) -> Floats:
        points = (
            self.market.quote_set.strike,
            self.market.quote_maturities,
            self.market.quote_set.call,
        )
        return np.asarray(
            self.fitted.model.query(quantity, *(field[~self.kept] for field in points))
        )

    @cached_property
    def _half_widths(self) -> Floats | None:
        """The half-width in vol of each kept quote's band, or None if the fit has no bands."""
        fit, settings = self.fitted, self.fitted.settings
        if settings.tolerance is not None or settings.widths is None:
            return settings.tolerance
        bid, ask = settings.widths.around(fit.quote_set.vol)
        return np.asarray(
            np.where(fit.errors > 0, ask - fit.quote_set.vol, fit.quote_set.vol - bid)
        )

    @cached_property
    def _let_go(self) -> Bools:
        if self._half_widths is None:
            return ~self.kept
        return self.for_all(stale_quotes(self.fitted, self._half_widths), True)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted surface, with an account of how well it meets its quotes.

    `calibrate` and `refine` return it. Price with `surface`, and check the fit with `warnings`,
    `summary()` and `table()`.
    """

    _calibration: Calibration

    @cached_property
    def surface(self) -> Surface:
        """The fitted `Surface`, which gives prices, implied vols and densities."""
        return Surface(self._calibration.fitted.model)

    @property
    def exact(self) -> bool:
        """Whether every quote is reproduced, to 1e-4 bp of vol."""
        return bool(self._calibration.kept.all() and not self._calibration.fitted.missed.any())

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what was assumed or chosen for you, and on choices that may be better."""
        fitted = self._calibration.fitted
        ripples = () if fitted.missed.any() else ripple_notes(fitted)
        return self._calibration.notes + ripples + clock_notes(fitted.model)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences on reasons to doubt the result: first about the quotes, then about the fit."""
        return self._calibration.market.warnings + self._calibration.warnings

    def table(self) -> "pd.DataFrame":
        """Compare the surface with each quote.

        Returns:
            A DataFrame with a row for each quote, sorted by maturity and strike. Its columns are
            `maturity` (years), `strike`, `call`, `market_vol` and `model_vol` (decimals), and
            `bid`, `ask` and `model_price` (discounted prices). A quote with a spread has the vol
            of its mid as `market_vol`, and a quote of a vol alone has a NaN `bid` and `ask`. For
            American options the prices are American and the vols European. Quotes that have a
            date also get an `expiry`.
        """
        calibration = self._calibration
        return quote_table(
            calibration.market,
            calibration.vols,
            calibration.prices,
            calibration.fitted.settings.dates,
        )

    def summary(self) -> "pd.DataFrame":
        """Report how each maturity was fitted.

        Returns:
            A DataFrame with a row for each maturity, and these columns:

            - `maturity` (years), `forward`, `discount` and `quotes` (a count): what was fitted.
            - `method`: `"exact"`, `"closest"`, `"spread"`, `"tolerance"` or `"refined"`.
            - `steps` and `converged`: the solver's iterations, and whether it finished.
            - `rms_error` and `max_error`: the errors in vol, as decimals.
            - `worst_strike`: the strike with the largest error.
            - `butterfly` and `calendar`: tuples of the strikes that have that arbitrage.
            - `overshot`: a tuple of the strikes at which the fit of the maturity before is already
              worth more than the quote.
            - `inside`: the share of quotes priced inside their spread, or NaN without spreads.
            - `let_go`: a tuple of the strikes that were treated as outliers.
        """
        return dated_frame(self._calibration.reports(), self._calibration.fitted.settings.dates)

    def vol_error(self, strike: Numbers, maturity: Numbers) -> Array:
        """Estimate one standard error of `surface.implied_vol`.

        The estimate draws on the spreads, the noise of the mids, the other expiries and the prior.
        The arguments broadcast and can be traced. A refined fit has no error estimates.

        Args:
            strike: Strikes, in price units.
            maturity: Maturities, in years.

        Returns:
            The standard error of each vol, as a decimal.
        """
        fitted, (strike, maturity, _) = self._calibration.fitted, checked_for_vols(strike, maturity)
        return as_result(vol_error(fitted.model, fitted.uncertainty, strike, maturity))

    def value_error(self, value: Value) -> float:
        """Estimate one standard error of `value(surface)`.

        The estimate is of first order in the errors of all vols, and counts their correlations. It
        holds the forwards and discounts fixed. A refined fit has no error estimates.

        Args:
            value: A JAX function from a `Surface` to one number, as for `quote_greeks`.

        Returns:
            The standard error, in the units of the value.
        """
        fitted = self._calibration.fitted
        return value_error(fitted.model, fitted.uncertainty, partial(scalar_of, value))

    def fair_values(self) -> "pd.DataFrame":
        """Compare every listed option with its fair value on the surface.

        Returns:
            A DataFrame with a row for each option, including those that are in the money or quoted
            on one side only. It has these columns:

            - `symbol`, `maturity` (years), `strike` and `call`: the option.
            - `bid`, `ask` and `mid`: its quote, as prices.
            - `fair_price` and `fair_vol`: its value on the surface.
            - `price_error` and `vol_error`: one standard error of each.
            - `delta`, `gamma`, `theta`, `rho` and `vega`: its Greeks, with each strike's vol held.
            - `richness` and `vol_richness`: the mid less the fair price, and that over the vega.
            - `edge`: how far the bid is above the fair price or, as a negative number, how far the
              ask is below it. It is zero inside the spread.
        """
        model = self._calibration.fitted.model
        columns = fair_value_columns(self._calibration.market, model, self.vol_error)
        return dated_frame(columns, model.dates)

    def recalibrate(
        self,
        vols: Numbers | None = None,
        *,
        spot: Numbers | None = None,
        forwards: Numbers | None = None,
        discounts: Numbers | None = None,
    ) -> Surface:
        """Fit the same strikes again in another market. Whatever is not given stays as it is.

        This is a pure JAX function, the same under `jit` and `vmap`, with derivatives of any order
        in forward and reverse mode. It uses this fit's settings, and leaves out this fit's
        outliers. A market that cannot be fitted raises an error, or gives NaN values and
        derivatives under `jit` and `vmap`.

        Args:
            vols: Implied vols as decimals, one for each row of `table()`. Bids and asks move with
                their vol.
            spot: The spot, in price units. The forwards follow it unless they are given. Cash
                dividends stay fixed in money.
            forwards: Forwards in price units, one for each of `surface.maturities`.
            discounts: Discount factors, one for each of `surface.maturities`. The forwards do not
                follow them.

        Returns:
            The `Surface` fitted to that market.
        """
        fitted, kept = self._calibration.fitted, self._calibration.kept
        vols = checked_vols(vols, fitted, kept, self._calibration.market.quote_set.vol)
        return Surface(recalibrated(fitted, vols, spot, forwards, discounts))

    def system(self) -> System:
        """Expose the equations that this fit has solved, for your own solver or their Jacobian.

        Returns:
            The `System` of equations.

        Raises:
            InputError: If the fit has been refined.
            CalibrationError: If the fit did not converge.
        """
        fitted = self._calibration.fitted
        fitted.checked_plan()
        fitted.require_settled()
        return System(fitted, self._calibration.kept, self._calibration.market.quote_set.vol)

    def __repr__(self) -> str:
        calibration = self._calibration
        quote_set, maturities = calibration.market.quote_set, calibration.market.curves.maturities
        dropped = len(calibration.market.faulty)
        parts = [counted(len(quote_set.vol), "quote"), maturities_text(maturities.tolist())]
        if quote_set.has_spreads:
            parts += [f"{percent_inside(calibration.reports())} inside the spread"]
        fit, outliers = calibration.fitted, int((~calibration.kept).sum())
        error = f"{1e4 * np.sqrt(np.mean(fit.errors**2)):.3g} bp RMS"
        error = error if fit.missed.any() else "exact"
        parts += [f"{outliers} left out and the rest {error}" if outliers else error]
        if dropped:
            parts += [f"{counted(dropped, 'row')} dropped"]
        return f"Fit({', '.join(parts)})"


def calibration_of(fit: object, name: str = "fit") -> Calibration:
    """Return the record behind a user's `Fit`, or raise `InputError` if it is not one."""
    require_runtime()
    if not isinstance(fit, Fit):
        raise InputError(f"{name} is a {type(fit).__name__}: pass the Fit that calibrate returns")
    return fit._calibration  # noqa: SLF001


def quote_table(
    market: Market, vols: Floats, prices: Floats, dates: Dates | None
) -> "pd.DataFrame":
    quote_set = market.quote_set
    columns = {
        "maturity": market.quote_maturities,
        "strike": quote_set.strike,
        "call": quote_set.call,
        "market_vol": quote_set.vol,
        "model_vol": vols,
        "bid": quote_set.bid,
        "ask": quote_set.ask,
        "model_price": prices,
    }
    return dated_frame(columns, dates)
