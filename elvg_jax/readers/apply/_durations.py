"""Read times to expiry that the input gives as days, years or tenors."""

import numpy as np

from elvg_jax._arrays import Bools, Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax.readers._reading import Reading
from elvg_jax.readers.cells._dates import parse_tenor


def years_in(reading: Reading, meaning: str) -> Floats:
    """Return a column's times in years, with NaN where a cell is neither a count nor a tenor."""
    counts = reading.numbers(meaning) / (
        DAYS_A_YEAR if meaning == "days" else reading.layout.time_divisor
    )
    if meaning != "tenor" and np.isfinite(counts).all():
        return counts
    tenors = np.array(reading.parsed(meaning, parse_tenor), float)
    return tenors if meaning == "tenor" else np.where(np.isnan(counts), tenors, counts)


def drop_unsound_years(reading: Reading, meaning: str, years: Floats, rows: Bools) -> None:
    kind = "tenor" if meaning == "tenor" else "number"
    reading.drop(rows & np.isnan(years), f"is not a {kind}", meaning)
    reading.drop(rows & (years <= 0), "is not positive", meaning)
