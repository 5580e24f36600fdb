"""`program`: like `jax.jit`, but kept on disk and found without tracing, with its derivatives.

A call on concrete arrays runs the executable, and gives NumPy's arrays where they are small. Under
`grad`, `jvp` or `vmap` it is one primitive, whose derivatives are programs in their turn. Inside
`jit`, and on other devices than a CPU, it is the plain function.
"""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial, wraps
from itertools import compress
from typing import Any, TypeAlias, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from elvg_jax._arrays import AnyArray, array_module, is_traced
from elvg_jax.runtime._chunks import Role, in_chunks, over_chunk, over_rows, row_by_row
from elvg_jax.runtime._compiler import (
    Effort,
    Executables,
    Function,
    Job,
    is_compiling,
    is_inlined,
    is_staging,
)
from elvg_jax.runtime._gather import broadcast
from elvg_jax.runtime._packing import merged
from elvg_jax.runtime._process import require_threads

Mask: TypeAlias = tuple[bool, ...]
Decorated = TypeVar("Decorated", bound=Function)


def _name_of(value: Any) -> str:
    """The same in every process."""
    return f"{value.__module__}.{value.__qualname__}" if callable(value) else repr(value)


def _is_real(array: Any) -> bool:
    return bool(array.dtype == np.float64)


def _signature(arrays: Sequence[Any]) -> Hashable:
    return tuple((array.shape, array.dtype) for array in arrays)


def _as_array(leaf: Any) -> AnyArray:
    return leaf if hasattr(leaf, "dtype") else np.asarray(leaf)


def _on_first_device(array: AnyArray) -> AnyArray:
    return jax.device_put(array, jax.local_devices()[0]) if isinstance(array, Array) else array


def _runs_executables() -> bool:
    return jax.default_backend() == "cpu" and not jax.config.jax_disable_jit  # type: ignore[attr-defined]


@cache
def _has_several_devices() -> bool:
    return jax.local_device_count() > 1


class Program:
    """A function from arrays to a list of arrays. It is pointwise if it has `roles`."""

    by_row = False  # see `program`
    _last: tuple[bytes, Any] = b"", None

    def __init__(
        self, name: str, effort: Effort, roles: Sequence[Role], result_roles: Sequence[Role]
    ) -> None:
        self.name, self.effort, self.roles, self.result_roles = name, effort, roles, result_roles
        self.known_shapes: dict[Hashable, list[Any]] = {}

    def __repr__(self) -> str:
        return self.name

    def traced(self, *arrays: AnyArray) -> Any:
        raise NotImplementedError

    @cached_property
    def jitted(self) -> Function:
        return jax.jit(lambda *arrays: jax.tree.leaves(self.traced(*arrays)))

    @cached_property
    def executables(self) -> Executables:
        chunked = partial(over_chunk, self.jitted, self.roles, self.result_roles)
        return Executables(Job(self.name, chunked if self.roles else self.traced, self.effort))

    def shapes(self, arrays: Sequence[Any]) -> list[Any]:
        """Of the results, without tracing if that can be helped."""
        known = self.known_shapes.get(_signature(arrays))
        return known or list(jax.eval_shape(self.jitted, *arrays))

    def run(self, arrays: Sequence[AnyArray]) -> Any:
        require_threads()
        if not _runs_executables():
            return self.whole(*arrays)
        if _has_several_devices():
            arrays = list(map(_on_first_device, arrays))
        if self.roles:
            return in_chunks(self.executables, self.roles, self.result_roles, arrays)
        return self._unless_just_run(arrays) if self.by_row else self.executables(arrays)

    def _unless_just_run(self, arrays: Sequence[AnyArray]) -> Any:
        """Each derivative asks again for those of lower order, and rows are costly."""
        digest = hashlib.blake2b(repr(_signature(arrays)).encode())
        for array in arrays:
            # Adding zero takes the sign off a zero, which the same tangent may have or lack.
            digest.update((np.ascontiguousarray(array) + 0).data)
        key, results = self._last
        if key != digest.digest():
            self._last = _, results = digest.digest(), row_by_row(self.executables, arrays)
        return [result.copy() for result in results]

    @cached_property
    def whole(self) -> Function:
        """With the results' structure, for any device and inside any trace."""
        return jax.jit(self.traced)


@dataclass(frozen=True)
class _Definition:
    function: Function
    effort: Effort
    points: int
    shortcut: Function | None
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
        super().__init__(name, definition.effort, roles, ["point"] * bool(points))
        self.definition, self.static, self.tree = definition, dict(static), tree
        self.by_row = definition.by_row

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
        if self.roles or self.by_row:
            return [jax.ShapeDtypeStruct(arrays[-1].shape, np.float64)]
        return super().shapes(arrays)

    def run(self, arrays: Sequence[AnyArray]) -> Any:
        if shortcut := self.definition.shortcut:
            results = shortcut(*self.tree.unflatten(arrays), **self.static)
            return [results] if self.roles else self._noted(results)
        if self.roles or self.by_row:
            return super().run(arrays)
        return self._noted(super().run(arrays))

    def _noted(self, results: Any) -> Any:
        self.results = jax.tree.structure(results)
        return results


