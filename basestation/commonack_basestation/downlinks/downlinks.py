"""A running station's downlink messages: what a program calls, and the queue's part in a round.

Every use of the queue is a job for `run`. With a store that goes to the store's thread. Without one
the queue is in memory, and is made only for the first message, since SQLite adds megabytes.
"""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeVar

from commonack.errors import InputError, RunError, check_integer
from commonack.ids import MAX_DEVICE
from commonack.incidents import STORE_ERRORS
from commonack.net.status import Metric
from commonack.net.tasks import Alarm, in_background
from commonack.problems import JobHealth
from commonack.wire.downlink import downlink_size
from commonack_basestation.core.downlinks import Contact, Head
from commonack_basestation.core.values import Progress, Wait
from commonack_basestation.downlinks.message import (
    MessageState,
    QueuedMessage,
    checked_id,
    new_message,
    unknown_message,
)
from commonack_basestation.timed_job import TimedJob

if TYPE_CHECKING:
    from commonack_basestation.downlinks.queue import DownlinkQueue

T = TypeVar("T")
# Runs a function of the store's queue in the store's thread.
InStore = Callable[[Callable[["DownlinkQueue"], Any]], Awaitable[Any]]

# How often the queue is checked for expiries, and for what `commonack send` has written.
_CHECK_SECONDS = 0.25


class QueueKeeper:
    """Keeps the queue for a station's daemon, whose rounds last `period` seconds.

    Attributes:
        waiting: the devices that have a message waiting.
    """

    def __init__(self, period: float, in_store: InStore | None) -> None:
        self.waiting: Collection[int] = ()
        self.incidents: Counter[str] = Counter()
        self.health = JobHealth(
            meanwhile="downlink messages wait",
            recovery="downlink messages are sent again",
            counts_as=(self.incidents, STORE_ERRORS),
        )
        self._in_store = in_store
        self._in_memory: DownlinkQueue | None = None
        self._is_running = False
        self._exchange = TimedJob(period)
        self._alarm = Alarm()
        self._progress: list[Progress] = []
        self._results: dict[str, list[asyncio.Future[QueuedMessage]]] = {}
        self._sent = self._waiting_count = 0
        self._ended: Counter[str] = Counter({MessageState.DELIVERED: 0, MessageState.EXPIRED: 0})

    @property
    def has_queue(self) -> bool:
        """Whether there may be any message, waiting or ended."""
        return bool(self._in_store or self._in_memory)

    def metrics(self) -> list[Metric]:
        ended = {str(state): count for state, count in self._ended.items()}
        return [
            Metric("station_downlinks_waiting", "Downlink messages.", self._waiting_count),
            Metric("station_downlinks_sent_total", "Transmissions of those.", self._sent),
            Metric("station_downlinks_ended_total", "Confirmed or expired ones.", ended, "state"),
        ]

    async def run(self, job: Callable[["DownlinkQueue"], T]) -> T:
        """Do a job with the queue. Raises RunError if the store fails, or after the end."""
        if not self._is_running:
            raise RunError("the station has stopped")

        def with_waiting(queue: "DownlinkQueue") -> tuple[T, Collection[int]]:
            result = job(queue)
            queue.refresh()
            return result, queue.waiting

        result: T
        if self._in_store:
            result, self.waiting = await self._in_store(with_waiting)
        else:
            from commonack_basestation.downlinks.queue import queue_in_memory

            self._in_memory = self._in_memory or queue_in_memory()
            result, self.waiting = with_waiting(self._in_memory)
        return result

    async def exchange(self, contacts: Sequence[Contact]) -> list[Head]:
        """Record a round's confirmations, and return the messages that may answer its uplinks.

        If the store is slow, the frames leave without them, and they answer later uplinks.
        """
        heads: list[Head] = []

        async def exchange() -> None:
            with self.health:
                await self._save_progress()
                found, ended = await self.run(lambda queue: queue.exchange(contacts, time.time()))
                heads.extend(found)
                self._note_ended(ended)

        if self._exchange.is_idle:
            self._exchange.start(exchange())
            await self._exchange.wait()
        return heads.copy()

    def note(self, progress: Iterable[Progress]) -> None:
        """Take what the station has done about messages, to be saved with the next job."""
        for one in progress:
            self._progress.append(one)
            self._sent += one.reason is Wait.UNCONFIRMED

    async def result(self, id: str) -> QueuedMessage:
        if not self._is_running:
            raise RunError("the station has stopped")
        future: asyncio.Future[QueuedMessage] = asyncio.get_running_loop().create_future()
        futures = self._results.setdefault(id, [])
        futures.append(future)
        self.check_soon()
        try:
            return await future
        finally:
            futures.remove(future)
            if not futures:
                del self._results[id]

    def check_soon(self) -> None:
        """Look for results now, and not only at the next regular check."""
        self._alarm.ring()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self._is_running = True
        try:
            await self._check()
            async with in_background(self._keep_checking()):
                yield
        finally:
            await self._exchange.close()
            with suppress(RunError, TimeoutError):
                await asyncio.wait_for(self._save_progress(), _CHECK_SECONDS)
            self._is_running = False
            for id in self._results:
                self._resolve(id, RunError("the station has stopped"))

    async def _keep_checking(self) -> None:
        while True:
            await self._alarm.wait(asyncio.get_running_loop().time() + _CHECK_SECONDS)
            await self._check()

    async def _check(self) -> None:
        """Expire messages, and pass on the results, whichever program has recorded them."""
        if not (self.has_queue or self._results):
            return
        awaited = list(self._results)

        def check(queue: "DownlinkQueue") -> tuple[list[QueuedMessage], list[QueuedMessage], int]:
            return queue.expire(time.time()), queue.get_each(awaited), queue.count_waiting()

        with self.health:
            await self._save_progress()
            expired, found, self._waiting_count = await self.run(check)
            self._ended.update(message.state for message in expired)
            by_id = {message.id: message for message in found}
            for id in awaited:
                message = by_id.get(id)
                if message is None or message.state is not MessageState.WAITING:
                    self._resolve(id, message or unknown_message(id))

    def _note_ended(self, messages: Sequence[QueuedMessage]) -> None:
        self._ended.update(message.state for message in messages)
        if messages:
            self.check_soon()

    async def _save_progress(self) -> None:
        if progress := self._progress:
            self._progress = []
            await self.run(lambda queue: queue.note(progress))

    def _resolve(self, id: str, result: QueuedMessage | Exception) -> None:
        for future in self._results.get(id, ()):
            if future.done():
                continue
            if isinstance(result, Exception):
                future.set_exception(result)
            else:
                future.set_result(result)


