"""Compile a whole search to one routine of machine code, where XLA is known to do it right.

On a CPU, XLA's runtime dispatches every small operation apart, which is half the time of a
search. An attribute that XLA gives its own small loops removes that. It is no public interface,
so other versions and devices, and calls under a transformation, get the ordinary program.
"""

import os
from collections.abc import Callable
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from elvg_jax._arrays import is_staging, is_traced
from elvg_jax._programs import Programs

# Such a routine can call no library. Where XLA still has its older emitters, they compile faster.
_NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}
_OPTIONS_BY_VERSION = {
    (0, 10): _NO_LIBRARY | {"xla_cpu_use_fusion_emitters": False},
    (0, 11): _NO_LIBRARY,
    (0, 12): _NO_LIBRARY,
}
_OPTIONS = _OPTIONS_BY_VERSION.get(jax.__version_info__[:2])

Function: TypeAlias = Callable[..., Any]
# Marks a function of arrays as one routine. Several small ones compile faster than one large.
Routine: TypeAlias = Callable[[Function], Function]


_programs: Programs | None = None


def keep_programs(folder: Path) -> None:
    """Save the native programs there. Whoever can write to it can run code as this user."""
    global _programs
    _programs = Programs(folder)


@cache
def is_available() -> bool:
    wanted = os.environ.get("ELVG_NATIVE") != "0" and jax.default_backend() == "cpu"
    return wanted and _OPTIONS is not None


def unmarked(function: Function) -> Function:
    return function


def _marked(function: Function) -> Function:
    from jax.experimental.xla_metadata import set_xla_metadata

    def routine(*arrays: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)

        def run(constants: list[Array], leaves: list[Array]) -> list[Array]:
            first, *others = jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves)
            # XLA aborts on a routine that ignores an input. It cannot see through this use of all.
            zeros = jnp.stack([jnp.ravel(array)[0] == 0 for array in (*constants, *leaves)]).sum()
            return [jnp.where(zeros < 0, jnp.zeros_like(first), first), *others]

        results = jax.jit(run)(traced.consts, jax.tree.leaves(arrays))
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return routine


def native_jit(*static: str) -> Callable[[Function], Function]:
    """`jax.jit` for a function with no LAPACK or scatter in what it marks with its `routine`.

    That keyword is filled in, unless an outer `native_jit` hands its own down. The `static`
    arguments go by keyword too.
    """

    def decorate(function: Function) -> Function:
        compiled = partial(jax.jit, function, static_argnames=(*static, "routine"))
        ordinary, native = compiled(), compiled(compiler_options=_OPTIONS)

        @wraps(function)
        def call(*arrays: Any, routine: Routine | None = None, **keywords: Any) -> Any:
            if routine is None and is_available() and not (is_staging() or is_traced(arrays)):
                if _programs and jax.device_count() == 1:
                    return _programs.run(native, arrays, {**keywords, "routine": _marked})
                return native(*arrays, **keywords, routine=_marked)
            return ordinary(*arrays, **keywords, routine=routine or unmarked)

        return call

    return decorate
