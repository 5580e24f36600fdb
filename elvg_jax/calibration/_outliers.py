"""Find the quotes that cannot be squared with the rest, whatever the model.

A conflict is a quote that is worth more than the chord of two others: its neighbours, or those
around its forward moneyness at a later maturity on its underlying. One of the three is at fault if
the conflict is gross, or if that one lies far off its smile. The other conflicts are noise, for the
closest fit.
An outer quote that is much too low has no conflict, but is found by the cliff that it makes.

This comes before the search, since the prior and the cells follow the quotes, and since a search
goes one maturity at a time and so could only ever blame the later of two.
"""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Bools, Floats, Ints
from elvg_jax.market._book import Book, Curves
from elvg_jax.special._host_black import normal_cdf

_GROSS = 1.08  # a conflict is gross if it outlives this factor on each of its vols
_FAR_OFF, _TIMES_THE_NOISE = 0.03, 6.0  # in log vol, and in typical misses of a neighbours' line
_CLIFF, _CLIFF_IN_PRICE = 0.6, 3.0  # how far the log vol and the log price fall at one
_LATER = 8  # maturities that a quote is checked against
_APART = 1e3  # more than the range of log moneyness, so that it keeps maturities apart in one key
# The neighbours whose lines may predict a quote, by their places beside it. The first is the best.
_LINES = np.array([(-1, 1), (-2, 1), (-1, 2), (1, 2), (1, 3), (2, 3), (-1, -2), (-1, -3), (-2, -3)])
_OTHER_TERMS = np.array([-2, -1, 1, 2])


class _QuotePoints(NamedTuple):
    """One entry a quote, by maturity and strike."""

    term: Ints
    log_k: Floats  # of the strike over the forward
    log_vol: Floats
    root_time: Floats
    underlying: Ints

    def only(self, kept: Bools) -> "_QuotePoints":
        if kept.all():
            return self
        term = np.unique(self.term[kept], return_inverse=True)[1]
        return _QuotePoints._make(field[kept] for field in self)._replace(term=term)

    def values(self, factor: float = 1.0) -> Floats:
        """Out of the money, over the forward, at so many times the vols."""
        # Not `_host_black.price`, whose import of SciPy would slow the start of every table's fit.
        total_vol, distance = factor * np.exp(self.log_vol) * self.root_time, np.abs(self.log_k)
        d1, k = total_vol / 2 - distance / total_vol, np.exp(self.log_k)
        return np.minimum(k, 1) * normal_cdf(d1) - np.maximum(k, 1) * normal_cdf(d1 - total_vol)

    def around(self, steps: Ints) -> tuple[Ints, Ints]:
        """[quote, step]: the quotes either side of it so many maturities on, or -1."""
        key, term = _APART * self.term + self.log_k, self.term[:, None] + steps
        above = np.searchsorted(key, key[:, None] + _APART * steps)
        below, above, terms = above - 1, above + (steps == 0), np.append(self.term, -np.inf)
        underlyings = np.append(self.underlying, -1)

        def checked(found: Ints) -> Ints:
            alike = (terms[found] == term) & (underlyings[found] == self.underlying[:, None])
            return np.where(alike, found, -1)

        return checked(below), checked(above)


class _Conflicts(NamedTuple):
    quotes: Ints  # [conflict, 3]: the one that is too dear, and the chord's ends
    shares: Floats  # of each in the conflict; zero for an end that is no quote
    gross: Bools


def _conflicts(points: _QuotePoints) -> _Conflicts:
    steps = np.arange(min(_LATER, points.term[-1]) + 1)
    (below, above), k = points.around(steps), np.exp(points.log_k)
    # A put is worthless at strike zero, and a call is worth no more past the last strike.
    left, right, own = np.where(below < 0, 0.0, k[below]), k[above], k[:, None]
    share = np.where(above < 0, 0.0, (own - left) / np.maximum(right - left, 1e-300))
    side = np.where(own > 1, 1.0, -1.0)
    parity = (1 - share) * np.maximum(side * (1 - left), 0) + share * np.maximum(
        side * (1 - right), 0
    )
    parity += np.where((above < 0) & (own <= 1), own - left, 0.0)
    exists = (below >= 0) | (above >= 0)

    def exceeds(dear: Floats, cheap: Floats) -> Bools:
        cheap = np.append(cheap, 0.0)
        chord = (1 - share) * cheap[below] + share * cheap[above] + parity
        return np.asarray(exists & (dear[:, None] > chord * (1 + 1e-9) + 1e-290))

    found = np.nonzero(exceeds(values := points.values(), values))
    gross = np.zeros(0, bool)
    if len(found[0]):
        gross = exceeds(points.values(1 / _GROSS), points.values(_GROSS))[found]
    quotes = np.column_stack([found[0], below[found], above[found]])
    shares = np.column_stack([np.ones(len(quotes)), 1 - share[found], share[found]])
    return _Conflicts(quotes, shares * ((quotes >= 0) & (shares > 1e-6)), gross)


