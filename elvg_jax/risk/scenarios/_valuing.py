"""Run the user's `value` on a batch of surfaces, having traced it once."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_CELLS
from elvg_jax.model.surface._clock import Pace
from elvg_jax.model.surface._curves import Carry
from elvg_jax.model.surface._model import Model
from elvg_jax.model.surface._parameters import Parameters
from elvg_jax.model.surface._queries import Solved
from elvg_jax.pricing._surface import Surface
from elvg_jax.risk.scenarios._result import FAILED, Record, Surfaces
from elvg_jax.runtime._devices import Placement, map_rows
from elvg_jax.runtime._replay import Replay


def _real(leaf: Any) -> jax.Array:
    if isinstance(leaf, str) or jnp.iscomplexobj(leaf):
        raise InputError("value must give real numbers, or arrays of them")
    return jnp.asarray(leaf, float)


class _Valuation(NamedTuple):
    """One scenario's values, after whether its surface could be solved in the room that it had."""

    like: Model  # has the shapes, the carry and the room
    replay: Replay

    def __call__(self, row: Parameters) -> list[Any]:
        solved, pace = _solved(self.like, row)
        return [solved.slices.accurate, *self.replay((row, solved, pace))]

    def each(self, rows: Parameters) -> list[Any]:
        found = [list(map(np.asarray, self(Parameters(*row)))) for row in zip(*rows, strict=True)]
        return list(map(np.array, zip(*found, strict=True)))


def _solved(like: Model, row: Parameters) -> tuple[Solved, Pace | None]:
    solved = replace(like, parameters=row).solved_in_fixed_room()
    if like.drops:
        solved = solved._replace(curves=solved.curves._replace(shares=like.shares_under(row)))
    return solved, like.pace_on(solved) if like.clock else None


@dataclass(frozen=True)
class Valuer:
    value: Callable[[Surface], Any]
    base: Model
    _valuations: dict[Hashable, _Valuation] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return Valuer, (self.value, replace(self.base))  # without what has been solved

    def _valuation(self, knots: int, carry: Carry, capacity: int) -> _Valuation:
        if (key := (knots, carry, capacity)) in self._valuations:
            return self._valuations[key]
        own, count = self.base.parameters, len(self.base.counts)
        columns = np.minimum(np.arange(knots), own.strikes.shape[1] - 1)
        example = own._replace(strikes=own.strikes[:, columns], variances=own.variances[:, columns])
        like = replace(
            self.base,
            parameters=example,
            counts=(knots,) * count,
            carry=carry,
            inherited_capacity=capacity,
        )

        def valued(given: tuple[Parameters, Solved, Pace | None]) -> Any:
            # Known maturities let a query tell which points lie on them.
            row = given[0]._replace(maturities=own.maturities)
            model = replace(like, parameters=row, presolved=given[1], prepaced=given[2])
            return jax.tree.map(_real, self.value(Surface(model)))

        try:
            replay = Replay(valued, (example, *_solved(like, example)))
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "value runs in compiled code, so it must use jax.numpy and may not turn the "
                f"surface's numbers into Python's or NumPy's ({type(error).__name__})"
            ) from error
        return self._valuations.setdefault(key, _Valuation(like, replay))

    def shapes(self, knots: int, carry: Carry) -> Any:
        shapes = self._valuation(
            knots, carry, self.base.capacity_for(self.base.cells)
        ).replay.shapes
        if not jax.tree.leaves(shapes):
            raise InputError("value gave nothing: it must return a number or an array")
        return shapes

    def fill(self, record: Record, some: Surfaces, placement: Placement) -> None:
        """Surfaces that outgrow their cells are valued again in more room."""
        capacity, limit = self.base.capacity_for(self.base.cells), self.base.capacity_for(MAX_CELLS)
        rows, parameters, carry = some
        while True:
            valuation = self._valuation(parameters.strikes.shape[-1], carry, capacity)
            accurate, *values = map_rows(valuation, placement, parameters)
            for kept, new in zip(jax.tree.leaves(record.values), values, strict=True):
                kept[rows[accurate]] = new[accurate]
                finite = np.isfinite(new).reshape(len(rows), -1).all(axis=1)
                for row in rows[accurate & ~finite].tolist():
                    record.reasons.setdefault(row, "value is not finite on this surface")
            rows, parameters = jax.tree.map(itemgetter(~accurate), (rows, parameters))
            if not len(rows) or capacity == limit:
                break
            capacity = self.base.capacity_for(4 * capacity)
        for row in rows.tolist():
            record.refuse(row, FAILED, f"its surface needs more than the limit of {limit} cells")
