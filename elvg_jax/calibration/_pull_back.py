"""One reverse pass from a fit's surface to its quotes: the first derivatives of `_implicit`.

It runs from the last maturity to the first, on the surface's own cells. At each stage the unknowns
u solve F(u, g) = 0, where g is what they are given. With w the weights on the stage's results R,

    (∂F/∂u)ᵀ λ = -(∂R/∂u)ᵀ w,    and the weights on g are (∂R/∂g)ᵀ w + (∂F/∂g)ᵀ λ.

The rows of ∂F/∂u and both right sides are all one linear map, at other weights. They take turns
in a loop, so that a small program serves every maturity.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray, Floats
from elvg_jax.calibration._banded import Tridiagonal
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.calibration._implicit import COLOURS, Condition, Ground
from elvg_jax.model._slices import Slice, Slices, payoff_slice, slice_of
from elvg_jax.runtime._blocks import count_below, row, with_row
from elvg_jax.runtime._compiler import ahead
from elvg_jax.runtime._programs import program
from elvg_jax.runtime._workers import on_all_cores


class Weights(NamedTuple):
    """Sensitivities to a surface. Arrays have a row a maturity."""

    variances: Floats
    wing_slopes: Floats
    slices: Any = None  # to the `moving` part of its solved rows


class _Place(NamedTuple):
    """One stage of one maturity."""

    setup: Any
    edges: AnyArray
    previous: Slice
    start: AnyArray  # log v
    found: AnyArray


def _solve_tridiagonal(by_colour: Array, right: Array) -> Array:
    """`by_colour[c]` is the sum of the matrix's rows c, c + 3 and so on. Solves its transpose."""
    index = np.arange(len(right))
    bands = (by_colour[(index + offset) % COLOURS, index] for offset in (-1, 0, 1))
    return Tridiagonal(*bands).solve(right)


def _solve_hessian(matrix: Array, right: Array, size: Array) -> Array:
    """Gauss-Jordan. The Hessian at a minimum needs no pivots, and LAPACK is slow to load."""

    def eliminate(index: Array, rows: Array) -> Array:
        pivot = row(rows, index) / row(row(rows, index), index)
        return with_row(rows - row(rows.T, index)[:, None] * pivot[None], index, pivot)

    return lax.fori_loop(0, size, eliminate, jnp.column_stack([matrix.T, right]))[:, -1]


