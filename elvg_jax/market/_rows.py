"""Input rows, and the checks that refuse them as a whole."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Bools, Floats
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_ROWS, MAX_YEARS

# A far wing a day from expiry can reach 800%, but no whole surface is at 400%.
MAX_VOL, _MAX_MEDIAN_VOL = 10.0, 4.0
_HIGH_RATE = 0.2


class Rows(NamedTuple):
    """The input, one entry a row."""

    maturity: Floats
    strike: Floats
    vol: Floats
    spot: Floats
    rate: Floats
    dividend: Floats
    call: Floats  # 1, 0, or NaN where the input does not say


def mostly_in_percent(vols: Floats) -> bool:
    return bool(2 * np.count_nonzero(vols > _MAX_MEDIAN_VOL) > len(vols))


def rate_warnings(name: str, rates: Floats) -> list[str]:
    """-0.55 may well have meant -0.55%."""
    if not np.any(np.abs(rates) > _HIGH_RATE):
        return []
    furthest = rates[np.nanargmax(np.abs(rates))]
    return [f"The {name} is read as a decimal, and reaches {furthest:.0%}."]


def check_rows(rows: Rows, place: Callable[[str, int], str]) -> None:
    """Raise for the first fault. `place` names a field of a row in the user's terms."""

    def require(name: str, valid: Bools, rule: str) -> None:
        if not valid.all():
            row = int(np.argmin(valid))
            raise InputError(f"{place(name, row)} is {getattr(rows, name)[row]:g}: {rule}")

    if len(rows.vol) > MAX_ROWS:
        raise InputError(f"{len(rows.vol):,} quotes are over the limit of {MAX_ROWS:,}")
    for name in ("maturity", "strike", "vol", "spot"):
        values = getattr(rows, name)
        require(name, np.isfinite(values) & (values > 0), "it must be positive and finite")

    in_percent = "that looks like percent; give decimals (0.05 for 5%)"
    for name in ("rate", "dividend"):
        require(name, np.isfinite(getattr(rows, name)), "it must be finite")
        require(name, np.abs(getattr(rows, name)) < 1, in_percent)
    highest = _MAX_MEDIAN_VOL if mostly_in_percent(rows.vol) else MAX_VOL
    require("vol", rows.vol < highest, in_percent)
    require("maturity", rows.maturity <= MAX_YEARS, f"give years, up to {MAX_YEARS:g}, not days")

    require("spot", rows.spot == rows.spot[0], f"all quotes must share one, here {rows.spot[0]:g}")
    _, first, group = np.unique(rows.maturity, return_index=True, return_inverse=True)
    for name in ("rate", "dividend"):
        values = getattr(rows, name)
        agrees = np.abs(values - values[first][group]) < 1e-12
        require(name, agrees, f"an earlier quote of that maturity has another {name}")
