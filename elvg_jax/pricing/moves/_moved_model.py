"""`MovedModel`: a surface whose market has moved, while its vols or its local variance are held.

Maturities stay counted from the original today, so that they name the same dates. On a trading
clock, time passes at its mean pace up to the next close, and the vols that are held are those in
trading time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Protocol, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray, as_result, is_traced
from elvg_jax._errors import InputError
from elvg_jax.model.surface._clock import Pace
from elvg_jax.model.surface._curves import Dividends, SurfaceCurves
from elvg_jax.model.surface._model import Model
from elvg_jax.model.surface._queries import Quantity, Solved, query
from elvg_jax.pricing._gamma import with_gamma
from elvg_jax.pricing.moves import _held_local_vol as dupire
from elvg_jax.pricing.moves._holds import Hold, StickinessRatios
from elvg_jax.pricing.moves._moved_curves import (
    CurveShifts,
    Move,
    MovedCurves,
    TermStructure,
    live_spot,
)
from elvg_jax.runtime._gather import broadcast
from elvg_jax.runtime._programs import on_host, program, scaled
from elvg_jax.special import _black as black

# The gamma of the whole value is taken by its second derivative, or by bumps of its delta.
# Vanna and volga have no bumps for a part of the value, so they need all of it to be "smooth".
GammaPlan: TypeAlias = Literal["derivative", "bumps", "smooth"]


def spot_start(hold: Hold) -> float:
    """Return the move of the spot at which delta and gamma are taken.

    It is not quite zero where the local variance is held. A knot at the spot shares an edge of the
    cells with it, and could not move apart from it under `jvp`.
    """
    return 1e-8 if hold == "local_variance" else 0.0


class VolShift(Protocol):
    """A pytree that changes the vols that a `MovedModel` holds."""

    def shifted(
        self, model: "MovedModel", vol: AnyArray, strike: AnyArray, maturity: AnyArray
    ) -> AnyArray: ...


class RoughInSpotError(Exception):
    """Raised when a value has corners in the spot, which a second derivative would miss.

    Densities, Dupire's vols and payoffs on paths have them. What a user makes of those is out of
    sight, so the gamma of the whole value needs bumps.

    This is an exception because `value` may be under `jit`, which keeps no trace that raised. A
    flag would not be set again on a second call, and a NaN costs another pass or compilation.
    """


@program(points=1)
def _forward(curves: MovedCurves, maturity: AnyArray) -> Array:
    return curves.forward(maturity - curves.move.time)


@program(points=1)
def _discount(curves: MovedCurves, maturity: AnyArray) -> Array:
    return curves.discount(maturity - curves.move.time)


@program(points=4)
def _black_price(
    curves: MovedCurves, vol: Array, strike: Array, maturity: Array, call: Array
) -> Array:
    """Return Black's price after the move, given the `vol` before it."""
    forward, left = _forward(curves, maturity), maturity - curves.move.time
    alive = (strike > 0) & (left > 0)
    total_vol = (vol + curves.move.vol) * jnp.sqrt(jnp.where(alive, left, 1.0))
    price = black.price(forward, jnp.where(alive, strike, forward), total_vol, call)
    intrinsic = jnp.where(
        call == (strike > forward), 0.0, jnp.where(call, 1, -1) * (forward - strike)
    )
    return _discount(curves, maturity) * jnp.where(alive, price, intrinsic)


@on_host(points=1)
def _positive(strike: AnyArray) -> AnyArray:
    """Replace a strike of zero by one. It has no vol, and its price needs none."""
    return strike + (strike == 0)


@on_host(points=2)
def _shifted(vol: AnyArray, shift: AnyArray) -> AnyArray:
    return vol + shift


@on_host(points=4)
def _sticky_strike(
    ratios: TermStructure, strike: AnyArray, before: AnyArray, after: AnyArray, maturity: AnyArray
) -> AnyArray:
    return strike * (before / after) ** (1 - ratios.at(maturity))


