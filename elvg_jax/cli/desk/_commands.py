"""The arguments of `elvg greeks`, `scenarios`, `ladder`, `explain` and `var`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from elvg_jax._errors import InputError
from elvg_jax.calibration._calibrate import prepare_surface
from elvg_jax.cli._files import check_destination
from elvg_jax.cli._options import (
    AsJson,
    Fitting,
    QuoteFile,
    Scheduler,
    Strict,
    takes_quotes,
)
from elvg_jax.cli._terminal import working
from elvg_jax.cli.batch._folder import SUMMARY, files_in, is_batch_folder
from elvg_jax.cli.desk import _explain, _greeks, _ladder, _markets, _scenarios, _var
from elvg_jax.cli.desk._arguments import (
    MARKET_HELP,
    AsEuropean,
    By,
    Days,
    HoldText,
    MarketFile,
    PositionLayout,
    PositionsFile,
    Quantiles,
    hold_in,
)
from elvg_jax.cli.desk._markets import BookFile, Markets
from elvg_jax.export._desk_tables import days_text
from elvg_jax.export._risk_tables import held_text
from elvg_jax.export.report._desk import write_explain_report, write_ladder_report, write_var_report
from elvg_jax.export.report._page import plotly
from elvg_jax.export.report._risk import write_risk_report
from elvg_jax.pricing._surface import Surface
from elvg_jax.readers._shocks import read_shocks
from elvg_jax.readers.positions._saved_market import SavedMarket
from elvg_jax.risk._pillars import Axis
from elvg_jax.risk._risk import risk_of
from elvg_jax.risk.desk._explain import ExplainedBook, explained
from elvg_jax.risk.desk._history import history_of
from elvg_jax.risk.desk._ladder import USUAL_SPOTS, ladder_of, usual_vols
from elvg_jax.risk.desk._profits import Profits, profits_of
from elvg_jax.risk.desk._totals import require_columns
from elvg_jax.risk.desk._var import simulated
from elvg_jax.risk.scenarios._dynamics import checked_years
from elvg_jax.runtime._workers import connected

_takes_market = partial(takes_quotes, file=MarketFile)
_Csv = Annotated[Path | None, typer.Option(help="Write every figure here, as CSV.")]
_HeatMap = Annotated[Path | None, typer.Option(help="Write a page with a heat map here.")]
_Pictures = Annotated[Path | None, typer.Option(help="Write a page of pictures here.")]


def _check_destinations(inputs: dict[str, Path | None], **outputs: Path | None) -> None:
    """Refuse an output that would replace an input, another output or a folder's market."""
    protected = dict(inputs)
    for folder in (
        path.expanduser() for path in inputs.values() if path and path.expanduser().is_dir()
    ):
        files = files_in(folder)
        if is_batch_folder(folder):
            files = [file for file in files if file.suffix == ".json" or file.name == SUMMARY]
        protected |= {f"market {file.name}": file for file in files}
    for name, file in outputs.items():
        check_destination(f"--{name.replace('_', '-')}", file, protected)
        protected[{"out": "figures", "report": "report"}.get(name, "new layout")] = file


def _markets_of(source: QuoteFile, book: BookFile, fitting: Fitting, *others: Path) -> Markets:
    markets = _markets.markets_in(source, [*book.inputs.values(), *others])
    _markets.require_flags_used(source, fitting, markets)
    return markets


def _groups(by: list[str] | None, markets: Markets) -> list[str]:
    return list(dict.fromkeys(by or (["underlying"] if isinstance(markets, dict) else [])))


