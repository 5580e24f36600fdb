"""The exact fits of many scenarios and their solved surfaces, as one compiled function.

    for each scenario: its prior, its targets, and a surface's cells for the v that it starts from
    for each maturity in order, with all scenarios together:
        repeat: solve the step with pins, and improve θ
        solve it without pins, for the surface and as the next one's source

That last solve also proves the fit. There is no second attempt and no least squares: a scenario
that is not settled here is left to the general search. Arrays have a first axis of scenarios.
"""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax._arrays import AnyArray
from elvg_jax.calibration.lockstep._maturity import (
    LaneCells,
    cells_before_quotes,
    equation_of,
    roots,
)
from elvg_jax.calibration.search._problem import MAX_TRUNCATION, Problem, Setup
from elvg_jax.model.equation._lanes import LaneSource, Sweeps, swept_left, swept_right, with_series
from elvg_jax.model.equation._mesh import Mesh, build_mesh
from elvg_jax.model.equation._series import TERMS
from elvg_jax.model.equation._step import far_condition
from elvg_jax.model.equation._sweep import far_slope
from elvg_jax.model.equation._wing import Tail, tail_of
from elvg_jax.model.surface._slices import (
    SURFACE_RULE,
    Slices,
    SlicesInLane,
    payoff_slice,
    slices_of,
    without_remainder,
)
from elvg_jax.runtime._blocks import chosen, largest, pick, row_of
from elvg_jax.runtime._compiler import routine
from elvg_jax.runtime._devices import sequential
from elvg_jax.runtime._programs import program
from elvg_jax.special._log import log

# A surface's cells are narrow enough never to fail. These are nearly as wide as the search's, and
# are held to its bound on the series, since a scenario whose cells fail is only fitted again.
_RULE = SURFACE_RULE._replace(stiffness=3.0, tilt=0.4)
_TOLERANCE = 1e-9  # of vol: a tenth of what counts as exact
_LEAST_PRICE = 1e-260  # the least price for which the series' last terms do not underflow
_MOST_WING_RISE = 0.5  # of log v. Past it the tail is too heavy for the cells that were built


class LockstepFits(NamedTuple):
    """The fits of all scenarios. Arrays have an axis of scenarios, then any of maturities."""

    steps: AnyArray  # summed over the maturities
    has_root: AnyArray  # whether Newton's method converged on all, if only on unsuitable cells
    settled: AnyArray  # whether the fit is exact, and its surface accurate
    cells: AnyArray  # the cells needed. If that is over the capacity, the fit was not tried
    theta: AnyArray
    variances: AnyArray  # σ², in units of x squared
    wing_slopes: AnyArray
    errors: AnyArray  # of each quote's vol
    slices: Slices | None


class _Maturities(NamedTuple):
    """What has been found for each maturity. Arrays are [lane, maturity, ...]."""

    log_v: Array
    errors: Array
    truncation: Array
    tail: Tail


class _LockstepMarch(NamedTuple):
    goes_on: Array
    steps: Array
    tail: Tail
    sweeps: Sweeps
    found: _Maturities
    table: Array  # the series' coefficients


def _prepared(capacity: int, problem: Problem, vols: Array, start: Array) -> Any:
    setup = problem.set_up([vols])._replace(guess=None)
    log_v, live = setup.log_v_from(start), problem.knot_count > 0
    segments = jax.vmap(Setup.segments)(setup, log_v)
    mesh = build_mesh(segments, setup.drift, live, segments.anchor.max(), _RULE, capacity)
    return setup._replace(problem=cast(Problem, None)), log_v, mesh


def _solved(
    maturity: Array,
    setup: Setup,
    log_v: Array,
    mesh: LaneCells,
    source: LaneSource,
    state: _LockstepMarch,
) -> tuple[_LockstepMarch, _Maturities]:
    """Solve for the maturity's prices on all of the cells."""
    equation = equation_of(setup, log_v, mesh, source)
    sweeps, rho, gamma = swept_right(equation, state.sweeps)
    earlier = state.tail
    wing, rate, inflow = jax.vmap(far_condition)(
        mesh.right[-1],
        mesh.pieces[-1],
        jax.vmap(Setup.segments)(setup, log_v),
        setup.drift,
        jnp.exp(earlier.log_value),
        earlier.rate,
    )
    slope = far_slope(rho, gamma, rate, inflow)
    far = rho * slope + gamma

    prices = swept_left(equation, sweeps, slope, maturity)
    first = jax.vmap(without_remainder, 1, 1)(LaneSource(prices.table, maturity).on(0))
    table = with_series(prices.table, maturity, 0, first)
    tail = jax.vmap(tail_of)(wing, log(far), -slope / far, earlier)
    at_quotes = jax.vmap(pick, (1, 0))(prices.edge_values, cells_before_quotes(setup, mesh))
    errors = (log(at_quotes) - setup.log_prices) * setup.targets[1]
    truncation = jnp.where(prices.least > _LEAST_PRICE, prices.truncation, jnp.nan)
    state = state._replace(tail=tail, sweeps=sweeps, table=table)
    return state, _Maturities(log_v, errors, truncation, tail)


