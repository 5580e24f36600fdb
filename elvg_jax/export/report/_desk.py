"""The pages of `elvg explain`, `elvg ladder` and `elvg var`."""

from collections.abc import Mapping, Sequence
from xml.etree.ElementTree import Element

from elvg_jax._files import PathLike
from elvg_jax.export import _desk_tables as tables
from elvg_jax.export.pictures._desk import daily_profits, smile_history, waterfall
from elvg_jax.export.report._markup import header, heat_map, table, tag
from elvg_jax.export.report._page import scripts_for, write_page
from elvg_jax.risk.desk._explain import PARTS, ExplainedBook
from elvg_jax.risk.desk._history import History
from elvg_jax.risk.desk._ladder import SpotVolLadder
from elvg_jax.risk.desk._var import Simulation

_MOST_POSITIONS, _MOST_DAYS = 1000, 10
_NEEDS_SCRIPTS = "The pictures need JavaScript."


def write_explain_report(
    by_currency: Sequence[Sequence[ExplainedBook]],
    by: Sequence[str],
    name: str,
    remarks: tuple[Sequence[str], Sequence[str]],
    path: PathLike,
) -> None:
    """Write the page of `elvg explain`. `remarks` holds the warnings and then the notes."""
    title, figures, parts = f"Profit of {name}", {}, list[Element]()
    every = [explained_book for explained in by_currency for explained_book in explained]
    for index, explained in enumerate(by_currency):
        books, place = [explained_book.book for explained_book in explained], f"waterfall-{index}"
        heading = tables.in_currency("Profit by revaluation", books)
        figures[place] = waterfall(tables.summed_columns(explained), heading)
        parts += [tag("div", id=place), table(*tables.part_lines(explained))]
        if by:
            each = [
                {n: explained_book.explanation.columns()[n] for n in (*PARTS, "total")}
                for explained_book in explained
            ]
            parts += [tag("h2", "Totals"), table(*tables.total_lines(books, each, by))]
        count, heading = sum(len(book.positions.rows) for book in books), "Positions"
        if count > _MOST_POSITIONS:
            heading += f": the {_MOST_POSITIONS} with the largest profits and losses"
        lines = tables.explained_position_lines(explained, _MOST_POSITIONS)
        parts += [tag("h2", heading), table(*lines)]
    facts = [
        f"{explained_book.book.name or 'Marks'}: {tables.marks_text(explained_book)}"
        for explained_book in every
    ]
    body = tag("main", header(title, facts, *remarks), tag("noscript", _NEEDS_SCRIPTS), *parts)
    write_page(path, title, body, scripts_for(figures))


def write_ladder_report(
    ladders: Sequence[SpotVolLadder],
    name: str,
    caption: str,
    remarks: tuple[Sequence[str], Sequence[str]],
    path: PathLike,
) -> None:
    title, parts = f"Ladder of {name}", list[Element]()
    for ladder in ladders:
        heading = tables.in_currency("Profit by the spot's move and by vol points", ladder.books)
        parts += [tag("h2", heading), heat_map(*tables.ladder_lines(ladder), ladder.profits)]
    legend = tag("p", "Blue is a profit and orange a loss.", class_="facts")
    write_page(path, title, tag("main", header(title, [caption], *remarks), *parts, legend))


def write_var_report(
    simulations: Sequence[Simulation],
    histories: Mapping[str, History],
    levels: Sequence[float],
    name: str,
    remarks: tuple[Sequence[str], Sequence[str]],
    path: PathLike,
) -> None:
    title, parts, figures = f"Value at risk of {name}", list[Element](), smile_history(histories)
    of_market = [tag("div", id=place) for place in figures]
    for index, simulation in enumerate(simulations):
        place, books = f"profits-{index}", simulation.books
        heading = tables.in_currency("Today's book under each day's moves", books)
        figures[place] = daily_profits(simulation, levels, heading)
        parts += [
            tag("h2", tables.in_currency("Losses over one day", books)),
            tag("p", tables.history_text(simulation), class_="facts"),
            table(*tables.var_lines(simulation, levels)),
            tag("div", id=place),
            table(*tables.worst_day_lines(simulation, _MOST_DAYS)),
        ]
    parts += [tag("h2", "The history"), *of_market]
    body = tag("main", header(title, [], *remarks), tag("noscript", _NEEDS_SCRIPTS), *parts)
    write_page(path, title, body, scripts_for(figures))
