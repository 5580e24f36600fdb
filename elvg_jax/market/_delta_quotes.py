"""Vols quoted by delta, and the strikes and vols that they stand for, which are the pillars.

    call = ATM + BF + RR / 2,    put = ATM + BF - RR / 2,

each at the strike that has its delta at its own vol. A market strangle is no such BF. It is the
price of a call and a put at the one vol ATM + BF, and at the strikes that this vol gives them. The
smile's own BF is then whatever makes the surface reprice it, so the calibration has to find it.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from elvg_jax._arrays import Bools, Floats, Ints, as_floats, require
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_STRIKES, MAX_TOTAL_VOL
from elvg_jax.market._convention import european_prices, options_of
from elvg_jax.market._findings import Finding, finding
from elvg_jax.market._quote_set import Curves, QuoteSet, require_few_strikes, starts_group
from elvg_jax.model.surface._deltas import (
    AT_THE_MONEY,
    DeltaConvention,
    DeltaConventions,
    DeltaRule,
    checked_choice,
)
from elvg_jax.special import _host_black as black

# What a quote is: the vol at the money, a risk reversal, a butterfly, or one option's vol.
ATM, RR, BF, OPTION = range(4)


def name_of(kind: int, delta: float) -> str:
    """Return a quote's name as a desk would write it, such as ATM or 25RR."""
    letters = {RR: "RR", BF: "BF", OPTION: "C" if delta > 0 else "P"}
    return "ATM" if kind == ATM else f"{100 * abs(delta):g}{letters[kind]}"


def by_maturity(name: str, given: object, count: int) -> list[Any]:
    """Return a checked convention for each maturity, from one for all or from one for each."""
    each = [given] * count if isinstance(given, str) or not np.iterable(given) else list(given)
    if len(each) != count:
        raise InputError(
            f"{name} has {len(each)} entries: give one, or one for each of the {count} maturities"
        )
    return [checked_choice(name, choice) for choice in each]


class Pillars(NamedTuple):
    """Options that are placed by their deltas, with an entry for each."""

    maturity_index: Ints
    delta: Floats
    vol: Floats
    log_k: Floats
    slope: Floats  # the derivative of `log_k` in the vol


class Strangles(NamedTuple):
    """The legs of the market strangles: first every call, and then every put."""

    legs: Pillars
    strike: Floats
    maturity: Floats
    price: Floats
    scale: Floats  # the strangle's vega
    strike_slope: Floats  # the price's derivative in the strike, at the strangle's one vol

    @property
    def point(self) -> tuple[Floats, Floats, Bools]:
        return self.strike, self.maturity, self.legs.delta > 0

    def in_vol(self, by_leg: Floats) -> Floats:
        """Convert a change in each leg's price to the change in each strangle's vol."""
        return np.asarray((by_leg / self.scale).reshape(2, -1).sum(axis=0))


