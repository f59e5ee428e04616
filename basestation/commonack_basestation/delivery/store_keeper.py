"""The event loop's side of `--store`. Every call of the Store is a job for the store's thread.

The keeper writes each batch to the store. Two readers take the messages out again, each at its own
pace: the collector through a CollectorFeed, and the MQTT publisher through a StoreBacklog.
"""

import asyncio
import logging
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager, closing, suppress
from functools import partial
from itertools import repeat
from typing import TypeVar

from commonack.errors import RunError
from commonack.files.worker import STOP_SECONDS, Worker
from commonack.incidents import OUTPUT_STALLS, STORE_ERRORS, total
from commonack.net.tasks import Alarm, in_background
from commonack.options.station import ServeOptions
from commonack.problems import JobHealth, problems_of
from commonack_basestation.core.inbox import MAX_UPLINKS_PER_ROUND
from commonack_basestation.core.values import Batch, Message, Receipt
from commonack_basestation.delivery.backlog import (
    BacklogEntry,
    MessagePage,
    RenumberedError,
    StorePosition,
)
from commonack_basestation.delivery.collector import Collector
from commonack_basestation.delivery.keeper import Keeper
from commonack_basestation.delivery.store.store import Store
from commonack_basestation.timed_job import TimedJob

T = TypeVar("T")

# The most old messages that a round delivers on top of its own, while the collector catches up.
_CATCH_UP = 5000
# The names of the station's own rows in the table `readers`.
OUTPUT, MQTT = "output", "mqtt"
# How often the store and a pipe's reader are checked while idle, whatever the round length.
_IDLE_SECONDS = 0.25
# The rows that one job reads for the collector. A commit may have to wait for it.
_PAGE_ROWS = 1000

_logger = logging.getLogger("commonack")


class StoreKeeper(Keeper):
    """The Keeper of a station with a store: a message is safe once it is stored."""

    store: Store

    def __init__(self, collector: Collector, period: float, store: Store, worker: Worker) -> None:
        super().__init__(collector, TimedJob(period))
        self.store, self.worker = store, worker
        self._alarm = Alarm()
        self._feed = CollectorFeed(collector, period, store, worker)

    @property
    def incidents(self) -> Counter[str]:
        return total(super().incidents, self.store.incidents, self._feed.incidents)

    @property
    def problems(self) -> list[str]:
        jobs = problems_of(self.store.writing, self.store.upkeep, self._feed.health)
        slow = self._slow_store(), self._slow_output(self._feed.delivery)
        return [*super().problems, *jobs, *filter(None, slow)]

    async def end_round(self, batch: Batch) -> list[Receipt]:
        receipts = await super().end_round(batch)
        if arrived := sum(len(receipt.batch.messages) for receipt in receipts):
            # The store's thread is free until the next round's uplinks come.
            self._alarm.ring()
        await self._feed.end_round(arrived)
        self._report_slowness(self._slow_store(), STORE_ERRORS)
        self._report_slowness(self._slow_output(self._feed.delivery), OUTPUT_STALLS)
        return receipts

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with self._feed.running(), super().running(), in_background(self._maintain()):
            yield

    def _has_work(self, batch: Batch) -> bool:
        # An empty batch tests whether a slow disk has recovered.
        return bool(batch.messages or batch.questions) or self._keeping.is_slow

    async def _keep(self, batch: Batch) -> None:
        receipt, page = await self.worker.run(self.store.keep, batch)
        await self._feed.add(page)
        self._receipts.append(receipt)

    def _slow_store(self) -> str | None:
        if not self._keeping.is_slow or self.store.writing.problem:
            return None
        name, limit = self.store.file.database.name, self._keeping.time_limit
        return (
            f"a commit to {name} takes over {limit:.2g} s, so messages are "
            "acknowledged only when they are sent again; check its disk"
        )

    async def _maintain(self) -> None:
        while True:
            is_more_due = await self.worker.run(self.store.maintain)
            if not is_more_due:
                await self._alarm.wait(asyncio.get_running_loop().time() + _IDLE_SECONDS)


