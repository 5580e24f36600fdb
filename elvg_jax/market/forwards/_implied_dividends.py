"""Cash dividends that no schedule gave, from American prices.

Read as a steady yield, they make a call's early exercise before an ex-date look like a higher vol
and a lower rate. The forwards show their sizes, and between which expiries they fall:

    F(T) D(T) = S (1 - b T) - Σ cash(t) D(t),  over the ex-dates t up to T,

with a borrow rate b that is held near zero. The ex-dates are evenly spaced, as a company's are.
The first of them and the rate are those at which parity holds best, once the premia are taken out.
Parity's slope alone cannot tell the rate here, since higher premia would make up for a lower one.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax.market._quote_set import Curves
from elvg_jax.market.forwards._american_parity import (
    american_misfit,
    sampled,
    settled_american_curves,
    telling,
)
from elvg_jax.market.forwards._forwards import Given, Settled
from elvg_jax.market.forwards._parity import Pairs
from elvg_jax.model.surface._curves import Dividends

_PERIODS = 91, 182, 364, 10**5  # in days; the last stands for a single dividend
_LATEST_FIRST = 400  # days
# Standard deviations: of the borrow rate, of a stale spot, and of a size about the usual one.
_BORROW, _STALE_SPOT, _SIZES = 0.01, 2e-3, 0.2
# A forward's error beyond its quoted uncertainty, as a share of the spot at one year.
_ROUGH_FORWARD = 5e-4
_SMALLEST = 1.5e-3  # A dividend below this share of the spot moves no vol by more than about 20 bp.
_MOST_PATTERNS, _MOST_TERMS, _FEWEST_PAIRS, _SHORTEST = 3, 8, 6, 2 / DAYS_A_YEAR
_FEW_PAIRS = 5  # so many pairs fix an expiry's forward once the rate is fixed
_LEAST_YIELD = 0.007  # below this yield no dividends are sought, unless the rate is negative
_NOISE, _STALE = 0.02, 0.5  # misfits: of sound spreads, and of single prices that are stale
_CLEARLY_BETTER, _HOPELESS = 12.0, 30.0  # twice a log likelihood ratio
# The rates that are tried, in steps of this size, and the first of them.
_RATE_STEP, _RATES, _USUAL_RATE = 0.001, range(-10, 151), 40
_TOLERANCE = 1e-4  # in a log forward, while dates are compared


class _Pattern(NamedTuple):
    """Evenly spaced ex-dates. Any first day in its range puts them between the same expiries."""

    period: int
    firsts: range

    def times(self, first: int, maturities: Floats) -> Floats:
        """Return the ex-dates in years. An option that expires on one sees the drop at any hour."""
        expiry_days = np.rint(DAYS_A_YEAR * maturities)
        days = np.arange(first, expiry_days[-1] + 1, self.period)
        return np.minimum(days / DAYS_A_YEAR, maturities[expiry_days.searchsorted(days)])

    @property
    def middle(self) -> int:
        return self.firsts[len(self.firsts) // 2]


class _Guess(NamedTuple):
    pattern: _Pattern
    first: int
    rate: int  # in units of `_RATE_STEP`


class _Candidate(NamedTuple):
    cost: float  # minus twice the log likelihood
    misfit: float
    schedule: Dividends
    settled: Settled


def _patterns(maturities: Floats) -> list[_Pattern]:
    days, found = np.rint(DAYS_A_YEAR * maturities).astype(int).tolist(), {}
    for period in _PERIODS:
        last = min(period, days[-1], _LATEST_FIRST)
        ends = sorted({0, last, *((day - 1) % period + 1 for day in days if day)})
        for span in (range(a + 1, b + 1) for a, b in pairwise(ends) if b <= last):
            # With one ex-date to come, every period gives the same schedule.
            found[span, period * (span[0] + period <= days[-1])] = _Pattern(period, span)
    return list(found.values())


def _fitted_cash(
    times: Floats, curves: Curves, doubts: Floats, borrow: float = _BORROW
) -> tuple[Floats, float]:
    """Return the dividends' sizes that best explain the forwards, and the χ² that is left."""
    years, count = curves.maturities, len(times)
    paid = (times <= years[:, None]) * np.exp(
        np.interp(times, np.append(0, years), np.append(0, np.log(curves.discounts)))
    )
    errors = np.hypot(doubts / curves.spot, _ROUGH_FORWARD * np.sqrt(years))
    lost = (1 - curves.forwards * curves.discounts / curves.spot) / errors
    # The unknowns are the spot's error, the borrow rate, the usual size, and each size less that.
    design = np.column_stack([np.ones(len(years)), years, paid.sum(axis=1), paid]) / errors[:, None]
    usual = abs(lost[-1] / design[-1, 2]) if count else 1.0
    priors = np.diag(1 / np.array([_STALE_SPOT, borrow, 1.0, *[_SIZES * usual + 1e-9] * count]))
    rows, target = np.vstack([design, priors]), np.append(lost, np.zeros(len(priors)))
    found = np.linalg.lstsq(rows, target)[0]
    return curves.spot * (found[2] + found[3:]), float(np.sum((rows @ found - target) ** 2))


