"""Read the terms that only some kinds of position have: rebates, dates, coupons, past fixings.

Each kind takes the cells that it needs. A row is refused if it fills a cell that its kind does not
take.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elvg_jax._arrays import Bools, Floats
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_FIXINGS
from elvg_jax.market._market import Market
from elvg_jax.pricing._finite_differences import NO_UPPER
from elvg_jax.pricing._holdings import ON_PATHS, TOUCHES
from elvg_jax.pricing.exotics._monitoring import ALWAYS, AT_EXPIRY, Monitoring, monitoring_of
from elvg_jax.pricing.exotics._terms import (
    AsianTerms,
    AutocallTerms,
    CliquetTerms,
    Details,
    ForwardStartTerms,
    RunningSwapTerms,
)
from elvg_jax.readers._reading import Reading
from elvg_jax.readers._vocabulary import FLAGS, WORDS, words_of
from elvg_jax.readers.cells._numbers import parse_numbers
from elvg_jax.readers.positions._payoffs import BLANK, Payoffs
from elvg_jax.readers.positions._schedules import Schedules, entries_of
from elvg_jax.readers.positions._terms import MOST_DECIMAL_VOL, OWN_STRIKES, is_filled

MEANINGS = tuple(WORDS["book"]["exotic_columns"])

_FARTHEST = 5.0  # A price must be within this factor of the spot or the strike.
_WHEN_PAID = {"hit": True, "touch": True, "immediate": True, "expiry": False, "maturity": False}


class ExoticTerms(NamedTuple):
    """The terms of the positions, with one entry per row as in `Holdings`."""

    kind: NDArray[np.str_]
    strike: Floats
    lower: Floats
    at_expiry: Bools
    rebate: Floats
    pays_at_hit: Bools
    details: NDArray[np.object_]


class _TermError(Exception):
    """A bad term. Its arguments are the reason, and the faulty column's meaning or ""."""