@on_host(points=3)
def _chance(slope: AnyArray, discount: AnyArray, call: AnyArray) -> AnyArray:
    """Return the probability of ending in the money, from a price's slope in the strike."""
    return (1 - 2.0 * call) * slope / discount


@program(points=2)
def _aged(pace: Pace, day: AnyArray, years: AnyArray, vol: Array, maturity: Array) -> Array:
    """Return the vol that is left after so many years have passed on a trading clock.

    At zero years, its slope is the mean over a `day`.
    """
    alive, span = maturity > years, jnp.where(years > 0, years, day)
    remaining = 1 - years / span * pace.share_spent(span, maturity)
    left = jnp.where(alive, remaining * maturity, 1.0) / jnp.where(alive, maturity - years, 1.0)
    return vol * jnp.sqrt(left)


def _spent(base: Model, move: Move) -> AnyArray:
    if base.clock is None:
        return move.time
    return move.time * (base.time(np.float64(base.clock.trading_day)) / base.clock.trading_day)


_OPTIONAL_LEAVES = "curve_shifts", "vol_shift", "held_variances"


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, kw_only=True)
class MovedModel(Model):
    """A surface after a move of the market.

    Its parameters are the moved ones if the local variance is held, and otherwise those of `base`.
    """

    base: Model
    move: Move
    hold: Hold
    live_spot: AnyArray
    gamma: GammaPlan | None
    curve_shifts: CurveShifts | None = None
    vol_shift: VolShift | None = None
    held_variances: dupire.HeldVariances | None = None  # where Dupire's vol is held

    def tree_flatten(self) -> tuple[Any, Any]:
        leaves = self.parameters, self.presolved, self.base, self.move, self.live_spot
        shifts = {name: getattr(self, name) for name in _OPTIONAL_LEAVES}
        return (*leaves, shifts), (self.hold, self.gamma)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Sequence[Any]) -> "MovedModel":
        (hold, gamma), (parameters, solved, base, move, spot, shifts) = static, leaves
        conventions = base.shares, base.dates, base.clock, base.contracts, base.deltas
        fields = parameters, base.carry, *conventions, base.inherited_room, solved
        return cls(*fields, base=base, move=move, hold=hold, live_spot=spot, gamma=gamma, **shifts)

    @property
    def spot(self) -> AnyArray:
        """The moved spot, less any dividend that went ex as the time passed."""
        has_paid = not is_traced(self.today) and (self.ex_dates <= self.today).any()
        retained = self._curves.retained_share(self.today) if has_paid else 1.0
        return self.base.spot * retained * (1 + self.move.spot)

    @property
    def spot_with_dividends(self) -> AnyArray:
        return self.base.spot * (1 + self.move.spot)

    @property
    def maturities(self) -> AnyArray:
        return self.base.maturities

    @property
    def today(self) -> AnyArray:
        return self.move.time

    @property
    def time_spent(self) -> AnyArray:
        # Vols that are held on a clock have lost that time's variance already.
        holds_vols = self.hold != "local_variance" and not self._keeps_dupire_vol
        return 0.0 if self.clock and holds_vols else _spent(self.base, self.move)

    @property
    def _keeps_dupire_vol(self) -> bool:
        return self.hold == "dupire" and self.vol_shift is None

    @property
    def unmoved(self) -> Model:
        return self.base

    def pace(self) -> Pace:
        return self.base.pace()

    def forward(self, maturity: AnyArray) -> AnyArray:
        return _forward(self._curves, maturity)

    def discount(self, maturity: AnyArray) -> AnyArray:
        return _discount(self._curves, maturity)

    def dividends(self) -> Dividends:
        time, cash, proportional = dividends = self.base.dividends()
        if self.shares is None:
            return dividends
        to_come = time > self.start
        return Dividends(time - self.today, cash * to_come, proportional * to_come)

    def local_variance(self, strike: AnyArray, maturity: AnyArray) -> AnyArray:
        raise InputError(
            "σ² has no market Greeks or error: let value read prices, vols or densities"
        )

    def query(
        self, quantity: Quantity, strike: AnyArray, maturity: AnyArray, call: AnyArray = np.True_
    ) -> Array:
        point = strike, maturity, call
        if self.gamma in ("derivative", "smooth") and quantity in ("density", "dupire_vol"):
            raise RoughInSpotError
        if self._keeps_dupire_vol and quantity == "dupire_vol":
            return self.base.query(quantity, *point)
        if self.gamma == "bumps" and quantity in ("price", "chance"):
            return as_result(with_gamma(self, lambda model: model.query(quantity, *point)))
        if self.hold == "local_variance":
            clock, elapsed = self.time if self.clock else None, (self.today, self.time_spent)
            return query(quantity, self.solution(), self.maturities, point, clock, elapsed)
        strike, maturity, call = broadcast(*point)
        if quantity == "implied_vol":
            return self._vol(strike, maturity)
        if quantity == "price":
            vol = self.held_vol(_positive(strike), maturity)
            return as_result(_black_price(self._curves, vol, strike, maturity, call))
        if quantity == "chance":
            price = partial(self.query, "price", maturity=maturity, call=call)
            slope = jax.jvp(price, (strike,), (np.ones(strike.shape),))[1]
            return as_result(_chance(slope, self.discount(maturity), call))
        return self._from_smile(quantity, strike, maturity)

    @property
    def _curves(self) -> MovedCurves:
        return MovedCurves(self.base.curves(), self.live_spot, self.move, self.curve_shifts)

    def held_strike(self, strike: AnyArray, maturity: AnyArray) -> AnyArray:
        """Return the strike whose vol before the move this strike inherits."""
        if self.hold == "strike":
            return strike
        forwards = self.base.forward(maturity), self.forward(maturity)
        if isinstance(self.hold, StickinessRatios):
            ratios = TermStructure.of(*np.array(self.hold))
            return _sticky_strike(ratios, strike, *forwards, maturity)
        return scaled(strike, *forwards)

    def held_vol(self, strike: AnyArray, maturity: AnyArray) -> Array:
        vol = self.base.query("implied_vol", self.held_strike(strike, maturity), maturity)
        if self.held_variances is not None:
            vol = self.base.on_one_future(vol, maturity, "local vol to hold")
            point = strike, self.forward(maturity), self.base.time(maturity), maturity
            vol = dupire.held_vol(self.held_variances, vol, *point, self.today)
        elif self.clock is not None:
            vol = _aged(self.pace(), np.float64(self.clock.trading_day), self.today, vol, maturity)
        return (
            vol if self.vol_shift is None else self.vol_shift.shifted(self, vol, strike, maturity)
        )

    def _vol(self, strike: AnyArray, maturity: AnyArray) -> Array:
        return as_result(_shifted(self.held_vol(strike, maturity), self.move.vol))

    def _from_smile(self, quantity: Quantity, strike: AnyArray, maturity: AnyArray) -> Array:
        """Return the density or Dupire's vol, from derivatives of total variance w in log K."""

        def variance(log_strike: Array, time: AnyArray = maturity) -> Array:
            return self._vol(jnp.exp(log_strike), time) ** 2 * jnp.asarray(time - self.today)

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
        speed = self.pace().at(time)[1] if self.clock else 1.0
        return jnp.sqrt((ageing + slope * growth / forward) / (ratio * speed))


