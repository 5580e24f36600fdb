"""The interfaces of JAX and XLA that are private, or that may change in any release.

No other module imports one. They only make the package start and run faster, so if any is missing
none is used: `AVAILABLE` is then false, and every program is compiled by plain `jax.jit`.
"""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from operator import attrgetter
from typing import Any

import jax
import numpy as np

try:
    from jax.core import ShapedArray, eval_jaxpr
    from jax.experimental.serialize_executable import deserialize_and_load, serialize
    from jax.experimental.xla_metadata import set_xla_metadata
    from jax.extend.core import Jaxpr, Literal, Primitive
    from jax.interpreters.ad import Zero, is_undefined_primal, primitive_jvps, primitive_transposes
    from jax.interpreters.batching import fancy_primitive_batchers
    from jax.interpreters.mlir import LoweringRuleContext, lower_fun, register_lowering
    from jax.sharding import ManualAxisType

    attrgetter("def_impl", "def_abstract_eval")(Primitive)
    attrgetter("manual_axis_type", "to_tangent_aval", "update")(ShapedArray)
    attrgetter("eqns", "constvars", "invars", "outvars", "replace")(Jaxpr)
    attrgetter("replace")(LoweringRuleContext)
    _settings = jax.config._value_holders  # noqa: SLF001
    _least_compile_time: Any = _settings["jax_persistent_cache_min_compile_time_secs"]
    AVAILABLE = True
except (ImportError, AttributeError, KeyError) as error:
    AVAILABLE = False
    warnings.warn(
        f"JAX {jax.__version__} lacks an interface that elvg_jax uses to start quickly ({error}). "
        "The answers are the same, but every process will compile: upgrade elvg_jax, or install "
        "an earlier JAX",
        stacklevel=1,
    )

__all__ = [
    "Literal",
    "Zero",
    "deserialize_and_load",
    "eval_jaxpr",
    "is_undefined_primal",
    "serialize",
]

# Where an array's type has a layout, as in JAX 0.12, JAX compares it by identity yet saves a copy
# of it with an executable. A reverse pass then refuses the results of one that was loaded.
LOADING_SPOILS_TYPES = AVAILABLE and hasattr(ShapedArray((), np.float32), "layout")

# A routine can call no library. Where XLA still has its older emitters, they compile faster.
_NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}
_OPTIONS_BY_VERSION: dict[tuple[int, ...], dict[str, Any]] = {
    (0, 10): _NO_LIBRARY | {"xla_cpu_use_fusion_emitters": False},
    (0, 11): _NO_LIBRARY,
    (0, 12): _NO_LIBRARY,
}
_KNOWN_OPTIONS = _OPTIONS_BY_VERSION.get(jax.__version_info__[:2]) if AVAILABLE else None


def has_routines() -> bool:
    return _KNOWN_OPTIONS is not None and os.environ.get("ELVG_NATIVE") != "0"


def as_routine(results: Any) -> Any:
    """Give the `jit` call that made these results the attribute of XLA's own small loops."""
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def options_for_one_core(optimised: bool) -> dict[str, Any]:
    if _KNOWN_OPTIONS is None:
        return {}
    # Level 1 compiles a third faster than the default, and its code is about as fast.
    # Moved out of a loop, the constants of `side_by_side` would become choices at run time.
    options = _KNOWN_OPTIONS | {
        "xla_backend_optimization_level": int(optimised),
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner,while-loop-invariant-code-motion",
    }
    chosen = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in chosen}


def outside_jax_cache() -> AbstractContextManager[object]:
    """Return a context that keeps this thread's programs out of JAX's own cache.

    A program that came from that cache could not be saved whole.
    """
    return _least_compile_time(math.inf)


def varying_axes(arrays: Sequence[Any]) -> frozenset[Any]:
    """Return the axes of `shard_map`'s mesh over which any of the arrays varies."""
    if not AVAILABLE or not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(*(jax.typeof(array).manual_axis_type.varying for array in arrays))


def varying_over(axes: frozenset[Any], array: Any) -> Any:
    """Mark the array as varying over these axes of `shard_map`'s mesh.

    The transpose of this cast sums a replicated array's gradient over the devices.
    """
    return jax.lax.pcast(array, tuple(axes - varying_axes([array])), to="varying")


def _unvarying(avals: Sequence[Any]) -> list[Any]:
    return [aval.update(manual_axis_type=ManualAxisType()) for aval in avals]


def primitive(
    name: str,
    *,
    run: Callable[..., Any],
    plain: Callable[..., Any],
    shapes: Callable[..., Any],
    jvp: Callable[..., Any],
    transpose: Callable[..., Any],
    batch: Callable[..., Any],
) -> Any:
    """Make a primitive that gives a list of arrays: by `run` if concrete, and else by `plain`.

    Under `shard_map` its results vary as its first argument does. `plain` sees no array vary, so
    the loops in it may start from constants. It is None unless the interfaces are `AVAILABLE`.
    """
    if not AVAILABLE:
        return None

    def abstract(*avals: Any, **static: Any) -> list[Any]:
        results, varying = shapes(*_unvarying(avals), **static), avals[0].manual_axis_type
        if varying == ManualAxisType():
            return [ShapedArray(result.shape, result.dtype) for result in results]
        sharding = avals[0].sharding.update(spec=jax.P())
        return [
            ShapedArray(result.shape, result.dtype, sharding=sharding, manual_axis_type=varying)
            for result in results
        ]

    def lower(context: Any, *values: Any, **static: Any) -> Any:
        unvarying = context.replace(avals_in=_unvarying(context.avals_in))
        return lower_fun(plain)(unvarying, *values, **static)

    new = Primitive(name)
    new.multiple_results = True
    new.def_impl(run)
    new.def_abstract_eval(abstract)
    primitive_jvps[new], primitive_transposes[new] = jvp, transpose
    fancy_primitive_batchers[new] = batch
    register_lowering(new, lower)
    return new
