"""Every listed option beside its fair value: the table of `Fit.fair_values`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from elvg_jax._arrays import Bools, Floats
from elvg_jax.market._convention import european_prices
from elvg_jax.market._market import Market
from elvg_jax.market._quote_set import Listing
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._american import Vanillas, american_price, american_prices
from elvg_jax.pricing.moves._derivatives import greeks_of


def _listing(market: Market) -> Listing:
    """Return the listed options by maturity and strike, with each put before its call."""
    quote_set, listing = market.quote_set, market.listing
    if listing is None:
        sides = (
            (quote_set.bid_vol, quote_set.ask_vol)
            if quote_set.has_spreads
            else (quote_set.vol, quote_set.vol)
        )
        listing = Listing(
            (), market.quote_maturities, quote_set.strike, quote_set.call.astype(float), *sides
        )
    order = np.lexsort((listing.call, listing.strike, listing.maturity))
    symbols = [listing.symbols[row] for row in order] if listing.symbols else [""] * len(order)
    return Listing(symbols, *(np.asarray(field)[order] for field in listing[1:]))


def _prices(market: Market, model: Model, listing: Listing, call: Bools) -> list[Floats]:
    """Return the bid, mid and ask prices. Quotes without spreads have only a mid."""
    bid, ask = listing.bid, np.where(listing.ask > 0, listing.ask, np.nan)
    sides = [bid, np.where((bid > 0) & (ask >= bid), (bid + ask) / 2, np.nan), ask]
    if not market.quote_set.has_spreads:
        sides[0] = sides[2] = np.nan * bid
    if "prices" in market.kind:
        return sides
    years = listing.maturity
    forward, discount = np.asarray(model.forward(years)), np.asarray(model.discount(years))
    spot = forward if model.contracts else np.full(len(years), model.spot)
    options = Vanillas(spot, listing.strike, years, forward, discount, call)

    def priced(vols: Floats) -> Floats:
        prices, quoted = np.nan * vols, Vanillas._make(field[vols > 0] for field in options)
        if len(quoted.spot) and market.convention.american:
            prices[vols > 0] = american_prices(quoted, market.convention.dividends, vols[vols > 0])
        else:
            prices[vols > 0] = european_prices(quoted, vols[vols > 0])
        return prices

    return list(map(priced, sides))


def fair_value_columns(
    market: Market, model: Model, vol_error: Callable[[Floats, Floats], Array]
) -> dict[str, Any]:
    listing = _listing(market)
    strike, maturity = listing.strike, listing.maturity
    is_above = strike >= np.asarray(model.forward(maturity))
    call = np.where(np.isnan(listing.call), is_above, listing.call == 1)

    def fair_prices(moved: Model) -> Array:
        point = strike, maturity, call
        return (
            american_price(moved, *point)
            if market.convention.american
            else moved.query("price", *point)
        )

    price, delta, gamma, theta, rho, vega = greeks_of(model, fair_prices, "strike")
    vol = np.asarray(model.query("implied_vol", strike, maturity))
    error, (bid, mid, ask) = (
        np.asarray(vol_error(strike, maturity)),
        _prices(market, model, listing, call),
    )
    # Deep in the money, a spread or a miss can be worth more than the whole vol, so the price says
    # nothing about the vol.
    tells_vol = np.fmax(np.abs(mid - price), (ask - bid) / 2) < vega * vol
    return {
        "symbol": listing.symbols,
        "maturity": maturity,
        "strike": strike,
        "call": call,
        "bid": bid,
        "ask": ask,
        "mid": mid,
        "fair_price": price,
        "fair_vol": vol,
        "price_error": np.abs(vega) * error,
        "vol_error": error,
        "delta": delta,
        "gamma": gamma,
        "theta": theta,
        "rho": rho,
        "vega": vega,
        "richness": mid - price,
        "vol_richness": (mid - price) / np.where(tells_vol, vega, np.nan),
        "edge": np.fmax(bid - price, 0.0) + np.fmin(ask - price, 0.0),
    }
