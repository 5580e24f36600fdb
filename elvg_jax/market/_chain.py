"""Reduce a chain of prices or of two-sided vols to the best quote at each maturity and strike."""

from collections import Counter
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from elvg_jax._arrays import Bools, Floats, Ints
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_CHAIN_STRIKES, MAX_TOTAL_VOL
from elvg_jax._text import counted
from elvg_jax.market._convention import Convention, european_vols, options_of
from elvg_jax.market._findings import finding
from elvg_jax.market._lone_quotes import binding
from elvg_jax.market._quote_set import (
    ASK,
    BID,
    Cleaned,
    Curves,
    Fault,
    LoneQuotes,
    QuoteSet,
    first_reasons,
    out_of_range,
    require_few_strikes,
    starts_group,
)
from elvg_jax.pricing._american import american_prices
from elvg_jax.special import _host_black as black

Kind: TypeAlias = Literal["bid and ask prices", "bid and ask vols", "prices", "vols"]

# Time value below this share of the price is rounding.
_ROUNDING = 1e-12
# An expiry counts as having no time value below this share of what the chain's median vol gives at
# the money.
_LEAST_SHARE = 0.02


class Chain(NamedTuple):
    """A raw chain, with one entry for each option. A single price is both its bid and its ask."""

    maturity_index: Ints
    strike: Floats
    call: Floats  # 1, 0, or NaN for whichever is out of the money
    bid: Floats  # NaN where there is none
    ask: Floats
    fresh: Bools  # whether it has traded lately, as far as is known

    def only(self, rows: Ints | Bools) -> "Chain":
        return Chain._make(field[rows] for field in self)

    @property
    def two_sided(self) -> Bools:
        return (self.bid > 0) & (self.ask >= self.bid)


class _Valued(NamedTuple):
    """A chain's prices, time values and vols. The three rows of each are bid, mid and ask."""

    prices: Floats
    time_values: Floats  # undiscounted, in units of the forward
    vols: Floats  # NaN where the price has none


def _valued(chain: Chain, call: Bools, curves: Curves, are_vols: bool) -> _Valued:
    forward, root_time = (
        curves.forwards[chain.maturity_index],
        np.sqrt(curves.maturities[chain.maturity_index]),
    )
    scale, k = forward * curves.discounts[chain.maturity_index], chain.strike / forward
    intrinsic = black.intrinsic(k, call)
    given = np.stack([chain.bid, (chain.bid + chain.ask) / 2, chain.ask])
    log_k = np.broadcast_to(np.log(k), given.shape)
    if are_vols:
        time_values = black.price(log_k, given * root_time)
        return _Valued(scale * (time_values + intrinsic), time_values, given)
    time_values = given / scale - intrinsic
    time_values[np.abs(time_values) < _ROUNDING * intrinsic] = 0.0
    total_vols = black.implied_total_vol(log_k.ravel(), time_values.ravel())
    return _Valued(given, time_values, total_vols.reshape(given.shape) / root_time)


def _faults(chain: Chain, valued: _Valued, kind: Kind) -> dict[str, Bools]:
    no_bid, no_ask = ~(chain.bid > 0), ~(chain.ask > 0)
    faults: dict[str, Bools]
    if kind == "prices":
        faults = {Fault.NO_PRICE: no_bid}
    else:
        faults = {
            Fault.NO_BID_OR_ASK: no_bid & no_ask,
            Fault.NO_BID: no_bid,
            Fault.NO_ASK: no_ask,
            Fault.CROSSED: chain.bid > chain.ask,
        }
    if kind != "bid and ask vols":
        faults[Fault.BELOW_INTRINSIC] = valued.time_values[2] <= 0
        faults[Fault.BID_BELOW_INTRINSIC] = valued.time_values[0] <= 0
    faults[Fault.TOO_DEAR] = np.isnan(valued.vols[1])
    return faults