class DeltaQuotes(NamedTuple):
    """Quotes by delta, with one entry for each, in order of maturity.

    Each risk reversal (RR) has an ATM quote before it, and its butterfly (BF) right after it. Each
    quote also has one pillar: an RR's is the call, and a BF's the put.
    """

    maturity_index: Ints
    kind: Ints
    delta: Floats  # the delta of its pillar
    quoted: Floats
    half_spread: Floats  # zero where there is none
    is_strangle: Bools
    smile: Floats  # as `quoted`, but with the smile's own BF for a strangle, as far as it is known
    conventions: DeltaConventions

    @classmethod
    def of(
        cls,
        rows: tuple[Ints, Ints, Floats, Floats, Floats],
        maturities: Floats,
        choices: Mapping[str, Sequence[Any]],
    ) -> Self:
        """Sort the quotes and attach their conventions.

        `rows` are the first five fields, with the quotes in any order. Each of the `choices` has an
        entry for each maturity.
        """
        maturity_index, kind, delta, quoted, half_spread = rows
        order = np.lexsort((kind, -np.abs(delta), kind != ATM, maturity_index))
        maturity_index, kind = maturity_index[order], kind[order]
        delta, quoted, half_spread = delta[order], quoted[order], half_spread[order]
        atm_types = choices["atm_type"] if (kind == ATM).any() else [None] * len(maturities)
        each = list(map(DeltaConvention, choices["delta"], choices["premium_adjusted"], atm_types))
        is_strangle = (kind == BF) & (np.array(choices["butterfly"]) == "market")[maturity_index]
        delta = np.where(kind == BF, -np.abs(delta), delta)
        conventions = DeltaConventions.of(maturities, each)
        return cls(
            maturity_index, kind, delta, quoted, half_spread, is_strangle, quoted, conventions
        )

    @property
    def names(self) -> list[str]:
        return list(map(name_of, self.kind.tolist(), self.delta.tolist()))

    @property
    def own_atm(self) -> Ints:
        """For each quote, the row of the last ATM quote at or before it."""
        return np.maximum.accumulate(np.where(self.kind == ATM, np.arange(len(self.kind)), 0))

    def _recipe(self) -> tuple[Ints, Floats]:
        """Return the quotes that make up each pillar's vol and their weights, both [3, pillar]."""
        row, is_wing = np.arange(len(self.kind)), np.isin(self.kind, (RR, BF))
        reversal = row - (self.kind == BF)
        parts = np.where(is_wing, [self.own_atm, reversal, reversal + 1], row)
        return parts, np.array([np.ones(len(row)), is_wing * np.sign(self.delta) / 2, is_wing])

    def rule(self, curves: Curves, maturity_index: Ints) -> DeltaRule:
        return self.conventions.rule(
            curves.maturities[maturity_index], curves.dividend_discounts[maturity_index]
        )

    def _placed(self, curves: Curves, rows: Ints, vol: Floats) -> Pillars:
        """Find the strikes of options with these vols, at these rows' maturities and deltas."""
        maturity_index, delta = self.maturity_index[rows], self.delta[rows]
        rule, root_time = (
            self.rule(curves, maturity_index),
            np.sqrt(curves.maturities[maturity_index]),
        )

        def refusal(row: int, cause: str) -> InputError:
            name = name_of(ATM if delta[row] == AT_THE_MONEY else OPTION, delta[row])
            return InputError(f"at maturity {root_time[row] ** 2:.6g}, the {name} {cause}")

        total_vol = vol * root_time
        if not (sound := (vol > 0) & (total_vol <= MAX_TOTAL_VOL)).all():
            row = int(sound.argmin())
            raise refusal(row, f"has a vol of {vol[row]:.2%}: check that all are in the same units")
        reach = rule.reach(delta, total_vol)
        if (beyond := np.abs(delta) >= reach).any():
            row = int(beyond.argmax())
            cause = (
                f"at a vol of {vol[row]:.2%} a call's premium-adjusted delta peaks at"
                if rule.adjusted[row]
                else "a spot delta stays below the foreign discount, which is"
            )
            raise refusal(row, f"has no strike: {cause} {reach[row]:.4f}. Check the conventions")
        log_k = rule.log_moneyness(delta, total_vol)
        return Pillars(
            maturity_index, delta, vol, log_k, rule.slope(delta, log_k, total_vol) * root_time
        )

    def pillars(self, curves: Curves) -> Pillars:
        parts, weights = self._recipe()
        return self._placed(
            curves, np.arange(len(self.maturity_index)), (weights * self.smile[parts]).sum(0)
        )

    def strikes(self, curves: Curves) -> Floats:
        """Return each quote's strike, or NaN for an RR or a BF, which has two."""
        strikes = curves.forwards[self.maturity_index] * np.exp(self.pillars(curves).log_k)
        return np.where(np.isin(self.kind, (RR, BF)), np.nan, strikes)

    def quote_set(self, curves: Curves) -> QuoteSet:
        """Return the pillars as quotes by strike. Each has the widest spread its quotes allow."""
        pillars, (parts, weights) = self.pillars(curves), self._recipe()
        order = _by_strike(pillars)
        maturity_index, delta, vol, log_k, _ = Pillars._make(field[order] for field in pillars)
        strike = curves.forwards[maturity_index] * np.exp(log_k)
        if not (apart := starts_group(strike) | (np.diff(maturity_index, prepend=-1) > 0)).all():
            row = int(apart.argmin())
            names = " and ".join(self.names[index] for index in order[row - 1 : row + 1])
            maturity = curves.maturities[maturity_index[row]]
            raise InputError(f"at maturity {maturity:.6g}, {names} have one strike: keep one")
        call = np.where(delta == AT_THE_MONEY, log_k >= 0, delta > 0)
        half = (np.abs(weights) * self.half_spread[parts]).sum(axis=0)[order]
        spreads = np.full((4, len(vol)), np.nan)
        if ((half > 0) & (half < vol)).all():
            sides, options = (
                (vol - half, vol + half),
                options_of(curves, maturity_index, strike, call),
            )
            spreads[:] = *(european_prices(options, side) for side in sides), *sides
        quote_set = QuoteSet(maturity_index, strike, call, vol, *spreads)
        require_few_strikes(quote_set, curves, MAX_STRIKES)
        return quote_set

    def warnings(self, curves: Curves) -> list[Finding]:
        pillars = self.pillars(curves)
        order = _by_strike(pillars)
        maturity_index, delta = pillars.maturity_index[order], pillars.delta[order]
        as_call = np.where(delta == AT_THE_MONEY, 0.5, delta + (delta < 0))
        crossed = (np.diff(as_call) > 0) & (np.diff(maturity_index) == 0)
        return [
            finding("deltas_out_of_order", maturity=curves.maturities[first])
            for first in maturity_index[1:][crossed][:1]
        ]

    def pulled_back(self, curves: Curves, on_vols: Floats, on_log_strikes: Floats) -> Floats:
        """Convert sensitivities to the quote set's vols and log strikes into those to `smile`."""
        pillars, (parts, weights) = self.pillars(curves), self._recipe()
        place = np.argsort(_by_strike(pillars))
        on_pillars = on_vols[place] + on_log_strikes[place] * pillars.slope
        return np.bincount(parts.ravel(), (weights * on_pillars).ravel()).astype(float)

    def strangles(self, curves: Curves) -> Strangles:
        rows = np.flatnonzero(self.is_strangle)
        vol = np.tile(self.quoted[rows] + self.quoted[self.own_atm[rows]], 2)
        legs = self._placed(curves, np.append(rows - 1, rows), vol)
        sign, strike = (
            np.sign(legs.delta),
            curves.forwards[legs.maturity_index] * np.exp(legs.log_k),
        )
        options = options_of(curves, legs.maturity_index, strike, sign > 0)
        root_time = np.sqrt(options.maturity)
        d2 = -legs.log_k / (vol * root_time) - vol * root_time / 2
        vega = options.discount * strike * root_time * np.exp(black.log_normal_density(d2))
        return Strangles(
            legs,
            strike,
            options.maturity,
            european_prices(options, vol),
            np.tile(vega.reshape(2, -1).sum(axis=0), 2),
            -sign * options.discount * black.normal_cdf(sign * d2),
        )

    def strangle_gap(self, curves: Curves) -> float:
        """Estimate the most by which a smile's BF differs from its market strangle."""
        try:
            pillars, legs = self.pillars(curves), self.strangles(curves).legs
        except InputError:
            return 0.0
        vols = np.zeros(len(legs.maturity_index))
        for maturity_index in np.unique(legs.maturity_index):
            in_smile = pillars.maturity_index == maturity_index
            smile = np.polyfit(
                pillars.log_k[in_smile], pillars.vol[in_smile], min(in_smile.sum() - 1, 4)
            )
            vols[legs.maturity_index == maturity_index] = np.polyval(
                smile, legs.log_k[legs.maturity_index == maturity_index]
            )
        return float(np.abs((vols - legs.vol).reshape(2, -1).mean(axis=0)).max(initial=0.0))

    def with_smile_butterflies(self, butterflies: Floats) -> Self:
        """Return a copy with these smile butterflies, one for each market strangle."""
        smile = self.smile.copy()
        smile[self.is_strangle] = butterflies
        return self._replace(smile=smile)


