"""What every kind of fit is made of: knots, a prior, targets and a loss.

The prior is a default local variance (`_prior.py`), not the user's earlier fit. Maturities are
fitted in order. At each, the local variance at the knots is

    log v = log prior + W θ,

where θ holds the unknowns and W interpolates them to the knots. The search looks for the θ whose
prices meet the targets. A kind of fit is a subclass of `Problem`, with a `Loss`.

Arrays are padded. They have a row a maturity, and inside one maturity's fit they are that row.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray, array_module, is_traced
from elvg_jax.calibration.search._banded import Coupling
from elvg_jax.calibration.search._jacobian import Linearisation, Stencil, Unknowns, stencil_of
from elvg_jax.calibration.smiles._evidence import Observations
from elvg_jax.calibration.smiles._guides import Guides, guides_at
from elvg_jax.calibration.smiles._posterior import PriorSmiles
from elvg_jax.model.equation._coefficients import Drift, Segments, mean_gamma_time, segments_of
from elvg_jax.model.equation._mesh import Mesh, MeshRule, build_mesh
from elvg_jax.model.equation._step import Layer, Pins, Step, solve_step
from elvg_jax.runtime._blocks import padded_rows, pick
from elvg_jax.runtime._programs import on_host

# The largest truncation error of the series while fitting. It leaves the vols good to about 1e-10.
MAX_TRUNCATION = 1e-9


class Prior(NamedTuple):
    """The local variance where no quote sets it."""

    log_v: Array  # [knot]
    wing_slopes: Array  # (left, right), of v in x. The searches leave them alone
    total_vol: Array  # at the forward


@dataclass(frozen=True)
class Problem(ABC):
    """All of a calibration except the vols.

    Each subclass is a pytree, and its instances share one compiled search.
    """

    # Factors on the width of the first cells: for a fresh start, and for a start from an earlier
    # fit.
    cell_widths: ClassVar[tuple[float, float]]

    maturity: AnyArray
    forward: AnyArray  # f, in units of x
    x: AnyArray  # [quote], padded with the last
    quote_count: AnyArray
    # Whether the futures contract changes at this maturity, which then starts afresh.
    rolls: AnyArray
    wing_slopes: AnyArray  # of v in x, or NaN to leave them to the prior
    knots: AnyArray  # x, padded with the last
    knot_count: AnyArray  # zero in a row of padding
    unknowns: Unknowns  # the unknowns of the least-squares search
    quoted: Unknowns | None  # Newton's unknowns, one for each quote; None if no fit is exact
    prior_smiles: PriorSmiles | None  # all zero without an earlier fit. None if nothing is guided
    # How far left and right, in log k, quotes guide each maturity: [maturity, 2]. It is None if
    # nothing is guided.
    reach: AnyArray

    def of_source(self, values: Array, today: float) -> Array:
        """Return the value at each step's start: the previous maturity's, or else `today`."""
        return jnp.where(self.rolls, today, jnp.append(today, values[:-1]))

    @abstractmethod
    def set_up(self, vols: Sequence[Array]) -> "Setup":
        """Prepare all maturities for the search. `vols` is what `with_guides` returns."""

    @abstractmethod
    def observed(self, vols: Sequence[AnyArray]) -> Observations:
        """Return the quotes as `Observations`.

        `vols` holds the mids, or the bids and the asks, as arrays of [maturity, quote].
        """

    @property
    @abstractmethod
    def guided_x(self) -> AnyArray:
        """The x at which the other maturities may guide each one, [maturity, point]."""

    def observations(self, *quotes: AnyArray) -> Observations:
        """Build `Observations` from the mask of real quotes, x, vols, half-spreads and sides."""
        is_real, x, *rest = quotes
        live, log_k = self.knot_count > 0, array_module(self).log(x / self.forward[:, None])
        return Observations(self.maturity, self.rolls, live, is_real, log_k, *rest)

    @abstractmethod
    def loss(self, equation: "Equation") -> "Loss":
        """Return the loss of one maturity."""

    @abstractmethod
    def stretched(self, factors: AnyArray, forward: AnyArray) -> "Problem":
        """Return the problem with other forwards, and each quote's x times its factor.

        `factors` is [maturity, quote]. Whatever was placed by a quote or a forward moves with it,
        and no knot may pass another.
        """


def with_guides(problem: Problem, vols: Sequence[AnyArray]) -> list[AnyArray]:
    """Return the quotes' vols, followed by the fields of their `Guides` if there are any."""
    return [*vols] if problem.prior_smiles is None else [*vols, *_guides(problem, vols)]


@on_host()
def _guides(problem: Problem, vols: Sequence[AnyArray]) -> Guides:
    """Compute the guides, which are stand-in quotes inferred from the other smiles.

    The host is as quick at this as a compiled search would be, and saves its compilation.
    """
    assert problem.prior_smiles is not None
    log_k = array_module(problem).log(problem.guided_x / problem.forward[:, None])
    given = log_k, problem.reach, problem.observed(vols), problem.prior_smiles
    if is_traced(given):
        return guides_at(*given)
    live = jax.tree.map(itemgetter(slice(np.count_nonzero(problem.knot_count))), given)
    return Guides._make(padded_rows(field, len(log_k)) for field in guides_at(*live))


