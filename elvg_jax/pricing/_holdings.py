"""`Holdings`: the positions of a book, and their value on a surface of any date."""

from collections import Counter, defaultdict
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from elvg_jax._arrays import AnyArray, Bools, Floats, Ints, array_module, is_traced
from elvg_jax._errors import InputError
from elvg_jax._text import counted
from elvg_jax.model.surface._dates import day_text, years_to
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._finite_differences import NO_UPPER
from elvg_jax.pricing._instruments import PRICERS, Pricer, Terms
from elvg_jax.pricing._paths import PATHS
from elvg_jax.pricing._variance_swap import wing_warnings, with_share_of_wings
from elvg_jax.pricing.exotics._monitoring import Monitoring
from elvg_jax.pricing.exotics._terms import DatedTerms, details_later
from elvg_jax.runtime._gather import placed, summed, taken
from elvg_jax.runtime._programs import scaled

OPTIONS = (
    *("vanilla", "knock-out", "knock-in", "knocked out", "digital", "asset digital"),
    *("Asian", "forward start"),
)
TOUCHES, NOTES = ("one-touch", "no-touch"), ("autocallable", "cliquet")  # a note's unit is cash
WITH_BARRIERS = "knock-out", "knock-in", *TOUCHES, "autocallable"
ON_PATHS = "Asian", "forward start", "cliquet"
_TIMES_OFF = 2.5  # a swap's strike from the fair vol, before a warning


