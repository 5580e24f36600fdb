"""A table of Dupire's vols that a finite-difference engine can use.

The exact vol peaks where the density is near zero, and climbs steeply in a heavy wing. An engine
that reads it at its own nodes would give a narrow peak a whole cell. And QuantLib's boundary
condition is unstable where the vol climbs towards the boundary: on real chains it gave prices
of 1e20. So the table is averaged over short distances, bounded, and level in the far wings.
"""

import warnings
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._errors import DataWarning
from elvg_jax.pricing.quantlib._days import DailySurface, VolTable

# These are in standard deviations. The engines' own grids end at about 5.6.
_REACH, _STEP = 4.5, 0.01
_WINGS = _REACH * np.linspace(1.02, 2, 6)
_WINDOW = 9  # steps
_MOST_OVER_ATM, _MATTERS = 11.0, 4.0  # the latter in standard deviations
_TIMES, _LEAST_TIMES_A_STEP = 200, 8


def _days_of(daily: DailySurface, last_day: int, turns: Floats) -> Floats:
    """Return the days of the table's rows.

    There is a row on either side of each jump in time, and of each of the `turns` in its pace.
    """
    jumps = np.unique(np.append(daily.jumps[daily.jumps < last_day - 1e-3], [0.0, last_day]))
    count = max(_TIMES // (len(jumps) - 1), _LEAST_TIMES_A_STEP)
    shares = np.clip((1 - np.cos(np.linspace(0, np.pi, count))) / 2, 1e-6, 1 - 1e-6)
    wide = np.diff(jumps) > 1e-3
    days = np.append(jumps[:-1][wide, None] + np.outer(np.diff(jumps)[wide], shares), last_day)
    turns = turns[(turns < last_day) & (np.abs(turns[:, None] - jumps).min(axis=1) > 1e-3)]
    days = np.union1d(days, turns[:, None] + [-1e-6, 1e-6])
    return days[np.diff(days, prepend=0.0) > 1e-10]


def _averaged(vols: Floats) -> Floats:
    """Average nearby vols by the harmonic mean of variance, which sets the time to cross them."""
    padded = np.pad(vols**-2, ((0, 0), (_WINDOW // 2, _WINDOW // 2)), mode="edge")
    return np.asarray(sliding_window_view(padded, _WINDOW, axis=1).mean(axis=2) ** -0.5)


def local_table(daily: DailySurface, last_day: int) -> VolTable:
    """Tabulate Dupire's vol, with different levels for each time.

    Each wing is flat at its least vol.
    """
    turns, times = daily.pace()
    days = _days_of(daily, last_day, turns)
    speed = DAYS_A_YEAR * (np.diff(times) / np.diff(turns))[np.searchsorted(turns, days) - 1]
    even, time = replace(daily.model, clock=None), np.interp(days, turns, times)
    core = np.linspace(-_REACH, _REACH, round(2 * _REACH / _STEP) + 1)
    levels = even.strikes_at(time, np.concatenate([-_WINGS[::-1], core, _WINGS]))
    exact = np.asarray(even.dupire_vol(levels, time[:, None]))
    exact, wing = VolTable(days, levels, exact).checked().vols, len(_WINGS)
    if daily.model.clock:
        levels *= (even.forward(daily.years(days)) / even.forward(time))[:, None]

    # Each wing's vol is given twice, since QuantLib extends the outer two in a line.
    left, right = exact[:, : wing + 1].min(axis=1), exact[:, -wing - 1 :].min(axis=1)
    vols = np.column_stack([left, left, _averaged(exact[:, wing:-wing]), right, right])
    bound = (_MOST_OVER_ATM * even.deviations_at(time) / np.sqrt(time))[:, None]
    if (over := (vols > bound)[:, 2:-2][:, np.abs(core) < _MATTERS].any(axis=1)).any():
        warnings.warn(
            f"Dupire's vol peaks at over {_MOST_OVER_ATM:g} times the vol at the money, first at "
            f"{days[over.argmax()] / DAYS_A_YEAR:.3g} years, and local_vol is held to that. Check "
            "local vol engines against the analytic one. black_vol is not affected.",
            DataWarning,
            stacklevel=4,
        )
    vols = np.minimum(vols, bound) * np.sqrt(speed)[:, None]
    return VolTable(days, levels[:, wing - 2 : 2 - wing], vols)
