"""The whole calibration as one compiled function, for every kind of fit.

    repeat, until no other attempt is called for:              fit_surface
        repeat, until the series converge on the cells:        _attempt
            build cells that suit the latest v
            for each maturity in order:                        _fit_maturities
                repeat: solve the step, and improve θ          _fit_maturity

A warm start that fails is followed by a fresh start, and a failed exact fit by the closest fit. The
cells must suit a v that is not known until the fit is done. Where a fit may be exact, Newton's
method goes first. Failing that least squares runs, and then Newton's method again from there. The
two share one loop, so that the solver and its tangents, which are most of the program, are compiled
once.
"""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax._arrays import AnyArray
from elvg_jax.calibration.search._jacobian import linearised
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
from elvg_jax.calibration.search._table_fit import HIGHEST
from elvg_jax.calibration.search._targets import vols_of
from elvg_jax.model.equation._coefficients import Segments
from elvg_jax.model.equation._march import march
from elvg_jax.model.equation._mesh import Mesh, MeshRule, tail_rates, used_cells
from elvg_jax.model.equation._step import Layer, Solution, Step, layer_of
from elvg_jax.runtime._blocks import (
    chosen,
    count_below,
    interpolate,
    largest,
    pick,
    scan_blocks,
)
from elvg_jax.runtime._compiler import routine
from elvg_jax.runtime._devices import sequential
from elvg_jax.runtime._programs import program
from elvg_jax.special._log import log

# Only prices at the quotes matter here, so the cells are fewer than a surface's.
_STIFFNESS, _TILT, _DAMPING, _LEAST_DAMPING = 3.1, 0.47, 20.0, 16.0
_MAX_MESHES = 12
# A quote counts as reproduced within 1e-4 bp of vol.
EXACT_TOLERANCE = 1e-8
_NEARLY_EXACT = 1e-4


class MaturityFit(NamedTuple):
    """The answer at one maturity, or with a row for each."""

    log_v: AnyArray  # [knot]
    log_prices: AnyArray  # [quote], of puts up to x = 1 and calls beyond
    steps: AnyArray
    converged: AnyArray
    truncation: AnyArray  # the series' worst truncation error, up to this maturity
    is_root: AnyArray  # whether Newton's method found it
    rests_on_minimum: AnyArray  # whether least squares found it, or its knots between the quotes
    minimum_log_v: AnyArray  # where least squares ended
    overshot: AnyArray  # the quotes under the fit of the maturity before, if Newton's method ran


class Outcome(NamedTuple):
    """What `fit_surface` gives. Rows are maturities, and columns knots or quotes."""

    fits: MaturityFit
    setup: Setup  # with None for its `problem`
    theta: AnyArray  # log v over the prior's, from which a fit of other vols can start
    variances: AnyArray  # σ², in units of x squared
    wing_slopes: AnyArray  # of σ², in x
    vols: AnyArray
    errors: AnyArray  # each maturity's largest error, in vol
    in_vain: AnyArray  # the maturities that should give up an exact fit
    cells: AnyArray  # the cells needed. If that is above the capacity, no other field is valid
    accurate: AnyArray

    def settled(self, maturities: int | None) -> AnyArray:
        """Return whether each maturity's search converged. There may be an axis of scenarios."""
        return self.fits.converged[..., :maturities] & self.accurate[..., None]


class _Iterate(NamedTuple):
    newton: Newton
    least_squares: LevenbergMarquardt
    solution: Solution  # of the last solve
    is_trial: Array  # whether that solve was a trial of least squares
    is_final: Array  # whether it served no search, but gave the answer's prices

    @property
    def has_answer(self) -> Array:
        """Whether the last solve is the answer's.

        Least squares mostly ends on its best trial, and then needs no final solve.
        """
        search = self.least_squares
        ends_on_best = self.is_trial & search.accepted & ~search.goes_on & ~self.newton.goes_on
        return self.is_final | ends_on_best


