"""Work out what each position pays, from all the columns that describe it."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elvg_jax._arrays import Bools, Floats
from elvg_jax.pricing._finite_differences import NO_UPPER
from elvg_jax.readers._reading import Reading
from elvg_jax.readers._vocabulary import FLAGS, SIDES, WORDS, by_word, squashed, words_of
from elvg_jax.readers.apply._chain import side_of
from elvg_jax.readers.cells._numbers import is_number
from elvg_jax.readers.positions._words import BOOK_WORDS

# A column bears on the payoff in one of these roles, which are read in this order:
#   refused: it holds a term that cannot be valued.
#   terms: it holds words that must all be known.
#   hint: it holds words that may be unknown.
#   flag: it holds yes or no.
#   level: it holds a barrier's level.
#   state: it says whether the barrier was hit.
ROLES = ("refused", "terms", "hint", "flag", "level", "state")
_TRAITS = {word: {*traits.split()} for word, traits in by_word(WORDS["book"]["traits"]).items()}
_TRAITS |= {word: {side} for word, side in SIDES.items()}
_TRAITS |= {
    way[0] + link + knock[0] + side[:1]: {"barrier", way, knock, side} - {""}
    for way in ("up", "down")
    for link in ("", "a")
    for knock in ("in", "out")
    for side in ("", "call", "put")
}
_INITIALS = {"a": "american", "e": "european", "s": "share", "f": "future"}
# These traits count in any column. The others count only in one known to describe the payoff.
_TELLING = {"american", "european", "variance", "digital", "barrier", "unknown"}
_TELLING |= {"asian", "cliquet", "autocall", "touch"}
_STYLES = {"american", "european"}
_UNDERLYINGS = ("share", "future", "forward")
_OF_BARRIERS = {"barrier", "in", "out", "up", "down"}
BLANK = {"", "-", "--", "n/a", "na", "nan", "none", "null"}

_KIND_COLUMNS, _OF_WATCHING = BOOK_WORDS["kind_columns"], BOOK_WORDS["monitoring"]
_SEASONED, _ABOUT_STATES = BOOK_WORDS["seasoned"], BOOK_WORDS["beside_states"]
_WATCHED, _STATES = by_word(WORDS["book"]["watching"]), WORDS["book"]["states"]
_STATE_OF = {word: {*states.split()} for word, states in by_word(_STATES).items()}
_OF_LIFE = {"live", "alive", "active"}


def _traits_of(words: Iterable[str]) -> set[str]:
    return {trait for word in words for trait in _TRAITS.get(word, {"?"})}


def _said(cell: str) -> set[str]:
    """Return the traits that a cell names, with "?" for an unknown word."""
    if cell.lower() in BLANK:
        return set()
    if not np.isnan(call := side_of(cell)):
        return {"call" if call else "put"}
    return _traits_of(
        [_INITIALS[cell.lower()]] if cell.lower() in _INITIALS else words_of(cell) or "?"
    )


def _said_of_barrier(cell: str) -> set[str]:
    words = [word for word in words_of(cell) if word not in ("at", "only", "on")]
    when = {_WATCHED[word] for word in words if word in _WATCHED}
    return when | _said(" ".join(w for w in words if w not in _WATCHED) if when else cell)


def _state(name: str, cell: str) -> set[str]:
    """Return the states that a cell names: "hit" for a touched barrier, "?" for an unknown word."""
    if cell.lower() in BLANK:
        return set()
    flag, named = FLAGS.get(cell.lower()), set(words_of(name))
    if flag is not None and named & _OF_LIFE:
        return set() if flag else {"ended"}
    words = named - _ABOUT_STATES if flag else {"no"} if flag == 0 else set(words_of(cell))
    said = {state for word in words for state in _STATE_OF.get(word, "?") if not word.isdigit()}
    if "not" in said:
        return {"?"} if words & _OF_LIFE else set()
    return said | {"?"} if (flag or said & {"in", "out"}) and "hit" not in said else said


def _overheard(cell: str) -> set[str]:
    """Return the traits in a cell that may hold anything, where a short word may be a ticker."""
    said, words = _said(cell), [word for word in words_of(cell) if len(word) > 3]
    if "?" not in said and (words or cell.lower() in ("put", "stk", "fut", "fwd", "etf")):
        return said
    return (_traits_of(words) & _TELLING) | ({"unknown"} if "nothing" in words else set())


def _named(name: str) -> set[str]:
    return _traits_of(word for word in words_of(name) if word not in BOOK_WORDS["beside_barriers"])


def role_of(name: str, meaning: str, cells: set[str]) -> str:
    """Return a column's role among `ROLES`, or "". `meaning` is what it means in a quote file."""
    words, named = set(words_of(name)), _named(name)
    cells = {cell for cell in cells if cell.lower() not in BLANK}
    is_past = words & {"status", "state", *_STATES["hit"].split(), *_OF_LIFE}
    if is_past and words <= _STATE_OF.keys() | _ABOUT_STATES:
        return "state"
    if meaning in ("type", "style") or words & _OF_WATCHING:
        return "terms"
    if (words & BOOK_WORDS["not_valued"] and "market" not in words) or (
        words & _SEASONED and words <= _SEASONED | {"variance", "var", "vol", "volatility"}
    ):
        return "refused"
    if named & _TELLING and "?" not in named and all(cell.lower() in FLAGS for cell in cells):
        return "flag"
    if (
        "barrier" in named
        or named == {"in", "out"}
        or ("?" not in named and words & {"lower", "upper"})
        or len(named & _OF_BARRIERS) == len(named) > 1
    ):
        return "terms" if not any(map(is_number, cells)) else "refused" if "?" in named else "level"
    if squashed(name) in _KIND_COLUMNS:
        return "hint"
    if meaning or len(cells) > 50:
        return ""
    said = list(map(_said, cells))
    is_hint = all("?" not in traits for traits in said) and any(
        _overheard(c) & {*_TELLING, *_UNDERLYINGS} for c in cells
    )
    return "hint" if is_hint else ""


