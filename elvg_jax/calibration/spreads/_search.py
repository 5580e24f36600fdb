"""The fit of one maturity, by Levenberg-Marquardt."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax.calibration._rounds import MAX_TRUNCATION
from elvg_jax.calibration.spreads._bands import Bands
from elvg_jax.calibration.spreads._loss import Penalty, errors_of
from elvg_jax.calibration.spreads._move import Linearised, Loss, move_from
from elvg_jax.calibration.spreads._prices import Priced, Term
from elvg_jax.model._step import Layer, layer_of, used_cells

_MAX_STEPS = 200
# Of the loss. The first is small enough for a bump of 0.1 bp to agree with the Greeks.
_LAST_GAIN, _ROUGH_GAIN = 1e-10, 1e-1
_USELESS_TRUNCATION = 1e-2


class Found(NamedTuple):
    log_v: Array
    log_prices: Array
    truncation: Array
    steps: Array
    converged: Array


class _Point(NamedTuple):
    theta: Array
    loss: Array
    priced: Priced


class _Search(NamedTuple):
    best: _Point
    trial: Array
    damping: Array
    steps: Array
    converged: Array


def fit_term(
    term: Term, bands: Bands, penalty: Penalty, prior: Array, start: Array, earlier: Array
) -> tuple[Layer, Found]:
    """Minimise the loss from log v = `start`. `prior` is log v where θ is zero.

    `earlier` is the worst truncation of the maturities before.
    """
    stencil, points = term.stencil(), term.points
    loss = Loss(bands, term.pieces[points.cell], points.size, penalty, term.knot_count)

    def improve(search: _Search) -> _Search:
        priced = term.priced(stencil, prior + search.trial)
        value = loss.value(search.trial, errors_of(bands, priced.log_prices))
        trial = _Point(search.trial, value, priced)
        sound = (priced.truncation < _USELESS_TRUNCATION) & jnp.isfinite(priced.slopes.sum())
        better = (sound & (trial.loss <= search.best.loss)) | (search.steps == 0)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, search.best)
        damping = jnp.where(better, search.damping / 5, jnp.maximum(search.damping * 6, 0.1))
        errors, slopes = errors_of(bands, best.priced.log_prices), best.priced.slopes
        move, gain = move_from(
            Linearised(best.theta, errors, slopes, best.priced.coupling), loss, damping
        )
        # On cells that no longer suit v, polishing is wasted: the next round has new ones.
        rough = jnp.maximum(best.priced.truncation, earlier) > MAX_TRUNCATION
        enough = jnp.where(rough, _ROUGH_GAIN, _LAST_GAIN)
        return _Search(best, best.theta + move, damping, search.steps + 1, gain < enough)

    theta, zero = start - prior, jnp.zeros(())
    unpriced = jax.tree.map(jnp.zeros_like, jax.eval_shape(term.priced, stencil, start))
    search = lax.while_loop(
        lambda search: ~search.converged & (search.steps < _MAX_STEPS) & (search.damping < 1e30),
        improve,
        _Search(
            _Point(theta, zero, unpriced),
            theta,
            jnp.array(0.1),
            jnp.zeros((), int),
            jnp.array(False),
        ),
    )
    theta, _, priced = search.best
    layer, _ = layer_of(priced.solution, term.drift, term.previous, used_cells(term.edges))
    return layer, Found(
        prior + theta, priced.log_prices, priced.truncation, search.steps, search.converged
    )