def _fit_maturity(
    equation: Equation, start: Array, steps: Array, earlier_truncation: Array
) -> tuple[Layer, MaturityFit]:
    """Fit one maturity from log v = `start`, counting on from the `steps` already taken."""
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
        active_stencil = chosen(newton.goes_on, system.stencil, stencil) if system else stencil
        solved = linearised(active_stencil, log_v, step)
        truncated = jnp.maximum(solved.tangents.truncation, earlier_truncation)

        def by_least_squares() -> tuple[Newton, LevenbergMarquardt]:
            moved = levenberg_marquardt_step(search, loss, solved, truncated)
            again = may_be_exact & ~moved.goes_on
            return newton_from(loss.log_v(moved.best.theta), again, newton.steps), moved

        if system is None:
            return by_least_squares()
        by_newton = partial(newton_step, newton, system.quoted, solved, setup, truncated)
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
        levenberg_marquardt_from(loss, start, len(setup.x), steps > 0),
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
    # Where new cells are to come, they may as well start from the move that was not tried.
    is_rough = (search.best.truncation > MAX_TRUNCATION) & search.converged
    minimum = loss.log_v(jnp.where(is_rough, search.next_theta, search.best.theta))
    by_newton_alone = newton.converged & newton_suffices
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


def _fit_maturities(setup: Setup, is_fresh: Array, mesh: Mesh, fits: MaturityFit) -> MaturityFit:
    """Fit the maturities in order, each starting from its row of `fits`."""

    def fit_next(row: Any, edges: Array, pieces: Array, source: Layer, last: Any) -> Any:
        (row_setup, start, steps), (earlier, earlier_z, earlier_theta) = row, last
        z = log(row_setup.problem.knots) / row_setup.prior.total_vol
        if setup.guess is None:
            # A fresh start has the θ of the maturity before, at the same standard deviations.
            like_the_last = row_setup.prior.log_v + interpolate(z, earlier_z, earlier_theta)
            start = jnp.where(is_fresh & (steps == 0), like_the_last, start)
        equation = Equation(row_setup, edges, pieces, source)
        layer, fit = _fit_maturity(equation, start, steps, earlier.truncation)
        return layer, (fit, z, fit.log_v - row_setup.prior.log_v)

    zero, live = jnp.zeros_like(fits.log_v[0]), setup.problem.knot_count > 0
    first = jax.tree.map(itemgetter(0), fits)._replace(truncation=jnp.zeros(())), zero, zero
    rows = setup, fits.log_v, fits.steps
    fits, *_ = march(fit_next, first, rows, mesh, setup.problem.rolls, live)
    return fits._replace(steps=fits.steps * live)


def _cells_suffice(setup: Setup, mesh: Mesh, fits: MaturityFit) -> Array:
    """Return whether the cells still suit v, now that it has moved.

    They do if the series converge and the error at the far edge is damped.
    """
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
    guess = setup.prior.log_v if setup.guess is None else setup.guess
    log_v, no = (
        jnp.where(jnp.isnan(start), guess, setup.log_v_from(start)),
        jnp.zeros(len(start), bool),
    )
    steps, truncation = no.astype(int), no.astype(float)
    overshot = jax.tree.map(jnp.zeros_like, setup.butterfly)
    return MaturityFit(log_v, setup.log_prices, steps, no, truncation, no, no, log_v, overshot)


