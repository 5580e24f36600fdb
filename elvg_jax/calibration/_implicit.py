"""Derivatives of a finished fit, of any order and in either mode, by the implicit function theorem.

Each stage of each maturity has made a residual zero (`search/_residual.py`):

    F(θ, g) = 0,    so    δθ = -(∂F/∂θ)⁻¹ (∂F/∂g) δg.

The searches are never differentiated. JAX differentiates only these residuals, at the roots that
were found and on the surface's own cells. The reverse pass of this one rule is `quote_greeks`.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray, array_module, is_traced
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.calibration.search._banded import Tridiagonal
from elvg_jax.calibration.search._problem import Setup, with_guides
from elvg_jax.calibration.search._residual import StageInputs, Stages, residual, through_stages
from elvg_jax.model.equation._mesh import Mesh, follow_knots, run_of
from elvg_jax.model.surface._model import Model, Room
from elvg_jax.model.surface._parameters import in_price_units
from elvg_jax.model.surface._slices import Slice, Slices
from elvg_jax.runtime._blocks import count_below, padded_rows, pick, with_row
from elvg_jax.runtime._devices import differentiated_as, sequential
from elvg_jax.runtime._gather import taken
from elvg_jax.runtime._programs import program
from elvg_jax.runtime._workers import local_threads, on_all_cores
from elvg_jax.special._gauss_jordan import inverse

# Every third unknown of a tridiagonal system can move at once, since no equation feels two of them.
_COLOURS = 3
_FEW_UNKNOWNS = 96


def stages_of(fitted: Fitted) -> Stages:
    fits, settings = fitted.outcome.fits, fitted.settings
    if not settings.has_free_knots:
        every = np.ones((len(fits.is_root), 1), bool)
        return Stages(fits.is_root[:, None], every, fits.log_v[:, None])
    pairs = (fits.rests_on_minimum, fits.is_root), (fits.minimum_log_v, fits.log_v)
    is_second = np.tile([False, True], (len(fits.is_root), 1))
    return Stages(is_second, *(array_module(fits).stack(pair, axis=1) for pair in pairs))


def _factors(blank: Array, theta: Array, given: StageInputs) -> Array:
    """Return what `_solve` needs in order to solve with ∂F/∂θ.

    For a Newton stage that is the sums of the columns by colour, and for least squares the inverse
    of the Hessian.
    """
    _, linear = jax.linearize(lambda theta: residual(theta, given)[0], theta)
    index, size = np.arange(len(theta)), given.unknowns.size
    colours = jnp.where(given.is_newton, index % _COLOURS, index)

    def probe(colour: Array, columns: Array) -> Array:
        return with_row(columns, colour, linear(jnp.where(colours == colour, 1.0, 0.0)))

    columns = lax.fori_loop(0, jnp.where(given.is_newton, _COLOURS, size), probe, blank)
    is_square = len(blank) == len(theta)
    return inverse(columns, jnp.where(given.is_newton, 0, size)) if is_square else columns


def _solve(factors: Array, is_newton: Array, is_transposed: bool, _: Any, right: Array) -> Array:
    index = np.arange(len(right))
    bands = jnp.stack([factors[(index + offset) % _COLOURS, index] for offset in (-1, 0, 1)])
    matrix = Tridiagonal(*jnp.where(is_newton, bands, np.eye(3)[:, 1:2]))
    found = (matrix.transposed if is_transposed else matrix).solve(right)
    return jnp.where(is_newton, found, factors @ right) if len(factors) == len(right) else found


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _at_root(_residual: Any, found: tuple[Array, Slice], _factors: Array, _given: Any) -> Any:
    """Return the θ and the slice that were `found`, with derivatives in g that keep F zero."""
    return found


@_at_root.defjvp
def _implicit_rule(function: Any, primals: Any, tangents: Any) -> Any:
    # The rule calls itself, so that θ is not frozen in second derivatives.
    found = _at_root(function, *primals)
    (_, factors, given), moved = primals, tangents[2]
    _, linear = jax.linearize(function, found[0], given)

    def in_theta(change: Array) -> Array:
        effect: Array = linear(change, jax.tree.map(_no_change, given))[0]
        return effect

    effect = linear(jnp.zeros_like(found[0]), moved)[0]
    solvers = (partial(_solve, factors, given[0].is_newton, way) for way in (False, True))
    change = -lax.custom_linear_solve(in_theta, effect, *solvers)
    return found, (change, linear(change, moved)[1])


def _no_change(leaf: Array) -> AnyArray:
    real = jnp.issubdtype(leaf.dtype, jnp.floating)
    return jnp.zeros_like(leaf) if real else np.zeros(leaf.shape, jax.dtypes.float0)


class Roots(NamedTuple):
    """The point at which all residuals are zero. Arrays have a row for each maturity."""

    setup: Setup
    stages: Stages
    edges: AnyArray
    rows: Slice

    @property
    def mesh(self) -> Mesh:
        problem, count = self.setup.problem, len(self.stages.taken)
        edges = pick(self.edges, run_of(self.edges, np.arange(count)) + np.zeros(count, int))
        below = jax.vmap(count_below)(problem.knots, (edges[:, 1:] + edges[:, :-1]) / 2)
        return Mesh(self.edges, jnp.minimum(below, problem.knot_count[:, None]), jnp.zeros((), int))

    def followed(
        self, factors: Array, setup: Setup, places_move: bool, offsets: Array | None = None
    ) -> tuple[Mesh, Slice, Array, Array]:
        """Return the mesh, the slices, log v and each stage's θ, as functions of the arguments.

        Their derivatives keep F equal to the `offsets` as those and the `setup` move. The `setup`
        must have the same values as `self.setup`.
        """
        mesh, live = self.mesh, setup.problem.knot_count > 0
        if places_move:
            mesh = follow_knots(mesh, jax.vmap(Setup.segments)(setup, setup.prior.log_v), live)

        def function(theta: Array, arguments: tuple[StageInputs, Any]) -> tuple[Array, Slice]:
            (given, offset), (stage_setup, edges, *_) = arguments, arguments[0].equation
            if not places_move:  # the rule would otherwise compile their zero tangents
                still, edges = lax.stop_gradient((stage_setup, edges))
                stage_setup = stage_setup._replace(
                    problem=still.problem, drift=still.drift, x=still.x
                )
            equation = given.equation._replace(setup=stage_setup, edges=edges)
            value, solved = residual(theta, given._replace(equation=equation))
            return value if offset is None else value - offset, solved

        def settle(theta: Array, given: StageInputs, known: Slice, further: Any) -> Any:
            found = lax.stop_gradient((theta, known))
            theta, solved = _at_root(traced_once, found, further[0], (given, further[1]))
            return theta, solved._replace(depth=known.depth), theta

        traced_once, blank = jax.jit(function), jnp.zeros(factors.shape[-1])
        given = setup, self.stages, mesh, self.rows, (factors, offsets)
        return mesh, *through_stages(settle, blank, *given)


@program()
def _factors_where(roots: Roots, wanted: AnyArray, *, height: int) -> Array:
    """Return `_factors` of each stage that is `wanted`, and zeros for the others.

    The shape is [maturity, stage, row, unknown].
    """

    def march(roots: Roots, wanted: Array) -> Array:
        blank = jnp.eye(height, roots.setup.problem.unknowns.knot.shape[1])

        def settle(theta: Array, given: StageInputs, known: Slice, is_wanted: Array) -> Any:
            return (
                theta,
                known,
                lax.cond(is_wanted, partial(_factors, blank, theta, given), lambda: 0 * blank),
            )

        return through_stages(settle, 0 * blank, *roots[:2], roots.mesh, roots.rows, wanted)[2]

    factors: Array = sequential(march)(roots, wanted)
    return factors


def factors_shape(roots: Roots) -> tuple[int, ...]:
    """Return the shape of the factors.

    One shape serves every usual table, but a wide table that needs no Hessian stores only its three
    bands.
    """
    stages, width = roots.stages, roots.setup.problem.unknowns.knot.shape[1]
    is_wide = width > _FEW_UNKNOWNS and not is_traced(roots)
    is_banded = is_wide and stages.is_newton[stages.taken].all()
    return *stages.taken.shape, _COLOURS if is_banded else width, width


def factors_of(roots: Roots) -> AnyArray:
    """Return the factors of every stage's ∂F/∂θ.

    The Hessians are most of a derivative's cost, so they are shared among the cores.
    """
    stages = roots.stages
    factors_where = partial(_factors_where, roots, height=factors_shape(roots)[2])
    if is_traced(roots):
        return factors_where(stages.taken)
    live = roots.setup.problem.knot_count > 0
    is_hessian = stages.taken & ~stages.is_newton & live[:, None]
    cores = max(min(local_threads(), is_hessian.sum()), 1)
    # Newton's cheap stages all go to the first core, which never has more Hessians than another.
    turn = is_hessian * is_hessian.cumsum().reshape(is_hessian.shape) % cores
    return sum(map(np.asarray, on_all_cores(factors_where, [turn == n for n in range(cores)])))


class Places(NamedTuple):
    """The positions of a fit's quotes, as inputs to differentiate in.

    Arrays have a row for each maturity.
    """

    stretch: AnyArray  # a factor on each quote's x, whose value is one
    forward: AnyArray  # in units of x
    units: AnyArray


class Outputs(NamedTuple):
    """The results that depend on the quotes, as padded arrays.

    The last three depend only on the quotes' `Places`.
    """

    variances: AnyArray
    wing_slopes: AnyArray
    rows: Slice
    strikes: AnyArray = None
    edges: AnyArray = None
    forwards: AnyArray = None

    def unpadded(self, model: Model) -> "Outputs":
        """Return these outputs with the knots cut to the shape of the model's parameters."""
        cut = tuple(map(slice, model.parameters.strikes.shape))
        variances, strikes = taken((self.variances, self.strikes), cut)
        slopes = taken(self.wing_slopes, cut[0])
        return self._replace(variances=variances, wing_slopes=slopes, strikes=strikes)


