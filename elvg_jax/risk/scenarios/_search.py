"""Run the calibration's search on many scenarios, with a row for each."""

import threading
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from elvg_jax._arrays import AnyArray
from elvg_jax.calibration.knots._plan import Plan
from elvg_jax.calibration.search._fit_surface import Outcome, fit_surface
from elvg_jax.calibration.search._problem import with_guides
from elvg_jax.runtime._programs import in_turn

# Two threads of small NumPy calls would spend a third of their time passing the GIL to each other.
host_lock = threading.Lock()


class Row(NamedTuple):
    """The arguments of one scenario's search, or of many with a row for each."""

    plan: Plan
    vols: AnyArray
    start: AnyArray


class RowSearch(NamedTuple):
    """A job for `map_rows` that searches on at most `capacity` cells. See `OnRows`."""

    capacity: int

    def together(self, rows: Row) -> Outcome:
        search = partial(Plan.search, gives_up=True, capacity=self.capacity)
        return jax.vmap(search)(*rows)

    def each(self, rows: Row) -> Outcome:
        # All rows share the quotes' places and spreads.
        first = jax.tree.map(itemgetter(0), rows.plan)
        sides = list(map(first.laid_out, rows.vols))
        if first.problem.prior_smiles is not None:
            with host_lock:
                sides = [
                    with_guides(jax.tree.map(itemgetter(row), rows.plan.problem), row_sides)
                    for row, row_sides in enumerate(sides)
                ]
        sides = list(map(np.array, zip(*sides, strict=True)))
        given = rows.plan.problem, sides, rows.start, np.ones(len(rows.vols), bool)
        return in_turn(fit_surface, *given, capacity=self.capacity)
