"""The cleaned form of any quotes, which the calibrations read."""

from collections.abc import Sequence
from enum import StrEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import AnyArray, Bools, Floats, Ints
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_DEVIATIONS, MAX_MATURITIES, MAX_TOTAL_VOL
from elvg_jax.market._findings import Finding
from elvg_jax.model.surface._curves import rolls_of

# Maturities or strikes this close differ by rounding alone.
_SAME = 1e-10


class Curves(NamedTuple):
    """The spot, and the forward and discount factor of each maturity."""

    spot: float
    maturities: Floats
    forwards: Floats
    discounts: Floats
    contracts: tuple[str, ...] = ()  # the name of each maturity's future; empty unless on futures

    @property
    def rolls(self) -> Bools:
        """Whether each maturity is on a different futures contract from the one before."""
        return rolls_of(self.contracts, len(self.maturities))

    @property
    def underlyings(self) -> Ints:
        """A label for each maturity. Calendar bounds hold only between equal labels."""
        return np.cumsum(self.rolls)

    @property
    def spots(self) -> Floats:
        """The price today of each maturity's underlying."""
        return self.forwards if self.contracts else np.full(len(self.maturities), self.spot)

    @property
    def dividend_discounts(self) -> Floats:
        """The discount factors of the dividend yield. In FX they are the foreign discounts."""
        return self.forwards * self.discounts / self.spots

    @property
    def log_growth(self) -> Floats:
        """The growth of the log forward over the step to each maturity."""
        return np.diff(np.log(self.forwards), prepend=np.log(self.spot))

    def only(self, indices: Ints) -> "Curves":
        levels = self.maturities[indices], self.forwards[indices], self.discounts[indices]
        if not self.contracts:
            return Curves(self.spot, *levels)
        return curves_of_futures(
            *levels, tuple(self.contracts[maturity_index] for maturity_index in indices)
        )


def curves_of_futures(
    maturities: Floats, prices: Floats, discounts: Floats, contracts: tuple[str, ...]
) -> Curves:
    """Build the curves of options on futures. The first future's price stands as the spot."""
    return Curves(float(prices[0]), maturities, prices, discounts, contracts)


class QuoteSet(NamedTuple):
    """Cleaned quotes, with one entry for each, sorted by maturity and strike.

    Without a spread, the last four fields are NaN.
    """

    maturity_index: Ints  # the index of its maturity
    strike: Floats
    call: Bools
    vol: Floats
    bid: Floats  # a price
    ask: Floats
    bid_vol: Floats
    ask_vol: Floats

    @property
    def has_spreads(self) -> bool:
        return not np.isnan(self.bid).all()

    @property
    def firsts(self) -> Ints:
        """The index of each maturity's first quote."""
        return self.maturity_index.searchsorted(np.arange(self.maturity_index[-1] + 1))

    @property
    def smiles(self) -> list[slice]:
        """For each maturity, the slice that selects its quotes."""
        return [
            slice(*ends) for ends in pairwise([*self.firsts.tolist(), len(self.maturity_index)])
        ]

    @property
    def outer_strikes(self) -> Floats:
        """The lowest and the highest strike of each maturity, [maturity, 2]."""
        firsts = self.firsts
        return np.asarray(self.strike[np.stack([firsts, np.append(firsts[1:], 0) - 1], axis=1)])

    @property
    def column(self) -> Ints:
        """Each quote's place among those of its maturity."""
        return np.arange(len(self.maturity_index)) - self.firsts[self.maturity_index]

    def padded_indices(self, width: int) -> Ints:
        """Return the quotes' indices, [maturity, column], padding each row with its last."""
        counts = np.bincount(self.maturity_index)[:, None]
        return self.firsts[:, None] + np.minimum(np.arange(width), counts - 1)


def only_quotes(quote_set: QuoteSet, curves: Curves, kept: Bools) -> tuple[QuoteSet, Curves]:
    """Keep only the quotes marked in `kept`, and drop the maturities that have none left."""
    if kept.all():
        return quote_set, curves
    remaining, maturity_index = np.unique(quote_set.maturity_index[kept], return_inverse=True)
    return QuoteSet._make([maturity_index, *(field[kept] for field in quote_set[1:])]), curves.only(
        remaining
    )


