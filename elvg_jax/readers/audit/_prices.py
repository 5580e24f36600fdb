"""Look in the prices for signs that the input was misread. Each check yields a likely cause."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._errors import InputError
from elvg_jax._text import counted
from elvg_jax.market._chain import Chain
from elvg_jax.market._findings import Finding, finding
from elvg_jax.market._market import Market
from elvg_jax.market._quote_set import Cleaned, Curves
from elvg_jax.market._vol_table import mostly_in_percent, rate_warnings
from elvg_jax.market.contracts._exchanges import CRYPTO
from elvg_jax.market.forwards._forwards import Given, Settled, settled_curves
from elvg_jax.market.forwards._parity import contradicts, misses_of
from elvg_jax.readers._reading import Reading
from elvg_jax.readers._vocabulary import squashed
from elvg_jax.readers.apply._chain import is_placeholder
from elvg_jax.readers.apply._contracts import Contracts
from elvg_jax.readers.apply._expiries import Timing
from elvg_jax.readers.apply._levels import medians_by_maturity
from elvg_jax.readers.audit._rows import unread_spreads, unusual_losses

USUAL_RATE, _MATERIAL_DISCOUNT = 0.04, 0.01
_STALE_SHARE = 0.12  # of the pairs near the money
_LOWEST_RATE, _HIGHEST_RATE, _UNCHECKED_RATE = -0.03, 0.25, 0.095
_BORROW, _CRYPTO_BORROW = 0.25, 0.6  # the largest plausible borrow rates, of either sign
_HARD_TO_BORROW = 1.0  # the largest plausible borrow rate of a stock with American options
STALE_SPOT, _KINK = 0.03, 0.025  # in log forward
_MATERIAL = 0.02  # as a share of a vol
_VENDOR_GAP, _STEEPENING = 0.1, 3.0
_OWN_CLOCK = 0.95  # days that a vendor's count may differ by; a whole day suggests a wrong date
_HOURS = 1 / (24 * DAYS_A_YEAR)


@dataclass(frozen=True)
class Audited:
    """A finished reading, with everything that the checks look at."""

    reading: Reading
    contracts: Contracts
    timing: Timing
    given: Given
    settled: Settled  # includes the maturities that lost all their quotes
    market: Market
    vendor_ratios: Floats  # our vols over the vendor's, by maturity; NaN where it has none

    @cached_property
    def vols(self) -> Floats:
        """The at-the-money vol of each maturity."""
        return self.market.at_the_money(self.market.quote_set.vol)


def vendor_ratios(reading: Reading, chain: Chain, cleaned: Cleaned) -> Floats:
    """Return the median ratio of our vols to the vendor's near the money, by maturity.

    `chain` holds only the rows that `reading` has not left out.
    """
    quote_set, curves = cleaned.quote_set, cleaned.curves
    # A column named Vol is as often one of volumes.
    if "vol" in reading.used or not reading.has("vol") or squashed(reading.name("vol")) == "vol":
        return np.nan * curves.maturities
    kept = np.delete(np.arange(len(chain.maturity_index)), list(cleaned.reasons))
    kept = np.flatnonzero(reading.alive)[
        kept[np.lexsort((chain.strike[kept], chain.maturity_index[kept]))]
    ]
    deviations = (
        np.log(quote_set.strike / curves.forwards[quote_set.maturity_index]) / quote_set.vol
    )
    near = np.flatnonzero(deviations**2 < curves.maturities[quote_set.maturity_index] / 2)
    theirs = reading.figures("vol")[kept[near]]
    theirs[~(theirs > 0.01) | is_placeholder(theirs)] = np.nan
    theirs /= 100 if mostly_in_percent(theirs[theirs > 0]) else 1
    return medians_by_maturity(
        quote_set.vol[near] / theirs, quote_set.maturity_index[near], len(curves.maturities)
    )


def require_known_carry(reading: Reading, contracts: Contracts, settled: Settled) -> None:
    """Refuse prices whose forwards are unknown, and report an unknown rate that matters.

    A price implies a vol only once its forward is known, and a guess would be vol points off.
    """
    spec, curves, has_no_rate = contracts.spec, settled.curves, settled.discount_source == "assumed"
    is_assumed = set(settled.forward_sources) == {"assumed"}
    has_yield = "dividend" in reading.used or reading.options.dividend is not None
    if has_no_rate and (is_assumed or (has_yield and not curves.contracts)):
        raise InputError(
            "it has prices, but no rate, no forwards, and no calls and puts at one strike to imply "
            "them from: give --rate, with any --dividend, or --curve (rate= in Python)"
        )
    is_silent = is_assumed and not curves.contracts and reading.options.dividends is None
    if is_silent and spec and spec.asset == "index" and spec.kind == "option":
        raise InputError(
            f"nothing tells the dividends of {spec.underlying}, on which its forwards depend: give "
            "their yield with --dividend, or give --curve (dividend= in Python)"
        )
    error = -np.expm1(-USUAL_RATE * curves.maturities[-1])
    if has_no_rate and error > _MATERIAL_DISCOUNT:
        reading.note("unknown_rate", rate=USUAL_RATE, ratio=1 / (1 - error))


def unknown_futures(reading: Reading, market: Market) -> Iterator[Finding]:
    """Yield a finding if the price of a future was assumed or interpolated.

    Unlike a forward, a future's price does not follow from the spot or from its neighbours.
    """
    sources, years = market.origin.forward_sources, market.curves.maturities
    unknown = np.isin(sources, ("assumed", "interpolated"))
    is_the_spot = len(years) == 1 and reading.layout.trusts("futures")
    if market.curves.contracts and unknown.any() and not is_the_spot:
        count, first = counted(unknown.sum(), "maturity"), unknown.argmax()
        yield finding("unknown_futures", count=count, maturity=years[first], source=sources[first])


def has_several_futures(audited: Audited) -> bool:
    variances = audited.vols**2 * (curves := audited.market.curves).maturities
    falls = np.any(variances < 0.95 * np.maximum.accumulate(variances))
    return bool(falls and (len(audited.contracts.underlyings) > 1 or _kinks(curves).any()))


def _futures(audited: Audited) -> Iterator[Finding]:
    yield from unknown_futures(audited.reading, audited.market)
    if not audited.market.curves.contracts and has_several_futures(audited):
        yield finding("several_futures")


def _contradicted_curves(audited: Audited) -> Iterator[Finding]:
    given, (curves, _, _, _, pairs) = audited.given, audited.settled
    stated = [m for m in ("rate", "dividend", "forward") if np.isfinite(getattr(given, m)).any()]
    if not stated or not any(len(at_maturity.strike) > 1 for at_maturity in pairs):
        return
    unknown = np.nan * given.rate
    silent = given._replace(rate=unknown, dividend=unknown, forward=unknown)
    free = settled_curves(curves.maturities, silent, pairs).curves
    if not contradicts(pairs, curves, free):
        return
    paired = np.array([len(at_maturity.strike) > 0 for at_maturity in pairs])
    fitted_curves = audited.market.curves
    vols = np.interp(curves.maturities, fitted_curves.maturities, audited.vols)
    total_vols = vols * np.sqrt(curves.maturities)
    in_forward = paired * np.abs(np.log(curves.forwards / free.forwards))
    in_discount = paired * np.abs(np.log(curves.discounts / free.discounts))

    def remedy(meaning: str) -> str:
        if getattr(audited.reading.options, meaning, None) is not None:
            return f"check --{meaning}, which is a decimal, or leave it out"
        is_column = meaning in audited.reading.used
        return f"--column {meaning}= ignores it" if is_column else "check --curve"

    in_vol = in_forward / total_vols
    if "rate" in stated and in_discount.max() > _MATERIAL / 2:
        maturity_index = int(in_discount.argmax())
        mine, theirs = (
            -np.log(c.discounts[maturity_index]) / c.maturities[maturity_index]
            for c in (curves, free)
        )
        yield finding("rate_contradicted", rate=mine, implied=theirs, remedy=remedy("rate"))
    elif np.mean(in_vol[paired] > _MATERIAL) >= 1 / 3 or in_vol.max() >= 2 * _MATERIAL:
        years, mine, theirs = (
            by_maturity[in_vol.argmax()] for by_maturity in (*curves[1:3], free.forwards)
        )
        yield finding(
            "forward_contradicted",
            maturity=years,
            forward=mine,
            implied=theirs,
            remedy=remedy(stated[-1]),
        )


def _unlikely_rate(audited: Audited) -> Iterator[Finding]:
    curves, reading = audited.market.curves, audited.reading
    rate, years = -np.log(curves.discounts[-1]) / curves.maturities[-1], curves.maturities[-1]
    beyond = max(_LOWEST_RATE - rate, rate - _HIGHEST_RATE) * years
    if audited.settled.discount_source == "parity" and beyond > _MATERIAL / 4:
        yield finding("unlikely_rate", rate=rate)
    unchecked = not any(len(pairs.strike) for pairs in audited.settled.pairs)
    unchecked &= bool(np.isnan(audited.vendor_ratios).all())
    is_high = rate > _UNCHECKED_RATE and not rate_warnings("rate", audited.given.rate)
    if unchecked and is_high and "rate" in reading.used:
        yield finding("unchecked_rate", rate=rate, name=reading.name("rate"))


def _kinks(curves: Curves) -> Floats:
    """Return how far each inner log forward lies off the line through its neighbours.

    The result is zero where dividends could explain the gap.
    """
    years, logs = curves.maturities, np.log(curves.forwards)
    share = np.diff(years)[:-1] / (years[2:] - years[:-2])
    gaps = np.abs(logs[1:-1] - (1 - share) * logs[:-2] - share * logs[2:])
    return np.asarray(gaps * (gaps > _KINK * (1 + years[2:] - years[:-2])))


def _far_forward(audited: Audited) -> Iterator[Finding]:
    strike, forward = audited.market.quote_set.strike, audited.market.curves.forwards[0]
    reach = 2 if "prices" in audited.market.kind else 5  # A table may well hold only a far wing.
    if not strike.min() / reach < forward < reach * strike.max():
        yield finding("far_forward", forward=forward)


def _unlikely_borrow(audited: Audited) -> Iterator[Finding]:
    market, curves = audited.market, audited.market.curves
    if curves.contracts:
        return
    borrow = market.convention.borrow_rates(curves)
    most = _CRYPTO_BORROW if audited.contracts.exchange == CRYPTO else _BORROW
    limit = np.where(market.convention.american & (borrow > 0), _HARD_TO_BORROW, most)
    beyond = (np.abs(borrow) - limit) * curves.maturities > STALE_SPOT
    code = "unlikely_borrow" if np.isnan(audited.given.spot) else "unlikely_spot"
    for maturity_index in np.flatnonzero(beyond):
        years, forward = curves.maturities[maturity_index], curves.forwards[maturity_index]
        yield finding(
            code, maturity=years, forward=forward, spot=curves.spot, borrow=borrow[maturity_index]
        )


def _stray_forward(audited: Audited) -> Iterator[Finding]:
    futures, forwards = audited.given.future, audited.settled.curves.forwards
    if np.any(apart := np.abs(forwards / futures - 1) > STALE_SPOT):
        yield finding("stale_future", forward=forwards[apart][0], future=futures[apart][0])
    curves, has_dividends = audited.market.curves, len(audited.given.schedule.time)
    is_one = not (has_dividends or curves.contracts or len(audited.contracts.underlyings) > 1)
    if is_one and (kinks := _kinks(curves)).any():
        maturity_index = int(kinks.argmax()) + 1
        yield finding(
            "stray_forward",
            maturity=curves.maturities[maturity_index],
            forward=curves.forwards[maturity_index],
        )


def _stale_pairs(audited: Audited) -> Iterator[Finding]:
    curves, *_, pairs = audited.settled
    pairs = [
        at_maturity.only(at_maturity.fresh) if at_maturity.fresh.sum() > 1 else at_maturity
        for at_maturity in pairs
    ]
    near = [np.abs(misses[:10]) > 4 for misses in misses_of(pairs, curves)]
    counts = np.array([is_stale.sum() for is_stale in near])
    is_widespread = counts.sum() > max(_STALE_SHARE * sum(map(len, near)), 2)
    # Last prices are never all of one moment, so one stale maturity among many is normal.
    is_local = any(is_stale.sum() > max(len(is_stale) / 3, 1) for is_stale in near)
    if is_widespread or (is_local and audited.market.quote_set.has_spreads):
        yield finding("stale_pairs", maturity=curves.maturities[counts.argmax()])


def _sides_apart(audited: Audited) -> Iterator[Finding]:
    quote_set = audited.market.quote_set
    jumps = []
    for smile in quote_set.smiles:
        first = smile.start + int(np.argmax(quote_set.call[smile]))
        rows = np.arange(first - 2, first + 2)
        is_inside = smile.start <= rows[0] and rows[-1] < smile.stop
        if is_inside and quote_set.call[rows].tolist() == [0, 0, 1, 1]:
            strike, vol = quote_set.strike[rows], quote_set.vol[rows]
            left, middle, right = np.diff(vol) / np.diff(strike)
            beyond = max(middle - max(left, right), min(left, right) - middle) - abs(right - left)
            spreads = np.nan_to_num(quote_set.ask_vol[rows] - quote_set.bid_vol[rows])[1:3].mean()
            jumps.append((beyond * (strike[2] - strike[1]) - spreads) / vol.mean())
    if jumps and np.median(jumps) >= 2.5 * _MATERIAL:
        yield finding("sides_apart", gap=np.median(jumps))


def _vendors_vols(audited: Audited) -> Iterator[Finding]:
    """Yield a finding if the vendor's vols differ from ours by more than its timing explains.

    A vendor may count a few hours more or fewer to expiry, which shows only at the short end.
    """
    known, days = np.isfinite(audited.vendor_ratios), DAYS_A_YEAR * audited.market.curves.maturities
    ratios, days = audited.vendor_ratios[known], days[known]
    if not known.any() or abs(np.log(ratio := np.median(ratios))) < _VENDOR_GAP:
        return
    extra = (days * (ratios**2 - 1))[days.argmin()]
    misses = np.abs(np.log(ratios) - np.log1p(extra / days) / 2)
    if not (abs(extra) < _OWN_CLOCK and np.median(misses) < _VENDOR_GAP / 2):
        yield finding("vendors_vols", ratio=ratio, name=audited.reading.name("vol"))


def _first_variances(years: Floats, variances: Floats, noise: Floats) -> tuple[float, float]:
    """Return the range of total variance that the later expiries make likely for the first.

    `years` holds the maturities on a trading clock.
    """
    spans = np.diff(years)[:3]
    later = np.log(np.diff(variances)[:3] / spans)
    errors = np.hypot(noise[1:], noise[:-1])[:3] / np.diff(variances)[:3]
    # A term structure is steepest at its short end, so its trend may go on and grow.
    trend = _STEEPENING * (later[0] - later[-1])
    low, high = later[0] + np.sort([0.0, trend]) + np.array([-1, 1]) * (errors[0] + _MATERIAL)
    return years[0] * np.exp(low) - noise[0], years[0] * np.exp(high) + noise[0]


def wrong_clock(audited: Audited) -> Iterator[Finding]:
    """Yield a finding if the term structure suggests that the time of the quotes is wrong.

    The forward variances between expiries do not depend on that time, so they show how long the
    first maturity should be.
    """
    market, start, vols = audited.market, audited.timing.start, audited.vols
    years, quote_set = market.curves.maturities, market.quote_set
    is_counted = audited.reading.layout.time_from != "dates"
    if not start or is_counted or len(years) < 2 or years[0] > 480 * _HOURS:
        return
    variances = vols**2 * years
    later = (np.diff(variances) / np.diff(years))[:3]
    if later.min() <= 0 or market.curves.rolls[:4].any():
        return
    first = years[0] / _HOURS
    error, scatter = first * (vols[0] ** 2 / later[0] - 1), np.ptp(np.log(later))
    noise = (
        vols * years * np.nan_to_num(market.at_the_money(quote_set.ask_vol - quote_set.bid_vol)) / 2
    )
    even, *quiet = (
        _first_variances(market.trading_years(weight), variances, noise)
        for weight in (1, 0.3, 0.05)
    )
    is_explained = even[0] < variances[0] < even[1] or np.min(quiet) < variances[0] < np.max(quiet)
    # Term structures do bend, so it takes steady later vols and an error of a likely size.
    is_steady, is_lone = scatter < 0.06, len(later) == 1
    is_a_day = abs(abs(error) - 24) < 4 and not (is_lone and first > 170)
    is_a_zone = 3.5 < abs(error) < 9.5 and first < 100 and audited.timing.is_timed
    lines_up = not is_lone and scatter < 0.02 and 3.5 < abs(error) < 80
    is_exact = "unix_time" in audited.reading.used and not audited.reading.options.date
    is_likely = is_steady and (is_a_day or is_a_zone or lines_up) and not (is_exact or is_explained)
    is_gross = first < 72 and not 0.3 < vols[0] / np.median(vols[1:4]) < 2.5
    if is_gross or (is_likely and abs(error) > 2.5 * _MATERIAL * first):
        hours, way = abs(error), "older" if error > 0 else "newer"
        yield finding(
            "wrong_clock", vol=vols[0], later=later[0] ** 0.5, hours=hours, way=way, start=start
        )


def _losses(audited: Audited) -> Iterator[Finding]:
    return unusual_losses(audited.reading, audited.market)


_OF_VOLS = _futures, _far_forward, _losses
_OF_PRICES = (
    *(_futures, _contradicted_curves, _unlikely_rate, _far_forward, _unlikely_borrow),
    *(_stray_forward, _losses, _stale_pairs, _sides_apart, _vendors_vols, wrong_clock),
)


def doubts_of(audited: Audited) -> Iterator[Finding]:
    """Yield the first doubt that the checks raise, and any about unread bids and asks.

    One cause tends to trip the later checks too, so only the first finding is reported.
    """
    checks = _OF_PRICES if "prices" in audited.market.kind else _OF_VOLS
    yield from islice((found for check in checks for found in check(audited)), 1)
    yield from unread_spreads(audited.reading)
