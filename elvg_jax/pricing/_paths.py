"""Monte Carlo under Dupire's local vol.

Paths take steps in y = log(S / F) that keep the forward. Dupire's vol can have narrow peaks, as
where the quotes leave almost no density. A diffusion crosses them at once, but an Euler step that
starts on one would be thrown far away. So a step from y is a Z + c (Z² - 1), with Z standard
normal, and as long as the diffusion takes the step's time to cover:

    E q(y + step) - q(y) = Δt,    q'' = 2 / vol².

c follows the vol's slope across the step. Where the vol is smooth, this is Milstein's scheme. a and
c come from a table, with a row for the middle of each step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from elvg_jax._arrays import (
    AnyArray,
    Floats,
    Numbers,
    array_module,
    as_floats,
    checked_count,
    is_traced,
    require,
    require_positive,
)
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_PATH_ENTRIES, MAX_STEPS
from elvg_jax.model.surface._model import Model
from elvg_jax.model.surface._root import increasing_root
from elvg_jax.pricing._control_variates import sampling_error
from elvg_jax.pricing._jumps import has_jumps, unless_it_jumps
from elvg_jax.pricing._surface import Surface, model_of
from elvg_jax.pricing.exotics._indicator import counting_steps, without_jumps
from elvg_jax.runtime._blocks import bucket, padded_rows
from elvg_jax.runtime._programs import program

# Columns are even in u, at sinh(u) standard deviations of log strike.
_COUNT, _REACH = 192, 3.0
_COLUMNS = np.sinh(np.linspace(-_REACH, _REACH, _COUNT))
_EDGES = np.append(_COLUMNS[0], (_COLUMNS[1:] + _COLUMNS[:-1]) / 2)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_SKEW = _NODES**2 - 1
_MOST_LEAN = 0.3  # c / a

PATHS, _PATHS_AT_ONCE = 65_536, 4096
_MOST_SKEW = 0.1  # c, in log strike: from a quarter on, a step has no finite variance


def _position(y: Array) -> Array:
    return jnp.clip((jnp.arcsinh(y) / _REACH + 1) * (_COUNT - 1) / 2, 0.0, _COUNT - 1.0)


def _interpolated(row: Array, y: Array) -> Array:
    """Return a and c at y, [2, path]. They are linear between the columns, and flat beyond."""
    position = _position(y)
    column = jnp.minimum(position.astype(int), _COUNT - 2)
    share = (position - column)[None]
    return (1 - share) * row[:, column] + share * row[:, column + 1]


def _row_of_strides(euler: Array) -> Array:
    """Solve for one step's a and c at each column, from the Euler step vol √Δt.

    q is in units of Δt, and quadratic around each column.
    """
    bend, widths = 2 / euler**2, np.diff(_EDGES)
    slope = jnp.append(0.0, jnp.cumsum(bend[:-1] * widths))
    level = jnp.append(0.0, jnp.cumsum((slope[1:] + slope[:-1]) / 2 * widths))
    pieces = jnp.stack([_EDGES, level, slope, bend], axis=1)

    def q(y: Array) -> tuple[Array, Array]:
        column = jnp.round(_position(lax.stop_gradient(y))).astype(int)
        edge, level, slope, bend = jnp.moveaxis(pieces[column], -1, 0)
        return level + (y - edge) * (slope + bend * (y - edge) / 2), slope + bend * (y - edge)

    columns = jnp.asarray(_COLUMNS)[None]
    start, _ = q(columns[0])
    # The search must not start from a peak of the vol, which is far from the answer.
    guess = lax.stop_gradient(jnp.minimum(euler, jnp.median(euler)))

    def log_time(moves: Array) -> tuple[Array, Array]:
        """Return the log of the time that the moves take, and its slope in their log size."""
        ends, slopes = q(columns + moves)
        time = jnp.maximum(jnp.dot(_WEIGHTS, ends) - start, 1e-30)
        return jnp.log(time), jnp.dot(_WEIGHTS, slopes * moves) / time

    def normal_moves(log_ratio: Array) -> Array:
        return jnp.outer(_NODES, guess * jnp.exp(log_ratio))

    found = increasing_root(
        lambda ratio: log_time(normal_moves(ratio)), 40.0, jnp.ones(_COUNT, bool)
    )
    size, (_, slopes) = guess * jnp.exp(found), q(columns + normal_moves(found))
    lean = -jnp.dot(_WEIGHTS * _SKEW, slopes) / (4 * jnp.dot(_WEIGHTS * _NODES, slopes))
    lean = _MOST_LEAN * jnp.tanh(lean / _MOST_LEAN)
    # The lean changes the time a little, which one Newton step puts right.
    excess, rate = log_time(normal_moves(found) + jnp.outer(_SKEW, lean * size))
    size *= jnp.exp(-jnp.tanh(excess / rate))
    return jnp.stack([size, lean * size])


@program("large")
def _strides_of(euler: Array) -> Array:
    """Turn vol √Δt, [step, column], into a and c, [step, 2, column], in the columns' units."""
    strides: Array = lax.map(_row_of_strides, euler)
    return strides