def _at_intrinsic(chain: Chain, valued: _Valued, curves: Curves, is_out: Bools) -> Bools:
    """Flag each maturity whose prices hold no time value.

    An exchange settles an expiry that has never traded at intrinsic value, and gives its options
    out of the money one minimum price, or none.
    """
    count, root_time = len(curves.maturities), np.sqrt(curves.maturities)
    peak, highest = np.zeros((2, count))
    lowest, nearest = np.full((2, count), np.inf)
    priced, log_k = (
        is_out & chain.two_sided,
        np.log(chain.strike / curves.forwards[chain.maturity_index]),
    )
    np.fmax.at(peak, chain.maturity_index, valued.time_values[1])
    np.fmin.at(nearest, chain.maturity_index, np.where(chain.two_sided, np.abs(log_k), np.inf))
    np.fmax.at(highest, chain.maturity_index[priced], valued.prices[1, priced])
    np.fmin.at(lowest, chain.maturity_index[priced], valued.prices[1, priced])
    is_flat = (highest == lowest) & (np.bincount(chain.maturity_index[priced], minlength=count) > 3)
    # At the money, time value is 0.4 of a standard deviation.
    vols = valued.vols[1, valued.vols[1] > 0]
    deviation = root_time * (np.median(vols) if len(vols) else 0.0)
    return np.asarray(is_flat | ((nearest < deviation) & (peak < _LEAST_SHARE * 0.4 * deviation)))


def _outranked(
    chain: Chain, valued: _Valued, in_the_money: Bools, sound: Bools
) -> dict[str, Bools]:
    """Flag, by reason, all sound quotes at a strike but the tightest that is out of the money."""
    spread = np.where(sound, chain.ask - chain.bid, 0.0)
    order = np.lexsort(
        (chain.bid, spread, in_the_money, ~sound, chain.strike, chain.maturity_index)
    )
    starts = starts_group(chain.strike[order]) | (
        np.diff(chain.maturity_index[order], prepend=-1) > 0
    )
    group = np.empty_like(order)
    group[order] = np.cumsum(starts) - 1
    best = order[starts][group]

    # An ask with no bid still shows up a stale quote on the other side.
    asks = np.where(~in_the_money & (chain.ask > 0), valued.time_values[2], np.inf)
    cheapest = np.minimum.reduceat(asks[order], np.flatnonzero(starts))[group]
    contradicted = valued.time_values[1] > cheapest
    second = best != np.arange(len(best))
    return {
        Fault.UNUSED_SIDE: in_the_money & ((sound & ~in_the_money)[best] | contradicted),
        Fault.REPEAT: second & (chain.bid == chain.bid[best]) & (spread == spread[best]),
        Fault.NOT_TIGHTEST: second,
    }


def _as_american(
    chain: Chain,
    call: Bools,
    curves: Curves,
    valued: _Valued,
    kind: Kind,
    convention: Convention,
    rows: Ints,
) -> dict[str, Bools]:
    """Make the prices of these rows American and their vols European, and return any faults."""
    sides = np.array([1] if kind == "prices" else [0, 1, 2])
    each, place = np.tile(rows, len(sides)), np.ix_(sides, rows)
    options = options_of(curves, chain.maturity_index[each], chain.strike[each], call[each])
    if kind == "bid and ask vols":
        prices = american_prices(options, convention.dividends, valued.vols[place].ravel())
        valued.prices[place] = prices.reshape(len(sides), -1)
        return {}
    vols = european_vols(options, convention.dividends, valued.prices[place].ravel())
    valued.vols[place] = vols.reshape(len(sides), -1)
    return {Fault.EXERCISED: np.isnan(valued.vols[sides[0]]) | np.isnan(valued.vols[1])}


