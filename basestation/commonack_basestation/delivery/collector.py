"""Handing messages to the application: a program's `deliver` function, or `--output`."""

import asyncio
import inspect
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from operator import attrgetter

import msgspec

from commonack.errors import RunError
from commonack.files.appender import ReopenError
from commonack.files.jsonlines import JsonLines
from commonack.files.worker import Worker
from commonack.ids import format_boot, format_device
from commonack.incidents import OUTPUT_STALLS
from commonack.problems import LimitedWarnings
from commonack_basestation.core.values import Message

NO_ACKS = "nothing new is acknowledged meanwhile"
# How long a write waits for a pipe's reader. It is less than a round waits for the write.
PATIENCE_SECONDS = 0.2
# A reader that has stopped is offered only this many lines a round, until it takes one.
_PROBE = 100

Deliver = Callable[[Sequence[Message]], object]


class Collector:
    """Calls a program's `deliver` function on the event loop, and awaits any coroutine from it.

    Attributes:
        delivered: how many messages it has taken.
        problem: why it didn't take all of the last messages, for /health.
        written: how far it has got, in the unit of `confirm`.
    """

    name = "`deliver`"
    # Whether a frame waits for it however long it takes.
    holds_frames = True
    written = 0

    def __init__(self, deliver: Deliver) -> None:
        self.delivered = 0
        self.incidents: Counter[str] = Counter()
        self.problem: str | None = None
        self._deliver = deliver

    async def take(self, messages: Sequence[Message]) -> int:
        """Hand messages over, and return how many of the first were taken."""
        result = self._deliver(messages)
        # A task or a future is already running, and may itself be waiting for later rounds.
        if inspect.isawaitable(result) and not asyncio.isfuture(result):
            await result
        self.delivered += len(messages)
        return len(messages)

    async def confirm(self) -> int:
        """How much of what is `written` can no longer be lost. Raises RunError if some may be."""
        return self.written

    def reopen_if_moved(self) -> None:
        """Open the file again, if there is one and it was rotated."""

    def close(self) -> None:
        pass


class JsonOutput:
    """A `deliver` function that appends JSON lines to a file, or discards messages without one."""

    def __init__(self, lines: JsonLines | None) -> None:
        self.lines = lines

    def __call__(self, messages: Sequence[Message]) -> None:
        if self.lines and messages:
            self.lines.write(as_lines(messages))


class OutputCollector(Collector):
    """Writes `--output` in a thread, and takes only the lines that a slow reader has room for."""

    holds_frames = False

    def __init__(self, lines: JsonLines, *, has_store: bool) -> None:
        super().__init__(JsonOutput(lines))
        self.name = lines.file.name
        self._lines = lines
        self._has_store = has_store
        self._worker = Worker("output")
        self._patience = PATIENCE_SECONDS
        self._warnings = LimitedWarnings()

    async def take(self, messages: Sequence[Message]) -> int:
        offered = messages if self._patience else messages[:_PROBE]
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

    def close(self) -> None:
        self._worker.close()

    def _stall(self, cause: object) -> None:
        meanwhile = "its messages wait in the store" if self._has_store else NO_ACKS
        self.problem = f"{cause}; {meanwhile}"
        self.incidents[OUTPUT_STALLS] += 1
        self._warnings.warn(self.problem, self.problem, time.monotonic())

    def _offer(self, data: bytes, lines: int) -> tuple[int, int]:
        size = self._lines.offer(data, self._patience)
        taken = lines if size == len(data) else data.count(b"\n", 0, size)
        # Once the reader takes nothing, stop waiting for it, so that it delays only one round.
        self._patience = PATIENCE_SECONDS if taken else 0
        return taken, self._lines.file.written


def collector_for(deliver: Deliver, *, has_store: bool) -> Collector:
    if isinstance(deliver, JsonOutput) and deliver.lines:
        return OutputCollector(deliver.lines, has_store=has_store)
    return Collector(deliver)


@contextmanager
def open_output(
    path: str | os.PathLike[str] | None, *, exclusive: bool = False
) -> Iterator[JsonOutput]:
    """An `exclusive` output is refused if another such output has the file. Raises InputError."""
    with nullcontext() if path is None else JsonLines(path, exclusive=exclusive) as lines:
        yield JsonOutput(lines)


class _Line(msgspec.Struct, gc=False):
    """One line of the output. The JSON encoder writes `data` in base64."""

    device: str
    boot: str
    seq: int
    round: int
    time: float
    data: bytes


def as_lines(messages: Sequence[Message]) -> list[_Line]:
    # Round each distinct time only once, since a round's messages all have the same time.
    times = {stamp: round(stamp, 6) for stamp in set(map(attrgetter("time"), messages))}
    return [
        _Line(format_device(m.device), format_boot(m.boot), m.seq, m.round, times[m.time], m.data)
        for m in messages
    ]