class Estimate(NamedTuple):
    """A Monte Carlo estimate, as `monte_carlo` returns it.

    Attributes:
        value: The discounted mean of the payoff over the paths.
        standard_error: The standard error of `value`. It leaves out the bias of the time steps.
    """

    value: Array
    standard_error: Array


class _StepTable(NamedTuple):
    """What the paths need at each step, with a row for each step."""

    deviation: Array  # the table's unit of log strike
    offset: Array  # log of the forward over the table's centre
    strides: Array  # a and c, [step, 2, column]
    draw: Array  # which of the random numbers it takes


@program("large")
def _walk(steps: _StepTable, wanted: Array, key: Array, *, batches: int) -> Array:
    """Simulate the paths, and return log(S / F) after the `wanted` steps, [path, time]."""

    def advance(log_k: Array, given: tuple[_StepTable, Array]) -> tuple[Array, Array]:
        step, key = given
        a, c = _interpolated(step.strides, (log_k + step.offset) / step.deviation)
        z = jax.random.normal(key, log_k.shape)
        # The last two terms subtract the logarithm of the step's mean growth.
        log_k += a * z + c * z**2 - a**2 / (2 - 4 * c) + jnp.log1p(-2 * c) / 2
        return log_k, log_k

    # A reverse pass walks each batch again, so that memory does not grow with the steps.
    def batch(number: Array) -> Array:
        keys = jax.random.split(jax.random.fold_in(key, number), len(steps.offset))[steps.draw]
        return lax.scan(advance, jnp.zeros(_PATHS_AT_ONCE), (steps, keys))[1][wanted].T

    walked: Array = lax.map(jax.checkpoint(batch, prevent_cse=False), jnp.arange(batches))
    return walked.reshape(-1, len(wanted))


def _cut_at_maturities(model: Model, cuts: Floats) -> AnyArray:
    """Add the surface's maturities to the ends of the steps, since the vol jumps there."""
    xp, maturities = array_module(model.maturities), model.maturities
    inside = xp.where((maturities > model.start) & (maturities < cuts[-1]), maturities, cuts[-1])
    if is_traced(inside):
        return jnp.sort(jnp.append(cuts, lax.stop_gradient(inside)))
    return np.union1d(cuts, inside)


def _ends_and_middles(model: Model, times: Floats, steps: int) -> tuple[AnyArray, AnyArray]:
    """Return the ends and middles of steps that are even in √t on the clock, cut at the times."""
    shares, start = (np.arange(1, steps + 1) / steps) ** 2, model.start
    if model.clock is None:
        ends = _cut_at_maturities(
            model, np.union1d(start + (times[-1] - start) * shares[:-1], times)
        )
        return ends, (array_module(ends).append(start, ends[:-1]) + ends) / 2
    edges, rough = model.clock.rough_time(times[-1])
    spent = np.interp(start, edges, rough)
    even = np.interp(spent + (rough[-1] - spent) * shares[:-1], rough, edges)
    # Theta takes its variance from the time up to the next close.
    marks = np.append(model.clock.event_edges, model.clock.next_close)
    cuts = np.unique([*even, *times, *marks[(marks > start) & (marks < times[-1])]])
    xp = array_module(ends := _cut_at_maturities(model, cuts))
    on_clock = xp.append(spent, xp.interp(ends, edges, rough))
    return ends, xp.interp((on_clock[:-1] + on_clock[1:]) / 2, rough, edges)


