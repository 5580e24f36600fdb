"""The terms that only some kinds of position have.

Times are in years from when the book was read, and include only the dates to come.
"""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from elvg_jax.pricing.exotics._monitoring import Monitoring, seen_later


@dataclass(frozen=True)
class AutocallTerms:
    """An autocallable's terms.

    Levels are prices, and coupons are shares of the notional. The last time is the expiry.
    """

    times: tuple[float, ...]
    call_levels: tuple[float, ...]  # one a time, like the next two
    coupon_levels: tuple[float, ...]
    coupons: tuple[float, ...]
    has_memory: bool
    missed: float  # the coupons that memory owes so far
    monitoring: Monitoring  # of the knock-in
    is_knocked_in: bool


@dataclass(frozen=True)
class AsianTerms:
    times: tuple[float, ...]
    past_count: int = 0
    past_sum: float = 0.0


@dataclass(frozen=True)
class ForwardStartTerms:
    times: tuple[float, ...]  # its start and its expiry


@dataclass(frozen=True)
class CliquetTerms:
    """A cliquet's terms. It pays the sum of the returns between its dates.

    Each return is clipped to the local bounds, and their sum to the global ones.
    """

    times: tuple[float, ...]
    last_fixing: float | None  # none if the first time is its start
    past_sum: float
    local_bounds: tuple[float, float] = (-np.inf, np.inf)
    global_bounds: tuple[float, float] = (-np.inf, np.inf)


@dataclass(frozen=True)
class RunningSwapTerms:
    elapsed: float  # years
    realised: float  # the annualised variance over the elapsed years


DatedTerms: TypeAlias = AutocallTerms | AsianTerms | ForwardStartTerms | CliquetTerms
Details: TypeAlias = DatedTerms | Monitoring | RunningSwapTerms | None


def details_later(details: DatedTerms | Monitoring, years: float) -> Details:
    """Return the details as seen so many years later, or None if that needs a past fixing."""
    if isinstance(details, Monitoring):
        return details.later_by(years)
    if ((times := seen_later(np.array(details.times), years)) < 0).any():
        return None
    if isinstance(details, AutocallTerms):
        details = replace(details, monitoring=details.monitoring.later_by(years))
    return replace(details, times=tuple(times.tolist()))
