"""Price at any maturity, by cutting short or extending the step that holds it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray, Floats, is_traced
from elvg_jax.model.equation._coefficients import Drift, mean_gamma_time
from elvg_jax.model.surface._curves import curve_at, step_at
from elvg_jax.paper._term import Term, prices_at
from elvg_jax.runtime._programs import program
from elvg_jax.special._host_black import intrinsic

_CHUNK = 64
_SAME_TIME = 1e-10


class FittedTerms(NamedTuple):
    """The fitted equations of all the maturities, stacked along a first axis."""

    maturities: AnyArray
    terms: Term


@program()
def _term_at(steps: FittedTerms, maturity: Array) -> Term:
    index = step_at(steps.maturities, maturity * (1 - _SAME_TIME))
    term: Term = jax.tree.map(lambda field: field[index], steps.terms)
    start = jnp.append(0.0, steps.maturities)[index]
    forward = curve_at(jnp.ones(()), steps.maturities, steps.terms.forward, maturity)
    b0 = term.b0 * (term.forward / forward)
    part, whole = (
        mean_gamma_time((end - start)[None], Drift(ratio[None], forward[None]))[0]
        for end, ratio in ((maturity, b0), (steps.maturities[index], term.b0))
    )
    return term._replace(
        variances=term.variances * (part / whole),
        wing_slopes=term.wing_slopes * (part / whole),
        b0=b0,
        forward=forward,
    )


_prices_at = program("large")(prices_at)


def term_prices(term: Term, x: Floats, call: AnyArray) -> Floats:
    """Run `prices_at` in chunks of one size, so that any number of points compiles once."""
    padding = (0, -len(x) % _CHUNK)
    chunks = (np.pad(array, padding, "edge").reshape(-1, _CHUNK) for array in (x, call))
    prices = [_prices_at(term, *chunk) for chunk in zip(*chunks, strict=True)]
    return np.concatenate(prices)[: len(x)]


def _concrete(steps: FittedTerms, x: Floats, maturity: Floats, call: AnyArray) -> Floats:
    x, maturity, call = np.broadcast_arrays(x, maturity, call)
    prices = np.array(intrinsic(x, call))
    for time in np.unique(maturity[maturity > 0]):
        at_time = maturity == time
        prices[at_time] = term_prices(
            jax.device_get(_term_at(steps, time)), x[at_time], call[at_time]
        )
    return prices


@program("large")
def _traced(steps: FittedTerms, x: Array, maturity: Array, call: Array) -> Array:
    shape = jnp.broadcast_shapes(x.shape, maturity.shape, call.shape)
    if 0 in shape:
        return jnp.zeros(shape)
    # Each entry of `maturity` gets a row, so that its strikes share one solve.
    owner = np.broadcast_to(np.arange(maturity.size).reshape(maturity.shape), shape).ravel()
    order = np.argsort(owner, kind="stable").reshape(maturity.size, -1)

    def row(point: tuple[Array, Array, Array]) -> Array:
        time, x, call = point
        term = _term_at(steps, jnp.where(time > 0, time, steps.maturities[0]))
        payoff = jnp.maximum(jnp.where(call, 1 - x, x - 1), 0.0)
        prices = jnp.where(time > 0, prices_at(term, x, call), payoff)
        return jnp.where((time >= 0) & (x >= 0), prices, jnp.nan)

    rows = (jnp.broadcast_to(array, shape).ravel()[order] for array in (x, call))
    prices = lax.map(row, (maturity.ravel(), *rows))
    return prices.ravel()[np.argsort(order.ravel())].reshape(shape)


def prices_of(steps: FittedTerms, x: AnyArray, maturity: AnyArray, call: AnyArray) -> AnyArray:
    """Return undiscounted prices over the spot. Each distinct maturity costs one solve."""
    if is_traced(x, maturity, call):
        return _traced(steps, x, maturity, call)
    return _concrete(steps, x, maturity, call)
