"""American prices at a constant vol, rate and carry, with escrowed dividends.

The underlying less the value of its dividends up to expiry is lognormal, so the European price is
Black's. A trinomial lattice gives the American price less the European one: most of its error
cancels in that premium, and extrapolation from a coarser lattice takes most of the rest.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray, Floats, is_traced
from elvg_jax.model._dividends import Dividends
from elvg_jax.runtime._programs import program
from elvg_jax.runtime._workers import on_all_cores
from elvg_jax.special import _black as black

_STEPS, _COARSER = 512, 4
_REACH = 4.5  # standard deviations either side
_MOST_LEAN = 8.0  # likewise, of the lattice towards the strike
_BATCH, _CHUNK = 16, 64


class Options(NamedTuple):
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


def _premium(option: Options, dividends: Dividends, carry: Array, vol: Array, steps: int) -> Array:
    """Of one option. The nodes y are of a Brownian motion on [0, 1], less `lean` times the time."""
    spacing = math.sqrt(3 / steps)  # which matches the fourth moment too
    y = spacing * np.arange(-math.ceil(_REACH / spacing), math.ceil(_REACH / spacing) + 1)
    life, k, sign = option.maturity, option.strike / option.forward, 2.0 * option.call - 1
    total_vol = vol * jnp.sqrt(life)
    # Leaning towards the paths that pay, now or at expiry, keeps accuracy far out of the money.
    distance = sign * jnp.minimum(sign * jnp.log(k), sign * jnp.log(option.strike / option.spot))
    z = jnp.clip(distance / total_vol + total_vol / 2, -_MOST_LEAN, _MOST_LEAN)
    lean = lax.stop_gradient(jnp.where(option.call, jnp.maximum(z, total_vol), jnp.minimum(z, 0.0)))
    of_cash, of_shares = jnp.exp(-lean * y), jnp.exp((total_vol - lean) * y)
    ex_times = jnp.append(0.0, dividends.time / life)

    def exercised(state: _State) -> Array:
        weight = sign * jnp.exp((lean**2 / 2 - jnp.log(option.discount)) * (1 - state.time))
        shares = state.level * jnp.exp(total_vol * (lean - total_vol / 2) * state.time)
        return weight * shares * of_shares + weight * (state.escrow - k) * of_cash

    def is_due(state: _State) -> Array:
        return (state.pending > 0) & (ex_times[state.pending] >= state.time)

    def across_ex_date(state: _State) -> _State:
        due, last = is_due(state), state.pending - 1
        kept = jnp.where(due, 1 - dividends.proportional[last], 1.0)
        escrow = state.escrow + jnp.where(due, dividends.cash[last] / option.forward, 0.0)
        state = _State(
            state.values, state.time, state.level / kept, escrow / kept, state.pending - due
        )
        american, european = state.values
        american = jnp.where(due, _kinked_maximum(american, exercised(state)), american)
        return state._replace(values=jnp.stack([american, european]))

    def step_back(state: _State, _: None) -> tuple[_State, None]:
        time = jnp.maximum(state.time - 1 / steps, ex_times[state.pending])
        span, padded = state.time - time, jnp.pad(state.values, [(0, 0), (1, 1)])
        bend = padded[:, 2:] + padded[:, :-2] - 2 * state.values
        decay = jnp.exp(-carry * life * span)
        state = _State(state.values, time, state.level * decay, state.escrow * decay, state.pending)
        floor = jnp.where(np.array([[True], [False]]), exercised(state)[None], -jnp.inf)
        state = state._replace(
            values=jnp.maximum(state.values + span / (2 * spacing**2) * bend, floor)
        )
        if len(dividends.time):
            any_due = lax.psum(is_due(state).astype(int), "option") > 0
            state = lax.cond(any_due, across_ex_date, lambda same: same, state)
        return state, None

    one = jnp.ones(())
    state = _State(jnp.zeros((2, len(y))), one, one, 0 * one, jnp.sum(dividends.time <= life))
    payoff = _kinked_maximum(jnp.zeros(len(y)), exercised(state))
    state = state._replace(values=jnp.stack([payoff, payoff]))
    # Each ex-date cuts one step short. The steps that are left over have no length.
    state, _ = lax.scan(step_back, state, length=steps + len(dividends.time))
    american, european = state.values[:, len(y) // 2]
    return (american - european) * jnp.exp(-(lean**2) / 2) * option.forward * option.discount


def _most_premium(options: Options, dividends: Dividends, carry: Array) -> Array:
    """All that early exercise could gain. Where that is nothing, so is the lattice's error."""
    spot, strike, maturity, _, discount, call = options
    sign, kept = jnp.where(call, 1.0, -1.0), discount * jnp.exp(carry * maturity)
    steady = jnp.maximum(sign * spot * (1 - kept), 0) + jnp.maximum(
        sign * strike * (discount - 1), 0
    )
    is_paid = (dividends.time[None] <= maturity[:, None]).any(axis=1)
    return jnp.where(call & is_paid, jnp.inf, steady)


@program("large")
def _prices(options: Options, dividends: Dividends, vols: AnyArray) -> Array:
    def premium(given: tuple[Options, Array, Array]) -> Array:
        option, carry, vol = given
        fine, coarse = (
            _premium(option, dividends, carry, vol, n) for n in (_STEPS, _STEPS // _COARSER)
        )
        return fine + (fine - coarse) / (_COARSER - 1)

    spot, strike, maturity, forward, discount, call = options
    carry = dividends.carry(spot, forward, maturity)
    rows = np.minimum(np.arange(len(vols) + -len(vols) % _BATCH), len(vols) - 1).reshape(-1, _BATCH)
    batches = jax.tree.map(lambda field: field[rows], (options, carry, vols))
    premia = lax.map(jax.checkpoint(jax.vmap(premium, axis_name="option")), batches).ravel()
    premia = jnp.clip(premia[: len(vols)], 0.0, _most_premium(options, dividends, carry))
    european = discount * black.price(forward, strike, vols * jnp.sqrt(maturity), call)
    return jnp.maximum(european + premia, options.exercise_value)


def american_prices(options: Options, dividends: Dividends, vols: AnyArray) -> AnyArray:
    """For flat arrays of positive strikes and maturities. `vols` are the European ones."""
    if is_traced(options, dividends, vols):
        return _prices(options, dividends, vols)
    count, dividends = len(vols), Dividends(*map(np.asarray, dividends))
    paid = dividends.time <= np.max(options.maturity, initial=0.0)
    dividends = Dividends(*(field[paid] for field in dividends)).padded()
    fields = [np.asarray(field) for field in (*options, vols)]
    prices: Floats = np.empty(count)

    def fill(first: int) -> None:
        rows = np.minimum(np.arange(first, first + _CHUNK), count - 1)
        *own, own_vols = (field[rows] for field in fields)
        prices[rows] = _prices(Options(*own), dividends, own_vols)

    on_all_cores(fill, range(0, count, _CHUNK))
    return prices
