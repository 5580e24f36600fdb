"""`Holdings`: the positions of a book, and what a unit of each is worth on a surface."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from elvg_jax._arrays import AnyArray, Bools, Floats, Ints, array_module
from elvg_jax._text import counted
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._american import american_price
from elvg_jax.pricing._local_vol import NO_UPPER, local_vol_prices
from elvg_jax.pricing._variance_swap import fair_variance, wing_warnings, with_share_of_wings
from elvg_jax.runtime._gather import placed, taken
from elvg_jax.runtime._programs import on_host

OPTIONS = ("vanilla", "knock-out", "knock-in", "digital")
_TIMES_OFF = 2.5  # a swap's strike from the fair vol, before a warning


class Holdings(NamedTuple):
    """One entry a position, with NaN where it has no such term."""

    kind: NDArray[np.str_]  # one of `OPTIONS`, or "share", "future", "forward", "variance swap"
    strike: Floats  # a future's is the price that it was entered at, and a swap's is a vol
    maturity: Floats
    call: Bools
    american: Bools
    lower: Floats  # zero for none
    upper: Floats  # `NO_UPPER` for none
    payout: Floats  # of a digital, or of a swap for a unit of variance; else one
    spot: Floats  # when it was read
    quantity: Floats  # negative if short

    def only(self, rows: Ints | Bools) -> "Holdings":
        return Holdings(*cast(Any, (field[rows] for field in self)))

    def prices(self, model: Model) -> AnyArray:
        """Of a unit of each."""
        methods = self._methods(model)
        rows = [np.flatnonzero(own) for own in methods.values() if own.any()]
        parts = [price(model, self.only(own)) for price, own in methods.items() if own.any()]
        return placed(parts, rows)

    def _methods(self, model: Model) -> dict[Callable[[Model, "Holdings"], AnyArray], Bools]:
        vanilla, at_own_vol = self.kind == "vanilla", self._has_no_local_vol(model)
        return {
            _european: vanilla & ~self.american,
            _under_local_vol: (vanilla & self.american & ~at_own_vol) | (self.kind == "knock-out"),
            _at_implied_vol: at_own_vol,
            _knock_in: self.kind == "knock-in",
            _digital: self.kind == "digital",
            _share: self.kind == "share",
            _future: self.kind == "future",
            _forward: self.kind == "forward",
            _variance_swap: self.kind == "variance swap",
        }

    def _has_no_local_vol(self, model: Model) -> Bools:
        """Americans on any future but the first."""
        terms = np.flatnonzero(model.rolls)
        last = np.asarray(model.maturities)[terms[0] - 1] if len(terms) else np.inf
        return np.asarray(self.american & (self.maturity > last))

    def value(self, model: Model) -> AnyArray:
        return self.prices(model) @ self.quantity

    def size(self) -> Floats:
        """The amount of money whose rounding errors each position's figures have."""
        unit = np.where(np.isin(self.kind, ["digital", "variance swap"]), self.payout, self.spot)
        return np.abs(self.quantity) * unit

    def names(self) -> list[str]:
        """As in "American put" or "up-and-out call at 120"."""
        rows = list(
            zip(
                *(
                    f.tolist()
                    for f in (self.kind, self.call, self.american, self.lower, self.upper)
                ),
                strict=True,
            )
        )
        known = {row: _name(*row) for row in set(rows)}
        return list(map(known.__getitem__, rows))

    def summary(self) -> str:
        """As in "2 European options, 1 American option, 1 share holding"."""
        styles = np.where(self.american, "American option", "European option")
        kinds = np.where(self.kind == "share", "share holding", self.kind)
        counts = Counter(np.where(self.kind == "vanilla", styles, kinds).tolist())
        return ", ".join(counted(count, name) for name, count in counts.most_common())

    def notes_on(self, model: Model) -> tuple[str, ...]:
        dated = self.maturity[self.kind != "share"]
        is_late = dated > np.asarray(model.maturities)[-1]
        at_own_vol = self._has_no_local_vol(model)
        counts = {
            "that expire after the last quotes, on extrapolated vols": is_late,
            "that expire on no quoted future, at interpolated prices": model.is_interpolated(dated),
            "that are American on a later future, each at its constant implied vol": at_own_vol,
        }
        return tuple(f"Positions {how}: {own.sum()}." for how, own in counts.items() if own.any())

    def warnings_on(self, model: Model) -> tuple[str, ...]:
        passed, found = (self.spot <= self.lower) | (self.spot >= self.upper), []
        if passed.any():
            found += [
                f"The spot is already at or past the barrier of {counted(passed.sum(), 'position')}"
                ". Such a knock-out is worth nothing, and such a knock-in is a vanilla."
            ]
        if len((swaps := self.only(self.kind == "variance swap")).kind):
            variance, share = with_share_of_wings(model, swaps.maturity)
            found += wing_warnings(swaps.maturity, share)
            off = np.abs(np.log(swaps.strike / variance**0.5))
            if off[worst := off.argmax()] > np.log(_TIMES_OFF):
                found += [
                    f"A variance swap's strike is read as a vol of {swaps.strike[worst]:.2%}, but "
                    f"the fair one is {variance[worst] ** 0.5:.2%}. If it is a variance, put it in "
                    "a column variance_strike."
                ]
        return tuple(found)


