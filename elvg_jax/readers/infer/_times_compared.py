"""Compare the sources of a time to expiry: the dates, and counts of years, days or tenors."""

from collections.abc import Sequence

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._errors import InputError
from elvg_jax.market._findings import Finding, evident, finding
from elvg_jax.readers._reading import Reading
from elvg_jax.readers.apply._expiries import dated_column

# A count may start on the last or the next day of trading, and have 360 days to its year.
_DAYS_OFF, _SHARE_OFF, _TENOR_OFF = 3.5, 0.04, 0.5
_BUSINESS_DAYS, _MONTHS = 252.0, 12.0


class TimesDisagreeError(InputError):
    """The sources of the maturities disagree.

    Each of `choices` follows one source, so that the caller can see which one the prices support.
    """

    def __init__(self, message: str, choices: Sequence[Finding] = ()) -> None:
        super().__init__(message)
        self.choices = choices


def _divisors(source: str, counts: Floats) -> list[float]:
    """List the possible divisors that turn a source's counts into years, the likeliest first."""
    if source == "days":
        return [DAYS_A_YEAR]
    is_years = source in ("dates", "tenor") or not np.any(counts >= 1)
    return [1.0] if is_years else [1.0, DAYS_A_YEAR, _MONTHS]


def _dissenters(found: dict[str, Floats], source: str, divisor: float) -> dict[str, int]:
    """Return the sources that contradict `source`, each with a row that shows it."""
    years, against = found[source] / divisor, {}
    for other, counts in found.items():
        share = _TENOR_OFF if "tenor" in (source, other) else _SHARE_OFF
        most, units = _DAYS_OFF / DAYS_A_YEAR + share * np.abs(years), _divisors(other, counts)
        # Business days can confirm a maturity, but cannot give one.
        if DAYS_A_YEAR in units:
            units.append(_BUSINESS_DAYS)
        apart = min((np.abs(counts / unit - years) > most for unit in units), key=np.sum)
        if apart.sum() > min(2, len(apart) / 2):
            against[other] = int(apart.argmax())
    return against


def agreed_source(reading: Reading, found: dict[str, Floats], first: str) -> Finding:
    """Choose the source of the maturities that the others confirm, preferring `first`.

    `found` holds each source's values, with counts in the unit in which they are written.
    """

    def label(source: str) -> str:
        return "the quote date" if source == "dates" else repr(reading.name(source))

    def told(source: str, row: int) -> str:
        if source == "dates":
            return f"the expiry is {DAYS_A_YEAR * found[source][row]:.0f} days from the quote date"
        return f"{label(source)} is {found[source][row]:.4g}"

    def following(source: str, divisor: float, witness: str) -> Finding:
        disagreement = finding("times_disagree", gap=gap, chosen=label(source), witness=witness)
        entries = {"time_from": source, "time_divisor": 1.0 if source == "days" else divisor}
        return disagreement.mending(**entries) if against else evident(**entries)

    # A tenor is too coarse to take the place of another source.
    sources = [first, *(other for other in found if other not in (first, "tenor"))]
    tried = ((other, by) for other in sources for by in _divisors(other, found[other]))
    source, divisor = min(tried, key=lambda unit: len(_dissenters(found, *unit)))
    against = _dissenters(found, source, divisor)
    gap = next(
        (f"{told(source, row)} where {told(other, row)}" for other, row in against.items()), ""
    )
    if len(against) < len(found) / 2:
        return following(source, divisor, "another column bears")
    dated = reading.name(dated_column(reading))
    flags = [f"{other}={reading.name(other)}" for other in found if other != "dates"]
    if "dates" in found:
        flags.append(f"expiry={dated}" if dated else f"{min(found.keys() - {'dates'})}=")
    raise TimesDisagreeError(
        f"its times to expiry disagree, as {gap}: check the date, or say which is right with "
        + " or ".join(f"--column '{flag}'" for flag in flags),
        [
            following(other, _divisors(other, found[other])[0], "the prices bear")
            for other in sources
        ],
    )
