"""The folder of results, with a journal of what each surface was made from."""

import json
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from elvg_jax._errors import InputError
from elvg_jax._files import read_bytes, write_atomically
from elvg_jax.cli.batch._work import Done, digest

_JOURNAL, _LOCK, SUMMARY = ".elvg-batch.jsonl", ".elvg-batch.lock", "summary.csv"
_VERSION = {"version": 3}  # the first line of a journal
_SUMMARY_OPENS = b"file,date,surface,status,converged,"


class Item(NamedTuple):
    """One surface to be made."""

    stem: str  # the name that stands for the quote file in the folder
    day: str  # the date, or empty if the file has only one
    source: str  # the file's full path
    nearby: str  # its path from the folder, which stays valid if the two are moved together
    digest: str  # a hash of everything that the result depends on

    @property
    def surface(self) -> str:
        return f"{self.stem}_{self.day}.json" if self.day else f"{self.stem}.json"


class Entry(NamedTuple):
    """A line of the journal: an item, its figures for the summary, and what was saved."""

    item: Item
    figures: dict[str, Any]
    saved: str  # the digest of the surface; empty if it failed


def _entry_of(line: bytes) -> Entry | None:
    try:
        item, figures, saved = json.loads(line)
        return Entry(Item(*map(str, item)), dict(figures), str(saved))
    except (ValueError, TypeError):
        return None  # cut short by a crash, so that surface is made again


def _written_in(line: bytes) -> list[str]:
    """Return the names of the surfaces that a line of the journal says a batch wrote."""
    if entry := _entry_of(line):
        return [entry.item.surface] if entry.saved else []
    try:
        return list(map(str, json.loads(line)["written"]))
    except (ValueError, TypeError, KeyError):
        return []


def _migrated(lines: list[bytes]) -> list[bytes]:
    """Return a journal's lines, adding the list of written files if its format is older.

    Older journals had no such list. Where a surface outlived a later failure, they recorded that
    only in a fixed ending of the failure's reason.
    """
    if lines[:1] == [json.dumps(_VERSION).encode()]:
        return lines
    entries = ((entry.item.surface, entry.figures) for entry in map(_entry_of, lines) if entry)
    ending = " ({} is from an earlier run)".format
    outlived = [
        name for name, figures in entries if str(figures.get("reason")).endswith(ending(name))
    ]
    return [*lines, json.dumps({"written": outlived}).encode()]


def is_batch_folder(path: Path) -> bool:
    return (path / _JOURNAL).is_file()