class Downlinks:
    """A station's queue of messages to devices, as `BaseStation.downlinks`.

    Each method raises RunError if the store fails, or once the station has stopped. Those that take
    an id raise InputError if no message has it.
    """

    def __init__(self, keeper: QueueKeeper, mtu: int) -> None:
        self._keeper = keeper
        self._mtu = mtu

    async def send(
        self,
        payload: bytes,
        device: int,
        *,
        expires_in: float | None = None,
        reference: str | None = None,
    ) -> QueuedMessage:
        """Queue a message for a device. With a store, it is on the disk when this returns.

        It expires unless it is delivered within `expires_in` seconds. A second call with the same
        device and `reference` queues nothing, and returns the first message. Raises InputError for
        a payload that is too long, and QueueFullError if too many messages are waiting.
        """
        now = time.time()
        message = new_message(device, payload, now, expires_in=expires_in, reference=reference)
        if len(payload) > (room := self._mtu - downlink_size(device, 0)):
            raise InputError(
                f"a message of {len(payload)} bytes is too long; --mtu {self._mtu} leaves {room}"
            )
        return await self._keeper.run(lambda queue: queue.add(message))

    async def result(self, id: str) -> QueuedMessage:
        """Wait until a message is delivered, expired or cancelled, and return it."""
        return await self._keeper.result(checked_id(id))

    async def cancel(self, id: str) -> QueuedMessage:
        """Cancel a message unless it has ended, and return it. Its `state` says which it was."""
        id = checked_id(id)
        message = await self._keeper.run(lambda queue: queue.cancel(id, time.time()))
        self._keeper.check_soon()
        if message is None:
            raise unknown_message(id)
        return message

    async def messages(
        self, device: int | None = None, *, ended: bool = False
    ) -> list[QueuedMessage]:
        """One device's waiting messages, or all devices', oldest first. `ended` adds the rest."""
        if device is not None:
            check_integer("device", device, 0, MAX_DEVICE)
        if not self._keeper.has_queue:
            return []
        return await self._keeper.run(lambda queue: queue.messages(device, ended=ended))