def _in_vain(setup: Setup, fits: MaturityFit, errors: Array) -> Array:
    """Flag the maturities to refit by least squares.

    That is the first whose exact fit failed, or else any whose near-zero density a later maturity
    with butterfly arbitrage would inherit. Only the first failure counts, since its attempt may be
    all that stands in the later ones' way. An arbitrage that builds up over time leaves the
    maturities just before it exact, but only by way of a near-zero density.
    """
    live, index = setup.problem.knot_count > 0, jnp.arange(len(errors))
    if fits.overshot is None:
        return jnp.zeros_like(live)
    tried = setup.may_be_exact & live
    strained = tried & ~fits.overshot.any(axis=1) & ~(errors < _NEARLY_EXACT)
    is_high = (fits.log_v - setup.prior.log_v).max(axis=1) > HIGHEST
    has_near_zero = tried & (errors <= EXACT_TOLERANCE) & is_high

    def passed_on(is_doomed: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        has_near_zero, has_butterfly, rolls = row
        return (has_butterfly | (has_near_zero & is_doomed)) & ~rolls, has_near_zero & is_doomed

    rows = has_near_zero, setup.butterfly.any(axis=1) & live, setup.problem.rolls
    _, doomed = lax.scan(passed_on, jnp.array(False), rows, reverse=True)
    return jnp.where(strained.any(), strained & (index <= strained.argmax()), doomed)


def _attempt(setup: Setup, vols: Array, start: Array, capacity: int) -> Outcome:
    problem, is_fresh = setup.problem, jnp.isnan(start[0, 0])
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
        found = jax.vmap(vols_of)(problem.x, fits.log_prices, problem.maturity, problem.forward)
        errors = jax.vmap(largest)(jnp.abs(found - vols))
        theta = fits.log_v - setup.prior.log_v
        return theta, *setup.variances(fits.log_v), found, errors, _in_vain(setup, fits, errors)

    zero = jnp.zeros((), int)
    _, fits, cells, accurate = lax.while_loop(
        lambda last: ~last.accurate & (last.cells <= capacity) & (last.meshes < _MAX_MESHES),
        refine_mesh,
        _Refinement(zero, _unfitted(setup, start), zero, jnp.array(False)),
    )
    return Outcome._make([fits, None, *routine(in_market_terms)(fits), cells, accurate])


def _search(
    capacity: int, problem: Problem, vols: Sequence[Array], start: Array, gives_up: Array
) -> Outcome:
    setup = routine(type(problem).set_up)(problem, vols)._replace(problem=problem)

    def try_again(last: tuple[Outcome, Any, Array, Array]) -> tuple[Outcome, Any, Array, Array]:
        earlier, may_be_exact, start, _ = last
        if may_be_exact is not None:
            may_be_exact &= ~earlier.in_vain
        found = _attempt(setup._replace(may_be_exact=may_be_exact), vols[0], start, capacity)
        is_lost = ~jnp.isnan(start[0, 0]) & ~(found.fits.converged.all() & found.accurate)
        again = is_lost | (gives_up & found.in_vain.any() & (found.cells <= capacity))
        found = found._replace(in_vain=found.in_vain & ~is_lost)
        return found, may_be_exact, jnp.full_like(start, jnp.nan), again

    fits, no = _unfitted(setup, start), jnp.array(False)
    blanks = start, start, setup.prior.wing_slopes, vols[0], fits.truncation, fits.converged
    first = Outcome._make([fits, None, *blanks, jnp.zeros((), int), no]), setup.may_be_exact
    found, may_be_exact, *_ = lax.while_loop(
        lambda last: last[3] & (last[0].cells >= 0), try_again, (*first, start, ~no)
    )
    if may_be_exact is not None:
        may_be_exact &= ~found.fits.overshot.any(axis=1)
    return found._replace(setup=setup._replace(problem=None, may_be_exact=may_be_exact))


@program("native")
def fit_surface(
    problem: Problem, vols: Sequence[Array], start: Array, gives_up: Array, *, capacity: int
) -> Outcome:
    """Fit the vols on at most `capacity` cells, from θ = `start`, or afresh where that is NaN.

    `vols` is as in `Problem.set_up`, and `start` is [maturity, knot]. With `gives_up`, a failed
    exact fit is replaced by the closest fit. Without, it stays as it ended, for the caller to
    remedy.
    """
    outcome: Outcome = sequential(partial(_search, capacity))(problem, vols, start, gives_up)
    return outcome