class Setup(NamedTuple):
    """What follows from the quotes alone, before any search."""

    problem: Problem
    drift: Drift
    prior: Prior
    log_prices: Array  # [quote], of puts up to x = 1 and of calls beyond
    x: Array  # [point], where the loss reads the prices
    targets: Any  # what the loss compares those prices with: arrays of floats, [point]
    last_strike: Array  # the highest x whose price matters
    extra_damping: Array  # see `MeshRule`
    # A first guess of log v. Without one, θ starts from that of the maturity before.
    guess: Array | None = None
    butterfly: AnyArray = None  # the quotes with butterfly arbitrage, if an exact fit is sought
    may_be_exact: AnyArray = None
    floor: AnyArray = None  # [knot], a lower bound on θ where v could fall towards zero

    def segments(self, log_v: Array) -> Segments:
        """Return one maturity's piecewise linear v."""
        knots, count = self.problem.knots, jnp.maximum(self.problem.knot_count, 1)
        return segments_of(knots, jnp.exp(log_v), count, self.prior.wing_slopes)

    def log_v_from(self, start: Array) -> Array:
        """Return every maturity's log v for θ = `start`.

        Only the θ at the unknowns is read, so the rest of `start` leaves no trace in the answer.
        """
        unknowns = self.problem.unknowns
        theta = jax.vmap(pick)(start, unknowns.knot)
        return self.prior.log_v + jax.vmap(Unknowns.interpolate)(unknowns, theta)

    def mesh(self, log_v: Array, rule: MeshRule, capacity: int) -> Mesh:
        """Build cells that suit every maturity's v."""
        rule = rule._replace(damping=rule.damping + lax.stop_gradient(self.extra_damping).max())
        segments, live = jax.vmap(Setup.segments)(self, log_v), self.problem.knot_count > 0
        return build_mesh(segments, self.drift, live, self.last_strike.max(), rule, capacity)

    def variances(self, log_v: Array) -> tuple[Array, Array]:
        """Return every maturity's σ² = 2 v / Δ and its wing slopes, in units of x."""
        gamma_time = mean_gamma_time(self.problem.maturity, self.drift, self.problem.rolls)
        factor = 2 / jnp.where(self.problem.knot_count > 0, gamma_time, 1.0)[:, None]
        last = jnp.maximum(self.problem.knot_count, 1)[:, None] - 1
        padded = jax.vmap(pick)(log_v, jnp.minimum(jnp.arange(log_v.shape[1])[None], last))
        return jnp.exp(padded) * factor, self.prior.wing_slopes * factor


class Equation(NamedTuple):
    """One maturity's forward equation on its cells: prices as a function of log v at the knots."""

    setup: Setup
    edges: Array
    pieces: Array
    previous: Layer

    def solve(self, log_v: Array, pins: Pins | None = None) -> Step:
        setup, edges, pieces, previous = self
        return solve_step(edges, pieces, setup.segments(log_v), setup.drift, previous, pins)

    def stencil(self, unknowns: Unknowns) -> Stencil:
        problem = self.setup.problem
        return stencil_of(problem.knots, problem.knot_count, unknowns, self.edges, self.pieces)


class Trial(NamedTuple):
    """A loss at one θ."""

    value: Array
    is_sound: Array  # whether the solve can be trusted
    log_prices: Array  # [point]
    derivatives: Any  # whatever the loss needs for its next move


class Loss(ABC):
    """What the least-squares search minimises at one maturity.

    `log_prices` and `value` state it in plain JAX, and are all that the Greeks differentiate.
    The search itself calls `trial` and `move`, which use the banded Jacobians.
    """

    first_damping: ClassVar[float]
    near_damping: ClassVar[float]  # the first damping, when starting from earlier cells' answer
    least_damping: ClassVar[float]  # the least damping after a step that failed
    rough_gain: ClassVar[float]  # a gain too small to go on for, where new cells are to come
    last_gain: ClassVar[float]  # under this gain the search has converged
    polished_gain: Array | float  # under this gain the search stops

    @abstractmethod
    def log_v(self, theta: Array) -> Array:
        """Return log v at the knots."""

    @abstractmethod
    def theta(self, log_v: Array) -> Array:
        """Return the θ that gives this log v, which inverts the method `log_v`."""

    @abstractmethod
    def log_prices(self, layer: Layer) -> Array:
        """Return the log prices at the setup's points."""

    @abstractmethod
    def value(self, theta: Array, log_prices: Array) -> Array:
        """Return the misfit plus the roughness penalty."""

    @abstractmethod
    def blank_derivatives(self) -> Any:
        """Return zeros in the shape of `Trial.derivatives`."""

    @abstractmethod
    def trial(self, theta: Array, solved: Linearisation) -> Trial:
        """Evaluate the loss and its derivatives from the step that was solved at θ."""

    @abstractmethod
    def move(
        self, theta: Array, trial: Trial, coupling: Coupling, damping: Array
    ) -> tuple[Array, Array]:
        """Return a damped Gauss-Newton move of θ, and the gain that it promises."""
