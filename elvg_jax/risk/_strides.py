"""How far a path moves in one step, by where it starts.

Dupire's vol can have narrow peaks, as where the quotes leave almost no density. A diffusion
crosses them at once, but an Euler step that starts on one would be thrown far away. So a step
from y is a Z + c (Z² - 1), with Z standard normal, and as long as the diffusion takes the step's
time to cover:

    E q(y + step) - q(y) = Δt,    q'' = 2 / vol².

c follows the vol's slope across the step. Where the vol is smooth, this is Milstein's scheme.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax.model._root import increasing_root
from elvg_jax.runtime._programs import program

# Columns are even in u, at sinh(u) standard deviations of log strike.
_COUNT, _REACH = 192, 3.0
COLUMNS = np.sinh(np.linspace(-_REACH, _REACH, _COUNT))
_EDGES = np.append(COLUMNS[0], (COLUMNS[1:] + COLUMNS[:-1]) / 2)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_SKEW = _NODES**2 - 1
_MOST_LEAN = 0.3  # c / a


def _position(y: Array) -> Array:
    return jnp.clip((jnp.arcsinh(y) / _REACH + 1) * (_COUNT - 1) / 2, 0.0, _COUNT - 1.0)


def interpolated(row: Array, y: Array) -> Array:
    """a and c, [2, path]: linear between the columns, and level beyond them."""
    position = _position(y)
    column = jnp.minimum(position.astype(int), _COUNT - 2)
    share = (position - column)[None]
    return (1 - share) * row[:, column] + share * row[:, column + 1]


def _row_of_strides(euler: Array) -> Array:
    """q is in units of Δt, and quadratic around each column."""
    bend, widths = 2 / euler**2, np.diff(_EDGES)
    slope = jnp.append(0.0, jnp.cumsum(bend[:-1] * widths))
    level = jnp.append(0.0, jnp.cumsum((slope[1:] + slope[:-1]) / 2 * widths))
    pieces = jnp.stack([_EDGES, level, slope, bend], axis=1)

    def q(y: Array) -> tuple[Array, Array]:
        column = jnp.round(_position(lax.stop_gradient(y))).astype(int)
        edge, level, slope, bend = jnp.moveaxis(pieces[column], -1, 0)
        return level + (y - edge) * (slope + bend * (y - edge) / 2), slope + bend * (y - edge)

    columns = jnp.asarray(COLUMNS)[None]
    start, _ = q(columns[0])
    # Not from a peak of the vol, which is far from the answer.
    guess = lax.stop_gradient(jnp.minimum(euler, jnp.median(euler)))

    def log_time(moves: Array) -> tuple[Array, Array]:
        """With its derivative in the logarithm of the moves' size."""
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
def strides_of(euler: Array) -> Array:
    """From vol √Δt, [step, column], to a and c, [step, 2, column], in the columns' units."""
    strides: Array = lax.map(_row_of_strides, euler)
    return strides
