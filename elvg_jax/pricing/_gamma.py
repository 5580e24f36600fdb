"""How a pricer says which gamma suits its prices, whatever else the value holds."""

from collections.abc import Callable
from functools import singledispatch

from elvg_jax._arrays import AnyArray
from elvg_jax.model.surface._model import Model


@singledispatch
def with_gamma(
    model: Model,
    prices: Callable[[Model], AnyArray],
    bumps: AnyArray = 0.0,
    finer: Callable[[Model], AnyArray] | None = None,
) -> AnyArray:
    """Return `prices(model)`. A model whose spot can move registers its own form of this.

    There each price's gamma is a second difference over its share of the spot in `bumps`, as a
    corner needs. Where that share is zero, it is the second derivative. It is taken of the
    `finer` prices, if there are any.
    """
    return prices(model)
