"""What a delta means, and the strike that has it. All of it runs in NumPy.

With k the strike over the forward, s the total vol, and φ = 1 for a call and -1 for a put,

    Δ = φ q Φ(φ d1),    or with the premium taken off,    Δ = φ q k Φ(φ d2).

q is the foreign discount for a spot delta, and one for a forward delta. At the money log k is zero,
or for a delta-neutral straddle ±s²/2, with the minus where the premium is taken off.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from elvg_jax._arrays import Bools, Floats
from elvg_jax._errors import InputError
from elvg_jax.special._host_black import log_normal_density

AT_THE_MONEY = 0.0  # in the place of a delta
CHOICES: dict[str, tuple[Any, ...]] = {
    "delta": ("spot", "forward"),
    "premium_adjusted": (False, True),
    "atm_type": ("delta_neutral", "forward"),
    "butterfly": ("smile", "market"),
}

_MAX_STEPS, _LAST_STEP = 100, 1e-13
_SAME_MATURITY = 1 + 1e-9


def checked_choice(name: str, value: object) -> Any:
    if isinstance(value, str):
        value = value.strip().lower().replace("-", "_")
    if np.ndim(value) or value not in CHOICES[name]:  # type: ignore[arg-type]
        raise InputError(
            f"{name} is {value!r:.40}: it must be {' or '.join(map(repr, CHOICES[name]))}"
        )
    return CHOICES[name][CHOICES[name].index(value)]


class DeltaConvention(NamedTuple):
    delta: str = "forward"
    premium_adjusted: bool = False
    atm_type: str | None = None  # None where no quote is at the money

    @property
    def text(self) -> str:
        """The convention in words, to complete the sentence "Deltas are ..."."""
        atm = {None: "", "delta_neutral": "the delta-neutral straddle", "forward": "the forward"}
        adjusted = "premium-adjusted " if self.premium_adjusted else "unadjusted "
        money = f", and at the money is {atm[self.atm_type]}" if self.atm_type else ""
        return f"{adjusted}{self.delta} deltas{money}"


def checked_convention(given: Mapping[str, object]) -> DeltaConvention:
    known = {
        name: value for name, value in given.items() if name != "atm_type" or value is not None
    }
    return DeltaConvention(**{name: checked_choice(name, value) for name, value in known.items()})


def _hazard(z: Floats) -> tuple[Floats, Floats]:
    """Return log Φ(z) and its slope."""
    from scipy.special import log_ndtr

    log_cdf = log_ndtr(z)
    return log_cdf, np.exp(log_normal_density(z) - log_cdf)


def _peak(total_vol: Floats) -> Floats:
    """Return the d2 at which a call's adjusted delta is highest, where the slope of log Φ is s."""
    z = np.zeros_like(total_vol)
    for _ in range(_MAX_STEPS):
        _, slope = _hazard(z)
        z = z + (step := np.log(slope / total_vol) / (z + slope))
        if not (np.abs(step) > _LAST_STEP).any():
            break
    return z


def _adjusted_root(sign: Floats, size: Floats, total_vol: Floats) -> Floats:
    """Solve log Φ(z) - φ s z - s²/2 = log(`size`) for z = φ d2.

    The left side is concave, so Newton's method climbs to the root from the unadjusted one. A call
    has a second root, in the money, which no market means. With none it stops at the peak.
    """
    from scipy.special import ndtri

    highest = np.where(sign > 0, _peak(total_vol), np.inf)
    z = np.minimum(ndtri(np.minimum(size, 0.99)) - sign * total_vol, highest - 1)
    for _ in range(_MAX_STEPS):
        log_cdf, slope = _hazard(z)
        gap = np.log(size) - log_cdf + total_vol * (sign * z + total_vol / 2)
        last, z = z, np.minimum(z + gap / np.maximum(slope - sign * total_vol, 1e-300), highest)
        if not (np.abs(z - last) > _LAST_STEP * (1 + np.abs(z))).any():
            break
    return z


class DeltaRule(NamedTuple):
    """The conventions of some options, with an entry for each. A put's delta is negative."""

    discount: Floats  # q
    adjusted: Bools
    neutral: Bools  # whether at the money is the delta-neutral straddle

    def delta(self, log_k: Floats, total_vol: Floats, sign: Floats | float = 1.0) -> Floats:
        d = -log_k / total_vol + np.where(self.adjusted, -total_vol, total_vol) / 2
        return np.asarray(
            sign * self.discount * np.exp(_hazard(sign * d)[0] + self.adjusted * log_k)
        )

    def reach(self, delta: Floats, total_vol: Floats) -> Floats:
        """Return the largest size of delta that any strike has on the side of `delta`."""
        peak = self.delta(-total_vol * (_peak(total_vol) + total_vol / 2), total_vol)
        return np.where(self.adjusted, np.where(delta > 0, peak, np.inf), self.discount)

    def log_moneyness(self, delta: Floats, total_vol: Floats) -> Floats:
        """Return the log k that has each delta, which must be within `reach`.

        A call past its peak gets the peak's log k.
        """
        from scipy.special import ndtri

        sign, size = np.sign(delta), np.abs(delta) / self.discount
        z = ndtri(np.where(delta == AT_THE_MONEY, 0.5, size))
        if (needs_root := self.adjusted & (delta != AT_THE_MONEY)).any():
            z[needs_root] = _adjusted_root(
                sign[needs_root], size[needs_root], total_vol[needs_root]
            )
        half = np.where(self.adjusted, -total_vol, total_vol) / 2
        moves = self.neutral | (delta != AT_THE_MONEY)
        return np.asarray(moves * total_vol * (half - sign * z))

    def slope(self, delta: Floats, log_k: Floats, total_vol: Floats) -> Floats:
        """Return the derivative of `log_moneyness` in the total vol, given its value `log_k`."""
        sign, d2 = np.sign(delta), -log_k / total_vol - total_vol / 2
        hazard = sign * _hazard(sign * d2)[1]
        adjusted = hazard * (d2 + total_vol) / (total_vol - hazard)
        in_wing = np.where(self.adjusted, adjusted, -d2)
        return np.where(delta == AT_THE_MONEY, 2 * log_k / total_vol, in_wing)


class DeltaConventions(NamedTuple):
    """The delta convention at each maturity. Between two quoted ones, the later one's holds."""

    spans: tuple[DeltaConvention, ...] = (DeltaConvention(),)
    until: tuple[float, ...] = ()  # the last maturity of each span but the last

    @classmethod
    def of(cls, maturities: Floats, each: Sequence[DeltaConvention]) -> Self:
        ends = [index for index in range(len(each) - 1) if each[index] != each[index + 1]]
        return cls(tuple(each[index] for index in [*ends, -1]), tuple(maturities[ends].tolist()))

    @property
    def text(self) -> str:
        ends = [f", up to {years:.4g} year{'' if years == 1 else 's'}" for years in self.until]
        ends.append("")
        parts = (span.text + end for span, end in zip(self.spans, ends, strict=True))
        return f"Deltas are {'; then '.join(parts)}."

    @property
    def has_atm(self) -> bool:
        return any(span.atm_type for span in self.spans)

    def rule(self, maturity: Floats, foreign_discount: Floats) -> DeltaRule:
        span = np.searchsorted(_SAME_MATURITY * np.array(self.until), maturity)
        flags = [(kind == "spot", adjusted, atm != "forward") for kind, adjusted, atm in self.spans]
        is_spot, adjusted, neutral = np.array(flags)[span].T
        return DeltaRule(np.where(is_spot, foreign_discount, 1.0), adjusted, neutral)
