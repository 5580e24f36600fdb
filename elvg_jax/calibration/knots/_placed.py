"""The result of placing the knots, which is the same for every kind of fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import AnyArray, array_module
from elvg_jax.calibration.search._jacobian import Unknowns
from elvg_jax.calibration.search._problem import Problem
from elvg_jax.runtime._blocks import pick


class PlanSizes(NamedTuple):
    """The sizes of an earlier plan's arrays, which a new plan must keep."""

    unknowns: int
    slots: int
    knots: int  # the most that a maturity may have. The outermost rungs are dropped to fit


class Placed(NamedTuple):
    """The knots of a fit, and where its quotes go in the padded arrays."""

    kind: Callable[..., Problem]  # the `Problem` subclass, with the knots' fields filled in
    quote: AnyArray  # [maturity, quote], an index into the quote set
    strikes: AnyArray  # [maturity, knot]
    column: AnyArray  # each quote's column in the padded arrays
    counts: AnyArray  # the number of quotes of each maturity


def first_places(chosen: AnyArray, width: int) -> AnyArray:
    """Return the columns that are `chosen` in each row, padded with the last to `width`."""
    xp, rows = array_module(chosen), np.arange(len(chosen))[:, None]
    columns = xp.minimum(np.arange(width)[None], chosen.sum(axis=1, keepdims=True) - 1)
    return pick(xp.argsort(~chosen, axis=1, stable=True), (rows, columns))


def unknowns_at(x: AnyArray, chosen: AnyArray, width: int) -> Unknowns:
    """Return `Unknowns` at the `chosen` knots, [maturity, knot], padded to `width`."""
    lower = array_module(chosen).maximum(chosen.cumsum(axis=1) - 1, 0)
    return Unknowns(first_places(chosen, width), chosen.sum(axis=1), lower, None).on_knots(x)
