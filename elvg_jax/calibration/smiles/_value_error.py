"""The standard error of any value: from its gradient in the field of errors of all vols."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray, array_module
from elvg_jax.calibration.smiles._splines import SIZE
from elvg_jax.calibration.smiles._uncertainty import Scales, Uncertainty, log_vol_change
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing.moves._derivatives import gradient_of
from elvg_jax.pricing.moves._moved_curves import Move
from elvg_jax.pricing.moves._moved_model import MovedModel, moved_model
from elvg_jax.runtime._programs import on_host


class _ErrorField(NamedTuple):
    """A `VolShift` that adds an error field to the log vols.

    It holds the first three arguments of `log_vol_change`.
    """

    scales: Scales
    on_maturities: AnyArray
    between: AnyArray

    def shifted(
        self, model: MovedModel, vol: AnyArray, strike: AnyArray, maturity: AnyArray
    ) -> AnyArray:
        return _changed(self, vol, strike, model.base.forward(maturity), model.base.time(maturity))


@on_host(points=4)
def _changed(field: _ErrorField, vol: AnyArray, *point: AnyArray) -> AnyArray:
    return vol * array_module(field, vol, point).exp(log_vol_change(*field, *point))


def value_error(model: Model, uncertainty: Uncertainty, value: Callable[[Model], Array]) -> float:
    """Return one standard error of `value(model)`, to first order, in one reverse pass."""
    still, rows = moved_model(model, Move(*np.zeros(4)), "strike"), len(uncertainty.marginals)

    def valued(coefficients: tuple[Array, Array]) -> Array:
        return value(replace(still, vol_shift=_ErrorField(uncertainty.scales, *coefficients)))

    zeros = np.zeros((rows, SIZE)), np.zeros((rows + 1, SIZE))
    return float(np.sqrt(uncertainty.variance_of(*gradient_of(valued, zeros, lambda _: None))))
