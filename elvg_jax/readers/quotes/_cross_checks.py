"""Signs that the input was misread. Each check gives a sentence with the likely cause, or none."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._text import counted
from elvg_jax.market._book import Curves
from elvg_jax.market._chain import UNUSED_SIDE
from elvg_jax.market._market import Market
from elvg_jax.market._vol_table import rate_warnings
from elvg_jax.market.contracts._exchanges import CRYPTO
from elvg_jax.market.forwards._forwards import Given, Settled, settled_curves
from elvg_jax.market.forwards._parity import misses_of
from elvg_jax.readers._table_reader import TableReader
from elvg_jax.readers.cells._numbers import parse_numbers
from elvg_jax.readers.formats._grid import SAMPLE_ROWS
from elvg_jax.readers.layouts._vocabulary import ideas_in
from elvg_jax.readers.quotes._contracts import Contracts
from elvg_jax.readers.quotes._corrections import contradicts
from elvg_jax.readers.quotes.timing._expiries import Timing

_LARGE_SHARE, _STALE_SHARE = 0.2, 0.12  # of the rows, and of the pairs near the money
# Chains lose many rows for these reasons, and are none the worse.
_USUAL_REASONS = UNUSED_SIDE, "has no ", "is bid at", "is worth no more", "repeats", "over "
_LOWEST_RATE, _HIGHEST_RATE, _UNCHECKED_RATE = -0.03, 0.25, 0.095
_BORROW, _CRYPTO_BORROW = 0.25, 0.6  # the most a year, either way
_HARD_TO_BORROW = 1.0  # the most for a stock, whose options are American
_STALE_SPOT, _KINK = 0.03, 0.025  # in log forward
_MOST_CONTANGO = 1.0  # a year
_MATERIAL = 0.02  # of a vol
_VENDOR_GAP, _STEEPENING = 0.1, 3.0
_HOURS = 1 / (24 * DAYS_A_YEAR)


@dataclass(frozen=True)
class Reading:
    """All that the checks look at."""

    reader: TableReader
    contracts: Contracts
    timing: Timing
    given: Given
    settled: Settled  # with the maturities that lost all their quotes
    market: Market
    vendor_ratios: Floats  # by maturity, of our vols to the input's own; NaN where it has none

    @cached_property
    def vols(self) -> Floats:
        """At the money."""
        return self.market.at_the_money(self.market.book.vol)


def unknown_futures(market: Market, is_stated: bool) -> str | None:
    """Unlike a forward, a future's price does not follow from the spot, or from its neighbours."""
    sources, years = market.origin.forward_sources, market.curves.maturities
    unknown = np.isin(sources, ("assumed", "interpolated"))
    if not (market.curves.contracts and unknown.any()) or (len(years) == 1 and is_stated):
        return None
    return (
        f"Nothing gives the future's price at {counted(unknown.sum(), 'maturity')}, the first "
        f"being {years[unknown][0]:.4g}, so it is {sources[unknown.argmax()]}: add a column of "
        "forwards, or see --curve."
    )


def _futures(reading: Reading) -> str | None:
    names, curves = reading.contracts.underlyings, reading.market.curves
    if curves.contracts:
        return unknown_futures(reading.market, bool(reading.reader.options.futures))
    variances = reading.vols**2 * curves.maturities
    falls = np.any(variances < 0.95 * np.maximum.accumulate(variances))
    if not falls or not (len(names) > 1 or _kinks(curves).any()):
        return None
    return (
        "Total variance falls with time, and each expiry seems to be on a future of its own, as "
        "for the VIX and commodities. One underlying cannot do that: give --futures."
    )


def _contradicted_curves(reading: Reading) -> str | None:
    given, (curves, _, _, _, pairs) = reading.given, reading.settled
    stated = [m for m in ("rate", "dividend", "forward") if np.isfinite(getattr(given, m)).any()]
    if not stated or not any(len(own.strike) > 1 for own in pairs):
        return None
    unknown = np.nan * given.rate
    silent = given._replace(rate=unknown, dividend=unknown, forward=unknown)
    free = settled_curves(curves.maturities, silent, pairs).curves
    if not contradicts(pairs, curves, free):
        return None
    paired = np.array([len(own.strike) > 0 for own in pairs])
    own = reading.market.curves
    vols = np.interp(curves.maturities, own.maturities, reading.vols)
    total_vols = vols * np.sqrt(curves.maturities)
    in_forward = paired * np.abs(np.log(curves.forwards / free.forwards))
    in_discount = paired * np.abs(np.log(curves.discounts / free.discounts))

    def remedy(meaning: str) -> str:
        if getattr(reading.reader.options, meaning, None) is not None:
            return f"check --{meaning}, which is a decimal, or leave it out"
        return (
            f"--column {meaning}= ignores it" if meaning in reading.reader.used else "check --curve"
        )

    if "rate" in stated and in_discount.max() > _MATERIAL / 2:
        term = int(in_discount.argmax())
        mine, theirs = (-np.log(c.discounts[term]) / c.maturities[term] for c in (curves, free))
        return f"The rate is {mine:.2%}, but put-call parity gives {theirs:.2%}: {remedy('rate')}."
    in_vol = in_forward / total_vols
    if np.mean(in_vol[paired] > _MATERIAL) < 1 / 3 and in_vol.max() < 2 * _MATERIAL:
        return None
    term = int(in_vol.argmax())
    return (
        f"The forward at maturity {curves.maturities[term]:.4g} is {curves.forwards[term]:.6g}, "
        f"but put-call parity gives {free.forwards[term]:.6g}: {remedy(stated[-1])}."
    )


