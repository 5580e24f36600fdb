"""Parse the labels of quotes by delta, such as ATM, 25D RR or 10P, and their conventions."""

import re
from functools import lru_cache
from typing import Any, NamedTuple

from elvg_jax.market._delta_quotes import ATM, BF, OPTION, RR
from elvg_jax.market.contracts._currencies import CURRENCIES
from elvg_jax.model.surface._deltas import AT_THE_MONEY
from elvg_jax.readers._vocabulary import WORDS, by_word

_ANY_CURRENCY = "|".join(CURRENCIES)
_PAIR = re.compile(rf"(?<![A-Z])({_ANY_CURRENCY})[-/_ ]?({_ANY_CURRENCY})")

_IDEA_OF = by_word(WORDS["deltas"]) | dict.fromkeys(map(str.lower, CURRENCIES), "")
_NUMBER = r"\d*\.\d+|\d+"
_TOKEN = re.compile("|".join([*sorted(_IDEA_OF, key=len, reverse=True), _NUMBER]))
_KINDS = {"atm": ATM, "rr": RR, "bf": BF}
SIDES_OF_MARKET = "bid", "ask", "mid", "spread"
USUAL_DELTA = 0.25


class Label(NamedTuple):
    """A parsed label of a quote by delta. Its `kind` is `ATM`, `RR`, `BF` or `OPTION`."""

    kind: int
    delta: float  # negative for a put; NaN for an RR or BF that gives none
    side: str  # one of `SIDES_OF_MARKET`, or empty
    is_bare: bool  # whether it is only a delta, with no word of calls or puts


@lru_cache(maxsize=4096)
def parse_label(text: str) -> Label | None:
    text = text[:60].lower().replace("−", "-").replace(",", ".")
    text = re.sub(r"(?<=[a-z])\.1$", "", text)  # as pandas marks a repeated name
    parts = re.findall(r"(?:[^\W_]|\.(?=\d))+", text)
    tokens = [token for part in parts for token in _TOKEN.findall(part)]
    if "".join(tokens) != "".join(parts):
        tokens = _TOKEN.findall("".join(parts))  # as in "risk reversal"
    if "".join(tokens) != "".join(parts):
        return None
    ideas = {_IDEA_OF[token] for token in tokens if token in _IDEA_OF}
    numbers = [float(token) for token in tokens if token not in _IDEA_OF]
    kinds, types = ideas & {*_KINDS}, ideas & {"call", "put"}
    sides = ideas & {*SIDES_OF_MARKET}
    if max(len(kinds), len(types), len(numbers), len(sides)) > 1 or not (kinds or numbers):
        return None
    side, size = "".join(sides), numbers[0] / (100 if numbers[0] >= 1 else 1) if numbers else None
    if "atm" in kinds:
        return Label(ATM, AT_THE_MONEY, side, False) if size in (None, 0, 0.5) else None
    if kinds:
        is_sound = size is None or 0 < size < 0.5
        return Label(_KINDS[kinds.pop()], size or float("nan"), side, False) if is_sound else None
    is_negative = text.lstrip().startswith("-")
    if not (size and size < 1) or (is_negative and "call" in types):
        return None
    return Label(OPTION, -size if is_negative or "put" in types else size, side, not types)


@lru_cache(maxsize=4096)
def conventions_in(text: str) -> dict[str, Any]:
    """Return the conventions that a title or label states, except any that it gives two values."""
    text = " ".join(re.findall(r"[^\W\d_]+|\d+", text[:1000].lower()))
    stated = WORDS["conventions"]["stated"]
    found = {(name, value) for name, value, pattern in stated if re.search(pattern, text)}
    names = [name for name, _ in found]
    return {name: value for name, value in found if names.count(name) == 1}


def pair_in(text: str) -> tuple[str, ...]:
    """Return the foreign and domestic currencies of a pair in the text, or an empty tuple."""
    match = _PAIR.search(text[:1000].upper())
    return match.groups() if match and match[1] != match[2] else ()
