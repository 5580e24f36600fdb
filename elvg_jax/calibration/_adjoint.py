"""One reverse pass from a fit's surface to its quotes: the first derivatives of `_implicit`.

It runs from the last maturity to the first, on the surface's own cells. At each stage the unknowns
θ solve F(θ, g) = 0, where g is what they are given. With w the weights on the stage's results R,

    (∂F/∂θ)ᵀ λ = -(∂R/∂θ)ᵀ w,    and the weights on g are (∂R/∂g)ᵀ w + (∂F/∂g)ᵀ λ.

The rows of ∂F/∂θ and both right sides are all one linear map, at other weights. So one small
program, with a loop over those, serves every maturity, and the host goes through the maturities.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray, Floats
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.calibration._implicit import COLOURS, residual, stages_of, unknowns_of
from elvg_jax.calibration.search._banded import Tridiagonal
from elvg_jax.calibration.search._problem import Equation, Problem, Setup
from elvg_jax.model.surface._slices import Slice, payoff_slice, slice_of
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

    setup: Setup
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


def _adjoint(
    is_newton: bool, place: _Place, weights: Any, matrix: Array, parts: Array
) -> tuple[Any, Array]:
    """From weights on the stage's slice and log v, to those on the setup, the slice before and the
    start. Also gives ∂F/∂θ. `parts` says whether to work that out, and whether to do the rest.
    """
    setup, edges, previous, start, found = place
    problem, unknowns = setup.problem, unknowns_of(setup.problem, is_newton)
    centres = (edges[1:] + edges[:-1]) / 2
    pieces = jnp.minimum(count_below(problem.knots, centres), problem.knot_count)

    def equations(theta: Array, given: Any) -> tuple[Array, Any]:
        own, earlier, start = setup.moved_to(given[0]), previous.moved_to(given[1]), given[2]
        equation = Equation(own, edges, pieces, earlier.as_source())
        value, stepped = residual(is_newton, theta, equation, start)
        solved = slice_of(stepped.layer, stepped.wing, earlier.tail)
        return value, (solved.moving, start + unknowns.interpolate(theta))

    given = setup.moving, previous.moving, start
    _, linear = jax.vjp(equations, unknowns.taken_from(found - start), given)
    probes, index = COLOURS if is_newton else unknowns.size, np.arange(matrix.shape[1])
    solve = _solve_tridiagonal if is_newton else partial(_solve_hessian, size=unknowns.size)

    def apply(count: Array, state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        """First at each row of ∂F/∂θ, then at w for λ, and last at both."""
        (matrix, multiplier, _), is_probe = state, count < probes
        on_residual = jnp.where(is_probe, index % len(matrix) == count, multiplier)
        on_results = jax.tree.map(lambda weight: jnp.where(is_probe, 0.0, weight), weights)
        on_root, on_given = linear((on_residual, on_results))
        matrix = with_row(matrix, count, jnp.where(is_probe, on_root, row(matrix, count)))
        multiplier = lax.cond(count == probes, lambda: solve(matrix, -on_root), lambda: multiplier)
        return matrix, multiplier, on_given

    first, end = jnp.where(parts[0], 0, probes), jnp.where(parts[1], probes + 2, probes)
    matrix, _, on_given = lax.fori_loop(first, end, apply, (matrix, jnp.zeros(len(index)), given))
    return on_given, matrix


@program("native")
def _pull_stage(*arguments: Any, is_newton: bool) -> tuple[Any, Array]:
    stage = partial(_adjoint, is_newton)
    # A routine is a third faster, but takes twice as long to compile: too long for a Hessian.
    return (routine(stage, scatters=True) if is_newton else stage)(*arguments)


@program()
def _pull_setup(problem: Problem, vols: list[Array], weights: Any) -> Any:
    return jax.vjp(lambda vols: problem.set_up(vols).moving, vols)[1](weights)[0]


def _zeros(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape), tree)


def _on_host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


def _rows(tree: Any, count: int) -> list[Any]:
    fields, structure = jax.tree.flatten(tree)
    rows = islice(zip(*map(np.asarray, fields), strict=True), count)
    return [jax.tree.unflatten(structure, own) for own in rows]


class _Visit(NamedTuple):
    term: int
    is_newton: bool
    place: _Place

    def find_matrix(self) -> AnyArray:
        return self.pull(None, None)[1]

    def pull(self, weights: Any, matrix: AnyArray) -> tuple[Any, AnyArray]:
        """`_adjoint`, where either argument may be missing."""
        parts = np.array([matrix is None, weights is not None])
        if matrix is None:
            width = len(unknowns_of(self.place.setup.problem, self.is_newton).knot)
            matrix = np.eye(COLOURS if self.is_newton else width, width)
        weights = weights or (self.place.previous.moving, self.place.start)  # which are not read
        return _pull_stage(self.place, weights, matrix, parts, is_newton=self.is_newton)


class PullBack:
    """Use it in `with`: meanwhile other threads find the stages' Hessians, which do not depend on
    the weights, and compile what is needed.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._plan = fitted, fitted.checked_plan()
        fitted.require_settled()
        self._setup = fitted.outcome.setup._replace(problem=self._plan.problem)
        self._slices, count = fitted.model.solution().slices, len(fitted.curves.maturities)
        edges = np.asarray(self._slices.edges)
        stages = stages_of(self._plan.problem, fitted.outcome.fits)
        earlier = [payoff_slice(edges), *_rows(self._slices.rows, count - 1)]
        self._visits: list[_Visit] = []
        for term, setup in enumerate(_rows(self._setup, count)):
            start = setup.prior.log_v
            for is_newton, taken, log_v in stages:
                if taken[term]:
                    place = _Place(setup, edges, earlier[term], start, log_v[term])
                    self._visits.append(_Visit(term, is_newton, place))
                    start = log_v[term]
        self._visits.reverse()

    def __enter__(self) -> Self:
        self._pool = ThreadPoolExecutor(local_threads())
        self._matrices = [
            None if visit.is_newton else self._pool.submit(visit.find_matrix)
            for visit in self._visits
        ]
        shapes = tuple(map(np.shape, (*jax.tree.leaves(self._plan.problem), self._slices.edges)))
        for is_newton, visit in {visit.is_newton: visit for visit in self._visits}.items():
            ahead((is_newton, shapes), visit.find_matrix)
        ahead(shapes, lambda: self._to_vols(self._setup.moving))
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _to_vols(self, on_setup: Any) -> Floats:
        plan, vols = self._plan, self._fitted.book.vol
        return plan.pulled_back(
            vols, _on_host(_pull_setup(plan.problem, plan.laid_out(vols), on_setup))
        )

    def __call__(self, weights: Weights) -> Floats:
        """The sensitivities to the quoted vols."""
        fitted, outcome = self._fitted, self._fitted.outcome
        count, width = weights.variances.shape
        on_setup = _zeros(self._setup.moving)
        on_prior, totals = on_setup[0], jax.tree.leaves(on_setup)
        # σ² and its wing slopes are v and its own, times a factor for each maturity.
        factors = outcome.variances[:count, :1] * np.exp(-outcome.fits.log_v[:count, :1])
        on_prior.wing_slopes[:count] = weights.wing_slopes * factors * fitted.layout.units[:, None]
        # These pass through each maturity's stages, and end as the weights on its prior.
        on_log_v = np.zeros_like(on_prior.log_v)
        on_log_v[:count, :width] = weights.variances * fitted.model.parameters.variances
        on_slices = _rows(list(weights.slices or _zeros(self._slices.rows.moving)), count)

        for visit, matrix in zip(self._visits, self._matrices, strict=True):
            term, on_slice = visit.term, on_slices[visit.term]
            if not (on_log_v[term].any() or any(field.any() for field in on_slice)):
                continue
            pulled, _ = visit.pull((tuple(on_slice), on_log_v[term]), matrix and matrix.result())
            moved, on_previous, on_log_v[term] = _on_host(pulled)
            for total, part in zip(totals, jax.tree.leaves(moved), strict=True):
                total[term] += part
            on_slices[term] = _zeros(on_slice)  # an earlier stage only sets the start
            if term:
                on_slices[term - 1] = list(map(np.add, on_slices[term - 1], on_previous))
        on_prior.log_v[:] += on_log_v
        return self._to_vols(on_setup)