def _unlikely_rate(reading: Reading) -> str | None:
    curves, reader = reading.market.curves, reading.reader
    rate, years = -np.log(curves.discounts[-1]) / curves.maturities[-1], curves.maturities[-1]
    beyond = max(_LOWEST_RATE - rate, rate - _HIGHEST_RATE) * years
    if reading.settled.discount_source == "parity" and beyond > _MATERIAL / 4:
        return (
            f"Put-call parity implies a rate of {rate:.1%}, which hardly a market has. The style, "
            "the quote date or some prices may be wrong: see --american, --date and --rate."
        )
    unchecked = not any(len(own.strike) for own in reading.settled.pairs)
    unchecked &= bool(np.isnan(reading.vendor_ratios).all())
    is_high = rate > _UNCHECKED_RATE and not rate_warnings("rate", reading.given.rate)
    if not (unchecked and is_high and "rate" in reader.used):
        return None
    name = reader.used["rate"]
    return f"The rate is read as {rate:.1%}. If it is percent, give --column 'rate_percent={name}'."


def _kinks(curves: Curves) -> Floats:
    """How far each inner log forward is off its neighbours' line, if by more than dividends do."""
    years, logs = curves.maturities, np.log(curves.forwards)
    share = np.diff(years)[:-1] / (years[2:] - years[:-2])
    gaps = np.abs(logs[1:-1] - (1 - share) * logs[:-2] - share * logs[2:])
    return np.asarray(gaps * (gaps > _KINK * (1 + years[2:] - years[:-2])))


def _unlikely_borrow(reading: Reading) -> str | None:
    market = reading.market
    book, curves = market.book, market.curves
    if not 0.5 * book.strike.min() < curves.forwards[0] < 2 * book.strike.max():
        return (
            f"The forward, {curves.forwards[0]:.6g}, is far from every strike: check their units, "
            "and --spot."
        )
    if curves.contracts:
        return None
    borrow = market.convention.borrow_rates(curves)
    most = _CRYPTO_BORROW if reading.contracts.exchange == CRYPTO else _BORROW
    limit = np.where(market.convention.american & (borrow > 0), _HARD_TO_BORROW, most)
    beyond = (np.abs(borrow) - limit) * curves.maturities > _STALE_SPOT
    if not beyond.any():
        return None
    term = int(beyond.argmax())
    if np.isnan(reading.given.spot):
        return (
            f"The forwards imply a borrow rate of {borrow[term]:.0%}. The options may be on "
            "futures, or a large dividend due: see --futures and --dividends."
        )
    return (
        f"The forward at maturity {curves.maturities[term]:.4g} is {curves.forwards[term]:.6g} on "
        f"a spot of {curves.spot:.6g}, a borrow rate of {borrow[term]:.0%}. The spot may be stale "
        "or in other units, or the options on futures: see --spot, --futures and --dividends."
    )


def _stray_forward(reading: Reading) -> str | None:
    futures, forwards = reading.given.future, reading.settled.curves.forwards
    if np.any(apart := np.abs(forwards / futures - 1) > _STALE_SPOT):
        return (
            f"Put-call parity gives a forward of {forwards[apart][0]:.6g} where the underlying is "
            f"at {futures[apart][0]:.6g}. One is stale: --column forward=NAME takes the latter."
        )
    curves, has_dividends = reading.market.curves, len(reading.given.schedule.time)
    kinks = _kinks(curves)
    if has_dividends or curves.contracts or len(reading.contracts.underlyings) > 1:
        return None
    if not kinks.any():
        return None
    term = int(kinks.argmax()) + 1
    return (
        f"The forward at maturity {curves.maturities[term]:.4g}, {curves.forwards[term]:.6g}, is "
        "out of line with its neighbours. Its quotes may be stale: see --curve and --dividends."
    )


