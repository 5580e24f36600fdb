"""Try other settings where quotes without arbitrage were out of reach."""

import numpy as np

from elvg_jax._arrays import Bools
from elvg_jax._errors import CalibrationError
from elvg_jax.calibration._attempt import Attempt, attempt
from elvg_jax.calibration._outliers import wild_quotes
from elvg_jax.calibration._plan import HIGHEST, Settings
from elvg_jax.market._book import Book, Curves, only_quotes

_MAX_RETRIES, _MAX_CEILINGS = 6, 400
_NEARLY_EXACT = 1e-4  # in vol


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
    if not settings.try_exact.any() or not blocked.any():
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


def _with_holes(fit: Attempt) -> Bools:
    """The first maturity that strained for an exact fit in vain, or those that pass on a hole.

    Only the first, since its holes may be all that stands in the later ones' way. An arbitrage
    that builds up over time leaves the maturities just before it exact, but only by a hole.
    """
    tried, missed = fit.settings.try_exact, fit.by_maturity(fit.missed)
    strained = tried & ~fit.by_maturity(fit.butterfly | fit.overshot)
    strained &= fit.by_maturity(~(np.abs(fit.errors) < _NEARLY_EXACT))
    if strained.any():
        return np.asarray(np.arange(len(tried)) == strained.argmax())
    has_hole = tried & ~missed & (fit.outcome.theta[: len(tried)].max(axis=1) > HIGHEST)
    doomed = fit.by_maturity(fit.butterfly)
    for term in range(len(tried) - 2, -1, -1):
        doomed[term] |= has_hole[term] & doomed[term + 1]
    return np.asarray(doomed & has_hole)


def without_holes(fit: Attempt) -> Attempt:
    """Give the closest fit to maturities that have holes and leave the whole inexact anyway."""
    while fit.missed.any() and (given_up := _with_holes(fit)).any():
        settings = fit.settings._replace(try_exact=fit.settings.try_exact & ~given_up)
        fit = attempt(fit.book, fit.curves, settings)
    return fit


def without_wild_quotes(
    book: Book, curves: Curves, settings: Settings
) -> tuple[Attempt, Bools] | None:
    """For vols that have moved: a fit that lets some go, if any must, and which it keeps."""
    if (kept := ~wild_quotes(book, curves)).all():
        return None
    terms, slopes = np.unique(book.term[kept]), settings.wing_slopes
    settings = settings._replace(
        try_exact=settings.try_exact[terms],
        wing_slopes=None if slopes is None else slopes[terms],
        ceilings=None,
    )
    return without_holes(remedied(attempt(*only_quotes(book, curves, kept), settings))), kept
