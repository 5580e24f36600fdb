"""A fit as a differentiable function of its quoted vols."""

from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import (
    AnyArray,
    Bools,
    Floats,
    Numbers,
    as_traceable_floats,
    is_traced,
    require,
    require_positive,
)
from elvg_jax._errors import CalibrationError, InputError, warn_of
from elvg_jax.calibration._attempt import Attempt
from elvg_jax.calibration._capacity import with_enough_cells
from elvg_jax.calibration._doubts import let_go_warnings
from elvg_jax.calibration._fitted import Fitted, Recipe, search
from elvg_jax.calibration._implicit import follow_terms
from elvg_jax.calibration._pull_back import PullBack
from elvg_jax.calibration._remedies import without_wild_quotes
from elvg_jax.calibration._rounds import variances_of
from elvg_jax.model._mesh import SPARE_CELLS, capacity_for
from elvg_jax.model._surface import Surface
from elvg_jax.runtime._process import require_runtime
from elvg_jax.runtime._programs import program


class _Shape(NamedTuple):
    """What the derivatives are compiled for."""

    stages: tuple[bool, ...]  # whether some maturity may take each
    capacity: int


class _Found(NamedTuple):
    """A finished search, as arguments of compiled code."""

    recipe: Recipe
    log_v: AnyArray
    diagnosis: Any


def _followed(found: _Found, vols: Array, shape: _Shape) -> tuple[Array, Array]:
    recipe, log_v, diagnosis = found
    searched, stages = recipe.stages(log_v, diagnosis)
    setup = recipe.method.set_up(searched.problem, *recipe.laid_out(vols))
    terms, stages = recipe.method.terms_of(setup), list(compress(stages, shape.stages))
    log_v = follow_terms(setup, terms, log_v, stages, shape.capacity)
    return variances_of(terms, setup.problem.maturity, log_v, setup.prior.wing_slopes)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attached(_shape: _Shape, _found: _Found, _vols: Array, values: Any) -> Any:
    """`values`, which the search found. Until a derivative is asked for, that is all the work."""
    return values


@_attached.defjvp
def _attached_jvp(shape: _Shape, primals: Any, tangents: Any) -> Any:
    found, vols, values = primals
    _, change = jax.jvp(partial(_followed, found, shape=shape), (vols,), (tangents[1],))
    return _attached(shape, found, vols, values), change


@program(shortcut=lambda _found, _vols, values, **_: values)
def _follow(found: _Found, vols: Array, values: Any, *, shape: _Shape) -> Any:
    return _attached(shape, found, vols, values)


def _found(fitted: Fitted) -> _Found:
    return _Found(fitted.checked_recipe(), fitted.outcome.log_v, fitted.diagnosis)


def _checked_vols(vols: Numbers, kept: Bools) -> AnyArray:
    vols = as_traceable_floats("vols", vols)
    if np.shape(vols) != kept.shape:
        raise InputError(
            f"vols has shape {np.shape(vols)}: it must have one entry for each of the "
            f"{len(kept)} rows of fit.table()"
        )
    return vols if kept.all() else vols[np.flatnonzero(kept)]


def _require_settled(fitted: Fitted) -> None:
    """Derivatives hold only at a root."""
    unsettled = ~fitted.settled
    if unsettled.any():
        raise CalibrationError(
            f"the fit does not converge at maturity {fitted.curves.maturities[unsettled][0]:.6g}: "
            "leave out the quotes that it misses most, or use the 'smooth' method"
        )


def _refitted(fitted: Fitted, vols: Floats, must_be_exact: bool) -> tuple[Fitted, Bools]:
    """On the host, which can find more room, let quotes go and raise. Also gives those kept."""
    require_positive("vols", vols)
    for reason, faulty in fitted.faults(vols).items():
        require("vols", vols, ~faulty, reason)
    book, kept = fitted.book._replace(vol=vols), np.ones(len(vols), bool)
    has_moved = not np.array_equal(vols, fitted.book.vol)
    if (
        has_moved
        and isinstance(fitted, Attempt)
        and not must_be_exact
        and (found := without_wild_quotes(book, fitted.curves, fitted.settings))
    ):
        warn_of(let_go_warnings(book, fitted.curves, ~found[1]), depth=3)
        fitted, kept = replace(found[0], convention=fitted.convention), found[1]
    elif has_moved:
        run = partial(search, fitted.checked_recipe(), vols)
        afresh = np.full_like(fitted.outcome.log_v, np.nan)
        outcome, diagnosis = with_enough_cells(run, afresh, fitted.room)
        fitted = replace(fitted, book=book, outcome=outcome, diagnosis=diagnosis)
    _require_settled(fitted)
    if must_be_exact and fitted.missed.any():
        maturity = fitted.curves.maturities[fitted.book.term[fitted.missed][0]]
        raise CalibrationError(
            f"these vols have no exact fit at maturity {maturity:.6g}. A fit by the 'auto' method "
            "recalibrates to the closest one"
        )
    return fitted, kept


def _traced_search(fitted: Fitted, vols: Array, must_be_exact: bool) -> tuple[Fitted, Array]:
    """In a fixed room. Also gives a factor, which is NaN if the search failed."""
    shape, count = fitted.outcome.log_v.shape, len(fitted.curves.maturities)
    capacity = fitted.spare_capacity
    sound = jnp.all(vols > 0) & ~jnp.any(jnp.stack(list(fitted.faults(vols).values())))
    # Nonsense would keep every loop going to its last step.
    vols = jnp.where(sound, vols, fitted.book.vol)
    outcome, diagnosis = search(fitted.checked_recipe(), vols, np.full(shape, np.nan), capacity)
    sound &= outcome.accurate & outcome.converged[:count].all()
    if must_be_exact:
        sound &= diagnosis.pinned[:count].all()
    return replace(fitted, outcome=outcome, diagnosis=diagnosis), jnp.where(sound, 1.0, jnp.nan)


def _shape_of(fitted: Fitted, cells: float) -> _Shape:
    _, stages = fitted.checked_recipe().stages(fitted.outcome.log_v, fitted.diagnosis)
    taken = tuple(is_traced(stage.taken) or bool(stage.taken.any()) for stage in stages)
    return _Shape(taken, capacity_for(cells, len(fitted.outcome.log_v)))


def recalibrated(fitted: Fitted, vols: Numbers, kept: Bools, must_be_exact: bool) -> Surface:
    """`fitted` has the quotes that are `kept`, and `vols` all."""
    require_runtime()
    fitted.checked_recipe()
    vols = _checked_vols(vols, kept)
    frozen = lax.stop_gradient(vols) if is_traced(vols) else vols
    factor: AnyArray = 1.0
    if is_traced(frozen):
        like, (moved, factor) = fitted.surface, _traced_search(fitted, frozen, must_be_exact)
        shape = _shape_of(moved, SPARE_CELLS * like._cells)
    else:
        moved, kept = _refitted(fitted, np.asarray(frozen), must_be_exact)
        if not is_traced(vols):
            return moved.surface
        like, vols = moved.surface, _checked_vols(vols, kept)
        shape = _shape_of(moved, like._cells)
    values = moved.outcome.variances, moved.outcome.wing_slopes
    variances, wing_slopes = _follow(_found(moved), vols, values, shape=shape)
    return like._with(moved.parameters_with(variances * factor, wing_slopes))


def pull_back_of(fitted: Fitted) -> PullBack:
    fitted.checked_recipe()
    _require_settled(fitted)
    return PullBack(fitted)
