"""The fit of one maturity, by Levenberg-Marquardt."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax.calibration._rounds import MAX_TRUNCATION
from elvg_jax.calibration.spreads._loss import Loss
from elvg_jax.calibration.spreads._prices import Priced, Term
from elvg_jax.model._step import Layer

_MAX_STEPS, _MAX_MOVE = 200, 1.5
# Of the loss. The first is small enough for a bump of 0.1 bp to agree with the Greeks.
_LAST_GAIN, _ROUGH_GAIN = 1e-10, 1e-1
_USELESS_TRUNCATION = 1e-2
_NEWTON_STEPS, _LENGTHS = 2, (1.5, 1.0, 0.6, 0.3, 0.1, 0.02)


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


def _move_from(point: _Point, loss: Loss, damping: Array) -> tuple[Array, Array]:
    """A move, and the gain that it promises.

    The loss has corners that a quadratic cannot see, so the move minimises the whole loss of
    the linearised errors. That takes no further solve.
    """
    jacobian = point.priced.jacobian * loss.bands.tightness[:, None]
    start, lengths = loss.errors(point.priced.log_prices), jnp.array(_LENGTHS)

    def refine(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        move, gain = state
        theta, errors = point.theta + move, start + jacobian @ move
        gradient, hessian = loss.quadratic(theta, errors, jacobian)
        gradient += damping * move
        factor = jnp.linalg.cholesky(hessian + damping * jnp.eye(move.shape[0]))
        newton = -jax.scipy.linalg.cho_solve((factor, True), gradient)
        change = jacobian @ newton

        def damped_loss(length: Array) -> Array:
            size = jnp.sum((move + length * newton) ** 2)
            return (
                loss.value(theta + length * newton, errors + length * change) + damping * size / 2
            )

        length = lengths[jnp.argmin(jax.vmap(damped_loss)(lengths))]
        return move + length * newton, gain - newton @ gradient

    move, gain = lax.fori_loop(
        0, _NEWTON_STEPS, refine, (jnp.zeros_like(point.theta), jnp.zeros(()))
    )
    return move / jnp.maximum(1.0, jnp.max(jnp.abs(move)) / _MAX_MOVE), gain


def fit_term(term: Term, loss: Loss, prior: Array, start: Array) -> tuple[Layer, Found]:
    """Minimise the loss from log v = `start`. `prior` is log v where θ is zero."""

    def improve(search: _Search) -> _Search:
        priced = term.priced(prior + search.trial)
        trial = _Point(
            search.trial, loss.value(search.trial, loss.errors(priced.log_prices)), priced
        )
        sound = (priced.truncation < _USELESS_TRUNCATION) & jnp.isfinite(priced.jacobian.sum())
        better = (sound & (trial.loss <= search.best.loss)) | (search.steps == 0)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, search.best)
        damping = jnp.where(better, search.damping / 5, jnp.maximum(search.damping * 6, 0.1))
        move, gain = _move_from(best, loss, damping)
        # On cells that no longer suit v, polishing is wasted: the next round has new ones.
        enough = jnp.where(best.priced.truncation > MAX_TRUNCATION, _ROUGH_GAIN, _LAST_GAIN)
        return _Search(best, best.theta + move, damping, search.steps + 1, gain < enough)

    theta, zero = start - prior, jnp.zeros(())
    unpriced = Priced(
        term.previous, loss.bands.centre, jnp.zeros(loss.bands.x.shape + theta.shape), zero
    )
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
    return priced.layer, Found(
        prior + theta, priced.log_prices, priced.truncation, search.steps, search.converged
    )
