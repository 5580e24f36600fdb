"""Derivatives of a finished fit, of any order, by the implicit function theorem.

At each maturity the unknowns θ make a residual zero, given g: the vols and the maturity before.

    F(θ, g) = 0,    so    δθ = -(∂F/∂θ)⁻¹ (∂F/∂g) δg.

F is `slope_mismatch` after Newton's method, and `loss_gradient` after least squares. Under a
ceiling a maturity goes through both stages. The searches are never differentiated: JAX
differentiates only these plain residuals, at the roots that they found.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from elvg_jax._arrays import AnyArray, is_traced
from elvg_jax.calibration._knots import Plan
from elvg_jax.calibration.search._fit_surface import MaturityFit, Outcome
from elvg_jax.calibration.search._jacobian import Unknowns
from elvg_jax.calibration.search._levenberg_marquardt import loss_gradient
from elvg_jax.calibration.search._newton import slope_mismatch
from elvg_jax.calibration.search._problem import Equation, Problem, Setup
from elvg_jax.model.equation._differentiable_step import Stepped
from elvg_jax.model.equation._mesh import MeshRule, capacity_for, edges_of
from elvg_jax.model.equation._runs import into_run, on_other_cells
from elvg_jax.model.equation._step import Layer, payoff_layer, source_of
from elvg_jax.runtime._programs import program

# A series converges more slowly in its derivatives, so the cells are finer than the search's.
_RULE = MeshRule(stiffness=2.25, tilt=0.3, damping=28.0)
_COLUMNS_AT_ONCE = 64
# Every third unknown of a tridiagonal system can move at once, since no equation feels two of them.
COLOURS = 3


class Stage(NamedTuple):
    """One of the searches that a maturity may go through. Arrays have a row a maturity."""

    is_newton: bool  # if so ∂F/∂θ is tridiagonal, and else it is a Hessian
    taken: AnyArray
    log_v: AnyArray  # that it found


def stages_of(problem: Problem, fits: MaturityFit) -> list[Stage]:
    stages = [Stage(False, fits.rests_on_minimum, fits.minimum_log_v)]
    return stages if problem.quoted is None else [*stages, Stage(True, fits.is_root, fits.log_v)]


def unknowns_of(problem: Problem, is_newton: bool) -> Unknowns:
    return problem.quoted if is_newton and problem.quoted is not None else problem.unknowns


def residual(
    is_newton: bool, theta: Array, equation: Equation, start: Array
) -> tuple[Array, Stepped]:
    """F, and the prices. θ moves log v from `start`: the prior's, or an earlier stage's answer."""
    return slope_mismatch(equation, start, theta) if is_newton else loss_gradient(equation, theta)


def _matrix_of(linear: Callable[[AnyArray], Array], size: int, is_tridiagonal: bool) -> Array:
    if is_tridiagonal:
        index = np.arange(size)
        columns = jax.vmap(linear)(np.eye(COLOURS)[:, index % COLOURS])[index % COLOURS]
        return jnp.triu(jnp.tril(columns.T, 1), -1)
    if size <= _COLUMNS_AT_ONCE:
        return jax.vmap(linear)(jnp.eye(size)).T
    return jnp.transpose(lax.map(linear, jnp.eye(size), batch_size=_COLUMNS_AT_ONCE))


def _residual(is_newton: bool, root: Array, given: tuple[Equation, Array]) -> tuple[Array, Layer]:
    value, stepped = residual(is_newton, root, *given)
    return value, stepped.layer


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _known_root(is_newton: bool, root: Array, given: Any) -> tuple[Array, Layer]:
    """`root` and its prices, with the derivatives in `given` that keep F zero."""
    return root, _residual(is_newton, root, given)[1]


@_known_root.defjvp
def _known_root_jvp(is_newton: bool, primals: Any, tangents: Any) -> Any:
    # The rule calls itself, so that the root is not frozen in second derivatives.
    (root, _), given, moved = _known_root(is_newton, *primals), primals[1], tangents[1]
    (_, layer), linear = jax.linearize(partial(_residual, is_newton), root, given)

    def in_the_root(change: Array) -> Array:
        effect: Array = linear(change, jax.tree.map(_no_change, given))[0]
        return effect

    # Higher derivatives come from `in_the_root`, and reuse this one factorisation.
    matrix = _matrix_of(in_the_root, len(root), is_newton)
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


def _followed(setup: Setup, log_v: Array, stages: Sequence[Stage], capacity: int) -> Array:
    """`log_v` again, now differentiable in the setup. It is NaN if the cells do not fit."""
    mesh = setup.mesh(log_v, _RULE, capacity)

    def advance(previous: Layer, given: Any) -> tuple[Layer, Array]:
        index, own, pieces, rows = given
        edges = edges_of(mesh.edges, index)
        previous = into_run(on_other_cells, previous, mesh.edges, index)
        previous = source_of(previous, edges, own.problem.rolls)
        equation = Equation(own, edges, pieces, previous)

        def settle(is_newton: bool, found: Array, last: Any) -> tuple[Layer, Array]:
            start, unknowns = last[1], unknowns_of(own.problem, is_newton)
            root = unknowns.taken_from(found - start)
            theta, layer = _known_root(is_newton, root, (equation, start))
            return layer, start + unknowns.interpolate(theta)

        last = previous, own.prior.log_v
        for stage, (taken, found) in zip(stages, rows, strict=True):
            last = lax.cond(taken, partial(settle, stage.is_newton, found), lambda same: same, last)
        return last

    # Rows of padding have no run, so they count as the first.
    indices = jnp.arange(len(log_v)) * (setup.problem.knot_count > 0)
    given = indices, setup, mesh.pieces, [stage[1:] for stage in stages]
    _, followed = lax.scan(advance, payoff_layer(mesh.edges[0]), given)
    return followed * jnp.where(mesh.fits, 1.0, jnp.nan)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _attached(_taken: Any, _capacity: int, _plan: Plan, outcome: Outcome, _vols: Array) -> Any:
    """What the search found. Until a derivative is asked for, that is all the work."""
    return outcome.variances, outcome.wing_slopes


@_attached.defjvp
def _attached_jvp(taken: tuple[bool, ...], capacity: int, primals: Any, tangents: Any) -> Any:
    plan, outcome, vols = primals
    stages = list(compress(stages_of(plan.problem, outcome.fits), taken))

    def variances(vols: Array) -> tuple[Array, Array]:
        setup = plan.problem.set_up(plan.laid_out(vols))
        setup = setup._replace(may_be_exact=outcome.setup.may_be_exact)
        return setup.variances(_followed(setup, outcome.fits.log_v, stages, capacity))

    return _attached(taken, capacity, *primals), jax.jvp(variances, (vols,), (tangents[2],))[1]


@program(shortcut=lambda _plan, outcome, _vols, **_: (outcome.variances, outcome.wing_slopes))
def _variances(
    plan: Plan, outcome: Outcome, vols: Array, *, taken: tuple[bool, ...], capacity: int
) -> Any:
    return _attached(taken, capacity, plan, outcome, vols)


def differentiable_variances(plan: Plan, outcome: Outcome, vols: Array, cells: float) -> Any:
    """The outcome's σ² and wing slopes, with their derivatives in the vols of its search."""
    stages = stages_of(plan.problem, outcome.fits)
    # Only the stages that some maturity may take are compiled.
    taken = tuple(is_traced(stage.taken) or bool(stage.taken.any()) for stage in stages)
    capacity = capacity_for(cells, len(outcome.theta))
    return _variances(plan, outcome, vols, taken=taken, capacity=capacity)
