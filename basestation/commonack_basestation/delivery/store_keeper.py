"""The event loop's side of `--store`: commits, feeding the collector, and the broker's backlog.

Every call of the Store is a job for one thread, which alone touches the file.
"""

import asyncio
import logging
from collections import Counter, deque
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager, closing, suppress
from itertools import repeat

from commonack.errors import RunError
from commonack.files.worker import STOP_SECONDS, Worker
from commonack.incidents import OUTPUT_STALLS, STORE_ERRORS, total
from commonack.net.tasks import Alarm, in_background
from commonack.problems import JobHealth, problems_of
from commonack_basestation.core.inbox import MAX_UPLINKS_PER_ROUND
from commonack_basestation.core.message import Batch, Message, Receipt
from commonack_basestation.delivery.backlog import BacklogEntry, RenumberedError
from commonack_basestation.delivery.collector import Collector
from commonack_basestation.delivery.errand import Errand
from commonack_basestation.delivery.keeper import Keeper
from commonack_basestation.delivery.options import DeliveryOptions
from commonack_basestation.delivery.store.store import Page, Place, Store

# The names of the station's own rows in the table `readers`.
OUTPUT, MQTT = "output", "mqtt"
# How often the store is tended while nothing else happens, whatever the round length.
_IDLE_SECONDS = 0.25
# The most old messages that a round delivers on top of its own, while the collector catches up.
_CATCH_UP = 5000
# The rows that one job reads for the collector. A commit may have to wait for it.
_PAGE = 1000

_logger = logging.getLogger("commonack")


class StoreKeeper(Keeper):
    """The Keeper of a station with a store: a message is safe once it is stored.

    The collector gets the stored messages at the end of each round. Its position in the store moves
    only once it has confirmed them, so the next start repeats whatever it may have lost.
    """

    has_store = True

    def __init__(self, collector: Collector, period: float, store: Store, worker: Worker) -> None:
        super().__init__(collector, Errand(period))
        self.store, self.worker = store, worker
        self._delivering = Errand(period, holds_frames=collector.holds_frames)
        self._feeding = JobHealth(
            meanwhile="the output gets those messages later",
            recovery="the output is fed again",
            counts_as=(self._incidents, STORE_ERRORS),
        )
        self._tend_alarm, self._feed_alarm = Alarm(), Alarm()
        # The messages that await the collector, each one's place, and where the next page starts.
        self._unread: list[Message] = []
        self._places: list[tuple[int, int]] = []
        self._cursor: Place | None = None
        self._arrived = 0
        # After each delivery: the collector's `written`, and the last message's place.
        self._unconfirmed: deque[tuple[int, Place]] = deque()
        self._must_repeat = False

    @property
    def incidents(self) -> Counter[str]:
        return total(super().incidents, self.store.incidents)

    @property
    def problems(self) -> list[str]:
        jobs = problems_of(self.store.writing, self.store.upkeep, self._feeding)
        slow = self._slow_store(), self._slow_output(self._delivering)
        return [*super().problems, *jobs, *filter(None, slow)]

    @property
    def losses(self) -> int:
        return self.store.losses

    @property
    def pruned(self) -> int:
        return self.store.pruner.deleted if self.store.pruner else 0

    async def end_round(self, batch: Batch) -> list[Receipt]:
        receipts = await super().end_round(batch)
        self._arrived = sum(len(receipt.batch.messages) for receipt in receipts)
        if self._arrived:
            # The store's thread is free until the next round's uplinks come.
            self._tend_alarm.ring()
        if self._delivering.is_idle and self._unread:
            self._delivering.start(self._deliver())
        await self._delivering.wait()
        self._report(self._slow_store(), STORE_ERRORS)
        self._report(self._slow_output(self._delivering), OUTPUT_STALLS)
        return receipts

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        with self._feeding:
            await self._read_more()
        try:
            async with super().running(), in_background(self._tend()), in_background(self._feed()):
                yield
        finally:
            await self._delivering.close()
            with suppress(RunError, TimeoutError):
                await asyncio.wait_for(self._confirm(), STOP_SECONDS)

    def _has_work(self, batch: Batch) -> bool:
        # An empty batch tests whether a slow disk still is.
        return bool(batch.messages or batch.questions) or self._keeping.is_slow

    async def _keep(self, batch: Batch) -> None:
        receipt, page = await self.worker.run(self.store.keep, batch)
        # The collector gets new messages from memory, unless it is too far behind.
        most = _CATCH_UP if self.collector.problem else MAX_UPLINKS_PER_ROUND
        if page and len(self._unread) < most:
            self._queue(page)
        if not self._unread:
            # The page did not follow the last one if the store's file has changed.
            with suppress(RunError):
                await self._read_more()
        self._receipts.append(receipt)

    def _slow_store(self) -> str | None:
        if not self._keeping.is_slow or self.store.writing.problem:
            return None
        return (
            f"a commit to {self.store.file.database.name} takes over {self._keeping.patience:.2g} "
            "s, so messages are acknowledged only when they are sent again; check its disk"
        )

    def _queue(self, page: Page) -> None:
        if page.start == self._cursor:
            self._unread += page.messages
            self._places += zip(repeat(page.end.numbering), page.ids)
            self._cursor = page.end

    async def _deliver(self) -> None:
        if taken := await self.collector.take(self._unread[:]):
            self._unconfirmed.append((self.collector.written, Place(*self._places[taken - 1])))
            del self._unread[:taken], self._places[:taken]
            self._feed_alarm.ring()

    async def _tend(self) -> None:
        while True:
            if not await self.worker.run(self.store.maintain):
                await self._tend_alarm.wait(asyncio.get_running_loop().time() + _IDLE_SECONDS)

    async def _feed(self) -> None:
        """Save the collector's position after each delivery, and read what it still lacks."""
        while True:
            await self._feed_alarm.wait(asyncio.get_running_loop().time() + _IDLE_SECONDS)
            with self._feeding:
                await self._confirm()
                await self._read_more()

    async def _read_more(self) -> None:
        while self._cursor != self.store.end and len(self._unread) < self._arrived + _CATCH_UP:
            page = await self.worker.run(self.store.read, OUTPUT, _PAGE, self._cursor)
            self._queue(page)
            if not page.messages:
                return

    async def _confirm(self) -> None:
        if not self._unconfirmed:
            return
        try:
            confirmed = await self.collector.confirm()
        except RunError:
            # After a failed sync, a later one may succeed without the lines that it has dropped.
            self._must_repeat = True
            raise
        if self._must_repeat:
            if self._delivering.is_idle:
                self._unread, self._places, self._cursor = [], [], None
                self._unconfirmed.clear()
                self._must_repeat = False
            return
        place = None
        while self._unconfirmed and self._unconfirmed[0][0] <= confirmed:
            place = self._unconfirmed.popleft()[1]
        if place:
            self.worker.submit(self.store.advance, OUTPUT, place)