def _aged(
    model: Model, ends: AnyArray, middles: AnyArray, first: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Return the steps' lengths on the clock and their middles, after today has moved for theta.

    All the steps up to the `first` observation or jump of the vol give up their share of that time.
    Taken from the very short first step alone, it would make theta mostly noise.
    """
    on_clock = jnp.append(model.time(np.float64(model.start)), model.time(ends))
    if not is_traced(model.today):
        return jnp.diff(on_clock), middles
    first = jnp.minimum(
        min(first, model.clock.next_close) if model.clock else first, model.maturities[0]
    )
    left = lax.stop_gradient(jnp.maximum(1 - on_clock / model.time(first), 0.0))
    lengths = jnp.diff(on_clock + model.time_spent * left)
    return lengths, middles if model.clock else middles + model.today * (left[:-1] + left[1:]) / 2


def _steps(surface: Surface, ends: AnyArray, middles: AnyArray, first: float) -> _StepTable:
    model = model_of(surface)
    # The columns' strikes have no derivative. Rounding the unit keeps them still under a bump too.
    still = jax.tree.map(lax.stop_gradient, surface) if is_traced(surface) else surface
    centres = lax.stop_gradient(surface.forward(middles))
    deviation = still.implied_vol(centres, middles) * jnp.sqrt(middles - model.start)
    deviation = 2 ** (jnp.round(4 * jnp.log2(lax.stop_gradient(deviation))) / 4)
    strikes = centres[:, None] * jnp.exp(deviation[:, None] * _COLUMNS[None])
    lengths, aged = _aged(model, ends, middles, first)
    vols = model.dupire_vol_in_time(strikes, aged[:, None])
    if model.unmoved is not model:
        # Gamma's bump of the spot can put arbitrage into a thin wing of the vols that are held.
        # Such a point has no local vol of its own, and keeps the one from before the bump.
        before = model.unmoved.dupire_vol_in_time(lax.stop_gradient(strikes), middles[:, None])
        vols = jnp.where(jnp.isnan(vols), before, vols)
    idle, unit = lengths[:, None] <= 0, deviation[:, None]
    euler = vols * jnp.sqrt(jnp.where(idle, 1.0, lengths[:, None]))
    a, c = jnp.where(idle[None], 0.0, jnp.swapaxes(_strides_of(euler / unit), 0, 1) * unit[None])
    strides = jnp.stack([a, _MOST_SKEW * jnp.tanh(c / _MOST_SKEW)], axis=1)
    # Traced maturities may cut out steps of no length, which must not shift the random numbers.
    draw = jnp.cumsum(jnp.diff(jnp.append(model.start, ends)) > 0) - 1
    return _StepTable(deviation, jnp.log(surface.forward(aged) / centres), strides, draw)


def _checked_times(times: Numbers) -> Floats:
    if is_traced(times):
        raise InputError("times set the steps, so they cannot be traced: pass NumPy numbers")
    array = np.atleast_1d(as_floats("times", times))
    if array.ndim != 1 or not 0 < array.size <= MAX_STEPS:
        raise InputError(f"times has shape {array.shape}: it must list 1 to {MAX_STEPS} times")
    require_positive("times", array)
    require("times", array, np.diff(array, prepend=0) > 0, "it must exceed the one before")
    return array


def _require_key(key: object) -> None:
    try:
        single = jax.eval_shape(jax.random.key_data, key).ndim == 1
    except (TypeError, ValueError):
        single = False
    if not single:
        raise InputError("key must be one JAX random key, such as jax.random.key(0)")


def paths_of(
    model: Model, times: Floats, key: Array, paths: int, steps: int, is_padded: bool = False
) -> Array:
    """Run `simulate` on checked arguments. A time that has passed has the surface's spot.

    With `is_padded` the steps have one of a few counts, so that a book compiles few programs.
    """
    spots = jnp.where(times == 0, model.unmoved.spot, model.spot)[None]
    if not (is_later := times > model.start).any():
        return spots
    later = np.where(is_later, times, times[is_later][0])
    ends, middles = _ends_and_middles(model, np.unique(later), steps)
    wanted = array_module(ends).searchsorted(ends, later)
    if is_padded:
        ends, middles = (padded_rows(years, bucket(len(ends), 48)) for years in (ends, middles))
    table = _steps(Surface(model), ends, middles, later[0])
    log_k = _walk(table, wanted, key, batches=-(-paths // _PATHS_AT_ONCE))[:paths]
    walked = jnp.asarray(model.forward(later))[None] * jnp.exp(log_k)
    return walked if is_later.all() else jnp.where(is_later[None], walked, spots)


def simulate(
    surface: Surface, times: Numbers, key: Array, *, paths: int = PATHS, steps: int = 200
) -> Array:
    """Simulate independent paths of the underlying under Dupire's local vol.

    Args:
        surface: The surface whose `dupire_vol` is used. JAX can differentiate the paths in it.
        times: The times at which the paths are observed, increasing and in years. They cannot be
            traced.
        key: A JAX random key. The same key gives the same paths.
        paths: The number of paths.
        steps: The number of time steps up to the last time. The observation times and the surface's
            maturities cut them further.

    Returns:
        The underlying's prices, in an array of shape [path, time].
    """
    model = model_of(surface)
    times = _checked_times(times)
    _require_key(key)
    paths = checked_count("paths", paths, 2, MAX_PATH_ENTRIES // len(times))
    spots = paths_of(model, times, key, paths, checked_count("steps", steps, 1, MAX_STEPS))
    return jnp.broadcast_to(spots, (paths, len(times)))


def monte_carlo(
    surface: Surface,
    payoff: Callable[[Array], ArrayLike],
    times: Numbers,
    key: Array,
    *,
    paths: int = PATHS,
    steps: int = 200,
) -> Estimate:
    """Value a payoff by Monte Carlo under Dupire's local vol.

    Derivatives follow each path, so a trigger in the payoff must be written with `indicator`. If
    the payoff has any other jump, a derivative raises `InputError`, or is NaN under `jit` and
    `vmap`.

    Args:
        surface: The surface whose `dupire_vol` is used. JAX can differentiate the value in it.
        payoff: A JAX function from the prices of `simulate`, [path, time], to the amount that each
            path pays at the last time. Further axes may hold several amounts for each path.
        times: The times at which the paths are observed, increasing and in years. They cannot be
            traced.
        key: A JAX random key. The same key gives the same paths.
        paths: The number of paths.
        steps: The number of time steps up to the last time. More steps reduce the bias.

    Returns:
        The `value` today and its `standard_error`.
    """
    if not callable(payoff):
        raise InputError("payoff must be a function from the paths, [path, time], to amounts")
    spots = simulate(surface, times, key, paths=paths, steps=steps)
    with counting_steps(payoff, spots):
        amounts = jnp.asarray(payoff(spots), float)
    if amounts.shape[:1] != (paths,):
        raise InputError(f"payoff gave shape {amounts.shape}: its first axis must be the paths")
    model, times = model_of(surface), _checked_times(times)
    discount = surface.discount(times[-1])
    spread = lax.stop_gradient(amounts).std(axis=0, ddof=1)
    mean = amounts.mean(axis=0)
    if is_traced(spots, mean):
        # A payoff that is flat between its jumps would have no derivative to refuse.
        with without_jumps():
            jumps = has_jumps(payoff, spots)
        mean = unless_it_jumps(mean + 0 * spots.mean(), jumps)
    if model.unmoved is not model:
        error = sampling_error(model, times, spots, amounts)
        mean -= error - lax.stop_gradient(error)
    return Estimate(discount * mean, discount * spread / np.sqrt(paths))