def _stale_pairs(reading: Reading) -> str | None:
    curves, *_, pairs = reading.settled
    pairs = [own.only(own.fresh) if own.fresh.sum() > 1 else own for own in pairs]
    near = [np.abs(misses[:10]) > 4 for misses in misses_of(pairs, curves)]
    counts = np.array([own.sum() for own in near])
    is_widespread = counts.sum() > max(_STALE_SHARE * sum(map(len, near)), 2)
    # Last prices are never all of one moment, so one such maturity among many is no news.
    is_local = any(own.sum() > max(len(own) / 3, 1) for own in near)
    if not (is_widespread or (is_local and reading.market.book.has_spreads)):
        return None
    return (
        f"At maturity {curves.maturities[counts.argmax()]:.4g}, many calls and puts near the money "
        "break parity by a wide margin. Some may be stale, and the forward wrong: see --curve."
    )


def _sides_apart(reading: Reading) -> str | None:
    book = reading.market.book
    jumps = []
    for own in book.smiles:
        first = own.start + int(np.argmax(book.call[own]))
        rows = np.arange(first - 2, first + 2)
        if (
            own.start <= rows[0]
            and rows[-1] < own.stop
            and book.call[rows].tolist() == [0, 0, 1, 1]
        ):
            strike, vol = book.strike[rows], book.vol[rows]
            left, middle, right = np.diff(vol) / np.diff(strike)
            beyond = max(middle - max(left, right), min(left, right) - middle) - abs(right - left)
            spreads = np.nan_to_num(book.ask_vol[rows] - book.bid_vol[rows])[1:3].mean()
            jumps.append((beyond * (strike[2] - strike[1]) - spreads) / vol.mean())
    if not jumps or np.median(jumps) < 2.5 * _MATERIAL:
        return None
    return (
        f"The vols of calls and of puts are {np.median(jumps):.0%} apart at the forward, so that "
        "or the style is wrong: see --spot, --rate, --dividend and --american."
    )


def _vendors_vols(reading: Reading) -> str | None:
    ratios = reading.vendor_ratios[np.isfinite(reading.vendor_ratios)]
    if not len(ratios) or abs(np.log(ratio := np.median(ratios))) < _VENDOR_GAP:
        return None
    return (
        f"Near the money our vols are {ratio:.2f} times those in "
        f"{reading.reader.table.names['vol']!r}. The quote date, the rate or the prices' units "
        "may be misread: see --date and --rate."
    )


def _first_variances(years: Floats, variances: Floats, noise: Floats) -> tuple[float, float]:
    """The least and the most that the later expiries make likely for the first, on this clock."""
    spans = np.diff(years)[:3]
    later = np.log(np.diff(variances)[:3] / spans)
    errors = np.hypot(noise[1:], noise[:-1])[:3] / np.diff(variances)[:3]
    # A term structure is steepest at its short end, so its trend may go on and grow.
    trend = _STEEPENING * (later[0] - later[-1])
    low, high = later[0] + np.sort([0.0, trend]) + np.array([-1, 1]) * (errors[0] + _MATERIAL)
    return years[0] * np.exp(low) - noise[0], years[0] * np.exp(high) + noise[0]


def _wrong_clock(reading: Reading) -> str | None:
    """Later forward variances do not depend on the quotes' time, and so tell the first maturity."""
    market, start, vols = reading.market, reading.timing.start, reading.vols
    years, book = market.curves.maturities, market.book
    if not start or reading.timing.is_counted or len(years) < 2 or years[0] > 480 * _HOURS:
        return None
    variances = vols**2 * years
    later = (np.diff(variances) / np.diff(years))[:3]
    if later.min() <= 0 or market.curves.rolls[:4].any():
        return None
    first = years[0] / _HOURS
    error, scatter = first * (vols[0] ** 2 / later[0] - 1), np.ptp(np.log(later))
    noise = vols * years * np.nan_to_num(market.at_the_money(book.ask_vol - book.bid_vol)) / 2
    even, *quiet = (
        _first_variances(market.trading_years(weight), variances, noise)
        for weight in (1, 0.3, 0.05)
    )
    is_explained = even[0] < variances[0] < even[1] or np.min(quiet) < variances[0] < np.max(quiet)
    # Term structures do bend, so it takes steady later vols and an error of a likely size.
    is_steady, is_lone = scatter < 0.06, len(later) == 1
    is_a_day = abs(abs(error) - 24) < 4 and not (is_lone and first > 170)
    is_a_zone = 3.5 < abs(error) < 9.5 and first < 100 and reading.timing.is_timed
    lines_up = not is_lone and scatter < 0.02 and 3.5 < abs(error) < 80
    is_exact = "unix_time" in reading.reader.used and not reading.reader.options.date
    is_likely = is_steady and (is_a_day or is_a_zone or lines_up) and not (is_exact or is_explained)
    is_gross = first < 72 and not 0.3 < vols[0] / np.median(vols[1:4]) < 2.5
    if not (is_gross or (is_likely and abs(error) > 2.5 * _MATERIAL * first)):
        return None
    return (
        f"The first expiry's vol is {vols[0]:.1%}, where the next ones suggest "
        f"{later[0] ** 0.5:.1%}. Unless an event explains it, the quotes are about "
        f"{abs(error):.0f} hours {'older' if error > 0 else 'newer'} than {start:%Y-%m-%d %H:%M}: "
        "see --date and --expiry-time."
    )


