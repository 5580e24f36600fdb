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
from jax.scipy.special import erf

from elvg_jax._arrays import AnyArray, Floats, array_module, is_traced
from elvg_jax.model.surface._curves import Dividends
from elvg_jax.model.surface._model import Model
from elvg_jax.runtime._log import softplus
from elvg_jax.runtime._programs import program
from elvg_jax.runtime._workers import on_all_cores
from elvg_jax.special import _black as black

_STEPS, _COARSER = 512, 4
_SMOOTH_STEPS, _STAGES = 192, 4  # each stage, going back in time, has steps a quarter as long
_CORNER = 0.7  # nodes, over which a corner is rounded
# φ(u) = (1 - tilt w) exp(-w) with w = u / width + shift. The last two cancel the lattice's two
# leading errors at the boundary, as measured against QuantLib's QdFpAmericanEngine.
_WIDTH, _TILT, _SHIFT = 5.0, 0.5, 0.32
_REACH = 4.5  # standard deviations either side
_MOST_LEAN = 8.0  # likewise, of the lattice towards the strike
_BATCH, _CHUNK = 16, 64


class Vanillas(NamedTuple):
    """One entry an option."""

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
    """At a share `time` of the option's life the underlying is F (level X + escrow), E X = 1."""

    values: Array  # [2, node]: American and European
    time: Array
    level: Array
    escrow: Array
    pending: Array  # the count of ex-dates that are yet to be crossed


def _kinked_maximum(held: Array, exercised: Array) -> Array:
    """With what a sum over the nodes would miss of the corner between two of them."""
    gain = exercised - held
    rise = jnp.pad(jnp.abs(gain[2:] - gain[:-2]) / 2, 1)
    near = jnp.abs(gain) < rise
    offset = jnp.abs(gain) / jnp.where(near, rise, 1.0)
    missed = rise * (offset**2 - offset + 1 / 6) * (1 - offset) / 2
    return jnp.maximum(held, exercised) + jnp.where(near, missed, 0.0)


def _rounded_maximum(held: Array, exercised: Array, weights: Array) -> Array:
    """Smoothed over about a node, by a kernel with no variance. Both are times the `weights`."""
    gain = (exercised - held) / weights
    width = _CORNER * jnp.pad(jnp.hypot(gain[2:] - gain[:-2], 1e-12) / 2, 1, "edge")
    z = gain / width
    rounded = z * (1 + erf(z / math.sqrt(2))) / 2 + jnp.exp(black.log_normal_density(z)) / 2
    return held + weights * width * rounded


def _earned(excess: Array, gain: Array, blur: Array) -> Array:
    """gain φ(excess / gain) where the gain is positive, with that corner rounded over `blur`."""
    gain = blur * softplus(gain / blur)
    pays = (gain > 1e-6 * blur) & (excess < 30 * _WIDTH * gain)
    w = jnp.maximum(excess / (_WIDTH * jnp.where(pays, gain, 1.0)) + _SHIFT, -1.0)
    return jnp.where(pays, gain * (1 - _TILT * w) * jnp.exp(-w), 0.0)


def _halved(values: Array) -> Array:
    """The middle half of the nodes, an even number each side, with quintics' values between."""
    quarter = values.shape[1] // 4
    near = [values[:, quarter + shift : 3 * quarter + 1 + shift] for shift in range(-2, 4)]
    between = (150 * (near[2] + near[3]) - 25 * (near[1] + near[4]) + 3 * (near[0] + near[5])) / 256
    return jnp.stack([near[2], between], axis=2).reshape(2, -1)[:, :-1]


