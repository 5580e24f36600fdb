"""The fixed-shape arrays that the compiled calibration works on."""

from typing import NamedTuple

from jax import Array

from elvg_jax._arrays import AnyArray
from elvg_jax.calibration._jacobian import Stencil, stencil_of
from elvg_jax.calibration._ties import Ties
from elvg_jax.model._adjoint import Stepped, differentiable_step
from elvg_jax.model._curves import Drift
from elvg_jax.model._step import Layer, Pins, Step, solve_step
from elvg_jax.model._variance import Segments, segments_from


class Problem(NamedTuple):
    """All of a calibration but the vols. Each field has one row a maturity."""

    maturity: AnyArray
    forward: AnyArray  # f, in units of x
    knots: AnyArray  # x, padded with the last
    knot_count: AnyArray  # zero in a row of padding
    quoted: Ties  # one unknown a quote: the exact fit's
    free: Ties  # the closest fit's
    # For each free unknown, the vol that it aims at, as an index into the flattened vols, and a
    # factor on that vol. The role tells a quote from a ceiling that a later quote sets.
    aim: AnyArray
    aim_factor: AnyArray
    role: AnyArray
    wing_slopes: AnyArray  # of v in x, or NaN for the default
    try_exact: AnyArray
    noise_floor: AnyArray  # errors in vol below this are no reason to roughen v
    wander: AnyArray  # how far log v is expected to stray over one standard deviation
    highest: AnyArray  # log v over the prior's, past which the density would have a hole

    @property
    def has_ceilings(self) -> AnyArray:
        found: AnyArray = (self.role == CEILING).any(axis=-1)
        return found


NO_ROLE, QUOTE, CEILING = 0, 1, 2


class Term(NamedTuple):
    """One maturity, ready to be fitted: prices as a function of log v at the knots."""

    problem: Problem
    drift: Drift
    wing_slopes: Array
    edges: Array
    pieces: Array
    previous: Layer

    def segments(self, log_v: Array) -> Segments:
        return segments_from(self.problem.knots, self.problem.knot_count, self.wing_slopes, log_v)

    def solve(self, log_v: Array, pins: Pins | None = None) -> Step:
        segments = self.segments(log_v)
        return solve_step(self.edges, self.pieces, segments, self.drift, self.previous, pins)

    def stepped(self, log_v: Array, pins: Pins | None = None) -> Stepped:
        """`solve`, for JAX to differentiate."""
        segments = self.segments(log_v)
        return differentiable_step(
            self.edges, self.pieces, segments, self.drift, self.previous, pins
        )

    def stencil(self, ties: Ties) -> Stencil:
        problem = self.problem
        return stencil_of(problem.knots, problem.knot_count, ties, self.edges, self.pieces)
