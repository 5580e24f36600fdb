"""`SavedMarket`: a surface that stands in for its quotes when a book is read."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax.market._convention import Convention
from elvg_jax.market._findings import finding
from elvg_jax.market._market import Market, Origin
from elvg_jax.market._quote_set import Curves, QuoteSet
from elvg_jax.market.contracts._specs import spec_from
from elvg_jax.model._underlying import Underlying
from elvg_jax.model.surface._dates import Dates
from elvg_jax.model.surface._model import Model

_UNKNOWN = Underlying("", (), (), "", (), None, "", False, False, True)
_DEVIATIONS = np.linspace(-5, 3, 9)  # enough to check a book's own marks against


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedMarket(Market):
    model: Model

    @cached_property
    def dates(self) -> Dates | None:
        return self.model.dates

    @property
    def is_by_delta(self) -> bool:
        return self.model.deltas is not None

    def forward(self, maturity: Floats) -> Floats:
        return np.asarray(self.model.forward(maturity))


def _origin(model: Model, underlying: Underlying) -> Origin:
    expiry_at = {years: expiry for expiry, years in model.dates.expiries} if model.dates else {}
    spec = None
    if underlying.contract:
        spec = spec_from({"names": " ".join(underlying.contract)})._replace(
            multiplier=underlying.multiplier or np.nan, currency=underlying.currency
        )
    return Origin(
        start=model.dates.start if model.dates else None,
        expiries=tuple(map(expiry_at.get, np.asarray(model.maturities).tolist())),
        discount_source="given" if underlying.has_rate else "assumed",
        underlying=underlying.name,
        exchange=underlying.exchange,
        roots=underlying.roots,
        pair=underlying.pair,
        spec=spec,
    )


def saved_market(model: Model, american: bool | None = None) -> SavedMarket:
    """Return the market of a surface that is not traced. `american` overrides its saved style."""
    underlying = model.underlying or _UNKNOWN
    spot, maturities, forwards, discounts = map(np.asarray, model.parameters[:4])
    strike = model.strikes_at(maturities, _DEVIATIONS).ravel()
    maturity_index = np.repeat(np.arange(model.count), len(_DEVIATIONS))
    vol = np.asarray(model.query("implied_vol", strike, maturities[maturity_index]))
    no_spreads = np.full((4, len(vol)), np.nan)
    is_silent = model.underlying is None and american is None
    return SavedMarket(
        QuoteSet(maturity_index, strike, strike > forwards[maturity_index], vol, *no_spreads),
        Curves(float(spot), maturities, forwards, discounts, model.contracts),
        findings=(finding("surface_without_style"),) if is_silent else (),
        kind="prices" if underlying.from_prices or american is not None else "vols",
        convention=Convention(underlying.american if american is None else american),
        origin=_origin(model, underlying),
        model=model,
    )