class SettledFit(NamedTuple):
    """What the derivatives of a converged fit need to know about it."""

    roots: Roots
    units: AnyArray
    outputs: Outputs
    factors: AnyArray = None  # None unless they have been computed already


def settled_fit(fitted: Fitted, slices: Slices, places_move: bool) -> SettledFit:
    """Gather what the derivatives need. The `slices` must be those of the fit's surface."""
    problem, outcome = fitted.checked_plan().problem, fitted.outcome
    units = padded_rows(fitted.layout.units, len(outcome.theta))
    outputs = Outputs(*in_price_units(outcome.variances, outcome.wing_slopes, units), slices.rows)
    if places_move:
        strikes = padded_rows(fitted.layout.strikes, len(units))
        outputs = Outputs(*outputs[:3], strikes, slices.edges, slices.forwards)
    setup = outcome.setup._replace(problem=problem, guess=None)
    return SettledFit(Roots(setup, stages_of(fitted), slices.edges, slices.rows), units, outputs)


def _followed(found: SettledFit, vols: Sequence[Array], places: Places | None) -> Outputs:
    roots, units, outputs, factors = lax.stop_gradient(found)
    problem = base = roots.setup.problem
    if places is not None:
        problem = base.stretched(*places[:2])
    setup = problem.set_up(with_guides(problem, vols))
    setup = setup._replace(may_be_exact=roots.setup.may_be_exact, guess=None)
    factors = factors_of(roots) if factors is None else factors
    mesh, rows, log_v, _ = roots.followed(factors, setup, places is not None)
    variances, slopes = setup.variances(log_v)
    scale = (units if places is None else places.units)[:, None]
    followed = Outputs(variances * scale**2, slopes * scale, rows)
    if places is None:
        return followed
    strikes = outputs.strikes * (problem.knots / base.knots) * (scale / units[:, None])
    return followed._replace(strikes=strikes, edges=mesh.edges, forwards=problem.forward)


