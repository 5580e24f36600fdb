"""A compiled function of flat arrays as one JAX primitive, as are its derivatives.

The primitive is here for start-up. JAX's own derivatives must be traced and compiled in each
process, which makes `experiments/first_script.py` six times as slow. A `custom_jvp` would not serve
a solve or a fit, since JAX traces and transposes its rule in each process too.
"""

import hashlib
from collections.abc import Hashable, Sequence
from functools import cache, cached_property, partial
from itertools import compress
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray, array_module, as_result
from elvg_jax.runtime import _internals
from elvg_jax.runtime._chunks import (
    CHUNK,
    Role,
    chunks_in_turn,
    in_chunks,
    over_chunk,
    over_varying,
    row_by_row,
)
from elvg_jax.runtime._compiler import (
    Effort,
    Executables,
    Function,
    cpu_device,
    signature_of,
)
from elvg_jax.runtime._devices import accelerators
from elvg_jax.runtime._packing import merged
from elvg_jax.runtime._process import require_threads

Mask: TypeAlias = tuple[bool, ...]


def _is_real(array: Any) -> bool:
    return bool(array.dtype == np.float64)


def as_array(leaf: Any) -> AnyArray:
    return leaf if hasattr(leaf, "dtype") else np.asarray(leaf)


def _on_the_cpu(array: AnyArray) -> AnyArray:
    return jax.device_put(array, cpu_device()) if isinstance(array, Array) else array


def runs_executables() -> bool:
    return cpu_device() is not None and not jax.config.jax_disable_jit  # type: ignore[attr-defined]


@cache
def _has_other_devices() -> bool:
    return jax.local_devices() != [cpu_device()]


class Program:
    """A function from arrays to a list of arrays. It is pointwise if it has `roles`."""

    by_row = False  # see `program` in `_programs.py`
    _last: tuple[bytes, Any] = b"", None

    def __init__(
        self, name: str, effort: Effort, roles: Sequence[Role], result_roles: Sequence[Role]
    ) -> None:
        self.name, self.effort, self.roles, self.result_roles = name, effort, roles, result_roles
        self.known_shapes: dict[Hashable, list[Any]] = {}

    def __repr__(self) -> str:
        return self.name

    @property
    def awaits_structure(self) -> bool:
        """Whether its results are a pytree, whose structure only a run or a trace will tell."""
        return False

    def traced(self, *arrays: AnyArray) -> Any:
        raise NotImplementedError

    @cached_property
    def jitted(self) -> Function:
        return jax.jit(lambda *arrays: jax.tree.leaves(self.traced(*arrays)))

    @cached_property
    def executables(self) -> Executables:
        chunked = partial(over_chunk, self.jitted, self.roles, self.result_roles)
        return Executables(self.name, chunked if self.roles else self.traced, self.effort)

    def shapes(self, arrays: Sequence[Any]) -> list[Any]:
        """Return the shapes of the results, without tracing if that can be helped."""
        known = self.known_shapes.get(signature_of(arrays))
        return known or list(jax.eval_shape(self.jitted, *arrays))

    def run(self, arrays: Sequence[AnyArray]) -> Any:
        require_threads()
        if not runs_executables():
            return self.whole(*arrays)
        if _has_other_devices():
            arrays = list(map(_on_the_cpu, arrays))
        if self.roles:
            return in_chunks(self.executables, self.roles, self.result_roles, arrays)
        return self._unless_just_run(arrays) if self.by_row else self.executables(arrays)

    def in_turn(self, arrays: Sequence[AnyArray]) -> Any:
        """Run on each row of NumPy arrays and stack the results, with little work on the host."""
        if self.by_row or not runs_executables() or self.has_many_points(arrays):
            return self.row_after_row(arrays)
        require_threads()
        if self.roles:
            return chunks_in_turn(partial(_looped, self), self.roles, self.result_roles, arrays)
        return self.executables.in_turn(arrays)

    def has_many_points(self, arrays: Sequence[AnyArray]) -> bool:
        """Whether each row of the arrays has more than one chunk of points, or none at all."""
        return bool(self.roles) and not 0 < arrays[self.roles.index("point")][0].size <= CHUNK

    def row_after_row(self, arrays: Sequence[AnyArray]) -> Any:
        return jax.tree.map(lambda *rows: np.array(rows), *map(self.run, zip(*arrays, strict=True)))

    def results_for(self, arrays: Sequence[Any]) -> list[AnyArray]:
        return jax.tree.leaves(self.run(list(map(as_array, arrays))))

    def _unless_just_run(self, arrays: Sequence[AnyArray]) -> Any:
        """Run row by row, or reuse the last results if the arguments are the same.

        Each derivative asks again for those of lower order, and rows are costly.
        """
        digest = hashlib.blake2b(repr(signature_of(arrays)).encode())
        for array in arrays:
            # Adding zero takes the sign off a zero, which the same tangent may have or lack.
            digest.update((np.ascontiguousarray(array) + 0).data)
        key, results = self._last
        if key != digest.digest():
            self._last = _, results = digest.digest(), row_by_row(self.executables, arrays)
        return [result.copy() for result in results]

    @cached_property
    def whole(self) -> Function:
        """The jitted function, which keeps the results' structure and suits any device or trace."""
        return jax.jit(self.traced)


