"""Delivering messages to `--output`."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import msgspec

from commonack.files.jsonlines import JsonLines
from commonack.ids import format_boot, format_device
from commonack_basestation.core.message import Deliver, Message, StalledError

# How long a round waits for a slow reader: less than agents wait for an overdue frame.
PATIENCE_SECONDS = 0.25


@contextmanager
def open_output(path: str | os.PathLike[str] | None, *, urgent: bool = False) -> Iterator[Deliver]:
    """A `deliver` function that appends JSON lines to `path`, or discards messages for None.

    If it is `urgent`, it raises StalledError rather than wait long for the file's reader.
    """
    if path is None:
        yield lambda messages: None
        return
    with JsonLines(path) as file:
        patience = PATIENCE_SECONDS

        def offer(messages: Sequence[Message]) -> None:
            nonlocal patience
            taken = file.offer(as_lines(messages), patience)
            # A reader that has stopped holds up one round, not every round.
            patience = PATIENCE_SECONDS if taken else 0
            if taken < len(messages):
                raise StalledError(taken)

        yield offer if urgent else lambda messages: file.write(as_lines(messages))


class _Line(msgspec.Struct, gc=False):
    """The JSON encoder writes bytes in base64."""

    device: str
    boot: str
    seq: int
    round: int
    time: float
    data: bytes


def as_lines(messages: Sequence[Message]) -> list[_Line]:
    times = {time: round(time, 6) for time in {message.time for message in messages}}
    return [
        _Line(format_device(m.device), format_boot(m.boot), m.seq, m.round, times[m.time], m.data)
        for m in messages
    ]
