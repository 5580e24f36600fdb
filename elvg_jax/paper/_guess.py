"""The quoted prices and the smart guess (`localVarappr1`), for all maturities at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray, Floats
from elvg_jax.calibration.search._guess import (
    butterfly_arbitrage,
    chord_slopes,
    finite_difference_variance,
)
from elvg_jax.calibration.search._targets import Smile, targets_of
from elvg_jax.model.equation._coefficients import Drift, drift_of
from elvg_jax.runtime._programs import program
from elvg_jax.special import _black as black


class Smiles(NamedTuple):
    """The quotes by maturity. `x` is the strike over the spot, and `size` counts the quotes.

    The fields have the axes [maturity] or [maturity, quote], both padded with their last entry.
    """

    maturity: AnyArray
    forward: AnyArray  # over the spot
    size: AnyArray
    x: AnyArray
    vol: AnyArray


class QuotedPrices(NamedTuple):
    """The quoted prices and what follows from them, with the axes [maturity, quote]."""

    price: AnyArray  # out of the money, undiscounted, over the spot
    butterfly: AnyArray  # whether the quote shows butterfly arbitrage
    variance: AnyArray  # the guess of v; NaN where finite differences give no positive one


def _one_maturity(smile: Smiles, drift: Drift, earlier: Smile) -> QuotedPrices:
    targets = targets_of(smile.x, smile.vol, smile.maturity, smile.forward)
    chords = chord_slopes(targets, smile.size, smile.forward)
    previous = targets_of(*earlier.at(smile.x)).log_value
    log_k, total_vol = jnp.log(smile.x / smile.forward), smile.vol * jnp.sqrt(smile.maturity)
    return QuotedPrices(
        smile.forward * jnp.exp(black.log_price(log_k, total_vol, log_k >= 0)),
        butterfly_arbitrage(chords, smile.size),
        finite_difference_variance(targets, chords, smile.size, drift, previous),
    )


@program()
def quoted_prices_of(smiles: Smiles) -> QuotedPrices:
    def before(field: Array, first: float) -> Array:
        return jnp.roll(field, 1, 0).at[0].set(first)

    earlier = Smile(
        before(smiles.maturity, 0.0),
        before(smiles.forward, 1.0),
        before(smiles.x, 1.0),
        before(smiles.vol, 1.0),
    )
    return jax.vmap(_one_maturity)(smiles, drift_of(smiles.forward), earlier)


def filled_guess(x: Floats, variance: Floats, typical: float) -> Floats:
    """Return a guess of log v at every quote, interpolated where `variance` gives none."""
    known = np.isfinite(variance) & (variance > 0)
    if not known.any():
        return np.full_like(x, np.log(typical))
    return np.interp(x, x[known], np.log(variance[known]))
