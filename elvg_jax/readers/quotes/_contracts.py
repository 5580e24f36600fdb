"""Which option each row is: its type, its underlying, its style, and whether it is standard."""

import re
from collections import Counter, defaultdict
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats, Ints
from elvg_jax._errors import InputError
from elvg_jax.market._contract_specs import spec_of
from elvg_jax.market._exchanges import (
    CRYPTO,
    OF_COUNTRY,
    US,
    US_INDEX,
    VOLATILITY_INDICES,
    exchange_of_index,
)
from elvg_jax.readers._table_reader import TableReader
from elvg_jax.readers.cells._symbols import (
    Symbol,
    future_root,
    is_future,
    months_to_delivery,
    parse_symbol,
)
from elvg_jax.readers.layouts._title import Title
from elvg_jax.readers.layouts._vocabulary import SIDES, TERMS, meaning_of

_ADJUSTED_ROOT = re.compile(r"(?<=[A-Z])\d$")
_LONGEST_NAME, _MOST_MONTHS_TO_DELIVERY = 40, 13
_US_FUNDS = "SPY", "QQQ", "IWM", "DIA"
_YES = ("1", "1.0", "true", "yes", "y")
FLAGS = {**dict.fromkeys(_YES, 1.0), **dict.fromkeys(("0", "0.0", "false", "no", "n"), 0.0)}


class Contracts(NamedTuple):
    """Lists and arrays have one entry a row."""

    symbols: list[Symbol | None]
    roots: list[str]
    call: Floats  # 1, 0, or NaN where the input does not say
    exchange: str  # empty if it is not known
    american: bool | None  # as such options are listed
    underlyings: tuple[str, ...]  # several only for futures
    futures: list[str]  # what may be the name of its future, or nothing
    is_labelled: bool  # else `call` only tells two kinds apart, and the prices must name them


def is_yes(cell: str) -> bool:
    return cell.lower() in _YES


def side_of(cell: str) -> float:
    if cell in ("1", "-1"):
        return float(cell == "1")
    word = cell.lower().rstrip(".").removesuffix(" option")
    return float(SIDES[word] == "call") if word in SIDES else np.nan


def types_of(reader: TableReader, symbols: list[Symbol | None]) -> Floats:
    call = np.array([symbol.call if symbol else np.nan for symbol in symbols], float)
    meaning = next((m for m in ("type", "is_call", "is_put") if reader.has(m)), None)
    if meaning is None:
        return call
    if meaning == "type":
        said = np.array(reader.parsed("type", side_of))
    else:
        said = np.array(reader.parsed(meaning, lambda cell: FLAGS.get(cell.lower(), np.nan)))
        said = said if meaning == "is_call" else 1 - said
    call = np.where(np.isnan(call), said, call)
    filled = np.array(reader.parsed(meaning, bool))
    reader.drop(np.isnan(call) & filled, "is neither call nor put", meaning)
    return call


def _unknown_kinds(reader: TableReader) -> Floats | None:
    """1 and 0, where the types are two words that are not known, each on many rows."""
    counts = Counter(filter(None, reader.table.columns.get("type", [])))
    if len(counts) != 2 or 4 * min(counts.values()) < max(counts.values()):
        return None
    if np.isfinite(list(map(side_of, counts))).all():
        return None
    codes = dict(zip(counts, (1.0, 0.0), strict=True))
    return np.array(reader.parsed("type", lambda cell: codes.get(cell, np.nan)))


@lru_cache(maxsize=256)
def family_of(root: str) -> str:
    """The underlying of an option class or a vendor's ticker: SPX for SPXW, ^SPX and SPX Index."""
    root = re.sub(
        r"(?: [A-Z]{2})? (?:INDEX|EQUITY)$|\.X$", "", root.removeprefix("I:").lstrip("^$_.")
    )
    if not exchange_of_index(root) and not is_future(root):
        root = _ADJUSTED_ROOT.sub("", root)
    return index[1] if (index := US_INDEX.fullmatch(root)) else root


def _stated_underlyings(reader: TableReader) -> list[str]:
    """A column that differs on most rows holds the options' own names, and counts for nothing."""
    stated = [cell.upper() for cell in reader.table.columns.get("underlying", [])]
    repeats = reader.table.is_by_delta or 4 * len(set(stated)) <= max(len(stated), 4)
    repeats = repeats or all(map(is_future, set(stated)))
    return stated if any(stated) and (reader.options.underlying or repeats) else []


