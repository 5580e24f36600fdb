"""What placing the knots gives, for any kind of fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import AnyArray, array_module
from elvg_jax.calibration.search._jacobian import Unknowns
from elvg_jax.calibration.search._problem import Problem
from elvg_jax.runtime._blocks import pick


class PlanSizes(NamedTuple):
    """Those of an earlier plan's arrays, which another must keep."""

    unknowns: int
    slots: int
    knots: int  # the most that a maturity may have. The outermost rungs make way


class Placed(NamedTuple):
    kind: Callable[..., Problem]  # with the fields that follow from the knots
    quote: AnyArray  # [maturity, quote], the index into the book
    strikes: AnyArray  # [maturity, knot]
    column: AnyArray  # of each of the book's quotes
    counts: AnyArray  # of each maturity's quotes


def first_places(chosen: AnyArray, width: int) -> AnyArray:
    """[maturity, width]: the places that are chosen, padded with the last."""
    xp, rows = array_module(chosen), np.arange(len(chosen))[:, None]
    columns = xp.minimum(np.arange(width)[None], chosen.sum(axis=1, keepdims=True) - 1)
    return pick(xp.argsort(~chosen, axis=1, stable=True), (rows, columns))


def unknowns_at(x: AnyArray, chosen: AnyArray, width: int) -> Unknowns:
    """At the `chosen` knots, [maturity, knot], padded to so many."""
    lower = array_module(chosen).maximum(chosen.cumsum(axis=1) - 1, 0)
    return Unknowns(first_places(chosen, width), chosen.sum(axis=1), lower, None).on_knots(x)
