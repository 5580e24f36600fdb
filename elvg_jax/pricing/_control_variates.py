"""Vanillas as control variates for a mean over paths.

A fitted local vol is rough, so each path's derivative is noisy, above all for gamma and theta.
The vanillas that best hedge the payoff share that noise, and their own Greeks are known.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import Floats
from elvg_jax.model.surface._model import Model

_MOST_TIMES = 4
# In standard deviations. A call and a put share the forward, so that together they span a line.
_PUTS = np.linspace(-2.5, 0, 11)
_DEVIATIONS, _ARE_CALLS = np.append(_PUTS, -_PUTS), np.repeat([False, True], len(_PUTS))
_PATHS_A_CONTROL = 20  # with fewer, the regression would fit the noise
_RIDGE = 1e-6


def sampling_error(model: Model, times: Floats, spots: Array, amounts: Array) -> Array:
    """Estimate the sampling error in the mean of `amounts`, from that of the hedging vanillas.

    The weights of the hedge are held fixed under a derivative.
    """
    first = min(int(times.searchsorted(model.start, side="right")), len(times) - 1)
    chosen = np.unique(np.linspace(len(times) - 1, first, _MOST_TIMES).round().astype(int))
    if len(spots) < _PATHS_A_CONTROL * len(chosen) * len(_DEVIATIONS):
        return jnp.zeros(amounts.shape[1:])
    years, still = times[chosen, None], model.unmoved
    deviation = still.query("implied_vol", forward := still.forward(years), years) * np.sqrt(years)
    strikes = lax.stop_gradient(forward * jnp.exp(deviation * _DEVIATIONS[None]))
    gains = (spots[:, chosen, None] - strikes[None]) * np.where(_ARE_CALLS, 1.0, -1.0)[None, None]
    controls = jnp.maximum(gains, 0.0).reshape(len(spots), -1)
    exact = model.query("price", strikes, years, _ARE_CALLS[None]) / model.discount(years)
    # With the returns between those times, the vanillas also span the returns' squares.
    levels = spots[:, chosen] / jnp.asarray(model.forward(years)).T
    controls = jnp.hstack([controls, levels[:, 1:] / levels[:, :-1]])
    errors = controls.mean(axis=0) - jnp.append(exact.ravel(), np.ones(len(chosen) - 1))

    controls, paid = lax.stop_gradient((controls, amounts.reshape(len(spots), -1)))
    centred = controls - controls.mean(axis=0, keepdims=True)
    moments = centred.T @ centred
    ridge = _RIDGE * (jnp.diag(moments) + _RIDGE * moments.max()) + 1e-300
    hedge = jnp.linalg.solve(moments + jnp.diag(ridge), centred.T @ paid)
    return (errors @ hedge).reshape(amounts.shape[1:])