class StoreBacklog:
    """The broker's Backlog in the store, which keeps its position across restarts."""

    def __init__(self, store: Store, worker: Worker) -> None:
        self._store = store
        self._worker = worker
        self._numbering = store.numbering

    async def peek(self, most: int, after: int | None = None) -> list[BacklogEntry]:
        start = None if after is None else Place(self._numbering, after)
        page = await self._worker.run(self._store.read, MQTT, most, start)
        self._check_ids()
        return list(map(BacklogEntry, page.ids, page.messages))

    def advance(self, position: int, skipped: Collection[int] = ()) -> None:
        self._worker.submit(self._store.advance, MQTT, Place(self._numbering, position), skipped)

    async def peek_skipped(self, most: int, after: int) -> list[BacklogEntry]:
        entries = await self._worker.run(self._store.read_skipped, MQTT, most, after)
        self._check_ids()
        return entries

    def unskip(self, ids: Collection[int]) -> None:
        self._worker.submit(self._store.unskip, MQTT, self._numbering, ids)

    def _check_ids(self) -> None:
        """Raise RenumberedError if the store's ids have changed since the last check."""
        if self._numbering != self._store.numbering:
            self._numbering = self._store.numbering
            raise RenumberedError("another store has taken the name")


@asynccontextmanager
async def open_store_keeper(
    collector: Collector, period: float, options: DeliveryOptions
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
            if not (await asyncio.wait([closed], timeout=STOP_SECONDS))[0]:
                name = store.file.database.name
                _logger.warning("waiting for %s; unless it was deleted, a kill loses nothing", name)
            await asyncio.shield(closed)
