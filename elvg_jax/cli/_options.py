"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

import typer

Method = Literal["auto", "exact", "smooth", "paper"]
OwnMethod = Annotated[
    Literal["auto", "exact", "smooth"],
    typer.Option(help="As suits the quotes; exact or fail; regularised."),
]
PositionsFile = Annotated[
    Path, typer.Argument(help="A table of quantity, strike, type, and expiry or maturity.")
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run on this Dask cluster, as in tcp://host:8786."),
]
Smoothness = Annotated[float, typer.Option(help="Above 1 is smoother, below 1 closer.")]
Carry = Annotated[Literal["auto", "clock", "forward"], typer.Option(help="What carries the drift.")]
WingSlopes = Annotated[
    tuple[float, float] | None,
    typer.Option(metavar="LEFT RIGHT", help="The paper's slopes of v beyond the quotes."),
]
Out = Annotated[Path | None, typer.Option(help="Save the surface here, as JSON.")]
Report = Annotated[Path | None, typer.Option(help="Write a page of pictures here, as HTML.")]
SavedSurface = Annotated[Path, typer.Argument(help="A surface saved by `elvg calibrate`.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")]
