"""Find the best fit of a quote set: search, then search again as the misses suggest.

- Where quotes are outside their tolerance, the next search is less smooth.
- Where quotes with no arbitrage are missed, it adds calendar bounds or carries the forward.
  A calendar bound (a `ceiling` in the code) holds earlier maturities' prices under a later quote.

These retries choose a fit's knots and carry, which then stay as its market moves. The attempts that
change neither are part of the search itself.
"""

from operator import itemgetter

import numpy as np

from elvg_jax._arrays import Bools
from elvg_jax._errors import CalibrationError
from elvg_jax.calibration._diagnosis import obstacles
from elvg_jax.calibration._fitted import Fitted, search_once
from elvg_jax.calibration._settings import Settings
from elvg_jax.market._quote_set import Curves, QuoteSet

_MAX_RETRIES, _MAX_CEILINGS = 6, 400
# Within a tolerance, each maturity's smoothness starts at the first value, and is divided by the
# second until it reaches the third.
_SMOOTHEST, _EASING, _ROUGHEST = 6.0, 2.0, 2e-3


def best_fit(
    quote_set: QuoteSet, curves: Curves, settings: Settings, earlier: Fitted | None = None
) -> Fitted:
    """Return the best fit under these settings.

    An `earlier` fit is only a start: a poor one costs time, but does not spoil the answer.
    """
    search = search_once if settings.tolerance is None else _within_tolerance
    best = remedied(search(quote_set, curves, settings, earlier))
    if settings.must_be_exact and best.missed.any():
        raise no_exact_fit(obstacles(best))
    if not (in_vain := best.outcome.in_vain[: len(curves.maturities)]).any():
        return best
    closest = best.settings._replace(try_exact=best.settings.try_exact & ~in_vain)
    return search_once(quote_set, curves, closest, gives_up=True)


def no_exact_fit(cause: str) -> CalibrationError:
    return CalibrationError(
        f"no exact fit exists: {cause}. The 'auto' method gives the closest fit"
    )


def _within_tolerance(
    quote_set: QuoteSet, curves: Curves, settings: Settings, earlier: Fitted | None = None
) -> Fitted:
    """Fit each maturity as smoothly as the tolerance of its quotes allows."""
    weights, attempts = np.full(len(curves.maturities), _SMOOTHEST), []
    while True:
        eased = settings._replace(smoothness=settings.smoothness * weights)
        fit = search_once(quote_set, curves, eased, earlier)
        outside = ~(np.abs(fit.errors) <= settings.tolerance)
        attempts.append((outside.sum(), fit))
        too_smooth = fit.by_maturity(outside) & (weights > _ROUGHEST)
        if not too_smooth.any():
            # Roughness that brought no more quotes inside is not worth having.
            return min(attempts, key=itemgetter(0))[1]
        weights = np.where(too_smooth, weights / _EASING, weights)


def _blocked(fit: Fitted) -> Bools:
    """Flag the quotes of missed maturities where no arbitrage, there or inherited, is to blame."""
    missed = fit.by_maturity(fit.missed)
    inherited = np.append(False, missed[:-1]) & ~fit.curves.rolls
    blocked = missed & ~inherited & ~fit.by_maturity(fit.butterfly)
    if blocked.any():
        blocked &= ~fit.by_maturity(fit.calendar)
    return blocked[fit.quote_set.maturity_index]


def _remedy(fit: Fitted) -> Settings | None:
    """Return settings that may bring blocked quotes within reach, or None if all were tried."""
    settings, curves, blocked = fit.settings, fit.curves, _blocked(fit)
    if not blocked.any():
        return None
    known = np.zeros_like(blocked) if settings.ceilings is None else settings.ceilings
    suspects = fit.by_maturity(blocked | (fit.overshot & ~fit.calendar))[
        fit.quote_set.maturity_index
    ]
    bounds = known | (suspects & np.append(False, ~curves.rolls[1:])[fit.quote_set.maturity_index])
    if bounds.sum() > _MAX_CEILINGS:
        bounds = known | (fit.overshot & blocked)
    can_bound = known.sum() < bounds.sum() <= _MAX_CEILINGS
    drifts = settings.carry == "clock" and np.any(curves.forwards != curves.spot)
    if settings.free_carry and drifts and not (can_bound and np.any(fit.overshot & blocked)):
        return settings._replace(carry="forward")
    return settings._replace(ceilings=bounds) if can_bound else None


def remedied(first: Fitted) -> Fitted:
    """Return the best of `first` and the attempts that its misses suggest."""
    if not (first.settings.try_exact.any() and first.missed.any()):
        return first
    attempts = [first]
    while len(attempts) <= _MAX_RETRIES and (remedy := _remedy(attempts[-1])):
        try:
            attempts.append(search_once(first.quote_set, first.curves, remedy))
        except CalibrationError:
            break  # the remedy needs too many cells, but the earlier attempts stand

    def shortfall(fit: Fitted) -> tuple[int, float]:
        squares = np.nan_to_num(fit.errors @ fit.errors, nan=np.inf)
        return fit.by_maturity(fit.missed).sum(), float(squares)

    return min(attempts, key=shortfall)