def _schedule(times: Floats, doubts: Floats, curves: Curves) -> Dividends:
    cash = _fitted_cash(times, curves, doubts)[0]
    # A trial that is far off may ask for a size that no dividend has.
    return Dividends(times, np.clip(cash, 0.0, curves.spot / (2 * len(times))), 0 * times)


def _likeliest(patterns: list[_Pattern], curves: Curves, doubts: Floats) -> list[_Pattern]:
    """Select the patterns that best explain the forwards alone.

    The interest rate is not yet known well, so the borrow rate gets a wider prior.
    """
    fits = [
        _fitted_cash(pattern.times(pattern.middle, curves.maturities), curves, doubts, 3 * _BORROW)
        for pattern in patterns
    ]
    paying = [at for at, (cash, _) in enumerate(fits) if cash.max() > _SMALLEST * curves.spot]
    most = 3 * min(left for _, left in fits) + 10
    order = sorted(paying, key=lambda at: fits[at][1])[:_MOST_PATTERNS]
    return [patterns[at] for at in order if fits[at][1] < most]


class _DividendSearch:
    def __init__(self, given: Given, pairs: list[Pairs], plain: Settled) -> None:
        self.given, self.pairs, self.plain = given, pairs, plain
        self.maturities, self.has_rate = plain.curves.maturities, np.isfinite(given.rate).any()
        self.doubts = np.array([smile.doubt.min(initial=np.inf) for smile in pairs])
        self.sample = sampled(pairs, np.linspace(0, len(pairs) - 1, _MOST_TERMS).round().tolist())
        self.count = sum(len(smile.strike) for smile in self.sample)
        self.few = [telling(smile, plain.curves.spot, _FEW_PAIRS) for smile in pairs]
        self.trials: dict[_Guess, _Candidate] = {}

    def judged(self, settled: Settled, schedule: Dividends, borrow: float = _BORROW) -> _Candidate:
        misfit = american_misfit(self.sample, settled.curves, schedule)
        left = _fitted_cash(schedule.time, settled.curves, self.doubts, borrow)[1]
        cost = np.nan_to_num(self.count * np.log(misfit + 1e-4) + left, nan=np.inf)
        return _Candidate(float(cost), misfit, schedule, settled)

    def at_rate(self, curves: Curves, steps: int) -> Curves:
        discounts = np.exp(-_RATE_STEP * steps * self.maturities)
        return curves if self.has_rate else curves._replace(discounts=discounts)

    def solved(
        self, guess: _Guess, start: Curves, roughly: bool, is_flat: bool = True
    ) -> _Candidate:
        rates = np.full(len(self.maturities), _RATE_STEP * guess.rate)
        given = self.given._replace(rate=rates) if is_flat and not self.has_rate else self.given
        paying = partial(_schedule, guess.pattern.times(guess.first, self.maturities), self.doubts)
        pairs, tolerance = (self.few, _TOLERANCE) if roughly else (self.pairs, _TOLERANCE / 20)
        settled = settled_american_curves(self.maturities, given, pairs, paying, start, tolerance)
        return self.judged(settled, paying(settled.curves))

    def cost(self, guess: _Guess) -> float:
        if guess not in self.trials:
            best = self.trials[self.best].settled if self.trials else self.plain
            self.trials[guess] = self.solved(guess, self.at_rate(best.curves, guess.rate), True)
        return self.trials[guess].cost

    @property
    def best(self) -> _Guess:
        return min(self.trials, key=self.cost)

    def descended(self, guess: _Guess, steps: tuple[int, ...], field: str = "rate") -> _Guess:
        """Search downhill along the rate or the first ex-date. The cost has one minimum in each."""
        if field == "rate" and self.has_rate:
            return guess
        values = _RATES if field == "rate" else range(1, guess.pattern.firsts.stop)
        for step in steps:
            for move in (step, -step):
                start = guess
                while (value := getattr(guess, field) + move) in values:
                    if self.cost(other := guess._replace(**{field: value})) >= self.cost(guess):
                        break
                    guess = other
                if guess != start:
                    break
        return guess

    def refined(self, guess: _Guess) -> _Guess:
        """Improve the first ex-date and the rate of a guess.

        Calls are exercised just before an ex-date, so one on the eve of an expiry hardly shows in
        that forward, and looks like a later one. Such a date is tried too.
        """
        eves = [guess.pattern.firsts[0] - 2] if guess.pattern.firsts[0] > 2 else []
        guess = min([guess, *(guess._replace(first=day) for day in eves)], key=self.cost)
        guess = self.descended(guess, (27, 9, 3), "first")
        return self.descended(self.descended(guess, (4, 1)), (3, 1), "first")