def _off_the_smile(points: _QuotePoints) -> tuple[Floats, float]:
    """Each log vol's distance from the nearest line of its neighbours, and the typical noise."""
    term, log_k, log_vol, *_ = points
    own = np.arange(len(term))[:, None]
    ends = own + _LINES.T[:, None]
    one, other = known = ends.clip(0, len(term) - 1)
    exists = ((known == ends) & (term[known] == term[own])).all(axis=0)
    share = (log_k[own] - log_k[one]) / np.where(exists, log_k[other] - log_k[one], 1.0)
    miss = log_vol[own] - (1 - share) * log_vol[one] - share * log_vol[other]
    # A line that reaches far is less sure.
    misses = np.where(exists, np.abs(miss) / np.sqrt(1 + share**2 + (1 - share) ** 2), np.inf)
    noise = float(np.median(misses[exists[:, 0], 0])) if exists.any() else 0.0
    return np.where(exists.any(axis=1), misses.min(axis=1), 0.0), noise


def _off_other_smiles(points: _QuotePoints) -> Floats:
    """Likewise from the nearest of the maturities around it, at the same moneyness."""
    (below, above), (_, log_k, log_vol, *_) = points.around(_OTHER_TERMS), points
    below, above = np.where(below < 0, above, below), np.where(above < 0, below, above)
    width = np.where(above > below, log_k[above] - log_k[below], np.inf)
    share = (log_k[:, None] - log_k[below]) / width
    miss = log_vol[:, None] - (1 - share) * log_vol[below] - share * log_vol[above]
    return np.nan_to_num(np.where(below < 0, np.inf, np.abs(miss)).min(axis=1), posinf=0.0)


def _cliffs(points: _QuotePoints) -> Bools:
    """The outer one or two quotes of a smile, where they are far below where it was going."""
    found, log_vol = np.zeros(len(points.term), bool), points.log_vol
    if not ((np.abs(np.diff(log_vol)) > _CLIFF) & (np.diff(points.term) == 0)).any():
        return found
    firsts = np.flatnonzero(np.diff(points.term, prepend=-1))
    lasts = np.append(firsts[1:], len(found)) - 1
    for outer, inwards in ((firsts, 1), (lasts, -1)):
        ends = outer[lasts - firsts > 3]
        for row in (ends, ends + inwards):
            inner, log_k = row + inwards, points.log_k
            slope = (log_vol[inner] - log_vol[inner + inwards]) / (
                log_k[inner] - log_k[inner + inwards]
            )
            level = log_vol[inner] + np.minimum(slope * (log_k[row] - log_k[inner]), 0.0)
            rest = _QuotePoints(*(field[row] for field in points))
            fell = rest.values() < np.exp(-_CLIFF_IN_PRICE) * rest._replace(log_vol=level).values()
            found[row] |= fell & (np.maximum(log_vol[row], log_vol[ends]) < level - _CLIFF)
    return found


def _suspicion(points: _QuotePoints) -> tuple[Floats, Ints]:
    """A score that is positive for the quotes that may be at fault, and their conflicts."""
    quotes, shares, gross = _conflicts(points)
    if not (cliffs := _cliffs(points)).any() and not len(quotes):
        return np.zeros(len(points.term)), quotes
    off, noise = _off_the_smile(points)
    is_odd = off > max(_FAR_OFF, _TIMES_THE_NOISE * noise)
    shares = shares * (gross[:, None] | is_odd[quotes])
    involved = np.bincount(quotes.ravel() % len(off), shares.ravel(), len(off))
    involved = involved + cliffs * (_TIMES_THE_NOISE * noise < _CLIFF)
    if not involved.any():
        return np.zeros(len(off)), quotes
    oddness = 2 * off + _off_other_smiles(points) + _FAR_OFF
    # Of two that are alike, the later gives way.
    score = np.sqrt(involved) * oddness * (1 + 1e-6 * points.term)
    return score, np.where(shares > 0, quotes, -1)


def wild_quotes(book: Book, curves: Curves) -> Bools:
    """Few quotes, without which no conflict is gross or has a quote that is far off its smile."""
    log_k = np.log(book.strike / curves.forwards[book.term])
    root_time, underlying = np.sqrt(curves.maturities)[book.term], curves.underlyings[book.term]
    points = _QuotePoints(book.term, log_k, np.log(book.vol), root_time, underlying)
    kept, scores = np.ones(len(log_k), bool), np.zeros(len(log_k))
    while True:
        score, conflicts = _suspicion(points.only(kept))
        if not score.any():
            break
        # Those go that are the most suspect in all their conflicts.
        rival = np.zeros(len(score) + 1)
        np.maximum.at(rival, conflicts, np.append(score, 0.0)[conflicts].max(axis=1)[:, None])
        worst = (score > 0) & (score >= np.maximum(rival[:-1], score.max() / 2))
        rows = np.flatnonzero(kept)[worst] if not worst.all() else np.flatnonzero(kept)[1:]
        kept[rows], scores[rows] = False, score.max()
    # One may have looked guilty only beside another that has gone since.
    for row in np.flatnonzero(~kept)[np.argsort(scores[~kept])]:
        kept[row] = True
        kept[row] = not _suspicion(points.only(kept))[0].any()
    return ~kept
