"""Identify columns of unknown name by their content, which looks alike in any language."""

from collections.abc import Iterator
from functools import cache, cached_property
from itertools import islice, permutations, product

import numpy as np

from elvg_jax._arrays import Floats, Ints
from elvg_jax.readers._vocabulary import (
    STAMPS,
    STRIKES,
    TERMS,
    WORDS,
    by_word,
    ideas_in,
    side_named,
)
from elvg_jax.readers.apply.tables._header import Column, is_term
from elvg_jax.readers.cells._numbers import marks_in, mostly, parse_numbers
from elvg_jax.readers.cells._symbols import Symbol, parse_symbol
from elvg_jax.readers.infer._columns import GUESSED, LAST_RANK
from elvg_jax.readers.infer._header import Proposal
from elvg_jax.readers.infer._price_shape import price_directions, smile_is_smooth
from elvg_jax.readers.load._sheet import Frame, texts_of

_FEW_ROWS, _MOST_ROWS, _MOST_COLUMNS, _MOST_KINDS = 30, 2000, 40, 6
_STYLES = by_word(WORDS["styles"])
_PRICES, _LEVELS = ("price", "ask", "bid"), ("forward", "spot", "underlying_price")


class _Contents:
    """The first rows of a table, grouped by expiry."""

    def __init__(self, found: Proposal, frame: Frame) -> None:
        self.names, self.columns = found.names, found.columns
        self.cells = cache(lambda at: texts_of(frame.columns[at][:_MOST_ROWS]))
        self.numbers = cache(self._numbers)
        self.frame, self.count = frame, min(len(frame.labels), _MOST_ROWS)

    def first(self, at: int) -> set[str]:
        """Return the distinct first cells of a column, which rule out most columns cheaply."""
        return set(texts_of(self.frame.columns[at][:_FEW_ROWS]))

    @property
    def unknown(self) -> list[int]:
        others = set(range(len(self.names))) - {column.position for column in self.columns}
        plain = (at for at in sorted(others) if "other" not in ideas_in(self.names[at]))
        return list(islice(plain, _MOST_COLUMNS))

    @cached_property
    def symbols(self) -> list[Symbol | None]:
        cells = next(map(self.cells, self.having("symbol")), [])
        return list(map(parse_symbol, cells)) or [None] * self.count

    @cached_property
    def group(self) -> Ints:
        dated = (at for at in self.unknown if mostly(is_term, self.first(at)))
        keys = map(self.cells, [*self.having(*TERMS, *STAMPS, "underlying", "root"), *dated])
        named = [str(symbol and (symbol.root, symbol.expiry)) for symbol in self.symbols]
        return _codes([named, *(key for key in keys if 3 * len(set(key)) <= self.count)])

    def having(self, *meanings: str) -> list[int]:
        return [c.position for m in meanings for c in self.columns if c.meaning == m]

    def _numbers(self, at: int) -> Floats:
        marks = marks_in(self.cells(at))
        return parse_numbers(self.cells(at), "," if marks[","] > marks["."] else ".")

    def column(self, at: int, meaning: str, side: str = "") -> Column:
        return Column(at, self.names[at], meaning, GUESSED, side)


def _codes(columns: list[list[str]]) -> Ints:
    known: dict[object, int] = {}
    return np.array([known.setdefault(row, len(known)) for row in zip(*columns, strict=True)], int)


def _relabelled(contents: _Contents) -> list[Column]:
    """Return the columns, with the meanings that their content reveals.

    This finds exercise styles, option types written among other words, and a price that is the same
    at every strike and so is the underlying's.
    """
    found = {column.position: column for column in contents.columns}
    loose = [c.position for c in contents.columns if c.meaning == "type" and c.rank == LAST_RANK]
    lacks_type = contents.having("type", "symbol") == loose and not any(
        c.side for c in contents.columns
    )
    for at in loose + contents.unknown:
        if (
            len(contents.first(at)) > _MOST_KINDS
            or len(cells := set(contents.cells(at))) > _MOST_KINDS
        ):
            continue
        words = set(map(str.lower, cells))
        # Alone, the euro is a currency.
        if mostly(_STYLES.get, words) and words - {"euro", ""} and not contents.having("style"):
            found[at] = contents.column(at, "style")
        elif lacks_type and {"call", "put"} <= set(map(side_named, cells)):
            found[at] = contents.column(at, "type")._replace(rank=LAST_RANK - 1)
    for at, strikes in product(contents.having("price"), contents.having("strike")[:1]):
        if found[at].rank >= 0 and 2 * len(contents.first(at)) <= _FEW_ROWS and not found[at].side:
            is_level = (
                len({*zip(contents.group, contents.cells(at), strict=True)})
                == contents.group.max() + 1
            )
            is_level &= 4 * (contents.group.max() + 1) <= contents.count
            is_near = np.abs(np.log(contents.numbers(at) / contents.numbers(strikes))) < 1
            if is_level and is_near.mean() > 0.5:
                found[at] = contents.column(at, "underlying_price")
    return list(found.values())


