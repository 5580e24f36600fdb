"""Send the scenarios of an exact fit through the lockstep kernel, a group of lanes at a time."""

import math
from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from elvg_jax._arrays import AnyArray, Floats, Ints
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.calibration.knots._plan import Plan
from elvg_jax.calibration.lockstep._surfaces import LockstepFits, fit_in_lockstep
from elvg_jax.calibration.search._problem import Problem
from elvg_jax.calibration.search._table_fit import TableProblem
from elvg_jax.model.equation._mesh import has_runs
from elvg_jax.runtime._blocks import BLOCK, padded_rows
from elvg_jax.runtime._devices import Placement, map_rows

# Four vectors hide each instruction's delay, and their cells still fit in a core's cache.
LANES = 16
LEAST_SCENARIOS = 256  # fewer would not repay its compilation for a long time
_LEAST_ROWS = LANES // 4  # in a group. The general search is quicker for fewer
_SPARE_KNOTS = 3
_MOST_CELLS = 2**16  # of all maturities. A group's series then take 185 MB


class _KernelRows(NamedTuple):
    problem: Problem
    vols: AnyArray
    start: AnyArray


def _in_lanes(found: LockstepFits, table: Floats | None, lanes: Ints) -> LockstepFits:
    found = jax.tree.map(itemgetter(lanes), found)
    if found.slices is None or table is None:
        return found
    shared = np.broadcast_to(table, (len(lanes), *table.shape))
    rows = found.slices.rows._replace(coefficients=shared, lane=lanes)
    return found._replace(slices=found.slices._replace(rows=rows))


class Lockstep(NamedTuple):
    """A job for `map_rows` that runs the kernel with arrays of these sizes. See `OnRows`."""

    maturities: int
    quotes: int  # of a maturity
    knots: int
    capacity: int

    def together(self, rows: _KernelRows) -> tuple[LockstepFits, None]:
        # The values solve their surfaces again, which is quicker than a trip to the host and back.
        return fit_in_lockstep(*rows, capacity=self.capacity)[0]._replace(slices=None), None

    def each(self, rows: _KernelRows) -> tuple[LockstepFits, Floats]:
        if (count := len(rows.vols)) < LANES:
            rows = jax.tree.map(lambda field: padded_rows(field, LANES), rows)
        found, table = fit_in_lockstep(*rows, capacity=self.capacity)
        return jax.tree.map(lambda field: np.asarray(field)[:count], found), np.asarray(table)

    def trimmed(self, plans: Plan, vols: Floats, starts: Floats) -> _KernelRows:
        """Cut the arguments of the general search down to the kernel's sizes."""
        assert isinstance(plans.problem, TableProblem)
        return _KernelRows(
            plans.problem.trimmed(self.maturities, self.quotes, self.knots),
            vols[:, plans.quote[0, : self.maturities, : self.quotes]],
            starts[:, : self.maturities, : self.knots].copy(),
        )

    def fit(
        self,
        placement: Placement,
        plans: Plan,
        vols: Floats,
        starts: Floats,
        take: Callable[[Ints, LockstepFits], None],
    ) -> Ints:
        """Fit the rows in groups, and return every row's count of steps.

        `take` is called with the places and the fits of each group's settled rows. A row whose
        cells no longer suit its answer is tried again from there.
        """
        rows = self.trimmed(plans, vols, starts)
        steps, cells = np.zeros((2, len(vols)), int)

        def to_retry(kernel: Lockstep, places: Ints) -> Ints:
            found, table = map_rows(kernel, placement, jax.tree.map(itemgetter(places), rows))
            rows.start[places], cells[places] = found.theta, found.cells
            steps[places] += found.steps
            if len(lanes := np.flatnonzero(found.settled)):
                take(places[lanes], _in_lanes(found, table, lanes))
            return places[found.has_root & ~found.settled]

        def fit_twice(kernel: Lockstep, waiting: Ints) -> None:
            for _ in range(2):
                size = placement.size if placement.suits(len(waiting)) else LANES
                groups = np.split(waiting, range(size, len(waiting), size))
                again = [to_retry(kernel, group) for group in groups if len(group) >= _LEAST_ROWS]
                waiting = np.concatenate([waiting[:0], *again])

        # Like scenarios need as many cells and steps as each other, and so wait less.
        order = np.argsort(vols.mean(axis=1), stable=True)
        fit_twice(self, order[plans.problem.knot_count[order].max(axis=1) <= self.knots])
        # Quotes that move apart no longer share their cells. Only many repay another compilation.
        larger = self._replace(capacity=2 * self.capacity)
        crowded = order[(cells[order] > self.capacity) & (cells[order] <= larger.capacity)]
        if len(crowded) >= LANES and larger.is_possible:
            fit_twice(larger, crowded)
        return steps

    @property
    def is_possible(self) -> bool:
        """Whether all maturities share their cells, and those fit in memory."""
        in_runs = has_runs(self.capacity, self.maturities)
        return not in_runs and self.capacity * self.maturities <= _MOST_CELLS


def _rounded_up(size: float, step: int) -> int:
    return step * math.ceil(size / step)


def lockstep_for(base: Fitted, scenarios: int) -> Lockstep | None:
    """Return a `Lockstep` for many scenarios of a fit that Newton finds unaided, or else None."""
    if scenarios < LEAST_SCENARIOS or base.settings.widths is not None or base.missed.any():
        return None
    if (maturities := len(base.curves.maturities)) < 2 or base.settings.has_free_knots:
        return None
    problem = base.checked_plan().problem
    lockstep = Lockstep(
        maturities,
        min(_rounded_up(problem.quote_count.max(), 4), problem.x.shape[1]),
        min(_rounded_up(base.most_knots + _SPARE_KNOTS, 8), problem.knots.shape[1]),
        # The kernel's cells are a third wider than a surface's, which leaves room for the shocks.
        _rounded_up(base.model.cells, BLOCK),
    )
    return lockstep if lockstep.is_possible else None
