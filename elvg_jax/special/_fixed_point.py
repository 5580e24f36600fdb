"""Anderson's acceleration of x ← g(x), for a g that is costly and nearly linear."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from elvg_jax._arrays import Floats

Result = TypeVar("Result")

_MAX_ROUNDS, _MEMORY = 30, 5


def fixed_point(
    step: Callable[[Floats], tuple[Floats, Result]], guess: Floats, tolerance: float
) -> tuple[Result, float]:
    """Iterate `step`, which gives g(x) and a result, until x moves by at most `tolerance`.

    Return the result at the x that moved least, and the size of that move. It exceeds `tolerance`
    if the iteration did not converge.
    """
    history: list[tuple[Floats, Floats]] = []
    best: tuple[Result, float] | None = None
    for _ in range(_MAX_ROUNDS):
        answer, result = step(guess)
        change = float(np.abs(answer - guess).max())
        if best is None or change < best[1]:
            best = result, change
        elif change > 2 * best[1]:
            history.clear()
        if best[1] <= tolerance or not np.isfinite(change):
            break
        history = [*history[-_MEMORY:], (answer, answer - guess)]
        answers, changes = np.diff(history, axis=0).transpose(1, 2, 0)
        guess = answer - answers @ np.linalg.lstsq(changes, answer - guess, rcond=1e-6)[0]
    assert best is not None
    return best
