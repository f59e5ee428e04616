"""`--stdin`: each line of standard input is a message.

An experiment reads all the lines first. `commonack device` sends them as they come, and answers
each with a JSON line, in order.
"""

import asyncio
import codecs
import itertools
import logging
import os
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future
from typing import TYPE_CHECKING

from commonack.errors import InputError
from commonack.files.appender import JsonLines
from commonack.files.pipes import CHUNK, LineSplitter, read_chunk
from commonack.files.table import MAX_BYTES, MAX_LINES
from commonack.files.textfile import MEBIBYTE, detect_encoding
from commonack.files.worker import STOP_SECONDS, Worker
from commonack.ids import format_boot, format_device
from commonack.wire.uplink import MAX_PAYLOAD
from commonack_device.agent import Agent, start_draining, take_over_state_cleanup
from commonack_device.core.outbox import Outcome, Reason, message_key
from commonack_device.traffic.sources import Arrival

if TYPE_CHECKING:
    from commonack_device.state import State

STDIN = 0
# Reading pauses while this many lines are unanswered.
MAX_WAITING = 4096

_logger = logging.getLogger("commonack")


class MessageSplitter(LineSplitter):
    """Splits standard input into messages, one a line, and drops a UTF-8 byte-order mark.

    Raises InputError for a UTF-16 or UTF-32 mark, since such lines don't end in a single LF byte.
    """

    def __init__(self) -> None:
        super().__init__(MAX_PAYLOAD)
        self._started = False

    def feed(self, chunk: bytes) -> list[bytes]:
        if self._started:
            return super().feed(chunk)
        self._started = True
        if detect_encoding(chunk) != "utf-8-sig":
            raise InputError("standard input is UTF-16 or UTF-32; convert it to UTF-8")
        return super().feed(chunk.removeprefix(codecs.BOM_UTF8))


def describe_long_line(number: int) -> str:
    return f"standard input, line {number}: longer than the limit of {MAX_PAYLOAD} bytes"


def read_lines(devices: Iterable[int]) -> list[Arrival]:
    """All of standard input as messages at time 0, dealt to `devices` in turn."""
    splitter, size = MessageSplitter(), 0
    lines: list[bytes] = []
    ended = False
    while not ended:
        chunk = os.read(STDIN, CHUNK)
        ended = not chunk
        lines += splitter.feed(chunk)
        size += len(chunk)
        if size > MAX_BYTES or len(lines) > MAX_LINES:
            raise InputError(
                f"standard input is over the limit of {MAX_LINES:,} lines or "
                f"{MAX_BYTES // MEBIBYTE} MiB; `commonack device --stdin` takes any amount"
            )
    if not lines:
        raise InputError("standard input is empty")
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_PAYLOAD:
            raise InputError(describe_long_line(number))
    turns = itertools.cycle(devices)
    return [Arrival(0.0, next(turns), line) for line in lines]


class StdinRelay:
    """Sends standard input's lines as they come, from `devices` in turn.

    A line that is too long is answered with `gave_up`, and counted in `refused`. Resumed messages
    are answered first, and a message leaves the state file only once it has been answered. A
    thread writes the answers, so that a slow reader holds up only the input.
    """

    def __init__(self, devices: Iterable[int], answers: JsonLines) -> None:
        self.refused = 0
        self._devices = itertools.cycle(devices)
        self._answers = answers
        self._worker = Worker("answers")
        # The writes that are under way, each with the messages that it answers.
        self._writes: deque[tuple[Future[None], list[tuple[int, int]]]] = deque()
        self._lines = 0
        self._state: State | None = None
        # For each unanswered line: its answer's first fields, and its outcome, or None if too long.
        self._waiting: deque[tuple[dict[str, object], asyncio.Future[Outcome] | None]] = deque()

    def attach(self, agent: Agent) -> None:
        """Take on the agent's state and resumed messages. Call before it can settle anything."""
        self._state = take_over_state_cleanup(agent)
        for payload, future in agent.resumed:
            self._waiting.append(({"line": None, "data": payload}, future))

    async def run(self, agent: Agent) -> None:
        """Send and answer lines, until the input has ended and every line is answered."""
        splitter, ended = MessageSplitter(), False
        reading: asyncio.Task[bytes] | None = None
        try:
            while self._waiting or not ended:
                if reading is None and not ended and len(self._waiting) < MAX_WAITING:
                    reading = asyncio.create_task(read_chunk(STDIN))
                oldest = self._waiting[0][1] if self._waiting else None
                awaited = [future for future in (reading, oldest) if future is not None]
                await asyncio.wait(awaited, return_when=asyncio.FIRST_COMPLETED)
                if reading is not None and reading.done():
                    chunk, reading = reading.result(), None
                    ended = not chunk
                    for line in splitter.feed(chunk):
                        self._submit(agent, line)
                    if ended:
                        start_draining(agent)
                self._answer()
                while self._writes:
                    await asyncio.shield(asyncio.wrap_future(self._writes[0][0]))
                    self._finish_write()
        finally:
            if reading is not None:
                reading.cancel()

    def close(self) -> None:
        """Answer the lines that have been settled since `run`, unless nobody reads the answers."""
        self._answer()
        self._worker.close()
        try:
            while self._writes:
                self._finish_write()
        except TimeoutError:
            _logger.warning("the last answers are not written, since nobody reads them")

    def _finish_write(self) -> None:
        write, answered = self._writes.popleft()
        write.result(STOP_SECONDS)
        if self._state is not None:
            self._state.forget(answered)

    def _answer(self) -> None:
        """Start to write the answers of the settled lines, up to the first unsettled one."""
        answers, answered = [], []
        while self._waiting:
            start, future = self._waiting[0]
            if future is not None and not future.done():
                break
            self._waiting.popleft()
            outcome = future.result() if future else None
            # A message that is kept in the state file is answered by the next start instead.
            if outcome is None or outcome.reason is not Reason.KEPT:
                answers.append(start | _describe(outcome))
                if outcome:
                    answered.append(message_key(outcome))
        if answers:
            self._writes.append((self._worker.submit(self._answers.write, answers), answered))

    def _submit(self, agent: Agent, line: bytes) -> None:
        self._lines += 1
        future = None
        if len(line) > MAX_PAYLOAD:
            self.refused += 1
            _logger.warning("%s", describe_long_line(self._lines))
        else:
            future = agent.send(line, next(self._devices))
        self._waiting.append(({"line": self._lines}, future))


def _describe(outcome: Outcome | None) -> dict[str, object]:
    if outcome is None:
        return {"outcome": "gave_up", "reason": "too_long", "transmissions": 0}
    return {
        "outcome": "acked" if outcome.acked else "gave_up",
        "reason": outcome.reason,
        "transmissions": outcome.transmissions,
        "device": format_device(outcome.device),
        "boot": format_boot(outcome.boot),
        "seq": outcome.seq,
    }
