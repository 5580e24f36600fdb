"""Look up what a column's name means in data/vocabulary.toml, as a whole or else word by word."""

import re
import tomllib
import unicodedata
from functools import lru_cache
from importlib import resources
from typing import NamedTuple

WORDS = tomllib.loads((resources.files("elvg_jax") / "data" / "vocabulary.toml").read_text("utf-8"))


def by_word(section: dict[str, str]) -> dict[str, str]:
    """Map each word in a section of the vocabulary to the key under which it is listed."""
    return {word: key for key, words in section.items() for word in words.split()}


def word_sets(section: dict[str, str]) -> dict[str, frozenset[str]]:
    return {key: frozenset(words.split()) for key, words in section.items()}


MEANINGS = tuple(WORDS["columns"])
VALUES = frozenset({"bid", "ask", "bid_vol", "ask_vol", "vol", "price"})
STRIKES = ("strike", "moneyness", "forward_moneyness", "log_moneyness")
TERMS = ("maturity", "days", "expiry", "tenor")
STAMPS = ("date", "time", "unix_time")
LEVELS = ("spot", "underlying_price", "forward", "forward_points")
RATES = ("rate", "dividend", "discount", "foreign_discount")
SIDES = by_word(WORDS["sides"])
FLAGS = {
    **dict.fromkeys(("1", "1.0", "true", "yes", "y"), 1.0),
    **dict.fromkeys(("0", "0.0", "false", "no", "n"), 0.0),
}
BY_WORDS = 10  # Names matched word by word rank from here, behind all names matched as a whole.

_RANKED = {
    name: (meaning, rank)
    for meaning, names in WORDS["columns"].items()
    for rank, alike in enumerate(names.split("|"))
    for name in alike.split()
}
_IDEA_OF = by_word(WORDS["ideas"]) | SIDES
# Scripts without spaces are cut at the words that are known.
_UNSPACED = sorted((word for word in _IDEA_OF if ord(word[0]) > 0x3000), key=len, reverse=True)
_WORD = re.compile("|".join([*_UNSPACED, r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[а-яА-Я]+|\d+|[^\W_]"]))
_PERCENT = re.compile(r"%|percent|pct", re.IGNORECASE)
# These endings are ignored: units, the number that pandas gives a repeated name, a snapshot's time.
_TRIMMINGS = re.compile(r"(?<=\w)\s*[(\[].*[)\]]$|\.1$|[ _](?:1545|usd)$", re.IGNORECASE)
_IN_DAYS = re.compile(r"\bdays?\b", re.IGNORECASE)
_OF_BOTH_SIDES = VALUES | {"strike", "last_trade", "volume"}


class Name(NamedTuple):
    """What a column's name means. A lower rank is a better match."""

    meaning: str  # empty if it is not known
    rank: int = 0
    side: str = ""  # "call" or "put", where the two stand side by side


def says_percent(name: str) -> bool:
    return bool(_PERCENT.search(name))


def squashed(name: str) -> str:
    """Return the name in lower case, without spaces, punctuation or any mention of percent."""
    return re.sub(r"[\W_]", "", _PERCENT.sub("", name).lower())


def words_of(name: str) -> list[str]:
    """Split a name into words, in lower case and without Latin accents."""
    letters = (unicodedata.normalize("NFD", c)[0] if c < "\u0250" else c for c in name[:100])
    return [word.lower() for word in _WORD.findall(_PERCENT.sub("", "".join(letters)))]


def ideas_in(name: str) -> set[str]:
    """Return the vocabulary's ideas for the words of a name, with "?" for any unknown word."""
    return {_IDEA_OF.get(word, "?") for word in words_of(name) if word != "vol"} - {""}


def by_words(name: str, loosely: bool = False) -> Name:
    """Match a name word by word. An unknown word prevents a match, unless `loosely` is set."""
    name = _TRIMMINGS.sub("", name[:100])
    ideas = ideas_in(name) - {"?"} if loosely else ideas_in(name)
    if "vol" in words_of(name) and "iv" not in ideas:
        return Name("")  # "vol" is just as often a volume.
    sides = ideas & {"call", "put"}
    for rank, (meaning, needed, allowed) in enumerate(WORDS["phrases"]["in_order"], BY_WORDS):
        fits = {*needed.split()} <= ideas - sides <= {*needed.split(), *allowed.split()}
        if fits and (not sides or (len(sides) == 1 and meaning in _OF_BOTH_SIDES)):
            return Name(meaning, rank, "".join(sides))
    return Name("", side="".join(sides) if len(ideas) == 1 else "")


@lru_cache(maxsize=4096)
def meaning_of(name: str) -> Name:
    word = squashed(_TRIMMINGS.sub("", name[:100])) or squashed(name[:100])
    if word in SIDES:
        return Name("", side=SIDES[word])
    if word in _RANKED:
        meaning, rank = _RANKED[word]
        return Name("days" if meaning in TERMS and _IN_DAYS.search(name) else meaning, rank)
    worded = by_words(name)
    if worded.meaning and not worded.side:
        return worded  # STRIKE_PRC is not the calls' STRIKE_PR
    for mark, side in SIDES.items():
        for rest in (word.removeprefix(mark), word.removesuffix(mark)):
            if rest in _RANKED and _RANKED[rest][0] in _OF_BOTH_SIDES and len(rest) > 1:
                return Name(*_RANKED[rest], side)
    return worded


def side_named(text: str) -> str:
    """Return "call" or "put" if a sheet's name, file name or heading names just one, else ""."""
    words = words_of(text)
    sides = {
        SIDES[word]
        for word in words
        if word in SIDES and (len(words) == 1 or word not in ("c", "p", "ce", "pe"))
    }
    return sides.pop() if len(sides) == 1 else ""
