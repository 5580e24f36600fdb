"""Tell columns of unknown name by what they hold. Prices and smiles look alike in any language."""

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
    """The first rows of a table, with the rows of one expiry in one group."""

    def __init__(self, found: Proposal, frame: Frame) -> None:
        self.names, self.columns = found.names, found.columns
        self.cells = cache(lambda at: texts_of(frame.columns[at][:_MOST_ROWS]))
        self.numbers = cache(self._numbers)
        self.frame, self.count = frame, min(len(frame.labels), _MOST_ROWS)

    def first(self, at: int) -> set[str]:
        """Enough to pass over most columns at little cost."""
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
        named = [str(own and (own.root, own.expiry)) for own in self.symbols]
        return _codes([named, *(own for own in keys if 3 * len(set(own)) <= self.count)])

    def having(self, *meanings: str) -> list[int]:
        return [c.position for m in meanings for c in self.columns if c.meaning == m]

    def _numbers(self, at: int) -> Floats:
        marks = marks_in(self.cells(at))
        return parse_numbers(self.cells(at), "," if marks[","] > marks["."] else ".")

    def column(self, at: int, meaning: str, side: str = "") -> Column:
        return Column(at, self.names[at], meaning, GUESSED, side)


def _codes(columns: list[list[str]]) -> Ints:
    known: dict[object, int] = {}
    return np.array([known.setdefault(own, len(known)) for own in zip(*columns, strict=True)], int)


def _relabelled(own: _Contents) -> list[Column]:
    """Styles and types among other words, and a price that is the same at every strike."""
    found = {column.position: column for column in own.columns}
    loose = [c.position for c in own.columns if c.meaning == "type" and c.rank == LAST_RANK]
    lacks_type = own.having("type", "symbol") == loose and not any(c.side for c in own.columns)
    for at in loose + own.unknown:
        if len(own.first(at)) > _MOST_KINDS or len(cells := set(own.cells(at))) > _MOST_KINDS:
            continue
        words = set(map(str.lower, cells))
        # Alone, the euro is a currency.
        if mostly(_STYLES.get, words) and words - {"euro", ""} and not own.having("style"):
            found[at] = own.column(at, "style")
        elif lacks_type and {"call", "put"} <= set(map(side_named, cells)):
            found[at] = own.column(at, "type")._replace(rank=LAST_RANK - 1)
    for at, strikes in product(own.having("price"), own.having("strike")[:1]):
        if found[at].rank >= 0 and 2 * len(own.first(at)) <= _FEW_ROWS and not found[at].side:
            is_level = len({*zip(own.group, own.cells(at), strict=True)}) == own.group.max() + 1
            is_level &= 4 * (own.group.max() + 1) <= own.count
            is_near = np.abs(np.log(own.numbers(at) / own.numbers(strikes))) < 1
            if is_level and is_near.mean() > 0.5:
                found[at] = own.column(at, "underlying_price")
    return list(found.values())


def _quotes_among(own: _Contents, values: dict[int, Floats], side: str) -> list[Column]:
    """One price, or the bid and the ask around any other. Nothing, if they are not so simple."""

    def is_below(low: int, high: int) -> bool:
        gaps = (values[high] - values[low])[(values[low] > 0) & (values[high] > 0)]
        is_close = len(gaps) and np.median(gaps) < np.nanmedian(values[high]) / 2
        return bool(is_close and np.mean(gaps >= 0) > 0.98 and np.mean(gaps > 0) > 0.5)

    if len(values) == 1:
        ((at, price),) = values.items()
        gaps = (np.abs(np.nan_to_num(own.numbers(other)) - price) for other in own.unknown)
        # A column close by may be the other side of its spread, and only too noisy to pass.
        is_alone = sum(np.nansum(gap) < np.nansum(price) / 4 for gap in gaps) == 1
        return [own.column(at, "price", side)] if is_alone else []
    pairs = [pair for pair in permutations(values, 2) if is_below(*pair)]
    if not pairs or len({at for pair in pairs for at in pair}) > 3:
        return []
    bid, ask = max(pairs, key=lambda pair: np.nansum(values[pair[1]] - values[pair[0]]))
    return [own.column(bid, "bid", side), own.column(ask, "ask", side)]


