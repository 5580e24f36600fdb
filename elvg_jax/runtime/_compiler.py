"""Turn a function into an executable for the CPU, or find the one that an earlier process made.

XLA's runtime dispatches every small operation apart, which is half the time of a search. An
attribute that XLA gives its own small loops makes a `routine` of machine code of them instead. It
is no public interface, so other versions of JAX get the ordinary program.
"""

import copyreg
import math
import os
import pickle
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from itertools import chain, pairwise, starmap
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend.core import Primitive
from jax.interpreters import mlir

from elvg_jax._arrays import is_traced
from elvg_jax.runtime import _cache
from elvg_jax.runtime._packing import Packing
from elvg_jax.runtime._workers import local_threads

Function: TypeAlias = Callable[..., Any]
# "native": optimised, with its routines. "small": optimised, for arrays that are not worth sharing
# among cores. "large": as JAX would, for long work on large arrays. "none": for a few operations.
Effort: TypeAlias = Literal["native", "small", "large", "none"]

# A routine can call no library. Where XLA still has its older emitters, they compile faster.
_NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}
_OPTIONS_BY_VERSION: dict[tuple[int, ...], dict[str, Any]] = {
    (0, 10): _NO_LIBRARY | {"xla_cpu_use_fusion_emitters": False},
    (0, 11): _NO_LIBRARY,
    (0, 12): _NO_LIBRARY,
}
_KNOWN_OPTIONS = _OPTIONS_BY_VERSION.get(jax.__version_info__[:2])
_PATIENCE = 2.0  # seconds
_HEAD_START = 0.2  # of a program that is needed now, over one that is needed next

_tracing = threading.Lock()  # it holds the GIL anyway, and so the first in line finishes first
_state = threading.local()
_begun: set[Hashable] = set()

# Gives a tracer only while its caller is being compiled, and compiles nothing to find that out.
probe_p = Primitive("elvg_probe")
probe_p.def_impl(lambda: np.False_)
probe_p.def_abstract_eval(lambda: jax.core.ShapedArray((), np.bool_))
mlir.register_lowering(probe_p, mlir.lower_fun(lambda: np.False_, multiple_results=False))


def is_staging() -> bool:
    """Whether the caller is being compiled, as under `jit`, and not merely differentiated."""
    return is_traced(probe_p.bind())


@contextmanager
def opaque_points() -> Iterator[None]:
    """While this thread traces, each pointwise program and each gather stays one primitive."""
    _state.opaque = True
    try:
        yield
    finally:
        _state.opaque = False


def is_inlined() -> bool:
    """Whether a pointwise program that is called on tracers would become part of another."""
    return is_staging() and not getattr(_state, "opaque", False)


def eagerly() -> AbstractContextManager[object]:
    """Compute on concrete arrays at once, even while the caller is being traced.

    JAX's own switch for that slows every trace inside it, so it is thrown only when needed.
    """
    return jax.ensure_compile_time_eval() if is_staging() else nullcontext()


def is_compiling() -> bool:
    """Whether this thread is tracing a program, of which any other that it calls becomes a part."""
    return bool(getattr(_state, "tracing", False))


def has_routines() -> bool:
    return _KNOWN_OPTIONS is not None and os.environ.get("ELVG_NATIVE") != "0"


def options_for(effort: Effort) -> dict[str, Any]:
    if effort == "large" or _KNOWN_OPTIONS is None:
        return {}
    # Level 1 compiles a third faster than the default, and its code is about as fast.
    options = _KNOWN_OPTIONS | {
        "xla_backend_optimization_level": int(effort != "none"),
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }
    chosen = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in chosen}