class _Position:
    """A reader of one row's cells. What is read goes into that row of `terms`."""

    def __init__(
        self,
        reading: Reading,
        payoffs: Payoffs,
        terms: ExoticTerms,
        schedules: Schedules,
        row: int,
        spot: float,
        maturity: float,
    ) -> None:
        self.reading, self.terms, self.schedules, self.row = reading, terms, schedules, row
        self.payoff = Payoffs._make(field[row] for field in payoffs)
        self.spot, self.maturity, self.taken = spot, maturity, set[str]()

    def cell(self, meaning: str) -> str:
        self.taken.add(meaning)
        cell = self.reading.cells(meaning)[self.row]
        return "" if cell.lower() in BLANK else cell

    def needed(self, meaning: str) -> str:
        if not (cell := self.cell(meaning)):
            kind = self.terms.kind[self.row]
            raise _TermError(f"this {kind} cannot be valued without a column {meaning}", "")
        return cell

    def is_percent(self, meaning: str) -> bool:
        return "%" in self.cell(meaning) + self.reading.name(meaning)

    def numbers(self, meaning: str, none: float = np.nan) -> Floats:
        """Return the list of numbers in a cell. A dash in the list stands for `none`."""
        entries = entries_of(cell) if (cell := self.cell(meaning)) else []
        values = parse_numbers(
            entries, self.reading.mark(meaning), "%" in self.reading.name(meaning)
        )
        values[[entry.lower() in BLANK for entry in entries]] = none
        if np.isnan(values).any():
            raise _TermError("is not a number, nor a list of them with ; between", meaning)
        return values

    def number(self, meaning: str, otherwise: float) -> float:
        if len(values := self.numbers(meaning)) > 1:
            raise _TermError("must be one number", meaning)
        return float(values[0]) if len(values) else otherwise

    def require_shares(self, meaning: str, values: Floats | float) -> None:
        is_large = (np.abs(values) >= 1) & np.isfinite(values)
        if is_large.any() and not self.is_percent(meaning):
            raise _TermError("must be a share: write 2% or 0.02", meaning)

    def prices(self, meaning: str, values: Floats, strike: float | None = None) -> Floats:
        """Check and return prices of the underlying. With a `strike`, they may be shares of it."""
        is_set, unit = values < NO_UPPER, strike or self.spot
        if strike and (self.is_percent(meaning) or (values[is_set] < unit / _FARTHEST**2).all()):
            values = np.where(is_set, values * strike, values)
        if not (np.abs(np.log(values[is_set] / unit)) < np.log(_FARTHEST)).all():
            other = ", or a share of the strike as in 90%" if strike else ""
            raise _TermError(f"must be a price of the underlying{other}", meaning)
        return values

    def time(self, meaning: str, otherwise: float) -> float:
        try:
            return self.schedules.time(cell) if (cell := self.cell(meaning)) else otherwise
        except InputError as error:
            raise _TermError(str(error), meaning) from None

    def start(self, otherwise: float = 0.0) -> float:
        starts = {self.time(key, np.inf) for key in self.reading.numbered("start")} - {np.inf}
        if len(starts) > 1 or max(starts, default=-1.0) >= self.maturity:
            raise _TermError("it must have one start, before its expiry", "")
        return starts.pop() if starts else otherwise

    def dates(self, start: float, frequency: str = "") -> Floats:
        try:
            return self.schedules.times(frequency or self.needed("dates"), start, self.maturity)
        except InputError as error:
            raise _TermError(str(error), "" if frequency else "dates") from None

    def fixings(self, times: Floats) -> Floats:
        """Return the fixings at the past `times`. Today's may be left out, and is then the spot."""
        found, past = self.prices("fixings", self.numbers("fixings")), times[times <= 0]
        if len(found) + 1 == len(past) and past[-1] == 0:
            found = np.append(found, self.spot)
        if len(found) != len(past):
            raise _TermError(
                f"{len(past)} of its dates have passed, but it has {len(found)} fixings", ""
            )
        if len(times) - len(past) > MAX_FIXINGS:
            raise _TermError(f"it is over the limit of {MAX_FIXINGS:,} dates to come", "")
        return found

    def monitoring(self, has_own_dates: bool = False) -> Monitoring:
        """Return when the barrier is monitored.

        Past dates and today are left out, since the row's state already accounts for them.
        """
        when = str(self.payoff.watching)
        window = self.time("window_start", 0.0), self.time("window_end", np.inf)
        if not window[0] < window[1]:
            raise _TermError("its window must end after it starts", "")
        if when == "at expiry":
            return AT_EXPIRY if window[1] >= self.maturity else Monitoring(())
        if when == "always" or (not when and (has_own_dates or not self.cell("dates"))):
            if not has_own_dates and self.cell("dates"):
                raise _TermError("is for a barrier that is not always watched", "dates")
            return monitoring_of(window=window)
        times = self.dates(0.0, "" if when in ("", "on dates") else when)
        if when not in ("", "on dates") and not has_own_dates and self.cell("dates"):
            raise _TermError(f"is for a barrier that is not watched {when}", "dates")
        times = times[(times > 0) | (self.maturity == 0)]
        return replace(monitoring_of(times, window=window), daily=when == "daily")


def _barrier(position: _Position) -> Details:
    terms, row = position.terms, position.row
    kind, paid = terms.kind[row], position.cell("rebate_at")
    rebate = 0.0 if kind in TOUCHES else position.number("rebate", 0.0)
    if rebate < 0 or (rebate and position.is_percent("rebate")):
        raise _TermError("must be cash for each unit of the underlying", "rebate")
    said = {_WHEN_PAID.get(word) for word in words_of(paid) if word not in ("at", "on")}
    is_late = kind in ("knock-in", "no-touch")
    if not said <= ({False} if is_late else {True, False}) or len(said) > 1:
        raise _TermError(
            f"must be {'expiry' if is_late else 'hit or expiry'} for a {kind}", "rebate_at"
        )
    terms.rebate[row], terms.pays_at_hit[row] = rebate, said != {False}
    monitoring = position.monitoring()
    if position.payoff.is_hit:
        if kind in TOUCHES:
            terms.kind[row], terms.rebate[row] = "touched", 1.0 * (kind == "one-touch")
        return None
    # Vanillas and digitals make up a barrier at expiry, but not its rebate.
    terms.at_expiry[row] = monitoring == AT_EXPIRY and not rebate and kind not in TOUCHES
    return None if monitoring == ALWAYS or terms.at_expiry[row] else monitoring


