"""Two shortcuts that pay off for many scenarios of an exact fit: a predicted start, and lockstep.

A fit inside spreads has none. Stopping its search sooner can leave a quote several spreads from
where the whole search puts it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats, Ints
from elvg_jax.calibration._fitted import Fitted, searched
from elvg_jax.calibration.search._jacobian import Unknowns
from elvg_jax.risk.scenarios._lockstep import Lockstep, lockstep_for
from elvg_jax.risk.scenarios._search import Row
from elvg_jax.risk.scenarios._shocks import shock_shapes
from elvg_jax.runtime._workers import on_all_cores

_BUMP = 1e-3  # of vol
_PAIRS = np.triu_indices(3)
_LEAST_TO_PREDICT = 64  # scenarios, which repay the nine searches


def _monomials(factors: Floats) -> Floats:
    return np.concatenate([factors, factors[:, _PAIRS[0]] * factors[:, _PAIRS[1]]], axis=1)


class Predictor(NamedTuple):
    """A prediction of θ, as a quadratic in the parallel, skew and term shocks.

    Those three make up most of a real day's move too. Starting from the prediction spares Newton's
    method about a third of its steps.
    """

    loadings: Floats  # [factor, quote]
    coefficients: Floats  # [monomial, maturity, unknown]
    counts: Ints  # of each maturity's unknowns

    def moved(self, starts: Floats, shocks: Floats, unknowns: Unknowns) -> Floats:
        """Return the predicted θ at the knots, with a row for each scenario.

        A search reads it only at the unknowns.
        """
        # This avoids BLAS, whose rounding depends on the number of rows.
        monomials = _monomials((shocks[:, None] * self.loadings).sum(axis=2))
        moves = np.einsum("sm,mtk->stk", monomials, self.coefficients)
        # Close to arbitrage the coefficients are huge. A moved market may have other unknowns.
        moves = moves.clip(-1, 1) * (unknowns.size == self.counts)[:, :, None]
        # Padding repeats the last unknown, and so writes the same number again.
        moved, starts = np.take_along_axis(starts, unknowns.knot, 2) + moves, starts.copy()
        np.put_along_axis(starts, unknowns.knot, moved, 2)
        return starts


def predictor_of(base: Fitted, scenarios: int) -> Predictor | None:
    if scenarios < _LEAST_TO_PREDICT or base.missed.any():
        return None
    shapes, theta, units = shock_shapes(base.quote_set, base.curves), base.outcome.theta, np.eye(3)
    bumps = _BUMP * np.concatenate([-units, (units[_PAIRS[0]] + units[_PAIRS[1]]) / 2])
    unknowns, moves = base.checked_plan().problem.unknowns, []
    search = partial(searched, base.checked_plan(), start=theta, cells=base.room)
    for outcome in on_all_cores(search, list(base.quote_set.vol + bumps @ shapes)):
        if not (outcome.accurate and np.abs(outcome.theta - theta).max() < 1):
            return None
        moves.append(np.take_along_axis(outcome.theta - theta, unknowns.knot, 1))
    coefficients = np.tensordot(np.linalg.inv(_monomials(bumps)), np.array(moves), 1)
    return Predictor(np.linalg.pinv(shapes.T).astype(float), coefficients, unknowns.size)


class Shortcuts(NamedTuple):
    predictor: Predictor | None
    lockstep: Lockstep | None

    @classmethod
    def of(cls, base: Fitted, scenarios: int) -> "Shortcuts":
        return cls(predictor_of(base, scenarios), lockstep_for(base, scenarios))

    def started(self, base: Fitted, rows: Row) -> Row:
        if self.predictor is None:
            return rows
        shocks, unknowns = rows.vols - base.quote_set.vol, rows.plan.problem.unknowns
        return rows._replace(start=self.predictor.moved(rows.start, shocks, unknowns))
