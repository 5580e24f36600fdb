"""`stack`: several surfaces as one pytree with a leading axis, for `jax.vmap`.

What tells them apart must then be arrays of one shape. So maturities, knots, dividends and clocks
are padded to the longest, and the carry and the clock, which a single surface holds as static
data, become leaves.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from elvg_jax._arrays import AnyArray, Floats, array_module, as_result
from elvg_jax._errors import InputError
from elvg_jax.model.surface._clock import EVEN_TIMETABLE, Timetable
from elvg_jax.model.surface._curves import NO_DIVIDENDS, Dividends
from elvg_jax.model.surface._model import Model, Room
from elvg_jax.model.surface._parameters import Parameters
from elvg_jax.pricing._surface import Surface, model_of
from elvg_jax.runtime._blocks import padded_rows


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, kw_only=True)
class StackedModel(Model):
    """The model of a stack of surfaces.

    Its `carry` is not read, and its `contracts` are those of the surface with the most maturities.
    """

    is_carried_forward: AnyArray
    own_timetable: Timetable | None
    has_gaps: bool

    def tree_flatten(self) -> tuple[Any, Any]:
        leaves = self.parameters, self.shares, self.moments, self.is_carried_forward, self.timetable
        return leaves, (self.carry, self.contracts, self.room, self.has_gaps)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Sequence[Any]) -> "StackedModel":
        (carry, contracts, room, has_gaps), (parameters, shares, moments, is_forward, timetable) = (
            static,
            leaves,
        )
        return cls(
            parameters,
            carry,
            shares,
            contracts=contracts,
            inherited_room=room,
            carried_moments=(moments,),
            is_carried_forward=is_forward,
            own_timetable=timetable,
            has_gaps=has_gaps,
        )

    @property
    def gaps(self) -> Floats:
        if self.has_gaps:
            raise InputError(
                "a stack has lost the times at which its events are gaps, which a barrier needs: "
                "price it on each surface alone"
            )
        return super().gaps

    @property
    def units(self) -> AnyArray:
        parameters = self.parameters
        return array_module(parameters, self.is_carried_forward).where(
            self.is_carried_forward, parameters.forwards, parameters.spot
        )

    @property
    def timetable(self) -> Timetable | None:
        return self.own_timetable

    def with_conventions(self) -> Model:
        raise InputError(
            "a surface from a stack has lost its dates and terms: use the one that was stacked"
        )


def _padded(array: AnyArray, shape: Sequence[int]) -> AnyArray:
    """Pad the array to the shape, repeating the last entry along each axis."""
    for axis, size in enumerate(shape):
        array = padded_rows(array.swapaxes(0, axis), size).swapaxes(0, axis)
    return array


def _stacked(*arrays: AnyArray) -> AnyArray:
    xp, shape = array_module(arrays), np.max([np.shape(array) for array in arrays], axis=0)
    return as_result(xp.stack([_padded(xp.asarray(array), shape) for array in arrays]))


def _timetable(model: Model, events: int) -> Timetable:
    table = model.timetable or EVEN_TIMETABLE
    extra = 0, events - len(table.variances)
    free = np.zeros(2, bool) if table.free is None else table.free
    unknown = np.zeros_like(table.variances) if table.unknown is None else table.unknown
    edges = np.pad(
        table.event_edges, [extra, (0, 0)], constant_values=EVEN_TIMETABLE.event_edges.max()
    )
    return Timetable(
        *table[:4], free, edges, np.pad(table.variances, extra), np.pad(unknown, extra)
    )


def stack(surfaces: Iterable[Surface]) -> Surface:
    """Combine surfaces into one pytree with a leading axis, for `jax.vmap`.

    `jax.vmap(value)(stack(surfaces))` then values them all. Inside `vmap`, each surface's
    `maturities` repeats its last entry up to the length of the longest.

    Args:
        surfaces: The surfaces. They may be of different days and underlyings, with different
            maturities, knots, dividends and trading clocks. Surfaces on a spot, on one future and
            on a future for each expiry cannot be mixed.

    Returns:
        A `Surface` whose arrays have a leading axis, with an entry for each of the surfaces.
    """
    if isinstance(surfaces, Surface):
        raise InputError("surfaces is one Surface: pass a list of them")
    if not (models := [model_of(surface).with_conventions() for surface in surfaces]):
        raise InputError("there are no surfaces to stack")
    longest = max(models, key=lambda model: model.count)
    for index, model in enumerate(models):
        are_alike = np.array_equal(model.rolls, longest.rolls[: model.count])
        if not are_alike or bool(model.contracts) != bool(longest.contracts):
            raise InputError(
                f"surface {index} is not on the same pattern of futures as the longest: stack "
                "those on a spot, on one future and on a future for each expiry apart"
            )
    parameters: Parameters = jax.tree.map(_stacked, *(model.parameters for model in models))
    shares: Dividends | None = None
    if count := max(len(model.ex_dates) for model in models):
        shares = jax.tree.map(
            _stacked, *((model.shares or NO_DIVIDENDS).padded(count) for model in models)
        )
    timetable = None
    if events := max(len(model.timetable.variances) if model.timetable else 0 for model in models):
        timetable = jax.tree.map(_stacked, *(_timetable(model, events) for model in models))
    capacity = longest.capacity_for(max(model.room.capacity for model in models))
    return Surface(
        StackedModel(
            parameters,
            longest.carry,
            shares,
            contracts=longest.contracts,
            inherited_room=Room(capacity),
            carried_moments=(_stacked(*(model.moments for model in models)),),
            is_carried_forward=as_result(np.array([model.carry == "forward" for model in models])),
            own_timetable=timetable,
            has_gaps=any(len(model.gaps) for model in models),
        )
    )
