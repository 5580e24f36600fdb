"""The whole fit to bids and asks as one compiled function of fixed-shape arrays."""

from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax.calibration._prior import Prior
from elvg_jax.calibration._rounds import Outcome, Terms, fit_in_rounds, outcome_of, worst_before
from elvg_jax.calibration.spreads._bands import Bands, bands_of
from elvg_jax.calibration.spreads._loss import Penalty, penalty_of
from elvg_jax.calibration.spreads._plan import Problem
from elvg_jax.calibration.spreads._prices import Term, points_of
from elvg_jax.calibration.spreads._prior import prior_of
from elvg_jax.calibration.spreads._search import Found, fit_term
from elvg_jax.model._curves import Drift, drift_of
from elvg_jax.model._mesh import Mesh
from elvg_jax.model._step import Layer, payoff_layer
from elvg_jax.model._variance import segments_from
from elvg_jax.runtime._blocks import interpolate
from elvg_jax.runtime._compiler import routine
from elvg_jax.runtime._programs import program
from elvg_jax.special._log import log

# v moves far from the prior, so the cells start narrower than it needs.
_CELL_WIDTH = 0.7


class Setup(NamedTuple):
    """What follows from the quotes alone. Each field has one row a maturity."""

    problem: Problem
    drift: Drift
    prior: Prior
    bands: Bands

    @property
    def moving(self) -> Any:
        """What the answer follows as the vols move. The prior comes first."""
        return self.prior, self.bands.centre, self.bands.tightness, self.bands.mid

    def moved_to(self, moving: Any) -> "Setup":
        prior, centre, tightness, mid = moving
        return self._replace(
            prior=prior, bands=self.bands._replace(centre=centre, tightness=tightness, mid=mid)
        )


def set_up(problem: Problem, bid_vols: Array, ask_vols: Array) -> Setup:
    prior, bands = prior_of(problem, bid_vols, ask_vols), bands_of(problem, bid_vols, ask_vols)
    return Setup(problem, drift_of(problem.forward), prior, bands)


def terms_of(setup: Setup) -> Terms:
    problem, drift, prior, bands = setup
    shape = problem.knots, problem.knot_count, prior.wing_slopes
    last_strike = jnp.max(jnp.where(bands.tightness > 0, bands.x, 0.0))
    segments = partial(jax.vmap(segments_from), *shape)
    return Terms(segments, drift, problem.knot_count > 0, last_strike, jnp.zeros(()))


def term_of(row: Setup, edges: Array, pieces: Array, previous: Layer) -> tuple[Term, Penalty]:
    problem, drift, prior, bands = row
    knots, count = problem.knots, problem.knot_count
    points = points_of(edges, bands.x, problem.quote_count + problem.ceiling_count)
    term = Term(knots, count, prior.wing_slopes, drift, edges, pieces, previous, points)
    return term, penalty_of(knots, count, prior.total_vol, problem.smoothness)


def _like_the_last(setup: Setup, fits: Found, index: Array) -> Array:
    """A start with the θ of the maturity before, at the same standard deviations."""
    pair, prior = jnp.stack([jnp.maximum(index - 1, 0), index]), setup.prior
    z = log(setup.problem.knots[pair]) / prior.total_vol[pair, None]
    theta = interpolate(z[1], z[0], (fits.log_v - prior.log_v)[pair[0]])
    return prior.log_v[index] + theta


def _fit_terms(setup: Setup, fresh: Array, mesh: Mesh, fits: Found, count: Array) -> Found:
    def fit_one(index: Array, state: tuple[Layer, Found]) -> tuple[Layer, Found]:
        previous, fits = state
        row, pieces, last = jax.tree.map(itemgetter(index), (setup, mesh.pieces, fits))
        term, penalty = term_of(row, mesh.edges, pieces, previous)
        start = jnp.where(fresh & (last.steps == 0), _like_the_last(setup, fits, index), last.log_v)
        earlier = worst_before(fits.truncation, index)
        layer, fit = fit_term(term, row.bands, penalty, row.prior.log_v, start, earlier)
        fit = fit._replace(steps=last.steps + fit.steps)
        return layer, jax.tree.map(lambda rows, row: rows.at[index].set(row), fits, fit)

    return lax.fori_loop(0, count, fit_one, (payoff_layer(mesh.edges), fits))[1]


@program("native")
def fit_spreads(
    problem: Problem, bid_vols: Array, ask_vols: Array, start: Array, *, capacity: int
) -> tuple[Outcome, Setup]:
    """Fit the vols, [maturity, quote], from θ = `start` or, where that is NaN, the prior.

    Also gives the setup, but for the problem.
    """
    setup = routine(set_up)(problem, bid_vols, ask_vols)._replace(problem=problem)
    terms = terms_of(setup)
    guess, no = (
        setup.prior.log_v + jnp.where(jnp.isnan(start), 0.0, start),
        jnp.zeros_like(terms.live),
    )
    unfitted = Found(guess, setup.bands.centre, no.astype(float), no.astype(int), no)
    final = fit_in_rounds(
        terms,
        partial(_fit_terms, setup, jnp.isnan(start[0, 0])),
        unfitted,
        capacity,
        _CELL_WIDTH,
    )
    quote = jnp.minimum(jnp.arange(problem.x.shape[1])[None], problem.quote_count[:, None] - 1)
    log_prices = jnp.take_along_axis(final.fits.log_prices, quote, axis=1, mode="clip")
    final = final._replace(fits=final.fits._replace(log_prices=log_prices))
    outcome: Outcome = routine(partial(outcome_of, terms))(
        final, problem.maturity, setup.prior, problem.x
    )
    return outcome, setup._replace(problem=None)
