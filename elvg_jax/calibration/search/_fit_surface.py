"""The whole calibration as one compiled function, for every kind of fit.

    repeat, until the series converge on the cells:        fit_surface
        build cells that suit the latest v
        for each maturity in order:                        _fit_maturities
            repeat: solve the step, and improve θ          _fit_maturity

The cells must suit a v that is not known until the fit is done, hence the outer loop. Where a fit
may be exact, Newton's method goes first. Failing that least squares runs, and then Newton's method
again from there. The two share one loop, so that the solver and its tangents, which are most of the
program, are compiled once.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax._arrays import AnyArray
from elvg_jax.calibration.search._jacobian import Unknowns, linearised
from elvg_jax.calibration.search._levenberg_marquardt import (
    LevenbergMarquardt,
    levenberg_marquardt_from,
    levenberg_marquardt_step,
)
from elvg_jax.calibration.search._newton import (
    Newton,
    newton_from,
    newton_step,
    pinned_system,
    under_previous,
)
from elvg_jax.calibration.search._problem import MAX_TRUNCATION, Equation, Problem, Setup
from elvg_jax.calibration.search._targets import vols_of
from elvg_jax.model.equation._coefficients import Segments
from elvg_jax.model.equation._mesh import Mesh, MeshRule, edges_of, tail_rates, used_cells
from elvg_jax.model.equation._runs import into_run, on_other_cells
from elvg_jax.model.equation._step import Layer, Solution, Step, layer_of, payoff_layer, source_of
from elvg_jax.runtime._blocks import (
    chosen,
    count_below,
    interpolate,
    pick,
    row_of,
    scan_blocks,
    with_row_of,
)
from elvg_jax.runtime._compiler import routine
from elvg_jax.runtime._log import log
from elvg_jax.runtime._programs import program

# Only prices at the quotes matter here, so the cells are fewer than a surface's.
_STIFFNESS, _TILT, _DAMPING, _LEAST_DAMPING = 3.1, 0.47, 20.0, 16.0
_MAX_MESHES = 12


class MaturityFit(NamedTuple):
    """The answer at one maturity, or with a row for each."""

    log_v: AnyArray  # [knot]
    log_prices: AnyArray  # [quote], of puts up to x = 1 and calls beyond
    steps: AnyArray
    converged: AnyArray
    truncation: AnyArray  # the worst of the series, up to this maturity
    is_root: AnyArray  # whether Newton's method found it
    rests_on_minimum: AnyArray  # whether least squares found it, or its knots between the quotes
    minimum_log_v: AnyArray  # where least squares ended
    overshot: AnyArray  # the quotes under the fit of the maturity before, if Newton's method ran


class Outcome(NamedTuple):
    """What `fit_surface` gives. Rows are maturities, and columns knots or quotes."""

    fits: MaturityFit
    setup: Setup  # without its problem and its guess
    theta: AnyArray  # log v over the prior's, from which a fit of other vols can start
    variances: AnyArray  # σ², in units of x squared
    wing_slopes: AnyArray  # of those, in x
    vols: AnyArray
    cells: AnyArray  # above the capacity if they did not fit; nothing else then holds
    accurate: AnyArray

    def settled(self, maturities: int) -> AnyArray:
        """Whether each maturity's search found its answer. There may be an axis of scenarios."""
        return self.fits.converged[..., :maturities] & self.accurate[..., None]


class _Iterate(NamedTuple):
    newton: Newton
    least_squares: LevenbergMarquardt
    solution: Solution  # the last one
    is_trial: Array  # whether that was for least squares
    is_final: Array  # or was for no search, but for the answer's own prices

    @property
    def has_answer(self) -> Array:
        """Least squares mostly ends on its best trial, and then needs no final solve."""
        search = self.least_squares
        ends_on_best = self.is_trial & search.accepted & ~search.goes_on & ~self.newton.goes_on
        return self.is_final | ends_on_best