def _autocallable(position: _Position) -> Details:
    terms, row, start = position.terms, position.row, position.start()
    times = position.dates(start)
    if start > 0 or times[-1] != position.maturity:
        raise _TermError("an autocallable must have started, and end on its last date", "")
    is_to_come = np.append(times[:-1] > 0, True)
    strike = position.number("strike", np.nan)
    if np.isnan(strike) or (position.is_percent("strike") and strike == 1):
        if start < 0 or not is_to_come.all():
            raise _TermError("it has started, so its strike must give its initial level", "")
        strike = position.spot
    terms.strike[row] = strike = position.prices("strike", np.array([strike]))[0]

    def each_date(meaning: str, values: Floats) -> tuple[float, ...]:
        if len(values) not in (1, len(times)):
            raise _TermError(f"must have one entry, or one for each of {len(times)} dates", meaning)
        return tuple(np.broadcast_to(values, times.shape)[is_to_come].tolist())

    def levels(meaning: str) -> tuple[float, ...]:
        return each_date(
            meaning, position.prices(meaning, position.numbers(meaning, NO_UPPER), strike)
        )

    position.needed("autocall_level")
    position.needed("coupon")
    position.require_shares("coupon", coupons := position.numbers("coupon", 0.0))
    if (memory := FLAGS.get(position.cell("memory").lower() or "no")) is None:
        raise _TermError("must be yes or no", "memory")
    if memory and not is_to_come.all():
        position.needed("missed_coupons")
    missed, past = position.number("missed_coupons", 0.0), (~is_to_come).sum()
    if missed not in range(past + 1):
        raise _TermError(
            f"must be a count of up to the {past} dates that have passed", "missed_coupons"
        )
    monitoring = AT_EXPIRY
    if barrier := position.payoff.lower:
        is_share = position.payoff.is_share or barrier < strike / _FARTHEST**2
        terms.lower[row] = barrier = barrier * (strike if is_share else 1.0)
        if not strike / _FARTHEST < barrier <= strike:
            raise _TermError("its knock-in must be a price below its strike, or as in 60%", "")
        if not (position.payoff.watching or position.payoff.is_hit):
            raise _TermError("a column monitoring must say when its knock-in is watched", "")
        monitoring = position.monitoring(has_own_dates=True)
    return AutocallTerms(
        tuple(times[is_to_come].tolist()),
        levels("autocall_level"),
        levels("coupon_level" if position.cell("coupon_level") else "autocall_level"),
        each_date("coupon", coupons),
        bool(memory),
        memory * float(np.broadcast_to(coupons, times.shape)[past - int(missed) : past].sum()),
        monitoring,
        bool(position.payoff.is_hit),
    )


def _asian(position: _Position) -> Details:
    times = position.dates(position.start())
    to_come, past = times[times > 0], int((times <= 0).sum())
    if position.cell("average") and past and not position.cell("fixings"):
        position.fixings(to_come)
        total = past * position.prices("average", np.array([position.number("average", 0.0)]))[0]
    else:
        position.taken.discard("average")
        total = position.fixings(times).sum()
    return AsianTerms(tuple(to_come.tolist()), past, float(total))


def _forward_start(position: _Position) -> Details:
    """Read a forward start, storing its strike as its share of the spot times today's spot.

    Once it has started, it is a vanilla.
    """
    terms, row, spot = position.terms, position.row, position.spot
    if np.isnan(start := position.start(np.nan)):
        raise _TermError("a forward start cannot be valued without a column start", "")
    strike, is_share = position.number("strike", 1.0), position.is_percent("strike")
    is_share |= not position.cell("strike") or strike < spot / _FARTHEST**2
    if start <= 0 and not is_share:
        terms.strike[row] = position.prices("strike", np.array([strike]))[0]
    else:
        # At a spot of 100, a price and a percentage are the same number.
        share = strike if is_share else strike / 100 if spot == 100 else np.nan
        if not 1 / _FARTHEST < share < _FARTHEST:
            raise _TermError("must be a forward start's share of the spot, as in 100%", "strike")
        terms.strike[row] = share * (position.fixings(np.array([start]))[0] if start <= 0 else spot)
    if start <= 0:
        terms.kind[row] = "vanilla"
    return ForwardStartTerms((start, position.maturity)) if start > 0 else None


