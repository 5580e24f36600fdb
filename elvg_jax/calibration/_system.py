"""`System`: the nonlinear equations that a fit has solved, as JAX functions of one flat array.

θ holds each maturity's unknowns in turn, by strike. Each is log σ² at a knot, less the prior's.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import (
    AnyArray,
    Bools,
    Floats,
    Ints,
    Numbers,
    as_result,
    as_traceable_floats,
    is_traced,
    without_derivatives,
)
from elvg_jax._errors import InputError
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.calibration._implicit import Roots, factors_of, stages_of
from elvg_jax.calibration._recalibrate import checked_vols
from elvg_jax.calibration.search._jacobian import Unknowns
from elvg_jax.calibration.search._problem import Problem, Setup, with_guides
from elvg_jax.calibration.search._residual import (
    StageInputs,
    Stages,
    residual,
    through_stages,
    unknowns_of,
)
from elvg_jax.model.equation._mesh import ample_capacity
from elvg_jax.model.surface._model import Model
from elvg_jax.model.surface._parameters import in_price_units
from elvg_jax.model.surface._slices import Slice, mesh_of
from elvg_jax.pricing._surface import Surface
from elvg_jax.runtime._blocks import padded_rows
from elvg_jax.runtime._gather import taken
from elvg_jax.runtime._programs import program

_POLISHING_STEPS = 2


def _at(setup: Setup, stages: Stages, theta: Array) -> Stages:
    """Return the stages with the log v that θ gives them. θ is [maturity, stage, unknown]."""

    def change(problem: Problem, is_newton: Array, theta: Array) -> Array:
        return unknowns_of(problem, is_newton).interpolate(theta)

    changes = jax.vmap(jax.vmap(change, (None, 0, 0)))(setup.problem, stages.is_newton, theta)
    return stages._replace(log_v=setup.prior.log_v[:, None] + changes.cumsum(axis=1))


@program()
def _evaluated(given: Any, vols: Any, theta: Array, *, capacity: int) -> tuple[Array, Roots]:
    """Return the residuals, in the shape of θ, and the point at which they have those values."""
    problem, stages, may_be_exact = given
    setup = problem.set_up(with_guides(problem, vols))
    setup = setup._replace(may_be_exact=may_be_exact, guess=None)
    stages, live = _at(setup, stages, theta), problem.knot_count > 0
    segments = jax.vmap(Setup.segments)(setup, stages.log_v[:, -1])
    mesh = mesh_of(*lax.stop_gradient((segments, setup.drift)), live, capacity)

    def settle(theta: Array, given: StageInputs, *_: None) -> tuple[Array, Slice, Array]:
        value, solved = residual(theta, given)
        return theta, solved, value

    rows, _, values = through_stages(settle, theta[0, 0], setup, stages, mesh)
    return values * jnp.where(mesh.fits, 1.0, jnp.nan), lax.stop_gradient(
        Roots(setup, stages, mesh.edges, rows)
    )


@program()
def _residuals(given: Any, vols: Any, theta: Array, *, capacity: int) -> Array:
    return _evaluated(given, vols, theta, capacity=capacity)[0]


@program()
def _newton_step(values: Array, point: Roots, factors: Array) -> Array:
    """Return Newton's step in θ towards zero residuals, by the rule that the Greeks use."""
    step: Array = jax.jvp(
        lambda offsets: point.followed(factors, point.setup, False, offsets)[3],
        (values,),
        (-values,),
    )[1]
    return step


@program()
def _variances(given: Any, vols: Any, theta: Array, units: AnyArray) -> tuple[Array, Array]:
    setup = given[0].set_up(with_guides(given[0], vols))
    variances, slopes = setup.variances(_at(setup, given[1], theta).log_v[:, -1])
    return in_price_units(variances, slopes, units)


