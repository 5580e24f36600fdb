"""From checked rows to one quote a maturity and strike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Bools, Floats, Ints
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_DEVIATIONS, MAX_MATURITIES, MAX_STRIKES, MAX_TOTAL_VOL
from elvg_jax.market._rows import Rows
from elvg_jax.special._black import normal_cdf

# Maturities or strikes this close differ by rounding alone.
_SAME = 1e-10


class Curves(NamedTuple):
    """One entry a maturity."""

    spot: float
    maturities: Floats
    forwards: Floats
    discounts: Floats

    @property
    def log_growth(self) -> Floats:
        """Of the forward, over the step to each maturity."""
        return np.diff(np.log(self.forwards), prepend=np.log(self.spot))


class Book(NamedTuple):
    """One entry a quote, by maturity and strike."""

    term: Ints  # the index of its maturity
    strike: Floats
    call: Bools
    vol: Floats
    bid: Floats  # a price, or NaN
    ask: Floats


class Dropped(NamedTuple):
    row: object
    maturity: float
    strike: float
    reason: str


def _starts_group(values: Floats) -> Bools:
    return np.concatenate([[True], np.abs(np.diff(values)) > _SAME * values[1:]])


def _unusable(log_k: Floats, total_vol: Floats) -> dict[str, Bools]:
    return {
        f"over {MAX_DEVIATIONS:g} standard deviations from the forward, where it has no value": (
            np.abs(log_k) > MAX_DEVIATIONS * total_vol
        ),
        f"vol × √maturity is over {MAX_TOTAL_VOL:g}, where a price no longer tells the vol": (
            total_vol > MAX_TOTAL_VOL
        ),
    }


def _merge_weights(log_k: Floats, total_vol: Floats, rows: Rows) -> Floats:
    """The paper's 1 - |delta|, or equal weights for rows that are not marked call or put."""
    signed_d1 = (2 * rows.call - 1) * (total_vol / 2 - log_k / total_vol)
    delta = np.minimum(np.exp(-rows.dividend * rows.maturity), 1.0) * normal_cdf(signed_d1)
    return np.where(np.isnan(rows.call), 0.5, np.maximum(1 - delta, 1e-16))


def _curves_of(rows: Rows, first: Ints) -> Curves:
    maturities, rate = rows.maturity[first], rows.rate[first]
    forwards = rows.spot[0] * np.exp((rate - rows.dividend[first]) * maturities)
    return Curves(float(rows.spot[0]), maturities, forwards, np.exp(-rate * maturities))


def _check_size(book: Book, curves: Curves) -> None:
    if len(curves.maturities) > MAX_MATURITIES:
        raise InputError(
            f"{len(curves.maturities)} maturities are over the limit of {MAX_MATURITIES}: "
            "calibrate one quote date at a time"
        )
    counts = np.bincount(book.term)
    if counts.max() > MAX_STRIKES:
        raise InputError(
            f"maturity {curves.maturities[counts.argmax()]:g} has {counts.max()} strikes, "
            f"over the limit of {MAX_STRIKES}: thin them out"
        )


def clean(
    rows: Rows, labels: Sequence[object]
) -> tuple[Book, Curves, tuple[Dropped, ...], tuple[str, ...]]:
    """Sort, drop repeats and unusable rows, and merge the rest. Also returns notes for the user."""
    by_maturity = np.argsort(rows.maturity)
    term = np.empty_like(by_maturity)
    term[by_maturity] = np.cumsum(_starts_group(rows.maturity[by_maturity]))
    order = np.lexsort((rows.vol, rows.call, rows.strike, term))
    rows, term = Rows(*(field[order] for field in rows)), term[order]

    log_k = np.log(rows.strike / rows.spot) - (rows.rate - rows.dividend) * rows.maturity
    total_vol = rows.vol * np.sqrt(rows.maturity)
    keys = np.stack([term, rows.strike, rows.vol, np.nan_to_num(rows.call, nan=-1)])
    repeats = np.concatenate([[False], (keys[:, 1:] == keys[:, :-1]).all(axis=0)])
    keep, dropped = np.ones(len(term), bool), []
    for reason, faulty in {"repeats another row": repeats, **_unusable(log_k, total_vol)}.items():
        for i in np.flatnonzero(faulty & keep):
            dropped.append(Dropped(labels[order[i]], rows.maturity[i], rows.strike[i], reason))
        keep &= ~faulty
    if not keep.any():
        raise InputError(
            f"no quote is usable. Row {dropped[-1].row} is typical: {dropped[-1].reason}. "
            f"Check that the spot ({rows.spot[0]:g}) and the strikes are in the same units"
        )
    rows, term = Rows(*(field[keep] for field in rows)), term[keep]
    log_k, total_vol = log_k[keep], total_vol[keep]

    new_term = np.diff(term, prepend=-1) > 0
    first = np.flatnonzero(new_term | _starts_group(rows.strike))
    vol, notes = rows.vol, []
    if len(first) < len(term):
        weights = _merge_weights(log_k, total_vol, rows)
        merged = np.diff(first, append=len(term)) > 1
        mean = np.add.reduceat(weights * vol, first) / np.add.reduceat(weights, first)
        vol = np.where(merged, mean, vol[first])
        how = "equal weights" if np.isnan(rows.call).all() else "weights 1 - |delta|"
        notes.append(f"At {merged.sum()} strikes several quotes were merged, with {how}.")

    # A quote keeps its own type; a merged or unmarked one is the option out of the money.
    side = np.add.reduceat(rows.call, first) / np.diff(first, append=len(term))
    call = np.where((side == 0) | (side == 1), side == 1, log_k[first] >= 0)
    absent = np.full(len(first), np.nan)
    book = Book((np.cumsum(new_term) - 1)[first], rows.strike[first], call, vol, absent, absent)
    curves = _curves_of(rows, np.flatnonzero(new_term))
    _check_size(book, curves)
    return book, curves, tuple(dropped), tuple(notes)
