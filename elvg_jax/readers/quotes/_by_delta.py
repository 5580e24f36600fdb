"""Quotes by delta: their units, their forwards, and the conventions that give them strikes."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from elvg_jax._arrays import Bools, Floats, Ints
from elvg_jax._errors import InputError
from elvg_jax.market._book import Curves
from elvg_jax.market._chain import UNUSED_SIDE
from elvg_jax.market._delta_quotes import ATM, BF, OPTION, RR, DeltaQuotes, name_of
from elvg_jax.market._vol_table import MAX_VOL, mostly_in_percent
from elvg_jax.market.contracts._currencies import CurrencyPair
from elvg_jax.market.contracts._specs import exchange_of_index
from elvg_jax.market.forwards._forwards import Given
from elvg_jax.model.surface._deltas import AT_THE_MONEY, CHOICES, DeltaRule
from elvg_jax.readers._options import scheduled
from elvg_jax.readers._table_reader import TableReader
from elvg_jax.readers.cells._deltas import USUAL_DELTA, conventions_in, parse_label
from elvg_jax.readers.layouts._vocabulary import says_percent, words_of
from elvg_jax.readers.quotes._spot_and_rates import Levels, medians_by_term

_VOLS = "vol", "bid_vol", "ask_vol", "vol_spread"
_FX_PERCENT, _FX_DOUBTFUL = 1.5, 0.4  # bare vols above these
_RATE_PERCENT, _USUAL_RATE, _MOST_CARRY = 0.25, 0.04, 0.25
_SMALL_PIP, _LARGE_PIP, _LARGE_SPOT = 1e-4, 1e-2, 50.0
# A move of a strike, in standard deviations and in its logarithm; and one of a wing's vol.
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
_CURVES = "rate", "dividend", "discount", "forward", "forward_points"
_CURVE_WORDS = {"rate", "rates", "depo", "yield", "fwd", "forward", "df", "discount", "points"}


class Written(NamedTuple):
    """One entry a row. Vols are decimals."""

    kind: Ints
    delta: Floats
    mid: Floats
    half_spread: Floats
    strike: Floats  # the vendor's, or NaN
    is_fifty: Bools  # whether it stands at the money for a delta of 50


def _is_marked(reader: TableReader, meaning: str) -> Bools:
    in_header = says_percent(reader.table.names.get(meaning, ""))
    return np.array([in_header or "%" in cell for cell in reader.cells(meaning)])


def _vols(reader: TableReader, is_wing: Bools, pair: tuple[str, ...]) -> tuple[Floats, Floats]:
    """The mids and half spreads. An RR or a BF is too small to tell its own unit."""
    vols = np.array([reader.numbers(meaning) for meaning in _VOLS])
    bare = ~np.array([_is_marked(reader, meaning) for meaning in _VOLS]) & np.isfinite(vols)
    is_level = np.outer([True, True, True, False], reader.alive & ~is_wing) & (vols > 0)
    levels, is_fx = vols[bare & is_level], bool(pair) or is_wing[reader.alive].any()
    if len(levels) and (mostly_in_percent(levels) or (is_fx and np.median(levels) > _FX_PERCENT)):
        reader.notes.append("The vols are read as percent.")
        vols = np.where(bare, vols / 100, vols)
    elif is_level.any():
        if len(levels) and pair and np.median(levels) > _FX_DOUBTFUL and pair[0] not in "BTC ETH":
            reader.warnings.append(
                f"The vols are read as decimals, about {np.median(levels):.0%}. If they are "
                "percent, give --column vol_percent=NAME."
            )
        others = bare & reader.alive & (is_wing | (np.arange(len(_VOLS)) == 3)[:, None])
        if np.abs(vols[others]).max(initial=0) > np.median(vols[is_level]):
            reader.notes.append("Risk reversals, butterflies and spreads are read as vol points.")
            vols = np.where(others, vols / 100, vols)
    mid, bid, ask, spread = vols
    reader.drop((bid > ask) & ~is_wing, "has its bid above its ask", "delta")
    is_two_sided = np.isfinite(bid + ask)
    half = np.abs(np.where(is_two_sided, ask - bid, np.nan_to_num(spread))) / 2
    mid = np.where(is_two_sided, (bid + ask) / 2, mid)
    reader.drop(np.isnan(mid), "has no vol, or only one side of it", "delta")
    reader.drop(~is_wing & ~((mid > 0) & (mid < MAX_VOL)), "has a vol out of range", "delta")
    return mid, half


def _drop_repeats(reader: TableReader, maturity: Floats, own: Written) -> None:
    first: dict[tuple[float, int, float], int] = {}
    repeats = np.zeros(len(maturity), bool)
    for row in np.flatnonzero(reader.alive).tolist():
        other = first.setdefault((maturity[row], own.kind[row], own.delta[row]), row)
        if own.mid[other] != own.mid[row]:
            raise InputError(
                f"{reader.place(other)} and {reader.place(row)} give different vols for the "
                f"{name_of(own.kind[row], own.delta[row])} at maturity {maturity[row]:.4g}: keep "
                "one, or pick with --date or --underlying"
            )
        repeats[row] = other != row
    reader.drop(repeats, "repeats another row", chosen=True)


def _one_smile(reader: TableReader, rows: Ints, own: Written) -> dict[int, str]:
    """Why each row of one maturity is not used. It also puts deltas of 50 at the money."""
    kind, delta = own.kind[rows], own.delta[rows]
    options, reasons = rows[kind == OPTION], dict[int, str]()
    has_both = (own.delta[options] > 0).any() and (own.delta[options] < 0).any()
    if has_both:
        reasons |= dict.fromkeys(options[np.abs(own.delta[options]) > 0.5].tolist(), UNUSED_SIDE)
    fifties = options[np.abs(own.delta[options]) == 0.5]
    if ATM in kind:
        reasons |= dict.fromkeys(fifties.tolist(), "repeats the quote at the money")
    elif len(fifties) and (has_both or RR in kind):
        for field in (own.mid, own.half_spread, own.strike):
            field[fifties[0]] = field[fifties].mean()
        own.kind[fifties[0]], own.delta[fifties[0]], own.is_fifty[fifties[0]] = (
            ATM,
            AT_THE_MONEY,
            True,
        )
        reasons |= dict.fromkeys(fifties[1:].tolist(), UNUSED_SIDE)
    for row in rows[np.isin(kind, (RR, BF))].tolist():
        if np.isin([own.delta[row], -own.delta[row]], own.delta[options]).any():
            reasons[row] = "repeats the vols of the call and the put"
        elif ATM not in own.kind[rows] or np.sum(delta == own.delta[row]) < 2:
            name = name_of(own.kind[row], own.delta[row])
            reasons[row] = f"is a {name} that lacks its ATM, its RR or its BF"
    return reasons


def written_deltas(reader: TableReader, maturity: Floats, pair: tuple[str, ...]) -> Written:
    labels = reader.parsed("delta", parse_label)
    reader.drop([label is None for label in labels], "names no quote", "delta")
    fields = [label[:2] if label else (OPTION, np.nan) for label in labels]
    kind, delta = np.array(fields).T
    is_wing, kind = np.isin(kind, (RR, BF)), kind.astype(np.intp)
    if len(wings := set(kind[reader.alive & is_wing].tolist())) == 1:
        has, lacks = ("risk reversals", "butterflies")[:: 1 if RR in wings else -1]
        raise InputError(f"it has {has} but no {lacks}, and a smile takes both: add them")
    if np.isnan(delta[reader.alive]).any():
        reader.notes.append("A risk reversal or butterfly with no delta is taken at 25.")
    if any(
        label and label.is_bare and label.delta not in (0.5, -abs(label.delta)) for label in labels
    ):
        reader.notes.append("Deltas with no sign or type are taken as the calls'.")
    mid, half = _vols(reader, is_wing, pair)
    strike = reader.positive_numbers("strike") if reader.has("strike") else np.nan * mid
    own = Written(
        kind, np.nan_to_num(delta, nan=USUAL_DELTA), mid, half, strike, np.zeros(len(mid), bool)
    )
    _drop_repeats(reader, maturity, own)

    rows = np.flatnonzero(reader.alive)
    rows = rows[np.argsort(maturity[rows], kind="stable")]
    smiles = np.split(rows, np.flatnonzero(np.diff(maturity[rows])) + 1)
    reasons = {row: why for smile in smiles for row, why in _one_smile(reader, smile, own).items()}
    for reason in dict.fromkeys(reasons.values()):
        faulty = [reasons.get(row) == reason for row in range(len(mid))]
        reader.drop(faulty, reason, chosen="lacks" not in reason)
    return own


def mark_percent_rates(reader: TableReader) -> None:
    """The two rates of one table share their unit, so the larger tells it."""
    bare = [
        meaning
        for meaning in ("rate", "dividend")
        if reader.has(meaning) and getattr(reader.options, meaning) is None
        if not (reader.options.maps(meaning) or _is_marked(reader, meaning).any())
    ]
    largest = max((np.fmax.reduce(np.abs(reader.numbers(m))) for m in bare), default=0.0)
    names = " and ".join(repr(reader.table.names[meaning]) for meaning in bare)
    in_points = "The vols are read as percent." in reader.notes
    if largest >= 1 or (in_points and largest > _RATE_PERCENT):
        said = reader.notes if largest >= 1 else reader.warnings
        said.append(
            f"The numbers in {names} are read as percent; --column rate=NAME reads decimals."
        )
        marked = {meaning: reader.table.names[meaning] + " (%)" for meaning in bare}
        reader.table = reader.table._replace(names=reader.table.names | marked)
    elif in_points and largest > _RATE_PERCENT / 2.5:
        reader.warnings.append(
            f"The numbers in {names} are read as decimals, up to {largest:.0%}. If they are "
            "percent, give --column rate_percent=NAME."
        )


def _from_points(reader: TableReader, levels: Levels, pair: tuple[str, ...]) -> Floats:
    spot, years, pip = levels.spot, levels.maturities, reader.options.pip
    if np.isnan(spot):
        raise InputError("it has forward points but no spot: give --spot or spot=")
    cells = np.where(reader.alive, reader.numbers("forward_points"), np.nan)
    points = medians_by_term(cells, levels.term, len(years))
    usual = own.point if (own := CurrencyPair.of(pair)) else None
    size = pip or usual or (_LARGE_PIP if spot >= _LARGE_SPOT else _SMALL_PIP)
    forwards = spot + size * points
    if np.any(forwards <= 0):
        raise InputError(f"with points of {size:g} a forward is negative: give --pip or pip=")
    if pip is None:
        carry = np.fmax.reduce(np.abs(np.log(forwards / spot)) / years)
        is_usual = usual or spot < 20 or (not pair and 100 <= spot < 220)
        most = _MOST_CARRY * (4 if own and own.groups != {"major"} else 1)
        is_likely = is_usual and (carry == 0 or 1e-5 < carry < most)
        (reader.notes if is_likely else reader.warnings).append(
            f"A forward point is taken as {size:g}, for a carry of up to {carry:.2%} a year; "
            "--pip says otherwise."
        )
    return forwards


def _from_strikes(reader: TableReader, own: Written, levels: Levels) -> Floats:
    """A spot delta errs as much one way for a call as the other for a put, so it takes both."""
    rows, count = np.flatnonzero(reader.alive & (np.abs(own.delta) < 0.6)), len(levels.maturities)
    term, ones = levels.term[rows], np.ones(len(rows))
    rule = DeltaRule(ones, ones < 0, ones > 0)
    log_k = rule.log_moneyness(own.delta[rows], own.mid[rows] * np.sqrt(levels.maturities[term]))
    weights = np.where(own.delta[rows] == AT_THE_MONEY, 1e3, own.delta[rows] ** 4)
    logs = np.bincount(term, weights * (np.log(own.strike[rows]) - log_k), count)
    return np.asarray(np.exp(logs / np.bincount(term, weights, count)))


def given_by_delta(
    reader: TableReader, own: Written, levels: Levels, pair: tuple[str, ...]
) -> tuple[Given, str]:
    """Also the source of the forwards that it adds."""
    given, source = levels.given, "given"
    has_carry = np.isfinite(given.dividend).any() and given.spot > 0
    if np.isnan(given.forward).all() and reader.options.dividend is None:
        if reader.has("forward_points"):
            given, source = given._replace(forward=_from_points(reader, levels, pair)), "points"
        elif reader.has("strike") and not has_carry and np.isnan(given.future).all():
            given, source = given._replace(forward=_from_strikes(reader, own, levels)), "deltas"
    if has_carry and np.isnan(given.rate).all():
        rate = given.dividend + np.log(given.forward / given.spot) / levels.maturities
        given = given._replace(rate=rate)
    is_settled = reader.options.maps(*_CURVES) or {"rate", "dividend"} <= {*reader.used}
    for name, cells in () if is_settled else reader.table.unread:
        if _CURVE_WORDS & {*words_of(name)} and any(map(str.isdigit, "".join(cells))):
            reader.warnings.append(
                f"The column {name[:40]!r} is not used. Name it with --column: rate is the "
                "domestic rate, dividend the foreign one, or forward or forward_points."
            )
    return given, source


def _stated(
    reader: TableReader, own: Written, term: Ints, maturities: Floats
) -> dict[str, list[Any]]:
    """Each convention by maturity, from the user or else the input. None where neither says."""
    in_title = conventions_in("; ".join(map(" ".join, reader.table.title)))
    stated = {name: [in_title.get(name)] * len(maturities) for name in CHOICES}
    labels, remarks = reader.table.cells("delta"), reader.table.cells("remarks")
    for row in np.flatnonzero(reader.alive).tolist():
        for name, value in (conventions_in(remarks[row]) | conventions_in(labels[row])).items():
            stated[name][term[row]] = value
        if own.is_fifty[row]:
            stated["atm_type"][term[row]] = "delta_neutral"
    given = reader.options.conventions.items()
    return stated | {name: scheduled(name, value, maturities) for name, value in given}


def _strike_shift(deltas: DeltaQuotes, curves: Curves, other: DeltaQuotes, moved: Curves) -> float:
    """The largest material one, as a share of the strike; else zero."""
    pillars = deltas.pillars(curves)
    try:
        shifts = np.abs(other.pillars(moved).log_k - pillars.log_k)
    except InputError:  # so it is not the quotes' convention
        return 0.0
    deviations = pillars.vol * np.sqrt(curves.maturities[pillars.term])
    is_material = shifts > np.minimum(_MATERIAL_DEVIATIONS * deviations, _MATERIAL_SHARE)
    return float(np.expm1(shifts[is_material].max(initial=0.0)))


def delta_quotes_of(
    reader: TableReader, own: Written, levels: Levels, curves: Curves, pair: tuple[str, ...]
) -> DeltaQuotes:
    """With a note on each convention that is assumed, and a warning where it matters."""
    rows, years = reader.alive, curves.maturities
    stated = _stated(reader, own, levels.term, years)
    if customs := CurrencyPair.of(pair):
        if any(None in stated[name] for name in customs.conventions(0.0)):
            reader.notes.append(
                f"Conventions that are not stated follow the custom for {''.join(pair)}; see "
                "--delta, --premium-adjusted and --atm-type."
            )
        for term, maturity in enumerate(years):
            for name, value in customs.conventions(maturity).items():
                stated[name][term] = value if stated[name][term] is None else stated[name][term]

    def under(**others: Any) -> DeltaQuotes:
        usual = {name: values[0] for name, values in CHOICES.items()} | others
        choices = {n: [usual[n] if v is None else v for v in each] for n, each in stated.items()}
        kind, delta, mid, half, *_ = own
        fields = levels.term[rows], kind[rows], delta[rows], mid[rows], half[rows]
        return DeltaQuotes.of(fields, years, choices)

    deltas, kinds = under(), Counter(own.kind[rows].tolist())
    is_equity = any(map(exchange_of_index, reader.table.columns.get("underlying", [])[:1]))
    may_be_fx = bool(pair) or (((own.kind == ATM) & ~own.is_fifty)[rows].any() and not is_equity)
    matters = {
        "delta": True,
        "premium_adjusted": True,
        "atm_type": kinds[ATM],
        "butterfly": kinds[BF],
    }
    assumed = [name for name in CHOICES if matters[name] and None in stated[name]]
    if len(assumed) < sum(map(bool, matters.values())):
        reader.notes.append(deltas.conventions.text)
    if assumed:
        texts, flags = (
            ", ".join(parts)
            for parts in zip(
                *((_TEXTS[n][0], "--" + n.replace("_", "-")) for n in assumed), strict=True
            )
        )
        reader.notes.append(f"It assumes {texts}; see {flags}.")
    for name in assumed:
        other, (usual, rival) = under(**{name: CHOICES[name][1]}), _TEXTS[name]
        effect = ""
        if name == "butterfly":
            gap = other.strangle_gap(curves)
            effect = f"move a wing's vol by about {1e4 * gap:.0f} bp" * (gap > _MATERIAL_VOL)
        elif shift := _strike_shift(deltas, curves, other, curves):
            effect = f"move a strike by {shift:.1%}" * (may_be_fx or name != "premium_adjusted")
        if effect:
            reader.warnings.append(
                f"It assumes {usual}, but {rival} would {effect}: give {_FLAGS[name]}."
            )
    if np.isnan(levels.given.rate).all() and np.isnan(levels.given.dividend).all():
        lower = curves._replace(discounts=curves.discounts * np.exp(-_USUAL_RATE * years))
        if shift := _strike_shift(deltas, curves, deltas, lower):
            reader.warnings.append(
                f"Spot deltas depend on the rates, and {_USUAL_RATE:.0%} in place of zero would "
                f"move a strike by {shift:.1%}: give --rate or --curve."
            )
    reader.warnings += deltas.warnings(curves)
    return deltas
