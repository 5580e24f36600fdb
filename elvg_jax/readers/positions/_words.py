"""Recognise the words that brokers use for the columns of a book, and for long and short."""

import re
from collections.abc import Collection

import numpy as np

from elvg_jax.market.contracts._currencies import CURRENCIES
from elvg_jax.readers._vocabulary import WORDS, by_word, squashed, word_sets, words_of

_BOOK = WORDS["book"]
QUANTITIES, BOOK_WORDS = tuple(_BOOK["quantities"]), word_sets(_BOOK["words"])
_MEANING_OF = by_word(_BOOK["quantities"] | _BOOK["columns"] | _BOOK["exotic_columns"])
_LONG, _SHORT, _FILLERS = (BOOK_WORDS[name] for name in ("long", "short", "fillers"))
_SIGNS = {
    **dict.fromkeys(["l", "b", "+", "1", "+1", "1.0", "1,0"], 1.0),
    **dict.fromkeys(["s", "-1", "−1", "-1.0", "-1,0", "(1)"], -1.0),
}
_IN_NAMES = word_sets(_BOOK["topics_of_names"])
_IN_CELLS = {"direction": _LONG | _SHORT} | word_sets(_BOOK["topics_of_cells"])


def meaning_and_currency(name: str) -> tuple[str, str]:
    """Return the meaning and the currency in a name such as "Qty (Quantity)" or "Notional (JPY)".

    Each is empty if it is not known.
    """
    if (whole := squashed(name[:100])) in _MEANING_OF:
        return _MEANING_OF[whole], ""
    words = words_of(name)
    codes = [word.upper() for word in words if word.upper() in CURRENCIES]
    if len(codes) == 1:
        rest = "".join(word for word in words if word.upper() != codes[0] and word != "in")
        return _MEANING_OF.get(rest, ""), codes[0]
    both = {_MEANING_OF.get(squashed(part), "") for part in name[:100].split("(")}
    if both == {"quantity", "contracts"}:
        return "contracts", ""
    return both.pop() if len(both) == 1 else "", ""


def direction_of(cell: str, initials: bool = True) -> float:
    """Return 1 for long, -1 for short, or NaN. Allow `initials` only in a column of sides."""
    if initials and cell.lower() in _SIGNS:
        return _SIGNS[cell.lower()]
    words = {word for word in words_of(cell) if not word.isdigit()} - _FILLERS
    if not words or (words == {"btc"} and not initials):
        return np.nan
    return 1.0 if words <= _LONG else -1.0 if words <= _SHORT else np.nan


def is_identifier(name: str) -> bool:
    """Return whether a column identifies an account or a trade, as "Client side" does not."""
    words, telling = set(words_of(name)), BOOK_WORDS["identifiers"]
    return "id" in words or bool(
        words & telling and words <= telling | BOOK_WORDS["beside_identifiers"]
    )


def is_free_text(name: str) -> bool:
    return bool(set(words_of(name)) & BOOK_WORDS["free_text"])


def topic_of_name(name: str) -> str:
    """Return the term of a position that a column's name mentions, or ""."""
    words = set(words_of(name))
    is_result = bool(words & BOOK_WORDS["results"]) or {"p", "l"} <= words or "%" in name
    if "strike" in words and words & {"date", "set", "setting"}:
        return "start"
    if is_free_text(name) or (is_result and not words & {"factor", "mult", "multiplier"}):
        return "barrier" if words & _IN_NAMES["barrier"] else ""
    return next((topic for topic in reversed(_IN_NAMES) if words & _IN_NAMES[topic]), "")


def topic_of_cell(cell: str) -> str:
    """Return the term of a position that a cell names, or "" if it says anything else too."""
    if cell.upper() in CURRENCIES:
        return "currency"
    words = {word for word in words_of(cell) if not word.isdigit()}
    if words == {"x"} and not re.search(r"\d", cell):
        return ""
    for topic, telling in _IN_CELLS.items():
        if words & telling and words <= telling | _FILLERS | BOOK_WORDS["beside_topics"]:
            return topic
    return ""


def are_signs(cells: Collection[str]) -> bool:
    """Return whether the cells could be sides that include a short, such as B and S or 1 and -1."""
    signs = {-1.0 if cell == "-" else direction_of(cell) for cell in cells}
    return -1.0 in signs and signs <= {1.0, -1.0}
