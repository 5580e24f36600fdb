"""The standard error of any value: from its gradient in the field of errors of all vols."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import jax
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

_Field = tuple[Scales, AnyArray, AnyArray]  # the first arguments of `log_vol_change`


@on_host(points=4)
def _changed(field: _Field, vol: AnyArray, *point: AnyArray) -> AnyArray:
    return vol * array_module(field, vol, point).exp(log_vol_change(*field, *point))


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, kw_only=True)
class PerturbedModel(MovedModel):
    """A surface whose log vols have a field added."""

    field: _Field

    @classmethod
    def of(cls, still: Model, field: _Field) -> "PerturbedModel":
        return cls(**{own.name: getattr(still, own.name) for own in fields(still)}, field=field)

    def tree_flatten(self) -> tuple[Any, Any]:
        leaves, static = super().tree_flatten()
        return (*leaves, self.field), static

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Sequence[Any]) -> "PerturbedModel":
        return cls.of(MovedModel.tree_unflatten(static, leaves[:-1]), leaves[-1])

    def held_vol(self, strike: AnyArray, maturity: AnyArray) -> Array:
        point = strike, self.base.forward(maturity), self.base.time(maturity)
        vol: Array = _changed(self.field, super().held_vol(strike, maturity), *point)
        return vol


def value_error(model: Model, uncertainty: Uncertainty, value: Callable[[Model], Array]) -> float:
    """In one reverse pass."""
    still, rows = moved_model(model, Move(*np.zeros(4)), "strike"), len(uncertainty.marginals)

    def valued(coefficients: tuple[Array, Array]) -> Array:
        return value(PerturbedModel.of(still, (uncertainty.scales, *coefficients)))

    zeros = np.zeros((rows, SIZE)), np.zeros((rows + 1, SIZE))
    return float(np.sqrt(uncertainty.variance_of(*gradient_of(valued, zeros, lambda _: None))))
