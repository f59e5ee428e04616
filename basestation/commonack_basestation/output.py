"""Delivering messages to `--output`."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import msgspec

from commonack.ids import format_boot, format_device
from commonack.jsonlines import JsonLines
from commonack_basestation.message import Deliver, Message


@contextmanager
def open_output(path: str | os.PathLike[str] | None) -> Iterator[Deliver]:
    """A `deliver` function that appends JSON lines to `path`, or discards messages for None."""
    if path is None:
        yield lambda messages: None
        return
    with JsonLines(path) as file:
        yield lambda messages: file.write(_lines(messages))


class _Line(msgspec.Struct, gc=False):
    """The JSON encoder writes bytes in base64."""

    device: str
    boot: str
    seq: int
    round: int
    time: float
    data: bytes


def _lines(messages: Sequence[Message]) -> list[_Line]:
    times = {time: round(time, 6) for time in {message.time for message in messages}}
    return [
        _Line(format_device(m.device), format_boot(m.boot), m.seq, m.round, times[m.time], m.data)
        for m in messages
    ]
