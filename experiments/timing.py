"""Timing that is fair to both sides of a ratio, and the peak of memory."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")


def median_seconds(
    jobs: dict[str, Callable[[], object]], rounds: int, turn: float = 0.0
) -> dict[str, float]:
    """The jobs take turns, so that a drift in the machine's speed falls on all alike.

    A job repeats until it has had `turn` seconds, so that a short one is timed warm too.
    """
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            first = len(seconds[name])
            while len(seconds[name]) == first or sum(seconds[name][first:]) < turn:
                start = time.perf_counter()
                job()
                seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times) for name, times in seconds.items()}


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_own_process(function: Callable[..., Result], *arguments: object) -> Result:
    """So that its peak of memory is its own. A spawned process would inherit this one's."""
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(function, arguments)
