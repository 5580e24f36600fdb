"""Asians, forward starts and cliquets, by Monte Carlo under the local vol.

Every valuation takes the same random numbers, so differences between markets have little noise.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray, Bools, Floats
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._control_variates import sampling_error
from elvg_jax.pricing._paths import PATHS, paths_of
from elvg_jax.pricing.exotics._terms import AsianTerms, CliquetTerms
from elvg_jax.runtime._blocks import bucket, padded_rows
from elvg_jax.runtime._gather import placed

_STEPS = 32  # before the dates and the surface's maturities cut them
_OPTIONS_AT_ONCE = 64


def _means(
    model: Model, times: tuple[float, ...], payoffs: Callable[[Array], list[Array]]
) -> list[Array]:
    """Return the means of the payoffs over the paths, corrected by control variates.

    `payoffs` returns arrays of [path, option]. The paths that it gets are padded with repeats of
    their last time.
    """
    padded = padded_rows(np.array(times), bucket(len(times), 4, growth=4))
    spots = paths_of(model, padded, jax.random.key(0), PATHS, _STEPS, is_padded=True)
    return [
        amounts.mean(axis=0) - sampling_error(model, np.array(times), spots, amounts)
        for amounts in payoffs(spots)
    ]


def _of_options(
    model: Model,
    times: tuple[float, ...],
    gain: Callable[[Array, Floats], Array],
    strike: Floats,
    call: Bools,
) -> AnyArray:
    """Return the options' mean payoffs. `gain` gives a call's gain from the paths and strikes."""
    sign, parts = np.where(call, 1.0, -1.0), np.arange(0, len(strike), _OPTIONS_AT_ONCE)
    rows = np.split(np.arange(len(strike)), parts[1:])

    def payoffs(spots: Array) -> list[Array]:
        return [
            jnp.maximum(sign[part][None] * gain(spots, strike[part][None]), 0.0) for part in rows
        ]

    return placed(_means(model, times, payoffs), rows)


def asian_payoffs(model: Model, terms: AsianTerms, strike: Floats, call: Bools) -> AnyArray:
    """Return the mean payoffs of options on the arithmetic average of all the fixings."""
    if not (count := len(terms.times)):
        return np.maximum(np.where(call, 1, -1) * (terms.past_sum / terms.past_count - strike), 0.0)

    def gain(spots: Array, strike: Floats) -> Array:
        total = terms.past_sum + spots @ (1.0 * (np.arange(spots.shape[1]) < count))
        return total[:, None] / (terms.past_count + count) - strike

    return _of_options(model, terms.times, gain, strike, call)


def forward_start_payoffs(
    model: Model, times: tuple[float, ...], moneyness: Floats, call: Bools
) -> AnyArray:
    """Return the mean payoffs of options struck at `moneyness` times the spot at their start."""
    return _of_options(model, times, lambda s, k: s[:, 1:2] - k * s[:, :1], moneyness, call)


def _cliquet(terms: CliquetTerms, spots: Array) -> list[Array]:
    first = spots[:, :1] if terms.last_fixing is None else terms.last_fixing + 0 * spots[:, :1]
    returns = jnp.clip(spots / jnp.hstack([first, spots[:, :-1]]) - 1, *terms.local_bounds)
    date = np.arange(spots.shape[1])
    counts = (date < len(terms.times)) & (date >= (terms.last_fixing is None))
    return [jnp.clip(terms.past_sum + returns @ (1.0 * counts), *terms.global_bounds)[:, None]]


def cliquet_payoff(model: Model, terms: CliquetTerms) -> AnyArray:
    """Return the mean payoff on a notional of one, in an array of one entry."""
    if not terms.times:
        return np.clip([terms.past_sum], *terms.global_bounds)
    return _means(model, terms.times, partial(_cliquet, terms))[0]