def _derived_effort(base: Program) -> Effort:
    return "small" if base.effort == "native" else base.effort  # a reverse pass scatters


def _linear_roles(roles: Sequence[Role], mask: Mask) -> list[Role]:
    return ["whole" if role == "whole" else "weight" for role in compress(roles, mask)]


def _restricted(base: Program, arrays: Sequence[AnyArray], free: Mask, kept: Mask) -> Function:
    """The `kept` results, as a function of the `free` arguments."""
    return lambda *some: list(compress(base.jitted(*merged(free, some, arrays)), kept))


class _Tangent(Program):
    """From the arguments, and the tangents of the `free` ones, to those of the `kept` results."""

    def __init__(self, base: Program, free: Mask, kept: Mask) -> None:
        super().__init__(
            f"jvp({base.name}, {free}, {kept})",
            _derived_effort(base),
            [*base.roles, *_linear_roles(base.roles, free)],
            list(compress(base.result_roles, kept)),
        )
        self.base, self.free, self.kept, self.by_row = base, free, kept, base.by_row

    def traced(self, *arrays: AnyArray) -> Any:
        primals, tangents = arrays[: len(self.free)], arrays[len(self.free) :]
        function = _restricted(self.base, primals, self.free, self.kept)
        return jax.jvp(function, tuple(compress(primals, self.free)), tangents)[1]

    def shapes(self, arrays: Sequence[Any]) -> list[Any]:
        return list(compress(self.base.shapes(arrays[: len(self.free)]), self.kept))


class _Cotangent(Program):
    """The transpose of `_Tangent`."""

    def __init__(self, base: Program, free: Mask, kept: Mask) -> None:
        super().__init__(
            f"vjp({base.name}, {free}, {kept})",
            _derived_effort(base),
            [*base.roles, *_linear_roles(base.result_roles, kept)],
            list(compress(base.roles, free)),
        )
        self.base, self.free, self.kept, self.by_row = base, free, kept, base.by_row

    def traced(self, *arrays: AnyArray) -> Any:
        primals, weights = arrays[: len(self.free)], arrays[len(self.free) :]
        function = _restricted(self.base, primals, self.free, self.kept)
        return list(jax.vjp(function, *compress(primals, self.free))[1](list(weights)))

    def shapes(self, arrays: Sequence[Any]) -> list[Any]:
        return list(compress(arrays, self.free))

    def run(self, arrays: Sequence[AnyArray]) -> Any:
        real = tuple(map(_is_real, arrays[: len(self.free)]))
        if not self.roles or real == self.free:
            return super().run(arrays)
        # One executable then serves a gradient in the strike, in the surface, or in both.
        results = _derived(_Cotangent, self.base, real, self.kept).run(arrays)
        return list(compress(results, compress(self.free, real)))


class _Batched(Program):
    def __init__(self, base: Program, axes: tuple[int | None, ...]) -> None:
        super().__init__(f"vmap({base.name}, {axes})", "large", [], [])
        self.base, self.axes = base, axes

    def traced(self, *arrays: AnyArray) -> Any:
        return jax.vmap(self.base.jitted, self.axes)(*arrays)

    def run(self, arrays: Sequence[AnyArray]) -> Any:
        if isinstance(self.base, _Primal) and not hasattr(self.base, "results"):
            self.shapes(arrays)  # which notes their structure
        return super().run(arrays)


@cache
def _derived(kind: type[Program], *arguments: Any) -> Any:
    """One object for each, since it holds the executables."""
    return kind(*arguments)


program_p = Primitive("elvg_program")
program_p.multiple_results = True


def _run(*arrays: AnyArray, program: Program) -> list[Array]:
    results = jax.tree.leaves(program.run(list(map(_as_array, arrays))))
    return [r if isinstance(r, Array) else jax.device_put(r) for r in results]


def _shapes(*arrays: Any, program: Program) -> list[Any]:
    return [jax.core.ShapedArray(result.shape, result.dtype) for result in program.shapes(arrays)]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, program: Program) -> Any:
    results = program_p.bind(*primals, program=program)
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    free, kept = tuple(not isinstance(t, ad.Zero) for t in tangents), tuple(map(_is_real, results))
    if not any(free):
        return results, zeros
    if not program.roles:
        program.known_shapes[_signature(list(map(jax.typeof, primals)))] = list(
            map(jax.typeof, results)
        )
    tangent = _derived(_Tangent, program, free, kept)
    return results, merged(
        kept, program_p.bind(*primals, *compress(tangents, free), program=tangent), zeros
    )


