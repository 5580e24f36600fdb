"""Timing that is fair to both sides of a ratio."""

import statistics
import time
from collections.abc import Callable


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
