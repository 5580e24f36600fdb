"""Forwards and discounts from put-call parity, C - P = D (F - K), in spite of stale quotes."""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Bools, Floats, Ints
from elvg_jax.market._chain import Chain
from elvg_jax.market._quote_set import Curves

# The pairs nearest the money are the freshest, so they start the fit and set its noise level.
_NEAREST = 20
_OUTLIER = 4.7  # standard deviations, as in Tukey's biweight
_ROUNDS = 5
# A pair's doubt is the uncertainty of its call less its put: its spreads, plus this share of its
# two prices, which grows away from the money.
_DOUBT_WITH_SPREADS, _DOUBT_WITHOUT = 0.002, 0.01
_LEAST_NOISE = 0.3  # in doubts, for a single pair
# Mids err together, so a slope is less sure than least squares says.
_CORRELATED = 3.0
# The prior takes the forward rate as a random walk in √T from a loosely known start.
_RATE_WANDER, _RATE_LEVEL = 0.02, 0.1
_DISCOUNT_RANGE = 0.1, 1.5
_STUB = 3.0  # a pair is a stub quote if its dearer option's ask is so many times the bid
_TIGHT = 4.0  # a pair is tight within so many times the least doubt


class Pairs(NamedTuple):
    """The strikes of one maturity that have a call and a put, nearest the money first."""

    strike: Floats
    gap: Floats  # the call less the put
    doubt: Floats
    put: Floats
    fresh: Bools  # whether both have traded lately, as far as is known

    def only(self, rows: Ints | Bools) -> "Pairs":
        return Pairs._make(field[rows] for field in self)


class Forward(NamedTuple):
    level: float
    doubt: float  # about the half-spread of the best synthetic forward


def _pairs(chain: Chain) -> Pairs:
    """Pair one maturity's calls and puts. Where an option is quoted twice, the tighter counts."""
    chain = chain.only(chain.two_sided)
    chain = chain.only(np.lexsort((chain.bid, chain.ask - chain.bid)))
    calls, puts = chain.only(chain.call == 1), chain.only(chain.call == 0)
    strike, *rows = np.intersect1d(calls.strike, puts.strike, return_indices=True)
    calls, puts = calls.only(rows[0]), puts.only(rows[1])
    call, put = (calls.bid + calls.ask) / 2, (puts.bid + puts.ask) / 2
    spreads = np.hypot(calls.ask - calls.bid, puts.ask - puts.bid) / 2
    doubt = spreads + (_DOUBT_WITH_SPREADS if spreads.any() else _DOUBT_WITHOUT) * (call + put)
    order = np.argsort(call + put, kind="stable")
    dearer = np.where(call > put, [calls.bid, calls.ask], [puts.bid, puts.ask])
    firm = (dearer[1] < _STUB * dearer[0])[order]
    pairs = Pairs(strike, call - put, doubt, put, calls.fresh & puts.fresh)
    return pairs.only(order[firm] if firm.any() else order)


def pairs_of(chain: Chain, maturities: int) -> list[Pairs]:
    order = np.argsort(chain.maturity_index, kind="stable")
    ends = np.searchsorted(chain.maturity_index[order], np.arange(1, maturities))
    return [_pairs(chain.only(rows)) for rows in np.split(order, ends)]


def _starters(pairs: Pairs) -> Ints:
    """Return the rows that start a fit: the fresh and tight pairs nearest the money."""
    rows = np.flatnonzero(pairs.fresh | (pairs.fresh.sum() < 2))[:_NEAREST]
    # The second tightest, since one locked quote may be stale.
    doubts = pairs.doubt[rows]
    return rows[doubts <= _TIGHT * np.sort(doubts)[: 1 + (len(rows) > 2)].max()]


def _weights(pairs: Pairs, misses: Floats, starters: Ints) -> Floats:
    """Return the pairs' inverse variances, which fall to zero for outliers."""
    scaled = misses / pairs.doubt
    noise = np.hypot(1.48 * np.median(np.abs(scaled[starters])), _LEAST_NOISE / len(scaled))
    return (np.maximum(1 - (scaled / (_OUTLIER * noise)) ** 2, 0.0) / (noise * pairs.doubt)) ** 2


