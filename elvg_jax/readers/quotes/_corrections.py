"""What the prices clearly show to be wrong: their units, the rates', and a vendor's forwards."""

from collections.abc import Callable

import numpy as np

from elvg_jax._errors import InputError
from elvg_jax.market._book import Curves
from elvg_jax.market._chain import Chain
from elvg_jax.market.forwards._forwards import Given, settled_curves
from elvg_jax.market.forwards._parity import Pairs, line_of, misfit
from elvg_jax.readers._table_reader import TableReader
from elvg_jax.readers.layouts._vocabulary import says_percent
from elvg_jax.readers.quotes._spot_and_rates import Levels

_USUAL_SLOPES = 0.75, 1.4  # of C - P in the strike, on the first expiries, with any premia
_FIRST_TERMS, _LONGEST = 5, 3.0
_CLEARLY_BETTER, _LEAST_GAP = 3.0, 0.02


def rescaled(reader: TableReader, chain: Chain, pairs: list[Pairs], levels: Levels) -> Chain | None:
    """C - P falls one for one with the strike, unless the two are in different units."""
    lines = np.array([line_of(own) for own in pairs[:_FIRST_TERMS]])
    early = levels.maturities[:_FIRST_TERMS] < _LONGEST
    if not (lines := lines[(lines[:, 0] > 0) & early]).size:
        return None
    slope, forward = np.median(lines[:, 0]), np.median(lines[:, 1] / lines[:, 0])
    if _USUAL_SLOPES[0] < slope < _USUAL_SLOPES[1]:
        return None
    factor = 10.0 ** round(np.log10(slope))
    found = f"Calls less puts fall {slope:.3g} times as fast as the strike rises"
    if not _USUAL_SLOPES[0] < slope / factor < _USUAL_SLOPES[1]:
        reader.warnings.append(
            f"{found}: the prices and the strikes seem to be in different units."
        )
        return None
    if abs(np.log(forward * factor / levels.rough)) < abs(np.log(forward / levels.rough)):
        reader.warnings.append(f"{found}, so the strikes are multiplied by {factor:g}.")
        return chain._replace(strike=chain.strike * factor)
    reader.warnings.append(f"{found}, so the prices are divided by {factor:g}.")
    return chain._replace(bid=chain.bid / factor, ask=chain.ask / factor)


def with_true_rates(
    reader: TableReader, levels: Levels, pairs: list[Pairs], vendor_gap: Callable[[Given], float]
) -> Given:
    """A column of rates or yields is percent if parity, or else the vendor's vols, need it so."""
    given, options = levels.given, reader.options
    columns = [
        meaning
        for meaning in ("rate", "dividend")
        if meaning in reader.used and getattr(options, meaning) is None and options.curve is None
        if not options.maps(meaning)
        and not says_percent(reader.used[meaning] + "".join(reader.sample(meaning)))
        if np.any(np.abs(getattr(given, meaning)) > 0)
    ]
    if not columns or "discount" in reader.used:
        return given

    def error(trial: Given) -> float:
        try:
            if not any(len(own.strike) for own in pairs):
                return vendor_gap(trial)
            return misfit(pairs, settled_curves(levels.maturities, trial, pairs).curves)
        except InputError:
            return np.inf

    choices = [[meaning] for meaning in columns] + [columns] * (len(columns) > 1)
    trials = [given._replace(**{m: getattr(given, m) / 100 for m in own}) for own in choices]
    errors = np.nan_to_num([error(trial) for trial in trials], nan=np.inf)
    best = int(np.argmin(errors))
    if not error(given) > max(_CLEARLY_BETTER * errors[best], _LEAST_GAP):
        return given
    names = " and ".join(repr(reader.used[meaning]) for meaning in choices[best])
    reader.notes.append(f"The numbers in {names} are read as percent, which the quotes bear out.")
    return trials[best]


def contradicts(pairs: list[Pairs], curves: Curves, implied: Curves) -> bool:
    """Whether parity holds far better on the `implied` curves."""
    return misfit(pairs, curves) > _CLEARLY_BETTER * misfit(pairs, implied) + 0.1


def without_vendors_forwards(reader: TableReader, levels: Levels, pairs: list[Pairs]) -> Given:
    """In a vendor's export they are its model's, so live bids and asks overrule them."""
    given, options = levels.given, reader.options
    is_vendors = {"forward", "symbol", "bid"} <= {*reader.used} and not options.maps("forward")
    if not is_vendors or options.curve is not None or not any(len(own.gap) > 1 for own in pairs):
        return given
    silent = given._replace(forward=np.nan * given.forward)
    own, implied = (settled_curves(levels.maturities, g, pairs).curves for g in (given, silent))
    if not contradicts(pairs, own, implied):
        return given
    name, gap = reader.used.pop("forward"), np.abs(own.forwards / implied.forwards - 1).max()
    reader.notes.append(
        f"Put-call parity contradicts {name!r} by up to {gap:.2%}, and is followed; "
        f"--column 'forward={name}' follows the column."
    )
    return silent
