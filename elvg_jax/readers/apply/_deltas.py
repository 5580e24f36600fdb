"""Read quotes by delta: their labels and vols, their forwards, and the stated conventions."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from elvg_jax._arrays import Bools, Floats, Ints
from elvg_jax._errors import InputError
from elvg_jax.market._delta_quotes import ATM, BF, OPTION, RR, name_of
from elvg_jax.market._quote_set import Fault
from elvg_jax.market._vol_table import MAX_VOL
from elvg_jax.market.contracts._currencies import CurrencyPair
from elvg_jax.market.forwards._forwards import Given
from elvg_jax.model.surface._deltas import AT_THE_MONEY, CHOICES, DeltaRule
from elvg_jax.readers._options import scheduled
from elvg_jax.readers._reading import Reading
from elvg_jax.readers.apply._levels import Levels, medians_by_maturity
from elvg_jax.readers.cells._deltas import USUAL_DELTA, conventions_in, parse_label

VOLS = "vol", "bid_vol", "ask_vol", "vol_spread"


class Written(NamedTuple):
    """Quotes by delta as the table has them, with one entry per row. Vols are decimals."""

    kind: Ints
    delta: Floats
    mid: Floats
    half_spread: Floats
    strike: Floats  # the vendor's, or NaN
    is_fifty: Bools  # whether a 50-delta quote serves as the at-the-money one


def names_of_quotes(reading: Reading) -> tuple[Ints, Floats]:
    """Return each row's kind of quote (option, ATM, risk reversal or butterfly) and its delta."""
    labels = reading.parsed("delta", parse_label)
    reading.drop([label is None for label in labels], "names no quote", "delta")
    kind, delta = np.array([label[:2] if label else (OPTION, np.nan) for label in labels]).T
    if len(wings := {RR, BF} & set(kind[reading.alive].tolist())) == 1:
        has, lacks = ("risk reversals", "butterflies")[:: 1 if RR in wings else -1]
        raise InputError(f"it has {has} but no {lacks}, and a smile takes both: add them")
    if np.isnan(delta[reading.alive]).any():
        reading.note("wings_at_25")
    if any(
        label and label.is_bare and label.delta not in (0.5, -abs(label.delta)) for label in labels
    ):
        reading.note("deltas_of_calls")
    return kind.astype(np.intp), np.nan_to_num(delta, nan=USUAL_DELTA)


def _vols(reading: Reading, is_wing: Bools) -> tuple[Floats, Floats]:
    """Return each row's mid vol and half spread, and leave out the rows with no sound vol."""
    of_levels = reading.layout.vol_divisor
    of_wings = max(of_levels, reading.layout.wing_divisor)
    mid, bid, ask = (reading.numbers(m, np.where(is_wing, of_wings, of_levels)) for m in VOLS[:3])
    spread = reading.numbers(VOLS[3], of_wings)
    reading.drop((bid > ask) & ~is_wing, "has its bid above its ask", "delta")
    is_two_sided = np.isfinite(bid + ask)
    half = np.abs(np.where(is_two_sided, ask - bid, np.nan_to_num(spread))) / 2
    mid = np.where(is_two_sided, (bid + ask) / 2, mid)
    reading.drop(np.isnan(mid), "has no vol, or only one side of it", "delta")
    reading.drop(~is_wing & ~((mid > 0) & (mid < MAX_VOL)), "has a vol out of range", "delta")
    return mid, half


def _drop_repeats(reading: Reading, maturity: Floats, written: Written) -> None:
    first: dict[tuple[float, int, float], int] = {}
    repeats = np.zeros(len(maturity), bool)
    for row in np.flatnonzero(reading.alive).tolist():
        other = first.setdefault((maturity[row], written.kind[row], written.delta[row]), row)
        if written.mid[other] != written.mid[row]:
            raise InputError(
                f"{reading.place(other)} and {reading.place(row)} give different vols for the "
                f"{name_of(written.kind[row], written.delta[row])} at maturity "
                f"{maturity[row]:.4g}: keep one, or pick with --date or --underlying"
            )
        repeats[row] = other != row
    reading.drop(repeats, Fault.REPEAT, chosen=True)


def _unused_in(smile: Ints, written: Written) -> Iterator[tuple[Ints, str, bool]]:
    """Yield the unused rows of one maturity, the reason, and whether other rows replace them.

    It also changes `written` in place, where a 50-delta quote is to serve as the at-the-money one.
    """
    kind, delta = written.kind[smile], written.delta[smile]
    options = smile[kind == OPTION]
    if has_both := (written.delta[options] > 0).any() and (written.delta[options] < 0).any():
        yield options[np.abs(written.delta[options]) > 0.5], Fault.UNUSED_SIDE, True
    fifties = options[np.abs(written.delta[options]) == 0.5]
    if ATM in kind:
        yield fifties, "repeats the quote at the money", True
    elif len(fifties) and (has_both or RR in kind):
        for field in (written.mid, written.half_spread, written.strike):
            field[fifties[0]] = field[fifties].mean()
        written.kind[fifties[0]], written.delta[fifties[0]] = ATM, AT_THE_MONEY
        written.is_fifty[fifties[0]] = True
        yield fifties[1:], Fault.UNUSED_SIDE, True
    for row in smile[np.isin(kind, (RR, BF))]:
        if np.isin([written.delta[row], -written.delta[row]], written.delta[options]).any():
            yield row, "repeats the vols of the call and the put", True
        elif ATM not in written.kind[smile] or np.sum(delta == written.delta[row]) < 2:
            name = name_of(written.kind[row], written.delta[row])
            yield row, f"is a {name} that lacks its ATM, its RR or its BF", False


