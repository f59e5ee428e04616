"""Making a core's batches safe, and writing their receipts.

A keeper does this in a job that the round's frames wait for, but only up to a time limit. So a slow
disk delays some ACKs, and never stops the rounds.
"""

import asyncio
import logging
import math
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Any

from commonack.incidents import MQTT_STALLS, OUTPUT_STALLS, UNPUBLISHED, total
from commonack.problems import LimitedWarnings
from commonack.timing import FRAME_SLACK
from commonack_basestation.core.values import Batch, Receipt
from commonack_basestation.delivery.backlog import MemoryBacklog
from commonack_basestation.delivery.collector import NO_ACKS, Collector

if TYPE_CHECKING:
    from commonack_basestation.delivery.store.store import Store

# How long a frame may be held beyond its slack. An agent waits twice as long for an overdue one.
_OVERDUE_SECONDS = 0.25
# How long a slow job is still reported after it has ended, unless a quick one follows.
_REPORTED_SECONDS = 10

_logger = logging.getLogger("commonack")


class TimedJob:
    """Runs one job at a time, such as a commit, in rounds of `period` seconds.

    A job that outlasts `time_limit` is slow. It goes on, and the frames leave without the ACKs that
    it would have allowed. After a slow job they wait only as long as they can without being late.
    With `holds_frames` there is no limit.
    """

    def __init__(self, period: float, *, holds_frames: bool = False) -> None:
        self.time_limit = math.inf if holds_frames else FRAME_SLACK * period + _OVERDUE_SECONDS
        self._limit_after_slow_job = FRAME_SLACK * period / 2
        self._now = asyncio.get_running_loop().time
        self._task: asyncio.Task[None] | None = None
        self._started = self._ended = 0.0
        self._was_slow = False

    @property
    def is_idle(self) -> bool:
        """Whether the last job has ended. Raises that job's error."""
        if self._task and self._task.done():
            task, self._task = self._task, None
            task.result()
        return self._task is None

    @property
    def is_slow(self) -> bool:
        """Whether the present job is slow, or the last one was a moment ago."""
        now, is_running = self._now(), self._task and not self._task.done()
        if is_running and now - self._started > self.time_limit:
            return True
        return self._was_slow and now - self._ended < _REPORTED_SECONDS

    def start(self, job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        assert self._task is None, "the last job has not ended"
        self._started = self._now()
        self._task = asyncio.create_task(job)
        self._task.add_done_callback(self._note_end)
        return self._task

    async def wait(self) -> bool:
        """Wait for the job until its time is up. Returns `is_idle`."""
        if self._task and not self._task.done():
            limit = self._limit_after_slow_job if self._was_slow else self.time_limit
            left = self._started + limit - self._now()
            if left > 0:
                await asyncio.wait([self._task], timeout=left if left < math.inf else None)
        return self.is_idle

    async def close(self) -> None:
        """Give any job a moment to end, and then cancel it."""
        if task := self._task:
            await asyncio.wait([task], timeout=_OVERDUE_SECONDS)
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)

    def _note_end(self, _: object) -> None:
        self._ended = self._now()
        self._was_slow = self._ended - self._started > self.time_limit


class Keeper(ABC):
    """Keeps one batch at a time. A batch that comes while a slow one is being kept is refused.

    The devices send a refused batch's messages again, so no queue can grow behind a slow disk.
    """

    store: "Store | None" = None

    def __init__(self, collector: Collector, keeping: TimedJob) -> None:
        self.collector = collector
        self._keeping = keeping
        self._receipts: list[Receipt] = []
        self._incidents: Counter[str] = Counter()
        self._warnings = LimitedWarnings()

    @property
    def incidents(self) -> Counter[str]:
        return total(self._incidents, self.collector.incidents)

    @property
    def problems(self) -> list[str]:
        """Why messages can't be kept or delivered at present, for /health."""
        return [self.collector.problem] if self.collector.problem else []

    @property
    def takes_early_batch(self) -> bool:
        """Whether `start` may be called now, before the round has ended."""
        return self.store is not None and self._keeping.is_idle

    def start(self, batch: Batch) -> asyncio.Task[None]:
        return self._keeping.start(self._keep(batch))

    async def end_round(self, batch: Batch) -> list[Receipt]:
        """Keep a round's last batch. Returns the receipts so far, once its frames may be built."""
        if not await self._keeping.wait():
            self._receipts.append(Receipt(batch, taken=0))
        elif self._has_work(batch):
            self.start(batch)
            await self._keeping.wait()
        receipts, self._receipts = self._receipts, []
        return receipts

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        try:
            yield
        finally:
            await self._keeping.close()

    def _has_work(self, batch: Batch) -> bool:
        """Whether the batch needs a job at all."""
        return bool(batch.messages)

    @abstractmethod
    async def _keep(self, batch: Batch) -> None:
        """Make the batch safe as far as possible, and add its receipt to `_receipts`."""

    def _report_slowness(self, slowness: str | None, incident: str) -> None:
        """Count a round that met a slow job, and warn of it now and then."""
        if slowness:
            self._incidents[incident] += 1
            self._warnings.warn(slowness, slowness, time.monotonic())

    def _slow_output(self, job: TimedJob) -> str | None:
        if not job.is_slow:
            return None
        return f"writing to {self.collector.name} takes over {job.time_limit:.2g} s; check its disk"


class DirectKeeper(Keeper):
    """The Keeper of a station with no store: a message is safe once the collector has taken it.

    Messages are also queued for the MQTT broker in `unpublished`, if that is given. While that
    backlog is full, no more are taken.
    """

    def __init__(
        self, collector: Collector, period: float, unpublished: MemoryBacklog | None = None
    ) -> None:
        super().__init__(collector, TimedJob(period, holds_frames=collector.holds_frames))
        self._unpublished = unpublished

    @property
    def problems(self) -> list[str]:
        is_full = self._unpublished is not None and not self._unpublished.room
        backlog = f"too many messages await the broker; {NO_ACKS}" if is_full else None
        return [*super().problems, *filter(None, [self._slow_output(self._keeping), backlog])]

    async def end_round(self, batch: Batch) -> list[Receipt]:
        receipts = await super().end_round(batch)
        self._report_slowness(self._slow_output(self._keeping), OUTPUT_STALLS)
        return receipts

    def count_unpublished(self) -> None:
        """At shutdown, count and log the messages still queued for the broker, which are lost."""
        if self._unpublished is not None and (lost := self._unpublished.waiting):
            self._incidents[UNPUBLISHED] = lost
            _logger.error("messages never published: %d; --store would keep them", lost)

    async def _keep(self, batch: Batch) -> None:
        messages = batch.messages
        if self._unpublished is not None and len(messages) > self._unpublished.room:
            self._incidents[MQTT_STALLS] += 1
            messages = messages[: self._unpublished.room]
        taken = await self.collector.take(messages) if messages else 0
        if self._unpublished is not None:
            self._unpublished.extend(messages[:taken])
        self._receipts.append(Receipt(batch, taken))
