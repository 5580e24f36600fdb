"""`--chain`: fit each underlying's dates in order, each with the previous surface as its prior.

File names need not sort by date, so every file is first read for its date and underlying alone.
"""

from collections import Counter, defaultdict, deque
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

from elvg_jax._errors import InputError
from elvg_jax._files import read_bytes
from elvg_jax.cli.batch._folder import Item
from elvg_jax.cli.batch._queue import WorkQueue
from elvg_jax.cli.batch._work import Snapshot, Whole, Work, digest
from elvg_jax.readers.quotes._history import Day
from elvg_jax.runtime._workers import Task


class _Link(NamedTuple):
    """One date of one underlying, waiting for its turn in a chain."""

    snapshot: Snapshot
    item: Item
    name: str
    day: Day | None  # a file of one date is read again, so that few are held at once


class ChainedQueue(WorkQueue):
    """A queue that hands out each underlying's dates one at a time, in order."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._unread: dict[Item, Work] = {}
        self._links: list[_Link] = []
        self._ready: deque[tuple[deque[_Link], str | None]] = deque()  # each with its prior
        self._running: dict[Item, tuple[deque[_Link], str | None]] = {}

    def is_done(self, item: Item) -> bool:
        """Return False: whether an item is done depends on earlier dates, not yet known."""
        return False

    def next_task(self) -> Task | None:
        if task := super().next_task():
            self._unread[task.key[0]] = task.argument
            return Task(task.key, task.argument._replace(only_identifies=True))
        if self._links and not self._unread:
            self._start_chains()
        while self._ready:
            if task := self._next_of(*self._ready.popleft()):
                return task
        return None

    def take(self, item: Item, name: str, future: "Future[Any]") -> None:
        work = self._unread.pop(item, None)
        if work and not future.exception() and isinstance(snapshot := future.result(), Snapshot):
            day = work.quotes if isinstance(work.quotes, Day) else None
            self._links.append(_Link(snapshot, item, name, day))
            return
        super().take(item, name, future)
        if not work:
            chain, prior = self._running.pop(item)
            self._ready.append((chain, self._saved(item) if self.batch.new[-1].saved else prior))

    def _saved(self, item: Item) -> str:
        return read_bytes(self.folder.path / item.surface).decode()

    def _start_chains(self) -> None:
        unnamed = Counter(link.snapshot.day for link in self._links if not link.snapshot.underlying)
        if max(unnamed.values(), default=0) > 1:
            first, second, *_ = (
                link.name
                for link in self._links
                if link.snapshot == ("", unnamed.most_common(1)[0][0])
            )
            raise InputError(
                f"{first} and {second} are of one moment and name no underlying, so --chain cannot "
                "tell their histories apart: run each on its own"
            )
        chains: dict[str, deque[_Link]] = defaultdict(deque)
        for link in sorted(self._links, key=lambda link: link[:2]):
            chains[link.snapshot.underlying].append(link)
        self._links = []
        self._ready.extend((chain, None) for chain in chains.values())

    def _next_of(self, chain: deque[_Link], prior: str | None) -> Task | None:
        """Return the task for the chain's next date that needs a fit, or None if there is none.

        A date's digest includes its prior, so a date that has changed also changes every later one.
        """
        while chain:
            _, item, name, day = chain.popleft()
            item = item._replace(digest=digest(item.digest, prior))
            if super().is_done(item):
                prior = self._saved(item)
                continue
            quotes = day or Whole(read_bytes(item.source), self.options_for(Path(name)))
            self._running[item] = chain, prior
            return Task((item, name), Work(name, quotes, prior))
        return None
