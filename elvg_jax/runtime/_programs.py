"""`program` is like `jax.jit`, but the code and its derivatives load from disk without tracing.

A call on concrete arrays runs the executable, and gives NumPy's arrays where they are small. Under
`grad`, `jvp` or `vmap` it is the one primitive of `_primitive.py`. The executable runs on the
CPU even beside an accelerator, which gains only on a batch. Inside `jit` it is the plain function.
On arrays that vary over the mesh of a `shard_map` it is the primitive even there, which hides that
from the loops inside it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, wraps
from itertools import compress
from typing import Any, TypeVar, cast

import jax
import numpy as np

from elvg_jax._arrays import AnyArray, is_traced
from elvg_jax.runtime import _internals
from elvg_jax.runtime._chunks import Role, over_rows
from elvg_jax.runtime._compiler import (
    Effort,
    Function,
    is_compiling,
    is_inlined,
    is_staging,
)
from elvg_jax.runtime._gather import broadcast
from elvg_jax.runtime._packing import merged
from elvg_jax.runtime._primitive import Program, as_array, one_program, program_p

Decorated = TypeVar("Decorated", bound=Function)


def _name_of(value: Any) -> str:
    """Return a name for the value that is the same in every process."""
    return f"{value.__module__}.{value.__qualname__}" if callable(value) else repr(value)


def _with_hidden_constants(arrays: Sequence[AnyArray]) -> list[AnyArray]:
    """Hide from XLA which of the arrays are constants.

    It would divide by a constant through its reciprocal, after which x / x need not be one.
    """
    are_known = [not is_traced(array) for array in arrays]
    hidden = jax.lax.optimization_barrier(list(compress(arrays, are_known)))
    return merged(are_known, hidden, arrays)


@dataclass(frozen=True)
class _Definition:
    function: Function
    effort: Effort
    points: int
    shortcut: Function | None
    shortcut_in_turn: Function | None
    by_row: bool


_DEFINITIONS: dict[Function, _Definition] = {}


class _Primal(Program):
    """A decorated function, with its keywords and the structure of its arguments fixed."""

    results: Any  # their structure, once it has been run or traced

    def __init__(self, definition: _Definition, static: tuple[Any, ...], tree: Any) -> None:
        function, points = definition.function, definition.points
        name = f"{_name_of(function)}{[(key, _name_of(value)) for key, value in static]}{tree}"
        whole: list[Role] = ["whole"] * (tree.num_leaves - points)
        roles = whole + ["point"] * points if points else []
        super().__init__(name, definition.effort, roles, ["point"] if points else [])
        self.definition, self.static, self.tree = definition, dict(static), tree
        self.by_row = definition.by_row
        self.is_opaque = bool(points) or self.by_row  # its result's shape is known without tracing

    @property
    def awaits_structure(self) -> bool:
        return not hasattr(self, "results")

    def traced(self, *arrays: AnyArray) -> Any:
        if self.by_row:
            function = partial(self.definition.function, **self.static)
            return [over_rows(function, self.tree.unflatten(arrays))]
        if not self.roles:
            return self._noted(
                self.definition.function(*self.tree.unflatten(arrays), **self.static)
            )
        flat = [a.ravel() if r == "point" else a for a, r in zip(arrays, self.roles, strict=True)]
        result = self.definition.function(*self.tree.unflatten(flat), **self.static)
        return [result.reshape(arrays[-1].shape)]

    def shapes(self, arrays: Sequence[Any]) -> list[Any]:
        if self.is_opaque:
            return [jax.ShapeDtypeStruct(arrays[-1].shape, np.float64)]
        return super().shapes(arrays)

    def run(self, arrays: Sequence[AnyArray]) -> Any:
        if shortcut := self.definition.shortcut:
            results = shortcut(*self.tree.unflatten(arrays), **self.static)
            return [results] if self.is_opaque else self._noted(results)
        return super().run(arrays) if self.is_opaque else self._noted(super().run(arrays))

    def in_turn(self, arrays: Sequence[AnyArray]) -> Any:
        if not self.definition.shortcut:
            return super().in_turn(arrays)
        if not (shortcut := self.definition.shortcut_in_turn) or self.has_many_points(arrays):
            return self.row_after_row(arrays)
        return [shortcut(*self.tree.unflatten(arrays), **self.static)]

    def is_inlined(self) -> bool:
        return is_inlined() or (not self.is_opaque and is_staging())

    def bound(self, arrays: Sequence[AnyArray]) -> Any:
        """Call the function as one primitive, and restore the structure of its results."""
        flat = program_p.bind(*arrays, program=self)
        return flat if self.is_opaque else self.results.unflatten(flat)

    def _noted(self, results: Any) -> Any:
        self.results = jax.tree.structure(results)
        return results


def program(
    effort: Effort = "small",
    *,
    points: int = 0,
    by_row: bool = False,
    shortcut: Function | None = None,
    shortcut_in_turn: Function | None = None,
) -> Callable[[Decorated], Decorated]:
    """Decorate a function of pytrees of arrays, so that it is compiled once and cached on disk.

    Its keywords are static. Each must be a named function, or have the same `repr` in any process.

    Args:
        effort: How hard to optimise it.
        points: How many of its last arguments have an entry a point. They broadcast, and the
            function sees them flat. It must give one float a point, which depends on no other
            point. Any number of points then share one executable.
        by_row: Whether every argument gains a first axis, whose rows the function sees one at a
            time. It must give floats in the shape of its last array. Any number of rows then
            share one executable, and all cores.
        shortcut: A function that gives the same results faster, for concrete arrays only.
        shortcut_in_turn: A form of `shortcut` for all the rows of `in_turn` at once. It serves a
            function that has `points`, if they fit in one chunk.
    """

    def decorate(function: Decorated) -> Decorated:
        definition = _Definition(function, effort, points, shortcut, shortcut_in_turn, by_row)

        @wraps(function)
        def call(*arguments: Any, **static: Any) -> Any:
            leaves, tree = jax.tree.flatten(arguments)
            source = one_program(_Primal, definition, tuple(static.items()), tree)
            traced, arrays = is_traced(leaves), list(map(as_array, leaves))
            if points:
                arrays[-points:] = broadcast(*arrays[-points:])
            if axes := traced and _internals.varying_axes(arrays):
                results = source.bound([_internals.varying_over(axes, array) for array in arrays])
            elif is_compiling():
                results = source.whole(*arrays)
            elif traced and source.is_inlined():
                results = source.whole(*(arrays if points else _with_hidden_constants(arrays)))
            elif traced:
                results = source.bound(arrays)
            else:
                results = source.run(arrays)
            return results[0] if source.is_opaque else results

        _DEFINITIONS[call] = definition
        return cast(Decorated, call)

    return decorate


def on_host(points: int = 0) -> Callable[[Decorated], Decorated]:
    """Decorate as `program` does a function that also runs on NumPy arrays, without compiling."""

    def decorate(function: Decorated) -> Decorated:
        def shortcut(*arguments: Any) -> Any:
            with np.errstate(all="ignore"):
                return jax.tree.map(np.asarray, function(*jax.tree.map(np.asarray, arguments)))

        return program(points=points, shortcut=shortcut)(function)

    return decorate


def in_turn(function: Function, *arguments: Any, **static: Any) -> Any:
    """Run a program on each row of its NumPy arguments, and stack the results.

    It is `vmap` with the executable of a single call, and with little work on the host.
    """
    arrays, tree = jax.tree.flatten(arguments)
    source = one_program(_Primal, _DEFINITIONS[function], tuple(static.items()), tree)
    results = source.in_turn(arrays)
    return results[0] if source.is_opaque else results


@on_host(points=3)
def scaled(x: AnyArray, factor: AnyArray, divisor: AnyArray) -> AnyArray:
    """Return x × factor / divisor, as a program.

    Under `grad` or `jvp`, plain arithmetic would compile anew for each shape.
    """
    return x * (factor / divisor)
