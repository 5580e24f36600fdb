"""Delta, gamma, theta, rho and parallel vega: forward derivatives of a surface whose market moves.

Under a `Move` of s in the spot, r in the rates and t in time, the curves become

    F(T) (1 + s) exp(r T) S / F(t)    and    D(T) exp(-r T) / D(t),

while either the implied vols or the local variance is held. Futures have no carry, so their prices
move by s alone. Maturities stay counted from the original today, so that they name the same dates.

On a trading clock, time passes at its mean pace up to the next close, and the vols that are held
are those in trading time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray, Floats, as_result
from elvg_jax._errors import InputError
from elvg_jax.model.surface._clock import Pace
from elvg_jax.model.surface._curves import SurfaceCurves
from elvg_jax.model.surface._model import Model
from elvg_jax.model.surface._queries import Quantity, Solved, query
from elvg_jax.pricing._surface import Surface
from elvg_jax.risk._greeks import Value, concrete_model, require_finite, require_worth, scalar_of
from elvg_jax.runtime._gather import broadcast
from elvg_jax.runtime._programs import on_host, program, scaled
from elvg_jax.special import _black as black

Hold: TypeAlias = Literal["strike", "moneyness", "local_variance"]

# A knot at the spot shares its cells' edge, and could not move apart from it under `jvp`.
_OFF_THE_KNOT = 1e-8
_GAMMA_BUMP = 0.005  # of the spot, each way
_NO_MOVE = np.float64(0)


class Move(NamedTuple):
    spot: AnyArray  # as a share of the spot; dividend yields stay
    rate: AnyArray  # of every zero rate
    vol: AnyArray  # of every implied vol
    time: AnyArray  # years pass, while the spot and each date's forward rates stay


class RoughInSpotError(Exception):
    """Densities, Dupire's vols and exercise have corners, which a second derivative misses.

    It holds the bump for a difference of values, or None where only deltas are smooth enough.
    """


@program(points=1)
def _forward(curves: SurfaceCurves, move: Move, maturity: AnyArray) -> Array:
    time, rate = (jnp.where(curves.are_futures, 0.0, own) for own in (move.time, move.rate))
    growth = (1 + move.spot) * curves.spot / curves.forward(time)
    return jnp.asarray(curves.forward(maturity) * growth * jnp.exp(rate * maturity))


@program(points=1)
def _discount(curves: SurfaceCurves, move: Move, maturity: AnyArray) -> Array:
    discount = curves.discount(maturity) / curves.discount(move.time)
    return jnp.asarray(discount * jnp.exp(-move.rate * maturity))


@program(points=4)
def _black_price(
    curves: SurfaceCurves, move: Move, vol: Array, strike: Array, maturity: Array, call: Array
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


@on_host(points=1)
def _positive(strike: AnyArray) -> AnyArray:
    """A strike of zero has no vol, and needs none."""
    return strike + (strike == 0)


@on_host(points=3)
def _chance(slope: AnyArray, discount: AnyArray, call: AnyArray) -> AnyArray:
    """From a price's slope in the strike."""
    return (1 - 2.0 * call) * slope / discount


@program(points=2)
def _aged(pace: Pace, close: AnyArray, years: AnyArray, vol: Array, maturity: Array) -> Array:
    """The vol that is left when so many of the years to the next `close` have passed."""
    alive = maturity > years
    kept = 1 - years / close * pace.share_spent(close, maturity)
    left = jnp.where(alive, kept * maturity, 1.0) / jnp.where(alive, maturity - years, 1.0)
    return vol * jnp.sqrt(left)


def _spent(base: Model, move: Move) -> AnyArray:
    if base.clock is None:
        return move.time
    return move.time * (base.time(np.float64(base.clock.next_close)) / base.clock.next_close)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, kw_only=True)
