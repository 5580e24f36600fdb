"""Read the spot, forwards, rates and dividends that the input and the user give."""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats, Ints
from elvg_jax._errors import InputError
from elvg_jax.market._quote_set import maturity_indices
from elvg_jax.market.forwards._forwards import Given
from elvg_jax.readers._curve import with_curve
from elvg_jax.readers._dividends import dividends_of
from elvg_jax.readers._reading import Reading
from elvg_jax.readers.apply._contracts import Contracts, futures_of
from elvg_jax.readers.apply._expiries import Timing
from elvg_jax.readers.cells._numbers import parse_numbers

# Across expiries, an underlying's price that moves by this share is a future's.
_LEAST_CONTANGO = 1e-4
DISCOUNTS = {"rate": "discount", "dividend": "foreign_discount"}


class Levels(NamedTuple):
    given: Given
    maturities: Floats
    maturity_index: Ints  # of each row; zero for those that are left out

    @property
    def spot(self) -> float:
        return self.given.spot

    @property
    def rough(self) -> float:
        """A rough level of the underlying: the spot, or else the first known forward, or NaN."""
        known = [level for level in (self.spot, *self.forwards()) if level > 0]
        return float(known[0]) if known else np.nan

    def forwards(self) -> Floats:
        """Return each maturity's forward, as far as it is known before the prices are read."""
        carry = np.nan_to_num(self.given.rate) - np.nan_to_num(self.given.dividend)
        from_spot = self.spot * np.exp(carry * self.maturities * (not self.given.contracts))
        known = [self.given.forward, self.given.future]
        return np.select([levels > 0 for levels in known], known, from_spot)


