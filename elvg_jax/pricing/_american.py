"""American prices at a constant vol, rate and carry, with escrowed dividends.

The underlying less the value of its dividends up to expiry is lognormal, so the European price is
Black's. A trinomial lattice gives the American price less the European one: most of its error
cancels in that premium, and extrapolation from a coarser lattice takes most of the rest.

Taking the larger of holding and exercising at each node puts corners in the price, and its second
derivatives then miss the boundary. So derivatives come from a smooth lattice, which is slower.
Each of its steps adds the gain that exercise would bring in it, where the value is near exercise's:

    V <- E V + gain φ((E V + gain - exercise value) / gain),

with a φ that falls from 1 to 0 over a few nodes. Towards today it halves its spacing a few times,
to resolve a boundary close to the spot.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import erf

from elvg_jax._arrays import AnyArray, array_module, is_traced
from elvg_jax.model.surface._curves import Dividends
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._gamma import with_gamma
from elvg_jax.runtime._blocks import padded_rows
from elvg_jax.runtime._gather import broadcast, broadcast_to, reshaped, taken
from elvg_jax.runtime._programs import on_host, program, scaled
from elvg_jax.special import _black as black
from elvg_jax.special._log import softplus

_STEPS, _COARSER = 512, 4
_SMOOTH_STEPS, _STAGES = 192, 4  # each stage, going back in time, has steps a quarter as long
_CORNER = 0.7  # nodes, over which a corner is rounded
# φ(u) = (1 - tilt w) exp(-w) with w = u / width + shift. The last two cancel the lattice's two
# leading errors at the boundary, as measured against QuantLib's QdFpAmericanEngine.
_WIDTH, _TILT, _SHIFT = 5.0, 0.5, 0.32
_REACH = 4.5  # standard deviations either side
_MOST_LEAN = 8.0  # standard deviations by which the lattice may lean towards the strike
_UNREACHED = 5.5  # standard deviations, past which exercise adds under 1e-7 of the dividends
_BATCH = 16  # options that are stepped together


class Vanillas(NamedTuple):
    """A set of calls and puts. Each field has one entry for each option."""

    spot: AnyArray
    strike: AnyArray
    maturity: AnyArray
    forward: AnyArray
    discount: AnyArray
    call: AnyArray

    @property
    def exercise_value(self) -> AnyArray:
        return (2 * self.call - 1) * (self.spot - self.strike)


class _State(NamedTuple):
    """The lattice at one step.

    At a share `time` of the option's life the underlying is F (level X + escrow), with E X = 1.
    """

    values: Array  # [2, node]: American and European
    time: Array
    level: Array
    escrow: Array
    pending: Array  # the count of ex-dates that are yet to be crossed


def _kinked_maximum(held: Array, exercised: Array) -> Array:
    """Return the maximum, plus what a sum over the nodes misses of a corner between two."""
    gain = exercised - held
    rise = jnp.pad(jnp.abs(gain[2:] - gain[:-2]) / 2, 1)
    near = jnp.abs(gain) < rise
    offset = jnp.abs(gain) / jnp.where(near, rise, 1.0)
    missed = rise * (offset**2 - offset + 1 / 6) * (1 - offset) / 2
    return jnp.maximum(held, exercised) + jnp.where(near, missed, 0.0)


def _rounded_maximum(held: Array, exercised: Array, weights: Array) -> Array:
    """Return the maximum, smoothed over about a node by a kernel with no variance.

    Both arguments come multiplied by `weights`.
    """
    gain = (exercised - held) / weights
    width = _CORNER * jnp.pad(jnp.hypot(gain[2:] - gain[:-2], 1e-12) / 2, 1, "edge")
    z = gain / width
    rounded = z * (1 + erf(z / math.sqrt(2))) / 2 + jnp.exp(black.log_normal_density(z)) / 2
    return held + weights * width * rounded


def _earned(excess: Array, gain: Array, blur: Array) -> Array:
    """Return gain φ(excess / gain) for a positive gain, with that corner rounded over `blur`."""
    gain = blur * softplus(gain / blur)
    pays = (gain > 1e-6 * blur) & (excess < 30 * _WIDTH * gain)
    w = jnp.maximum(excess / (_WIDTH * jnp.where(pays, gain, 1.0)) + _SHIFT, -1.0)
    return jnp.where(pays, gain * (1 - _TILT * w) * jnp.exp(-w), 0.0)


def _halved(values: Array) -> Array:
    """Halve the spacing: take the middle half of the nodes, and fill in between by quintics.

    There must be an even number of nodes on each side of the middle one.
    """
    quarter = values.shape[1] // 4
    near = [values[:, quarter + shift : 3 * quarter + 1 + shift] for shift in range(-2, 4)]
    between = (150 * (near[2] + near[3]) - 25 * (near[1] + near[4]) + 3 * (near[0] + near[5])) / 256
    return jnp.stack([near[2], between], axis=2).reshape(2, -1)[:, :-1]


def _premium(
    option: Vanillas, dividends: Dividends, carry: Array, vol: Array, steps: int, smooth: bool
) -> Array:
    """Return one option's early exercise premium.

    The nodes y are the values of a Brownian motion on [0, 1], less `lean` times the time.
    """
    lengths = 4.0 ** -np.arange(_STAGES if smooth else 1)
    lengths /= lengths.sum()
    spacings = np.sqrt(3 * lengths / steps)  # which match the fourth moment too
    side = 2 * math.ceil(_REACH / spacings[0] / 2)
    nodes = np.arange(-side, side + 1)
    life, k, sign = option.maturity, option.strike / option.forward, 2.0 * option.call - 1
    total_vol, interest = vol * jnp.sqrt(life), -jnp.log(option.discount)
    # Leaning towards the paths that pay, now or at expiry, keeps accuracy far out of the money.
    distance = sign * jnp.minimum(sign * jnp.log(k), sign * jnp.log(option.strike / option.spot))
    z = jnp.clip(distance / total_vol + total_vol / 2, -_MOST_LEAN, _MOST_LEAN)
    lean = lax.stop_gradient(jnp.where(option.call, jnp.maximum(z, total_vol), jnp.minimum(z, 0.0)))
    ex_times = jnp.append(0.0, dividends.time / life)

    def holdings(state: _State) -> tuple[Array, Array]:
        """Return what exercise gives, as factors on the nodes' values of a share and of cash."""
        weight = sign * jnp.exp((lean**2 / 2 + interest) * (1 - state.time))
        shares = state.level * jnp.exp(total_vol * (lean - total_vol / 2) * state.time)
        return weight * shares, weight * (state.escrow - k)

    def units(spacing: AnyArray) -> tuple[Array, Array]:
        return jnp.exp((total_vol - lean) * spacing * nodes), jnp.exp(-lean * spacing * nodes)

    def earlier(state: _State, time: Array) -> _State:
        decay = jnp.exp(-carry * life * (state.time - time))
        return state._replace(time=time, level=state.level * decay, escrow=state.escrow * decay)

    def is_due(state: _State) -> Array:
        return (state.pending > 0) & (ex_times[state.pending] >= state.time)

    def stage(state: _State, given: tuple[AnyArray, AnyArray]) -> tuple[_State, None]:
        spacing, end = given
        of_shares, of_cash = units(spacing)
        step = spacing**2 / 3

        def exercised(shares: Array, cash: Array) -> Array:
            return shares * of_shares + cash * of_cash

        def gain_before(state: _State) -> tuple[Array, Array]:
            """Return the gain from exercising a step earlier, and the width that blurs it.

            The gain is taken under the lattice's own means.
            """
            growths = ((jnp.cosh(rate * spacing) + 2) / 3 for rate in (total_vol - lean, lean))
            both = holdings(earlier(state, state.time - step)), holdings(state)
            shares, cash = (a - b * g for a, b, g in zip(*both, growths, strict=True))
            blur = jnp.hypot(_CORNER / 2 * total_vol * spacing * shares, 1e-14) * of_shares
            return exercised(shares, cash), blur

        def across_ex_date(state: _State) -> _State:
            due, last = is_due(state), state.pending - 1
            retained = jnp.where(due, 1 - dividends.proportional[last], 1.0)
            escrow = state.escrow + jnp.where(due, dividends.cash[last] / option.forward, 0.0)
            state = _State(
                state.values,
                state.time,
                state.level / retained,
                escrow / retained,
                state.pending - due,
            )
            american, european = state.values
            both = american, exercised(*holdings(state))
            best = _rounded_maximum(*both, of_cash) if smooth else _kinked_maximum(*both)
            american = jnp.where(due & option.call, best, american)
            return state._replace(values=jnp.stack([american, european]))

        def step_back(state: _State, _: None) -> tuple[_State, None]:
            time = jnp.maximum(state.time - step, end)
            time = jnp.where(is_due(state), state.time, jnp.maximum(time, ex_times[state.pending]))
            share, values = (state.time - time) / step, state.values
            bend = jnp.pad(values[:, 2:] + values[:, :-2] - 2 * values[:, 1:-1], [(0, 0), (1, 1)])
            held, later, state = values + share / 6 * bend, state, earlier(state, time)
            floor = exercised(*holdings(state))
            if smooth:
                gain, blur = gain_before(later)
                american = held[0] + share * _earned(held[0] + share * gain - floor, gain, blur)
                state = state._replace(values=jnp.stack([american, held[1]]))
            else:
                floors = jnp.where(np.array([[True], [False]]), floor[None], -jnp.inf)
                state = state._replace(values=jnp.maximum(held, floors))
            if len(dividends.time):
                any_due = lax.psum(is_due(state).astype(int), "option") > 0
                state = lax.cond(any_due, across_ex_date, lambda same: same, state)
            return state, None

        # Each ex-date cuts one step short. The steps that are left over have no length.
        state, _ = lax.scan(step_back, state, length=steps + len(dividends.time))
        return state._replace(values=_halved(state.values)), None

    one, (of_shares, of_cash) = jnp.ones(()), units(spacings[0])
    state = _State(jnp.zeros(()), one, one, 0 * one, jnp.sum(dividends.time <= life))
    shares, cash = holdings(state)
    if smooth:
        # Black's formula takes the first two steps, since φ would magnify a corner's wiggles.
        span = 2 * spacings[0] ** 2 / 3
        level = total_vol * (spacings[0] * nodes + (total_vol / 2 - lean) * span)
        terms = sign * shares * jnp.exp(level), -sign * cash, total_vol * math.sqrt(span)
        payoff = of_cash * jnp.exp(lean**2 * span / 2) * black.price(*terms, option.call)
        state = earlier(state, one - span)
    else:
        payoff = _kinked_maximum(jnp.zeros(()), shares * of_shares + cash * of_cash)
    ends = np.append(1 - lengths.cumsum()[:-1], 0.0)
    state, _ = lax.scan(stage, state._replace(values=jnp.stack([payoff, payoff])), (spacings, ends))
    american, european = state.values[:, side]
    return (american - european) * jnp.exp(-(lean**2) / 2) * option.forward * option.discount


