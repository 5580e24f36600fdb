"""The arguments that the commands on a book share."""

from pathlib import Path
from typing import Annotated

import typer

from elvg_jax._errors import InputError
from elvg_jax.cli._grid import numbers_of
from elvg_jax.pricing.moves._holds import HoldArgument

MARKET_HELP = "Quotes, a saved surface, or a folder with one for each underlying."

MarketFile = Annotated[Path, typer.Argument(metavar="MARKET", help=MARKET_HELP)]
PositionsFile = Annotated[
    Path, typer.Argument(help="A table of quantity, strike, type, and expiry or maturity.")
]
AsEuropean = Annotated[
    bool, typer.Option("--as-european", help="Value American positions as European.")
]
PositionLayout = Annotated[
    Path | None, typer.Option(help="Read the positions as --save-position-layout wrote.")
]
HoldText = Annotated[
    str,
    typer.Option(
        "--hold",
        metavar="HOLD",
        help="What stays as the spot moves: vols by strike or by moneyness, or dupire's local vol. "
        "Or a skew-stickiness ratio, as in 1.3 or 1m=1.5,1y=1.1.",
    ),
]
Days = Annotated[float, typer.Option(help="The calendar days that pass in every scenario.")]
By = Annotated[
    list[str] | None, typer.Option(metavar="COLUMN", help="Give totals by this column. Repeatable.")
]
Quantiles = Annotated[
    list[float] | None, typer.Option(help="Of the profit, 0.01 for 1%. Repeatable.")
]


def hold_in(text: str) -> HoldArgument:
    """Parse `--hold`: a name, a ratio, a list of ratios, or pairs as in 1m=1.5,1y=1.1.

    A name is returned as it is, and checked later.
    """
    if text.replace("_", "").isalpha():
        return text
    pairs = [part.rpartition("=") for part in text.split(",")]
    try:
        ratios = [float(ratio) for _, _, ratio in pairs]
        if not any(when for when, _, _ in pairs):
            return ratios if len(ratios) > 1 else ratios[0]
        maturities = numbers_of("--maturity", [when for when, _, _ in pairs]) or []
        return dict(zip(map(float, maturities), ratios, strict=True))
    except (ValueError, TypeError):
        raise InputError(
            f"--hold is {text!r}: give strike, moneyness or dupire, a ratio such as 1.3, or ratios "
            "by maturity as in 1m=1.5,1y=1.1"
        ) from None
