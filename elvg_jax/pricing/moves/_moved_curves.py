"""A surface's curves after a move of the market.

Let W(T) be the forward with its dividends put back. Under a `Move` of s in the spot, ρ in the rates
and t in time, the curves become

    W(T) (1 + s) exp(ρ (T - t) - b t)    and    D(T) exp(r t - ρ (T - t)),

where r is the zero rate to T, and b = log(W(T) / S) / T is that forward's own carry. This is what
Black's Greeks hold fixed. Cash dividends then come off in the same amounts as before. Futures have
no carry, so their prices move by s alone.

With t zero this is `SurfaceCurves.shocked`, which moves only the quoted maturities. Greeks cannot
use that: r and b are each date's own, so as time passes the curves are no longer log-linear.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray, Floats, array_module
from elvg_jax.model.surface._curves import SurfaceCurves
from elvg_jax.runtime._blocks import bucket, padded_rows

_SHORTEST_SPAN = 1 / 12  # years; over less, the noise of two forwards hides their carry
_SOONEST_TELLING = 14 / 365  # up to a sooner expiry, the spot tells no carry however well it fits
# How far the carry to the first expiry may be from what the later forwards show, a year: a multiple
# of their own range, or a stand-in where they are too few to have one; and more for a late expiry.
_RANGES, _USUAL_RANGE, _DRIFT = 1.5, 0.015, 0.02
# How far that carry may be from the interest rate, where there are no later forwards.
_MOST_YIELD, _YIELD_DRIFT = 0.15, 1.0


class Move(NamedTuple):
    spot: AnyArray  # as a share of the spot; dividend yields and cash dividends stay
    rate: AnyArray  # added to every zero rate
    vol: AnyArray  # added to every implied vol
    time: AnyArray  # years pass, while the spot and each date's zero rate and carry stay


class TermStructure(NamedTuple):
    """Values that are linear between their maturities, and flat beyond them."""

    maturities: AnyArray
    values: AnyArray

    @classmethod
    def of(cls, maturities: Floats, values: Floats) -> "TermStructure":
        """Pad the arrays to one of a few lengths, so that few programs are compiled."""
        rows = bucket(len(maturities), 64, growth=8)
        return cls(padded_rows(maturities, rows), padded_rows(values, rows))

    def at(self, maturity: AnyArray) -> AnyArray:
        return array_module(self, maturity).interp(maturity, *self)


class CurveShifts(NamedTuple):
    """What is added to the logarithms of the moved curves, by maturity from the original today."""

    forwards: TermStructure
    discounts: TermStructure


def live_spot(curves: SurfaceCurves) -> np.float64:
    """Return the spot from which carry is counted. The curves must not be traced.

    A quoted spot is often a little older than the options, and over a few days that gap would look
    like a huge carry. Unless the later forwards can account for it, the first forward is taken back
    at their carry instead.
    """
    spot, years, forwards, discounts = map(np.asarray, curves.cum_dividend()[:4])
    years, distinct = np.unique(years, return_index=True)
    first, forwards, spans = years[0], forwards[distinct], years - years[0]
    later = (spans >= first / 2) & (spans >= min(_SHORTEST_SPAN, spans[-1]))
    if len(carries := np.log(forwards[later] / forwards[0]) / spans[later]):
        carry = carries[0]
        allowed = _RANGES * (np.ptp(carries) if len(carries) > 1 else _USUAL_RANGE) + _DRIFT * first
        allowed *= first > _SOONEST_TELLING
    else:
        carry, allowed = -np.log(discounts[0]) / first, _MOST_YIELD + _YIELD_DRIFT * first
    implied = forwards[0] * np.exp(-carry * first)
    return np.float64(implied if abs(np.log(implied / spot)) > allowed * first else spot)


class MovedCurves(NamedTuple):
    """The curves after a move. They are read like `SurfaceCurves`, at the years that are left."""

    base: SurfaceCurves
    live_spot: AnyArray
    move: Move
    shifts: CurveShifts | None = None

    def forward(self, left: AnyArray) -> Array:
        """Return the moved forward. What has expired is settled at once, at today's spot."""
        maturity = left + self.move.time
        whole = self.base.cum_dividend().forward(maturity) * self._growth(maturity)
        if self.shifts is not None:
            whole *= jnp.exp(self.shifts.forwards.at(maturity))
        # A future has no carry, so it is settled at its own price.
        is_settled = (left <= 0) & ~jnp.asarray(self.base.are_futures)
        settled = self.base.spot * (1 + self.move.spot)
        return jnp.where(is_settled, settled, whole) * self.retained_share(maturity)

    def discount(self, left: AnyArray) -> Array:
        within = self._within_quotes(maturity := left + self.move.time)
        rate = -jnp.log(self.base.discount(within)) / within
        growth = jnp.exp(rate * self.move.time - self.move.rate * left)
        if self.shifts is not None:
            growth *= jnp.exp(self.shifts.discounts.at(maturity))
        return jnp.where(left <= 0, 1.0, self.base.discount(maturity) * growth)

    def retained_share(self, maturity: AnyArray) -> AnyArray:
        """Return the share of the forward that is not paid out in dividends by the maturity."""
        if (shares := self.base.shares) is None:
            return 1.0
        return shares.at_same_cash(self._growth(shares.paying_times)).retained_share(maturity)

    def _within_quotes(self, maturity: AnyArray) -> Array:
        """Clip the maturity to the quoted range, beyond which zero rates and carries are flat."""
        return jnp.clip(maturity, self.base.maturities[0], self.base.maturities[-1])

    def _growth(self, maturity: AnyArray) -> Array:
        within, (spot, rate, _, time) = self._within_quotes(maturity), self.move
        carry = jnp.log(self.base.cum_dividend().forward(within) / self.live_spot) / within
        exponent = jnp.where(self.base.are_futures, 0.0, rate * (maturity - time) - carry * time)
        return jnp.asarray((1 + spot) * jnp.exp(exponent))
