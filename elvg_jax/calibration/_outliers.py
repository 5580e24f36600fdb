"""Find the outliers: quotes that are inconsistent with the rest, whatever the model.

A conflict is a quote that is worth more than the chord of two others: its neighbours, or those
around its forward moneyness at a later maturity on its underlying. One of the three is at fault if
the conflict is gross, or if that one lies far off its smile. The other conflicts are noise, which
is left to the closest fit. An outer quote that is much too low has no conflict, but is found by the
cliff that it makes.

This comes before the search, since the prior and the cells follow the quotes, and since a search
goes one maturity at a time and so could only ever blame the later of two. A plain test for
butterflies would not serve, since blame needs each quote's share in each conflict.

The arrays keep their shapes as quotes are removed, so that JAX can trace the search. Concrete
arrays stay in NumPy, since a first fit would otherwise wait for this to compile.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from elvg_jax._arrays import AnyArray, array_module, is_traced
from elvg_jax.market._quote_set import Curves, QuoteSet
from elvg_jax.runtime._blocks import count_below, pick
from elvg_jax.runtime._devices import sequential
from elvg_jax.runtime._programs import program
from elvg_jax.special._host_black import plain_price

_GROSS = 1.08  # a conflict is gross if it survives moving each of its vols by this factor
# A quote is far off its smile beyond this much log vol and this many times the typical noise.
_FAR_OFF, _TIMES_THE_NOISE = 0.03, 6.0
_CLIFF, _CLIFF_IN_PRICE = 0.6, 3.0  # how far the log vol and the log price fall at a cliff
_LATER = 8  # the number of later maturities that a quote is checked against
_APART = 1e3  # more than the range of log moneyness, so that it keeps maturities apart in one key
# The neighbours whose lines may predict a quote, by their places beside it. The first is the best.
_LINES = np.array([(-1, 1), (-2, 1), (-1, 2), (1, 2), (1, 3), (2, 3), (-1, -2), (-1, -3), (-2, -3)])
_OTHER_TERMS = np.array([-2, -1, 1, 2])  # offsets of the maturities that a quote is compared with


def _is_known_empty(flags: AnyArray) -> bool:
    """Return whether the flags are concrete and all false.

    Most quotes have no conflict, and the host can then skip the remaining work.
    """
    return not is_traced(flags) and not flags.any()


def _by_quote(operation: np.ufunc, quotes: AnyArray, values: AnyArray) -> AnyArray:
    """Return, for each quote, the sum or the maximum of the `values` where `quotes` names it."""
    if is_traced(quotes, values):
        entries = jnp.zeros(len(quotes) + 1).at[quotes]
        return (entries.add if operation is np.add else entries.max)(values)[:-1]
    operation.at(totals := np.zeros(len(quotes) + 1), quotes.ravel(), values.ravel())
    return totals[:-1]


class _QuotePoints(NamedTuple):
    """The quotes, sorted by maturity and strike. An index past the last means no quote."""

    maturity_index: AnyArray
    log_k: AnyArray  # log(strike / forward)
    log_vol: AnyArray
    root_time: AnyArray
    underlying: AnyArray

    def only(self, kept: AnyArray) -> tuple["_QuotePoints", AnyArray]:
        """Return the points with the `kept` quotes first, and each quote's place in that order.

        The others go to the end, each in a maturity by itself, so that they have no neighbours.
        """
        if _is_known_empty(~kept):
            return self, np.arange(len(kept))
        xp = array_module(self, kept)
        order = xp.argsort(~kept, stable=True)
        maturity_index, *rest = (pick(field, order) for field in self)
        steps = xp.where(
            pick(kept, order),
            xp.append(False, maturity_index[1:] != maturity_index[:-1]),
            _LATER + 1,
        )
        return _QuotePoints(steps.cumsum(), *rest), xp.argsort(order)

    def values(self, log_vols: AnyArray) -> AnyArray:
        """Price the out-of-the-money options, over the forward, at log vols of [row, quote]."""
        xp = array_module(self, log_vols)
        total_vols = xp.exp(log_vols) * self.root_time[None]
        log_k = xp.tile(self.log_k, len(log_vols))
        return plain_price(log_k, total_vols.ravel()).reshape(log_vols.shape)

    def around(self, steps: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return the quotes on either side of each quote's moneyness, `steps` maturities on.

        Both have shape [quote, step].
        """
        xp, none, steps = array_module(self), len(self.maturity_index), steps[None]
        key = _APART * self.maturity_index + self.log_k
        above = count_below(key, key[:, None] + _APART * steps)

        def checked(found: AnyArray) -> AnyArray:
            known = xp.clip(found, 0, none - 1)
            alike = (known == found) & (
                pick(self.maturity_index, known) == self.maturity_index[:, None] + steps
            )
            alike &= pick(self.underlying, known) == self.underlying[:, None]
            return xp.where(alike, found, none)

        return checked(above - 1), checked(above + (steps == 0))

    def beside(self, places: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return the quote that is `places` after each, and whether it has the same maturity.

        Both have shape [..., quote].
        """
        found = np.add.outer(places, np.arange(len(self.maturity_index)))
        known = found.clip(0, len(self.maturity_index) - 1)
        maturity_index = self.maturity_index.reshape((1,) * places.ndim + (-1,))
        return known, (known == found) & (pick(self.maturity_index, known) == maturity_index)


class _Conflicts(NamedTuple):
    """The conflicts of each quote with the chords at its maturity and at later ones.

    Arrays are [quote, step], with a last axis for the quote itself and its chord's two ends.
    """

    quotes: AnyArray
    # Each quote's share in the conflict. It is zero if there is none, or for an end with no quote.
    shares: AnyArray
    gross: AnyArray


def _conflicts(points: _QuotePoints) -> _Conflicts | None:
    xp, none = array_module(points), len(points.maturity_index)
    below, above = points.around(np.arange(_LATER + 1))
    # A put is worthless at strike zero, and a call is worth no more past the last strike.
    k, is_last = xp.append(xp.exp(points.log_k), 0.0), above == none
    left, right, middle = pick(k, below), pick(k, above), k[:-1, None]
    share = xp.where(is_last, 0.0, (middle - left) / xp.where(is_last, 1.0, right - left))
    side = xp.where(middle > 1, 1.0, -1.0)
    at_left, at_right = (xp.maximum(side * (1 - end), 0) for end in (left, right))
    parity = (1 - share) * at_left + share * at_right
    parity += xp.where(is_last & (middle <= 1), middle - left, 0.0)
    exists = (below < none) | ~is_last

    def exceeds(dear: AnyArray, cheap: AnyArray) -> AnyArray:
        cheap = xp.append(cheap, 0.0)
        chord = (1 - share) * pick(cheap, below) + share * pick(cheap, above) + parity
        return exists & (dear[:, None] > chord * (1 + 1e-9) + 1e-290)

    (values,) = points.values(log_vols := points.log_vol[None])
    if _is_known_empty(found := exceeds(values, values)):
        return None
    gross = exceeds(*points.values(log_vols + np.log([[1 / _GROSS], [_GROSS]])))
    quotes = xp.stack([np.indices(below.shape)[0], below, above], axis=2)
    shares = xp.stack([xp.ones_like(share), 1 - share, share], axis=2) * found[:, :, None]
    return _Conflicts(quotes, shares * ((quotes < none) & (shares > 1e-6)), gross[:, :, None])


def _off_the_smile(points: _QuotePoints) -> tuple[AnyArray, AnyArray]:
    """Return each log vol's distance from its neighbours' nearest line, and the typical noise."""
    xp, (ends, are_alike) = array_module(points), points.beside(_LINES.T)
    (one, other), (one_vol, other_vol) = pick(points.log_k, ends), pick(points.log_vol, ends)
    exists = are_alike.all(axis=0)
    share = (points.log_k[None] - one) / xp.where(exists, other - one, 1.0)
    miss = points.log_vol[None] - (1 - share) * one_vol - share * other_vol
    # A line that reaches far is less sure.
    misses = xp.where(exists, xp.abs(miss) / xp.sqrt(1 + share**2 + (1 - share) ** 2), np.inf)
    count = exists[0].sum()
    median = pick(xp.sort(misses[0]), xp.maximum(count - np.arange(2), 0) // 2).mean()
    noise = xp.where(count > 0, median, 0.0)
    return xp.where(exists.any(axis=0), misses.min(axis=0), 0.0), noise


def _off_other_smiles(points: _QuotePoints) -> AnyArray:
    """Return each log vol's least distance from a nearby maturity's, at the same moneyness."""
    xp, none, (below, above) = (
        array_module(points),
        len(points.maturity_index),
        points.around(_OTHER_TERMS),
    )
    below, above = xp.minimum(below, above), xp.where(above == none, below, above)
    log_k, log_vol = xp.append(points.log_k, 0.0), xp.append(points.log_vol, 0.0)
    width = xp.where(above > below, pick(log_k, above) - pick(log_k, below), np.inf)
    share = (log_k[:-1, None] - pick(log_k, below)) / width
    miss = log_vol[:-1, None] - (1 - share) * pick(log_vol, below) - share * pick(log_vol, above)
    nearest = xp.where(below == none, np.inf, xp.abs(miss)).min(axis=1)
    return xp.where(nearest < np.inf, nearest, 0.0)


def _cliffs(points: _QuotePoints) -> AnyArray:
    """Flag the outer one or two quotes of a smile if they lie far below its trend."""
    xp, (maturity_index, log_k, log_vol, *_) = array_module(points), points
    if _is_known_empty((xp.abs(xp.diff(log_vol)) > _CLIFF) & (xp.diff(maturity_index) == 0)):
        return np.zeros(len(maturity_index), bool)
    # Each array has a row for the left wing and one for the right, and places count inwards.
    (_, outer, inner, further, *_), alike = points.beside(np.outer([-2, -1, 1, 2, 3, 4], [1, -1]))
    is_outer = xp.where(alike[1], ~alike[0] & alike[4], alike[5])
    span = xp.where(is_outer, pick(log_k, inner) - pick(log_k, further), 1.0)
    slope = (pick(log_vol, inner) - pick(log_vol, further)) / span
    fall = xp.minimum(slope * (log_k[None] - pick(log_k, inner)), 0.0)
    level = pick(log_vol, inner) + xp.where(is_outer, fall, 0.0)
    values = points.values(xp.concatenate([log_vol[None], level]))
    fell = values[:1] < np.exp(-_CLIFF_IN_PRICE) * values[1:]
    highest = xp.maximum(log_vol[None], xp.where(alike[1], pick(log_vol, outer), -np.inf))
    return (is_outer & fell & (highest < level - _CLIFF)).any(axis=0)


def _suspects(points: _QuotePoints) -> AnyArray:
    """Return a score that is positive for each quote that is the worst in all its conflicts."""
    xp, none = array_module(points), len(points.maturity_index)
    conflicts, cliffs = _conflicts(points), _cliffs(points)
    if conflicts is None and not cliffs.any():
        return np.zeros(none)
    quotes, shares, gross = conflicts or np.zeros((3, none, 1, 1), int)
    off, noise = _off_the_smile(points)
    is_odd = xp.append(off > xp.maximum(_FAR_OFF, _TIMES_THE_NOISE * noise), False)
    shares = shares * (gross | pick(is_odd, quotes))
    involved = _by_quote(np.add, quotes, shares) + cliffs * (_TIMES_THE_NOISE * noise < _CLIFF)
    if _is_known_empty(involved):
        return involved
    oddness = 2 * off + _off_other_smiles(points) + _FAR_OFF
    # Of two quotes that are equally suspect, the later maturity's is removed.
    score = xp.sqrt(involved) * oddness * (1 + 1e-6 * points.maturity_index)
    highest = (pick(xp.append(score, 0.0), quotes) * (shares > 0)).max(axis=2, keepdims=True)
    rival = _by_quote(np.maximum, quotes, highest * (shares > 0))
    return xp.where(score >= xp.maximum(rival, score.max() / 2), score, 0.0)


class _Search(NamedTuple):
    kept: AnyArray
    # The highest score of the round in which each quote was removed. It is infinite once the quote
    # has been retried.
    scores: AnyArray
    retried: AnyArray  # marks the quote that is being retried, if any
    goes_on: AnyArray


def _next_round(points: _QuotePoints, last: _Search) -> _Search:
    """Remove the next suspects or, once there are none, retry one removed quote.

    That quote comes back if it raises no suspicion, since it may have looked wrong only beside
    another that has since been removed.
    """
    xp, index = array_module(points), np.arange(len(last.kept))
    remaining, place = points.only(last.kept | last.retried)
    score = pick(_suspects(remaining), place)
    goes = (score > 0) & ~last.retried.any()
    goes &= (last.kept & ~goes).any() | (index > last.kept.argmax())
    kept = (last.kept & ~goes) | (last.retried & ~score.any())
    scores = xp.where(goes, score.max(), xp.where(last.retried, np.inf, last.scores))
    waits = scores < np.inf
    return _Search(kept, scores, waits & (index == scores.argmin()) & ~goes.any(), waits.any())


def _search(points: _QuotePoints) -> AnyArray:
    count = len(points.maturity_index)
    search = _Search(np.ones(count, bool), np.full(count, np.inf), np.zeros(count, bool), np.True_)
    if is_traced(points):
        return ~lax.while_loop(lambda last: last.goes_on, partial(_next_round, points), search).kept
    while search.goes_on:
        search = _next_round(points, search)
    return ~search.kept


@program(shortcut=_search)
def _outliers(points: _QuotePoints) -> AnyArray:
    return sequential(_search)(points)


def wild_quotes(quote_set: QuoteSet, curves: Curves) -> AnyArray:
    """Flag the outliers.

    They are a few quotes without which no conflict is gross or involves a quote that is far off its
    smile.
    """
    xp = array_module(quote_set, curves.forwards)
    log_k = xp.log(quote_set.strike / pick(curves.forwards, quote_set.maturity_index))
    root_time, underlying = (
        np.sqrt(curves.maturities)[quote_set.maturity_index],
        curves.underlyings[quote_set.maturity_index],
    )
    return _outliers(
        _QuotePoints(quote_set.maturity_index, log_k, xp.log(quote_set.vol), root_time, underlying)
    )