def _cliquet(position: _Position) -> Details:
    times = position.dates(start := position.start())
    if times[0] < start:
        raise _TermError("must not be before its start", "dates")
    times, bounds = np.union1d(start, times), []
    for scope in ("local", "global"):
        floor, cap = (
            position.number(f"{scope}_{n}", default)
            for n, default in (("floor", -np.inf), ("cap", np.inf))
        )
        position.require_shares(f"{scope}_floor", floor)
        position.require_shares(f"{scope}_cap", cap)
        if floor >= cap:
            raise _TermError(f"its {scope} floor must be below its cap", "")
        bounds.append((floor, cap))
    fixings = position.fixings(times)
    past = float(np.clip(fixings[1:] / fixings[:-1] - 1, *bounds[0]).sum())
    last = float(fixings[-1]) if len(fixings) else None
    return CliquetTerms(tuple(times[times > 0].tolist()), last, past, *bounds)


def _variance_swap(position: _Position) -> Details:
    variance, vol = (
        position.number(meaning, np.nan) for meaning in ("realised_variance", "realised_vol")
    )
    if (start := position.start()) > 0:
        raise _TermError("a swap that starts later cannot be valued here: hold two from today", "")
    if start == 0 and not (variance > 0 or vol > 0):
        return None
    if start == 0 or np.isnan(variance) == np.isnan(vol) or variance < 0 or vol < 0:
        raise _TermError(
            "a swap must start today, or have its start and a realised_vol or realised_variance", ""
        )
    vol = variance**0.5 if np.isnan(vol) else vol
    # No index realises 300%, and few realise under 3%.
    return RunningSwapTerms(-start, (vol / 100 if vol > MOST_DECIMAL_VOL else vol) ** 2)


_READERS: dict[str, Callable[[_Position], Details]] = {
    **dict.fromkeys(("knock-out", "knock-in", "knocked out", *TOUCHES), _barrier),
    "autocallable": _autocallable,
    "Asian": _asian,
    "forward start": _forward_start,
    "cliquet": _cliquet,
    "variance swap": _variance_swap,
}
WITH_OWN_START = (*ON_PATHS, "autocallable", "variance swap")


def _is_set(cell: str) -> bool:
    is_off = cell.lower() in BLANK or FLAGS.get(cell.lower()) == 0
    return not is_off and bool(cell.strip("0.,% "))


def exotic_terms(
    reading: Reading, payoffs: Payoffs, strike: Floats, maturity: Floats, quoted: Market
) -> ExoticTerms:
    """Read each position's exotic terms, and drop the rows whose terms are bad."""
    count, kind, spot = len(strike), payoffs.kind, quoted.curves.spot
    flags = np.zeros(count, bool), np.zeros(count), np.ones(count, bool), np.full(count, None)
    terms = ExoticTerms(kind.copy(), strike.copy(), payoffs.lower.copy(), *flags)
    filled = {
        column: np.array(reading.parsed(column, _is_set))
        for column in MEANINGS
        if reading.has(column)
    }
    is_plain = ~np.isin(kind, [*WITH_OWN_START, *OWN_STRIKES]) & np.isin(
        payoffs.watching, ["", "always"]
    )
    schedules = Schedules(quoted, reading.layout.day_first, reading.mark("dates"))
    for row in np.flatnonzero(
        reading.alive & np.any([~is_plain, *filled.values()], axis=0)
    ).tolist():
        position = _Position(reading, payoffs, terms, schedules, row, spot, float(maturity[row]))
        # A knock-in that has been hit is a vanilla, whose barrier's terms no longer matter.
        is_spent = position.payoff.is_hit and kind[row] == "vanilla"
        try:
            if read := _barrier if is_spent else _READERS.get(kind[row]):
                terms.details[row] = read(position)
            if kind[row] in (*TOUCHES, "cliquet") and _is_set(reading.cells("strike")[row]):
                raise _TermError(f"is a strike, but a {kind[row]} has none", "strike")
            for meaning in (
                column for column in filled if filled[column][row] and column not in position.taken
            ):
                raise _TermError(
                    "would change the payoff in a way that cannot be valued here", meaning
                )
        except _TermError as error:
            reading.drop(np.arange(count) == row, *error.args)
    pays = (terms.kind == "one-touch") | ((terms.kind == "knock-out") & (terms.rebate > 0))
    reading.note_count("book_rebates", pays & ~is_filled(reading, "rebate_at"))
    reading.note_count("book_autocallables", kind == "autocallable")
    return terms