class _Derivative(Program):
    """The derivative of the `selected` results of `base` in its `free` arguments.

    It takes the arguments of `base`, and then arrays in which it is linear.
    """

    def __init__(self, base: Program, free: Mask, selected: Mask) -> None:
        given, found = compress(base.roles, free), compress(base.result_roles, selected)
        if isinstance(self, _Cotangent):
            given, found = found, given
        linear: list[Role] = ["whole" if role == "whole" else "weight" for role in given]
        effort = "small" if base.effort == "native" else base.effort  # a reverse pass scatters
        name = f"{type(self).__name__}({base.name}, {free}, {selected})"
        super().__init__(name, effort, [*base.roles, *linear], list(found))
        self.base, self.free, self.selected, self.by_row = base, free, selected, base.by_row

    def split(self, arrays: Sequence[AnyArray]) -> tuple[Function, list[AnyArray], list[AnyArray]]:
        """Return the function that is differentiated, its arguments, and the linear arrays."""
        primals, linear = arrays[: len(self.free)], arrays[len(self.free) :]

        def restricted(*some: AnyArray) -> list[AnyArray]:
            return list(
                compress(self.base.jitted(*merged(self.free, some, primals)), self.selected)
            )

        return restricted, list(compress(primals, self.free)), list(linear)


class _Tangent(_Derivative):
    def traced(self, *arrays: AnyArray) -> Any:
        return jax.jvp(*self.split(arrays))[1]

    def shapes(self, arrays: Sequence[Any]) -> list[Any]:
        return list(compress(self.base.shapes(arrays[: len(self.free)]), self.selected))


class _Cotangent(_Derivative):
    def traced(self, *arrays: AnyArray) -> Any:
        function, primals, weights = self.split(arrays)
        return list(jax.vjp(function, *primals)[1](weights))

    def shapes(self, arrays: Sequence[Any]) -> list[Any]:
        return list(compress(arrays, self.free))

    def run(self, arrays: Sequence[AnyArray]) -> Any:
        real = tuple(map(_is_real, arrays[: len(self.free)]))
        if not self.roles or real == self.free:
            return super().run(arrays)
        # One executable then serves a gradient in the strike, in the surface, or in both.
        results = one_program(_Cotangent, self.base, real, self.selected).run(arrays)
        return list(compress(results, compress(self.free, real)))


class _Batched(Program):
    def __init__(self, base: Program, axes: tuple[int | None, ...]) -> None:
        super().__init__(f"vmap({base.name}, {axes})", "large", [], [])
        self.base, self.axes = base, axes

    def traced(self, *arrays: AnyArray) -> Any:
        return jax.vmap(self.base.jitted, self.axes)(*arrays)

    def run(self, arrays: Sequence[AnyArray]) -> Any:
        if self.base.awaits_structure:
            self.shapes(arrays)  # tracing records the structure
        return self.whole(*arrays) if accelerators() else super().run(arrays)


@cache
def one_program(kind: type[Program], *arguments: Any) -> Any:
    """Return the one `kind(*arguments)` of this process, since it holds the executables."""
    return kind(*arguments)


@cache
def _looped(program: Program, varies: Mask) -> Executables:
    loop = partial(over_varying, program.executables.function, varies)
    return Executables(f"loop({program.name}, {varies})", loop, program.effort)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, program: Program) -> Any:
    results = program_p.bind(*primals, program=program)
    zeros = [_internals.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    free, selected = (
        tuple(not isinstance(t, _internals.Zero) for t in tangents),
        tuple(map(_is_real, results)),
    )
    if not any(free):
        return results, zeros
    if not program.roles:
        signature = signature_of(list(map(jax.typeof, primals)))
        program.known_shapes[signature] = list(map(jax.typeof, results))
    tangent = one_program(_Tangent, program, free, selected)
    return results, merged(
        selected, program_p.bind(*primals, *compress(tangents, free), program=tangent), zeros
    )


def _transpose(weights: Sequence[Any], *arrays: Any, program: _Derivative) -> Any:
    primals, linear = arrays[: len(program.free)], arrays[len(program.free) :]
    weighed = [not isinstance(weight, _internals.Zero) for weight in weights]
    wanted = list(map(_internals.is_undefined_primal, linear))
    if not any(weighed):
        return [None] * len(arrays)
    is_tangent = isinstance(program, _Tangent)
    of_arguments, of_results = (wanted, weighed) if is_tangent else (weighed, wanted)
    free = tuple(merged(program.free, of_arguments, program.free))
    selected = tuple(merged(program.selected, of_results, program.selected))
    transposed = one_program(_Cotangent if is_tangent else _Tangent, program.base, free, selected)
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
        results = program_p.bind(*arrays, program=one_program(_Batched, program, tuple(axes)))
    return results, [0] * len(results)


program_p = _internals.primitive(
    "elvg_program",
    run=lambda *arrays, program: list(map(as_result, program.results_for(arrays))),
    plain=lambda *arrays, program: program.jitted(*arrays),
    shapes=lambda *arrays, program: program.shapes(arrays),
    jvp=_jvp,
    transpose=_transpose,
    batch=_batch,
)
