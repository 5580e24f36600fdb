"""Identify each row's option: its type, its underlying, its style, and whether it is standard."""

import re
from collections import Counter, defaultdict
from datetime import datetime
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Ints
from elvg_jax._errors import InputError
from elvg_jax.market.contracts._exchanges import CRYPTO, OF_COUNTRY, US
from elvg_jax.market.contracts._specs import (
    ANY_US_OPTION,
    ContractSpec,
    exchange_of_index,
    spec_of,
)
from elvg_jax.market.contracts._tickers import (
    family_of,
    future_root,
    is_adjusted,
    is_future,
    months_to_delivery,
)
from elvg_jax.readers._reading import Reading
from elvg_jax.readers._vocabulary import FLAGS, TERMS, meaning_of
from elvg_jax.readers.apply.tables._title import Title, title_of
from elvg_jax.readers.cells._dates import parse_month
from elvg_jax.readers.cells._numbers import mostly
from elvg_jax.readers.cells._symbols import Symbol, parse_symbol

_LONGEST_NAME, _MOST_MONTHS_TO_DELIVERY = 40, 13


class Contracts(NamedTuple):
    """What is known of the options' contracts. Each list has one entry per row."""

    symbols: list[Symbol | None]
    roots: list[str]
    exchange: str  # empty if it is not known
    american: bool | None  # the style with which such options are listed
    underlyings: tuple[str, ...]  # several only for futures
    futures: list[str]  # the likely name of each row's future, or empty
    spec: ContractSpec | None  # their row in the table of contracts
    title: Title

    def has_classes(self, *exchanges: str) -> bool:
        """Whether rows on one of `exchanges` have symbols or roots, which give the expiry hour."""
        return self.exchange in exchanges and (any(self.symbols) or any(self.roots))


def _in_capitals(reading: Reading, meaning: str) -> list[str]:
    cells = reading.texts(meaning)
    return list(map(str.upper, cells)) if reading.has(meaning) else cells


def _stated_underlyings(reading: Reading) -> list[str]:
    """Return each row's underlying from its column, or an empty list.

    A column that differs on most rows names the options themselves, and is ignored.
    """
    if not any(stated := _in_capitals(reading, "underlying")):
        return []
    repeats = reading.has("delta") or 4 * len(set(stated)) <= max(len(stated), 4)
    repeats = repeats or all(map(is_future, set(stated)))
    return stated if reading.layout.underlying or repeats else []


def _pick_underlying(
    reading: Reading, symbols: list[Symbol | None], roots: list[str], stated: list[str]
) -> list[str]:
    """Return each row's underlying, and leave out those that the user did not pick.

    Several underlyings are refused only if they share an expiry, which futures months do not.
    """
    wanted, names = reading.layout.underlying, list(map(family_of, roots)) if any(roots) else roots
    # Options settled in coin and in dollars have one base currency, and only their symbols differ.
    if stated and not any(symbol and symbol.scheme == "crypto" for symbol in symbols):
        names = list(map(family_of, stated))
    if wanted is not None and not (any(names) or reading.has("contract")):
        return [family_of(wanted.upper())] * len(names)
    if wanted is not None:
        chosen = [wanted.upper() in pair for pair in zip(names, roots, strict=True)]
        if stated and not any(chosen):
            chosen = [wanted.upper() == name for name in stated]
        if not any(chosen):
            chosen = [wanted.upper() == cell.upper() for cell in reading.texts("contract")]
        if not any(chosen):
            has = ", ".join(sorted(set(names) - {""})[:12]) or "only futures of other names"
            raise InputError(f"it has no options on {wanted!r}. It has {has}")
        reading.drop(~np.array(chosen), "is on another underlying", chosen=True)
        return names
    if len(set(names)) < 2:
        return names
    expiries = next((reading.texts(m) for m in TERMS if reading.has(m)), None)
    by_expiry = defaultdict(set)
    counts = Counter(names)
    for row in np.flatnonzero(reading.alive).tolist():
        if names[row] and counts[names[row]] > 1:
            symbol = symbols[row]
            by_expiry[expiries[row] if expiries else symbol and symbol.expiry].add(names[row])
    if rivals := sorted({name for group in by_expiry.values() if len(group) > 1 for name in group}):
        raise InputError(
            f"it has options on {len(rivals)} underlyings ({', '.join(rivals[:12])}): "
            "pick one with --underlying or underlying="
        )
    return names


