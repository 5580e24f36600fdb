"""`elvg batch`: check the arguments, and have the workers go through the files."""

import time
from pathlib import Path
from typing import Any

from elvg_jax._errors import InputError
from elvg_jax._files import read_bytes
from elvg_jax._progress import progress_bar
from elvg_jax.calibration._calibrate import checked_smoothness, checked_tolerance
from elvg_jax.cli._options import SIDE_FILES, Fitting, QuoteFile
from elvg_jax.cli.batch._chain import ChainedQueue
from elvg_jax.cli.batch._folder import Folder, files_in, locked
from elvg_jax.cli.batch._queue import WorkQueue
from elvg_jax.cli.batch._summary import Batch, write_summary
from elvg_jax.cli.batch._work import Worker, digest
from elvg_jax.readers._options import checked_options
from elvg_jax.readers.load._sources import Loaded
from elvg_jax.runtime._cache import release
from elvg_jax.runtime._workers import connected, finished_tasks, local_threads

_SUMMARY_SECONDS = 2.0


def _files(paths: list[Path], out: Path) -> list[Path]:
    """Return each file once. A folder stands for its files, except hidden and lock files."""
    files: dict[Path, Path] = {}
    for path in map(Path.expanduser, paths):
        found = [path]
        if path.is_dir():
            found = files_in(path)
            if not found:
                raise InputError(f"the folder {path} holds no files")
        for file in found:
            if out.resolve() in (file.parent.resolve(), file.resolve().parent):
                raise InputError(
                    f"--out {out} holds {file.name}: give the results their own folder"
                )
            files.setdefault(file.resolve(), file)
    return list(files.values())


def _work_through(run: WorkQueue, worker: Worker, client: Any) -> None:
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
    chain: bool,
    scheduler: str | None,
) -> Batch:
    keywords = sources[0].keywords()
    layout_file, layout = keywords["layout"], checked_options(keywords).layout
    keywords["layout"] = layout_file and layout  # so that an edit during the run changes nothing
    checked_smoothness(fitting.smoothness)
    if fitting.tolerance is not None:
        checked_tolerance(fitting.tolerance, fitting.method)
    if date_from_name and keywords["date"] is not None:
        raise InputError("--date and --date-from-name contradict each other: give one")
    paths = {name: keywords[name] for name in SIDE_FILES if keywords[name]}
    loaded = {name: Loaded(str(path), read_bytes(path)) for name, path in paths.items()}
    chosen = keywords | {name: file.content for name, file in loaded.items()}
    fitting = fitting._replace(timekeeping=fitting.timekeeping._replace(is_history=True))
    settings = digest(release(), fitting, date_from_name, chain, chosen)
    files = _files([source.file for source in sources], out)
    files = [
        file for file in files if not (layout_file and file.resolve() == layout_file.resolve())
    ]

    with connected(scheduler) as client, locked(out):
        others = filter(None, [sources[0].prior, layout_file])
        folder = Folder(out, [*paths.values(), *sources[0].event_files, *others])
        run = (ChainedQueue if chain else WorkQueue)(
            files, folder, keywords | loaded, settings, date_from_name
        )
        try:
            _work_through(run, Worker(fitting), client)
        except (KeyboardInterrupt, ConnectionError) as stop:
            return run.batch._replace(stop=stop)
        finally:
            run.folder.compact()
            write_summary(run.folder)
    return run.batch
