"""The `elvg` command: its arguments, and how it fails."""

import os
import sys
from importlib import resources
from pathlib import Path
from typing import Annotated, Literal

import typer

import elvg_jax as elvg
from elvg_jax._workers import connected
from elvg_jax.cli import _greeks, _output, _scenarios, _terminal
from elvg_jax.cli._account import account_of, paper_account_of
from elvg_jax.cli._fitting import Fitting
from elvg_jax.cli._inspect import print_reading, print_reading_json
from elvg_jax.cli._options import (
    AsJson,
    Carry,
    Method,
    Out,
    OwnMethod,
    PositionsFile,
    Scheduler,
    Smoothness,
    WingSlopes,
)
from elvg_jax.cli._process import tune_process
from elvg_jax.cli._reading import Source, reads_quotes
from elvg_jax.cli.batch import _run as _batch
from elvg_jax.cli.batch._summary import print_batch, print_batch_json
from elvg_jax.readers._shocks import read_shocks

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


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
    """Turn option quotes into an arbitrage-free volatility surface."""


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
    _check_destination(out, **source.inputs)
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
            fit = Fitting(method, wing_slopes, carry, smoothness).fit(quotes)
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
    american: Annotated[bool, typer.Option("--american", help="Allow early exercise.")] = False,
    as_json: AsJson = False,
) -> None:
    """Price options on a saved surface.

    It prices every strike at every maturity. The vol and density are always European.
    """
    with _terminal.working("Pricing (the first run compiles)"):
        rows = _output.price_rows(elvg.Surface.load(surface), strike, maturity, call, american)
    (_terminal.print_json if as_json else _output.print_prices)(rows)


@app.command()
@reads_quotes
def greeks(
    source: Source,
    positions: PositionsFile,
    out: Annotated[Path | None, typer.Option(help="Write every figure here, as CSV.")] = None,
    hold: Annotated[
        Literal["strike", "moneyness", "local_variance"],
        typer.Option(help="Held fixed: vols by strike or by moneyness, or the local variance."),
    ] = "strike",
    method: OwnMethod = "auto",
    smoothness: Smoothness = 1.0,
    carry: Carry = "auto",
    wing_slopes: WingSlopes = None,
    as_json: AsJson = False,
) -> None:
    """Value a book of options, with its Greeks and its vega to each quote."""
    _check_destination(out, **source.inputs, positions=positions)
    reading = source.read()
    book = source.read_positions(positions, reading)
    with _terminal.working("Calibrating and differentiating (the first run compiles for a while)"):
        fit = Fitting(method, wing_slopes, carry, smoothness).fit(reading.quotes)
        risk = _greeks.risk_of(fit, book, hold)
    if out is not None:
        _greeks.write_risk(risk, out)
    (_greeks.print_risk_json if as_json else _greeks.print_risk)(risk, reading, out)


@app.command()
@reads_quotes
def scenarios(
    source: Source,
    shocks: Annotated[
        Path, typer.Argument(help="A table of parallel, skew, term, spot or rate shocks.")
    ],
    positions: PositionsFile,
    out: Annotated[Path | None, typer.Option(help="Write every scenario here, as CSV.")] = None,
    quantile: Annotated[
        list[float] | None, typer.Option(help="Of the profit, 0.01 for 1%. Repeatable.")
    ] = None,
    hold: Annotated[
        Literal["strike", "moneyness"],
        typer.Option(help="What each vol keeps as the spot and rates move."),
    ] = "strike",
    scheduler: Scheduler = None,
    method: OwnMethod = "auto",
    smoothness: Smoothness = 1.0,
    carry: Carry = "auto",
    wing_slopes: WingSlopes = None,
    as_json: AsJson = False,
) -> None:
    """Recalibrate under each shock, and give a book's profit and loss."""
    _check_destination(out, **source.inputs, shocks=shocks, positions=positions)
    levels = _scenarios.checked_levels(quantile)
    reading, listed = source.read(), read_shocks(shocks, source.options["decimal"])
    book = source.read_positions(positions, reading)
    with connected(scheduler) as client:
        with _terminal.working("Calibrating (the first run of each size compiles)"):
            fit = Fitting(method, wing_slopes, carry, smoothness).fit(reading.quotes)
        profits = _scenarios.profits_of(fit, book, listed, hold, client)
    if out is not None and profits.finished:
        _scenarios.write_profits(profits, out)
    printer = _scenarios.print_profits_json if as_json else _scenarios.print_profits
    printer(profits, levels, reading, out if profits.finished else None)
    profits.require_whole()


@app.command()
@reads_quotes
def batch(
    sources: list[Source],
    out: Annotated[Path, typer.Option(help="The folder for the surfaces and summary.csv.")],
    date_from_name: Annotated[
        bool, typer.Option("--date-from-name", help="Take each file's quote date from its name.")
    ] = False,
    scheduler: Scheduler = None,
    method: OwnMethod = "auto",
    smoothness: Smoothness = 1.0,
    carry: Carry = "auto",
    wing_slopes: WingSlopes = None,
    as_json: AsJson = False,
) -> None:
    """Fit a surface to each of many files or quote dates.

    Each is saved as it finishes, and a rerun does only what is missing or changed.
    """
    fitting = Fitting(method, wing_slopes, carry, smoothness)
    done = _batch.run_batch(sources, out.expanduser(), fitting, date_from_name, scheduler)
    (print_batch_json if as_json else print_batch)(done)
    done.require_whole()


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


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return its exit status. An error is one line on standard error."""
    if arguments is None:
        arguments = sys.argv[1:]
        tune_process()
    try:
        return app(arguments or ["--help"], prog_name="elvg", standalone_mode=False) or 0
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except (elvg.InputError, ConnectionError) as error:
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
