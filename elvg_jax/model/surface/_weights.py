"""Read a trading clock's weights and events off the variances at the money.

Between two maturities the total variance at the money rises by

    Δw = v (sessions (1 - night) + nights night + closed days closed) + the events' variances.

The weights are those under which the rate v changes least from one step to the next. An event's
variance is what is left of its step's Δw at the rate of the nearest steps that have none.

The functions take NumPy's arrays or JAX's, so the clock has derivatives in the quotes. Arrays have
an entry for each step, and padding has no length.
"""

from typing import NamedTuple

import numpy as np
from jax import lax

from elvg_jax._arrays import AnyArray, Bools, Floats, array_module
from elvg_jax._dates import DAYS_A_YEAR

USUAL_CLOSED_WEIGHT = 0.12
_USUAL_NIGHT_PACE = 0.12  # a night hour's variance, as a share of a session hour's
# The standard deviations of log(closed) and logit(night) about their usual values.
_PRIOR = np.array([1.5, 1.0])
# The deviations of a change in log v: at any step, for each e-fold of time, and from an error in w.
_ROUGHNESS, _TREND, _QUOTE_NOISE = 0.1, 0.3, 0.01
_FARTHEST = 100 / DAYS_A_YEAR  # later steps tell nothing, and would only gain a little vega
# The degrees of freedom of Student's t, since a day with an unnamed event is an outlier.
_FREEDOM = 3.0
_ITERATIONS = 40
_TELLING = 0.5  # the share of its prior's deviation to which the quotes must narrow a weight
_REACH = 1 / DAYS_A_YEAR  # the time over which neighbouring steps are pooled
# An event under this share of its step's variance is ignored, and counts in full from twice that.
_FAINTEST = 0.01
_TINY = 1e-30


class Steps(NamedTuple):
    starts: AnyArray
    ends: AnyArray
    sizes: AnyArray  # [step, kind]: its sessions, nights and closed days
    rises: AnyArray  # Δw, less the variances of events that were given
    unknowns: AnyArray  # how many of its events are to be implied
    rolls: AnyArray  # whether it ends on another future, so that its Δw tells nothing

    @property
    def quiet(self) -> AnyArray:
        """Whether each step has a length, no unknown event and no change of futures contract."""
        return (self.ends > self.starts) & (self.unknowns == 0) & ~self.rolls

    @property
    def compared(self) -> AnyArray:
        """Whether each step but the first tells of the weights, beside the one before it."""
        return self.quiet[1:] & self.quiet[:-1] & (self.ends[1:] < _FARTHEST)


def usual_night_weight(night_hours: float) -> float:
    night = _USUAL_NIGHT_PACE * night_hours
    return night / (night + 24 - night_hours)


def by_kind(weights: AnyArray) -> AnyArray:
    """Convert the weights (closed, night) to the time in a whole session, night and closed day.

    None is quite zero, or a step that is all closed would have no time for its variance.
    """
    closed, night = weights
    return array_module(weights).stack([1 - night, night, closed]) + 1e-6