def _transpose(weights: Sequence[Any], *arrays: Any, program: _Tangent | _Cotangent) -> Any:
    primals, linear = arrays[: len(program.free)], arrays[len(program.free) :]
    weighed = [not isinstance(weight, ad.Zero) for weight in weights]
    wanted = list(map(ad.is_undefined_primal, linear))
    if not any(weighed):
        return [None] * len(arrays)
    is_tangent = isinstance(program, _Tangent)
    of_arguments, of_results = (wanted, weighed) if is_tangent else (weighed, wanted)
    free = tuple(merged(program.free, of_arguments, program.free))
    kept = tuple(merged(program.kept, of_results, program.kept))
    transposed = _derived(_Cotangent if is_tangent else _Tangent, program.base, free, kept)
    results = program_p.bind(*primals, *compress(weights, weighed), program=transposed)
    return [None] * len(primals) + merged(wanted, results, [None] * len(linear))


def _batch(
    batch: Any, arrays: Sequence[Any], axes: Sequence[int | None], *, program: Program
) -> Any:
    if all(axis is None for axis in axes):
        results = program_p.bind(*arrays, program=program)
        return results, [None] * len(results)
    roles = program.roles
    shared = [axis for axis, role in zip(axes, roles, strict=False) if role == "whole"]
    if roles and "whole" not in program.result_roles and all(axis is None for axis in shared):

        def as_more_points(array: AnyArray, axis: int | None, role: Role) -> AnyArray:
            module = array_module(array)
            if axis is not None:
                return module.moveaxis(module.asarray(array), axis, 0)
            return (
                array
                if role == "whole"
                else module.broadcast_to(array, (batch.size, *np.shape(array)))
            )

        results = program_p.bind(*map(as_more_points, arrays, axes, roles), program=program)
    else:
        results = program_p.bind(*arrays, program=_derived(_Batched, program, tuple(axes)))
    return results, [0] * len(results)


program_p.def_impl(_run)
program_p.def_abstract_eval(_shapes)
ad.primitive_jvps[program_p] = _jvp
ad.primitive_transposes[program_p] = _transpose
batching.fancy_primitive_batchers[program_p] = _batch
mlir.register_lowering(program_p, mlir.lower_fun(lambda *a, program: program.jitted(*a)))


def program(
    effort: Effort = "small",
    *,
    points: int = 0,
    by_row: bool = False,
    shortcut: Function | None = None,
) -> Callable[[Decorated], Decorated]:
    """Decorate a function of pytrees of arrays. Its keywords are static, and are named
    functions or have a lasting `repr`.

    Args:
        effort: How hard to optimise it.
        points: How many of its last arguments have an entry a point. They broadcast, and the
            function sees them flat. It must give one float a point, which depends on no other
            point. Any number of points then share one executable.
        by_row: Whether every argument gains a first axis, whose rows the function sees one at a
            time. It must give floats in the shape of its last array. Any number of rows then
            share one executable, and all cores.
        shortcut: Gives the same results faster, for concrete arrays only.
    """

    def decorate(function: Decorated) -> Decorated:
        definition = _Definition(function, effort, points, shortcut, by_row)
        is_opaque = bool(points) or by_row  # its result's shape is known without tracing

        @wraps(function)
        def call(*arguments: Any, **static: Any) -> Any:
            leaves, tree = jax.tree.flatten(arguments)
            source = _derived(_Primal, definition, tuple(static.items()), tree)
            traced, arrays = is_traced(leaves), list(map(_as_array, leaves))
            if points:
                arrays[-points:] = broadcast(*arrays[-points:])
            if is_compiling() or (traced and (is_inlined() if is_opaque else is_staging())):
                results = source.whole(*arrays)
            elif traced:
                flat = program_p.bind(*arrays, program=source)
                results = flat if is_opaque else source.results.unflatten(flat)
            else:
                results = source.run(arrays)
            return results[0] if is_opaque else results

        _DEFINITIONS[call] = definition
        return cast(Decorated, call)

    return decorate


def on_host(points: int = 0) -> Callable[[Decorated], Decorated]:
    """`program`, for a function that also takes NumPy's arrays, which need no compiling."""

    def decorate(function: Decorated) -> Decorated:
        def shortcut(*arguments: Any) -> Any:
            with np.errstate(all="ignore"):
                return jax.tree.map(np.asarray, function(*jax.tree.map(np.asarray, arguments)))

        return program(points=points, shortcut=shortcut)(function)

    return decorate


def in_turn(function: Function, *arguments: Any, **static: Any) -> Any:
    """A program's results for each row of its NumPy arguments, stacked. It is `vmap` with the
    executable of a single call, and with little work on the host.
    """
    arrays, tree = jax.tree.flatten(arguments)
    source = _derived(_Primal, _DEFINITIONS[function], tuple(static.items()), tree)
    if _runs_executables():
        require_threads()
        return source.executables.in_turn(arrays)
    results = map(source.run, zip(*arrays, strict=True))
    return jax.tree.map(lambda *rows: np.array(rows), *results)


@on_host(points=3)
def scaled(x: AnyArray, factor: AnyArray, divisor: AnyArray) -> AnyArray:
    """Under `grad` or `jvp`, plain arithmetic would compile anew for each shape."""
    return x * (factor / divisor)
