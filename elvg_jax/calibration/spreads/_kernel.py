"""The whole fit to bids and asks as one compiled function of fixed-shape arrays."""

from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax.calibration._rounds import Outcome, Terms, fit_in_rounds, outcome_of
from elvg_jax.calibration.spreads._bands import bands_of
from elvg_jax.calibration.spreads._loss import Loss, roughness_matrix
from elvg_jax.calibration.spreads._plan import Problem
from elvg_jax.calibration.spreads._prices import Term, points_of, segments_from
from elvg_jax.calibration.spreads._prior import prior_of
from elvg_jax.calibration.spreads._search import Found, fit_term
from elvg_jax.model._curves import drift_of
from elvg_jax.model._mesh import Mesh
from elvg_jax.model._step import Layer, payoff_layer

# v moves far from the prior, so the cells start narrower than it needs.
_CELL_WIDTH = 0.7


@partial(jax.jit, static_argnames="capacity")
def fit_spreads(
    problem: Problem, bid_vols: Array, ask_vols: Array, start: Array, capacity: int
) -> tuple[Outcome, None]:
    """Fit the vols, [maturity, quote], from log v = `start` or, where that is NaN, the prior."""
    drift, live = drift_of(problem.forward), problem.knot_count > 0
    prior, bands = prior_of(problem, bid_vols, ask_vols), bands_of(problem, bid_vols, ask_vols)
    shape = problem.knots, problem.knot_count, prior.wing_slopes

    def fit_terms(mesh: Mesh, fits: Found, count: Array) -> Found:
        def fit_one(index: Array, state: tuple[Layer, Found]) -> tuple[Layer, Found]:
            previous, fits = state
            rows = shape, drift, mesh.pieces, bands, prior, problem.smoothness, fits
            (knots, size, slopes), step, pieces, band, one, smoothness, last = jax.tree.map(
                itemgetter(index), rows
            )
            points = points_of(mesh.edges, band.x)
            term = Term(knots, size, slopes, step, mesh.edges, pieces, previous, points)
            loss = Loss(band, roughness_matrix(knots, size, one.total_vol, smoothness))
            layer, fit = fit_term(term, loss, one.log_v, last.log_v)
            fit = fit._replace(steps=last.steps + fit.steps)
            return layer, jax.tree.map(lambda rows, row: rows.at[index].set(row), fits, fit)

        return lax.fori_loop(0, count, fit_one, (payoff_layer(mesh.edges), fits))[1]

    guess, no = jnp.where(jnp.isnan(start), prior.log_v, start), jnp.zeros_like(live)
    unfitted = Found(guess, bands.centre, no.astype(float), no.astype(int), no)
    all_segments = partial(jax.vmap(segments_from), *shape)
    last_strike = jnp.max(jnp.where(bands.tightness > 0, bands.x, 0.0))
    terms = Terms(all_segments, drift, live, last_strike, jnp.zeros(()))
    final = fit_in_rounds(terms, fit_terms, unfitted, capacity, _CELL_WIDTH)
    return outcome_of(final, terms, problem.maturity, prior.wing_slopes, problem.x), None
