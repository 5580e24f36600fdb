"""Totals, profit explained, ladders and value at risk as rounded text, for commands and reports."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR, moment_text
from elvg_jax._text import counted, figure
from elvg_jax.export._risk_tables import Lines, cleared, position_labels, rounded
from elvg_jax.risk._marked_book import MarkedBook
from elvg_jax.risk._risk import Risk
from elvg_jax.risk.desk._explain import PARTS, ExplainedBook
from elvg_jax.risk.desk._ladder import SpotVolLadder
from elvg_jax.risk.desk._totals import totals
from elvg_jax.risk.desk._var import Simulation

MONEY_UNITS = (
    "Delta and gamma are the gains from 1% of each spot, theta from a day, rho from 1 bp, vega and "
    "volga from a vol point, and vanna from both 1% and a point."
)
NO_CURRENCY = (
    "Underlyings whose currency is not known are added to each other, and to no others. A column "
    "currency in the book settles it."
)
_MOST_BEHIND = 3
_SIDE_BY_SIDE = (
    *(("time", "theta"), ("spot", "delta"), ("", "gamma"), ("forwards", "carry"), ("rates", "rho")),
    *(("level", "vega"), ("skew", ""), ("curvature", ""), ("", "vanna"), ("", "volga")),
)


def by_name(remarks: Mapping[str, Sequence[str]]) -> tuple[str, ...]:
    """Merge the underlyings' remarks. One that only some of them have opens with their names."""
    holders: dict[str, list[str]] = {}
    for name, texts in remarks.items():
        for text in texts:
            holders.setdefault(text, []).append(name)
    return tuple(
        text if len(names) >= len(remarks) else f"{', '.join(names)}: {text}"
        for text, names in holders.items()
    )


def of_books(
    books: Sequence[MarkedBook | ExplainedBook | Risk], field: Literal["warnings", "notes"]
) -> tuple[str, ...]:
    return by_name({book.name: getattr(book, field) for book in books})


def currency_notes(books: Sequence[MarkedBook]) -> tuple[str, ...]:
    is_open = len(books) > 1 and not all(book.positions.currency for book in books)
    return (NO_CURRENCY,) if is_open else ()


def in_currency(text: str, books: Sequence[MarkedBook]) -> str:
    currency = books[0].positions.currency
    return f"{text}, in {currency}" if currency else text


def amounts(figures: Any, books: Sequence[MarkedBook]) -> Any:
    """Format amounts of money as text of the same shape, to six digits of the largest."""
    array = cleared(np.asarray(figures, float), sum(book.size for book in books))
    return np.reshape(rounded(array.ravel(), 6), array.shape).tolist()


def total_lines(
    books: Sequence[MarkedBook], each: Sequence[Mapping[str, Floats]], by: Sequence[str]
) -> Lines:
    """Tabulate totals for each group and then for each currency. `each` has each book's amounts."""
    pairs = [(book.positions, figures) for book, figures in zip(books, each, strict=True)]
    records, names = totals(pairs, by) + totals(pairs), list(each[0])
    labels = [
        [(record["group"].get(name, "All") or "(empty)")[:24] for name in by] + [record["currency"]]
        for record in records
    ]
    headers = [name.capitalize() for name in (*by, "currency")]
    shown = slice(None if any(record["currency"] for record in records) else -1)
    columns = (amounts([record[name] for record in records], books) for name in names)
    rows = [[*label[shown], *row] for label, *row in zip(labels, *columns, strict=True)]
    return headers[shown] + [name.capitalize() for name in names], rows


def _labels(books: Sequence[MarkedBook], rows: Sequence[int]) -> dict[str, list[str]]:
    """Return the columns that label these `rows`, which count through all the books in order."""
    starts = np.cumsum([0, *(len(book.positions.rows) for book in books)])
    labels: dict[str, list[str]] = {}
    for row in rows:
        book = books[index := int(starts.searchsorted(row, "right")) - 1]
        named = {"Underlying": [book.name]} if len(books) > 1 else {}
        columns = named | position_labels(book, np.array([row - starts[index]]))
        for name, cells in columns.items():
            labels.setdefault("Expiry" if name == "Maturity" else name, []).extend(cells)
    return labels


def marks_text(explained: ExplainedBook) -> str:
    first, last = explained.book.model, explained.after
    move = f"spot {float(first.spot):.8g} to {float(last.spot):.8g}"
    if not (first.dates and last.dates):
        return move
    return f"{moment_text(first.dates.start)} to {moment_text(last.dates.start)}, {move}"