def _unusual_losses(reading: Reading) -> str | None:
    if fault := reading.reader.main_fault(_LARGE_SHARE):
        return f"{fault}. If they are sound, see --column, --decimal and --day-first."
    own = reading.reader.reasons
    reasons = Counter(row.reason for row in reading.market.dropped) - Counter(own.values())
    unusual = [
        (n, reason) for reason, n in reasons.items() if not reason.startswith(_USUAL_REASONS)
    ]
    count, reason = max(unusual, default=(0, ""))
    if count <= max(_LARGE_SHARE * reading.reader.alive.sum(), 2):
        return None
    flags = "--underlying and --date" if "several" in reason else "--spot and --column"
    return f"{count} rows are left out, since each {reason}. If they are sound, see {flags}."


def _unread_spreads(reading: Reading) -> str | None:
    """Columns that name a bid, or two that lie close either side of the single price."""
    reader = reading.reader
    if reader.has("bid", "bid_vol") or reader.options.columns or not reader.has("price"):
        return None
    unread = [own for own in reader.table.unread[:100] if "other" not in ideas_in(own[0])]
    for name, cells in unread:
        if {"bid", "ask"} <= ideas_in(name) and any(map(str.isdigit, "".join(cells))):
            return f"The column {name!r} is not used: split it into one of bids and one of asks."
    prices = parse_numbers(reader.table.columns["price"][:SAMPLE_ROWS], reader.mark)
    below, above = [], []
    for name, cells in unread:
        ratios = parse_numbers(cells, reader.mark) / prices[: len(cells)]
        below += [name] * bool(np.mean((ratios > 0.5) & (ratios < 1)) > 0.6)
        above += [name] * bool(np.mean((ratios > 1) & (ratios < 2)) > 0.6)
    if not (below and above):
        return None
    return (
        f"The columns {below[0]!r} and {above[0]!r} look like bids and asks, but are not used: "
        f"give --column 'bid={below[0]}' --column 'ask={above[0]}'."
    )


# A cause shows in the checks after its own too, so only the first to speak is heard.
_OF_VOLS = _futures, _unusual_losses
_OF_PRICES = (
    _futures,
    _contradicted_curves,
    _unlikely_rate,
    _unlikely_borrow,
    _stray_forward,
    _unusual_losses,
    _stale_pairs,
    _sides_apart,
    _vendors_vols,
    _wrong_clock,
)


def _has_steep_forwards(reading: Reading) -> bool:
    """Whether they rise for good, and faster than any interest could make them."""
    logs, years = np.log(reading.market.curves.forwards), reading.market.curves.maturities
    gains = np.minimum.accumulate(logs[::-1])[::-1][1:] - np.maximum.accumulate(logs)[:-1]
    return bool(np.any(gains > _STALE_SPOT + _MOST_CONTANGO * np.diff(years)))


def overturned_by(reading: Reading) -> str:
    """The reader's guess that the quotes speak against, if it has another to try."""
    options, contracts = reading.reader.options, reading.contracts
    is_open = options.futures is None and options.dividends is None
    is_open &= not (contracts.exchange or reading.market.curves.contracts)
    if is_open and (_has_steep_forwards(reading) or _futures(reading)):
        return "one underlying"
    is_priced = "prices" in reading.market.kind
    return "quote time" * bool(reading.timing.is_overnight and is_priced and _wrong_clock(reading))


def doubts_of(reading: Reading) -> list[str]:
    given, checks = reading.given, _OF_PRICES if "prices" in reading.market.kind else _OF_VOLS
    first = next(filter(None, (check(reading) for check in checks)), None)
    rates = rate_warnings("rate", given.rate) + rate_warnings("dividend", given.dividend)
    return [*rates, *filter(None, [first, _unread_spreads(reading)])]
