"""Listed contracts, from `data/contracts.csv`: what each is on, its size and its currency."""

import csv
from functools import cache
from importlib import resources
from typing import Literal, NamedTuple

ANY_US_OPTION = "*"  # the name of the row for those on stocks, funds and most indices


class ContractSpec(NamedTuple):
    underlying: str  # its usual name
    multiplier: float  # the money that one contract gains as its price rises by one
    currency: str  # empty where the prices may be in either of two


@cache
def _specs() -> dict[tuple[str, str], ContractSpec]:
    text = (resources.files("elvg_jax") / "data" / "contracts.csv").read_text("utf-8")
    return {
        (row["kind"], name): ContractSpec(
            row["underlying"], float(row["multiplier"]), row["currency"]
        )
        for row in csv.DictReader(text.splitlines())
        for name in row["names"].split()
    }


def spec_of(kind: Literal["option", "future"], name: str) -> ContractSpec | None:
    return _specs().get((kind, name))
