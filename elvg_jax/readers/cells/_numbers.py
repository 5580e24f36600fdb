"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._errors import InputError

_DECORATION = re.compile(r"[$€£¥₹₿]")
_GROUP_GAP = re.compile(r"(?<=\d)[\s'’](?=\d{3})")
_PLAIN = re.compile(r"[0-9]{1,20}(?:\.[0-9]*)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}%?")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?%?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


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
    return any(pattern.fullmatch(text) for pattern in _PATTERNS.values())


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


def parse_numbers(cells: list[str], mark: str, in_percent: bool = False) -> Floats:
    """NaN where a cell is no number. A percent sign, there or in the header, divides by 100."""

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
