"""The room for cells that a search is compiled with, and more of it when that runs out."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from elvg_jax._arrays import AnyArray
from elvg_jax._errors import CalibrationError
from elvg_jax.calibration._rounds import Outcome
from elvg_jax.model._mesh import capacity_for, max_cells

Extra = TypeVar("Extra")


def capacity_after(cells: float, maturities: int) -> int:
    """For a search that ran out of room when it needed `cells`, and may yet need more."""
    return capacity_for(1.1 * cells, maturities)


def with_enough_cells(
    run: Callable[[AnyArray, int], tuple[Outcome, Extra]], start: AnyArray, expected_cells: float
) -> tuple[Outcome, Extra]:
    """Call `run(theta, capacity)`, with more room whenever it runs out."""
    limit, capacity, steps = max_cells(len(start)), capacity_for(expected_cells, len(start)), 0
    while True:
        outcome, extra = jax.tree.map(np.asarray, run(start, capacity))
        steps += outcome.steps
        if outcome.cells <= capacity:
            return outcome._replace(steps=steps), extra
        if capacity == limit:
            raise CalibrationError(
                f"these quotes need more than the limit of {limit} cells: leave out maturities "
                "that are almost the same, or strikes very far from the forward"
            )
        start, capacity = outcome.theta, capacity_after(outcome.cells, len(start))