def _fit_maturity(
    equation: Equation, start: Array, steps: Array, earlier_truncation: Array
) -> tuple[Layer, MaturityFit]:
    """From log v = `start`, with so many steps already taken."""
    setup, problem = equation.setup, equation.setup.problem
    system = None if problem.quoted is None else pinned_system(equation)
    overshot, may_be_exact, newton_suffices = None, jnp.array(False), jnp.array(False)
    if system is not None:
        overshot = under_previous(equation, system.stencil)
        may_be_exact = setup.may_be_exact & ~overshot.any()
        newton_suffices = problem.unknowns.size == problem.quote_count
    loss = problem.loss(equation._replace(setup=setup._replace(may_be_exact=may_be_exact)))
    stencil = equation.stencil(problem.unknowns)

    def solve(log_v: Array, is_pinned: Array) -> Step:
        pins = system and system.pins._replace(pinned=system.pins.pinned & is_pinned)
        return equation.solve(log_v, pins)

    def improve(
        newton: Newton, search: LevenbergMarquardt, log_v: Array, step: Step
    ) -> tuple[Newton, LevenbergMarquardt]:
        own = chosen(newton.goes_on, system.stencil, stencil) if system else stencil
        solved = linearised(own, log_v, step)
        truncated = jnp.maximum(solved.tangents.truncation, earlier_truncation)

        def by_least_squares() -> tuple[Newton, LevenbergMarquardt]:
            moved = levenberg_marquardt_step(search, loss, solved, truncated)
            again = may_be_exact & ~moved.goes_on
            return newton_from(loss.log_v(moved.best.theta), again, newton.steps), moved

        if system is None:
            return by_least_squares()
        by_newton = partial(
            newton_step, newton, system.quoted, solved, setup.prior.log_v, truncated
        )
        return lax.cond(newton.goes_on, lambda: (by_newton(), search), by_least_squares)

    def iterate(last: _Iterate) -> _Iterate:
        newton, search = last.newton, last.least_squares
        is_newtons = newton.goes_on | newton.converged
        theta = jnp.where(search.goes_on, search.next_theta, search.best.theta)
        log_v = jnp.where(is_newtons, newton.log_v, loss.log_v(theta))
        step = solve(log_v, newton.goes_on)
        goes_on = jnp.where(is_newtons, newton.goes_on, search.goes_on)
        newton, search = lax.cond(
            goes_on, improve, lambda *same: same[:2], newton, search, log_v, step
        )
        return _Iterate(newton, search, step.solution, ~is_newtons, ~goes_on)

    first = _Iterate(
        newton_from(start, may_be_exact & newton_suffices, steps),
        levenberg_marquardt_from(loss, start, len(setup.x)),
        jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, start, may_be_exact).solution),
        is_trial=jnp.array(False),
        is_final=jnp.array(False),
    )
    newton, search, solution, *_ = lax.while_loop(lambda last: ~last.has_answer, iterate, first)

    layer, truncated = layer_of(
        solution, setup.drift, equation.previous, used_cells(equation.edges)
    )
    truncated = jnp.maximum(truncated, jnp.where(newton.converged, newton.truncation, 0.0))
    if system is None:  # the loss's first points are the quotes
        quotes = jnp.minimum(jnp.arange(len(problem.x)), problem.quote_count - 1)
        log_prices = pick(search.best.trial.log_prices, quotes)
    else:
        log_prices = solution.log_prices(system.stencil.cell)
    minimum, by_newton_alone = loss.log_v(search.best.theta), newton.converged & newton_suffices
    return layer, MaturityFit(
        log_v=jnp.where(newton.converged, newton.log_v, minimum),
        log_prices=log_prices,
        steps=newton.steps + search.steps,
        converged=search.converged | by_newton_alone,
        truncation=jnp.maximum(truncated, earlier_truncation),
        is_root=newton.converged,
        rests_on_minimum=~by_newton_alone,
        minimum_log_v=minimum,
        overshot=overshot,
    )


def _like_the_last(setup: Setup, log_v: Array, index: Array) -> Array:
    """A start with the θ of the maturity before, at the same standard deviations."""
    pair, prior = jnp.stack([jnp.maximum(index - 1, 0), index]), setup.prior
    z = log(setup.problem.knots[pair]) / prior.total_vol[pair, None]
    return prior.log_v[index] + interpolate(z[1], z[0], (log_v - prior.log_v)[pair[0]])


def _fit_maturities(setup: Setup, is_fresh: Array, mesh: Mesh, fits: MaturityFit) -> MaturityFit:
    """Each from its row of `fits`."""

    def fit_next(index: Array, state: tuple[Layer, Array, MaturityFit]) -> Any:
        previous, truncated, fits = state
        own, pieces, start, steps = row_of((setup, mesh.pieces, fits.log_v, fits.steps), index)
        if setup.guess is None:
            start = jnp.where(
                is_fresh & (steps == 0), _like_the_last(setup, fits.log_v, index), start
            )
        edges = edges_of(mesh.edges, index)
        previous = into_run(partial(on_other_cells, in_blocks=True), previous, mesh.edges, index)
        equation = Equation(own, edges, pieces, source_of(previous, edges, own.problem.rolls))
        layer, fit = _fit_maturity(equation, start, steps, truncated)
        return layer, fit.truncation, with_row_of(fits, index, fit)

    count = jnp.where(mesh.fits, jnp.sum(setup.problem.knot_count > 0), 0)
    return lax.fori_loop(0, count, fit_next, (payoff_layer(mesh.edges[0]), jnp.zeros(()), fits))[2]


