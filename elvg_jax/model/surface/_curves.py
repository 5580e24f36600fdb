"""Forward and discount curves, and the dividends that a forward drops by.

Both curves are log-linear between the maturities, and keep the last zero rate after them. On an
ex-date the underlying goes from S to

    S (1 - proportional) - cash,

and an option that expires at that moment sees the drop. The functions take NumPy's arrays or JAX's.

Options on futures have a contract for each maturity, whose price is that forward. The spot is then
the first contract's price, and the last one's holds after the last maturity.
"""

from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from elvg_jax._arrays import AnyArray, Bools, Floats, array_module
from elvg_jax._errors import InputError
from elvg_jax.runtime._blocks import bucket, count_below, pick
from elvg_jax.runtime._programs import on_host

# What carries the drift: the model's gamma time ("clock"), or the forward with x = K / F.
Carry: TypeAlias = Literal["clock", "forward"]

# Each round gains a factor of about the share of the spot that is paid out.
_CARRY_ROUNDS, _SHARE_ROUNDS = 12, 100
_NEVER = 1e6  # years


def checked_carry(carry: object) -> Carry:
    if carry not in ("clock", "forward"):
        raise InputError(f"carry is {carry!r}: it must be 'clock' or 'forward'")
    return "clock" if carry == "clock" else "forward"


def rolls_of(contracts: tuple[str, ...], count: int) -> Bools:
    """Flag each maturity that is on a different futures contract from the one before.

    No calendar bound holds across such a change, which the code calls a roll. `contracts` is empty
    unless the options are on futures. A contract with no name has one maturity.
    """
    rolls = np.zeros(count, bool)
    if contracts:
        rolls[1:] = [not name or name != earlier for earlier, name in pairwise(contracts)]
    return rolls


def curve_at(
    today: AnyArray, maturities: AnyArray, levels: AnyArray, maturity: AnyArray
) -> AnyArray:
    """Interpolate log-linearly from `today` through `levels`, then at the last one's zero rate."""
    xp = array_module(today, maturities, levels, maturity)
    times, levels = xp.append(0.0, maturities), xp.append(today, levels)
    step = step_at(maturities, maturity)
    start = xp.where(maturity > times[-1], 0, step)
    end, last = pick(times, step + 1), pick(levels, step + 1)
    rate = xp.log(last / pick(levels, start)) / (end - pick(times, start))
    # From the nearer end, so that today and the maturities come back to the last bit.
    anchor = xp.where(2 * maturity < pick(times, step) + end, step, step + 1)
    level = pick(levels, anchor) * xp.exp(rate * (maturity - pick(times, anchor)))
    return xp.where(maturity >= 0, level, np.nan)


def step_at(maturities: AnyArray, maturity: AnyArray) -> AnyArray:
    """Return the j with T[j - 1] < maturity <= T[j], or the last one."""
    return count_below(maturities[:-1], maturity)