def routine(function: Function, scatters: bool = False) -> Function:
    """Mark a function of arrays as one routine, if it is being compiled with effort "native".

    It may hold no LAPACK. One that `scatters` is marked only where XLA has its older emitters. Call
    this from a program's own code and never from inside a `jax.jit`, whose trace would be reused
    where there can be no routine.
    """
    if not getattr(_state, "native", False) or (scatters and _KNOWN_OPTIONS == _NO_LIBRARY):
        return function
    from jax.experimental.xla_metadata import set_xla_metadata

    def marked(*arrays: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
        if not all(map(np.size, jax.tree.leaves((arrays, shapes)))) or not traced.eqns:
            return function(*arrays)

        def run(constants: list[Array], leaves: list[Array]) -> list[Array]:
            first, *others = jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves)
            # XLA aborts on a routine that ignores an input. It cannot see through this use of all.
            zeros = jnp.stack([jnp.ravel(array)[0] == 0 for array in (*constants, *leaves)]).sum()
            return [jnp.where(zeros < 0, jnp.zeros_like(first), first), *others]

        results = jax.jit(run)(traced.consts, jax.tree.leaves(arrays))
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return marked


class Job(NamedTuple):
    """A function of flat arrays, and the name that tells it from all others in this release."""

    name: str
    function: Function
    effort: Effort


def _outside_jax_cache() -> AbstractContextManager[object]:
    """For this thread alone: a program that came from JAX's own cache could not be saved whole."""
    setting = getattr(jax.config, "_value_holders", {}).get(
        "jax_persistent_cache_min_compile_time_secs"
    )
    return setting(math.inf) if callable(setting) else nullcontext()


def _auto_layout() -> Any:
    return getattr(jax.core.ShapedArray((), np.float32), "layout", None)


# JAX 0.12 compares this marker by identity, yet saves a copy of it with an executable. A reverse
# pass would then refuse the arrays of one that was loaded.
if type(_auto_layout()).__name__.startswith("AutoLayout"):
    copyreg.pickle(type(_auto_layout()), lambda _: (_auto_layout, ()))


class _Executable(NamedTuple):
    compiled: Any
    arguments: Packing
    results: Packing
    tree: Any  # of the results

    def __call__(self, arrays: Sequence[Any]) -> Any:
        small, *large = self.compiled(*self.arguments.pack(arrays))
        return self.tree.unflatten(self.results.unpack(np.asarray(small), *large))


def _load(key: str, arrays: Sequence[Any]) -> tuple[_Executable, Any] | None:
    with suppress(Exception):  # whatever is wrong with an entry, a new one replaces it
        if (content := _cache.load(key)) is not None:
            (code, in_tree, out_tree), needs_lapack, *rest = pickle.loads(content)
            if needs_lapack:
                # JAX links LAPACK only when it lowers a call of it.
                jax.jit(jax.lax.linalg.lu).lower(np.eye(1))
            compiled = deserialize_and_load(code, in_tree, out_tree, None, jax.local_devices()[:1])
            executable = _Executable(compiled, *rest)
            return executable, jax.block_until_ready(executable(arrays))
    return None


@contextmanager
def _turn_to_trace(effort: Effort) -> Iterator[None]:
    if getattr(_state, "ahead", False):
        time.sleep(_HEAD_START)
    with _tracing:
        _state.tracing, _state.native = True, effort == "native" and has_routines()
        try:
            yield
        finally:
            _state.tracing = _state.native = False


def _concatenated(arrays: list[Array]) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(array).astype(float) for array in arrays)])


def _compile(key: str, job: Job, arrays: Sequence[Any]) -> tuple[_Executable, Any]:
    arguments = Packing(arrays)
    rest: list[Any] = []

    def packed(*given: Array) -> list[Array]:
        # Only the small arrays enter these routines, which would copy the others.
        small = routine(arguments.unpack_small)(given[0])
        leaves, tree = jax.tree.flatten(job.function(*arguments.joined(small, given[1:])))
        rest[:] = arguments, (results := Packing(list(map(jax.typeof, leaves)))), tree
        small, large = results.split(leaves)
        return [routine(_concatenated)(small), *large]

    packed.__name__ = "elvg_program"
    shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arguments.pack(arrays)]
    with _turn_to_trace(job.effort):
        lowered = jax.jit(packed, keep_unused=True).lower(*shapes)
    with _outside_jax_cache():
        compiled = lowered.compile(options_for(job.effort))
    with suppress(ValueError, NotImplementedError):
        needs_lapack = job.effort != "native" and "lapack" in lowered.as_text()
        _cache.store(key, pickle.dumps((serialize(compiled), needs_lapack, *rest)))
    executable = _Executable(compiled, *rest)
    return executable, executable(arrays)


