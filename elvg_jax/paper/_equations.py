"""The two sets of equations for one maturity's log v, with their Jacobians.

`finSystem` has four equations a quote. Continuity of v holds by construction, and pinning the
quoted prices settles both integration constants, which leaves one mismatch of slopes a quote.
Algorithm 1 matches the slopes instead, and is left with one error in price a quote.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from elvg_jax._arrays import AnyArray
from elvg_jax.paper._term import Term, edge_prices_of, slope_mismatches, solve
from elvg_jax.runtime._programs import program


class Residuals(NamedTuple):
    """The residuals of both sets of equations, with an entry a knot and zero on the padding."""

    mismatch: AnyArray
    error: AnyArray  # of the undiscounted price over the spot


class TermProblem(NamedTuple):
    """One maturity's equation, with the prices that its solution has to meet."""

    term: Term
    quoted: AnyArray  # out-of-the-money prices at the knots
    typical: AnyArray  # the typical size of v


def _residuals(problem: TermProblem, log_v: Array) -> Residuals:
    term = problem.term._replace(variances=jnp.exp(log_v))
    solution = solve(term, jnp.zeros(0))
    edge = jnp.searchsorted(term.edges, term.knots, method="compare_all")
    used = jnp.arange(edge.shape[0]) < term.knot_count
    pinned = jnp.full(term.edges.shape, jnp.nan).at[edge].set(problem.quoted)
    mismatch = slope_mismatches(solution, edge_prices_of(term, solution, pinned))[edge]
    # The mismatch is taken relative to the size of the price's slope, and damped by arcsinh, so
    # that no far quote drowns the others.
    mismatch = jnp.arcsinh(mismatch * jnp.sqrt(problem.typical) / (problem.quoted + 1e-100))
    error = edge_prices_of(term, solution)[edge] - problem.quoted
    return Residuals(jnp.where(used, mismatch, 0.0), jnp.where(used, error, 0.0))


def price_errors(problem: TermProblem, log_v: Array) -> Array:
    error: Array = _residuals(problem, log_v).error
    return error


@program("large")
def linearised(problem: TermProblem, log_v: Array) -> tuple[Residuals, Residuals]:
    """Return the residuals and their Jacobians in log v."""
    twice = jax.jacfwd(lambda log_v: (_residuals(problem, log_v),) * 2, has_aux=True)
    jacobians, residuals = twice(log_v)
    return residuals, jacobians