@_takes_market
def greeks(
    source: QuoteFile,
    positions: PositionsFile,
    out: _Csv = None,
    hold: HoldText = "strike",
    vega_by: Annotated[
        Axis | None, typer.Option(help="Sum the quotes' own vegas to these columns.")
    ] = None,
    by: By = None,
    as_european: AsEuropean = False,
    position_layout: PositionLayout = None,
    save_position_layout: Annotated[
        Path | None, typer.Option(help="Write how the positions are read here, as JSON.")
    ] = None,
    report: _HeatMap = None,
    as_json: AsJson = False,
    *,
    fitting: Fitting,
) -> None:
    """Value a book, with its Greeks and its vega to pillars and to each quote."""
    book, held_fixed = BookFile(positions, as_european, position_layout), hold_in(hold)
    inputs = source.inputs | {"positions": positions}
    _check_destinations(inputs, save_position_layout=save_position_layout)
    inputs |= book.inputs | {"new layout": save_position_layout}
    _check_destinations(inputs, out=out, report=report)
    tables = book.read(source, markets := _markets_of(source, book, fitting))
    require_columns(tables.values(), by or [])
    if save_position_layout is not None:
        next(iter(tables.values())).layout.save(save_position_layout)
    if not isinstance(markets, dict | SavedMarket):
        # Positions may have other expiries than the quotes.
        prepare_surface(markets, everywhere=True)
    with working("Valuing and differentiating"):
        books = _markets.marked_books(markets, tables, fitting)
        risks = [risk_of(marked, held_fixed, vega_by) for marked in books]
    found = _greeks.DeskRisk(risks, _groups(by, markets), isinstance(markets, dict))
    if out is not None:
        _greeks.write_risk(found, out)
    if report is not None:
        write_risk_report(risks, found.by, positions.name, report)
    (_greeks.print_risk_json if as_json else _greeks.print_risk)(found, out, report)


@_takes_market
def scenarios(
    source: QuoteFile,
    shocks: Annotated[
        Path, typer.Argument(help="A table of parallel, skew, term, spot or rate shocks.")
    ],
    positions: PositionsFile,
    out: Annotated[Path | None, typer.Option(help="Write every scenario here, as CSV.")] = None,
    quantile: Quantiles = None,
    hold: HoldText = "strike",
    days: Days = 0,
    as_european: AsEuropean = False,
    position_layout: PositionLayout = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    *,
    fitting: Fitting,
) -> None:
    """Give a book's profit under each shock. Quotes are calibrated again."""
    book, held_fixed = BookFile(positions, as_european, position_layout), hold_in(hold)
    _check_destinations(source.inputs | book.inputs | {"shocks": shocks}, out=out)
    levels, years = _scenarios.checked_levels(quantile), checked_years(days)
    tables = book.read(source, markets := _markets_of(source, book, fitting, shocks))
    listed = read_shocks(shocks, source.options["decimal"])
    with connected(scheduler) as client:
        with working("Calibrating"):
            books = _markets.marked_books(markets, tables, fitting)
        found: list[Profits] = []
        for same_currency in _markets.by_currency(books).values():
            found.append(profits_of(same_currency, listed, held_fixed, years, client))
            if found[-1].stop:
                break
    # If no scenario has a value, write nothing, so that an earlier file of results survives.
    out = out if any(len(profits.valued) for profits in found) else None
    if out is not None:
        _scenarios.write_profits(found, out)
    (_scenarios.print_profits_json if as_json else _scenarios.print_profits)(found, levels, out)
    for profits in reversed(found):
        profits.require_whole()


def _moves(meaning: str) -> object:
    return typer.Option(metavar="LIST", help=meaning)


@_takes_market
def ladder(
    source: QuoteFile,
    positions: PositionsFile,
    spot_moves: Annotated[list[str] | None, _moves("As in -10%:10%:2.5%, the default.")] = None,
    vol_moves: Annotated[list[str] | None, _moves("In points, as in -2%,0,5%.")] = None,
    hold: HoldText = "strike",
    days: Days = 0,
    out: _Csv = None,
    report: _HeatMap = None,
    as_european: AsEuropean = False,
    position_layout: PositionLayout = None,
    as_json: AsJson = False,
    *,
    fitting: Fitting,
) -> None:
    """Give a book's profit on a grid of moves of the spot and the vols."""
    book, held_fixed = BookFile(positions, as_european, position_layout), hold_in(hold)
    _check_destinations(source.inputs | book.inputs, out=out, report=report)
    spots = _ladder.checked_moves("--spot-moves", spot_moves)
    vols, years = _ladder.checked_moves("--vol-moves", vol_moves), checked_years(days)
    tables = book.read(source, markets := _markets_of(source, book, fitting))
    with working("Marking"):
        books = _markets.marked_books(markets, tables, fitting)
    moves = USUAL_SPOTS if spots is None else spots, usual_vols(books) if vols is None else vols
    ladders = [
        ladder_of(same_currency, *moves, held_fixed, years)
        for same_currency in _markets.by_currency(books).values()
    ]
    caption = f"It holds {held_text(held_fixed)} fixed, and {days_text(years)}."
    if out is not None:
        _ladder.write_ladders(ladders, out)
    if report is not None:
        write_ladder_report(ladders, positions.name, caption, _ladder.remarks_of(ladders), report)
    files = {"out": out, "report": report}
    if as_json:
        written = {name: file and str(file) for name, file in files.items()}
        _ladder.print_ladders_json(ladders, {"hold": held_fixed, "days": days} | written)
    else:
        _ladder.print_ladders(ladders, caption, files)


