"""The bid and ask vols around any quoted vols: the quotes' own spreads, or their noise."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from elvg_jax._arrays import AnyArray, Floats, Ints, array_module
from elvg_jax.market._book import Book
from elvg_jax.runtime._programs import program

# Half a stand-in spread is this many typical wobbles among this many neighbours each side.
_WOBBLES, _NEIGHBOURS, _LEAST_HALF_SPREAD = 4.0, 7, 1e-3


class Spreads(NamedTuple):
    """A quote moves with its spread."""

    vol: Floats
    bid_vol: Floats
    ask_vol: Floats

    def around(self, vols: AnyArray) -> tuple[AnyArray, AnyArray]:
        move = vols - self.vol
        return self.bid_vol + move, self.ask_vol + move

    def pulled_back(self, _vols: Floats, on_bids: AnyArray, on_asks: AnyArray) -> Floats:
        return np.asarray(on_bids + on_asks)


class Noise(NamedTuple):
    """Stand-in spreads for single quotes, from their wobble about a line. One row a quote."""

    left: Ints  # its neighbours, or itself at the end of a maturity
    right: Ints
    share: Floats  # of the way from left to right
    window: Ints  # the quotes whose wobbles it takes the median of

    def around(self, vols: AnyArray) -> tuple[AnyArray, AnyArray]:
        module = array_module(vols)
        line = (1 - self.share) * vols[self.left] + self.share * vols[self.right]
        wobble = module.sort(module.abs(vols - line)[self.window], axis=1)[:, _NEIGHBOURS]
        half = module.minimum(module.hypot(_WOBBLES * wobble, _LEAST_HALF_SPREAD), vols / 2)
        return vols - half, vols + half

    def pulled_back(self, vols: Floats, on_bids: AnyArray, on_asks: AnyArray) -> Floats:
        return np.asarray(_pull_noise(self, vols, (on_bids, on_asks)))


@program("none")
def _pull_noise(noise: Noise, vols: AnyArray, weights: tuple[AnyArray, AnyArray]) -> AnyArray:
    return jax.vjp(noise.around, vols)[1](weights)[0]


def _noise(strikes: Floats, own: Ints) -> Noise:
    """Of one maturity, whose quotes are `own`."""
    left, right, share = own.copy(), own.copy(), np.zeros(len(own))
    if len(own) < 3:
        return Noise(left, right, share, np.repeat(own[:, None], 2 * _NEIGHBOURS + 1, axis=1))
    left[1:-1], right[1:-1] = own[:-2], own[2:]
    share[1:-1] = np.diff(strikes[own])[:-1] / (strikes[own[2:]] - strikes[own[:-2]])
    inner = np.pad(own[1:-1], _NEIGHBOURS + 1, "symmetric")
    return Noise(left, right, share, sliding_window_view(inner, 2 * _NEIGHBOURS + 1))


def widths_of(book: Book) -> Spreads | Noise:
    if book.has_spreads:
        return Spreads(book.vol, book.bid_vol, book.ask_vol)
    maturities = np.split(np.arange(len(book.term)), np.flatnonzero(np.diff(book.term)) + 1)
    parts = (_noise(book.strike, own) for own in maturities)
    return Noise(*map(np.concatenate, zip(*parts, strict=True)))
