"""Turn a function into an executable for the CPU, or find the one that an earlier process made.

XLA's runtime dispatches every small operation apart, which is half the time of a search. An
attribute that XLA gives its own small loops makes a `routine` of machine code of them instead. It
is no public interface, so other versions of JAX get the ordinary program.
"""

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
from jax.ad_checkpoint import checkpoint_name

from elvg_jax._arrays import is_traced
from elvg_jax.runtime import _cache, _internals
from elvg_jax.runtime._packing import Packing
from elvg_jax.runtime._workers import local_threads

Function: TypeAlias = Callable[..., Any]
# The effort says how to compile. "native" optimises and uses routines. "small" optimises for arrays
# that are not worth sharing among cores. "large" compiles as JAX would, for long work on large
# arrays. "none" does not optimise, which suits a few operations.
Effort: TypeAlias = Literal["native", "small", "large", "none"]

_PATIENCE = 2.0  # seconds of compiling before the user is told
_HEAD_START = 0.2  # seconds, for a program that is needed now over one that is needed next

# Tracing holds the GIL anyway, and with this lock the first program in line finishes first.
_tracing = threading.Lock()
_begun: set[Hashable] = set()


class _ThreadState(threading.local):
    tracing = False  # whether this thread is tracing a program
    native = False  # whether that program may have routines
    opaque = False  # see `opaque_points`
    ahead = False  # see `ahead`


_state = _ThreadState()


@cache
def cpu_device() -> Any:
    """Return the CPU device, or None if `JAX_PLATFORMS` has no CPU.

    Executables run there, whatever JAX's default device.
    """
    with suppress(RuntimeError):
        return jax.local_devices(backend="cpu")[0]
    return None


def is_staging() -> bool:
    """Whether the caller is being compiled, as under `jit`, and not merely differentiated."""
    # Any operation on a constant then gives a tracer. This one compiles nothing otherwise.
    return _state.opaque or is_traced(checkpoint_name(np.False_, "elvg_probe"))


@contextmanager
def opaque_points() -> Iterator[None]:
    """While this thread traces, each pointwise program and each gather stays one primitive."""
    _state.opaque = True
    try:
        yield
    finally:
        _state.opaque = False


def is_inlined() -> bool:
    """Whether a pointwise program or a gather that is called on tracers is its plain function."""
    return not _internals.AVAILABLE or (not _state.opaque and is_staging())


def eagerly() -> AbstractContextManager[object]:
    """Compute on concrete arrays at once, even while the caller is being traced.

    JAX's own switch for that slows every trace inside it, so it is thrown only when needed.
    """
    return jax.ensure_compile_time_eval() if is_staging() else nullcontext()


def is_compiling() -> bool:
    """Whether this thread is tracing a program, of which any other that it calls becomes a part."""
    return _state.tracing


def routine(function: Function) -> Function:
    """Mark a function of arrays as one routine, if it is being compiled with effort "native".

    It may hold no LAPACK and no scatter. Call this from a program's own code and never from inside
    a `jax.jit`, whose trace would be reused where there can be no routine.
    """
    if not _state.native:
        return function

    def marked(*arrays: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
        if not all(map(np.size, jax.tree.leaves((arrays, shapes)))) or not traced.eqns:
            return function(*arrays)

        def run(constants: list[Array], leaves: list[Array]) -> list[Array]:
            first, *others = _internals.eval_jaxpr(traced.jaxpr, constants, *leaves)
            # XLA aborts on a routine that ignores an input. It cannot see through this use of all.
            zeros = jnp.stack([jnp.ravel(array)[0] == 0 for array in (*constants, *leaves)]).sum()
            return [jnp.where(zeros < 0, jnp.zeros_like(first), first), *others]

        results = _internals.as_routine(jax.jit(run)(traced.consts, jax.tree.leaves(arrays)))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return marked


class _Executable(NamedTuple):
    compiled: Any
    arguments: Packing
    results: Packing
    tree: Any  # of the results

    def __call__(self, arrays: Sequence[Any]) -> Any:
        small, *large = self.compiled(*self.arguments.pack(arrays))
        if _internals.LOADING_SPOILS_TYPES:  # NumPy's view of an array has no such type
            large = list(map(np.asarray, large))
        return self.tree.unflatten(self.results.unpack(np.asarray(small), *large))


def _load(key: str, arrays: Sequence[Any]) -> tuple[_Executable, Any] | None:
    with suppress(Exception):  # whatever is wrong with an entry, a new one replaces it
        if (content := _cache.load(key)) is not None:
            (code, in_tree, out_tree), needs_lapack, *rest = pickle.loads(content)
            if needs_lapack:
                # JAX links LAPACK only when it lowers a call of it.
                jax.jit(jax.lax.linalg.lu).lower(np.eye(1))
            device = cpu_device()
            compiled = _internals.deserialize_and_load(code, in_tree, out_tree, "cpu", [device])
            executable = _Executable(compiled, *rest)
            return executable, jax.block_until_ready(executable(arrays))
    return None


@contextmanager
def _turn_to_trace(effort: Effort) -> Iterator[None]:
    if _state.ahead:
        time.sleep(_HEAD_START)
    with _tracing:
        _state.tracing, _state.native = True, effort == "native" and _internals.has_routines()
        try:
            yield
        finally:
            _state.tracing = _state.native = False


def _concatenated(arrays: list[Array]) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(array).astype(float) for array in arrays)])