def _cells_suffice(setup: Setup, mesh: Mesh, fits: MaturityFit) -> Array:
    """Now that v has moved: whether the series converge, and the far edge's error is damped."""
    segments, live = jax.vmap(Setup.segments)(setup, fits.log_v), setup.problem.knot_count > 0
    last_strike = jnp.maximum(setup.last_strike.max(), 1.0)

    def add(total: Array, block: tuple[Array, Array, Array]) -> tuple[Array, None]:
        left, right, pieces = block
        centres = (left + right) / 2
        if len(mesh.edges) > 1:  # these are the first run's cells
            pieces = jax.vmap(count_below, (0, None))(segments.end, centres)
        v, _ = jax.vmap(Segments.at, (0, None, 0))(segments, centres, pieces)
        rates = jax.vmap(tail_rates, (0, 1, None, None))(centres, v, setup.drift, live)[:, 1]
        return total + jnp.sum(jnp.where(centres > last_strike, rates * (right - left), 0.0)), None

    edges = mesh.edges[0]
    given = edges[:-1], edges[1:], mesh.pieces
    damping, _ = scan_blocks(add, jnp.zeros(()), given, used_cells(edges))
    converges = mesh.fits & jnp.all(fits.truncation < MAX_TRUNCATION)
    return converges & (damping > _LEAST_DAMPING + setup.extra_damping.max())


class _Refinement(NamedTuple):
    meshes: Array  # how many have been tried
    fits: MaturityFit
    cells: Array
    accurate: Array


def _unfitted(setup: Setup, start: Array) -> MaturityFit:
    # Only the unknowns are taken from the start, so that it leaves no mark on the answer.
    theta = jax.vmap(pick)(start, setup.problem.unknowns.knot)
    warm = setup.prior.log_v + jax.vmap(Unknowns.interpolate)(setup.problem.unknowns, theta)
    guess = setup.prior.log_v if setup.guess is None else setup.guess
    log_v, no = jnp.where(jnp.isnan(start), guess, warm), jnp.zeros(len(start), bool)
    steps, truncation = no.astype(int), no.astype(float)
    overshot = jax.tree.map(jnp.zeros_like, setup.butterfly)
    return MaturityFit(log_v, setup.log_prices, steps, no, truncation, no, no, log_v, overshot)


@program("native")
def fit_surface(problem: Problem, vols: Sequence[Array], start: Array, *, capacity: int) -> Outcome:
    """Fit the vols on at most `capacity` cells, from θ = `start`, or afresh where that is NaN.

    `vols` is as in `Problem.set_up`, and `start` is [maturity, knot].
    """
    setup = routine(type(problem).set_up)(problem, vols)._replace(problem=problem)
    is_fresh = jnp.isnan(start[0, 0])
    width = jnp.where(is_fresh, *problem.cell_widths)

    def mesh_for(last: _Refinement) -> Mesh:
        # Cells that fail again and again are failing by a little: ask for narrower ones.
        narrower = width * 0.93 ** jnp.maximum(last.meshes - 1, 0)
        rule = MeshRule(_STIFFNESS * narrower, _TILT * narrower, _DAMPING)
        return setup.mesh(last.fits.log_v, rule, capacity)

    def refine_mesh(last: _Refinement) -> _Refinement:
        mesh = routine(mesh_for)(last)
        fits = routine(partial(_fit_maturities, setup, is_fresh))(mesh, last.fits)
        accurate = routine(partial(_cells_suffice, setup))(mesh, fits)
        return _Refinement(last.meshes + 1, fits, mesh.cells, accurate)

    def in_market_terms(fits: MaturityFit) -> tuple[Array, ...]:
        vols = jax.vmap(vols_of)(problem.x, fits.log_prices, problem.maturity, problem.forward)
        return fits.log_v - setup.prior.log_v, *setup.variances(fits.log_v), vols

    zero = jnp.zeros((), int)
    _, fits, cells, accurate = lax.while_loop(
        lambda last: ~last.accurate & (last.cells <= capacity) & (last.meshes < _MAX_MESHES),
        refine_mesh,
        _Refinement(zero, _unfitted(setup, start), zero, jnp.array(False)),
    )
    kept = setup._replace(problem=None, guess=None)
    if fits.overshot is not None:
        kept = kept._replace(may_be_exact=setup.may_be_exact & ~fits.overshot.any(axis=1))
    theta, variances, wing_slopes, model_vols = routine(in_market_terms)(fits)
    return Outcome(fits, kept, theta, variances, wing_slopes, model_vols, cells, accurate)