class _MovedModel(Model):
    """Its own parameters are the moved ones if the local variance is held, and else the base's."""

    base: Model
    move: Move
    hold: Hold
    smooth_only: bool  # whether to raise `RoughInSpotError`

    def tree_flatten(self) -> tuple[Any, Any]:
        leaves = self.parameters, self.presolved, self.base, self.move
        return leaves, (self.counts, self.carry, self.hold, self.smooth_only)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Sequence[Any]) -> Model:
        (counts, carry, hold, smooth_only), (parameters, solved, base, move) = static, leaves
        own = parameters, counts, carry, *base.terms, base.inherited_capacity, solved
        return cls(*own, base=base, move=move, hold=hold, smooth_only=smooth_only)

    @property
    def spot(self) -> AnyArray:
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
        return 0.0 if self.clock and self.hold != "local_variance" else _spent(self.base, self.move)

    @property
    def unmoved(self) -> Model:
        return self.base

    def pace(self) -> Pace:
        return self.base.pace()

    def forward(self, maturity: AnyArray) -> AnyArray:
        return _forward(self.base.curves(), self.move, maturity)

    def discount(self, maturity: AnyArray) -> AnyArray:
        return _discount(self.base.curves(), self.move, maturity)

    def local_variance(self, strike: AnyArray, maturity: AnyArray) -> AnyArray:
        raise InputError("σ² has no market Greeks: let value read prices, vols or densities")

    def query(
        self, quantity: Quantity, strike: AnyArray, maturity: AnyArray, call: AnyArray = np.True_
    ) -> Array:
        if self.smooth_only and quantity in ("density", "dupire_vol"):
            raise RoughInSpotError(None)
        point = strike, maturity, call
        if self.hold == "local_variance":
            clock, elapsed = self.time if self.clock else None, (self.today, self.time_spent)
            return query(quantity, self.solution(), self.maturities, point, clock, elapsed)
        strike, maturity, call = broadcast(*point)
        if quantity == "implied_vol":
            return self._vol(strike, maturity)
        if quantity == "price":
            vol = self._held_vol(_positive(strike), maturity)
            return as_result(
                _black_price(self.base.curves(), self.move, vol, strike, maturity, call)
            )
        if quantity == "chance":
            price = partial(self.query, "price", maturity=maturity, call=call)
            slope = jax.jvp(price, (strike,), (np.ones(strike.shape),))[1]
            return as_result(_chance(slope, self.discount(maturity), call))
        return self._from_smile(quantity, strike, maturity)

    def note_corners(self, bump: float) -> None:
        if self.smooth_only:
            raise RoughInSpotError(bump)

    def _held_vol(self, strike: AnyArray, maturity: AnyArray) -> Array:
        if self.hold == "moneyness":
            strike = scaled(strike, self.base.forward(maturity), self.forward(maturity))
        vol = self.base.query("implied_vol", strike, maturity)
        if self.clock is None:
            return vol
        return _aged(self.pace(), np.float64(self.clock.next_close), self.today, vol, maturity)

    def _vol(self, strike: AnyArray, maturity: AnyArray) -> Array:
        return self._held_vol(strike, maturity) + self.move.vol

    def _from_smile(self, quantity: Quantity, strike: AnyArray, maturity: AnyArray) -> Array:
        """The density or Dupire's vol, from the derivatives of the total variance w in log K."""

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


def _moved(base: Model, move: Move, hold: Hold, smooth_only: bool = False) -> Model:
    """`move.vol` needs vols to be held, and so does a `move.time` that is not zero."""
    own = base
    if hold == "local_variance":
        parameters = base.parameters._replace(
            spot=base.spot * (1 + move.spot),
            maturities=base.maturities - move.time,
            forwards=_forward(base.curves(), move, base.maturities),
            discounts=_discount(base.curves(), move, base.maturities),
        )
        # The first step loses the variance of the clock's time, where the curves lose years.
        sooner = parameters._replace(maturities=base.maturities - _spent(base, move))
        own = replace(base, parameters=parameters, inherited_capacity=base.traced_capacity)
        slices = replace(own, parameters=sooner).solution().slices
        own = replace(own, presolved=Solved(own.curves(), slices))
    leaves = own.parameters, own.presolved, base, move
    return _MovedModel.tree_unflatten((own.counts, own.carry, hold, smooth_only), leaves)


