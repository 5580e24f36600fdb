"""How the options are exercised and what the underlying pays."""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax.market._book import Book, Curves
from elvg_jax.market._european import apparent_vols, european_prices, options_of
from elvg_jax.model._american import american_prices
from elvg_jax.model._dividends import NO_DIVIDENDS, Dividends, Drop, drops_of


class Convention(NamedTuple):
    american: bool = False
    dividends: Dividends = NO_DIVIDENDS

    def drops(self, curves: Curves) -> tuple[Drop, ...]:
        return drops_of(self.dividends, curves.spot, curves.maturities, curves.forwards)

    def as_traded(self, book: Book, curves: Curves, vols: Floats, european: Floats) -> Floats:
        """The book's prices, given its European vols and prices."""
        if not self.american:
            return european
        options = options_of(curves, book.term, book.strike, book.call)
        return np.asarray(american_prices(options, self.dividends, vols))

    def borrow_rates(self, curves: Curves) -> Floats:
        """The continuous yield that each forward implies, on top of the dividends."""
        carry = self.dividends.carry(curves.spot, curves.forwards, curves.maturities)
        return np.asarray(-np.log(curves.discounts) / curves.maturities - carry)

    def premia(self, book: Book, curves: Curves) -> tuple[Floats, Floats]:
        """What early exercise adds to each quote, in price and in apparent vol."""
        if not self.american:
            return np.zeros_like(book.vol), np.zeros_like(book.vol)
        options = options_of(curves, book.term, book.strike, book.call)
        prices = american_prices(options, self.dividends, book.vol)
        premia = (
            prices - european_prices(options, book.vol),
            apparent_vols(options, prices) - book.vol,
        )
        return np.maximum(premia[0], 0.0), np.maximum(premia[1], 0.0)
