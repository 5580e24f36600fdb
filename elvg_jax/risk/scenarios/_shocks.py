"""Parallel, skew and term shocks to the quoted vols, and how an exact fit follows them."""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats, Numbers, as_floats, require_broadcast
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_SCENARIO_ENTRIES
from elvg_jax.calibration._fit import Fit, checked_fit
from elvg_jax.calibration._fitted import Fitted, search
from elvg_jax.market._book import Book, Curves

_SKEW_SPAN = np.log(1.1 / 0.9)
_BUMP = 1e-3  # of vol
_PAIRS = np.triu_indices(3)
_LEAST_TO_PREDICT = 64  # scenarios, which repay the nine searches


def one_a_scenario(name: str, value: Numbers) -> Floats:
    array = as_floats(name, value)
    if array.ndim > 1:
        raise InputError(f"{name} has shape {array.shape}: give one number, or one a scenario")
    return np.atleast_1d(array)


def _shapes(book: Book, curves: Curves) -> Floats:
    """Parallel, skew and term, [shock, quote]."""
    skew = np.log(curves.forwards[book.term] / book.strike) / _SKEW_SPAN
    return np.stack([np.ones_like(skew), skew, np.exp(-curves.maturities[book.term])])


def shocked_vols(
    fit: Fit, *, parallel: Numbers = 0.0, skew: Numbers = 0.0, term: Numbers = 0.0
) -> Floats:
    """The fit's quoted vols plus shocks, [scenario, quote], for `calibrate_scenarios`.

    Each shock is one number or one a scenario, as a decimal: 0.01 is a vol point.

    Args:
        fit: Whose quotes are shocked.
        parallel: Added to every vol.
        skew: Added to the vol at 90% of the forward less that at 110%. It is linear in log
            strike, zero at the forward, and the same at every maturity.
        term: Added to the shortest vols. At T years, exp(-T) of it is left.
    """
    book, curves = checked_fit(fit)._quotes._book, fit._quotes._curves
    given = {"parallel": parallel, "skew": skew, "term": term}
    sizes = {name: one_a_scenario(name, value) for name, value in given.items()}
    require_broadcast(**sizes)
    if (count := max(map(len, sizes.values()))) * len(book.vol) > MAX_SCENARIO_ENTRIES:
        raise InputError(
            f"{count:,} scenarios of {len(book.vol):,} quotes are over the limit of "
            f"{MAX_SCENARIO_ENTRIES:,} vols: take them in parts"
        )
    vols = np.tile(book.vol, (count, 1))
    with np.errstate(invalid="ignore", over="ignore"):  # such a row fails later, and alone
        for size, shape in zip(sizes.values(), _shapes(book, curves), strict=True):
            vols += size[:, None] * shape
    return vols


def _monomials(factors: Floats) -> Floats:
    return np.concatenate([factors, factors[:, _PAIRS[0]] * factors[:, _PAIRS[1]]], axis=1)


class Predictor(NamedTuple):
    """θ as a quadratic in the three factors, which make up most of a real day's move too.

    Starting there spares Newton's method about a third of its steps.
    """

    loadings: Floats  # [factor, quote]
    coefficients: Floats  # [monomial, maturity, knot]

    def move(self, shocks: Floats) -> Floats:
        # Without BLAS, whose rounding depends on the number of rows.
        monomials = _monomials((shocks[:, None] * self.loadings).sum(axis=2))
        moves = (monomials[:, :, None, None] * self.coefficients).sum(axis=1)
        return np.asarray(moves.clip(-1, 1))  # close to arbitrage the coefficients are huge


def predictor_of(base: Fitted, scenarios: int) -> Predictor | None:
    if scenarios < _LEAST_TO_PREDICT or base.missed.any():
        return None
    shapes, theta, units = _shapes(base.book, base.curves), base.outcome.theta, np.eye(3)
    bumps = _BUMP * np.concatenate([-units, (units[_PAIRS[0]] + units[_PAIRS[1]]) / 2])
    moves = []
    for vols in base.book.vol + bumps @ shapes:
        outcome, _ = search(base.checked_recipe(), vols, theta, base.spare_capacity)
        if not (outcome.accurate and np.abs(outcome.theta - theta).max() < 1):
            return None
        moves.append(outcome.theta - theta)
    coefficients = np.tensordot(np.linalg.inv(_monomials(bumps)), np.array(moves), 1)
    return Predictor(np.linalg.pinv(shapes.T).astype(float), coefficients)