def _lone_quotes(
    chain: Chain, call: Bools, curves: Curves, valued: _Valued, convention: Convention
) -> LoneQuotes:
    """Collect the one-sided quotes of options out of the money.

    `convention` is that of the prices, if the chain quotes prices.
    """
    has_bid, has_ask = chain.bid > 0, chain.ask > 0
    price, value, vol = (np.where(has_ask, field[2], field[0]) for field in valued)
    k, years = (
        chain.strike / curves.forwards[chain.maturity_index],
        curves.maturities[chain.maturity_index],
    )
    is_lone = (has_bid != has_ask) & (call == (k > 1)) & (value > 0) & (vol > 0)
    is_lone &= ~np.any(list(out_of_range(np.log(k), vol * np.sqrt(years)).values()), axis=0)
    wanted = is_lone & has_bid
    for _ in range(2):  # The second round adds spares, in case an ask of the first is stale.
        rows = np.flatnonzero(is_lone & ~wanted)
        wanted[rows] = binding(chain.maturity_index[rows], k[rows], value[rows])
    if convention.american:
        options = options_of(
            curves, chain.maturity_index[wanted], chain.strike[wanted], call[wanted]
        )
        vol[wanted] = european_vols(options, convention.dividends, price[wanted])
    fields = years, chain.strike, vol, np.where(has_ask, ASK, BID)
    return LoneQuotes._make(field[wanted & (vol > 0)] for field in fields)


def cleaned_chain(chain: Chain, curves: Curves, kind: Kind, convention: Convention) -> Cleaned:
    """Keep one quote a strike, out of the money where there is a choice."""
    log_k = np.log(chain.strike / curves.forwards[chain.maturity_index])
    root_time = np.sqrt(curves.maturities[chain.maturity_index])
    # What makes an American option a poor guide is its exercise value, which the spot sets.
    above = (
        chain.strike >= curves.spots[chain.maturity_index] if convention.american else log_k >= 0
    )
    call = np.where(np.isnan(chain.call), above, chain.call == 1)
    valued = _valued(chain, call, curves, kind == "bid and ask vols")
    faults = _faults(chain, valued, kind) | out_of_range(log_k, valued.vols[1] * root_time)
    is_void = np.zeros(len(curves.maturities), bool)
    if "prices" in kind:
        is_void = _at_intrinsic(chain, valued, curves, call == above)
    faults = {Fault.NO_TIME_VALUE: is_void[chain.maturity_index], **faults}
    sound = ~np.any(list(faults.values()), axis=0)
    outranked = _outranked(chain, valued, call != above, sound)
    # If an option is not wanted anyway, report that and not its other faults.
    faults = {Fault.UNUSED_SIDE: outranked[Fault.UNUSED_SIDE], **faults, **outranked}
    if convention.american:
        chosen = np.flatnonzero(~np.any(list(faults.values()), axis=0))
        faults |= _as_american(chain, call, curves, valued, kind, convention, chosen)
    keep, reasons = first_reasons(faults, np.arange(len(call)))
    if not keep.any():
        reason, count = Counter(reasons.values()).most_common(1)[0]
        raise InputError(
            f"no quote is usable. Of {len(call)}, {count} fail alike: each {reason}. "
            f"Check the spot ({curves.spot:g}), and name the columns with --column"
        )

    rows = np.flatnonzero(keep)[np.lexsort((chain.strike[keep], chain.maturity_index[keep]))]
    used_maturities, maturity_index = np.unique(chain.maturity_index[rows], return_inverse=True)
    prices, vols = valued.prices[:, rows], valued.vols[:, rows]
    # An ask too high to have a vol leaves the spread open above.
    spreads = np.stack([*prices[::2], vols[0], np.fmin(vols[2], MAX_TOTAL_VOL / root_time[rows])])
    if kind == "prices":
        spreads[:] = np.nan
    quote_set = QuoteSet(maturity_index, chain.strike[rows], call[rows], vols[1], *spreads)
    require_few_strikes(quote_set, curves.only(used_maturities), MAX_CHAIN_STRIKES)
    lone = _lone_quotes(
        chain, call, curves, valued, convention if "prices" in kind else Convention()
    )
    lone = LoneQuotes._make(f[~np.isin(lone[0], curves.maturities[is_void])] for f in lone)
    found = tuple(
        finding("at_intrinsic", count=counted(is_void.sum(), "maturity"), maturity=first)
        for first in curves.maturities[is_void][:1]
    )
    return Cleaned(quote_set, curves.only(used_maturities), reasons, found, lone)
