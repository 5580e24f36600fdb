"""One maturity's fit: Newton first. Failing that the closest fit, and Newton again from there.

They take turns in one loop, which ends with a solve for the answer's own prices. So the solver
and its tangents, which are most of the program, are compiled once.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax.calibration import _closest as closest
from elvg_jax.calibration import _exact as exact
from elvg_jax.calibration._jacobian import coupling_of
from elvg_jax.calibration._problem import Term
from elvg_jax.calibration._setup import Setup
from elvg_jax.model._step import Layer, Solution, Step, layer_of, used_cells


class TermFit(NamedTuple):
    log_v: Array
    closest_log_v: Array
    steps: Array
    pinned: Array  # whether Newton's method found the root
    converged: Array
    log_prices: Array
    overshot: Array
    truncation: Array


class _Searches(NamedTuple):
    newton: exact.Newton
    nearest: closest.Search


class _Turn(NamedTuple):
    searches: _Searches
    solution: Solution
    finished: Array


def fit_term(term: Term, setup: Setup, start: TermFit, earlier: Array) -> tuple[Layer, TermFit]:
    """`earlier` is the worst truncation of the maturities before."""
    problem, prior = term.problem, setup.prior.log_v
    quoted, free = term.stencil(problem.quoted), term.stencil(problem.free)
    overshot = exact.under_previous(term, quoted, setup.targets)
    may_be_exact = setup.may_be_exact & ~overshot.any()
    term = term._replace(problem=closest.before_newton(problem, may_be_exact))
    objective = closest.objective_of(term, setup.aims, setup.prior)
    pins = exact.pins_of(problem.quoted, quoted, setup.targets)

    def answer(searches: _Searches) -> Array:
        newton, nearest = searches
        return jnp.where(newton.converged, newton.log_v, objective.log_v(nearest.best.theta))

    def improve(searches: _Searches, log_v: Array, step: Step) -> _Searches:
        newton, nearest = searches
        stencil = jax.tree.map(partial(jnp.where, newton.goes_on), quoted, free)
        coupling, tangents = coupling_of(stencil, log_v, step)
        truncated = jnp.maximum(tangents.truncation, earlier)

        def by_newton() -> _Searches:
            change = exact.newton_change(quoted, step, coupling.in_theta)
            return _Searches(newton.moved(problem.quoted.spread(change), prior, truncated), nearest)

        def by_closest() -> _Searches:
            prices = step.solution.log_prices(free.cell)
            search = closest.improved(objective, nearest, prices, coupling, truncated)
            again = may_be_exact & ~search.goes_on
            return _Searches(
                exact.newton_from(objective.log_v(search.best.theta), again, newton.steps), search
            )

        improved: _Searches = lax.cond(newton.goes_on, by_newton, by_closest)
        return improved

    def take_turn(turn: _Turn) -> _Turn:
        newton, nearest = searches = turn.searches
        nearing = ~newton.converged & nearest.goes_on
        log_v = jnp.where(nearing, objective.log_v(nearest.trial), answer(searches))
        log_v = jnp.where(newton.goes_on, newton.log_v, log_v)
        step = term.solve(log_v, pins._replace(pinned=pins.pinned & newton.goes_on))
        goes_on = newton.goes_on | nearing
        searches = lax.cond(goes_on, improve, lambda same, *_: same, searches, log_v, step)
        return _Turn(searches, step.solution, ~goes_on)

    newton = exact.newton_from(start.log_v, may_be_exact & ~problem.has_ceilings, start.steps)
    first = _Searches(newton, closest.search_from(objective, start.log_v))
    unsolved = jax.tree.map(jnp.zeros_like, jax.eval_shape(term.solve, prior, pins).solution)
    searches, solution, _ = lax.while_loop(
        lambda turn: ~turn.finished,
        take_turn,
        _Turn(first, unsolved, jnp.array(False)),
    )
    newton, nearest = searches
    layer, truncated = layer_of(solution, term.drift, term.previous, used_cells(term.edges))
    truncated = jnp.maximum(truncated, earlier)
    return layer, TermFit(
        answer(searches),
        objective.log_v(nearest.best.theta),
        newton.steps + nearest.steps,
        newton.converged,
        nearest.converged | (newton.converged & ~problem.has_ceilings),
        solution.log_prices(quoted.cell),
        overshot,
        jnp.maximum(jnp.where(newton.converged, newton.truncation, 0.0), truncated),
    )
