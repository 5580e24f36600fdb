"""`shocked_vols`: parallel, skew and term shocks to the quoted vols."""

import numpy as np

from elvg_jax._arrays import Floats, Numbers, as_floats, require_broadcast
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_SCENARIO_ENTRIES
from elvg_jax.calibration._fit import Fit, checked_fit

_SKEW_SPAN = np.log(1.1 / 0.9)


def one_a_scenario(name: str, value: Numbers) -> Floats:
    array = as_floats(name, value)
    if array.ndim > 1:
        raise InputError(f"{name} has shape {array.shape}: give one number, or one a scenario")
    return np.atleast_1d(array)


def shocked_vols(
    fit: Fit, *, parallel: Numbers = 0.0, skew: Numbers = 0.0, term: Numbers = 0.0
) -> Floats:
    """The fit's quoted vols plus shocks, [scenario, quote], for `calibrate_scenarios`.

    Each shock is one number or one a scenario, as a decimal: 0.01 is a vol point.

    Args:
        fit: Whose quotes are shocked.
        parallel: Added to every vol.
        skew: Added to the vol at 90% of the forward less that at 110%. It is linear in log
            strike, zero at the forward, and the same at every maturity.
        term: Added to the shortest vols. At T years, exp(-T) of it is left.
    """
    book, curves = checked_fit(fit)._attempt.book, fit._attempt.curves
    given = {"parallel": parallel, "skew": skew, "term": term}
    sizes = {name: one_a_scenario(name, value) for name, value in given.items()}
    require_broadcast(**sizes)
    if (count := max(map(len, sizes.values()))) * len(book.vol) > MAX_SCENARIO_ENTRIES:
        raise InputError(
            f"{count:,} scenarios of {len(book.vol):,} quotes are over the limit of "
            f"{MAX_SCENARIO_ENTRIES:,} vols: take them in parts"
        )
    shapes = (
        np.ones_like(book.vol),
        np.log(curves.forwards[book.term] / book.strike) / _SKEW_SPAN,
        np.exp(-curves.maturities[book.term]),
    )
    vols = np.tile(book.vol, (count, 1))
    with np.errstate(invalid="ignore", over="ignore"):  # such a row fails later, and alone
        for size, shape in zip(sizes.values(), shapes, strict=True):
            vols += size[:, None] * shape
    return vols
