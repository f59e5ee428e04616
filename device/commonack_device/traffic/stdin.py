"""`--stdin`: each line of standard input is a message."""

import codecs
import itertools
import os
from collections.abc import Iterable

from commonack.errors import InputError
from commonack.files.tables.table import MAX_BYTES, MAX_LINES
from commonack.files.textfile import MEBIBYTE, detect_encoding
from commonack.net.line_stream import CHUNK, LineSplitter
from commonack.wire.uplink import MAX_PAYLOAD
from commonack_device.traffic.sources import Arrival

STDIN = 0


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
    for chunk in itertools.chain(iter(lambda: os.read(STDIN, CHUNK), b""), [b""]):
        lines += splitter.feed(chunk)
        if (size := size + len(chunk)) > MAX_BYTES or len(lines) > MAX_LINES:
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
