"""A surface's parameters: their checks, their padding for the solver, and σ² between the knots."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import (
    AnyArray,
    Bools,
    array_module,
    as_floats,
    as_traceable_floats,
    is_traced,
    require,
    require_positive,
)
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_KNOTS, MAX_MATURITIES
from elvg_jax.model.equation._coefficients import Segments, segments_of
from elvg_jax.model.surface._curves import Carry, step_at
from elvg_jax.runtime._blocks import bucket, padded_rows, pick
from elvg_jax.runtime._compiler import is_staging
from elvg_jax.runtime._programs import program

_ON_THE_SPOT = 2e-13


class Parameters(NamedTuple):
    """The leaves of a `Surface`. Short rows of knots are padded with their last entry."""

    spot: AnyArray
    maturities: AnyArray
    forwards: AnyArray
    discounts: AnyArray
    strikes: AnyArray  # [maturity, knot]
    variances: AnyArray
    wing_slopes: AnyArray  # [maturity, 2], of σ² in K


class Knots(NamedTuple):
    """A surface's parameters in market units, with a row for each maturity, padded to a bucket."""

    maturities: AnyArray
    units: AnyArray  # x = K / unit
    forwards: AnyArray
    strikes: AnyArray
    variances: AnyArray
    wing_slopes: AnyArray  # of σ² in K
    counts: AnyArray  # the number of knots; zero in a row of padding
    rolls: AnyArray  # whether the maturity changes futures contract


