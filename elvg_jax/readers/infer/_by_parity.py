"""Use put-call parity to check the units of prices and rates, vendors' forwards, and futures."""

from collections.abc import Iterator

import numpy as np

from elvg_jax._arrays import Ints
from elvg_jax._errors import InputError
from elvg_jax.market._chain import cleaned_chain
from elvg_jax.market._convention import Convention
from elvg_jax.market._findings import Finding, evident, finding
from elvg_jax.market._quote_set import Curves
from elvg_jax.market.forwards._forwards import Given, settled_curves
from elvg_jax.market.forwards._parity import Pairs, contradicts, line_of, misfit
from elvg_jax.readers._reading import Reading
from elvg_jax.readers.apply._levels import medians_by_maturity
from elvg_jax.readers.audit._prices import (
    STALE_SPOT,
    Audited,
    has_several_futures,
    vendor_ratios,
    wrong_clock,
)
from elvg_jax.readers.infer._units import Draft

# The usual size of the slope of C - P in the strike at the first expiries, with early exercise.
_USUAL_SLOPES = 0.75, 1.4
_FIRST_TERMS, _LONGEST = 5, 3.0
_CLEARLY_BETTER, _LEAST_GAP = 3.0, 0.02
_MOST_CONTANGO = 1.0  # the fastest plausible growth of a log forward, per year


def bare_rates(reading: Reading) -> list[str]:
    """List the columns of rates and dividend yields whose unit is stated nowhere."""
    return [
        meaning
        for meaning in filter(reading.has, ("rate", "dividend"))
        if getattr(reading.options, meaning) is None and not reading.layout.trusts(meaning)
        if getattr(reading.layout, f"{meaning}_divisor") == 1
        if not reading.is_percent(meaning).any()
    ]


def in_percent(code: str, reading: Reading, meanings: list[str], most: float = 0.0) -> Finding:
    names = " and ".join(repr(reading.name(meaning)) for meaning in meanings)
    divisors = {f"{meaning}_divisor": 100.0 for meaning in meanings}
    return finding(code, names=names, most=most).mending(**divisors)


def large_rates(reading: Reading, term: Ints) -> Iterator[Finding]:
    """Read rates from 1 to 100 as percent, in a chain whose prices can later confirm it.

    `term` holds the maturity index of each row.
    """
    for meaning in bare_rates(reading) if reading.layout.quotes in ("bid and ask", "price") else ():
        rates = np.where(reading.alive, reading.figures(meaning), np.nan)
        most = np.fmax.reduce(np.abs(medians_by_maturity(rates, term, term.max() + 1)))
        if 1 <= most < 100:
            yield in_percent("large_rates", reading, [meaning], most)


def scale_of_prices(draft: Draft, pairs: list[Pairs]) -> Iterator[Finding]:
    """Rescale the strikes or the prices if parity shows that they are in different units.

    In the same units, C - P falls about one for one with the strike.
    """
    levels, layout = draft.levels, draft.reading.layout
    lines = np.array([line_of(at_maturity) for at_maturity in pairs[:_FIRST_TERMS]])
    if not (lines := lines[(lines[:, 0] > 0) & (levels.maturities[:_FIRST_TERMS] < _LONGEST)]).size:
        return
    slope, forward = np.median(lines[:, 0]), np.median(lines[:, 1] / lines[:, 0])
    factor = 10.0 ** round(np.log10(slope))
    if not _USUAL_SLOPES[0] < slope / factor < _USUAL_SLOPES[1]:
        yield finding("units_differ", slope=slope)
    elif abs(np.log(forward * factor / levels.rough)) < abs(np.log(forward / levels.rough)):
        found = finding("strikes_rescaled", slope=slope, factor=factor)
        yield found.mending(strike_divisor=layout.strike_divisor / factor)
    elif factor != 1:
        found = finding("prices_rescaled", slope=slope, factor=factor)
        yield found.mending(price_divisor=layout.price_divisor * factor)


def small_rates(draft: Draft, pairs: list[Pairs]) -> Iterator[Finding]:
    """Read a column of rates or yields as percent if parity or the vendor's vols require it."""
    reading, (given, maturities, _) = draft.reading, draft.levels
    columns = [m for m in bare_rates(reading) if np.any(np.abs(getattr(given, m)) > 0)]
    if not columns or "discount" in reading.used or reading.options.curve is not None:
        return

    def error(trial: Given) -> float:
        try:
            curves = settled_curves(maturities, trial, pairs).curves
            if any(len(at_maturity.strike) for at_maturity in pairs):
                return misfit(pairs, curves)
            chain = draft.chain.only(reading.alive)
            cleaned = cleaned_chain(chain, curves, draft.kind, Convention())
            return float(np.fmax.reduce(np.abs(np.log(vendor_ratios(reading, chain, cleaned)))))
        except InputError:
            return np.inf

    choices = [[meaning] for meaning in columns] + ([columns] if len(columns) > 1 else [])
    trials = [given._replace(**{m: getattr(given, m) / 100 for m in choice}) for choice in choices]
    errors = np.nan_to_num([error(trial) for trial in trials], nan=np.inf)
    if error(given) > max(_CLEARLY_BETTER * errors.min(), _LEAST_GAP):
        yield in_percent("rates_by_quotes", reading, choices[int(errors.argmin())])


def vendors_forwards(draft: Draft, pairs: list[Pairs]) -> Iterator[Finding]:
    """Switch to the forwards of put-call parity if they contradict the vendor's.

    The forwards in a vendor's export come from its model, so live bids and asks overrule them.
    """
    reading, (given, maturities, _) = draft.reading, draft.levels
    is_vendors = {"forward", "symbol", "bid"} <= {*reading.used} and reading.options.curve is None
    if is_vendors and not reading.layout.trusts("forward") and any(len(p.gap) > 1 for p in pairs):
        silent = given._replace(forward=np.nan * given.forward)
        stated, implied = (settled_curves(maturities, g, pairs).curves for g in (given, silent))
        if contradicts(pairs, stated, implied):
            gap = np.abs(stated.forwards / implied.forwards - 1).max()
            found = finding("vendors_forwards", name=reading.name("forward"), gap=gap)
            yield found.mending(forwards_by_parity=True)


def _rise_too_fast(curves: Curves) -> bool:
    """Whether the forwards rise for good, and faster than any interest could make them."""
    logs = np.log(curves.forwards)
    gains = np.minimum.accumulate(logs[::-1])[::-1][1:] - np.maximum.accumulate(logs)[:-1]
    return bool(np.any(gains > STALE_SPOT + _MOST_CONTANGO * np.diff(curves.maturities)))


def second_guess(audited: Audited) -> Finding | None:
    """Return a change of layout to try, if the finished reading casts doubt on this one."""
    reading, timing, market = audited.reading, audited.timing, audited.market
    is_open = reading.layout.futures is None and reading.options.dividends is None
    is_open &= not (audited.contracts.exchange or market.curves.contracts)
    if is_open and (_rise_too_fast(market.curves) or has_several_futures(audited)):
        return evident(futures=True)
    if timing.after_hours and "prices" in market.kind and any(wrong_clock(audited)):
        return evident(after_hours="close" if timing.after_hours == "live" else "live")
    return None