def written_deltas(reading: Reading, maturity: Floats, kind: Ints, delta: Floats) -> Written:
    mid, half = _vols(reading, np.isin(kind, (RR, BF)))
    strike = reading.positive_numbers("strike") if reading.has("strike") else np.nan * mid
    written = Written(kind, delta, mid, half, strike, np.zeros(len(mid), bool))
    _drop_repeats(reading, maturity, written)
    rows, unused = np.flatnonzero(reading.alive), dict[tuple[str, bool], Bools]()
    rows = rows[np.argsort(maturity[rows], kind="stable")]
    for smile in np.split(rows, np.flatnonzero(np.diff(maturity[rows])) + 1):
        for faulty, reason, chosen in _unused_in(smile, written):
            unused.setdefault((reason, chosen), np.zeros(len(mid), bool))[faulty] = True
    for (reason, chosen), is_unused in unused.items():
        reading.drop(is_unused, reason, chosen=chosen)
    return written


def needs_points(reading: Reading, levels: Levels) -> bool:
    is_open = np.isnan(levels.given.forward).all() and reading.options.dividend is None
    return bool(is_open and reading.has("forward_points"))


def _from_points(reading: Reading, levels: Levels, pair: tuple[str, ...]) -> Floats:
    if np.isnan(levels.spot):
        raise InputError("it has forward points but no spot: give --spot or spot=")
    cells = np.where(reading.alive, reading.numbers("forward_points"), np.nan)
    size = (
        reading.layout.pip
        or (customs.point if (customs := CurrencyPair.of(pair)) else None)
        or np.nan
    )
    forwards = levels.spot + size * medians_by_maturity(
        cells, levels.maturity_index, len(levels.maturities)
    )
    if np.any(forwards <= 0):
        raise InputError(f"with points of {size:g} a forward is negative: give --pip or pip=")
    return forwards


def _from_strikes(reading: Reading, written: Written, levels: Levels) -> Floats:
    """Imply each maturity's forward from the vendor's strikes and their deltas.

    Spot deltas are read as forward deltas. That errs in opposite directions for a call and a put,
    so the result averages over both.
    """
    rows, count = (
        np.flatnonzero(reading.alive & (np.abs(written.delta) < 0.6)),
        len(levels.maturities),
    )
    maturity_index, ones = levels.maturity_index[rows], np.ones(len(rows))
    rule = DeltaRule(ones, ones < 0, ones > 0)
    log_k = rule.log_moneyness(
        written.delta[rows], written.mid[rows] * np.sqrt(levels.maturities[maturity_index])
    )
    weights = np.where(written.delta[rows] == AT_THE_MONEY, 1e3, written.delta[rows] ** 4)
    logs = np.bincount(maturity_index, weights * (np.log(written.strike[rows]) - log_k), count)
    return np.asarray(np.exp(logs / np.bincount(maturity_index, weights, count)))


def given_by_delta(
    reading: Reading, written: Written, levels: Levels, pair: tuple[str, ...]
) -> tuple[Given, str]:
    """Complete the market inputs with forwards and rates, and name the source of the forwards."""
    given, source = levels.given, "given"
    has_carry = np.isfinite(given.dividend).any() and given.spot > 0
    is_open = np.isnan([given.forward, given.future]).all() and reading.options.dividend is None
    if needs_points(reading, levels):
        given, source = given._replace(forward=_from_points(reading, levels, pair)), "points"
    elif is_open and reading.has("strike") and not has_carry:
        given, source = given._replace(forward=_from_strikes(reading, written, levels)), "deltas"
    if has_carry and np.isnan(given.rate).all():
        rate = given.dividend + np.log(given.forward / given.spot) / levels.maturities
        given = given._replace(rate=rate)
    return given, source


def stated_conventions(
    reading: Reading, written: Written, levels: Levels, pair: tuple[str, ...]
) -> dict[str, list[Any]]:
    """Return each convention by maturity, from the layout, the input or the pair's custom.

    An entry is None where none of those states it.
    """
    in_title, years = (
        conventions_in("; ".join(map(" ".join, reading.table.title))),
        levels.maturities,
    )
    stated = {name: [in_title.get(name)] * len(years) for name in CHOICES}
    for row in np.flatnonzero(reading.alive).tolist():
        remarks = (
            f"{reading.name(m)} {reading.texts(m)[row]}" for m in reading.numbered("remarks")
        )
        said = conventions_in("; ".join(remarks)) | conventions_in(reading.texts("delta")[row])
        for name, value in (
            said | ({"atm_type": "delta_neutral"} if written.is_fifty[row] else {})
        ).items():
            stated[name][levels.maturity_index[row]] = value
    stated |= {
        name: scheduled(name, setting, years)
        for name, setting in reading.layout.conventions.items()
    }
    if (custom := CurrencyPair.of(pair)) and any(
        None in stated[n] for n in custom.conventions(0.0)
    ):
        reading.note("pairs_custom", pair="".join(pair))
        for maturity_index, maturity in enumerate(years):
            for name, value in custom.conventions(maturity).items():
                stated[name][maturity_index] = (
                    value if stated[name][maturity_index] is None else stated[name][maturity_index]
                )
    return stated
