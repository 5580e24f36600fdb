"""What `elvg explain` prints and writes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from elvg_jax.cli._files import write_csv
from elvg_jax.cli._inspect import print_notes, print_warnings
from elvg_jax.cli._terminal import print_json, print_table, say, say_written, with_expiries
from elvg_jax.export import _desk_tables as tables
from elvg_jax.risk.desk._explain import PARTS, ExplainedBook, explanation_columns
from elvg_jax.risk.desk._totals import totals

_MOST_LISTED = 10


def by_currency(explained: Sequence[ExplainedBook]) -> list[list[ExplainedBook]]:
    currencies = sorted({result.book.positions.currency for result in explained})
    return [
        [result for result in explained if result.book.positions.currency == c] for c in currencies
    ]


def remarks_of(explained: Sequence[ExplainedBook]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the warnings and the notes."""
    notes = tables.of_books(explained, "notes")
    return tables.of_books(explained, "warnings"), notes + tables.currency_notes(
        [result.book for result in explained]
    )


def _records(explained: Sequence[ExplainedBook]) -> list[dict[str, Any]]:
    records = []
    for book, _, explanation, _ in explained:
        columns = explanation_columns(book.positions, book.model, explanation)
        columns["row"] = [
            label if isinstance(label, int) else str(label) for label in columns["row"]
        ]
        rows = zip(*(np.asarray(column, object) for column in columns.values()), strict=True)
        named = {"underlying": book.name, "currency": book.positions.currency}
        records += with_expiries(
            book.model.dates, (dict(zip(columns, row, strict=True)) | named for row in rows)
        )
    return records


def write_explained(explained: Sequence[ExplainedBook], out: Path) -> None:
    records = _records(explained)
    header = list(dict.fromkeys(name for record in records for name in record))
    write_csv(out, header, (map(record.get, header) for record in records))


def print_explained_json(
    explained: Sequence[ExplainedBook], by: Sequence[str], files: dict[str, Path | None]
) -> None:
    pairs = [(result.book.positions, result.explanation.columns()) for result in explained]
    warnings, notes = remarks_of(explained)
    print_json(
        {
            "warnings": warnings,
            "totals": totals(pairs),
            "groups": totals(pairs, by) if by else [],
            "by_position": _records(explained),
            "notes": notes,
        }
        | {name: file and str(file) for name, file in files.items()}
    )


def print_explained(
    explained: Sequence[ExplainedBook], by: Sequence[str], files: dict[str, Path | None]
) -> None:
    warnings, notes = remarks_of(explained)
    print_warnings(warnings)
    for result in explained:
        say(f"{result.book.name or 'Marks'}: {tables.marks_text(result)}")
    for same_currency in by_currency(explained):
        books = [result.book for result in same_currency]
        say()
        say(tables.in_currency("Each part is revalued on top of those above it", books) + ":")
        print_table(*tables.part_lines(same_currency))
        if by:
            each = [
                {n: result.explanation.columns()[n] for n in (*PARTS, "total")}
                for result in same_currency
            ]
            say()
            print_table(*tables.total_lines(books, each, by))
        say()
        if (count := sum(len(book.positions.rows) for book in books)) > _MOST_LISTED:
            say(f"The {_MOST_LISTED} positions of {count} with the largest profits and losses:")
        print_table(*tables.explained_position_lines(same_currency, _MOST_LISTED))
    say()
    print_notes(notes)
    say_written("every position", **files)
