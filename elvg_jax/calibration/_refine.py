"""`refine`: move all of a fit's knots at once, under the user's own loss.

The unknowns are the changes of log σ². Any σ² that is positive gives a surface free of
arbitrage, so the optimiser needs no constraint.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from elvg_jax._arrays import AnyArray, Floats, array_module, checked_count, scalar_result
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_REFINING_STEPS
from elvg_jax.calibration._fit import Fit, calibration_of
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.calibration.search._fit_surface import Outcome
from elvg_jax.model.surface._model import Model, Room
from elvg_jax.pricing._surface import Surface
from elvg_jax.runtime._blocks import padded_rows

_LEAST_MOVE = 1e-12  # a smaller move of log σ² counts as convergence


class _Progress(NamedTuple):
    shifts: Floats  # the best shifts seen so far
    first: float
    best: float
    steps: int
    converged: bool
    failed: bool


def _shifted(fitted: Fitted, shifts: AnyArray) -> Outcome:
    """Return the outcome with log σ² moved by `shifts`.

    Each wing is scaled with its outer knot, so that it stays positive.
    """
    outcome, counts = fitted.outcome, fitted.layout.knot_counts
    last = padded_rows(counts - 1, len(shifts))[:, None]
    columns = np.minimum(np.arange(shifts.shape[1]), last)
    factors = array_module(shifts).exp(shifts)[np.arange(len(last))[:, None], columns]
    slopes = outcome.wing_slopes * factors[:, np.array([0, -1])]
    return outcome._replace(variances=outcome.variances * factors, wing_slopes=slopes)


def _model_at(fitted: Fitted, shifts: AnyArray, room: Room | None = None) -> Model:
    parameters = replace(fitted, outcome=_shifted(fitted, shifts)).parameters(fitted.most_knots)
    return fitted.model.with_parameters(parameters, room=room)


def _descend(
    fitted: Fitted, objective: Callable[[Room, Array], Array], optimizer: Any, steps: int
) -> _Progress:
    @partial(jax.jit, static_argnums=0)
    def step(room: Room, shifts: Array, state: Any) -> tuple[Array, Array, Any]:
        function = partial(objective, room)
        value, gradient = jax.value_and_grad(function)(shifts)
        change, state = optimizer.update(
            gradient, state, shifts, value=value, grad=gradient, value_fn=function
        )
        return value, change, state

    shifts = np.zeros(fitted.outcome.theta.shape)
    state, room = optimizer.init(jnp.asarray(shifts)), fitted.model.room
    descent = _Progress(shifts, np.nan, np.inf, 0, False, False)
    for taken in range(steps + 1):
        room = max(room, _model_at(fitted, shifts).room)
        # Through NumPy, so that a weakly typed entry does not compile the step a second time.
        value, change, state = jax.tree.map(_firm, step(room, shifts, jax.tree.map(_firm, state)))
        descent = descent._replace(first=descent.first if taken else float(value), steps=taken)
        if value < descent.best:
            descent = descent._replace(shifts=shifts, best=float(value))
        shifts = shifts + change
        if not (np.isfinite(value) and np.all(np.abs(shifts) < 100)):
            return descent._replace(failed=True)
        if taken and np.abs(change).max() < _LEAST_MOVE:
            return descent._replace(converged=True)
    return descent


def _firm(leaf: AnyArray) -> AnyArray:
    is_key = isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return leaf if is_key else np.asarray(leaf)


def _note(descent: _Progress) -> str:
    note = f"Refined in {descent.steps} steps, from a loss of {descent.first:.6g}"
    note += f" to {descent.best:.6g}."
    if descent.failed:
        note += (
            " It stopped early, where the loss or its gradient was not finite or σ² was beyond "
            "the solver's range: try smaller steps or a penalty."
        )
    return note


def refine(
    fit: Fit,
    loss: Callable[[Surface], ArrayLike],
    optimizer: Any = None,
    *,
    penalty: Callable[[list[Array]], ArrayLike] | None = None,
    steps: int = 100,
) -> Fit:
    """Adjust a fit to lower a loss of your own.

    It minimises `loss(surface) + penalty(shifts)` over the local variance σ² at every knot of every
    maturity, where the shifts are the changes of log σ². Every step is free of arbitrage.

    Args:
        fit: The fit to start from.
        loss: A JAX function from a `Surface` to one number.
        optimizer: An optax optimiser, such as `optax.adam(0.01)`. The default is `optax.lbfgs()`.
        penalty: A JAX function from the shifts to one number. It gets a list with one array for
            each maturity, ordered by strike.
        steps: The most steps that the optimiser may take.

    Returns:
        The `Fit` at the best point seen, so its objective is never worse than that of `fit`. Its
        notes give the loss before and after. It no longer follows from the quotes alone, so it
        has no `quote_greeks`, `recalibrate`, `system` or error estimates.
    """
    import optax

    fitted = (calibration := calibration_of(fit)).fitted
    steps = checked_count("steps", steps, 1, MAX_REFINING_STEPS)
    optimizer = optax.lbfgs() if optimizer is None else optimizer
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError("optimizer must be one of optax, ready made, such as optax.adam(0.01)")
    if not (callable(loss) and (penalty is None or callable(penalty))):
        raise InputError("loss and penalty must be functions that give one number")

    def objective(room: Room, shifts: Array) -> Array:
        total = scalar_result("loss", loss(Surface(_model_at(fitted, shifts, room))))
        if penalty is not None:
            rows = [shifts[j, :count] for j, count in enumerate(fitted.layout.knot_counts)]
            total += scalar_result("penalty", penalty(rows))
        return jnp.asarray(total)

    descent = _descend(fitted, objective, optax.with_extra_args_support(optimizer), steps)
    if descent.failed and descent.steps == 0:
        raise InputError(
            f"the loss is {descent.first:g} on the fit, and the first step from there is huge or "
            "not finite: check the loss, its gradient and the optimiser's step size"
        )
    each = np.ones_like(fitted.outcome.fits.converged)
    fits = fitted.outcome.fits._replace(
        steps=each * descent.steps, converged=each & descent.converged
    )
    outcome = _shifted(fitted, descent.shifts)._replace(fits=fits, accurate=np.array(True))
    settings = fitted.settings._replace(widths=None, tolerance=None)
    refined = replace(fitted, settings=settings, plan=None, outcome=outcome)
    return Fit(replace(calibration, fitted=refined, notes=(*calibration.notes, _note(descent))))