def _by_strike(pillars: Pillars) -> Ints:
    return np.lexsort((pillars.log_k, pillars.maturity_index))


def checked_wings(risk_reversals: object, butterflies: object) -> dict[str, tuple[int, float, Any]]:
    """Check a user's two mappings, and return each entry's kind, delta and quotes by its name."""
    found: dict[str, tuple[int, float, Any]] = {}
    deltas = []
    for name, kind, given in (
        ("risk_reversals", RR, risk_reversals),
        ("butterflies", BF, butterflies),
    ):
        if not hasattr(given, "items"):
            raise InputError(f"{name} must map each delta to its quotes, as in {{0.25: [...]}}")
        entries = dict(given.items())
        keys = as_floats(f"the deltas of {name}", list(entries))
        valid = (keys > 0) & (keys < 0.5)
        require(f"the deltas of {name}", keys, valid, "write 25 delta as 0.25, and keep below 0.5")
        pairs = zip(keys.tolist(), entries.values(), strict=True)
        found |= {f"{name}[{delta}]": (kind, delta, quotes) for delta, quotes in pairs}
        deltas.append(sorted(keys.tolist()))
    if deltas[0] != deltas[1]:
        raise InputError(
            "risk_reversals have the deltas {} but butterflies {}: give both at each".format(
                *deltas
            )
        )
    return found
