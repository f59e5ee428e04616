"""Handing messages to the application: a program's `deliver` function, or `--output`."""

import asyncio
import inspect
import os
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from operator import attrgetter

import msgspec

from commonack.errors import RunError
from commonack.files.appender import JsonLines, ReopenError
from commonack.files.worker import Worker
from commonack.ids import format_boot, format_device
from commonack.incidents import OUTPUT_STALLS
from commonack.problems import LimitedWarnings
from commonack.wire.reception import Reception
from commonack_basestation.core.values import Message

NO_ACKS = "nothing new is acknowledged meanwhile"
# How long a write waits for a pipe's reader. It is less than a round waits for the write.
_READER_WAIT_SECONDS = 0.2
# A reader that has stopped is offered only this many lines a round, until it takes one.
_PROBE_LINES = 100

Deliver = Callable[[Sequence[Message]], object]


class Collector(ABC):
    """The application's end of a station, which takes the messages.

    Attributes:
        name: what warnings call it.
        holds_frames: whether a frame waits for it however long it takes.
        delivered: how many messages it has taken.
        problem: why it didn't take all of the last messages, for /health.
        written: how many bytes it has written, if it writes a file.
    """

    def __init__(self, name: str, *, holds_frames: bool) -> None:
        self.name = name
        self.holds_frames = holds_frames
        self.delivered = self.written = 0
        self.incidents: Counter[str] = Counter()
        self.problem: str | None = None

    @abstractmethod
    async def take(self, messages: Sequence[Message]) -> int:
        """Hand messages over, and return how many were taken, from the first on."""

    async def confirm(self) -> int:
        """How much of what is `written` can no longer be lost. Raises RunError if some may be."""
        return self.written

    def reopen_if_moved(self) -> None:  # noqa: B027
        """Open the file again, if there is one and it was rotated."""


class FunctionCollector(Collector):
    """Calls a program's `deliver` function on the event loop, and awaits any coroutine from it."""

    def __init__(self, deliver: Deliver) -> None:
        super().__init__("`deliver`", holds_frames=True)
        self._deliver = deliver

    async def take(self, messages: Sequence[Message]) -> int:
        result = self._deliver(messages)
        # A task or a future is already running, and may itself be waiting for later rounds.
        if inspect.isawaitable(result) and not asyncio.isfuture(result):
            await result
        self.delivered += len(messages)
        return len(messages)


class JsonOutput:
    """A `deliver` function that appends JSON lines to a file, or discards messages without one."""

    def __init__(self, lines: JsonLines | None) -> None:
        self.lines = lines

    def __call__(self, messages: Sequence[Message]) -> None:
        if self.lines and messages:
            self.lines.write(as_lines(messages))


class OutputCollector(Collector):
    """Writes `--output` in a thread, and takes only the lines that a slow reader has room for."""

    def __init__(self, lines: JsonLines, worker: Worker, *, has_store: bool) -> None:
        super().__init__(lines.file.name, holds_frames=False)
        self._lines = lines
        self._has_store = has_store
        self._worker = worker
        self._reader_has_stopped = False
        self._warnings = LimitedWarnings()

    async def take(self, messages: Sequence[Message]) -> int:
        offered = messages[:_PROBE_LINES] if self._reader_has_stopped else messages
        data = self._lines.encode(as_lines(offered))
        try:
            taken, self.written = await self._worker.run(self._offer, data, len(offered))
        except RunError as error:
            # A reader that has gone ends the station, as it does any Unix command. So does a file
            # that can't be written, unless a store keeps the messages until it can.
            can_wait = isinstance(error, ReopenError) or self._has_store
            if isinstance(error.__cause__, BrokenPipeError) or not can_wait:
                raise
            self._stall(error)
            return 0
        if taken < len(messages):
            self._stall("the output is read too slowly")
        else:
            self.problem = None
        self.delivered += taken
        return taken

    async def confirm(self) -> int:
        return await self._worker.run(self._lines.file.confirm)

    def reopen_if_moved(self) -> None:
        self._worker.submit(self._lines.file.reopen_if_moved)

    def _stall(self, cause: object) -> None:
        meanwhile = "its messages wait in the store" if self._has_store else NO_ACKS
        self.problem = f"{cause}; {meanwhile}"
        self.incidents[OUTPUT_STALLS] += 1
        self._warnings.warn(self.problem, self.problem, time.monotonic())

    def _offer(self, data: bytes, lines: int) -> tuple[int, int]:
        """Write what the reader has room for. Returns the lines taken, and the new `written`."""
        # Don't wait for a reader that has stopped, so that it delays only one round.
        size = self._lines.offer(data, 0 if self._reader_has_stopped else _READER_WAIT_SECONDS)
        taken = lines if size == len(data) else data.count(b"\n", 0, size)
        self._reader_has_stopped = not taken
        return taken, self._lines.file.written


@contextmanager
def open_collector(deliver: Deliver, *, has_store: bool) -> Iterator[Collector]:
    """The collector for `deliver`. An output gets a thread, since its disk or pipe may be slow."""
    if isinstance(deliver, JsonOutput) and deliver.lines:
        with closing(Worker("output")) as worker:
            yield OutputCollector(deliver.lines, worker, has_store=has_store)
    else:
        yield FunctionCollector(deliver)


@contextmanager
def open_output(
    path: str | os.PathLike[str] | None, *, exclusive: bool = False
) -> Iterator[JsonOutput]:
    """Open `--output`. Raises InputError, also if two `exclusive` outputs have one file."""
    with nullcontext() if path is None else JsonLines(path, exclusive=exclusive) as lines:
        yield JsonOutput(lines)


class _Line(msgspec.Struct, gc=False, omit_defaults=True):
    """One line of the output. The JSON encoder writes `data` in base64."""

    device: str
    boot: str
    seq: int
    round: int
    time: float
    data: bytes
    radio: tuple[Reception, ...] = ()


def as_lines(messages: Sequence[Message]) -> list[_Line]:
    # Round each distinct time only once, since a round's messages all have the same time.
    times = {stamp: round(stamp, 6) for stamp in set(map(attrgetter("time"), messages))}
    return [
        _Line(
            format_device(m.device),
            format_boot(m.boot),
            m.seq,
            m.round,
            times[m.time],
            m.data,
            m.radio,
        )
        for m in messages
    ]
