"""The event loop's side of `--store`. Each call of the Store is a job for one thread."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager, closing
from functools import partial

from commonack.files.worker import STOP_SECONDS, T, Worker
from commonack.incidents import OUTPUT_STALLS, STORE_ERRORS, total
from commonack.net.tasks import Alarm, in_background
from commonack.problems import problems_of
from commonack_basestation.core.message import Batch, Receipt
from commonack_basestation.delivery.backlog import BacklogEntry, RenumberedError
from commonack_basestation.delivery.collector import Collector
from commonack_basestation.delivery.errand import Errand
from commonack_basestation.delivery.feed import Feed, Place
from commonack_basestation.delivery.keeper import Keeper
from commonack_basestation.delivery.options import DeliveryOptions
from commonack_basestation.delivery.store.store import Store

# The names of the station's own rows in the table `readers`.
OUTPUT, MQTT = "output", "mqtt"
# How often the store is tended while nothing else happens, whatever the round length.
_IDLE_SECONDS = 0.25
# The rows that one job reads for the collector. A commit may have to wait for it.
_PAGE = 1000

_logger = logging.getLogger("commonack")


class StoreKeeper(Keeper):
    """The Keeper of a station with a store: a message is safe once it is stored."""

    has_store = True

    def __init__(self, collector: Collector, period: float, store: Store, worker: Worker) -> None:
        super().__init__(collector, Errand(period))
        self.store, self.worker = store, worker
        self._alarm = Alarm()
        read = partial(worker.run, store.read, OUTPUT, _PAGE)
        advance = partial(worker.submit, store.advance, OUTPUT)
        self._feed = Feed(collector, period, read=read, advance=advance, end=lambda: store.end)

    @property
    def incidents(self) -> Counter[str]:
        return total(super().incidents, self.store.incidents, self._feed.incidents)

    @property
    def problems(self) -> list[str]:
        jobs = problems_of(self.store.writing, self.store.upkeep, self._feed.health)
        slow = self._slow_store(), self._slow_output(self._feed.errand)
        return [*super().problems, *jobs, *filter(None, slow)]

    async def end_round(self, batch: Batch) -> list[Receipt]:
        receipts = await super().end_round(batch)
        if arrived := sum(len(receipt.batch.messages) for receipt in receipts):
            # The store's thread is free until the next round's uplinks come.
            self._alarm.ring()
        await self._feed.end_round(arrived)
        self._report(self._slow_store(), STORE_ERRORS)
        self._report(self._slow_output(self._feed.errand), OUTPUT_STALLS)
        return receipts

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with self._feed.running(), super().running(), in_background(self._tend()):
            yield

    def _has_work(self, batch: Batch) -> bool:
        # An empty batch tests whether a slow disk still is.
        return bool(batch.messages or batch.questions) or self._keeping.is_slow

    async def _keep(self, batch: Batch) -> None:
        receipt, page = await self.worker.run(self.store.keep, batch)
        await self._feed.add(page)
        self._receipts.append(receipt)

    def _slow_store(self) -> str | None:
        if not self._keeping.is_slow or self.store.writing.problem:
            return None
        return (
            f"a commit to {self.store.file.database.name} takes over {self._keeping.patience:.2g} "
            "s, so messages are acknowledged only when they are sent again; check its disk"
        )

    async def _tend(self) -> None:
        while True:
            is_more_due = await self.worker.run(self.store.maintain)
            self.losses = self.store.losses
            self.pruned = self.store.pruner.deleted if self.store.pruner else 0
            if not is_more_due:
                await self._alarm.wait(asyncio.get_running_loop().time() + _IDLE_SECONDS)


class StoreBacklog:
    """The broker's Backlog in the store, which keeps its position across restarts."""

    def __init__(self, store: Store, worker: Worker) -> None:
        self._store = store
        self._worker = worker
        self._numbering = store.numbering

    async def peek(self, most: int, after: int | None = None) -> list[BacklogEntry]:
        start = None if after is None else Place(self._numbering, after)
        page = await self._ask(self._store.read, most, start)
        return list(map(BacklogEntry, page.ids, page.messages))

    async def peek_skipped(self, most: int, after: int) -> list[BacklogEntry]:
        return await self._ask(self._store.read_skipped, most, after)

    def advance(self, position: int, skipped: Collection[int] = ()) -> None:
        self._worker.submit(self._store.advance, MQTT, Place(self._numbering, position), skipped)

    def unskip(self, ids: Collection[int]) -> None:
        self._worker.submit(self._store.mark_skipped, MQTT, self._numbering, ids, False)

    async def _ask(self, query: Callable[..., T], *arguments: object) -> T:
        answer = await self._worker.run(query, MQTT, *arguments)
        if self._numbering != self._store.numbering:
            self._numbering = self._store.numbering
            raise RenumberedError("another store has taken the name")
        return answer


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
