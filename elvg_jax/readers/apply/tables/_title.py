"""Read the lines above the header for the time of the quotes, an expiry and the underlying."""

import re
from itertools import pairwise
from typing import NamedTuple

from elvg_jax.market.contracts._specs import exchange_of_index
from elvg_jax.readers._vocabulary import squashed
from elvg_jax.readers.cells._dates import LONGEST_TITLE, stamps_in
from elvg_jax.readers.cells._numbers import is_number

# This matches the title of thinkorswim, which has only options listed in the United States.
_US_ROOT = re.compile(r"option quote for \$?([A-Z][A-Z./]{0,6})\b")
_SPOT = re.compile(
    r"\b(?:last|spot|underlying)(?: (?:price|value|level|sale))?[ :=]+\$?"
    r"(\d[\d.,]*\d|\d)(?![\d/-])",
    re.IGNORECASE,
)


class Title(NamedTuple):
    """What the title states, as text. A field is empty if the title does not give it."""

    stamp: str
    expiry: str
    spot: str
    root: str
    index_name: str


def title_of(rows: list[list[str]]) -> Title:
    lines = [" ".join(filter(None, row))[:LONGEST_TITLE] for row in rows]
    stamps = [found for line in lines for found in stamps_in(line)]
    # A stamp with a time of day is the vendor's. A bare date may have been added later.
    quoted = sorted((s.text for s in stamps if not s.is_expiry), key=lambda text: ":" not in text)
    expiries = [stamp.text for stamp in stamps if stamp.is_expiry]
    spots = [match[1] for line in lines if (match := _SPOT.search(line))]
    # CBOE's older files open with the name in brackets, the last price and its change.
    spots += [row[1] for row in rows if row[0].endswith(")") and row[1:] and is_number(row[1])]
    spots += [
        value
        for names, values in pairwise(rows)
        for name, value in zip(names, values, strict=False)
        if squashed(name) in ("last", "spot")
        and is_number(value)
        and not any(map(is_number, names))
    ]
    roots = [match[1] for line in lines if (match := _US_ROOT.search(line))]
    indices = list(filter(exchange_of_index, re.findall(r"\b[A-Z][A-Z\d]{2,}\b", " ".join(lines))))
    return Title(
        *(found[0] if found else "" for found in (quoted, expiries, spots, roots, indices))
    )
