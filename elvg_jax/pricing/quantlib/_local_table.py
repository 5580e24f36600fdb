"""A table of Dupire's vols that a finite-difference engine can use.

The exact vol peaks where the density has a hole, and climbs steeply in a heavy wing. An engine
that reads it at its own nodes would give a narrow peak a whole cell. And QuantLib's boundary
condition is unstable where the vol climbs towards the boundary: on real chains it gave prices
of 1e20. So the table is averaged over short distances, bounded, and level in the far wings.
"""

import warnings

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._errors import DataWarning
from elvg_jax.pricing.quantlib._days import DailySurface, VolTable

# In standard deviations. The engines' own grids end at about 5.6.
_REACH, _STEP = 4.5, 0.01
_WINGS = _REACH * np.linspace(1.02, 2, 6)
_WINDOW = 9  # steps
_MOST_OVER_ATM, _MATTERS = 11.0, 4.0  # the latter in standard deviations
_TIMES, _LEAST_TIMES_A_STEP = 200, 8


def _days_of(daily: DailySurface, last_day: int) -> Floats:
    """Each jump in time has a row on either side."""
    jumps = np.unique(np.append(daily.jumps[daily.jumps < last_day - 1e-3], [0.0, last_day]))
    count = max(_TIMES // (len(jumps) - 1), _LEAST_TIMES_A_STEP)
    shares = np.clip((1 - np.cos(np.linspace(0, np.pi, count))) / 2, 1e-6, 1 - 1e-6)
    wide = np.diff(jumps) > 1e-3
    return np.append(jumps[:-1][wide, None] + np.outer(np.diff(jumps)[wide], shares), last_day)


def _averaged(vols: Floats) -> Floats:
    """The time to cross a stretch goes by the harmonic mean of its variances."""
    padded = np.pad(vols**-2, ((0, 0), (_WINDOW // 2, _WINDOW // 2)), mode="edge")
    return np.asarray(sliding_window_view(padded, _WINDOW, axis=1).mean(axis=2) ** -0.5)


def local_table(daily: DailySurface, last_day: int) -> VolTable:
    """At levels of each time's own. A wing keeps its least vol."""
    days = _days_of(daily, last_day)
    years, core = daily.years(days), np.linspace(-_REACH, _REACH, round(2 * _REACH / _STEP) + 1)
    levels = daily.model.strikes_at(years, np.concatenate([-_WINGS[::-1], core, _WINGS]))
    exact, wing = VolTable(days, levels, daily.local_vols(days, levels)).checked().vols, len(_WINGS)

    # Each twice, since QuantLib extends the outer two in a line.
    left, right = exact[:, : wing + 1].min(axis=1), exact[:, -wing - 1 :].min(axis=1)
    vols = np.column_stack([left, left, _averaged(exact[:, wing:-wing]), right, right])
    bound = (_MOST_OVER_ATM * daily.model.deviations_at(years) / np.sqrt(years))[:, None]
    if (over := (vols > bound)[:, 2:-2][:, np.abs(core) < _MATTERS].any(axis=1)).any():
        warnings.warn(
            f"Dupire's vol peaks at over {_MOST_OVER_ATM:g} times the vol at the money, first at "
            f"{days[over.argmax()] / DAYS_A_YEAR:.3g} years, and local_vol is held to that. Check "
            "local vol engines against the analytic one. black_vol is not affected.",
            DataWarning,
            stacklevel=4,
        )
    return VolTable(days, levels[:, wing - 2 : 2 - wing], np.minimum(vols, bound))
