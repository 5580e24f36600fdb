"""A surface in a market that has moved, with either its vols or its local variance held.

Maturities stay counted from the original today, so that they name the same dates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from elvg_jax._arrays import AnyArray, Numbers, array_module, as_result
from elvg_jax._errors import InputError
from elvg_jax.model._arguments import checked_coordinate, checked_point
from elvg_jax.model._dividends import MarketCurves
from elvg_jax.model._queries import query
from elvg_jax.model._rules import Quantity
from elvg_jax.model._surface import Surface
from elvg_jax.runtime._programs import program
from elvg_jax.special import _black as black

Hold: TypeAlias = Literal["strike", "moneyness", "local_variance"]


class Move(NamedTuple):
    spot: AnyArray  # as a share of the spot; dividend yields stay
    rate: AnyArray  # of every zero rate
    vol: AnyArray  # of every implied vol
    time: AnyArray  # years pass, while the spot and each date's forward rates stay


class RoughInSpotError(Exception):
    """Densities and Dupire's vols have corners, whose part in a second derivative JAX misses."""


@program(points=1)
def _forward(curves: MarketCurves, move: Move, maturity: AnyArray) -> Array:
    growth = (1 + move.spot) * curves.spot / curves.forward(move.time)
    return jnp.asarray(curves.forward(maturity) * growth * jnp.exp(move.rate * maturity))


@program(points=1)
def _discount(curves: MarketCurves, move: Move, maturity: AnyArray) -> Array:
    discount = curves.discount(maturity) / curves.discount(move.time)
    return jnp.asarray(discount * jnp.exp(-move.rate * maturity))


@program(points=4)
def _black_price(
    curves: MarketCurves, move: Move, vol: Array, strike: Array, maturity: Array, call: Array
) -> Array:
    """`vol` is that before the move."""
    forward, left = _forward(curves, move, maturity), maturity - move.time
    alive = (strike > 0) & (left > 0)
    total_vol = (vol + move.vol) * jnp.sqrt(jnp.where(alive, left, 1.0))
    price = black.price(forward, jnp.where(alive, strike, forward), total_vol, call)
    intrinsic = jnp.where(
        call == (strike > forward), 0.0, jnp.where(call, 1, -1) * (forward - strike)
    )
    return _discount(curves, move, maturity) * jnp.where(alive, price, intrinsic)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Moved(Surface):
    """Its own parameters are the moved ones if the local variance is held, and else the base's."""

    base: Surface
    move: Move
    hold: Hold
    smooth_only: bool  # whether to raise `RoughInSpotError`

    def tree_flatten(self) -> tuple[Any, Any]:
        leaves = self._parameters, self._presolved, self.base, self.move
        return leaves, (self._counts, self._carry, self.hold, self.smooth_only)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Sequence[Any]) -> "_Moved":
        (counts, carry, hold, smooth_only), (parameters, solved, base, move) = static, leaves
        own = parameters, counts, carry, base._drops, base._inherited_capacity, solved
        return cls(*own, base=base, move=move, hold=hold, smooth_only=smooth_only)

    @property
    def spot(self) -> Array:
        spot: Array = self.base.spot * (1 + self.move.spot)
        return spot

    @property
    def maturities(self) -> Array:
        return self.base.maturities

    @property
    def _today(self) -> AnyArray:
        return self.move.time

    def forward(self, maturity: Numbers) -> Array:
        return as_result(
            _forward(self.base._curves(), self.move, checked_coordinate("maturity", maturity))
        )

    def discount(self, maturity: Numbers) -> Array:
        return as_result(
            _discount(self.base._curves(), self.move, checked_coordinate("maturity", maturity))
        )

    def local_variance(self, strike: Numbers, maturity: Numbers) -> Array:
        raise InputError("σ² has no market Greeks: let value read prices, vols or densities")

    def _query(
        self, quantity: Quantity, strike: Numbers, maturity: Numbers, call: Numbers = True
    ) -> Array:
        strike, maturity, call = point = checked_point(strike, maturity, call)
        if self.smooth_only and quantity in ("density", "dupire_vol"):
            raise RoughInSpotError
        if self.hold == "local_variance":
            maturities = self.base._parameters.maturities
            return query(quantity, self._solution(), maturities, point, self._today)
        strike, maturity, call = _broadcast(*point)
        if quantity == "implied_vol":
            return self._vol(strike, maturity)
        if quantity == "price":
            vol = self._held_vol(strike + (strike == 0), maturity)
            return as_result(
                _black_price(self.base._curves(), self.move, vol, strike, maturity, call)
            )
        return self._from_smile(quantity, strike, maturity)

    def _held_vol(self, strike: AnyArray, maturity: AnyArray) -> Array:
        if self.hold == "moneyness":
            strike = strike * self.base.forward(maturity) / self.forward(maturity)
        return self.base.implied_vol(strike, maturity)

    def _vol(self, strike: AnyArray, maturity: AnyArray) -> Array:
        vol: Array = self._held_vol(strike, maturity) + self.move.vol
        return vol

    def _from_smile(self, quantity: Quantity, strike: AnyArray, maturity: AnyArray) -> Array:
        """The density or Dupire's vol, from the derivatives of the total variance w in log K."""

        def variance(log_strike: Array, time: AnyArray = maturity) -> Array:
            return self._vol(jnp.exp(log_strike), time) ** 2 * jnp.asarray(time - self._today)

        log_strike, ones = jnp.log(strike), jnp.ones(strike.shape)
        (w, slope), (_, bend) = jax.jvp(
            lambda y: jax.jvp(variance, (y,), (ones,)), (log_strike,), (ones,)
        )
        log_k = log_strike - jnp.log(self.forward(maturity))
        ratio = (1 - log_k * slope / (2 * w)) ** 2 - slope**2 * (1 / w + 1 / 4) / 4 + bend / 2
        if quantity == "density":
            normal = jnp.exp(black.log_normal_density((log_k + w / 2) / jnp.sqrt(w)))
            return jnp.asarray(ratio * normal / (strike * jnp.sqrt(w)))
        time = jnp.asarray(maturity)
        _, ageing = jax.jvp(lambda time: variance(log_strike, time), (time,), (ones,))
        forward, growth = jax.jvp(self.forward, (time,), (ones,))
        return jnp.sqrt((ageing + slope * growth / forward) / ratio)


def _broadcast(*arrays: AnyArray) -> Sequence[AnyArray]:
    broadcast: Sequence[AnyArray] = array_module(arrays).broadcast_arrays(*arrays)
    return broadcast


def moved(base: Surface, move: Move, hold: Hold, smooth_only: bool = False) -> Surface:
    """`move.vol` needs vols to be held. `move.time` must be zero: only its derivative counts."""
    own = base
    if hold == "local_variance":
        given = base._parameters
        own = base._with(
            given._replace(
                spot=given.spot * (1 + move.spot),
                maturities=given.maturities - move.time,
                forwards=_forward(base._curves(), move, given.maturities),
                discounts=_discount(base._curves(), move, given.maturities),
            )
        )
    fields = own._parameters, own._counts, own._carry, own._drops, own._inherited_capacity
    return _Moved(*fields, own._presolved, base=base, move=move, hold=hold, smooth_only=smooth_only)
