"""`Underlying`: what a surface's options are on, and how they are listed."""

from typing import NamedTuple


class Underlying(NamedTuple):
    """What is needed to read a book of positions against a surface, without its quotes.

    A text field is empty where its value is not known.
    """

    name: str
    roots: tuple[str, ...]  # the roots of the options' symbols
    pair: tuple[str, ...]  # the foreign and the domestic currency, in FX
    exchange: str
    contract: tuple[str, ...]  # the names in its row of the table of contracts
    multiplier: float | None
    currency: str
    american: bool
    from_prices: bool  # whether the quotes were prices, which fixes the style of a position
    has_rate: bool  # false if the discounts were assumed
