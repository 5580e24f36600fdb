"""From a table of vols to one quote a maturity and strike."""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats, Ints
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_STRIKES
from elvg_jax.market._book import (
    Book,
    Cleaned,
    Curves,
    first_reasons,
    out_of_range,
    require_few_strikes,
    starts_group,
)
from elvg_jax.special._host_black import normal_cdf


class Vols(NamedTuple):
    """One entry a row."""

    term: Ints
    strike: Floats
    call: Floats  # 1, 0, or NaN where the input does not say
    vol: Floats


def _merge_weights(rows: Vols, curves: Curves, log_k: Floats, total_vol: Floats) -> Floats:
    """The paper's 1 - |delta|, or equal weights for rows that are not marked call or put."""
    signed_d1 = (2 * rows.call - 1) * (total_vol / 2 - log_k / total_vol)
    after_dividends = (curves.forwards * curves.discounts / curves.spot)[rows.term]
    delta = np.minimum(after_dividends, 1.0) * normal_cdf(signed_d1)
    return np.where(np.isnan(rows.call), 0.5, np.maximum(1 - delta, 1e-16))


def merged_vols(rows: Vols, curves: Curves) -> Cleaned:
    """Sort, drop repeats and unusable rows, and merge the rest."""
    order = np.lexsort((rows.vol, rows.call, rows.strike, rows.term))
    rows = Vols._make(field[order] for field in rows)

    log_k = np.log(rows.strike / curves.forwards[rows.term])
    total_vol = rows.vol * np.sqrt(curves.maturities[rows.term])
    keys = np.stack([rows.term, rows.strike, rows.vol, np.nan_to_num(rows.call, nan=-1)])
    repeats = np.concatenate([[False], (keys[:, 1:] == keys[:, :-1]).all(axis=0)])
    faults = {"repeats another row": repeats, **out_of_range(log_k, total_vol)}
    keep, reasons = first_reasons(faults, order)
    if not keep.any():
        raise InputError(
            f"no quote is usable. This is typical: {reasons[order[0]]}. "
            f"Check that the spot ({curves.spot:g}) and the strikes are in the same units"
        )
    rows, log_k, total_vol = Vols._make(field[keep] for field in rows), log_k[keep], total_vol[keep]

    new_term = np.diff(rows.term, prepend=-1) > 0
    first = np.flatnonzero(new_term | starts_group(rows.strike))
    sizes = np.diff(first, append=len(rows.term))
    vol, notes = rows.vol, []
    if sizes.max() > 1:
        weights = _merge_weights(rows, curves, log_k, total_vol)
        mean = np.add.reduceat(weights * vol, first) / np.add.reduceat(weights, first)
        vol = np.where(sizes > 1, mean, vol[first])
        how = "equal weights" if np.isnan(rows.call).all() else "weights 1 - |delta|"
        notes.append(f"At {np.sum(sizes > 1)} strikes several quotes were merged, with {how}.")

    # A quote keeps its own type; a merged or unmarked one is the option out of the money.
    side = np.add.reduceat(rows.call, first) / sizes
    call = np.where((side == 0) | (side == 1), side == 1, log_k[first] >= 0)
    term = (np.cumsum(new_term) - 1)[first]
    book = Book(term, rows.strike[first], call, vol, *np.full((4, len(first)), np.nan))
    curves = curves.only(rows.term[new_term])
    require_few_strikes(book, curves, MAX_STRIKES)
    return Cleaned(book, curves, reasons, tuple(notes))
