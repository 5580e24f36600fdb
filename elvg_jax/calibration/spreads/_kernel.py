"""The whole fit to bids and asks as one compiled function of fixed-shape arrays."""

from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax.calibration._prior import Prior
from elvg_jax.calibration._rounds import Outcome, Terms, fit_in_rounds, outcome_of
from elvg_jax.calibration.spreads._bands import Bands, bands_of
from elvg_jax.calibration.spreads._loss import Loss, roughness_matrix
from elvg_jax.calibration.spreads._plan import Problem
from elvg_jax.calibration.spreads._prices import Term, points_of, segments_from
from elvg_jax.calibration.spreads._prior import prior_of
from elvg_jax.calibration.spreads._search import Found, fit_term
from elvg_jax.model._curves import Drift, drift_of
from elvg_jax.model._mesh import Mesh
from elvg_jax.model._step import Layer, payoff_layer

# v moves far from the prior, so the cells start narrower than it needs.
_CELL_WIDTH = 0.7


class Setup(NamedTuple):
    """What follows from the quotes alone. Each field has one row a maturity."""

    problem: Problem
    drift: Drift
    prior: Prior
    bands: Bands


def set_up(problem: Problem, bid_vols: Array, ask_vols: Array) -> Setup:
    prior, bands = prior_of(problem, bid_vols, ask_vols), bands_of(problem, bid_vols, ask_vols)
    return Setup(problem, drift_of(problem.forward), prior, bands)


def terms_of(setup: Setup) -> Terms:
    problem, drift, prior, bands = setup
    shape = problem.knots, problem.knot_count, prior.wing_slopes
    last_strike = jnp.max(jnp.where(bands.tightness > 0, bands.x, 0.0))
    segments = partial(jax.vmap(segments_from), *shape)
    return Terms(segments, drift, problem.knot_count > 0, last_strike, jnp.zeros(()))


def term_of(row: Setup, edges: Array, pieces: Array, previous: Layer) -> tuple[Term, Loss]:
    problem, drift, prior, bands = row
    knots, count, points = problem.knots, problem.knot_count, points_of(edges, bands.x)
    term = Term(knots, count, prior.wing_slopes, drift, edges, pieces, previous, points)
    return term, Loss(bands, roughness_matrix(knots, count, prior.total_vol, problem.smoothness))


def _fit_terms(setup: Setup, mesh: Mesh, fits: Found, count: Array) -> Found:
    def fit_one(index: Array, state: tuple[Layer, Found]) -> tuple[Layer, Found]:
        previous, fits = state
        row, pieces, last = jax.tree.map(itemgetter(index), (setup, mesh.pieces, fits))
        term, loss = term_of(row, mesh.edges, pieces, previous)
        layer, fit = fit_term(term, loss, row.prior.log_v, last.log_v)
        fit = fit._replace(steps=last.steps + fit.steps)
        return layer, jax.tree.map(lambda rows, row: rows.at[index].set(row), fits, fit)

    return lax.fori_loop(0, count, fit_one, (payoff_layer(mesh.edges), fits))[1]


@partial(jax.jit, static_argnames="capacity")
def fit_spreads(
    problem: Problem, bid_vols: Array, ask_vols: Array, start: Array, capacity: int
) -> Outcome:
    """Fit the vols, [maturity, quote], from θ = `start` or, where that is NaN, the prior."""
    setup = set_up(problem, bid_vols, ask_vols)
    terms = terms_of(setup)
    guess, no = (
        setup.prior.log_v + jnp.where(jnp.isnan(start), 0.0, start),
        jnp.zeros_like(terms.live),
    )
    unfitted = Found(guess, setup.bands.centre, no.astype(float), no.astype(int), no)
    final = fit_in_rounds(terms, partial(_fit_terms, setup), unfitted, capacity, _CELL_WIDTH)
    return outcome_of(final, terms, problem.maturity, setup.prior, problem.x)
