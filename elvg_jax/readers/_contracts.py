"""Which option each row is: its type, its underlying, its style, and whether it is standard."""

import re
from collections import Counter, defaultdict
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._errors import InputError
from elvg_jax.readers._ledger import Ledger
from elvg_jax.readers.cells._symbols import Symbol, parse_symbol
from elvg_jax.readers.layouts._vocabulary import SIDES, TERMS

# Every other option listed in the United States is taken to be American.
_EUROPEAN = re.compile(
    r"(SPX|NDX|RUT|VIX|XSP|XND|MRUT|DJX|XEO|MNX|NQX|RUI|MXEA|MXEF|SPESG|NANOS|CBTX|MBTX)(W|PM?|Q)?"
)
_ADJUSTED_ROOT = re.compile(r"(?<=[A-Z])\d$")
_YES = ("1", "1.0", "true", "yes", "y")
_FLAGS = {**dict.fromkeys(_YES, 1.0), **dict.fromkeys(("0", "0.0", "false", "no", "n"), 0.0)}


class Contracts(NamedTuple):
    """Lists and arrays have one entry a row."""

    symbols: list[Symbol | None]
    roots: list[str]
    call: Floats  # 1, 0, or NaN where the input does not say
    market: Literal["us", "crypto", ""]


def is_european_root(root: str) -> bool:
    return bool(_EUROPEAN.fullmatch(root))


def is_yes(cell: str) -> bool:
    return cell.lower() in _YES


def _side_of(cell: str) -> float:
    word = cell.lower().rstrip(".").removesuffix(" option")
    return float(SIDES[word] == "call") if word in SIDES else np.nan


def types_of(ledger: Ledger, symbols: list[Symbol | None]) -> Floats:
    call = np.array([symbol.call if symbol else np.nan for symbol in symbols], float)
    meaning = next((m for m in ("type", "is_call", "is_put") if ledger.has(m)), None)
    if meaning is None:
        return call
    if meaning == "type":
        signs = {"1": 1.0, "-1": 0.0}
        said = np.array(ledger.parsed("type", lambda cell: signs.get(cell, _side_of(cell))))
    else:
        said = np.array(ledger.parsed(meaning, lambda cell: _FLAGS.get(cell.lower(), np.nan)))
        said = said if meaning == "is_call" else 1 - said
    call = np.where(np.isnan(call), said, call)
    filled = np.array(ledger.parsed(meaning, bool))
    ledger.drop(np.isnan(call) & filled, "is neither call nor put", meaning)
    return call


@lru_cache(maxsize=256)
def family_of(root: str) -> str:
    root = _ADJUSTED_ROOT.sub("", root.lstrip("^$_"))
    return index[1] if (index := _EUROPEAN.fullmatch(root)) else root


def _pick_underlying(ledger: Ledger, symbols: list[Symbol | None], roots: list[str]) -> None:
    """Names with no expiry in common, such as futures months, are not rival underlyings."""
    wanted, names = ledger.options.underlying, list(map(family_of, roots))
    stated = [cell.upper() for cell in ledger.table.columns.get("underlying", [])]
    # A column that differs on most rows holds the options' own names.
    if any(stated) and (wanted or 4 * len(set(stated)) <= len(stated)):
        names = [family_of(name) for name in stated]
    if wanted is not None:
        chosen = [wanted.upper() in pair for pair in zip(names, roots, strict=True)]
        if not any(chosen):
            has = ", ".join(sorted(set(names) - {""})[:12]) or "no column of underlyings"
            raise InputError(f"it has no options on {wanted!r}. It has {has}")
        ledger.drop(~np.array(chosen), "is on another underlying")
        return
    terms = next((ledger.table.columns[m] for m in TERMS if ledger.has(m)), None)
    by_expiry = defaultdict(set)
    counts = Counter(names)
    for row in np.flatnonzero(ledger.alive).tolist():
        if names[row] and counts[names[row]] > 1:
            symbol = symbols[row]
            by_expiry[terms[row] if terms else symbol and symbol.expiry].add(names[row])
    if rivals := sorted({name for group in by_expiry.values() if len(group) > 1 for name in group}):
        raise InputError(
            f"it has options on {len(rivals)} underlyings ({', '.join(rivals[:12])}): "
            "pick one with --underlying or underlying="
        )


def _drop_adjusted(ledger: Ledger, roots: list[str]) -> None:
    """Their deliverable differs, so their prices belong to another forward."""
    marked = set(filter(_ADJUSTED_ROOT.search, set(roots)))
    adjusted = np.fromiter(map(marked.__contains__, roots), bool, len(roots))
    if ledger.has("adjusted"):
        adjusted |= ledger.parsed("adjusted", lambda cell: is_yes(cell) or cell.upper() == "E")
    if ledger.has("size"):
        sizes = np.array(ledger.parsed("size", lambda cell: re.sub(r"[.,]0*$", "", cell.upper())))
        usual = Counter(sizes[ledger.alive].tolist()).most_common(1)[0][0]
        adjusted |= (sizes != usual) & (sizes != "") & (usual != "")
    if np.any(ledger.alive & ~adjusted):
        ledger.drop(adjusted, "is an adjusted or mini contract")


def contracts_of(ledger: Ledger) -> Contracts:
    """Also leaves out the rows of other underlyings, and adjusted contracts."""
    symbols = ledger.parsed("symbol", parse_symbol)
    stated = ledger.table.columns.get("root") or [""] * len(symbols)
    roots = [s.root if s else root.upper() for s, root in zip(symbols, stated, strict=True)]
    schemes = {symbol.scheme for symbol in symbols if symbol}
    listed = bool(schemes) or any(map(_EUROPEAN.fullmatch, set(roots)))
    _pick_underlying(ledger, symbols, roots)
    _drop_adjusted(ledger, roots)
    market: Literal["us", "crypto", ""] = (
        "crypto" if "crypto" in schemes else "us" if listed else ""
    )
    return Contracts(symbols, roots, types_of(ledger, symbols), market)
