"""The files and dates that need work, and the saving of each result as it comes."""

from collections import deque
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from elvg_jax._errors import InputError
from elvg_jax._files import read_bytes
from elvg_jax.cli.batch._folder import Folder, Item
from elvg_jax.cli.batch._summary import Batch
from elvg_jax.cli.batch._work import Done, Whole, Work, digest
from elvg_jax.readers._options import checked_options
from elvg_jax.readers._reading import Options
from elvg_jax.readers.cells._dates import stamps_in
from elvg_jax.runtime._workers import Task


class WorkQueue:
    def __init__(
        self,
        files: list[Path],
        folder: Folder,
        keywords: dict[str, Any],
        settings: str,
        named: bool,
    ) -> None:
        self.folder, self.batch = folder, Batch(folder.path, [], [])
        self.total = len(files)
        self._files = deque(zip(files, folder.items_for(files), strict=True))
        self._days: deque[Task] = deque()
        self._keywords, self._settings, self._date_from_name = keywords, settings, named

    def options_for(self, file: Path) -> Options:
        if not self._date_from_name:
            return checked_options(self._keywords)
        if len(stamps := stamps_in(file.name)) != 1:
            raise InputError(f"its name has {len(stamps)} dates: write one there, as YYYY-MM-DD")
        return checked_options(self._keywords | {"date": stamps[0][0]})

    def is_done(self, item: Item) -> bool:
        if entry := self.folder.reused(item):
            self.batch.reused.append(entry)
        return entry is not None

    def next_task(self) -> Task | None:
        """Return the next task, if any. Days precede new files, so few files are held at once."""
        while self._files and not self._days:
            file, item = self._files.popleft()
            try:
                whole = Whole(read_bytes(file), self.options_for(file))
            except InputError as error:
                self.batch.new.append(self.folder.add(item, str(error)))
                continue
            item = item._replace(digest=digest(self._settings, file.name, whole.content))
            if not self.is_done(item):
                return Task((item, file.name), Work(file.name, whole))
        return self._days.popleft() if self._days else None

    def take(self, item: Item, name: str, future: "Future[Any]") -> None:
        try:
            result = future.result()
            if isinstance(result, Done):
                self.batch.new.append(self.folder.add(item, result))
                if not item.day:
                    self.folder.keep_only(item.stem, {""})
                return
        except Exception as error:  # whatever one file does, the others go on
            reason = str(error) if isinstance(error, InputError) else repr(error)
            self.batch.new.append(self.folder.add(item, reason))
            return
        self.total += len(result) - 1
        if self._keywords["date"] is None:
            self.folder.keep_only(item.stem, {str(day.date) for day, _ in result})
        for day, rows in result:
            day_item = item._replace(day=str(day.date), digest=digest(self._settings, name, rows))
            if not self.is_done(day_item):
                self._days.append(Task((day_item, name), Work(name, day)))