@with_gamma.register
def _parabola(
    model: MovedModel,
    prices: Callable[[Model], AnyArray],
    bumps: AnyArray = 0.0,
    finer: Callable[[Model], AnyArray] | None = None,
) -> AnyArray:
    """Implement `with_gamma` for a moved model.

    Prices whose gamma is taken differently from the whole value's are replaced by a parabola in the
    spot.
    """
    if finer and model.gamma in ("derivative", "bumps"):
        prices = finer
    if model.gamma is None or not (model.gamma == "bumps" or np.any(bumps)):
        return prices(model)
    if model.gamma == "smooth":
        raise RoughInSpotError

    def after(move: Move) -> Array:
        return prices(moved_model(model.base, move, model.hold, carry_from=model.live_spot))

    def at(spot: float) -> Array:
        return after(Move(*np.array([spot, 0, 0, 0])))

    start = spot_start(model.hold)
    middle, step = at(start), model.move.spot - start
    slope, bend = (
        (slope_of(after, "spot", start), 0.0)
        if np.all(bumps)
        else slope_and_bend(after, "spot", "spot", start)
    )
    for bump in np.setdiff1d(bumps, 0.0):
        bumped = (at(start - bump) + at(start + bump) - 2 * middle) / bump**2
        bend = jnp.where(bumps == bump, bumped, bend)
    return middle + step * (slope + step * bend / 2)