def _name(kind: str, call: bool, american: bool, lower: float, upper: float) -> str:
    if kind not in OPTIONS:
        return kind
    style, side = "American " * american, "call" if call else "put"
    if not kind.startswith("knock"):
        return style + "digital " * (kind == "digital") + side
    levels = [f"{level:.8g}" for level in (lower, upper) if 0 < level < NO_UPPER]
    way = "double knock" if len(levels) > 1 else "down-and" if lower else "up-and"
    return f"{style}{kind.replace('knock', way)} {side} at {' and '.join(levels)}"


def _european(model: Model, own: Holdings) -> AnyArray:
    return model.query("price", own.strike, own.maturity, own.call)


def _under_local_vol(model: Model, own: Holdings) -> AnyArray:
    """A book often holds one option many times."""
    terms = np.column_stack(
        [own.maturity, own.strike, own.call, own.american, own.lower, own.upper]
    )
    _, first, which = np.unique(terms, axis=0, return_index=True, return_inverse=True)
    own = own.only(first)
    prices = local_vol_prices(
        model, own.maturity, own.strike, own.call, own.american, own.lower, own.upper
    )
    return taken(prices, which.ravel())


def _at_implied_vol(model: Model, own: Holdings) -> AnyArray:
    return american_price(model, own.strike, own.maturity, own.call)


@on_host(points=3)
def _net(first: AnyArray, second: AnyArray, factor: AnyArray) -> AnyArray:
    return (first - second) * factor


def _knock_in(model: Model, own: Holdings) -> AnyArray:
    return _net(_european(model, own), _under_local_vol(model, own), 1.0)


def _paid(model: Model, own: Holdings) -> AnyArray:
    return _net(model.discount(own.maturity), 0.0, own.payout)


def _digital(model: Model, own: Holdings) -> AnyArray:
    chance = model.query("chance", own.strike, own.maturity, own.call)
    return _net(chance, 0.0, _paid(model, own))


def _share(model: Model, own: Holdings) -> AnyArray:
    return _net(model.spot, 0.0, np.ones(len(own.kind)))


def _future(model: Model, own: Holdings) -> AnyArray:
    """Its gains are paid as they come, so they are not discounted."""
    return _net(model.forward(own.maturity), own.strike, 1.0)


def _forward(model: Model, own: Holdings) -> AnyArray:
    return _net(model.forward(own.maturity), own.strike, model.discount(own.maturity))


@on_host(points=3)
def _realised(spot: AnyArray, start: AnyArray, maturity: AnyArray) -> AnyArray:
    return array_module(spot).log(spot / start) ** 2 / maturity


def _variance_swap(model: Model, own: Holdings) -> AnyArray:
    """It starts today, so a move of the spot is its first return. That is its gamma."""
    owed = _net(own.strike**2, _realised(model.spot, own.spot, own.maturity), 1.0)
    return _net(fair_variance(model, own.maturity), owed, _paid(model, own))
