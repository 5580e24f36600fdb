"""The arguments and options that several commands share."""

from collections.abc import Callable
from inspect import Parameter, Signature
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

AnyMethod = Annotated[
    Literal["auto", "exact", "smooth", "paper"],
    typer.Option(help="As suits the quotes; exact or fail; regularised; as published."),
]
PositionsFile = Annotated[
    Path, typer.Argument(help="A table of quantity, strike, type, and expiry or maturity.")
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run on this Dask cluster, as in tcp://host:8786."),
]
Strict = Annotated[bool, typer.Option("--strict", help="Fail on any warning.")]
Out = Annotated[Path | None, typer.Option(help="Save the surface here, as JSON.")]
Report = Annotated[Path | None, typer.Option(help="Write a page of pictures here, as HTML.")]
SavedSurface = Annotated[Path, typer.Argument(help="A surface saved by `elvg calibrate`.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")]


def keyword(name: str, annotation: Any, default: Any = Parameter.empty) -> Parameter:
    return Parameter(name, Parameter.KEYWORD_ONLY, annotation=annotation, default=default)


def with_parameters(
    command: Callable[..., None], parameters: list[Parameter]
) -> Callable[..., None]:
    """Typer reads a command's options from these."""
    command.__annotations__ = {p.name: p.annotation for p in parameters}
    command.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    return command
