"""Find the quotes that hold calendar arbitrage, whatever the model."""

import numpy as np

from elvg_jax._arrays import Bools, Floats, Ints


def _chord_above(k: Floats, puts: Floats, calls: Floats, at: Floats) -> Floats:
    """The most that a convex price through the points can be, out of the money."""
    put = np.interp(at, np.append(0.0, k), np.append(0.0, puts), right=np.nan)
    put = np.where(at > k[-1], calls[-1] + at - 1, put)
    return np.where(at > 1, np.interp(at, np.append(0.0, k), np.append(1.0, calls)), put)


def _lines_below(k: Floats, puts: Floats, calls: Floats, at: Floats) -> Floats:
    """The least that it can be: the chords on either side, extended."""
    k, puts, calls = np.append(0.0, k), np.append(0.0, puts), np.append(1.0, calls)
    above = np.searchsorted(k, at)

    def line(near: Ints, far: Ints) -> Floats:
        exists = (np.minimum(near, far) >= 0) & (np.maximum(near, far) < len(k))
        near, far = np.where(exists, near, 0), np.where(exists, far, 1)
        first, second = (np.where(at > 1, calls[end], puts[end]) for end in (near, far))
        extended = first + (second - first) * (at - k[near]) / (k[far] - k[near])
        return np.where(exists, extended, 0.0)

    last_call = np.where(at > 1, calls[-1], calls[-1] + at - 1)
    falling = np.where(at <= k[-1], last_call, 0.0)
    return np.max([line(above - 1, above - 2), line(above, above + 1), falling], axis=0)


def calendar_arbitrage(
    term: Ints, k: Floats, puts: Floats, calls: Floats, butterfly: Bools
) -> Bools:
    """Which quotes are too cheap for an earlier maturity's, at the same forward moneyness k.

    Prices are undiscounted and in units of the forward. Quotes marked in `butterfly` are
    already known to be too dear, so they accuse no others.
    """
    value = np.where(k > 1, calls, puts)
    flagged = np.zeros(len(k), bool)
    for index in range(term[-1] + 1):
        own, later = np.flatnonzero(term == index), term > index
        sound = own[~butterfly[own]]
        if len(sound):
            floor = _lines_below(k[sound], puts[sound], calls[sound], k[later])
            flagged[later] |= (floor > 0) & (value[later] <= floor)

        earlier = (term < index) & ~butterfly & (value > 0)
        dear = k[earlier][value[earlier] >= _chord_above(k[own], puts[own], calls[own], k[earlier])]
        flagged[own[np.abs(dear[:, None] - k[own]).argmin(axis=1)]] = True
    return flagged
