"""Run tasks on this machine's threads or on a Dask cluster, and take them as they finish."""

import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import lru_cache
from importlib import import_module
from typing import Any, NamedTuple

from elvg_jax._errors import InputError
from elvg_jax._extras import optional

_MOST_THREADS = 16
_CONNECT_SECONDS = 10
_LEAST_BACKLOG = 16  # an adaptive cluster grows only while tasks wait


class Task(NamedTuple):
    key: Any  # stays with the caller
    argument: Any


class Pool(NamedTuple):
    executor: Executor
    submit: Callable[[Any], "Future[Any]"]
    backlog: Callable[[], int]


def local_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def on_all_cores(work: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[Any]:
    """Run the tasks on threads, and yield the results in order, each as soon as it is ready."""
    if len(tasks) == 1:
        yield work(tasks[0])
        return
    with ThreadPoolExecutor(local_threads()) as pool:
        yield from pool.map(work, tasks)


def together(first: Callable[[], Any], second: Callable[[], Any]) -> tuple[Any, Any]:
    """Return the results of both calls. The second gets a thread, if there is a core for it."""
    if local_threads() == 1:
        return first(), second()
    pool = ThreadPoolExecutor(1)
    other = pool.submit(second)
    pool.shutdown(wait=False)
    return first(), other.result()


def _distributed() -> Any:
    return optional("distributed", "a cluster")


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """Yield a client of the Dask scheduler at `address`, or None if no address is given."""
    if address is None:
        yield None
        return
    try:
        client = _distributed().Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client


@lru_cache(maxsize=4)
def unpacked(packed: bytes) -> Callable[[Any], Any]:
    """Unpickle a function once on each worker, so that what it compiles serves all its tasks."""
    function: Callable[[Any], Any] = pickle.loads(packed)
    return function


def _checking_release() -> Callable[[bytes, bytes], Any]:
    """Return a task that only a worker with this very code will unpack, whenever it joined.

    A local function travels by value, so it also runs where the package is missing.
    """

    def release() -> str:
        try:
            package, code = map(import_module, ["elvg_jax", "elvg_jax.runtime._cache"])
        except ImportError:
            return "no elvg_jax"
        return f"elvg_jax {package.__version__} (code {code.release()})"

    wanted = release()

    def task(function: bytes, argument: bytes) -> Any:
        if (found := release()) != wanted:
            worker = import_module("distributed").get_worker().address
            message = f"the worker at {worker} has {found}: install {wanted} there"
            raise ImportError(message, name="elvg_jax")
        return import_module(__name__).unpacked(function)(pickle.loads(argument))

    return task


def _cluster_pool(function: Callable[[Any], Any], client: Any) -> Pool:
    if not isinstance(client, _distributed().Client):
        raise InputError(f"client is a {type(client).__name__}: pass a distributed.Client")
    import cloudpickle

    try:
        content = cloudpickle.dumps(function)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"the work cannot be sent to the cluster: {error}") from None
    # As a task's result it is made again if its worker dies, where scattered data would be lost.
    packed = client.submit(bytes, content, pure=False)
    executor, task = client.get_executor(pure=False), _checking_release()
    return Pool(
        executor,
        lambda argument: executor.submit(task, packed, cloudpickle.dumps(argument)),
        lambda: max(3 * sum(client.nthreads().values()), _LEAST_BACKLOG),
    )


def _thread_pool(function: Callable[[Any], Any], threads: int) -> Pool:
    executor = ThreadPoolExecutor(threads)
    return Pool(executor, lambda argument: executor.submit(function, argument), lambda: threads)


def _as_finished(
    pool: Pool, next_task: Callable[[], Task | None]
) -> Iterator[tuple[Any, "Future[Any]"]]:
    running: dict[Future[Any], Any] = {}
    while True:
        for _ in range(pool.backlog() - len(running)):
            if (task := next_task()) is None:
                break
            running[pool.submit(task.argument)] = task.key
        if not running:
            return
        # The timeout lets Ctrl-C through on Windows, and lets a growing cluster be filled.
        for future in wait(running, 1.0, FIRST_COMPLETED).done:
            if future.cancelled():
                raise ConnectionError("the scheduler dropped the work")
            if isinstance(error := future.exception(), ImportError) and error.name == "elvg_jax":
                raise InputError(error.msg)
            yield running.pop(future), future


@contextmanager
def finished_tasks(
    function: Callable[[Any], Any],
    next_task: Callable[[], Task | None],
    client: Any,
    threads: int,
) -> Iterator[Iterator[tuple[Any, "Future[Any]"]]]:
    """Yield each task's key and the future of `function(argument)`, as it finishes.

    `next_task` is asked whenever there is capacity, so few tasks are held at once, and a result may
    lead to more of them. Without a client they run on `threads`: compiled code frees the GIL.
    """
    pool = _thread_pool(function, threads) if client is None else _cluster_pool(function, client)
    try:
        yield _as_finished(pool, next_task)
    finally:
        if client is None or client.status == "running":
            pool.executor.shutdown(wait=False)
