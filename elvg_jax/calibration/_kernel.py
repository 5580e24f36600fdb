"""The whole calibration as one compiled function of fixed-shape arrays."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax._arrays import AnyArray
from elvg_jax.calibration._problem import Problem, Term
from elvg_jax.calibration._rounds import Outcome, fit_in_rounds, outcome_of, worst_before
from elvg_jax.calibration._setup import Setup, set_up, terms_of
from elvg_jax.calibration._turns import TermFit, fit_term
from elvg_jax.model._mesh import Mesh
from elvg_jax.model._step import Layer, payoff_layer
from elvg_jax.runtime._blocks import pick, row, with_row
from elvg_jax.runtime._compiler import routine
from elvg_jax.runtime._programs import program

# From a good start, cells a little narrower than it needs mostly spare a second round.
_WARM_WIDTH = 0.93


class Diagnosis(NamedTuple):
    """What stood in the way of an exact fit, [maturity, quote], and which fits were made."""

    setup: Setup  # but for the problem and the guess
    overshot: AnyArray  # by the fit of the maturity before
    pinned: AnyArray  # [maturity]
    closest_log_v: AnyArray  # where there was a closest fit


def _fit_terms(setup: Setup, mesh: Mesh, fits: TermFit, count: Array) -> TermFit:
    """Fit the first `count` maturities in turn, each from its entry in `fits`."""

    def fit_one(index: Array, state: tuple[Layer, TermFit]) -> tuple[Layer, TermFit]:
        previous, fits = state
        one, start, pieces = jax.tree.map(lambda rows: row(rows, index), (setup, fits, mesh.pieces))
        term = Term(one.problem, one.drift, one.prior.wing_slopes, mesh.edges, pieces, previous)
        layer, fit = fit_term(term, one, start, worst_before(fits.truncation, index))
        return layer, jax.tree.map(lambda rows, own: with_row(rows, index, own), fits, fit)

    return lax.fori_loop(0, count, fit_one, (payoff_layer(mesh.edges), fits))[1]


@program("native")
def fit_surface(
    problem: Problem, vols: Array, start: Array, *, capacity: int
) -> tuple[Outcome, Diagnosis]:
    """Fit `vols`, [maturity, quote], on at most `capacity` cells, from θ = `start` or,
    where that is NaN, from the guess.
    """
    setup = routine(set_up)(problem, vols)._replace(problem=problem)
    terms = terms_of(setup)
    # Only the unknowns are taken from the start, so that it leaves no mark on the answer.
    tied = jax.vmap(lambda ties, theta: ties.spread(pick(theta, ties.knot)))(problem.free, start)
    guess = jnp.where(jnp.isnan(start), setup.guess, setup.prior.log_v + tied)
    no, quotes = jnp.zeros_like(terms.live), (setup.targets.log_value, setup.butterfly)
    unfitted = TermFit(guess, guess, no.astype(int), no, no, *quotes, no.astype(float))
    width = jnp.where(jnp.isnan(start[0, 0]), 1.0, _WARM_WIDTH)
    final = fit_in_rounds(terms, partial(_fit_terms, setup), unfitted, capacity, width)
    outcome = routine(partial(outcome_of, terms))(
        final, problem.maturity, setup.prior, setup.targets.x
    )
    fits, kept = final.fits, setup._replace(problem=None, guess=None)
    return outcome, Diagnosis(kept, fits.overshot, fits.pinned, fits.closest_log_v)