def _first_run(job: Job, arrays: Sequence[Any], random_bits: bool) -> tuple[_Executable, Any]:
    shapes = [(array.shape, str(array.dtype)) for array in arrays]
    key = repr((job.name, shapes, has_routines(), random_bits))
    with jax.enable_x64(True), jax.threefry_partitionable(random_bits):
        return _load(key, arrays) or _compile(key, job, arrays)


@cache
def _say_once() -> None:
    if sys.stderr and sys.stderr.isatty():
        folder = _cache.writable_folder()
        print(
            f"elvg_jax is compiling. This happens once for each size of data: {folder} keeps "
            "the code."
            if folder
            else "elvg_jax is compiling, as it will in every process: it has no folder to keep the "
            "code in. Set ELVG_CACHE_DIR.",
            file=sys.stderr,
        )


def _signature(arrays: Sequence[Any]) -> tuple[Any, ...]:
    return jax.threefry_partitionable.value, *[(array.shape, array.dtype) for array in arrays]


class Executables:
    """Those of one job, for each shape of its arguments."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self._ready: dict[Hashable, _Executable] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def __call__(self, arrays: Sequence[Any]) -> Any:
        signature = random_bits, *_ = _signature(arrays)
        if (executable := self._ready.get(signature)) is not None:
            return executable(arrays)
        is_ahead = getattr(_state, "ahead", False)
        if is_ahead and not threading.main_thread().is_alive():
            raise RuntimeError("the process is ending")
        future: Future[Any] = Future()

        def prepare() -> None:
            _state.ahead = is_ahead
            try:
                with self._locks.setdefault(signature, threading.Lock()):
                    if signature in self._ready:
                        results = self._ready[signature](arrays)
                    else:
                        self._ready[signature], results = _first_run(self.job, arrays, random_bits)
                future.set_result(results)
            except BaseException as error:
                future.set_exception(error)

        # A new thread is outside the caller's traces and settings, which would leak into the code.
        try:
            threading.Thread(target=prepare, daemon=False).start()
        except RuntimeError:  # Python is shutting down
            prepare()
        if not is_ahead and not wait([future], _PATIENCE).done:
            _say_once()
        return future.result()

    def in_turn(self, arrays: Sequence[Any]) -> Any:
        """For each row of the arrays. The results are stacked."""
        first = [array[0] for array in arrays]
        if _signature(first) not in self._ready:
            self(first)
        executable = self._ready[_signature(first)]
        calls = starmap(executable.compiled, executable.arguments.pack_rows(arrays))
        # One row is sent ahead, so that the core does not wait for Python.
        sent = pairwise(chain(calls, [()]))
        results = zip(*[list(map(np.asarray, row)) for row, _ in sent], strict=True)
        return executable.tree.unflatten(executable.results.unpack(*map(np.array, results)))


@cache
def _spare_cores() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(
        local_threads() - 1, initializer=lambda: setattr(_state, "ahead", True)
    )


def ahead(key: Hashable, *rehearsals: Callable[[], object]) -> None:
    """On spare cores, make small calls of programs that are about to be needed. Once for each key.

    Their results and errors are dropped: the real call will meet them again.
    """
    if key not in _begun and local_threads() > 1 and jax.default_backend() == "cpu":
        _begun.add(key)
        with suppress(RuntimeError):  # Python is shutting down
            for rehearsal in rehearsals:
                _spare_cores().submit(rehearsal)