class Holdings(NamedTuple):
    """A book's positions, with an entry for each, which is NaN for a term that it lacks.

    Moments are dates with a time of day, in the form that `day_number` gives.
    """

    kind: NDArray[np.str_]  # one of those in `PRICERS`
    strike: Floats  # a future's is the price that it was entered at, and a swap's is a vol
    maturity: Floats  # the years to expiry when the book was read
    call: Bools
    american: Bools
    lower: Floats  # zero for none
    upper: Floats  # `NO_UPPER` for none
    at_expiry: Bools  # whether its barriers are watched only then
    rebate: Floats
    pays_at_hit: Bools  # whether a rebate or a touch pays at the hit, rather than at expiry
    details: NDArray[np.object_]  # each is a `Details`
    payout: Floats  # of a digital or a touch, or of a swap for a unit of variance; else one
    spot: Floats  # the underlying's price when the book was read
    read_at: Floats  # the moment of the quotes that it was read with, or zero if they had none
    expiry: Floats  # a moment, or zero if those quotes had none
    quantity: Floats  # in units of the underlying, and negative if short

    def only(self, rows: Ints | Bools) -> "Holdings":
        return Holdings(*cast(Any, (field[rows] for field in self)))

    @property
    def stated_strike(self) -> Floats:
        """The strikes as the book states them. A forward start's is a share of the spot."""
        return self.strike / np.where(self.kind == "forward start", self.spot, 1.0)

    def maturities_on(self, model: Model, expired: float | None = None) -> AnyArray:
        """Return the years to each expiry, from the surface's date if it and the book have one.

        An expiry that has passed gets the value `expired`. If that is None it raises `InputError`,
        or gives NaN where the date is traced.
        """
        moments, start = model.unmoved.moments, self.read_at[0]
        if not start or (not is_traced(moments) and moments[0] in (0, start)):
            return self.maturity
        years = years_to(self.expiry, moments, model.maturities)
        xp = array_module(years)
        # A swap knows one day's return from the spot. After that it would need the fixings.
        today, first = xp.floor(moments[0]), np.datetime64(int(start), "D")
        last = np.busday_offset(first, 1, roll="backward").astype(int)
        is_seasoned = (self.kind == "variance swap") & ((today < int(start)) | (today > last))
        has_passed = xp.isnan(years) & (self.kind != "share")
        years = xp.where(is_seasoned, np.nan, years)
        years = xp.where((self.kind == "share") | (moments[0] == start), self.maturity, years)
        years = xp.where(moments[0] == 0, self.maturity, years)
        is_unknown = xp.isnan(years) if expired is None else is_seasoned
        if xp is np and is_unknown.any():
            row = is_unknown.argmax()
            why = f"expired on {day_text(self.expiry[row])}"
            if is_seasoned[row]:
                why = f"was read on {day_text(start)}, and its fixings since are not known"
            raise InputError(
                f"the book's {self.only(np.array([row])).names()[0]} {why}, so it has no value on "
                f"a surface of {day_text(moments[0])}: leave it out"
            )
        return years if expired is None else xp.where(has_passed, expired, years)

    def prices(self, model: Model, maturity: AnyArray | None = None) -> AnyArray:
        """Price one unit of each position, by default at the maturities of `maturities_on`."""
        maturity, parts, places = (
            self.maturities_on(model) if maturity is None else maturity,
            [],
            [],
        )
        methods = np.where(self.american & (self.kind == "vanilla"), "American", self.kind)
        for (method, at_expiry), price in PRICERS.items():
            rows = np.flatnonzero((methods == method) & (self.at_expiry == at_expiry))
            for group in self._alike(rows):
                parts.append(self._priced(model, price, taken(maturity, group), group))
                places.append(group)
        return placed(parts, places)

    def _alike(self, rows: Ints) -> list[Ints]:
        """Split the rows into groups that share their details and, if they have any, an expiry."""
        if not self.details[rows].any():
            return [rows] if len(rows) else []
        groups = defaultdict(list)
        for row, details in zip(rows.tolist(), self.details[rows], strict=True):
            groups[details, details and self.maturity[row]].append(row)
        return list(map(np.array, groups.values()))

    def _priced(self, model: Model, price: Pricer, maturity: AnyArray, rows: Ints) -> AnyArray:
        fields = (getattr(self, name)[rows] for name in Terms._fields[1:-2])
        terms = Terms._make([maturity, *fields, self.maturity[rows], self.details[rows[0]]])
        if not isinstance(terms.details, DatedTerms | Monitoring):
            return price(model, terms)
        if is_traced(maturity):
            # Dates set the steps, so a traced date can only be that on which the book was read.
            prices = price(model, terms._replace(maturity=terms.life))
            return prices * array_module(maturity).where(maturity == terms.life, 1.0, np.nan)
        passed = terms.life[0] - maturity[0]
        if (later := details_later(terms.details, passed)) is None:
            raise InputError(
                f"the book's {self.only(rows[:1]).names()[0]} has had a date since the book was "
                "read, and its fixing is not known: read the book again, with its state on this day"
            )
        return price(model, terms._replace(details=later))

    def values(self, model: Model, maturity: AnyArray | None = None) -> AnyArray:
        return scaled(self.prices(model, maturity), self.quantity, 1.0)

    def value(self, model: Model) -> AnyArray:
        return summed(self.values(model))

    def size(self) -> Floats:
        """Return the amount of money that sets the scale of each position's rounding errors."""
        unit = np.where(
            np.isin(self.kind, ["digital", "variance swap", *TOUCHES, *NOTES]), 1.0, self.spot
        )
        return np.abs(self.quantity) * self.payout * unit

    def names(self) -> list[str]:
        """Name each position, as in "American put" or "up-and-out call at 120"."""
        fields = self.kind, self.call, self.american, self.lower, self.upper, self.at_expiry
        rows = list(zip(*(field.tolist() for field in (*fields, self.details)), strict=True))
        known = {row: _name(*row) for row in set(rows)}
        return list(map(known.__getitem__, rows))

    def summary(self) -> str:
        """Count the positions by kind, as in "2 European options, 1 share holding"."""
        styles = np.where(self.american, "American option", "European option")
        kinds = np.where(self.kind == "share", "share holding", self.kind)
        kinds = np.where(self.kind == "knocked out", "knocked-out option", kinds)
        kinds = np.where(np.isin(self.kind, [*TOUCHES, "touched"]), "touch option", kinds)
        counts = Counter(np.where(self.kind == "vanilla", styles, kinds).tolist())
        return ", ".join(counted(count, name) for name, count in counts.most_common())

    def notes_on(self, model: Model) -> tuple[str, ...]:
        dated = self.maturities_on(model)[self.kind != "share"]
        is_late = dated > np.asarray(model.maturities)[-1]
        counts = {
            "that expire now, at their intrinsic value": dated == 0,
            "that expire after the last quotes, on extrapolated vols": is_late,
            "that expire on no quoted future, at interpolated prices": model.is_interpolated(dated),
        }
        counts[f"that are valued on {PATHS:,} paths, with their noise"] = np.isin(
            self.kind, ON_PATHS
        )
        return tuple(
            f"Positions {how}: {which.sum()}." for how, which in counts.items() if which.any()
        )

    def warnings_on(self, model: Model) -> tuple[str, ...]:
        spot, found = float(model.spot), []
        is_watched = (
            np.isin(self.kind, WITH_BARRIERS[:4]) & ~self.at_expiry & ~self.details.astype(bool)
        )
        if (passed := is_watched & ((spot <= self.lower) | (spot >= self.upper))).any():
            found += [
                f"The spot is already at or past the barrier of {counted(passed.sum(), 'position')}"
                ". Such a knock-out is worth its rebate, and such a knock-in is a vanilla."
            ]
        if len((swaps := self.only(self.kind == "variance swap")).kind):
            variance, share = with_share_of_wings(model, maturity := swaps.maturities_on(model))
            found += wing_warnings(maturity, share)
            off = np.abs(np.log(swaps.strike / variance**0.5))
            if off[worst := off.argmax()] > np.log(_TIMES_OFF):
                found += [
                    f"A variance swap's strike is read as a vol of {swaps.strike[worst]:.2%}, but "
                    f"the fair one is {variance[worst] ** 0.5:.2%}. If it is a variance, put it in "
                    "a column variance_strike."
                ]
        return tuple(found)


def _name(
    kind: str,
    call: bool,
    american: bool,
    lower: float,
    upper: float,
    at_expiry: bool,
    details: object,
) -> str:
    levels = " and ".join(f"{level:.8g}" for level in (lower, upper) if 0 < level < NO_UPPER)
    watched = " on expiry" if at_expiry else ""
    if isinstance(details, Monitoring):
        watched = details.description
    if kind in TOUCHES:
        return f"{kind} at {levels}{watched}"
    if kind not in OPTIONS:
        return kind
    style, side = ("American " if american else ""), ("call" if call else "put")
    if kind not in ("knock-out", "knock-in"):
        return f"{style}{kind.replace(' out', '-out')} {side}".replace("vanilla ", "")
    way = "double knock" if lower and upper < NO_UPPER else "down-and" if lower else "up-and"
    return f"{style}{kind.replace('knock', way)} {side} at {levels}{watched}"