def medians_by_maturity(values: Floats, maturity_index: Ints, count: int) -> Floats:
    """Return the median of each maturity's finite values, or NaN if it has none.

    Of two middle values, the lower is taken.
    """
    known = np.isfinite(values)
    ordered = np.append(values[known][np.lexsort((values[known], maturity_index[known]))], np.nan)
    sizes = np.bincount(maturity_index[known], minlength=count)
    return ordered[np.where(sizes > 0, np.cumsum(sizes) - sizes + (sizes - 1) // 2, -1)]


def _require_agreement(reading: Reading, meaning: str, values: Floats, group: Ints) -> None:
    """Refuse values that differ within a group. A table of vols has no prices to fall back on."""
    rows = np.flatnonzero(np.isfinite(values))
    _, first, which = np.unique(group[rows], return_index=True, return_inverse=True)
    expected = values[rows[first]][which]
    if (differs := np.abs(values[rows] - expected) > 1e-12 * np.maximum(expected, 1)).any():
        row, other = rows[differs.argmax()], expected[differs.argmax()]
        raise InputError(
            f"{meaning} on {reading.place(row)} is {values[row]:g}, but an earlier quote has "
            f"{other:g}: correct it, or give --{meaning}"
        )


def _column(reading: Reading, meaning: str) -> Floats:
    """Return a column's numbers, with NaN where they are absent or cannot be right."""
    if not reading.has(meaning):
        return np.full(len(reading.alive), np.nan)
    values = reading.numbers(meaning, getattr(reading.layout, f"{meaning}_divisor", 1.0))
    return np.where(
        reading.alive & ((values > 0) | (meaning in ("rate", "dividend"))), values, np.nan
    )


def _yields(
    reading: Reading, meaning: str, maturity_index: Ints, years: Floats, is_chain: bool
) -> Floats:
    """Return each maturity's rate or yield, from the user, or else discounts, or else rates."""
    if (number := getattr(reading.options, meaning)) is not None:
        return np.full(len(years), number)
    medians = medians_by_maturity(values := _column(reading, meaning), maturity_index, len(years))
    if np.any(np.abs(medians) >= 1):
        row = int(np.argmax(np.abs(values) >= 1))
        raise InputError(
            f"{meaning} on {reading.place(row)} is {values[row]:g}: that looks like percent. If it "
            f"is, give --column '{meaning}_percent={reading.name(meaning)}'"
        )
    if not is_chain:
        _require_agreement(reading, meaning, values, maturity_index)
    factors = medians_by_maturity(_column(reading, DISCOUNTS[meaning]), maturity_index, len(years))
    return np.where(factors > 0, -np.log(factors) / years, medians)


def _are_futures(prices: Floats, by_term: Floats, maturity_index: Ints, spots: Floats) -> bool:
    """Whether the underlying's prices are really each expiry's future, as with some vendors."""
    known = by_term[np.isfinite(by_term)]
    if len(known) < 2:
        return bool(np.any(np.abs(prices - spots) > 0))
    scatter = np.nanmean(np.abs(prices - by_term[maturity_index]))
    return bool(np.ptp(known) > max(_LEAST_CONTANGO * known[0], 10 * scatter))


def _spot_and_futures(
    reading: Reading, title: str, maturity_index: Ints, count: int, is_chain: bool, on_futures: bool
) -> tuple[float, Floats]:
    prices, spots = _column(reading, "underlying_price"), _column(reading, "spot")
    is_alone = on_futures and np.isnan(prices).all()
    if is_alone and _are_futures(
        spots, medians_by_maturity(spots, maturity_index, count), maturity_index, prices
    ):
        prices, spots = spots, prices
    futures = medians_by_maturity(prices, maturity_index, count)
    if not _are_futures(prices, futures, maturity_index, spots):
        spots, futures = (spots if np.isfinite(spots).any() else prices), np.full(count, np.nan)
    if reading.options.spot is not None:
        return reading.options.spot, futures
    if not np.isfinite(spots).any():
        spots = parse_numbers([title], reading.layout.decimal or ".")
        spots = spots if spots[0] > 0 else parse_numbers([title], ".")
        return (float(spots[0]) if spots[0] > 0 else np.nan), futures
    if not is_chain and "spot" in reading.used:
        _require_agreement(reading, "spot", spots, 0 * maturity_index)
    return float(medians_by_maturity(spots, 0 * maturity_index, 1)[0]), futures


def maturity_indices_of_rows(reading: Reading, timing: Timing) -> tuple[Ints, Floats]:
    """Return each row's maturity index, and the distinct maturities."""
    maturity_index = np.zeros(len(reading.alive), np.intp)
    maturity_index[reading.alive], maturities = maturity_indices(timing.maturity[reading.alive])
    return maturity_index, maturities


def levels_of(reading: Reading, contracts: Contracts, timing: Timing, is_chain: bool) -> Levels:
    """Collect the spot, forwards and rates by maturity. Keywords override the columns."""
    options, layout, (maturity_index, years) = (
        reading.options,
        reading.layout,
        maturity_indices_of_rows(reading, timing),
    )
    last_row = int(np.argmax(np.where(reading.alive, timing.maturity, -np.inf)))
    named = futures_of(
        reading, contracts, maturity_index, timing.ends[last_row] if timing.ends else None
    )
    spot, futures = _spot_and_futures(
        reading, contracts.title.spot, maturity_index, len(years), is_chain, bool(named)
    )
    forward = medians_by_maturity(_column(reading, "forward"), maturity_index, len(years))
    is_overruled = layout.forwards_by_parity and not layout.trusts("forward")
    if is_overruled or (options.dividend is not None and spot > 0 and not named):
        forward = np.nan * years
        reading.used.pop("forward", None)
    is_margined = bool(contracts.spec and contracts.spec.margined and options.rate is None)
    rate = (
        np.nan * years if is_margined else _yields(reading, "rate", maturity_index, years, is_chain)
    )
    dividend = _yields(reading, "dividend", maturity_index, years, is_chain)
    given = Given(spot, forward, rate, dividend, futures, contracts=named, is_margined=is_margined)
    return Levels(given, years, maturity_index)


def with_side_files(levels: Levels, reading: Reading, timing: Timing) -> Levels:
    (given, maturities, _), options = levels, reading.options
    if options.curve is not None:
        given = with_curve(given, options, maturities, timing.start)
    if options.dividends is not None:
        given = given._replace(schedule=dividends_of(options, maturities, timing.start))
    if reading.layout.quoted_as == "coin":
        given = given._replace(rate=np.nan_to_num(given.rate))
    return levels._replace(given=given)