def _most_premium(options: Vanillas, dividends: Dividends, carry: Array) -> Array:
    """Return an upper bound on the premium. Where it is zero, it removes the lattice's error."""
    spot, strike, maturity, _, discount, call = options
    sign, yield_discount = jnp.where(call, 1.0, -1.0), discount * jnp.exp(carry * maturity)
    steady = jnp.maximum(sign * spot * (1 - yield_discount), 0) + jnp.maximum(
        sign * strike * (discount - 1), 0
    )
    is_paid = (dividends.time[None] <= maturity[:, None]).any(axis=1)
    return jnp.where(call & is_paid, jnp.inf, steady)


def _is_out_of_reach(options: Vanillas, carry: Array, total_vol: Array) -> Array:
    """Return whether early exercise is too far away to matter, for a call with no dividends.

    Exercise gains only where the underlying is above K r / q.
    """
    interest = -jnp.log(options.discount)
    level = interest / (interest - carry * options.maturity)
    distance = jnp.log(level * options.strike / options.spot) - carry * options.maturity
    beyond_strike = jnp.maximum(jnp.log(options.strike / options.forward), 0.0)
    reach = beyond_strike + total_vol * (_UNREACHED + total_vol / 2)
    return options.call & (interest > 0) & (level > 1) & (distance > reach)