def _pick_underlying(
    reader: TableReader, symbols: list[Symbol | None], roots: list[str], stated: list[str]
) -> list[str]:
    """Gives each row's. Names with no expiry in common, such as futures months, are no rivals."""
    wanted, names = reader.options.underlying, list(map(family_of, roots))
    # Options settled in coin and in dollars have one base currency, and only their symbols differ.
    if stated and not any(symbol and symbol.scheme == "crypto" for symbol in symbols):
        names = list(map(family_of, stated))
    if wanted is not None:
        chosen = [wanted.upper() in pair for pair in zip(names, roots, strict=True)]
        if stated and not any(chosen):
            chosen = [wanted.upper() == name for name in stated]
        if not any(chosen):
            chosen = [wanted.upper() == cell.upper() for cell in reader.table.cells("contract")]
        if not any(chosen):
            has = ", ".join(sorted(set(names) - {""})[:12]) or "no column of underlyings"
            raise InputError(f"it has no options on {wanted!r}. It has {has}")
        reader.drop(~np.array(chosen), "is on another underlying", chosen=True)
        return names
    if len(set(names)) < 2:
        return names
    terms = next((reader.table.columns[m] for m in TERMS if reader.has(m)), None)
    by_expiry = defaultdict(set)
    counts = Counter(names)
    for row in np.flatnonzero(reader.alive).tolist():
        if names[row] and counts[names[row]] > 1:
            symbol = symbols[row]
            by_expiry[terms[row] if terms else symbol and symbol.expiry].add(names[row])
    if rivals := sorted({name for group in by_expiry.values() if len(group) > 1 for name in group}):
        raise InputError(
            f"it has options on {len(rivals)} underlyings ({', '.join(rivals[:12])}): "
            "pick one with --underlying or underlying="
        )
    return names


def is_adjusted(root: str) -> bool:
    return bool(_ADJUSTED_ROOT.search(root)) and not exchange_of_index(root)


def _drop_adjusted(
    reader: TableReader, symbols: list[Symbol | None], roots: list[str], stated: list[str]
) -> None:
    """Their deliverable differs, so their prices belong to another forward.

    A digit marks them in an OCC root. Without symbols, that is one whose plain form is the
    underlying or shares an expiry with it: EW1 to EW4 are the weeks of a future's options.
    """
    marked = set(filter(is_adjusted, set(roots)))
    if marked and not any(symbols):
        terms = next((reader.table.columns[m] for m in TERMS if reader.has(m)), [""] * len(roots))
        listed, underlyings = set(zip(roots, terms, strict=True)), set(stated)
        marked &= {r for r, term in listed if (r[:-1], term) in listed or r[:-1] in underlyings}
    adjusted = np.fromiter(map(marked.__contains__, roots), bool, len(roots))
    if reader.has("adjusted"):
        adjusted |= reader.parsed("adjusted", lambda cell: is_yes(cell) or cell.upper() == "E")
    if reader.has("size"):
        sizes = np.array(reader.parsed("size", lambda cell: re.sub(r"[.,]0*$", "", cell.upper())))
        usual = Counter(sizes[reader.alive].tolist()).most_common(1)[0][0]
        adjusted |= (sizes != usual) & (sizes != "") & (usual != "")
    if np.any(reader.alive & ~adjusted):
        reader.drop(adjusted, "is an adjusted or mini contract", chosen=True)


def listing_of(symbol: Symbol | None, name: str, is_us: bool = False) -> tuple[str, bool | None]:
    """The exchange, and whether options such as these are American."""
    if symbol and symbol.scheme == "crypto":
        return CRYPTO, None
    if symbol and symbol.scheme == "Bloomberg" and (symbol.country != "US" or symbol.sector):
        home = "" if symbol.sector == "EQUITY" else exchange_of_index(name)
        is_index = (home or symbol.sector == "INDEX") and name != "OEX"
        elsewhere = symbol.country or symbol.sector == "INDEX"
        return home or OF_COUNTRY.get(symbol.country, "" if elsewhere else US), not is_index
    if symbol or is_us or name in _US_FUNDS:
        return US, not US_INDEX.fullmatch(name) if name else None
    home = exchange_of_index(name)
    return home, False if home else None