class Dividends(NamedTuple):
    """A schedule of dividends, with one entry for each ex-date, in order."""

    time: AnyArray
    cash: AnyArray
    proportional: AnyArray

    def growth(self, carry: AnyArray, maturity: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return a and b of F = a S - b, the forward at this rate of carry."""
        xp = array_module(self, carry, maturity)
        time, cash, log_retained = (
            xp.expand_dims(field, tuple(range(xp.ndim(maturity))))
            for field in (self.time, self.cash, xp.log1p(-self.proportional))
        )
        left = maturity[..., None] - time
        total = xp.sum(xp.where(left >= 0, log_retained, 0.0), axis=-1)
        later = (
            carry[..., None] * xp.maximum(left, 0.0) + total[..., None] - log_retained.cumsum(-1)
        )
        owed = xp.sum(xp.where(left >= 0, cash * xp.exp(later), 0.0), axis=-1)
        return xp.exp(carry * maturity + total), owed

    def carry(self, spot: AnyArray, forward: AnyArray, maturity: AnyArray) -> AnyArray:
        """Return the one rate that takes the spot to the forward: interest less the borrow rate."""
        log = array_module(self, spot, forward, maturity).log
        carry = log(forward / spot) / maturity
        for _ in range(_CARRY_ROUNDS if len(self.time) else 0):
            factor, owed = self.growth(carry, maturity)
            carry = carry + log((forward + owed) / (factor * spot)) / maturity
        return carry

    @property
    def paying_times(self) -> AnyArray:
        """The times of cash dividends, and zero for the rest: padding would overflow a curve."""
        return self.time * (self.cash > 0)

    def retained_share(self, maturity: AnyArray) -> AnyArray:
        """Return the share of the forward that is left after the ex-dates up to the maturity.

        The dividends must be shares of the forward, as `shares_of` gives them.
        """
        xp = array_module(self, maturity)
        retained = xp.cumprod(xp.append(1.0, 1 - self.cash - self.proportional))
        return pick(retained, len(self.time) - count_below(-self.time[::-1], -maturity))

    def at_same_cash(self, growth: AnyArray) -> "Dividends":
        """Return the dividends that pay the same cash after the forward has moved.

        The dividends must be shares of the forward, as `shares_of` gives them. `growth` is the
        factor by which the forward, with its dividends put back, has grown at each ex-date.
        """
        xp = array_module(self, growth)
        # Both count in units of that forward, less its proportional dividends.
        share = self.cash / (1 - self.proportional)
        paid = share * xp.append(1.0, xp.cumprod(1 - share)[:-1]) / growth
        return self._replace(cash=(1 - self.proportional) * paid / (1 + paid - xp.cumsum(paid)))

    def padded(self, count: int | None = None) -> "Dividends":
        """Pad to `count` entries, or to one of a few lengths, with dividends that never come."""
        usual = bucket(len(self.time), 16, growth=4) if len(self.time) else 0
        pad, extra = array_module(self).pad, (count or usual) - len(self.time)
        rest = (pad(field, (0, extra)) for field in self[1:])
        return Dividends(pad(self.time, (0, extra), constant_values=_NEVER), *rest)


NO_DIVIDENDS = Dividends(*np.zeros((3, 0)))


def shares_of(
    dividends: Dividends, spot: float, maturities: Floats, forwards: Floats
) -> Dividends | None:
    """Return the dividends as a surface stores them, or None if there are none.

    Both the cash and the proportional part become shares of the forward just before the ex-date.
    With those shares the curve passes through the forwards and drops by the cash.
    """
    time, cash, proportional = dividends
    share, paid = np.zeros_like(cash), np.searchsorted(time, maturities, side="right")
    for _ in range(_SHARE_ROUNDS if len(time) else 0):
        if np.any(proportional + share >= 1):
            first = np.argmax(proportional + share >= 1)
            raise InputError(
                f"the dividend of {cash[first]:g} in {time[first]:.4g} years is more than is left "
                f"of the spot, {spot:g}: check that they are in the same units"
            )
        log_retained = np.append(0.0, np.cumsum(np.log1p(-proportional - share)))
        growth = np.log(forwards / spot) - log_retained[paid]
        within = np.interp(time, np.append(0.0, maturities), np.append(0.0, growth))
        steady = np.where(time > maturities[-1], growth[-1] * time / maturities[-1], within)
        share = cash / (spot * np.exp(steady + log_retained[:-1]))
    return Dividends(time, share, proportional) if len(time) else None


class SurfaceCurves(NamedTuple):
    """A surface's curves. The maturities are padded with the last."""

    spot: AnyArray
    maturities: AnyArray
    forwards: AnyArray
    discounts: AnyArray
    shares: Dividends | None  # the dividends, as shares of the forward
    are_futures: AnyArray

    def forward(self, maturity: AnyArray) -> AnyArray:
        """Interpolate the forward as `curve_at` does, with a drop at each ex-date."""
        spot, maturities, forwards, _, shares, are_futures = self
        if shares is not None:
            return self.cum_dividend().forward(maturity) * shares.retained_share(maturity)
        is_held = are_futures & (maturity > maturities[-1])
        held = array_module(self, maturity).where(is_held, maturities[-1], maturity)
        return curve_at(spot, maturities, forwards, held)

    def cum_dividend(self) -> "SurfaceCurves":
        """Return the curves with the dividends put back into the forwards."""
        if self.shares is None:
            return self
        return self._replace(
            forwards=self.forwards / self.shares.retained_share(self.maturities), shares=None
        )

    def moved(self, spot: AnyArray, growth: AnyArray, discounts: AnyArray) -> "SurfaceCurves":
        """Return the curves in a market with another spot, forwards and discounts.

        With their dividends put back, the forwards grow by the factors `growth`, one for each
        maturity. Cash dividends then come off in the same amounts as before.
        """
        forwards, shares = self.cum_dividend().forwards * growth, self.shares
        if shares is not None:
            on_ex_dates = curve_at(spot / self.spot, self.maturities, growth, shares.paying_times)
            shares = shares.at_same_cash(on_ex_dates)
            forwards = forwards * shares.retained_share(self.maturities)
        return SurfaceCurves(spot, self.maturities, forwards, discounts, shares, self.are_futures)

    def shocked(self, spot: AnyArray, rate: AnyArray) -> "SurfaceCurves":
        """Move the spot by the share `spot` and every zero rate by `rate`. Dividend yields stay."""
        interest = array_module(self, rate).exp(rate * self.maturities)
        growth = (1 + spot) * array_module(self, rate).where(self.are_futures, 1.0, interest)
        return self.moved(self.spot * (1 + spot), growth, self.discounts / interest)

    def dividends(self) -> Dividends:
        """Return the dividends with their cash part in price units again."""
        if (shares := self.shares) is None:
            return NO_DIVIDENDS
        before = self.forward(shares.paying_times) / (1 - shares.cash - shares.proportional)
        return shares._replace(cash=shares.cash * before)

    def discount(self, maturity: AnyArray) -> AnyArray:
        return curve_at(1.0, self.maturities, self.discounts, maturity)


forward_at, discount_at = map(on_host(points=1), (SurfaceCurves.forward, SurfaceCurves.discount))
