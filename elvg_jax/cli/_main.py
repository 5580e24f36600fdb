"""The `elvg` command: its arguments, and how it fails."""

import gc
import os
import sys
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import elvg_jax as elvg
from elvg_jax._text import one_line
from elvg_jax.calibration._calibrate import checked_tolerance, prepare_surface
from elvg_jax.cli import _calibrate, _demo, _grid, _price, _terminal, _warm
from elvg_jax.cli._files import check_destination
from elvg_jax.cli._inspect import print_reading, print_reading_json
from elvg_jax.cli._options import (
    AnyMethod,
    AsJson,
    Fitting,
    Out,
    QuoteFile,
    Report,
    SavedSurface,
    Scheduler,
    Strict,
    require_no_warning,
    takes_quotes,
)
from elvg_jax.cli.batch import _run as _batch
from elvg_jax.cli.batch._summary import print_batch, print_batch_json
from elvg_jax.cli.desk._commands import COMMANDS
from elvg_jax.export._account import account_of, with_stand_in
from elvg_jax.export._grid import in_years
from elvg_jax.export.report._page import plotly, write_report
from elvg_jax.model.surface._model import ONLY_INTERPOLATED
from elvg_jax.pricing._surface import model_of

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
@partial(takes_quotes, method=AnyMethod)
def calibrate(
    source: QuoteFile,
    out: Out = None,
    report: Report = None,
    fair_values: Annotated[
        Path | None, typer.Option(help="Write every listed option's fair value here, as CSV.")
    ] = None,
    as_json: AsJson = False,
    *,
    fitting: Fitting,
) -> None:
    """Fit a surface to a file of quotes. Options fill in or override the file's columns."""
    # Today's surface may take the place of the one before.
    check_destination("--out", out, source.inputs | {"prior": None})
    check_destination("--report", report, source.inputs | {"surface": out})
    check_destination(
        "--fair-values", fair_values, source.inputs | {"surface": out, "report": report}
    )
    if report is not None:
        plotly()
    method, wing_slopes, carry, _, tolerance, strict, timekeeping, prior = fitting
    if tolerance is not None:
        checked_tolerance(tolerance, method)
    if method == "paper" and carry == "forward":
        raise elvg.InputError("the paper's method runs the drift on the clock: drop --carry")
    if method == "paper" and (timekeeping.calendar or timekeeping.events):
        raise elvg.InputError("the paper's method has no trading time: drop --calendar and --event")
    if method == "paper" and (prior or fair_values):
        raise elvg.InputError("the paper's method takes no --prior and gives no --fair-values")
    market = source.read()
    if report is not None:
        prepare_surface(market, everywhere=True)
    fit: elvg.Fit | elvg.paper.PaperFit
    with _terminal.working("Calibrating"):
        if method == "paper":
            fit = elvg.paper.calibrate(elvg.Quotes(market), *([wing_slopes] if wing_slopes else []))
        else:
            fit = fitting.fit(market)
        shown = account = account_of(fit)
        require_no_warning(account.warnings, strict)
        if out is not None:
            surface = fit.surface if isinstance(fit, elvg.Fit) else fit.to_surface()
            shown = with_stand_in(account, surface, "saved") if method == "paper" else account
            surface.save(out)
    if report is not None:
        with _terminal.working("Drawing"):
            write_report(fit, account, report)
    if fair_values is not None and isinstance(fit, elvg.Fit):
        with _terminal.working("Valuing every option"):
            _calibrate.write_fair_values(fit, fair_values)
    printer = _calibrate.print_fit_json if as_json else _calibrate.print_fit
    printer(shown, out, report, fair_values)


@app.command()
@takes_quotes
def inspect(
    source: QuoteFile,
    save_layout: Annotated[
        Path | None, typer.Option(help="Write how it is read here, as JSON for --layout.")
    ] = None,
    strict: Strict = False,
    as_json: AsJson = False,
) -> None:
    """Show how a file of quotes is understood, without fitting it."""
    check_destination("--save-layout", save_layout, source.inputs | {"layout": None})
    market = source.read()
    (print_reading_json if as_json else print_reading)(market)
    require_no_warning(market.warnings, strict)
    if save_layout is not None and market.origin.layout:
        market.origin.layout.save(save_layout)
        if not as_json:
            _terminal.say(f"Saved the layout to {save_layout}")


def _maturities(meaning: str) -> Any:
    return typer.Option("--maturity", "--expiry", metavar="WHEN", help=meaning)