class MarketGreeks(NamedTuple):
    """Each is per unit: of spot, of a year, of a continuous rate and of vol."""

    value: float
    delta: float
    gamma: float
    theta: float
    rho: float
    vega: float
    hold: Hold


def _slope(function: Callable[[Move], Array], name: str, spot: Any = _NO_MOVE) -> Array:
    """Every part of the move has a tangent, so that one program serves all directions."""
    direction = Move(*np.equal(Move._fields, name).astype(float))
    slope: Array = jax.jvp(function, (Move(spot, *np.zeros(3)),), (direction,))[1]
    return slope


def market_greeks(surface: Surface, value: Value, hold: Hold = "strike") -> MarketGreeks:
    """The sensitivities of `value(surface)` to the spot, time, rates and the level of vol.

    Args:
        surface: The market today.
        value: A function from a `Surface` to one number.
        hold: What stays fixed in delta, gamma, theta and rho: each date's implied vols by
            `"strike"`, which gives Black's Greeks; those by forward `"moneyness"`; or the
            model's `"local_variance"` by strike. Vega adds to every implied vol.
    """
    model = concrete_model(surface, "market_greeks")
    worth, delta, gamma, theta, rho, vega = greeks_of(
        model, partial(scalar_of, value), hold
    ).tolist()
    return MarketGreeks(worth, delta, gamma, theta, rho, vega, hold)


def greeks_of(model: Model, values: Callable[[Model], Array], hold: Hold) -> Floats:
    """The numbers of `MarketGreeks` down the first axis, for any array of values."""
    if hold not in get_args(Hold):
        raise InputError(f"hold is {hold!r}: it must be 'strike', 'moneyness' or 'local_variance'")

    def holding(held: Hold, smooth_only: bool = False) -> Callable[[Move], Array]:
        return lambda move: values(_moved(model, move, held, smooth_only))

    worth, spot = np.asarray(values(model)), float(model.spot)
    require_worth(worth.sum())
    start = np.float64(_OFF_THE_KNOT if hold == "local_variance" else 0.0)
    try:
        smooth = partial(_slope, holding(hold, smooth_only=True), "spot")
        delta, gamma = map(np.asarray, jax.jvp(smooth, (start,), (np.float64(1),)))
    except RoughInSpotError as rough:
        (bump,), moved = rough.args, holding(hold)
        if bump is None:
            down, up = (np.asarray(_slope(moved, "spot", start + n * _GAMMA_BUMP)) for n in (-1, 1))
            gamma = (up - down) / (2 * _GAMMA_BUMP)
        else:
            down, up, middle = (
                np.asarray(moved(Move(start + n * bump, *np.zeros(3)))) for n in (-1, 1, 0)
            )
            gamma = (down + up - 2 * middle) / bump**2
        delta = np.asarray(_slope(moved, "spot", start))
    others = (
        _slope(holding(hold), "time"),
        _slope(holding(hold), "rate"),
        _slope(holding("strike"), "vol"),
    )
    return require_finite(np.array([worth, delta / spot, gamma / spot**2, *others]))


def decay_of(model: Model, value: Value, greeks: MarketGreeks) -> float:
    """The gain from now to the next close of the model's clock, if the spot moves only by its
    dividends. Where the local variance is held, it is theta's share.
    """
    assert model.clock is not None
    years = model.clock.next_close
    if greeks.hold == "local_variance":
        return greeks.theta * years
    kept = np.prod(
        [1 - drop.cash - drop.proportional for drop in model.drops if drop.time <= years]
    )
    move = Move(*np.array([kept - 1, 0.0, 0.0, years]))
    return float(scalar_of(value, _moved(model, move, greeks.hold))) - greeks.value
