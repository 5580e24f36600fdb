"""The summary table of a batch, and what the command prints."""

import math
from pathlib import Path
from typing import Any, NamedTuple

from elvg_jax._errors import InputError
from elvg_jax.cli._files import write_csv
from elvg_jax.cli._inspect import print_warnings
from elvg_jax.cli._terminal import print_json, print_table, say
from elvg_jax.cli.batch._folder import SUMMARY, Entry, Folder

_COLUMNS = (
    *("file", "date", "surface", "status", "converged", "spot", "maturities", "quotes"),
    *("dropped", "inside", "rms_error", "max_error", "reason", "notes", "warnings", "unused"),
    *("atm_vol_30d", "variance_swap_vol_30d", "wing_share_30d"),
)
_MOST_LISTED = 20


class Batch(NamedTuple):
    """The outcome of one run: its new and reused entries, and what stopped it, if anything."""

    out: Path
    new: list[Entry]
    reused: list[Entry]
    stop: BaseException | None = None

    @property
    def entries(self) -> list[Entry]:
        return sorted(self.new + self.reused, key=lambda entry: entry.item)

    @property
    def failed(self) -> list[Entry]:
        return [entry for entry in self.entries if not entry.saved]

    def require_whole(self) -> None:
        if self.stop:
            raise self.stop
        if self.failed:
            raise InputError(f"{len(self.failed)} of {len(self.entries)} surfaces failed")


def _row(entry: Entry) -> dict[str, Any]:
    item, figures, saved = entry
    from_entry = {"file": item.source, "surface": item.surface if saved else None}
    from_entry |= {
        "date": item.day or figures.get("date"),
        "warnings": figures.get("warning") or None,
    }
    return {name: (figures | from_entry).get(name) for name in _COLUMNS}


def write_summary(folder: Folder) -> None:
    """Write the summary of all that the folder holds, from this run and earlier ones."""
    write_csv(folder.path / SUMMARY, _COLUMNS, (_row(entry).values() for entry in folder.entries))


def _warnings(batch: Batch, most: int | None = None) -> tuple[str, ...]:
    rows = [row for row in map(_row, batch.entries) if row["warnings"]]
    named = [f"{row['surface']}: {row['warnings']}" for row in rows[:most]]
    more = len(rows) - len(named)
    if more:
        named.append(f"{more} more surfaces have warnings, in {SUMMARY}.")
    return tuple(named)


def print_batch_json(batch: Batch) -> None:
    counts = {"fitted": len(batch.new) - len(batch.failed), "unchanged": len(batch.reused)}
    counts |= {"failed": len(batch.failed), "stopped": batch.stop is not None}
    rest = {"surfaces": list(map(_row, batch.entries)), "out": str(batch.out)}
    print_json({"warnings": _warnings(batch)} | counts | rest)


def _cells(entry: Entry) -> list[str]:
    row = _row(entry)
    inside = "" if math.isnan(row["inside"]) else f"{math.floor(1e4 * row['inside']) / 100:g}%"
    counts = (str(row[name]) for name in ("maturities", "quotes"))
    return [row["surface"], *counts, inside, f"{1e4 * row['rms_error']:.2f}"]


def print_batch(batch: Batch) -> None:
    saved, failed = [entry for entry in batch.entries if entry.saved], batch.failed
    fitted = len(batch.new) - len(failed)
    print_warnings(_warnings(batch, _MOST_LISTED))
    say(f"Surfaces: {fitted} fitted, {len(batch.reused)} unchanged, {len(failed)} failed.")
    say()
    if saved:
        headers = ["Surface", "Maturities", "Quotes", "Inside", "RMS bp"]
        print_table(headers, map(_cells, saved[:_MOST_LISTED]))
        if len(saved) > _MOST_LISTED:
            say(f"and {len(saved) - _MOST_LISTED} more")
        say()
    for item, figures, _ in failed[:_MOST_LISTED]:
        name = Path(item.source).name + (f" on {item.day}" if item.day else "")
        say(f"Failed: {name}: {figures['reason']}")
    if batch.stop:
        say("Stopped early. The same command goes on from here.")
    say(f"The surfaces and {SUMMARY} are in {batch.out}")
