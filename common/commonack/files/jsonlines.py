"""Writing JSON lines to a file or to standard output."""

import logging
import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Self

import msgspec

from commonack.files.appender import Appender
from commonack.files.pipes import ATOMIC_BYTES, wait_for_room

_WARN_SECONDS = 1.0

_logger = logging.getLogger("commonack")


class JsonLines:
    """Lines for an `Appender`, whose errors it raises.

    A daemon's file is `urgent`: a reader that holds it up is warned of.
    """

    def __init__(self, path: str | os.PathLike[str], *, urgent: bool = False) -> None:
        self.file = Appender(path, _end_last_line)
        self._encoder = msgspec.json.Encoder()
        self._urgent = urgent

    def start_with(self, item: object) -> None:
        """Make this the next line, and the first of every later file."""
        self.file.start_with(self._encoder.encode_lines([item]))

    def write(self, items: Iterable[object]) -> None:
        """Return once the operating system has taken every line."""
        data = self._encoder.encode_lines(items)
        while data := data[self._write_for(data, _WARN_SECONDS) :]:
            if self._urgent:
                self._urgent = False
                _logger.warning("%s is read too slowly; rounds stall until it is", self.file.name)

    def offer(self, items: Iterable[object], seconds: float) -> int:
        """Write the lines that the reader makes room for in this time. Returns their number."""
        data = self._encoder.encode_lines(items)
        return data.count(b"\n", 0, self._write_for(data, seconds))

    def _write_for(self, data: bytes, seconds: float) -> int:
        """Write whole lines until there is no room in time. Returns the bytes written."""
        if self.file.is_file or not data:
            self.file.write(data)
            return len(data)
        descriptor, done, deadline = self.file.descriptor, 0, time.monotonic() + seconds
        while done < len(data) and wait_for_room(descriptor, max(deadline - time.monotonic(), 0)):
            # As many whole lines as a pipe takes in one piece, or else one longer line.
            end = data.rfind(b"\n", done, done + ATOMIC_BYTES) + 1 or data.index(b"\n", done) + 1
            self.file.write(data[done:end])
            done = end
        return done

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.file.close()


def _end_last_line(path: Path) -> bytes:
    """A line end if a crash left half a line, which would otherwise spoil the next one."""
    if not (path.is_file() and path.stat().st_size and os.access(path, os.R_OK)):
        return b""
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return b"" if file.read() == b"\n" else b"\n"