def _marched(setup: Setup, start: Array, mesh: Mesh) -> Any:
    (lanes, rows, capacity), edges = mesh.pieces.shape, mesh.edges[:, 0].T
    live = setup.problem.knot_count > 0
    wanted = (mesh.cells <= capacity) & (setup.may_be_exact | ~live).all(axis=1)
    payoff = jax.vmap(payoff_slice, 1)(edges).tail

    def advance(maturity: Array, state: _LockstepMarch) -> _LockstepMarch:
        row_setup, log_v, pieces = jax.vmap(row_of, (0, None))(
            (setup, start, mesh.pieces), maturity
        )
        count = jnp.where(state.goes_on, mesh.cells, 0).max()
        cells, rolls = LaneCells(edges[:-1], edges[1:], pieces.T, count), row_setup.problem.rolls[0]
        # A maturity that starts from the payoff reads its own row, which is still zero.
        source = LaneSource(state.table, jnp.where(rolls, maturity, jnp.maximum(maturity - 1, 0)))
        newton, sweeps = roots(row_setup, log_v, state.goes_on, cells, source, state.sweeps)
        state = state._replace(
            goes_on=newton.converged,
            steps=state.steps + newton.steps,
            tail=chosen(rolls, payoff, state.tail),
            sweeps=sweeps,
        )
        state, found = _solved(maturity, row_setup, newton.log_v, cells, source, state)
        stored = jax.tree.map(
            lambda table, new: lax.dynamic_update_index_in_dim(table, new, maturity, 1),
            state.found,
            found,
        )
        return state._replace(found=stored)

    tails = jax.tree.map(lambda field: jnp.broadcast_to(field[:, None], live.shape), payoff)
    first = _LockstepMarch(
        wanted,
        jnp.zeros(lanes, int),
        payoff,
        Sweeps.blank(capacity, lanes),
        _Maturities(start, jnp.zeros_like(setup.log_prices), jnp.zeros(live.shape), tails),
        jnp.zeros((rows, capacity, TERMS, lanes)),
    )
    last = lax.fori_loop(0, live[0].sum(), advance, first)
    return last.steps, last.goes_on, last.found, last.table


def _finished(
    setup: Setup, start: Array, mesh: Mesh, steps: Array, has_root: Array, found: _Maturities
) -> LockstepFits:
    """Assemble one scenario's result. Its slices are yet to be given the table and their lane."""
    problem, live = setup.problem, setup.problem.knot_count > 0
    rows = SlicesInLane(None, None, found.tail)
    converges = found.truncation < MAX_TRUNCATION
    slices = slices_of(problem.maturity, setup.drift, live, problem.rolls, mesh, rows, converges)
    is_exact = largest(jnp.abs(found.errors)) < _TOLERANCE
    reaches = jnp.max((found.log_v - start)[:, -1]) < _MOST_WING_RISE
    settled = has_root & is_exact & slices.accurate & reaches
    theta, variances = found.log_v - setup.prior.log_v, setup.variances(found.log_v)
    return LockstepFits(
        steps, has_root, settled, mesh.cells, theta, *variances, found.errors, slices
    )


@program("native")
def fit_in_lockstep(
    problem: Problem, vols: Array, start: Array, *, capacity: int
) -> tuple[LockstepFits, Array]:
    """Fit all scenarios from θ = `start`, on at most `capacity` cells that all maturities share.

    The scenarios have the same maturities, and each of their quotes is an unknown. The second
    result is the table of `SlicesInLane`, which all of them share.
    """
    prepare = jax.vmap(sequential(partial(_prepared, capacity)))
    setup, log_v, mesh = routine(prepare)(problem, vols, start)
    setup = setup._replace(problem=problem)
    *found, table = routine(_marched)(setup, log_v, mesh)
    return routine(jax.vmap(sequential(_finished)))(setup, log_v, mesh, *found), table