def summed_columns(explained: Sequence[ExplainedBook]) -> dict[str, Floats]:
    """Return the columns of an `Explanation`, joined over the positions of all the books."""
    columns = [entry.explanation.columns() for entry in explained]
    return {name: np.concatenate([of_book[name] for of_book in columns]) for name in columns[0]}


def part_lines(explained: Sequence[ExplainedBook]) -> Lines:
    """Tabulate each part of the profit beside the Greeks that predict it."""
    sums = {name: column.sum() for name, column in summed_columns(explained).items()}
    sums["left"] = sums["total"] - sums["predicted"]
    cells = dict(
        zip(sums, amounts([*sums.values()], [entry.book for entry in explained]), strict=True)
    )
    rows = [
        [part.capitalize(), cells.get(part, ""), greek.capitalize(), cells.get(f"{greek}_pnl", "")]
        for part, greek in _SIDE_BY_SIDE
    ]
    rows += [["Rest", cells["rest"], "Not predicted", cells["left"]]]
    rows += [["Total", cells["total"], "Total", cells["total"]]]
    return ["By revaluation", "Profit", "By the Greeks", "Profit"], rows


def explained_position_lines(explained: Sequence[ExplainedBook], most: int) -> Lines:
    """Tabulate at most `most` positions, choosing those with the largest profits and losses."""
    books, columns = [entry.book for entry in explained], summed_columns(explained)
    rows = np.sort(np.argsort(-np.abs(columns["total"]), kind="stable")[:most])
    names = (*PARTS, "total", "predicted")
    figures = amounts([columns[name][rows] for name in names], books)
    cells = _labels(books, rows.tolist()) | dict(
        zip(map(str.capitalize, names), figures, strict=True)
    )
    return list(cells), list(map(list, zip(*cells.values(), strict=True)))


def days_text(years: float) -> str:
    days = years * DAYS_A_YEAR
    return (
        f"{days:g} day{'s pass' if round(days, 9) != 1 else ' passes'}"
        if days
        else "no time passes"
    )


def ladder_lines(ladder: SpotVolLadder) -> Lines:
    headers = ["Spot", *(f"{100 * vol:+.4g}" if vol else "0" for vol in ladder.vols)]
    labels = (f"{100 * spot:+.4g}%" if spot else "0" for spot in ladder.spots)
    rows = zip(labels, amounts(ladder.profits, ladder.books), strict=True)
    return headers, [[label, *row] for label, row in rows]


def history_text(simulation: Simulation) -> str:
    days = simulation.days
    return f"{counted(len(days), 'daily move')}, ending from {days[0]} to {days[-1]}"


def var_lines(simulation: Simulation, levels: Sequence[float]) -> Lines:
    rows = []
    for level in sorted(levels, reverse=True):
        losses = simulation.value_at_risk(level), simulation.expected_shortfall(level)
        cells = [figure(cleared(loss, sum(b.size for b in simulation.books))) for loss in losses]
        if simulation.has_too_few(level):
            cells = [f"needs {np.ceil(1 / level - 1e-9):.0f} days", ""]
        rows.append([f"{100 * (1 - level):g}%", *cells])
    return ["Confidence", "VaR", "Expected shortfall"], rows


def worst_days(simulation: Simulation, most: int) -> list[tuple[int, list[int]]]:
    """Return the indices of the worst days, each with the positions that lost most on it."""
    days = np.argsort(simulation.profits, kind="stable")[:most].tolist()
    days = days[:1] + [day for day in days[1:] if simulation.profits[day] < 0]
    profits = simulation.by_position
    return [
        (
            day,
            [
                row
                for row in profits[day].argsort()[:_MOST_BEHIND].tolist()
                if profits[day, row] < 0
            ],
        )
        for day in days
    ]


def worst_day_lines(simulation: Simulation, most: int) -> Lines:
    books, rows = simulation.books, []
    headers = [*_labels(books, [0])]
    for day, behind in worst_days(simulation, most):
        returns = simulation.spot_returns[day]
        spot = (
            f"{returns[0]:+.2%}"
            if len(books) == 1
            else f"{min(returns):+.1%} to {max(returns):+.1%}"
        )
        profit, *losses = amounts(
            [simulation.profits[day], *simulation.by_position[day, behind]], books
        )
        positions = list(zip(*_labels(books, behind).values(), losses, strict=True))
        for index, cells in enumerate(positions or [("",) * (len(headers) + 1)]):
            rows.append(
                [*(["", "", ""] if index else [str(simulation.days[day]), spot, profit]), *cells]
            )
    return ["Worst days", "Spot", "Profit", *headers, "Its profit"], rows
