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
    """The search saw only the quotes that are `kept`. Arrays here have an entry for every quote."""

    market: Market
    fitted: Fitted
    kept: Bools
    notes: tuple[str, ...]
    stale: tuple[StaleExpiry, ...] = ()  # whose quotes are not kept

    def for_all(self, of_kept: AnyArray, of_others: AnyArray = 0) -> AnyArray:
        """From an entry for each quote that is kept, along the last axis, to one for each."""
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
        wild = only_quotes(market.quote_set, market.curves, ~self.kept)
        prices = market.convention.as_traded(*wild, vols, self._at_wild_quotes("price"))
        return self.for_all(self.fitted.model_prices, prices)

    @cached_property
    def strangle_errors(self) -> Floats:
        """In vol, of each market strangle."""
        deltas = self.market.deltas
        if deltas is None or not deltas.is_strangle.any():
            return np.zeros(0)
        strangles = deltas.strangles(self.market.curves)
        prices = np.asarray(self.fitted.model.query("price", *strangles.point))
        return strangles.in_vol(prices - strangles.price)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Without those of the quotes."""
        fit, widths = self.fitted, self._half_widths
        quote_set, found = self.market.quote_set, stale_warnings(self.market, self.stale)
        is_single = ~np.isin(quote_set.maturity_index, [own.maturity_index for own in self.stale])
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
            # A maturity whose quotes are all let go has no search.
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
        """In vol, of the bands that the kept quotes were fitted inside, if they were."""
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
    """What `calibrate` returns."""

    _calibration: Calibration

    @cached_property
    def surface(self) -> Surface:
        return Surface(self._calibration.fitted.model)

    @property
    def exact(self) -> bool:
        """Whether every quote is reproduced, to 1e-4 bp of vol."""
        return bool(self._calibration.kept.all() and not self._calibration.fitted.missed.any())

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """Sentences on the choices that were made on the user's behalf, and on better ones."""
        fitted = self._calibration.fitted
        ripples = () if fitted.missed.any() else ripple_notes(fitted)
        return self._calibration.notes + ripples + clock_notes(fitted.model)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences on what gives reason to doubt the fit, after those of its quotes."""
        return self._calibration.market.warnings + self._calibration.warnings

    def table(self) -> "pd.DataFrame":
        """A row a quote, by maturity and strike.

        The columns are `maturity`, `strike`, `call`, `market_vol`, `model_vol`, `bid`, `ask` and
        `model_price`. The last three are discounted prices; quotes of a vol alone have a NaN
        `bid` and `ask`. For American options the prices are American and the vols European.
        Quotes that have a date also get an `expiry`.
        """
        own = self._calibration
        return quote_table(own.market, own.vols, own.prices, own.fitted.settings.dates)

    def summary(self) -> "pd.DataFrame":
        """A row a maturity: its method, steps, errors in vol, and the strikes in the way.

        docs/reference.md describes the columns.
        """
        return dated_frame(self._calibration.reports(), self._calibration.fitted.settings.dates)

    def vol_error(self, strike: Numbers, maturity: Numbers) -> Array:
        """One standard error of `surface.implied_vol`, from the spreads, the noise of the mids and
        what other expiries and the prior say. It broadcasts, and can be traced.
        """
        fitted, (strike, maturity, _) = self._calibration.fitted, checked_for_vols(strike, maturity)
        return as_result(vol_error(fitted.model, fitted.uncertainty, strike, maturity))

    def value_error(self, value: Value) -> float:
        """One standard error of `value(surface)`, to first order in the errors of all vols, with
        their correlations. `value` is as for `quote_greeks`.
        """
        fitted = self._calibration.fitted
        return value_error(fitted.model, fitted.uncertainty, partial(scalar_of, value))

    def fair_values(self) -> "pd.DataFrame":
        """A row for every listed option, in the money and one-sided too: its quote, its fair price
        and vol with their errors, its Greeks, and how rich it is. See docs/errors.md.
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
        """The surface of the same strikes in another market. What is not given stays.

        It is a pure JAX function, the same under `jit` and `vmap`, with derivatives of any order in
        either mode. This fit's settings stay, and so do the quotes that it lets go. A market that
        cannot be fitted raises an error, or gives NaN and NaN derivatives under `jit` and `vmap`.

        Args:
            vols: One for each row of `table()`. Bids and asks move with their vol.
            spot: The forwards follow it unless they are given. Cash dividends stay in money.
            forwards: One for each of `surface.maturities`.
            discounts: Likewise. The forwards do not follow them.
        """
        fitted, kept = self._calibration.fitted, self._calibration.kept
        return Surface(
            recalibrated(fitted, checked_vols(vols, fitted, kept), spot, forwards, discounts)
        )

    def system(self) -> System:
        """The equations that this fit has solved, for your own solver or their Jacobian."""
        fitted = self._calibration.fitted
        fitted.checked_plan()
        fitted.require_settled()
        return System(fitted, self._calibration.kept)

    def __repr__(self) -> str:
        own = self._calibration
        quote_set, maturities = own.market.quote_set, own.market.curves.maturities
        dropped = len(own.market.faulty)
        parts = [counted(len(quote_set.vol), "quote"), maturities_text(maturities.tolist())]
        if quote_set.has_spreads:
            parts += [f"{percent_inside(own.reports())} inside the spread"]
        fit, wild = own.fitted, int((~own.kept).sum())
        error = f"{1e4 * np.sqrt(np.mean(fit.errors**2)):.3g} bp RMS"
        error = error if fit.missed.any() else "exact"
        parts += [f"{wild} let go and the rest {error}" if wild else error]
        parts += [f"{counted(dropped, 'row')} dropped"] * bool(dropped)
        return f"Fit({', '.join(parts)})"


def calibration_of(fit: object, name: str = "fit") -> Calibration:
    """The record behind a user's argument."""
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
