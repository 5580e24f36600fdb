"""Kummer's M for arguments of any sign, where no one method is stable everywhere.

Kummer's transformation makes z positive. M then comes by three routes:

1. its series, which cancels where M oscillates;
2. the series at (a + n, b + n), with a + n near zero, and the recurrence down from there, which
   suits polynomials;
3. the same from a b as large as z, followed by the recurrence in b alone.

Each route runs again with noise a little above rounding in every step. The spread of these
replicas measures its error, in the value and in each derivative, and the best route is chosen.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax.special._m_series import MAX_STEPS, UNIT, Kummer, rescaling, sum_series
from elvg_jax.special._sums import Scaled

_NOISE = 2.0**-46
# The first replica has no noise. The others' phases turn at unrelated rates.
_PHASE_RATES = np.array([0.0, 2**0.5, 3**0.5, 5**0.5])[:, None] * 1e3
# The noise is about 64 roundings, so this allows an error of about 3e-11.
_MAX_SPREAD, _MAX_DERIVATIVE_SPREAD = 4e-9, 1e-7


def _noise(step: Array) -> Array:
    return 1 + _NOISE * jnp.sin(_PHASE_RATES * (step + 0.3) ** 2)


class _Neighbours(NamedTuple):
    """M(a, b) and M(a + 1, b + 1), [replica, point], with `steps` still to go."""

    steps: Array
    value: Array
    above: Array
    power: Array


def _descend(m: Kummer, diagonal: Array, sideways: Array) -> Scaled:
    """Start at (a + diagonal, b + diagonal + sideways), and come down to (a, b)."""
    start = m._replace(a=m.a + diagonal, b=m.b + (diagonal + sideways))
    next_up = start._replace(a=m.a + (diagonal + 1), b=m.b + (diagonal + sideways + 1))
    both = jax.tree.map(lambda *fields: jnp.concatenate(fields), start, next_up)
    # The two series must not share their noise, or it would cancel in the recurrence.
    later = jnp.repeat(jnp.array([0.0, 0.37]), m.a.shape[0])[None]
    mantissas, log_scales = sum_series(both, lambda step: _noise(step + later))[0]
    value, above = map(Scaled, jnp.split(mantissas, 2, 1), jnp.split(log_scales, 2, 1))
    log_scale = value.log_scale[:1]

    def step_down(pair: _Neighbours) -> _Neighbours:
        k, live = pair.steps - 1, (pair.steps > 0)[None]
        on_diagonal = k >= sideways
        a = m.a + jnp.where(on_diagonal, k - sideways + 1, 0.0) + m.a_low
        b, b_next = m.b + k, m.b + (k + 1)
        factor = jnp.where(on_diagonal, (b - m.z) / b, 1.0)[None]
        pushed = (m.z / b_next)[None] * pair.above * _noise(k[None] + 0.1)
        value = factor * pair.value * _noise(k[None] + 0.2) + (a / b)[None] * pushed
        above = jnp.where(on_diagonal[None], pair.value, pair.value + pushed)
        power = jnp.where(live[0], rescaling(jnp.abs(value[0]) + jnp.abs(above[0])), 0.0)
        return _Neighbours(
            k,
            jnp.where(live, value * (UNIT**-power)[None], pair.value),
            jnp.where(live, above * (UNIT**-power)[None], pair.above),
            pair.power + power,
        )

    pair = _Neighbours(
        diagonal + sideways, value.over(log_scale), above.over(log_scale), 0 * diagonal
    )
    pair = lax.while_loop(lambda pair: (pair.steps > 0).any(), step_down, pair)
    return Scaled(pair.value, log_scale + (pair.power * jnp.log(UNIT))[None])


def estimates(a: Array, b: Array, z: Array) -> Scaled:
    """Return M by every route, with axes [route, replica, point]."""
    flipped, difference = z < 0, b - a
    taken = lax.optimization_barrier(b - lax.optimization_barrier(difference))
    lost = lax.stop_gradient((b - lax.optimization_barrier(difference + taken)) + (taken - a))
    m = Kummer(
        jnp.where(flipped, difference, a),
        jnp.where(flipped, lost, 0.0),
        b,
        jnp.where(flipped, -z, z),
        flipped,
    )
    a, _, b, z, _ = lax.stop_gradient(m)
    diagonal = jnp.maximum(jnp.ceil(-a) - 1, 0.0)
    sideways = jnp.maximum(jnp.ceil(jnp.maximum(z, 1.0) - b - diagonal), 0.0)
    # For a large z the positive tail outweighs the head, so the series needs no help.
    helps = (jnp.minimum(a, b) < 0) & (z < 100 + 10 * (jnp.abs(a) + jnp.abs(b)))
    diagonal = jnp.where(diagonal <= MAX_STEPS, diagonal, 0.0)
    sideways = jnp.where(helps & (sideways <= MAX_STEPS), sideways, 0.0)

    none = jnp.zeros_like(diagonal)
    routes = _descend(
        jax.tree.map(partial(jnp.tile, reps=3), m),
        jnp.concatenate([none, diagonal, diagonal]),
        jnp.concatenate([none, none, sideways]),
    )
    return _with_exact_roots(m, Scaled(*(jnp.stack(jnp.split(field, 3, 1)) for field in routes)))


def _with_exact_roots(m: Kummer, routes: Scaled) -> Scaled:
    """Take the noise off the zeros that round arguments hit exactly, as in M(-1, b, b)."""
    fixed = lax.stop_gradient(routes.mantissa)
    is_round = (m.a == -1) | ((m.b * 256 % 1 == 0) & (m.z * 256 % 1 == 0))
    polynomial = (m.a % 1 == 0) & (m.a_low == 0) & (m.a < 0) & (m.a > -8)
    root = (is_round & polynomial)[None, None] & (fixed[:, :1] == 0)
    return routes._replace(mantissa=routes.mantissa - jnp.where(root, fixed, 0.0))


def _best(routes: Scaled, floor: Array, max_spread: float) -> Scaled:
    """Pick the route whose replicas agree best, relative to their size or to exp(`floor`)."""
    clean, log_scale = routes.mantissa[:, 0], routes.log_scale[:, 0]
    # This is a sum and not a maximum, since on large arrays XLA's maximum can lose a NaN.
    spread = jnp.abs(routes.mantissa - clean[:, None]).sum(1)
    doubt = spread / jnp.maximum(jnp.abs(clean), jnp.exp(floor[None] - log_scale))
    doubt = jnp.nan_to_num(jnp.where((clean == 0) & (spread == 0), max_spread, doubt), nan=jnp.inf)
    route = doubt.argmin(0)[None]
    mantissa, log_scale = (jnp.take_along_axis(field, route, 0)[0] for field in (clean, log_scale))
    return Scaled(jnp.where(doubt.min(0) <= max_spread, mantissa, jnp.nan), log_scale)


def settle(results: Any) -> Any:
    """Turn `estimates` and their derivatives into numbers, or NaN where no route is accurate."""
    leaves, structure = jax.tree.flatten(results, lambda node: isinstance(node, Scaled))
    log_scale = leaves[0].log_scale
    value = _best(leaves[0], jnp.full(log_scale.shape[-1], -jnp.inf), _MAX_SPREAD)
    floor = jnp.where(jnp.isnan(value.mantissa), -jnp.inf, value.log_size)
    derivatives = [
        _best(Scaled(leaf.mantissa, log_scale), floor, _MAX_DERIVATIVE_SPREAD)
        for leaf in leaves[1:]
    ]
    numbers = [best.over(jnp.zeros(())) for best in [value, *derivatives]]
    return jax.tree.unflatten(structure, numbers)