@program("large", by_row=True)
def _prices(options: Vanillas, dividends: Dividends, vols: AnyArray, *, smooth: bool) -> Array:
    """Return the American prices of one batch of options."""

    def premium(option: Vanillas, carry: Array, vol: Array) -> Array:
        on_lattice = partial(_premium, option, dividends, carry, vol, smooth=smooth)
        if smooth:
            return on_lattice(_SMOOTH_STEPS)
        fine, coarse = on_lattice(_STEPS), on_lattice(_STEPS // _COARSER)
        return fine + (fine - coarse) / (_COARSER - 1)

    spot, strike, maturity, forward, discount, call = options
    carry = dividends.carry(spot, forward, maturity)
    most = _most_premium(options, dividends, carry)
    # At a rate of zero the bound has a corner, which must not reach the derivatives.
    may_gain, total_vol = most > 1e-12 * strike, vols * jnp.sqrt(maturity)
    may_gain &= jnp.isinf(most) | ~_is_out_of_reach(options, carry, total_vol)
    premia = lax.cond(
        may_gain.any(),
        lambda: jax.vmap(premium, axis_name="option")(options, carry, vols),
        lambda: jnp.zeros_like(vols),
    )
    premia = jnp.where(may_gain, jnp.clip(premia, 0.0, most), 0.0)
    european = discount * black.price(forward, strike, total_vol, call)
    return jnp.maximum(european + premia, options.exercise_value)


@jax.custom_jvp
def _differentiable_prices(options: Vanillas, dividends: Dividends, vols: AnyArray) -> Array:
    return _prices(options, dividends, vols, smooth=False)


@partial(_differentiable_prices.defjvp, symbolic_zeros=True)
def _smooth_tangents(given: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    prices, smooth = _differentiable_prices(*given), partial(_prices, smooth=True)
    if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[:2])):
        # Each price has a vol of its own, so one forward pass spares quote Greeks a reverse one.
        vegas = jax.jvp(partial(smooth, *given[:2]), given[2:], (np.ones(given[2].shape),))[1]
        return prices, jax.jvp(lambda vols: scaled(vols, vegas, 1.0), given[2:], tangents[2:])[1]
    return prices, jax.jvp(smooth, given, jax.tree.map(_instantiated, tangents))[1]


