"""`Fit`: a surface, and an account of how well it meets the quotes."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from elvg_jax._arrays import AnyArray, Bools, Floats, Numbers
from elvg_jax._errors import InputError
from elvg_jax._text import counted, maturities_text
from elvg_jax.calibration import _doubts as doubts
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.calibration._recalibrate import recalibrated
from elvg_jax.calibration._report import MaturityReport, findings_of, percent_inside, reports_of
from elvg_jax.calibration.spreads._recipe import SpreadRecipe
from elvg_jax.market._book import Book, Curves, only_quotes
from elvg_jax.market._butterfly import plain_butterflies
from elvg_jax.market._quotes import Quotes
from elvg_jax.model._surface import Surface
from elvg_jax.runtime._process import require_runtime

if TYPE_CHECKING:
    import pandas as pd


def quote_table(book: Book, curves: Curves, vols: Floats, prices: Floats) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(
        {
            "maturity": curves.maturities[book.term],
            "strike": book.strike,
            "call": book.call,
            "market_vol": book.vol,
            "model_vol": vols,
            "bid": book.bid,
            "ask": book.ask,
            "model_price": prices,
        }
    )


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `calibrate` returns."""

    _quotes: Quotes
    _attempt: Fitted  # to the quotes that are kept
    _kept: Bools
    _notes: tuple[str, ...]
    _must_be_exact: bool = False
    _tolerance: Floats | None = None  # of each quote that is kept

    @property
    def surface(self) -> Surface:
        return self._attempt.surface

    @property
    def exact(self) -> bool:
        """Whether every quote is reproduced, to 1e-4 bp of vol."""
        return bool(self._kept.all() and not self._attempt.missed.any())

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """Sentences on the choices that were made on the user's behalf, and on better ones."""
        fit = self._attempt
        return self._notes + (() if fit.missed.any() else doubts.ripple_notes(fit))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences on what gives reason to doubt the fit, after those of its quotes."""
        return self._quotes.warnings + self._own_warnings

    def table(self) -> "pd.DataFrame":
        """A row a quote, by maturity and strike.

        The columns are `maturity`, `strike`, `call`, `market_vol`, `model_vol`, `bid`, `ask` and
        `model_price`. The last three are discounted prices; quotes of a vol alone have a NaN
        `bid` and `ask`. For American options the prices are American and the vols European.
        """
        return quote_table(self._quotes._book, self._quotes._curves, self._vols, self._prices)

    def summary(self) -> "pd.DataFrame":
        """A row a maturity: its method, steps, errors in vol, and the strikes in the way.

        docs/reference.md describes the columns.
        """
        import pandas as pd

        return pd.DataFrame(self._reports(), columns=list(MaturityReport._fields))

    def recalibrate(self, vols: Numbers) -> Surface:
        """The surface for other quoted vols, one for each row of `table()`.

        It is a pure JAX function, with derivatives of any order in either mode. Bids and asks
        move with their vol. The knots, forwards and settings stay those of this fit, and so do the
        quotes that it lets go. Vols that cannot be fitted raise an error, or give NaN under `jit`
        and `vmap`, where no further quote is let go.
        """
        return recalibrated(self._attempt, vols, self._kept, self._must_be_exact)

    def __repr__(self) -> str:
        book, curves, dropped = self._quotes._book, self._quotes._curves, len(self._quotes._faulty)
        parts = [counted(len(self._quotes), "quote"), maturities_text(curves.maturities.tolist())]
        if book.has_spreads:
            parts += [f"{percent_inside(self._reports())} inside the spread"]
        fit, wild = self._attempt, int((~self._kept).sum())
        error = f"{1e4 * np.sqrt(np.mean(fit.errors**2)):.3g} bp RMS"
        error = error if fit.missed.any() else "exact"
        parts += [f"{wild} let go and the rest {error}" if wild else error]
        parts += [f"{counted(dropped, 'row')} dropped"] * bool(dropped)
        return f"Fit({', '.join(parts)})"

    def _for_all(self, of_kept: AnyArray, of_others: AnyArray = 0) -> AnyArray:
        """From an entry for each quote that is kept, along the last axis, to one for each."""
        whole = np.empty((*of_kept.shape[:-1], len(self._kept)), of_kept.dtype)
        whole[..., self._kept], whole[..., ~self._kept] = of_kept, of_others
        return whole

    @property
    def _wild(self) -> tuple[Book, Curves]:
        return only_quotes(self._quotes._book, self._quotes._curves, ~self._kept)

    @cached_property
    def _vols(self) -> Floats:
        if self._kept.all():
            return self._attempt.model_vols
        book, curves = self._wild
        vols = self.surface.implied_vol(book.strike, curves.maturities[book.term])
        return np.asarray(self._for_all(self._attempt.model_vols, vols))

    @cached_property
    def _prices(self) -> Floats:
        if self._kept.all():
            return self._attempt.model_prices
        book, curves = self._wild
        european = np.asarray(
            self.surface.price(book.strike, curves.maturities[book.term], book.call)
        )
        prices = self._quotes._convention.as_traded(book, curves, self._vols[~self._kept], european)
        return np.asarray(self._for_all(self._attempt.model_prices, prices))

    @cached_property
    def _half_widths(self) -> Floats | None:
        """In vol, of the bands that the kept quotes were fitted inside, if they were."""
        fit = self._attempt
        if self._tolerance is not None or not isinstance(fit.recipe, SpreadRecipe):
            return self._tolerance
        bid, ask = fit.recipe.widths.around(fit.book.vol)
        return np.asarray(np.where(fit.errors > 0, ask - fit.book.vol, fit.book.vol - bid))

    @cached_property
    def _let_go(self) -> Bools:
        if self._half_widths is None:
            return ~self._kept
        return np.asarray(
            self._for_all(doubts.stale_quotes(self._attempt, self._half_widths), True)
        )

    @cached_property
    def _own_warnings(self) -> tuple[str, ...]:
        fit = self._attempt
        found = doubts.let_go_warnings(self._quotes._book, self._quotes._curves, self._let_go)
        if fit.missed.any():
            beyond = np.abs(fit.errors) - (0.0 if self._half_widths is None else self._half_widths)
            beyond = np.where(self._let_go[self._kept], 0.0, np.maximum(beyond, 0.0))
            if self._tolerance is not None:
                found += doubts.tolerance_warnings(fit.book, fit.curves, beyond)
            else:
                found += doubts.distance_warnings(fit.book, fit.curves, beyond)
            if fit.recipe is not None:  # a refinement stops where it is told to
                converged = fit.settled | ~fit.by_maturity(fit.missed)
                found += doubts.search_warnings(fit.curves, converged)
        return tuple(found)

    def _reports(self) -> list[MaturityReport]:
        fit, book, curves = self._attempt, self._quotes._book, self._quotes._curves
        found, steps, settled = findings_of(fit), fit.outcome.steps, fit.settled
        if self._tolerance is not None and fit.recipe is not None:
            found = found._replace(method="tolerance")
        if not self._kept.all():
            found = found._replace(
                error=self._vols - book.vol,
                missed=self._for_all(found.missed, True),
                butterfly=self._for_all(found.butterfly) | plain_butterflies(book, curves),
                calendar=self._for_all(found.calendar),
                overshot=self._for_all(found.overshot),
            )
            # A maturity whose quotes are all let go has no search.
            searched = np.bincount(book.term, self._kept) > 0
            row = np.cumsum(searched) - 1
            steps, settled = steps[row] * searched, settled[row] | ~searched
        return reports_of(book, curves, found._replace(let_go=self._let_go), steps, settled)


def checked_fit(fit: object, name: str = "fit") -> Fit:
    require_runtime()
    if not isinstance(fit, Fit):
        raise InputError(f"{name} is a {type(fit).__name__}: pass the Fit that calibrate returns")
    return fit
