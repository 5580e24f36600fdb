"""Run the user's `value` on a batch of surfaces, in compiled code."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from elvg_jax._arrays import Floats, bucket
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_CELLS
from elvg_jax.model._curves import Carry
from elvg_jax.model._dividends import Drop
from elvg_jax.model._mesh import SPARE_CELLS, max_cells
from elvg_jax.model._parameters import Parameters, maturity_bucket
from elvg_jax.model._surface import Surface
from elvg_jax.risk.scenarios._devices import Placement, map_rows, over_rows
from elvg_jax.risk.scenarios._result import FAILED, Record, Surfaces

_value_rows = jax.jit(over_rows, static_argnames=("function", "placement"))


def _fingerprint(jaxpr: Any) -> Hashable:
    """Equal only for the same computation. Inner programs count by identity."""
    numbers = {variable: n for n, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    inputs = tuple(map(name, list(numbers)))
    steps = tuple(
        (step.primitive, tuple(step.params.items()), tuple(map(name, step.invars + step.outvars)))
        for step in jaxpr.eqns
    )
    return inputs, steps, tuple(map(name, jaxpr.outvars))


@dataclass(frozen=True)
class _Program:
    """A traced `value`, with the arrays that it closes over as arguments.

    A new function of the same form thus compiles nothing. Were the function itself the key, one
    that reads a variable which has since changed would keep its old answer.
    """

    fingerprint: Hashable
    jaxpr: Any = field(compare=False)

    def __call__(self, constants: list[Any], row: Parameters) -> list[Any]:
        return list(core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, constants))(*row))


def _real(leaf: Any) -> jax.Array:
    if isinstance(leaf, str) or jnp.iscomplexobj(leaf):
        raise InputError("value must give real numbers, or arrays of them")
    return jnp.asarray(leaf, float)


@dataclass(frozen=True)
class Valuer:
    value: Callable[[Surface], Any]
    maturities: Floats
    cells: int  # of the base surface
    drops: tuple[Drop, ...]
    _traces: dict[Hashable, tuple[_Program, list[Any], Any]] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return Valuer, (self.value, self.maturities, self.cells, self.drops)

    def _capacity(self, cells: float) -> int:
        return min(bucket(cells, 256), max_cells(maturity_bucket(len(self.maturities))))

    def _traced(self, knots: int, carry: Carry, capacity: int) -> tuple[_Program, list[Any], Any]:
        """The program, its constants, and the shapes of the values."""
        count = len(self.maturities)

        def valued(row: Parameters) -> tuple[jax.Array, Any]:
            # Known maturities let a query leave out the rules in time that it does not need.
            own = row._replace(maturities=self.maturities)
            surface = Surface(own, (knots,) * count, carry, self.drops, capacity)
            solved = surface._solution()
            values = self.value(replace(surface, _presolved=solved))
            return solved.slices.accurate, jax.tree.map(_real, values)

        if (key := (knots, carry, capacity)) not in self._traces:
            sizes = (), *[(count,)] * 3, (count, knots), (count, knots), (count, 2)
            row = Parameters(*(jax.ShapeDtypeStruct(size, np.float64) for size in sizes))
            try:
                closed, (_, shapes) = jax.make_jaxpr(valued, return_shape=True)(row)
            except jax.errors.JAXTypeError as error:
                raise InputError(
                    "value runs in compiled code, so it must use jax.numpy and may not turn the "
                    f"surface's numbers into Python's or NumPy's ({type(error).__name__})"
                ) from error
            program = _Program(_fingerprint(closed.jaxpr), closed.jaxpr)
            self._traces[key] = program, list(closed.consts), shapes
        return self._traces[key]

    def shapes(self, knots: int, carry: Carry) -> Any:
        shapes = self._traced(knots, carry, self._capacity(SPARE_CELLS * self.cells))[2]
        if not jax.tree.leaves(shapes):
            raise InputError("value gave nothing: it must return a number or an array")
        return shapes

    def fill(self, record: Record, some: Surfaces, placement: Placement) -> None:
        """Surfaces that outgrow their cells are valued again in more room."""
        capacity, limit = self._capacity(SPARE_CELLS * self.cells), self._capacity(MAX_CELLS)
        rows, parameters, carry = some
        while True:
            program, constants, _ = self._traced(parameters.strikes.shape[-1], carry, capacity)
            accurate, *values = map_rows(
                partial(_value_rows, program, placement, constants), placement, parameters
            )
            for kept, new in zip(jax.tree.leaves(record.values), values, strict=True):
                kept[rows[accurate]] = new[accurate]
                finite = np.isfinite(new).reshape(len(rows), -1).all(axis=1)
                for row in rows[accurate & ~finite].tolist():
                    record.reasons.setdefault(row, "value is not finite on this surface")
            rows, parameters = jax.tree.map(itemgetter(~accurate), (rows, parameters))
            if not len(rows) or capacity == limit:
                break
            capacity = self._capacity(4 * capacity)
        for row in rows.tolist():
            record.refuse(row, FAILED, f"its surface needs more than the limit of {limit} cells")
