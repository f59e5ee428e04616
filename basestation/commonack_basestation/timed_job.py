"""A job that a round's frames wait for, but only up to a time limit."""

import asyncio
import math
from collections.abc import Coroutine
from typing import Any

from commonack.timing import FRAME_SLACK

# How long a frame may be held beyond its slack. An agent waits twice as long for an overdue one.
_OVERDUE_SECONDS = 0.25
# How long a slow job is still reported after it has ended, unless a quick one follows.
_REPORTED_SECONDS = 10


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
