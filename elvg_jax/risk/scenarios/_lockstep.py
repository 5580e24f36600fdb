"""Send the scenarios of an exact fit through the lockstep kernel, a group of lanes at a time."""

from collections.abc import Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from elvg_jax._arrays import AnyArray, Floats, Ints
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.calibration.knots._plan import Plan
from elvg_jax.calibration.lockstep._surfaces import LockstepFits, fit_in_lockstep
from elvg_jax.calibration.search._problem import Problem
from elvg_jax.model.equation._mesh import USUAL_CELLS, has_runs
from elvg_jax.runtime._blocks import padded_rows
from elvg_jax.runtime._devices import Placement, map_rows

# Four vectors hide each instruction's delay, and their cells still fit in a core's cache.
LANES = 16
_LEAST_SCENARIOS = 256  # fewer would not repay its compilation for a long time
_LEAST_ROWS = LANES // 4  # in a group. The general search is quicker for fewer
_SPARE_CELLS, _CELLS_STEP = 1.1, 64
_MOST_CELLS = 2**16  # of all maturities. A group's series then take 185 MB


class _Rows(NamedTuple):
    problem: Problem
    vols: AnyArray
    start: AnyArray


class Lockstep(NamedTuple):
    """The sizes of the kernel's arrays. See `OnRows`."""

    maturities: int
    capacity: int

    def together(self, rows: _Rows) -> LockstepFits:
        # The values solve their surfaces again, which is quicker than a trip to the host and back.
        return fit_in_lockstep(*rows, capacity=self.capacity)._replace(slices=None)

    def each(self, rows: _Rows) -> Any:
        full = jax.tree.map(lambda field: padded_rows(field, LANES), rows)
        found = fit_in_lockstep(*full, capacity=self.capacity)
        return jax.tree.map(lambda field: np.asarray(field)[: len(rows.vols)], found)

    def groups(
        self, placement: Placement, plans: Plan, vols: Floats, starts: Floats
    ) -> Iterator[tuple[Ints, LockstepFits]]:
        """Each group's places among the rows, and its fits. A row whose cells no longer suited its
        answer comes again, from there. One that is never settled needs the general search.
        """
        live = slice(None), slice(self.maturities)
        size = placement.size if placement.devices else LANES
        problems = jax.tree.map(itemgetter(live), plans.problem)
        rows = _Rows(problems, vols[:, plans.quote[0, : self.maturities]], starts[live].copy())
        # Like scenarios need as many cells and steps as each other, and so wait less.
        waiting = np.argsort(vols.mean(axis=1), stable=True)
        for _ in range(2):
            groups, waiting = np.split(waiting, range(size, len(waiting), size)), waiting[:0]
            for places in groups:
                if len(places) >= _LEAST_ROWS:
                    found = map_rows(self, placement, jax.tree.map(itemgetter(places), rows))
                    rows.start[places] = found.theta
                    waiting = np.append(waiting, places[found.has_root & ~found.settled])
                    yield places, found


def lockstep_for(base: Fitted, scenarios: int) -> Lockstep | None:
    """None unless there are many scenarios, of a fit that Newton's method finds unaided."""
    maturities = len(base.curves.maturities)
    if scenarios < _LEAST_SCENARIOS or base.settings.widths is not None or base.missed.any():
        return None
    if base.settings.has_free_knots or has_runs(base.model.cells, maturities):
        return None
    capacity = _CELLS_STEP * int(np.ceil(_SPARE_CELLS * base.model.cells / _CELLS_STEP))
    capacity = USUAL_CELLS if has_runs(capacity, maturities) else capacity
    return Lockstep(max(maturities, 2), capacity) if capacity * maturities <= _MOST_CELLS else None
