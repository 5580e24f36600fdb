"""Run the user's `value` on a batch of surfaces, having traced it once."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from elvg_jax._arrays import is_traced
from elvg_jax._errors import InputError
from elvg_jax.model.equation._mesh import SPARE_CELLS, capacity_for, in_enough_room
from elvg_jax.model.surface._clock import pace_of
from elvg_jax.model.surface._curves import Carry, Dividends, SurfaceCurves
from elvg_jax.model.surface._model import Model, Room
from elvg_jax.model.surface._queries import Solved
from elvg_jax.model.surface._slices import Slices, solve_slices
from elvg_jax.model.surface._time_rules import at_the_money
from elvg_jax.pricing._surface import Surface
from elvg_jax.risk.scenarios._result import FAILED, Record, Surfaces
from elvg_jax.runtime._devices import Placement, map_rows
from elvg_jax.runtime._programs import in_turn
from elvg_jax.runtime._replay import Replay


def _real(leaf: Any) -> jax.Array:
    if isinstance(leaf, str) or jnp.iscomplexobj(leaf):
        raise InputError("value must give real numbers, or arrays of them")
    return jnp.asarray(leaf, float)


@dataclass(frozen=True, eq=False)
class Valuer:
    value: Callable[[Surface], Any]
    base: Model
    _replays: dict[Hashable, Replay] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return Valuer, (self.value, replace(self.base))  # without what has been solved

    def solved(self, carry: Carry, parameters: Any, shares: Any) -> tuple[Replay, Any]:
        """Return the traced `value` for surfaces of these shapes, and its inputs for this one."""
        model = replace(self.base, parameters=parameters, carry=carry, shares=shares)
        knots = model.knots(rows := len(self.base.solution().slices.maturities))
        first = capacity_for(self.base.cells * (SPARE_CELLS if is_traced(parameters) else 1), rows)
        slices = in_enough_room(partial(solve_slices, knots, usual=None), first, rows)
        solved = Solved(model.curves(rows), slices)
        given = parameters, shares, solved, model.pace_on(solved) if model.clock else None
        return self._replay(carry, given), given

    def _on_slices(self, some: Surfaces, slices: Slices) -> list[Any]:
        """Value surfaces that are already solved, and return what `_Valuation` would."""
        count, shares, pace = len(some.rows), None, None
        if some.shares:
            padded = (Dividends(*fields).padded() for fields in zip(*some.shares, strict=True))
            shares = Dividends(*map(np.array, zip(*padded, strict=True)))
        are_futures = np.full(count, bool(self.base.contracts))
        solved = Solved(SurfaceCurves(*some.parameters[:4], shares, are_futures), slices)
        if self.base.clock:
            timetable = jax.tree.map(lambda leaf: np.array([leaf] * count), self.base.timetable)
            pace = in_turn(pace_of, timetable, slices.maturities, in_turn(at_the_money, slices))
        given = some.parameters, some.shares, solved, pace
        replay = self._replay(some.carry, jax.tree.map(itemgetter(0), given))
        return [slices.accurate, *replay.in_turn(given)]

    def _replay(self, carry: Carry, example: Any) -> Replay:
        key = carry, *(np.shape(leaf) for leaf in jax.tree.leaves(example))
        if key not in self._replays:
            self._replays[key] = self._traced(carry, example)
        return self._replays[key]

    def _traced(self, carry: Carry, example: Any) -> Replay:
        base, cells = self.base, example[2].slices.edges.shape[1] - 1
        capacity = Room(max(cells, base.room.capacity))

        def valued(given: Any) -> Any:
            # Known maturities let a query tell which points lie on them or on ex-dates.
            parameters, shares = given[0]._replace(maturities=base.maturities), given[1]
            shares = shares and shares._replace(time=base.ex_dates)
            model = replace(
                base, parameters=parameters, carry=carry, shares=shares, inherited_room=capacity
            )
            model = replace(model, presolved=given[2], prepaced=given[3])
            return jax.tree.map(_real, self.value(Surface(model)))

        try:
            return Replay(valued, example)
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "value runs in compiled code, so it must use jax.numpy and may not turn the "
                f"surface's numbers into Python's or NumPy's ({type(error).__name__})"
            ) from error

    def fill(
        self, record: Record, some: Surfaces, slices: Slices | None, placement: Placement
    ) -> None:
        """Write the surfaces' values into `record`.

        `slices` has a row for each surface, if they have been solved already.
        """
        if slices is None:
            accurate, *values = map_rows(_Valuation(self, some.carry), placement, some[1:3])
        else:
            accurate, *values = self._on_slices(some, slices)
        for recorded, new in zip(jax.tree.leaves(record.values), values, strict=True):
            recorded[some.rows[accurate]] = new[accurate]
            finite = np.isfinite(new).reshape(len(new), -1).all(axis=1)
            for row in some.rows[accurate & ~finite].tolist():
                record.reasons.setdefault(row, "value is not finite on this surface")
        if placement.devices and not accurate.all():  # a CPU can size each one's capacity
            rest = Surfaces._make([*jax.tree.map(itemgetter(~accurate), some[:3]), some.carry])
            self.fill(record, rest, None, Placement((), len(rest.rows)))
            return
        for row in some.rows[~accurate].tolist():
            record.refuse(row, FAILED, "its surface needs more cells than the batch can hold")


class _Valuation(NamedTuple):
    """A job for `map_rows` that values scenarios. See `OnRows`.

    Each result says first whether the surface could be solved, and then gives the values.
    """

    valuer: Valuer
    carry: Carry

    def one(self, row: Any) -> list[Any]:
        replay, given = self.valuer.solved(self.carry, *row)
        return [given[2].slices.accurate, *replay(given)]

    def together(self, rows: Any) -> list[Any]:
        return jax.vmap(self.one)(rows)

    def each(self, rows: Any) -> list[Any]:
        fields, tree = jax.tree.flatten(rows)
        found = [
            list(map(np.asarray, self.one(jax.tree.unflatten(tree, row))))
            for row in zip(*fields, strict=True)
        ]
        return list(map(np.array, zip(*found, strict=True)))