def _quotes_among(contents: _Contents, values: dict[int, Floats], side: str) -> list[Column]:
    """Pick the quote columns among `values`: a single price, or a bid and an ask.

    One more price may lie between the bid and the ask. In any other case the result is empty.
    """

    def is_below(low: int, high: int) -> bool:
        gaps = (values[high] - values[low])[(values[low] > 0) & (values[high] > 0)]
        is_close = len(gaps) and np.median(gaps) < np.nanmedian(values[high]) / 2
        return bool(is_close and np.mean(gaps >= 0) > 0.98 and np.mean(gaps > 0) > 0.5)

    if len(values) == 1:
        ((at, price),) = values.items()
        gaps = (
            np.abs(np.nan_to_num(contents.numbers(other)) - price) for other in contents.unknown
        )
        # A column close by may be the other side of its spread, and only too noisy to pass.
        is_alone = sum(np.nansum(gap) < np.nansum(price) / 4 for gap in gaps) == 1
        return [contents.column(at, "price", side)] if is_alone else []
    pairs = [pair for pair in permutations(values, 2) if is_below(*pair)]
    if not pairs or len({at for pair in pairs for at in pair}) > 3:
        return []
    bid, ask = max(pairs, key=lambda pair: np.nansum(values[pair[1]] - values[pair[0]]))
    return [contents.column(bid, "bid", side), contents.column(ask, "ask", side)]


def _readings(contents: _Contents, strike: Floats, has_vols: bool) -> Iterator[list[Column]]:
    """Yield each choice of type and price columns that behaves like prices along `strike`."""
    known, is_sided = contents.having(*_PRICES), any(column.side for column in contents.columns)
    values = {at: contents.numbers(at) for at in known[:3] or contents.unknown}
    if stated := contents.having("type", "is_call", "is_put"):
        stated = [
            min((c for c in contents.columns if c.position in stated), key=lambda c: c.rank)[0]
        ]
    is_open = not (stated or is_sided or any(contents.symbols))
    pairs = [at for at in contents.unknown if is_open and len(set(contents.cells(at)) - {""}) == 2]
    for typed in stated or [-1, *pairs[:_MOST_KINDS]]:
        marks = (
            [str(s and s.call) for s in contents.symbols] if typed < 0 else contents.cells(typed)
        )
        kind = _codes([marks])
        ways = {
            at: price_directions(contents.group, kind, strike, value)
            for at, value in values.items()
        }
        found = [contents.column(typed, "type")] if typed >= 0 and not stated else []
        by_way = {way: {at: values[at] for at in ways if ways[at] == way} for way in ways.values()}
        both, calls, puts = (by_way.get(way, {}) for way in ("both", "calls", "puts"))
        if known and (both or (not found and (calls or puts))):
            yield found
        elif both:
            yield from [found + quotes for quotes in [_quotes_among(contents, both, "")] if quotes]
        elif calls and puts and not found:
            sides = _quotes_among(contents, calls, "call"), _quotes_among(contents, puts, "put")
            if len(sides[0]) == len(sides[1]) > 0:
                yield sides[0] + sides[1]
        elif (calls or puts) and not (found or has_vols):
            yield from filter(None, [_quotes_among(contents, calls or puts, "")])


def _strikes_of_smiles(contents: _Contents, level: float) -> list[Column]:
    vols = contents.numbers(contents.having("vol", "ask_vol", "ask")[0])
    types = [contents.cells(at) for at in contents.having("type")]
    ladder = _codes([[*map(str, contents.group)], *types])
    found = [
        contents.column(at, "strike")
        for at in contents.unknown
        if np.mean(np.abs(np.log((strike := contents.numbers(at)) / level)) < 0.7) > 0.5
        if not np.all(np.diff(strike) == 1) and smile_is_smooth(ladder, strike, vols)
    ]
    return found if len(found) == 1 else []


@np.errstate(all="ignore")
def with_columns_by_content(found: Proposal, frame: Frame, spot: float | None) -> Proposal:
    """Add to `found` the strike, type and price columns that their content identifies.

    A column is taken only if no other reading would fit.
    """
    if not (len(frame.labels) and found.names):
        return found
    contents = _Contents(found, frame)
    contents.columns = (found := found._replace(columns=_relabelled(contents))).columns
    has_strikes, has_vols = (
        contents.having(*STRIKES, "symbol"),
        bool(contents.having("vol", "bid_vol")),
    )
    is_sided = any(column.side for column in contents.columns)
    has_types = is_sided or contents.having("type", "is_call", "is_put", "symbol")
    if not contents.unknown or (has_strikes and has_types and contents.having(*_PRICES)):
        return found
    if has_strikes:
        in_symbols = np.array([s.strike if s else np.nan for s in contents.symbols])
        strikes = {-1: next(map(contents.numbers, contents.having("strike")), in_symbols)}
    else:
        strikes = {at: contents.numbers(at) for at in contents.unknown}
    readings = [
        [contents.column(at, "strike"), *rest] if at >= 0 else rest
        for at, strike in strikes.items()
        if np.mean(strike > 0) > 0.9
        for rest in _readings(contents, strike, has_vols)
    ]
    levels = (np.fmax.reduce(contents.numbers(at)) for at in contents.having(*_LEVELS))
    level = spot or next((float(highest) for highest in levels if highest > 0), None)
    added = readings[0] if len(readings) == 1 else []
    if has_vols and level:  # Vols that are known by name come before single prices that are not.
        added = [column for column in added if column.meaning != "price"]
    if not (readings or has_strikes) and level and contents.having("vol", "ask_vol", "ask"):
        added = _strikes_of_smiles(contents, level)
    return found._replace(columns=found.columns + added)
