"""Times to expiry that the input gives as days, years or tenors."""

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._errors import InputError
from elvg_jax.readers._ledger import Ledger
from elvg_jax.readers.cells._dates import DAYS_A_YEAR, parse_tenor

_MOST_YEARS, _FEWEST_DAYS = 50, 30  # in a column whose name gives no unit


def _in_days(ledger: Ledger, meaning: str, counts: Floats) -> bool:
    name, longest = ledger.table.names[meaning], np.quantile(counts, 0.9)
    says_years = "year" in name.lower() or (meaning == "maturity" and ledger.options.maps(meaning))
    if meaning == "days" or says_years:
        return meaning == "days"
    whole = bool(np.all(counts == np.round(counts)))
    if longest > (_FEWEST_DAYS if whole and meaning == "expiry" else _MOST_YEARS):
        ledger.notes.append(f"The numbers in {name!r} are read as calendar days.")
        return True
    if whole and meaning == "expiry":
        raise InputError(
            f"the numbers in {name!r} could be days or years: say which, with "
            f"--column 'days={name}' or --column 'maturity={name}'"
        )
    if meaning == "expiry" or (whole and longest > 5):
        ledger.notes.append(
            f"The numbers in {name!r} are read as years; --column days=NAME reads days."
        )
    return False


def years_in(ledger: Ledger, meaning: str) -> Floats:
    if meaning == "tenor":
        years = np.array(ledger.parsed(meaning, parse_tenor), float)
        ledger.drop(np.isnan(years), "is not a tenor", meaning)
    else:
        years = ledger.numbers(meaning)
        ledger.drop(np.isnan(years), "is not a number", meaning)
        years /= DAYS_A_YEAR if _in_days(ledger, meaning, years[ledger.alive]) else 1
    ledger.drop(years <= 0, "is not positive", meaning)
    return years
