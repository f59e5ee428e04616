"""Running a daemon beside a block of code, and stopping it."""

import asyncio
import gc
import signal
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

from commonack.errors import InputError

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def require_unix(what: str) -> None:
    """Raise InputError on Windows, whose event loop can't watch our sockets, pipes and signals."""
    if not hasattr(signal, "SIGHUP"):
        raise InputError(f"{what} needs Linux or macOS; on Windows, run it under WSL or Docker")


class Alarm:
    """Lets a daemon sleep until its next deadline, or until there is work."""

    def __init__(self) -> None:
        self._rung = asyncio.Event()

    def ring(self) -> None:
        """End the current or the next `wait`."""
        self._rung.set()

    async def wait(self, deadline: float) -> None:
        """Sleep until `ring` is called, or the loop's time is `deadline`."""
        timer = asyncio.get_running_loop().call_at(deadline, self.ring)
        try:
            await asyncio.sleep(0)
            await self._rung.wait()
        finally:
            timer.cancel()
        self._rung.clear()


def run_daemon(main: Coroutine[Any, Any, None]) -> None:
    """`asyncio.run` for a dedicated daemon process, with garbage collection tuned for deadlines."""
    collect_garbage_rarely()
    asyncio.run(main)


def collect_garbage_rarely() -> None:
    """Tune the collector of a process that is dedicated to running rounds."""
    # A full collection pauses the process for as long as it takes to visit every device. Rounds
    # make no reference cycles, so collections can be rare.
    gc.freeze()
    gc.set_threshold(20_000, 20, 100)


@asynccontextmanager
async def in_background(work: Coroutine[Any, Any, object]) -> AsyncIterator[None]:
    """Run `work` until the block ends. If it fails, the block is interrupted with its error."""
    try:
        async with asyncio.TaskGroup() as group:
            task = group.create_task(work)
            yield
            task.cancel()
    except BaseExceptionGroup as failures:
        failure = failures.exceptions[0]
        raise failure from failure.__cause__


@asynccontextmanager
async def finishing(
    work: Callable[[], Awaitable[object]], stop: Callable[[], None], seconds: float
) -> AsyncIterator[None]:
    """Like `in_background`, but at the block's end `work` is told to `stop`, and given a while."""
    done = asyncio.Event()

    async def run() -> None:
        await work()
        done.set()

    async with in_background(run()):
        yield
        stop()
        with suppress(TimeoutError):
            await asyncio.wait_for(done.wait(), seconds)


@contextmanager
def stop_on_signals() -> Iterator[asyncio.Event]:
    """An event that SIGINT and SIGTERM set, in place of ending the process."""
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in STOP_SIGNALS:
        loop.add_signal_handler(number, stop.set)
    try:
        yield stop
    finally:
        for number in STOP_SIGNALS:
            loop.remove_signal_handler(number)


@contextmanager
def on_hangup(action: Callable[[], object]) -> Iterator[None]:
    """Call `action` at each SIGHUP, in place of ending the process."""
    loop, before = asyncio.get_running_loop(), signal.getsignal(signal.SIGHUP)
    loop.add_signal_handler(signal.SIGHUP, action)
    try:
        yield
    finally:
        loop.remove_signal_handler(signal.SIGHUP)
        signal.signal(signal.SIGHUP, before)


async def until(stop: asyncio.Event, work: Awaitable[object]) -> bool:
    """Await `work`, but cancel it if `stop` is set first. Returns whether it finished."""
    task, stopped = asyncio.ensure_future(work), asyncio.ensure_future(stop.wait())
    try:
        await asyncio.wait([task, stopped], return_when=asyncio.FIRST_COMPLETED)
        if task.done():
            task.result()
        return task.done()
    finally:
        task.cancel()
        stopped.cancel()