def _drop_adjusted(
    reading: Reading, symbols: list[Symbol | None], roots: list[str], stated: list[str]
) -> None:
    """Leave out adjusted and mini contracts, whose deliverable and so whose forward differ.

    A digit in an OCC root marks them. Without symbols, a root counts only if its form without the
    digit is the underlying or shares an expiry with it, since EW1 to EW4 are weekly options on a
    future.
    """
    marked = set(filter(is_adjusted, set(roots)))
    if marked and not any(symbols):
        expiries = next((reading.texts(m) for m in TERMS if reading.has(m)), [""] * len(roots))
        listed, underlyings = set(zip(roots, expiries, strict=True)), set(stated)
        marked &= {r for r, expiry in listed if (r[:-1], expiry) in listed or r[:-1] in underlyings}
    adjusted = np.fromiter(map(marked.__contains__, roots), bool, len(roots))
    if reading.has("adjusted"):
        adjusted |= reading.parsed(
            "adjusted", lambda cell: FLAGS.get(cell.lower()) == 1 or cell.upper() == "E"
        )
    if reading.has("size"):
        sizes = np.array(reading.parsed("size", lambda cell: re.sub(r"[.,]0*$", "", cell.upper())))
        usual = Counter(sizes[reading.alive].tolist()).most_common(1)[0][0]
        adjusted |= (sizes != usual) & (sizes != "") & (usual != "")
    if np.any(reading.alive & ~adjusted):
        reading.drop(adjusted, "is an adjusted or mini contract", chosen=True)


def listing_of(symbol: Symbol | None, name: str, is_us: bool = False) -> tuple[str, bool | None]:
    """Return the exchange, and whether options such as these are American."""
    if symbol and symbol.scheme == "crypto":
        return CRYPTO, None
    if symbol and symbol.scheme == "Bloomberg" and (symbol.country != "US" or symbol.sector):
        home = "" if symbol.sector == "EQUITY" else exchange_of_index(name)
        is_index = (home or symbol.sector == "INDEX") and name != "OEX"
        elsewhere = symbol.country or symbol.sector == "INDEX"
        return home or OF_COUNTRY.get(symbol.country, "" if elsewhere else US), not is_index
    if symbol or is_us:
        return US, exchange_of_index(name) != US if name else None
    spec = spec_of("option", name)
    return (spec.calendar, spec.american) if spec else ("", None)


def _has_months(reading: Reading) -> bool:
    return any(mostly(parse_month, reading.sample(meaning)) for meaning in ("expiry", "maturity"))


def _named_spec(
    reading: Reading, name: str, root: str, future: str, file_name: str
) -> ContractSpec | None:
    """Look up the contract of options that have no symbols.

    CL and ES are stocks too, so a name alone is not enough to identify a future.
    """
    user_specs, has_months = reading.options.contracts, _has_months(reading)
    if spec := spec_of("option", root, user_specs) or spec_of("option", name, user_specs):
        return spec
    products = [future_root(code) for code in (future, name) if is_future(code)]
    layout = reading.layout
    is_told = (layout.trusts("futures") and layout.futures) or layout.underlying or has_months
    for product in (*products, root, name):
        spec = spec_of("future", product, user_specs)
        is_sure = products or is_told or spec in user_specs or not product.isalpha()
        if spec and (is_sure or product != spec.names[0]):
            return spec
    # The file's name is only a hint, and serves where the months could not be read without it.
    words = re.findall(r"[A-Z][A-Z\d]{2,}", file_name.upper()) if has_months and not name else []
    return next((spec_of("option", word) for word in words if exchange_of_index(word)), None)


def _listed_spec(reading: Reading, name: str, root: str, exchange: str) -> ContractSpec | None:
    """Look up the contract of options whose exchange is known.

    The exchange must match, since a stock there may have the name of an index elsewhere.
    """
    user_specs = reading.options.contracts
    specs = (spec_of("option", key, user_specs) for key in (root, name, ANY_US_OPTION))
    return next((spec for spec in specs if spec and spec.calendar in (exchange, "")), None)


