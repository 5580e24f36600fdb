"""Derivatives of a finished fit, of any order, by the implicit function theorem.

Each maturity's unknowns solve some condition, given the vols and the maturity before. The
search is never differentiated: only those conditions are, at the roots that it found.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from elvg_jax._arrays import AnyArray
from elvg_jax.calibration._rounds import Terms
from elvg_jax.calibration._ties import Ties
from elvg_jax.model._adjoint import Stepped
from elvg_jax.model._mesh import MeshRule, build_mesh
from elvg_jax.model._step import Layer, payoff_layer
from elvg_jax.runtime._blocks import pick

# A series converges more slowly in its derivatives, so the cells are finer than the search's.
_STIFFNESS, _TILT, _DAMPING = 2.25, 0.3, 28.0
_COLUMNS_AT_ONCE = 64
# Every third unknown of a tridiagonal system can move at once, since no equation feels two of them.
COLOURS = 3


class Ground(NamedTuple):
    """What a maturity's step stands on."""

    edges: Array
    pieces: Array
    previous: Layer


class Condition:
    """What a search makes zero at one maturity, whose row of the fit's setup is `setup`.

    The unknowns are a `move` of log v from `start`: the prior, or an earlier stage's answer.
    """

    is_tridiagonal = False  # else the Jacobian is a Hessian

    @staticmethod
    def ties(setup: Any) -> Ties:
        raise NotImplementedError

    @staticmethod
    def residual(setup: Any, ground: Ground, start: Array, move: Array) -> tuple[Array, Stepped]:
        """Also gives the prices."""
        raise NotImplementedError

    @classmethod
    def root(cls, setup: Any, start: Array, log_v: Array) -> Array:
        ties = cls.ties(setup)
        return jnp.where(ties.used, pick(log_v - start, ties.knot), 0.0)


class Stage(NamedTuple):
    """One of the searches that a maturity may go through. Arrays have a row a maturity."""

    condition: type[Condition]
    taken: AnyArray
    log_v: AnyArray  # that it found


def _matrix_of(linear: Callable[[AnyArray], Array], size: int, is_tridiagonal: bool) -> Array:
    if is_tridiagonal:
        index = np.arange(size)
        columns = jax.vmap(linear)(np.eye(COLOURS)[:, index % COLOURS])[index % COLOURS]
        return jnp.triu(jnp.tril(columns.T, 1), -1)
    if size <= _COLUMNS_AT_ONCE:
        return jax.vmap(linear)(jnp.eye(size)).T
    return jnp.transpose(lax.map(linear, jnp.eye(size), batch_size=_COLUMNS_AT_ONCE))


def _residual(condition: type[Condition], root: Array, given: Any) -> tuple[Array, Layer]:
    setup, ground, start = given
    residual, stepped = condition.residual(setup, ground, start, root)
    return residual, stepped.layer


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _known_root(condition: type[Condition], root: Array, given: Any) -> tuple[Array, Layer]:
    """`root` and its prices, with the derivatives in `given` that keep `condition` met."""
    return root, _residual(condition, root, given)[1]


@_known_root.defjvp
def _known_root_jvp(condition: type[Condition], primals: Any, tangents: Any) -> Any:
    # The rule calls itself, so that the root is not frozen in second derivatives.
    (root, _), given, moved = _known_root(condition, *primals), primals[1], tangents[1]
    (_, layer), linear = jax.linearize(partial(_residual, condition), root, given)

    def in_the_root(change: Array) -> Array:
        effect: Array = linear(change, jax.tree.map(_no_change, given))[0]
        return effect

    # Higher derivatives come from `in_the_root`, and reuse this one factorisation.
    matrix = _matrix_of(in_the_root, len(root), condition.is_tridiagonal)
    factors = lu_factor(lax.stop_gradient(matrix))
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
    setup: Any, terms: Terms, log_v: Array, stages: Sequence[Stage], capacity: int
) -> Array:
    """`log_v` again, now differentiable. It is NaN if the cells do not fit."""
    rule = MeshRule(_STIFFNESS, _TILT, _DAMPING + lax.stop_gradient(terms.extra_damping))
    segments = terms.segments_of(log_v)
    mesh = build_mesh(segments, terms.drift, terms.live, terms.last_strike, rule, capacity)

    def advance(previous: Layer, given: Any) -> tuple[Layer, Array]:
        own, pieces, rows = given

        def settle(condition: type[Condition], found: Array, last: Any) -> tuple[Layer, Array]:
            start, ground = last[1], Ground(mesh.edges, pieces, previous)
            move, layer = _known_root(
                condition, condition.root(own, start, found), (own, ground, start)
            )
            return layer, start + condition.ties(own).spread(move)

        last = previous, own.prior.log_v
        for stage, (taken, found) in zip(stages, rows, strict=True):
            last = lax.cond(taken, partial(settle, stage.condition, found), lambda same: same, last)
        return last

    given = setup, mesh.pieces, [stage[1:] for stage in stages]
    _, followed = lax.scan(advance, payoff_layer(mesh.edges), given)
    return followed * jnp.where(mesh.fits, 1.0, jnp.nan)