class LoneQuotes(NamedTuple):
    """Bids with no ask and asks with no bid, which bound their options' prices."""

    maturity: Floats
    strike: Floats
    vol: Floats  # European
    side: Ints  # `ASK` or `BID`


ASK, BID = 1, -1
NO_LONE_QUOTES = LoneQuotes(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0, int))


class Listing(NamedTuple):
    """Every option of the input, whether or not its quote is used."""

    symbols: Sequence[str]  # empty where the input has none
    maturity: Floats
    strike: Floats
    call: Floats  # 1, 0, or NaN for whichever is out of the money
    bid: Floats  # a price or a vol, as the quotes' kind says. A single number is both
    ask: Floats


class Fault(StrEnum):
    """Why cleaning leaves a quote out."""

    UNUSED_SIDE = "is in the money, and the other option at its strike is the better guide"
    NO_PRICE = "has no price"
    NO_BID_OR_ASK = "has no bid and no ask"
    NO_BID = "has no bid"
    NO_ASK = "has no ask"
    CROSSED = "is crossed: the bid is above the ask"
    BELOW_INTRINSIC = "is priced at or below its intrinsic value"
    BID_BELOW_INTRINSIC = "is bid at or below its intrinsic value"
    NO_TIME_VALUE = "is of an expiry whose prices hold no time value"
    TOO_DEAR = "is priced above the most that it can be worth"
    EXERCISED = "is worth no more than its early exercise, and so tells no vol"
    REPEAT = "repeats another row"
    NOT_TIGHTEST = "is one of several quotes of its option, and not the tightest"
    TOO_FAR = f"over {MAX_DEVIATIONS:g} standard deviations from the forward, where it has no value"
    TOO_VOLATILE = (
        f"vol × √maturity is over {MAX_TOTAL_VOL:g}, where a price no longer tells the vol"
    )


class Cleaned(NamedTuple):
    quote_set: QuoteSet
    curves: Curves  # of the maturities that have quotes left
    reasons: dict[int, str]  # for each row that was left out
    findings: tuple[Finding, ...] = ()
    lone: LoneQuotes = NO_LONE_QUOTES


def starts_group(values: Floats | Ints) -> Bools:
    """Flag the sorted values that differ from the one before by more than rounding."""
    return np.concatenate([[True], np.abs(values[1:] - values[:-1]) > _SAME * values[1:]])


def maturity_indices(maturity: Floats) -> tuple[Ints, Floats]:
    """Return each row's index among the distinct maturities, and those maturities."""
    order = np.argsort(maturity)
    starts = starts_group(maturity[order])
    if starts.sum() > MAX_MATURITIES:
        raise InputError(
            f"{starts.sum()} maturities are over the limit of {MAX_MATURITIES}: "
            "calibrate one quote date at a time"
        )
    maturity_index = np.empty_like(order)
    maturity_index[order] = np.cumsum(starts) - 1
    return maturity_index, maturity[order][starts]


def out_of_range(log_k: AnyArray, total_vol: AnyArray) -> dict[str, Bools]:
    """Flag, by reason, the quotes whose price determines no vol."""
    return {
        Fault.TOO_FAR: abs(log_k) > MAX_DEVIATIONS * total_vol,
        Fault.TOO_VOLATILE: total_vol > MAX_TOTAL_VOL,
    }


def first_reasons(faults: dict[str, Bools], rows: Ints) -> tuple[Bools, dict[int, str]]:
    """Return which entries have no fault, and the first fault of the others, keyed by `rows`."""
    keep, reasons = np.ones(len(rows), bool), {}
    for reason, faulty in faults.items():
        reasons.update(dict.fromkeys(rows[faulty & keep].tolist(), reason))
        keep &= ~faulty
    return keep, reasons


def require_few_strikes(quote_set: QuoteSet, curves: Curves, limit: int, remedy: str = "") -> None:
    counts = np.bincount(quote_set.maturity_index)
    if counts.max() > limit:
        raise InputError(
            f"maturity {curves.maturities[counts.argmax()]:g} has {counts.max()} strikes, "
            f"over the limit of {limit}: thin them out{remedy}"
        )