def _compile(key: str | None, job: "Executables", arrays: Sequence[Any]) -> tuple[_Executable, Any]:
    """Compile the job, and return the executable with its results on `arrays`.

    Without a `key` it is not saved to disk, and JAX's own cache may have it.
    """
    arguments = Packing(arrays)
    rest: list[Any] = []

    def packed(*given: Array) -> list[Array]:
        # Only the small arrays enter these routines, which would copy the others.
        small = routine(arguments.unpack_small)(given[0])
        leaves, tree = jax.tree.flatten(job.function(*arguments.joined(small, given[1:])))
        rest[:] = arguments, (results := Packing(list(map(jax.typeof, leaves)))), tree
        small, large = results.split(leaves)
        return [routine(_concatenated)(small), *large]

    # The name is a part of JAX's key, so a program that is to be saved is never found in its cache.
    packed.__name__ = "elvg_program" if key else "elvg_unkept_program"
    shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arguments.pack(arrays)]
    with _turn_to_trace(job.effort):
        lowered = jax.jit(packed, keep_unused=True).lower(*shapes)
    options = {} if job.effort == "large" else _internals.options_for_one_core(job.effort != "none")
    with _internals.outside_jax_cache() if key else nullcontext():
        compiled = lowered.compile(options)
    if key:
        with suppress(ValueError, NotImplementedError):
            needs_lapack = job.effort != "native" and "lapack" in lowered.as_text()
            _cache.store(key, pickle.dumps((_internals.serialize(compiled), needs_lapack, *rest)))
    executable = _Executable(compiled, *rest)
    return executable, executable(arrays)


def _first_run(
    job: "Executables", arrays: Sequence[Any], random_bits: bool
) -> tuple[_Executable, Any]:
    shapes = [(array.shape, str(array.dtype)) for array in arrays]
    key = repr((job.name, shapes, _internals.has_routines(), random_bits))
    with (
        jax.enable_x64(True),
        jax.threefry_partitionable(random_bits),
        jax.default_device(cpu_device()) if jax.default_backend() != "cpu" else nullcontext(),
    ):
        if not _internals.AVAILABLE or _cache.cache_folder() is None:
            return _compile(None, job, arrays)
        return _load(key, arrays) or _compile(key, job, arrays)


@cache
def _say_once() -> None:
    if _internals.AVAILABLE and sys.stderr and sys.stderr.isatty():
        folder = _cache.writable_folder()
        print(
            f"elvg_jax is compiling. This happens once for each size of data: {folder} keeps "
            "the code."
            if folder
            else "elvg_jax is compiling, as it will in every process, since it has no folder to "
            f"keep the code in: {_cache.remedy()}.",
            file=sys.stderr,
        )


def signature_of(arrays: Sequence[Any]) -> tuple[Any, ...]:
    """Return all that a trace depends on: how random bits are drawn, and the shapes and dtypes."""
    return jax.threefry_partitionable.value, *[(array.shape, array.dtype) for array in arrays]


class Executables:
    """The compiled forms of a function of flat arrays, one for each set of shapes.

    `name` is part of the key on disk, so no other function may have it.
    """

    def __init__(self, name: str, function: Function, effort: Effort) -> None:
        self.name, self.function, self.effort = name, function, effort
        self._ready: dict[Hashable, _Executable] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def __call__(self, arrays: Sequence[Any]) -> Any:
        signature = random_bits, *_ = signature_of(arrays)
        if (executable := self._ready.get(signature)) is not None:
            return executable(arrays)
        is_ahead = _state.ahead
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
                        self._ready[signature], results = _first_run(self, arrays, random_bits)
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
        """Run the function on each row of the arrays, and stack the results."""
        first = [array[0] for array in arrays]
        if signature_of(first) not in self._ready:
            self(first)
        executable = self._ready[signature_of(first)]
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
    """Compile programs that are about to be needed, by making small calls on spare cores.

    This happens once for each `key`. The calls' results and errors are dropped, since the real call
    will meet them again.
    """
    if key not in _begun and local_threads() > 1 and cpu_device() is not None:
        _begun.add(key)
        with suppress(RuntimeError):  # Python is shutting down
            for rehearsal in rehearsals:
                _spare_cores().submit(rehearsal)
