"""Making a core's batches safe, and writing their receipts.

A keeper does this in a job that the round's frames wait for, but only up to a time limit. So a slow
disk delays some ACKs, and never stops the rounds.
"""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

from commonack.incidents import MQTT_STALLS, OUTPUT_STALLS, UNPUBLISHED, total
from commonack.problems import LimitedWarnings
from commonack_basestation.core.values import Batch, Receipt
from commonack_basestation.delivery.backlog import MemoryBacklog
from commonack_basestation.delivery.collector import NO_ACKS, Collector
from commonack_basestation.timed_job import TimedJob

if TYPE_CHECKING:
    from commonack_basestation.delivery.store.store import Store

_logger = logging.getLogger("commonack")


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
