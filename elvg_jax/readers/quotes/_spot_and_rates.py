"""What the input and the user say of the spot, the forwards, the rates and the dividends."""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats, Ints
from elvg_jax._errors import InputError
from elvg_jax.market.contracts._specs import ContractSpec
from elvg_jax.market.forwards._forwards import Given, Settled
from elvg_jax.readers._table_reader import TableReader
from elvg_jax.readers.cells._numbers import parse_numbers

# Across expiries, an underlying's price that moves by this share is a future's.
_LEAST_CONTANGO = 1e-4
_USUAL_RATE, _MATERIAL_DISCOUNT = 0.04, 0.01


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
        from_spot = self.spot * np.exp(carry * self.maturities * (not self.given.contracts))
        known = [self.given.forward, self.given.future]
        return np.select([levels > 0 for levels in known], known, from_spot)


def medians_by_term(values: Floats, term: Ints, count: int) -> Floats:
    """NaN for a maturity with no finite value. Of two middle values it takes the lower."""
    known = np.isfinite(values)
    ordered = np.append(values[known][np.lexsort((values[known], term[known]))], np.nan)
    sizes = np.bincount(term[known], minlength=count)
    return ordered[np.where(sizes > 0, np.cumsum(sizes) - sizes + (sizes - 1) // 2, -1)]


def _require_agreement(reader: TableReader, meaning: str, values: Floats, group: Ints) -> None:
    """A table of vols has no prices to fall back on, so it may not contradict itself."""
    rows = np.flatnonzero(np.isfinite(values))
    _, first, which = np.unique(group[rows], return_index=True, return_inverse=True)
    expected = values[rows[first]][which]
    if (differs := np.abs(values[rows] - expected) > 1e-12 * np.maximum(expected, 1)).any():
        row, other = rows[differs.argmax()], expected[differs.argmax()]
        raise InputError(
            f"{meaning} on {reader.place(row)} is {values[row]:g}, but an earlier quote has "
            f"{other:g}: correct it, or give --{meaning}"
        )


def _column(reader: TableReader, meaning: str) -> Floats:
    """NaN where it is absent or cannot be right."""
    if not reader.has(meaning):
        return np.full(len(reader.alive), np.nan)
    values = np.where(reader.alive, reader.numbers(meaning), np.nan)
    return values if meaning in ("rate", "dividend") else np.where(values > 0, values, np.nan)


def _yields(reader: TableReader, meaning: str, term: Ints, count: int, is_chain: bool) -> Floats:
    if (number := getattr(reader.options, meaning)) is not None:
        values = np.full(len(term), number)
    else:
        values = _column(reader, meaning)
    by_term = medians_by_term(values, term, count)
    # Prices can show whether such a reading is right.
    is_priced = is_chain and not reader.options.maps(meaning) and "bid_vol" not in reader.used
    if np.any(np.abs(by_term) >= 1) and is_priced and np.nanmax(np.abs(by_term)) < 100:
        reader.notes.append(
            f"The {meaning} is read as percent, since it reaches {np.nanmax(np.abs(by_term)):g}."
        )
        by_term = by_term / 100
    if np.any(np.abs(by_term) >= 1):
        row = int(np.argmax(np.abs(values) >= 1))
        raise InputError(
            f"{meaning} on {reader.place(row)} is {values[row]:g}: that looks like percent. If it "
            f"is, give --column '{meaning}_percent={reader.table.names[meaning]}'"
        )
    if not is_chain:
        _require_agreement(reader, meaning, values, term)
    return by_term


def _are_futures(prices: Floats, by_term: Floats, term: Ints, spots: Floats) -> bool:
    """Some vendors give each expiry's future as the underlying's price."""
    known = by_term[np.isfinite(by_term)]
    if len(known) < 2:
        return bool(np.any(np.abs(prices - spots) > 0))
    scatter = np.nanmean(np.abs(prices - by_term[term]))
    return bool(np.ptp(known) > max(_LEAST_CONTANGO * known[0], 10 * scatter))


def _spot_and_futures(
    reader: TableReader, title: str, term: Ints, count: int, is_chain: bool, on_futures: bool
) -> tuple[float, Floats]:
    prices, spots = _column(reader, "underlying_price"), _column(reader, "spot")
    is_alone = on_futures and np.isnan(prices).all()
    if is_alone and _are_futures(spots, medians_by_term(spots, term, count), term, prices):
        prices, spots = spots, prices
    futures = medians_by_term(prices, term, count)
    if not _are_futures(prices, futures, term, spots):
        spots, futures = (spots if np.isfinite(spots).any() else prices), np.full(count, np.nan)
    if reader.options.spot is not None:
        return reader.options.spot, futures
    if not np.isfinite(spots).any():
        spots = parse_numbers([title], reader.mark)
        spots = spots if spots[0] > 0 else parse_numbers([title], ".")
        return (float(spots[0]) if spots[0] > 0 else np.nan), futures
    if not is_chain and "spot" in reader.used:
        _require_agreement(reader, "spot", spots, 0 * term)
    return float(medians_by_term(spots, 0 * term, 1)[0]), futures


def levels_of(
    reader: TableReader,
    title_spot: str,
    term: Ints,
    maturities: Floats,
    is_chain: bool,
    contracts: tuple[str, ...] = (),
) -> Levels:
    """The user's keywords override the columns."""
    count, options = len(maturities), reader.options
    spot, futures = _spot_and_futures(reader, title_spot, term, count, is_chain, bool(contracts))
    forward = medians_by_term(_column(reader, "forward"), term, count)
    if options.dividend is not None and spot > 0 and not contracts:
        forward = np.full(count, np.nan)
    rate = _yields(reader, "rate", term, count, is_chain)
    if options.rate is None and reader.has("discount"):
        discount = medians_by_term(_column(reader, "discount"), term, count)
        rate = np.where(discount > 0, -np.log(discount) / maturities, rate)
    dividend = _yields(reader, "dividend", term, count, is_chain)
    return Levels(
        Given(spot, forward, rate, dividend, futures, contracts=contracts), maturities, term
    )


def require_known_carry(reader: TableReader, spec: ContractSpec | None, settled: Settled) -> None:
    """A price tells its vol only once its forward is known, and a guess would be points off."""
    curves, has_no_rate = settled.curves, settled.discount_source == "assumed"
    is_assumed = set(settled.forward_sources) == {"assumed"}
    has_yield = "dividend" in reader.used or reader.options.dividend is not None
    if has_no_rate and (is_assumed or (has_yield and not curves.contracts)):
        raise InputError(
            "it has prices, but no rate, no forwards, and no calls and puts at one strike to imply "
            "them from: give --rate, with any --dividend, or --curve (rate= in Python)"
        )
    is_silent = is_assumed and not curves.contracts and reader.options.dividends is None
    if is_silent and spec and spec.asset == "index" and spec.kind == "option":
        raise InputError(
            f"nothing tells the dividends of {spec.underlying}, on which its forwards depend: give "
            "their yield with --dividend, or give --curve (dividend= in Python)"
        )
    error = -np.expm1(-_USUAL_RATE * curves.maturities[-1])
    if has_no_rate and error > _MATERIAL_DISCOUNT:
        reader.warnings.append(
            f"The forwards are known but no rate is. At {_USUAL_RATE:.0%} the last vols would be "
            f"{1 / (1 - error):.3f} times as high: give --rate or --curve."
        )
