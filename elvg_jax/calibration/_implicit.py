"""Derivatives of a finished fit, by the implicit function theorem.

Each maturity's unknowns solve some condition, given the vols and the maturity before. The
search is never differentiated: only those conditions are, at the roots that it found.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from elvg_jax._arrays import AnyArray
from elvg_jax.calibration._rounds import Terms
from elvg_jax.model._mesh import MeshRule, build_mesh
from elvg_jax.model._step import Layer, payoff_layer

# A series converges more slowly in its derivatives, so the cells are finer than the search's.
_STIFFNESS, _TILT, _DAMPING = 2.25, 0.3, 28.0
_COLUMNS_AT_ONCE = 64


class Condition(NamedTuple):
    """Functions of a maturity's unknowns and of what is given."""

    # What must be zero, and the prices.
    residual: Callable[[Array, Any], tuple[Array, Layer]]
    # Of the residual in the unknowns, where there is a faster way than JAX's.
    jacobian: Callable[[Array, Any], Array] | None = None


def _matrix_of(linear: Callable[[Array], Array], size: int) -> Array:
    if size <= _COLUMNS_AT_ONCE:
        return jax.vmap(linear)(jnp.eye(size)).T
    return jnp.transpose(lax.map(linear, jnp.eye(size), batch_size=_COLUMNS_AT_ONCE))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def known_root(condition: Condition, root: Array, given: Any) -> tuple[Array, Layer]:
    """`root` and its prices, with the derivatives in `given` that keep `condition` met."""
    return root, condition.residual(root, given)[1]


@known_root.defjvp
def _known_root_jvp(condition: Condition, primals: Any, tangents: Any) -> Any:
    # The rule calls itself, so that the root is not frozen in second derivatives.
    (root, _), given, moved = known_root(condition, *primals), primals[1], tangents[1]
    (_, layer), linear = jax.linearize(condition.residual, root, given)

    def in_the_root(change: Array) -> Array:
        effect: Array = linear(change, jax.tree.map(_no_change, given))[0]
        return effect

    # Higher derivatives come from `in_the_root`, and reuse this one factorisation.
    if condition.jacobian:
        factors = lu_factor(condition.jacobian(*lax.stop_gradient((root, given))))
    else:
        factors = lu_factor(lax.stop_gradient(_matrix_of(in_the_root, len(root))))
    change = -lax.custom_linear_solve(
        in_the_root,
        linear(jnp.zeros_like(root), moved)[0],
        lambda _, right: lu_solve(factors, right),
        lambda _, right: lu_solve(factors, right, trans=1),
    )
    return (root, layer), (change, linear(change, moved)[1])


def _no_change(leaf: Array) -> AnyArray:
    real = jnp.issubdtype(leaf.dtype, jnp.floating)
    return jnp.zeros_like(leaf) if real else np.zeros(leaf.shape, jax.dtypes.float0)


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
