"""The `elvg` command: its arguments, and how it fails."""

import os
import sys
from importlib import resources
from pathlib import Path
from typing import Annotated, Literal

import jax
import typer

import elvg_jax as elvg
from elvg_jax.cli import _greeks, _output, _terminal
from elvg_jax.cli._account import account_of, paper_account_of
from elvg_jax.cli._inspect import print_reading, print_reading_json
from elvg_jax.cli._reading import Source, reads_quotes

app = typer.Typer(
    help="Turn option quotes into an arbitrage-free volatility surface.",
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


Method = Literal["auto", "exact", "smooth", "paper"]
Smoothness = Annotated[float, typer.Option(help="Above 1 is smoother, below 1 closer.")]
Carry = Annotated[Literal["auto", "clock", "forward"], typer.Option(help="What carries the drift.")]
WingSlopes = Annotated[
    tuple[float, float] | None,
    typer.Option(metavar="LEFT RIGHT", help="The paper's slopes of v beyond the quotes."),
]
Out = Annotated[Path | None, typer.Option(help="Save the surface here, as JSON.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"elvg {elvg.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    _keep_compiled_code()


@app.command()
@reads_quotes
def calibrate(
    source: Source,
    out: Out = None,
    method: Annotated[
        Method,
        typer.Option(help="As suits the quotes; exact or fail; regularised; as published."),
    ] = "auto",
    smoothness: Smoothness = 1.0,
    carry: Carry = "auto",
    wing_slopes: WingSlopes = None,
    as_json: AsJson = False,
) -> None:
    """Fit a surface to a file of quotes. Options fill in or override the file's columns."""
    _check_destination(out, quotes=source.file, curve=source.options["curve"])
    if method == "paper" and carry == "forward":
        raise elvg.InputError("the paper's method runs the drift on the clock: drop --carry")
    reading = source.read()
    quotes = reading.quotes
    with _terminal.working("Calibrating (the first run of each size compiles)"):
        if method == "paper":
            published = elvg.paper.calibrate(quotes, *([wing_slopes] if wing_slopes else []))
            surface = None if out is None else published.to_surface()
            account = paper_account_of(published, surface)
        else:
            fit = elvg.calibrate(
                quotes, method, wing_slopes=wing_slopes, carry=carry, smoothness=smoothness
            )
            surface, account = fit.surface, account_of(fit)
    if out is not None and surface is not None:
        surface.save(out)
    (_output.print_fit_json if as_json else _output.print_fit)(account, reading, out)


@app.command()
@reads_quotes
def inspect(source: Source, as_json: AsJson = False) -> None:
    """Show how a file of quotes is understood, without fitting it."""
    (print_reading_json if as_json else print_reading)(source.read())


@app.command()
def price(
    surface: Annotated[Path, typer.Argument(help="A surface saved by `elvg calibrate`.")],
    strike: Annotated[list[float], typer.Option(help="Repeat it for several.")],
    maturity: Annotated[list[float], typer.Option(help="In years. Repeat it for several.")],
    call: Annotated[bool, typer.Option("--call/--put", help="Which option.")] = True,
    as_json: AsJson = False,
) -> None:
    """Price European options on a saved surface.

    It prices every strike at every maturity.
    """
    with _terminal.working("Pricing (the first run compiles)"):
        rows = _output.price_rows(elvg.Surface.load(surface), strike, maturity, call)
    (_terminal.print_json if as_json else _output.print_prices)(rows)


@app.command()
@reads_quotes
def greeks(
    source: Source,
    positions: Annotated[
        Path, typer.Argument(help="A table of quantity, strike, type, and expiry or maturity.")
    ],
    out: Annotated[Path | None, typer.Option(help="Write every figure here, as CSV.")] = None,
    hold: Annotated[
        Literal["strike", "moneyness", "local_variance"],
        typer.Option(help="Held fixed: vols by strike or by moneyness, or the local variance."),
    ] = "strike",
    method: Annotated[
        Literal["auto", "exact", "smooth"],
        typer.Option(help="As suits the quotes; exact or fail; regularised."),
    ] = "auto",
    smoothness: Smoothness = 1.0,
    carry: Carry = "auto",
    wing_slopes: WingSlopes = None,
    as_json: AsJson = False,
) -> None:
    """Value a book of options, with its Greeks and its vega to each quote."""
    _check_destination(out, quotes=source.file, curve=source.options["curve"], positions=positions)
    reading = source.read()
    book = source.read_positions(positions, reading)
    with _terminal.working("Calibrating and differentiating (the first run compiles for a while)"):
        fit = elvg.calibrate(
            reading.quotes, method, wing_slopes=wing_slopes, carry=carry, smoothness=smoothness
        )
        risk = _greeks.risk_of(fit, book, hold)
    if out is not None:
        _greeks.write_risk(risk, out)
    (_greeks.print_risk_json if as_json else _greeks.print_risk)(risk, reading, out)


@app.command()
def demo(out: Out = None, as_json: AsJson = False) -> None:
    """Calibrate the XLF quotes of Carr and Itkin's paper."""
    with resources.as_file(resources.files("elvg_jax") / "data" / "xlf_2014-03-25.csv") as file:
        calibrate(file=file, out=out, as_json=as_json)


def _check_destination(out: Path | None, **inputs: Path | None) -> None:
    """Fail before the work, not after it."""
    if out is None:
        return
    out = out.expanduser()
    if not out.parent.is_dir():
        raise elvg.InputError(f"cannot write {out}: there is no folder {out.parent}")
    for name, file in inputs.items():
        if file and out.exists() and file.expanduser().exists() and out.samefile(file.expanduser()):
            raise elvg.InputError(f"--out {out} would overwrite the {name}: choose another name")


def _keep_compiled_code() -> None:
    """Use JAX's persistent cache, unless the user has set it up or it cannot be written."""
    if os.environ.get("JAX_COMPILATION_CACHE_DIR") is not None:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "elvg_jax"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return its exit status. An error is one line on standard error."""
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        return app(arguments or ["--help"], prog_name="elvg", standalone_mode=False) or 0
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except elvg.InputError as error:
        message, status = str(error), 1
    except Exception as error:
        if os.environ.get("ELVG_DEBUG"):
            raise
        # Typer's usage errors have no public base class, but share this method.
        if hasattr(error, "format_message"):
            message, status = f"{error.format_message()} See 'elvg --help'.", 2
        else:
            message, status = f"{type(error).__name__}: {error} (ELVG_DEBUG=1 shows where)", 1
    print(f"elvg: {_terminal.one_line(message)}", file=sys.stderr)
    return status