def _has_drops(patterns: list[_Pattern], curves: Curves, doubts: Floats) -> bool:
    """Whether some ex-dates explain the forwards, and no steady yield does."""
    each = (pattern.times(pattern.middle, curves.maturities) for pattern in patterns)
    left = min(_fitted_cash(times, curves, doubts, 5 * _BORROW)[1] for times in each)
    steady = _fitted_cash(np.zeros(0), curves, doubts, borrow=1.0)[1]
    return left < 2 * len(doubts) and steady > left + _CLEARLY_BETTER / 2


def with_implied_dividends(
    given: Given, pairs: list[Pairs], plain: Settled, has_spreads: bool
) -> tuple[Given, Settled]:
    """Add cash dividends to `given` and solve the curves again, if parity clearly needs some.

    Otherwise the result is `given` and `plain`, the solution with no dividends.
    """
    curves, maturities = plain.curves, plain.curves.maturities
    rate, paid = -np.log([curves.discounts[-1], curves.dividend_discounts[-1]]) / maturities[-1]
    if (paid < _LEAST_YIELD and rate >= 0) or maturities[-1] < _SHORTEST:
        return given, plain
    search, patterns = _DividendSearch(given, pairs, plain), _patterns(maturities)
    if search.count < _FEWEST_PAIRS or np.isinf(search.doubts[-1]):
        return given, plain
    without = search.judged(plain, given.schedule, borrow=1.0)
    has_drops = _has_drops(patterns, curves, search.doubts)
    if not (has_drops or without.misfit > _NOISE) or (not has_spreads and without.misfit > _STALE):
        return given, plain

    def guesses(curves: Curves, rate: int) -> list[_Guess]:
        likely = _likeliest(patterns, search.at_rate(curves, rate), search.doubts)
        return [_Guess(pattern, pattern.middle, rate) for pattern in likely]

    if not (first_guesses := guesses(curves, _USUAL_RATE)):
        return given, plain
    best = search.descended(min(first_guesses, key=search.cost), (16, 6))
    # The first forwards were found with the wrong premia, so the patterns get a second look.
    others = guesses(search.trials[best].settled.curves, best.rate)
    for guess in sorted(dict.fromkeys([best, *others]), key=search.cost)[:2]:
        if search.cost(guess) < without.cost + _HOPELESS:
            search.refined(guess)
    if search.cost(search.best) > without.cost + _HOPELESS:
        return given, plain

    # Rates are seldom flat, so parity's own curve is taken where it does as well.
    flat = search.solved(search.best, search.trials[search.best].settled.curves, False)
    free = search.solved(search.best, flat.settled.curves, False, is_flat=False)
    found = free if free.cost < flat.cost + 1 else flat
    is_better = found.cost < without.cost - _CLEARLY_BETTER and found.misfit < 1.1 * without.misfit
    if not (is_better and found.schedule.cash.max() > _SMALLEST * curves.spot):
        return given, plain
    settled = found.settled._replace(discount_source=plain.discount_source)
    return given._replace(schedule=found.schedule), settled
