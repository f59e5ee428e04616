"""Delivering messages to `--output`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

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
        yield lambda messages: file.write(map(_line, messages))


def _line(message: Message) -> dict[str, object]:
    """The JSON encoder writes bytes in base64."""
    return {
        "device": format_device(message.device),
        "boot": format_boot(message.boot),
        "seq": message.seq,
        "round": message.round,
        "time": round(message.time, 6),
        "data": message.data,
    }
