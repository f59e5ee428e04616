"""Delivering messages to `--output`."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

import msgspec

from commonack.files.appender import ReopenError
from commonack.files.jsonlines import JsonLines
from commonack.ids import format_boot, format_device
from commonack_basestation.core.message import Message, StalledError

# How long a round waits for a slow reader: less than agents wait for an overdue frame.
PATIENCE_SECONDS = 0.25


class JsonOutput:
    """A `deliver` function that appends JSON lines to a file, or discards messages without one.

    With `urgent`, it raises StalledError instead of waiting long for a slow reader, and also while
    a rotated file can't be reopened.
    """

    def __init__(self, lines: JsonLines | None, urgent: bool) -> None:
        self._lines = lines
        self._urgent = urgent
        self._patience = PATIENCE_SECONDS

    def __call__(self, messages: Sequence[Message]) -> None:
        if self._lines is None:
            return
        if not self._urgent:
            self._lines.write(as_lines(messages))
            return
        try:
            taken = self._lines.offer(as_lines(messages), self._patience)
        except ReopenError as error:
            raise StalledError(0, str(error)) from None
        # Once the reader takes nothing, stop waiting for it, so that it delays only one round.
        self._patience = PATIENCE_SECONDS if taken else 0
        if taken < len(messages):
            raise StalledError(taken, "the output is read too slowly")

    def reopen_if_moved(self) -> None:
        """Open the file again now, if it was rotated."""
        if self._lines:
            self._lines.file.reopen_if_moved()


@contextmanager
def open_output(
    path: str | os.PathLike[str] | None, *, urgent: bool = False
) -> Iterator[JsonOutput]:
    with nullcontext() if path is None else JsonLines(path) as lines:
        yield JsonOutput(lines, urgent)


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
    times = {time: round(time, 6) for time in {message.time for message in messages}}
    return [
        _Line(format_device(m.device), format_boot(m.boot), m.seq, m.round, times[m.time], m.data)
        for m in messages
    ]
