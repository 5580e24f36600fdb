"""A table of implied vols, fine enough for QuantLib's bilinear interpolation of total variance."""

import numpy as np

from elvg_jax._arrays import Bools, Floats, Ints
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_QUANTLIB_VOLS
from elvg_jax.pricing.quantlib._days import DailySurface, VolTable

_TOLERANCE = 2e-5  # in vol, halfway between neighbours
_ROUNDS = 12
_COVERED, _CHECKED = 8.0, 4.0  # standard deviations from the forward
_MOST_LOG_RANGE = 12.0
_FIRST_DAYS, _FIRST_STRIKES = 24, 101


def _first_days(daily: DailySurface, last_day: int) -> Floats:
    """Return the days to start from, including those on either side of each corner in time."""
    around = np.ceil(daily.jumps - 1e-6) + np.array([[-1], [0]])
    days = np.concatenate(
        [*around, daily.corners, np.round(np.geomspace(1, last_day, _FIRST_DAYS))]
    )
    return np.unique(days[(days >= 1) & (days <= last_day)])


def _first_strikes(daily: DailySurface, days: Floats) -> Floats:
    model, years = daily.model, daily.years(days)
    forwards, deviations = np.asarray(model.forward(years)), model.deviations_at(years)
    reach = np.exp(np.minimum(_COVERED * deviations, _MOST_LOG_RANGE))
    knots = model.knot_places()[2]
    covered = np.concatenate([forwards / reach, forwards * reach, knots[knots > 0]])
    ends = np.array([0.999 * covered.min(), 1.001 * covered.max()])
    # The strikes are closest together where the shortest smile turns.
    low, high = np.arcsinh(np.log(ends / forwards[0]) / deviations[0])
    steps = np.sinh(np.linspace(low, high, _FIRST_STRIKES))
    return np.asarray(forwards[0] * np.exp(deviations[0] * steps))


def _too_far_off(daily: DailySurface, found: VolTable, variances: Floats) -> Bools:
    """Return where the interpolated `variances` miss the vols, at strikes that are within reach.

    Reach is counted at each strike's own vol, which takes in the heavy wings.
    """
    years = daily.years(found.days)[:, None]
    log_k = np.log(found.strikes / np.asarray(daily.model.forward(years)))
    within_reach = np.abs(log_k) < _CHECKED * found.vols * np.sqrt(years)
    return np.asarray(within_reach & (np.abs(np.sqrt(variances) - found.vols) > _TOLERANCE))


def _halved(added: Ints) -> Ints:
    """Return the indices of the new gaps, after a point was put into each of the `added` gaps."""
    return np.add.outer(added + np.arange(len(added)), [0, 1]).ravel()


def _with_more_days(daily: DailySurface, table: VolTable) -> VolTable:
    days, strikes, vols = table
    gaps = np.arange(len(days) - 1)
    for _ in range(_ROUNDS):
        gaps = gaps[np.diff(days)[gaps] > 1]
        middle = np.floor((days[gaps] + days[gaps + 1]) / 2)
        share, total = ((middle - days[gaps]) / np.diff(days)[gaps])[:, None], vols.T**2 * days
        linear = ((1 - share) * total.T[gaps] + share * total.T[gaps + 1]) / middle[:, None]
        found = VolTable(middle, strikes, daily.implied_vols(middle, strikes))
        added = _too_far_off(daily, found, linear).any(axis=1)
        days = np.insert(days, gaps[added] + 1, middle[added])
        vols = np.insert(vols, gaps[added] + 1, found.vols[added], axis=0)
        gaps = _halved(gaps[added])
    return VolTable(days, strikes, vols)


def _with_more_strikes(daily: DailySurface, table: VolTable) -> VolTable:
    days, strikes, vols = table
    gaps = np.arange(len(strikes) - 1)
    for _ in range(_ROUNDS):
        if vols.size > MAX_QUANTLIB_VOLS:
            raise InputError(
                f"its table of vols would be over the limit of {MAX_QUANTLIB_VOLS:,} entries: "
                "give a shorter horizon, or a smoother surface"
            )
        middle = (strikes[gaps] + strikes[gaps + 1]) / 2
        linear = (vols[:, gaps] ** 2 + vols[:, gaps + 1] ** 2) / 2
        found = VolTable(days, middle, daily.implied_vols(days, middle))
        added = _too_far_off(daily, found, linear).any(axis=0)
        strikes = np.insert(strikes, gaps[added] + 1, middle[added])
        vols = np.insert(vols, gaps[added] + 1, found.vols[:, added], axis=1)
        gaps = _halved(gaps[added])
    return VolTable(days, strikes, vols)


def black_table(daily: DailySurface, last_day: int) -> VolTable:
    """Tabulate the implied vols by whole day, halving each gap while its middle is too far off."""
    days = _first_days(daily, last_day)
    strikes = _first_strikes(daily, days)
    coarse = VolTable(days, strikes, daily.implied_vols(days, strikes)).checked()
    return _with_more_strikes(daily, _with_more_days(daily, coarse)).checked()
