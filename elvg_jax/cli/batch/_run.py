"""Hand out the files and dates that need work, and save each result as it comes."""

import time
from collections import deque
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from elvg_jax._errors import InputError
from elvg_jax._files import read_bytes
from elvg_jax._progress import progress_bar
from elvg_jax.calibration._calibrate import checked_smoothness, checked_tolerance
from elvg_jax.cli._options import SIDE_FILES, Fitting, QuoteFile
from elvg_jax.cli.batch._folder import Folder, Item
from elvg_jax.cli.batch._summary import Batch, write_summary
from elvg_jax.cli.batch._work import Done, Whole, Work, Worker, digest
from elvg_jax.readers._options import Options, checked_options
from elvg_jax.readers.cells._dates import stamps_in
from elvg_jax.readers.formats._sources import Loaded
from elvg_jax.runtime._cache import release
from elvg_jax.runtime._workers import Task, connected, finished_tasks, local_threads

_SUMMARY_SECONDS = 2.0


def _files(paths: list[Path], out: Path) -> list[Path]:
    """Each once. A folder stands for the files directly in it, but for hidden and lock files."""
    files: dict[Path, Path] = {}
    for path in map(Path.expanduser, paths):
        found = [path]
        if path.is_dir():
            found = sorted(p for p in path.iterdir() if p.is_file() and p.name[0] not in ".~")
            if not found:
                raise InputError(f"the folder {path} holds no files")
        for file in found:
            if out.resolve() in (file.parent.resolve(), file.resolve().parent):
                raise InputError(
                    f"--out {out} holds {file.name}: give the results their own folder"
                )
            files.setdefault(file.resolve(), file)
    return list(files.values())


class _Run:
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

    def _options(self, file: Path) -> Options:
        if not self._date_from_name:
            return checked_options(self._keywords)
        if len(stamps := stamps_in(file.name)) != 1:
            raise InputError(f"its name has {len(stamps)} dates: write one there, as YYYY-MM-DD")
        return checked_options(self._keywords | {"date": stamps[0][0]})

    def _is_done(self, item: Item) -> bool:
        if entry := self.folder.reused(item):
            self.batch.reused.append(entry)
        return entry is not None

    def next_task(self) -> Task | None:
        """Days come first, so that few files are held at once."""
        while self._files and not self._days:
            file, item = self._files.popleft()
            try:
                whole = Whole(read_bytes(file), self._options(file))
            except InputError as error:
                self.batch.new.append(self.folder.add(item, str(error)))
                continue
            item = item._replace(digest=digest(self._settings, file.name, whole.content))
            if not self._is_done(item):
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
            own = item._replace(day=str(day.date), digest=digest(self._settings, name, rows))
            if not self._is_done(own):
                self._days.append(Task((own, name), Work(name, day)))


def _work_through(run: _Run, worker: Worker, client: Any) -> None:
    written = 0.0
    with (
        progress_bar("Surfaces", run.total) as show,
        finished_tasks(worker, run.next_task, client, local_threads()) as finished,
    ):
        for (item, name), future in finished:
            run.take(item, name, future)
            show(len(run.batch.new) + len(run.batch.reused), run.total)
            if time.monotonic() > written + _SUMMARY_SECONDS:
                write_summary(run.folder)
                written = time.monotonic()


def run_batch(
    sources: list[QuoteFile],
    out: Path,
    fitting: Fitting,
    date_from_name: bool,
    scheduler: str | None,
) -> Batch:
    keywords = sources[0].keywords()
    checked_options(keywords)
    checked_smoothness(fitting.smoothness)
    if fitting.tolerance is not None:
        checked_tolerance(fitting.tolerance, fitting.method)
    if date_from_name and keywords["date"] is not None:
        raise InputError("--date and --date-from-name contradict each other: give one")
    paths = {name: keywords[name] for name in SIDE_FILES if keywords[name]}
    loaded = {name: Loaded(str(path), read_bytes(path)) for name, path in paths.items()}
    chosen = keywords | {name: file.content for name, file in loaded.items()}
    fitting = fitting._replace(timekeeping=fitting.timekeeping._replace(is_history=True))
    settings = digest(release(), fitting, date_from_name, chosen)
    files = _files([source.file for source in sources], out)

    with connected(scheduler) as client:
        folder = Folder(out, [*paths.values(), *sources[0].event_files])
        run = _Run(files, folder, keywords | loaded, settings, date_from_name)
        try:
            _work_through(run, Worker(fitting), client)
        except (KeyboardInterrupt, ConnectionError) as stop:
            return run.batch._replace(stop=stop)
        finally:
            run.folder.compact()
            write_summary(run.folder)
    return run.batch