class Payoffs(NamedTuple):
    """What the positions pay, with one entry per row."""

    kind: NDArray[np.str_]  # as in `Holdings`
    call: Floats  # 1 for a call, 0 for a put, NaN if the row does not say
    american: Floats  # 1 for American, 0 for European, NaN if the row does not say
    lower: Floats
    upper: Floats
    watching: NDArray[np.str_]  # a key of the vocabulary's `watching`, or empty
    is_hit: Bools
    is_share: Bools  # whether an autocallable's `lower` is a share of its strike


class _Description:
    """The traits that each row has, and its barriers."""

    def __init__(self, reading: Reading, spot: float) -> None:
        self.reading, self.spot, count = reading, spot, len(reading.alive)
        self.has: dict[str, Bools] = defaultdict(lambda: np.zeros(count, bool))
        self.lower, self.upper = np.zeros(count), np.full(count, NO_UPPER)
        for role in ROLES:
            for meaning in reading.numbered(role):
                getattr(self, f"_{role}")(meaning)

    def _add(self, meaning: str, traits: dict[str, set[str]]) -> None:
        """Record a column's traits for each row. `traits` has those of each distinct cell."""
        numbers = {cell: number for number, cell in enumerate(traits)}
        which = np.array(self.reading.parsed(meaning, numbers.__getitem__))
        for trait in set().union(*traits.values()):
            self.has[trait] |= np.array([trait in said for said in traits.values()])[which]
        self.reading.drop(self.has["unknown"], "is a payoff that cannot be valued here", meaning)
        name, known = self.reading.name(meaning), "neither call nor put, nor another kind"
        if {*words_of(name)} & _OF_WATCHING:
            known = (
                "not continuous, daily, weekly, monthly or at expiry, so it cannot be valued here"
            )
        elif _named(name) & _OF_BARRIERS:
            known = "neither in nor out"
        elif {*words_of(name)} & {"style", "exercise"}:
            known = "neither American nor European"
        self.reading.drop(self.has["?"], f"is {known}", meaning)

    def _refused(self, meaning: str) -> None:
        def is_set(cell: str) -> bool:
            is_off = cell.lower() in BLANK or FLAGS.get(cell.lower()) == 0
            return not is_off and bool(cell.strip("0.,% "))

        reason = "would change the payoff in a way that cannot be valued here"
        self.reading.drop(self.reading.parsed(meaning, is_set), reason, meaning)

    def _terms(self, meaning: str) -> None:
        name = self.reading.name(meaning)
        is_of_barrier = _named(name) & _OF_BARRIERS or _OF_WATCHING.intersection(words_of(name))
        read = _said_of_barrier if is_of_barrier else _said
        said = {cell: read(cell) for cell in set(self.reading.cells(meaning))}
        for traits in (traits for traits in said.values() if traits & _OF_BARRIERS):
            traits.add("barrier")
        self._add(meaning, said)

    def _hint(self, meaning: str) -> None:
        said = {cell: _overheard(cell) for cell in set(self.reading.cells(meaning))}
        if squashed(self.reading.name(meaning)) not in _KIND_COLUMNS:
            for traits in (traits for traits in said.values() if traits & _STYLES):
                traits.add("loose")
        self._add(meaning, said)

    def _flag(self, meaning: str) -> None:
        named = _named(self.reading.name(meaning))
        opposite = {"american": "european", "european": "american", "in": "out", "out": "in"}
        meant = {1.0: named, 0.0: {opposite[trait] for trait in named & opposite.keys()}}
        cells = set(self.reading.cells(meaning))
        self._add(meaning, {cell: meant.get(FLAGS.get(cell.lower(), -1), set()) for cell in cells})

    def _level(self, meaning: str) -> None:
        reading, named = self.reading, _named(self.reading.name(meaning))
        level, cells = reading.numbers(meaning), reading.cells(meaning)
        is_share = reading.is_percent(meaning) & reading.parsed(meaning, bool)
        is_autocall = self.has["autocall"]
        self.has["percent"] |= is_share
        reading.drop(is_share & ~is_autocall, "must be a price, and no percentage", meaning)
        is_set = np.array([cell.lower() not in BLANK for cell in cells]) & (level != 0)
        reading.drop(is_set & ~(level > 0), "is not a positive number", meaning)
        said_up, said_down = (
            self.has[way] & ~self.has[other] for way, other in (("up", "down"), ("down", "up"))
        )
        is_up = said_up | (~said_down & ~is_autocall & (level > self.spot))
        if named & {"up", "down"}:
            is_up = np.full(len(level), "up" in named)
            is_contrary = is_set & np.where(is_up, said_down, said_up)
            reading.drop(is_contrary, "is on the other side than the row says", meaning)
        is_taken = np.where(is_up, self.upper < NO_UPPER, self.lower > 0)
        reading.drop(is_set & is_taken, "is a second barrier on one side", meaning)
        self.lower = np.where(is_set & ~is_up, level, self.lower)
        self.upper = np.where(is_set & is_up, level, self.upper)
        self.has["level"] |= is_set
        self.has["bare"] |= is_set & (not named & {"up", "down"})
        for knock in named & {"in", "out"}:
            self.has[knock] |= is_set

    def _state(self, meaning: str) -> None:
        reading, name, has = self.reading, self.reading.name(meaning), self.has
        states = reading.parsed(meaning, partial(_state, name))
        ended, unknown, hit, is_in, is_out = (
            np.array([trait in row_states for row_states in states])
            for trait in ("ended", "?", "hit", "in", "out")
        )
        reading.drop(ended, "says that it is no longer held: leave it out", meaning)
        reading.drop(unknown & has["level"], "does not say whether the barrier was hit", meaning)
        reading.drop(hit & ~has["level"], "is that of a barrier, but the row has none", meaning)
        has["hit"] |= hit
        has["in"] |= hit & is_in
        has["out"] |= hit & is_out

    def either(self, first: str, second: str) -> Floats:
        """Return 1 for rows with the `first` trait, 0 for the `second`, and NaN for neither."""
        self.reading.drop(
            self.has[first] & self.has[second], f"it says both {first!r} and {second!r}"
        )
        return np.where(self.has[first], 1.0, np.where(self.has[second], 0.0, np.nan))


