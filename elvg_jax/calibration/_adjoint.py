"""One reverse pass from a fit's surface to its quotes: the first derivatives of `_implicit`.

It runs from the last maturity to the first, on the surface's own cells. At each stage the unknowns
θ solve F(θ, g) = 0, where g is what they are given. With w the weights on the stage's results R,

    (∂F/∂θ)ᵀ λ = -(∂R/∂θ)ᵀ w,    and the weights on g are (∂R/∂g)ᵀ w + (∂F/∂g)ᵀ λ.

The rows of ∂F/∂θ and both right sides are all one linear map, at other weights. So one small
program, with a loop over those, serves every maturity, and the host goes through the maturities.

The strikes of quotes by delta move too, with their knots. The cells need not: v is continuous, so
the sliver between a knot and its old edge counts only to second order.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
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
from elvg_jax.model.equation._mesh import run_of
from elvg_jax.model.surface._slices import Slice, payoff_slice, slice_of, slice_on_other_cells
from elvg_jax.runtime._blocks import count_below, row, with_row
from elvg_jax.runtime._compiler import ahead, routine
from elvg_jax.runtime._programs import program
from elvg_jax.runtime._workers import local_threads


class Weights(NamedTuple):
    """Sensitivities to a surface. Arrays have a row a maturity."""

    variances: Floats
    wing_slopes: Floats
    slices: Any = None  # to the `moving` part of its solved rows
    strikes: Floats | None = None  # of the knots, where those move


class OnQuotes(NamedTuple):
    """Sensitivities, with an entry a quote."""

    vols: Floats
    log_strikes: Floats | None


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


def _inputs(setup: Setup, by_strike: bool) -> tuple[Any, Any]:
    return setup.moving, setup.places if by_strike else None


def _adjoint(
    is_newton: bool, by_strike: bool, place: _Place, weights: Any, matrix: Array, parts: Array
) -> tuple[Any, Array]:
    """From weights on the stage's slice and log v, to those on the setup, the slice before and the
    start. Also gives ∂F/∂θ. `parts` says whether to work that out, and whether to do the rest.
    """
    setup, edges, previous, start, found = place
    problem, unknowns = setup.problem, unknowns_of(setup.problem, is_newton)
    centres = (edges[1:] + edges[:-1]) / 2
    pieces = jnp.minimum(count_below(problem.knots, centres), problem.knot_count)

    def equations(theta: Array, given: Any) -> tuple[Array, Any]:
        (moving, places), earlier, start = given[0], previous.moved_to(given[1]), given[2]
        own = (setup.placed_at(places) if by_strike else setup).moved_to(moving)
        equation = Equation(own, edges, pieces, earlier.as_source())
        value, stepped = residual(is_newton, theta, equation, start)
        solved = slice_of(stepped.layer, stepped.wing, earlier.tail)
        return value, (
            solved.moving,
            start + unknowns_of(own.problem, is_newton).interpolate(theta),
        )

    given = _inputs(setup, by_strike), previous.moving, start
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
def _pull_stage(*arguments: Any, is_newton: bool, by_strike: bool) -> tuple[Any, Array]:
    stage = partial(_adjoint, is_newton, by_strike)
    # A routine is a third faster, but takes twice as long to compile: too long for a Hessian.
    return (routine(stage, scatters=True) if is_newton else stage)(*arguments)


@program()
def _pull_setup(problem: Problem, vols: list[Array], weights: Any, *, by_strike: bool) -> Any:
    def inputs(vols: list[Array], factors: Any) -> Any:
        return _inputs(
            (problem.stretched(factors) if by_strike else problem).set_up(vols), by_strike
        )

    return jax.vjp(inputs, vols, jnp.ones_like(problem.x) if by_strike else None)[1](weights)


def _zeros(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape), tree)


def _on_host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


def _rows(tree: Any, count: int) -> list[Any]:
    fields, structure = jax.tree.flatten(tree)
    rows = islice(zip(*map(np.asarray, fields), strict=True), count)
    return [jax.tree.unflatten(structure, own) for own in rows]


def _onto_run(own: Slice, old: Floats, new: Floats) -> tuple[Slice, Callable[..., tuple[Array]]]:
    """On the next run's cells, and the pull-back to its coefficients on its own."""

    def moved(coefficients: Array) -> tuple[Array, Slice]:
        found = slice_on_other_cells(own._replace(coefficients=coefficients), old, new)
        return found.coefficients, found

    _, pull_back, found = jax.vjp(moved, own.coefficients, has_aux=True)
    return _on_host(found), pull_back


