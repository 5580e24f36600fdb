"""The options that choose how a command fits its quotes."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal, NamedTuple

import typer

from elvg_jax import Fit, InputError, Quotes
from elvg_jax.calibration._calibrate import fit_quotes
from elvg_jax.cli._options import Strict, keyword, with_parameters

_OPTIONS: dict[str, tuple[Any, Any]] = {
    "method": (
        Annotated[
            Literal["auto", "exact", "smooth"],
            typer.Option(help="As suits the quotes; exact or fail; regularised."),
        ],
        "auto",
    ),
    "tolerance": (
        Annotated[
            float | None, typer.Option(help="Be smooth within this of each vol: 0.0005 for 5 bp.")
        ],
        None,
    ),
    "smoothness": (
        Annotated[float, typer.Option(help="Above 1 is smoother, below 1 closer.")],
        1.0,
    ),
    "carry": (
        Annotated[
            Literal["auto", "clock", "forward"], typer.Option(help="What carries the drift.")
        ],
        "auto",
    ),
    "wing_slopes": (
        Annotated[
            tuple[float, float] | None,
            typer.Option(metavar="LEFT RIGHT", help="The paper's slopes of v beyond the quotes."),
        ],
        None,
    ),
    "strict": (Strict, False),
}


def require_no_warning(warnings: tuple[str, ...], strict: bool) -> None:
    if strict and warnings:
        raise InputError(f"with --strict a warning is a failure: {' '.join(warnings)}")


class Fitting(NamedTuple):
    """The arguments of `calibrate`, and whether a warning is a failure."""

    method: Any
    wing_slopes: tuple[float, float] | None
    carry: Literal["auto", "clock", "forward"]
    smoothness: float
    tolerance: float | None
    strict: bool

    def fit(self, quotes: Quotes) -> Fit:
        require_no_warning(quotes.warnings, self.strict)
        fit = fit_quotes(quotes, *self[:-1])
        require_no_warning(fit.warnings, self.strict)
        return fit


def fits_quotes(command: Callable[..., None], **annotations: Any) -> Callable[..., None]:
    """Turn a command's parameter `fitting` into the options above, or into these."""

    @functools.wraps(command)
    def wrapper(*source: Any, **given: Any) -> None:
        chosen = {name: given.pop(name, default) for name, (_, default) in _OPTIONS.items()}
        command(*source, fitting=Fitting(**chosen), **given)

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "fitting"]
    options = (
        keyword(name, annotations.get(name, kind), default)
        for name, (kind, default) in _OPTIONS.items()
    )
    return with_parameters(wrapper, [*own, *options])