@partial(takes_quotes, file=Annotated[Path, typer.Argument(metavar="BEFORE", help=MARKET_HELP)])
def explain(
    source: QuoteFile,
    after: Annotated[Path, typer.Argument(help="The later market, in any of those forms.")],
    positions: PositionsFile,
    out: _Csv = None,
    hold: HoldText = "strike",
    by: By = None,
    report: _Pictures = None,
    as_european: AsEuropean = False,
    position_layout: PositionLayout = None,
    as_json: AsJson = False,
    *,
    fitting: Fitting,
) -> None:
    """Split a book's profit between two marks into time, spot, curves and smile."""
    book, held_fixed = BookFile(positions, as_european, position_layout), hold_in(hold)
    _check_destinations(
        source.inputs | book.inputs | {"later market": after}, out=out, report=report
    )
    if report is not None:
        plotly()
    first, second = (
        _markets.markets_in(source._replace(file=path), book.inputs.values())
        for path in (source.file, after)
    )
    _markets.require_flags_used(source, fitting, first, second)
    if not any(isinstance(market, SavedMarket) for market in (first, second)):
        for flag in (option for option in ("date", "spot") if source.options[option] is not None):
            raise InputError(
                f"--{flag} would apply to both markets: calibrate each with its own, and give the "
                "saved surfaces"
            )
    tables, found = book.read(source, first), []
    require_columns(tables.values(), by or [])
    with working("Revaluing"):
        for marked in _markets.marked_books(first, tables, fitting):
            later = _markets.market_of_book(second, marked, after)
            model, warnings = _markets.mark_of(later, fitting)
            explanation = explained(marked.holdings, marked.model, model, held_fixed)
            found.append(ExplainedBook(marked, model, explanation, warnings))
    groups, files = _groups(by, first), {"out": out, "report": report}
    if out is not None:
        _explain.write_explained(found, out)
    if report is not None:
        remarks = _explain.remarks_of(found)
        write_explain_report(_explain.by_currency(found), groups, positions.name, remarks, report)
    (_explain.print_explained_json if as_json else _explain.print_explained)(found, groups, files)


@partial(
    takes_quotes,
    file=Annotated[
        Path, typer.Argument(metavar="SURFACES", help="The folder that elvg batch wrote.")
    ],
    only=_markets.OF_POSITIONS_TOO,
)
def var(
    source: QuoteFile,
    positions: PositionsFile,
    out: Annotated[Path | None, typer.Option(help="Write every day's profit here, as CSV.")] = None,
    quantile: Quantiles = None,
    days: Days = 0,
    report: _Pictures = None,
    as_european: AsEuropean = False,
    position_layout: PositionLayout = None,
    strict: Strict = False,
    as_json: AsJson = False,
) -> None:
    """Give value at risk and expected shortfall, from each day's moves on the last marks."""
    book = BookFile(positions, as_european, position_layout)
    _check_destinations({"surfaces": source.file} | book.inputs, out=out, report=report)
    levels, years = _var.checked_tails(quantile), checked_years(days)
    if report is not None:
        plotly()
    with working("Reading the history"):
        saved = _var.joined_if_one(_markets.saved_histories(source.file))
        markets = _markets.last_marks(saved, source.options["american"])
        _markets.require_flags_used(source, Fitting(), markets)
        tables = book.read(source, markets)
        books = _markets.marked_books(markets, tables, Fitting(strict=strict))
        histories = {
            marked.name: history_of(map(Surface, saved[name]), "var")
            for name, marked in zip(tables, books, strict=True)
        }
    found = [
        simulated(same_currency, histories, years)
        for same_currency in _markets.by_currency(books).values()
    ]
    remarks, files = _var.remarks_of(found, histories), {"out": out, "report": report}
    if out is not None:
        _var.write_simulations(found, out)
    if report is not None:
        write_var_report(found, histories, levels, positions.name, remarks, report)
    (_var.print_simulations_json if as_json else _var.print_simulations)(
        found, levels, remarks, files
    )


COMMANDS = greeks, scenarios, ladder, explain, var