def contracts_of(reading: Reading, file_name: str = "") -> Contracts:
    """Identify the contracts, and leave out adjusted ones and the rows of other underlyings."""
    title, symbols = title_of(reading.table.title), reading.parsed("symbol", parse_symbol)
    roots = _in_capitals(reading, "root")
    if any(symbols):
        roots = [s.root if s else root for s, root in zip(symbols, roots, strict=True)]
    stated = _stated_underlyings(reading)
    names = _pick_underlying(reading, symbols, roots, stated)
    _drop_adjusted(reading, symbols, roots, stated)
    rows = np.flatnonzero(reading.alive).tolist()
    counts = Counter(filter(None, map(names.__getitem__, rows)))
    in_title = title.root or title.index_name
    named = [name for name, _ in counts.most_common()] or ([in_title] if in_title else [])
    # A column of underlyings that tells SPX from SPXW holds the roots.
    if not any(roots) and any(
        name != family_of(name) for name in set(stated) if exchange_of_index(name) == US
    ):
        roots = stated
    symbol = next(filter(None, map(symbols.__getitem__, rows)), None)
    name = family_of(symbol.root) if symbol and symbol.root else next(iter(named), "")
    root = next(filter(None, map(roots.__getitem__, rows)), "")
    futures = named_futures(reading, names, bool(stated))
    exchange, american = listing_of(symbol, name, bool(title.root))
    if symbol or title.root:
        spec = _listed_spec(reading, name, root, exchange)
        american = spec.american if spec in reading.options.contracts and spec else american
    elif spec := _named_spec(reading, name, root, futures[rows[0]], file_name):
        exchange, american = spec.calendar, spec.american
    american = False if exchange == CRYPTO else american
    exchange = exchange or reading.layout.exchange or ""
    return Contracts(symbols, roots, exchange, american, tuple(named), futures, spec, title)


def named_futures(reading: Reading, underlyings: list[str], are_stated: bool) -> list[str]:
    """Return the name of each row's future, or empty strings if there is none.

    Option roots are not used, since they may differ where the future does not, as ES and EW do.
    """
    column = _in_capitals(reading, "contract")
    if any(column) and (2 * len(set(column)) <= len(column) or reading.layout.trusts("contract")):
        return column
    names = set(underlyings) - {""}
    are_several = are_stated and len(names) > 1 and not any(map(exchange_of_index, names))
    return underlyings if are_several or all(map(is_future, names)) else [""] * len(underlyings)


def _is_one_future(reading: Reading, name: str, last_expiry: datetime | None) -> bool:
    """Whether the only name in the input is really that of a future.

    A stock's ticker may look like a future's code, as CMIG4 does. A future belongs to a known
    product, or is delivered soon after its options expire.
    """
    if reading.options.dividends is not None or reading.has("dividend"):
        return False
    if meaning_of(reading.name("contract")).meaning == "contract":
        return True
    if reading.layout.trusts("contract") or not is_future(name):
        return reading.layout.trusts("contract")
    is_soon = not last_expiry or months_to_delivery(name, last_expiry) <= _MOST_MONTHS_TO_DELIVERY
    return is_soon or bool(spec_of("future", future_root(name)))


def futures_of(
    reading: Reading, contracts: Contracts, term: Ints, last_expiry: datetime | None
) -> tuple[str, ...]:
    """Return the name of each maturity's future, or nothing unless the options are on futures.

    `term` holds the maturity index of each row.
    """
    if reading.layout.futures is False:
        return ()
    wanted, spec = reading.layout.trusts("futures"), contracts.spec
    rows = np.flatnonzero(reading.alive)
    named = [Counter[str]() for _ in range(term.max() + 1)]
    if any(contracts.futures):
        pairs = Counter(
            zip(term[rows].tolist(), map(contracts.futures.__getitem__, rows), strict=True)
        )
        for (maturity_index, name), count in pairs.items():
            named[maturity_index][name] += count * bool(name)
    for counts in named:
        if len(rivals := sorted(name for name, count in counts.items() if count > 1)) > 1:
            if not (wanted or meaning_of(reading.name("contract")).meaning):
                return ()  # some other code, which only looks like a future's
            raise InputError(
                f"options of one expiry are on {len(rivals)} futures ({', '.join(rivals[:12])}): "
                "pick one with --underlying, or ignore their names with --no-futures"
            )
    names = tuple(
        max(+counts, key=counts.__getitem__, default="")[:_LONGEST_NAME] for counts in named
    )
    several = list(dict.fromkeys(filter(None, names)))
    product = spec.underlying if spec and spec.has_separate_futures else ""
    is_one = len(several) == 1 and _is_one_future(reading, several[0], last_expiry)
    if not (reading.layout.futures or product or is_one or len(several) > 1):
        return ()
    if reading.options.dividends is not None:
        raise InputError("futures pay no dividends: leave those out, or give --no-futures")
    if several and reading.has("contract"):
        reading.used["contract"] = reading.name("contract")
    if not wanted:
        listed = ", ".join(several[:3]) + (", ..." if len(several) > 3 else "")
        why = f"since it names {len(several)} ({listed})"
        if len(several) < 2 and not is_one:
            why = f"as those on {product} are" if product else "as their forwards show"
        reading.note("on_futures", why=why)
    return names