def _as_found(found: SettledFit, *_: Any) -> Outputs:
    return found.outputs


@program(shortcut=_as_found)
def outputs_of(found: SettledFit, vols: Sequence[Array], places: Places | None) -> Outputs:
    """Return the fit's outputs, with derivatives in its vols and in their places.

    Nothing is computed until a derivative is asked for.
    """
    outputs: Outputs = differentiated_as(_followed, _as_found)(found, vols, places)
    return outputs


@program()
def pulled_back(found: SettledFit, vols: Any, places: Places | None, weights: Outputs) -> Any:
    """Apply `jax.vjp` of `outputs_of` to the `weights`.

    Compiling this as one program saves a third of the time of quote Greeks.
    """
    return jax.vjp(partial(_followed, found), vols, places)[1](weights)


def model_with(model: Model, slices: Slices, outputs: Outputs, room: Room | None = None) -> Model:
    """Return `model` with the derivatives of the `unpadded` outputs. The `slices` are its own."""
    parameters = model.parameters._replace(
        variances=outputs.variances, wing_slopes=outputs.wing_slopes
    )
    slices = slices._replace(rows=outputs.rows)
    if outputs.strikes is not None:
        parameters = parameters._replace(strikes=outputs.strikes)
        slices = slices._replace(edges=outputs.edges, forwards=outputs.forwards)
    return model.with_parameters(parameters, slices, room)
