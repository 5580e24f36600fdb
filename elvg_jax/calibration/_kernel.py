"""The whole calibration as one compiled function of fixed-shape arrays."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax._arrays import AnyArray
from elvg_jax._native import Routine, native_jit
from elvg_jax.calibration._problem import Problem, Term
from elvg_jax.calibration._rounds import Outcome, fit_in_rounds, outcome_of, worst_before
from elvg_jax.calibration._setup import Setup, set_up, terms_of
from elvg_jax.calibration._turns import TermFit, fit_term
from elvg_jax.model._mesh import Mesh
from elvg_jax.model._step import Layer, payoff_layer

# From a good start, cells a little narrower than it needs mostly spare a second round.
_WARM_WIDTH = 0.93


class Diagnosis(NamedTuple):
    """What stood in the way of an exact fit, [maturity, quote], and which fits were made."""

    market_log_prices: AnyArray  # of puts up to x = 1 and calls beyond
    butterfly: AnyArray
    overshot: AnyArray  # by the fit of the maturity before
    pinned: AnyArray  # [maturity]
    closest_log_v: AnyArray  # where there was a closest fit


def _fit_terms(setup: Setup, mesh: Mesh, fits: TermFit, count: Array) -> TermFit:
    """Fit the first `count` maturities in turn, each from its entry in `fits`."""

    def fit_one(index: Array, state: tuple[Layer, TermFit]) -> tuple[Layer, TermFit]:
        previous, fits = state
        one, start, pieces = jax.tree.map(lambda rows: rows[index], (setup, fits, mesh.pieces))
        term = Term(one.problem, one.drift, one.prior.wing_slopes, mesh.edges, pieces, previous)
        layer, fit = fit_term(term, one, start, worst_before(fits.truncation, index))
        return layer, jax.tree.map(lambda rows, row: rows.at[index].set(row), fits, fit)

    return lax.fori_loop(0, count, fit_one, (payoff_layer(mesh.edges), fits))[1]


@native_jit("capacity")
def fit_surface(
    problem: Problem, vols: Array, start: Array, *, capacity: int, routine: Routine
) -> tuple[Outcome, Diagnosis]:
    """Fit `vols`, [maturity, quote], on at most `capacity` cells, from θ = `start` or,
    where that is NaN, from the guess.
    """
    setup, guess, butterfly = routine(set_up)(problem, vols)
    terms = terms_of(setup)
    # Only the unknowns are taken from the start, so that it leaves no mark on the answer.
    tied = jax.vmap(lambda ties, theta: ties.spread(theta[ties.knot]))(problem.free, start)
    guess = jnp.where(jnp.isnan(start), guess, setup.prior.log_v + tied)
    no = jnp.zeros_like(terms.live)
    unfitted = TermFit(
        guess, guess, no.astype(int), no, no, setup.targets.log_value, butterfly, no.astype(float)
    )
    width = jnp.where(jnp.isnan(start[0, 0]), 1.0, _WARM_WIDTH)
    final = fit_in_rounds(terms, partial(_fit_terms, setup), unfitted, capacity, routine, width)
    outcome = routine(partial(outcome_of, terms))(
        final, problem.maturity, setup.prior, setup.targets.x
    )
    fits = final.fits
    return outcome, Diagnosis(
        setup.targets.log_value, butterfly, fits.overshot, fits.pinned, fits.closest_log_v
    )
