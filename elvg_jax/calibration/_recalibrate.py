"""A fit as a differentiable function of its quoted vols, with every setting fixed."""

from dataclasses import replace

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
from elvg_jax.calibration._diagnosis import let_go_warnings
from elvg_jax.calibration._fitted import Fitted, search_in_enough_room
from elvg_jax.calibration._implicit import differentiable_variances
from elvg_jax.calibration._pipeline import best_fit_without_wild_quotes
from elvg_jax.model.equation._mesh import SPARE_CELLS
from elvg_jax.model.surface._model import Model
from elvg_jax.runtime._process import require_runtime


def recalibrated(fitted: Fitted, vols: Numbers, kept: Bools) -> Model:
    """`fitted` has the quotes that are `kept`, and `vols` all."""
    require_runtime()
    fitted.checked_plan()
    vols = _checked_vols(vols, kept)
    frozen = lax.stop_gradient(vols) if is_traced(vols) else vols
    factor: AnyArray = 1.0
    if is_traced(frozen):
        like, (moved, factor) = fitted.model, _traced_search(fitted, frozen)
        cells = SPARE_CELLS * like.cells
    else:
        moved, kept = _refitted(fitted, np.asarray(frozen))
        if not is_traced(vols):
            return moved.model
        like, vols, cells = moved.model, _checked_vols(vols, kept), moved.model.cells
    variances, slopes = differentiable_variances(moved.checked_plan(), moved.outcome, vols, cells)
    return like.with_parameters(moved.parameters_with(variances * factor, slopes))


def _checked_vols(vols: Numbers, kept: Bools) -> AnyArray:
    vols = as_traceable_floats("vols", vols)
    if np.shape(vols) != kept.shape:
        raise InputError(
            f"vols has shape {np.shape(vols)}: it must have one entry for each of the "
            f"{len(kept)} rows of fit.table()"
        )
    return vols if kept.all() else vols[np.flatnonzero(kept)]


def _refitted(fitted: Fitted, vols: Floats) -> tuple[Fitted, Bools]:
    """On the host, which can find more room, let quotes go and raise. Also gives those kept."""
    require_positive("vols", vols)
    for reason, faulty in fitted.faults(vols).items():
        require("vols", vols, ~faulty, reason)
    book, kept = fitted.book._replace(vol=vols), np.ones(len(vols), bool)
    must_be_exact = fitted.settings.must_be_exact
    if not np.array_equal(vols, fitted.book.vol):
        if not must_be_exact and (found := best_fit_without_wild_quotes(fitted, vols)):
            warn_of(let_go_warnings(book, fitted.curves, ~found[1]), depth=3)
            fitted, kept = found
        else:
            outcome = search_in_enough_room(fitted.checked_plan(), vols, None, fitted.room)
            fitted = replace(fitted, book=book, outcome=outcome)
    fitted.require_settled()
    if must_be_exact and fitted.missed.any():
        maturity = fitted.curves.maturities[fitted.book.term[fitted.missed][0]]
        raise CalibrationError(
            f"these vols have no exact fit at maturity {maturity:.6g}. A fit by the 'auto' method "
            "recalibrates to the closest one"
        )
    return fitted, kept


def _traced_search(fitted: Fitted, vols: Array) -> tuple[Fitted, Array]:
    """In a fixed room. Also gives a factor, which is NaN if the search failed."""
    count, afresh = len(fitted.curves.maturities), np.full_like(fitted.outcome.theta, np.nan)
    sound = jnp.all(vols > 0) & ~jnp.any(jnp.stack(list(fitted.faults(vols).values())))
    # Nonsense would keep every loop going to its last step.
    vols = jnp.where(sound, vols, fitted.book.vol)
    outcome = fitted.checked_plan().search(vols, afresh, fitted.spare_capacity)
    sound &= outcome.settled(count).all()
    if fitted.settings.must_be_exact:
        sound &= outcome.fits.is_root[:count].all()
    return replace(fitted, outcome=outcome), jnp.where(sound, 1.0, jnp.nan)