class CollectorFeed:
    """Gives a collector the stored messages at the end of each round.

    The collector's position in the store moves only once it has confirmed them, so the next start
    repeats whatever it may have lost.
    """

    def __init__(self, collector: Collector, period: float, store: Store, worker: Worker) -> None:
        self.incidents: Counter[str] = Counter()
        self.delivery = TimedJob(period, holds_frames=collector.holds_frames)
        self.health = JobHealth(
            meanwhile="the output gets those messages later",
            recovery="the output is fed again",
            counts_as=(self.incidents, STORE_ERRORS),
        )
        self._collector = collector
        self._store = store
        self._worker = worker
        self._alarm = Alarm()
        # The messages that await the collector, and each one's numbering and id.
        self._unread: list[Message] = []
        self._positions: list[tuple[int, int]] = []
        # Where the next page starts. None stands for the collector's saved position.
        self._cursor: StorePosition | None = None
        self._arrived = 0
        # After each delivery: the collector's `written`, and the last message's position.
        self._unconfirmed: deque[tuple[int, StorePosition]] = deque()
        # Set when the collector may have lost messages, which it must then get again.
        self._must_repeat = False

    async def add(self, page: MessagePage | None) -> None:
        """Take newly stored messages, which saves reading them unless the collector is behind."""
        most = _CATCH_UP if self._collector.problem else MAX_UPLINKS_PER_ROUND
        if page and len(self._unread) < most:
            self._queue(page)
        if not self._unread:
            # If the store's file has changed, the page was not queued and must be read.
            with suppress(RunError):
                await self._read_more()

    async def end_round(self, arrived: int) -> None:
        """Deliver what is waiting, after a round that brought `arrived` new messages."""
        self._arrived = arrived
        if self.delivery.is_idle and self._unread:
            self.delivery.start(self._deliver())
        await self.delivery.wait()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        with self.health:
            await self._read_more()
        try:
            async with in_background(self._keep_up()):
                yield
        finally:
            await self.delivery.close()
            with suppress(RunError, TimeoutError):
                await asyncio.wait_for(self._confirm(), STOP_SECONDS)

    def _queue(self, page: MessagePage) -> None:
        """Queue a page for the collector, unless that would leave a gap or repeat messages."""
        if page.start == self._cursor:
            self._unread += page.messages
            self._positions += zip(repeat(page.end.numbering), page.ids)
            self._cursor = page.end

    async def _deliver(self) -> None:
        if taken := await self._collector.take(self._unread[:]):
            last = StorePosition(*self._positions[taken - 1])
            self._unconfirmed.append((self._collector.written, last))
            del self._unread[:taken], self._positions[:taken]
            self._alarm.ring()

    async def _keep_up(self) -> None:
        """Save the collector's position after each delivery, and read what it still lacks."""
        while True:
            await self._alarm.wait(asyncio.get_running_loop().time() + _IDLE_SECONDS)
            with self.health:
                await self._confirm()
                await self._read_more()

    async def _read_more(self) -> None:
        while self._cursor != self._store.end and len(self._unread) < self._arrived + _CATCH_UP:
            page = await self._worker.run(self._store.read, OUTPUT, _PAGE_ROWS, self._cursor)
            self._queue(page)
            if not page.messages:
                return

    async def _confirm(self) -> None:
        """Advance the saved position past the messages that the collector can no longer lose."""
        if not self._unconfirmed:
            return
        try:
            confirmed = await self._collector.confirm()
        except RunError:
            # After a failed sync, a later one may succeed without the lines that it has dropped.
            self._must_repeat = True
            raise
        if self._must_repeat:
            if self.delivery.is_idle:
                self._unread, self._positions, self._cursor = [], [], None
                self._unconfirmed.clear()
                self._must_repeat = False
            return
        position = None
        while self._unconfirmed and self._unconfirmed[0][0] <= confirmed:
            position = self._unconfirmed.popleft()[1]
        if position:
            self._worker.submit(self._store.advance, OUTPUT, position)


class StoreBacklog:
    """The broker's Backlog in the store, which keeps its position across restarts."""

    def __init__(self, store: Store, worker: Worker) -> None:
        self._store = store
        self._worker = worker
        self._numbering = store.numbering

    async def peek(self, most: int, after: int | None = None) -> list[BacklogEntry]:
        start = None if after is None else StorePosition(self._numbering, after)
        page = await self._ask(self._store.read, most, start)
        return list(map(BacklogEntry, page.ids, page.messages))

    async def peek_skipped(self, most: int, after: int) -> list[BacklogEntry]:
        return await self._ask(self._store.read_skipped, most, after)

    def advance(self, position: int, skipped: Collection[int] = ()) -> None:
        up_to = StorePosition(self._numbering, position)
        self._worker.submit(self._store.advance, MQTT, up_to, skipped)

    def unskip(self, ids: Collection[int]) -> None:
        unmark = partial(self._store.mark_skipped, lacks=False)
        self._worker.submit(unmark, MQTT, self._numbering, ids)

    async def _ask(self, query: Callable[..., T], *arguments: object) -> T:
        answer = await self._worker.run(query, MQTT, *arguments)
        if self._numbering != self._store.numbering:
            self._numbering = self._store.numbering
            raise RenumberedError("another store has taken the name")
        return answer


@asynccontextmanager
async def open_store_keeper(
    collector: Collector, period: float, options: ServeOptions
) -> AsyncIterator[StoreKeeper]:
    """Open the store in its thread. Raises InputError."""
    readers = [OUTPUT, MQTT] if options.broker else [OUTPUT]
    with closing(Worker("store")) as worker:
        store = await worker.run(Store, options.store, readers, options.keep_seconds)
        try:
            yield StoreKeeper(collector, period, store, worker)
        finally:
            # There is no time limit, since the thread may be putting a deleted store back.
            closed = worker.run(store.close)
            await asyncio.wait([closed], timeout=STOP_SECONDS)
            if not closed.done():
                name = store.file.database.name
                _logger.warning("waiting for %s; unless it was deleted, a kill loses nothing", name)
            await asyncio.shield(closed)
