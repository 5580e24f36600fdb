"""Read an earlier surface's smiles at today's maturities, in deviations from its own forwards."""

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._text import counted
from elvg_jax.calibration.smiles._posterior import PriorSmiles
from elvg_jax.calibration.smiles._splines import (
    CORE,
    HIGHEST,
    LOWEST,
    SIZE,
    Basis,
    abscissa,
    differences,
    smooth_step,
)
from elvg_jax.model.surface._dates import Dates, day_number
from elvg_jax.model.surface._model import Model

_SAMPLES = np.linspace(LOWEST, HIGHEST, 2 * SIZE)  # u
# Within this age a smile is most like that of its own expiry, and later like that of its tenor.
_SAME_EXPIRY = 7 / DAYS_A_YEAR
_FADING = 0.3  # in u, beyond the outer quotes


def _days_old(prior: Model, dates: Dates | None) -> float | None:
    """Return the prior's age in days, or None unless both it and the quotes have a date.

    The age is negative if the prior is the later.
    """
    then = float(prior.moments[0])
    return day_number(dates.origin) - then if dates and then else None


def prior_note(prior: Model, dates: Dates | None) -> str:
    if (days := _days_old(prior, dates)) is None:
        return "The prior is taken to be a day old, since it or the quotes have no date."
    when = "after" if days < 0 else "before"
    return f"The prior is from {counted(round(abs(days)), 'day')} {when} the quotes."


def prior_smiles(prior: Model, maturities: Floats, dates: Dates | None) -> PriorSmiles:
    days, fitted_years = _days_old(prior, dates), np.asarray(prior.maturities)
    age = (1.0 if days is None else days) / DAYS_A_YEAR
    years = maturities + age * (days is not None and abs(age) <= _SAME_EXPIRY)
    years = np.clip(years, fitted_years[0], fitted_years[-1])
    nearest = np.abs(np.log(years[:, None] / fitted_years)).argmin(axis=1)
    years = np.where(
        np.abs(years - fitted_years[nearest]) < 0.25 / DAYS_A_YEAR, fitted_years[nearest], years
    )

    total_vol = prior.deviations_at(years)
    strikes = prior.strikes_at(years, CORE * np.sinh(_SAMPLES))
    log_vols = np.log(np.asarray(prior.query("implied_vol", strikes, years[:, None])))
    level = np.log(total_vol / np.sqrt(years))
    basis = Basis.at(np.zeros(len(_SAMPLES), int), _SAMPLES)
    right = [basis.projected(smile, 1)[0] for smile in log_vols - level[:, None]]
    gram = basis.gram(np.ones(len(_SAMPLES)), 1)[0]
    coefficients = np.linalg.solve(gram, np.transpose(right)).T

    ends = np.log(prior.quoted_strikes() / np.asarray(prior.parameters.forwards)[:, None])
    low, high = abscissa(ends[nearest], prior.deviations_at(fitted_years)[nearest, None]).T
    _, peaks = differences(0)
    beyond = np.maximum(low[:, None] - peaks, peaks - high[:, None])
    # A maturity that the prior did not reach is as doubtful as one of so much more age.
    ages = abs(age) + np.maximum(np.abs(np.log(years / (maturities + abs(age)))) - 0.1, 0) * 0.1
    return PriorSmiles(
        coefficients,
        level,
        ages,
        smooth_step(1 - beyond / _FADING),
        ends[nearest] * [-1, 1] * np.sqrt(maturities / fitted_years[nearest])[:, None],
    )