def _premium(
    option: Vanillas, dividends: Dividends, carry: Array, vol: Array, steps: int, smooth: bool
) -> Array:
    """Of one option. The nodes y are of a Brownian motion on [0, 1], less `lean` times the time."""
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
        """What exercise gives, as factors on the nodes' values of a share and of cash."""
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
            """Of exercising a step earlier, under the lattice's own means, and a blur for it."""
            growths = ((jnp.cosh(rate * spacing) + 2) / 3 for rate in (total_vol - lean, lean))
            both = holdings(earlier(state, state.time - step)), holdings(state)
            shares, cash = (a - b * g for a, b, g in zip(*both, growths, strict=True))
            blur = jnp.hypot(_CORNER / 2 * total_vol * spacing * shares, 1e-14) * of_shares
            return exercised(shares, cash), blur

        def across_ex_date(state: _State) -> _State:
            due, last = is_due(state), state.pending - 1
            kept = jnp.where(due, 1 - dividends.proportional[last], 1.0)
            escrow = state.escrow + jnp.where(due, dividends.cash[last] / option.forward, 0.0)
            state = _State(
                state.values, state.time, state.level / kept, escrow / kept, state.pending - due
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
    """All that early exercise could gain. Where that is nothing, so is the lattice's error."""
    spot, strike, maturity, _, discount, call = options
    sign, kept = jnp.where(call, 1.0, -1.0), discount * jnp.exp(carry * maturity)
    steady = jnp.maximum(sign * spot * (1 - kept), 0) + jnp.maximum(
        sign * strike * (discount - 1), 0
    )
    is_paid = (dividends.time[None] <= maturity[:, None]).any(axis=1)
    return jnp.where(call & is_paid, jnp.inf, steady)


@program("large")
def _prices(options: Vanillas, dividends: Dividends, vols: AnyArray, *, smooth: bool) -> Array:
    def premium(given: tuple[Vanillas, Array, Array]) -> Array:
        on_lattice = partial(_premium, given[0], dividends, *given[1:], smooth=smooth)
        if smooth:
            return on_lattice(_SMOOTH_STEPS)
        fine, coarse = on_lattice(_STEPS), on_lattice(_STEPS // _COARSER)
        return fine + (fine - coarse) / (_COARSER - 1)

    spot, strike, maturity, forward, discount, call = options
    carry = dividends.carry(spot, forward, maturity)
    rows = np.minimum(np.arange(len(vols) + -len(vols) % _BATCH), len(vols) - 1).reshape(-1, _BATCH)
    batches = jax.tree.map(lambda field: field[rows], (options, carry, vols))
    premia = lax.map(jax.checkpoint(jax.vmap(premium, axis_name="option")), batches).ravel()
    premia, most = premia[: len(vols)], _most_premium(options, dividends, carry)
    # At a rate of zero the bound has a corner, which must not reach the derivatives.
    premia = jnp.where(most > 1e-12 * strike, jnp.clip(premia, 0.0, most), 0.0)
    european = discount * black.price(forward, strike, vols * jnp.sqrt(maturity), call)
    return jnp.maximum(european + premia, options.exercise_value)


@jax.custom_jvp
def _differentiable_prices(options: Vanillas, dividends: Dividends, vols: AnyArray) -> Array:
    return _prices(options, dividends, vols, smooth=False)


@_differentiable_prices.defjvp
def _smooth_tangents(given: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    _, tangent = jax.jvp(partial(_prices, smooth=True), given, tangents)
    return _differentiable_prices(*given), tangent


def american_prices(options: Vanillas, dividends: Dividends, vols: AnyArray) -> AnyArray:
    """For flat arrays of positive strikes and maturities. `vols` are the European ones."""
    if is_traced(options, dividends, vols):
        return _differentiable_prices(options, dividends, vols)
    count, dividends = len(vols), Dividends(*map(np.asarray, dividends))
    paid = dividends.time <= np.max(options.maturity, initial=0.0)
    dividends = Dividends(*(field[paid] for field in dividends)).padded()
    fields = [np.asarray(field) for field in (*options, vols)]
    prices: Floats = np.empty(count)

    def fill(first: int) -> None:
        rows = np.minimum(np.arange(first, first + _CHUNK), count - 1)
        *own, own_vols = (field[rows] for field in fields)
        prices[rows] = _prices(Vanillas(*own), dividends, own_vols, smooth=False)

    on_all_cores(fill, range(0, count, _CHUNK))
    return prices


def american_price(model: Model, strike: AnyArray, maturity: AnyArray, call: AnyArray) -> AnyArray:
    """At the surface's own implied vols. The arguments broadcast."""
    curves = model.forward(maturity), model.discount(maturity)
    vol = model.query("implied_vol", strike, maturity)
    underlying = curves[0] if model.contracts else model.spot
    fields = underlying, strike, maturity - model.today, *curves, call, vol
    module = array_module(fields)
    *arrays, vols = module.broadcast_arrays(*fields)
    options = Vanillas(*(array.ravel() for array in arrays))
    expired = options.maturity == 0
    options = options._replace(maturity=options.maturity + expired)
    prices = american_prices(options, model.dividends(), vols.ravel())
    prices = module.where(expired, module.maximum(options.exercise_value, 0.0), prices)
    return prices.reshape(vols.shape)