def moved_model(
    base: Model,
    move: Move,
    hold: Hold,
    gamma: GammaPlan | None = None,
    *,
    curve_shifts: CurveShifts | None = None,
    vol_shift: VolShift | None = None,
    carry_from: AnyArray | None = None,
) -> MovedModel:
    """Return the surface after the move, with what `hold` names held fixed.

    `move.vol` and the shifts need vols to be held, and so does a `move.time` that is not zero.
    A traced `base` needs `carry_from`, its `live_spot`, and cannot hold Dupire's vol.
    """
    model, held = base, None
    spot = live_spot(base.curves()) if carry_from is None else carry_from
    curves = MovedCurves(base.curves(), spot, move, curve_shifts)
    if hold == "dupire":
        today = 0.0 if is_traced(move.time) else float(move.time)
        table = dupire.local_vol_table(base, today)
        forwards = base.forward(table.middles), _forward(curves, table.middles)
        spent = base.time(np.float64(today)) if today else _spent(base, move)
        held = dupire.held_variances(table, *forwards, spent)
    if hold == "local_variance":
        parameters = base.parameters._replace(
            spot=base.spot * (1 + move.spot),
            maturities=base.maturities - move.time,
            forwards=_forward(curves, base.maturities),
            discounts=_discount(curves, base.maturities),
        )
        # The first step loses the variance of the clock's time, where the curves lose years.
        sooner = parameters._replace(maturities=base.maturities - _spent(base, move))
        model = replace(base, parameters=parameters, inherited_room=base.room)
        slices = replace(model, parameters=sooner).solution().slices
        model = replace(model, presolved=Solved(cast(SurfaceCurves, curves), slices))
    shifts = dict(zip(_OPTIONAL_LEAVES, (curve_shifts, vol_shift, held), strict=True))
    return MovedModel.tree_unflatten(
        (hold, gamma), (model.parameters, model.presolved, base, move, spot, shifts)
    )


def slope_of(
    function: Callable[[Move], Array], name: str, spot: AnyArray = 0.0, vol: AnyArray = 0.0
) -> Array:
    """Return the derivative in one field of the move, after a move of the spot and the vols.

    Every field has a tangent, so that one program serves all directions.
    """
    direction = Move(*np.equal(Move._fields, name).astype(float))
    spot, vol = (size if is_traced(size) else np.float64(size) for size in (spot, vol))
    at = Move(spot, np.float64(0), vol, np.float64(0))
    slope: Array = jax.jvp(function, (at,), (direction,))[1]
    return slope


def slope_and_bend(
    function: Callable[[Move], Array], first: str, second: Literal["spot", "vol"], spot: float = 0.0
) -> tuple[Array, Array]:
    """Return the derivative in the `first` field of the move, and its derivative in `second`."""
    direction = np.equal(["spot", "vol"], second).astype(float)
    at = np.float64(spot), np.float64(0)
    return jax.jvp(partial(slope_of, function, first), at, tuple(direction))