def in_price_units(
    variances: AnyArray, wing_slopes: AnyArray, units: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Convert σ², [..., maturity, knot], and its wings' slopes from x to the strike."""
    return variances * units[..., None] ** 2, wing_slopes * units[..., None]


def traced_rows(maturities: int) -> int:
    """Return the rows that so many traced maturities are padded to.

    A caller's `jit` compiles for each count anyway, so only runs of cells need padding there.
    """
    rows = maturity_bucket(maturities)
    return max(maturities, 2) if rows == maturity_bucket(1) and is_staging() else rows


def maturity_bucket(count: int) -> int:
    """Return the number of rows that so many maturities are padded to."""
    return bucket(count, 16, growth=4)


def units_of(spot: AnyArray, forwards: AnyArray, carry: Carry) -> AnyArray:
    """Return what each maturity's strikes are divided by to give x."""
    return forwards if carry == "forward" else spot + 0 * forwards


def in_x(strikes: AnyArray, units: AnyArray) -> AnyArray:
    """Convert strikes, [maturity, strike], to x.

    A strike within rounding of x = 1 is put exactly there, since it shares that edge of the cells,
    where the price is the put's.
    """
    x = strikes / units[:, None]
    return array_module(x).where(abs(x - 1) < _ON_THE_SPOT, 1.0, x)


def knot_mask(parameters: Parameters) -> AnyArray:
    """Flag the real knots. A strike or a maturity that repeats the one before is padding."""
    xp = array_module(given := (parameters.strikes, parameters.maturities))
    strikes, maturities = (xp.diff(xp.asarray(values), prepend=-1.0) != 0 for values in given)
    return strikes & maturities[..., None]


def padded_knots(parameters: Parameters, units: AnyArray, rolls: Bools, rows: int) -> Knots:
    width = bucket(parameters.strikes.shape[1], 64, growth=4)
    fields = (
        parameters.maturities,
        units,
        parameters.forwards,
        padded_rows(parameters.strikes.T, width).T,
        padded_rows(parameters.variances.T, width).T,
        parameters.wing_slopes,
        knot_mask(parameters).sum(axis=1),
        rolls,
    )
    knots = Knots(*(padded_rows(field, rows) for field in fields))
    return knots._replace(counts=knots.counts * (np.arange(rows) < len(rolls)))


@program(points=2)
def local_variance_at(knots: Knots, strike: Array, maturity: Array) -> Array:
    """Return σ² at the strike, on the step that holds the maturity."""
    counts = jnp.maximum(knots.counts, 1)
    segments = jax.vmap(segments_of)(knots.strikes, knots.variances, counts, knots.wing_slopes)
    step = jnp.minimum(step_at(knots.maturities, maturity), jnp.sum(knots.counts > 0) - 1)
    # A binary search by hand: `searchsorted` would copy the step's row for every point.
    piece, width = jnp.zeros_like(step), segments.end.shape[1]
    for bit in reversed(range(width.bit_length())):
        trial = jnp.minimum(piece + 2**bit, width - 1)
        piece = jnp.where(pick(segments.end, (step, trial - 1)) < strike, trial, piece)
    flat = Segments(*(field.ravel() for field in segments))
    variance, _ = flat.at(strike, step * width + piece)
    return jnp.where((strike >= 0) & (maturity >= 0), variance, jnp.nan)


def _positive(name: str, value: object, rank: int, increasing: bool = False) -> AnyArray:
    """Convert an argument. Tracers pass with only their shape checked."""
    array = as_traceable_floats(name, value)
    if array.ndim != rank or array.size == 0:
        wanted = "a list of numbers, not empty" if rank else "one number"
        raise InputError(f"{name} must be {wanted}, but has shape {array.shape}")
    if isinstance(array, np.ndarray):
        require_positive(name, array)
        if increasing:
            require(name, array, np.diff(array, prepend=0) > 0, "it must exceed the one before")
    return array


def _one_a_maturity(name: str, value: AnyArray, count: int) -> None:
    length = len(value) if isinstance(value, Sequence) or np.ndim(value) else None
    if length != count:
        raise InputError(f"{name} must have one entry for each of the {count} maturities")


def checked_wing_slopes(wing_slopes: object, count: int) -> AnyArray:
    """Return a (left, right) pair for each maturity, from one pair or from one for each."""
    module = array_module(wing_slopes)
    slopes = as_floats("wing_slopes", wing_slopes) if module is np else jnp.asarray(wing_slopes)
    if slopes.shape not in [(2,), (count, 2)]:
        raise InputError("wing_slopes must be a pair (left, right), or one such pair a maturity")
    if isinstance(slopes, np.ndarray):
        require("wing_slopes", slopes, np.isfinite(slopes), "it must be finite")
        keeps_positive = (slopes >= 0) | (np.arange(2) == 0)
        require("wing_slopes", slopes, keeps_positive, "a right wing may not slope down")
    return module.broadcast_to(slopes, (count, 2))


def checked_parameters(given: Parameters) -> Parameters:
    """Check a user's ragged lists and stack them."""
    maturities = _positive("maturities", given.maturities, 1, increasing=True)
    count = len(maturities)
    if count > MAX_MATURITIES:
        raise InputError(f"{count} maturities are over the limit of {MAX_MATURITIES}")
    for name in ("forwards", "discounts", "strikes", "variances"):
        _one_a_maturity(name, getattr(given, name), count)

    strikes = [_positive(f"strikes[{j}]", row, 1, True) for j, row in enumerate(given.strikes)]
    variances = [_positive(f"variances[{j}]", row, 1) for j, row in enumerate(given.variances)]
    counts = tuple(len(row) for row in strikes)
    for j, row in enumerate(variances):
        if len(row) != counts[j]:
            raise InputError(f"strikes[{j}] has {counts[j]} entries but variances[{j}] {len(row)}")
    if max(counts) > MAX_KNOTS:
        raise InputError(f"{max(counts)} knots in a maturity are over the limit of {MAX_KNOTS}")

    def stack(rows: list[AnyArray]) -> AnyArray:
        return array_module(rows).stack([padded_rows(row, max(counts)) for row in rows])

    parameters = Parameters(
        _positive("spot", given.spot, 0),
        maturities,
        _positive("forwards", given.forwards, 1),
        _positive("discounts", given.discounts, 1),
        stack(strikes),
        stack(variances),
        checked_wing_slopes(given.wing_slopes, count),
    )
    if not is_traced(parameters):
        at_zero = (
            parameters.variances[:, 0] - parameters.wing_slopes[:, 0] * parameters.strikes[:, 0]
        )
        rule = "the left of wing_slopes must leave it positive"
        require("σ² at strike zero, by maturity, ", at_zero, at_zero > 0, rule)
    return parameters