@program()
def _pull_stage(
    place: _Place, weights: Any, matrix: Array, is_known: Array, *, condition: type[Condition]
) -> tuple[Any, Array]:
    """From weights on the stage's slice and log v, to those on the setup, the slice before and the
    start. Also gives ∂F/∂u, which is worked out unless it `is_known`.
    """
    setup, edges, previous, start, found = place
    problem, ties = setup.problem, condition.ties(setup)
    pieces = jnp.minimum(
        count_below(problem.knots, (edges[1:] + edges[:-1]) / 2), problem.knot_count
    )

    def equations(move: Array, given: Any) -> tuple[Array, Any]:
        own, earlier, start = setup.moved_to(given[0]), previous.moved_to(given[1]), given[2]
        residual, stepped = condition.residual(
            own, Ground(edges, pieces, earlier.as_source()), start, move
        )
        solved = slice_of(stepped.layer, stepped.wing, earlier.tail)
        return residual, (solved.moving, start + ties.spread(move))

    given = setup.moving, previous.moving, start
    _, linear = jax.vjp(equations, condition.root(setup, start, found), given)
    probes, index = COLOURS if condition.is_tridiagonal else ties.size, np.arange(matrix.shape[1])
    solve = (
        _solve_tridiagonal if condition.is_tridiagonal else partial(_solve_hessian, size=ties.size)
    )

    def take_turn(turn: Array, state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        (matrix, multiplier, _), is_probe = state, turn < probes
        on_residual = jnp.where(is_probe, index % len(matrix) == turn, multiplier)
        on_results = jax.tree.map(lambda weight: jnp.where(is_probe, 0.0, weight), weights)
        on_root, on_given = linear((on_residual, on_results))
        matrix = with_row(matrix, turn, jnp.where(is_probe, on_root, row(matrix, turn)))
        multiplier = lax.cond(turn == probes, lambda: solve(matrix, -on_root), lambda: multiplier)
        return matrix, multiplier, on_given

    state = matrix, jnp.zeros(len(index)), given
    matrix, _, on_given = lax.fori_loop(
        jnp.where(is_known, probes, 0), probes + 2, take_turn, state
    )
    return on_given, matrix


@program()
def _pull_setup(
    problem: Any, vols: list[Array], weights: Any, *, set_up: Callable[..., Any]
) -> Any:
    return jax.vjp(lambda vols: set_up(problem, *vols).moving, vols)[1](weights)[0]


def _zeros(tree: Any) -> Any:
    return jax.tree.map(np.zeros_like, tree)


def _on_host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


@dataclass
class _Visit:
    condition: type[Condition]
    place: _Place
    matrix: AnyArray = field(default=None)

    def pull(self, weights: Any) -> Any:
        is_known, width = self.matrix is not None, len(self.condition.ties(self.place.setup).knot)
        rows = COLOURS if self.condition.is_tridiagonal else width
        matrix = self.matrix if is_known else np.eye(rows, width)
        found, self.matrix = _pull_stage(
            self.place, weights, matrix, is_known, condition=self.condition
        )
        return _on_host(found)

    def find_matrix(self) -> None:
        self.pull(_zeros((self.place.previous.moving, self.place.start)))


class PullBack:
    """For one fit that has converged. It keeps the stages' Jacobians for further passes."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._recipe = fitted, fitted.checked_recipe()
        self._vols = self._recipe.laid_out(fitted.book.vol)
        problem, self._stages = self._recipe.stages(fitted.outcome.log_v, fitted.diagnosis)
        self._setup = _on_host(self._recipe.set_up(problem, *self._vols))
        self._slices: Slices = _on_host(fitted.surface._solved.slices)
        self._visits: dict[int, list[_Visit]] = {}

    def _visits_at(self, term: int) -> list[_Visit]:
        if term not in self._visits:
            setup, edges = jax.tree.map(itemgetter(term), self._setup), self._slices.edges
            previous = (
                jax.tree.map(itemgetter(term - 1), self._slices.rows)
                if term
                else payoff_slice(edges)
            )
            visits, start = [], setup.prior.log_v
            for condition, taken, log_v in self._stages:
                if taken[term]:
                    visits.append(
                        _Visit(condition, _Place(setup, edges, previous, start, log_v[term]))
                    )
                    start = log_v[term]
            self._visits[term] = visits
        return self._visits[term]

    def _to_vols(self, on_setup: Any) -> Floats:
        weights = _pull_setup(self._setup.problem, self._vols, on_setup, set_up=self._recipe.set_up)
        return self._recipe.by_vol(self._fitted.book.vol, _on_host(weights))

    def prepare(self) -> None:
        """Have the programs compiled or loaded while the caller does something else."""
        shapes = self._vols[0].shape, self._setup.prior.log_v.shape, len(self._slices.edges)
        for condition, taken, _ in self._stages:
            if taken.any():
                visit = next(v for v in self._visits_at(taken.argmax()) if v.condition is condition)
                ahead((condition, shapes), _Visit(condition, visit.place).find_matrix)
        ahead((self._recipe.set_up, shapes), lambda: self._to_vols(_zeros(self._setup.moving)))

    def __call__(self, weights: Weights) -> Floats:
        """The sensitivities to the quoted vols."""
        fitted, (count, width) = self._fitted, weights.variances.shape
        on_setup, on_log_v = _zeros(self._setup.moving), np.zeros(fitted.outcome.log_v.shape)
        on_log_v[:count, :width] = weights.variances * fitted.surface._parameters.variances
        # σ² and its wing slopes are v and its own, times a factor for each maturity.
        factors = fitted.outcome.variances[:count, :1] * np.exp(-fitted.outcome.log_v[:count, :1])
        on_setup[0].wing_slopes[:count] = (
            weights.wing_slopes * factors * fitted.layout.units[:, None]
        )
        on_slices = weights.slices or _zeros(self._slices.rows.moving)

        # Rows of padding repeat the last maturity, and maturities that carry no weight need no work.
        def on_row(term: int) -> Any:
            rows = slice(term, None if term == count - 1 else term + 1)
            return jax.tree.map(lambda weight: weight[rows].sum(axis=0), on_slices)

        rows = [on_row(term) for term in range(count)]
        last = max((t for t in range(count) if _any((rows[t], on_log_v[t]))), default=-1)
        visits = [visit for term in range(last + 1) for visit in self._visits_at(term)]
        dense = [v for v in visits if v.matrix is None and not v.condition.is_tridiagonal]
        if len(dense) > 1:
            on_all_cores(_Visit.find_matrix, dense)

        later = _zeros(rows[0])
        for term in range(last, -1, -1):
            on_slice, on_own, later = (
                jax.tree.map(np.add, rows[term], later),
                on_log_v[term],
                _zeros(later),
            )
            for visit in reversed(self._visits_at(term)):
                moved, earlier, on_own = visit.pull((on_slice, on_own))
                for total, part in zip(*map(jax.tree.leaves, (on_setup, moved)), strict=True):
                    total[term] += part
                on_slice, later = _zeros(on_slice), jax.tree.map(np.add, later, earlier)
            on_setup[0].log_v[term] += on_own
        return self._to_vols(on_setup)


def _any(tree: Sequence[Any]) -> bool:
    return any(leaf.any() for leaf in jax.tree.leaves(tree))
