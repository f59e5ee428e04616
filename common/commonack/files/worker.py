"""Threads that wait for disks and pipes, so that a daemon's event loop never has to."""

import asyncio
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

# The most bytes that wait in a Spool.
MAX_SPOOLED_BYTES = 16 * 2**20
# How long a stopping daemon waits for a write that makes no progress.
STOP_SECONDS = 2


class Worker:
    """A thread that does jobs one at a time, in the order given.

    Unlike a ThreadPoolExecutor, it doesn't keep the process from ending while a job is stuck.
    """

    def __init__(self, name: str) -> None:
        self._jobs: SimpleQueue[tuple[Future[Any], Callable[[], object]] | None] = SimpleQueue()
        threading.Thread(target=self._work, name=f"commonack {name}", daemon=True).start()

    def submit(self, function: Callable[..., T], *arguments: object) -> Future[T]:
        future: Future[T] = Future()
        self._jobs.put((future, lambda: function(*arguments)))
        return future

    def run(self, function: Callable[..., T], *arguments: object) -> asyncio.Future[T]:
        """Like `submit`, for a coroutine. Cancelling the result drops a job that has not begun."""
        return asyncio.wrap_future(self.submit(function, *arguments))

    def close(self) -> None:
        """Let the thread end, once it has done the jobs that it has."""
        self._jobs.put(None)

    def _work(self) -> None:
        while job := self._jobs.get():
            future, function = job
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function())
                except BaseException as error:
                    future.set_exception(error)


class Spool:
    """A bounded queue of bytes, which a Worker passes to `write`.

    It suits records that a daemon would rather lose than wait for, such as its log. An error that
    `write` raises is raised again by a later `put`.
    """

    def __init__(self, name: str, write: Callable[[bytes], object]) -> None:
        self.worker = Worker(name)
        self._write = write
        # The unfinished writes, each with its size.
        self._writes: deque[tuple[Future[object], int]] = deque()
        self._waiting_bytes = 0

    def put(self, data: bytes) -> bool:
        """Queue `data`. Returns False, and drops it, if too much is waiting already."""
        while self._writes and self._writes[0][0].done():
            future, size = self._writes.popleft()
            self._waiting_bytes -= size
            future.result()
        if self._waiting_bytes >= MAX_SPOOLED_BYTES:
            return False
        # A waiting write also takes about a kilobyte of bookkeeping.
        size = len(data) + 1024
        self._writes.append((self.worker.submit(self._write, data), size))
        self._waiting_bytes += size
        return True

    async def flush(self) -> None:
        """Wait until everything that has been queued is written."""
        if self._writes and not self._writes[-1][0].done():
            await self.worker.run(lambda: None)

    def close(self, last_job: Callable[[], object] = lambda: None) -> bool:
        """Wait for the writes and `last_job`. Returns False if one is stuck, and was given up."""
        jobs = [*(future for future, _ in self._writes), self.worker.submit(last_job)]
        self.worker.close()
        try:
            for job in jobs:
                job.exception(STOP_SECONDS)
        except TimeoutError:
            return False
        return True
