"""`stickiness`: the skew-stickiness ratio R of a history, by least squares on

change of the vol at the money = a + R × skew × log(F' / F).
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from elvg_jax._arrays import Floats, Numbers, as_floats, require
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_YEARS
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._surface import Surface
from elvg_jax.risk.desk._history import history_of
from elvg_jax.risk.desk._marks import TwoMarks

if TYPE_CHECKING:
    import pandas as pd

_SPAN = 0.25  # standard deviations either side of the forward, over which the skew is taken
_FEWEST_MOVES = 3
_LEAST_SKEW = 1e-4  # of vol for a unit of log strike; less is a flat smile's rounding


def _level_and_skew(model: Model, maturity: Floats) -> tuple[Floats, Floats]:
    """Return the vol at the forward, and its slope in the log strike."""
    strikes = model.unmoved.strikes_at(maturity, np.array([-_SPAN, 0.0, _SPAN]))
    strikes *= np.asarray(model.forward(maturity))[:, None] / strikes[:, 1:2]
    low, middle, high = np.asarray(model.query("implied_vol", strikes, maturity[:, None])).T
    return middle, (high - low) / np.log(strikes[:, 2] / strikes[:, 0])


def _observation(marks: TwoMarks, maturities: Floats) -> Floats:
    """Return the skew, the forward's log return and the vol's change, at each of the maturities.

    They are interpolated between quoted expiries, where the surface's own rule would add a skew.
    """
    before, after = marks.shared_maturities()
    beyond = maturities[(maturities < after[0]) | (maturities > after[-1])]
    before, after = np.append(before, beyond + marks.years), np.append(after, beyond)
    aged, order = marks.moved(0.0, "moneyness"), after.argsort()
    old_vol, old_skew = _level_and_skew(aged, before)
    new_vol, new_skew = _level_and_skew(marks.after, after)
    growth = np.asarray(marks.after.forward(after)) / np.asarray(aged.forward(before))
    at_expiries = (old_skew + new_skew) / 2, np.log(growth), new_vol - old_vol
    return np.array([np.interp(maturities, after[order], values[order]) for values in at_expiries])


def stickiness(surfaces: Iterable[Surface], maturities: Numbers) -> "pd.DataFrame":
    """Estimate the skew-stickiness ratio from a history, for use as `hold`.

    It regresses the daily change of the vol at the money on the skew times the forward's log
    return.

    Args:
        surfaces: Dated surfaces of one underlying, in any order. Only moves from one trading day to
            the next count, and there must be three or more.
        maturities: The maturities at which to estimate it, in years.

    Returns:
        A DataFrame with a row for each maturity: `maturity`, the `ratio`, its standard `error`, and
        the count of `moves`. A ratio of 0 holds vols by moneyness, and 1 by strike. It is NaN where
        the smile has no skew or the forward never moves.
    """
    import pandas as pd

    years = np.atleast_1d(as_floats("maturities", maturities))
    if years.ndim > 1 or not years.size:
        raise InputError(f"maturities has shape {years.shape}: give one number or a list of them")
    require("maturities", years, (years > 0) & (years <= MAX_YEARS), "give positive years")
    history = history_of(surfaces, "stickiness")
    if (count := len(history.moves)) < _FEWEST_MOVES:
        raise InputError(f"stickiness needs {_FEWEST_MOVES} daily moves, and these have {count}")
    skew, growth, change = np.stack([_observation(marks, years) for marks in history.moves], axis=1)
    x, y = (values - values.mean(axis=0) for values in (skew * growth, change))
    is_known = (np.abs(skew).mean(axis=0) > _LEAST_SKEW) & (growth.std(axis=0) > 1e-6)
    spread = np.where(is_known, (x**2).sum(axis=0), np.nan)
    ratio = (x * y).sum(axis=0) / spread
    # Large days have large residuals, so this is MacKinnon and White's HC3 error.
    leverage = 1 / count + x**2 / spread
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.sqrt(((x * (y - ratio * x) / (1 - leverage)) ** 2).sum(axis=0)) / spread
    table = pd.DataFrame({"maturity": years, "ratio": ratio, "error": error, "moves": count})
    table.attrs["notes"] = history.notes
    return table
