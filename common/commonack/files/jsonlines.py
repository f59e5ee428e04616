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
    """Writes objects as JSON lines through an `Appender`, and raises that class's errors.

    Daemons set `urgent`, which logs one warning if a slow reader blocks a write.
    """

    def __init__(
        self, path: str | os.PathLike[str], *, urgent: bool = False, exclusive: bool = False
    ) -> None:
        self.file = Appender(path, _end_last_line, exclusive=exclusive)
        self.encode = msgspec.json.Encoder().encode_lines
        self._urgent = urgent

    def start_with(self, item: object) -> None:
        """Make `item` the next line, and the first line of each file after a rotation."""
        self.file.start_with(self.encode([item]))

    def write(self, items: Iterable[object]) -> None:
        """Write one line for each item, and block until the operating system has taken them all."""
        self.write_encoded(self.encode(items))

    def write_encoded(self, data: bytes) -> None:
        """Like `write`, for lines that `encode` has made."""
        while data := data[self.offer(data, _WARN_SECONDS) :]:
            if self._urgent:
                self._urgent = False
                _logger.warning("%s is read too slowly", self.file.name)

    def offer(self, data: bytes, seconds: float) -> int:
        """Write encoded lines, waiting at most `seconds` for room. Returns the bytes written."""
        if self.file.is_file or not data:
            self.file.write(data)
            return len(data)
        descriptor, done, deadline = self.file.descriptor, 0, time.monotonic() + seconds
        while done < len(data) and wait_for_room(descriptor, max(deadline - time.monotonic(), 0)):
            # As many whole lines as fit in one atomic pipe write, or else one longer line.
            end = data.rfind(b"\n", done, done + ATOMIC_BYTES) + 1 or data.index(b"\n", done) + 1
            self.file.write(data[done:end])
            done = end
        return done

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.file.close()


def _end_last_line(path: Path) -> bytes:
    """A newline if a crash left the file's last line unfinished, which would corrupt the next."""
    if not (path.is_file() and path.stat().st_size and os.access(path, os.R_OK)):
        return b""
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return b"" if file.read() == b"\n" else b"\n"
