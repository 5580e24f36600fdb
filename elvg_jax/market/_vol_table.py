"""Check a table of vols as a whole, and reduce it to one quote for each maturity and strike."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Bools, Floats, Ints
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_ROWS, MAX_STRIKES, MAX_YEARS
from elvg_jax.market._findings import Finding, finding
from elvg_jax.market._quote_set import (
    Cleaned,
    Curves,
    Fault,
    QuoteSet,
    first_reasons,
    out_of_range,
    require_few_strikes,
    starts_group,
)
from elvg_jax.special._host_black import normal_cdf

# A far wing a day from expiry can reach 800%, but no whole surface is at 400%.
MAX_VOL, _MAX_MEDIAN_VOL = 10.0, 4.0
_HIGH_RATE = 0.2


class Rows(NamedTuple):
    """The columns of the input, with one entry for each row."""

    maturity: Floats
    strike: Floats
    vol: Floats
    spot: Floats
    rate: Floats
    dividend: Floats
    call: Floats  # 1, 0, or NaN where the input does not say


def mostly_in_percent(vols: Floats) -> bool:
    return bool(2 * np.count_nonzero(vols > _MAX_MEDIAN_VOL) > len(vols))


def rate_warnings(name: str, rates: Floats) -> list[Finding]:
    """Warn of a rate so large that it may be in percent: -0.55 may well have meant -0.55%."""
    if not np.any(np.abs(rates) > _HIGH_RATE):
        return []
    furthest = rates[np.nanargmax(np.abs(rates))]
    return [finding("high_rate", name=name, rate=furthest)]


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
    for name in ("rate", "dividend"):
        if ((values := getattr(rows, name)) == values[0]).all():
            continue
        _, first, group = np.unique(rows.maturity, return_index=True, return_inverse=True)
        agrees = np.abs(values - values[first][group]) < 1e-12
        require(name, agrees, f"an earlier quote of that maturity has another {name}")


class Vols(NamedTuple):
    """Vols that are not yet cleaned, with one entry for each row."""

    maturity_index: Ints
    strike: Floats
    call: Floats  # 1, 0, or NaN where the input does not say
    vol: Floats


def _merge_weights(rows: Vols, curves: Curves, log_k: Floats, total_vol: Floats) -> Floats:
    """Return the paper's weights 1 - |delta|, or equal ones for rows not marked call or put."""
    signed_d1 = (2 * rows.call - 1) * (total_vol / 2 - log_k / total_vol)
    delta = np.minimum(curves.dividend_discounts[rows.maturity_index], 1.0) * normal_cdf(signed_d1)
    return np.where(np.isnan(rows.call), 0.5, np.maximum(1 - delta, 1e-16))


def merged_vols(rows: Vols, curves: Curves) -> Cleaned:
    """Sort, drop repeats and unusable rows, and merge the rest."""
    order = np.lexsort((rows.vol, rows.call, rows.strike, rows.maturity_index))
    rows = Vols._make(field[order] for field in rows)

    log_k = np.log(rows.strike / curves.forwards[rows.maturity_index])
    total_vol = rows.vol * np.sqrt(curves.maturities[rows.maturity_index])
    keys = np.array([rows.maturity_index, rows.strike, rows.vol, np.fmax(rows.call, -1.0)])
    repeats = np.concatenate([[False], (keys[:, 1:] == keys[:, :-1]).all(axis=0)])
    faults = {Fault.REPEAT: repeats, **out_of_range(log_k, total_vol)}
    keep, reasons = first_reasons(faults, order)
    if not keep.any():
        raise InputError(
            f"no quote is usable. This is typical: {reasons[order[0]]}. "
            f"Check that the spot ({curves.spot:g}) and the strikes are in the same units"
        )
    rows, log_k, total_vol = Vols._make(field[keep] for field in rows), log_k[keep], total_vol[keep]

    new_maturity = starts_group(rows.maturity_index)
    first = np.flatnonzero(new_maturity | starts_group(rows.strike))
    sizes = np.add.reduceat(np.ones(len(rows.maturity_index), int), first)
    vol, notes = rows.vol, []
    if sizes.max() > 1:
        weights = _merge_weights(rows, curves, log_k, total_vol)
        mean = np.add.reduceat(weights * vol, first) / np.add.reduceat(weights, first)
        vol = np.where(sizes > 1, mean, vol[first])
        how = "equal weights" if np.isnan(rows.call).all() else "weights 1 - |delta|"
        notes.append(finding("merged", count=np.sum(sizes > 1), weights=how))

    # A quote keeps its own type; a merged or unmarked one is the option out of the money.
    side = np.add.reduceat(rows.call, first) / sizes
    call = np.where((side == 0) | (side == 1), side == 1, log_k[first] >= 0)
    maturity_index = (np.cumsum(new_maturity) - 1)[first]
    quote_set = QuoteSet(
        maturity_index, rows.strike[first], call, vol, *np.full((4, len(first)), np.nan)
    )
    curves = curves.only(rows.maturity_index[new_maturity])
    require_few_strikes(quote_set, curves, MAX_STRIKES)
    return Cleaned(quote_set, curves, reasons, tuple(notes))
