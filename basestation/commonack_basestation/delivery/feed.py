"""Feeding a collector from a store, at the collector's own pace."""

import asyncio
from collections import Counter, deque
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from itertools import repeat
from typing import NamedTuple

from commonack.errors import RunError
from commonack.files.worker import STOP_SECONDS
from commonack.incidents import STORE_ERRORS
from commonack.net.tasks import Alarm, in_background
from commonack.problems import JobHealth
from commonack_basestation.core.inbox import MAX_UPLINKS_PER_ROUND
from commonack_basestation.core.message import Message
from commonack_basestation.delivery.collector import Collector
from commonack_basestation.delivery.errand import Errand

# How often a pipe's reader is checked on while nothing is delivered.
_IDLE_SECONDS = 0.25
# The most old messages that a round delivers on top of its own, while the collector catches up.
_CATCH_UP = 5000


class Place(NamedTuple):
    """An id, and the `numbering` of the store under which it is valid."""

    numbering: int
    id: int


class Page(NamedTuple):
    """The messages after the place `start`, up to `end`. `ids` are in the numbering of `end`."""

    start: Place | None
    end: Place
    ids: Sequence[int]
    messages: Sequence[Message]


class Feed:
    """Gives a collector the stored messages at the end of each round.

    Its position moves only once it has confirmed them, so the next start repeats whatever it may
    have lost. `read` gives the page after a place, or after that position for None. `advance` saves
    the position, and `end` gives the place of the newest message.
    """

    def __init__(
        self,
        collector: Collector,
        period: float,
        *,
        read: Callable[[Place | None], Awaitable[Page]],
        advance: Callable[[Place], object],
        end: Callable[[], Place],
    ) -> None:
        self.incidents: Counter[str] = Counter()
        self.errand = Errand(period, holds_frames=collector.holds_frames)
        self.health = JobHealth(
            meanwhile="the output gets those messages later",
            recovery="the output is fed again",
            counts_as=(self.incidents, STORE_ERRORS),
        )
        self._collector = collector
        self._read, self._advance, self._end = read, advance, end
        self._alarm = Alarm()
        # The messages that await the collector, each one's place, and where the next page starts.
        self._unread: list[Message] = []
        self._places: list[tuple[int, int]] = []
        self._cursor: Place | None = None
        self._arrived = 0
        # After each delivery: the collector's `written`, and the last message's place.
        self._unconfirmed: deque[tuple[int, Place]] = deque()
        self._must_repeat = False

    async def add(self, page: Page | None) -> None:
        """Take newly stored messages, which saves reading them unless the collector is behind."""
        most = _CATCH_UP if self._collector.problem else MAX_UPLINKS_PER_ROUND
        if page and len(self._unread) < most:
            self._queue(page)
        if not self._unread:
            # The page did not follow the last one if the store's file has changed.
            with suppress(RunError):
                await self._read_more()

    async def end_round(self, arrived: int) -> None:
        """Deliver what is waiting, after a round in which so many new messages came."""
        self._arrived = arrived
        if self.errand.is_idle and self._unread:
            self.errand.start(self._deliver())
        await self.errand.wait()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        with self.health:
            await self._read_more()
        try:
            async with in_background(self._keep_up()):
                yield
        finally:
            await self.errand.close()
            with suppress(RunError, TimeoutError):
                await asyncio.wait_for(self._confirm(), STOP_SECONDS)

    def _queue(self, page: Page) -> None:
        if page.start == self._cursor:
            self._unread += page.messages
            self._places += zip(repeat(page.end.numbering), page.ids)
            self._cursor = page.end

    async def _deliver(self) -> None:
        if taken := await self._collector.take(self._unread[:]):
            self._unconfirmed.append((self._collector.written, Place(*self._places[taken - 1])))
            del self._unread[:taken], self._places[:taken]
            self._alarm.ring()

    async def _keep_up(self) -> None:
        """Save the collector's position after each delivery, and read what it still lacks."""
        while True:
            await self._alarm.wait(asyncio.get_running_loop().time() + _IDLE_SECONDS)
            with self.health:
                await self._confirm()
                await self._read_more()

    async def _read_more(self) -> None:
        while self._cursor != self._end() and len(self._unread) < self._arrived + _CATCH_UP:
            self._queue(page := await self._read(self._cursor))
            if not page.messages:
                return

    async def _confirm(self) -> None:
        if not self._unconfirmed:
            return
        try:
            confirmed = await self._collector.confirm()
        except RunError:
            # After a failed sync, a later one may succeed without the lines that it has dropped.
            self._must_repeat = True
            raise
        if self._must_repeat:
            if self.errand.is_idle:
                self._unread, self._places, self._cursor = [], [], None
                self._unconfirmed.clear()
                self._must_repeat = False
            return
        place = None
        while self._unconfirmed and self._unconfirmed[0][0] <= confirmed:
            place = self._unconfirmed.popleft()[1]
        if place:
            self._advance(place)