class _Visit(NamedTuple):
    term: int
    is_newton: bool
    by_strike: bool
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
        kind = {"is_newton": self.is_newton, "by_strike": self.by_strike}
        return _pull_stage(self.place, weights, matrix, parts, **kind)


class PullBack:
    """Use it in `with`: meanwhile other threads find the stages' Hessians, which do not depend on
    the weights, and compile what is needed.
    """

    def __init__(self, fitted: Fitted, by_strike: bool = False) -> None:
        self._fitted, self._plan, self._by_strike = fitted, fitted.checked_plan(), by_strike
        fitted.require_settled()
        self._setup = fitted.outcome.setup._replace(problem=self._plan.problem)
        self._slices, count = fitted.model.solution().slices, len(fitted.curves.maturities)
        runs = np.asarray(self._slices.edges)
        stages = stages_of(self._plan.problem, fitted.outcome.fits)
        solved = _rows(self._slices.rows, count - 1)
        self._visits: list[_Visit] = []
        self._between_runs: dict[int, Callable[[AnyArray], tuple[Array]]] = {}
        for term, setup in enumerate(_rows(self._setup, count)):
            start, edges = setup.prior.log_v, runs[run := run_of(runs, term)]
            source = solved[term - 1] if term and not setup.problem.rolls else payoff_slice(edges)
            if term and not setup.problem.rolls and run != run_of(runs, term - 1):
                source, self._between_runs[term] = _onto_run(source, runs[run - 1], edges)
            for is_newton, taken, log_v in stages:
                if taken[term]:
                    place = _Place(setup, edges, source, start, log_v[term])
                    self._visits.append(_Visit(term, is_newton, by_strike, place))
                    start = log_v[term]
        self._visits.reverse()

    def __enter__(self) -> Self:
        self._pool = ThreadPoolExecutor(local_threads())
        self._matrices = [
            None if visit.is_newton else self._pool.submit(visit.find_matrix)
            for visit in self._visits
        ]
        by_strike = self._by_strike
        shapes = tuple(map(np.shape, (*jax.tree.leaves(self._plan.problem), self._slices.edges)))
        for is_newton, visit in {visit.is_newton: visit for visit in self._visits}.items():
            ahead((is_newton, by_strike, shapes), visit.find_matrix)
        ahead((by_strike, shapes), lambda: self._to_quotes(_inputs(self._setup, by_strike)))
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _to_quotes(self, on_setup: Any) -> OnQuotes:
        plan, vols = self._plan, self._fitted.book.vol
        on_vols, on_factors = _on_host(
            _pull_setup(plan.problem, plan.laid_out(vols), on_setup, by_strike=self._by_strike)
        )
        on_strikes = plan.by_quote(on_factors) if self._by_strike else None
        return OnQuotes(plan.pulled_back(vols, on_vols), on_strikes)

    @cached_property
    def _elasticities(self) -> Floats:
        """Of the price that Newton's method pins, in each quote's strike."""
        fitted, book = self._fitted, self._fitted.book
        is_call = book.strike > fitted.layout.units[book.term]
        price, slope = fitted.model.price_and_slope(
            book.strike, fitted.curves.maturities[book.term], is_call
        )
        return book.strike * slope / price

    def __call__(self, weights: Weights) -> OnQuotes:
        fitted, outcome = self._fitted, self._fitted.outcome
        count, width = weights.variances.shape
        on_setup = _zeros(_inputs(self._setup, self._by_strike))
        (on_prior, on_pins, _), totals = on_setup[0], jax.tree.leaves(on_setup)
        if weights.strikes is not None:
            on_setup[1][1][:count, :width] = weights.strikes * fitted.layout.units[:, None]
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
            if term and not visit.place.setup.problem.rolls:
                if term in self._between_runs:
                    on_previous = *self._between_runs[term](on_previous[0]), *on_previous[1:]
                on_slices[term - 1] = list(map(np.add, on_slices[term - 1], _on_host(on_previous)))
        on_prior.log_v[:] += on_log_v
        on_vols, on_strikes = self._to_quotes(on_setup)
        if on_strikes is None:
            return OnQuotes(on_vols, None)
        # A pin stays on its edge, so the price that it holds is that much short of the quote's.
        return OnQuotes(on_vols, on_strikes - self._plan.by_quote(on_pins) * self._elasticities)
