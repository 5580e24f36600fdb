"""The warnings and the advice that a finished fit calls for."""

import numpy as np

from elvg_jax._arrays import Bools, Floats
from elvg_jax._text import basis_points, counted
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.market._book import Book, Curves
from elvg_jax.model._surface import Surface

_MOST_NAMED = 5
_FAR = 0.05  # of a vol, at the RMS of a maturity's misses beyond what its quotes allow
_STALE_WIDTHS, _STALE_SHARE = 5.0, 0.1  # a miss in half-spreads, and as a share of the vol
_MOST_RIPPLE, _USUAL_ROUNDING = 0.5, 1e-3


def stale_quotes(fitted: Fitted, half_widths: Floats) -> Bools:
    """Those that a fit inside spreads has given up on."""
    bound = np.maximum(_STALE_WIDTHS * half_widths, _STALE_SHARE * fitted.book.vol)
    return np.abs(fitted.errors) > bound


def _first(parts: list[str], count: int, joint: str) -> str:
    return joint.join(parts[:_MOST_NAMED]) + f"{joint}and {count - _MOST_NAMED} more" * (
        count > _MOST_NAMED
    )


def _at(maturities: Floats) -> str:
    listed = _first([f"{maturity:.4g}" for maturity in maturities], len(maturities), ", ")
    return f"at maturit{'y' if len(maturities) == 1 else 'ies'} {listed}"


def let_go_warnings(book: Book, curves: Curves, let_go: Bools) -> list[str]:
    rows = np.flatnonzero(let_go)
    named = [
        f"strike {book.strike[row]:.8g} at maturity {curves.maturities[book.term[row]]:.4g}, "
        f"with a vol of {book.vol[row]:.1%}"
        for row in rows[:_MOST_NAMED]
    ]
    subject = f"{counted(len(rows), 'quote')} cannot be squared with the rest"
    verb = "is" if len(rows) == 1 else "are"
    return [f"{subject}, and {verb} let go: {_first(named, len(rows), '; ')}."] * bool(named)


def distance_warnings(book: Book, curves: Curves, misses: Floats) -> list[str]:
    """`misses` are in vol, and zero where a quote is met or let go."""
    squares = np.bincount(book.term, (misses / book.vol) ** 2) / np.bincount(book.term)
    if not (far := ~(squares <= _FAR**2)).any():
        return []
    worst = np.abs(misses[far[book.term]]).max()
    extent = "" if np.isnan(worst) else f", by up to {worst:.1%} of vol"
    return [f"The fit is far from its quotes {_at(curves.maturities[far])}{extent}."]


def tolerance_warnings(book: Book, curves: Curves, beyond: Floats) -> list[str]:
    """`beyond` is each miss less its tolerance."""
    if not (outside := beyond > 0).any():
        return []
    where = _at(curves.maturities[np.unique(book.term[outside])])
    return [
        f"No surface was found within the tolerance of {counted(outside.sum(), 'quote')} {where}: "
        f"it is up to {basis_points(beyond.max())} bp further off."
    ]


def search_warnings(curves: Curves, converged: Bools) -> list[str]:
    if converged.all():
        return []
    return [f"The search did not converge {_at(curves.maturities[~converged])}."]


def _ripple(surface: Surface) -> float:
    """The most that a density climbs again besides its one peak, as a share of that."""
    times = np.asarray(surface.maturities)[:, None]
    forwards = np.asarray(surface.forward(times))
    deviations = np.asarray(surface.implied_vol(forwards, times)) * np.sqrt(times)
    strikes = forwards * np.exp(np.linspace(-3, 3, 401) * deviations)
    density = np.asarray(surface.density(strikes, times))
    rise, peak = np.maximum(np.diff(density), 0).sum(axis=1), density.max(axis=1)
    return float(((rise + density[:, 0]) / peak).max() - 1)


def _rounding(vols: Floats) -> float | None:
    steps = (1e-2, 5e-3, 2.5e-3, 1e-3, 5e-4, 1e-4)
    return next((s for s in steps if np.abs(vols / s - np.round(vols / s)).max() < 1e-6), None)


def ripple_notes(exact: Fitted) -> tuple[str, ...]:
    if not _ripple(exact.surface) > _MOST_RIPPLE:
        return ()
    step = _rounding(exact.book.vol)
    why = f"The vols are rounded to {100 * step:g}%, so a" if step else "A"
    return (
        f"The density ripples, since an exact fit follows every wobble in the quotes. {why} "
        f"tolerance of {(step or _USUAL_ROUNDING) / 2:g} would give a smoother one.",
    )
