"""Derivatives of a finished fit, by the implicit function theorem.

Each maturity's unknowns solve some condition, given the vols and the maturity before. The
search is never differentiated: only those conditions are, at the roots that it found.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from elvg_jax.calibration._rounds import Terms
from elvg_jax.model._mesh import MeshRule, build_mesh
from elvg_jax.model._step import Layer, payoff_layer

# A series converges more slowly in its derivatives, so the cells are finer than the search's.
_STIFFNESS, _TILT, _DAMPING = 2.25, 0.3, 28.0
_COLUMNS_AT_ONCE = 64


def _divide(linear: Callable[[Array], Array], right: Array) -> Array:
    """Solve linear(x) = right. Higher derivatives reuse the one factorisation."""
    units = jnp.eye(right.shape[0])
    if len(units) <= _COLUMNS_AT_ONCE:
        columns = jax.vmap(linear)(units)
    else:
        columns = lax.map(linear, units, batch_size=_COLUMNS_AT_ONCE)
    factors = lu_factor(lax.stop_gradient(columns.T))
    solution: Array = lax.custom_linear_solve(
        linear,
        right,
        lambda _, right: lu_solve(factors, right),
        lambda _, right: lu_solve(factors, right, trans=1),
    )
    return solution


def known_root(condition: Callable[[Array], Array], root: Array) -> Array:
    """`root`, with the derivatives of every order that keep `condition` at zero."""
    # The rule of `custom_root` calls itself, so the root is not frozen in second derivatives.
    followed: Array = lax.custom_root(condition, lax.stop_gradient(root), lambda _, x: x, _divide)
    return followed


def follow_terms(
    terms: Terms,
    log_v: Array,
    settle: Callable[[Any, Array, Array, Layer], tuple[Layer, Array]],
    rows: Any,
    capacity: int,
) -> Array:
    """`log_v` again, now differentiable. It is NaN if the cells do not fit.

    `settle(row, edges, pieces, previous)` gives one maturity's prices and log v.
    """
    rule = MeshRule(_STIFFNESS, _TILT, _DAMPING + lax.stop_gradient(terms.extra_damping))
    segments = terms.segments_of(log_v)
    mesh = build_mesh(segments, terms.drift, terms.live, terms.last_strike, rule, capacity)

    def advance(previous: Layer, given: tuple[Array, Any, Array, Array]) -> tuple[Layer, Array]:
        live, row, pieces, unused = given
        settled: tuple[Layer, Array] = lax.cond(
            live, lambda: settle(row, mesh.edges, pieces, previous), lambda: (previous, unused)
        )
        return settled

    given = terms.live, rows, mesh.pieces, log_v
    _, followed = lax.scan(advance, payoff_layer(mesh.edges), given)
    return followed * jnp.where(mesh.fits, 1.0, jnp.nan)