def forward_of(pairs: Pairs, discount: float) -> Forward:
    """Estimate one maturity's forward robustly. It is NaN if there is no usable pair."""
    if not len(pairs.strike):
        return Forward(np.nan, np.nan)
    each = pairs.strike + pairs.gap / discount
    level = np.median(each[starters := _starters(pairs)])
    for _ in range(_ROUNDS):
        if not (weights := _weights(pairs, (each - level) * discount, starters)).any():
            return Forward(np.nan, np.nan)
        level = np.average(each, weights=weights)
    return Forward(float(level) if level > 0 else np.nan, float(pairs.doubt.min() / discount))


def line_of(pairs: Pairs) -> tuple[float, float]:
    """Return the Theil-Sen estimates of D and D F in C - P = D (F - K), unbounded, or NaN."""
    if len(pairs.strike) < 2 or len(rows := _starters(pairs)) < 2:
        return np.nan, np.nan
    strike, gap = pairs.strike[rows], pairs.gap[rows]
    one, other = np.triu_indices(len(strike), 1)
    discount = float(np.median((gap[one] - gap[other]) / (strike[other] - strike[one])))
    return discount, float(np.median(gap + discount * strike))


def _discount_of(pairs: Pairs) -> tuple[float, float]:
    """Return one maturity's discount factor and its standard error, or NaN."""
    discount, level = line_of(pairs)
    if np.isnan(discount):
        return np.nan, np.nan
    misses, starters = pairs.gap + discount * pairs.strike - level, _starters(pairs)
    for _ in range(_ROUNDS):
        weights = _weights(pairs, misses, starters)
        if np.count_nonzero(weights) < 2:
            return np.nan, np.nan
        strike, gap = (v - np.average(v, weights=weights) for v in (pairs.strike, pairs.gap))
        information = float(weights @ strike**2)
        discount = -float((weights * strike) @ gap) / information
        misses = gap + discount * strike
    if not _DISCOUNT_RANGE[0] < discount < _DISCOUNT_RANGE[1]:
        return np.nan, np.nan
    return discount, _CORRELATED / np.sqrt(information)


def zero_rates(pairs: list[Pairs], maturities: Floats) -> Floats | None:
    """Return a zero rate for every maturity, or None if parity gives none at any maturity.

    A short expiry's slope says next to nothing about its rate, so each maturity leans on its
    neighbours as far as its own standard error warrants. It is the forward rates that are kept
    smooth: between close expiries they would magnify any wobble of the zero rates.
    """
    discounts, errors = np.array([_discount_of(one) for one in pairs]).T
    known = np.isfinite(discounts)
    if not known.any():
        return None
    observed = np.where(known, -np.log(discounts) / maturities, 0.0)
    precision = np.where(known, (discounts * maturities / errors) ** 2, 0.0)
    steps = np.diff(np.eye(len(observed)), axis=0)
    prior = steps.T @ (steps / (_RATE_WANDER**2 * np.diff(np.sqrt(maturities)))[:, None])
    prior[-1, -1] += _RATE_LEVEL**-2
    averages, weights = np.tril(np.diff(maturities, prepend=0) / maturities[:, None]), precision
    for _ in range(_ROUNDS):
        weighted = averages.T * weights
        rates: Floats = averages @ np.linalg.solve(prior + weighted @ averages, weighted @ observed)
        weights = precision / (1 + precision * (rates - observed) ** 2 / 4)
    return rates


def misses_of(pairs: list[Pairs], curves: Curves) -> list[Floats]:
    """Return how far each pair is from parity on these curves, in units of its doubt."""
    by_maturity = zip(pairs, curves.forwards, curves.discounts, strict=True)
    return [
        (smile.gap - d * (forward - smile.strike)) / smile.doubt
        for smile, forward, d in by_maturity
    ]


def misfit(pairs: list[Pairs], curves: Curves) -> float:
    """Return about the mean square of `misses_of`, with outliers damped, or NaN with no pairs."""
    misses = np.concatenate(misses_of(pairs, curves)) if pairs else np.zeros(0)
    return float(np.mean(np.log1p(np.square(misses)))) if len(misses) else np.nan


def contradicts(pairs: list[Pairs], curves: Curves, implied: Curves) -> bool:
    """Whether parity holds far better on the `implied` curves."""
    return misfit(pairs, curves) > 3 * misfit(pairs, implied) + 0.1
