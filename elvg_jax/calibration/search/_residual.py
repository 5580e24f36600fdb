"""The equations that a search solves, in plain JAX, and the march through them.

At each maturity the unknowns θ make a residual F(θ, g) zero, given g: the quotes and the maturity
before. F is the mismatch of slopes for Newton's method, and the loss's gradient for least squares.
Each of these searches is a stage. Under a calendar bound a maturity goes through both, and the
second moves on from the first.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax._arrays import AnyArray
from elvg_jax.calibration.search._jacobian import Unknowns
from elvg_jax.calibration.search._newton import pinned_system
from elvg_jax.calibration.search._problem import Equation, Problem, Setup
from elvg_jax.model.equation._differentiable_step import Stepped, by_linear_system
from elvg_jax.model.equation._march import march
from elvg_jax.model.equation._mesh import Mesh
from elvg_jax.model.equation._step import Layer
from elvg_jax.model.equation._wing import Tail
from elvg_jax.model.surface._slices import Slice, payoff_slice, slice_of
from elvg_jax.runtime._blocks import chosen, pick
from elvg_jax.runtime._devices import batch_maximum, moving_only_if


class Stages(NamedTuple):
    """The searches that each maturity went through, [maturity, stage]."""

    is_newton: AnyArray
    taken: AnyArray
    log_v: AnyArray  # what each search found, with a last axis of knots


class StageInputs(NamedTuple):
    """The inputs g of one stage's residual F(θ, g)."""

    equation: Equation
    tail: Tail  # of the maturity before
    start: Array  # the log v that θ moves: the prior's, or an earlier stage's answer
    is_newton: Array

    @property
    def unknowns(self) -> Unknowns:
        return unknowns_of(self.equation.setup.problem, self.is_newton)


def unknowns_of(problem: Problem, is_newton: Array) -> Unknowns:
    return chosen(is_newton, problem.quoted or problem.unknowns, problem.unknowns)


def residual(theta: Array, given: StageInputs) -> tuple[Array, Slice]:
    """Return F and the prices.

    Newton's F is the jump in the slope of log p, per standard deviation.
    """
    (setup, edges, pieces, previous), tail, start, is_newton = given
    problem, pins = setup.problem, None
    if problem.quoted is not None:
        _, stencil, pins = pinned_system(given.equation)
        pins = pins._replace(pinned=pins.pinned & is_newton)

    def loss_at(theta: Array) -> tuple[Array, Stepped]:
        segments, loss = (
            setup.segments(start + given.unknowns.interpolate(theta)),
            problem.loss(given.equation),
        )
        stepped = by_linear_system(edges, pieces, segments, setup.drift, previous, pins)
        return loss.value(theta, loss.log_prices(stepped.layer)), stepped

    _, pull_back, stepped = jax.vjp(loss_at, theta, has_aux=True)
    solved = slice_of(stepped, tail, problem.rolls)
    if pins is None:
        return pull_back(1.0)[0], solved
    # Both kinds of stage share the one solve, which is most of what there is to compile.
    gradient = lax.cond(batch_maximum(~is_newton), lambda: pull_back(1.0)[0], lambda: theta)
    jumps = pick(stepped.mismatch, stencil.cell) / pick(stepped.layer.edge_value, stencil.cell)
    jumps = jnp.where(stencil.reached, jumps * problem.x * setup.prior.total_vol, theta)
    return jnp.where(is_newton, jumps, gradient), solved


# A function that takes a stage's θ, its g, its maturity's slice if that is known, and its part of
# any further arrays. It returns the stage's θ, its slice and a result.
Settle: TypeAlias = Callable[[Array, StageInputs, Any, Any], tuple[Array, Slice, Array]]


def through_stages(
    settle: Settle,
    blank: Array,
    setup: Setup,
    stages: Stages,
    mesh: Mesh,
    known: Slice | None = None,
    further: Any = None,
) -> tuple[Slice, Array, Array]:
    """Call `settle` on each stage of each maturity in order.

    Return each maturity's slice and log v, and each stage's result, which is `blank` for a stage
    that is not taken.
    """
    count = len(stages.taken[0])

    def advance(rows: Any, edges: Array, pieces: Array, source: Layer, last: Any) -> Any:
        row_setup, known, parts = rows

        def take(state: Any, stage: Stages, further: Any) -> Any:
            given = StageInputs(
                Equation(row_setup, edges, pieces, source), last[0].tail, state[1], stage.is_newton
            )
            given = moving_only_if(stage.taken, given) if count > 1 else given
            theta = given.unknowns.taken_from(stage.log_v - given.start)
            theta, solved, result = settle(theta, given, known, further)
            return (solved, given.start + given.unknowns.interpolate(theta)), result

        def visit(state: Any, part: tuple[Stages, Any]) -> Any:
            skipped, is_taken = (state, blank), part[0].taken
            found = lax.cond(batch_maximum(is_taken), partial(take, state, *part), lambda: skipped)
            return chosen(is_taken, found, skipped)

        state = last[0], row_setup.prior.log_v
        if count > 1:
            state, results = lax.scan(visit, state, parts)
        else:
            state, result = take(state, *jax.tree.map(itemgetter(0), parts))
            results = result[None]
        return state[0].as_source(), (*state, results)

    first = payoff_slice(mesh.edges[0]), stages.log_v[0, 0], jnp.stack([blank] * count)
    rows, live = (setup, known, (stages, further)), setup.problem.knot_count > 0
    # A reverse pass solves each maturity as it comes to it, and so stores none of their parts.
    again = jax.checkpoint(advance, prevent_cse=False)
    return march(again, first, rows, mesh, setup.problem.rolls, live)
