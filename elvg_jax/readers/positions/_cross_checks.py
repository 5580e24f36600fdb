"""Check a book's signs and sizes against its own market values and deltas.

A broker's marks come from another moment and another model, so each need only lie in a wide band
around Black's figure. A wrong side or a missing multiplier still falls outside that band.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Bools, Floats
from elvg_jax._errors import InputError
from elvg_jax._text import figure
from elvg_jax.market._market import Market
from elvg_jax.market.contracts._exchanges import CRYPTO
from elvg_jax.pricing._holdings import Holdings
from elvg_jax.readers._reading import Reading
from elvg_jax.readers._vocabulary import squashed, words_of
from elvg_jax.readers.positions._sizes import Currencies, Sizes
from elvg_jax.special._host_black import intrinsic, normal_cdf, plain_price

_SPOTS, _VOLS = (0.97, 1.03), (1 / 1.5, 1.5)  # factors, at the corners of the band
_VALUE_FACTOR, _TICKS = 2.0, 3e-4  # the latter as a share of the spot
_DELTA_FACTOR, _DELTA_MARGIN = 1.3, 0.03
_OF_WHOLE_POSITIONS = {"position", "pos", "net", "total", "dollar", "cash", "exposure", "shares"}


class _Band(NamedTuple):
    """The plausible range of the absolute value or delta of one unit of each position."""

    low: Floats
    middle: Floats
    high: Floats

    def holds(self, figures: Floats) -> Bools:
        return np.asarray((self.low <= figures) & (figures <= self.high))


def _bands(held: Holdings, quoted: Market) -> tuple[_Band, _Band]:
    """Return bands for the values and deltas of vanillas and shares, from the nearest smile."""
    quote_set, curves, years = quoted.quote_set, quoted.curves, np.maximum(held.maturity, 1e-9)
    maturity_index = np.searchsorted((curves.maturities[1:] + curves.maturities[:-1]) / 2, years)
    vol, is_share = np.empty(len(years)), held.kind == "share"
    strike, sign = np.where(held.strike > 0, held.strike, 1.0), np.where(held.call, 1.0, -1.0)
    for smile_index, smile in enumerate(quote_set.smiles):
        vol[maturity_index == smile_index] = np.interp(
            strike[maturity_index == smile_index], quote_set.strike[smile], quote_set.vol[smile]
        )
    forward = quoted.forward(years)
    discount = curves.discounts[maturity_index] ** (years / curves.maturities[maturity_index])

    def black(spot_factor: float, vol_factor: float) -> Floats:
        level, deviation = spot_factor * forward, vol_factor * vol * np.sqrt(years)
        log_k = np.log(k := strike / level)
        price = discount * level * (plain_price(log_k, deviation) + intrinsic(k, held.call))
        delta = normal_cdf(sign * (deviation / 2 - log_k / deviation))
        shares = [spot_factor * held.spot, np.ones(len(years))]
        return np.where(is_share, shares, [price, delta])

    corners = np.array([black(*factors) for factors in product(_SPOTS, _VOLS)])
    values, deltas = (
        _Band(low / factor - margin, middle, high * factor + margin)
        for low, middle, high, factor, margin in zip(
            corners.min(axis=0),
            black(1.0, 1.0),
            corners.max(axis=0),
            (_VALUE_FACTOR, _DELTA_FACTOR),
            (_TICKS * curves.spot, _DELTA_MARGIN),
            strict=True,
        )
    )
    return values, deltas


def _require_a_fit(
    reading: Reading, meaning: str, band: _Band, scales: list[Floats], held: Holdings
) -> None:
    """Raise an error unless one of `scales` takes every position's band to the file's figure.

    The scales carry the signs.
    """
    theirs, name = reading.numbers(meaning), reading.name(meaning)
    is_checked = np.isin(held.kind, ["vanilla", "share"]) & (np.abs(theirs * held.quantity) > 0)
    if not is_checked.any():
        return
    with np.errstate(all="ignore"):
        misses = [
            is_checked & ~(band.holds(theirs / scale) & (theirs * scale > 0)) for scale in scales
        ]
    if not all(map(np.any, misses)):
        reading.note("book_agrees", name=name[:30])
        return
    row = int(min(misses, key=np.count_nonzero).argmax())
    ours = band.middle[row] * scales[0][row]
    fault = "its side" if ours * theirs[row] < 0 else "its quantity and its multiplier"
    raise InputError(
        f"on {reading.place(row)}, {name[:30]} is {figure(theirs[row])}, but the position as it is "
        f"read has about {figure(float(f'{ours:.2g}'))}: check {fault}, or give "
        f"--column 'ignore={name[:30]}' (columns= in Python)"
    )


def require_own_figures(
    reading: Reading, held: Holdings, sizes: Sizes, currencies: Currencies, quoted: Market
) -> None:
    """Raise an error if the file's market values or deltas contradict the positions as read."""
    of_value, of_delta = (
        list(filter(reading.has, reading.numbered(figure_name)))
        for figure_name in ("market_value", "delta")
    )
    if not (of_value or of_delta):
        return
    (values, deltas), units, ones = _bands(held, quoted), held.quantity, np.ones(len(held.kind))
    has_sides = reading.has(*reading.numbered("direction"))
    for meaning in of_value:
        # Beside a column of sides, amounts may be written without their signs.
        scales = [units, np.abs(units)] if has_sides else [units]
        if currencies.foreign or quoted.origin.exchange == CRYPTO:
            scales += [scale / held.spot for scale in scales]
        if squashed(reading.name(meaning)) in ("value", "fairvalue"):
            scales.append(ones)  # The column may hold the price of one unit.
        _require_a_fit(reading, meaning, values, scales, held)
    side = np.where(held.call | (held.kind == "share"), 1.0, -1.0)
    for meaning in of_delta:
        scales = [side * scale for scale in (units, units * held.spot, sizes.written)]
        if not _OF_WHOLE_POSITIONS.intersection(words_of(reading.name(meaning))):
            signs = [side, side * np.sign(units)]
            if sizes.is_signed:
                signs.append(ones)
            scales += [sign * unit for sign in signs for unit in (1, 100)]
        _require_a_fit(reading, meaning, deltas, scales, held)
