"""The whole calibration as one compiled function of fixed-shape arrays."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax._arrays import AnyArray
from elvg_jax.calibration._problem import Term
from elvg_jax.calibration._rounds import Outcome, fit_in_rounds, outcome_of, worst_before
from elvg_jax.calibration._setup import Setup, terms_of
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

    market_log_prices: AnyArray  # of puts up to x = 1 and calls beyond
    butterfly: AnyArray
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
def _search(setup: Setup, start: Array, *, capacity: int) -> tuple[Outcome, tuple[Array, ...]]:
    def started(setup: Setup, start: Array) -> TermFit:
        # Only the unknowns are taken from the start, so that it leaves no mark on the answer.
        tied = jax.vmap(lambda ties, own: ties.spread(pick(own, ties.knot)))(
            setup.problem.free, start
        )
        guess = jnp.where(jnp.isnan(start), setup.guess, setup.prior.log_v + tied)
        no, quotes = jnp.zeros(len(start), bool), (setup.targets.log_value, setup.butterfly)
        return TermFit(guess, guess, no.astype(int), no, no, *quotes, no.astype(float))

    terms, width = terms_of(setup), jnp.where(jnp.isnan(start[0, 0]), 1.0, _WARM_WIDTH)
    final = fit_in_rounds(terms, partial(_fit_terms, setup), started(setup, start), capacity, width)
    outcome = routine(partial(outcome_of, terms))(
        final, setup.problem.maturity, setup.prior, setup.targets.x
    )
    return outcome, (final.fits.overshot, final.fits.pinned, final.fits.closest_log_v)


def fit_surface(setup: Setup, start: AnyArray, capacity: int) -> tuple[Outcome, Diagnosis]:
    """Fit on at most `capacity` cells, from θ = `start` or, where that is NaN, from the guess."""
    outcome, found = _search(setup, start, capacity=capacity)
    return outcome, Diagnosis(setup.targets.log_value, setup.butterfly, *found)