@dataclass(frozen=True, eq=False, repr=False)
class System:
    """The nonlinear equations that a fit has solved, as `Fit.system` returns them.

    There are as many equations as unknowns. The unknowns are one flat array, θ, ordered by maturity
    and then by strike. Each is log σ² at a knot, less the value that the fit assumes there where no
    quote sets it.

    An exact maturity has the paper's equations: prices are pinned to the quotes, and their slope in
    strike must not jump at any quote. Any other maturity has the gradient of its loss. An exact
    maturity with more unknowns than quotes, such as one under a calendar bound or quoted by delta,
    has both in turn. A maturity's equations depend only on its own θ and on earlier maturities'.
    """

    _fitted: Fitted
    _kept: Bools
    _quoted: Floats

    @cached_property
    def guess(self) -> Array:
        """The θ from which a search starts. For a table it is the paper's finite differences."""
        setup, stages = self._fitted.outcome.setup, self._given[1]
        start = setup.prior.log_v if setup.guess is None else setup.guess
        return as_result(self._theta_of(np.broadcast_to(start[:, None], stages.log_v.shape)))

    @cached_property
    def solution(self) -> Array:
        """The fit's θ, polished by Newton's method until only rounding error is left."""
        theta = self._theta_of(self._given[1].log_v)
        for _ in range(_POLISHING_STEPS):
            given = self._given, self._vols(None), self._padded(theta)
            values, point = _evaluated(*given, capacity=self._capacity(theta))
            step = _newton_step(values, point, factors_of(jax.tree.map(np.asarray, point)))
            theta = theta + np.asarray(step)[self._is_unknown]
        return as_result(theta)

    def residual(self, theta: Numbers, vols: Numbers | None = None) -> Array:
        """Evaluate the equations at θ. `jax.jacfwd` of this method is their exact Jacobian.

        Args:
            theta: The unknowns, in the shape of `solution`.
            vols: Implied vols as decimals to replace the quoted ones, one for each row of
                `Fit.table()`.

        Returns:
            One residual for each unknown. With the quoted vols they are zero at `solution`. They
            are NaN where θ is so low that the solver runs out of cells.
        """
        given = self._given, self._vols(vols), self._padded(theta := self._checked(theta))
        return as_result(
            taken(_residuals(*given, capacity=self._capacity(theta)), self._is_unknown)
        )

    def surface(self, theta: Numbers, vols: Numbers | None = None) -> Surface:
        """Build the surface of any θ. It is free of arbitrage, whether or not it meets the quotes.

        Args:
            theta: The unknowns, in the shape of `solution`.
            vols: Implied vols as decimals to replace the quoted ones, one for each row of
                `Fit.table()`. They set the level from which θ is measured.

        Returns:
            The `Surface` with those local variances.
        """
        return Surface(self._model(self._checked(theta), vols))

    def __repr__(self) -> str:
        return f"System({self._is_unknown.sum()} unknowns)"

    @cached_property
    def _given(self) -> tuple[Problem, Stages, AnyArray]:
        fitted = self._fitted
        return (
            fitted.checked_plan().problem,
            stages_of(fitted),
            fitted.outcome.setup.may_be_exact,
        )

    @cached_property
    def _unknowns(self) -> Unknowns:
        """The unknowns of each stage, with axes [maturity, stage, ...]."""
        problem, stages, _ = self._given
        rows, both = (
            np.arange(len(stages.taken))[:, None],
            (problem.unknowns, problem.quoted or problem.unknowns),
        )
        unknowns: Unknowns = jax.tree.map(
            lambda *pair: np.stack(pair)[1 * stages.is_newton, rows], *both
        )
        return unknowns

    @cached_property
    def _is_unknown(self) -> Bools:
        """Flags for the entries of a padded θ that are unknowns, [maturity, stage, unknown]."""
        (problem, stages, _), (knots, sizes, *_) = self._given, self._unknowns
        counts = sizes * stages.taken * (problem.knot_count > 0)[:, None]
        return np.asarray(np.arange(knots.shape[2]) < counts[:, :, None])

    def _theta_of(self, log_v: Floats) -> Floats:
        start: AnyArray = self._fitted.outcome.setup.prior.log_v
        stages, changes = self._given[1], []
        for is_taken, found in zip(stages.taken.T, log_v.swapaxes(0, 1), strict=True):
            changes.append(found - start)
            start = np.where(is_taken[:, None], found, start)
        return np.take_along_axis(np.stack(changes, 1), self._unknowns.knot, 2)[self._is_unknown]

    def _checked(self, theta: Numbers) -> AnyArray:
        array, size = as_traceable_floats("theta", theta), self._is_unknown.sum()
        if array.shape != (size,):
            raise InputError(f"theta has shape {array.shape}: this system has {size} unknowns")
        return array

    def _padded(self, theta: AnyArray) -> AnyArray:
        places: Ints = np.maximum(self._is_unknown.cumsum() - 1, 0).reshape(self._is_unknown.shape)
        return taken(theta, places) * self._is_unknown

    def _vols(self, vols: Numbers | None) -> list[AnyArray]:
        vols = checked_vols(vols, self._fitted, self._kept, self._quoted)
        return self._fitted.checked_plan().laid_out(vols)

    def _model(self, theta: AnyArray, vols: Numbers | None = None) -> Model:
        base = self._fitted.model
        units = padded_rows(self._fitted.layout.units, len(self._is_unknown))
        variances, slopes = _variances(self._given, self._vols(vols), self._padded(theta), units)
        cut = tuple(map(slice, base.parameters.strikes.shape))
        parameters = base.parameters._replace(
            variances=taken(variances, cut), wing_slopes=taken(slopes, cut[0])
        )
        return base.with_parameters(parameters, room=base.ample_room(base.room.capacity))

    def _capacity(self, theta: AnyArray) -> int:
        base, still = self._fitted.model, without_derivatives(theta)
        if is_traced(still):
            return ample_capacity(base.cells, len(self._is_unknown))
        return self._model(still).room.capacity
