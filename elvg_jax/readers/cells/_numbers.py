"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, overload

import numpy as np

from elvg_jax._arrays import AnyArray, Floats
from elvg_jax._errors import InputError

_DECORATION = re.compile(r"[$€£¥₹₿]")
_GROUP_GAP = re.compile(r"(?<=\d)[\s'’](?=\d{3})")
_PLAIN = re.compile(r"[0-9]{1,20}(?:\.[0-9]*)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}%?")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?%?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class NumberCells(Sequence[str]):
    """A column that came as numbers. A cell is printed, with all its digits, when it is read."""

    def __init__(self, values: AnyArray) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> "NumberCells": ...
    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return NumberCells(self.values[index])
        return "" if (value := self.values.item(index)) != value else str(value)

    def __iter__(self) -> Iterator[str]:
        return iter(self._texts)

    @cached_property
    def _texts(self) -> list[str]:
        values, which = np.unique(self.values, return_inverse=True)  # most come many times
        texts = np.array(list(map(str, values.tolist())), object)
        texts[np.isnan(values)] = ""
        return list(texts[which].tolist())


def is_filled(cells: Sequence[str]) -> bool:
    """Whether any cell is."""
    return not np.isnan(cells.values).all() if isinstance(cells, NumberCells) else any(cells)


def taken(cells: Sequence[str], rows: Sequence[int]) -> Sequence[str]:
    if isinstance(cells, NumberCells):
        return NumberCells(cells.values[np.array(rows, int)])
    return [cells[row] for row in rows]


def joined(columns: Sequence[Sequence[str]]) -> Sequence[str]:
    """One below another."""
    numbers = [own.values for own in columns if isinstance(own, NumberCells)]
    if len(numbers) == len(columns) and len({own.dtype for own in numbers}) == 1:
        return NumberCells(np.concatenate(numbers))
    return [cell for own in columns for cell in own]


def _bare(cell: str) -> str:
    if _PLAIN.fullmatch(cell):
        return cell
    cell = _GROUP_GAP.sub("", _DECORATION.sub("", cell)).replace("−", "-").strip()
    if cell.startswith("(") and cell.endswith(")"):
        return "-" + cell[1:-1]
    return cell[:-1].rstrip() + "%" if cell.endswith("%") else cell


def is_number(cell: str) -> bool:
    """Under either decimal mark."""
    text = _bare(cell[:64])
    return bool(_PATTERNS["."].fullmatch(text) or _PATTERNS[","].fullmatch(text))


def is_either_way(cell: str) -> bool:
    """Whether its one mark could be a decimal mark or one of thousands."""
    return bool(_EITHER_WAY.fullmatch(_bare(cell[:64])))


def decimal_mark(cells: Iterable[str]) -> str:
    """The mark that most of the telling cells use. 1,234 tells nothing; 0,234 and 1,23 do."""
    texts = {_bare(cell) for cell in set(cells) if len(cell) <= 64}
    points, commas = (
        {text for text in texts if pattern.fullmatch(text)} for pattern in _PATTERNS.values()
    )
    if points == commas:
        unclear = sorted(text for text in commas if "," in text and _EITHER_WAY.fullmatch(text))
        if unclear:
            raise InputError(
                f"{unclear[0]!r} could have a decimal comma or a thousands comma: "
                "give --decimal , or --decimal . (decimal= in Python)"
            )
    return "," if len(commas - points) > len(points - commas) else "."


def parse_numbers(cells: Sequence[str], mark: str, in_percent: bool = False) -> Floats:
    """NaN where a cell is no number. A percent sign, there or in the header, divides by 100."""
    if isinstance(cells, NumberCells):
        values = cells.values.astype(float) / (100 if in_percent else 1)
        return np.where(np.isfinite(values), values, np.nan)

    def parse(cell: str) -> float:
        text = _bare(cell)
        if len(text) > 64 or not _PATTERNS[mark].fullmatch(text):
            return np.nan
        value = float(text.rstrip("%").replace("," if mark == "." else ".", "").replace(",", "."))
        return value / 100 if in_percent or text.endswith("%") else value

    distinct = set(cells)
    plain = list(filter(_PLAIN.fullmatch, distinct)) if mark == "." and not in_percent else []
    known = dict(zip(plain, map(float, plain), strict=True))
    known |= {cell: parse(cell) for cell in distinct.difference(known)}
    return np.fromiter(map(known.__getitem__, cells), float, len(cells))