def payoffs_of(reading: Reading, call: Floats, implied: dict[str, Bools], spot: float) -> Payoffs:
    """Classify each row's payoff, and drop the rows that are contradictory or cannot be valued.

    `call` is what the symbols say. `implied` has the kinds of the rows that name none.
    """
    said = _Description(reading, spot)
    has = said.has
    has["call"] |= call == 1
    has["put"] |= call == 0
    call, american = said.either("call", "put"), said.either("american", "european")
    reading.drop(
        has["autocall"] & (has["out"] | (said.upper < NO_UPPER)),
        "an autocallable's barrier is its knock-in: put the other in a column autocall_level",
    )
    has["in"] |= has["autocall"]
    has["out"] |= has["touch"] & ~has["in"]
    has["barrier"] |= has["touch"]
    is_in, is_one_touch = said.either("in", "out"), said.either("one", "no")
    reading.drop(has["touch"] == np.isnan(is_one_touch), "it must say one-touch or no-touch")
    reading.drop(has["touch"] & ~np.isnan(call), "a touch is neither a call nor a put")
    # A date on which the strike is set makes a forward start, where any other start may not.
    for meaning in (
        column for column in reading.numbered("start") if "strike" in words_of(reading.name(column))
    ):
        has["struck"] |= np.array(reading.parsed(meaning, lambda cell: cell.lower() not in BLANK))
    reading.drop(has["barrier"] & ~has["level"], "it has a barrier, but no column gives its level")
    reading.drop(
        has["bare"] & np.isnan(is_in),
        "it has a barrier, but no barrier_type says whether it knocks in or out",
    )
    reading.drop(said.lower >= said.upper, "its lower barrier is not below its upper one")
    reading.note_count("book_knock_outs", has["level"] & np.isnan(is_in))
    # A row that says call or put is an option, whatever its underlying.
    is_option = ~np.isnan(call) | has["level"] | has["digital"]
    linear = {kind: has[kind] & ~is_option for kind in _UNDERLYINGS}
    is_watched = has["level"] & ~has["hit"]
    reading.drop(
        is_watched & has["loose"],
        "American or European could be said of its exercise or of its barrier: name that column "
        "style or monitoring",
    )
    whens = list(WORDS["book"]["watching"])
    reading.drop(
        sum(has[when] for when in whens) * is_watched > 1, "it has two kinds of monitoring"
    )
    watching = np.select([has[when] & has["level"] for when in whens], whens, "")
    reading.drop(
        is_watched & (watching == "at expiry") & (american == 1),
        "an American option's barrier must be watched before expiry",
    )
    exotics = {
        "autocallable": has["autocall"],
        "cliquet": has["cliquet"],
        "Asian": has["asian"],
        "forward start": has["start"],
        "one-touch": is_one_touch == 1,
        "no-touch": is_one_touch == 0,
    }
    is_exotic = sum(exotics.values())
    reading.drop(
        (is_exotic + has["variance"] + (has["digital"] & ~has["touch"]) > 1) & (is_exotic > 0),
        "it is of two kinds at once, which cannot be valued here",
    )
    reading.drop(
        (has["asian"] | has["cliquet"] | has["start"]) & has["level"],
        "a barrier on that kind of option cannot be valued here",
    )
    reading.drop((is_exotic > 0) & (american == 1), "its American exercise cannot be valued here")
    reading.drop(has["cliquet"] & (call == 0), "a cliquet of puts cannot be valued here")
    is_plain = is_option & ~has["level"] & ~has["digital"] & (american != 1) & (is_exotic == 0)
    exotics["forward start"] = has["start"] | (has["struck"] & is_plain)
    kinds = exotics | {
        "variance swap": has["variance"],
        "digital": has["digital"],
        "knocked out": has["hit"] & (is_in != 1),
        "knock-in": is_watched & (is_in == 1),
        "knock-out": is_watched,
        "vanilla": is_option,
        "future": linear["future"],
        "forward": linear["forward"],
        "share": linear["share"],
    }
    kind = np.select([*kinds.values(), *implied.values()], [*kinds, *implied], "vanilla")
    reading.drop(has["variance"] & is_option, "an option on variance cannot be valued here")
    reading.drop(
        has["digital"] & has["level"] & ~has["touch"],
        "a digital with a barrier cannot be valued here",
    )
    for name in ("digital", "knock-in"):
        reading.drop((kind == name) & (american == 1), f"an American {name} cannot be valued here")
    has_levels = is_watched | has["autocall"]
    lower, upper = np.where(has_levels, [said.lower, said.upper], [[0.0], [NO_UPPER]])
    return Payoffs(kind, call, american, lower, upper, watching, has["hit"], has["percent"])