@app.command()
def price(
    surface: SavedSurface,
    strike: Annotated[list[float], typer.Option(help="Repeat it for several.")],
    maturity: Annotated[list[str], _maturities("Years, a tenor or a date. Repeat it for several.")],
    call: Annotated[bool, typer.Option("--call/--put", help="Which option.")] = True,
    american: Annotated[bool, typer.Option("--american", help="Allow early exercise.")] = False,
    as_json: AsJson = False,
) -> None:
    """Price options on a saved surface.

    It prices every strike at every maturity. The vol and density are always European.
    """
    with _terminal.working("Pricing"):
        loaded = elvg.Surface.load(surface)
        years = in_years(loaded, _grid.numbers_of("--maturity", maturity))[0]
        rows = _price.price_rows(loaded, strike, years, call, american)
    (_terminal.print_json if as_json else _price.print_prices)(rows)
    if not as_json and model_of(loaded).is_interpolated(np.array(years)).any():
        _terminal.say(ONLY_INTERPOLATED)


def _listed(meaning: str) -> Any:
    return typer.Option(metavar="LIST", help=meaning)


@app.command()
def grid(
    surface: SavedSurface,
    maturity: Annotated[list[str] | None, _maturities("As in 1w,3m,1.5 or 2025-11-21.")] = None,
    strike: Annotated[list[str] | None, _listed("As in 90,100,110 or 80:120:5.")] = None,
    moneyness: Annotated[list[str] | None, _listed("Strike over spot: 0.9 or 90%.")] = None,
    forward_moneyness: Annotated[list[str] | None, _listed("Strike over forward.")] = None,
    delta: Annotated[list[str] | None, _listed("As in -0.25,0.25 or 25P,ATM,25C.")] = None,
    out: Annotated[Path | None, typer.Option(help="Write it here, as .csv or .parquet.")] = None,
    as_json: AsJson = False,
) -> None:
    """Tabulate a saved surface by strike, moneyness or delta.

    By default it takes the surface's own maturities, and the 10, 25 and 50 deltas.
    """
    check_destination("--out", out, {"surface": surface})
    _grid.check_format(out)
    axes = {"strike": strike, "moneyness": moneyness, "forward_moneyness": forward_moneyness}
    with _terminal.working("Tabulating"):
        axis, table, model = _grid.grid_of(surface, maturity, axes | {"delta": delta})
    if out is not None:
        _grid.write_grid(table, out)
    if as_json:
        _terminal.print_json(_terminal.with_expiries(model.dates, table.to_dict("records")))
    else:
        _grid.print_grid(table, axis, model, out)


for _command in COMMANDS:
    app.command()(_command)


@app.command()
@takes_quotes
def batch(
    sources: list[QuoteFile],
    out: Annotated[Path, typer.Option(help="The folder for the surfaces and summary.csv.")],
    date_from_name: Annotated[
        bool, typer.Option("--date-from-name", help="Take each file's quote date from its name.")
    ] = False,
    chain: Annotated[
        bool, typer.Option("--chain", help="Take each date's surface as the next one's prior.")
    ] = False,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    *,
    fitting: Fitting,
) -> None:
    """Fit a surface to each of many files or quote dates.

    Each is saved as it finishes, and a rerun does only what is missing or changed.
    """
    done = _batch.run_batch(sources, out.expanduser(), fitting, date_from_name, chain, scheduler)
    (print_batch_json if as_json else print_batch)(done)
    done.require_whole()


@app.command()
@takes_quotes
def warm(sources: list[QuoteFile] | None = None, as_json: AsJson = False) -> None:
    """Compile ahead what fits, queries, Greeks and scenarios need, and keep it on disk.

    Without files, it compiles for a table of vols and for chains of up to 64 expiries.
    """
    warmed = _warm.warm([elvg.Quotes(source.read()) for source in sources or []])
    if as_json:
        _terminal.print_json(warmed._asdict())
    else:
        _warm.print_warmed(warmed)


@app.command()
def demo(
    out: Out = None,
    report: Report = None,
    files: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Write the manual's made-up files here instead."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Calibrate the XLF quotes of Carr and Itkin's paper, or write files to try the commands on."""
    if files is not None:
        if out or report:
            raise elvg.InputError("--files fits nothing: leave out --out and --report")
        with _terminal.working("Making up quotes"):
            names = _demo.write_examples(files.expanduser())
        if as_json:
            _terminal.print_json({"folder": str(files), "files": names})
        else:
            _terminal.say(f"Wrote these made-up files in {files.resolve()}: {', '.join(names)}.")
            _terminal.say("There, try: elvg calibrate chain.csv --report chain.html")
        return
    with resources.as_file(resources.files("elvg_jax") / "data" / "xlf_2014-03-25.csv") as file:
        calibrate(file=file, out=out, report=report, as_json=as_json)


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return its exit status. An error is one line on standard error."""
    if arguments is None:
        arguments = sys.argv[1:]
        # This stops the garbage collector from rescanning the millions of objects that imports
        # and tracing make.
        gc.freeze()
        gc.set_threshold(100_000, 20, 20)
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
    print(f"elvg: {one_line(message)}", file=sys.stderr)
    return status
