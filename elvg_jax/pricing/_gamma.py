"""A hook by which each pricer says how the gamma of its prices should be taken."""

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

    In that form, `bumps` gives a share of the spot for each price. The price's gamma is a second
    difference over that share, as a corner needs, or the second derivative where the share is zero.
    If `finer` is given, gamma is taken of its prices instead.
    """
    return prices(model)
