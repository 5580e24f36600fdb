"""Parse numbers as people and spreadsheets write them."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from string import ascii_letters

import numpy as np

from elvg_jax._arrays import AnyArray, Floats

_DECORATION = re.compile(r"[$€£¥₹₿]")
_GROUP_GAP = re.compile(r"(?<=\d)[\s'’](?=\d{3})")
_PLAIN = re.compile(r"[0-9]{1,20}(?:\.[0-9]*)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}%?")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?%?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _bare(cell: str) -> str:
    """Strip currency signs and digit spacing, and turn an accountant's negative into a minus."""
    if _PLAIN.fullmatch(cell):
        return cell
    cell = _GROUP_GAP.sub("", _DECORATION.sub("", cell)).replace("−", "-").strip()
    if cell.startswith("(") and cell.endswith(")"):
        return "-" + cell[1:-1]
    if cell.endswith("-"):  # as accounting systems write it
        return "-" + cell[:-1]
    return cell[:-1].rstrip() + "%" if cell.endswith("%") else cell


@lru_cache(maxsize=4096)
def is_number(cell: str) -> bool:
    """Return whether the cell is a number under either decimal mark."""
    text = _bare(cell[:64])
    return bool(_PATTERNS["."].fullmatch(text) or _PATTERNS[","].fullmatch(text))


def marks_in(cells: Iterable[str]) -> Counter[str]:
    """Count the distinct cells that show each decimal mark. 0,234 and 1,23 do, but not 1,234."""
    texts = {_bare(cell.rstrip(ascii_letters)) for cell in set(cells) if len(cell) <= 64}
    fits = (
        [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)] for text in texts
    )
    return Counter(marks[0] for marks in fits if len(marks) == 1)


def is_either_way(cell: str) -> bool:
    """Return whether the cell's one mark could be a decimal mark or a thousands separator."""
    return bool(_EITHER_WAY.fullmatch(_bare(cell[:64])))


def mostly(test: Callable[[str], object], cells: Iterable[str]) -> bool:
    """Return whether over half of the cells pass `test`, ignoring empty cells and dashes."""
    counts = [(cell, count) for cell, count in Counter(cells).items() if cell.strip("-")]
    half, votes = sum(count for _, count in counts) / 2, [0, 0]
    for cell, count in counts:
        votes[bool(test(cell))] += count
        if votes[True] > half or votes[False] >= half:
            break
    return votes[True] > half


def parse_numbers(cells: Sequence[str] | AnyArray, mark: str, in_percent: bool = False) -> Floats:
    """Parse cells with the decimal `mark`, giving NaN where a cell is not a number.

    A percent sign in a cell divides it by 100, as does `in_percent`, for a sign in the header.
    """
    if isinstance(cells, np.ndarray) and cells.dtype != object:
        values = cells.astype(float) / (100 if in_percent else 1)
        return np.where(np.isfinite(values), values, np.nan)

    def parse(cell: str) -> float:
        text = _bare(cell)
        if len(text) > 64 or not _PATTERNS[mark].fullmatch(text):
            return np.nan
        value = float(text.rstrip("%").replace("," if mark == "." else ".", "").replace(",", "."))
        value /= 100 if in_percent or text.endswith("%") else 1
        return value if abs(value) < np.inf else np.nan

    distinct = set(cells)
    plain = list(filter(_PLAIN.fullmatch, distinct)) if mark == "." and not in_percent else []
    known = dict(zip(plain, map(float, plain), strict=True))
    known |= {cell: parse(cell) for cell in distinct.difference(known)}
    return np.fromiter(map(known.__getitem__, cells), float, len(cells))