def files_in(path: Path) -> list[Path]:
    """Return the files directly in a folder, without hidden and lock files.

    A surface stays on disk when its quotes later fail. So, of the surfaces that a batch wrote, only
    those that its summary lists are returned.
    """
    files = sorted(file for file in path.iterdir() if file.is_file() and file.name[0] not in ".~")
    if not is_batch_folder(path):
        return files
    lines = read_bytes(path / _JOURNAL).splitlines()
    entries = {entry.item.surface: entry for entry in map(_entry_of, lines) if entry}
    outdated = {name for line in _migrated(lines) for name in _written_in(line)}
    outdated -= {name for name, entry in entries.items() if entry.saved}
    return [file for file in files if file.name not in outdated]


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Make the folder and lock other batches out. The lock is freed if the process dies."""
    from filelock import FileLock, Timeout

    lock = FileLock(path / _LOCK, timeout=0)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"another batch is writing to {path}: wait for it to end, or choose another --out"
        ) from None
    except OSError as error:
        raise InputError(f"cannot use the folder {path}: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()


class Folder:
    def __init__(self, path: Path, inputs: Iterable[Path]) -> None:
        """Read the journal. Neither `inputs` nor a file that no run wrote is ever replaced."""
        self.path, self._journal = path, path / _JOURNAL
        try:
            lines = self._journal.read_bytes().splitlines() if self._journal.exists() else []
        except OSError as error:
            raise InputError(f"cannot use the folder {path}: {error.strerror}") from None
        self._entries: dict[str, dict[str, Entry]] = defaultdict(dict)  # by stem and day
        for entry in filter(None, map(_entry_of, lines)):
            self._entries[entry.item.stem][entry.item.day] = entry
        self._inputs = {file.expanduser().resolve() for file in inputs}
        self._written = {name for line in _migrated(lines) for name in _written_in(line)}
        summary = path / SUMMARY
        if summary.exists() and not read_bytes(summary).startswith(_SUMMARY_OPENS):
            raise InputError(
                f"{summary} is not a batch's summary: move it, or choose another --out"
            )
        self.compact()

    @property
    def entries(self) -> list[Entry]:
        return [e for _, days in sorted(self._entries.items()) for _, e in sorted(days.items())]

    def compact(self) -> None:
        forgotten = self._written - {entry.item.surface for entry in self.entries if entry.saved}
        lines: list[object] = [_VERSION, *self.entries]
        if forgotten:
            lines.append({"written": sorted(forgotten)})
        write_atomically(self._journal, "".join(json.dumps(line) + "\n" for line in lines))

    def items_for(self, files: list[Path]) -> list[Item]:
        """Return an item for each file.

        A file keeps its stem from run to run, and another file of that name gets a suffix.
        """
        earlier = [entry.item for entry in self.entries]
        known = {path: item.stem for item in earlier for path in (item.source, item.nearby)}
        taken, items = {item.stem.casefold() for item in earlier}, dict[str, Item]()
        for file in files:
            source = str(file.resolve())
            same_drive = Path(source).drive == self.path.resolve().drive
            nearby = os.path.relpath(source, self.path.resolve()) if same_drive else source
            stem = known.get(source) or known.get(nearby)
            if stem is None or stem in items:
                stem = file.stem[:150]
                if stem.casefold() in taken:
                    stem += f"-{digest(source)[:8]}"
            taken.add(stem.casefold())
            items[stem] = Item(stem, "", source, nearby, "")
        return list(items.values())

    def reused(self, item: Item) -> Entry | None:
        """Return an earlier run's entry, if its inputs and saved surface are unchanged."""
        entry = self._entries[item.stem].get(item.day)
        if entry is None or entry.item.digest != item.digest:
            return None
        try:
            if digest((self.path / item.surface).read_text("utf-8")) != entry.saved:
                return None
        except (OSError, UnicodeError):
            return None
        self._entries[item.stem][item.day] = entry = entry._replace(item=item)
        return entry

    def keep_only(self, stem: str, days: set[str]) -> None:
        """Forget the days that a file no longer has. Their surfaces stay on the disk."""
        self._entries[stem] = {d: entry for d, entry in self._entries[stem].items() if d in days}

    def add(self, item: Item, result: Done | str) -> Entry:
        """Record a finished fit, or the reason for a failure, and return its entry.

        The surface is on disk before its entry is.
        """
        if isinstance(result, Done):
            self._require_no_clash(item)
            self._claim(item.surface, result.surface)
            write_atomically(self.path / item.surface, result.surface)
            entry = Entry(item, result.figures, digest(result.surface))
        else:
            if item.surface in self._written and (self.path / item.surface).exists():
                result += f" ({item.surface} is from an earlier run)"
            entry = Entry(item, {"status": "failed", "reason": result}, "")
        self._entries[item.stem][item.day] = entry
        self._append(entry)
        return entry

    def _claim(self, name: str, content: str) -> None:
        """Record in the journal that a batch writes this file, or refuse if it may not.

        This comes before the write, so that a crash between the two leaves no unrecorded file.
        """
        file = self.path / name
        if file.resolve() in self._inputs:
            raise InputError(f"{name} would overwrite an input: choose another --out")
        if name not in self._written:
            if file.exists() and read_bytes(file) != content.encode():
                raise InputError(f"{name} is in the folder, and no batch wrote it: move it away")
            self._append({"written": [name]})
            self._written.add(name)

    def _append(self, line: object) -> None:
        try:
            with self._journal.open("a", encoding="utf-8") as file:
                file.write(json.dumps(line) + "\n")
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"cannot write {self._journal}: {error.strerror}") from None

    def _require_no_clash(self, item: Item) -> None:
        """Refuse an item whose surface would have the same file name as another's.

        For example, spx_2024-01-16.csv and that day of spx.csv both give spx_2024-01-16.json.
        """
        stem, _, day = item.stem.rpartition("_")
        rival = (item.surface.removesuffix(".json"), "") if item.day else (stem, day)
        entry = self._entries[rival[0]].get(rival[1])
        if entry and entry.saved and entry.item.surface == item.surface:
            raise InputError(f"{item.surface} is the surface of {entry.item.source}: rename one")
