"""The fair variance of a swap, from the strip of options out of the money:

    total variance = 2 ∫ p(k) / k² dk,    with k = K / F and p the price over the forward.

A mass at zero would make that infinite, so the strip starts at k = 0.001. The integral is by Gauss
and Legendre on each side of the forward, with nodes that are close together near it.
"""

import numpy as np

from elvg_jax._arrays import AnyArray, Floats, array_module
from elvg_jax.model.surface._model import Model
from elvg_jax.runtime._programs import on_host
from elvg_jax.special._host_black import rough_deviation

MOST_FROM_WINGS = 0.1  # of the variance, before a warning

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_PLACES, _WEIGHTS = np.tile((_NODES + 1) / 2, 2), np.tile(_WEIGHTS / 2, 2)
_ENDS = np.repeat([np.log(1e-3), 20.0], len(_NODES))  # in log k
_SOONEST = 1e-14  # years; stands in for maturity zero, where only the limit exists


def _log_moneyness(
    price: AnyArray, unit: AnyArray, place: AnyArray, end: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Return a node's log k, and the size of its derivative in `place`.

    `price` is that of the option at the money.
    """
    xp, deviation = array_module(price, unit), rough_deviation(price / unit) + 1e-12
    reach = xp.arcsinh(end / deviation)
    return deviation * xp.sinh(place * reach), deviation * xp.abs(reach) * xp.cosh(place * reach)


@on_host(points=5)
def _strike(
    forward: AnyArray, discount: AnyArray, at_the_money: AnyArray, *node: AnyArray
) -> AnyArray:
    log_k, _ = _log_moneyness(at_the_money, forward * discount, *node)
    return forward * array_module(log_k).exp(log_k)


@on_host(points=7)
def _part(
    price: AnyArray,
    weight: AnyArray,
    forward: AnyArray,
    discount: AnyArray,
    at_the_money: AnyArray,
    *node: AnyArray,
) -> AnyArray:
    log_k, width = _log_moneyness(at_the_money, forward * discount, *node)
    return 2 * weight * width * price / (forward * discount * array_module(log_k).exp(log_k))


def _strip(model: Model, maturity: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the strip's strikes and their parts of the annual variance, on a new last axis."""
    years = maturity[..., None] + _SOONEST * (maturity[..., None] == 0)
    place, weight, end = (
        array.reshape(*[1] * maturity.ndim, -1) for array in (_PLACES, _WEIGHTS, _ENDS)
    )
    forward = model.forward(years)
    node = forward, model.discount(years), model.query("price", forward, years), place, end
    strike = _strike(*node)
    return strike, _part(model.query("price", strike, years, end > 0), weight / years, *node)


def fair_variance(model: Model, maturity: AnyArray) -> AnyArray:
    """Return the annualised fair variance.

    If time has passed, it is the variance that remains, divided by the whole maturity.
    """
    return _strip(model, maturity)[1].sum(axis=-1)


def with_share_of_wings(model: Model, maturity: Floats) -> tuple[Floats, Floats]:
    """Return `fair_variance` on the host, and the share of it from strikes beyond the quotes."""
    distinct, which = np.unique(maturity, return_inverse=True)
    strike, parts = map(np.asarray, _strip(model, distinct))
    low, high = np.asarray(model.forward(distinct)) * np.exp(model.quoted_log_moneyness(distinct))
    variance = parts.sum(axis=1)
    beyond = (parts * ((strike < low[:, None]) | (strike > high[:, None]))).sum(axis=1)
    share = beyond / np.where(variance > 0, variance, 1.0)
    return variance[which].reshape(maturity.shape), share[which].reshape(maturity.shape)


def wing_warnings(maturity: Floats, share: Floats) -> list[str]:
    if not (doubtful := share > MOST_FROM_WINGS).any():
        return []
    worst, others = np.nanargmax(share), len(np.unique(maturity[doubtful])) - 1
    more = f", as does over {MOST_FROM_WINGS:.0%} at {others} more" if others else ""
    return [
        f"The variance swap at {maturity.flat[worst]:.4g} years rests on the wings: "
        f"{share.flat[worst]:.0%} of it comes from strikes beyond the quotes{more}."
    ]