def _changes(steps: Steps, weights: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the standardised changes of log v, and their slopes in log(closed), logit(night)."""
    xp, (closed, night) = array_module(steps, weights), weights
    sessions, nights, days = steps.sizes.T
    time = xp.where(steps.quiet, steps.sizes @ by_kind(weights), 1.0)
    log_rate = xp.log(xp.maximum(steps.rises, _TINY) / time)
    slopes = xp.stack([closed * days, night * (1 - night) * (nights - sessions)]) / time[None]

    length = xp.where(steps.quiet, steps.ends - steps.starts, 1.0)
    noise = (_QUOTE_NOISE * steps.ends / length) ** 2
    trend = _TREND * xp.diff(xp.log(steps.starts + steps.ends))
    deviation = xp.sqrt(_ROUGHNESS**2 + trend**2 + noise[1:] + noise[:-1])
    scale = steps.compared / deviation
    return xp.diff(log_rate) * scale, -xp.diff(slopes) * scale[None]


def can_tell(steps: Steps, weights: Floats) -> Bools:
    """Whether these expiries fix each weight. Their vols have no say, so no bump changes it."""
    _, slopes = _changes(steps, weights)
    variances = np.diag(np.linalg.inv(slopes @ slopes.T + np.diag(_PRIOR**-2)))
    return np.asarray(variances < (_TELLING * _PRIOR) ** 2)


def estimated_weights(steps: Steps, usual: AnyArray, free: AnyArray) -> AnyArray:
    """Estimate the `free` weights by Gauss-Newton, reweighted for outliers. The others stay."""
    xp = array_module(steps, usual, free)
    count = xp.sum(steps.compared)

    def weights_at(shift: AnyArray) -> AnyArray:
        grown = usual * xp.exp(shift)
        return grown / (1 + np.array([0.0, 1.0]) * (grown - usual))

    def improve(
        state: tuple[AnyArray, AnyArray], _: None
    ) -> tuple[tuple[AnyArray, AnyArray], None]:
        shift, scatter = state
        changes, slopes = _changes(steps, weights_at(shift))
        trust, slopes = (_FREEDOM + 1) / (_FREEDOM * scatter + changes**2), slopes * free[:, None]
        (a, b), (_b, d) = (slopes * trust[None]) @ slopes.T + np.diag(_PRIOR**-2)
        first, second = slopes @ (trust * changes) + shift / _PRIOR**2
        move = xp.stack([d * first - b * second, a * second - b * first]) / (a * d - b * b)
        # The expected scatter counts as one more change, so that few cannot claim to be exact.
        return (shift - xp.tanh(move), (1 + scatter * trust @ changes**2) / (1 + count)), None

    state = xp.zeros(2), xp.ones(())
    if xp is not np:
        return weights_at(lax.scan(improve, state, length=_ITERATIONS)[0][0])
    for _ in range(_ITERATIONS):
        state, _ = improve(state, None)
    return weights_at(state[0])


def implied_variances(steps: Steps, weights: AnyArray) -> AnyArray:
    """Return the variance of each unknown event in each step, or zero if no step is quiet."""
    xp = array_module(steps, weights)
    time, middles = steps.sizes @ by_kind(weights), (steps.starts + steps.ends) / 2
    order = np.arange(len(time))

    def beside(side: Bools, gaps: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return the rate of the quiet steps on one side, and how near they are."""
        gaps = xp.where(side & steps.quiet[None], gaps, 1e6)
        pooled = (
            xp.exp((gaps.min(axis=1, keepdims=True) - gaps) / _REACH) * (gaps < 1e6) * time[None]
        )
        total = pooled.sum(axis=1)
        found = total > 0
        rates = steps.rises / xp.where(steps.quiet, time, 1.0)
        distance = xp.sum(pooled * xp.abs(middles[None] - middles[:, None]), axis=1)
        return pooled @ rates / xp.where(found, total, 1.0), total / xp.where(found, distance, 1.0)

    early, near_early = beside(
        order[None] < order[:, None], steps.starts[:, None] - steps.ends[None]
    )
    late, near_late = beside(order[None] > order[:, None], steps.starts[None] - steps.ends[:, None])
    has_rate = (near_early + near_late > 0) & (steps.rises > _TINY)
    rate = (early * near_early + late * near_late) / xp.where(has_rate, near_early + near_late, 1.0)
    excess = xp.where(has_rate, steps.rises - xp.maximum(rate, 0.0) * time, 0.0)
    # A faint one fades out, so that quotes with no event have no corner in their Greeks.
    fade = xp.clip(excess / (_FAINTEST * xp.where(has_rate, steps.rises, 1.0)) - 1, 0.0, 1.0)
    return xp.abs(excess) * fade**2 * (3 - 2 * fade) / xp.maximum(steps.unknowns, 1)
