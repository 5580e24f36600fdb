"""Check whether the conventions that a table by delta omits would move its strikes or vols."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from elvg_jax._errors import InputError
from elvg_jax.market._delta_quotes import ATM, BF, DeltaQuotes
from elvg_jax.market._findings import Finding, finding
from elvg_jax.market._quote_set import Curves
from elvg_jax.market.contracts._specs import exchange_of_index
from elvg_jax.model.surface._deltas import CHOICES
from elvg_jax.readers._reading import Reading
from elvg_jax.readers._vocabulary import RATES, words_of
from elvg_jax.readers.apply._deltas import Written
from elvg_jax.readers.apply._levels import Levels
from elvg_jax.readers.audit._prices import USUAL_RATE

# The moves that matter: of a strike in standard deviations, of a log strike, and of a wing's vol.
_MATERIAL_DEVIATIONS, _MATERIAL_SHARE, _MATERIAL_VOL = 0.1, 0.01, 1e-3
_FLAGS = {
    "delta": "--delta spot or --delta forward",
    "premium_adjusted": "--premium-adjusted or --no-premium-adjusted",
    "atm_type": "--atm-type delta-neutral or --atm-type forward",
    "butterfly": "--butterfly smile or --butterfly market",
}
_TEXTS = {
    "delta": ("spot deltas", "forward deltas"),
    "premium_adjusted": ("no premium adjustment", "premium-adjusted deltas"),
    "atm_type": ("a delta-neutral straddle at the money", "the forward at the money"),
    "butterfly": ("smile butterflies", "market strangles"),
}
_CURVE_WORDS = {"rate", "rates", "depo", "yield", "fwd", "forward", "df", "discount", "points"}


def unread_curves(reading: Reading) -> Iterator[Finding]:
    is_settled = reading.layout.trusts(*RATES, "forward", "forward_points")
    is_settled |= {"rate", "dividend"} <= {*reading.used}
    for name, cells in () if is_settled else reading.table.unread.items():
        if _CURVE_WORDS & {*words_of(name)} and any(map(str.isdigit, "".join(cells))):
            yield finding("unread_curve", name=name[:40])


def _strike_shift(deltas: DeltaQuotes, curves: Curves, other: DeltaQuotes, moved: Curves) -> float:
    """Return the largest material move of a strike, as a share of the strike, or else zero."""
    pillars = deltas.pillars(curves)
    try:
        shifts = np.abs(other.pillars(moved).log_k - pillars.log_k)
    except InputError:  # The quotes cannot be in the other convention.
        return 0.0
    deviations = pillars.vol * np.sqrt(curves.maturities[pillars.maturity_index])
    is_material = shifts > np.minimum(_MATERIAL_DEVIATIONS * deviations, _MATERIAL_SHARE)
    return float(np.expm1(shifts[is_material].max(initial=0.0)))


def delta_quotes_of(
    reading: Reading,
    written: Written,
    levels: Levels,
    curves: Curves,
    stated: dict[str, list[Any]],
    has_pair: bool,
) -> DeltaQuotes:
    """Build the quotes by delta, with the usual conventions wherever `stated` has None.

    A note names the conventions that are assumed, and a warning is added where the choice matters.
    """
    rows, years = reading.alive, curves.maturities

    def under(**others: Any) -> DeltaQuotes:
        usual = {name: values[0] for name, values in CHOICES.items()} | others
        choices = {n: [usual[n] if v is None else v for v in each] for n, each in stated.items()}
        quoted = (
            written.kind[rows],
            written.delta[rows],
            written.mid[rows],
            written.half_spread[rows],
        )
        return DeltaQuotes.of((levels.maturity_index[rows], *quoted), years, choices)

    deltas, is_equity = under(), exchange_of_index(reading.texts("underlying")[0])
    may_be_fx = has_pair or (
        ((written.kind == ATM) & ~written.is_fifty)[rows].any() and not is_equity
    )
    needs = {"atm_type": ATM, "butterfly": BF}
    matter = [name for name in CHOICES if name not in needs or needs[name] in written.kind[rows]]
    assumed = [name for name in matter if None in stated[name]]
    if assumed != matter:
        reading.note("conventions", text=deltas.conventions.text)
    if assumed:
        texts, flags = (
            [_TEXTS[n][0] for n in assumed],
            ["--" + n.replace("_", "-") for n in assumed],
        )
        reading.note("conventions_assumed", conventions=", ".join(texts), flags=", ".join(flags))
    for name in assumed:
        other, (usual, rival), effect = under(**{name: CHOICES[name][1]}), _TEXTS[name], ""
        if name == "butterfly":
            gap = other.strangle_gap(curves)
            if gap > _MATERIAL_VOL:
                effect = f"move a wing's vol by about {1e4 * gap:.0f} bp"
        elif shift := _strike_shift(deltas, curves, other, curves):
            is_relevant = may_be_fx or name != "premium_adjusted"
            effect = f"move a strike by {shift:.1%}" if is_relevant else ""
        if effect:
            reading.note(
                "convention_matters", usual=usual, other=rival, effect=effect, flags=_FLAGS[name]
            )
    if np.isnan(levels.given.rate).all() and np.isnan(levels.given.dividend).all():
        lower = curves._replace(discounts=curves.discounts * np.exp(-USUAL_RATE * years))
        if shift := _strike_shift(deltas, curves, deltas, lower):
            reading.note("rates_matter", rate=USUAL_RATE, shift=shift)
    reading.findings += deltas.warnings(curves)
    return deltas
