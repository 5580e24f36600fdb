"""Try other settings where quotes without arbitrage were out of reach."""

import numpy as np

from elvg_jax._arrays import Bools
from elvg_jax._errors import CalibrationError
from elvg_jax.calibration._attempt import Attempt, attempt
from elvg_jax.calibration._plan import Settings

_MAX_RETRIES, _MAX_CEILINGS = 6, 400


def _blocked(fit: Attempt) -> Bools:
    """The quotes of missed maturities that have no arbitrage, own or inherited, to blame."""
    missed = fit.by_maturity(fit.missed)
    blocked = missed & ~np.append(False, missed[:-1]) & ~fit.by_maturity(fit.butterfly)
    if blocked.any():
        blocked &= ~fit.by_maturity(fit.calendar)
    return blocked[fit.book.term]


def _remedy(fit: Attempt) -> Settings | None:
    """Settings that may bring blocked quotes within reach, if there are any left to try."""
    settings, curves, blocked = fit.settings, fit.curves, _blocked(fit)
    if not settings.try_exact or not blocked.any():
        return None
    known = np.zeros_like(blocked) if settings.ceilings is None else settings.ceilings
    suspects = fit.by_maturity(blocked | (fit.overshot & ~fit.calendar))[fit.book.term]
    ceilings = known | (suspects & (fit.book.term > 0))
    if ceilings.sum() > _MAX_CEILINGS:
        ceilings = known | (fit.overshot & blocked)
    can_bound = known.sum() < ceilings.sum() <= _MAX_CEILINGS
    drifts = settings.carry == "clock" and np.any(curves.forwards != curves.spot)
    if settings.free_carry and drifts and not (can_bound and np.any(fit.overshot & blocked)):
        return settings._replace(carry="forward")
    return settings._replace(ceilings=ceilings) if can_bound else None


def remedied(first: Attempt) -> Attempt:
    """The best of `first` and the attempts that its misses suggest."""
    if not first.missed.any():
        return first
    attempts = [first]
    while len(attempts) <= _MAX_RETRIES and (remedy := _remedy(attempts[-1])):
        try:
            attempts.append(attempt(first.book, first.curves, remedy))
        except CalibrationError:
            break  # the remedy needs too many cells, but the earlier attempts stand

    def shortfall(fit: Attempt) -> tuple[int, float]:
        squares = np.nan_to_num(fit.errors @ fit.errors, nan=np.inf)
        return fit.by_maturity(fit.missed).sum(), float(squares)

    return min(attempts, key=shortfall)