def _instantiated(tangent: Any) -> AnyArray:
    return np.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


def american_prices(options: Vanillas, dividends: Dividends, vols: AnyArray) -> AnyArray:
    """Price American options from their European `vols`.

    The arrays are flat, and the strikes and maturities are positive.
    """
    if not (count := len(vols)):
        return np.zeros(0)
    if not is_traced(dividends, options.maturity):
        paid = np.asarray(dividends.time) <= np.max(options.maturity)
        dividends = Dividends(*(np.asarray(field)[paid] for field in dividends)).padded()
    # Calls are often never exercised, and a batch of such options needs no lattice.
    order = np.arange(count) if is_traced(options.call) else np.argsort(options.call, kind="stable")
    rows = padded_rows(order, count + -count % _BATCH).reshape(-1, _BATCH)
    each = Dividends(*(broadcast_to(field, (len(rows), len(field))) for field in dividends))
    batches = taken(options, rows), each, taken(vols, rows)
    price = _differentiable_prices if is_traced(batches) else partial(_prices, smooth=False)
    return taken(reshaped(price(*batches)), np.argsort(order))


@on_host(points=2)
def _years_left(maturity: AnyArray, today: AnyArray) -> AnyArray:
    """Return the years to expiry. An expired option gets a stand-in, whose price is not used."""
    return array_module(maturity, today).where(maturity <= today, 1.0, maturity - today)


@on_host(points=6)
def _unless_expired(price: AnyArray, maturity: AnyArray, today: AnyArray, *terms: Any) -> AnyArray:
    (underlying, strike, call), xp = terms, array_module(price, maturity, today, terms)
    gain = (2 * call - 1) * (underlying - strike)
    return xp.where(maturity <= today, xp.maximum(gain, 0.0), price)


def american_price(model: Model, strike: AnyArray, maturity: AnyArray, call: AnyArray) -> AnyArray:
    """Price American options at the surface's implied vols. The arguments broadcast."""
    return with_gamma(model, lambda moved: _on_surface(moved, strike, maturity, call))


def _on_surface(model: Model, strike: AnyArray, maturity: AnyArray, call: AnyArray) -> AnyArray:
    curves = model.forward(maturity), model.discount(maturity)
    vol = model.query("implied_vol", strike, maturity)
    underlying = curves[0] if model.contracts else model.spot
    fields = broadcast(underlying, strike, _years_left(maturity, model.today), *curves, call, vol)
    *terms, vols = map(reshaped, fields)
    prices = reshaped(american_prices(Vanillas(*terms), model.dividends(), vols), fields[0].shape)
    return _unless_expired(prices, maturity, model.today, underlying, strike, call)
