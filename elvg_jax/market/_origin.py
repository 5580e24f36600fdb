"""Where quotes came from, and how their input was understood."""

import datetime as dt
from collections import Counter
from typing import NamedTuple

_SOURCES = {
    "given": "as given",
    "parity": "from put-call parity",
    "future": "from each expiry's underlying price",
    "interpolated": "between those of other expiries",
    "assumed": "assumed",
}


class Origin(NamedTuple):
    """Tuples have an entry for each maturity, or none for quotes that came from arrays."""

    name: str = ""  # of the file
    layout: str = "arrays"
    columns: tuple[tuple[str, str], ...] = ()  # the meaning and name of each that was used
    label_word: str = "entry"
    start: dt.datetime | None = None
    expiries: tuple[dt.datetime | None, ...] = ()
    forward_sources: tuple[str, ...] = ()
    discount_source: str = "given"
    warnings: tuple[str, ...] = ()  # which are among the notes too
    underlying: str = ""  # where the input names one
    exchange: str = ""  # likewise

    @property
    def curves_source(self) -> str:
        counts = Counter(self.forward_sources or ["given"])
        forwards = ", ".join(
            f"{count} " * (len(counts) > 1) + _SOURCES[source]
            for source, count in counts.most_common()
        )
        return f"Forwards: {forwards}. Discounts: {_SOURCES[self.discount_source]}."


def moment_text(moment: dt.datetime | None) -> str | None:
    return None if moment is None else moment.isoformat(" ", "minutes").removesuffix(" 00:00")
