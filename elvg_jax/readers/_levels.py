"""What the input and the user say of the spot, the forwards, the rates and the dividends."""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats, Ints
from elvg_jax._errors import InputError
from elvg_jax.market._forwards import Given
from elvg_jax.market._rows import rate_warnings
from elvg_jax.readers._ledger import Ledger
from elvg_jax.readers.cells._numbers import parse_numbers

# Across expiries, an underlying's price that moves by this share is a future's.
_LEAST_CONTANGO = 1e-4


class Levels(NamedTuple):
    given: Given
    maturities: Floats
    term: Ints  # of each row; zero for those that are left out

    @property
    def spot(self) -> float:
        return self.given.spot

    @property
    def rough(self) -> float:
        """The underlying's order of size, or NaN."""
        known = [level for level in (self.spot, *self.forwards()) if level > 0]
        return float(known[0]) if known else np.nan

    def forwards(self) -> Floats:
        """As far as they are known before the prices are read."""
        carry = np.nan_to_num(self.given.rate) - np.nan_to_num(self.given.dividend)
        from_spot = self.spot * np.exp(carry * self.maturities)
        known = [self.given.forward, self.given.future]
        return np.select([levels > 0 for levels in known], known, from_spot)


def medians_by_term(values: Floats, term: Ints, count: int) -> Floats:
    """NaN for a maturity with no finite value. Of two middle values it takes the lower."""
    known = np.isfinite(values)
    ordered = np.append(values[known][np.lexsort((values[known], term[known]))], np.nan)
    sizes = np.bincount(term[known], minlength=count)
    return ordered[np.where(sizes > 0, np.cumsum(sizes) - sizes + (sizes - 1) // 2, -1)]


def _require_agreement(ledger: Ledger, meaning: str, values: Floats, group: Ints) -> None:
    """A table of vols has no prices to fall back on, so it may not contradict itself."""
    rows = np.flatnonzero(np.isfinite(values))
    _, first, which = np.unique(group[rows], return_index=True, return_inverse=True)
    expected = values[rows[first]][which]
    if (differs := np.abs(values[rows] - expected) > 1e-12 * np.maximum(expected, 1)).any():
        row, other = rows[differs.argmax()], expected[differs.argmax()]
        raise InputError(
            f"{meaning} on {ledger.place(row)} is {values[row]:g}, but an earlier quote has "
            f"{other:g}: correct it, or give --{meaning}"
        )


def _column(ledger: Ledger, meaning: str) -> Floats:
    """NaN where it is absent or cannot be right."""
    if not ledger.has(meaning):
        return np.full(len(ledger.alive), np.nan)
    values = np.where(ledger.alive, ledger.numbers(meaning), np.nan)
    return values if meaning in ("rate", "dividend") else np.where(values > 0, values, np.nan)


def _yields(ledger: Ledger, meaning: str, term: Ints, count: int, is_chain: bool) -> Floats:
    if (number := getattr(ledger.options, meaning)) is not None:
        values = np.full(len(term), number)
    else:
        values = _column(ledger, meaning)
    by_term = medians_by_term(values, term, count)
    if np.any(np.abs(by_term) >= 1):
        row = int(np.argmax(np.abs(values) >= 1))
        raise InputError(
            f"{meaning} on {ledger.place(row)} is {values[row]:g}: that looks like percent. If it "
            f"is, give --column '{meaning}_percent={ledger.table.names[meaning]}'"
        )
    if not is_chain:
        _require_agreement(ledger, meaning, values, term)
    ledger.warnings += rate_warnings(meaning, by_term)
    return by_term


def _are_futures(prices: Floats, by_term: Floats, term: Ints, spots: Floats) -> bool:
    """Some vendors give each expiry's future as the underlying's price."""
    known = by_term[np.isfinite(by_term)]
    if len(known) < 2:
        return bool(np.any(np.abs(prices - spots) > 0))
    scatter = np.nanmean(np.abs(prices - by_term[term]))
    return bool(np.ptp(known) > max(_LEAST_CONTANGO * known[0], 10 * scatter))


def _spot_and_futures(
    ledger: Ledger, title: str, term: Ints, count: int, is_chain: bool
) -> tuple[float, Floats]:
    prices, spots = _column(ledger, "underlying_price"), _column(ledger, "spot")
    futures = medians_by_term(prices, term, count)
    if not _are_futures(prices, futures, term, spots):
        spots, futures = (spots if np.isfinite(spots).any() else prices), np.full(count, np.nan)
    if ledger.options.spot is not None:
        return ledger.options.spot, futures
    if not np.isfinite(spots).any():
        spots = parse_numbers([title], ledger.mark)
        spots = spots if spots[0] > 0 else parse_numbers([title], ".")
        return (float(spots[0]) if spots[0] > 0 else np.nan), futures
    if not is_chain and "spot" in ledger.used:
        _require_agreement(ledger, "spot", spots, 0 * term)
    return float(medians_by_term(spots, 0 * term, 1)[0]), futures


def levels_of(
    ledger: Ledger, title_spot: str, term: Ints, maturities: Floats, is_chain: bool
) -> Levels:
    """The user's keywords override the columns."""
    count, options = len(maturities), ledger.options
    spot, futures = _spot_and_futures(ledger, title_spot, term, count, is_chain)
    forward = medians_by_term(_column(ledger, "forward"), term, count)
    if options.dividend is not None and spot > 0:
        forward = np.full(count, np.nan)
    rate = _yields(ledger, "rate", term, count, is_chain)
    if options.rate is None and ledger.has("discount"):
        discount = medians_by_term(_column(ledger, "discount"), term, count)
        rate = np.where(discount > 0, -np.log(discount) / maturities, rate)
    dividend = _yields(ledger, "dividend", term, count, is_chain)
    return Levels(Given(spot, forward, rate, dividend, futures), maturities, term)