def contracts_of(reader: TableReader, title: Title) -> Contracts:
    """Also leaves out the rows of other underlyings, and adjusted contracts."""
    symbols = reader.parsed("symbol", parse_symbol)
    classes = reader.table.columns.get("root") or [""] * len(symbols)
    roots = list(map(str.upper, classes))
    if any(symbols):
        roots = [s.root if s else root for s, root in zip(symbols, roots, strict=True)]
    stated = _stated_underlyings(reader)
    names = _pick_underlying(reader, symbols, roots, stated)
    _drop_adjusted(reader, symbols, roots, stated)
    rows = np.flatnonzero(reader.alive).tolist()
    counts = Counter(filter(None, map(names.__getitem__, rows)))
    in_title = title.root or title.index_name
    named = [name for name, _ in counts.most_common()] or [in_title] * bool(in_title)
    # A column of underlyings that tells SPX from SPXW holds the roots.
    if not any(roots) and any(
        name != family_of(name) for name in set(stated) if US_INDEX.fullmatch(name)
    ):
        roots = stated
    symbol = next(filter(None, map(symbols.__getitem__, rows)), None)
    name = family_of(symbol.root) if symbol and symbol.root else next(iter(named), "")
    listing = listing_of(symbol, name, bool(title.root))
    kinds = _unknown_kinds(reader) if symbol is None else None
    call = types_of(reader, symbols) if kinds is None else kinds
    futures = named_futures(reader, names, bool(stated))
    return Contracts(symbols, roots, call, *listing, tuple(named), futures, kinds is None)


def named_futures(reader: TableReader, underlyings: list[str], are_stated: bool) -> list[str]:
    """Each row's. The roots of options, as ES and EW, may differ where the future does not."""
    column = [cell.upper() for cell in reader.table.columns.get("contract", [])]
    if any(column) and (2 * len(set(column)) <= len(column) or reader.options.maps("contract")):
        return column
    names = set(underlyings) - {""}
    are_several = are_stated and len(names) > 1 and not any(map(exchange_of_index, names))
    return underlyings if are_several or all(map(is_future, names)) else [""] * len(underlyings)


def _is_one_future(reader: TableReader, name: str, last_expiry: datetime | None) -> bool:
    """A stock's ticker may look like a future's code, as CMIG4 does. A future is of a product that
    is known, or is delivered soon after its options expire.
    """
    if reader.options.dividends is not None or reader.has("dividend"):
        return False
    if meaning_of(reader.table.names.get("contract", "")).meaning == "contract":
        return True
    if reader.options.maps("contract") or not is_future(name):
        return reader.options.maps("contract")
    is_soon = not last_expiry or months_to_delivery(name, last_expiry) <= _MOST_MONTHS_TO_DELIVERY
    return is_soon or bool(spec_of("future", future_root(name)))


def futures_of(
    reader: TableReader, contracts: Contracts, term: Ints, last_expiry: datetime | None
) -> tuple[str, ...]:
    """Each maturity's future, as `Curves` has them: none, unless the options are on futures."""
    wanted, rows = reader.options.futures, np.flatnonzero(reader.alive)
    if wanted is False:
        return ()
    named = [Counter[str]() for _ in range(term.max() + 1)]
    if any(contracts.futures):
        pairs = Counter(
            zip(term[rows].tolist(), map(contracts.futures.__getitem__, rows), strict=True)
        )
        for (own, name), count in pairs.items():
            named[own][name] += count * bool(name)
    for counts in named:
        if len(rivals := sorted(name for name, count in counts.items() if count > 1)) > 1:
            if not (wanted or meaning_of(reader.table.names.get("contract", "")).meaning):
                return ()  # some other code, which only looks like a future's
            raise InputError(
                f"options of one expiry are on {len(rivals)} futures ({', '.join(rivals[:12])}): "
                "pick one with --underlying, or ignore their names with --no-futures"
            )
    names = tuple(
        max(+counts, key=counts.__getitem__, default="")[:_LONGEST_NAME] for counts in named
    )
    several = list(dict.fromkeys(filter(None, names)))
    index = next((name for name in contracts.underlyings if name in VOLATILITY_INDICES), None)
    is_one = len(several) == 1 and _is_one_future(reader, several[0], last_expiry)
    if not (wanted or index or is_one or len(several) > 1):
        return ()
    if reader.options.dividends is not None:
        raise InputError("futures pay no dividends: leave those out, or give --no-futures")
    if several and reader.has("contract"):
        reader.used["contract"] = reader.table.names["contract"]
    if not wanted:
        listed = ", ".join(several[:3]) + ", ..." * (len(several) > 3)
        why = f"those on the {index} are" if index else f"it names {len(several)} ({listed})"
        reader.notes.append(
            f"The options are taken to be on futures, {'as' if index else 'since'} {why}; "
            "--no-futures says otherwise."
        )
    return names
