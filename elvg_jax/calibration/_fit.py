"""`Fit`: a surface, and an account of how well it meets the quotes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from elvg_jax._arrays import Floats, Numbers
from elvg_jax._errors import InputError
from elvg_jax._text import counted, maturities_text
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.calibration._recalibrate import recalibrated
from elvg_jax.calibration._report import MaturityReport, maturity_reports, percent_inside
from elvg_jax.market._book import Book, Curves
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
    _attempt: Fitted
    _notes: tuple[str, ...]
    _must_be_exact: bool = False

    @property
    def surface(self) -> Surface:
        return self._attempt.surface

    @property
    def exact(self) -> bool:
        """Whether every quote is reproduced, to 1e-4 bp of vol."""
        return not self._attempt.missed.any()

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on the choices that were made on the user's behalf."""
        return self._notes

    def table(self) -> "pd.DataFrame":
        """A row a quote, by maturity and strike.

        The columns are `maturity`, `strike`, `call`, `market_vol`, `model_vol`, `bid`, `ask` and
        `model_price`. The last three are discounted prices; quotes of a vol alone have a NaN
        `bid` and `ask`. For American options the prices are American and the vols European.
        """
        fit = self._attempt
        return quote_table(fit.book, fit.curves, fit.model_vols, fit.model_prices)

    def summary(self) -> "pd.DataFrame":
        """A row a maturity: its method, steps, errors in vol, and the strikes in the way.

        docs/reference.md describes the columns.
        """
        import pandas as pd

        return pd.DataFrame(maturity_reports(self._attempt), columns=list(MaturityReport._fields))

    def recalibrate(self, vols: Numbers) -> Surface:
        """The surface for other quoted vols, one for each row of `table()`.

        It is a pure JAX function, with derivatives of any order in either mode. Bids and asks
        move with their vol. The knots, forwards and settings stay those of this fit. Vols that
        cannot be fitted raise an error, or give NaN under `jit` and `vmap`.
        """
        return recalibrated(self._attempt, vols, self._must_be_exact)

    def __repr__(self) -> str:
        fit, dropped = self._attempt, len(self._quotes._dropped)
        parts = [
            counted(len(self._quotes), "quote"),
            maturities_text(fit.curves.maturities.tolist()),
        ]
        if fit.book.has_spreads:
            parts += [f"{percent_inside(maturity_reports(fit))} inside the spread"]
        parts += ["exact" if self.exact else f"{1e4 * np.sqrt(np.mean(fit.errors**2)):.3g} bp RMS"]
        parts += [f"{counted(dropped, 'row')} dropped"] * bool(dropped)
        return f"Fit({', '.join(parts)})"


def checked_fit(fit: object, name: str = "fit") -> Fit:
    require_runtime()
    if not isinstance(fit, Fit):
        raise InputError(f"{name} is a {type(fit).__name__}: pass the Fit that calibrate returns")
    return fit
