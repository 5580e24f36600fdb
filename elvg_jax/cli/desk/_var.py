"""What `elvg var` reads, prints and writes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from elvg_jax._errors import InputError
from elvg_jax._text import figure
from elvg_jax.cli._files import write_csv
from elvg_jax.cli._inspect import print_notes, print_warnings
from elvg_jax.cli._terminal import print_json, print_table, say, say_written
from elvg_jax.export import _desk_tables as tables
from elvg_jax.export._risk_tables import book_facts
from elvg_jax.model.surface._model import Model
from elvg_jax.risk.desk._history import History, day_of
from elvg_jax.risk.desk._profits import COLUMNS
from elvg_jax.risk.desk._var import Simulation

_LEVELS = (0.01, 0.025, 0.05)
_MOST_DAYS = 5


def checked_tails(given: list[float] | None) -> list[float]:
    """Return the sorted tail probabilities. A confidence of 0.99 stands for 0.01."""
    for level in given or []:
        if not 0 < level < 1:
            raise InputError(f"--quantile is {level:g}: it must be between 0 and 1, 0.01 for 1%")
    return sorted({round(min(level, 1 - level), 12) for level in given or _LEVELS})


def joined_if_one(histories: dict[str, list[Model]]) -> dict[str, list[Model]]:
    """Join surfaces that name no underlying and share no day into one history.

    They stay apart if their files' names already group them into several histories, not all of a
    single surface.
    """
    models = [model for history in histories.values() for model in history]
    are_named = any(
        model.underlying and (model.underlying.name or model.underlying.pair) for model in models
    )
    are_several = 1 < len(histories) < len(models)
    if are_named or are_several or len({*map(day_of, models)}) < len(models):
        return histories
    return {"": sorted(models, key=day_of)}


def remarks_of(
    simulations: Sequence[Simulation], histories: Mapping[str, History]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the warnings and the notes."""
    books = [book for simulation in simulations for book in simulation.books]
    notes = tables.by_name({name: history.notes for name, history in histories.items()})
    notes += tuple(note for simulation in simulations for note in simulation.notes)
    notes += tables.of_books(books, "notes") + tables.currency_notes(books)
    return tables.of_books(books, "warnings"), notes


def _scenarios(simulation: Simulation) -> list[dict[str, Any]]:
    """Return a row for each day, in the columns of `elvg scenarios`.

    The moves are applied as they are, with no new fit, so each row's status is exact.
    """
    return [
        dict(
            zip(
                COLUMNS,
                (str(day), pnl, simulation.base_value + pnl, "exact", True, 0.0, 0.0, ""),
                strict=True,
            )
        )
        for day, pnl in zip(simulation.days, simulation.profits.tolist(), strict=True)
    ]


def write_simulations(simulations: Sequence[Simulation], out: Path) -> None:
    header = [*COLUMNS, "currency"] if len(simulations) > 1 else COLUMNS
    records = (
        record | {"currency": simulation.books[0].positions.currency}
        for simulation in simulations
        for record in _scenarios(simulation)
    )
    write_csv(out, header, (map(record.get, header) for record in records))


def _document(simulation: Simulation, levels: Sequence[float]) -> dict[str, Any]:
    positions = [
        {
            "underlying": book.name,
            "row": row if isinstance(row, int) else str(row),
            "position": name,
        }
        for book in simulation.books
        for row, name in zip(book.positions.rows, book.holdings.names(), strict=True)
    ]
    return {
        "currency": simulation.books[0].positions.currency,
        "positions": len(positions),
        "value": simulation.base_value,
        "quantiles": [
            {
                "level": level,
                "pnl": -simulation.value_at_risk(level),
                "var": simulation.value_at_risk(level),
                "expected_shortfall": simulation.expected_shortfall(level),
            }
            | ({"too_few": True} if simulation.has_too_few(level) else {})
            for level in levels
        ],
        "worst": [
            {
                "scenario": str(simulation.days[day]),
                "pnl": float(simulation.profits[day]),
                "positions": [
                    positions[row] | {"pnl": float(simulation.by_position[day, row])}
                    for row in behind
                ],
            }
            for day, behind in tables.worst_days(simulation, _MOST_DAYS)
        ],
        "scenarios": _scenarios(simulation),
    }


def print_simulations_json(
    simulations: Sequence[Simulation],
    levels: Sequence[float],
    remarks: tuple[Sequence[str], Sequence[str]],
    files: dict[str, Path | None],
) -> None:
    documents = [_document(simulation, levels) for simulation in simulations]
    found = documents[0] if len(documents) == 1 else {"by_currency": documents}
    written = {name: file and str(file) for name, file in files.items()}
    print_json({"warnings": remarks[0]} | found | {"notes": remarks[1]} | written)


def print_simulations(
    simulations: Sequence[Simulation],
    levels: Sequence[float],
    remarks: tuple[tuple[str, ...], tuple[str, ...]],
    files: dict[str, Path | None],
) -> None:
    print_warnings(remarks[0])
    for simulation in simulations:
        for book in simulation.books:
            positions, label = book_facts(book, 0.0)["Positions"], f"{book.name or 'Positions'}:"
            say(f"{label:10} {positions}, on {day_of(book.model)}")
        say(tables.in_currency(f"Value:     {figure(simulation.base_value)}", simulation.books))
        say(f"History:   {tables.history_text(simulation)}")
        say()
        print_table(*tables.var_lines(simulation, levels))
        say()
        print_table(*tables.worst_day_lines(simulation, _MOST_DAYS))
        say()
    print_notes(remarks[1])
    say_written("every day's profit", **files)
