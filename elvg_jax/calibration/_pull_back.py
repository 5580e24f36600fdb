"""One reverse pass from a fit's surface to its quotes: the first derivatives of `_implicit`.

It runs from the last maturity to the first, on the surface's own cells. At each stage the unknowns
u solve F(u, g) = 0, where g is what they are given. With w the weights on the stage's results R,

    (∂F/∂u)ᵀ λ = -(∂R/∂u)ᵀ w,    and the weights on g are (∂R/∂g)ᵀ w + (∂F/∂g)ᵀ λ.

The rows of ∂F/∂u and both right sides are all one linear map, at other weights. They take turns
in a loop, so that a small program serves every maturity.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray, Floats
from elvg_jax.calibration._banded import Tridiagonal
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.calibration._implicit import COLOURS, Condition, Ground
from elvg_jax.model._slices import Slice, payoff_slice, slice_of
from elvg_jax.runtime._blocks import count_below, row, with_row
from elvg_jax.runtime._compiler import ahead, routine
from elvg_jax.runtime._programs import program
from elvg_jax.runtime._workers import local_threads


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


@program("native")
def _pull_stage(
    place: _Place, weights: Any, matrix: Array, turns: AnyArray, *, condition: type[Condition]
) -> tuple[Any, Array]:
    """From weights on the stage's slice and log v, to those on the setup, the slice before and the
    start. Also gives ∂F/∂u. `turns` says whether to work that out, and whether to do the rest.
    """
    stage: Callable[..., Any] = partial(_take_turns, condition)
    # A routine is a third faster, but takes twice as long to compile: too long for a Hessian.
    stage = routine(stage, scatters=True) if condition.is_tridiagonal else stage
    return stage(place, weights, matrix, turns)


def _take_turns(
    condition: type[Condition], place: _Place, weights: Any, matrix: Array, turns: Array
) -> tuple[Any, Array]:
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
    first, end = jnp.where(turns[0], 0, probes), jnp.where(turns[1], probes + 2, probes)
    matrix, _, on_given = lax.fori_loop(first, end, take_turn, state)
    return on_given, matrix


@program()
def _pull_setup(
    problem: Any, vols: list[Array], weights: Any, *, set_up: Callable[..., Any]
) -> Any:
    return jax.vjp(lambda vols: set_up(problem, *vols).moving, vols)[1](weights)[0]


def _zeros(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape), tree)


def _on_host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


class _Visit(NamedTuple):
    condition: type[Condition]
    place: _Place

    def find_matrix(self) -> AnyArray:
        return self.pull(None, None)[1]

    def pull(self, weights: Any, matrix: AnyArray) -> tuple[Any, AnyArray]:
        """`_pull_stage`, where either argument may be missing."""
        turns = np.array([matrix is None, weights is not None])
        if matrix is None:
            width = len(self.condition.ties(self.place.setup).knot)
            matrix = np.eye(COLOURS if self.condition.is_tridiagonal else width, width)
        weights = weights or (self.place.previous.moving, self.place.start)  # which are not read
        return _pull_stage(self.place, weights, matrix, turns, condition=self.condition)


def _rows(tree: Any, count: int) -> list[Any]:
    fields, structure = jax.tree.flatten(tree)
    rows = islice(zip(*map(np.asarray, fields), strict=True), count)
    return [jax.tree.unflatten(structure, own) for own in rows]


class PullBack:
    """For a fit that has converged. Use it in `with`: meanwhile other threads find the stages'
    Hessians, which do not depend on the weights, and compile what is needed.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._recipe = fitted, fitted.checked_recipe()
        self._setup, stages = self._recipe.stages(fitted.outcome.log_v, fitted.diagnosis)
        slices, count = fitted.surface._solved.slices, len(fitted.curves.maturities)
        edges, self._visits = np.asarray(slices.edges), []
        earlier = [payoff_slice(edges), *_rows(slices.rows, count - 1)]
        for term, (setup, previous) in enumerate(
            zip(_rows(self._setup, count), earlier, strict=True)
        ):
            start = setup.prior.log_v
            for condition, taken, log_v in stages:
                if taken[term]:
                    place = _Place(setup, edges, previous, start, log_v[term])
                    self._visits.append((term, _Visit(condition, place)))
                    start = log_v[term]
        self._visits.reverse()

    def __enter__(self) -> Self:
        self._pool = ThreadPoolExecutor(local_threads())
        self._matrices = [
            None if visit.condition.is_tridiagonal else self._pool.submit(visit.find_matrix)
            for _, visit in self._visits
        ]
        slices = self._fitted.surface._solved.slices
        shapes = tuple(map(np.shape, (*jax.tree.leaves(self._setup.problem), slices.edges)))
        for condition, visit in {visit.condition: visit for _, visit in self._visits}.items():
            ahead((condition.__name__, shapes), visit.find_matrix)
        ahead(shapes, lambda: self._to_vols(self._setup.moving))
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _to_vols(self, on_setup: Any) -> Floats:
        recipe, vols = self._recipe, self._fitted.book.vol
        laid_out = recipe.laid_out(vols)
        weights = _pull_setup(recipe.problem, laid_out, on_setup, set_up=recipe.method.set_up)
        return recipe.by_vol(vols, _on_host(weights))

    def __call__(self, weights: Weights) -> Floats:
        """The sensitivities to the quoted vols."""
        fitted, (count, width) = self._fitted, weights.variances.shape
        on_setup = _zeros(self._setup.moving)
        on_prior, totals = on_setup[0], jax.tree.leaves(on_setup)
        # σ² and its wing slopes are v and its own, times a factor for each maturity.
        factors = fitted.outcome.variances[:count, :1] * np.exp(-fitted.outcome.log_v[:count, :1])
        on_prior.wing_slopes[:count] = weights.wing_slopes * factors * fitted.layout.units[:, None]
        # These pass through each maturity's stages, and end as the weights on its prior.
        on_log_v = np.zeros_like(on_prior.log_v)
        on_log_v[:count, :width] = weights.variances * fitted.surface._parameters.variances
        on_slices = weights.slices or _zeros(fitted.surface._solved.slices.rows.moving)
        on_slices = _rows(list(on_slices), count)

        for (term, visit), matrix in zip(self._visits, self._matrices, strict=True):
            on_slice = on_slices[term]
            if not (on_log_v[term].any() or any(field.any() for field in on_slice)):
                continue
            on_results = tuple(on_slice), on_log_v[term]
            pulled, _ = visit.pull(on_results, matrix and matrix.result())
            moved, on_previous, on_log_v[term] = _on_host(pulled)
            for total, part in zip(totals, jax.tree.leaves(moved), strict=True):
                total[term] += part
            on_slices[term] = _zeros(on_slice)  # an earlier stage only sets the start
            if term:
                on_slices[term - 1] = list(map(np.add, on_slices[term - 1], on_previous))
        on_prior.log_v[:] += on_log_v
        return self._to_vols(on_setup)