def _readings(own: _Contents, strike: Floats, has_vols: bool) -> Iterator[list[Column]]:
    """The types and prices under which some columns behave as prices along these strikes."""
    known, is_sided = own.having(*_PRICES), any(column.side for column in own.columns)
    values = {at: own.numbers(at) for at in known[:3] or own.unknown}
    if stated := own.having("type", "is_call", "is_put"):
        stated = [min((c for c in own.columns if c.position in stated), key=lambda c: c.rank)[0]]
    is_open = not (stated or is_sided or any(own.symbols))
    pairs = [at for at in own.unknown if is_open and len(set(own.cells(at)) - {""}) == 2]
    for typed in stated or [-1, *pairs[:_MOST_KINDS]]:
        marks = [str(s and s.call) for s in own.symbols] if typed < 0 else own.cells(typed)
        kind = _codes([marks])
        ways = {
            at: price_directions(own.group, kind, strike, value) for at, value in values.items()
        }
        found = [own.column(typed, "type")] if typed >= 0 and not stated else []
        by_way = {way: {at: values[at] for at in ways if ways[at] == way} for way in ways.values()}
        both, calls, puts = (by_way.get(way, {}) for way in ("both", "calls", "puts"))
        if known and (both or (not found and (calls or puts))):
            yield found
        elif both:
            yield from [found + quotes for quotes in [_quotes_among(own, both, "")] if quotes]
        elif calls and puts and not found:
            sides = _quotes_among(own, calls, "call"), _quotes_among(own, puts, "put")
            yield from [sides[0] + sides[1]] * (len(sides[0]) == len(sides[1]) > 0)
        elif (calls or puts) and not (found or has_vols):
            yield from filter(None, [_quotes_among(own, calls or puts, "")])


def _strikes_of_smiles(own: _Contents, level: float) -> list[Column]:
    vols = own.numbers(own.having("vol", "ask_vol", "ask")[0])
    types = [own.cells(at) for at in own.having("type")]
    ladder = _codes([[*map(str, own.group)], *types])
    found = [
        own.column(at, "strike")
        for at in own.unknown
        if np.mean(np.abs(np.log((strike := own.numbers(at)) / level)) < 0.7) > 0.5
        if not np.all(np.diff(strike) == 1) and smile_is_smooth(ladder, strike, vols)
    ]
    return found * (len(found) == 1)


@np.errstate(all="ignore")
def with_columns_by_content(found: Proposal, frame: Frame, spot: float | None) -> Proposal:
    """A strike, a type or a price is taken only where no other reading would do."""
    if not (len(frame.labels) and found.names):
        return found
    own = _Contents(found, frame)
    own.columns = (found := found._replace(columns=_relabelled(own))).columns
    has_strikes, has_vols = own.having(*STRIKES, "symbol"), bool(own.having("vol", "bid_vol"))
    is_sided = any(column.side for column in own.columns)
    has_types = is_sided or own.having("type", "is_call", "is_put", "symbol")
    if not own.unknown or (has_strikes and has_types and own.having(*_PRICES)):
        return found
    if has_strikes:
        in_symbols = np.array([s.strike if s else np.nan for s in own.symbols])
        strikes = {-1: next(map(own.numbers, own.having("strike")), in_symbols)}
    else:
        strikes = {at: own.numbers(at) for at in own.unknown}
    readings = [
        [own.column(at, "strike")] * (at >= 0) + rest
        for at, strike in strikes.items()
        if np.mean(strike > 0) > 0.9
        for rest in _readings(own, strike, has_vols)
    ]
    levels = (np.fmax.reduce(own.numbers(at)) for at in own.having(*_LEVELS))
    level = spot or next((float(own) for own in levels if own > 0), None)
    added = readings[0] if len(readings) == 1 else []
    if has_vols and level:  # Vols that are known by name come before single prices that are not.
        added = [column for column in added if column.meaning != "price"]
    if not (readings or has_strikes) and level and own.having("vol", "ask_vol", "ask"):
        added = _strikes_of_smiles(own, level)
    return found._replace(columns=found.columns + added)
