"""What `elvg ladder` reads, prints and writes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_LADDER_RUNGS
from elvg_jax.cli._files import write_csv
from elvg_jax.cli._grid import numbers_of
from elvg_jax.cli._inspect import print_notes, print_warnings
from elvg_jax.cli._terminal import print_json, print_table, say, say_written
from elvg_jax.export import _desk_tables as tables
from elvg_jax.risk.desk._ladder import SpotVolLadder

_COLUMNS = "spot", "vol", "pnl", "currency"


def checked_moves(flag: str, given: list[str] | None) -> Floats | None:
    """Parse moves given as decimals or percentages, and return them sorted.

    A bare number of one or more is refused, since it was more likely meant as a percentage.
    """
    if (numbers := numbers_of(flag, given)) is None:
        return None
    moves = np.unique(np.round(numbers, 12)) + 0.0
    is_bare = not all(
        part.endswith("%") or part == "0"
        for part in ",".join(given or []).replace(":", ",").split(",")
    )
    if not (np.abs(moves) < (1 if is_bare else 10)).all() or moves[0] <= -1:
        raise InputError(f"{flag} takes moves as in -5%:5%:1% or -0.05,0,0.05, and above -100%")
    if len(moves) > MAX_LADDER_RUNGS:
        raise InputError(f"{flag} has {len(moves):,} moves, over the limit of {MAX_LADDER_RUNGS}")
    return moves


def remarks_of(ladders: Sequence[SpotVolLadder]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the warnings and the notes."""
    books = [book for ladder in ladders for book in ladder.books]
    notes = tables.of_books(books, "notes") + tables.currency_notes(books)
    if any(np.isnan(ladder.profits).any() for ladder in ladders):
        notes += ("A cell is empty where some vol would fall to zero.",)
    return tables.of_books(books, "warnings"), notes


def _rows(ladders: Sequence[SpotVolLadder]) -> list[tuple[Any, ...]]:
    return [
        (spot, vol, profit, ladder.books[0].positions.currency)
        for ladder in ladders
        for spot, profits in zip(ladder.spots.tolist(), ladder.profits.tolist(), strict=True)
        for vol, profit in zip(ladder.vols.tolist(), profits, strict=True)
    ]


def write_ladders(ladders: Sequence[SpotVolLadder], out: Path) -> None:
    write_csv(out, _COLUMNS, _rows(ladders))


def print_ladders_json(ladders: Sequence[SpotVolLadder], others: dict[str, Any]) -> None:
    warnings, notes = remarks_of(ladders)
    cells = [dict(zip(_COLUMNS, row, strict=True)) for row in _rows(ladders)]
    print_json({"warnings": warnings, "ladder": cells, "notes": notes} | others)


def print_ladders(
    ladders: Sequence[SpotVolLadder], caption: str, files: dict[str, Path | None]
) -> None:
    warnings, notes = remarks_of(ladders)
    print_warnings(warnings)
    for ladder in ladders:
        say(tables.in_currency("Profit by the spot's move and by vol points", ladder.books) + ":")
        print_table(*tables.ladder_lines(ladder))
        say()
    print_notes((caption, *notes))
    say_written("every cell", **files)
