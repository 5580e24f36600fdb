"""Times to expiry that the input gives as days, years or tenors."""

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._errors import InputError
from elvg_jax.readers._table_reader import TableReader
from elvg_jax.readers.cells._dates import parse_tenor

_MOST_YEARS, _FEWEST_DAYS = 50, 30  # in a column whose name gives no unit


def _in_days(reader: TableReader, meaning: str, counts: Floats) -> bool:
    name, longest = reader.table.names[meaning], np.quantile(counts, 0.9)
    says_years = "year" in name.lower() or (meaning == "maturity" and reader.options.maps(meaning))
    if meaning == "days" or says_years:
        return meaning == "days"
    whole = bool(np.all(counts == np.round(counts)))
    if longest > (_FEWEST_DAYS if whole and meaning == "expiry" else _MOST_YEARS):
        reader.notes.append(f"The numbers in {name!r} are read as calendar days.")
        return True
    if whole and meaning == "expiry":
        raise InputError(
            f"the numbers in {name!r} could be days or years: say which, with "
            f"--column 'days={name}' or --column 'maturity={name}'"
        )
    if meaning == "expiry" or (whole and longest > 5):
        reader.notes.append(
            f"The numbers in {name!r} are read as years; --column days=NAME reads days."
        )
    return False


def years_in(reader: TableReader, meaning: str) -> Floats:
    if meaning == "tenor":
        years = np.array(reader.parsed(meaning, parse_tenor), float)
        reader.drop(np.isnan(years), "is not a tenor", meaning)
    else:
        years = reader.numbers(meaning)
        reader.drop(np.isnan(years), "is not a number", meaning)
        years /= DAYS_A_YEAR if _in_days(reader, meaning, years[reader.alive]) else 1
    reader.drop(years <= 0, "is not positive", meaning)
    return years
